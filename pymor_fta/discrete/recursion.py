"""Whole sweeps of a reduced model whose steps share one factorisation.

A single step is mostly Python's overhead. Here the sources of all steps are transformed at once, which leaves each step
one product. The result is accurate only in norm, so the caller checks it.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from pymor_fta.discrete.trajectory import Trajectory
from pymor_fta.solvers.factors.dense import CongruentFactor
from pymor_fta.types import Array, Factor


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
        shared = [factor.congruence if isinstance(factor, CongruentFactor) else factor for factor in factors]
        if any(part is None or part is not shared[0] for part in shared):
            return None
        return cls([factor for factor in factors if factor is not None], mass, transposed)

    def fill(self, trajectory: Trajectory, loads: Array | None, theta: float) -> None:
        """Complete a `trajectory` that has its start. The `loads` θτ_k s_k have the shape (K, n, columns)."""
        steps, size, columns = trajectory.means.shape
        order = range(steps - 1, -1, -1) if trajectory.transposed else range(steps)
        means = np.zeros((steps, columns, size)) if loads is None else self._transformed(loads)
        carried = trajectory.old[order[0]].T @ self._from_state
        for k in order:
            mean = means[k]
            mean += carried
            if isinstance(factor := self._factors[k], CongruentFactor):
                mean[...] = factor.solve_transformed(mean.T).T
            image = mean.dot(self._from_mean)
            carried = image if theta == 1 else carried + (image - carried) / theta
        if self._congruence is not None:
            means = (means.reshape(steps * columns, size) @ self._congruence.T).reshape(means.shape)
        trajectory.means[...] = means.mT
        if theta != 1:
            for k in order:
                trajectory.new[k] = trajectory.old[k] + (trajectory.means[k] - trajectory.old[k]) / theta

    def _transformed(self, loads: Array) -> Array:
        steps, size, columns = loads.shape
        rows = loads.mT.reshape(steps * columns, size)
        rows = (
            self._factors[0].solve(rows.T, self._transposed).T if self._congruence is None else rows @ self._congruence
        )
        return np.ascontiguousarray(rows).reshape(steps, columns, size)
