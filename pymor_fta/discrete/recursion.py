"""Whole sweeps of a reduced model whose steps share one factorisation.

A single step is mostly Python's overhead. Here the sources of all steps are transformed at once, which leaves each step
one product. The result is accurate only in norm, so the caller checks it.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from pymor_fta.discrete.trajectory import Trajectory, first_steps
from pymor_fta.solvers.factors.dense import CongruentFactor
from pymor_fta.types import Array, Factor, Grid


class Recursion:
    """x̄_k = M_k⁻¹ (E x_{k−1} + θτ_k s_k) for the `mass` E and the `factors` of the M_k. States are rows in here."""

    def __init__(self, factors: Sequence[Factor], mass: Array, grid: Grid, transposed: bool) -> None:
        self._factors, self._theta, self._transposed = factors, grid.theta, transposed
        self._reaches = (grid.theta * grid.widths)[:, None, None]
        first = factors[0]
        self._congruence = first.congruence if isinstance(first, CongruentFactor) else None
        if self._congruence is None:
            self._from_state = self._from_mean = first.solve(mass, transposed).T
        else:
            self._from_state = mass.T @ self._congruence
            self._from_mean = self._congruence.T @ self._from_state

    def fill(self, trajectory: Trajectory, sources: Array | None) -> None:
        """Complete a `trajectory` that has its start. The `sources` have the shape (K, n, columns)."""
        order = slice(None, None, -1 if trajectory.transposed else 1)
        means = np.zeros(trajectory.means.mT.shape)
        if sources is not None:
            means = self._transformed((sources * self._reaches)[order])
        self._add_states_in_turn(means, trajectory.old[order][0].T @ self._from_state, self._factors[order])
        self._complete(trajectory, means)

    def fill_impulses(self, trajectory: Trajectory, steps: Array, sources: Array) -> None:
        """As `fill`, for some `steps`. Each column of their `sources` begins one of the last columns."""
        (length, size, columns), count = trajectory.means.shape, sources.shape[2]
        means = np.zeros((length, columns, size))
        means[first_steps(length, columns, count)] = self._transformed(sources * self._reaches[steps])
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

    def _transformed(self, loads: Array) -> Array:
        steps, size, columns = loads.shape
        rows = loads.mT.reshape(steps * columns, size)
        rows = (
            self._factors[0].solve(rows.T, self._transposed).T if self._congruence is None else rows @ self._congruence
        )
        return np.ascontiguousarray(rows).reshape(steps, columns, size)
