"""Disturbances, control targets, regions and `[controller]`, against the same models made in Python."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from pymor.parameters.base import Mu
from support.problem_files import load

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error')

F = np.array([[1.0, 0], [0, 2], [3, 1]])
W = np.array([[0.3, -1.1, 4.7, 2.2], [5.1, 0.4, -2.5, 1.9]])
DISTURBED = {'system.disturbances': F.tolist()}
TRACKED = {'cost.target_output': None, 'cost.tracking.target': 1, 'cost.output_limits.upper': 1.1} | DISTURBED
NOISES = {'input_noise': 0.1, 'output_noise': [0.01, 0.02]}


def in_steps(path, times):
    return np.hstack([path.as_range_array(Mu(t=t)).to_numpy() for t in times])


def with_controller(folder, settings, changes=TRACKED):
    load(folder, changes | {f'controller.{key}': value for key, value in settings.items()})
    return fta.load_problem(folder / 'problem.toml')


@pytest.mark.parametrize('theta', ['"exact"', 0.5])
@pytest.mark.parametrize('key', ['disturbance', 'control_target'])
@pytest.mark.parametrize(
    ('value', 'path'),
    [
        (2, 2),
        ([1, -2], np.array([1, -2])),
        ('{ matrix = [1, 2], coefficient = "k * t^2" }', [('k * t**2', np.array([1, 2]))]),
        (W.tolist(), W),
        (W.T.tolist(), W),
        ('"path.npy"', W),
        ('"ramp.csv"', [('t', np.array([1, 3]))]),
    ],
)
def test_paths_mean_what_the_keywords_mean(tmp_path, theta, key, value, path):
    np.save(tmp_path / 'path.npy', W)
    (tmp_path / 'ramp.csv').write_text('time,a,b\n0,0,0\n2,2,6\n')
    shared = {'time.theta': theta, 'parameters.k.range': [1, 2]}
    plain = load(tmp_path, shared)
    expected = plain.with_(system=plain.system.with_(disturbances=F), **{key: path}).optimize(1.5).control
    found = load(tmp_path, shared | DISTURBED | {f'cost.{key}': value}).optimize(1.5).control
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert not np.allclose(found, plain.optimize(1.5).control, atol=0.01)


@pytest.mark.parametrize('theta', ['"exact"', 0.5, 1])
@pytest.mark.parametrize('first', [0, 0.25, 0.5], ids=['starts', 'middles', 'ends'])
@pytest.mark.parametrize('style', ['named', 'bare', 'index', 'dates'])
def test_a_row_of_a_disturbance_for_each_step_is_not_interpolated(tmp_path, theta, first, style):
    times = first + np.arange(4) / 2
    dates = pd.Timestamp('2026-03-01') + pd.to_timedelta(times, 'h')
    frame = pd.DataFrame(W.T, dates if style == 'dates' else times, ['sun', 'wind'])
    frame.to_csv(tmp_path / 'w.csv', header=style != 'bare', index_label='t' if style == 'named' else None)
    changes = {'time.theta': theta, 'time.unit': '"h"', 'time.start': '2026-03-01', 'cost.disturbance': '"w.csv"'}
    fom = load(tmp_path, DISTURBED | changes)
    np.testing.assert_array_equal(in_steps(fom.disturbance, fom.system.time_grid.held_at), W)


def test_disturbances_belong_to_the_middles_of_exact_steps_and_control_targets_to_their_ends(tmp_path):
    pd.DataFrame({'t': np.arange(5) / 2, 'a': [0, 2, 8, 4, 6], 'b': 1}).to_csv(tmp_path / 'w.csv', index=False)
    fom = load(tmp_path, DISTURBED | {'cost.disturbance': '"w.csv"', 'cost.control_target': '"w.csv"'})
    grid = fom.system.time_grid
    assert in_steps(fom.disturbance, grid.held_at)[0].tolist() == [1, 5, 6, 5]
    assert in_steps(fom.control_target, grid.stages)[0].tolist() == [2, 8, 4, 6]


@pytest.mark.parametrize('is_structure', [False, True])
@pytest.mark.parametrize(
    ('value', 'matrix'),
    [
        (2, 2 * np.eye(3)),
        ([[1, 0, 3]], F[:, :1]),
        ('"F.npz"', F),
        ('{ matrix = "F.txt", format = "entries" }', np.array([[0, 1.5], [2.5, 0], [0, 0]])),
        ('{ matrix = "F.npz", coefficient = "t" }', [('t', F)]),
    ],
)
def test_disturbances_take_the_forms_of_B(tmp_path, is_structure, value, matrix):
    sp.save_npz(tmp_path / 'F.npz', sp.csr_array(F))
    (tmp_path / 'F.txt').write_text('1 2 1.5\n2 1 2.5\n')
    B, C, options = np.eye(3, 2), np.eye(2, 3), {'time_grid': fta.TimeGrid.uniform(2, 4), 'disturbances': matrix}
    changes = {'system.B': B.tolist(), 'system.C': C.tolist(), 'system.disturbances': value, 'cost.disturbance': 1}
    if is_structure:
        changes |= {'system.A': None, 'system.stiffness': [1, 2, 3]}
        system = fta.LTVModel.from_second_order(1, None, np.diag([1, 2, 3]), B, C, **options)
    else:
        changes |= {'system.A': [-1, -2, -3]}
        system = fta.LTVModel(-np.diag([1, 2, 3]), B, C, **options)
    expected = fta.OptimalControlModel(system, control_weight=0.1, target_output=1, disturbance=1).optimize()
    np.testing.assert_allclose(load(tmp_path, changes).optimize().control, expected.control, atol=1e-10)


@pytest.mark.parametrize('zero', [0, [0, 0], [[0, 0], [0, 0]], '{ coefficient = 0 }'])
def test_the_rates_alone_may_be_weighed(tmp_path, zero):
    found = load(tmp_path, {'cost.control_weight': zero, 'cost.rate_weight': 0.3, 'cost.previous_control': 1})
    expected = load(tmp_path, {}).with_(control_weight=0, rate_weight=0.3, previous_control=1)
    np.testing.assert_allclose(found.optimize().control, expected.optimize().control, atol=1e-10)


def test_a_sparse_file_names_the_nodes_of_a_region(tmp_path):
    n = 3000
    nodes, rates = sp.eye_array(n, format='csr')[500:], -np.linspace(1, 2, n)
    sp.save_npz(tmp_path / 'nodes.npz', nodes)
    sp.save_npz(tmp_path / 'A.npz', sp.diags_array(rates))
    np.save(tmp_path / 'ones.npy', np.ones(n))
    system = {'system.A': '"A.npz"', 'system.B': '"ones.npy"', 'system.C': '{matrix = "ones.npy", coefficient = 1e-3}'}
    fom = load(tmp_path, system | {'time.theta': 1, 'cost.output_limits': '{ operator = "nodes.npz", upper = 0.2 }'})
    assert sp.issparse(fom.discrete_cost.region.operator.terms[0])
    solution, free = fom.optimize(), fom.with_(output_limits=None)
    expected = free.with_(output_limits=fta.OutputLimits(upper=0.2, operator=nodes)).optimize()
    np.testing.assert_allclose(solution.control, expected.control, atol=1e-9)
    assert solution.cost > 1.01 * free.optimize().cost


@pytest.mark.parametrize('reduced', [False, True])
@pytest.mark.parametrize(
    ('window', 'tuning'),
    [
        ({}, {}),
        ({'horizon': 6}, {'drift': 0, 'back_off': 1}),
        ({'moves': [1, 2, 3]}, {'drift': [0.1, 0]}),
        ({'horizon': 3, 'moves': [1, 2]}, {'drift': 0.05, 'back_off': 0}),
    ],
)
def test_the_regulator_is_that_of_the_keywords(tmp_path, reduced, window, tuning):
    changes = TRACKED | {'parameters.k.range': [1, 2], 'cost.tracking.target': '{ coefficient = "k" }'}
    problem = with_controller(tmp_path, window | NOISES | tuning, changes)
    model = fta.reduce(problem.fom, [1.5], rtol=1e-2) if reduced else None
    found = problem.regulator(1.5, model)
    expected = fta.Regulator(fta.Controller(model or problem.fom, 1.5, **window), **NOISES, **tuning)
    assert problem.controller == window | NOISES | tuning
    assert found.controller.model is expected.controller.model
    for reading in ([0, 0], [0.4, 0.7], [0.9, 1]):
        np.testing.assert_allclose(found.step(reading).plan.control, expected.step(reading).plan.control, atol=1e-10)


def test_a_regulator_names_the_noises_that_it_lacks(tmp_path):
    plain = with_controller(tmp_path, {})
    assert isinstance(plain, fta.Problem)
    assert plain in {plain}
    assert pickle.loads(pickle.dumps(plain)).controller == {}
    with pytest.raises(ValueError, match=r'needs input_noise and output_noise in the table \[controller\]'):
        plain.regulator()
    with pytest.raises(ValueError, match='needs output_noise in'):
        with_controller(tmp_path, {'input_noise': 0}).regulator()


@pytest.mark.parametrize(
    ('changes', 'message'),
    [
        ({'system.disturbances': [[1, 2], [3, 4]]}, 'system.disturbances: .*must have 3 rows'),
        ({'system.disturbances': [1, 0, 0]}, 'system.disturbances: for one row or column'),
        ({'system.disturbance': 1}, "system: .*did you mean 'disturbances'"),
        ({'cost.disturbance': 1}, r'cost.disturbance: .*give \[system\] its matrix F'),
        (DISTURBED | {'cost.disturbance': [1, 2, 3]}, 'cost.disturbance: .*must have 2 entries'),
        (DISTURBED | {'cost.disturbance': 'inf'}, 'cost.disturbance: inf is not a finite'),
        (DISTURBED | {'cost.disturbance': '"short.csv"'}, 'cost.disturbance: .*values from 0.25 to 1.75'),
        ({'cost.control_target': [1, 2, 3]}, 'cost.control_target: .*must have 2 entries'),
        ({'cost.control_weight': 0}, 'cost: .*control_weight'),
        ({'cost.control_weight': 0, 'cost.rate_weight': 1}, 'cost: .*needs a previous_control'),
        ({'controller': 5}, 'controller: must be a table'),
        ({'controller.backoff': 1}, "controller: .*did you mean 'back_off'"),
        ({'controller.horizon': 0}, 'controller.horizon: must be a whole number'),
        ({'controller.horizon': 'true'}, 'controller.horizon: True is not a number'),
        ({'controller.moves': 3}, 'controller.moves: moves must list'),
        ({'controller.moves': []}, 'controller.moves: moves must list'),
        ({'controller.moves': [1, 1.5]}, 'controller.moves: must be a whole number'),
        ({'controller.moves': [1, 10**6]}, 'controller.moves: .*at most 1000000'),
        ({'controller.moves': [1, 2], 'controller.horizon': 4}, 'controller.moves: .*horizon of 4 .* to 3'),
        ({'controller.input_noise': -1}, 'controller.input_noise: .*cannot be negative'),
        ({'controller.input_noise': [1, 2, 3]}, 'controller.input_noise: .*a number or 2 of them'),
        ({'controller.input_noise': '"0.1"'}, 'controller.input_noise: .*remove the quotes'),
        ({'controller.output_noise': [1, 0]}, 'controller.output_noise: .*must be positive'),
        ({'controller.output_noise': 'nan'}, 'controller.output_noise: nan is not a finite'),
        ({'controller.drift': [1]}, 'controller.drift: .*has no disturbances'),
        ({'controller.drift': -1}, 'controller.drift: .*cannot be negative'),
        (DISTURBED | {'controller.drift': [1, 2, 3]}, 'controller.drift: .*a number or 2 of them'),
        ({'controller.back_off': -1}, 'controller.back_off: .*not negative'),
    ],
)
def test_bad_input_is_refused_under_its_key(tmp_path, changes, message):
    (tmp_path / 'short.csv').write_text('t,a,b\n0,1,2\n0.5,3,4\n1,5,6\n')
    with pytest.raises(ValueError, match=rf'problem\.toml: {message}'):
        load(tmp_path, changes)
