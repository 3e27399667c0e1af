"""Whole sweeps of a reduced model whose steps share one factorisation.

A single step is mostly Python's overhead. Here the sources of all steps are transformed at once, which leaves each step
one product. Small equal steps take about 2 log₂ K in all. The result is accurate only in norm, so the caller checks it.
"""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from pymor_fta.discrete.trajectory import Trajectory, first_entries
from pymor_fta.lazy import lazy_property
from pymor_fta.solvers.factors.dense import CholeskyFactor, CongruentFactor
from pymor_fta.types import Array, Factor

# Up to this many multiplications in a step, doubling is faster than a loop over the steps.
_MAX_DOUBLED = 2048


class Recursion:
    """x̄_k = M_k⁻¹ (E x_{k−1} + θτ_k s_k) for the `mass` E and the `factors` of the M_k. States are rows in here."""

    def __init__(self, factors: Sequence[Factor], mass: Array, theta: float, transposed: bool) -> None:
        self._factors, self._theta, self._transposed = factors, theta, transposed
        first = factors[0]
        self._congruence = first.congruence if isinstance(first, CongruentFactor) else None
        if self._congruence is None:
            self._from_state = self._from_mean = first.solve(mass, transposed).T
        else:
            self._from_state = mass.T @ self._congruence
            self._from_mean = self._congruence.T @ self._from_state

    @classmethod
    def if_shared(cls, factors: Sequence[Factor | None], mass: Array, theta: float, transposed: bool) -> Self | None:
        """For the `factors` of all steps, if they are one, or have one congruence."""
        known = [factor for factor in factors if factor is not None]
        shared = {id(getattr(factor, 'congruence', factor)) for factor in known}
        return cls(known, mass, theta, transposed) if len(known) == len(factors) and len(shared) == 1 else None

    def fill(self, trajectory: Trajectory, loads: Array | None) -> None:
        """Complete a `trajectory` that has its start. The `loads` θτ_k s_k have the shape (K, n, columns)."""
        steps, size, columns = trajectory.means.shape
        order = slice(None, None, -1 if trajectory.transposed else 1)
        means = np.zeros((steps, columns, size)) if loads is None else self._transformed(loads[order])
        start = trajectory.old[order][0].T @ self._from_state
        # A step with a Cholesky factor is self-adjoint. The powers of others may lose far more digits than a sweep.
        doubles = isinstance(self._factors[0], CholeskyFactor) and columns * size**2 <= _MAX_DOUBLED
        if doubles and np.isfinite(carried := self._carried_by_doubling(means, start)).all():
            means += carried
        else:
            self._add_states_in_turn(means, start, self._factors[order])
        self._complete(trajectory, means)

    def fill_impulses(self, trajectory: Trajectory, steps: Array, loads: Array) -> None:
        """As `fill`, for some `steps`. Each column of their `loads` begins one of the last columns."""
        (length, size, columns), count = trajectory.means.shape, loads.shape[2]
        means = np.zeros((length, columns, size))
        first_entries(means, count)[...] = self._transformed(loads)
        columns -= length * count
        start = trajectory.states[0].T[:columns].dot(self._from_state)
        begun = [mean[: columns + done * count] for done, mean in enumerate(means, 1)]
        self._add_states_in_turn(begun, start, [self._factors[k] for k in steps.tolist()])
        self._complete(trajectory, means)

    def _complete(self, trajectory: Trajectory, means: Array) -> None:
        """From the transformed `means`, in the order of the sweep."""
        steps, columns, size = means.shape
        order = slice(None, None, -1 if trajectory.transposed else 1)
        if self._congruence is not None:
            means = (means.reshape(steps * columns, size) @ self._congruence.T).reshape(means.shape)
        trajectory.means[order] = means.mT
        if (theta := self._theta) != 1:
            for old, mean, new in zip(trajectory.old[order], means, trajectory.new[order], strict=True):
                new[...] = old + (mean.T - old) / theta

    def _add_states_in_turn(self, means: Iterable[Array], carried: Array, factors: Sequence[Factor]) -> None:
        """`means` holds the part of each step's load. `carried`, of the state before, may have fewer rows."""
        from_mean, theta = self._from_mean, self._theta
        for mean, factor in zip(means, factors, strict=True):
            old = mean if len(mean) == len(carried) else mean[: len(carried)]
            old += carried
            if isinstance(factor, CongruentFactor):
                factor.solve_transformed(mean.T)
            image = mean.dot(from_mean)
            if theta != 1:
                image[: len(carried)] += (theta - 1) * carried
                image /= theta
            carried = image

    @np.errstate(over='ignore', invalid='ignore')
    def _carried_by_doubling(self, loads: Array, start: Array) -> Array:
        """`carried` for all of some equal steps. A power overflows also for an unstable mode that nothing excites."""
        steps, columns, size = loads.shape
        rows = loads.reshape(steps * columns, size)
        carried, shift = np.concatenate([start, rows[: len(rows) - columns] @ self._from_mean / self._theta]), columns
        for power in self._powers:
            # Each pass doubles the number of earlier steps that a row has taken in.
            later = carried[shift:]
            later += carried[:-shift].dot(power)
            shift *= 2
        return carried.reshape(loads.shape)

    @lazy_property
    def _powers(self) -> list[Array]:
        """What 1, 2, 4 and so on of the equal steps make of the carried state."""
        powers = [self._from_mean / self._theta + (1 - 1 / self._theta) * np.eye(len(self._from_mean))]
        while 2 ** len(powers) < len(self._factors):
            powers.append(powers[-1].dot(powers[-1]))
        return powers

    def _transformed(self, loads: Array) -> Array:
        steps, size, columns = loads.shape
        rows = loads.mT.reshape(steps * columns, size)
        rows = (
            self._factors[0].solve(rows.T, self._transposed).T if self._congruence is None else rows @ self._congruence
        )
        return np.ascontiguousarray(rows).reshape(steps, columns, size)
