"""The sweeps of a reduced model for all its data at once: one column for each start, each input and each multiplier.

A column is zero until its step comes. So the columns are ordered by the step in which they join.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.types import Array, OverflowingError


class UnitStep(NamedTuple):
    """Step k, for the columns that have joined."""

    k: int
    old: Array
    mean: Array
    new: Array
    source: Array
    inputs: Array
    """What drives the step, as the factor of its residual takes it."""
    shares: Array
    """Of the forcing, as one row."""


def _advance(dynamics: Dynamics, k: int, state: Array, source: Array, transposed: bool) -> tuple[Array, Array, Array]:
    old = np.hstack([state, np.zeros((len(state), source.shape[1] - state.shape[1]))])
    mean, new = dynamics.step(k, old, source, transposed)
    if not np.isfinite(new).all():
        raise OverflowingError(f'A: the states overflow at mu = {dynamics.mu}, because the system is unstable there.')
    return old, mean, new


class UnitResponse:
    """The observation as a `matrix`. Its columns are the `starts`, the forcing, and the flat control.

    `record` sees each step of the sweep.
    """

    def __init__(
        self, problem: LimitedProblem, starts: Array, record: Callable[[UnitStep], None] | None = None
    ) -> None:
        dynamics, count, inputs = problem.dynamics, starts.shape[1], problem.metric.inputs
        self.data_columns = count + 1
        self.matrix = np.zeros((len(problem.target), self.data_columns + problem.unknowns))
        self.outputs = np.zeros((dynamics.steps, problem.outputs, self.matrix.shape[1]))
        """C x̄_k."""
        state = starts
        for k in range(dynamics.steps):
            columns = self.data_columns + (k + 1) * inputs
            units, shares = np.eye(inputs, columns, columns - inputs), np.eye(1, columns, count)
            source = dynamics.B.apply(k, units) + dynamics.forcing.apply(k, shares)
            old, mean, state = _advance(dynamics, k, state, source, False)
            problem.observe_step(k, mean, self.matrix)
            self.outputs[k, :, :columns] = dynamics.C.first @ mean
            if record is not None:
                record(UnitStep(k, old, mean, state, source, units, shares))
        self.matrix[: problem.outputs] = dynamics.C.first @ state


class UnitAdjoints:
    """The backward sweep for each unit multiplier (λ, ν). Column j belongs to the row `order[j]` of the observation."""

    def __init__(self, problem: LimitedProblem) -> None:
        self._problem = problem
        rows = np.arange(len(problem.target))[:, None]
        steps = np.concatenate([problem.split(rows)[1], problem.limited_part(rows)], axis=1)
        self.order = np.concatenate([rows[: problem.outputs, 0], steps[::-1].ravel()])
        self._units = np.eye(len(rows))[:, self.order]
        start, self._source = problem.backward_data(self._units)
        self.start = start[:, : problem.outputs]

    def __iter__(self) -> Iterator[UnitStep]:
        problem, dual, state = self._problem, self._problem.dual, self.start
        final, path = problem.split(self._units)
        for k in reversed(range(dual.steps)):
            columns = problem.outputs + (dual.steps - k) * (problem.tracked + problem.limited)
            whole = self._source(k)
            source = np.zeros((dual.size, columns)) if whole is None else whole[:, :columns]
            old, mean, state = _advance(dual, k, state, source, True)
            # Without mass, the terminal cost counts as tracking in the last step.
            last = final[: len(final) * dual.algebraic] * (problem.cost.penalises_final and k == dual.steps - 1)
            inputs = np.vstack([path[k], last / dual.widths[k], problem.limited_part(self._units)[k] / dual.widths[k]])
            yield UnitStep(k, old, mean, state, source, inputs[:, :columns], np.zeros((1, columns)))
