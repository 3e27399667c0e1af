"""Structures against the dense oracle of their plain first-order form q' = v, M v' = −K q − D v + B u + f."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.models.examples import msd_example
from pymor.models.iosys import PHLTIModel, SecondOrderModel
from pymor.operators.constructions import IdentityOperator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional, ProjectionParameterFunctional
from scipy.linalg import block_diag, eigh
from support.internals import LinearElements, bump, dense, has_entries, on_box_boundary, unit_box
from support.oracle import Oracle
from support.strict import hide, strict_operator

import pymor_fta as fta

N, HORIZON, WEIGHT = 8, 2.0, 1e-2
GRID = fta.TimeGrid.uniform(HORIZON, 12, theta=0.5)
RNG = np.random.default_rng(0)
# A chain of springs with a consistent mass. It is free, until a spring holds its first node.
DIFFERENCE = np.diff(np.eye(N), axis=0)
FREE = DIFFERENCE.T @ (RNG.uniform(20, 40, (N - 1, 1)) * DIFFERENCE)
SPRING = np.diag(30 * np.eye(N)[0])
K = FREE + SPRING
M = (np.eye(N) + abs(DIFFERENCE.T @ DIFFERENCE)) / 4
D = 0.1 * M + 0.01 * K
B = np.vstack([np.zeros((1, 2)), RNG.standard_normal((N - 1, 2))])
CP, CV = RNG.standard_normal((2, 3, N))
SKEW = np.triu(RNG.standard_normal((N, N)), 1)
SKEW -= SKEW.T
START, LOAD = RNG.standard_normal(2 * N), RNG.standard_normal(N)
FIRST, ZERO = np.eye(N)[0], np.zeros((N, N))
CHAIN = {'M': M, 'D': D, 'K': K, 'B': B, 'Cp': CP, 'Cv': CV, 'time_grid': GRID}


def model(**changes):
    return fta.LTVModel.from_second_order(**CHAIN | changes)


def controlled(system):
    return fta.OptimalControlModel(system, control_weight=WEIGHT, target_output=1)


def oracle(M=M, D=D, K=K, B=B, Cp=CP, Cv=CV, time_grid=GRID, initial_data=0 * START, forcing=0 * START):
    """D, B and the forcing may be functions of time."""

    def stack(value):
        return np.array([value(t) if callable(value) else value for t in time_grid.stages])

    steps, outputs = time_grid.steps, len(Cp)
    return Oracle(
        widths=time_grid.widths,
        theta=time_grid.theta,
        E=block_diag(np.eye(N), M),
        A=np.array([np.block([[ZERO, np.eye(N)], [-K, -damping]]) for damping in stack(D)]),
        B=np.concatenate([0 * stack(B), stack(B)], axis=1),
        C=np.hstack([Cp, Cv]),
        forcing=stack(forcing)[:, :, None],
        initial=initial_data[:, None],
        product=np.eye(2 * N),
        R=stack(WEIGHT * np.eye(2)),
        W=np.eye(outputs),
        target=np.ones((outputs, 1)),
        D=np.zeros((steps, 0, 2 * N)),
        tracking_weight=np.zeros((steps, 0, 0)),
        path=np.zeros((steps, 0, 1)),
        limits=None,
        free=2 * N,
    )


def assert_solves(system, exact, mu=None):
    solution = controlled(system).optimize(mu)
    assert exact.control_norm(solution.control - exact.control) <= solution.bounds.control
    assert solution.bounds.control < 1e-7 * solution.control_norm
    if system.solution_space.dim == 2 * N and has_entries(system.discrete_system.B.terms[0]):
        states = system.solve(mu, input=exact.control).to_numpy()
        np.testing.assert_allclose(states, exact.states(exact.control)[:, :, 0].T, atol=1e-9)


def assert_reduces(system, exact, mu=None, training=None):
    reduction = fta.reduce(controlled(system), training, modes=N)
    solution = reduction.rom.optimize(mu)
    assert reduction.converged
    assert exact.control_norm(solution.control - exact.control) <= solution.bounds.control
    assert solution.bounds.control <= 1e-4 * solution.control_norm
    return reduction.rom


def matrices(system, mu=None):
    mu = system.parameters.parse(mu)
    return [dense(part.at(mu).first) for part in (system.discrete_system.E, system.discrete_system.A)]


def cleared(matrix, diagonal):
    """The first row cleared to its diagonal, and the column left as it is."""
    return np.vstack([diagonal * FIRST, matrix[1:]])


@pytest.mark.parametrize('form', [np.array, sp.csc_matrix, NumpyMatrixOperator])
def test_the_form_is_that_of_the_energy(form):
    symmetric = (K + K.T) / 2
    given = {'M': M, 'D': D, 'K': symmetric, 'B': B, 'Cp': CP, 'Cv': CV}
    system = model(**{name: form(matrix.copy()) for name, matrix in given.items()}, initial_data=START)
    E, A = matrices(system)
    assert np.array_equal(E, block_diag(symmetric, M))
    assert np.array_equal(A, np.block([[ZERO, symmetric], [-symmetric, -D]]))
    assert sp.issparse(system.E.matrix) == (form is sp.csc_matrix)
    assert_solves(system, oracle(initial_data=START))


CASES = {
    'undamped': ({'D': None}, {'D': ZERO}),
    'zeros': ({'D': 0, 'Cv': 0}, {'D': ZERO, 'Cv': 0 * CV}),
    'velocities': ({'Cp': None}, {'Cp': 0 * CP}),
    'numbers': ({'M': 2, 'D': np.arange(N)}, {'M': 2 * np.eye(N), 'D': np.diag(np.arange(N))}),
    'one output': ({'Cp': CP[0], 'Cv': CV[0]}, {'Cp': CP[:1], 'Cv': CV[:1]}),
    'displaced': ({'initial_data': START[:N]}, {'initial_data': np.append(START[:N], np.zeros(N))}),
    'loaded': ({'forcing': [('t', LOAD), (1, 2)]}, {'forcing': lambda t: np.append(np.zeros(N), t * LOAD + 2)}),
    'in time': ({'D': [('t', D)], 'B': [('1 + t', B)]}, {'D': lambda t: t * D, 'B': lambda t: (1 + t) * B}),
    'drifting': ({'forcing': START, 'K': FREE},) * 2,
    'gyroscopic': ({'D': D + 5 * SKEW},) * 2,
    'circulatory': ({'K': K + 0.1 * SKEW},) * 2,
    'rounded': ({'K': K * (1 + 1e-9 * SKEW)},) * 2,
    'free': ({'K': FREE, 'initial_data': START},) * 2,
    'no springs': ({'K': 0}, {'K': ZERO}),
    # K + M/T² is singular.
    'buckled': ({'K': FREE - M / HORIZON**2},) * 2,
    'clamped': ({'M': cleared(M, 1), 'D': cleared(D, 0), 'K': cleared(K, 1)},) * 2,
    'penalty': ({'K': K + 1e30 * SPRING, 'D': D + 1e28 * SPRING},) * 2,
}


@pytest.mark.parametrize('case', CASES)
def test_a_structure_is_solved_and_reduced(case):
    given, plain = CASES[case]
    system, exact = model(**given), oracle(**plain)
    assert_solves(system, exact)
    assert_reduces(system, exact)


@pytest.mark.parametrize('mass', [0, 1])
def test_a_clamped_row_keeps_its_displacement(mass):
    data = {'initial_data': 0.3 * np.append(FIRST, np.zeros(N)), 'forcing': np.append(np.zeros(N), 0.6 * FIRST)}
    given = {'D': cleared(D, 0), 'K': cleared(K, 2), **data}
    system, exact = model(M=cleared(M, mass), **given), oracle(M=cleared(M, 1), **given)
    assert system.discrete_system.rows.fixed.tolist() == [0, N]
    assert_solves(system, exact)
    assert_reduces(system, exact)


@pytest.mark.parametrize('data', [{'initial_data': START}, {'forcing': START}, {'B': B + 1}])
def test_a_cleared_row_that_moves_is_not_taken_for_clamped(data):
    given = {'M': cleared(M, 1), 'D': cleared(D, 0), 'K': cleared(K, 1), **data}
    assert_solves(model(**given), oracle(**given))


@pytest.mark.parametrize('stiffness', [FREE, FREE + 1e-12 * SPRING, FREE - 1e-12 * SPRING])
def test_errors_of_a_free_structure_grow_slowly(stiffness):
    E, A = matrices(model(K=stiffness, D=None))
    np.testing.assert_allclose(E[:N, :N], stiffness + M / HORIZON**2, rtol=1e-14)
    assert eigh((A + A.T) / 2, E, eigvals_only=True).max() == pytest.approx(1 / (2 * HORIZON))


def test_a_free_structure_that_is_too_stiff_for_its_horizon_gets_a_larger_shift():
    assert np.linalg.eigvalsh(matrices(model(K=1e15 * FREE))[0][:N, :N])[0] > 10


def test_everything_may_depend_on_parameters(tmp_path):
    system = model(
        M=[('m', M)],
        D=[('d', D)],
        K=[('k[0]', FREE), (ProjectionParameterFunctional('k', 2, 1), SPRING)],
        Cv=[('d', CV)],
        initial_data=[('m', START)],
        parameters={'m': 1, 'd': 1, 'k': 2},
    )
    mu = {'m': 1.5, 'd': 0.5, 'k': [2, 0.7]}
    exact = oracle(1.5 * M, 0.5 * D, 2 * FREE + 0.7 * SPRING, Cv=0.5 * CV, initial_data=1.5 * START)
    np.testing.assert_allclose(matrices(system, mu)[0], block_diag(2 * FREE + 0.7 * SPRING, 1.5 * M), rtol=1e-14)
    assert_solves(pickle.loads(pickle.dumps(system)), exact, mu)
    rom = assert_reduces(system, exact, mu, [{'m': 1, 'd': 1, 'k': [1, 1]}, mu])
    fta.save_rom(rom, tmp_path / 'structure.rom')
    assert fta.load_rom(tmp_path / 'structure.rom').optimize(mu).cost == pytest.approx(rom.optimize(mu).cost)


@pytest.mark.parametrize('k', [0, 1e-14, 1])
@pytest.mark.parametrize(
    ('terms', 'value'),
    [
        ([(1, FREE), ('k', SPRING)], lambda k: FREE + k * SPRING),
        ([('k', K)], lambda k: k * K),
        ([(GenericParameterFunctional(lambda mu: mu['k'][0], {'k': 1}), K)], lambda k: k * K),
        ([('1 + k', FREE)], lambda k: (1 + k) * FREE),
    ],
)
def test_a_stiffness_may_be_singular_at_some_parameters(terms, value, k):
    assert_solves(model(K=terms, parameters={'k': 1}), oracle(K=value(k)), [k])


def test_a_support_that_may_vanish_is_certified():
    system = model(K=[(1, FREE), ('k', SPRING)], parameters={'k': 1})
    assert_reduces(system, oracle(K=FREE), [0], [[0], [0.1]])


@pytest.mark.parametrize('stiffness', [K, FREE])
@pytest.mark.parametrize('damping', [ZERO, D])
def test_unknowns_without_mass(stiffness, damping):
    given = {
        'M': np.diag(np.arange(N) % 2),
        'D': damping,
        'K': stiffness,
        'time_grid': fta.TimeGrid.uniform(2, 12, theta=1),
    }
    assert_solves(model(**given), oracle(**given))


@pytest.mark.slow
def test_a_large_parametric_membrane_is_certified():
    elements = LinearElements(unit_box(2, 50), on_box_boundary)
    mass, stiffness = elements.mass(), elements.stiffness()
    centres = (0.3, 0.35), (0.7, 0.6), (0.5, 0.5), (0.3, 0.7)
    patches = mass @ np.column_stack([elements.interpolate(bump(centre, 0.3)) for centre in centres])
    system = fta.LTVModel.from_second_order(
        [('m', mass)],
        [('d', mass + 0.01 * stiffness)],
        [('k', stiffness)],
        patches[:, :2],
        patches[:, 2:].T,
        time_grid=fta.TimeGrid.uniform(2, 30, theta=0.5),
        parameters={'d': 1, 'k': 1, 'm': 1},
    )
    fom, space = controlled(system), system.parameters.space({'d': (0.1, 1), 'k': (0.5, 2), 'm': (0.8, 1.25)})
    reduction = fta.reduce(fom, space)
    assert reduction.converged
    for mu in space.sample_randomly(3):
        solution = reduction.rom.optimize(mu)
        error = fom.control_norm(solution.control - fom.optimize(mu).control, mu)
        assert error <= solution.bounds.control <= 2e-4 * solution.control_norm


@pytest.mark.slow
def test_operators_without_entries():
    hidden = {name: strict_operator(name[0], CHAIN[name]) for name in ('M', 'K', 'B', 'Cp', 'Cv')}
    hidden |= {'D': strict_operator('A', D), 'K': [('k', hidden['K'])], 'parameters': {'k': 1}}
    system = model(**hidden, initial_data=hide(START[:N, None]), forcing=hide(LOAD[:, None]), assume_semidefinite=True)
    exact = oracle(K=2 * K, initial_data=np.append(START[:N], np.zeros(N)), forcing=np.append(np.zeros(N), LOAD))
    assert_solves(system, exact, [2])
    assert_reduces(system, exact, [2], [[1], [2]])


def test_a_stiffness_that_is_not_separable():
    def apply(columns, mu):
        return (K + mu['k'][0] ** 2 * SPRING) @ columns

    stiffness = NumpyGenericOperator(apply, apply, N, N, linear=True, parameters={'k': 1})
    assert_solves(model(K=stiffness, initial_data=START), oracle(K=K + 4 * SPRING, initial_data=START), [2])


@pytest.mark.parametrize(
    ('changes', 'message'),
    [
        *[({name: [('t', CHAIN[name])]}, f'^{name} may depend .* not on the time') for name in ('M', 'K', 'Cp', 'Cv')],
        *[
            ({name: np.ones((3, 3))}, f'^{name} must have .*8.*, but has the shape')
            for name in ('D', 'K', 'B', 'Cp', 'Cv')
        ],
        *[({name: NumpyMatrixOperator(np.nan * CHAIN[name])}, f'^{name}: .* finite') for name in ('M', 'B', 'Cv')],
        *[({name: None}, f'^{name} must be') for name in ('M', 'K', 'B', 'time_grid')],
        *[({name: np.ones(3)}, f'^{name} must be a vector of 8 or 16') for name in ('initial_data', 'forcing')],
        ({'initial_data': [('t', START)]}, '^initial_data may depend'),
        ({'K': [('unknown', K)]}, '^K: '),
        ({'Cp': None, 'Cv': None}, 'Give Cp, Cv or both'),
        ({'Cv': CV[:2]}, '^Cp and Cv must have the same outputs'),
        ({'Cp': CP[:0], 'Cv': None}, '^Cp is empty'),
        ({'E': M}, '^E belongs to a first-order system'),
    ],
)
def test_errors_name_the_argument(changes, message):
    with pytest.raises(ValueError, match=message):
        model(**changes)


def test_a_second_order_model_of_pymor():
    class Visualizer:
        def visualize(self, U):
            return U.to_numpy()

    theirs = SecondOrderModel.from_matrices(*(x.copy() for x in (M, D, K, B, CP, CV)), visualizer=Visualizer())
    system = fta.LTVModel.from_model(theirs, time_grid=GRID, initial_data=START)
    assert_solves(system, oracle(initial_data=START))
    assert np.array_equal(system.visualize(system.solve())[:, 0], START[:N])
    assert_solves(fta.LTVModel.from_model(theirs, B=2 * B, C=CV, time_grid=GRID), oracle(B=2 * B, Cp=CV, Cv=0 * CV))
    with pytest.raises(ValueError, match='Give the argument time_grid'):
        fta.LTVModel.from_model(theirs)
    with pytest.raises(ValueError, match='feedthrough'):
        fta.LTVModel.from_model(theirs.with_(D=NumpyMatrixOperator(np.ones((3, 2)))), time_grid=GRID)
    with pytest.raises(ValueError, match='discrete-time structure'):
        fta.LTVModel.from_model(theirs.with_(sampling_time=1), time_grid=GRID)


@pytest.mark.parametrize('form', [np.array, sp.csc_matrix])
def test_a_port_hamiltonian_model_keeps_its_operators_and_brings_its_energy(form):
    J, R, G, *_, Q = msd_example(10).to_matrices()
    theirs = PHLTIModel.from_matrices(form(J), form(R), G, Q=form(Q))
    system = fta.LTVModel.from_model(theirs, time_grid=GRID)
    assert (system.A, system.B, system.C, system.E) == (theirs.A, theirs.B, theirs.C, theirs.E)
    assert (system.product, system.symmetrizer) == (theirs.E, theirs.Q)
    parts = system.discrete_system
    assert all(map(has_entries, parts.E.terms + parts.A.terms + parts.symmetrizer.terms))
    assert sp.issparse(parts.A.terms[0]) == sp.issparse(parts.symmetrizer.terms[0]) == (form is sp.csc_matrix)


def test_an_energy_that_is_the_identity_or_varies_in_time_is_no_symmetrizer():
    theirs = msd_example()
    for Q in (IdentityOperator(theirs.solution_space), theirs.Q * ProjectionParameterFunctional('t')):
        assert fta.LTVModel.from_model(theirs.with_(Q=Q), C=np.ones(6), time_grid=GRID).symmetrizer is None
