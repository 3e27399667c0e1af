"""Hard limits hold at all times in exact steps, in a plan and in a closed loop."""

from functools import cache

import numpy as np
import pytest
from pytest import approx
from support import exact_equation as exact
from support.exact_equation import DENSE, KINDS, KRYLOV, MU, TRAINING, Equation, limited_optimum

import pymor_fta as fta

PARTS, PRICE = 50, 'between steps'
slow = pytest.mark.slow
each_size = pytest.mark.parametrize('n', [DENSE, pytest.param(KRYLOV, marks=slow)])


def assert_kept_and_optimal(solution, truth, upper):
    """The limit at some times only allows a lower cost, by a share that the allowance covers."""
    assert truth.outputs(solution.control, PARTS).max() <= upper
    rows = np.concatenate(truth.response(truth.C, PARTS))
    best = limited_optimum(truth.misses(), rows, upper).reshape(-1, 2).T
    least = truth.cost(best)
    assert least <= truth.cost(solution.control) <= least * (1 + 1e-4) + solution.bounds.suboptimality < np.inf
    assert truth.distance(solution.control, best) <= solution.bounds.control + 1e-4
    return truth.cost(solution.control) / least - 1


@pytest.mark.parametrize(
    ('kind', 'n'),
    [(kind, DENSE) for kind in KINDS]
    + [pytest.param(kind, KRYLOV, marks=slow) for kind in ('plain', 'Dirichlet path', 'convection')],
)
def test_a_limit_holds_at_all_times_and_costs_little(kind, n):
    truth, upper = exact.equation(kind, n), 0.6
    assert truth.outputs(truth.optimum()).max() > upper
    limits = fta.OutputLimits(upper=upper)
    solution = exact.model(kind, n).with_(output_limits=limits).optimize(MU)
    assert assert_kept_and_optimal(solution, truth, upper) < 1e-2
    assert 0 <= solution.bounds.parts[PRICE] <= solution.bounds.control
    assert 'first step' not in solution.bounds.method
    try:
        reduced = exact.reduction(kind, n).rom.with_(output_limits=limits).optimize(MU)
    except ValueError as error:
        assert 'Give the limits to the full model and reduce that' in str(error)
        reduced = fta.reduce(exact.model(kind, n).with_(output_limits=limits), TRAINING).rom.optimize(MU)
    assert assert_kept_and_optimal(reduced, truth, upper) < 2e-2


def test_a_basis_that_was_chosen_without_hard_limits_refuses_wasteful_margins(tmp_path):
    rom = exact.reduction('held', DENSE).rom
    fta.save_rom(rom, tmp_path / 'model.rom')
    for model in (rom, fta.load_rom(tmp_path / 'model.rom')):
        for certify in (True, False):
            with pytest.raises(ValueError, match='reduced without hard limits'):
                model.with_(output_limits=fta.OutputLimits(upper=0.6)).optimize(MU, certify)
    assert rom.with_(output_limits=fta.OutputLimits(upper=60)).optimize(MU).cost == approx(rom.optimize(MU).cost)
    assert rom.with_(output_limits=fta.OutputLimits(upper=0.6, penalty=1e3)).optimize(MU).bounds.control < 1e-2


def test_so_does_its_controller():
    limited = exact.reduction('held', DENSE).rom.with_(output_limits=fta.OutputLimits(upper=0.6))
    with pytest.raises(ValueError, match='reduced without hard limits'):
        fta.Controller(limited, MU)
    controller = fta.Controller(limited.with_(output_limits=fta.OutputLimits(upper=60)), MU)
    assert controller.solve().bounds.control < 1e-2
    with pytest.raises(ValueError, match='reduced without hard limits'):
        controller.solve(output_limits=(None, 0.6))


@pytest.mark.parametrize('kind', ['plain', 'held', 'Dirichlet path', 'convection'])
@pytest.mark.parametrize('size', [8, 10, 12])
def test_a_coarse_model_keeps_the_limit_or_says_that_it_cannot(kind, size):
    reductor = fta.GalerkinReductor(
        exact.model(kind, DENSE).with_(output_limits=fta.OutputLimits(upper=0.6)),
        exact.reduction(kind, DENSE).reductor.bases['RB'][:size],
        reference=TRAINING,
    )
    rom = reductor.reduce()
    try:
        solution = rom.optimize(MU)
    except fta.InfeasibleError:
        return
    outputs = exact.equation(kind, DENSE).outputs(solution.control, PARTS)
    assert (
        solution.bounds.control == np.inf or outputs[:, PARTS * ('first step' in solution.bounds.method) :].max() <= 0.6
    )


