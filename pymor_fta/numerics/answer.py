"""A control checked against the problem that it answers, and the round-off floor that the check measures.

The proofs take the observation ŷ and the gradient ŝ to be exact. Here both sweeps are run for the answer, and the
defect of every step is formed. One more sweep each way, driven by those defects, gives the errors of ŷ and ŝ.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import TypeVar

import numpy as np

from pymor_fta.numerics.defects import Load, SweepCheck, are_rounding, probes_of
from pymor_fta.numerics.gap import ROUND_OFF, Gap, control_gap
from pymor_fta.numerics.lazy import lazy_property
from pymor_fta.numerics.optimum import ClosedLoopCandidate
from pymor_fta.numerics.problem import Candidate, ControlProblem
from pymor_fta.numerics.riccati import Data, is_affordable
from pymor_fta.numerics.system import Source, Trajectory
from pymor_fta.numerics.threads import side_by_side
from pymor_fta.numerics.types import ROUNDING, Array

# Few defects give chance too much room. So there are up to this many random probes, until they hold the second number.
_RANDOM_PROBES, _ENOUGH_DEFECTS = 4, 5000
# The sweep that measures an error has an error of its own.
_SAFETY = 2.0

Extra = TypeVar('Extra')


class Answer:
    """A `candidate` of `problem`, with the trajectories that it rests on. Each part is computed on first use."""

    def __init__(self, problem: ControlProblem, candidate: Candidate) -> None:
        self.problem, self.candidate = problem, candidate
        self._closed_loop = candidate.optimum if isinstance(candidate, ClosedLoopCandidate) else None
        needed = math.ceil(_ENOUGH_DEFECTS / max(problem.dynamics.size * problem.dynamics.steps, 1))
        self._probes = 1 + (_RANDOM_PROBES if self._closed_loop else min(_RANDOM_PROBES, needed))

    # The two sweeps

    @lazy_property
    def forward(self) -> SweepCheck:
        dynamics, control = self.problem.dynamics, self.candidate.control
        if self._closed_loop is None:
            states = dynamics.run(*dynamics.driven(control.T[:, :, None], with_data=True))
        else:
            states = self._closed_loop.states
        ones = np.ones((1, dynamics.steps))
        loads = [Load(dynamics.B, control, np.abs(control)), Load(dynamics.forcing, ones, ones)]
        return SweepCheck(dynamics, states, loads)

    @lazy_property
    def backward(self) -> SweepCheck:
        problem, multiplier = self.problem, self.candidate.observation[:, None]
        adjoints = problem.adjoints(multiplier) if self._closed_loop is None else self._closed_loop.adjoints
        if not problem.tracked:
            return SweepCheck(problem.dual, adjoints, [])
        paths = (problem.split(load)[1][:, :, 0].T / problem.dual.widths for load in self._weighted_multiplier)
        return SweepCheck(problem.dual, adjoints, [Load(problem.tracker.T, *paths)])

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

    # The gap and its floor

    @lazy_property
    def gap(self) -> Gap:
        """The gap of this problem. For a reduced problem the errors of the reduction are still to be added."""
        problem, candidate = self.problem, self.candidate
        # The coordinates of a control and of its limits are rounded apart.
        blur = 0.0 if problem.box is None else ROUNDING * np.abs(candidate.coordinates) * ~self._held
        with np.errstate(all='ignore'):
            if problem.dual is problem.dynamics and problem.dynamics.serves_threads():
                # The probes of each sweep need the signs of the other, so there are two rounds.
                side_by_side(lambda: self.forward, lambda: self.backward.prepare())
                side_by_side(lambda: self._observation_probes, lambda: self._gradient_probes)
            return Gap(
                control_gap(candidate.coordinates, self.gradient, problem.box, blur),
                problem.norm(self.observation - candidate.observation),
                self.least_floor + self._observation_error + self._gradient_error + self._metric_error,
                distance=self._distance_under_feedback,
            )

    @lazy_property
    def least_floor(self) -> float:
        """1e-10 (‖u‖ + ‖y‖ + ‖targets‖), for the rounding of coefficients, of step widths and of the bound itself."""
        sizes = map(self.problem.norm, (self.candidate.observation, self.problem.target))
        return ROUND_OFF * (float(np.linalg.norm(self.candidate.coordinates)) + sum(sizes))

    @lazy_property
    def output_floor(self) -> float:
        """The rounding error of the final output, for a cost that does not see it."""
        problem, outputs = self.problem, self.problem.outputs
        measured = max(map(problem.output_norm, self._observation_probes[:outputs].T))
        sizes = self._observation_sizes[:outputs]
        own = problem.output_norm((self.observation - self.candidate.observation)[:outputs])
        least = ROUND_OFF * problem.output_norm(problem.final_output(self.candidate))
        return least + own + self._safety * measured + ROUNDING * problem.output_norm(sizes, envelopes=True)

    def adjoint_floor(self, adjoint_gain: float) -> float:
        """The rounding error of Zλ̂ in the state norm, beyond the half of the least floor that ‖Z‖ passes on to it."""
        problem = self.problem
        errors = self._final_adjoint_probes(problem.final_adjoint(self.candidate.observation))
        product = problem.dual.system.product.at(problem.mu).first
        error = _SAFETY * float(np.sqrt(np.abs(np.einsum('ij,ij->j', errors, product @ errors)).max()))
        return max(0.0, error - adjoint_gain * self.least_floor / 2)

    @property
    def cause_of_floor(self) -> str:
        """Why rounding keeps the bound as large as it is, for a message."""
        if self.gap.control_bound <= 10 * self.least_floor:
            return 'the control is zero to rounding, against the size of the targets'
        if self.candidate.doubtful and not is_affordable(self.problem):
            return 'the system is unstable or the control very cheap, and the problem too large to solve under feedback'
        return 'an unstable system, a cancelling offset or an extreme coefficient amplifies rounding errors'

    @lazy_property
    def _observation_error(self) -> float:
        """The error of the forward sweep in the observation, and the rounding of Cx − target."""
        problem = self.problem
        measured = max(map(problem.norm, self._observation_probes.T))
        rounding = ROUNDING * problem.norm(self._observation_sizes, envelopes=True)
        return self._safety * measured + rounding

    @lazy_property
    def _gradient_error(self) -> float:
        """The error of the backward sweep in the gradient, and the rounding of Bᵀp.

        An entry that is pressed against its limit by more than the whole error adds nothing to the gap.
        """

        def error(entries: Array | slice) -> float:
            measured = np.linalg.norm(self._gradient_probes[entries], axis=0).max()
            return float(self._safety * measured + ROUNDING * np.linalg.norm(self._gradient_sizes[entries]))

        whole = error(slice(None))
        return whole if self.problem.box is None or not whole < np.inf else error(self._pressure < whole)

    @lazy_property
    def _held(self) -> Array:
        """The entries of the control that are exactly at a limit."""
        return np.logical_or(*self.problem.at_limits(self.candidate.control))

    @lazy_property
    def _pressure(self) -> Array:
        """By how much the gradient may change before each entry leaves its limit. It is negative for the others."""
        low, high = self.problem.at_limits(self.candidate.control)
        slope = self.candidate.coordinates + self.gradient
        return np.select([low & high, low, high], [np.inf, slope, -slope], -np.inf)

    @lazy_property
    def _metric_error(self) -> float:
        """The coordinates of a control are those of an R that is off by rounding. The optimum is near clip(−ŝ)."""
        box = self.problem.box or (-np.inf, np.inf)
        sizes = np.linalg.norm([self.candidate.coordinates, np.clip(-self.gradient, *box)], axis=1)
        return ROUNDING * self.problem.metric.condition * float(sizes.max())

    @lazy_property
    def _safety(self) -> float:
        """The factor on a measured error. Relative errors of the steps with the sum ρ compound to eᵖ − 1, not to ρ."""
        if self.problem.dual is not self.problem.dynamics:
            return _SAFETY  # The residuals of a two-stage model hold the defects of its sweeps too.
        _ = self._observation_probes
        total = self.forward.step_errors.sum()
        return _SAFETY * float(np.expm1(total) / total if total else 1)

    @lazy_property
    def _distance_under_feedback(self) -> float:
        """(‖û − u*‖² + ‖ŷ − y*‖²)^½, from the response of the optimum to the defects. Growth does not amplify it."""
        if self._closed_loop is None:
            return np.inf
        problem, control = self.problem, self.candidate.coordinates
        nothing = np.zeros((len(control), self._probes))
        responses = [self._closed_loop.solver.solve(data, nothing, ~self._held) for data in self._perturbations()]
        distance = self.least_floor + self._metric_error
        distance += ROUNDING * problem.norm(self._observation_sizes, envelopes=True)
        for response in responses:
            sizes = np.hypot(np.linalg.norm(response.control, axis=0), [*map(problem.norm, response.multiplier.T)])
            if not response.last_step <= sizes.max() / 4:
                return np.inf
            distance += self._safety * float(sizes.max())
        if problem.box is None:
            return distance
        # The responses take the free entries to stay within their limits.
        moves = sum(self._safety * np.abs(response.control).max(axis=1) for response in responses)
        if not ((problem.box[0] <= control - moves) & (control + moves <= problem.box[1])).all():
            return np.inf
        # A gradient that pulls held entries off their limits moves the optimum by at most its own norm.
        pulls = sum(self._safety * np.abs(response.gradient).max(axis=1) for response in responses)
        return distance + float(np.linalg.norm(np.maximum(pulls - self._pressure, 0)[self._held]))

    # The probes

    def _perturbations(self) -> tuple[Data, Data]:
        """The probes of each sweep as data of the optimality system. The second has the rest of the gradient too."""
        start, source = self._forward_probes()
        nothing = np.zeros_like(start)
        observation = probes_of(
            self.observation - self.candidate.observation, self._observation_sizes, 1, 0, self._probes
        )
        rest = (self.candidate.coordinates + self.gradient) * ~self._held
        gradient = probes_of(rest, self._gradient_sizes, 1, 0, self._probes)
        backward = Data(nothing, lambda k: nothing, 0 * observation, *self._backward_probes(), gradient)
        return Data(start, source, observation), backward

    @lazy_property
    def _observation_probes(self) -> Array:
        problem, (start, source) = self.problem, self._forward_probes()
        dynamics, adjoints = problem.dynamics, problem.kept_output_trajectory
        # The adjoints do not see the Dirichlet rows.
        if (
            adjoints is None
            or problem.dual is not dynamics
            or self.forward.trajectory.states[:, dynamics.system.rows.fixed].any()
        ):
            return problem.sweep_observations(start, source)
        # Summation by parts gives the result of that sweep.
        outputs = adjoints.states[0].T @ (dynamics.E.first @ start)
        for steps in self.forward.portions:
            probes = self.forward.probes(steps, self.backward.trajectory, self._probes)
            outputs += np.tensordot(dynamics.widths[steps], adjoints.means[steps].mT @ probes, 1)
        return outputs

    @lazy_property
    def _gradient_probes(self) -> Array:
        return self.problem.gradient(*self._backward_probes())

    def _forward_probes(self) -> tuple[Array, Source]:
        dynamics, opposite = self.problem.dynamics, self._opposite(self.forward, self.backward)
        system, state = dynamics.system, self.forward.trajectory.states[0]
        data = system.initial.at(dynamics.mu)
        values, sizes = data.first @ np.ones((1, 1)), data.magnitude.first @ np.ones((1, 1))
        if system.initial_mass is not None:
            mass = system.initial_mass.at(dynamics.mu)
            state, sizes = mass.first @ state, sizes + mass.magnitude.first @ np.abs(state)
        start = probes_of((values - state)[:, 0], sizes[:, 0], values[:, 0], opposite.means[0, :, 0], self._probes)
        return dynamics.initial_state(start), self.forward.probe_source(opposite, self._probes)

    def _backward_probes(self) -> tuple[Array, Source]:
        start = self._final_adjoint_probes(self.backward.trajectory.states[-1])
        return start, self.backward.probe_source(self._opposite(self.backward, self.forward), self._probes)

    def _final_adjoint_probes(self, adjoint: Array) -> Array:
        signs = adjoint[:, 0], self._opposite(self.backward, self.forward).means[-1, :, 0]
        return self.problem.dual.adjoint_state(probes_of(*self._terminal_defect(adjoint), *signs, self._probes))

    def _terminal_defect(self, adjoint: Array) -> tuple[Array, Array]:
        """CᵀWλ − Eᵀφ for the final time `adjoint` φ, and its size."""
        dual, outputs = self.problem.dual, self.problem.outputs
        load, size = (part[:outputs] for part in self._weighted_multiplier)
        values = dual.C.T.first @ load - dual.E.T.first @ adjoint
        sizes = dual.C.T.magnitude.first @ size + dual.E.T.magnitude.first @ np.abs(adjoint)
        values[dual.system.rows.fixed] = 0
        return values[:, 0], sizes[:, 0]

    def _opposite(self, own: SweepCheck, other: SweepCheck) -> Trajectory:
        """The other trajectory. That of a two-stage model lies in another space, so its own has to do."""
        return (other if other.dynamics is own.dynamics else own).trajectory

    @lazy_property
    def _observation_sizes(self) -> Array:
        """|C| |x| + |target|. For θ < 1 each new state is rounded, and its stiff components are not damped."""
        trajectory = self.forward.trajectory
        final = reduce(
            np.add, map(np.abs, trajectory.states[-1:] if self.problem.dynamics.theta == 1 else trajectory.states)
        )
        return self.problem.observation_sizes(final, trajectory.means)[:, 0]

    @lazy_property
    def _gradient_sizes(self) -> Array:
        return self.problem.pair(self.backward.trajectory, envelopes=True)[:, 0]

    # Whether the shortcuts have held

    def is_sound(self, certified: bool) -> bool:
        """False if a sweep fails its check, and the plain path may do better.

        A large sparse system shares no factorisation. It is checked only along with its certificate, and may fail in
        rows that do not matter.
        """
        dynamics = self.problem.dynamics
        if dynamics.refines:
            return True
        if not dynamics.system.small and (not certified or self.gap.floor <= 2 * self.least_floor):
            return True
        if not (self.backward.passes and are_rounding(*self._terminal_defect(self.backward.trajectory.states[-1]))):
            return False
        # Without data, the control rests on the backward sweep alone.
        return not (certified or dynamics.system.has_data or self.problem.tracked) or self.forward.passes


def checked_answer(
    problem: ControlProblem, solve: Callable[[ControlProblem], tuple[Candidate, Extra]], certified: bool
) -> tuple[Answer, Extra]:
    """The result of `solve` on the quick `problem`, or on its plain twin if that result fails the check."""
    candidate, extra = solve(problem)
    if (answer := Answer(problem, candidate)).is_sound(certified):
        return answer, extra
    del answer
    problem = problem.refined()
    candidate, extra = solve(problem)
    return Answer(problem, candidate), extra
