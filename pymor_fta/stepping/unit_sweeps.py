"""The sweeps for all data at once: one column for each start, each input and each multiplier.

A column is zero until its step comes. So the columns are ordered by the step in which they join. If all steps are
alike, a later column repeats the first one with a delay, and is not swept.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from pymor_fta.linalg.blocks import hstack, zeros
from pymor_fta.linalg.matrices import columns_of
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import Array, Block

# The most disturbances times steps.
MAX_LOADS = 4000


class Delays:
    """Of a sweep that has some `fixed` columns, and gains `fresh` ones in each of its `steps`."""

    def __init__(self, fixed: int, fresh: int, steps: int, alike: bool) -> None:
        self._fixed, self._fresh, self._steps, self._alike = fixed, fresh, steps, alike
        self._histories: dict[Hashable, tuple[int, Array]] = {}

    def swept(self, done: int) -> int:
        """The columns that are swept in the step after `done` others."""
        return self._fixed + self._fresh * (1 if self._alike else done + 1)

    def widened(self, name: Hashable, values: Array) -> Array:
        """From the swept columns to all that have joined. Call it once a step for each `name`, and only read it."""
        if not self._alike:
            return values
        if name not in self._histories:
            self._histories[name] = 0, np.empty((*values.shape[:-1], self._fixed + self._steps * self._fresh))
        done, history = self._histories[name]
        self._histories[name] = done + 1, history
        # The fresh values of the earlier steps stay to the right, and now stand for the columns that joined later.
        joined = history[..., (self._steps - 1 - done) * self._fresh :]
        joined[..., : values.shape[-1]] = values
        return joined


def response_of(problem: ControlProblem) -> Array:
    """The matrix from a flat control to the observation. It holds few states at a time, and so serves a full model."""
    dynamics, inputs, unknowns = problem.dynamics, problem.metric.inputs, problem.unknowns
    if not problem.steady:
        blocks = (np.eye(unknowns, min(FEW_OUTPUTS, unknowns - k), -k) for k in range(0, unknowns, FEW_OUTPUTS))
        data = (dynamics.driven(units.reshape(dynamics.steps, inputs, -1), False) for units in blocks)
        return np.hstack([problem.sweep_observations(*each) for each in data])
    response, delays = np.zeros((len(problem.target), unknowns)), Delays(0, inputs, dynamics.steps, alike=True)
    impulse, parts = columns_of(dynamics.B.first), (problem.split(response)[1], problem.limited_part(response))
    for k, mean, new in dynamics.sweep(zeros(dynamics.size, inputs), lambda k: None if k else impulse):
        problem.observe_step(k, mean, new, response)
        for name, part in enumerate(parts):
            part[k, :, : (k + 1) * inputs] = delays.widened(name, part[k, :, :inputs])
        response[: problem.outputs, : (k + 1) * inputs] = delays.widened('final', dynamics.C.first @ new)
    return response


class UnitStep(NamedTuple):
    """Step k, for the columns that are swept."""

    k: int
    old: Array
    mean: Array
    new: Array
    source: Array
    inputs: Array
    """What drives the step, as the factor of its residual takes it."""
    shares: Array
    """What the forcing is applied to: the share of f, and the disturbances."""
    delays: Delays


def _advance(dynamics: Dynamics, k: int, state: Array, source: Array, transposed: bool) -> tuple[Array, Array, Array]:
    old = np.hstack([state, np.zeros((len(state), source.shape[1] - state.shape[1]))])
    mean, new = dynamics.step(k, old, source, transposed)
    dynamics.check_finite(new)
    return old, mean, new


class UnitResponse:
    """The observation as a `matrix`. Its columns are the `starts`, f, the flat disturbance, and the flat control.

    `record` sees each step of the sweep. It is `steady` if it treats all steps alike. In the sweep the disturbances of
    a step come beside its inputs, and `order` takes those columns to ours.
    """

    def __init__(
        self,
        problem: ControlProblem,
        starts: Array,
        record: Callable[[UnitStep], None] | None = None,
        steady: bool = True,
    ) -> None:
        dynamics, inputs, loads = problem.dynamics, problem.metric.inputs, problem.dynamics.system.disturbances
        fixed, fresh, width = starts.shape[1] + 1, inputs + loads, unit_columns(problem, starts)
        by_step = np.arange(fixed, width).reshape(dynamics.steps, fresh)
        self.order = np.concatenate([np.arange(fixed), by_step[:, inputs:].ravel(), by_step[:, :inputs].ravel()])
        self.data_columns = width - problem.unknowns
        matrix, outputs = np.zeros((len(problem.target), width)), np.zeros((dynamics.steps, problem.outputs, width))
        ends = np.zeros((dynamics.steps, dynamics.size * bool(problem.cost.region), width))
        alike = steady and dynamics.steady and (not loads or dynamics.forcing.steady)
        state, delays = starts, Delays(fixed, fresh, dynamics.steps, alike)
        for k in range(dynamics.steps):
            units, shares = np.split(np.eye(fresh, delays.swept(k), fixed + k * fresh), [inputs])
            shares = np.vstack([np.eye(1, delays.swept(k), fixed - 1), shares])
            source = dynamics.B.apply(k, units) + dynamics.forcing.apply(k, shares)
            old, mean, state = _advance(dynamics, k, state, source, False)
            means, states = delays.widened('mean', mean), delays.widened('new', state)
            problem.observe_step(k, means, states, matrix)
            outputs[k, :, : means.shape[1]] = dynamics.C.first @ means
            ends[k, :, : states.shape[1]] = states[: ends.shape[1]]
            if record is not None:
                record(UnitStep(k, old, mean, state, source, units, shares, delays))
        matrix[: problem.outputs] = dynamics.C.first @ states
        self.matrix, self.outputs = self.ordered(matrix), self.ordered(outputs)
        """The second holds C x̄_k."""
        self.states = self.ordered(ends)
        """The x_k, if the problem has a region."""

    def ordered(self, table: Array) -> Array:
        """From the columns of the sweep to ours."""
        return table if (np.diff(self.order) > 0).all() else table.take(self.order, axis=-1)


def unit_columns(problem: ControlProblem, starts: Array) -> int:
    if (loads := problem.dynamics.steps * problem.dynamics.system.disturbances) > MAX_LOADS:
        raise ValueError(
            f'The dense program of a reduced model takes {MAX_LOADS} values of the disturbance, but these steps have '
            f'{loads}. Use fewer steps or disturbances.'
        )
    return starts.shape[1] + 1 + loads + problem.unknowns


def delayed_responses(problem: ControlProblem, read: Callable[[int, Block], Array]) -> list[Array]:
    """For each step k, the matrix from the inputs so far to what is `read` of x_k. Steps that are alike share it."""
    dynamics, inputs, responses = problem.dynamics, problem.metric.inputs, []
    state, delays = zeros(dynamics.size, 0), Delays(0, inputs, dynamics.steps, problem.steady)
    for k in range(dynamics.steps):
        units = np.eye(inputs, delays.swept(k), k * inputs)
        state = hstack([state, zeros(dynamics.size, units.shape[1] - state.shape[1])])
        state = dynamics.step(k, state, dynamics.B.apply(k, units))[1]
        dynamics.check_finite(state)
        responses.append(delays.widened('read', read(k, state)))
    return responses


class UnitAdjoints:
    """The backward sweep for each unit multiplier (λ, ν). Column j belongs to the row `order[j]` of the observation.

    Its reader is `steady` if it treats all steps alike. It takes the multipliers of the limited outputs term by term,
    each with its column of the `limit_coefficients`.
    """

    def __init__(self, problem: ControlProblem, steady: bool, limit_coefficients: Array) -> None:
        self._problem, count = problem, problem.dual.steps
        steady = steady and bool((limit_coefficients == limit_coefficients[0]).all())
        alike = steady and problem.steady
        self._delays = Delays(problem.outputs, problem.tracked + problem.limited, count, alike)
        rows = np.arange(len(problem.target))[:, None]
        steps = np.concatenate([problem.split(rows)[1], problem.limited_part(rows)], axis=1)
        self.order = np.concatenate([rows[: problem.outputs, 0], steps[::-1].ravel()])
        self._units = np.eye(len(rows))[:, self.order[: self._delays.swept(count - 1)]]
        limited = problem.limited_part(self._units)
        self._limit_inputs = [problem.on_means(values[:, None, None] * limited) for values in limit_coefficients.T]
        start, self._source = problem.backward_data(self._units)
        self.start = start[:, : problem.outputs]

    def __iter__(self) -> Iterator[UnitStep]:
        problem, dual, state = self._problem, self._problem.dual, self.start
        final, path = problem.split(self._units)
        for k in reversed(range(dual.steps)):
            columns = self._delays.swept(dual.steps - 1 - k)
            whole = self._source(k)
            source = np.zeros((dual.size, columns)) if whole is None else whole[:, :columns]
            old, mean, state = _advance(dual, k, state, source, True)
            # Without mass, the terminal cost counts as tracking in the last step.
            last = final[: len(final) * dual.algebraic] * (problem.cost.penalises_final and k == dual.steps - 1)
            inputs = np.vstack([path[k], last / dual.widths[k], *(term[k] for term in self._limit_inputs)])
            yield UnitStep(k, old, mean, state, source, inputs[:, :columns], np.zeros((1, columns)), self._delays)
