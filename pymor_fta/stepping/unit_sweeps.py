"""The sweeps for all data at once: one column for each start, each input and each multiplier.

A column is zero until its step comes. So the columns are ordered by the step in which they join.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymor_fta.linalg.blocks import hstack, side_by_side, zeros
from pymor_fta.linalg.matrices import columns_of
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.stepping.delays import Portion, delayed, portions_of
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.trajectory import Loads, StackedSource, Sweep, Trajectory, stacked
from pymor_fta.types import ROUNDING, Array, Block

# The most disturbances times steps.
MAX_LOADS = 4000


class UnitSteps(NamedTuple):
    """A `portion` of a sweep, with its steps side by side. They have the matrices of step `k`, but not its forcing."""

    portion: Portion
    k: int
    steps: Array
    """That of each column."""
    old: Array
    mean: Array
    new: Array
    source: Array
    inputs: Array
    """What drives a step, as the factor of its residual takes it."""
    shares: Array
    """What the forcing is applied to: the share of f, and the disturbances."""


def observe(
    problem: ControlProblem, portion: Portion, k: int, mean: Block, new: Block, matrix: Array, envelopes: bool = False
) -> None:
    """Fill in what a `portion` with the matrices of step `k` gives of the `matrix` of the observation."""
    if problem.tracked:
        tracker = problem.tracker.magnitude if envelopes else problem.tracker
        portion.place(problem.split(matrix)[1], tracker.apply(k, mean))
    if problem.limited:
        limiter = problem.limiter.magnitude if envelopes else problem.limiter
        portion.place(problem.limited_part(matrix), limiter.apply(k, new))
    final = problem.dynamics.C.magnitude if envelopes else problem.dynamics.C
    portion.place_last(matrix[: problem.outputs], final.first @ new)


def response_of(problem: ControlProblem) -> Array:
    """The matrix from a flat control to the observation. It holds few states at a time, and so serves a full model."""
    dynamics, inputs, unknowns = problem.dynamics, problem.metric.inputs, problem.unknowns
    if not problem.steady:
        blocks = (np.eye(unknowns, min(FEW_OUTPUTS, unknowns - k), -k) for k in range(0, unknowns, FEW_OUTPUTS))
        data = (dynamics.driven(units.reshape(dynamics.steps, inputs, -1), False) for units in blocks)
        return np.hstack([problem.sweep_observations(*each) for each in data])
    impulse, lags = columns_of(dynamics.B.first), np.zeros((len(problem.target), inputs))
    response = np.zeros((len(lags), unknowns))
    for k, mean, new in dynamics.sweep(zeros(dynamics.size, inputs), lambda k: None if k else impulse):
        problem.observe_step(k, mean, new, lags)
        Portion(dynamics.steps, k, 1, 0, inputs).place_last(response[: problem.outputs], dynamics.C.first @ new)
    whole = Portion(dynamics.steps, 0, dynamics.steps, 0, inputs)
    whole.place(problem.split(response)[1], side_by_side(problem.split(lags)[1]))
    whole.place(problem.limited_part(response), side_by_side(problem.limited_part(lags)))
    return response


def delayed_responses(problem: ControlProblem, read: Callable[[int, Block, Array, Block], Array]) -> list[Array]:
    """For each step, the matrix from all inputs so far to what is `read` of its old state, inputs and new state."""
    dynamics, inputs, steady = problem.dynamics, problem.metric.inputs, problem.steady
    state, responses = zeros(dynamics.size, 0), []
    for k in range(dynamics.steps):
        units = np.eye(inputs, inputs * (1 if steady else k + 1), k * inputs)
        old = hstack([state, zeros(dynamics.size, units.shape[1] - state.shape[1])])
        state = dynamics.step(k, old, dynamics.B.apply(k, units))[1]
        dynamics.check_finite(state)
        responses.append(read(k, old, units, state))
    return delayed(responses) if steady else responses


def _run_alike(dynamics: Dynamics, start: Array, sources: Array, transposed: bool) -> Trajectory:
    """Most θ-steps need no refinement. To check them all at once takes a tenth of the time."""
    if dynamics.refines and not dynamics.grid.exact:
        quick = Dynamics(dynamics.system, dynamics.mu, refine=False).run(start, StackedSource(sources), transposed)
        old, means, loads = (side_by_side(part) for part in (quick.old, quick.means, sources))
        (E, A), reach, moduli = dynamics.operators(transposed), dynamics.theta * dynamics.widths[0], np.abs(means)
        defects = E.first @ (old - means) + reach * (A.first @ means + loads)
        sizes = E.magnitude.first @ (np.abs(old) + moduli) + reach * (A.magnitude.first @ moduli + np.abs(loads))
        if (np.abs(defects) <= ROUNDING * sizes)[dynamics.system.rows.free].all():
            return quick
    return dynamics.run(start, StackedSource(sources), transposed)


def _unit_steps(
    dynamics: Dynamics, portions: list[Portion], sweep: Sweep, inputs: Array, shares: Array
) -> Iterator[UnitSteps]:
    """The source of the `sweep`, and the stacks of `inputs` and `shares`, have the columns of the last portion."""
    (state, source, transposed), order = sweep, slice(None, None, -1 if sweep.transposed else 1)
    for portion in portions:
        steps, swept = np.arange(dynamics.steps)[order][portion.done :][: portion.length], portion.swept
        state = np.hstack([state, np.zeros((len(state), swept - state.shape[1]))])
        sources = np.zeros((len(steps), *state.shape))
        if len(portions) == 1:
            sources = sources if (given := stacked(source, sources.shape)) is None else given
            whole = _run_alike(dynamics, state, sources, transposed)
            old, means, new, sources = (part[order] for part in (whole.old, whole.means, whole.new, sources))
        else:
            old, means, new = np.empty((3, *sources.shape))
            for j, k in enumerate(steps.tolist()):
                old[j], sources[j] = state, 0 if (block := source(k)) is None else block[:, :swept]
                means[j], new[j] = dynamics.step(k, state, sources[j], transposed)
                state = new[j]
            dynamics.check_finite(state)
        stacks = old, means, new, sources, inputs[steps, :, :swept], shares[steps, :, :swept]
        yield UnitSteps(portion, int(steps[0]), steps.repeat(swept), *map(side_by_side, stacks))


class UnitResponse:
    """The observation as a `matrix`. Its columns are the `starts`, f, the flat disturbance, and the flat control.

    `record` sees each portion of the sweep. It is `steady` if it treats all steps alike. In the sweep the disturbances
    of a step come beside its inputs, and `order` takes those columns to ours.
    """

    def __init__(
        self,
        problem: ControlProblem,
        starts: Array,
        record: Callable[[UnitSteps], None] | None = None,
        steady: bool = True,
    ) -> None:
        dynamics, inputs, loads = problem.dynamics, problem.metric.inputs, problem.dynamics.system.disturbances
        fixed, fresh, width = starts.shape[1] + 1, inputs + loads, unit_columns(problem, starts)
        by_step = np.arange(fixed, width).reshape(dynamics.steps, fresh)
        self.order = np.concatenate([np.arange(fixed), by_step[:, inputs:].ravel(), by_step[:, :inputs].ravel()])
        self.data_columns = width - problem.unknowns
        alike = steady and problem.steady and (not loads or dynamics.forcing.steady)
        portions = portions_of(dynamics.steps, dynamics.size, fixed, fresh, alike)
        impulses = np.eye(dynamics.steps * fresh, portions[-1].swept, fixed).reshape(dynamics.steps, fresh, -1)
        units, shares = impulses[:, :inputs], np.pad(impulses[:, inputs:], [(0, 0), (1, 0), (0, 0)])
        shares[:, 0, fixed - 1] = 1
        sweep = Sweep(starts, Loads((dynamics.B, units), (dynamics.forcing, shares)), False)

        matrix, outputs = np.zeros((len(problem.target), width)), np.zeros((dynamics.steps, problem.outputs, width))
        ends = np.zeros((dynamics.steps, dynamics.size * bool(problem.cost.region), width))
        for part in _unit_steps(dynamics, portions, sweep, units, shares):
            observe(problem, part.portion, part.k, part.mean, part.new, matrix)
            part.portion.place(outputs, dynamics.C.first @ part.mean)
            part.portion.place(ends, part.new[: ends.shape[1]])
            if record is not None:
                record(part)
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


class UnitAdjoints:
    """The backward sweep for each unit multiplier (λ, ν). Column j belongs to the row `order[j]` of the observation.

    Its reader is `steady` if it treats all steps alike. It takes the multipliers of the limited outputs term by term,
    each with its column of the `limit_coefficients`.
    """

    def __init__(self, problem: ControlProblem, steady: bool, limit_coefficients: Array) -> None:
        self._dual = dual = problem.dual
        alike = steady and problem.steady and bool((limit_coefficients == limit_coefficients[0]).all())
        self._portions = portions_of(dual.steps, dual.size, problem.outputs, problem.tracked + problem.limited, alike)
        rows = np.arange(len(problem.target))[:, None]
        steps = np.concatenate([problem.split(rows)[1], problem.limited_part(rows)], axis=1)
        self.order = np.concatenate([rows[: problem.outputs, 0], steps[::-1].ravel()])
        units = (rows == self.order[: self._portions[-1].swept]).astype(float)
        start, self._source = problem.backward_data(units)
        self.start = start[:, : problem.outputs]

        (final, path), limited = problem.split(units), problem.limited_part(units)
        # Without mass, the terminal cost counts as tracking in the last step.
        last = np.zeros((dual.steps, len(final) * dual.algebraic, units.shape[1]))
        last[-1] = final[: last.shape[1]] * problem.cost.penalises_final / dual.widths[-1]
        of_limits = [problem.on_means(values[:, None, None] * limited) for values in limit_coefficients.T]
        self._inputs = np.concatenate([path, last, *of_limits], axis=1)

    def __iter__(self) -> Iterator[UnitSteps]:
        no_forcing = np.zeros((self._dual.steps, 1, self._inputs.shape[2]))
        return _unit_steps(self._dual, self._portions, Sweep(self.start, self._source, True), self._inputs, no_forcing)
