"""The three ways to a bound where no entry can be read, and what refutes the user's word."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.solvers.interface import Solver
from pymor.vectorarrays.list import NumpyListVectorSpace
from scipy.sparse.linalg import spsolve
from support import rod
from support.campaign import Problem
from support.campaign.trial import Trial
from support.internals import matrix_operator
from support.strict import StrictOperator, StrictSpace, hide, reveal, strict_operator

import pymor_fta as fta

pytestmark = pytest.mark.slow

SIZE = 30
MASS, (LEFT, RIGHT), INPUT, OUTPUT = rod.matrices(SIZE)
WIND = sp.eye_array(SIZE, k=1) - sp.eye_array(SIZE, k=-1)
TERMS = [('mu[0]', -LEFT), ('mu[1]', -RIGHT)]
TRAINING = [[0.5, 2], [2, 0.5]]
COST = {'control_weight': 0.01, 'target_output': [1, 0.3]}


def model(A=TERMS, E=((1, MASS),), kind=StrictOperator, **options):
    """The rod on strict operators of this `kind`, or on matrices."""

    def wrapped(name, terms):
        return [(c, term if kind is None else strict_operator(name, term, kind)) for c, term in terms] or None

    parts = map(wrapped, 'ABCE', (A, [(1, INPUT)], [(1, OUTPUT)], E))
    system = fta.LTVModel(*parts, time_grid=fta.TimeGrid.uniform(0.5, 5, theta=1), parameters={'mu': 2}, **options)
    return fta.OptimalControlModel(system, **COST)


def assert_certified(reduction, mu=(1, 1.3), **arguments):
    exact, found = model(kind=None, **arguments).optimize(mu), reduction.rom.optimize(mu)
    assert reduction.converged
    assert reduction.rom.control_norm(found.control - exact.control, mu) <= found.bounds.control
    assert found.bounds.control < 1e-2 * found.control_norm
    return found.bounds.method


def test_a_product_and_a_coercivity_certify():
    options = {'product': strict_operator('A', LEFT + RIGHT), 'coercivity': 'min(mu)'}
    assert 'given coercivity' in assert_certified(fta.reduce(model(), TRAINING, **options))


def test_without_a_remedy_there_is_the_exact_gap_and_the_message_names_both():
    fom = model()
    with pytest.warns(RuntimeWarning, match='exact gap.*assume_semidefinite=True.*product and a coercivity'):
        solution = fta.reduce(fom, TRAINING).rom.optimize(TRAINING[0])
    assert solution.bounds.control == np.inf
    assert fom.certify(solution.control, TRAINING[0]).bounds.control < 1e-4 * solution.control_norm


@pytest.mark.parametrize(
    'arguments',
    [
        {},
        {'A': [('-mu[0]', LEFT), ('-mu[1]', RIGHT)]},
        {'A': [*TERMS, ('mu[0] - 1', WIND)]},
        {'A': [('mu[0]', WIND / 100 - LEFT), ('mu[1]', -RIGHT)]},
        {'A': [*TERMS, ('mu[0] - 0.5', -MASS)]},
        {'E': [('mu[0]', MASS), (1, LEFT / 100)]},
        {'E': [(1, MASS), (1, LEFT / 100)]},
        {'E': ()},
    ],
    ids=['plain', 'signs', 'skew term', 'unsymmetric term', 'vanishing', 'parametric E', 'two terms of E', 'no E'],
)
def test_the_users_word_certifies(arguments):
    reduction = fta.reduce(model(assume_semidefinite=True, **arguments), TRAINING, rtol=1e-5)
    assert 'assume_semidefinite' in assert_certified(reduction, **arguments)


def test_a_sum_in_E_needs_the_users_word_beside_a_coercivity():
    E = [('mu[0]', MASS), (1, LEFT / 100)]
    options = {'product': strict_operator('A', LEFT + RIGHT), 'coercivity': 'min(mu)'}
    assert (
        'assume_semidefinite=True'
        in fta.GalerkinReductor(model(E=E), **options).reduce().optimize([2, 1]).bounds.method
    )
    assert 'assume_semidefinite for E' in assert_certified(
        fta.reduce(model(E=E, assume_semidefinite=True), TRAINING, **options), E=E
    )


@pytest.mark.parametrize('kind', [StrictOperator, None], ids=['strict', 'matrices'])
@pytest.mark.parametrize(
    ('arguments', 'culprit'),
    [
        ({'A': [*TERMS, (1, 3 * MASS)]}, 'term 3 of A'),
        ({'A': [('mu[0]', 20 * MASS - LEFT - RIGHT)]}, 'term 1 of A'),
        ({'A': [*TERMS, ('mu[0] - 1', -MASS)]}, 'term 3 of A'),
        ({'E': [('mu[0]', MASS), (1, -MASS / 10)]}, 'term 2 of E'),
    ],
)
def test_a_false_word_is_refuted(kind, arguments, culprit):
    fom = model(kind=kind, assume_semidefinite=True, **arguments)
    with pytest.warns(RuntimeWarning, match=f'assume_semidefinite does not hold: {culprit}'):
        assert fta.reduce(fom, TRAINING, rtol=1e-2).rom.optimize([1, 1]).bounds.control == np.inf


@pytest.mark.parametrize('reductor', [fta.GalerkinReductor, fta.TwoStageReductor])
def test_a_later_basis_vector_refutes_the_word(reductor):
    """The last unknown stands apart, so nothing that the inputs and the outputs lead to shows its wrong sign."""
    A = [('mu[0]', np.diag([-1.0, -2, -100])), ('mu[1]', np.diag([-1.0, -1, 1]))]
    parts = [(c, strict_operator('A', term)) for c, term in A], hide(np.array([[1.0], [1], [0]])), hide(np.eye(3, 1))
    system = fta.LTVModel(
        *parts, time_grid=fta.TimeGrid.uniform(1, 3, theta=1), parameters={'mu': 2}, assume_semidefinite=True
    )
    reductor = reductor(fta.OptimalControlModel(system, control_weight=1, target_output=1))
    for columns, refuted in ((np.eye(3, 2), False), (np.eye(3), True)):
        for name in [name for name in reductor.bases if not name.endswith('_test')]:
            reductor.extend_basis(hide(columns), name)
        bounds = reductor.reduce().optimize([1, 1]).bounds
        assert ('does not hold: term 2 of A' in bounds.method, bounds.control == np.inf) == (refuted, refuted)


@pytest.mark.parametrize('mu', [[-0.01, 1], [0, 1]])
def test_the_word_does_not_cover_a_sign_that_training_has_not_seen(mu):
    rom = fta.reduce(model(assume_semidefinite=True), TRAINING).rom
    assert 'coercivity bound of A is not positive' in rom.optimize(mu).bounds.method


def test_the_word_must_be_a_truth_value():
    with pytest.raises(ValueError, match='assume_semidefinite must be True or False'):
        model(assume_semidefinite='no')


def test_an_unsymmetric_E_is_neither_the_state_norm_nor_certified():
    E = MASS.tolil()
    E[-1, :-1] = 0
    fom = model(E=[(1, E.tocsr())], assume_semidefinite=True)
    assert type(fom.system.product).__name__ == 'IdentityOperator'
    assert 'E is not symmetric' in fta.GalerkinReductor(fom).reduce().optimize([1, 1]).bounds.method


class ForwardOnly(StrictOperator):
    _apply_inverse_adjoint = Operator._apply_inverse_adjoint


class Untransposed(StrictOperator):
    def apply_adjoint(self, V, mu=None):
        return self.apply(V) if self.range == self.source else super().apply_adjoint(V)


class Unsolvable(ForwardOnly):
    _apply_inverse = Operator._apply_inverse


class CountingSolver(Solver):
    def __init__(self):
        self._calls = []

    def _solve(self, operator, V, mu, initial_guess):
        self._calls.append(len(V))
        return hide(np.linalg.solve(reveal(operator.apply(hide(np.eye(SIZE)))), reveal(V))), {}


def test_a_missing_transposed_solve_is_made_up_for():
    A = [*TERMS, (3, WIND)]
    assert_certified(fta.reduce(model(A, kind=ForwardOnly, assume_semidefinite=True), TRAINING), A=A)


def test_a_wrong_transpose_is_refused():
    with pytest.raises(ValueError, match=r'apply_adjoint of .* is not the transpose'):
        model([*TERMS, (1e-3, WIND)], kind=Untransposed).optimize([1, 1])


def test_from_model_keeps_the_solver_of_the_time_stepper():
    solver, space = CountingSolver(), StrictSpace(SIZE)
    coefficients = [ExpressionParameterFunctional(f'mu[{i}]', {'mu': 2}) for i in range(2)]
    operator = LincombOperator([Unsolvable(term, space, space) for term in (LEFT, RIGHT)], coefficients)
    stepper = ImplicitEulerTimeStepper(5, solver)
    given = InstationaryModel(0.5, space.zeros(), operator, None, Unsolvable(MASS, space, space), stepper)
    system = fta.LTVModel.from_model(given, B=hide(INPUT), C=hide(OUTPUT.T))
    assert system.solver is solver
    found = fta.OptimalControlModel(system, **COST).optimize([1, 2])
    np.testing.assert_allclose(found.control, model(kind=None).optimize([1, 2]).control, rtol=1e-9)
    assert solver._calls


def test_a_solver_that_the_terms_carry_serves_their_sums():
    class Unsummable(Unsolvable):
        _assemble_lincomb = Operator._assemble_lincomb

    found = model(kind=partial(Unsummable, solver=CountingSolver())).optimize([1, 2])
    np.testing.assert_allclose(found.control, model(kind=None).optimize([1, 2]).control, rtol=1e-9)


def test_a_solver_need_not_know_pymors_adjoint_operator():
    class ReadingSolver(Solver):
        def _solve(self, operator, V, mu, initial_guess):
            return hide(spsolve(sp.csc_array(operator.secret), reveal(V)).reshape(SIZE, -1)), {}

    found = model(kind=Unsolvable, solver=ReadingSolver()).optimize([1, 2])
    np.testing.assert_allclose(found.control, model(kind=None).optimize([1, 2]).control, rtol=1e-9)


def test_a_negative_product_is_refused():
    with pytest.raises(ValueError, match='product must be symmetric and positive definite'):
        model(product=strict_operator('X', -MASS))


def test_a_space_that_converts_keeps_the_constants_of_its_matrices():
    class ConvertingSpace(NumpyListVectorSpace):
        def __eq__(self, other):
            return other is self

    space = ConvertingSpace(SIZE)
    A = [(c, matrix_operator(term, space, space)) for c, term in TERMS]
    system = fta.LTVModel(A, INPUT, OUTPUT, MASS, time_grid=fta.TimeGrid.uniform(0.5, 5, theta=1), parameters={'mu': 2})
    reduction = fta.reduce(fta.OptimalControlModel(system, **COST), TRAINING)
    assert 'computed constants' in assert_certified(reduction)
    assert reduction.reductor.bases['RB'] in space


@pytest.mark.parametrize('uniform', [False, True], ids=['local input', 'all is constant'])
def test_a_constant_in_the_kernel_does_not_hide_the_rounding_of_a_term(uniform):
    """An insulated rod at a uniform temperature. The rows of its stiffness matrix add up to zero only nearly."""
    size = 40
    difference = np.diff(np.eye(size), axis=0)
    stiffness = difference.T @ (1e8 * (1 + np.random.default_rng(1).random((size - 1, 1))) * difference)
    B, C = (np.ones((size, 1)), np.ones((1, size))) if uniform else (np.eye(size, 1), np.eye(1, size, size - 1))
    terms = {
        'A': -stiffness,
        'B': B,
        'C': C,
        'R': np.eye(1),
        'initial': np.full((size, 1), 293.0),
        'target': 294 * C[:, -1:] * C.sum(),
    }
    problem = Problem({name: [(1.0, term)] for name, term in terms.items()}, np.linspace(0, 1, 3), strict=True)
    fom = problem.fom.with_(system=problem.fom.system.with_(assume_semidefinite=True))
    reductor, trial = fta.GalerkinReductor(fom, hide(np.ones((size, 1)))), Trial(problem)
    if not uniform:
        reductor.extend_basis(hide(np.eye(size)))
    trial.judge('reduced', reductor.reduce().optimize(), reductor.reconstruct)
    assert trial.record['faults'] == []
    assert trial.record['answers']['reduced']['bounds']['control'] < 1


def test_numbers_serve_where_they_need_no_entry():
    fom = model(E=(), initial_data=0, forcing=0, product=2).with_(target_output=None, target_state=hide(INPUT))
    expected = model(E=(), kind=None, product=2).with_(target_output=None, target_state=INPUT).optimize([1, 2])
    assert fom.optimize([1, 2]).bounds.final_time_adjoint == pytest.approx(expected.bounds.final_time_adjoint, rel=0.1)
    np.testing.assert_allclose(fom.optimize([1, 2]).control, expected.control, rtol=1e-9)


def test_a_term_that_does_not_separate_is_solved():
    class Swelling(StrictOperator):
        def __init__(self, secret, range, source, solver=None, name=None):
            super().__init__(secret, range, source)
            self.parameters_own = {'t': 1}

        def apply(self, U, mu=None):
            return self.assemble(mu).apply(U)

        apply_adjoint = apply

        def assemble(self, mu=None):
            return strict_operator('A', (1 + mu['t'][0]) * self.secret)

    fom = model()
    fom = fom.with_(system=fom.system.with_(A=strict_operator('A', -LEFT - RIGHT, Swelling)))
    expected = model([('1 + t', -LEFT - RIGHT)], kind=None).optimize([1, 1])
    found = fom.optimize([1, 1])
    assert fom.control_norm(found.control - expected.control, [1, 1]) <= found.bounds.control < 1e-8


def test_replaced_basis_vectors_are_noticed():
    fom = model(assume_semidefinite=True)
    reductor = fta.reduce(fom, TRAINING).reductor
    before = reductor.reduce().optimize([1, 1])
    reductor.bases['RB'][0].scal(-1)
    after = reductor.reduce().optimize([1, 1])
    adjoints = [solution.final_time_adjoint.to_numpy()[0, 0] for solution in (before, after)]
    assert adjoints[0] == pytest.approx(-adjoints[1])
    assert after.bounds.control == pytest.approx(before.bounds.control, rel=0.2)


def test_what_needs_entries_says_so(monkeypatch, tmp_path):
    def refuse(*arguments, **keywords):
        raise NotImplementedError

    monkeypatch.setattr(StrictSpace, 'from_numpy', refuse)
    monkeypatch.setattr(StrictSpace.vector_type, 'to_numpy', refuse)
    with pytest.raises(ValueError, match='Give the LTVModel a solver'):
        model(kind=Unsolvable).optimize([1, 1])
    with pytest.raises(ValueError, match=r'initial_data: .*do not convert.*VectorArray'):
        model(initial_data=np.ones(SIZE))
    # A hook is of no use where the vectors do not convert.
    reduction = fta.reduce(model(assume_semidefinite=True, to_matrix=lambda operator: None), TRAINING[:1])
    with pytest.raises(ValueError, match='stored bases have to convert'):
        fta.save_rom(reduction.rom, tmp_path / 'model.rom', reductor=reduction.reductor)
    assert not list(tmp_path.iterdir())
