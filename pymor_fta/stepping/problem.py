"""The discrete control problem at one parameter, as the least-squares problem ½‖Hv + d‖² + ½‖v‖².

A control is a vector v of Km coordinates. An observation stacks the final miss and the K tracking misses, which are the
`observed` rows, and then the limited outputs c_k = D_k x_k of each step. In those last rows a multiplier holds the ν of
the limits. They have the weight one and no share in the norm, so `adjoint` gives H*λ + L*ν. The outputs of a region
are no such rows.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import accumulate, islice

import numpy as np

from pymor_fta.cache import lazy_property
from pymor_fta.linalg.blocks import hstack, zeros
from pymor_fta.linalg.matrices import columns_of, dense, diagonals_in, largest_eigenvalue
from pymor_fta.linalg.spectra import is_definite
from pymor_fta.operators.affine import AffineTable
from pymor_fta.stepping.control_metric import symmetric_stack, weight_root
from pymor_fta.stepping.cost import FEW_OUTPUTS, Cost
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.trajectory import Loads, Source, Trajectory, no_source
from pymor_fta.types import Array, Block, Box

# A weight that is worse conditioned than this has no accurate root.
_WEIGHT_CONDITION = 1e-8


class ControlProblem:
    """The problem with the `cost` on `dynamics`. A two-stage model runs its backward sweeps on `dual`."""

    def __init__(self, dynamics: Dynamics, cost: Cost, dual: Dynamics | None = None) -> None:
        self.dynamics, self.dual, self.cost = dynamics, dual or dynamics, cost
        self.mu, self.grid = mu, grid = dynamics.mu, dynamics.grid
        self.dual.check_algebraic_steps()
        self.metric = cost.metric_at(mu, grid)
        self.unknowns = self.metric.steps * self.metric.inputs
        self.outputs, self.tracked, self.limited = dynamics.C.shape[0], 0, 0
        self._final_weight, self._final_target = cost.final.weight_at(mu), cost.final.target.at(mu)
        self.final_weight, targets = self._final_weight.first, [dense(self._final_target.first)]
        if cost.tracking is not None:
            self.tracker = cost.tracking.operator.at(mu, grid.stages)
            self.tracked, self.tracking_weight = self.tracker.shape[0], cost.tracking.weight_at(mu, grid.stages)
            self._tracking_target = cost.tracking.target.at(mu, grid.stages)
            targets.append(self._tracking_target.apply_each(np.ones((1, dynamics.steps))).T.reshape(-1, 1))
        if cost.output_limits is not None:
            self.limiter = cost.output_limits.operator.at(mu, grid.ends)
            self.limited = 0 if cost.region else self.limiter.shape[0]
            targets.append(np.zeros((dynamics.steps * self.limited, 1)))
        self.observed, self.target = self.outputs + dynamics.steps * self.tracked, np.vstack(targets)
        self.box: Box | None = None
        """The limits of the coordinates, if no other limit or rate ties those together. The floor relies on that."""
        if cost.limits is not None and cost.diagonal and not cost.needs_program:
            self.box = (self.metric.coordinates(cost.limits[0]), self.metric.coordinates(cost.limits[1]))

    @property
    def steady(self) -> bool:
        """Whether all steps are alike, and so are what the cost observes of them and its weights on that."""
        tables = [self.tracker, self.tracking_weight] if self.tracked else []
        tables += [self.limiter] if self.cost.output_limits else []
        return self.dynamics.steady and all(table.steady for table in tables)

    def refined(self) -> 'ControlProblem':
        """The same problem without shortcuts, and with every solve refined. This one gives up its factors."""
        own, dual = (Dynamics(part.system, self.mu, refine=True) for part in (self.dynamics, self.dual))
        self.dynamics.scheme.release()
        return type(self)(own, self.cost, None if self.dual is self.dynamics else dual)

    def with_region_rows(self) -> 'ControlProblem':
        """The same problem, with the outputs of a region in its observation too. That suits single sweeps."""
        if (region := self.cost.region) is None:
            return self
        return ControlProblem(self.dynamics, replace(self.cost, output_limits=replace(region, is_region=False)))

    def jolted(self) -> 'ControlProblem':
        """The same problem in `ExactSteps.jolted`, for sweeps that measure the effect of rounding."""
        problem, dynamics = copy(self), copy(self.dynamics)
        problem.dynamics, dynamics.scheme = dynamics, dynamics.exact_steps.jolted()
        return problem

    # Observations

    @property
    def ends_suffice(self) -> bool:
        """Whether exact steps may be judged at their ends, where a symmetric system has smoothed its errors.

        Hard limits need them at all times. A Dirichlet value that grows by itself may lie outside the contour.
        """
        dynamics, system = self.dynamics, self.dynamics.system
        if not self.grid.exact or self.cost.has_hard_output_limits or not system.symmetric:
            return False
        fixed, A = system.rows.fixed, dynamics.A
        return not (A.table @ diagonals_in(A.terms, fixed) * dynamics.E.first.diagonal()[fixed] > 0).any()

    def split(self, observations: Array) -> tuple[Array, Array]:
        """Views of the final part (p, columns) and of the tracking part (K, q, columns)."""
        shape = (self.dynamics.steps, self.tracked, observations.shape[1])
        return observations[: self.outputs], observations[self.outputs : self.observed].reshape(shape)

    def limited_part(self, observations: Array) -> Array:
        """A view of the shape (K, limited outputs, columns)."""
        return observations[self.observed :].reshape(self.dynamics.steps, self.limited, observations.shape[1])

    def weigh(self, observations: Array, envelopes: bool = False) -> Array:
        """Apply the weights of the cost, or their `envelopes`."""
        final = observations[: self.outputs]
        weight = self._final_weight.magnitude.first if envelopes else self.final_weight
        parts = [weight @ final if self.cost.penalises_final else np.zeros_like(final)]
        if self.tracked:
            table = self.tracking_weight.magnitude if envelopes else self.tracking_weight
            path = table.apply_steps(self.split(observations)[1]) * self.dynamics.widths[:, None, None]
            parts.append(path.reshape(-1, path.shape[2]))
        return np.concatenate([*parts, observations[self.observed :]])

    def norm(self, observation: Array, envelopes: bool = False) -> float:
        """The norm of the cost. With `envelopes`, what it would be if nothing cancelled in the weights."""
        column = observation[: self.observed].reshape(-1, 1)
        column = np.abs(column) if envelopes else column
        return float(np.sqrt(abs(np.vdot(column, self.weigh(column, envelopes)))))

    def output_norm(self, output: Array, envelopes: bool = False) -> float:
        column, weight = output.reshape(-1, 1), self._final_weight.magnitude.first if envelopes else self.final_weight
        return float(np.sqrt(abs(np.vdot(column, weight @ column))))

    @lazy_property
    def final_by_path(self) -> float:
        """The most that the final output moves against the observation, if it is the last of the tracked outputs."""
        tracking, cost = self.cost.tracking, self.cost
        if cost.penalises_final or tracking is None or tracking.operator is not self.dynamics.system.C:
            return np.inf
        if self.dynamics.theta != 1 or self.outputs > FEW_OUTPUTS:
            return np.inf
        weight = self.grid.widths[-1] * self.tracking_weight.matrix(self.dynamics.steps - 1)
        if not is_definite(weight - np.diag(_WEIGHT_CONDITION * weight.diagonal())):
            return np.inf
        root = weight_root(weight)
        return 1.001 * math.sqrt(largest_eigenvalue(root.T @ dense(self.final_weight) @ root))

    def final_output(self, observation: Array) -> Array:
        return observation[: self.outputs] + self.target[: self.outputs, 0]

    def sampled_adjoints(self) -> list[Block]:
        """An output at the end of a step starts an adjoint there, as the terminal cost does. These span them all."""
        sampled = [self.limiter.T] if self.limited and (self.dual.theta != 1 or self.grid.exact) else []
        sampled += [self.tracker.T] if self.grid.exact and 0 < self.tracked <= FEW_OUTPUTS else []
        terms = ([operator.first] if operator.steady else operator.terms for operator in sampled)
        return [self.dual.adjoint_state(hstack(list(map(columns_of, each)))) for each in terms]

    def unit_paths(self) -> Array:
        """For each step, the multipliers (τ_k W_k)^(−½) of the tracked outputs. Together they are orthonormal."""
        if not self.tracked:
            return np.zeros((self.dynamics.steps, 0, 0))
        return weight_root(symmetric_stack(self.tracking_weight)) / np.sqrt(self.dynamics.widths)[:, None, None]

    def unit_finals(self) -> Array:
        """The same for the final output: W^(−½), or no columns if the cost does not see it."""
        return weight_root(dense(self.final_weight)) if self.cost.penalises_final else np.zeros((self.outputs, 0))

    # Forward sweeps

    def apply(self, controls: Array, with_data: bool = False) -> Array:
        """H applied to a block of controls by a forward sweep, or Hv + d `with_data`."""
        observations = self.sweep_observations(*self.dynamics.driven(self.metric.inputs_of(controls), with_data))
        return observations - self.target if with_data else observations

    @lazy_property
    def offset(self) -> Array:
        """The observation d of the zero control."""
        return self.apply(np.zeros((self.unknowns, 1)), True) if self.dynamics.has_data else -self.target

    def sweep_observations(self, state: Block, source: Source) -> Array:
        """As `observe`, along a forward sweep that is not kept."""
        if self.dynamics.runs_at_once(state.shape[1]):
            return self.observe(self.dynamics.run(state, source))
        observations = np.zeros((len(self.target), state.shape[1]))
        for k, mean, new in self.dynamics.sweep(state, source):
            state = new
            self.observe_step(k, mean, new, observations)
        observations[: self.outputs] = self.dynamics.C.first @ state
        return observations

    def observe_step(self, k: int, mean: Block, new: Block, observations: Array) -> None:
        """Fill in the rows of step k."""
        if self.tracked:
            self.split(observations)[1][k] = self.tracker.apply(k, mean)
        if self.limited:
            self.limited_part(observations)[k] = self.limiter.apply(k, new)

    def observe(self, trajectory: Trajectory) -> Array:
        """The final, the tracked and the limited outputs of the states, without the targets."""
        stacks = [self.tracker.apply_steps(trajectory.means)] if self.tracked else []
        stacks += [self.limiter.apply_steps(trajectory.new)] if self.limited else []
        return _stacked_rows(self.dynamics.C.first @ trajectory.states[-1], stacks)

    def observation_sizes(self, trajectory: Trajectory) -> Array:
        """|C| |x| + |target|: the size of what is added up in the observation of one trajectory."""
        sizes, last = np.zeros((len(self.target), 1)), self.dynamics.steps - 1
        for k, state in self._state_sizes(trajectory, 0 if self.limited else last):
            if self.limited:
                self.limited_part(sizes)[k] = self.limiter.magnitude.apply(k, state)
        sizes[: self.outputs] = self.dynamics.C.magnitude.first @ state
        if self.tracked:
            seen = abs(trajectory.new) + abs(trajectory.old) if self.grid.exact else trajectory.means
            self.split(sizes)[1][...] = self.tracker.sizes_of(seen)
        return sizes + self.target_sizes()

    def _state_sizes(self, trajectory: Trajectory, start: int) -> Iterator[tuple[int, Block]]:
        """From step `start` on. For θ < 1 no step damps the rounding of stiff components, so earlier states count."""
        if self.grid.exact:
            # The end of such a step is its start plus a change.
            return enumerate(abs(trajectory.new[start:]) + abs(trajectory.old[start:]), start)
        if self.dynamics.theta == 1:
            return enumerate(map(abs, trajectory.new[start:]), start)
        return enumerate(islice(accumulate(map(abs, trajectory.states)), start + 1, None), start)

    def target_sizes(self) -> Array:
        """The size of what is added up in the targets."""
        sizes = np.zeros((len(self.target), 1))
        final, path = self.split(sizes)
        final[...] = self._final_target.magnitude.first @ np.ones((1, 1))
        if self.tracked:
            path[...] = self._tracking_target.magnitude.apply_steps(np.ones((self.dynamics.steps, 1, 1)))
        return sizes

    def final_state(self, controls: Array) -> Block:
        """Where a block of controls leads from zero, without forcing."""
        state, source = self.dynamics.driven(self.metric.inputs_of(controls), False)
        for _, _, new in self.dynamics.sweep(state, source):
            state = new
        return state

    # Backward sweeps

    def adjoint(self, multipliers: Array) -> Array:
        """H* applied to a block of multipliers by a backward sweep."""
        return self.gradient(*self.backward_data(multipliers))

    def final_adjoint(self, multiplier: Array) -> Block:
        """Zλ for one flat multiplier, as a column."""
        self.dual.require_final_adjoint()
        return self.backward_data(multiplier[:, None])[0]

    def backward_data(self, multipliers: Array) -> tuple[Block, Source]:
        """The start and the source of the backward sweep for a block of multipliers."""
        loads = self.adjoint_loads(weighted := self.weigh(multipliers))
        return self.terminal_data(self.dual.C.T.first @ weighted[: self.outputs], Loads(*loads) if loads else no_source)

    def output_data(self) -> tuple[Block, Source]:
        """The same for all unit outputs. The start is Z = E⁻ᵀCᵀ, whose columns span all final time adjoints."""
        return self.terminal_data(columns_of(self.dual.C.T.first))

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

    def adjoint_loads(self, weighted: Array, envelopes: bool = False) -> list[tuple[AffineTable, Array]]:
        """What a block of `weighted` multipliers adds to the source of the backward sweep, or its `envelopes`."""
        loads = [(self.tracker.T, self.split(weighted)[1] / self.dual.widths[:, None, None])] if self.tracked else []
        return loads + self.limit_loads(weighted, envelopes)

    def limit_loads(self, multipliers: Array, envelopes: bool = False) -> list[tuple[AffineTable, Array]]:
        """The part of those that comes from the ν."""
        if not self.limited:
            return []
        transposed, part = self.limiter.T, self.limited_part(multipliers)
        if self.dual.theta == 1 or transposed.steady:
            return [(transposed, self.on_means(part, envelopes))]
        # Each ν_k reaches the earlier steps with the coefficients of its own time.
        pairs = zip(transposed.single_terms(), transposed.table.T, strict=True)
        return [(term, self.on_means(values[:, None, None] * part, envelopes)) for term, values in pairs]

    def on_means(self, multipliers: Array, envelopes: bool = False) -> Array:
        """From a stack ν to the w with Σ ν_kᵀx_k = Σ τ_k w_kᵀx̄_k − (1 − θ) τ₁ w₁ᵀx₀, or to their `envelopes`.

        The sources of the adjoint are multipliers of the means, and θx_k = x̄_k − (1 − θ)x_{k−1}.
        """
        theta = self.dual.theta
        weights = (np.abs(multipliers) if envelopes else multipliers) / theta
        if theta != 1:
            share = (1 - theta) / theta * (1 if envelopes else -1)
            for k in reversed(range(len(weights) - 1)):
                weights[k] += share * weights[k + 1]
        return weights / self.dual.widths[:, None, None]

    def gradient(self, adjoint: Block, source: Source) -> Array:
        """The coordinates of R⁻¹Bᵀp along the backward sweep from the final time `adjoint`."""
        return self.metric.gradient(self.pairings(adjoint, source))

    def pairings(self, adjoint: Block, source: Source) -> Array:
        """Bᵀp along that sweep, of shape (K, m, columns)."""
        if self.dual.runs_at_once(adjoint.shape[1], True):
            return self.dual.B.T.apply_steps(self.dual.run(adjoint, source, True).means)
        pairings = np.empty((self.dual.steps, self.metric.inputs, adjoint.shape[1]))
        for k, mean, _ in self.dual.sweep(adjoint, source, True):
            pairings[k] = self.dual.B.T.apply(k, mean)
        return pairings


def _stacked_rows(final: Array, stacks: list[Array]) -> Array:
    return np.concatenate([final, *(stack.reshape(-1, final.shape[1]) for stack in stacks)])
