"""The full model with a singular E."""

import pickle
from dataclasses import dataclass, replace
from functools import cached_property
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from support.floors import with_sweeps
from support.internals import ROUNDING, CheckedSweeps, ControlProblem, Dynamics, address, evaluated
from support.oracle import Oracle
from support.systems import FIELDS, Case, assert_close, cases, for_all

import pymor_fta as fta

STRUCTURES = ('zero rows', 'zero', 'rotated', 'floating', 'index two')


class OracleWithoutAdjoint(Oracle):
    final_time_adjoint = 0.0


@dataclass(frozen=True)
class SingularCase(Case):
    structure: str = 'zero rows'
    decades: float = 0.0
    """The spread of the units of the rows and of the columns, which the oracle does not see."""

    def _mass_and_stiffness(self):
        (E, A), n = super()._mass_and_stiffness(), self.states
        kept = np.diag(np.arange(n) < n - 1) * 1.0
        if self.structure == 'index two':
            # A weak constraint would cost the oracle its digits.
            constraint = np.outer(np.eye(n)[-1], kept @ self.rng('constraint').uniform(0.5, 2, n))
            A = [*((c, kept @ term @ kept) for c, term in A), ('1', constraint - constraint.T)]
        rotation = np.linalg.qr(self.normal('rotation', n, n))[0]
        sides = {'zero': 0 * kept, 'rotated': rotation @ kept @ rotation.T, 'floating': np.eye(n) - 1 / n}
        side = sides.get(self.structure, kept)
        return [(c, side @ term @ side) for c, term in E], A

    def in_back_end(self, name, matrix):
        rows, columns = 10 ** self.rng('units').uniform(-self.decades / 2, self.decades / 2, (2, self.size, 1))
        matrix = rows * matrix if name in ('E', 'A', 'B', 'forcing') else matrix
        matrix = matrix * columns.T if name in ('E', 'A', 'C', 'D') else matrix
        return super().in_back_end(name, matrix / columns if name == 'initial' else matrix)

    @cached_property
    def oracle(self):
        return OracleWithoutAdjoint(**vars(Case.oracle.func(self)))


def singular_cases(**fixed):
    def singular(case):
        rng = case.rng('structure')
        return SingularCase(**vars(case), structure=str(rng.choice(STRUCTURES)), decades=rng.choice([0, 16]))

    return cases(**{'theta': 1.0, 'states': (2, 3, 5, 7), 'dirichlet': ('none', 'none', 'algebraic')} | fixed).map(
        singular
    )


def assert_bounds_hold(case, solution):
    errors = case.oracle.errors(solution, np.zeros((case.size, 1)))
    for name in FIELDS[:-1]:
        noise = 1e-13 * case.oracle.scale**2 * (name == 'suboptimality' and case.limits != 'none')
        assert errors[name] <= getattr(solution.bounds, name) + noise < np.inf, name
    assert solution.bounds.final_time_adjoint == np.inf
    assert 'no final time adjoint' in solution.bounds.method


def check(case):
    solution = case.fom.optimize(case.mu)
    assert_bounds_hold(case, solution)
    assert solution.bounds.control <= 1e-7 * case.oracle.scale
    assert_bounds_hold(case, case.fom.certify(case.foreign_control(), case.mu))


quiet = pytest.mark.filterwarnings('ignore:The error bound of the control')


@quiet
@for_all(singular_cases(), share=0.6)
def test_bounds_hold_and_are_sharp(case):
    check(case)


@quiet
@for_all(singular_cases(), share=0.25)
def test_bounds_under_feedback(case):
    with mock.patch(address('_MAX_GAIN'), 0):
        check(case)


@pytest.mark.parametrize('back_end', ['hidden', 'strict'])
@pytest.mark.parametrize('tracked', [0, 2])
def test_operators_without_entries(back_end, tracked):
    check(SingularCase(1, outputs=2, data=True, tracked=tracked, back_end=back_end))


def ladder(size, seed=0):
    """Floating capacitors over six decades, and resistors to the ground."""
    incidence = sp.eye_array(size - 1, size) - sp.eye_array(size - 1, size, k=1)
    capacitors = sp.diags_array(10 ** np.random.default_rng(seed).uniform(-6, 0, size - 1))
    return incidence.T @ capacitors @ incidence, -(incidence.T @ incidence) - 0.1 * sp.eye_array(size)


def model(E, A, theta=1.0, parameters=None, **cost):
    size = A.shape[0]
    grid = fta.TimeGrid.uniform(1, 5, theta=theta)
    system = fta.LTVModel(A, np.eye(size, 1), np.eye(1, size, 1), E, time_grid=grid, parameters=parameters)
    return fta.OptimalControlModel(system, **{'control_weight': 0.1, 'target_output': 1} | cost)


@pytest.mark.parametrize('size', [30, 1200])
@pytest.mark.parametrize('seed', range(3))
def test_floating_capacitors_of_unlike_size(size, seed):
    E, A = ladder(size, seed)
    assert model(E, A).optimize().bounds.control < 1e-9
    assert model(E, A).problem_at(None).dynamics.algebraic
    assert not model(E + 1e-11 * sp.eye_array(size), A).problem_at(None).dynamics.algebraic


