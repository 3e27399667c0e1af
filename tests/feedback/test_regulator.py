"""The regulator: its filter, its offsets, its poles, and that it always has a move."""

import gc
import tracemalloc
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.linalg import block_diag, solve_discrete_are
from support import dense_plant as dense
from support.dense_plant import MU, TRAINING, WIDTH

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error')

N, NOISE = 12, {'input_noise': 0.05, 'output_noise': 0.01}
LIMITS = {'control_bounds': (0, 4), 'rate_limits': (-20, 20), 'output_limits': fta.OutputLimits(upper=1.2)}


def regulator(model, mu=MU, horizon=6, moves=None, **settings):
    return fta.Regulator(fta.Controller(model, mu, horizon=horizon, moves=moves), **NOISE | settings)


@cache
def reduced(theta=1, limited=False):
    return fta.reduce(dense.model(N, theta=theta, **LIMITS if limited else {}), TRAINING).rom


def run(regulator, A, B, C, load=0.0, steps=300):
    """On a sampled plant with a constant `load`. It returns the last state and move."""
    state = np.zeros(len(A))
    for _ in range(steps):
        move = regulator.step(C @ state)
        state = A @ state + B @ move.control + load
    return state, move


@pytest.mark.parametrize('theta', ['exact', 1, 0.5])
@pytest.mark.parametrize('drift', [0, 0.02])
def test_the_filter_is_the_textbook_one(theta, drift):
    """With one sensor, the one drifting unknown is the load."""
    fom, rng = dense.model(N, theta=theta), np.random.default_rng(0)
    fom = fta.OptimalControlModel(fom.system.with_(C=(C := dense.rod(N)[-1][:1])), control_weight=1, target_output=1)
    own, (A, B, F), loads = regulator(fom, drift=drift), dense.step_matrices(N, theta), int(drift > 0)
    A, B = block_diag(A, np.eye(loads)), np.pad(B, [(0, loads), (0, 0)])
    A[:N, N:], F, C = F[:, :loads], np.pad(F, [(0, loads), (0, 0)]), np.pad(C, [(0, 0), (0, loads)])
    noise = 0.05**2 * B @ B.T + np.diag(np.pad([drift**2] * loads, (N, 0)))
    covariance = solve_discrete_are(A.T, C.T, noise, [[0.01**2]])
    steady, state = covariance @ C.T / (C @ covariance @ C.T + 0.01**2), np.zeros(len(A))
    known = rng.random((8, 1))
    for k, reading in enumerate(rng.random(8)):
        missing, applied = k == 3, rng.random(2)
        state = A @ state + B @ applied + F @ known[k - 1] if k else state
        gain = covariance @ C.T / (C @ covariance @ C.T + 0.01**2) * (not missing)
        state, covariance = state + gain @ (reading - C @ state), A @ (covariance - gain @ C @ covariance) @ A.T + noise
        own.step(np.nan if missing else reading, applied=applied, disturbance=known[k])
        assert own.state.to_numpy()[:, 0] == approx(state[:N], abs=1e-8)
    for pole in np.linalg.eigvals(A - A @ steady @ C):
        assert np.abs(own.poles - pole).min() < 1e-6


def test_a_missing_sensor_leaves_the_gain_of_the_others():
    (A, B, _), C = dense.step_matrices(N, 1), dense.rod(N)[-1]
    covariance = solve_discrete_are(A.T, C.T, 0.05**2 * B @ B.T, 0.01**2 * np.eye(2))
    for readings in ([np.nan, 0.3], [np.inf, 0.3], np.ma.array([7, 0.3], mask=[True, False])):
        (own := regulator(dense.model(N, theta=1), drift=0)).step(readings)
        assert own.state.to_numpy()[:, 0] == approx(0.3 * covariance @ C[1] / (C[1] @ covariance @ C[1] + 0.01**2))


