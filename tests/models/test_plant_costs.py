"""Disturbances, a target for the control, a cost on the rates alone, blocks of moves and limits in time."""

from functools import cache
from unittest import mock

import numpy as np
import pytest
from pytest import approx
from support import dense_plant as dense
from support.dense_plant import MU, TRAINING, WIDTH
from support.internals import GapEstimator, address

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error')

N, STEPS = 24, 6
LOADS, AIM = np.array([0.5, -1, 2, 0, 1, -3]), np.array([[1, 2, 3, 2, 1, 0], [0, 0, 1, 1, 2, 2.0]])
each_scheme = pytest.mark.parametrize('theta', ['exact', 1, 0.5])


@cache
def reduction(theta):
    """Its table of the disturbance is zero."""
    return fta.reduce(dense.model(N, STEPS, theta), TRAINING)


def both(theta, tmp_path=None, **changes):
    models = [dense.model(N, STEPS, theta).with_(**changes), reduction(theta).rom.with_(**changes)]
    if tmp_path is not None:
        fta.save_rom(models[1], tmp_path / 'model.rom')
        models.append(fta.load_rom(tmp_path / 'model.rom'))
    return models


def assert_solves(solution, misses, best, weight=1e-2, share=1e-3):
    assert dense.distance(solution.control, best, weight) <= solution.bounds.control + 1e-9
    assert solution.bounds.control < share * np.linalg.norm(misses[:, -1])
    assert abs(solution.cost - np.sum((misses @ np.append(best, 1)) ** 2) / 2) <= solution.bounds.cost + 1e-12


@each_scheme
def test_a_known_disturbance_and_a_target_for_the_control(theta, tmp_path):
    for aim in (None, AIM):
        misses = np.vstack([dense.tracking_misses(N, theta, LOADS), dense.efforts(STEPS, 0 if aim is None else aim)])
        for model in both(theta, tmp_path, disturbance=LOADS, control_target=aim):
            assert_solves(model.optimize(MU), misses, dense.minimiser(misses))
            assert model.certify(np.ones((2, STEPS)), MU).bounds.control >= dense.distance(
                np.ones((2, STEPS)), dense.minimiser(misses)
            )


def test_a_two_stage_model_takes_a_system_with_disturbances_while_they_are_zero(tmp_path):
    fom = dense.model(N, STEPS, 1, tracking=None, target_output=1)
    fta.save_rom(fta.combined_greedy(fom, TRAINING, atol=1e-4).rom, tmp_path / 'model.rom')
    rom = fta.load_rom(tmp_path / 'model.rom')
    solution = rom.optimize(MU)
    assert dense.distance(solution.control, fom.optimize(MU).control.T.ravel()) <= solution.bounds.control < 1e-3
    with pytest.raises(ValueError, match='disturbance'):
        rom.with_(disturbance=LOADS)
    with pytest.raises(ValueError, match='Use reduce'):
        fta.combined_greedy(fom.with_(disturbance=LOADS), TRAINING, atol=1e-4)


@pytest.mark.parametrize(('theta', 'share'), [('exact', 0.5), (1, 1), (0.5, 0.5)])
def test_an_expression_is_held_as_the_forcing_is(theta, share):
    times = (np.arange(STEPS) + share) * WIDTH
    by_text, by_table = (dense.model(N, STEPS, theta, disturbance=w).optimize(MU) for w in ('9 * k * t', 7.2 * times))
    assert by_text.control == approx(by_table.control, abs=1e-9)


@each_scheme
def test_any_forecast_gets_a_useful_bound_and_prepares_nothing(theta):
    limits, ramp = fta.OutputLimits(upper=9, penalty=50), np.linspace(0, 0.5, N)
    start = dense.model(N, STEPS, theta).system.solve(MU, input=[1, 2])[3].to_numpy()[:, 0]
    for model, state in zip(both(theta, output_limits=limits), (ramp, start), strict=True):
        controller = fta.Controller(model, MU, horizon=4)
        misses = np.vstack([dense.tracking_misses(N, theta, 3 * LOADS[:4], state), dense.efforts(4)])
        rows = np.concatenate(dense.rod(N)[-1] @ dense.responses(N, theta, 3 * LOADS[:4], state)[:, 0])
        rows[:, -1] -= 0.7
        with mock.patch.object(GapEstimator, 'prepare', side_effect=AssertionError):
            solution = controller.solve(state, step=9, disturbance=3 * LOADS[:4], output_limits=(None, 0.7))
        assert (
            dense.distance(solution.control, dense.soft_minimiser(misses, rows, 50)) <= solution.bounds.control + 1e-9
        )
        assert solution.bounds.control < 1e-2 * solution.control_norm


