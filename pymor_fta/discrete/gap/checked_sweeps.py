"""The two sweeps that a control rests on, checked against its problem.

The proofs take the observation ŷ and the gradient ŝ to be exact. Here both sweeps are run for the control, and the
defect of every step is formed. One more sweep each way, driven by probes of those defects, gives the errors of ŷ and ŝ.
"""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from pymor_fta.discrete.gap.defects import Load, SweepCheck, are_rounding
from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.discrete.optimum import ClosedLoopCandidate
from pymor_fta.discrete.problem import Candidate, ControlProblem
from pymor_fta.discrete.trajectory import Source, Trajectory
from pymor_fta.lazy import lazy_property
from pymor_fta.solvers.threads import second_thread
from pymor_fta.solvers.vectors.blocks import pairwise_inner, side_by_side, stack_inner, zeros
from pymor_fta.solvers.vectors.rounding import entry_sizes, probes_of
from pymor_fta.types import ROUNDING, Array, Block, OverflowingError

# Few defects give chance too much room. So there are up to this many random probes, until they hold the second number.
_RANDOM_PROBES, _ENOUGH_DEFECTS = 4, 5000
# The sweep that measures an error has an error of its own.
SAFETY = 2.0


def largest(norm: Callable[[Array], float], probes: Array) -> float:
    """The largest `norm` of a column. Unlike `max`, it does not pass over a NaN."""
    return float(np.max([norm(column) for column in probes.T]))


def _unless_overflowing(sweep: Callable[[], Array], rows: int, columns: int) -> Array:
    """A plant that the feedback holds may grow without it beyond all numbers."""
    try:
        return sweep()
    except OverflowingError:
        return np.full((rows, columns), np.inf)


