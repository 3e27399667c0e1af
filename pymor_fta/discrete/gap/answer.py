"""A checked control with its duality gap, and the round-off floor that the check measures."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pymor_fta.discrete.gap.checked_sweeps import SAFETY, CheckedSweeps, largest
from pymor_fta.discrete.gap.feedback_response import Distances, distances_under_feedback
from pymor_fta.discrete.gap.formula import ROUND_OFF, Gap, control_gap
from pymor_fta.discrete.many_inputs.coupled_limits import SplitProblem
from pymor_fta.discrete.problem import Candidate, ControlProblem
from pymor_fta.discrete.riccati import is_affordable
from pymor_fta.lazy import lazy_property
from pymor_fta.solvers.vectors.blocks import pairwise_inner
from pymor_fta.types import ROUNDING, SQUARE_UNDERFLOW, Array

# From this relative error of the steps on, they are named as the cause of a large floor.
_STIFF = 1e-6

Extra = TypeVar('Extra')


class Answer(CheckedSweeps):
    """Adds the gap and the floors."""

    @lazy_property
    def gap(self) -> Gap:
        """The gap of this problem. For a reduced problem the errors of the reduction are still to be added."""
        problem, candidate = self.problem, self.candidate
        # The coordinates of a control and of its limits are rounded apart.
        blur = 0.0 if problem.box is None else ROUNDING * np.abs(candidate.coordinates) * ~self.held
        with np.errstate(all='ignore'):
            floor = self.floor
            return Gap(
                self._coupled_gap
                if problem.cost.has_coupled_limits
                else control_gap(candidate.coordinates, self.gradient, problem.box, blur),
                problem.norm(self.observation - candidate.observation),
                floor,
                distance=self.least_floor + self._metric_error + self._distances.control,
            )

    @lazy_property
    def floor(self) -> float:
        """What rounding may have changed of the observation and of the gradient."""
        with np.errstate(all='ignore'):
            self.run_side_by_side()
            floor = self.least_floor + self._observation_error + self._gradient_error + self._metric_error
        return floor if floor < np.inf else np.inf

    @property
    def _coupled_gap(self) -> float:
        pairings = self.problem.dual.B.T.apply_steps(self.backward.trajectory.means)
        return SplitProblem(self.problem).gap(self.candidate.control, pairings)

    @lazy_property
    def _distances(self) -> Distances:
        return distances_under_feedback(self)

    @property
    def output_distance(self) -> float:
        """The error of a final output that the cost does not see, as measured under feedback."""
        least = ROUND_OFF * self.problem.output_norm(self.observation_sizes[: self.problem.outputs], envelopes=True)
        return least + self._distances.final_output

    @lazy_property
    def least_floor(self) -> float:
        """1e-10 (‖u‖ + ‖y‖ + ‖targets‖), for the rounding of coefficients, of step widths and of the bound itself."""
        sizes = map(self.problem.norm, (self.candidate.observation, self.problem.target))
        floor = ROUND_OFF * (float(np.linalg.norm(self.candidate.coordinates)) + sum(sizes))
        if floor < SQUARE_UNDERFLOW:
            weighted = self.problem.weigh(self.candidate.observation.reshape(-1, 1))
            if self.candidate.coordinates.any() or weighted.any():
                return SQUARE_UNDERFLOW
        return floor

    @lazy_property
    def output_floor(self) -> float:
        """The rounding error of the final output, for a cost that does not see it."""
        problem, outputs = self.problem, self.problem.outputs
        measured = largest(problem.output_norm, self.observation_probes[:outputs])
        sizes = self.observation_sizes[:outputs]
        own = problem.output_norm((self.observation - self.candidate.observation)[:outputs])
        least = ROUND_OFF * problem.output_norm(problem.final_output(self.candidate))
        return least + own + self.safety * measured + ROUNDING * problem.output_norm(sizes, envelopes=True)

    def adjoint_floor(self, adjoint_gain: float) -> float:
        """The rounding error of Zλ̂ in the state norm, beyond the half of the least floor that ‖Z‖ passes on to it."""
        problem = self.problem
        if problem.dual.algebraic:
            return np.inf
        errors = self.final_adjoint_probes(problem.final_adjoint(self.candidate.observation))
        product = problem.dual.system.product.at(problem.mu).first
        error = SAFETY * float(np.sqrt(np.abs(pairwise_inner(errors, product @ errors)).max()))
        return max(0.0, error - adjoint_gain * self.least_floor / 2)

    @property
    def cause_of_floor(self) -> str:
        """Why rounding keeps the bound as large as it is, for a message."""
        if self.gap.control_bound <= 10 * self.least_floor:
            return 'the control is zero to rounding, against the targets or the misses that it cannot remove'
        if self.candidate.doubtful and not is_affordable(self.problem):
            return 'the system is unstable or the control very cheap, and the problem too large to solve under feedback'
        if self.candidate.doubtful or self.closed_loop:
            return 'the system is unstable or the control very cheap, which amplifies rounding errors'
        if self.forward.step_errors.sum() > _STIFF:
            return 'an extreme coefficient of A leaves the step matrices few digits of E'
        return 'the cost cancels a large offset of the states or of the targets'

    @lazy_property
    def _observation_error(self) -> float:
        """The error of the forward sweep in the observation, and the rounding of Cx − target."""
        problem = self.problem
        measured = largest(problem.norm, self.observation_probes)
        rounding = ROUNDING * problem.norm(self.observation_sizes, envelopes=True)
        return self.safety * measured + rounding

    @lazy_property
    def _gradient_error(self) -> float:
        """The error of the backward sweep in the gradient, and the rounding of Bᵀp.

        An entry that is pressed against its limit by more than the whole error adds nothing to the gap.
        """

        def error(entries: Array | slice) -> float:
            measured = np.linalg.norm(self.gradient_probes[entries], axis=0).max()
            return float(self.safety * measured + ROUNDING * np.linalg.norm(self.gradient_sizes[entries]))

        whole = error(slice(None))
        return whole if self.problem.box is None or not whole < np.inf else error(self.pressure < whole)

    @lazy_property
    def _metric_error(self) -> float:
        """The coordinates of a control are those of an R that is off by rounding. The optimum is near clip(−ŝ)."""
        box = self.problem.box or (-np.inf, np.inf)
        sizes = np.linalg.norm([self.candidate.coordinates, np.clip(-self.gradient, *box)], axis=1)
        return ROUNDING * self.problem.metric.condition * float(sizes.max())

    def is_sound(self, certified: bool) -> bool:
        """False if a sweep fails its check, and the plain path may do better.

        A large sparse system shares no factorisation. It is checked only along with its certificate, and may fail in
        rows that do not matter.
        """
        dynamics = self.problem.dynamics
        if dynamics.refines:
            return True
        if not dynamics.system.small and (not certified or self.floor <= 2 * self.least_floor):
            return True
        # With a terminal cost and no data, the control rests on the backward sweep alone.
        return self.pass_check(both=certified or dynamics.system.has_data or self.problem.tracked > 0)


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
