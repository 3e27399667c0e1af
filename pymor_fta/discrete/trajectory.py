"""What drives a sweep, and what it gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymor_fta.types import Array

# The right-hand side of step k, or None for zero.
Source = Callable[[int], Array | None]


def no_source(step: int) -> None:
    return None


class Trajectory(NamedTuple):
    """The K + 1 `states` of a sweep and its K θ-averages, in the order of time. Each is a block (n, columns)."""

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

        def mix(blocks: Array) -> Array:
            steps, size, columns = blocks.shape
            return (blocks.reshape(steps * size, columns) @ weights).reshape(steps, size, weights.shape[1])

        result = self._replace(states=mix(self.states))
        return result._replace(means=result.new if np.may_share_memory(self.states, self.means) else mix(self.means))
