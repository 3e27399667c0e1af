"""The certificate of a reduced model at one parameter and in one window, as plain arrays.

The primal data z hold x̂₀, 1, the disturbance and the control. The adjoint data are w = (λ, ν). With the reduced
observation Ŷz and the full one y,

    |wᵀ(y − Ŷz)| ≤ G Δ_ad(w) Δ_pr(z) + |w|ᵀ F |z|,

where F bounds what the defects of the reduced sweep and rounding do to each row. For θ < 1 the limited outputs also see
the initial error itself, which adds |ν|ᵀg ‖e₀‖_E. All errors follow from this: the margin of a limited output for a
unit ν, η_y as the largest over all λ of norm one, and η_u over all u of norm one.
"""

import math
from typing import NamedTuple

import numpy as np

from pymor_fta.certificates.gap import Evidence, RegionErrors, Sensitivity
from pymor_fta.certificates.prepared.states import ReducedState
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.stepping.unit_sweeps import UnitResponse
from pymor_fta.types import ROUND_OFF, ROUNDING, ROUNDING_BIAS, Array, NoCertificateError

_NONE = np.zeros(0)
_LACKS_START_GAINS = (
    'the model was stored by an older release, and lacks what limits on outputs need with theta < 1, from a state '
    'outside its basis. A new build helps: reduce the full model again, and save that.'
)


class SweepGain(NamedTuple):
    """G S, as the factors give it, and with what rounding may hide of it."""

    plain: float
    safe: float


class AnytimeGains(NamedTuple):
    """For each limited output, what takes the place of G Δ_ad for a unit ν at any time."""

    first_order: Array
    """G ‖D‖_E′, which needs no adjoint."""
    product: Array
    """That of the last step, which serves all earlier times if nothing depends on time. Otherwise it is infinite."""
    leak: Array
    """From the leak to the norm in E of what the basis sees of e₀."""

    def errors(self, primal: float, leak: Array | float) -> Array:
        by_product = self.product * primal + self.first_order * float((self.leak * leak).sum()) if primal else 0.0
        return np.fmin(self.first_order * primal, by_product)


class RegionGains(NamedTuple):
    """No basis holds the adjoints of a whole region. So its errors are of the first order: |D e(t)| ≤ ‖D‖ G Δ_pr."""

    norms: Array
    """‖D‖ for each output, in the dual of the norm in which the energy bound holds the error."""
    roundings: Array
    """From the sizes of a state to what rounding may change of each output."""
    state_sizes: Array
    """From |z| to those sizes."""
    pull_floors: Array
    """What rounding may change of the gradient of each output."""


