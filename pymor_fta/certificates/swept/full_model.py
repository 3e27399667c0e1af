"""The evidence of a full model. Its sweeps are those of the problem, so only rounding parts them from the truth."""

from collections.abc import Callable

import numpy as np

from pymor_fta.cache import Cache
from pymor_fta.certificates.constants.gains import terminal_gain
from pymor_fta.certificates.gap import ErrorBounds, Evidence, Sensitivity
from pymor_fta.certificates.program_terms import OUTPUT_ROUND_OFF, running_maximum
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps
from pymor_fta.certificates.swept.under_feedback import distances_under_feedback
from pymor_fta.optimizers.riccati import is_affordable
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import Array

_METHOD = 'exact duality gap of the full model, plus the round-off floor'
# From this relative error of the steps on, they are named as the cause of a large floor.
_STIFF = 1e-6


class FullCertificate:
    """It serves all problems with the operators and the weights of `problem`. `adjoint_gain` gives their ‖Z‖."""

    def __init__(self, problem: ControlProblem, adjoint_gain: Callable[[ControlProblem], float]) -> None:
        self._problem, self._adjoint_gain, self._cache = problem, adjoint_gain, Cache()

    @np.errstate(all='ignore')
    def evidence(self, sweeps: CheckedSweeps) -> Evidence:
        problem, (distance, output_distance) = self._problem, distances_under_feedback(sweeps)
        gain = self._cache.get('adjoint', lambda: self._adjoint_gain(problem))
        final_adjoint = Sensitivity(gain, sweeps.adjoint_floor(gain))
        if problem.cost.penalises_final:
            final_output = Sensitivity(1.0, 0.0)
        elif output_distance < np.inf:
            final_output = Sensitivity(0.0, output_distance)
        else:
            final_gain = self._cache.get('final', lambda: terminal_gain(problem))
            final_output = Sensitivity(final_gain, sweeps.output_floor())
        evidence = sweeps.evidence(_METHOD, final_adjoint, final_output)
        return evidence._replace(output_floors=_output_floors(sweeps), distance=distance)


@np.errstate(all='ignore')
def bounds_of_control(sweeps: CheckedSweeps) -> ErrorBounds:
    """Without those on the final output and the final time adjoint, whose gains may be dear or overflow."""
    evidence = sweeps.evidence(_METHOD, Sensitivity(0.0, np.inf), Sensitivity(0.0, np.inf))
    return sweeps.bounds(evidence._replace(distance=distances_under_feedback(sweeps).control))


def _output_floors(sweeps: CheckedSweeps) -> Array:
    """A probe may pass through zero in one row by chance, so each limited output keeps its largest error so far."""
    rows = slice(sweeps.problem.observed, None)
    measured = sweeps.safety * np.abs(sweeps.observation_probes[rows]).max(axis=1)
    return running_maximum(measured + OUTPUT_ROUND_OFF * sweeps.observation_sizes[rows], sweeps.problem.dynamics.steps)


def cause_of_floor(sweeps: CheckedSweeps, bound: float) -> str:
    """Why rounding keeps the `bound` on the control as large as it is, for a message."""
    if bound <= 10 * sweeps.least_floor:
        return 'the control is zero to rounding, against the targets or the misses that it cannot remove'
    if sweeps.proposal.doubtful and not is_affordable(sweeps.problem):
        return 'the system is unstable or the control very cheap, and the problem too large to solve under feedback'
    if sweeps.proposal.doubtful or sweeps.proposal.closed_loop:
        return 'the system is unstable or the control very cheap, which amplifies rounding errors'
    if sweeps.step_error > _STIFF:
        return 'an extreme coefficient of A leaves the step matrices few digits of E'
    return 'the cost cancels a large offset of the states or of the targets'
