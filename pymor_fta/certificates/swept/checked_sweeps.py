"""The two sweeps that a control rests on, checked against its problem, and the round-off floor that they leave.

The proofs take the observation ŷ and the gradient ŝ to be exact. Here both sweeps are run for the control, and the
defect of every step is formed. One more sweep each way, driven by probes of those defects, gives the errors of ŷ and ŝ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from pymor_fta.certificates.gap import ErrorBounds, Evidence, Sensitivity, at_limits, box_terms, gap_bounds
from pymor_fta.certificates.swept.defects import are_rounding, backward_check, forward_check, terminal_defect
from pymor_fta.linalg.blocks import entry_sizes, pairwise_inner, probes_of, side_by_side, stack_inner, zeros
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.parallel.resources import alongside
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.trajectory import Source, Trajectory
from pymor_fta.types import ROUND_OFF, ROUNDING, SQUARE_UNDERFLOW, Array, Block, OverflowingError

# Few defects give chance too much room. So there are up to this many random probes, until they hold the second number.
_RANDOM_PROBES, _ENOUGH_DEFECTS = 4, 5000
# The sweep that measures an error has an error of its own.
SAFETY = 2.0
# The defects do not show all that rounding does inside an exact step. That is as if A were off by so many roundings.
_INSIDE_STEPS = 16.0


class CheckedSweeps:
    """The states and the adjoints of a `proposal` for `problem`, with what rounding may have done to them."""

    @np.errstate(all='ignore')
    def __init__(self, problem: ControlProblem, proposal: Proposal) -> None:
        self.problem, self.proposal = problem, proposal
        needed = math.ceil(_ENOUGH_DEFECTS / max(problem.dynamics.size * problem.dynamics.steps, 1))
        self.probe_count = 1 + (_RANDOM_PROBES if proposal.closed_loop else min(_RANDOM_PROBES, needed))
        self._one_system = problem.dual is problem.dynamics
        self.backward = backward_check(problem, proposal)
        self.adjoints = self.backward.trajectory
        if self._pairs_in_place_of_probe():
            # This probe does not need the states, so a second core can take it.
            with alongside(self._own_gradient_probe, problem.dynamics.scheme.serves_threads) as own_probe:
                self._sweep_forward()
            self.gradient_probes = np.hstack([own_probe(), self._worst_pairing()])
        else:
            self._sweep_forward()
            self.gradient_probes = self._probe(problem.gradient, self.backward_probes(), problem.unknowns)
            """Guesses at the error of the `gradient`, as columns."""
        self.pairings = problem.dual.B.T.apply_steps(self.adjoints.means)
        self.gradient = problem.metric.gradient(self.pairings)[:, 0]
        self.gradient_sizes = problem.metric.gradient(problem.dual.B.T.sizes_of(self.adjoints.means), True)[:, 0]

        # The bounds of a two-stage model count the defects of its sweeps by themselves.
        self.step_error = self.forward.step_errors(self.adjoints).sum() if self._one_system else 0.0
        compounding = float(np.expm1(self.step_error) / self.step_error) if self.step_error else 1.0
        self.safety = SAFETY * compounding * (_INSIDE_STEPS if problem.grid.exact else 1)
        """The factor on a measured error. Relative errors of the steps with the sum ρ compound to eᵖ − 1, not to ρ."""

        self.least_floor, self.metric_error = self._least_floor(), self._metric_error()
        floor = self.least_floor + self._observation_error() + self._gradient_error() + self.metric_error
        self.floor = floor if floor < np.inf else np.inf
        """What rounding may have changed of the observation and of the gradient."""

    def _sweep_forward(self) -> None:
        self.forward = forward_check(self.problem, self.proposal)
        self.states = self.forward.trajectory
        self.observation = (self.problem.observe(self.states) - self.problem.target)[:, 0]
        self.observation_sizes = self.problem.observation_sizes(self.states)[:, 0]
        self.observation_probes = self._observation_probes()
        """Guesses at the error of the `observation`, as columns."""

    def evidence(self, method: str, final_adjoint: Sensitivity, final_output: Sensitivity) -> Evidence:
        """Of the problem itself. For a reduced one, the errors of the reduction are still to be added."""
        own = method, self.observation, self.gradient, self.floor, final_adjoint, final_output
        rounding = self.output_floor() if self.problem.final_by_path < np.inf else np.inf
        return Evidence(*own, pairings=self.pairings, output_rounding=rounding)

    def bounds(self, evidence: Evidence) -> ErrorBounds:
        """For a proposal that is not that of a `Program`."""
        return gap_bounds(self.problem, box_terms(self.problem, self.proposal, evidence), evidence)

    # The floor

    def _least_floor(self) -> float:
        """1e-10 (‖u‖ + ‖y‖ + ‖targets‖), for the rounding of coefficients, of step widths and of the bound itself."""
        problem, coordinates, observation = self.problem, self.proposal.coordinates, self.proposal.observation
        size = float(np.linalg.norm(coordinates)) + problem.norm(observation) + problem.norm(problem.target)
        floor = ROUND_OFF * size
        if floor < SQUARE_UNDERFLOW and (coordinates.any() or problem.weigh(observation[:, None]).any()):
            return SQUARE_UNDERFLOW
        return floor

    def _observation_error(self) -> float:
        """The error of the forward sweep in the observation, and the rounding of Cx − target."""
        measured = largest(self.problem.norm, self.observation_probes)
        rounding = ROUNDING * self.problem.norm(self.observation_sizes, envelopes=True)
        return self.safety * measured + rounding

    def _gradient_error(self) -> float:
        """The error of the backward sweep in the gradient, and the rounding of Bᵀp.

        An entry that is pressed against its limit by more than the whole error adds nothing to the gap.
        """

        def error(entries: Array | slice) -> float:
            measured = np.linalg.norm(self.gradient_probes[entries], axis=0).max()
            return float(self.safety * measured + ROUNDING * np.linalg.norm(self.gradient_sizes[entries]))

        whole = error(slice(None))
        if self.problem.box is None or not whole < np.inf:
            return whole
        loose = self.pressure() < whole
        return error(loose)

    def pressure(self) -> Array:
        """By how much the gradient may change before each entry leaves its limit. It is −∞ for the free ones."""
        low, high = at_limits(self.problem, self.proposal.control)
        slope = self.proposal.coordinates + self.gradient
        return np.select([low & high, low, high], [np.inf, slope, -slope], -np.inf)

    def _metric_error(self) -> float:
        """The coordinates of a control are those of an R that is off by rounding. The optimum is near clip(−ŝ)."""
        nearest = np.clip(-self.gradient, *self.problem.box or (-np.inf, np.inf))
        size = np.linalg.norm([self.proposal.coordinates, nearest], axis=1).max()
        return ROUNDING * self.problem.metric.condition * float(size)

    def output_floor(self) -> float:
        """The rounding error of the final output, for a cost that does not see it."""
        problem, outputs = self.problem, self.problem.outputs
        least = ROUND_OFF * problem.output_norm(problem.final_output(self.proposal.observation))
        own = problem.output_norm((self.observation - self.proposal.observation)[:outputs])
        measured = largest(problem.output_norm, self.observation_probes[:outputs])
        rounding = ROUNDING * problem.output_norm(self.observation_sizes[:outputs], envelopes=True)
        return least + own + self.safety * measured + rounding

    def adjoint_floor(self, adjoint_gain: float) -> float:
        """The rounding error of Zλ̂ in the state norm, beyond the half of the least floor that ‖Z‖ passes on to it."""
        problem = self.problem
        if problem.dual.algebraic:
            return np.inf
        adjoint = problem.final_adjoint(self.proposal.observation)
        error = adjoint_rounding(problem, self.proposal, adjoint, self.states.means[-1], self.probe_count)
        return max(0.0, error - adjoint_gain * self.least_floor / 2)

    # The probes

    def forward_probes(self) -> tuple[Block, Source]:
        """The start and the source of the sweep that gives the errors of the states."""
        opposite = self.adjoints if self._one_system else self.states  # Another system's lie in another space.
        return self._initial_probes(opposite), self.forward.probe_source(opposite, self.probe_count)

    def backward_probes(self) -> tuple[Block, Source]:
        """The same for the adjoints."""
        opposite = self.states if self._one_system else self.adjoints
        start = self._terminal_probes(opposite)
        return start, self.backward.probe_source(opposite, self.probe_count)

    def _pairs_in_place_of_probe(self) -> bool:
        """Whether a sweep is dear, and `_worst_pairing` can do for the probe that has the signs of the states."""
        problem = self.problem
        if problem.dynamics.system.small or self.probe_count != 2 or not self._one_system:
            return False
        return problem.cost.limits is None and not problem.dynamics.has_data and bool(self.proposal.coordinates.any())

    def _own_gradient_probe(self) -> Array:
        """The probe with the adjoint's own signs, here with the noise too."""
        start = self._terminal_probes(self.adjoints)
        source = self.backward.probe_source(self.adjoints, self.probe_count)
        noisy = start[:, 1:], lambda k: cast(Block, source(k))[:, 1:]
        return self._probe(self.problem.gradient, noisy, self.problem.unknowns)

    def _worst_pairing(self) -> Array:
        """The most that rounding can do to ŝ along û. Without data, summation by parts gives it from the states."""
        states, widths, control = self.states, self.problem.dynamics.widths, self.proposal.coordinates[:, None]
        final_sizes = terminal_defect(self.problem, self.proposal, self.adjoints.states[-1])[1]
        total = np.vdot(entry_sizes(states.states[-1]), final_sizes)
        for steps, _, sizes, _ in self.backward.portions():
            total += widths[steps] @ pairwise_inner(entry_sizes(side_by_side(states.means[steps])), sizes)
        return ROUNDING * total * control / np.vdot(control, control)

    def _observation_probes(self) -> Array:
        problem, dynamics, units = self.problem, self.problem.dynamics, self.proposal.output_sweep
        if problem.grid.exact:
            return self._probe(problem.jolted().sweep_observations, self.forward_probes(), len(problem.target))
        # The adjoints do not see the Dirichlet rows.
        if units is None or dynamics.system.rows.any_fixed(self.states.states):
            return self._probe(problem.sweep_observations, self.forward_probes(), len(problem.target))
        # Summation by parts gives the result of that sweep.
        outputs = units.states[0].T @ (dynamics.E.first @ self._initial_probes(self.adjoints))
        for defects in self.forward.portions():
            probes = self.forward.probes(defects, self.adjoints, self.probe_count)
            outputs += (stack_inner(units.means[defects.steps], probes).T @ dynamics.widths[defects.steps]).T
        return outputs

    def _probe(self, sweep: Callable[[Block, Source], Array], data: tuple[Block, Source], rows: int) -> Array:
        try:
            return sweep(*data)
        except OverflowingError:  # A plant that the feedback holds may grow without it beyond all numbers.
            return np.full((rows, data[0].shape[1]), np.inf)

    def _initial_probes(self, opposite: Trajectory) -> Block:
        dynamics, state = self.problem.dynamics, self.states.states[0]
        table = dynamics.system.initial.at(dynamics.mu)
        data, sizes = table.first @ np.ones((1, 1)), table.magnitude.first @ np.ones((1, 1))
        if dynamics.system.initial_mass is not None:
            mass = dynamics.system.initial_mass.at(dynamics.mu)
            sizes = sizes + mass.magnitude.first @ abs(state)
            state = mass.first @ state
        defect = data - state
        start = probes_of(defect, sizes, data, opposite.means[0], self.probe_count)[0]
        return dynamics.initial_state(start)

    def _terminal_probes(self, opposite: Trajectory) -> Block:
        adjoint = self.adjoints.states[-1]
        return _adjoint_probes(self.problem, self.proposal, adjoint, opposite.means[-1], self.probe_count)


