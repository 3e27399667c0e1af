"""The bounds that follow from a duality gap."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.gap.formula import Gap
from pymor_fta.types import ROUNDING

ROUNDING_REMEDY = (
    'Subtract large offsets from the states and targets, cap extreme coefficients, or raise a tiny control_weight. '
    'If the system is unstable, shorten the horizon or stabilise it with a feedback first.'
)


@dataclass(frozen=True)
class ErrorBounds:
    """Absolute bounds on the distance to the optimum of the discrete full problem. What cannot be had is infinite.

    Attributes
    ----------
    control
        On the error of the control, in the norm (Σ τ uᵀRu)^½.
    cost
        On the distance of the reported cost to the least cost.
    suboptimality
        On what the control costs in the full model beyond the least cost.
    final_output
        On the error of the reported final output, in the norm of the terminal weight.
    final_time_adjoint
        On the error of the reconstructed final time adjoint, in the state norm. It is infinite if E is singular.
    method
        Which bound this is, or why none holds.
    parts
        The terms of the bound by name, which show what limits it.
    margin
        With hard output limits: on the distance of the limited outputs to those of the full model under the same
        control, relative to their size. The limits were drawn in by about that much. Otherwise it is zero.

    Examples
    --------
    >>> ErrorBounds(1e-5, 1e-9, 5e-11, 1e-5, 2e-4, 'duality gap')
    <ErrorBounds: control 1e-05, cost 1e-09, final_output 1e-05, final_time_adjoint 0.0002>
    """

    control: float
    cost: float
    suboptimality: float
    final_output: float
    final_time_adjoint: float
    method: str
    parts: Mapping[str, float] = field(default_factory=dict)
    margin: float = 0.0

    def __repr__(self) -> str:
        if self.control == self.final_time_adjoint == np.inf:
            return f'<ErrorBounds: {self.method}>'
        names = ('control', 'cost', 'final_output', 'final_time_adjoint')
        return f'<ErrorBounds: {", ".join(f"{name} {getattr(self, name):.2g}" for name in names)}>'


def no_bounds(reason: str) -> ErrorBounds:
    return ErrorBounds(np.inf, np.inf, np.inf, np.inf, np.inf, f'no bound: {reason}')


def gap_bounds(
    answer: Answer,
    gap: Gap,
    method: str,
    *,
    adjoint_gain: float,
    adjoint_defect: float = 0.0,
    cost_error: float = 0.0,
    free_output_bound: float = np.inf,
    parts_of_adjoint: bool = False,
) -> ErrorBounds:
    """All bounds that follow from the gap. The observation that the answer reports is its multiplier λ̂.

    `adjoint_gain` bounds ‖Z‖, `adjoint_defect` ‖φ̂ − Zλ̂‖ and `cost_error` |⟨λ̂, y − ŷ⟩|. Without a terminal cost the
    gap says nothing of the final output, and `free_output_bound` takes its place. The parts are those of the bound on
    the control, or those of the bound on the final time adjoint.
    """
    if not gap.control_bound < np.inf and not gap.floor + gap.control < np.inf:
        return no_bounds(f'rounding errors swamp the sweeps. {ROUNDING_REMEDY}')
    eta = gap.control_bound
    values = (
        eta,
        _cost_bound(answer, gap, cost_error),
        gap.bound * gap.bound / 2,
        eta if answer.problem.cost.penalises_final else free_output_bound,
        (adjoint_gain * eta if adjoint_gain and eta else 0.0) + adjoint_defect,
    )
    parts = {
        'residual': float(np.hypot(gap.control, gap.observation)),
        'adjoint': gap.adjoint_error,
        'primal': gap.primal_error,
        'round-off': gap.floor,
    }
    if eta == gap.distance < np.inf:
        parts, method = dict.fromkeys(parts, 0.0) | {'round-off': eta}, f'{method}, measured under feedback'
    if parts_of_adjoint:
        parts = {name: adjoint_gain * value if value else 0.0 for name, value in parts.items()}
        parts['residual'] += adjoint_defect
    parts = {name: float(value) for name, value in parts.items()}
    control, cost, suboptimality, output, adjoint = (np.inf if np.isnan(value) else float(value) for value in values)
    bounds = ErrorBounds(control, cost, suboptimality, output, adjoint, method, parts)
    return without_final_adjoint(bounds) if answer.problem.dual.algebraic else bounds


def without_final_adjoint(bounds: ErrorBounds) -> ErrorBounds:
    method = f'{bounds.method}; E is singular, so there is no final time adjoint'
    return replace(bounds, final_time_adjoint=np.inf, method=method)


def _cost_bound(answer: Answer, gap: Gap, cost_error: float) -> float:
    """|⟨λ̂, y − λ̂⟩| + ½‖y − λ̂‖² + ½η², or (‖û‖² + ‖λ̂‖²)^½ δ + ½δ² for a distance δ, plus the rounding of the cost."""
    problem, candidate = answer.problem, answer.candidate
    size = float(np.hypot(np.linalg.norm(candidate.coordinates), problem.norm(candidate.observation)))
    own = gap.observation + gap.floor
    miss = own + gap.primal_error
    by_gap = cost_error + size * own + (miss * miss + gap.bound * gap.bound) / 2
    by_distance = (size + gap.distance / 2) * gap.distance
    return float(np.fmin(by_gap, by_distance)) + ROUNDING * problem.norm(candidate.observation, envelopes=True) ** 2
