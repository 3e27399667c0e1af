"""The residual gains S of the product bound: the largest residual of a reduced sweep over all data of norm one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.trajectory import Trajectory, no_source
from pymor_fta.estimators.online.leading_rows import LeadingRows, WeightedDefects
from pymor_fta.estimators.online.residuals import StepDefects
from pymor_fta.estimators.online.steady_gain import steady_gain
from pymor_fta.solvers.matrices import largest_eigenvalue
from pymor_fta.types import Array

# The columns that the sweep gains between two merges, and the merged ones that the Gram matrix holds.
_WINDOW, _DORMANT = 10, 64
# The defects that are evaluated together.
_BATCH = 256
# What the two shortcuts may add to S on a typical sweep: the rows that are only bounded, and the dropped states.
_TAIL_SHARE, _DROP_SHARE = 0.1, 0.05
# The bound on those rows sums over the impulses of all steps. Past this many, more rows keep it small.
_FEW_STEPS = 100


@dataclass(frozen=True)
class UnitData:
    """An orthonormal basis of the data of a sweep: the columns of `start`, and in each step those of the `impulses`."""

    start: Array
    start_defect: Array
    impulses: Callable[[int], tuple[Array, Array]]
    """The inputs of step k, and their source."""
    steady: bool = False
    """Whether steps of equal width have equal impulses."""


def residual_gain(
    dynamics: Dynamics, defects: StepDefects, weights: Array, data: UnitData, typical: Trajectory, size: float
) -> float:
    """A bound on (‖start defect‖² + Σ weights_k ‖defect_k‖²)^½ over all `data` of norm one.

    The trajectory `typical`, for which that sum is `size`, only guides how much work is spent.
    """
    if data.steady and dynamics.steady and defects.steady:
        inputs, source = data.impulses(0)
        # The starts are bounded apart here, which a sweep that closes no columns does better.
        if not data.start.shape[1] or dynamics.steps * source.shape[1] > _DORMANT:
            gain = steady_gain(dynamics, defects, weights, inputs, source)
            if not data.start.shape[1]:
                return gain
            block = dynamics.run(data.start, no_source, defects.transposed)
            return float(np.hypot(gain, block_gain(defects, weights, block, data.start_defect, typical, size)))
    weighted = WeightedDefects(defects, weights, typical)
    allowed = _TAIL_SHARE * size * min(1, _FEW_STEPS / dynamics.steps)
    head, tail, dropped = _Sweep(dynamics, weighted.leading(allowed)).run(data)
    if tail > head:
        head, tail, dropped = _Sweep(dynamics, weighted.leading(0)).run(data)
    return float(np.sqrt(head + tail) + np.sqrt(dropped))


def block_gain(
    defects: StepDefects, weights: Array, block: Trajectory, start_defect: Array, typical: Trajectory, size: float
) -> float:
    """As `residual_gain` without impulses, where the sweep of all starts of norm one is at hand as a `block`."""
    weighted, motion, (steps, _, columns) = (
        WeightedDefects(defects, weights, typical),
        defects.split(block),
        block.means.shape,
    )
    squares = weighted.squares(motion)

    def squared_parts(rows: LeadingRows) -> tuple[float, float]:
        entries = rows.of(motion).reshape(steps, columns, rows.count)
        gram = start_defect.T @ start_defect + (entries @ entries.mT).sum(axis=0)
        return largest_eigenvalue(gram), rows.tail(squares) ** 2

    # Rows cost little here, so the tail is kept smaller.
    head, tail = squared_parts(weighted.leading(_TAIL_SHARE * size / 4))
    if tail > _TAIL_SHARE**2 * head:
        head, tail = squared_parts(weighted.leading(0))
    return float(np.sqrt(head + tail))


class _Sweep:
    """One causal block sweep, which sums the Gram matrix of the leading `rows` of the defects.

    To stay linear in K, the columns are merged now and then. Combinations whose state has died out go dormant: the
    state is dropped, which counts as one more defect, and they keep their place at the front of the Gram matrix. When
    there are many, they are closed: their share of the norm is set aside.
    """

    def __init__(self, dynamics: Dynamics, rows: LeadingRows) -> None:
        self._dynamics, self._defects, self._rows = dynamics, rows.weighted.defects, rows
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
        tail = self._rows.tail(np.asarray(self._squares)) + np.sqrt(self._input_tail)
        return self._closed + largest_eigenvalue(self._gram), tail**2, self._dropped

    def _flush(self) -> None:
        if not self._pending:
            return
        steps, means, starts, inputs = zip(*self._pending, strict=True)
        counts = [len(block) for block in means]
        batch = self._defects.motion(np.repeat(steps, counts), np.concatenate(means), np.concatenate(starts))
        defects, stops = self._rows.of(batch), np.cumsum(counts)
        self._squares = self._squares + self._rows.weighted.squares(batch)

        # The inputs of a step belong to its last columns.
        widths = [block.shape[1] for block in inputs]
        fresh = np.concatenate([np.arange(stop - width, stop) for stop, width in zip(stops, widths, strict=True)])
        direct, rest = self._rows.of_inputs(np.hstack(inputs), np.repeat(steps, widths))
        defects[fresh] += direct
        self._input_tail += rest

        columns = np.zeros((counts[-1], len(steps), self._rows.count))
        for i, (stop, count) in enumerate(zip(stops, counts, strict=True)):
            columns[:count, i] = defects[stop - count : stop]
        flat = columns.reshape(counts[-1], len(steps) * self._rows.count)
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
