"""The one duality gap, from which every bound on a control follows.

Take a feasible control û, any multipliers λ̂ of the misses and ν̂ of the limits, y = Hû + d and s = H*λ̂ + L*ν̂. Then

    ‖e‖² + ‖He‖² + ‖λ̂ − λ*‖² ≤ η² = ‖û + s‖² + ‖y − λ̂‖² + 2 Σ |ν̂| distance

for the error e = û − u*. The three terms are the *stationarity*, the *misfit* and the *slack*. Each distance is that to
the limit on the side of ν̂. An optimiser proposes û, λ̂ and ν̂, and a certificate gives the `Evidence` on y and s.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.sparse_metric import SparseMetric
from pymor_fta.types import ROUNDING, Array, Box

# The key in `ErrorBounds.parts` for what hard limits cost inside exact steps.
PRICE = 'between steps'
ROUNDING_REMEDY = (
    'Subtract large offsets from the states and targets, cap extreme coefficients, or raise a tiny control_weight. '
    'If the system is unstable, shorten the horizon or stabilise it with a feedback first.'
)


@dataclass(frozen=True)
class ErrorBounds:
    """Absolute bounds on the distance to the optimum of the full model. What cannot be had is infinite.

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


class Sensitivity(NamedTuple):
    """The error of a result is at most `gain` η + `offset`."""

    gain: float
    offset: float

    def bound(self, eta: float) -> float:
        amplified = self.gain * eta if self.gain and eta else 0.0
        return amplified + self.offset


class RegionErrors(NamedTuple):
    """For the outputs of a region. Each array has an entry for each output, or a row of those for each step."""

    floors: Array
    """What rounding may have changed of them at the ends of the steps."""
    errors: Array | float = 0.0
    """What the reduction may have changed of them at any time that a limit holds."""
    pulls: Array | float = 0.0
    """The same for the gradient that a unit multiplier gives, with its rounding."""
    swept: Array | None = None
    """Their values at the ends, if sweeps gave the evidence. Its gradient then has the multipliers of those."""


class Evidence(NamedTuple):
    """What a model knows of the full model's two sweeps for a `Proposal`."""

    method: str
    observation: Array
    """ŷ and the limited outputs ĉ."""
    gradient: Array
    """ŝ, without the multipliers of the inputs and of the rates."""
    floor: float
    """What rounding may have changed of ŷ and of ŝ."""
    final_adjoint: Sensitivity
    final_output: Sensitivity

    adjoint_error: float = 0.0
    """η_u ≥ ‖s − ŝ‖."""
    primal_error: float = 0.0
    """η_y ≥ ‖y − ŷ‖."""
    output_floors: Array = np.zeros(0)
    """What rounding may have changed of each row of ĉ."""
    output_errors: Array | float = 0.0
    """The same for the reduction."""

    pairing_error: float = math.inf
    """A second bound on what the reduction may have changed of ν̂ᵀĉ over the hard limits, beside the sum of the rows."""
    at_all_times: tuple[Array | float, Array | float] = (0.0, 0.0)
    """In exact steps, for each limited output at any time: what the reduction may have changed of it, and of the
    gradient that a unit multiplier gives."""
    cost_error: float = math.inf
    """A second bound on |⟨λ̂, y − ŷ⟩|, beside ‖λ̂‖ η_y."""
    distance: float = math.inf
    """A second bound on (‖e‖² + ‖λ̂ − λ*‖²)^½, measured under feedback. It says nothing of He."""
    pairings: Array | None = None
    """The Bᵀp behind ŝ, which limits under a coupled weight need."""
    output_rounding: float = math.inf
    """What rounding may have changed of the reported final output."""
    region: RegionErrors | None = None


