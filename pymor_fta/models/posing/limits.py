"""The arguments that limit a control, its rates and the outputs."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from pymor.models.interface import Model
from pymor.parameters.base import Mu

from pymor_fta.linalg.actions import refuse_masked
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing import arguments
from pymor_fta.parameters.expression import Expression
from pymor_fta.types import Array, Box, InfeasibleError, LimitsLike, OperatorLike


@dataclass(frozen=True, eq=False)
class OutputLimits:
    """The limits lower ≤ D x_k ≤ upper at the end t_k of every step. In exact steps, hard ones hold at all times.

    Then the limit and the D of t_k count for all of step k.
    If the start is beyond a limit or too close to it, that limit holds from the end of the first exact step.

    Parameters
    ----------
    lower, upper
        Each is None, a number, an expression in `t`, a list of r such, or an array (r, K). An expression stands for its
        table at the ends of the steps.
    operator
        D of shape (r, n), in any form that the operators of `LTVModel` take. It defaults to the system's C, and in
        `with_` to the operator that the model limits. It may have a row for each node of a whole region.
    penalty
        Without one the limits are hard, and a reduced model keeps them in the full model too. With one they are soft,
        and the cost gains ½ Σ τ_k penalty · violation². It is a positive number, or one for each output. Infinity
        leaves that output's limits hard.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> integrator = fta.LTVModel([[0]], [[1]], [[1]], time_grid=fta.TimeGrid.uniform(1, 2))
    >>> limits = OutputLimits(upper=0.3)
    >>> model = fta.OptimalControlModel(integrator, control_weight=1, target_output=1, output_limits=limits)
    >>> model.optimize().outputs.round(9)
    array([[0.15, 0.3 ]])
    """

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    operator: OperatorLike | None = None
    penalty: ArrayLike | None = None


def as_pair(bounds: Any, name: str) -> tuple[Any, Any]:
    with suppress(TypeError, LookupError):
        if not isinstance(bounds, str | Mapping) and len(bounds) == 2:
            return bounds[0], bounds[1]
    raise ValueError(f'{name} must be a pair (lower, upper), but is {bounds!r}.')


def as_limits(bounds: LimitsLike, name: str, system: LTVModel) -> tuple[Array, Array] | None:
    """Lower and upper limits of the inputs or of their rates, of shape (m, K). None if nothing is limited."""
    if bounds is None:
        return None
    sides = as_pair(bounds, name)
    if system.dim_input == 2 and isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds):
        raise ValueError(
            f'{name} is a list of tuples, which in SciPy holds (lower, upper) for each input. Here all lower limits '
            'come first: give ([lower 0, lower 1], [upper 0, upper 1]).'
        )
    lower, upper = _as_tables(sides, name, 'input', system.dim_input, system.time_grid.stages)
    return (lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else None


def as_output_limits(limits: OutputLimits | None, system: LTVModel) -> OutputLimits | None:
    """The same limits with tables (r, K), an Operator, and a vector of penalties."""
    if limits is None:
        return None
    if not isinstance(limits, OutputLimits):
        raise ValueError(f'output_limits must be an OutputLimits(lower, upper), but is a {type(limits).__name__}.')
    operator, penalty = limits.operator, limits.penalty
    if operator is not None:
        operator = arguments.as_operator(
            operator, 'output_limits.operator', None, system.solution_space, system.parameters
        )
    if not (count := (system.C if operator is None else operator).range.dim):
        raise ValueError('output_limits.operator has no rows.')
    lower, upper = _as_tables((limits.lower, limits.upper), 'output_limits', 'output', count, system.time_grid.ends)
    if penalty is not None:
        refuse_masked(penalty, 'output_limits.penalty')
        penalty = np.asarray(penalty)
        if penalty.dtype.kind not in 'iuf' or penalty.shape not in ((), (count,)) or not (penalty > 0).all():
            raise ValueError(
                f'output_limits.penalty must be a positive number, or {count} of them, but is {limits.penalty!r}.'
            )
        penalty = np.broadcast_to(penalty.astype(float), count)
    return OutputLimits(lower, upper, operator, penalty)


def refuse_unproven(mu: Mu, cause: str) -> NoReturn:
    """Without its bounds, nothing would tell the user that a control may break a hard limit."""
    where = f' at mu = {mu}' if mu else ''
    raise ValueError(
        f'certify=False returns no control that may break a hard limit, and none is proven to keep them{where}: '
        f'{cause.rstrip(".")}. Use the full model, or soft limits. certify=True gives the control with infinite bounds.'
    )


def check_within(control_bounds: tuple[Array, Array], control: Array) -> None:
    lower, upper = control_bounds
    if (outside := (control < lower) | (control > upper)).any():
        i, k = np.argwhere(outside)[0]
        raise ValueError(
            f'control is not feasible: input {i} in step {k} is {control[i, k]:.17g}, outside the '
            f'control_bounds [{lower[i, k]:g}, {upper[i, k]:g}]. Clip it first.'
        )


def mapped_limits(model: Model, function: Callable[[Array, Array], tuple[Array, Array]]) -> dict[str, Any]:
    """The keywords for all limits that a control `model` has, with `function` applied to each pair of tables."""
    pairs = {name: getattr(model, name) for name in ('control_bounds', 'rate_limits')}
    keywords: dict[str, Any] = {name: function(*pair) for name, pair in pairs.items() if pair is not None}
    if (outputs := model.output_limits) is not None:
        lower, upper = function(outputs.lower, outputs.upper)
        keywords['output_limits'] = replace(outputs, lower=lower, upper=upper)
    return keywords


def as_sides(sides: tuple[Any, Any], name: str, noun: str, rows: int, times: Array) -> Box:
    """The lower and the upper limits as tables with a column for each of the `times`."""
    lower, upper = (
        arguments.as_signal(
            default if side is None else _tabulated(side, name, rows, times), name, rows, len(times), True, f'{noun}s'
        )
        for side, default in zip(sides, (-np.inf, np.inf), strict=True)
    )
    return lower, upper


def refuse_crossed(lower: Array, upper: Array, name: str, noun: str) -> None:
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        i, k = np.argwhere(empty)[0]
        raise InfeasibleError(
            f'{name} are crossed: {noun} {i} in step {k} has the lower bound {lower[i, k]:g} '
            f'and the upper bound {upper[i, k]:g}, so no control is feasible.'
        )


def _as_tables(sides: tuple[Any, Any], name: str, noun: str, rows: int, times: Array) -> Box:
    lower, upper = as_sides(sides, name, noun, rows, times)
    refuse_crossed(lower, upper, name, noun)
    lower.setflags(write=False)
    upper.setflags(write=False)
    return lower, upper


def _tabulated(side: Any, name: str, rows: int, times: Array) -> ArrayLike:
    """One side of some limits, with its expressions evaluated at the `times`."""
    entries = [side] if isinstance(side, str) else side
    if not (isinstance(entries, list | tuple) and any(isinstance(entry, str) for entry in entries)):
        return side
    table = []
    for entry in entries:
        try:
            values = Expression(entry, {}).tabulate(Mu(), times) if isinstance(entry, str) else entry
            table.append(np.broadcast_to(values, len(times)))
        except ValueError as error:
            raise ValueError(f'{name} may be expressions in t, but in no parameter: {error}') from None
    return np.broadcast_to(table, (rows, len(times))) if isinstance(side, str) else np.array(table)
