"""What all estimators of reduced control models share."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.discrete.cost import Cost
from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.gap.bounds import ErrorBounds, no_bounds
from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.estimators.online.prepared.certificate import Uncertified
from pymor_fta.models.prepared.programs import Certificate
from pymor_fta.models.reduced import Need, ReducedControlModel
from pymor_fta.types import Array, NoCertificateError


class FinalAdjointEstimator:
    """pyMOR's interface for a reduced control model `m`. It is valid for any coefficients `U`."""

    @property
    def own_operators(self) -> set[str]:
        """The parts of the cost for which it was built with another operator than C."""
        return set()

    def estimate_error(self, U: VectorArray, mu: Mu, m: ReducedControlModel) -> Array:
        return np.array([errors[0] for errors in m.errors_of_adjoints(U, mu)] or [np.inf])

    def estimate_output_error(self, U: VectorArray, mu: Mu, m: ReducedControlModel) -> Array:
        return np.array([errors[1] for errors in m.errors_of_adjoints(U, mu)] or [np.inf])


class ControlEstimator(FinalAdjointEstimator):
    """Bounds from reduced data alone."""

    def bounds(self, answer: Answer, adjoint: Array) -> ErrorBounds:
        """The bounds of `answer`, and of the final time adjoint with the coefficients `adjoint`."""
        try:
            return self._bounds(answer, adjoint)
        except NoCertificateError as error:
            return no_bounds(str(error))

    def prepare(self, problem: LimitedProblem, starts: Array, final_adjoints: Array) -> Certificate:
        """For all controls and multipliers of `problem`, and all states that are combinations of the `starts`."""
        try:
            return self._prepare(problem, starts, final_adjoints)
        except NoCertificateError as error:
            return Uncertified(problem, starts, str(error))

    @property
    def timeless(self) -> bool:
        """Whether the residuals do not depend on time. They may do so where the projected operators do not."""
        return True

    def lacks(self, need: Need) -> bool:
        """Whether it was stored before the format held this."""
        return False

    def reweighted(self, cost: Cost, own_tracker: bool) -> Self:
        """The estimator for the weights of another `cost`, which tracks C or has its `own_tracker`."""
        return self

    def _bounds(self, answer: Answer, adjoint: Array) -> ErrorBounds:
        raise NotImplementedError

    def _prepare(self, problem: LimitedProblem, starts: Array, final_adjoints: Array) -> Certificate:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class NoEstimator(ControlEstimator):
    """For a system to which no cheap bound applies."""

    reason: str

    def _bounds(self, answer: Answer, adjoint: Array) -> ErrorBounds:
        raise NoCertificateError(self.reason)

    def _prepare(self, problem: LimitedProblem, starts: Array, final_adjoints: Array) -> Certificate:
        raise NoCertificateError(self.reason)