@each_scheme
def test_a_system_and_its_reduction_are_simulated_under_a_disturbance(theta):
    system, expected = dense.model(N, STEPS, theta).system, dense.responses(N, theta, LOADS)[:, 0] @ np.append(AIM.T, 1)
    states = system.solve(MU, AIM, disturbance=LOADS)
    assert states.to_numpy()[:, 1:] == approx(expected.T)
    assert system.output(MU, AIM, disturbance=LOADS)[:, 1:] == approx(dense.rod(N)[-1] @ expected.T)
    reductor = fta.LTVReductor(system)
    reductor.extend_basis(system.solve(MU, AIM), method='pod', pod_modes=3)
    found, bounds = reductor.reduce().solve(MU, AIM, True, disturbance=LOADS)
    errors = (reductor.reconstruct(found) - states).norm(system.product)
    assert (errors <= bounds).all() and errors.max() > 1e-3


def test_a_disturbance_that_no_control_resembles_is_trained_for():
    """The load acts on a part of its own, which only reaches the sensor."""
    rates = -np.tile(np.geomspace(1, 300, 30), 2)
    B, F = np.repeat(np.eye(2), 30, axis=0).T
    system = fta.LTVModel(rates, B, B + 1e-3 * F, time_grid=fta.TimeGrid.uniform(1, 10), disturbances=1e6 * F)
    rom = fta.reduce(fta.OptimalControlModel(system, control_weight=0.1, tracking=fta.Tracking(0))).rom
    solution = fta.Controller(rom, horizon=5).solve(disturbance=[1, 0, -2, 1, 1])
    assert solution.bounds.control < 1e-3 * solution.control_norm


@pytest.mark.parametrize('theta', ['exact', 1])
@pytest.mark.parametrize('diagonal', [-1, -1e20])
def test_a_disturbance_may_be_a_boundary_value(theta, diagonal):
    A = 100 * (np.eye(12, k=1) + np.eye(12, k=-1) - 2 * np.eye(12))
    A[0, :2] = diagonal * 100, 100 * (diagonal < -1)
    grid, F, ramp = fta.TimeGrid.uniform(0.3, 6, theta), -A[0, 0] * np.eye(12)[0], '1 + 5 * t'
    by_load = fta.LTVModel(A, np.eye(12)[6], np.eye(12)[3], time_grid=grid, disturbances=F)
    by_forcing = by_load.with_(disturbances=None, forcing=[(ramp, F)])
    cost = {'control_weight': 1e-3, 'tracking': fta.Tracking(1)}
    expected = fta.OptimalControlModel(by_forcing, **cost).optimize()
    fom = fta.OptimalControlModel(by_load, **cost)
    for model in (fom, fta.reduce(fom).rom):
        solution = model.with_(disturbance=ramp).optimize()
        error = fom.control_norm(solution.control - expected.control)
        assert error <= solution.bounds.control + expected.bounds.control < 1e-3 * expected.control_norm


def test_a_structure_takes_loads_of_its_own_size():
    arguments = np.eye(2), None, [[2, -1], [-1, 2]], [1, 0], [0, 1]
    grid, cost = fta.TimeGrid.uniform(2, 8), {'control_weight': 0.1, 'target_output': 1}
    loaded = fta.LTVModel.from_second_order(*arguments, time_grid=grid, disturbances=[0, 1])
    forced = fta.LTVModel.from_second_order(*arguments, time_grid=grid, forcing=[0, 3])
    expected = fta.OptimalControlModel(forced, **cost).optimize().control
    assert fta.OptimalControlModel(loaded, disturbance=3, **cost).optimize().control == approx(expected)


def test_the_gradient_of_the_cost_sees_the_new_data():
    fom = dense.model(N, STEPS, 1, disturbance='3 * k', control_target='k ** 2')
    slope = (fom.optimize({'k': 0.8001}).cost - fom.optimize({'k': 0.7999}).cost) / 2e-4
    assert fom.cost_gradient(MU)['k'] == approx([slope], rel=1e-5)


@each_scheme
def test_a_cost_on_the_rates_alone_bounds_the_rates_of_the_error(theta, tmp_path):
    rates = np.column_stack([np.eye(2 * STEPS) - np.eye(2 * STEPS, k=-2), np.pad([-1, -2], (0, 2 * STEPS - 2))]) / WIDTH
    weighted = np.sqrt(WIDTH * 1e-4) * rates
    misses = np.vstack([dense.tracking_misses(N, theta, 0 * LOADS), weighted])
    best = dense.minimiser(misses)
    for model in both(theta, tmp_path, control_weight=0, rate_weight=1e-4, previous_control=[1, 2]):
        assert_solves(model.optimize(MU), misses, best, 1e-4 / (2 * (STEPS * WIDTH) ** 2))
        wrong = best + np.sin(np.arange(2 * STEPS))
        bound = model.certify(wrong.reshape(STEPS, 2).T, MU).bounds.control
        assert np.linalg.norm(weighted[:, :-1] @ (wrong - best)) <= bound


def test_a_cost_on_the_rates_alone_is_reduced():
    fom = dense.model(N, STEPS, control_weight=0, rate_weight=1e-4, previous_control=0, control_bounds=(0, 4))
    found = fta.reduce(fom, TRAINING)
    assert found.converged and found.rom.optimize(MU).control == approx(fom.optimize(MU).control, abs=1e-4)


