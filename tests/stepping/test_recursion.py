"""A reduced sweep that runs at once is the sweep of its single steps."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from pymor.parameters.base import Mu
from support.internals import Dynamics, StackedSource, no_source

import pymor_fta as fta

SIZE = 5


def matrices(skew):
    rng = np.random.default_rng(1)
    first, second, third = rng.standard_normal((3, SIZE, SIZE))
    return first @ first.T + np.eye(SIZE), skew * (third - third.T) - second @ second.T


def system_of(coefficient, skew, steps, theta):
    E, A = matrices(skew)
    grid = fta.TimeGrid.uniform(1, steps, theta)
    model = fta.LTVModel([(coefficient, A)], np.ones(SIZE), np.ones(SIZE), E, time_grid=grid)
    return replace(model.discrete_system, projected=True)


@pytest.mark.parametrize('transposed', [False, True])
@pytest.mark.parametrize('theta', [1, 0.6])
@pytest.mark.parametrize(('columns', 'loaded'), [(0, True), (1, True), (3, True), (3, False), (90, True)])
@pytest.mark.parametrize(
    ('coefficient', 'skew', 'steps'), [(1, 0, 1), (1, 0, 2), (1, 0, 16), (1, 0, 37), (1, 2, 37), ('1 + t', 0, 37)]
)
def test_a_sweep_at_once_meets_each_step(coefficient, skew, steps, columns, loaded, theta, transposed):
    dynamics, rng = Dynamics(system_of(coefficient, skew, steps, theta), Mu(), refine=False), np.random.default_rng(2)
    start, loads = rng.standard_normal((SIZE, columns)), loaded * rng.standard_normal((steps, SIZE, columns))
    assert dynamics.runs_at_once(columns, transposed)
    found = dynamics.run(start, StackedSource(loads) if loaded else no_source, transposed)

    (E, A), state, reach = matrices(skew), start, theta / steps
    for k in reversed(range(steps)) if transposed else range(steps):
        now = (1 if coefficient == 1 else 1 + (k + theta) / steps) * (A.T if transposed else A)
        mean = np.linalg.solve(E - reach * now, E @ state + reach * loads[k])
        state = state + (mean - state) / theta
        np.testing.assert_allclose(found.means[k], mean, atol=1e-12)
        np.testing.assert_allclose(found.new[k], state, atol=1e-12)


def test_constant_operators_are_tabulated_once_and_still_pickle():
    E, times = system_of(1, 0, 4, 1).E, np.arange(4.0)
    assert E.at(Mu(), times) is E.at(Mu({'k': 2}), times + 1)
    assert [len(E.at(Mu(), some).T.table) for some in (times, times[:2])] == [4, 2]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(E)).at(Mu()).first, matrices(0)[0])


@pytest.mark.filterwarnings('error')
def test_an_unstable_mode_that_nothing_excites_does_not_overflow():
    grid = fta.TimeGrid.uniform(1, 1000, theta=1)
    model = fta.LTVModel(np.diag([-1.0, 990]), [1, 1], [1, 1], np.eye(2), time_grid=grid)
    dynamics = Dynamics(replace(model.discrete_system, projected=True), Mu(), refine=False)
    np.testing.assert_allclose(dynamics.run(np.eye(2, 1), no_source).states[-1], [[1.001**-1000], [0]])
