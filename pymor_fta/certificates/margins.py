"""Hard limits are drawn in until the full model provably keeps them. If that fails, this says where and why."""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

from pymor_fta.certificates.conflicts import cannot_be_met, conflict_of, kept_only_at_ends, margin_at_fault
from pymor_fta.certificates.gap import ErrorBounds, Evidence, no_bounds
from pymor_fta.certificates.program_terms import ProgramTerms, cost_of, rate_obstacle, running_maximum
from pymor_fta.optimizers.least_excess import optimum_from_any_start, without_first_step
from pymor_fta.optimizers.program import Program, ProgramData
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.types import Array, InfeasibleError, NoCertificateError, SingularError

MAX_ATTEMPTS = 8
# Drawing the limits in changes the control, and with it the errors. The first attempt allows for this share.
SPARE = 0.05
# The rests of inner rows change more. After the first step, all margins get the second factor if there is room.
RESTS, LATER = 1.25, 2.0
_MOVE_OUT = 'move that limit out a little: without control the output rests on it, which leaves no room for a margin'

# It raises `NoCertificateError` where the model has no bound.
Examine = Callable[[Proposal], Evidence]


class Verdict(NamedTuple):
    """A `proposal` with its `cost`, and with its `bounds` if it was to be certified."""

    proposal: Proposal
    cost: float
    bounds: ErrorBounds | None
    unproven: str = ''
    """Without `bounds`: why the control may break a hard limit in the full model, if it may."""
    undrawn_cost: float = np.inf
    """The least cost before any limit was drawn in, if one was."""
    excess: Array | float = 0.0
    """By how much the limit of each output gives way inside the first step."""

    @classmethod
    def without_proof(cls, proposal: Proposal, cost: float, reason: str, certify: bool) -> 'Verdict':
        return cls(proposal, cost, no_bounds(reason)) if certify else cls(proposal, cost, None, reason)


def certified_optimum(program: Program, data: ProgramData, examine: Examine, certify: bool) -> Verdict:
    """The optimal control within limits that the full model keeps. Hard limits are proven even without `certify`.

    It raises `InfeasibleError` if no control keeps the limits with their margins. If it only fails to prove them, the
    verdict says why: in its infinite bounds, or as `unproven`.
    """
    found, excused = optimum_from_any_start(program, data)
    proposal = found or explain_conflict(program, without_first_step(program, data), examine)
    if not certify and len(program.soft) == len(program.penalties):
        return Verdict(proposal, cost_of(program, data, proposal), None, rate_obstacle(program, data, proposal))
    try:
        terms = ProgramTerms(program, data, proposal, examine(proposal), excused)
        first = proposal, terms
        drawn = np.zeros(len(program.penalties))
        for attempt in range(MAX_ATTEMPTS):
            if not len(terms.unproven) or not np.isfinite(terms.margins).all():
                break
            drawn = _wider(program, terms, drawn, attempt)
            found, excused = _optimum_within(program, data, terms, drawn)
            proposal = found or _blame_margin(program, without_first_step(program, data), terms, drawn)
            terms = ProgramTerms(program, data, proposal, examine(proposal), excused)
        if len(terms.unproven):
            # The margins may have grown faster than the limits were drawn in, and the control with them.
            proposal, terms = first
    except NoCertificateError as error:
        return Verdict.without_proof(proposal, cost_of(program, data, proposal), str(error), certify)
    cost = cost_of(program, data, proposal)
    undrawn = np.inf if proposal is first[0] else cost_of(program, data, first[0])
    bounds, unproven = (terms.bounds(cost), '') if certify else (None, terms.obstacle())
    return Verdict(proposal, cost, bounds, unproven, undrawn, terms.excess)


