"""The errors for limits on outputs that no control keeps. A *conflict* names the first such limit."""

from pymor.parameters.base import Mu

from pymor_fta.types import InfeasibleError

_SOFTEN = 'Give the OutputLimits a penalty to make them soft'
_BY_REDUCED_MODEL = ' The reduced model says so, and only the full one can confirm it.'
_WITHIN_ERROR = " That is within the reduced model's error, so the full model or a larger basis may meet them."
_WITHIN_ROUND_OFF = " That is within the model's round-off, so they may yet be met. Very unlike units make it large."


def conflict_of(output: int, lower: float, upper: float, step: int, mu: Mu) -> str:
    return f'output {output} within [{lower:g}, {upper:g}] in step {step}' + f' at mu = {mu}' * bool(mu)


def kept_only_at_ends(conflict: str) -> InfeasibleError:
    return InfeasibleError(
        'The output_limits can be kept at the ends of the steps, but no admissible control provably keeps '
        f'{conflict} at all times. {_SOFTEN}, widen the limits, or take shorter steps.'
    )


def cannot_be_met(conflict: str, is_reduced: bool, in_doubt: bool, remedy: str = '') -> InfeasibleError:
    """A conflict is `in_doubt` if it vanishes once the limits are widened by the errors of the model."""
    of_reduced_model = _WITHIN_ERROR if in_doubt else _BY_REDUCED_MODEL
    doubt = of_reduced_model if is_reduced else _WITHIN_ROUND_OFF * in_doubt
    return InfeasibleError(
        f'The output_limits cannot be met: no admissible control keeps {conflict}.{doubt} {_SOFTEN}, or '
        f'{remedy or "widen the limits"}.'
    )


def margin_at_fault(conflict: str, margin: float, is_coarse: bool, remedy: str = '') -> InfeasibleError:
    """A margin `is_coarse` if the reduction causes most of it, and not rounding."""
    usual = 'reduce with a smaller rtol, for these limits and starts' if is_coarse else 'leave more room within them'
    return InfeasibleError(
        'Only the margin is at fault: the model can meet the output_limits, but no admissible control keeps '
        f'{conflict} with the margin of {margin:.2g} that proves it. {_SOFTEN}, or {remedy or usual}.'
    )
