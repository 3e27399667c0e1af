"""The discrete control problem at one parameter, as the least-squares problem ½‖Hv + d‖² + ½‖v‖².

A control is a vector v of Km coordinates. An observation stacks the final miss and the K tracking misses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.numerics.affine import Affine, Varying
from pymor_fta.numerics.gap import CANCELLATION, ROUND_OFF, Gap, control_gap
from pymor_fta.numerics.matrices import dense, has_entries
from pymor_fta.numerics.optimizers import Box, ExplicitLeastSquares, LeastSquares, minimize
from pymor_fta.numerics.spectra import is_semidefinite
from pymor_fta.numerics.system import Dynamics, Source
from pymor_fta.numerics.types import Array, Matrix
from pymor_fta.numerics.weights import ControlMetric, all_diagonal, check_semidefinite

# Up to this many outputs a block sweep costs no more than the iterations that it saves.
FEW_OUTPUTS = 64
# With bounds, H is built up to this many entries, since the active sets take many solves.
_MAX_EXPLICIT_ENTRIES = 20_000_000
# The size up to which a system is treated like a reduced one.
_SMALL = 1000

Recorder = Callable[[int, Array], None]


@dataclass(frozen=True, eq=False)
class Miss:
    """The term ½‖operator x − target‖² of the cost, in the norm of `weight`."""

    operator: Affine
    target: Affine
    weight: Affine

    @cached_property
    def semidefinite_terms(self) -> bool:
        return all(has_entries(term) and is_semidefinite(term) for term in self.weight.terms)

    def weight_at(self, mu: Mu, *times: Array) -> Varying:
        weight = self.weight.at(mu, *times)
        check_semidefinite(weight, self.weight.name, self.semidefinite_terms)
        return weight


@dataclass(frozen=True, eq=False)
class Cost:
    """The data of the cost. Without `penalises_final` the terminal weight only measures the final output."""

    control_weight: Affine
    final: Miss
    penalises_final: bool
    tracking: Miss | None
    limits: Box | None

    @cached_property
    def diagonal(self) -> bool:
        return all_diagonal(self.control_weight.terms)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feasible control with what the model knows of it. All but the control are flat vectors."""

    control: Array
    coordinates: Array
    observation: Array
    multiplier: Array
    gradient: Array | None = None
    """H* of the multiplier, if it is known already."""
    gain: float = 0.0
    """The Frobenius norm of H, if it is known."""