def check_rates(program: Program, data: ProgramData, control: Array) -> None:
    """Raise if a `control` (m, K) from elsewhere breaks its rate limits."""
    if program.rates is not None and program.has_rate_limits:
        limits = program.limits_of(program.rate_rows, data)
        if (breaches := program.rates.breaches(control.T, limits, data.previous)).any():
            k, i = np.argwhere(breaches)[0]
            rate = program.rates.of(control.T, data.previous).reshape(program.shape)[k, i]
            raise ValueError(
                f'control is not feasible: input {i} in step {k} has the rate {rate:.17g}, outside the rate_limits '
                f'[{limits[0][k, i]:g}, {limits[1][k, i]:g}].'
            )


def certified_control(program: Program, data: ProgramData, examine: Examine, control: Array) -> Verdict:
    """The bounds of a `control` (m, K) from elsewhere. The multipliers of its limits are those of the optimum."""
    check_rates(program, data, control)
    optimum, excused = optimum_from_any_start(program, data)
    multipliers = np.zeros(len(program.rows)) if optimum is None else optimum.multipliers
    proposal = program.proposal(control.T.ravel(), multipliers, data)
    cost = cost_of(program, data, proposal)
    try:
        terms = ProgramTerms(program, data, proposal, examine(proposal), excused)
        return Verdict(proposal, cost, terms.bounds(cost))
    except NoCertificateError as error:
        return Verdict(proposal, cost, no_bounds(str(error)))


def _wider(program: Program, terms: ProgramTerms, drawn: Array, attempt: int) -> Array:
    """How far to draw the limits in: a little more than the margins, and than what the solver has missed of `drawn`."""
    missed = np.maximum(terms.overshoot + drawn, 0)
    missed[program.soft] = 0
    wanted = (1 + SPARE * 2**attempt) * terms.evidence.output_errors + 2 * terms.floors
    missed[program.end_rows] = running_maximum(missed[program.end_rows], program.shape[0])
    if program.between is not None:
        wanted += (RESTS + attempt) * terms.rests
    wanted = np.maximum(wanted + 2**attempt * 2 * missed, drawn)
    wanted[program.soft] = 0
    return wanted


def _optimum_within(
    program: Program, data: ProgramData, terms: ProgramTerms, drawn: Array
) -> tuple[Proposal | None, Array | bool]:
    """As `optimum_from_any_start`, for limits that are `drawn` in. It leaves a loop room if it can."""
    choices = [_with_room(program, terms, drawn)] if program.between is not None or data.receding else []
    if data.receding:
        # Earlier windows may have fixed the first rows, as under a delay. A row that is proven need not move.
        kept = np.where(terms.overshoot + terms.margins <= 0, (terms.margins - terms.overshoot) / 2, np.inf)
        choices, drawn = [*choices, np.minimum(choices[0], kept)], np.minimum(drawn, kept)
    for margins in choices:
        if (roomy := program.optimum(_drawn_in(program, data, margins))) is not None:
            return roomy, False
    return optimum_from_any_start(program, _drawn_in(program, data, drawn))


def _with_room(program: Program, terms: ProgramTerms, drawn: Array) -> Array:
    """A loop starts its next window at the end of the first step, and needs room for new margins from there on."""
    later = LATER * (terms.evidence.output_errors + RESTS * terms.rests) * (program.row_steps > 0) * (drawn > 0)
    floors = 2 * terms.floors * np.where(program.row_steps > 0, LATER, 1)
    return np.maximum(drawn, later + floors * (drawn > 0)) + LATER * terms.next_start


def _drawn_in(program: Program, data: ProgramData, margins: Array) -> ProgramData:
    lower, upper = data.lower.copy(), data.upper.copy()
    lower[program.output_rows] += margins
    upper[program.output_rows] -= margins
    return data._replace(lower=lower, upper=upper)


def _up_to(program: Program, data: ProgramData, count: int) -> ProgramData:
    """With only the first `count` rows of the outputs limited, in the order of the steps."""
    lower, upper, later = data.lower.copy(), data.upper.copy(), np.argsort(program.row_steps, kind='stable')[count:]
    lower[later], upper[later] = -np.inf, np.inf
    return data._replace(lower=lower, upper=upper)


