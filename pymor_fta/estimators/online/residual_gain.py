"""The residual gains S of the product bound: the largest residual of a reduced sweep over all data of norm one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.trajectory import Trajectory
from pymor_fta.estimators.online.residuals import ROW_GROUP, StepDefects
from pymor_fta.solvers.matrices import largest_eigenvalue
from pymor_fta.types import Array

# The columns that the sweep gains between two merges, and the merged ones that the Gram matrix holds.
_WINDOW, _DORMANT = 10, 64
# The defects that are evaluated together.
_BATCH = 256
# What the two shortcuts may add to S on a typical sweep: the rows that are only bounded, and the dropped states.
_TAIL_SHARE, _DROP_SHARE = 0.1, 0.05


@dataclass(frozen=True)
class UnitData:
    """An orthonormal basis of the data of a sweep: the columns of `start`, and in each step those of the `impulses`."""

    start: Array
    start_defect: Array
    impulses: Callable[[int], tuple[Array, Array]]
    """The inputs of step k, and their source."""


def residual_gain(
    dynamics: Dynamics, defects: StepDefects, weights: Array, data: UnitData, typical: Trajectory, size: float
) -> float:
    """A bound on (‖start defect‖² + Σ weights_k ‖defect_k‖²)^½ over all `data` of norm one.

    The trajectory `typical`, for which that sum is `size`, only guides how much work is spent.
    """
    rows = _leading_rows(defects, weights, typical, size)
    head, tail, dropped = _Sweep(dynamics, defects, weights, rows).run(data)
    if tail > head:
        head, tail, dropped = _Sweep(dynamics, defects, weights, defects.rank).run(data)
    return float(np.sqrt(head + tail) + np.sqrt(dropped))


def block_gain(
    defects: StepDefects, weights: Array, block: Trajectory, start_defect: Array, typical: Trajectory, size: float
) -> float:
    """As `residual_gain` without impulses, where the sweep of all starts of norm one is at hand as a `block`."""

    def squared_parts(rows: int) -> tuple[float, float]:
        head = np.hstack([start_defect.T, defects.weighted(block, weights, rows)])
        return largest_eigenvalue(head @ head.T), defects.tail(rows, squares) ** 2

    squares = defects.squares(defects.split(block), weights)
    # Rows cost little here, so the tail is kept smaller.
    head, tail = squared_parts(_leading_rows(defects, weights, typical, size / 4))
    if tail > _TAIL_SHARE**2 * head:
        head, tail = squared_parts(defects.rank)
    return float(np.sqrt(head + tail))


def _leading_rows(defects: StepDefects, weights: Array, typical: Trajectory, size: float) -> int:
    """How many rows of the defects to multiply out, so that the bound on the others is small for `typical`."""
    small = np.flatnonzero(defects.tails(defects.squares(defects.split(typical), weights)) < _TAIL_SHARE * size)
    return min(ROW_GROUP * int(small[0]), defects.rank) if len(small) else defects.rank


class _Sweep:
    """One causal block sweep, which sums the Gram matrix of the first `rows` entries of the defects.

    To stay linear in K, the columns are merged now and then. Combinations whose state has died out go dormant: the
    state is dropped, which counts as one more defect, and they keep their place at the front of the Gram matrix. When
    there are many, they are closed: their share of the norm is set aside.
    """

    def __init__(self, dynamics: Dynamics, defects: StepDefects, weights: Array, rows: int) -> None:
        self._dynamics, self._defects, self._weights, self._rows = dynamics, defects, weights, rows
        self._pending: list[tuple[int, Array, Array, Array]] = []
        self._squares: Array | float = 0.0
        self._input_tail = 0.0
        self._gram, self._dormant = np.zeros((0, 0)), 0
        self._closed = self._dropped = 0.0

    def run(self, data: UnitData) -> tuple[float, float, float]:
        """The squares of three bounds: on the first rows, on the other rows, and on the dropped states."""
        dynamics, backwards = self._dynamics, self._defects.transposed
        state, self._gram = data.start, data.start_defect.T @ data.start_defect
        limit = 2 * _WINDOW
        for k in reversed(range(dynamics.steps)) if backwards else range(dynamics.steps):
            inputs, fresh = data.impulses(k)
            if state.shape[1] >= limit:
                state = self._merge(state, merges=dynamics.steps * min(fresh.shape[1] / _WINDOW, 1))
                limit = state.shape[1] + _WINDOW
            state = np.concatenate([state.T, np.zeros(fresh.shape[::-1])]).T
            mean, new = dynamics.step(k, state, fresh, backwards)
            self._pending.append((k, mean.T, state.T, inputs))
            if len(self._pending) * new.shape[1] >= _BATCH:
                self._flush()
            state = new
        self._flush()
        tail = self._defects.tail(self._rows, np.asarray(self._squares)) + np.sqrt(self._input_tail)
        return self._closed + largest_eigenvalue(self._gram), tail**2, self._dropped

    def _flush(self) -> None:
        if not self._pending:
            return
        steps, means, starts, inputs = zip(*self._pending, strict=True)
        counts = [len(block) for block in means]
        batch = self._defects.motion(np.repeat(steps, counts), np.concatenate(means), np.concatenate(starts))
        weights, stops = self._weights[batch.steps], np.cumsum(counts)
        defects = self._defects.of(batch, self._rows)
        self._squares = self._squares + self._defects.squares(batch, self._weights)

        # The inputs of a step belong to its last columns.
        widths = [block.shape[1] for block in inputs]
        fresh = np.concatenate([np.arange(stop - width, stop) for stop, width in zip(stops, widths, strict=True)])
        direct = self._defects.of_inputs(np.hstack(inputs), np.repeat(steps, widths))
        defects[fresh] += direct[:, : self._rows]
        self._input_tail += weights[fresh] @ (direct[:, self._rows :] ** 2).sum(axis=1)

        defects *= np.sqrt(weights)[:, None]
        columns = np.zeros((counts[-1], len(steps), self._rows))
        for i, (stop, count) in enumerate(zip(stops, counts, strict=True)):
            columns[:count, i] = defects[stop - count : stop]
        flat = columns.reshape(counts[-1], len(steps) * self._rows)
        total = np.zeros((self._dormant + counts[-1],) * 2)
        total[: len(self._gram), : len(self._gram)] = self._gram
        total[self._dormant :, self._dormant :] += flat @ flat.T
        self._gram, self._pending = total, []

    def _merge(self, state: Array, merges: float) -> Array:
        """Rotate the columns, and return those that live on. The sweep has about so many `merges` in all."""
        self._flush()
        mass, gram, start = self._dynamics.E.first, self._gram, self._dormant
        threshold = _DROP_SHARE**2 * (self._closed + gram.diagonal().max()) / max(merges, 1)
        energies, rotation = np.linalg.eigh(state.T @ (mass @ state))
        split = max(int((energies <= threshold).sum()), len(energies) - len(state))
        state = state @ rotation
        self._dropped += largest_eigenvalue(state[:, :split].T @ (mass @ state[:, :split]))
        gram[:, start:] = gram[:, start:] @ rotation
        gram[start:] = rotation.T @ gram[start:]
        self._dormant += split
        if (dormant := self._dormant) > _DORMANT:
            self._closed += largest_eigenvalue(gram[:dormant, :dormant])
            self._gram, self._dormant = gram[dormant:, dormant:], 0
        return state[:, split:]
