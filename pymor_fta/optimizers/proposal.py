"""What an optimiser hands to a certificate. Nothing rests on its accuracy."""

from typing import NamedTuple

import numpy as np

from pymor_fta.optimizers.least_squares import snapped
from pymor_fta.optimizers.riccati import ClosedLoopOptimum
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.trajectory import Trajectory
from pymor_fta.types import Array

_NONE = np.zeros(0)


class RegionMultipliers(NamedTuple):
    """Of the limits of a `Region`. Each is positive at an upper limit."""

    rows: Array
    """The index of the values that have hard multipliers."""
    hard: Array
    soft: Array
    """For each step and output."""


class Proposal(NamedTuple):
    """A feasible control with its multipliers."""

    control: Array
    coordinates: Array
    observation: Array
    """The multipliers (λ, ν) in the rows of the observation. λ is reported as the observation of the control."""
    doubtful: bool = False
    """Whether the optimiser has reason to doubt it."""

    closed_loop: ClosedLoopOptimum | None = None
    """Its trajectories, if it was found under feedback."""
    output_sweep: Trajectory | None = None
    """The backward sweep of all final outputs, if that gave the control. It spares the certificate two sweeps."""
    fitted_adjoint: Array | None = None
    """The coefficients of the final time adjoint, if the control was found from those."""

    multipliers: Array = _NONE
    """From a `Program`: ν of all its rows. It is positive at an upper limit."""
    rates: Array = _NONE
    """From a `Program` with a weight on the rates: the flat rates, as their multiplier."""
    predicted: Array = _NONE
    """From a `Program`: Hu + d and the limited outputs, as its matrix gives them."""
    drift: Array | None = None
    """Rate limits may leave no floating-point control. An exact one then lies within this distance of each entry."""
    region: RegionMultipliers | None = None

    def states(self, problem: ControlProblem) -> Trajectory:
        if self.closed_loop is not None:
            return self.closed_loop.states
        return problem.dynamics.run(*problem.dynamics.driven(self.control.T[:, :, None], with_data=True))

    def adjoints(self, problem: ControlProblem) -> Trajectory:
        if self.closed_loop is not None:
            return self.closed_loop.adjoints
        if self.output_sweep is not None:
            return self.output_sweep.combined(problem.weigh(self.observation[:, None]))
        return problem.dual.run(*problem.backward_data(self.observation[:, None]), transposed=True)


def evaluated(problem: ControlProblem, control: Array) -> Proposal:
    """A `control` from elsewhere, with its observation as the multiplier."""
    coordinates = problem.metric.coordinates(control)
    return Proposal(control, coordinates, problem.apply(coordinates[:, None], True)[:, 0])


def feasible_control(problem: ControlProblem, coordinates: Array, reach: float = 0.0) -> Array:
    """The control of the `coordinates`. Those beyond a limit, or within `reach` of it, take that limit."""
    control = problem.metric.control(coordinates)
    if problem.cost.limits is None or problem.box is None:
        return control
    lower, upper = problem.box
    return snapped(control, problem.cost.limits, coordinates <= lower + reach, coordinates >= upper - reach)
