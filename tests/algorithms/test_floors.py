"""Systems whose round-off floor is close to the tolerance, or only seems to be."""

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.parameters.base import Mu
from support import rod
from support.internals import Greedy, Measurement
from support.posed import Posed

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error')

K = np.ones(1)


def second_difference(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).toarray()


def posed(A, B, C, R, horizon, steps, theta=1.0):
    points = np.linspace(0, horizon, steps + 1)
    return Posed(np.eye(len(A)), A, B[:, None], C[None], R * np.eye(1), points=points, theta=theta, size_of_k=1)


def assert_control_is_within_its_bound(problem, rom):
    solution, oracle = rom.optimize(K), problem.oracle(K)
    assert oracle.control_norm(solution.control - oracle.control) <= solution.bounds.control


@pytest.mark.usefixtures('too_large_for_lyapunov')
def test_growth_that_the_energy_allows_but_no_state_shows_is_no_floor():
    # One layer drives another, as in a shear flow. The energy allows errors to grow by a factor of about 3000.
    n, unit = 30, np.eye(60)
    A = np.kron(np.eye(2), n * second_difference(n)) + 11 * np.eye(2 * n, k=-n)
    problem = posed(A, unit[0], unit[n + 7], 1e-2, horizon=1, steps=20)
    # This basis holds the states of every control, so all of the gain S is rounding.
    states = np.linalg.svd(problem.oracle(K).responses[-1], full_matrices=False)[0]
    first = fta.reduce(problem.fom, [K], reductor=fta.GalerkinReductor(problem.fom, problem.vectors(states)), rtol=1)
    solution = first.rom.optimize(K)
    assert first.rom.order == 20
    assert solution.bounds.control < 1e-4
    assert solution.bounds.parts['round-off'] < 1e-8
    assert_control_is_within_its_bound(problem, first.rom)

    second = fta.reduce(problem.fom, [K], reductor=first.reductor, rtol=0, atol=solution.bounds.control / 100)
    assert second.converged
    assert_control_is_within_its_bound(problem, second.rom)


def test_a_lyapunov_norm_leaves_the_floor_of_the_full_model():
    n, unit = 60, np.eye(120)
    stiffness = np.linalg.matrix_power(second_difference(n) * (n + 1) ** 2 / 100, 2)
    A = np.block([[0 * stiffness, np.eye(n)], [-stiffness, -0.01 * (np.eye(n) + stiffness)]])
    beam = posed(A, unit[n + n // 3], unit[n // 2], 1e-4, horizon=20, steps=20, theta=0.5)
    reduction = fta.reduce(beam.fom, [K], rtol=1e-6)
    assert reduction.converged
    assert 'Lyapunov norm' in reduction.certificate
    found, exact = reduction.rom.optimize(K), beam.fom.optimize(K)
    assert found.bounds.parts['round-off'] < 2 * exact.bounds.control
    assert beam.fom.control_norm(found.control - exact.control, K) <= found.bounds.control


def search(floor_of, training):
    """For the tolerance one, and bounds that come closer to their floor in each step. It counts fresh samples."""
    extended, drawn = [], []

    def measure(rom, mu):
        floor = floor_of(mu['k'][0])
        return Measurement(floor + 0.4 * 0.8 ** len(extended), 1.0, floor)

    def fresh():
        drawn.extend(points := [Mu(k=k) for k in np.random.default_rng(len(drawn)).uniform(size=50)])
        return points

    greedy = Greedy(fta.GalerkinReductor(rod.model(10)), '', None, False, 200, 100)
    reduction = greedy.run([Mu(k=k) for k in training], measure, lambda mu, _: extended.append(mu) or 1, fresh)
    return reduction, len(extended), len(drawn)


def test_the_search_ends_at_the_floor_once_that_rules_out_convergence():
    reduction, steps, drawn = search(lambda k: 0.5 + k, np.linspace(0, 1, 20))
    assert not reduction.converged
    assert 'at mu = {k: [1.0]}, for a tolerance of 1. Rounding is the limit' in reduction.reason
    assert (steps, drawn) == (0, 50)


def test_fresh_samples_wait_for_training_parameters_that_can_still_pass():
    reduction, steps, drawn = search(lambda k: 0.5 + 0.4 * k, [0, 1])
    assert reduction.converged
    assert (steps, drawn) == (7, 50)
