"""How far a control that was found under feedback is from the optimum.

Its trajectories are the exact optimum of a problem whose data differ by their defects. So the response of the optimum
to those defects is the error. Unlike a sweep without feedback, it does not grow with an unstable system.
"""

from typing import NamedTuple

import numpy as np

from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps, largest
from pymor_fta.linalg.blocks import probes_of, zeros
from pymor_fta.optimizers.riccati import Data
from pymor_fta.types import ROUND_OFF, ROUNDING, Array


class Distances(NamedTuple):
    control: float = np.inf
    """(‖û − u*‖² + ‖ŷ − y*‖²)^½."""
    final_output: float = np.inf
    """In the norm of the terminal weight, whether or not the cost sees it."""


def distances_under_feedback(sweeps: CheckedSweeps) -> Distances:
    """They are infinite for any other control, and where the response cannot be trusted."""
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
