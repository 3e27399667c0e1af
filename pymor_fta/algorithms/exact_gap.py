"""The full model's word on reduced answers whose own bound does not settle the matter."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.algorithms.measurement import Measurement, attempt, has_zero_control, judge_control
from pymor_fta.algorithms.training import key_of
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.solution import ControlSolution


class ControlReview:
    """Gives a control without a bound its exact gap, and finds out whether a control near zero stands for zero."""

    def __init__(self, fom: OptimalControlModel, rtol: float, atol: float) -> None:
        self._fom, self._rtol, self._atol = fom, rtol, atol
        self._zero: dict[bytes, bool] = {}

    def __call__(self, mu: Mu, found: Measurement) -> Measurement:
        if exact := _certified(self._fom, mu, found):
            found = replace(judge_control(exact, self._fom, mu, self._rtol, self._atol), caveat=found.caveat)
        return replace(found, zero=self._is_zero(mu)) if found.near_zero and not found.zero else found

    def _is_zero(self, mu: Mu) -> bool:
        # One control that is lost below its floor rules out convergence, so the others are not worth a full solve.
        if key_of(mu) not in self._zero and all(self._zero.values()):
            self._zero[key_of(mu)] = has_zero_control(self._fom, mu)
        return self._zero.get(key_of(mu), False)


def review_adjoint(
    fom: OptimalControlModel, reconstruct: Callable[[VectorArray], VectorArray], mu: Mu, found: Measurement
) -> Measurement:
    """Bounds a final time adjoint that has no bound by its distance to that of its control, and by the exact gap."""
    if not (exact := _certified(fom, mu, found)):
        return found
    assert found.solution is not None
    assert exact.bounds is not None
    distance = fom.state_norm(reconstruct(found.solution.final_time_adjoint) - exact.final_time_adjoint)[0]
    bounds = exact.bounds
    if not (bound := float(bounds.final_time_adjoint + distance)) < np.inf:
        return found
    # The full model's parts are those of the bound on the control, to which that on the adjoint is proportional.
    share = bounds.parts['round-off'] / bounds.control if 0 < bounds.control < np.inf else 0.0
    return Measurement(bound, found.tolerance, share * bounds.final_time_adjoint, caveat=found.caveat)


def _certified(fom: OptimalControlModel, mu: Mu, found: Measurement) -> ControlSolution | None:
    """The full model's certificate for an answer without a bound. A wild control may overflow there, and get none."""
    if not found.caveat or (solution := found.solution) is None:
        return None
    outcome = attempt(lambda: fom.certify(solution.control, mu))
    return outcome if isinstance(outcome, ControlSolution) else None