def _adjoint_probes(problem: ControlProblem, proposal: Proposal, adjoint: Block, opposite: Block, count: int) -> Block:
    """Guesses at the error of a final time `adjoint` that was computed for the multiplier."""
    if problem.dual.algebraic:
        return zeros(problem.dual.size, count)
    defect, sizes = terminal_defect(problem, proposal, adjoint)
    return problem.dual.adjoint_state(probes_of(defect, sizes, adjoint, opposite, count)[0])


def adjoint_rounding(problem: ControlProblem, proposal: Proposal, adjoint: Block, opposite: Block, count: int) -> float:
    """The rounding error of that `adjoint` in the state norm, from `count` probes with the signs of the `opposite`."""
    errors = _adjoint_probes(problem, proposal, adjoint, opposite, count)
    product = problem.dual.system.product.at(problem.mu).first
    return SAFETY * float(np.sqrt(np.abs(pairwise_inner(errors, product @ errors)).max()))


def largest(norm: Callable[[Array], float], probes: Array) -> float:
    """The largest `norm` of a column. Unlike `max`, it does not pass over a NaN."""
    return float(np.max([norm(column) for column in probes.T]))


class Checked(NamedTuple):
    """A `proposal`, and the `problem` on which it has passed the check. It has `sweeps` if it is to be certified."""

    problem: ControlProblem
    proposal: Proposal
    sweeps: CheckedSweeps | None


