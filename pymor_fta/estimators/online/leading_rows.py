"""The rows of a residual that a gain multiplies out. The others are tiny, and are bounded column by column."""

import numpy as np

from pymor_fta.discrete.trajectory import Trajectory, first_steps
from pymor_fta.estimators.online.residuals import ROW_GROUP, Motion, StepDefects, Stretch
from pymor_fta.solvers.vectors.blocks import side_by_side
from pymor_fta.types import Array


class WeightedDefects:
    """The `defects` times the roots of the `weights` of their steps and segments.

    The rows of each part come in the order of falling size. The `typical` trajectory shows where they can be cut.
    """

    def __init__(self, defects: StepDefects, weights: Array, typical: Trajectory) -> None:
        self.defects, self.segments, self.weights = defects, defects.residual.segments, weights
        self._factors = self.weights.T[:, None] * defects.coefficients.T**2
        roots = np.sqrt(self.squares(defects.split(typical)))
        self._typical_tails = [
            segment.tail_lengths @ root.ravel() for segment, root in zip(self.segments, roots, strict=True)
        ]

    def squares(self, motion: Motion) -> Array:
        """For each segment and each column of the terms of E and A, the weighted squares of what multiplies it."""
        factors, count = self._factors[:, :, motion.steps], len(self.defects.residual.E.terms)
        return np.concatenate([factors[:, :count] @ motion.rates**2, factors[:, count:] @ motion.means**2], axis=1)

    def leading(self, allowed: float) -> 'LeadingRows':
        """As many rows as bring the bound on the others below `allowed`, for the typical trajectory."""
        each = allowed / np.sqrt(max(len(self.segments), 1))
        return LeadingRows(self, [1 + int((~(tails[1:-1] < each)).sum()) for tails in self._typical_tails])


class LeadingRows:
    """So many `groups` of rows from each segment of the weighted defects. It sums up what it sees of the others."""

    def __init__(self, weighted: WeightedDefects, groups: list[int]) -> None:
        pairs = list(zip(weighted.segments, groups, strict=True))
        rows = [segment.rows[: ROW_GROUP * count] for segment, count in pairs]
        self._weighted, self._defects = weighted, weighted.defects
        self._rows = np.concatenate([np.zeros(0, int), *rows])
        self._matrix = self._defects.matrix(self._rows).T
        self._scales = np.sqrt(weighted.weights).repeat([len(part) for part in rows], axis=1)
        self._tail_lengths = [segment.tail_lengths[count] for segment, count in pairs]
        self._squares = np.zeros(np.shape(self._tail_lengths))
        self._input_tail = 0.0

    def gram(self, stretch: Stretch) -> Array:
        steps, block, inputs = stretch
        columns, count = block.means.shape[2], 0 if inputs is None else inputs.shape[2]
        begun = np.arange(columns) < columns - count * np.arange(len(steps))[::-1, None]
        motion = self._defects.motion(steps.repeat(begun.sum(axis=1)), block.means.mT[begun], block.old.mT[begun])
        entries = np.zeros((*begun.shape, len(self._rows)))
        entries[begun] = self._entries(motion)
        if inputs is not None and count:
            fresh = self._input_entries(side_by_side(inputs), steps.repeat(count))
            entries[first_steps(len(steps), columns, count)] += fresh.reshape(len(steps), count, len(self._rows))
        return (entries @ entries.mT).sum(axis=0)

    @property
    def rest(self) -> float:
        """A bound on the squares of all other entries. In a segment it is the triangle inequality over the columns."""
        tails = [np.vdot(*pair) for pair in zip(self._tail_lengths, np.sqrt(self._squares), strict=True)]
        return float((np.linalg.norm(tails) + np.sqrt(self._input_tail)) ** 2)

    def _entries(self, motion: Motion) -> Array:
        """The leading entries of the defects, without input and forcing."""
        self._squares += self._weighted.squares(motion).reshape(self._squares.shape)
        entries = self._defects.arguments(motion) @ self._matrix
        entries *= self._scales[motion.steps]
        return entries

    def _input_entries(self, inputs: Array, steps: Array) -> Array:
        """What each column of `inputs` adds to the leading entries of its step."""
        entries, weighted = self._defects.B.apply_each(inputs, steps), self._weighted
        leading = entries[self._rows].T * self._scales[steps]
        entries[self._rows] = 0
        squares = [(entries[segment.rows] ** 2).sum(axis=0) for segment in weighted.segments]
        self._input_tail += float(np.vdot(squares, weighted.weights[steps].T))
        return leading
