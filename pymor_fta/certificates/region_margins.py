"""As `margins.py`, for the limits of a region: they are drawn in until the full model provably keeps them."""

from bisect import bisect_left

import numpy as np

from pymor_fta.certificates.conflicts import cannot_be_met, conflict_of, kept_only_at_ends, margin_at_fault
from pymor_fta.certificates.margins import (
    LATER,
    MAX_ATTEMPTS,
    RESTS,
    SPARE,
    Examine,
    Verdict,
    check_rates,
    explain_conflict,
)
from pymor_fta.certificates.program_terms import ProgramTerms, cost_of, rate_obstacle
from pymor_fta.certificates.region_terms import RegionTerms, violations
from pymor_fta.optimizers.program import ProgramData
from pymor_fta.optimizers.proposal import Proposal, RegionMultipliers
from pymor_fta.optimizers.region_solver import HardLimits, RegionSolver
from pymor_fta.types import Array, NoCertificateError


def certified_in_region(
    solver: RegionSolver, data: ProgramData, examine: Examine, certify: bool, control: Array | None
) -> Verdict:
    """As `certified_optimum`, or as `certified_control` for a given `control`."""
    program, region = solver.program, solver.region
    if control is not None:
        proposal, excused = _given(solver, data, control)
    elif region.between is None or (rough := solver.optimum(data, solver.hard_limits(data), inside=False)) is None:
        proposal, excused = _undrawn(solver, data, examine)
    else:
        # It has about the same margins as the optimum, and costs far less.
        proposal, excused = rough, False
    if not (certify or region.hard.any()):
        return Verdict(proposal, _cost(solver, data, proposal), None, rate_obstacle(program, data, proposal))
    undrawn_cost = _cost(solver, data, proposal)
    try:
        terms = RegionTerms(program, region, data, proposal, evidence := examine(proposal), excused)
        rests = terms.rests
        for attempt in range(MAX_ATTEMPTS * (control is None)):
            settled = not len(terms.unproven) and (attempt or not terms.excess.any())
            if settled or not np.isfinite(terms.errors + terms.floors).all():
                break
            rests = np.maximum(rests, terms.rests)
            proposal, excused = _optimum_within(solver, data, examine, terms, rests, attempt)
            terms = RegionTerms(program, region, data, proposal, evidence := examine(proposal), excused)
        obstacle = terms.obstacle() or rate_obstacle(program, data, proposal)
    except NoCertificateError as error:
        obstacle = str(error)
    if obstacle:
        # The margins may have grown faster than the limits were drawn in, and the control with them.
        proposal = _undrawn(solver, data, examine)[0] if control is None else proposal
        return Verdict.without_proof(proposal, _cost(solver, data, proposal), obstacle, certify)
    cost = _cost(solver, data, proposal)
    bounds = ProgramTerms(program, data, proposal, evidence).bounds(cost, terms.share()) if certify else None
    return Verdict(proposal, cost, bounds, undrawn_cost=undrawn_cost, excess=terms.excess)


def _given(solver: RegionSolver, data: ProgramData, control: Array) -> tuple[Proposal, Array | bool]:
    """A `control` from elsewhere, with the multipliers of the optimum."""
    check_rates(solver.program, data, control)
    optimum, excused = solver.from_any_start(data, solver.hard_limits(data))
    multipliers = np.zeros(len(solver.program.rows)) if optimum is None else optimum.multipliers
    none = RegionMultipliers(np.zeros((3, 0), int), np.zeros(0), 0 * solver.region.penalties)
    proposal = solver.program.proposal(control.T.ravel(), multipliers, data)
    return proposal._replace(region=none if optimum is None else optimum.region), excused


def _undrawn(solver: RegionSolver, data: ProgramData, examine: Examine) -> tuple[Proposal, Array | bool]:
    """The optimum under the limits as they are. Raises if there is none."""
    proposal, excused = solver.from_any_start(data, limits := solver.hard_limits(data))
    if proposal is not None:
        return proposal, excused
    if solver.program.optimum(data) is None:
        explain_conflict(solver.program, data, examine)
    conflict = _describe(solver, data, *_first_conflict(solver, data, limits))
    # Inner rows ask for a little more than the limits do. So only those at the ends of the steps show a conflict.
    if solver.region.between is not None and solver.optimum(data, limits, inside=False) is not None:
        raise kept_only_at_ends(conflict)
    is_reduced = solver.program.problem.dynamics.system.projected
    raise cannot_be_met(conflict, is_reduced, not is_reduced and _is_within_floors(solver, data, limits, examine))


def _is_within_floors(solver: RegionSolver, data: ProgramData, limits: HardLimits, examine: Examine) -> bool:
    """Whether the limits can be met once they are widened by the round-off of a control that ignores them."""
    if (proposal := solver.optimum(data, limits._replace(sides=limits.sides + np.inf), inside=False)) is None:
        return True
    floors = RegionTerms(solver.program, solver.region, data, proposal, examine(proposal), False).floors
    wider = limits._replace(sides=limits.sides + floors)
    return not np.isfinite(floors).all() or solver.optimum(data, wider, inside=False) is not None


def _cost(solver: RegionSolver, data: ProgramData, proposal: Proposal) -> float:
    region, cost = solver.region, cost_of(solver.program, data, proposal)
    if region.hard.all():
        return cost
    return cost + float(np.vdot(region.penalties, violations(data, region, proposal.control) ** 2)) / 2


def _optimum_within(
    solver: RegionSolver, data: ProgramData, examine: Examine, terms: RegionTerms, rests: Array, attempt: int
) -> tuple[Proposal, Array | bool]:
    """If it can, it leaves room for the margins of a loop's next window, from the end of the first step on."""
    given = solver.hard_limits(data)
    errors, floors = (1 + SPARE * 2**attempt) * terms.errors, 2 * 4**attempt * terms.floors
    for room in (LATER, 1):
        widths, later = room * (RESTS + attempt) * rests, np.maximum(room * terms.errors, errors)
        widths[0, :-1] /= room
        widths[0, -1] += (room > 1) * LATER * terms.after_change
        limits = HardLimits(given.sides - later - floors, widths, given.first + later - errors)
        proposal, excused = solver.from_any_start(data, limits)
        if proposal is not None:
            return proposal, excused
    _undrawn(solver, data, examine)
    step, output = _first_conflict(solver, data, limits)
    margin = errors[output] + floors[step, output] + widths[step].max() * solver.region.scales[output]
    is_coarse = terms.errors[output] > terms.floors[step, output]
    raise margin_at_fault(_describe(solver, data, step, output), margin, is_coarse)


def _first_conflict(solver: RegionSolver, data: ProgramData, limits: HardLimits) -> tuple[int, int]:
    """The first step whose limits cannot be added to those before it, and its worst output under those."""

    def up_to(count: int) -> Proposal | None:
        sides = limits.sides.copy()
        sides[:, count:] = np.inf
        return solver.optimum(data, limits._replace(sides=sides).widened(np.inf))

    step = bisect_left(range(1, len(limits.widths)), True, key=lambda count: up_to(count) is None)
    if (nearest := up_to(step)) is None:
        return step, 0
    course = solver.region.course(data.origin, nearest.control.T.ravel())
    steps, outputs, excess = solver.excesses(course, limits.widened(np.inf))
    return step, int(outputs[np.where(steps == step, excess.max(axis=1), -np.inf).argmax()]) if len(steps) else 0


def _describe(solver: RegionSolver, data: ProgramData, step: int, output: int) -> str:
    lower, upper = (side[step, output] for side in data.region_limits)
    return conflict_of(output, lower, upper, data.first_step + step, solver.program.problem.mu)
