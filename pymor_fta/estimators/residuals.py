"""Defects of reduced solutions, in small coordinates whose Euclidean norm is the norm of the defect."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.numerics.affine import Affine
from pymor_fta.numerics.matrices import largest_eigenvalue
from pymor_fta.numerics.system import Dynamics
from pymor_fta.numerics.types import Array, Grid

# Columns that `residual_gain` carries before it merges them, and that it evaluates together.
_WINDOW = 64
_BATCH = 256


@dataclass(frozen=True, eq=False)
class Defect:
    """The difference between `data` applied to some values and its approximation in a `basis`."""

    data: Affine
    basis: Affine

    def of(self, mu: Mu, values: Array, coefficients: Array) -> Array:
        return self.data.at(mu).first @ values - self.basis.at(mu).first @ coefficients

    def norm(self, mu: Mu, values: Array, coefficients: Array) -> float:
        return float(np.linalg.norm(self.of(mu, values, coefficients)))


@dataclass(frozen=True, eq=False)
class Residual:
    """The defect A x̄ + B u + f − E Δx / τ of a step. For the adjoint, the parts are those of the backward sweep."""

    E: Affine
    A: Affine
    B: Affine
    forcing: Affine


class StepDefects:
    """A `Residual` at one parameter."""

    def __init__(self, residual: Residual, mu: Mu, grid: Grid, transposed: bool = False) -> None:
        self.grid, self.transposed = grid, transposed
        self.E = residual.E.at(mu).first
        self.A, self.B, self.forcing = (part.at(mu, grid.stages) for part in (residual.A, residual.B, residual.forcing))

    def of(self, steps: Array, means: Array, changes: Array) -> Array:
        """The defects without input and forcing. Column j belongs to step `steps[j]`."""
        return self.A.apply_each(means, steps) - self.E @ (changes / self.grid.widths[steps])

    def norms(self, states: Array, inputs: Array | None = None, forced: bool = False) -> Array:
        """The K norms for a trajectory of shape (K + 1, k, 1) in the order of time, with `inputs` (K, m, 1)."""
        old, new = states[:-1, :, 0].T, states[1:, :, 0].T
        if self.transposed:
            old, new = new, old
        steps = np.arange(old.shape[1])
        defects = self.of(steps, old + self.grid.theta * (new - old), new - old)
        if inputs is not None and self.B.terms:
            defects += self.B.apply_each(inputs[:, :, 0].T)
        if forced and self.forcing.terms:
            defects += self.forcing.apply_each(np.ones((1, len(steps))))
        return np.linalg.norm(defects, axis=0)


def residual_gain(
    dynamics: Dynamics,
    defects: StepDefects,
    weights: Array,
    start: Array,
    start_defect: Array,
    impulses: Callable[[int], tuple[Array, Array]] | None,
) -> float:
    """A bound S on (‖start defect‖² + Σ weights_k ‖defect_k‖²)^½ over all data of norm one.

    The data are the columns of `start`, and in step k the columns of `impulses(k)`: its inputs and their source. Without
    merging, S is the exact spectral norm. To stay linear in K, combinations of columns whose state has died out are
    closed: their share of the norm is set aside, and the state that is dropped counts as one more defect.
    """
    state, gram = start, start_defect.T @ start_defect
    closed = dropped = 0.0
    limit = _WINDOW
    pending: list[tuple[int, Array, Array, Array | None]] = []
    order = range(dynamics.steps)[:: -1 if defects.transposed else 1]
    for k in order:
        inputs = source = None
        if impulses is not None:
            inputs, fresh = impulses(k)
            source = np.hstack([np.zeros_like(state), fresh])
            state = np.hstack([state, np.zeros_like(fresh)])
        mean, new = dynamics.step(k, state, source, defects.transposed)
        pending.append((k, mean, new - state, inputs))
        state = new
        full = impulses is not None and state.shape[1] >= limit
        if full or k == order[-1] or len(pending) * state.shape[1] >= _BATCH:
            gram = _accumulate(gram, pending, defects, weights)
            pending = []
        if full and k != order[-1]:
            # Each dropped state is small against S, and so is their root sum of squares.
            threshold = 1e-3 * (closed + gram.trace() / len(gram)) / dynamics.steps
            kept, closing = _split_by_energy(state, dynamics.E.first, threshold)
            rest = state @ closing
            dropped += largest_eigenvalue(rest.T @ (dynamics.E.first @ rest))
            closed += largest_eigenvalue(closing.T @ gram @ closing)
            state, gram = state @ kept, kept.T @ gram @ kept
            limit = max(_WINDOW, state.shape[1] + _WINDOW // 2)
    return float(np.sqrt(closed + largest_eigenvalue(gram)) + np.sqrt(dropped))


def _accumulate(
    gram: Array, pending: list[tuple[int, Array, Array, Array | None]], defects: StepDefects, weights: Array
) -> Array:
    steps, means, changes, inputs = zip(*pending, strict=True)
    counts = [mean.shape[1] for mean in means]
    block = defects.of(np.repeat(steps, counts), np.hstack(means), np.hstack(changes))
    total = np.zeros((counts[-1], counts[-1]))
    total[: len(gram), : len(gram)] = gram
    for k, fresh, stop, count in zip(steps, inputs, np.cumsum(counts), counts, strict=True):
        if fresh is not None:
            block[:, stop - fresh.shape[1] : stop] += defects.B.apply(k, fresh)
        columns = block[:, stop - count : stop]
        total[:count, :count] += weights[k] * (columns.T @ columns)
    return total


def _split_by_energy(state: Array, mass: Array, threshold: float) -> tuple[Array, Array]:
    """Orthonormal combinations of the columns: those whose energy exceeds `threshold`, and the others."""
    energies, directions = np.linalg.eigh(state.T @ (mass @ state))
    split = max(int((energies <= threshold).sum()), len(energies) - len(state))
    return directions[:, split:], directions[:, :split]
