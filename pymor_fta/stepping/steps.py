"""The one interface for how a step is taken."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np

from pymor_fta.operators.dirichlet import rounded
from pymor_fta.stepping.trajectory import Source, Sweep, Trajectory
from pymor_fta.types import Array, Block, Grid


class WindowGrid(NamedTuple):
    """A `Grid` that keeps the widths as they are, which a difference of points would round."""

    widths: Array
    stages: Array
    ends: Array
    held_at: Array
    exact: bool
    implicitness: float


def window_grid(grid: Grid, step: int, count: int) -> WindowGrid:
    """`count` steps from `step` on. Past the end of the `grid` its last width repeats."""
    scheme = grid.exact, grid.implicitness
    if step + count <= len(grid.widths):
        window = slice(step, step + count)
        return WindowGrid(grid.widths[window], grid.stages[window], grid.ends[window], grid.held_at[window], *scheme)
    steps = np.arange(step, step + count)
    within = np.minimum(steps, len(grid.widths) - 1)
    beyond = (steps - within) * grid.widths[-1]
    stages, ends, held_at = (times[within] + beyond for times in (grid.stages, grid.ends, grid.held_at))
    return WindowGrid(grid.widths[within], stages, ends, held_at, *scheme)


class WholeSweeps(Protocol):
    """A faster way through all steps than one by one."""

    def fill(self, trajectory: Trajectory, sources: Array | None) -> None:
        """Complete a `trajectory` that has its start. The `sources` have the shape (K, n, columns)."""

    def fill_impulses(self, trajectory: Trajectory, steps: Array, sources: Array, transposed: bool) -> None:
        """The same for some `steps`, in their own order. Each column of their `sources` begins one of the last."""


class Steps:
    """The steps of the given `widths` at one parameter. A step gives a *mean* and its new state.

    Forwards, the mean is what the cost sees of the step. Backwards, it is what the gradient sees.
    """

    def __init__(self, widths: Array) -> None:
        self.widths = widths

    def take(self, k: int, state: Block, source: Block | None, transposed: bool) -> tuple[Block, Block]:
        """The mean and the new state of step k. A `source` with fewer columns drives the last ones."""
        raise NotImplementedError

    def sweep(self, state: Block, source: Source, transposed: bool) -> Iterator[tuple[int, Block, Block]]:
        """Yield the step, the mean and the new state."""
        for k in range(len(self.widths))[:: -1 if transposed else 1]:
            mean, state = self.take(k, state, source(k), transposed)
            yield k, mean, state

    def recursion(self, transposed: bool) -> WholeSweeps | None:
        return None

    def snapshots(self, sweep: Sweep, missed: Callable[[Block], float], at_ends: bool = False) -> Iterator[Block]:
        """Blocks whose squares add up to about the integral over a `sweep`, for a basis that has `missed` a share.

        They may leave out what is not felt `at_ends` of the steps.
        """
        return (mean * np.sqrt(self.widths[k]) for k, mean, _ in self.sweep(*sweep))

    @property
    def serves_threads(self) -> bool:
        """Whether two sweeps can run side by side after a first one, and gain by it."""
        return False

    def take_over(self, other: Self) -> None:
        """Keep that work of the same terms on an `other` grid which these steps need too."""
        raise NotImplementedError

    def release(self) -> None:
        """Give up all that was kept."""
        raise NotImplementedError


def first_uses(table: Array) -> list[int]:
    """For each row of the `table`, the first row that equals it to about 14 digits."""
    first_use: dict[bytes, int] = {}
    keys = np.ascontiguousarray(rounded(table)).view(f'V{table[0].nbytes}').ravel().tolist()
    return list(map(first_use.setdefault, keys, range(len(keys))))
