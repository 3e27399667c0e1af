"""Blocks of steps in which the control is constant."""

import numpy as np

from pymor_fta.types import Array, Box


class Moves:
    """For blocks of the given `lengths`. `inputs` takes the coordinates of a control to the flat control."""

    def __init__(self, lengths: tuple[int, ...], inputs: Array) -> None:
        self._lengths, self._starts = lengths, np.cumsum([0, *lengths[:-1]])
        entries = np.arange(len(inputs)).reshape(sum(lengths), -1)
        self.leaders = entries[self._starts].repeat(lengths, axis=0).ravel()
        """For each entry of a flat control, the one that begins its block."""
        self.later = self.leaders != entries.ravel()
        controls = self.leaders[:, None] == np.unique(self.leaders)
        self.span = np.linalg.qr(np.linalg.solve(inputs, controls))[0]
        """An orthonormal basis of the coordinates of such controls."""

    def tightest(self, lower: Array, upper: Array) -> Box:
        """Flat limits of the control, as all steps of each block have to keep them."""
        return self._reduced(np.maximum, lower), self._reduced(np.minimum, upper)

    def at_rest(self, lower: Array, upper: Array) -> Box:
        """Flat limits of the rates, which are zero inside a block."""
        return np.where(self.later, np.maximum(lower, 0), lower), np.where(self.later, np.minimum(upper, 0), upper)

    def summed(self, values: Array) -> Array:
        return self._reduced(np.add, values)

    def _reduced(self, operation: np.ufunc, values: Array) -> Array:
        by_block = operation.reduceat(values.reshape(sum(self._lengths), -1), self._starts)
        return by_block.repeat(self._lengths, axis=0).ravel()
