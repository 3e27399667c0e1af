"""What an answer's bound says about the tolerance, and whether a larger basis can still help.

Where a reduced answer's own bound does not settle that, the full model reviews it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.algorithms.training import key_of
from pymor_fta.certificates.gap import PRICE
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.solution import ControlSolution

# A bound within this factor of its floor is at the floor: most of it is rounding.
_AT_FLOOR = 2
# Against the scale of the problem: the largest norm of a control that counts as zero, and the largest bound on it.
_ZERO_NORM, _ZERO_BOUND = 1e-14, 1e-6


@dataclass(frozen=True)
class Measurement:
    """A bound with the user's tolerance, and with the `floor`: the part of it that no larger basis removes."""

    bound: float
    tolerance: float
    floor: float = 0.0
    parts: Mapping[str, float] = field(default_factory=dict)
    caveat: str = ''
    """Why the model has no bound of its own."""
    failure: str = ''
    """Why the model gave no answer."""
    zero: bool = False
    """The optimal control is zero, which no relative tolerance can measure."""
    near_zero: bool = False
    """The bound would do for a control of zero, and cannot tell this control from it."""
    solution: ControlSolution | None = None
    name: str = 'bound'

    @property
    def met(self) -> bool:
        return self.zero or (self.bound <= self.tolerance and self.bound < np.inf)

    @property
    def at_floor(self) -> bool:
        return self.bound <= _AT_FLOOR * self.floor and self.bound < np.inf

    @property
    def improvable(self) -> bool:
        """Whether the tolerance is missed, and a larger basis can still meet it or lower the bound by much."""
        return not self.met and (not self.at_floor or self.floor < self.tolerance)

    @property
    def goal(self) -> float:
        """What a search aims at first. Bounds at their floor then cannot crowd out the others."""
        return max(self.tolerance, _AT_FLOOR * self.floor)

    @property
    def excess(self) -> float:
        return _ratio(self.bound, self.goal)

    @property
    def urgency(self) -> tuple[float, bool, bool, float]:
        """Ranks those that miss their goal first, then those at their floor that can still pass, then the hopeless."""
        shortfall = self.excess if self.met else _ratio(self.bound, self.tolerance)
        return max(self.excess, 1.0), self.improvable, not self.met, shortfall

    def describe(self, mu: Mu, atol: float = 0.0) -> str:
        """The figures of a missed tolerance, and the remedy if rounding is in the way. Other parameters need `atol`."""
        where = f' at mu = {mu}' if mu else ''
        figures = f'The {self.name} is {self.bound:.2g}{where}, for a tolerance of {self.tolerance:.2g}.'
        if self.caveat or not (self.at_floor or self.tolerance < self.floor < np.inf):
            return figures
        return (
            f'{figures} Rounding is the limit: {self.floor:.2g} of the bound is its round-off floor, which no basis '
            f'removes. Loosen the tolerance, here to atol = {max(atol, self.goal):.2g}, or remove large offsets and '
            'penalties from the model.'
        )


def attempt(solve: Callable[[], ControlSolution]) -> ControlSolution | Measurement:
    """The solution, or an infinite bound that says why there is none.

    A small basis can be singular or unstable. If the fault lies with the parameter, the full solve there reports it.
    """
    try:
        solution = solve()
    except (ValueError, OverflowError) as error:
        return Measurement(np.inf, 0.0, failure=str(error) or type(error).__name__)
    return solution if np.isfinite(solution.cost) else Measurement(np.inf, 0.0, failure='The cost overflows.')


def measure_control(
    rom: OptimalControlModel, mu: Mu, rtol: float, atol: float, solve: Callable[[], ControlSolution] | None = None
) -> Measurement:
    """The bound on the control that `rom` finds, by its `optimize` or by another `solve`."""
    outcome = attempt(solve or partial(rom.optimize, mu))
    if isinstance(outcome, Measurement):
        return replace(outcome, tolerance=atol)
    return judge_control(outcome, rom, mu, rtol, atol)


def judge_control(
    solution: ControlSolution, model: OptimalControlModel, mu: Mu, rtol: float, atol: float
) -> Measurement:
    """The bound on the control of a `solution` that `model` gave."""
    assert solution.bounds is not None
    # No basis lowers the price of hard limits between the steps.
    bound = solution.bounds.control - solution.bounds.parts.get(PRICE, 0.0)
    found = _measurement(solution, bound, max(atol, rtol * solution.control_norm))
    if model.discrete_cost.has_hard_output_limits and rtol and atol < found.bound < np.inf:
        found = _under_hard_limits(found, solution, rtol)
    if found.met or not (rtol and found.at_floor):
        return found
    scale = _scale(solution, model, mu)
    # Under a huge floor any control is within its bound of zero.
    if found.bound > _ZERO_BOUND * scale:
        return found
    zero = solution.control_norm <= _ZERO_NORM * scale
    return replace(found, zero=zero, near_zero=zero or solution.control_norm <= found.bound)


def _under_hard_limits(found: Measurement, solution: ControlSolution, rtol: float) -> Measurement:
    """The bound on the control only falls with the root of the margin. So the worst of three other measures counts."""
    bounds, parts = solution.bounds, found.parts
    assert bounds is not None
    sweeps = parts['residual'] + float(np.hypot(parts['adjoint'], parts['primal']))
    measures = [
        replace(
            found,
            bound=found.bound**2 / 2 if PRICE in parts else bounds.suboptimality,
            tolerance=rtol * solution.cost,
            floor=found.floor**2 / 2,
            name='suboptimality',
        ),
        replace(found, bound=bounds.margin, tolerance=rtol, floor=0.0, name='relative margin of the hard limits'),
        replace(found, bound=sweeps, tolerance=max(found.tolerance, found.floor), floor=0.0),
    ]
    # A control of zero may have no cost to be measured against.
    if found.met or (solution.control_norm <= found.floor and not measures[0].met):
        measures[0] = found
    return max(measures, key=lambda measure: measure.urgency)


def measure_adjoint(rom: OptimalControlModel, mu: Mu, atol: float) -> Measurement:
    """The bound on the final time adjoint that `rom` finds."""
    outcome = attempt(lambda: rom.optimize(mu))
    if isinstance(outcome, Measurement):
        return replace(outcome, tolerance=atol)
    assert outcome.bounds is not None
    return _measurement(outcome, outcome.bounds.final_time_adjoint, atol)


def _measurement(solution: ControlSolution, bound: float, tolerance: float) -> Measurement:
    bounds = solution.bounds
    assert bounds is not None
    if not bound < np.inf:
        return Measurement(np.inf, tolerance, caveat=bounds.method, solution=solution)
    return Measurement(bound, tolerance, bounds.parts.get('round-off', 0.0), bounds.parts, solution=solution)


def _scale(solution: ControlSolution, model: OptimalControlModel, mu: Mu) -> float:
    """√(2 cost) plus the weighted norm of the targets. It has the unit of a control's norm."""
    problem = model.problem_at(mu)
    return float(np.sqrt(2 * solution.cost)) + problem.norm(problem.target)


def _ratio(bound: float, tolerance: float) -> float:
    if bound == 0:
        return 0.0
    return bound / tolerance if tolerance and bound < np.inf else np.inf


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
        """The full model decides, since a reduced control is only as close to zero as its basis lets it be."""
        # One control that is lost below its floor rules out convergence, so the others are not worth a full solve.
        if key_of(mu) not in self._zero and all(self._zero.values()):
            solution = self._fom.optimize(mu, certify=False)
            self._zero[key_of(mu)] = solution.control_norm <= _ZERO_NORM * _scale(solution, self._fom, mu)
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
