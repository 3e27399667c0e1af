"""Whole sweeps of a reduced model whose steps share one factorisation.

A single step is mostly Python's overhead. Here the sources of all steps are transformed at once, which leaves each step
one product. Small equal steps take about 2 log₂ K in all. The result is accurate only in norm, so the caller checks it.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from pymor_fta.discrete.trajectory import Trajectory
from pymor_fta.solvers.factors.dense import CholeskyFactor, CongruentFactor
from pymor_fta.types import Array, Factor

# Up to this many multiplications in a step, doubling is faster than a loop over the steps.
_MAX_DOUBLED = 2048


class Recursion:
    """x̄_k = M_k⁻¹ (E x_{k−1} + θτ_k s_k) for the `mass` E and the `factors` of the M_k. States are rows in here."""

    def __init__(self, factors: Sequence[Factor], mass: Array, transposed: bool) -> None:
        self._factors, self._transposed = factors, transposed
        first = factors[0]
        self._congruence = first.congruence if isinstance(first, CongruentFactor) else None
        if self._congruence is None:
            self._from_state = self._from_mean = first.solve(mass, transposed).T
        else:
            self._from_state = mass.T @ self._congruence
            self._from_mean = self._congruence.T @ self._from_state

    @classmethod
    def if_shared(cls, factors: Sequence[Factor | None], mass: Array, transposed: bool) -> Self | None:
        """For the `factors` of all steps, if they are one, or have one congruence."""
        known = [factor for factor in factors if factor is not None]
        shared = {id(getattr(factor, 'congruence', factor)) for factor in set(known)}
        return cls(known, mass, transposed) if len(known) == len(factors) and len(shared) == 1 else None

    def fill(self, trajectory: Trajectory, loads: Array | None, theta: float) -> None:
        """Complete a `trajectory` that has its start. The `loads` θτ_k s_k have the shape (K, n, columns)."""
        steps, size, columns = trajectory.means.shape
        order = slice(None, None, -1 if trajectory.transposed else 1)
        old, new = trajectory.old[order], trajectory.new[order]
        means = np.zeros((steps, columns, size)) if loads is None else self._transformed(loads[order])
        start = old[0].T @ self._from_state
        # A step with a Cholesky factor is self-adjoint. The powers of others may lose far more digits than a sweep.
        doubles = isinstance(self._factors[0], CholeskyFactor) and columns * size**2 <= _MAX_DOUBLED
        if doubles and np.isfinite(carried := self._carried_by_doubling(means, start, theta)).all():
            means += carried
        else:
            self._add_states_in_turn(means, start, theta, self._factors[order])
        if self._congruence is not None:
            means = (means.reshape(steps * columns, size) @ self._congruence.T).reshape(means.shape)
        trajectory.means[order] = means.mT
        if theta != 1:
            for k in range(steps):
                new[k] = old[k] + (means[k].T - old[k]) / theta

    def _add_states_in_turn(self, means: Array, carried: Array, theta: float, factors: Sequence[Factor]) -> None:
        """`means` holds the part of each step's load. `carried` is that of the state before the step."""
        for mean, factor in zip(means, factors, strict=True):
            mean += carried
            if isinstance(factor, CongruentFactor):
                mean.T[...] = factor.solve_transformed(mean.T)
            image = mean.dot(self._from_mean)
            carried = image if theta == 1 else carried + (image - carried) / theta

    @np.errstate(over='ignore', invalid='ignore')
    def _carried_by_doubling(self, loads: Array, start: Array, theta: float) -> Array:
        """`carried` for all of some equal steps. A power overflows also for an unstable mode that nothing excites."""
        steps, columns, size = loads.shape
        rows, power = loads.reshape(steps * columns, size), self._from_mean / theta + (1 - 1 / theta) * np.eye(size)
        carried, shift = np.concatenate([start, rows[: len(rows) - columns] @ self._from_mean / theta]), columns
        while shift < len(rows):
            # Each pass doubles the number of earlier steps that a row has taken in.
            carried[shift:] += carried[:-shift] @ power
            shift, power = 2 * shift, power @ power
        return carried.reshape(loads.shape)

    def _transformed(self, loads: Array) -> Array:
        steps, size, columns = loads.shape
        rows = loads.mT.reshape(steps * columns, size)
        rows = (
            self._factors[0].solve(rows.T, self._transposed).T if self._congruence is None else rows @ self._congruence
        )
        return np.ascontiguousarray(rows).reshape(steps, columns, size)