class ControlProblem:
    """The problem with the `cost` on `dynamics`. A two-stage model runs its backward sweeps on `dual`."""

    def __init__(self, dynamics: Dynamics, cost: Cost, dual: Dynamics | None = None) -> None:
        self.dynamics, self.dual, self.cost, self.mu = dynamics, dual or dynamics, cost, dynamics.mu
        mu, stages = self.mu, dynamics.system.grid.stages
        self.metric = ControlMetric(cost.control_weight.at(mu, stages), dynamics.widths, cost.diagonal)
        self.unknowns = self.metric.steps * self.metric.inputs
        self.outputs = dynamics.C.shape[0]
        self.final_weight = cost.final.weight_at(mu).first
        self.target = dense(cost.final.target.at(mu).first)
        self.tracked = 0 if cost.tracking is None else cost.tracking.operator.shape[0]
        if cost.tracking is not None:
            self.tracker = cost.tracking.operator.at(mu, stages)
            self.tracking_weight = cost.tracking.weight_at(mu, stages)
            path = cost.tracking.target.at(mu, stages).apply_each(np.ones((1, dynamics.steps)))
            self.target = np.vstack([self.target, path.T.reshape(-1, 1)])
        self.box: Box | None = None
        if cost.limits is not None:
            self.box = (self.metric.coordinates(cost.limits[0]), self.metric.coordinates(cost.limits[1]))

    def split(self, observations: Array) -> tuple[Array, Array]:
        """Views of the final part (p, columns) and of the tracking part (K, q, columns)."""
        shape = (self.dynamics.steps, self.tracked, observations.shape[1])
        return observations[: self.outputs], observations[self.outputs :].reshape(shape)

    def weigh(self, observations: Array) -> Array:
        final, path = self.split(observations)
        final = self.final_weight @ final if self.cost.penalises_final else np.zeros_like(final)
        if not self.tracked:
            return final
        steps, tracked, columns = path.shape
        flat = path.transpose(1, 0, 2).reshape(tracked, -1)
        flat = self.tracking_weight.apply_each(flat, np.arange(steps).repeat(columns))
        path = flat.reshape(tracked, steps, columns).transpose(1, 0, 2) * self.dynamics.widths[:, None, None]
        return np.vstack([final, path.reshape(-1, columns)])

    def norm(self, observation: Array) -> float:
        column = observation.reshape(-1, 1)
        return float(np.sqrt(max(float(np.vdot(column, self.weigh(column))), 0)))

    def output_norm(self, output: Array) -> float:
        column = output.reshape(-1, 1)
        return float(np.sqrt(max(np.vdot(column, self.final_weight @ column), 0)))

    def apply(self, controls: Array, with_data: bool = False) -> Array:
        """H applied to a block of controls by a forward sweep, or Hv + d `with_data`."""
        return self._observe(controls, with_data)[0]

    def _observe(self, controls: Array, with_data: bool) -> tuple[Array, Array]:
        """The observations and the final states."""
        observations = np.zeros((len(self.target), controls.shape[1]))
        final, path = self.split(observations)
        state, source = self.dynamics.driven(self.metric.inputs_of(controls), with_data)
        for k, mean, new in self.dynamics.sweep(state, source):
            state = new
            if self.tracked:
                path[k] = self.tracker.apply(k, mean)
        final[...] = self.dynamics.C.first @ state
        return observations - self.target if with_data else observations, state

    def final_state(self, controls: Array) -> Array:
        """Where a block of controls leads from zero, without forcing."""
        return self._observe(controls, False)[1]

    def final_output(self, candidate: Candidate) -> Array:
        return candidate.observation[: self.outputs] + self.target[: self.outputs, 0]

    @cached_property
    def _free_run(self) -> tuple[Array, Array]:
        if not self.dynamics.system.has_data:
            return -self.target, np.zeros((self.dynamics.size, 1))
        return self._observe(np.zeros((self.unknowns, 1)), True)

    @property
    def offset(self) -> Array:
        """The observation d of the zero control."""
        return self._free_run[0]

    def backward_data(self, multipliers: Array) -> tuple[Array, Source]:
        """The final time adjoint and the source of the backward sweep for a block of multipliers."""
        final, path = self.split(self.weigh(multipliers))
        adjoint = self.dual.adjoint_state(self.dual.C.first.T @ final)
        if not self.tracked:
            return adjoint, no_source
        path = path / self.dual.widths[:, None, None]
        return adjoint, lambda k: self.tracker.T.apply(k, path[k])

    def gradient(self, adjoint: Array, source: Source, record: Recorder | None = None) -> Array:
        """The coordinates of R⁻¹Bᵀp along the backward sweep from the final time `adjoint`. `record` sees each p."""
        pairings = np.empty((self.dual.steps, self.metric.inputs, adjoint.shape[1]))
        pair = self.dual.B.T.apply
        for k, mean, _ in self.dual.sweep(adjoint, source, True):
            pairings[k] = pair(k, mean)
            if record is not None:
                record(k, mean)
        return self.metric.gradient(pairings)

    def adjoint(self, multipliers: Array) -> Array:
        """H* applied to a block of multipliers by a backward sweep."""
        return self.gradient(*self.backward_data(multipliers))

    @cached_property
    def output_adjoints(self) -> Array:
        """Z = E⁻ᵀCᵀ, whose columns span all final time adjoints."""
        return self.dual.adjoint_state(dense(self.dual.C.first).T)

    @cached_property
    def output_trajectory(self) -> Array:
        """The backward sweep from Z, of shape (K + 1, n, p)."""
        return self.dual.trajectory(self.output_adjoints, no_source, transposed=True)

    @cached_property
    def final_response(self) -> Array:
        """The rows of H that give the final output, from one block sweep on Z."""
        dual = self.dual
        if dual.size > _SMALL or not dual.B.steady:
            return self.gradient(self.output_adjoints, no_source).T
        # A reduced model keeps the sweep, since its certificate needs it too.
        pairings = dense(dual.B.first).T @ self.output_trajectory
        return self.metric.gradient(dual.theta * pairings[:-1] + (1 - dual.theta) * pairings[1:]).T

    def _least_squares(self) -> LeastSquares:
        """H as a matrix where that is cheaper than iterating on sweeps."""
        if not self.tracked and self.outputs <= FEW_OUTPUTS:
            return ExplicitLeastSquares(self.final_response, self.offset, self.weigh)
        small = self.unknowns <= FEW_OUTPUTS and self.dynamics.size <= _SMALL
        entries = self.unknowns * max(len(self.target), self.dynamics.size, self.unknowns)
        if small or (self.box is not None and entries <= _MAX_EXPLICIT_ENTRIES):
            return ExplicitLeastSquares(self.apply(np.eye(self.unknowns)), self.offset, self.weigh)
        return self

    def feasible_control(self, coordinates: Array) -> Array:
        control = self.metric.control(coordinates)
        if self.cost.limits is None or self.box is None:
            return control
        # An active bound is met exactly, since the gap grows with the root of the distance to it.
        lower, upper = self.cost.limits
        sides = (coordinates <= self.box[0], coordinates >= self.box[1])
        below, above = (side.reshape(control.shape[::-1]).T for side in sides)
        return np.where(below, lower, np.where(above, upper, np.clip(control, lower, upper)))

    def optimum(self) -> Candidate:
        problem = self._least_squares()
        coordinates, multiplier = minimize(problem, self.box)
        if not np.isfinite(coordinates).all():
            raise ValueError(f'The control overflows at mu = {self.mu}. Check A for stability, and the weights.')
        control = self.feasible_control(coordinates[:, 0])
        coordinates = self.metric.coordinates(control)
        observation = problem.apply(coordinates[:, None]) + problem.offset
        candidate = Candidate(control, coordinates, observation[:, 0], multiplier[:, 0])
        if not isinstance(problem, ExplicitLeastSquares):
            return candidate
        gain = float(np.sqrt(abs(np.vdot(problem.matrix, problem.weighted))))
        return replace(candidate, gradient=problem.adjoint(multiplier)[:, 0], gain=gain)

    def candidate(self, control: Array) -> Candidate:
        """A control from elsewhere. Its own observation serves as the multiplier."""
        coordinates = self.metric.coordinates(control)
        observation = self.apply(coordinates[:, None], True)[:, 0]
        return Candidate(control, coordinates, observation, observation)

    def magnitude(self, observation: Array) -> float:
        """The norm of `observation` if nothing cancelled in the weights."""
        final, path = self.split(observation.reshape(-1, 1) ** 2)
        total = _diagonal(self.final_weight) @ final[:, 0] if self.cost.penalises_final else 0.0
        if self.tracked and self.tracking_weight.terms:
            diagonals = np.abs(self.tracking_weight.table) @ [_diagonal(term) for term in self.tracking_weight.terms]
            total += self.dynamics.widths @ (diagonals * path[:, :, 0]).sum(axis=1)
        return float(np.sqrt(total))

    @cached_property
    def _uncancelled(self) -> Array:
        """The size of the terms that make up the offset d."""
        sizes = np.abs(self.target)
        if self.dynamics.system.has_data:
            state = np.maximum(np.abs(self.dynamics.initial), np.abs(self._free_run[1]))
            final, path = self.split(sizes)
            final += _absolute(self.dynamics.C.first, state)
            for weights, term in zip(self.tracker.table.T, self.tracker.terms, strict=True) if self.tracked else ():
                path += np.abs(weights)[:, None, None] * _absolute(term, state)
        return sizes

    def floor(self, candidate: Candidate, inherited: float = 0.0) -> float:
        """The allowance for rounding in the gap. A reduced problem has `inherited` a sweep error from the full one."""
        error = max(inherited, self.dynamics.sweep_error)
        sizes = (self.norm(vector) for vector in (candidate.observation, self.offset, self.target))
        scale = float(np.linalg.norm(candidate.coordinates)) + sum(sizes)
        # H is known only to rounding, which matters where a large H meets a miss that it cannot reach.
        conflict = CANCELLATION * candidate.gain * self.norm(candidate.multiplier)
        return max(ROUND_OFF, error) * scale + error * self.magnitude(self._uncancelled) + conflict

    def output_floor(self, candidate: Candidate, inherited: float = 0.0) -> float:
        """The allowance for rounding in a final output that the cost does not see."""
        error = max(inherited, self.dynamics.sweep_error)
        terms = np.sqrt(_diagonal(self.final_weight) @ self._uncancelled[: self.outputs, 0] ** 2)
        return max(ROUND_OFF, error) * self.output_norm(self.final_output(candidate)) + error * float(terms)

    def gap(self, candidate: Candidate, floor: float) -> Gap:
        """The gap of this problem. For a reduced problem the errors of the reduction are still to be added."""
        gradient = candidate.gradient
        if gradient is None:
            gradient = self.adjoint(candidate.multiplier[:, None])[:, 0]
        return Gap(
            control_gap(candidate.coordinates, gradient, self.box),
            self.norm(candidate.observation - candidate.multiplier),
            floor,
        )


def _diagonal(weight: Matrix) -> Array:
    return np.abs(weight.diagonal()) if has_entries(weight) else np.zeros(weight.shape[0])


def _absolute(operator: Matrix, state: Array) -> Array:
    return abs(operator) @ state if has_entries(operator) else np.abs(operator @ state)


def no_source(step: int) -> None:
    return None
