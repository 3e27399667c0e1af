"""Limits on a control whose sparse weight R couples the inputs. They form no box in the coordinates of its norm.

They do in the coordinates w = (τD)^½ u of a diagonal D below R. The rest R − D is semidefinite, so it can be the weight
of one more part of the observation, which is w itself. That is the same cost in the form that the optimisers know.
"""

import numpy as np

from pymor_fta.cache import lazy_property
from pymor_fta.optimizers.least_squares import IterativeLeastSquares, minimize, snapped
from pymor_fta.stepping.control_metric import not_definite
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.sparse_metric import SparseMetric
from pymor_fta.types import Array


class SplitProblem:
    """A `problem` with coupled limits, in the coordinates w."""

    def __init__(self, problem: ControlProblem) -> None:
        assert isinstance(problem.metric, SparseMetric) and problem.cost.limits is not None
        self._problem, self._metric, self._limits = problem, problem.metric, problem.cost.limits
        self._roots, self._widths = problem.metric.roots_below[:, :, None], problem.metric.widths[:, None, None]
        if not self._roots.all():
            raise not_definite()
        self.unknowns, self._observed = problem.unknowns, len(problem.target)
        self._explicit = not problem.tracked and problem.outputs <= FEW_OUTPUTS
        self.box = self._coordinates(self._limits[0]), self._coordinates(self._limits[1])

    @lazy_property
    def offset(self) -> Array:
        return np.vstack([self._problem.offset, np.zeros((self.unknowns, 1))])

    def weigh(self, observations: Array) -> Array:
        own, controls = np.split(observations, [self._observed])
        return np.vstack([self._problem.weigh(own), self._rest(controls)])

    def apply(self, controls: Array) -> Array:
        if self._explicit:
            return np.vstack([self._response @ controls, controls])
        data = self._problem.dynamics.driven(self._inputs(controls), False)
        return np.vstack([self._problem.sweep_observations(*data), controls])

    def adjoint(self, multipliers: Array) -> Array:
        problem, (own, controls) = self._problem, np.split(multipliers, [self._observed])
        if self._explicit:
            return self._response.T @ problem.weigh(own) + self._rest(controls)
        return self._gradient(problem.pairings(*problem.backward_data(own))) + self._rest(controls)

    def control(self, coordinates: Array) -> Array:
        """The control (m, K) of flat `coordinates`. An active limit is met exactly."""
        control = self._inputs(coordinates[:, None])[:, :, 0].T
        return snapped(control, self._limits, coordinates <= self.box[0], coordinates >= self.box[1])

    @lazy_property
    def _response(self) -> Array:
        """With few outputs, one block sweep gives all of H."""
        return self._gradient(self._problem.pairings(*self._problem.output_data())).T

    def _coordinates(self, control: Array) -> Array:
        return (self._roots[:, :, 0] * control.T).ravel()

    def _inputs(self, block: Array) -> Array:
        return block.reshape(*self._roots.shape[:2], block.shape[1]) / self._roots

    def _gradient(self, pairings: Array) -> Array:
        return (pairings * (self._widths / self._roots)).reshape(self.unknowns, pairings.shape[2])

    def _rest(self, controls: Array) -> Array:
        """R − D in these coordinates."""
        return self._gradient(self._metric.weight.apply_steps(self._inputs(controls))) - controls


class _Projection(SplitProblem):
    """Without the system, and with ½‖u − aim‖² as the cost, up to a constant."""

    def __init__(self, problem: ControlProblem, aim: Array) -> None:
        super().__init__(problem)
        # The cost gains the linear term −uᵀR aim. A first row of the observation, which is always one, carries it.
        self._slope = -self._gradient(self._metric.weight.apply_steps(aim))
        self.offset = np.eye(1 + self.unknowns, 1)

    def weigh(self, observations: Array) -> Array:
        return np.vstack([0 * observations[:1], self._rest(observations[1:])])

    def apply(self, controls: Array) -> Array:
        return np.vstack([0 * controls[:1], controls])

    def adjoint(self, multipliers: Array) -> Array:
        return self._slope @ multipliers[:1] + self._rest(multipliers[1:])


def nearest_feasible(problem: ControlProblem, coordinates: Array) -> Array:
    """The feasible control that is nearest to the `coordinates` in their norm. Clipping would not give it."""
    projection = _Projection(problem, problem.metric.inputs_of(coordinates[:, None]))
    return projection.control(minimize(IterativeLeastSquares(projection, np.inf), projection.box).control[:, 0])
