"""Limits on the size of a built-in problem, checked before anything is allocated."""

from pymor_fta.models.arguments import check_count
from pymor_fta.models.time_grid import TimeGrid

MAX_NODES = 2_000_000
MAX_STEPS = 100_000


def uniform_grid(final: float, steps: int, theta: float = 1.0) -> TimeGrid:
    """The time grid for a user's `steps`."""
    return TimeGrid.uniform(final, check_count('steps', steps, 1, MAX_STEPS), theta)
