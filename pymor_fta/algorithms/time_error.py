"""An indicator of what θ-steps or held coefficients leave of the error of time."""

from contextlib import suppress
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.arguments import parse_mu
from pymor_fta.models.posing.limits import mapped_limits
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.solution import ControlSolution
from pymor_fta.models.time_grid import Theta, TimeGrid
from pymor_fta.stepping.schemes import MAX_DENSE_STATES
from pymor_fta.types import Array, MuLike

# Richardson's weights for the results with each step cut into so many parts.
_FIRST_ORDER, _SECOND_ORDER, _BOTH_ORDERS = {1: -1.0, 2: 2.0}, {1: -1 / 3, 2: 4 / 3}, {1: 1 / 3, 2: -2.0, 4: 8 / 3}


@dataclass(frozen=True, eq=False, repr=False)
class TimeErrorEstimate(float):
    """Estimates, and not bounds, of the distance to the differential equation. See `estimate_time_error`.

    As a number it is `control`, to be compared with `ErrorBounds.control`.

    Attributes
    ----------
    control
        Of the control, against the mean of the optimal one over each step, in the norm (Σ τ uᵀRu)^½.
    cost
        Of the least cost.
    final_output
        How far the equation ends from the reported final output under that control, in the norm of the terminal weight.
    limited_outputs
        The most that a limited output is off under that control, in its own unit. It is zero if there is none.
    """

    control: float
    cost: float
    final_output: float
    limited_outputs: float

    def __new__(cls, control: float, cost: float, final_output: float, limited_outputs: float) -> Self:
        return super().__new__(cls, control)

    def __reduce__(self) -> tuple[type[Self], tuple[float, ...]]:
        return type(self), astuple(self)

    def __repr__(self) -> str:
        names = ['control', 'cost', 'final_output'] + ['limited_outputs'] * bool(self.limited_outputs)
        return f'<TimeErrorEstimate (not a bound): {", ".join(f"{name} {getattr(self, name):.2g}" for name in names)}>'


def estimate_time_error(fom: OptimalControlModel, mu: MuLike = None) -> TimeErrorEstimate:
    """Estimate the error of time, which no bound covers. A tolerance far below it buys nothing.

    θ-steps are compared with finer exact steps, or with finer θ-steps where the system cannot take those, or is large
    and has an A that varies in time and no limited outputs. The control and the cost are measured against the optimum
    in continuous time.

    Exact steps leave only the error of holding coefficients that vary in time. Without those, all is zero.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([[-1]], [[1]], [[1]], time_grid=TimeGrid.uniform(1, 20, theta=1))
    >>> estimate_time_error(OptimalControlModel(system, control_weight=1, target_output=1))
    <TimeErrorEstimate (not a bound): control 0.0041, cost 0.0034, final_output 0.0048>
    """
    if not isinstance(fom, OptimalControlModel) or isinstance(fom, ReducedControlModel):
        raise ValueError(f'fom must be a full OptimalControlModel, but is a {type(fom).__name__}.')
    mu, grid = parse_mu(fom.parameters, mu), fom.system.time_grid
    if not has_time_error(fom):
        return TimeErrorEstimate(0.0, 0.0, 0.0, 0.0)
    solution = fom.optimize(mu, certify=False)
    if grid.exact:
        return _of_held_coefficients(fom, mu, solution)
    # Exact steps of a large system take minutes if each has its own A. Only they show a peak between two ends.
    if fom.order <= MAX_DENSE_STATES or fom.discrete_system.A.timeless or fom.output_limits is not None:
        with suppress(ValueError):
            # The cost of exact steps is of the first order. An error of the second shows only if both are removed.
            return _against_finer_steps(fom, mu, solution, 'exact', _FIRST_ORDER if grid.theta == 1 else _BOTH_ORDERS)
    return _against_finer_steps(fom, mu, solution, grid.theta, _SECOND_ORDER if grid.theta == 0.5 else _FIRST_ORDER)


def has_time_error(fom: OptimalControlModel) -> bool:
    grid = fom.system.time_grid
    return not (grid.sampled or (grid.exact and fom.discrete_system.timeless))


def _against_finer_steps(
    fom: OptimalControlModel, mu: Mu, solution: ControlSolution, theta: Theta, weights: dict[int, float]
) -> TimeErrorEstimate:
    """Extrapolated from the optima on subdivided grids, with their `weights`."""
    controls, costs, grid = [], [], fom.system.time_grid
    for count in weights:
        finer = _on_grid(fom, grid.subdivided(count, theta))
        found = solution if (count, theta) == (1, grid.theta) else finer.optimize(mu, certify=False)
        controls.append(found.control.reshape(*solution.control.shape, count).mean(axis=2))
        costs.append(found.cost)
    control, cost = (np.tensordot(list(weights.values()), values, 1) for values in (controls, costs))
    outputs = _output_errors(fom, finer, mu, solution) * (1 if theta == 'exact' else weights[2])
    return TimeErrorEstimate(
        fom.control_norm(solution.control - control, mu), abs(solution.cost - float(cost)), *outputs.tolist()
    )


def _of_held_coefficients(fom: OptimalControlModel, mu: Mu, solution: ControlSolution) -> TimeErrorEstimate:
    """On half steps that hold the coefficients as the whole steps do, and on those that hold their own."""
    models = [_on_grid(fom, fom.system.time_grid.subdivided(2, 'exact', held)) for held in (True, False)]
    coarse, fine = (model.optimize(mu, certify=False) for model in models)
    change = (coarse.control - fine.control).reshape(*solution.control.shape, 2).mean(axis=2)
    errors = fom.control_norm(change, mu), abs(coarse.cost - fine.cost), *_output_errors(fom, models[1], mu, solution)
    return TimeErrorEstimate(*(4 / 3 * float(error) for error in errors))


def _on_grid(fom: OptimalControlModel, grid: TimeGrid) -> OptimalControlModel:
    parts = grid.steps // fom.system.time_grid.steps
    limits = mapped_limits(fom, lambda lower, upper: (lower.repeat(parts, axis=1), upper.repeat(parts, axis=1)))
    return fom.with_(time_grid=grid, **limits)


def _output_errors(fom: OptimalControlModel, finer: OptimalControlModel, mu: Mu, solution: ControlSolution) -> Array:
    """Of the final and of the limited outputs, as the `finer` model has them under the same control."""
    problems = [model.problem_at(mu).with_region_rows() for model in (fom, finer)]
    parts = finer.system.time_grid.steps // len(solution.times)
    own, other = (
        problem.apply(problem.metric.coordinates(solution.control.repeat(count, axis=1))[:, None], with_data=True)
        for problem, count in zip(problems, (1, parts), strict=True)
    )
    final = problems[0].output_norm(own[: problems[0].outputs] - other[: problems[0].outputs])
    ends, inside = problems[0].limited_part(own), problems[1].limited_part(other)
    limited = np.abs(ends - inside[parts - 1 :: parts]).max(initial=0)
    if not fom.system.time_grid.exact:
        # Under θ-steps, nothing limits a peak between two ends.
        lower, upper = np.sort([ends[:-1], ends[1:]], axis=0).repeat(parts, axis=1)
        limited = np.maximum(inside[parts:] - upper, lower - inside[parts:]).max(initial=limited)
    return np.array([final, limited])
