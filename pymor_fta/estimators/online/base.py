"""What all estimators of reduced control models share."""

from dataclasses import dataclass

import numpy as np
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.gap.bounds import ErrorBounds, no_bounds
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.types import Array, NoCertificateError


class FinalAdjointEstimator:
    """pyMOR's interface for a reduced control model `m`. It is valid for any coefficients `U`."""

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

    def _bounds(self, answer: Answer, adjoint: Array) -> ErrorBounds:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class NoEstimator(ControlEstimator):
    """For a system to which no cheap bound applies."""

    reason: str

    def _bounds(self, answer: Answer, adjoint: Array) -> ErrorBounds:
        raise NoCertificateError(self.reason)
