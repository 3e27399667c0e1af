"""The evidence of a full model. Its sweeps are those of the problem, so only rounding parts them from the truth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymor_fta.cache import Cache
from pymor_fta.certificates.constants.gains import terminal_gain
from pymor_fta.certificates.gap import ErrorBounds, Evidence, Sensitivity
from pymor_fta.certificates.program_terms import OUTPUT_ROUND_OFF, running_maximum
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps, largest
from pymor_fta.linalg.blocks import probes_of, zeros
from pymor_fta.optimizers.riccati import Data, is_affordable
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import ROUND_OFF, ROUNDING, Array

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


class Distances(NamedTuple):
    control: float = np.inf
    """(‖û − u*‖² + ‖ŷ − y*‖²)^½."""
    final_output: float = np.inf
    """In the norm of the terminal weight, whether or not the cost sees it."""


def distances_under_feedback(sweeps: CheckedSweeps) -> Distances:
    """How far a control that was found under feedback is from the optimum.

    Its trajectories are the exact optimum of a problem whose data differ by their defects. So the response of the
    optimum to those defects is the error. Unlike a sweep without feedback, it does not grow with an unstable system.
    The distances are infinite for any other control, and where the response cannot be trusted.
    """
    problem, control, closed_loop = sweeps.problem, sweeps.proposal.coordinates, sweeps.proposal.closed_loop
    if closed_loop is None:
        return Distances()
    pressure, nothing = sweeps.pressure(), np.zeros((len(control), sweeps.probe_count))
    free = pressure == -np.inf
    responses = [closed_loop.solver.solve(data, nothing, free) for data in _perturbations(sweeps, free)]
    rounding = ROUNDING * problem.norm(sweeps.observation_sizes, envelopes=True)
    distance = sweeps.least_floor + sweeps.metric_error + rounding
    output = ROUND_OFF * problem.output_norm(sweeps.observation_sizes[: problem.outputs], envelopes=True)
    for response in responses:
        sizes = np.hypot(np.linalg.norm(response.control, axis=0), [*map(problem.norm, response.multiplier.T)])
        if not response.last_step <= sizes.max() / 4:
            return Distances()
        distance += sweeps.safety * float(sizes.max())
        output += sweeps.safety * largest(problem.output_norm, response.multiplier[: problem.outputs])
    if problem.box is None:
        return Distances(distance, output)
    # The responses take the free entries to stay within their limits.
    moves = sum(sweeps.safety * np.abs(response.control).max(axis=1) for response in responses)
    if not ((problem.box[0] <= control - moves) & (control + moves <= problem.box[1])).all():
        return Distances()
    # A gradient that pulls held entries off their limits moves the optimum by at most its own norm.
    pulls = sum(sweeps.safety * np.abs(response.gradient).max(axis=1) for response in responses)
    pull = float(np.linalg.norm(np.maximum(pulls - pressure, 0)[~free]))
    return Distances(distance + pull, np.inf if pull else output)


def _perturbations(sweeps: CheckedSweeps, free: Array) -> tuple[Data, Data]:
    """The probes of each sweep as data of the optimality system. The second has the rest of the gradient too."""
    (start, source), proposal, count = sweeps.forward_probes(), sweeps.proposal, sweeps.probe_count
    nothing = zeros(*start.shape)
    misfit, rest = sweeps.observation - proposal.observation, (proposal.coordinates + sweeps.gradient) * free
    observation = _probes(misfit, sweeps.observation_sizes, count)
    gradient = _probes(rest, sweeps.gradient_sizes, count)
    backward = Data(nothing, lambda k: nothing, 0 * observation, *sweeps.backward_probes(), gradient)
    return Data(start, source, observation), backward


def _probes(values: Array, sizes: Array, count: int) -> Array:
    """For a flat vector, which has no states to take signs from."""
    return probes_of(values[:, None], sizes[:, None], np.ones((1, 1)), np.zeros((1, 1)), count)[0]
