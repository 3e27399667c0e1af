"""The bounds of a full model, and the warnings where they exceed its control."""

from collections.abc import Callable

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.discrete.continuous_adjoint import ContinuousAdjointProblem
from pymor_fta.discrete.gains import terminal_gain
from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.gap.bounds import ROUNDING_REMEDY, ErrorBounds, gap_bounds, no_bounds
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.messages import warn_caller
from pymor_fta.models.solution import ControlSolution

# A bound of this share of √(2 cost) proves the cost to eight digits.
_NEGLIGIBLE_PRICE = 1e-4


def full_bounds(answer: Answer, adjoint_gain: Callable[[ControlProblem], float]) -> ErrorBounds:
    problem = answer.problem
    if isinstance(problem, ContinuousAdjointProblem):
        return no_bounds(
            "adjoint='continuous' does not minimise the discrete cost. Use the default, or certify the control."
        )
    gap, gain, output_bound = answer.gap, adjoint_gain(problem), np.inf
    if not problem.cost.penalises_final and (output_bound := answer.output_distance) == np.inf:
        output_bound = terminal_gain(problem) * gap.control_bound + answer.output_floor
    return gap_bounds(
        answer,
        gap,
        'exact duality gap of the full model, plus the round-off floor',
        adjoint_gain=gain,
        adjoint_defect=answer.adjoint_floor(gain),
        free_output_bound=output_bound,
    )


def warn_of_rounding(answer: Answer, control_norm: float) -> None:
    """Warn if rounding may have made the control worthless."""
    # A control that is exactly zero has no size to lose, as long as its bound is the least one.
    if not (bound := answer.gap.control_bound) <= (control_norm or 2 * answer.least_floor):
        _warn(bound, control_norm, f'{answer.problem.mu}: {answer.cause_of_floor}. {ROUNDING_REMEDY}')


def warn_of_bounds(solution: ControlSolution, mu: Mu) -> None:
    """Warn if the bound of a dense program's `solution` exceeds its control."""
    if (bounds := solution.bounds) is None or bounds.control < (solution.control_norm or np.inf):
        return
    # A system may ride a limit with no control at all. The price of that limit is then measured against the cost.
    if bounds.control <= min(2 * bounds.parts.get('limits', 0), _NEGLIGIBLE_PRICE * np.sqrt(2 * solution.cost)):
        return
    cause = ROUNDING_REMEDY if bounds.control < np.inf else f'It has {bounds.method}'
    _warn(bounds.control, solution.control_norm, f'{mu}. {cause}')


def _warn(bound: float, control_norm: float, mu_and_cause: str) -> None:
    message = f'The error bound of the control, {bound:.2g}, exceeds its norm, {control_norm:.2g}, at mu = '
    warn_caller(message + mu_and_cause)
