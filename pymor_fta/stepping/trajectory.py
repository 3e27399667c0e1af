"""What drives a sweep, and what it gives."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from pymor_fta.linalg.blocks import stack_times
from pymor_fta.linalg.matrices import dense
from pymor_fta.operators.affine import AffineTable
from pymor_fta.types import Array, Block

# The right-hand side of step k, or None for zero.
Source = Callable[[int], Block | None]


def no_source(step: int) -> None:
    return None


class Loads:
    """A source that sums some `parts`: an operator, and the stack of its arguments."""

    def __init__(self, *parts: tuple[AffineTable, Array]) -> None:
        self.parts = parts

    def __call__(self, step: int) -> Block:
        return reduce(add, (operator.apply(step, arguments[step]) for operator, arguments in self.parts))

    @property
    def stack(self) -> Array:
        return reduce(add, (operator.apply_steps(arguments) for operator, arguments in self.parts))

    def factored(self) -> list[tuple[Array, Array]]:
        """The columns of each term, with the stack of their coefficients."""
        return [
            (dense(term), table[:, None, None] * arguments)
            for operator, arguments in self.parts
            for term, table in zip(operator.terms, operator.table.T, strict=True)
        ]


class StackedSource:
    """A source whose right-hand sides are all at hand, in a `stack`."""

    def __init__(self, stack: Array) -> None:
        self.stack = stack

    def __call__(self, step: int) -> Block:
        return self.stack[step]


def stacked(source: Source, shape: tuple[int, ...]) -> Array | None:
    """All right-hand sides as one array of the given `shape`, or None if there are none."""
    if source is no_source:
        return None
    if isinstance(source, Loads | StackedSource) and (stack := source.stack).shape == shape:
        return stack
    stack = np.zeros(shape)
    for k in range(shape[0]):
        if (block := source(k)) is not None:
            stack[k, :, shape[2] - block.shape[1] :] = block
    return stack


def first_steps(steps: int, total: int, count: int) -> tuple[Array, Array]:
    """In a stack of `total` rows to which each step adds `count` at the end: the index of each of those in its step."""
    return np.arange(steps)[:, None], np.arange(total - steps * count, total).reshape(steps, count)


class Sweep(NamedTuple):
    """The arguments of `Dynamics.sweep`."""

    start: Block
    source: Source
    transposed: bool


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
