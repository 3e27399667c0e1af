"""Kleikamp and Renelt's Lemma 4: the error of a final time adjoint φ̂ is at most γ times its residual ρ.

The inverse of I + MΛ is I − ZH(I + H*H)⁻¹L, where L maps an adjoint to its control. Since ‖H(I + H*H)⁻¹‖ ≤ ½,

    γ = 1 + ½ ‖Z‖ ‖Lρ‖ / ‖ρ‖_X

serves, and ‖Lρ‖ is the control's part of the duality gap. So γ is computed for each residual, for any system.
"""

from dataclasses import dataclass

from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.gap.bounds import ErrorBounds, gap_bounds
from pymor_fta.estimators.online.base import FinalAdjointEstimator


@dataclass(frozen=True)
class ResidualEstimator(FinalAdjointEstimator):
    """For a model that runs the full sweeps."""

    def residual_bounds(self, answer: Answer, residual: float, adjoint_gain: float) -> ErrorBounds:
        """γ ‖ρ‖_X = ‖ρ‖_X + ½ ‖Z‖ √g plus rounding, for the `residual` ‖ρ‖_X and the `adjoint_gain` ‖Z‖."""
        gap = answer.gap
        # `gap_bounds` multiplies the gain by η, of which only this share is needed.
        share = (gap.control / 2 + gap.observation + gap.floor) / gap.bound if gap.bound else 1.0
        return gap_bounds(
            answer,
            gap,
            'exact duality gap, and the residual estimator with a computed γ for the final time adjoint',
            adjoint_gain=adjoint_gain * share,
            adjoint_defect=residual + answer.adjoint_floor(adjoint_gain),
            parts_of_adjoint=True,
        )