class GapTerms(NamedTuple):
    """The roots of the three terms of η², as the model's own ŷ and ŝ give them, and the cost that it reports."""

    stationarity: float
    misfit: float
    slack: float
    cost: float
    cost_rounding: float
    """ε |λ̂|ᵀ|W||λ̂|. A singular weight may cancel large misses, and then leaves the cost few digits."""

    # Only the rows of a `Program` have the rest.
    rounding: float = 0.0
    """What they add to the floor."""
    violation_error: float = 0.0
    """How far the violations of the soft limits may be from those in the cost."""
    slack_floor: float | None = None
    """What rounding alone causes of the slack. With it, the slack is a part of its own."""
    margin: float = 0.0
    price: float | None = None
    """What hard limits inside exact steps add to η."""


def gap_bounds(problem: ControlProblem, terms: GapTerms, evidence: Evidence) -> ErrorBounds:
    """All bounds. The observation that a solution reports is its multiplier λ̂."""
    floor = evidence.floor + terms.rounding
    stationarity, misfit = terms.stationarity + evidence.adjoint_error, terms.misfit + evidence.primal_error
    gap = math.hypot(stationarity, misfit, terms.slack) + (terms.price or 0.0) + floor
    eta, method = _least(gap, evidence.distance), evidence.method
    if eta == math.inf and not floor + terms.stationarity + terms.slack < math.inf:
        return no_bounds(f'rounding errors swamp the sweeps. {ROUNDING_REMEDY}')
    parts = _parts(terms, evidence, floor)
    if eta == evidence.distance < math.inf:
        parts, method = dict.fromkeys(parts, 0.0) | {'round-off': eta}, f'{method}, measured under feedback'
    final_adjoint = evidence.final_adjoint.bound(eta)
    if problem.grid.exact and not problem.dynamics.system.timeless:
        method = f'{method}; coefficients that vary in time are held at the middle of each step'
    if problem.dual.algebraic:
        final_adjoint, method = math.inf, f'{method}; E is singular, so there is no final time adjoint'
    cost, suboptimality = _cost_bound(terms, evidence, floor, gap), gap * gap / 2
    # ‖ŷ − λ*‖ ≤ ‖ŷ − λ̂‖ + η, and the final output may be a part of ŷ.
    by_path = problem.final_by_path * (terms.misfit + floor + gap) + evidence.output_rounding
    values = eta, cost, suboptimality, _least(evidence.final_output.bound(eta), by_path), final_adjoint
    control, cost, suboptimality, final_output, final_adjoint = map(_least, values)
    return ErrorBounds(control, cost, suboptimality, final_output, final_adjoint, method, parts, terms.margin)


def _cost_bound(terms: GapTerms, evidence: Evidence, floor: float, gap: float) -> float:
    """|⟨λ̂, y − λ̂⟩| + ½‖y − λ̂‖² + ½η², or √(2 cost) δ + ½δ² for a distance δ, plus the rounding of the cost.

    The violations of soft limits count as further rows of y.
    """
    size, own = math.sqrt(2 * (terms.cost + terms.cost_rounding)), terms.misfit + floor
    miss = math.hypot(own + evidence.primal_error, terms.violation_error)
    by_norms, by_product = size * miss, evidence.cost_error + size * (own + terms.violation_error)
    by_gap = _least(by_norms, by_product) + (miss * miss + gap * gap) / 2
    by_distance = (size + evidence.distance / 2) * evidence.distance
    return _least(by_gap, by_distance) + terms.cost_rounding


def _parts(terms: GapTerms, evidence: Evidence, floor: float) -> dict[str, float]:
    own, reduction = math.hypot(terms.stationarity, terms.misfit), (evidence.adjoint_error, evidence.primal_error)
    parts = {'residual': own, 'adjoint': float(reduction[0]), 'primal': float(reduction[1])}
    if terms.slack_floor is None:
        return parts | {'residual': math.hypot(own, terms.slack), 'round-off': float(floor)}
    parts |= {} if terms.price is None else {PRICE: terms.price}
    return parts | {'limits': terms.slack, 'round-off': float(floor + terms.slack_floor)}


