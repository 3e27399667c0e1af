"""The C beside Python, and against a dense program."""

import copy
from functools import cache
from itertools import product

import numpy as np
import pytest
from pytest import approx
from support import dense_plant as dense
from support import plate
from support.dense_plant import MU
from support.exported import HORIZON, KINDS, NOISE, UPPER, quick_compiler, reduction, regulator  # noqa: F401

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error')


@cache
def compiled(kind):
    return regulator(kind).compiled()


def both(kind):
    compiled(kind).reset()
    return regulator(kind), compiled(kind)


def assert_alike(python, c, readings, **arguments):
    theirs, ours = python.step(readings, **arguments), c.step(readings, **arguments)
    assert ours.status == theirs.status
    assert c.state.coefficients == approx(python.state.coefficients, rel=1e-9, abs=1e-11)
    if theirs.bound < np.inf:
        assert theirs.bound / 4 < ours.bound < 3 * theirs.bound + 1e-6
        assert dense.distance(c.plan, theirs.plan.control.T.ravel(), 1e-4) <= ours.bound + theirs.bound
    assert ours.control == approx(theirs.control, abs=1e-2)
    return theirs


@pytest.mark.parametrize('kind', [pytest.param(k, marks=[pytest.mark.slow] * k.startswith('region')) for k in KINDS])
def test_a_noisy_loop_with_a_wrong_plant_agrees_with_python(kind):
    (python, c), (size, theta, *_), rng = both(kind), KINDS[kind], np.random.default_rng(0)
    (A, B, _), C = dense.step_matrices(size, theta, k=0.7), dense.rod(size)[-1]
    state, applied, statuses = np.zeros(size), None, []
    for k in range(25):
        readings = C @ state + 0.003 * rng.standard_normal(2)
        readings[: {8: 1, 9: 2, 10: 1}.get(k, 0)] = np.nan
        move = assert_alike(python, c, readings, applied=applied)
        state, applied, statuses = A @ state + B @ move.control, move.control, [*statuses, move.status]
    assert statuses.count('certified') > 15


@pytest.mark.parametrize('kind', ['hard', 'exact'])
def test_forecasts_new_limits_and_held_moves_agree_with_python(kind):
    python, c = both(kind)
    steps = [
        ({'target': np.linspace(0.2, 0.6, 8).reshape(2, 4)}, 'certified'),
        ({'disturbance': [[1, 2, -1, 0]], 'target': 0.5}, 'certified'),
        ({'output_limits': (None, [[0.5] * 4, [0.6, 0.5, 0.5, 0.4]])}, 'certified'),
        ({'target': [1, np.inf]}, 'held'),
        ({'disturbance': np.nan}, 'held'),
        ({'output_limits': (np.inf, None)}, 'held'),
        ({'output_limits': (None, -1)}, 'relaxed'),
        ({'target': np.nan}, 'held'),
        ({'output_limits': (0.5, 0.4)}, 'relaxed'),
        ({}, 'certified'),
        ({'output_limits': (None, '1.5 - 1.6 * t')}, 'certified'),
    ]
    applied = [1, np.nan]
    for arguments, status in steps:
        move = assert_alike(python, c, None if status == 'held' else [0.1, 0.1], applied=applied, **arguments)
        assert move.status == status
        applied = move.control


@pytest.mark.parametrize('rtol', [1e-4, 1e-1])
def test_the_bound_holds_against_a_dense_program(rtol):
    reduced = fta.reduce(dense.model(12, theta=1, output_limits=fta.OutputLimits(upper=0.5)), [MU], rtol=rtol, modes=2)
    c = fta.Regulator(fta.Controller(reduced, MU, horizon=HORIZON), **NOISE, drift=0, back_off=0).compiled()
    for readings in np.linspace(0, 0.4, 4):
        move = c.step(readings)
        start = reduced.reductor.reconstruct(reduced.rom.solution_space.from_numpy(c.state.coefficients[:, None]))
        misses = dense.tracking_misses(12, 1, np.zeros(HORIZON), start.to_numpy())
        rows = np.concatenate(dense.rod(12)[-1] @ dense.responses(12, 1, np.zeros(HORIZON), start.to_numpy())[:, 0])
        rows[:, -1] -= 0.5
        assert -1e-2 < (rows @ np.append(c.plan.T, 1)).max() <= 0
        assert dense.distance(c.plan, dense.minimiser(np.vstack([misses, dense.efforts(HORIZON)]), rows)) <= move.bound
        assert move.status == 'certified' and move.bound < 0.1


@pytest.mark.parametrize('kind', ['hard', 'exact', 'moves'])
def test_no_argument_takes_the_move_out_of_its_bounds(kind):
    c, wild = both(kind)[1], [np.nan, np.inf, -np.inf, 1e308, -1e200, 1e30, 1e-320]
    for value, name in product(wild, ['outputs', 'target', 'disturbance', 'applied', 'output_limits']):
        move = c.step(**{'outputs': [0.5, 0.5]} | {name: (None, value) if name == 'output_limits' else value})
        assert (move.control >= 0).all() and (move.control <= 8).all() and move.bound > 0
        assert (move.status == 'certified') <= (move.bound < np.inf)
    c.reset()
    assert c.step([0, 0]).control == approx(regulator(kind).step([0, 0]).control, abs=1e-2)


