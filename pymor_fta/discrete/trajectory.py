"""What drives a sweep, and what it gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymor_fta.solvers.vectors.blocks import stack_times
from pymor_fta.types import Array, Block

# The right-hand side of step k, or None for zero.
Source = Callable[[int], Block | None]


def no_source(step: int) -> None:
    return None


class Trajectory(NamedTuple):
    """The K + 1 `states` of a sweep and its K θ-averages, in the order of time. Both are stacks of blocks."""

    states: Array
    means: Array
    transposed: bool

    @property
    def old(self) -> Array:
        """The state that each step starts from."""
        return self.states[1:] if self.transposed else self.states[:-1]

    @property
    def new(self) -> Array:
        return self.states[:-1] if self.transposed else self.states[1:]

    def combined(self, weights: Array) -> 'Trajectory':
        """The trajectory of the columns times `weights`."""
        result = self._replace(states=stack_times(self.states, weights))
        shared = np.may_share_memory(self.states, self.means)
        return result._replace(means=result.new if shared else stack_times(self.means, weights))