def _first_conflict(program: Program, data: ProgramData) -> tuple[int, int]:
    """How many rows of the outputs can be kept, and the next one. The count is −1 if the other limits conflict."""
    counts = range(len(program.penalties))
    count = bisect_left(counts, True, key=lambda count: program.optimum(_up_to(program, data, count)) is None) - 1
    return count, int(np.argsort(program.row_steps, kind='stable')[max(count, 0)]) if len(counts) else 0


def _describe(program: Program, data: ProgramData, row: int) -> str:
    output, step = int(program.row_outputs[row]), data.first_step + int(program.row_steps[row])
    return conflict_of(output, data.lower[row], data.upper[row], step, program.problem.mu)


def _rests_on_limit(program: Program, data: ProgramData, row: int, margin: float) -> bool:
    uncontrolled = data.offset[program.problem.observed + row]
    return bool(min(abs(uncontrolled - data.lower[row]), abs(uncontrolled - data.upper[row])) <= margin < np.inf)


def explain_conflict(program: Program, data: ProgramData, examine: Examine) -> NoReturn:
    if program.rates is not None and program.has_rate_limits:
        limits, box = (program.limits_of(rows, data) for rows in (program.rate_rows, program.input_rows))
        program.rates.check_compatible(limits, box, data.previous, data.first_step)
    if program.moves is not None and (data.lower[program.input_rows] > data.upper[program.input_rows]).any():
        raise InfeasibleError('control_bounds leave no constant control in a block of the moves. Take shorter blocks.')
    if program.moves is not None and (data.lower[program.rate_rows] > data.upper[program.rate_rows]).any():
        raise InfeasibleError('rate_limits do not let the control rest in a block of the moves. Take shorter blocks.')
    # Inner rows ask for a little more than the limits do. So only those at the ends of the steps show a conflict.
    if program.between is not None:
        at_ends = _drawn_in(
            program, data, np.where(np.arange(len(program.penalties)) < program.end_rows.stop, 0, -np.inf)
        )
        if program.optimum(at_ends) is not None:
            raise kept_only_at_ends(_describe(program, data, _first_conflict(program, data)[1]))
        data = at_ends
    count, row = _first_conflict(program, data)
    if count < 0 or (nearest := program.optimum(_up_to(program, data, count))) is None:
        raise SingularError(
            f'The quadratic program is too ill-conditioned to be solved at mu = {program.problem.mu}. Raise a tiny '
            'control_weight, lower a huge penalty, or shorten the horizon of an unstable system.'
        )
    is_reduced, remedy = program.problem.dynamics.system.projected, ''
    try:
        margins = ProgramTerms(program, data, nearest, examine(nearest)).margins
        in_doubt = not np.isfinite(margins).all() or program.optimum(_drawn_in(program, data, -margins)) is not None
        remedy = _MOVE_OUT if in_doubt and _rests_on_limit(program, data, row, margins[row]) else remedy
    except NoCertificateError:
        in_doubt = True
    raise cannot_be_met(_describe(program, data, row), is_reduced, in_doubt, remedy)


def _blame_margin(program: Program, data: ProgramData, terms: ProgramTerms, margins: Array) -> NoReturn:
    lower, upper = data.lower[program.output_rows], data.upper[program.output_rows]
    narrow = np.flatnonzero((margins > 0) & (upper - lower <= 4 * terms.floors))
    row = int(narrow[0]) if len(narrow) else _first_conflict(program, _drawn_in(program, data, margins))[1]
    if len(narrow):
        remedy = 'move the two limits apart: no model proves that an output has exactly one value'
    else:
        remedy = _MOVE_OUT * _rests_on_limit(program, data, row, margins[row])
    is_coarse = bool(np.sum(terms.evidence.output_errors) > terms.floors.sum())
    raise margin_at_fault(_describe(program, data, row), margins[row], is_coarse, remedy)
