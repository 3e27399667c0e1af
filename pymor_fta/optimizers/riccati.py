"""The minimiser for systems whose sweeps amplify rounding: Newton's method under the optimal feedback.

With the substitution v_k = w_k − F_k x_{k−1}, both sweeps are stable, and the Hessian in w is block diagonal. The
feedback comes from a backward Riccati recursion on a factor Ψ of the cost to go, ½‖ΨᵀEx‖². That factor has no more
columns than there are observations, so the recursion is a block sweep, and serves large systems too. An inexact
feedback only slows the iteration down.
"""

from dataclasses import dataclass

import numpy as np

from pymor_fta.cache import Cache
from pymor_fta.linalg.bases import narrowed
from pymor_fta.linalg.blocks import empty_stack, hstack, zeros
from pymor_fta.optimizers.least_squares import Stationary
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.trajectory import Source, Trajectory, no_source
from pymor_fta.types import Array, Block

# The recursion may hold so many numbers, and take about so many operations.
_MAX_ENTRIES, _MAX_OPERATIONS = 2**26, 3e11
_MAX_ITERATIONS, _TOLERANCE = 12, 1e-16


def is_affordable(problem: ControlProblem) -> bool:
    size, steps, inputs = problem.dynamics.size, problem.dynamics.steps, problem.metric.inputs
    fresh = problem.outputs * problem.cost.penalises_final, problem.tracked
    columns = min(fresh[0] + steps * fresh[1], size + max(fresh)) + inputs
    entries = (size + columns) * (columns + steps * inputs) + steps * problem.tracked**2
    return entries <= _MAX_ENTRIES and steps * (size + columns) * columns**2 <= _MAX_OPERATIONS


@dataclass(frozen=True)
class Data:
    """The right-hand sides of the optimality system, for a block of problems."""

    start: Block
    source: Source
    observation: Array
    """What is added to the observation."""
    adjoint_start: Block = 0.0
    adjoint_source: Source = no_source
    gradient: Array | float = 0.0
    """What is added to the gradient."""


@dataclass(frozen=True, eq=False)
class ClosedLoopOptimum(Stationary):
    """A minimiser with its trajectories, which a sweep without the feedback could not reproduce."""

    states: Trajectory
    adjoints: Trajectory
    last_step: float
    """How far one more iteration would move the control and the observation."""
    solver: 'RiccatiLeastSquares'


