"""The options of a controller and of its filters, as keywords or a problem file give them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymor_fta.models.posing.arguments import as_entries, check_count
from pymor_fta.models.time_grid import MAX_STEPS
from pymor_fta.types import Array


def as_moves(moves: Any, horizon: int | None) -> tuple[int, ...]:
    """The lengths of blocks of steps. They fill the `horizon`, or else set it."""
    if isinstance(moves, str) or np.ndim(moves) != 1 or not len(moves):
        raise ValueError(f'moves must list the lengths of blocks of steps, such as [1, 1, 2, 4], but is {moves!r:.60}.')
    lengths = tuple(check_count('each of the moves', length, 1, MAX_STEPS) for length in moves)
    if (steps := sum(lengths)) != (horizon or min(steps, MAX_STEPS)):
        due = f'the horizon of {horizon}' if horizon else f'at most {MAX_STEPS}'
        raise ValueError(f'moves must add up to {due} steps, but add up to {steps}.')
    return lengths


def as_deviations(noise: ArrayLike, name: str, count: int) -> Array:
    if ((deviations := as_entries(noise, name, count)) < 0).any():
        raise ValueError(f'{name} is a standard deviation, and cannot be negative.')
    return deviations


def as_sensor_noise(noise: ArrayLike, count: int) -> Array:
    if not (deviations := as_deviations(noise, 'output_noise', count)).all():
        raise ValueError('output_noise must be positive. For an exact sensor give a small number.')
    return deviations


def as_drift(drift: ArrayLike, disturbances: int) -> Array:
    """One number is not spread, since it holds for the biases of the sensors too."""
    if np.ndim(drift) and not disturbances:
        raise ValueError('drift must be one number, since the system has no disturbances.')
    return as_deviations(drift, 'drift', disturbances) if np.ndim(drift) else as_deviations(drift, 'drift', 1)[0]
