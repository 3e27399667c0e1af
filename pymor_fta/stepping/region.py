"""The limited outputs of a region, which are too many for a matrix. Their values and rows come on request.

A value has the index (step, node, output). The last node is the end of the step. If hard limits hold inside exact
steps, the nodes before it are the Bernstein coefficients of `BetweenSteps`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pymor_fta.stepping.between_steps import BetweenSteps
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.unit_sweeps import delayed_responses
from pymor_fta.types import Array, Block

# The most values of a region in one window, and the most entries that it may keep for its rows.
MAX_REGION_VALUES = 50_000_000


class Origin(NamedTuple):
    """What the values of a region depend on, beside the control."""

    start: Array
    """The initial state as a column. Only inner nodes need it."""
    drive: Array
    """As in `Dynamics`."""
    free: Array
    """What the region carries under the zero control, a row for each step."""


class RegionCourse(NamedTuple):
    """Under one control."""

    carried: Array
    """For each step and node."""
    edges: Array
    """The values at the first and at the last node of each step."""
    bulges: Array
    """For each step. No value of an output is beyond its edges by more than its `scales` times that."""

    @property
    def ends(self) -> Array:
        return self.edges[:, -1]


class InnerErrors(NamedTuple):
    """What parts the outputs from the values inside the steps."""

    rests: Array
    """For each step and node. An output may pass its values by its `scales` times that."""
    after_change: float
    """As for a `Course`."""
    sizes: Array
    """For each step and output, of what is added up."""
    mismatches: Array
    """For each step and output, between the end of the step and its last Bernstein coefficient."""


class Region:
    """For the `problem`. It *carries* the states if they are few, and else the outputs themselves.

    The `responses` take the flat inputs up to each step to what is carried at its end.
    """

    def __init__(self, problem: ControlProblem, responses: Sequence[Array]) -> None:
        assert problem.cost.region is not None
        self._problem, self._responses = problem, responses
        self._operators = problem.limiter.stack() if _carries_states(problem) else None
        self.hard = np.isinf(penalty := problem.cost.region.penalty)
        self.penalties = np.outer(problem.grid.widths, np.where(self.hard, 0, penalty))
        """τ times the penalty of each soft limit, for each step and output."""
        self.between: BetweenSteps | None = None
        self.nodes, self.scales = 1, np.zeros(len(penalty))
        if problem.grid.exact and self.hard.any() and problem.cost.region.inside:
            self.between = BetweenSteps(problem, MAX_REGION_VALUES)
            self.nodes, self.scales = self.between.nodes, self.between.scales

    @classmethod
    def of_full_model(cls, problem: ControlProblem) -> Self:
        rows = problem.dynamics.size if _carries_states(problem) else problem.limiter.shape[0]
        if not problem.steady and rows * problem.dynamics.steps * problem.unknowns > 2 * MAX_REGION_VALUES:
            raise ValueError(
                f'output_limits: steps that differ need a matrix from the {problem.unknowns} values of the control to '
                f'{rows} outputs in each step, which is past {MAX_REGION_VALUES:.0e} entries. Use fewer steps, or a '
                'reduced model.'
            )
        return cls(problem, delayed_responses(problem, lambda k, _old, _inputs, new: _carried_of(problem, k, new)))

    def carried(self, control: Array, magnitudes: bool = False) -> Array:
        """What a flat `control` adds to `Origin.free`, or the `magnitudes` of that."""
        parts = map(np.abs, self._responses) if magnitudes else self._responses
        return np.array([part.dot(control[: part.shape[1]]) for part in parts])

    def outputs(self, carried: Array, magnitudes: bool = False) -> Array:
        """From a stack with an entry for each step, whose last axis is what is `carried`."""
        if self._operators is None:
            return carried
        operators = np.abs(self._operators) if magnitudes else self._operators
        flat = carried.reshape(len(operators), math.prod(carried.shape[:-1]) // len(operators), carried.shape[-1])
        return (flat @ operators.mT).reshape(*carried.shape[:-1], -1)

    def course(self, origin: Origin, control: Array) -> RegionCourse:
        ends = origin.free + self.carried(control)
        if (between := self.between) is None:
            return RegionCourse(ends[:, None], self.outputs(ends)[:, None], np.zeros(len(ends)))
        old = np.hstack([origin.start, ends[:-1].T])
        states = between.coefficients(old, control.reshape(len(ends), -1).T, origin.drive)
        states = states.reshape(len(ends), self.nodes, -1)
        states[:, -1] = ends
        chords = states[:, :1] + between.shares[:, None] * (states[:, -1:] - states[:, :1])
        bulges = np.linalg.norm(np.concatenate(states - chords) @ between.gauge.T, axis=1)
        return RegionCourse(states, self.outputs(states[:, [0, -1]]), bulges.reshape(len(ends), -1).max(axis=1))

    def extremes(self, course: RegionCourse, widths: Array) -> Array:
        """For each step and output, bounds on its highest value and on minus its lowest, in the order (lower, upper).

        The `widths` of each step and node, times the `scales`, count as part of the values.
        """
        spreads = np.outer(course.bulges + widths.max(axis=1), self.scales)
        return np.array([spreads - course.edges.min(axis=1), spreads + course.edges.max(axis=1)])

    def values(self, course: RegionCourse, steps: Array, outputs: Array) -> Array:
        """At all nodes, for each pair of one of the `steps` and one of the `outputs`."""
        if self.between is None:
            return course.ends[steps, outputs, None]
        assert self._operators is not None
        values = np.empty((len(steps), self.nodes))
        for k in np.unique(steps).tolist():
            chosen = np.flatnonzero(steps == k)
            values[chosen] = self._operators[k % len(self._operators)][outputs[chosen]] @ course.carried[k].T
        return values

    def inner_errors(self, origin: Origin, control: Array, course: RegionCourse) -> InnerErrors:
        assert self.between is not None
        ends = course.carried[:, -1]
        inner = self.between.course(np.hstack([origin.start, ends[:-1].T]), control, origin.drive)
        states, sizes = (part.reshape(course.carried.shape) for part in (inner.coefficients, inner.sizes))
        errors = self.outputs(np.stack([sizes.max(axis=1), np.abs(states[:, -1] - ends)], axis=1), magnitudes=True)
        return InnerErrors(inner.rests, inner.after_change, errors[:, 0], errors[:, 1])

    def reach(self, changes: Array) -> Array:
        """For each step and output, the most that any node moves if the entries of a control move by `changes`."""
        carried = self.carried(changes, magnitudes=True)
        if self.between is not None:
            old, drive = np.pad(carried[:-1].T, [(0, 0), (1, 0)]), 0 * self._problem.dynamics.drive
            sizes = self.between.course(old, changes.reshape(len(carried), -1).T, drive).sizes
            carried = np.maximum(carried, sizes.reshape(len(carried), self.nodes, -1).max(axis=1))
        return self.outputs(carried, magnitudes=True)

    def rows(self, index: Array, at_nodes: bool = False) -> Array:
        """From a flat control to the values with this `index` of three rows, or to the outputs `at_nodes` of those."""
        (steps, nodes, outputs), inputs = index, self._problem.metric.inputs
        rows = np.zeros((len(steps), self._problem.unknowns))
        for k in np.unique(steps).tolist():
            ends = np.flatnonzero((steps == k) & (nodes == self.nodes - 1))
            rows[ends, : (k + 1) * inputs] = self.end_rows(k, outputs[ends])
        if self.between is not None and len(inner := np.flatnonzero(nodes < self.nodes - 1)):
            assert self._operators is not None
            functionals = self._operators[steps[inner] % len(self._operators), outputs[inner]]
            of_state, of_inputs = self.between.pulled_back(steps[inner], nodes[inner], functionals, at_nodes)
            for k in np.unique(steps[inner]).tolist():
                chosen = steps[inner] == k
                rows[inner[chosen], k * inputs : (k + 1) * inputs] = of_inputs[chosen]
                if k:
                    rows[inner[chosen], : k * inputs] = of_state[chosen] @ self._responses[k - 1]
        return rows

    def end_rows(self, k: int, outputs: Array) -> Array:
        """From the inputs so far to some `outputs` at the end of step k."""
        if self._operators is None:
            return self._responses[k][outputs]
        return self._operators[k % len(self._operators)][outputs] @ self._responses[k]

    def pressure(self, multipliers: Array) -> Array:
        """The sum of the rows at the ends of the steps, times the `multipliers` of each step and output."""
        if self._operators is not None:
            multipliers = (multipliers[:, None] @ self._operators)[:, 0]
        total = np.zeros(self._problem.unknowns)
        for weights, response in zip(multipliers, self._responses, strict=True):
            total[: response.shape[1]] += weights.dot(response)
        return total


def free_response(problem: ControlProblem) -> Array:
    """`Origin.free` of a full model."""
    dynamics = problem.dynamics
    inputs = np.zeros((dynamics.steps, problem.metric.inputs, 1))
    sweep = dynamics.sweep(*dynamics.driven(inputs, True))
    return np.array([_carried_of(problem, k, new)[:, 0] for k, _, new in sweep])


def _carries_states(problem: ControlProblem) -> bool:
    return problem.grid.exact or problem.dynamics.system.projected


def _carried_of(problem: ControlProblem, k: int, state: Block) -> Array:
    return state if _carries_states(problem) else problem.limiter.apply(k, state)
