"""What all estimators of reduced control models share."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pymor.models.interface import Model
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.certificates.gap import ErrorBounds, no_bounds
from pymor_fta.certificates.prepared.certificate import PreparedCertificate
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps
from pymor_fta.stepping.cost import Cost
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import Array, NoCertificateError

# What older stored models lack: the sizes of their rounding errors, their outputs without weights, and the jumps of
# exact steps.
Need = Literal['envelopes', 'outputs', 'jumps']


class ControlEstimator:
    """The certificate of a reduced control model. Where an assumption fails, it raises `NoCertificateError`."""

    def bounds(self, sweeps: CheckedSweeps, adjoint: Array) -> ErrorBounds:
        """The bounds of the control of the `sweeps`, and of the final time adjoint with the coefficients `adjoint`."""
        try:
            return self._bounds(sweeps, adjoint)
        except NoCertificateError as error:
            return no_bounds(str(error))

    def _bounds(self, sweeps: CheckedSweeps, adjoint: Array) -> ErrorBounds:
        raise NotImplementedError

    def prepare(self, problem: ControlProblem, starts: Array, final_adjoints: Array) -> PreparedCertificate:
        """For all controls and multipliers of `problem`, and all states that are combinations of the `starts`."""
        raise NotImplementedError

    @property
    def timeless(self) -> bool:
        """Whether the residuals do not depend on time. They may do so where the projected operators do not."""
        return True

    @property
    def own_operators(self) -> set[str]:
        """The parts of the cost for which it was built with another operator than C."""
        return set()

    @property
    def chosen_for_ends(self) -> bool:
        """Whether its basis leaves out what the ends of exact steps do not feel."""
        return False

    def lacks(self, need: Need) -> bool:
        """Whether it was stored before the format held this."""
        return False

    def reweighted(self, cost: Cost, own_tracker: bool) -> Self:
        """The estimator for the weights of another `cost`, which tracks C or has its `own_tracker`."""
        return self

    # pyMOR's interface, for the reduced model `m`. It is valid for any coefficients `U`.

    def estimate_error(self, U: VectorArray, mu: Mu, m: Model) -> Array:
        return np.array([errors[0] for errors in m.errors_of_adjoints(U, mu)] or [np.inf])

    def estimate_output_error(self, U: VectorArray, mu: Mu, m: Model) -> Array:
        return np.array([errors[1] for errors in m.errors_of_adjoints(U, mu)] or [np.inf])


@dataclass(frozen=True, eq=False)
class NoEstimator(ControlEstimator):
    """For a system to which no cheap bound applies."""

    reason: str

    def _bounds(self, sweeps: CheckedSweeps, adjoint: Array) -> ErrorBounds:
        raise NoCertificateError(self.reason)

    def prepare(self, problem: ControlProblem, starts: Array, final_adjoints: Array) -> PreparedCertificate:
        raise NoCertificateError(self.reason)
