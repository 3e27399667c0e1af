"""Sampled systems."""

import numpy as np
import pytest
from pymor.models.iosys import LTIModel
from pytest import approx
from scipy.signal import StateSpace
from support import dense_plant as dense

import pymor_fta as fta

PERIOD, STEPS = 0.25, 8
SYSTEMS = {
    'delay': ([[0, 0, 0], [1, 0, 0], [0, 0.3, 0.8]], [1, 0, 0], [0, 0, 1]),
    'nothing but a delay': ([[0]], [1], [1]),
    'alternating': ([[-1, 0.2], [0, -0.5]], [0.3, 1], [1, 0]),
    'rotating': ([[0.1, 0.9], [-0.9, 0.1]], [0, 1], [1, 0]),
    'integrators': ([[1, 0.25], [0, 1]], [0.03, 0.25], [1, 0]),
    'unstable': ([[1.3, 1], [0, 1e-9]], [0, 1], [1, 0]),
    **{
        f'rod of {n}': (A, B[:, 0], dense.rod(n)[-1][0])
        for n in (6, 9, 11, 40)
        for A, B, _ in [dense.step_matrices(n, None)]
    },
}


def optimum(A, B, C, start):
    A, state, outputs = np.array(A, float), np.outer(start, np.eye(STEPS + 1)[-1]), []
    for k in range(STEPS):
        state = A @ state + np.outer(B, np.eye(STEPS + 1)[k])
        outputs.append(C @ state - np.eye(STEPS + 1)[-1])
    return dense.minimiser(
        np.vstack([np.sqrt(PERIOD) * np.array(outputs), outputs[-1], np.sqrt(0.01 * PERIOD) * np.eye(STEPS, STEPS + 1)])
    )


def posed(system):
    return fta.OptimalControlModel(system, control_weight=0.01, tracking=fta.Tracking(1), target_output=1)


@pytest.mark.parametrize('name', SYSTEMS)
def test_the_optimum_of_a_sampled_system(name):
    A, B, C = SYSTEMS[name]
    start = np.linspace(0.5, 1, len(B))
    fom = posed(fta.LTVModel.from_sampled(A, B, C, period=PERIOD, steps=STEPS, initial_data=start))
    solution = fom.optimize()
    assert fom.control_norm(solution.control - optimum(A, B, C, start)) <= solution.bounds.control < 1e-7
    assert fta.estimate_time_error(fom) == 0


@pytest.mark.parametrize('name', ['rod of 9', 'rod of 40'])
def test_a_sampled_diffusion_is_reduced_and_stored(name, tmp_path):
    A, B, C = SYSTEMS[name]
    fom = posed(fta.LTVModel.from_sampled((A + A.T) / 2, B, C, period=PERIOD, steps=STEPS))
    fta.save_rom(fta.reduce(fom).rom, tmp_path / 'model.rom')
    solution = (rom := fta.load_rom(tmp_path / 'model.rom')).optimize()
    assert fom.control_norm(solution.control - optimum(A, B, C, 0 * B)) <= solution.bounds.control < 1e-4
    for model in (fom, rom):
        assert model.with_(time_grid=fta.TimeGrid.uniform(3 * PERIOD, 3)).optimize().bounds.control < 1e-3
        for grid in (fta.TimeGrid.uniform(1, 3), fta.TimeGrid.uniform(1, 4, 0.5), fta.TimeGrid.uniform(1, 4, 'exact')):
            with pytest.raises(ValueError, match=r'only steps of its period 0\.25'):
                model.with_(time_grid=grid)


@pytest.mark.parametrize('points', [np.linspace(0, 13.33333333, 41), 1e6 + np.arange(41) / 3])
def test_a_grid_that_is_rounded_leaves_the_system_as_it_is(points, tmp_path):
    fom = posed(fta.LTVModel.from_sampled(0.999, 1, 1, period=1 / 3, steps=40))
    fta.save_rom(fta.reduce(fom).rom.with_(time_grid=fta.TimeGrid(points)), tmp_path / 'model.rom')
    for model in (fom.with_(time_grid=fta.TimeGrid(points)), fta.load_rom(tmp_path / 'model.rom')):
        assert model.certify(1).outputs[0] == approx(np.cumsum(0.999 ** np.arange(40)), rel=1e-13, abs=0)


def test_loads_and_parameters_count_once_in_each_step():
    system = fta.LTVModel.from_sampled('a', 2, 1, period=0.1, steps=2, forcing=1, disturbances=3, parameters={'a': 1})
    assert system.output({'a': 0.5}, input=1)[0] == approx([0, 3, 4.5])
    fom = fta.OptimalControlModel(system, control_weight=1, disturbance=[[1, -1]])
    assert fom.certify(0, {'a': 0.5}).outputs[0] == approx([4, 0])


def test_from_model_takes_discrete_systems():
    A, B, C = (np.array(part, float) for part in SYSTEMS['delay'])
    grid, B, C = fta.TimeGrid.uniform(STEPS * PERIOD, STEPS), B[:, None], C[None]
    expected = fta.LTVModel.from_sampled(A, B, C, period=PERIOD, steps=STEPS).output(input=1)
    models = [StateSpace(A, B, C, 0, dt=dt) for dt in (PERIOD, True)]
    models.append(LTIModel.from_matrices(2 * A, 2 * B, C, E=2 * np.eye(3), sampling_time=PERIOD))
    for model in models:
        assert fta.LTVModel.from_model(model, time_grid=grid).output(input=1) == approx(expected)


@pytest.mark.parametrize(
    ('changes', 'message'),
    [
        ({'period': 0}, 'period must be positive'),
        ({'period': np.nan}, 'period must be a finite'),
        ({'steps': 1.5}, 'steps must be a whole'),
        ({'A': 't'}, 'not on the time'),
        ({'time_grid': fta.TimeGrid.uniform(1, 2)}, 'makes its own time_grid'),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        fta.LTVModel.from_sampled(**{'A': 0.5, 'B': 1, 'C': 1, 'period': 1, 'steps': 2} | changes)