def checked(problem: ControlProblem, propose: Callable[[ControlProblem], Proposal], certify: bool) -> Checked:
    """What is proposed for the quick `problem`, or for its refined twin if a sweep of that fails the check."""
    proposal = propose(problem)
    sweeps = CheckedSweeps(problem, proposal) if certify else None
    if problem.dynamics.refines or _is_sound(problem, proposal, sweeps):
        return Checked(problem, proposal, sweeps)
    del proposal, sweeps  # Their trajectories are large.
    return checked(problem.refined(), propose, certify)


def _is_sound(problem: ControlProblem, proposal: Proposal, sweeps: CheckedSweeps | None) -> bool:
    # A large sparse system shares no factorisation, and may fail in rows that do not matter.
    if not problem.dynamics.system.small and (sweeps is None or sweeps.floor <= 2 * sweeps.least_floor):
        return True
    checks = [sweeps.backward, sweeps.forward] if sweeps else [backward_check(problem, proposal)]
    # With a terminal cost and no data, the control rests on the backward sweep alone.
    if sweeps is None and (problem.dynamics.has_data or problem.tracked):
        checks.append(forward_check(problem, proposal))
    terminal = are_rounding(*terminal_defect(problem, proposal, checks[0].trajectory.states[-1]))
    return terminal and all(check.passes() for check in checks)