class RiccatiLeastSquares:
    """Minimises `problem`, whose two sweeps run on one system."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.unknowns, self.weigh = problem, problem.unknowns, problem.weigh
        self._cache = Cache()

    def minimize(self, control: Array, free: Array, reduction: float = 0.0) -> ClosedLoopOptimum:
        dynamics = self.problem.dynamics
        data = Data(
            dynamics.initial, lambda k: dynamics.forcing.apply(k, dynamics.drive[:, k, None]), -self.problem.target
        )
        return self.solve(data, control * ~free[:, None], free)

    def solve(self, data: Data, control: Array, free: Array) -> ClosedLoopOptimum:
        """The optimum for any `data`, with the entries that are not `free` held as they are in `control`."""
        feedback = self._cache.latest('feedback', free.tobytes(), lambda: _Feedback(self.problem, free))
        return feedback.solve(data, control, self)


class _Feedback:
    """The optimal feedback v_k = −gains_kᵀ E x_{k−1} on the `free` entries, and the inverse Hessians of the steps."""

    def __init__(self, problem: ControlProblem, free: Array) -> None:
        self._problem, dynamics, inputs = problem, problem.dynamics, problem.metric.inputs
        self._gains = empty_stack(dynamics.steps, dynamics.size, inputs)
        self._inverse_hessians = np.zeros((dynamics.steps, inputs, inputs))
        units, paths = problem.final_weight @ problem.unit_finals(), problem.unit_paths()
        factor, final_source = problem.terminal_data(dynamics.C.T.first @ units)
        for k in reversed(range(dynamics.steps)):
            source = final_source(k)
            if problem.tracked:
                fresh = problem.tracker.T.apply(k, problem.tracking_weight.apply(k, paths[k]))
                factor = hstack([factor, zeros(*fresh.shape)])
                source = fresh if source is None else hstack([source, fresh])
            mean, factor = dynamics.step(k, factor, source, True)
            chosen = np.flatnonzero(free[k * inputs : (k + 1) * inputs])
            response = self._pairing(k, mean)[chosen].T
            rotation, upper = np.linalg.qr(np.vstack([response, np.eye(len(chosen))]), 'complete')
            inverse = np.linalg.inv(upper[: len(chosen)])
            factor = factor @ rotation[: len(response)]
            self._gains[k] = factor[:, : len(chosen)] @ (inverse.T @ np.eye(inputs)[chosen])
            self._inverse_hessians[k][np.ix_(chosen, chosen)] = inverse @ inverse.T
            factor = factor[:, len(chosen) :]
            if factor.shape[1] > dynamics.size:
                factor = narrowed(factor)

    def solve(self, data: Data, control: Array, solver: RiccatiLeastSquares) -> ClosedLoopOptimum:
        """Iterate from `control` until the steps stop falling."""
        problem = self._problem
        step = control.reshape(problem.dynamics.steps, problem.metric.inputs, control.shape[1])
        control, states = self._forward(data, step, None)
        observation = problem.observe(states) + data.observation
        results: list[ClosedLoopOptimum] = []
        for iteration in range(_MAX_ITERATIONS):
            gradient, adjoints = self._backward(data, control, observation)
            step = -self._inverse_hessians @ (control + gradient)
            size = float(np.sqrt(abs(np.vdot(step, control + gradient))))
            flat = [block.reshape(problem.unknowns, -1) for block in (control, gradient)]
            latest = ClosedLoopOptimum(flat[0], observation, flat[1], states, adjoints, size, solver)
            results = [*results[-1:], latest]
            if size <= _TOLERANCE * np.linalg.norm(control) or (iteration > 1 and not size < results[0].last_step / 2):
                break
            if not iteration:
                # The first states may be far larger than the optimal ones, and so may their rounding errors.
                control, states = self._forward(data, control + step, states)
                observation = problem.observe(states) + data.observation
            else:
                # A new sweep would feed the rounding of the states back into the control. An increment does not.
                step, change = self._forward(None, step, None)
                control, observation = control + step, observation + problem.observe(change)
                states = Trajectory(states.states + change.states, states.means + change.means, False)
        return min(results, key=lambda result: result.last_step)

    def _pairing(self, k: int, mean: Block) -> Array:
        """The gradient in the coordinates of step k, for the adjoints `mean`."""
        dynamics = self._problem.dynamics
        return dynamics.widths[k] * self._problem.metric.unit_inputs(k).T @ dynamics.B.T.apply(k, mean)

    def _forward(self, data: Data | None, aim: Array, reference: Trajectory | None) -> tuple[Array, Trajectory]:
        """The sweep with the control `aim`, plus the feedback on the distance to the `reference`."""
        dynamics, metric = self._problem.dynamics, self._problem.metric
        start = zeros(dynamics.size, aim.shape[2]) if data is None else data.start
        control, trajectory = aim.copy(), dynamics.empty_trajectory(start)
        for k, state in enumerate(trajectory.old):
            distance = state if reference is None else state - reference.states[k]
            control[k] -= self._gains[k].T @ (dynamics.E.first @ distance)
            source = dynamics.B.apply(k, metric.unit_inputs(k) @ control[k]) + (0 if data is None else data.source(k))
            trajectory.means[k], trajectory.new[k] = dynamics.step(k, state, source)
        return control, trajectory

    def _backward(self, data: Data, control: Array, observation: Array) -> tuple[Array, Trajectory]:
        """The adjoint of `_forward`. At the minimiser the feedback adds nothing to it."""
        problem, dynamics = self._problem, self._problem.dynamics
        start, source = problem.backward_data(observation)
        trajectory = dynamics.empty_trajectory(start + data.adjoint_start, True)
        gradient = np.zeros(control.shape) + np.reshape(data.gradient, control.shape if np.ndim(data.gradient) else ())
        for k in reversed(range(dynamics.steps)):
            parts = [part for part in (source(k), data.adjoint_source(k)) if part is not None]
            mean, new = dynamics.step(k, trajectory.old[k], sum(parts) if parts else None, True)
            gradient[k] += self._pairing(k, mean)
            jump = self._gains[k] @ (control[k] + gradient[k])
            trajectory.means[k], trajectory.new[k] = mean - dynamics.theta * jump, new - jump
        return gradient, trajectory
