"""As `margins.py`, for the limits of a region: they are drawn in until the full model provably keeps them."""

from bisect import bisect_left
from typing import NoReturn

import numpy as np

from pymor_fta.certificates.margins import (
    LATER,
    MAX_ATTEMPTS,
    RESTS,
    SOFTEN,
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
from pymor_fta.types import Array, InfeasibleError, NoCertificateError


def certified_in_region(
    solver: RegionSolver, data: ProgramData, examine: Examine, certify: bool, control: Array | None
) -> Verdict:
    """As `certified_optimum`, or as `certified_control` for a given `control`."""
    program, region, limits = solver.program, solver.region, solver.hard_limits(data)
    if control is not None:
        check_rates(program, data, control)
    proposal, excused = solver.from_any_start(data, limits)
    if control is not None:
        none = RegionMultipliers(np.zeros((3, 0), int), np.zeros(0), 0 * region.penalties)
        multipliers, on_region = (
            (np.zeros(len(program.rows)), none) if proposal is None else (proposal.multipliers, proposal.region)
        )
        proposal = program.proposal(control.T.ravel(), multipliers, data)._replace(region=on_region)
    elif proposal is None:
        _explain(solver, data, limits, examine)
    if not (certify or region.hard.any()):
        return Verdict(proposal, _cost(solver, data, proposal), None, rate_obstacle(program, data, proposal))
    try:
        evidence = examine(proposal)
        terms = RegionTerms(program, region, data, proposal, evidence, excused)
        first, rests = (proposal, evidence, terms), terms.rests
        for attempt in range(MAX_ATTEMPTS * (control is None)):
            if not len(terms.unproven) or not np.isfinite(terms.errors + terms.floors).all():
                break
            rests = np.maximum(rests, terms.rests)
            proposal, excused = _optimum_within(solver, data, terms, rests, attempt)
            evidence = examine(proposal)
            terms = RegionTerms(program, region, data, proposal, evidence, excused)
        if len(terms.unproven):
            proposal, evidence, terms = first
    except NoCertificateError as error:
        return Verdict.without_proof(proposal, _cost(solver, data, proposal), str(error), certify)
    cost = _cost(solver, data, proposal)
    if obstacle := terms.obstacle() or rate_obstacle(program, data, proposal):
        return Verdict.without_proof(proposal, cost, obstacle, certify)
    bounds = ProgramTerms(program, data, proposal, evidence).bounds(cost, terms.share()) if certify else None
    return Verdict(proposal, cost, bounds, undrawn_cost=_cost(solver, data, first[0]), excess=terms.excess)


def _cost(solver: RegionSolver, data: ProgramData, proposal: Proposal) -> float:
    region, cost = solver.region, cost_of(solver.program, data, proposal)
    if region.hard.all():
        return cost
    return cost + float(np.vdot(region.penalties, violations(data, region, proposal.control) ** 2)) / 2


def _optimum_within(
    solver: RegionSolver, data: ProgramData, terms: RegionTerms, rests: Array, attempt: int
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
    step, output = _first_conflict(solver, data, limits)
    margin = errors[output] + floors[step, output] + widths[step].max() * solver.region.scales[output]
    coarse = terms.errors[output] > terms.floors[step, output]
    remedy = 'reduce with a smaller rtol, for these limits and starts' if coarse else 'leave more room within them'
    raise InfeasibleError(
        f'Only the margin is at fault: the model can meet the output_limits, but no admissible control keeps '
        f'{_describe(solver, data, step, output)} with the margin of {margin:.2g} that proves '
        f'it. {SOFTEN}, or {remedy}.'
    )


def _explain(solver: RegionSolver, data: ProgramData, limits: HardLimits, examine: Examine) -> NoReturn:
    if solver.program.optimum(data) is None:
        explain_conflict(solver.program, data, examine)
    reduced = solver.program.problem.dynamics.system.projected
    doubt = ' A projection of the model says so, within its error.' * reduced
    raise InfeasibleError(
        'The output_limits cannot be met: no admissible control keeps '
        f'{_describe(solver, data, *_first_conflict(solver, data, limits))}.{doubt} {SOFTEN}, or widen the limits.'
    )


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
    where = f' at mu = {mu}' if (mu := solver.program.problem.mu) else ''
    return f'output {output} within [{lower:g}, {upper:g}] in step {data.first_step + step}{where}'