class PreparedCertificate(NamedTuple):
    """`prepare_certificate` makes it. A *hidden* quantity is what rounding may hide of a norm."""

    response: UnitResponse
    method: str
    growth: float
    """G."""
    primal_root: Array
    adjoint_root: Array
    """T_pr and T_ad, with Δ_pr(z)² ≤ ‖e₀‖² + ‖T_pr z‖² and Δ_ad(w) ≤ ‖T_ad w‖."""
    gradient: Array
    """ŝ = w `gradient`."""
    primal_roundings: Array
    """From |z| and the leak. Its rows give what is hidden of Δ_pr, the errors of ŷ and of the final output, and
    then F|z| for each limited output."""
    adjoint_roundings: Array
    """From |w|: what is hidden of Δ_ad, the errors of ŝ, and the defect of the final time adjoint."""
    control_gain: SweepGain
    """G S_pr."""
    observation_gain: SweepGain
    """G min(c_Y, S_ad)."""
    output_gains: Array
    """G Δ_ad of each unit ν, as the factors give it, and with what rounding may hide."""
    start_gains: Array | None
    """g, or None if an older stored model lacks it."""
    anytime: AnytimeGains | None
    """In exact steps with limited outputs."""
    region: RegionGains | None
    hard: Array
    """One for the rows of w that are multipliers of hard limits, and zero for the others."""
    weight_roots: Array
    """Of the diagonal of the weights of the observation."""
    metric_rounding: float
    adjoint_gain: float
    """‖Z‖."""
    free_output: tuple[float, float] | None
    """G ‖C‖_{E→W} and c_B, if the cost has no terminal term."""
    initial: tuple[float, Array | float]
    """`missed` and `leak` of the model's own initial state."""

    def examine(
        self, state: ReducedState, target_sizes: Array, proposal: Proposal, disturbance: Array = _NONE
    ) -> Evidence:
        """The evidence for one `proposal` from one `state`. This is all that the certificate costs in a step."""
        primal_data = np.concatenate([state.coefficients, (1.0,), disturbance, proposal.control.T.ravel()])
        sizes = np.empty(self.primal_roundings.shape[1])
        sizes[: len(primal_data)], sizes[len(primal_data) :] = np.abs(primal_data), state.leak
        if state.slack is not None:
            sizes[: len(state.slack)] += state.slack / (ROUNDING * ROUNDING_BIAS)
        roundings, adjoint_data = self.primal_roundings.dot(sizes), proposal.observation
        (hidden_primal, observation_rounding, output_rounding), floors = roundings[:3].tolist(), roundings[3:]
        if proposal.drift is not None:
            # The gap follows the way to a feasible control with the reduced model. This is what the full one adds.
            lengths = np.linalg.norm(self.primal_root, axis=0)[-len(proposal.drift) :]
            hidden_primal += 3 * float(lengths @ proposal.drift)
        hidden_adjoint, gradient_rounding, adjoint_defect = self.adjoint_roundings.dot(np.abs(adjoint_data)).tolist()

        primal = math.hypot(state.missed, _length(self.primal_root.dot(primal_data)))
        adjoint, safe_primal = _length(self.adjoint_root.dot(adjoint_data)), primal + hidden_primal
        adjoint_error, primal_error = self.control_gain.plain * adjoint, self.observation_gain.plain * primal
        hidden = self.control_gain.safe * (adjoint + hidden_adjoint) + self.observation_gain.safe * safe_primal

        gradient, control_norm = adjoint_data.dot(self.gradient), _length(proposal.coordinates)
        least = control_norm + _length(self.weight_roots * adjoint_data) + _length(self.weight_roots * target_sizes)
        floor = ROUND_OFF * least + observation_rounding + gradient_rounding + (hidden - adjoint_error - primal_error)
        floor += self.metric_rounding * (control_norm + _length(gradient))

        final_adjoint, final_output = Sensitivity(self.adjoint_gain, adjoint_defect), Sensitivity(1.0, 0.0)
        if self.free_output is not None:
            final_gain, input_gain = self.free_output
            final_output = Sensitivity(final_gain * input_gain, final_gain * safe_primal + output_rounding)
        own = self.method, proposal.predicted, gradient, floor, final_adjoint, final_output, adjoint_error, primal_error
        if (gains := self.region) is not None:
            reach = self.growth * gains.norms
            floors = reach * hidden_primal + gains.roundings.dot(gains.state_sizes.dot(sizes[: len(primal_data)]))
            region = RegionErrors(floors, reach * primal, gains.norms * self.control_gain.safe + gains.pull_floors)
            return Evidence(*own, output_rounding=output_rounding, region=region)
        if not len(floors):
            return Evidence(*own, output_rounding=output_rounding)

        errors, hard = self.output_gains[0] * primal, adjoint_data * self.hard
        floors = floors + (self.output_gains[1] * safe_primal - errors)
        pairing_error = self.growth * _length(self.adjoint_root @ hard) * primal
        if state.missed:
            if self.start_gains is None:
                raise NoCertificateError(_LACKS_START_GAINS)
            by_start = self.start_gains * state.missed
            errors = errors + by_start
            pairing_error += float(np.abs(hard)[-len(by_start) :].dot(by_start))
        evidence = Evidence(*own, floors, errors, pairing_error, output_rounding=output_rounding)
        if self.anytime is None:
            return evidence
        pulls = self.anytime.errors(self.control_gain.safe / self.growth, 0.0)
        return evidence._replace(at_all_times=(self.anytime.errors(safe_primal, state.leak), pulls))


def _length(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))
