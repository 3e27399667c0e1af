"""The factors of steps, and sweeps that share one congruence, against plain dense solves."""

from dataclasses import replace

import numpy as np
import pytest
from pymor.operators.constructions import ZeroOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.numpy import NumpyVectorSpace
from support.internals import CongruentFactor, DensePencil, Dynamics
from support.systems import Case

import pymor_fta as fta

SIZE, CASE = 12, Case(4)
MASS, STIFFNESS = CASE.definite('E', SIZE), CASE.definite('S', SIZE)
COUNTS = [2 * SIZE - 1, 2 * SIZE]


@pytest.mark.parametrize('count', COUNTS)
@pytest.mark.parametrize('order', ['C', 'F'])
def test_each_factor_of_a_congruence_solves_its_own_matrix(count, order):
    weights, rhs = np.column_stack([np.ones(count), np.cos(np.arange(count)) + 1.5]), CASE.normal('rhs', SIZE, 3)
    factors = DensePencil([MASS, STIFFNESS], share=True).factorize(weights)
    for factor, (_, weight) in zip(factors, weights, strict=True):
        exact, transformed = np.linalg.solve(MASS + weight * STIFFNESS, rhs), factor.congruence.T @ rhs
        factor.solve_transformed(transformed := transformed.copy(order))
        np.testing.assert_allclose(factor.congruence @ transformed, exact, atol=1e-12)
        np.testing.assert_allclose(factor.solve(rhs), exact, atol=1e-12)
    reduced = factors[0].congruence.T @ STIFFNESS @ factors[0].congruence
    assert np.allclose(np.tril(reduced, -2), 0)


@pytest.mark.parametrize('count', COUNTS)
@pytest.mark.parametrize('last', [1e9, -1e3])
def test_ends_that_are_very_unlike_or_indefinite_share_nothing(count, last):
    weights = np.column_stack([np.ones(count), np.linspace(0, last, count)])
    factors = DensePencil([MASS, STIFFNESS], share=True).factorize(weights)
    assert not any(isinstance(factor, CongruentFactor) for factor in factors)


@pytest.mark.parametrize('steps', COUNTS)
@pytest.mark.parametrize('coefficient', ['-1', '-1 - t'])
@pytest.mark.parametrize(('theta', 'backwards', 'count'), [(1, False, 1), (0.6, True, 2), (0.5, False, 0)])
def test_impulses_give_the_same_states_at_once_as_step_by_step(steps, coefficient, theta, backwards, count):
    grid, ones = fta.TimeGrid.uniform(1, steps, theta), np.ones(SIZE)
    system = fta.LTVModel([(coefficient, STIFFNESS)], ones, ones, MASS, time_grid=grid).discrete_system
    quick, plain = Dynamics(replace(system, projected=True), Mu(), refine=False), Dynamics(system, Mu())
    window = np.arange(3, 8)[:: -1 if backwards else 1]
    start, sources = CASE.normal('start', SIZE, 2), CASE.normal('sources', 5, SIZE, count)
    assert quick.runs_at_once(1, backwards)

    state, states = start, []
    for k, source in zip(window, sources, strict=True):
        state = plain.step(k, np.pad(state, [(0, 0), (0, count)]), source, backwards)[1]
        states.append(np.pad(state, [(0, 0), (0, 2 + 5 * count - state.shape[1])]))
    for dynamics in (quick, plain):
        block = dynamics.run_impulses(window, start, sources, backwards)
        np.testing.assert_allclose(block.new, states, atol=1e-12)
        np.testing.assert_allclose(block.means, theta * block.new + (1 - theta) * block.old, atol=1e-12)


def test_steps_without_any_term_are_refused():
    zero = ZeroOperator(NumpyVectorSpace(1), NumpyVectorSpace(1))
    system = fta.LTVModel(zero, [[1]], [[1]], zero, time_grid=fta.TimeGrid.uniform(1, 2, theta=1))
    with pytest.raises(ValueError, match='A and E are both zero'):
        fta.OptimalControlModel(system, control_weight=1, target_output=1).optimize()
