"""The rows of a residual that a gain multiplies out. The others are tiny, and are bounded column by column."""

import numpy as np

from pymor_fta.discrete.trajectory import Trajectory
from pymor_fta.estimators.online.residuals import ROW_GROUP, Motion, StepDefects
from pymor_fta.types import Array


class RankedRows:
    """The groups of rows of the `defects`, in the order of their share in the `typical` trajectory.

    All that comes from here has the roots of the `weights` of the steps, and of the reliefs of the split norm.
    """

    def __init__(self, defects: StepDefects, weights: Array, typical: Trajectory) -> None:
        self.defects, self.weights = defects, weights
        self._factors = weights * defects.coefficients.T**2
        groups, squares = defects.residual.group_squares, self.squares(defects.split(typical))
        self._order = np.arange(len(groups))
        if defects.reliefs is not None:
            assert defects.parts is not None
            largest = np.maximum.reduceat(defects.reliefs.max(axis=0)[defects.parts.index], ROW_GROUP * self._order)
            self._order = np.argsort(-largest * np.tensordot(groups, squares))
            groups = groups[self._order] * largest[self._order, None, None]
        self._tail_lengths = np.sqrt(np.cumsum(groups[::-1], axis=0)[::-1])
        self._typical_tails = np.tensordot(self._tail_lengths, np.sqrt(squares))

    def squares(self, motion: Motion) -> Array:
        """For each column of each term of E and A, the weighted sum of squares of what multiplies it."""
        factors, count = self._factors[:, motion.steps], len(self.defects.residual.E.terms)
        return np.concatenate([factors[:count] @ motion.rates**2, factors[count:] @ motion.means**2])

    def leading(self, allowed: float) -> 'LeadingRows':
        """As many rows as bring the bound on the others below `allowed`, for the typical trajectory."""
        count = int(np.append(self._typical_tails < allowed, True).argmax())
        rows = (ROW_GROUP * self._order[:count, None] + np.arange(ROW_GROUP)).ravel()
        return LeadingRows(self, rows[rows < self.defects.rank], self._tail_lengths[count : count + 1].sum(axis=0))


class LeadingRows:
    """Some `rows` of the weighted defects. In the others, the columns of the terms have the `tail_lengths`."""

    def __init__(self, ranked: RankedRows, rows: Array, tail_lengths: Array) -> None:
        self.ranked, self.count, self._rows, self._tail_lengths = ranked, len(rows), rows, tail_lengths
        self._defects = defects = ranked.defects
        self._matrix = defects.matrix(rows).T
        self._scales = np.sqrt(ranked.weights)[:, None]
        if defects.reliefs is not None:
            assert defects.parts is not None
            self._scales = self._scales * np.sqrt(defects.reliefs)[:, defects.parts.index[rows]]

    def of(self, motion: Motion) -> Array:
        """The leading entries of the defects, without input and forcing."""
        entries = self._defects.arguments(motion) @ self._matrix
        entries *= self._scales[motion.steps]
        return entries

    def of_inputs(self, inputs: Array, steps: Array) -> tuple[Array, float]:
        """What each column of `inputs` adds to the leading entries of its step, and the sum of squares of the rest."""
        defects = self._defects
        entries = defects.B.apply_each(inputs, steps).T
        leading = entries[:, self._rows] * self._scales[steps]
        entries[:, self._rows] = 0
        return leading, float(self.ranked.weights[steps] @ defects.squared_norms(entries, steps))

    def tail(self, squares: Array) -> float:
        """A bound on the norm of all other entries, by the triangle inequality over the columns."""
        return float(np.vdot(self._tail_lengths, np.sqrt(squares)))