def test_the_price_stops_neither_reduce_nor_the_adaptive_model(tmp_path):
    fom, truth = (
        exact.model('plain', DENSE).with_(output_limits=fta.OutputLimits(upper=0.6)),
        exact.equation('plain', DENSE),
    )
    reduction = fta.reduce(fom, TRAINING)
    assert reduction.converged, reduction.reason
    fta.save_rom(reduction.rom, tmp_path / 'model.rom')
    adaptive = fta.AdaptiveControlModel(fom)
    for mu in [*TRAINING, MU]:
        adaptive.optimize(mu)
    before = adaptive.full_solves
    for model in (reduction.rom, fta.load_rom(tmp_path / 'model.rom'), adaptive):
        solution = model.optimize(MU)
        assert assert_kept_and_optimal(solution, truth, 0.6) < 1e-2
        assert solution.bounds.parts[PRICE] > 1e-4 * solution.control_norm
    assert adaptive.full_solves == before


def test_a_limit_is_kept_without_bounds_too():
    fom = exact.model('plain', DENSE).with_(output_limits=fta.OutputLimits(upper=0.6))
    assert exact.equation('plain', DENSE).outputs(fom.optimize(MU, certify=False).control, PARTS).max() <= 0.6


def swing(start, steps=4, **limits):
    """A swing that turns once in each step, and its equation."""
    A, B, C, points = [[0, 1], [-39, -0.1]], [[0], [39]], [[1, 0]], np.arange(steps + 1.0)
    system = fta.LTVModel(*map(np.array, (A, B, C)), time_grid=fta.TimeGrid(points, 'exact'), initial_data=start)
    cost = {'control_weight': 0.01, 'tracking': fta.Tracking(0.9), 'output_limits': fta.OutputLimits(**limits)}
    return fta.OptimalControlModel(system, **cost), Equation(np.eye(2), A, B, C, points, start)


def test_a_control_that_keeps_a_limit_only_at_the_ends_is_not_certified():
    fom, truth = swing([0, 0], upper=1)
    control = np.full((1, 4), 0.9)
    assert truth.outputs(control).max() < 1 < truth.outputs(control, PARTS).max()
    bounds = fom.certify(control).bounds
    assert bounds.control == np.inf and 'not proven feasible' in bounds.method
    assert fom.certify(control / 2).bounds.control < np.inf
    assert 0.99 < truth.outputs(fom.optimize().control, PARTS).max() <= 1


def test_a_limit_of_a_step_holds_in_all_of_that_step():
    lower, upper = np.array([[-1, -0.5, -0.05, -1]]), np.array([[1, 1.5, 0.8, 2]])
    fom, truth = swing([0, 0], lower=lower, upper=upper)
    outputs = truth.outputs(fom.optimize().control, PARTS)
    assert (lower.repeat(PARTS) <= outputs).all() and (outputs <= upper.repeat(PARTS)).all()


def test_a_soft_limit_counts_at_the_ends_alone():
    fom, truth = swing([0, 0], upper=1, penalty=1e3)
    solution = fom.optimize()
    assert solution.control == approx(truth.optimum(target=None, path=0.9), rel=1e-7)
    assert PRICE not in solution.bounds.parts


