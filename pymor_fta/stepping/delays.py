"""Sweeps that gain columns in each step. If all steps are alike, a later column repeats the first one with a delay.

Only the first is swept then. Its values by *lag* make the matrices of the whole sweep, which are block Toeplitz.
"""

from typing import NamedTuple

import numpy as np

from pymor_fta.types import Array

# The most entries of the states of a portion.
_PORTION = 2**17


def delayed(lags: list[Array]) -> list[Array]:
    """For each step, the values of all columns that have joined, from the `lags` of the first. They share memory."""
    whole, fresh = np.concatenate(lags[::-1], axis=-1), lags[0].shape[-1]
    return [whole[..., waiting * fresh :] for waiting in reversed(range(len(lags)))]


def convolution_gram(lags: Array) -> Array:
    """The Gram matrix of all columns over all steps, for a stack of `lags` of the shape (K, columns, rows)."""
    steps, fresh, rows = lags.shape
    last = lags[::-1].reshape(steps * fresh, rows)
    gram = last @ last.T
    # Columns that join one step earlier have one more lag to go. So the blocks add up along each diagonal.
    for later in range((steps - 1) * fresh, 0, -fresh or -1):
        gram[later - fresh : later, :-fresh] += gram[later : later + fresh, fresh:]
    return gram


class Portion(NamedTuple):
    """So many steps as its `length`, after those that are `done`, of a sweep with so many `steps` in all.

    It sweeps some `own` columns, and `delayed` ones that stand for as many in each step. The last axis of its `values`
    has the swept columns of each step in turn. That of a result has the own ones, and then those of each step.
    """

    steps: int
    done: int
    length: int
    own: int
    delayed: int

    @property
    def swept(self) -> int:
        return self.own + self.delayed

    def split(self, values: Array) -> tuple[Array, Array]:
        """The own and the delayed columns, each with an axis of the steps before the last."""
        by_step = values.reshape(*values.shape[:-1], self.length, self.swept)
        return by_step[..., : self.own], by_step[..., self.own :]

    def accumulate(self, total: Array, values: Array, combine: np.ufunc = np.add) -> None:
        """Take the `values` into the sum over the steps, or into what else they `combine` to."""
        (own, lags), joins = self.split(values), self.steps - self.done
        head, tail = total[..., : self.own], total[..., self.own : self.own + joins * self.delayed]
        combine(head, combine.reduce(own, axis=-2), out=head)
        if self.delayed:
            last_lags = np.minimum(np.arange(joins)[::-1], self.length - 1)
            combine(tail, combine.accumulate(lags, axis=-2)[..., last_lags, :].reshape(tail.shape), out=tail)

    def place(self, table: Array, values: Array) -> None:
        """Write the `values` into a stack with a matrix for each step of the sweep."""
        own, lags = (part.swapaxes(0, 1) for part in self.split(values))
        table[self.done : self.done + self.length, :, : self.own] = own
        for join in range(self.steps - self.done if lags.size else 0):
            column = self.own + join * self.delayed
            reached = table[self.done + join : self.done + join + self.length, :, column : column + self.delayed]
            reached[...] = lags[: len(reached)]

    def place_last(self, matrix: Array, values: Array) -> None:
        """The same for the one `matrix` of the last step."""
        (own, lags), stop = self.split(values), self.own + (self.steps - self.done) * self.delayed
        if self.done + self.length == self.steps:
            matrix[:, : self.own] = own[:, -1]
        reached = matrix[:, stop - self.length * self.delayed : stop]
        reached[...] = lags[:, ::-1].reshape(reached.shape)


def portions_of(steps: int, size: int, fixed: int, fresh: int, alike: bool) -> list[Portion]:
    """For states of that `size`, with some `fixed` columns and `fresh` ones in each step."""
    if not alike:
        return [Portion(steps, done, 1, fixed + (done + 1) * fresh, 0) for done in range(steps)]
    length = max(1, _PORTION // max(size * (fixed + fresh), 1))
    return [Portion(steps, done, min(length, steps - done), fixed, fresh) for done in range(0, steps, length)]
