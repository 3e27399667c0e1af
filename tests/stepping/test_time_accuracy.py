"""The discrete optimum against the one in continuous time, which a differential Riccati equation gives."""

from functools import cache
from unittest import mock

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import dense_plant
from support.internals import address
from support.systems import Case

import pymor_fta as fta

TERMINAL = Case(3, states=3, inputs=2, outputs=2, skew=0.5, varying=True, parametric=True, data=True, weight=1.0, a=0.5)
PROBLEMS = {
    'terminal': TERMINAL,
    'tracking': TERMINAL.but(tracked=2),
    'tracking only': TERMINAL.but(tracked=2, terminal=False),
}
# Graded grids crowd at the final time, which is for terminal costs.
GRADINGS = [*((problem, 1) for problem in PROBLEMS), ('terminal', 2), ('tracking', 2)]


@cache
def riccati_solution(case):
    """The least cost and the optimal control as a function of time. A constant state carries the data."""
    n, inverse_mass = case.size, np.linalg.inv(case.at('E'))

    def quadratic(operator, target, weight):
        miss = np.hstack([operator, -target])
        return miss.T @ weight @ miss

    def dynamics(t):
        A, B = inverse_mass @ np.hstack([case.at('A', t), case.at('forcing', t)]), inverse_mass @ case.at('B', t)
        return np.pad(A, ((0, 1), (0, 0))), np.pad(B, ((0, 1), (0, 0)))

    def feedback(t, P):
        return -np.linalg.solve(case.at('R', t), dynamics(t)[1].T @ P.reshape(n + 1, n + 1))

    def riccati(t, P):
        (A, B), P = dynamics(t), P.reshape(n + 1, n + 1)
        running = quadratic(*(case.at(name, t) for name in ('D', 'path', 'tracking_weight')))
        return -(A.T @ P + P @ A + P @ B @ feedback(t, P) + running).ravel()

    def closed_loop(t, x):
        A, B = dynamics(t)
        return (A + B @ feedback(t, value(t))) @ x

    options = {'method': 'DOP853', 'rtol': 1e-10, 'atol': 1e-12, 'dense_output': True}
    final, start = case.terminal * quadratic(*map(case.at, ('C', 'target', 'W'))), np.append(case.at('initial'), 1)
    value = solve_ivp(riccati, (case.horizon, 0), final.ravel(), **options).sol
    state = solve_ivp(closed_loop, (0, case.horizon), start, **options).sol
    return start @ value(0).reshape(n + 1, n + 1) @ start / 2, lambda t: feedback(t, value(t)) @ state(t)


def on_grid(case, grid):
    return case.fom.with_(system=case.fom.system.with_(time_grid=grid))


def time_errors(case, grid, in_the_mean=False):
    """Of the control, at its times or against the means over the steps, and of the cost."""
    fom, (cost, control) = on_grid(case, grid), riccati_solution(case)
    solution = fom.optimize(case.mu, certify=False)
    gauss_points = grid.ends[:, None] - np.outer(grid.widths, 0.5 + np.array([-1, 1]) / np.sqrt(12))
    samples = gauss_points if in_the_mean else solution.times[:, None]
    error = solution.control - np.column_stack([np.mean([control(t) for t in times], axis=0) for times in samples])
    return np.array([fom.control_norm(error, case.mu), abs(solution.cost - cost)])


@pytest.mark.slow
@pytest.mark.parametrize(('problem', 'grading'), GRADINGS)
@pytest.mark.parametrize(('theta', 'order'), [(1, 1), (0.75, 1), (0.5, 2)])
def test_observed_order(problem, theta, order, grading):
    coarse, fine = (
        time_errors(PROBLEMS[problem], fta.TimeGrid.graded(1, steps, grading, theta)) for steps in (100, 200)
    )
    np.testing.assert_allclose(np.log2(coarse / fine), order, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize('problem', PROBLEMS)
def test_limit_is_the_riccati_solution(problem):
    case = PROBLEMS[problem]
    assert (time_errors(case, fta.TimeGrid.uniform(1, 1000, 0.5)) < 1e-5 * riccati_solution(case)[0]).all()


@pytest.mark.parametrize(('problem', 'grading'), GRADINGS)
@pytest.mark.parametrize('theta', [1, 0.75, 0.5])
def test_time_error_estimate_is_near_the_true_error(problem, theta, grading):
    case, grid = PROBLEMS[problem], fta.TimeGrid.graded(1, 50, grading, theta)
    estimate = fta.estimate_time_error(on_grid(case, grid), case.mu)
    np.testing.assert_allclose([estimate.control, estimate.cost], time_errors(case, grid, in_the_mean=True), rtol=0.25)


@pytest.mark.slow
def test_a_large_system_whose_steps_differ_is_compared_with_theta_steps():
    fom = dense_plant.model(250, steps=20, theta=1, disturbed=False)
    _, conduction, loss, *_ = dense_plant.rod(250)
    fom = fom.with_(system=fom.system.with_(A=[('-k * (1 + t)', conduction), (-1, loss)]))
    with mock.patch(address('KrylovSteps', beside='steps_of'), side_effect=AssertionError):
        quick = fta.estimate_time_error(fom, dense_plant.MU)
    with mock.patch(address('MAX_DENSE_STATES', beside='estimate_time_error'), 1000):
        assert quick.control == pytest.approx(fta.estimate_time_error(fom, dense_plant.MU).control, rel=0.3)
