"""Rounding errors that small random problems do not show: alike in many rows, or at the very edge of a limit."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.operators.numpy import NumpyMatrixBasedOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.linalg import block_diag
from support.campaign import Oracle
from test_hard_cases import cart_pole, problem_of

import pymor_fta as fta


def warm_rod(size):
    """An insulated rod at 293 K that loses a little heat, and the same in its first two modes, less the offset.

    The miss that the control cannot remove changes its sign along the rod, and so does the adjoint.
    """
    ones = np.ones(size - 1)
    laplacian = size**2 * sp.diags_array([-ones, np.r_[1, 2 * ones[1:], 1], -ones], offsets=[-1, 0, 1], format='csr')
    mode, rate = np.cos(np.pi * (np.arange(size) + 0.5) / size), (2 * size * np.sin(np.pi / 2 / size)) ** 2
    options = {'time_grid': fta.TimeGrid.uniform(1, 64, theta=1), 'parameters': {'k': 1, 'c': 1}}
    full = fta.LTVModel(
        [('-k', laplacian), ('c', -sp.eye_array(size, format='csr'))],
        np.ones(size),
        np.array([np.ones(size), 2 * mode]) / size,
        initial_data=293,
        forcing=[('c', 293)],
        **options,
    )
    modal = fta.LTVModel([('-k', [0, rate]), ('c', -np.eye(2))], [1, 0], np.eye(2), **options)
    costs = (fta.Tracking([offset + 2**-10, 30]) for offset in (293, 0))
    return [fta.OptimalControlModel(system, control_weight=1, tracking=next(costs)) for system in (full, modal)], mode


@pytest.mark.filterwarnings('ignore:The error bound')
@pytest.mark.parametrize('reduced', [False, True])
@pytest.mark.parametrize(('size', 'conductivity'), [(2048, 256), (512, 4096), (1024, 700.3)])
def test_a_matrix_whose_entries_are_all_rounded_alike(size, conductivity, reduced):
    (fom, modal), mode = warm_rod(size)
    mu = {'k': conductivity, 'c': 0.01}
    model = (
        fta.GalerkinReductor(fom, np.column_stack([np.ones(size), mode]), reference=[mu]).reduce() if reduced else fom
    )
    found, exact = model.optimize(mu), modal.optimize(mu)
    assert modal.control_norm(found.control - exact.control, mu) <= found.bounds.control < np.inf
    assert np.linalg.norm(found.final_output - [293, 0] - exact.final_output) <= found.bounds.final_output < np.inf


def assert_certifies(problem, control):
    solution = problem.fom.certify(control)
    for name, error in Oracle(problem).errors(solution, solution.final_time_adjoint.to_numpy()[:, 0]).items():
        assert error <= getattr(solution.bounds, name) < np.inf, name


@pytest.mark.parametrize('weight', [0.1, 0.3, 1.0])
@pytest.mark.parametrize('limit', [0.2, 0.4, 0.9])
def test_a_control_one_rounding_inside_its_limit(weight, limit):
    problem = problem_of(np.linspace(0, 1, 4), A=-1.0, B=1.0, C=1.0, R=weight, target=10.0)
    limits = np.full((1, 3), -limit), np.full((1, 3), limit)
    assert_certifies(problem.but(limits=limits), np.nextafter(limits[1], 0))


@pytest.mark.parametrize('corner', [2.0, 3.0, 5.0, 7.0])
def test_a_nearly_singular_control_weight(corner):
    R = np.array([[corner, 1.1], [1.1, 1.1**2 / corner + 1e-13]])
    problem = problem_of(np.linspace(0, 1, 3), A=-1.0, B=np.array([[0, 3e-11]]), C=1.0, R=R, target=1.0)
    assert_certifies(problem, np.zeros((2, 2)))


def test_a_limit_that_is_barely_active_keeps_the_bound_under_feedback():
    problem = cart_pole(horizon=6)
    free, (A, B) = problem.fom.optimize(), (problem.terms[name][0][1] for name in 'AB')
    peak = np.abs(free.control).max()
    grid = problem.fom.system.time_grid
    heated = fta.LTVModel(
        block_diag(A, -1), block_diag(B, 1), np.eye(5), time_grid=grid, initial_data=[0, 0, 0.1, 0, 0]
    )
    idle_heater = fta.OptimalControlModel(
        heated, control_weight=0.1, target_output=0, control_bounds=([-np.inf, 0], None)
    )
    for model in (problem.fom.with_(control_bounds=(-peak, peak)), idle_heater):
        solution = model.optimize()
        assert problem.fom.control_norm(solution.control[:1] - free.control) <= solution.bounds.control < 1e-9


@pytest.mark.parametrize('modes', [3, 6])
def test_a_mass_matrix_that_is_diagonal_up_to_rounding_is_a_norm(modes):
    mass = np.diag(np.arange(1.0, modes + 1)) + 1e-17 * np.random.default_rng(0).standard_normal((modes, modes))
    system = fta.LTVModel(
        -(np.arange(1.0, modes + 1) ** 2),
        np.ones(modes),
        np.ones(modes),
        mass,
        time_grid=fta.TimeGrid.uniform(1, 5, theta=1),
    )
    assert system.product is system.E
    assert fta.reduce(fta.OptimalControlModel(system.with_(product=mass), control_weight=1, target_output=1)).converged


def test_the_check_of_an_operator_that_is_not_separable_is_linear_in_the_steps():
    class Moving(NumpyMatrixBasedOperator):
        sparse, source, range = False, NumpyVectorSpace(4), NumpyVectorSpace(4)

        def __init__(self):
            self.parameters_own = {'t': 1}

        def _assemble(self, mu=None):
            return -np.diag(1 + np.exp(-((np.arange(4) - mu['t'][0]) ** 2)))

        def apply(self, U, mu=None):
            columns.append(len(U))
            return super().apply(U, mu)

    totals = []
    for steps in (10, 40):
        columns = []
        system = fta.LTVModel(Moving(), np.ones(4), np.ones(4), time_grid=fta.TimeGrid.uniform(1, steps, theta=1))
        assert fta.OptimalControlModel(system, control_weight=1, target_output=1).optimize().bounds.control < 1e-9
        totals.append(sum(columns))
    assert 0 < totals[1] <= 5 * totals[0]


def test_a_state_bound_that_is_attained_allows_for_its_own_rounding():
    system = fta.LTVModel([-1, -2], [1, 1], [1, 1], time_grid=fta.TimeGrid.uniform(1, 2, theta=1))
    rom = fta.LTVReductor(system).reduce()
    assert 0.6 < rom.estimate_adjoint_error(rom.solution_space.zeros(), terminal_error=0.6)[-1] < 0.6 + 1e-9


def test_a_weakly_coupled_unstable_state_is_no_penalty():
    A = [[9, 1e-6, 0], [1e-6, -2, 1], [0, 1, -2]]
    system = fta.LTVModel(
        A, [1, 1, 0], np.eye(3), time_grid=fta.TimeGrid.uniform(1.4, 14, theta=1), initial_data=[1, 0, 0]
    )
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=0)
    rom = fta.GalerkinReductor(fom, np.eye(3)).reduce()
    assert rom.order == 3
    np.testing.assert_allclose(rom.optimize().control, fom.optimize().control, rtol=0, atol=1e-8)


def test_the_residual_of_an_adjoint_counts_a_state_in_a_huge_unit():
    units = np.array([1e20, 1, 1])
    A = units[:, None] * np.array([[-2, 1, 0], [1, -2, 1], [0, 1, -2]]) * units
    system = fta.LTVModel(A, units, units * [1, 0.01, 0.01], units**2, time_grid=fta.TimeGrid.uniform(1, 4, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
    exact = fom.optimize()
    bound = fta.FTAReductor(fom).reduce().certify(exact.control).bounds.final_time_adjoint
    assert bound == pytest.approx(exact.final_time_adjoint.norm(system.product)[0], rel=1e-6)


@pytest.mark.parametrize('units', [1, 3])
def test_control_bounds_that_rounding_hardly_parts(units):
    """In the coordinates of the control the two limits may be one number. The optimum is at the upper one."""
    system, rng = fta.LTVModel(-1, 1, 1, time_grid=fta.TimeGrid.uniform(1, 1, theta=1)), np.random.default_rng(0)
    for weight, lower in rng.uniform([0.1, 1], [1, 2], (20, 2)):
        upper = lower + units * np.spacing(lower)
        fom = fta.OptimalControlModel(system, control_weight=weight, target_output=10, control_bounds=(lower, upper))
        for solution in (fom.optimize(), fom.certify(lower)):
            found, best = Fraction(solution.control[0, 0]), Fraction(upper)
            excess = ((found / 2 - 10) ** 2 - (best / 2 - 10) ** 2 + Fraction(weight) * (found**2 - best**2)) / 2
            assert excess <= solution.bounds.suboptimality
