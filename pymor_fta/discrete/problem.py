"""The discrete control problem at one parameter, as the least-squares problem ½‖Hv + d‖² + ½‖v‖².

A control is a vector v of Km coordinates. An observation stacks the final miss and the K tracking misses.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from operator import add

import numpy as np

from pymor_fta.discrete.cost import Cost
from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.optimizers import Box, snapped
from pymor_fta.discrete.trajectory import Loads, Source, Trajectory, no_source
from pymor_fta.discrete.weights import symmetric_stack, weight_root
from pymor_fta.lazy import lazy_property
from pymor_fta.solvers.matrices import columns_of, dense
from pymor_fta.solvers.operators.affine import AffineTable
from pymor_fta.solvers.vectors.blocks import zeros
from pymor_fta.types import Array, Block

# Up to this many entries the backward sweep of the outputs is kept, since the certificate needs it too.
_MAX_KEPT_ENTRIES = 2**23

Recorder = Callable[[int, Block], None]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feasible control, its coordinates, and its observation in the model. That serves as the multiplier too."""

    control: Array
    coordinates: Array
    observation: Array
    doubtful: bool = field(default=False, kw_only=True)
    """Whether the optimiser has reason to doubt it."""


class ControlProblem:
    """The problem with the `cost` on `dynamics`. A two-stage model runs its backward sweeps on `dual`."""

    def __init__(self, dynamics: Dynamics, cost: Cost, dual: Dynamics | None = None) -> None:
        self.dynamics, self.dual, self.cost, self.mu = dynamics, dual or dynamics, cost, dynamics.mu
        self.dual.check_algebraic_steps()
        mu, stages = self.mu, dynamics.system.grid.stages
        self.metric = cost.metric_at(mu, dynamics.system.grid)
        self.unknowns = self.metric.steps * self.metric.inputs
        self.outputs = dynamics.C.shape[0]
        self._final_weight, self._final_target = cost.final.weight_at(mu), cost.final.target.at(mu)
        self.final_weight, self.target = self._final_weight.first, dense(self._final_target.first)
        self.tracked = 0 if cost.tracking is None else cost.tracking.operator.shape[0]
        if cost.tracking is not None:
            self.tracker = cost.tracking.operator.at(mu, stages)
            self.tracking_weight = cost.tracking.weight_at(mu, stages)
            self._tracking_target = cost.tracking.target.at(mu, stages)
            path = self._tracking_target.apply_each(np.ones((1, dynamics.steps)))
            self.target = np.vstack([self.target, path.T.reshape(-1, 1)])
        self.box: Box | None = None
        """The limits of the coordinates. Limits with a coupled weight form none: see `SplitProblem`."""
        if cost.limits is not None and cost.diagonal:
            self.box = (self.metric.coordinates(cost.limits[0]), self.metric.coordinates(cost.limits[1]))

    def split(self, observations: Array) -> tuple[Array, Array]:
        """Views of the final part (p, columns) and of the tracking part (K, q, columns)."""
        shape = (self.dynamics.steps, self.tracked, observations.shape[1])
        return observations[: self.outputs], observations[self.outputs :].reshape(shape)

    def refined(self) -> 'ControlProblem':
        """The same problem without shortcuts, and with every solve refined. This one gives up its factors."""
        own, dual = (Dynamics(part.system, self.mu, refine=True) for part in (self.dynamics, self.dual))
        self.dynamics.release_factors()
        return type(self)(own, self.cost, None if self.dual is self.dynamics else dual)

    def weigh(self, observations: Array, envelopes: bool = False) -> Array:
        """Apply the weights of the cost, or their `envelopes`."""
        final = observations[: self.outputs]
        weight = self._final_weight.magnitude.first if envelopes else self.final_weight
        final = weight @ final if self.cost.penalises_final else np.zeros_like(final)
        if not self.tracked:
            return final
        path = self.split(observations)[1]
        path = (self.tracking_weight.magnitude if envelopes else self.tracking_weight).apply_steps(path)
        return np.vstack([final, (path * self.dynamics.widths[:, None, None]).reshape(-1, path.shape[2])])

    def norm(self, observation: Array, envelopes: bool = False) -> float:
        """The norm of the cost. With `envelopes`, what it would be if nothing cancelled in the weights."""
        column = np.abs(observation).reshape(-1, 1) if envelopes else observation.reshape(-1, 1)
        return float(np.sqrt(abs(np.vdot(column, self.weigh(column, envelopes)))))

    def output_norm(self, output: Array, envelopes: bool = False) -> float:
        column, weight = output.reshape(-1, 1), self._final_weight.magnitude.first if envelopes else self.final_weight
        return float(np.sqrt(abs(np.vdot(column, weight @ column))))

    def apply(self, controls: Array, with_data: bool = False) -> Array:
        """H applied to a block of controls by a forward sweep, or Hv + d `with_data`."""
        observations = self.sweep_observations(*self.dynamics.driven(self.metric.inputs_of(controls), with_data))
        return observations - self.target if with_data else observations

    def sweep_observations(self, state: Block, source: Source) -> Array:
        """As `observe`, along a forward sweep that is not kept."""
        if self.dynamics.runs_at_once(state.shape[1]):
            return self.observe(self.dynamics.run(state, source))
        observations = np.zeros((len(self.target), state.shape[1]))
        final, path = self.split(observations)
        for k, mean, new in self.dynamics.sweep(state, source):
            state = new
            if self.tracked:
                path[k] = self.tracker.apply(k, mean)
        final[...] = self.dynamics.C.first @ state
        return observations

    def observe(self, trajectory: Trajectory) -> Array:
        """The final and the tracked outputs of the states, without the targets."""
        final = self.dynamics.C.first @ trajectory.states[-1]
        if not self.tracked:
            return final
        return np.vstack([final, self.tracker.apply_steps(trajectory.means).reshape(-1, final.shape[1])])

    def observation_sizes(self, trajectory: Trajectory) -> Array:
        """|C| |x| + |target|: the size of what is added up in the observation of one trajectory.

        For θ < 1 each new state is rounded, and its stiff components are not damped. So all earlier states count.
        """
        final = reduce(add, map(abs, trajectory.states[-1:] if self.dynamics.theta == 1 else trajectory.states))
        sizes = self.dynamics.C.magnitude.first @ final
        if self.tracked:
            sizes = np.vstack([sizes, self.tracker.sizes_of(trajectory.means).reshape(-1, 1)])
        return sizes + self.target_sizes

    @property
    def target_sizes(self) -> Array:
        """The size of what is added up in the targets."""
        final = self._final_target.magnitude.first @ np.ones((1, 1))
        if not self.tracked:
            return final
        path = self._tracking_target.magnitude.apply_steps(np.ones((self.dynamics.steps, 1, 1)))
        return np.vstack([final, path.reshape(-1, 1)])

    @lazy_property
    def unit_paths(self) -> Array:
        """For each step, the multipliers (τ_k W_k)^(−½) of the tracked outputs. Together they are orthonormal."""
        return weight_root(symmetric_stack(self.tracking_weight)) / np.sqrt(self.dynamics.widths)[:, None, None]

    def final_state(self, controls: Array) -> Block:
        """Where a block of controls leads from zero, without forcing."""
        state, source = self.dynamics.driven(self.metric.inputs_of(controls), False)
        for _, _, new in self.dynamics.sweep(state, source):
            state = new
        return state

    def final_output(self, candidate: Candidate) -> Array:
        return candidate.observation[: self.outputs] + self.target[: self.outputs, 0]

    @lazy_property
    def offset(self) -> Array:
        """The observation d of the zero control."""
        return self.apply(np.zeros((self.unknowns, 1)), True) if self.dynamics.system.has_data else -self.target

    def final_adjoint(self, multiplier: Array) -> Block:
        """Zλ for one flat multiplier, as a column."""
        self.dual.require_final_adjoint()
        return self.backward_data(multiplier[:, None])[0]

    def terminal_data(self, functionals: Block, source: Source = no_source) -> tuple[Block, Source]:
        """The start and the source of the backward sweep for `functionals` of the final state, and another `source`.

        For θ = 1 the sweep sees its start φ only as Eᵀφ. So with a singular E they join the source of the last step.
        """
        dual, last = self.dual, self.dual.steps - 1
        if not dual.algebraic:
            return dual.adjoint_state(functionals), source
        impulse = functionals / dual.widths[last]
        if (other := source(last)) is not None:
            impulse = impulse + other
        return zeros(dual.size, functionals.shape[1]), lambda k: impulse if k == last else source(k)

    def backward_data(self, multipliers: Array) -> tuple[Block, Source]:
        """The start and the source of the backward sweep for a block of multipliers."""
        final, path = self.split(self.weigh(multipliers))
        loads = self._adjoint_loads(multipliers, path)
        return self.terminal_data(self.dual.C.T.first @ final, Loads(*loads) if loads else no_source)

    def _adjoint_loads(self, multipliers: Array, weighted_path: Array) -> list[tuple[AffineTable, Array]]:
        return [(self.tracker.T, weighted_path / self.dual.widths[:, None, None])] if self.tracked else []

    def gradient(self, adjoint: Block, source: Source, record: Recorder | None = None) -> Array:
        """The coordinates of R⁻¹Bᵀp along the backward sweep from the final time `adjoint`. `record` sees each p."""
        return self.metric.gradient(self.pairings(adjoint, source, record))

    def pairings(self, adjoint: Block, source: Source, record: Recorder | None = None) -> Array:
        """Bᵀp along that sweep, of shape (K, m, columns)."""
        if record is None and self.dual.runs_at_once(adjoint.shape[1], True):
            return self.dual.B.T.apply_steps(self.dual.run(adjoint, source, True).means)
        pairings = np.empty((self.dual.steps, self.metric.inputs, adjoint.shape[1]))
        pair = self.dual.B.T.apply
        for k, mean, _ in self.dual.sweep(adjoint, source, True):
            pairings[k] = pair(k, mean)
            if record is not None:
                record(k, mean)
        return pairings

    def adjoint(self, multipliers: Array) -> Array:
        """H* applied to a block of multipliers by a backward sweep."""
        return self.gradient(*self.backward_data(multipliers))

    @lazy_property
    def output_adjoints(self) -> Block:
        """Z = E⁻ᵀCᵀ, whose columns span all final time adjoints."""
        return self.dual.adjoint_state(columns_of(self.dual.C.T.first))

    @property
    def output_data(self) -> tuple[Block, Source]:
        """The start and the source of the backward sweep for all unit outputs. The start is Z, if there is one."""
        if self.dual.algebraic:
            return self.terminal_data(columns_of(self.dual.C.T.first))
        return self.output_adjoints, no_source

    @lazy_property
    def output_trajectory(self) -> Trajectory:
        """The backward sweep of the `output_data`."""
        return self.dual.run(*self.output_data, transposed=True)

    @property
    def kept_output_trajectory(self) -> Trajectory | None:
        """The `output_trajectory`, if it has been computed and spans all backward sweeps."""
        return None if self.tracked else vars(self).get('output_trajectory')

    @lazy_property
    def final_response(self) -> Array:
        """The rows of H that give the final output, from one block sweep."""
        if self.dual.size * self.dual.steps * self.outputs > _MAX_KEPT_ENTRIES:
            return self.gradient(*self.output_data).T
        return self.pair(self.output_trajectory).T

    def adjoints(self, multipliers: Array) -> Trajectory:
        """The backward sweep for a block of multipliers."""
        if (kept := self.kept_output_trajectory) is not None:
            return kept.combined(self.weigh(multipliers))
        return self.dual.run(*self.backward_data(multipliers), transposed=True)

    def pair(self, adjoints: Trajectory, envelopes: bool = False) -> Array:
        """The coordinates of R⁻¹Bᵀp. With `envelopes`, their size before cancellation."""
        if envelopes:
            return self.metric.gradient(self.dual.B.T.sizes_of(adjoints.means), True)
        return self.metric.gradient(self.dual.B.T.apply_steps(adjoints.means))

    def at_limits(self, control: Array) -> tuple[Array, Array]:
        """Which coordinates of `control` are exactly at their lower limit, and which at their upper one."""
        lower, upper = self.cost.limits or (-np.inf, np.inf)
        return (control == lower).T.ravel(), (control == upper).T.ravel()

    def feasible_control(self, coordinates: Array, reach: float = 0.0) -> Array:
        """The control of the `coordinates`. Those beyond a limit, or within `reach` of it, take that limit."""
        control = self.metric.control(coordinates)
        if self.cost.limits is None or self.box is None:
            return control
        active = coordinates <= self.box[0] + reach, coordinates >= self.box[1] - reach
        return snapped(control, self.cost.limits, *active)

    def candidate(self, control: Array) -> Candidate:
        """A control from elsewhere."""
        coordinates = self.metric.coordinates(control)
        observation = self.apply(coordinates[:, None], True)[:, 0]
        return Candidate(control, coordinates, observation)