def heated(n, start=0.0, upper=0.7, **cost):
    """The rod with a limit on the node under its first heater, and its equation with that output."""
    M, K, B, C, _ = exact.rod(n)
    grid, hot = fta.TimeGrid.uniform(0.6, 12, 'exact'), np.eye(1, n, n // 8)
    system = fta.LTVModel([('-k', K)], B, C, M, time_grid=grid, parameters={'k': 1}, initial_data=start)
    cost = {'control_weight': 1e-3, 'tracking': fta.Tracking(1), 'control_bounds': (-2, 8)} | cost
    fom = fta.OptimalControlModel(system, output_limits=fta.OutputLimits(upper=upper, operator=hot), **cost)
    return fom, Equation(M, -MU['k'] * K, B, hot, grid.points, start)


@cache
def heated_model(which, n, start=0.0):
    fom = heated(n, start)[0]
    if which == 'reduced':
        return fta.reduce(fom, TRAINING).rom
    return fom if which == 'full' else fta.AdaptiveControlModel(fom)


@each_size
@pytest.mark.parametrize('which', ['full', 'reduced', 'adaptive'])
def test_a_loop_that_rides_its_limit_keeps_it_throughout(which, n):
    fom, truth = heated(n)
    loop = fta.closed_loop(fta.Controller(heated_model(which, n), MU, horizon=4), fom)
    hot = truth.outputs(loop.control, PARTS)[0]
    assert hot.max() <= 0.7 and hot[4 * PARTS :].reshape(-1, PARTS).max(axis=1).min() > 0.69
    assert loop.limited_outputs[0] == approx(hot[PARTS - 1 :: PARTS], abs=1e-8)
    assert loop.final_state.to_numpy()[:, 0] == approx(truth.states(loop.control)[:, -1], abs=1e-8)
    assert all(bounds.control < np.inf and 'first step' not in bounds.method for bounds in loop.bounds)


@each_size
@pytest.mark.parametrize('which', ['full', 'reduced', 'adaptive'])
@pytest.mark.parametrize('start', [0.7, 0.75])
def test_a_start_beyond_a_limit_is_back_after_one_step(start, which, n):
    solution = heated_model(which, n, start).optimize(MU)
    hot = heated(n, start)[1].outputs(solution.control, PARTS)[0]
    assert hot[PARTS - 1 :].max() <= 0.7 and hot.max() <= start + 1e-3
    assert solution.bounds.control < solution.control_norm and 'first step' in solution.bounds.method


def test_a_start_that_cannot_be_back_is_an_error():
    with pytest.raises(fta.InfeasibleError, match='in step 0'):
        heated(DENSE, 5.0)[0].optimize(MU)


@each_size
@pytest.mark.parametrize('kind', ['plain', 'held', 'Dirichlet path'])
def test_the_rest_of_the_optimum_is_optimal_for_its_window(kind, n):
    fom, truth = exact.model(kind, n), exact.equation(kind, n)
    optimum, states = truth.optimum(), fom.system.solve(MU, input=truth.optimum())
    for model in (fom, exact.reduction(kind, n).rom):
        controller = fta.Controller(model, MU, horizon=3)
        solution = controller.solve(states[2], step=2)
        whole = np.hstack([optimum[:, :2], solution.control])
        assert truth.distance(whole, optimum) <= solution.bounds.control + 1e-9 < 1e-3
    loop = fta.closed_loop(controller, fom)
    assert loop.outputs == approx(truth.outputs(loop.control), abs=1e-8)


@each_size
@pytest.mark.parametrize('reduced', [False, True])
def test_the_observer_is_the_kalman_filter_of_the_equation(reduced, n):
    truth, rng = exact.equation('plain', n), np.random.default_rng(2)
    model = exact.reduction('plain', n).rom if reduced else exact.model('plain', n)
    controller = fta.Controller(model, MU)
    observer = fta.Observer(controller, input_noise=0.3, output_noise=0.05)
    state, covariance = truth.start, np.zeros((n, n))
    for k in range(3):
        (control, measured), (transition, response, _) = rng.random((2, 2)), np.hsplit(truth.step(k), [n, n + 2])
        state = truth.step(k) @ np.concatenate([state, control, [1]])
        covariance = transition @ covariance @ transition.T + 0.3**2 * response @ response.T
        gain = np.linalg.solve(truth.C @ covariance @ truth.C.T + 0.05**2 * np.eye(2), truth.C @ covariance).T
        state, covariance = state + gain @ (measured - truth.C @ state), covariance - gain @ truth.C @ covariance
        estimate = observer.update(control, measured)
    expected = fta.Controller(exact.model('plain', n), MU).solve(state, step=3).control
    assert controller.solve(estimate, step=3).control == approx(expected, abs=1e-2 if reduced else 1e-6)