def _least(first: float, second: float = math.inf) -> float:
    """The smaller of two bounds. A NaN is no bound."""
    if math.isnan(first):
        first = math.inf
    return float(second if second < first else first)


def with_parts_of_adjoint(bounds: ErrorBounds, final_adjoint: Sensitivity) -> ErrorBounds:
    """The paper's models report the parts of their bound on the final time adjoint."""
    parts = {name: float(final_adjoint.gain * value) if value else 0.0 for name, value in bounds.parts.items()}
    return replace(bounds, parts=parts and parts | {'residual': parts['residual'] + float(final_adjoint.offset)})


# Without a program, the multipliers of the control bounds follow from the gradient.


def reported_cost(problem: ControlProblem, proposal: Proposal) -> float:
    size = math.hypot(np.linalg.norm(proposal.coordinates), problem.norm(proposal.observation))
    return size * size / 2


@np.errstate(all='ignore')
def box_terms(problem: ControlProblem, proposal: Proposal, evidence: Evidence) -> GapTerms:
    """For a control that has bounds at most."""
    if problem.cost.has_coupled_limits:
        stationarity, slack = _under_coupled_weight(problem, proposal.control, evidence)
    elif problem.box is not None:
        stationarity, slack = _under_diagonal_weight(problem, problem.box, proposal, evidence)
    else:
        stationarity, slack = float(np.linalg.norm(proposal.coordinates + evidence.gradient)), 0.0
    misfit, size = problem.norm(evidence.observation - proposal.observation), problem.norm(proposal.observation, True)
    return GapTerms(stationarity, misfit, slack, reported_cost(problem, proposal), ROUNDING * size * size)


def at_limits(problem: ControlProblem, control: Array) -> tuple[Array, Array]:
    """Which coordinates of `control` are exactly at their lower limit, and which at their upper one."""
    lower, upper = problem.cost.limits or (-np.inf, np.inf)
    return (control == lower).T.ravel(), (control == upper).T.ravel()


def _under_diagonal_weight(
    problem: ControlProblem, box: Box, proposal: Proposal, evidence: Evidence
) -> tuple[float, float]:
    """The best ν̂ is what clipping takes off −ŝ."""
    nearest = np.clip(-evidence.gradient, *box)
    multipliers, distances = -evidence.gradient - nearest, np.abs(proposal.coordinates - nearest)
    # The coordinates of a control and of a limit are rounded apart, unless the control is exactly at that limit.
    exact = np.where(multipliers < 0, *at_limits(problem, proposal.control))
    blur = ROUNDING * np.abs(proposal.coordinates) * ~exact
    slack = 2 * np.abs(multipliers) @ (distances + blur)
    return float(np.linalg.norm(distances)), math.sqrt(slack)


def _under_coupled_weight(problem: ControlProblem, control: Array, evidence: Evidence) -> tuple[float, float]:
    """ν̂ comes from a projected gradient step in a diagonal below R, or from the entries that are at a limit."""
    metric, limits = problem.metric, problem.cost.limits
    assert isinstance(metric, SparseMetric) and limits is not None
    inputs, lower, upper = (part.T[:, :, None] for part in (control, *limits))
    slope, widths = metric.weight.apply_steps(inputs) + evidence.pairings, metric.widths[:, None, None]
    room = np.where(slope > 0, inputs - lower, upper - inputs)

    def terms(pressure: Array) -> tuple[float, float]:
        """`pressure` is |ν̂|, and ν̂ opposes the slope."""
        residual = metric.gradient(slope - np.sign(slope) * pressure)
        slack = 2 * np.vdot(widths * pressure, np.where(pressure > 0, room, 0))
        return float(np.linalg.norm(residual)), math.sqrt(slack)

    by_step = np.maximum(np.abs(slope) - room * metric.roots_below[:, :, None] ** 2 / widths, 0)
    return min(terms(by_step), terms(np.abs(slope) * (room == 0)), key=lambda pair: math.hypot(*pair))