@pytest.mark.parametrize('kind', [sp.csr_array, lambda matrix: matrix.toarray()])
@pytest.mark.parametrize('seed', range(3))
def test_singular_pencils_are_refused(kind, seed):
    with pytest.raises(ValueError, match=r'singular pencil.*Ground'):
        model(kind(ladder(30, seed)[0]), kind(-ladder(30, seed)[0] / 3)).optimize()


def test_a_mass_that_is_singular_at_one_parameter():
    fom = model([('1', np.diag([1.0, 0.3])), ('-k', np.diag([0, 0.1]))], np.array([[-2, 1], [1, -2]]), 1, {'k': 1})
    regular, singular = fom.optimize(3 - 1e-7), fom.optimize(3)
    assert len(regular.final_time_adjoint) == 1
    assert singular.bounds.final_time_adjoint == np.inf
    assert_close(singular.control, regular.control, 1e-6)


def test_the_flag_changes_no_answer_of_a_regular_system():
    case = Case(2, outputs=2, tracked=2, data=True)
    plain = case.fom.problem_at(case.mu)
    flagged = ControlProblem(Dynamics(replace(plain.dynamics.system, algebraic=True), plain.mu), plain.cost)
    multipliers = case.normal('multipliers', len(plain.target), 2)
    assert_close(flagged.adjoint(multipliers), plain.adjoint(multipliers))
    assert_close(flagged.gradient(*flagged.output_data()), plain.gradient(*plain.output_data()))
    assert not flagged.backward_data(multipliers)[0].any() and not flagged.output_data()[0].any()


def test_what_needs_the_final_time_adjoint_says_why_there_is_none():
    fom = model(*ladder(4))
    solution, vector = pickle.loads(pickle.dumps(fom.optimize())), fom.solution_space.ones()
    for call in (
        lambda: solution.final_time_adjoint,
        fom.solve,
        lambda: fom.gramian.apply(vector),
        lambda: fom.gramian.apply_adjoint(vector),
        lambda: fom.control_from_adjoint(vector),
    ):
        with pytest.raises(ValueError, match='no final time adjoint, because E is singular'):
            call()
    assert 'error at most' in repr(solution)
    assert_close(pickle.loads(pickle.dumps(fom)).output()[:, 0], solution.final_output)
    assert 0 < fta.estimate_time_error(fom) < np.inf


def test_other_schemes_are_refused():
    with pytest.raises(ValueError, match=r'E is singular.*Use theta = 1'):
        model(*ladder(4), theta=0.5).optimize()
    with pytest.raises(ValueError, match=r"E is singular.*adjoint='discrete'"):
        model(*ladder(4), adjoint='continuous').optimize()


def test_the_last_step_is_checked_with_the_terminal_functional():
    case = SingularCase(4, outputs=2, uneven=True)
    oracle, answer = case.oracle, with_sweeps(case.fom.optimize, case.mu)[1]
    (defects,), adjoint = answer.backward.portions(), answer.adjoints.means[-1, :, 0]
    size = abs(oracle.E.T) @ abs(adjoint) + abs(oracle.C.T) @ abs(oracle.W) @ abs(answer.proposal.observation)
    assert answer.backward.passes
    assert defects.sizes_without_A[:, -1] == approx(size / oracle.widths[-1])


def test_a_step_without_mass_and_load_has_the_error_of_its_condition():
    # Only the Dirichlet value in the last row drives the states.
    A = np.array([[-2.0, 1, 1], [1, -2, 0], [0, 0, -1]])
    system = model(np.zeros((3, 3)), A).system.with_(forcing=[0, 0, 1])
    problem = fta.OptimalControlModel(system, control_weight=1, target_output=1).problem_at(None)
    answer = CheckedSweeps(problem, evaluated(problem, np.zeros((1, 5))))
    assert answer.floor < 1e-9
    assert answer.forward.step_errors(answer.adjoints)[-1] / ROUNDING == approx(3, rel=0.05)


@pytest.mark.parametrize('form', [np.array, sp.csr_array])
@pytest.mark.parametrize('unit', [1e-10, 1e10])
def test_a_constraint_in_odd_units_is_no_singular_pencil(unit, form):
    def solution(units):
        E, A = (
            matrix * np.outer(units, units) for matrix in (np.diag([1, 0, 0]), [[-1, 1, 1], [1, -1, 0], [-1, 0, 0]])
        )
        system = fta.LTVModel(form(A), units, units[None], form(E), time_grid=fta.TimeGrid.uniform(1, 4, theta=1))
        return fta.OptimalControlModel(system, control_weight=1, target_output=1).optimize()

    found = solution(np.array([unit, 1, 1 / unit]))
    assert found.control == approx(solution(np.ones(3)).control, abs=1e-9)
    assert found.bounds.control < 1e-8