@each_scheme
@pytest.mark.parametrize('limited', [False, True])
def test_blocks_of_moves(theta, limited):
    blocks = np.kron(np.repeat(np.eye(3), [1, 2, 3], axis=0), np.eye(2))
    within = np.pad(blocks, [(0, 1), (0, 1)])
    within[-1, -1] = 1
    upper = np.array([[9, 9, 2.5, 9, 9, 9], [9, 9, 9, 9, 9, 1.5]])
    changes = np.column_stack([np.eye(12) - np.eye(12, k=-2), np.zeros(12)]) / WIDTH
    rows = np.vstack([np.column_stack([np.eye(12), -upper.T.ravel()]), changes - 60 * np.eye(13)[-1]])
    misses = np.vstack([dense.tracking_misses(N, theta, 0 * LOADS), dense.efforts(STEPS)])
    best = blocks @ dense.minimiser(misses @ within, rows @ within if limited else None)
    limits = {'control_bounds': (None, upper), 'rate_limits': (None, 60), 'previous_control': 0} if limited else {}
    for model in both(theta, **limits):
        solution = fta.Controller(model, MU, moves=[1, 2, 3]).solve()
        assert_solves(solution, misses, best)
        assert (solution.control[:, [1, 3, 3]] == solution.control[:, [2, 4, 5]]).all()


def test_limits_take_expressions_in_time():
    grid = dense.model(theta=0.5).system.time_grid
    limits = fta.OutputLimits(lower=['-t', -np.inf], upper='1 + t')
    fom = dense.model(theta=0.5, output_limits=limits, control_bounds=(0, '9 - t'), rate_limits=(['-t', -5], None))
    assert fom.output_limits.upper == approx(np.tile(1 + grid.ends, (2, 1)))
    assert fom.output_limits.lower[0] == approx(-grid.ends) and np.isinf(fom.output_limits.lower[1]).all()
    assert fom.control_bounds[1][1] == approx(9 - grid.stages) and fom.rate_limits[0][0] == approx(-grid.stages)
    controller = fta.Controller(fom.with_(rate_limits=None), MU, horizon=2)
    by_text, by_table = (
        controller.solve(step=40, output_limits=(None, side)) for side in ('t / 9', [[2.05 / 9, 2.1 / 9]] * 2)
    )
    assert by_text.control == approx(by_table.control)


@pytest.mark.parametrize('theta', ['exact', 1])
def test_the_final_output_of_a_tracking_problem_has_a_useful_bound(theta):
    fom, coarse = dense.model(N, STEPS, theta), reduction(theta).reductor.reduce(9)
    solution = coarse.optimize(MU)
    error = np.linalg.norm(solution.final_output - fom.optimize(MU).final_output)
    assert 0 < error <= solution.bounds.final_output < 1.1 * solution.bounds.control / np.sqrt(WIDTH)


def test_sizes_count_the_window_and_not_the_grid(monkeypatch):
    monkeypatch.setattr(address('_MAX_UNKNOWNS', beside='Program'), 40)
    fom = dense.model(N, 21, 1, disturbed=False, rate_limits=(-40, 40), previous_control=0)
    found = fta.reduce(fom, [MU])
    assert found.converged and 'product bound' in str(found)
    for model in (fom, found.rom):
        assert fta.Controller(model, MU, horizon=5).solve().bounds.control < 1e-4
        with pytest.raises(ValueError, match=r'42 unknowns.*Controller counts only'):
            model.optimize(MU)
        with pytest.raises(ValueError, match='42 unknowns'):
            fta.Controller(model, MU)


@pytest.mark.parametrize(
    ('call', 'message'),
    [
        (lambda: dense.model(disturbed=False, disturbance=1), 'no way into the system'),
        (lambda: dense.model(disturbance=[1, 2]), 'disturbance must be a vector of 1'),
        (lambda: dense.model(control_target=np.ones((3, 6))), 'control_target must be a vector of 2'),
        (lambda: dense.model(control_weight=0), 'may be zero altogether'),
        (lambda: dense.model(control_weight=0, rate_weight=1), 'needs a previous_control'),
        (lambda: dense.model(control_weight=0, rate_weight='1 + t', previous_control=0), 'constant in time'),
        (lambda: dense.model(control_weight=0, rate_weight=[1, 0], previous_control=0), 'positive definite'),
        (lambda: dense.model(control_bounds=(0, 'k')), 'expressions in t, but in no parameter'),
        (lambda: dense.model().system.with_(disturbances=np.ones((12, 65))), '1 to 64 columns'),
        (lambda: fta.Controller(dense.model(), MU, horizon=4, moves=[1, 2]), 'add up to the horizon of 4'),
        (lambda: fta.Controller(dense.model(), MU, moves=[1, 0]), 'each of the moves'),
        (lambda: fta.Controller(dense.model(), MU, moves=3), 'moves must list'),
        (lambda: fta.Controller(dense.model(), MU).solve(disturbance=[1, 2]), r'shape \(disturbances, steps\)'),
        (lambda: fta.Controller(dense.model(), MU).solve(output_limits=(0, 1)), 'but it has none'),
        (lambda: fta.fta_greedy(dense.model(tracking=None, target_output=1, disturbance=1), [MU]), 'or disturbance'),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
