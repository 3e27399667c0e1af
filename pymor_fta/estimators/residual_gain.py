"""The residual gains S of the product bound: the largest residual of a reduced sweep over all data of norm one."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymor_fta.estimators.residuals import StepDefects
from pymor_fta.numerics.matrices import largest_eigenvalue
from pymor_fta.numerics.system import Dynamics
from pymor_fta.numerics.types import Array

# The columns that the sweep carries before it merges them, and the defects that it evaluates together.
_WINDOW = 64
_BATCH = 256
# The last rows of the defects are bounded instead of computed, where on a typical sweep that costs at most this share.
_TAIL_SHARE = 0.1


@dataclass(frozen=True)
class UnitData:
    """An orthonormal basis of the data of a sweep: the columns of `start`, and in each step those of the `impulses`."""

    start: Array
    start_defect: Array
    impulses: Callable[[int], tuple[Array, Array]] | None = None
    """The inputs of step k, and their source."""


def residual_gain(
    dynamics: Dynamics, defects: StepDefects, weights: Array, data: UnitData, typical: Array, size: float
) -> float:
    """A bound on (‖start defect‖² + Σ weights_k ‖defect_k‖²)^½ over all `data` of norm one.

    The trajectory `typical`, for which that sum is `size`, only guides how much work is spent.
    """
    lengths = np.sqrt(weights @ defects.coefficients(typical) ** 2)
    choices = range(0, defects.rank, 16)
    index = bisect_left(choices, True, key=lambda rows: defects.tail(rows, lengths) < _TAIL_SHARE * size)
    rows = choices[index] if index < len(choices) else defects.rank
    head, tail, dropped = _Sweep(dynamics, defects, weights, rows).run(data)
    if tail > 3 * head:
        head, tail, dropped = _Sweep(dynamics, defects, weights, defects.rank).run(data)
    return float(np.sqrt(head + tail) + np.sqrt(dropped))


class _Sweep:
    """One causal block sweep, which sums the Gram matrix of the first `rows` entries of the defects.

    As long as no columns are merged, its largest eigenvalue is the exact squared norm of those rows. To stay linear in
    K, combinations of columns whose state has died out are closed. Their share of the norm is set aside, and the state
    that is dropped counts as one more defect.
    """

    def __init__(self, dynamics: Dynamics, defects: StepDefects, weights: Array, rows: int) -> None:
        self._dynamics, self._defects, self._weights, self._rows = dynamics, defects, weights, rows
        self._buffer = defects.buffer(0)
        self._used = 0
        self._pending: list[tuple[int, int, Array | None]] = []
        self._squares, self._input_tail = np.zeros(self._buffer.shape[1]), 0.0
        self._gram = np.zeros((0, 0))

    def run(self, data: UnitData) -> tuple[float, float, float]:
        """The squares of three bounds: on the first rows, on the other rows, and on the dropped states."""
        dynamics, backwards = self._dynamics, self._defects.transposed
        state, self._gram = data.start, data.start_defect.T @ data.start_defect
        closed = dropped = 0.0
        limit = _WINDOW
        for k in reversed(range(dynamics.steps)) if backwards else range(dynamics.steps):
            if data.impulses is not None and state.shape[1] >= limit:
                state, share, energy = self._merge(state, closed)
                closed, dropped = closed + share, dropped + energy
                limit = max(_WINDOW, state.shape[1] + _WINDOW // 2)
            inputs = source = None
            if data.impulses is not None:
                inputs, fresh = data.impulses(k)
                old, count = state, state.shape[1]
                state, source = np.zeros((2, count + fresh.shape[1], len(fresh))).transpose(0, 2, 1)
                state[:, :count], source[:, count:] = old, fresh
            mean, new = dynamics.step(k, state, source, backwards)
            self._queue(k, mean, new - state, inputs)
            state = new
        self._flush()
        tail = self._defects.tail(self._rows, np.sqrt(self._squares)) + np.sqrt(self._input_tail)
        return closed + largest_eigenvalue(self._gram), tail**2, dropped

    def _queue(self, k: int, means: Array, changes: Array, inputs: Array | None) -> None:
        count = means.shape[1]
        if self._used + count > len(self._buffer):
            self._flush()
            if count > len(self._buffer):
                self._buffer = self._defects.buffer(max(_BATCH, 2 * count))
        self._defects.stack(k, means, changes, self._buffer[self._used : self._used + count])
        self._used += count
        self._pending.append((k, count, inputs))

    def _flush(self) -> None:
        if not self._pending:
            return
        steps, counts, _ = zip(*self._pending, strict=True)
        coefficients = self._buffer[: self._used]
        defects = self._defects.of(coefficients, self._rows)
        self._squares += self._weights[np.repeat(steps, counts)] @ np.square(coefficients, out=coefficients)
        total = np.zeros((self._pending[-1][1],) * 2)
        total[: len(self._gram), : len(self._gram)] = self._gram
        stop = 0
        for k, count, inputs in self._pending:
            stop += count
            if inputs is not None:
                direct = self._defects.B.apply(k, inputs)
                defects[stop - inputs.shape[1] : stop] += direct[: self._rows].T
                self._input_tail += self._weights[k] * np.vdot(direct[self._rows :], direct[self._rows :])
            block = defects[stop - count : stop]
            total[:count, :count] += self._weights[k] * (block @ block.T)
        self._gram, self._used, self._pending = total, 0, []

    def _merge(self, state: Array, closed: float) -> tuple[Array, float, float]:
        """The columns that live on, the squared norm of the closed ones, and the energy of their state."""
        self._flush()
        mass, gram = self._dynamics.E.first, self._gram
        # Each dropped state is small against S, and so is their root sum of squares.
        threshold = 1e-3 * (closed + gram.trace() / len(gram)) / self._dynamics.steps
        energies, directions = np.linalg.eigh(state.T @ (mass @ state))
        split = max(int((energies <= threshold).sum()), len(energies) - len(state))
        kept, closing = directions[:, split:], directions[:, :split]
        rest, self._gram = state @ closing, kept.T @ gram @ kept
        return state @ kept, largest_eigenvalue(closing.T @ gram @ closing), largest_eigenvalue(rest.T @ (mass @ rest))
