"""The limited outputs as linear maps of the data z of a window, in one form for rows and regions.

A `limiter` takes what is *carried* to the outputs: the state of a region, or else the outputs themselves. Inside an
exact step, the Bernstein coefficients of what is carried, and their rests, follow from a few *arguments*.
"""

import numpy as np

from pymor_fta.cache import lazy_property
from pymor_fta.certificates.at_all_times import INTERPOLATION, ROW_ROUND_OFF, VALUE_ROUND_OFF
from pymor_fta.linalg.matrices import dense, triangle
from pymor_fta.models.solving.programs import ReducedProgram
from pymor_fta.optimizers.program import Program
from pymor_fta.stepping.between_steps import FIRST_REST_SHARE, BetweenSteps
from pymor_fta.types import UNDERFLOW, Array

# A few outputs see only a few combinations of a step's state. Those below this share count as rounding.
_UNSEEN = 1e-11


class CourseTables:
    """For a `program` of the `reduced` one. Each stack has a matrix for each step, which acts on z."""

    def __init__(self, reduced: ReducedProgram, program: Program) -> None:
        self._program, problem, response = program, program.problem, reduced.unit_response
        steps, width, self._known = problem.dynamics.steps, response.matrix.shape[1], response.data_columns
        self.is_region = reduced.region is not None
        if reduced.region is None:
            self.limiter, between = np.eye(problem.limited), program.between
            self.carried = response.matrix[problem.observed :].reshape(steps, problem.limited, width)
        else:
            self.limiter, self.carried, between = dense(problem.limiter.first), response.states, reduced.region.between
        count, self.nodes = self.limiter.shape[1], 1 if between is None else between.nodes
        self.inside = np.zeros(count, bool)
        """Which of the carried values have nodes."""
        self.sizes = np.abs(self.carried)
        """What is added up in each carried value, at any node."""
        self.arguments, self._to_nodes = np.zeros((steps, 0, width)), np.zeros((self.nodes, count, 0))
        self._between, self._roots, self._changes = between, np.zeros((0, 0, 0)), np.zeros((0, width))
        if between is not None:
            self._add_nodes(between)

    def matrices(self) -> dict[str, Array]:
        between, (outputs, count), known = self._between, self.limiter.shape, self._known
        scales, bulges = np.zeros(outputs), np.zeros((1, 0))
        if between is not None:
            scales[between.outputs], nodes = between.scales, self._to_nodes[:, self.inside]
            chords = nodes[0] + between.shares[:, None, None] * (nodes[-1] - nodes[0])
            bulges = triangle(np.concatenate(between.gauge @ (nodes - chords)))
        by_unknowns = np.linalg.norm(self.limiter @ self.carried[-1, :, known:] @ self._program.controls, axis=1)
        return {
            'limiter': self.limiter,
            'carried_by_data': np.concatenate(self.carried[..., :known]),
            'carried_by_control': np.concatenate(self.carried[..., known:]),
            'arguments_by_data': np.concatenate(self.arguments[..., :known]),
            'arguments_by_control': np.concatenate(self.arguments[..., known:]),
            'to_nodes': np.concatenate(self._to_nodes)[: (self.nodes - 1) * count],
            'node_values': np.ones(1) if between is None else between.evaluation,
            'bulge_root': bulges,
            'rest_scales': scales,
            'rest_roots': np.concatenate([np.zeros((0, self._roots.shape[2])), *self._roots]),
            'change_rests': self._changes,
            'output_lengths': np.array([by_unknowns, self._lengths]) + UNDERFLOW,
        }

    def floors_inside(self, at_ends: Array) -> Array:
        """From the floors of the carried values at the ends of the steps to those inside, as in `InnerEvidence`."""
        if self._between is None:
            return at_ends
        mismatches = np.abs(self._to_nodes[-1] @ self.arguments - self.carried)
        floors = INTERPOLATION * np.maximum.accumulate(at_ends + mismatches) + VALUE_ROUND_OFF * self.sizes
        return np.where(self.inside[:, None], floors + self._left_out, at_ends)

    def row_floors(self) -> Array:
        """For each output, the least error of the row of a node."""
        return ROW_ROUND_OFF * self._lengths * (self._between is not None)

    @lazy_property
    def _lengths(self) -> Array:
        """For each output, the most that a control of norm one moves it. The last step has the longest rows."""
        ends, arguments = (part[-1, :, self._known :] @ self._program.inputs for part in (self.carried, self.arguments))
        inner = np.linalg.norm(self._to_nodes @ arguments, axis=2).max(axis=0)
        return np.maximum(np.linalg.norm(self.limiter @ ends, axis=1), np.abs(self.limiter) @ inner)

    def _add_nodes(self, between: BetweenSteps) -> None:
        self.inside[slice(None) if self.is_region else between.outputs] = True
        (maps, roots), arguments = between.maps(0), self._own_arguments(between)
        maps, states = maps.reshape(self.nodes, len(between.gauge), -1), self._program.problem.dynamics.size
        self._to_nodes = np.zeros((self.nodes, len(self.inside), maps.shape[2]))
        self._to_nodes[:, self.inside] = maps
        controls = FIRST_REST_SHARE / np.linalg.norm(self._program.inputs, axis=1)
        self._changes = np.linalg.norm(roots[0, :, states:] @ arguments[:, states:], axis=1)
        steps = np.arange(len(arguments)).repeat(len(controls) // len(arguments))
        self._changes[steps, self._known + np.arange(len(controls))] += controls

        sizes, left_out = np.abs(self._to_nodes).max(axis=0), np.zeros(self._to_nodes.shape[1:])
        self.arguments = arguments
        if not self.is_region:
            into, out_of = _seen_combinations(np.vstack([*(between.gauge @ maps), *roots]))
            left_out = np.abs(self._to_nodes - self._to_nodes @ out_of @ into).max(axis=0)
            rests = np.linalg.norm(roots - roots @ out_of @ into, axis=1).max(axis=0)
            left_out[self.inside] += np.outer(between.scales, rests)
            self._to_nodes, roots, self.arguments = self._to_nodes @ out_of, roots @ out_of, into @ arguments
            sizes = np.maximum(sizes, np.abs(self._to_nodes).max(axis=0) @ np.abs(into))
        self._roots, self._left_out = triangle(roots), left_out @ np.abs(arguments)
        self.sizes = np.maximum(self.sizes, sizes @ np.abs(arguments))

    def _own_arguments(self, between: BetweenSteps) -> Array:
        """As `between` takes them: the state where a step begins, and its loads."""
        dynamics, (steps, _, width) = self._program.problem.dynamics, self.carried.shape
        state, one, loads, inputs = np.split(np.eye(width), [dynamics.size, dynamics.size + 1, self._known])
        arguments = []
        for k, (load, control) in enumerate(zip(np.split(loads, steps), np.split(inputs, steps), strict=True)):
            drive = np.vstack([one, load])
            arguments.append(between.arguments(np.full(width, k), state, control, drive))
            source = dynamics.B.apply(k, control) + dynamics.forcing.apply(k, drive)
            state = self.carried[k] if self.is_region else dynamics.step(k, state, source)[1]
        return np.array(arguments)


def _seen_combinations(maps: Array) -> tuple[Array, Array]:
    """A V with few rows and a W, for which `maps` W V is nearly `maps`, column by column."""
    lengths = np.linalg.norm(maps, axis=0)
    inverses = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > UNDERFLOW)
    _, values, combinations = np.linalg.svd(maps * inverses, full_matrices=False)
    combinations = combinations[: max(np.count_nonzero(values > _UNSEEN), 1)]
    return combinations * lengths, (combinations * inverses).T
