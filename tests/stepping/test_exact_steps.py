"""Full and reduced models of each kind solve their differential equation."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from pytest import approx
from support import exact_equation as exact
from support.exact_equation import DENSE, KINDS, KRYLOV, MU, POINTS, Equation, assert_bounds_hold
from support.internals import Excitation, Parts

import pymor_fta as fta

CONTROL = np.random.default_rng(1).standard_normal((2, len(POINTS) - 1))
slow = pytest.mark.slow
CASES = [(kind, DENSE) for kind in KINDS]
CASES += [pytest.param(kind, KRYLOV, marks=[] if kind in ('plain', 'Dirichlet path') else slow) for kind in KINDS]
each_case = pytest.mark.parametrize(('kind', 'n'), CASES)
each_size = pytest.mark.parametrize('n', [DENSE, pytest.param(KRYLOV, marks=slow)])


@each_case
def test_the_states_are_those_of_the_equation(kind, n):
    system, outputs = exact.system(kind, n), exact.equation(kind, n).outputs(CONTROL)
    assert system.C.apply(system.solve(MU, input=CONTROL)).to_numpy()[:, 1:] == approx(outputs, abs=1e-8)


@each_case
def test_the_optimum_is_that_of_the_equation(kind, n):
    fom, truth = exact.model(kind, n), exact.equation(kind, n)
    solution = fom.optimize(MU)
    assert assert_bounds_hold(solution, truth) < 1e-6
    assert solution.outputs == approx(truth.outputs(solution.control), abs=1e-7)
    assert solution.times == approx(POINTS[1:])
    assert ('are held' in solution.bounds.method) == (kind in ('held', 'Dirichlet path'))
    assert fom.optimize(MU, certify=False).control == approx(solution.control, abs=1e-5)


@each_case
def test_any_control_is_certified(kind, n):
    truth = exact.equation(kind, n)
    solution = exact.model(kind, n).certify(truth.optimum() + 0.01 * CONTROL, MU)
    assert 1e-4 < assert_bounds_hold(solution, truth) < 3
    assert solution.cost == approx(truth.cost(solution.control), rel=1e-8)


@each_case
def test_the_gradient_of_the_least_cost(kind, n):
    control, step = exact.equation(kind, n).optimum(), 1e-4
    above, below = (exact.equation(kind, n, MU['k'] + change).cost(control) for change in (step, -step))
    assert exact.model(kind, n).cost_gradient(MU)['k'] == approx([(above - below) / 2 / step], rel=1e-5)


@each_case
def test_a_reduced_model_is_certified_for_the_equation(kind, n):
    reduction, truth = exact.reduction(kind, n), exact.equation(kind, n)
    assert reduction.converged, reduction.reason
    solution = reduction.rom.optimize(MU)
    assert assert_bounds_hold(solution, truth) < 1e-3
    assert ('are held' in solution.bounds.method) == (kind in ('held', 'Dirichlet path'))
    assert reduction.rom.cost_gradient(MU)['k'] == approx(exact.model(kind, n).cost_gradient(MU)['k'], rel=1e-2)


@pytest.mark.parametrize('kind', KINDS)
@pytest.mark.parametrize('size', [2, 5, 9])
def test_the_bounds_of_a_coarse_basis_hold(kind, size):
    rom = exact.reduction(kind, DENSE).reductor.reduce(size)
    assert_bounds_hold(rom.optimize(MU), exact.equation(kind, DENSE))


@each_size
@pytest.mark.parametrize('kind', ['plain', 'held', 'unsymmetric E', 'convection'])
def test_the_adjoint_and_the_gramian(kind, n):
    truth, system = exact.equation(kind, n), exact.system(kind, n)
    fom = fta.OptimalControlModel(system, control_weight=exact.WEIGHT, target_output=exact.TARGET)
    final, response = np.sin(np.arange(n) / n * 5), truth.response(np.eye(n))[-1, :, :-1]
    weights, vector = exact.WEIGHT * truth.widths.repeat(2), system.solution_space.from_numpy(final[:, None])
    control = -response.T @ truth.E.T @ final / weights
    assert fom.control_from_adjoint(vector, MU).T.ravel() == approx(control, rel=1e-7)
    assert fom.gramian.apply(vector, mu=fom.parameters.parse(MU)).to_numpy()[:, 0] == approx(
        -response @ control, rel=1e-7
    )

    momentum = truth.E.T @ final
    for k in reversed(range(len(truth.widths))):
        momentum = truth.step(k)[:, :n].T @ momentum
    assert system.solve_adjoint(vector, MU).to_numpy()[:, 0] == approx(np.linalg.solve(truth.E.T, momentum), abs=1e-8)

    solution = fom.optimize(MU)
    miss = truth.outputs(truth.optimum(path=None))[:, -1] - exact.TARGET
    error = solution.final_time_adjoint.to_numpy()[:, 0] - np.linalg.solve(truth.E.T, truth.C.T @ miss)
    norm = system.solution_space.from_numpy(error[:, None]).norm(system.product)[0]
    assert norm <= solution.bounds.final_time_adjoint + 1e-10
    assert fom.with_(adjoint='continuous').optimize(MU).control == approx(solution.control, rel=1e-8)


@each_size
def test_the_adaptive_model(n):
    adaptive = fta.AdaptiveControlModel(exact.model('plain', n))
    for k in (0.5, 2, 1, 0.8, 0.8):
        before = adaptive.full_solves
        assert assert_bounds_hold(adaptive.optimize({'k': k}), exact.equation('plain', n, k)) <= 1e-4
    assert adaptive.full_solves == before > 0


@each_size
def test_bounds_on_the_control(n):
    from scipy.optimize import lsq_linear

    truth = exact.equation('plain', n)
    misses = truth.misses()
    best = lsq_linear(misses[:, :-1], -misses[:, -1], (-1, 1.5), 'bvls', 1e-14).x.reshape(-1, 2).T
    assert np.isin(best, (-1, 1.5)).any()
    for model in (exact.model('plain', n), exact.reduction('plain', n).rom):
        solution = model.with_(control_bounds=(-1, 1.5)).optimize(MU)
        assert truth.distance(solution.control, best) <= solution.bounds.control + 1e-10 < 1e-3


@each_size
def test_the_whole_state_as_a_target(n):
    M, K, B, _, x = exact.rod(n)
    system = fta.LTVModel(-K, B, sp.eye_array(n), M, time_grid=fta.TimeGrid(POINTS, 'exact'))
    fom = fta.OptimalControlModel(system, control_weight=exact.WEIGHT, target_output=x, tracking=fta.Tracking(0.5))
    for model in (fom, fta.reduce(fom).rom):
        assert assert_bounds_hold(model.optimize(), Equation(M, -K, B, np.eye(n), POINTS), target=x) < 1e-4


@slow
def test_a_system_too_large_for_dense_exponentials():
    """The modes of this square are known. Its equation needs only those that the smooth heaters reach."""
    side, waves = 56, np.arange(1, 5)
    line = (side + 1) ** 2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(side, side))
    sines = np.sqrt(2 / (side + 1)) * np.sin(np.pi * np.outer(np.arange(1, side + 1), waves) / (side + 1))
    rates = -4 * (side + 1) ** 2 * np.sin(np.pi * waves / (2 * side + 2)) ** 2
    modes, loads = np.kron(sines, sines), 30 * np.random.default_rng(0).standard_normal((16, 2))
    C = np.eye(1, side**2, 700), np.eye(1, side**2, 2000)
    system = fta.LTVModel(
        [('k', sp.kronsum(line, line))],
        modes @ loads,
        np.vstack(C),
        time_grid=fta.TimeGrid(POINTS),
        parameters={'k': 1},
    )
    assert system.order > 3000 and system.time_grid.theta == 'exact'
    A = MU['k'] * np.diag(np.add.outer(rates, rates).ravel())
    truth = Equation(np.eye(16), A, loads, np.vstack(C) @ modes, POINTS)
    assert system.solve(MU, input=CONTROL).to_numpy()[:, 1:] == approx(modes @ truth.states(CONTROL), abs=1e-9)
    fom = fta.OptimalControlModel(system, control_weight=exact.WEIGHT, target_output=exact.TARGET)
    assert assert_bounds_hold(fom.optimize(MU), truth, path=None) < 1e-6
    assert assert_bounds_hold(fta.reduce(fom, exact.TRAINING).rom.optimize(MU), truth, path=None) < 1e-3


@pytest.mark.parametrize(
    'kind', ['plain', pytest.param('held', marks=slow), pytest.param('Dirichlet path', marks=slow)]
)
@pytest.mark.parametrize(
    ('algorithm', 'options'),
    [
        (fta.fta_greedy, {}),
        (fta.system_then_greedy, {'system_tol': 1e-7, 'estimator': 'gap'}),
        (fta.greedy_then_system, {'system_tol': 1e-7, 'estimator': 'gramian'}),
        (fta.combined_greedy, {'system_tol': 1e-7, 'estimator': 'gap'}),
        (fta.double_greedy, {'system_tol': 1e-7, 'inner_tol': 1e-4, 'estimator': 'gap'}),
    ],
    ids=lambda value: getattr(value, '__name__', ''),
)
def test_the_algorithms_of_the_paper(algorithm, options, kind):
    fom = fta.OptimalControlModel(exact.system(kind, DENSE), control_weight=exact.WEIGHT, target_output=exact.TARGET)
    reduction = algorithm(fom, exact.TRAINING, atol=1e-3, **options)
    assert reduction.converged, reduction.reason
    solution = reduction.rom.optimize(MU)
    assert assert_bounds_hold(solution, exact.equation(kind, DENSE), path=None) < 1e-2
    error = reduction.reductor.reconstruct(solution.final_time_adjoint) - fom.optimize(MU).final_time_adjoint
    assert error.norm(fom.system.product)[0] <= solution.bounds.final_time_adjoint


@pytest.mark.parametrize('kind', ['plain', 'held', 'convection', 'Dirichlet path'])
def test_the_states_of_a_reduced_system_are_certified(kind):
    system = exact.system(kind, DENSE)
    states, reductor = system.solve(MU, input=CONTROL), fta.LTVReductor(system)
    for basis in ('primal', 'adjoint'):
        reductor.extend_basis(states, basis, method='pod', pod_modes=3)
    rom = reductor.reduce()
    errors = (reductor.reconstruct(rom.solve(MU, input=CONTROL), 'primal') - states).norm(system.product)
    assert errors.max() > 1e-4
    assert (errors <= np.ravel(rom.estimate_error(MU, input=CONTROL))).all()


def test_a_huge_penalty_that_the_start_misses_converges_at_the_ends():
    fom, truth = exact.model('huge penalty', DENSE), exact.equation('huge penalty', DENSE)
    assert assert_bounds_hold(fom.optimize(MU), truth) < 1e-6
    assert assert_bounds_hold(fta.reduce(fom, exact.TRAINING).rom.optimize(MU), truth) < 1e-4


def test_under_a_hard_limit_it_leaves_a_floor_whose_remedy_is_named():
    fom = exact.model('huge penalty', DENSE).with_(output_limits=fta.OutputLimits(upper=9))
    truth = exact.equation('huge penalty', DENSE)
    with pytest.warns(RuntimeWarning, match='Lower it to 1e18'):
        rom = fta.reduce(fom, exact.TRAINING).rom
    assert assert_bounds_hold(rom.optimize(MU), truth) < 0.1
    start = np.append(0.7, truth.start)
    assert fta.reduce(fom.with_(system=fom.system.with_(initial_data=start)), exact.TRAINING).converged


def _assert_each_row_is_right(E, A, B, start=0.0):
    system = fta.LTVModel(A, B, np.eye(1, len(B)), E, initial_data=start, time_grid=fta.TimeGrid(POINTS))
    control = np.cos(np.arange(5.0))[None]
    truth = Equation(E, A, B, np.eye(1, len(B)), POINTS, start).states(control)
    errors = np.abs(system.solve(input=control).to_numpy()[:, 1:] - truth)
    assert (errors.max(axis=1) <= 1e-6 * np.abs(truth).max(axis=1)).all()
    return system


@pytest.mark.parametrize('link', [0, 1e-7, 1e-25])
def test_a_weakly_linked_part_in_small_units_is_resolved_too(link):
    """A rod drives a slower one through the `link`, or else the input does."""
    M, K, B, _, x = exact.rod(KRYLOV // 2)
    E, A = sp.block_diag([M, M], 'csr'), sp.block_array([[-K, None], [link * M, -0.3 * K]], format='csr')
    loads = np.append(B[:, 0], (not link) * 1e-12 * M @ (1 + x))[:, None]
    system = _assert_each_row_is_right(E, A, loads)
    dynamics = fta.OptimalControlModel(system, control_weight=1, target_output=1).problem_at(None).dynamics
    assert dynamics.projects

    end = np.append(1e-15 * (1 + x), 2 - x)[:, None]
    flow = scipy.linalg.expm(POINTS[-1] * np.linalg.solve(E.toarray(), A.T.toarray()))
    assert dynamics.run(end, lambda _: None, True).states[0] == approx(flow @ end, rel=1e-6, abs=0)


def test_a_part_that_is_small_since_little_reaches_it_gets_no_large_weight():
    """One more state hangs on the far end of a slow rod."""
    M, K, B, _, _ = exact.rod(KRYLOV)
    E, A = sp.block_diag([M, [[M[0, 0]]]], 'lil'), sp.block_diag([-1e-3 * K, [[-1e-3 * K[0, 0]]]], 'lil')
    A[-1, -2] = A[-2, -1] = 2e-6 * K[0, 0]
    loads, grid = np.append(B[:, 0], 0)[:, None], fta.TimeGrid(POINTS)
    system = fta.LTVModel(A.tocsr(), loads, loads.T, E.tocsr(), time_grid=grid)
    dynamics = fta.OptimalControlModel(system, control_weight=1, target_output=1).problem_at(None).dynamics
    parts = Parts.of(dynamics.system, dynamics.mu)
    assert parts.labels.tolist() == [0] * KRYLOV + [1]
    assert (parts.weights(Excitation(0 * loads, loads, [], False)) == 1).all()


def test_the_first_steps_of_a_growing_sweep_are_resolved_too():
    M, K, B, _, x = exact.rod(KRYLOV)
    A, grid = 70 * M - K, fta.TimeGrid(POINTS)
    states = fta.LTVModel(A, B, B.T, M, initial_data=np.cos(9 * x), time_grid=grid).solve(input=1).to_numpy()[:, 1:]
    truth = Equation(M, A, B, B.T, POINTS, np.cos(9 * x)).states(np.ones((2, 5)))
    assert (np.linalg.norm(states - truth, axis=0) <= 1e-6 * np.linalg.norm(truth, axis=0)).all()


def test_point_sensors_on_a_fine_mesh_need_few_vectors():
    M, K, B, C, _ = exact.rod(4000)
    system = fta.LTVModel([('-k', K)], B, C, M, time_grid=fta.TimeGrid.uniform(1, 20), parameters={'k': 1})
    fom = fta.OptimalControlModel(system, control_weight=exact.WEIGHT, target_output=exact.TARGET)
    solution, reduction = fom.optimize(MU), fta.reduce(fom, exact.TRAINING)
    assert solution.bounds.control < 1e-5 * solution.control_norm
    assert reduction.converged and reduction.rom.order < 50
