"""An indicator of the error of the time discretisation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.limits import mapped_limits
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.types import MuLike


@dataclass(frozen=True, eq=False, repr=False)
class TimeErrorEstimate(float):
    """Estimates, and not bounds, of the distance to the optimum in continuous time. See `estimate_time_error`.

    As a number it is `control`, to be compared with `ErrorBounds.control`.

    Attributes
    ----------
    control
        Of the control at its `times`, in the norm (Σ τ uᵀRu)^½.
    cost
        Of the least cost.
    """

    control: float
    cost: float

    def __new__(cls, control: float, cost: float) -> Self:
        return super().__new__(cls, control)

    def __reduce__(self) -> tuple[type[Self], tuple[float, float]]:
        return type(self), (self.control, self.cost)

    def __repr__(self) -> str:
        return f'<TimeErrorEstimate (not a bound): control {self.control:.2g}, cost {self.cost:.2g}>'


def estimate_time_error(fom: OptimalControlModel, mu: MuLike = None) -> TimeErrorEstimate:
    """Estimate how far the discrete optimum is from the one in continuous time, by halving every step.

    All bounds of the library refer to the discrete problem. A tolerance far below this estimate buys nothing: refine
    the grid first. The difference of the two solves is extrapolated with the order 2 for θ = ½, and 1 otherwise.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([[-1]], [[1]], [[1]], time_grid=TimeGrid.uniform(1, 20))
    >>> estimate_time_error(OptimalControlModel(system, control_weight=1, target_output=1))
    <TimeErrorEstimate (not a bound): control 0.015, cost 0.0034>
    """
    if not isinstance(fom, OptimalControlModel) or isinstance(fom, ReducedControlModel):
        raise ValueError(f'fom must be a full OptimalControlModel, but is a {type(fom).__name__}.')
    from scipy.interpolate import make_interp_spline

    grid = fom.system.time_grid
    halved = TimeGrid(np.interp(np.arange(2 * grid.steps + 1) / 2, np.arange(grid.steps + 1), grid.points), grid.theta)
    limits = mapped_limits(fom, lambda lower, upper: (lower.repeat(2, axis=1), upper.repeat(2, axis=1)))
    refined = fom.with_(time_grid=halved, **limits)
    coarse, fine = fom.optimize(mu, certify=False), refined.optimize(mu, certify=False)
    spline = make_interp_spline(fine.times, fine.control, k=min(3, 2 * grid.steps - 1), axis=1)
    difference = coarse.control - spline(coarse.times)
    factor = 4 / 3 if grid.theta == 0.5 else 2
    return TimeErrorEstimate(factor * fom.control_norm(difference, mu), factor * abs(coarse.cost - fine.cost))
