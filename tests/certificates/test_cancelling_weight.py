"""A weight on the difference of two nearly equal sensors, and a large initial state outside the basis."""

from fractions import Fraction

import numpy as np
import pytest

import pymor_fta as fta

STEPS, RATES, LEAK = 4, [1, 2, 0.5], 2e-15


def exact_control(sensors, spacing, start):
    """In rational numbers, since the difference of the sensors cancels."""
    seen = [(Fraction(first) - Fraction(second)) / Fraction(spacing) for first, second in sensors.T]
    decays = [1 / (1 + Fraction(rate) / STEPS) for rate in RATES]
    gains = [sum(seen[i] * decays[i] ** (STEPS - step) for i in (0, 1)) / STEPS for step in range(STEPS)]
    miss = (seen[2] * decays[2] ** STEPS * Fraction(start) - 1) / (1 + STEPS * sum(gain**2 for gain in gains))
    return np.array([float(-STEPS * gain * miss) for gain in gains])


@pytest.mark.parametrize('spacing', [2.0**-14, 2.0**-17, 2.0**-20, 2.0**-23])
@pytest.mark.parametrize('start', [1e6, 1e10])
@pytest.mark.parametrize('weighed_later', [False, True])
def test_the_bound_holds(spacing, start, weighed_later):
    sensors = np.array([[1, 1 + spacing, LEAK], [1, 1, -LEAK]])
    weight = np.pad(np.array([[1, -1], [-1, 1]]) / spacing**2, (2, 0))
    C, grid = np.vstack([np.eye(2, 3), sensors]), fta.TimeGrid.uniform(1, STEPS, theta=1)
    system = fta.LTVModel(-np.array(RATES), [1, 1, 0], C, time_grid=grid, initial_data=[0, 0, start])
    fom = fta.OptimalControlModel(
        system, control_weight=1, target_output=[0, 0, spacing, 0], terminal_weight=None if weighed_later else weight
    )
    rom = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.eye(3, 2))).reduce()
    solution = (rom.with_(terminal_weight=weight) if weighed_later else rom).optimize()
    error = np.sqrt(np.mean((solution.control[0] - exact_control(sensors, spacing, start)) ** 2))
    assert error <= solution.bounds.control < np.inf
