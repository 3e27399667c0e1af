"""Limits on the size of a built-in problem, checked before anything is allocated."""

from numbers import Integral

from pymor_fta.models.time_grid import TimeGrid

MAX_NODES = 2_000_000
MAX_STEPS = 100_000


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` if it is an integer from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(f'{name} must be an integer from {low} to {high}, not {value!r}.')
    return int(value)


def uniform_grid(final: float, steps: int, theta: float = 1.0) -> TimeGrid:
    """The time grid for a user's `steps`."""
    return TimeGrid.uniform(final, check_count('steps', steps, 1, MAX_STEPS), theta)
