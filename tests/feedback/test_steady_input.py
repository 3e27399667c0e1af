"""The steady input against bounded least squares, where sensors, inputs and weights depend on each other."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import pymor_fta as fta


def dependent_rows(rng, rows, columns):
    """Multiples of one row, or copies of two."""
    if rng.random() < 0.5:
        return rng.standard_normal((rows, 1)) * rng.standard_normal(columns)
    return rng.standard_normal((2, columns))[rng.integers(2, size=rows)] * rng.choice([1, 1, -1], (rows, 1))


@pytest.mark.parametrize('seed', range(40))
def test_it_comes_as_close_to_the_targets_as_the_bounds_allow(seed):
    rng = np.random.default_rng(seed)
    states, inputs, sensors = rng.integers(1, 4), rng.integers(2, 5), rng.integers(2, 5)
    units, bound = 10.0 ** (rng.integers(-4, 5, sensors) * (seed % 2)), rng.choice([0.3, 5])
    A, B = np.diag(rng.uniform(0.1, 0.8, states)), dependent_rows(rng, inputs, states).T
    C, target = units[:, None] * dependent_rows(rng, sensors, states), units * rng.standard_normal(sensors)
    # The weight sees the differences of the sensors, and their sum.
    root = np.vstack([np.diff(np.eye(sensors), axis=0), np.ones(sensors)]) / units
    fom = fta.OptimalControlModel(
        fta.LTVModel.from_sampled(A, B, C, period=1, steps=10),
        control_weight=1,
        control_bounds=(-bound, bound),
        tracking=fta.Tracking(target, weight=root.T @ root),
    )
    regulator = fta.Regulator(fta.Controller(fom, horizon=10), input_noise=0.05, output_noise=0.01 * units)
    targets, most = np.append(0 * target, target)[:, None], np.full((inputs, 1), bound)
    steady = regulator.tuning.steady_input(targets, np.ones((1, 1)), 0 * most, (-most, most))[:, 0]

    gain, wanted = root @ C @ np.linalg.solve(np.eye(states) - A, B), root @ target
    rows = np.vstack([gain, 1e-7 * np.linalg.norm(gain) * np.eye(inputs)])
    best = lsq_linear(rows, np.pad(wanted, (0, inputs)), (-bound, bound), method='bvls', tol=1e-15).x
    assert gain @ steady == pytest.approx(gain @ best, abs=1e-4 * np.linalg.norm(wanted))