class CheckedSweeps:
    """A `candidate` of `problem` with its trajectories. Each part is computed on first use."""

    def __init__(self, problem: ControlProblem, candidate: Candidate) -> None:
        self.problem, self.candidate = problem, candidate
        self.closed_loop = candidate.optimum if isinstance(candidate, ClosedLoopCandidate) else None
        needed = math.ceil(_ENOUGH_DEFECTS / max(problem.dynamics.size * problem.dynamics.steps, 1))
        self.probe_count = 1 + (_RANDOM_PROBES if self.closed_loop else min(_RANDOM_PROBES, needed))

    # The two sweeps

    @lazy_property
    def forward(self) -> SweepCheck:
        dynamics, control = self.problem.dynamics, self.candidate.control
        if self.closed_loop is None:
            states = dynamics.run(*dynamics.driven(control.T[:, :, None], with_data=True))
        else:
            states = self.closed_loop.states
        ones = np.ones((1, dynamics.steps))
        loads = [Load(dynamics.B, control, np.abs(control)), Load(dynamics.forcing, ones, ones)]
        return SweepCheck(dynamics, states, loads)

    @lazy_property
    def backward(self) -> SweepCheck:
        problem, multiplier = self.problem, self.candidate.observation[:, None]
        adjoints = problem.adjoints(multiplier) if self.closed_loop is None else self.closed_loop.adjoints
        dual, loads = problem.dual, []
        if problem.tracked:
            paths = (problem.split(load)[1][:, :, 0].T / dual.widths for load in self._weighted_multiplier)
            loads.append(Load(problem.tracker.T, *paths))
        if isinstance(problem, LimitedProblem):
            pairs = zip(problem.limit_loads(multiplier), problem.limit_loads(multiplier, envelopes=True), strict=True)
            loads += [Load(operator, path[:, :, 0].T, size[:, :, 0].T) for (operator, path), (_, size) in pairs]
        if dual.algebraic and problem.cost.penalises_final:
            impulse = np.eye(1, dual.steps, dual.steps - 1) / dual.widths
            final, size = (problem.split(load)[0] * impulse for load in self._weighted_multiplier)
            loads.append(Load(dual.C.T, final, size))
        return SweepCheck(dual, adjoints, loads)

    @lazy_property
    def _weighted_multiplier(self) -> tuple[Array, Array]:
        """Wλ, and its size before cancellation."""
        multiplier = self.candidate.observation[:, None]
        return self.problem.weigh(multiplier), self.problem.weigh(np.abs(multiplier), envelopes=True)

    @lazy_property
    def observation(self) -> Array:
        return (self.problem.observe(self.forward.trajectory) - self.problem.target)[:, 0]

    @lazy_property
    def gradient(self) -> Array:
        return self.problem.pair(self.backward.trajectory)[:, 0]

    # The limits

    @lazy_property
    def held(self) -> Array:
        """The entries of the control that are exactly at a limit."""
        return np.logical_or(*self.problem.at_limits(self.candidate.control))

    @lazy_property
    def pressure(self) -> Array:
        """By how much the gradient may change before each entry leaves its limit. It is negative for the others."""
        low, high = self.problem.at_limits(self.candidate.control)
        slope = self.candidate.coordinates + self.gradient
        return np.select([low & high, low, high], [np.inf, slope, -slope], -np.inf)

    # The probes

    def run_side_by_side(self) -> None:
        """Compute both sweeps and their probes now, if two cores can share the work."""
        if self.problem.dual is not self.problem.dynamics or not self.problem.dynamics.serves_threads:
            return
        _ = self.backward
        with second_thread() as submit:
            if self._spares_opposite_sweep:
                submit(lambda: self._own_gradient_probe)
                _ = self.observation_probes
            else:
                _ = self.forward
                submit(lambda: self.observation_probes)
                _ = self.gradient_probes

    @lazy_property
    def safety(self) -> float:
        """The factor on a measured error. Relative errors of the steps with the sum ρ compound to eᵖ − 1, not to ρ."""
        if self.problem.dual is not self.problem.dynamics:
            return SAFETY  # The residuals of a two-stage model hold the defects of its sweeps too.
        _ = self.observation_probes  # Forming them fills in the step errors.
        total = self.forward.step_errors.sum()
        return SAFETY * float(np.expm1(total) / total if total else 1)

    @lazy_property
    def observation_probes(self) -> Array:
        """Guesses at the error of the `observation`, as columns."""
        problem = self.problem
        dynamics, adjoints = problem.dynamics, problem.kept_output_trajectory
        # The adjoints do not see the Dirichlet rows.
        rows = dynamics.system.rows
        if adjoints is None or problem.dual is not dynamics or rows.any_fixed(self.forward.trajectory.states):
            shape = len(problem.target), self.probe_count
            return _unless_overflowing(lambda: problem.sweep_observations(*self.forward_probes()), *shape)
        # Summation by parts gives the result of that sweep.
        outputs = adjoints.states[0].T @ (dynamics.E.first @ self._initial_probes(self.backward.trajectory))
        for steps in self.forward.portions:
            probes = self.forward.probes(steps, self.backward.trajectory, self.probe_count)
            outputs += (stack_inner(adjoints.means[steps], probes).T @ dynamics.widths[steps]).T
        return outputs

    @lazy_property
    def gradient_probes(self) -> Array:
        """Guesses at the error of the `gradient`, as columns."""
        if not self._spares_opposite_sweep:
            return self._gradient_of(*self.backward_probes())
        control = self.candidate.coordinates[:, None]
        return np.hstack([self._own_gradient_probe, self._worst_pairing * control / np.vdot(control, control)])

    @lazy_property
    def _spares_opposite_sweep(self) -> bool:
        """Whether a sweep is dear, and `_worst_pairing` can do for the probe that has the signs of the states."""
        problem, system = self.problem, self.problem.dynamics.system
        if system.small or self.probe_count > 2 or problem.dual is not problem.dynamics:
            return False
        return problem.cost.limits is None and not system.has_data and bool(self.candidate.coordinates.any())

    @lazy_property
    def _own_gradient_probe(self) -> Array:
        """The probe with the adjoint's own signs, here with the noise too."""
        start, source = self._backward_probes(self.backward.trajectory, 2)
        return self._gradient_of(start[:, 1:], lambda k: cast(Block, source(k))[:, 1:])

    @property
    def _worst_pairing(self) -> float:
        """The most that rounding can do to ⟨û, ŝ⟩. Without data, summation by parts gives it from the states of û."""
        states, widths = self.forward.trajectory, self.problem.dynamics.widths
        total = np.vdot(entry_sizes(states.states[-1]), self._terminal_defect(self.backward.trajectory.states[-1])[1])
        for steps, defects in zip(self.backward.portions, self.backward.defects(), strict=True):
            total += widths[steps] @ pairwise_inner(entry_sizes(side_by_side(states.means[steps])), defects.sizes)
        return ROUNDING * float(total)

    def _gradient_of(self, start: Block, source: Source) -> Array:
        return _unless_overflowing(lambda: self.problem.gradient(start, source), self.problem.unknowns, start.shape[1])

    def forward_probes(self) -> tuple[Block, Source]:
        """The start and the source of the sweep that gives the errors of the states."""
        opposite = self._opposite(self.forward, self.backward)
        return self._initial_probes(opposite), self.forward.probe_source(opposite, self.probe_count)

    def _initial_probes(self, opposite: Trajectory) -> Block:
        dynamics = self.problem.dynamics
        system, state = dynamics.system, self.forward.trajectory.states[0]
        data = system.initial.at(dynamics.mu)
        values, sizes = data.first @ np.ones((1, 1)), data.magnitude.first @ np.ones((1, 1))
        if system.initial_mass is not None:
            mass = system.initial_mass.at(dynamics.mu)
            state, sizes = mass.first @ state, sizes + mass.magnitude.first @ abs(state)
        start = probes_of(values - state, sizes, values, opposite.means[0], self.probe_count)[0]
        return dynamics.initial_state(start)

    def backward_probes(self) -> tuple[Block, Source]:
        """The same for the adjoints."""
        return self._backward_probes(self._opposite(self.backward, self.forward), self.probe_count)

    def _backward_probes(self, opposite: Trajectory, count: int) -> tuple[Block, Source]:
        start = self._terminal_probes(self.backward.trajectory.states[-1], opposite, count)
        return start, self.backward.probe_source(opposite, count)

    def final_adjoint_probes(self, adjoint: Block) -> Block:
        """Guesses at the error of the final time `adjoint` that was computed for the multiplier."""
        return self._terminal_probes(adjoint, self._opposite(self.backward, self.forward), self.probe_count)

    def _terminal_probes(self, adjoint: Block, opposite: Trajectory, count: int) -> Block:
        if self.problem.dual.algebraic:
            return zeros(self.problem.dual.size, count)
        signs = adjoint, opposite.means[-1]
        return self.problem.dual.adjoint_state(probes_of(*self._terminal_defect(adjoint), *signs, count)[0])

    def _terminal_defect(self, adjoint: Block) -> tuple[Block, Array]:
        """CᵀWλ − Eᵀφ for the final time `adjoint` φ, and its size. With a singular E the last step has both."""
        dual, outputs = self.problem.dual, self.problem.outputs
        if dual.algebraic:
            return (nothing := zeros(dual.size, 1)), entry_sizes(nothing)
        load, size = (part[:outputs] for part in self._weighted_multiplier)
        values = dual.C.T.first @ load - dual.E.T.first @ adjoint
        sizes = dual.C.T.magnitude.first @ size + dual.E.T.magnitude.first @ abs(adjoint)
        return dual.system.rows.cleared(values), sizes

    def _opposite(self, own: SweepCheck, other: SweepCheck) -> Trajectory:
        """The other trajectory. That of a two-stage model lies in another space, so its own has to do."""
        return (other if other.dynamics is own.dynamics else own).trajectory

    @lazy_property
    def observation_sizes(self) -> Array:
        return self.problem.observation_sizes(self.forward.trajectory)[:, 0]

    @lazy_property
    def gradient_sizes(self) -> Array:
        return self.problem.pair(self.backward.trajectory, envelopes=True)[:, 0]

    # The check

    def pass_check(self, both: bool) -> bool:
        """Whether the backward sweep meets every row of every step to rounding, and if `both`, the forward one too."""
        terminal = are_rounding(*self._terminal_defect(self.backward.trajectory.states[-1]))
        return terminal and self.backward.passes and (not both or self.forward.passes)