@pytest.mark.parametrize('seed', range(12))
def test_the_estimate_stays_close_while_a_sensor_is_missing(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.standard_normal((8, 8)), rng.standard_normal((8, 2)), rng.standard_normal((2, 8))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    fom = fta.OptimalControlModel(fta.LTVModel.from_sampled(A, B, C, period=1, steps=2), control_weight=1)
    own, state = regulator(fom, None, 1, input_noise=1), np.ones(8)
    for k in range(60):
        own.step([C[0] @ state, np.nan if k > 4 else C[1] @ state], target=None, applied=0)
        error, state = np.linalg.norm(own.state.to_numpy()[:, 0] - state), A @ state
    assert error < 10


def test_a_basis_that_was_chosen_without_the_hard_limits_is_refused_before_any_step():
    with pytest.raises(ValueError, match=r'reduced without hard limits.*could raise the cost'):
        regulator(reduced('exact').with_(output_limits=fta.OutputLimits(upper=60)))
    for theta, penalty in (('exact', 100), (1, None)):
        limits = fta.OutputLimits(upper=1.2, penalty=penalty)
        assert regulator(reduced(theta).with_(output_limits=limits)).step([0, 0]).status == 'certified'


def test_outputs_in_unlike_units_both_reach_their_targets():
    A, B, C = 0.5 * np.eye(2), np.eye(2), np.diag([1e6, 1])
    system = fta.LTVModel.from_sampled(A, B, C, period=1, steps=5)
    fom = fta.OptimalControlModel(system, control_weight=1, tracking=fta.Tracking([1e6, 1]))
    assert run(regulator(fom, None, 5, output_noise=[1e4, 1e-2]), A, B, C, steps=40)[0] == approx([1, 1], abs=1e-6)


def test_the_steady_input_for_a_target_far_out_of_reach_is_at_its_bound():
    own = regulator(reduced(1, limited=True))
    bounds = np.zeros((2, 2)), np.full((2, 2), 4.0)
    targets = np.array([[0, 0, 1, 1], [0, 0, -1, -1]]).T * 1e20
    assert own.tuning.steady_input(targets, np.eye(2, 1).repeat(2, 1), bounds[0], bounds).tolist() == [[4, 0], [4, 0]]


@pytest.mark.parametrize('gain', [0.7, 1.3, 3.1])
def test_twin_sensors_under_a_dense_weight_do_not_mislead_the_steady_input(gain):
    """The weight sees their difference, which only rounding moves. Their targets differ, so they meet in the middle."""
    A, B, C = np.array([[0.6]]), np.array([[1.0, 0.3]]), np.array([[gain], [gain]])
    system = fta.LTVModel.from_sampled(A, B, C, period=1, steps=10)
    cost = {'terminal_weight': [[2, 1], [1, 2]], 'target_output': [0.5, 1.5], 'control_bounds': (-5, 5)}
    own, state = regulator(fta.OptimalControlModel(system, control_weight=1, **cost), None), np.zeros(1)
    for _ in range(100):
        state = A @ state + B @ (control := own.step(C @ state).control)
    assert C @ state == approx([1, 1], abs=1e-6)
    assert control == approx(0.4 / gain * B[0] / (B[0] @ B[0]), abs=1e-4)


def test_a_tracked_velocity_does_not_mislead_the_steady_input():
    system = fta.LTVModel([[0, 1], [-4, -1]], [0, 1], np.eye(2), time_grid=fta.TimeGrid.uniform(2, 10))
    fom = fta.OptimalControlModel(system, control_weight=0.1, tracking=fta.Tracking([1, 0.01]))
    assert fta.closed_loop(regulator(fom, None, 10), fom, steps=80).outputs[:, -1] == approx([1, 0], abs=2e-3)


def test_without_drift_and_back_off_it_is_the_plain_controller():
    fom = dense.model(N, theta=1, **LIMITS)
    plain = fta.closed_loop(fta.Controller(fom, MU, horizon=6), fom, steps=12)
    assert fta.closed_loop(regulator(fom, drift=0, back_off=0), fom, steps=12).control == approx(
        plain.control, abs=1e-8
    )


@pytest.mark.parametrize('theta', ['exact', 1, 0.5])
def test_a_wrong_model_and_an_unknown_load_leave_no_offset(theta, tmp_path):
    fta.save_rom(reduced(theta), tmp_path / 'model.rom')
    (A, B, _), C = dense.step_matrices(N, theta, k=0.6), dense.rod(N)[-1]
    load, rom = 0.05 * np.eye(N)[0], fta.load_rom(tmp_path / 'model.rom')
    state, move = run(regulator(rom), A, 1.2 * B, C, load)
    assert C @ state == approx([1, 1], abs=1e-5) and move.status == 'certified' and move.bound < 1e-3
    assert np.abs(C @ run(regulator(rom, drift=0), A, 1.2 * B, C, load, 100)[0] - 1).max() > 1e-2


@pytest.mark.parametrize(
    'changes',
    [
        {},
        {'disturbed': False},
        {'control_weight': 0, 'rate_weight': 1e-4, 'previous_control': 0},
        {'tracking': None, 'target_output': 1},
        {'tracking': fta.Tracking(2, operator=2 * dense.rod(N)[-1])},
        {'control_target': [5, -5], 'rate_weight': 1e-4},
    ],
    ids=['plain', 'biases alone', 'rates alone', 'terminal cost', 'own operator', 'control target'],
)
def test_no_cost_leaves_an_offset(changes):
    (A, B, _), C = dense.step_matrices(N, 1, k=0.6), dense.rod(N)[-1]
    rom = fta.reduce(dense.model(N, theta=1, **changes), [MU]).rom
    state, _ = run(regulator(rom, moves=[1, 2, 3]), A, B, C, 0.05 * np.eye(N)[0], 400)
    assert C @ state == approx([1, 1], abs=1e-4)


@pytest.mark.parametrize('rate', [0, 0.4], ids=['integrators', 'unstable'])
@pytest.mark.parametrize('input_noise', [0, 0.1])
def test_a_load_on_an_integrator_leaves_no_offset(rate, input_noise):
    A, B, C = np.array([[1 + rate / 10, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.array([[1.0, 0]])
    system = fta.LTVModel.from_sampled(A, B, C, period=0.1, steps=30)
    fom = fta.OptimalControlModel(system, control_weight=0.01, tracking=fta.Tracking(1), control_bounds=(-9, 9))
    own = regulator(fom, None, 20, input_noise=input_noise, drift=None if input_noise else 0.01)
    state, move = run(own, A, B, C, 0.5 * B[:, 0], 150)
    assert state[0] == approx(1, abs=1e-3) and move.control == approx([-0.5], abs=1e-2)


def test_a_very_slow_plant_loses_its_offset_soon():
    A, B, C = np.array([[1 - 5e-4]]), np.array([[0.1]]), np.eye(1)
    fom = fta.OptimalControlModel(
        fta.LTVModel.from_sampled(A, B, C, period=1, steps=5), control_weight=0.1, tracking=fta.Tracking(1)
    )
    assert run(regulator(fom, None, 5, input_noise=1), A, B, C, 0.05, 80)[0] == approx([1], abs=1e-4)


def test_a_spare_input_takes_over_from_one_at_its_bound():
    A, B, C = np.array([[0.8]]), np.array([[0.2, 0.02]]), np.eye(1)
    system = fta.LTVModel.from_sampled(A, B, C, period=1, steps=5)
    fom = fta.OptimalControlModel(system, control_weight=1, tracking=fta.Tracking(1), control_bounds=(0, [0.5, 9]))
    state, move = run(regulator(fom, None, 5), A, B, C, steps=80)
    assert state == approx([1], abs=1e-5) and move.control == approx([0.5, 5], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize('theta', ['exact', 1])
def test_a_large_full_model_is_regulated(theta):
    E, K, loss, B, F, C = dense.rod(420)
    terms = [('-k', sp.csr_array(K)), (-1, sp.csr_array(loss))]
    grid = fta.TimeGrid.uniform(0.1, 2, theta)  # It ends long before the rod settles.
    system = fta.LTVModel(terms, B, C, sp.csr_array(E), time_grid=grid, disturbances=F, parameters={'k': 1})
    fom = fta.OptimalControlModel(system, control_weight=1e-2, tracking=fta.Tracking(1))
    loop = fta.closed_loop(regulator(fom), fom, steps=50, disturbance=1)
    assert loop.outputs[:, -1] == approx([1, 1], abs=2e-3) and set(loop.statuses) == {'certified'}


def test_the_poles_are_those_of_the_loop():
    (A, B, _), C = dense.step_matrices(N, 1), dense.rod(N)[-1]
    gain = [
        dense.minimiser(np.vstack([dense.tracking_misses(N, 1, np.zeros(6), start, 0), dense.efforts(6)]))[:2]
        for start in np.eye(N)
    ]
    covariance = solve_discrete_are(A.T, C.T, 0.05**2 * B @ B.T, 0.01**2 * np.eye(2))
    corrected = A - A @ covariance @ C.T @ np.linalg.solve(C @ covariance @ C.T + 0.01**2 * np.eye(2), C)
    expected = np.linalg.eigvals(block_diag(A + B @ np.transpose(gain), corrected))
    assert np.abs(regulator(dense.model(N, theta=1), drift=0).poles) == approx(
        np.sort(np.abs(expected))[::-1], abs=1e-8
    )


def test_an_unstable_loop_is_refused_until_its_horizon_is_long_enough():
    system = fta.LTVModel([('k', 1.0)], 1, 1, time_grid=fta.TimeGrid.uniform(1, 10), parameters={'k': 1})
    fom = fta.OptimalControlModel(system, control_weight=1, tracking=fta.Tracking(0))
    with pytest.raises(ValueError, match=r'unstable even without limits.*longer horizon'):
        regulator(fom, horizon=2)
    assert np.abs(regulator(fom, horizon=20).poles).max() < 1
    own = regulator(fom, {'k': 0.1}, horizon=2)
    with pytest.raises(ValueError, match='longer horizon'):
        own.retune(MU)
    assert own.mu['k'] == 0.1
    hidden = fta.LTVModel([1, -1], [1, 1], [0, 1], time_grid=fta.TimeGrid.uniform(1, 10))
    with pytest.raises(ValueError, match='sensors do not see'):
        regulator(fta.OptimalControlModel(hidden, control_weight=1e-3, tracking=fta.Tracking(0, operator=[1, 0])), None)


def test_the_back_off_keeps_a_noisy_plant_within_its_limit():
    fom = dense.model(N, theta=1, output_limits=fta.OutputLimits(upper=0.9))
    rom = fta.reduce(fom, [MU]).rom
    passed = [
        (fta.closed_loop(regulator(rom, back_off=count), fom, steps=300, **NOISE).limited_outputs > 0.9).mean()
        for count in (0, 3)
    ]
    assert passed[0] > 0.2 and passed[1] <= 0.01


def test_a_bias_shifts_the_limits_of_its_sensor():
    (A, B, _), C = dense.step_matrices(N, 1), dense.rod(N)[-1]
    fom = dense.model(N, theta=1, disturbed=False, output_limits=fta.OutputLimits(upper=0.9, operator=C[:1]))
    state, _ = run(regulator(fta.reduce(fom, [MU]).rom, back_off=0), A, 1.3 * B, C)
    assert C[0] @ state == approx(0.9, abs=1e-4)


@pytest.mark.parametrize('back_off', [0, 3])
@pytest.mark.parametrize('theta', ['exact', 1])
def test_an_exact_loop_is_not_lost_to_its_margins(theta, back_off):
    """The limited place is far from the heaters, which cannot cool. So a plan is stuck with its first steps."""
    limits = fta.OutputLimits(upper=0.9, operator=np.eye(N)[[N // 2]])
    fom = dense.model(N, 20, theta, control_bounds=(0, 20), control_weight=1e-4, output_limits=limits)
    own = regulator(fta.reduce(fom, [MU], rtol=1e-2).rom, input_noise=1e-3, output_noise=1e-3, back_off=back_off)
    loop = fta.closed_loop(own, fom, steps=40)
    assert set(loop.statuses) == {'certified'} and 0.89 < loop.limited_outputs.max() <= 0.9


def column():
    """Wood and Berry's distillation column. Each path is a lag behind a delay, and each input has a line of states."""
    gains, lags, delays = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]
    A, B, lines = block_diag(np.zeros((4, 4)), np.eye(7, k=-1), np.eye(3, k=-1)), np.eye(14)[:, [4, 11]], (4, 11)
    for state, (i, j) in enumerate(np.ndindex(2, 2)):
        A[state, state] = np.exp(-1 / lags[i][j])
        A[state, lines[j] + delays[i][j] - 1] = gains[i][j] * (1 - A[state, state])
    system = fta.LTVModel.from_sampled(A, B, np.pad(np.kron(np.eye(2), [1, 1]), [(0, 0), (0, 10)]), period=1, steps=30)
    limits = {'control_bounds': (-0.5, 0.5), 'rate_limits': (-0.1, 0.1), 'previous_control': 0}
    cost = {'control_weight': 0.1, 'tracking': fta.Tracking([1, 0.5])}
    return fta.OptimalControlModel(system, output_limits=fta.OutputLimits(upper=[0.9, 0.45]), **limits, **cost)


def test_a_loop_with_delays_rides_its_limits():
    fom = column()
    for own in (fta.Controller(fom), regulator(fom, None, 30, back_off=0)):
        loop = fta.closed_loop(own, fom, steps=40)
        assert set(loop.statuses) == {'certified'} and (loop.limited_outputs <= [[0.9], [0.45]]).all()
        assert loop.limited_outputs[:, -1] == approx([0.9, 0.45], abs=1e-3)


def test_a_relaxed_loop_is_certified_again():
    fom = column()
    fom = fom.with_(system=fom.system.with_(initial_data=np.eye(14)[0]))
    statuses = fta.closed_loop(regulator(fom, None, 30, back_off=0), fom, steps=30).statuses
    assert statuses[0] == 'relaxed' and set(statuses[10:]) == {'certified'}


@pytest.mark.parametrize('rows', [1, 70])
def test_impossible_limits_are_passed_as_little_as_can_be(rows):
    C = dense.rod(N)[-1]
    limits = fta.OutputLimits(upper=9, operator=np.vstack([C[:1]] * rows + [C[1:]]))
    own = regulator(dense.model(N, theta=1, control_bounds=(-1, 4), output_limits=limits), back_off=0, drift=0)
    move = own.step([0, 0], output_limits=(None, -5))
    assert (move.status, move.bound) == ('relaxed', np.inf) and move.plan.control == approx(-np.ones((2, 6)))
    own.reset()
    lower, upper = np.append(np.full(rows, -np.inf), 0.2), np.append(np.full(rows, 9), 0.1)
    move = own.step([0, 0], output_limits=(lower, upper))
    assert move.status == 'relaxed' and move.plan.outputs[1, 1:] == approx(0.15, abs=1e-5)
    assert own.step([0, 0]).status == 'certified'


def test_a_start_beyond_a_limit_is_no_certified_move():
    fom = dense.model(N, output_limits=fta.OutputLimits(upper=1))
    own = regulator(fom.with_(system=fom.system.with_(initial_data=1.2)))
    assert own.step(None).status == 'relaxed' and own.step(None).status == 'certified'


def test_a_model_without_a_bound_moves_uncertified():
    system = fta.LTVModel.from_sampled([[0, 0], [1, 0.5]], [1, 0], [0, 1], period=1, steps=4)
    with pytest.warns(RuntimeWarning, match='no bound'):
        rom = fta.reduce(fta.OptimalControlModel(system, control_weight=0.1, tracking=fta.Tracking(1))).rom
    move = regulator(rom, None).step(0)
    assert (move.status, move.bound) == ('uncertified', np.inf) and move.control > 0


@pytest.mark.parametrize(
    'void', [{'target': np.nan}, {'disturbance': [[np.inf] * 6]}, {'output_limits': (None, [1, np.nan])}]
)
def test_the_last_plan_goes_on_without_a_new_one(void):
    own = regulator(reduced(limited=True))
    plan = own.step([0, 0]).plan.control
    for k in range(1, 9):
        move = own.step(None, **void)
        assert (move.status, move.bound, move.plan) == ('held', np.inf, None)
        assert move.control == approx(plan[:, min(k, 5)])
    assert own.step(None).status == 'certified'


def test_rates_count_from_what_was_applied():
    own = regulator(reduced(limited=True).with_(previous_control=0))
    assert own.step([0, 0]).control == approx([1, 1])
    assert own.step(None, applied=[0.5, np.nan]).control == approx([1.5, 2])
    assert own.step(None, applied=[-7, 50]).control == approx([0, 4])


def test_a_wrong_shape_changes_nothing():
    own, twin = regulator(reduced()), regulator(reduced())
    for each in (own, twin):
        each.step([0.1, 0.2])
    for name, value in {
        'target': [1, 2, 3],
        'disturbance': [1, 2],
        'applied': [1, 2, 3],
        'output_limits': (0, 1),
    }.items():
        with pytest.raises(ValueError, match=name):
            own.step([0.3, 0.1], **{name: value})
    with pytest.raises(ValueError, match='outputs'):
        own.step('hot')
    assert own.step([0.3, 0.1]).control == approx(twin.step([0.3, 0.1]).control)


def test_a_new_parameter_keeps_the_estimate_and_a_reset_forgets_it():
    own = regulator(reduced())
    first = [own.step([0.1 * k, 0]).control for k in range(4)]
    before, poles = own.state.coefficients, own.poles
    own.retune({'k': 1.3})
    assert own.state.coefficients == approx(before) and own.steps == 4 and own.poles != approx(poles)
    with pytest.raises(ValueError, match='mu'):
        own.retune({'h': 1})
    own.retune(MU)
    own.reset()
    assert [own.step([0.1 * k, 0]).control for k in range(4)] == [approx(move) for move in first]


def test_a_forecast_acts_ahead_and_the_loop_takes_a_true_disturbance():
    fom, forecast = dense.model(N, theta=1), [0, 0, 0, 5, 5, 5]
    told, untold = (regulator(reduced()).step([0, 0], disturbance=each) for each in (forecast, None))
    assert (told.plan.control[:, 3:] < untold.plan.control[:, 3:]).all()
    loop = fta.closed_loop(regulator(reduced()), fom, lambda k: {'k': 0.8 + (k > 2)}, steps=6, disturbance=forecast)
    state, C = np.zeros(N), dense.rod(N)[-1]
    for k, (control, load) in enumerate(zip(loop.control.T, forecast, strict=True)):
        A, B, F = dense.step_matrices(N, 1, k=0.8 + (k > 2))
        state = A @ state + B @ control + F[:, 0] * load
        assert loop.outputs[:, k] == approx(C @ state)


def abuse(own, steps, seed=0):
    """Missing and wild sensors, saturation, stuck heaters and impossible limits. Returns the statuses."""
    (A, B, _), C, rng = dense.step_matrices(N, 1, k=0.6), dense.rod(N)[-1], np.random.default_rng(seed)
    state, applied, statuses = np.zeros(N), None, set()
    for k in range(steps):
        readings = C @ state + rng.normal(0, 0.01, 2)
        readings[(rng.random(2) < 0.1) | [k % 3000 > 2000, False]] = rng.choice([np.nan, np.inf])
        readings[0] = 1e300 if k % 997 == 500 else readings[0]
        limits = (None, -1.0) if k % 400 > 380 else (2.0, 1.0) if k % 400 == 100 else None
        move = own.step(
            readings,
            target=[1.0, 50.0, 0.3, np.nan][k // 50 % 3 + (k % 150 == 149)],
            output_limits=limits,
            applied=applied,
        )
        assert (move.control >= 0).all() and (move.control <= 4).all()
        assert applied is None or np.abs(move.control - applied).max() <= 20 * WIDTH + 1e-12
        applied = move.control * [1, k % 700 < 650]
        state = A @ state + B @ applied
        statuses.add(move.status)
    return statuses


def test_it_always_has_a_move():
    own = regulator(reduced(limited=True))
    assert abuse(own, 700) == {'certified', 'relaxed', 'held'}
    own.step([1e308, -1e308])
    state, move = run(own, *dense.step_matrices(N, 1)[:2], dense.rod(N)[-1], steps=400)
    assert move.status == 'certified' and dense.rod(N)[-1] @ state == approx([1, 1], abs=1e-3)


@pytest.mark.slow
def test_a_hundred_thousand_steps_take_no_memory():
    own = regulator(reduced(limited=True))
    abuse(own, 1000)
    gc.collect()
    before = len(gc.get_objects())
    abuse(own, 97_000, 1)
    tracemalloc.start()
    abuse(own, 2000, 2)
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(gc.get_objects()) < before + 200 and kept < 100_000


@pytest.mark.parametrize(
    ('call', 'message'),
    [
        (lambda: fta.Regulator(dense.model(), **NOISE), 'controller must be a Controller'),
        (lambda: regulator(dense.model(), output_noise=0), 'output_noise must be positive'),
        (lambda: regulator(dense.model(), drift=-1), 'cannot be negative'),
        (lambda: regulator(dense.model(), drift=[1, 2]), 'drift must be a number or 1'),
        (lambda: regulator(dense.model(disturbed=False), drift=[1]), 'no disturbances'),
        (lambda: regulator(dense.model(), back_off=np.nan), 'back_off must be'),
        (lambda: regulator(dense.model(control_weight='1 + t')), 'control_weight depends on t'),
        (lambda: regulator(dense.model().with_(time_grid=fta.TimeGrid.graded(1, 6))), 'equal steps'),
        (lambda: regulator(fta.AdaptiveControlModel(dense.model())), 'stays as it is'),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