def test_without_bounds_the_move_is_finite():
    c = both('rates')[1]
    for value, name in product([np.nan, np.inf, 1e308, -1e308, 1e99], ['outputs', 'target', 'disturbance', 'applied']):
        assert np.isfinite(c.step(**{'outputs': [0.5, 0.5]} | {name: value}).control).all()


def test_a_wrong_shape_raises_and_changes_nothing():
    python, c = both('hard')
    for arguments in ({'outputs': np.zeros(3)}, {'target': [1, 2, 3]}, {'applied': 'high'}, {'output_limits': 1}):
        with pytest.raises(ValueError, match=next(iter(arguments))):
            c.step(**{'outputs': [0, 0]} | arguments)
    assert_alike(python, c, np.zeros(2), target=0.7)
    with pytest.raises(ValueError, match='no Tracking'):
        both('plain')[1].step(np.zeros(2), target=1.0)
    with pytest.raises(TypeError, match='cannot be copied'):
        copy.copy(c)


def test_closed_loop_takes_it():
    (python, c), fom = both('exact'), reduction('exact').reductor.fom
    theirs, ours = (
        fta.closed_loop(each, fom, steps=12, target=lambda k: 1.1, output_noise=1e-3) for each in (python, c)
    )
    assert ours.control == approx(theirs.control, abs=1e-2) and ours.statuses == ['certified'] * 12
    assert ours.limited_outputs[0].max() <= UPPER and (ours.targets == 1.1).all()
    assert 0 < max(bounds.control for bounds in ours.bounds) < 0.1
    assert ours.control_norms == approx(theirs.control_norms, rel=1e-3)


def test_a_cap_on_the_iterations_holds_the_move(monkeypatch):
    monkeypatch.setenv('CFLAGS', '-O0 -DREGULATOR_MOST_ITERATIONS=1')
    move = regulator('hard').compiled().step([0, 0], target=5.0)
    assert (move.status, move.bound, move.control.tolist()) == ('held', np.inf, [0, 0])


def test_degenerate_limits_are_solved():
    """Three equal rows, a row that no control moves, and bounds that meet where the rate limits end."""
    rows = np.vstack([dense.rod(12)[-1][[0, 0, 0]], np.zeros(12)])
    cost = {'control_bounds': ([0, 2], [3, 2]), 'rate_limits': (-20, 20), 'previous_control': [0, 1]}
    fom = dense.model(12, theta=1, output_limits=fta.OutputLimits(upper=[0.4, 0.4, 0.4, 1], operator=rows), **cost)
    python = fta.Regulator(fta.Controller(fta.reduce(fom, [MU]), MU, horizon=6), **NOISE)
    theirs, ours = (fta.closed_loop(each, fom, steps=15) for each in (python, python.compiled()))
    assert ours.statuses == theirs.statuses and 'certified' in ours.statuses
    assert ours.control == approx(theirs.control, abs=1e-3)


def test_a_model_without_a_certificate_says_so_and_still_moves(too_large_for_lyapunov):
    system = fta.LTVModel([[-1, 50], [0, -1]], [0, 1], [1, 0], time_grid=fta.TimeGrid.uniform(4, 4, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=1, tracking=fta.Tracking(1))
    rom = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.eye(2))).reduce()
    python = fta.Regulator(fta.Controller(rom), **NOISE)
    with pytest.warns(RuntimeWarning, match='No exported move will be certified'):
        c = python.compiled()
    assert assert_alike(python, c, 0.3).status == 'uncertified'


def test_without_a_compiler_it_says_so(monkeypatch, tmp_path):
    monkeypatch.setenv('CFLAGS', '-ffast-math')
    with pytest.raises(OSError, match='Build without -ffast-math'):
        regulator('plain').compiled()
    monkeypatch.delenv('CC', raising=False)
    monkeypatch.setenv('PATH', str(tmp_path))
    with pytest.raises(FileNotFoundError, match='needs a C compiler'):
        regulator('plain').compiled()


@pytest.mark.slow
@pytest.mark.parametrize('theta', [1, 'exact'])
def test_the_plate_agrees_in_relaxed_steps_too(theta, monkeypatch):
    monkeypatch.delenv('CFLAGS')
    fom = plate.plate(11, 40, limit=1.2)
    fom = fom.with_(system=fom.system.with_(time_grid=fta.TimeGrid.uniform(2, 40, theta)))
    python = fta.Regulator(
        fta.Controller(fta.reduce(fom, [plate.MU]), plate.MU, horizon=20), input_noise=0.01, output_noise=0.002
    )
    c, model, rng = python.compiled(), python.tuning.plant, np.random.default_rng(0)
    state, statuses = model.start[:, 0], []
    for k in range(120):
        readings = model.C @ state + 0.002 * rng.standard_normal(2)
        theirs, ours = (each.step(readings, output_limits=(None, 0.7 if 50 <= k < 80 else 1.2)) for each in (python, c))
        assert ours.control == approx(theirs.control, abs=1e-3 * 3)
        state, statuses = model.A @ state + 1.1 * model.B @ ours.control, [*statuses, ours.status]
    assert statuses.count('relaxed') > 3 and statuses.count('certified') > 80
