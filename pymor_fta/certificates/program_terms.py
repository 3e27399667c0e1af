"""The terms of the gap for the rows of a `Program`: limits on outputs, inputs and rates, and a weight on the rates.

The rows of the inputs and of the rates are exact. Those of the outputs are known up to a *margin* δ, and count with
their worst value. With p for τ times its penalty, a soft limit adds p (violation − ν̂/p)² to the slack.
"""

import math
from operator import add
from typing import NamedTuple

import numpy as np

from pymor_fta.certificates.at_all_times import InnerEvidence
from pymor_fta.certificates.gap import ErrorBounds, Evidence, GapTerms, gap_bounds, no_bounds
from pymor_fta.optimizers.program import Program, ProgramData
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.types import ROUND_OFF, ROUNDING, SQUARE_UNDERFLOW, Array

# The least error of a limited output, against its size. The bound grows with its root, so it is below `ROUND_OFF`.
OUTPUT_ROUND_OFF = 1e-12


class RegionShare(NamedTuple):
    """What the limits of a region add to the terms of a program that has no rows of outputs."""

    gradient: Array | float = 0.0
    """What the evidence lacks of L̂*ν̂."""
    pull: float = 0.0
    """A bound on the error of all of L̂*ν̂."""
    rounding: float = 0.0
    hard: tuple[float, float, float] = 0.0, 0.0, 0.0
    """As `_hard_term`."""
    moved: float | None = None
    """In exact steps, by how much the gradient changes if the multipliers move to true times."""
    soft: tuple[float, float, float] = 0.0, 0.0, 0.0
    """The slack of the soft limits, the part of it that rounding causes, and how far their violations can move."""
    violation: float = 0.0
    """In the norm of the cost."""
    margin: float = 0.0
    remark: str = ''


_NO_REGION = RegionShare()


def soft_slack(
    outputs: Array, predicted: Array, margins: Array, lower: Array, upper: Array, multipliers: Array, penalties: Array
) -> tuple[float, float]:
    """The largest sum over soft limits for outputs within the `margins`, and how far `predicted` violations move."""
    # The term of a row is convex in its output, and so is largest at an end of the margin.
    outputs = outputs + np.outer([-1, 1], margins)
    kept = np.clip(outputs, lower, upper)
    distances = np.select([multipliers > 0, multipliers < 0], [upper - kept, kept - lower], 0.0)
    mismatches = penalties * (outputs - kept - multipliers / penalties) ** 2
    terms = mismatches + 2 * np.abs(multipliers) * distances
    moves = np.abs(outputs - kept - (predicted - np.clip(predicted, lower, upper))).max(axis=0)
    return float(terms.max(axis=0).sum()), math.sqrt(penalties @ moves**2)


def running_maximum(values: Array, steps: int) -> Array:
    """For flat values of the limited outputs, the largest of each output so far."""
    return np.maximum.accumulate(values.reshape(steps, -1)).ravel()


def cost_of(program: Program, data: ProgramData, proposal: Proposal) -> float:
    """The cost that the multipliers stand for."""
    misses = _miss_multipliers(program, proposal)
    effort = proposal.coordinates - data.aim
    total = effort.dot(effort) + abs(misses.dot(program.weigh(misses)))
    if len(soft := program.soft):
        outputs = proposal.predicted[program.problem.observed :][soft]
        total += program.penalties[soft] @ (outputs - np.clip(outputs, data.lower[soft], data.upper[soft])) ** 2
    return float(total) / 2


def rate_obstacle(program: Program, data: ProgramData, proposal: Proposal) -> str:
    """A sentence if the control breaks its rate limits."""
    if proposal.drift is not None and program.rates is not None:
        limits = program.limits_of(program.rate_rows, data)
        if program.rates.breaches(proposal.control.T, limits, data.previous).any():
            return 'the control is not proven feasible, since it breaks its rate_limits by more than rounding.'
    return ''


def _miss_multipliers(program: Program, proposal: Proposal) -> Array:
    own = proposal.observation[: program.problem.observed]
    return own if program.rate_weight is None else np.concatenate([own, proposal.rates])


def _for_each_output(program: Program, values: Array) -> Array:
    """The largest of the `values` of its rows, and zero at least."""
    largest = np.zeros(program.problem.limited)
    np.maximum.at(largest, program.row_outputs, values)
    return largest


def _raised_in_first_step(
    program: Program, data: ProgramData, outputs: Array, margins: Array, excused: Array | bool
) -> tuple[ProgramData, str]:
    """Limits that are `excused`, or that the start may break, move out to what is proven inside the first step.

    It returns a remark on those too.
    """
    rows, lower, upper = program.first_rows, data.lower.copy(), data.upper.copy()
    room = margins[rows] + 2 * ROUNDING * (margins[rows] + np.abs(outputs[rows]))
    reached = np.array([outputs[rows] - room, outputs[rows] + room])
    beyond = np.array([reached[0] < lower[rows], reached[1] > upper[rows]]) & np.isfinite(reached)
    raised = beyond[:, 0] | (excused & beyond.any(axis=1))
    if not raised.any():
        return data, ''
    lower[rows] = np.where(raised[0], reached[0].min(axis=0), lower[rows])
    upper[rows] = np.where(raised[1], reached[1].max(axis=0), upper[rows])
    ranges = ', and '.join(
        f'output {program.row_outputs[row]} within [{lower[row]:.9g}, {upper[row]:.9g}]'
        for row in rows[0, raised.any(axis=0)]
    )
    remark = f'a hard limit only holds from the end of the first step. Until then, the control keeps {ranges}'
    return data._replace(lower=lower, upper=upper), remark


class ProgramTerms:
    """Whether a `proposal` is feasible, and its terms of η, from the `evidence` alone.

    The limits that are `excused` inside the first step are raised to what can be proven there.
    """

    def __init__(
        self, program: Program, data: ProgramData, proposal: Proposal, evidence: Evidence, excused: Array | bool = False
    ) -> None:
        self._inner = None if program.between is None else InnerEvidence(program, data, proposal, evidence)
        if self._inner is not None:
            proposal, evidence = self._inner.proposal, self._inner.evidence
        self._program, self._data, self._proposal, self.evidence = program, data, proposal, evidence
        self.outputs = evidence.observation[program.problem.observed :]
        self._control = proposal.control.T
        self._rates = np.zeros(0) if program.rates is None else program.rates.of(self._control, data.previous)
        self._drift = proposal.drift
        self.floors = evidence.output_floors
        if self._drift is not None:
            self.floors = self.floors + np.abs(program.rows[program.output_rows]) @ self._drift
        self.margins = evidence.output_errors + self.floors
        """δ ≥ |c − ĉ| for each row of the limited outputs."""
        self.rests = np.zeros(len(self.margins))
        """What an output may pass its inner rows by."""
        self.next_start = np.zeros(len(self.margins))
        """The rests that the next window of a loop may have where it starts, in the rows of that time."""
        self.raised = ''
        """A remark if a limit gives way inside the first step."""
        self.excess: Array | float = 0.0
        """By how much, for each output."""
        if self._inner is not None and program.between is not None:
            self.rests[program.inner_rows] = self._inner.rests
            self.next_start[program.between.outputs] = self._inner.after_change
            self.margins = self.margins + self.rests
            data, self.raised = _raised_in_first_step(program, data, self.outputs, self.margins, excused)
            if self.raised:
                with np.errstate(invalid='ignore'):
                    moves = np.fmax(self._data.lower - data.lower, data.upper - self._data.upper)
                self.excess = _for_each_output(program, np.nan_to_num(moves[program.output_rows]))
            self._data = data
        self.overshoot, self.unproven = self.outputs, np.zeros(0, dtype=int)
        """By how much each ĉ is beyond its limits, and the rows of hard limits that the full model may break."""
        if len(self.outputs):
            rows = program.output_rows
            self.overshoot = np.maximum(self.outputs - data.upper[rows], data.lower[rows] - self.outputs)
            kept = self.overshoot + self.margins <= 0
            kept[program.soft] = True
            self.unproven = np.flatnonzero(~kept)

    def obstacle(self) -> str:
        """Why the control is not proven to keep all hard limits, if it is not."""
        program, data = self._program, self._data
        if len(self.unproven):
            step, output = program.row_steps[self.unproven[0]], program.row_outputs[self.unproven[0]]
            return (
                f'the control is not proven feasible. In step {data.first_step + step}, limited output {output} is '
                f'{self.outputs[self.unproven[0]]:.12g}, and may be off by {self.margins[self.unproven[0]]:.2g}.'
            )
        return rate_obstacle(program, data, self._proposal)

    def bounds(self, cost: float, region: RegionShare = _NO_REGION) -> ErrorBounds:
        """For the reported `cost`."""
        if obstacle := self.obstacle():
            return no_bounds(obstacle)
        (stationarity, gradient_rounding), (misfit, rate_rounding) = self._stationarity(region.gradient), self._misfit()
        hard, hard_floor, between = map(add, self._hard_term(), region.hard)
        soft, violation_error = self._soft_term(self.margins)
        soft_floor = self._soft_term(self.floors)[0] if soft else 0.0
        soft, soft_floor, violation_error = map(add, (soft, soft_floor, violation_error), region.soft)
        # The pull adds to the stationarity. It counts with the limits, since it grows with their multipliers.
        pulled = region.pull * (region.pull + 2 * (stationarity + self.evidence.adjoint_error)) if region.pull else 0.0
        rounding = gradient_rounding + rate_rounding + region.rounding
        rounding += ROUND_OFF * (self._violation_size() + region.violation)
        if self.evidence.floor < SQUARE_UNDERFLOW and (self._control.any() or self.evidence.observation.any()):
            rounding += SQUARE_UNDERFLOW
        if self._drift is not None:
            # The way to a feasible control changes η by up to √2 times its length, and adds that length itself.
            rounding += 3 * float(self._program.curvatures @ self._drift)
        moved = region.moved if self._inner is None else self._inner.stationarity
        terms = GapTerms(
            stationarity,
            misfit,
            math.sqrt(hard + soft + pulled),
            cost,
            self._cost_rounding(),
            rounding,
            violation_error,
            slack_floor=math.sqrt(hard_floor + soft_floor),
            margin=self._relative_margin() + region.margin,
            price=None if moved is None else math.hypot(moved, math.sqrt(between)),
        )
        method = '; '.join(filter(None, [self.evidence.method, self.raised, region.remark]))
        return gap_bounds(self._program.problem, terms, self.evidence._replace(method=method))

    def _stationarity(self, further: Array | float) -> tuple[float, float]:
        """‖û + ŝ‖ with the multipliers of the inputs and of the rates, and the rounding that those add."""
        program, proposal = self._program, self._proposal
        exact = slice(program.input_rows.start, None)
        pressure = proposal.multipliers[exact].dot(program.rows[exact])
        # The multiplier of a bound cancels a part of the gradient, whose rounding the evidence has.
        rounding = 0.0
        if (rates := program.rates) is not None:
            sizes = np.abs(proposal.multipliers[program.rate_rows]) if program.has_rate_limits else 0.0
            if rates.weight is not None:
                pressure = pressure + (rates.weight @ proposal.rates) @ rates.matrix
                sizes = sizes + rates.envelope @ np.abs(proposal.rates)
            rounding = ROUNDING * float(np.linalg.norm(sizes @ np.abs(rates.matrix) @ np.abs(program.inputs)))
        residual = proposal.coordinates + self.evidence.gradient + pressure.dot(program.inputs) + further
        if isinstance(aim := self._data.aim, np.ndarray):
            residual, rounding = residual - aim, rounding + program.aim_rounding * math.sqrt(aim.dot(aim))
        if program.moves is not None:
            residual = residual.dot(program.moves.span)
        return math.sqrt(residual.dot(residual)), rounding

    def _misfit(self) -> tuple[float, float]:
        """‖ŷ − λ̂‖ with the weighted rates, and the rounding of those."""
        program, rounding = self._program, 0.0
        misses = self.evidence.observation[: program.problem.observed]
        if program.rates is not None and program.rate_weight is not None:
            misses, sizes = np.concatenate([misses, self._rates]), np.abs(self._rates)
            rounding = ROUND_OFF * math.sqrt(sizes @ program.rates.envelope @ sizes)
        difference = misses - _miss_multipliers(program, self._proposal)
        return math.sqrt(abs(difference.dot(program.weigh(difference)))), rounding

    def _hard_term(self) -> tuple[float, float, float]:
        """2 Σ |ν̂| distance + 2 |ν̂ᵀ(c − ĉ)| over the hard limits, and the part of it that rounding alone causes.

        The part that the polynomials of inner rows cause comes last, and is not in the first.
        """
        program, data, multipliers = self._program, self._data, self._proposal.multipliers
        if not np.count_nonzero(multipliers):
            return 0.0, 0.0, 0.0
        outputs = self.outputs if self._inner is None else np.append(self.outputs[program.end_rows], self._inner.values)
        parts = [outputs, self._control.ravel()[: program.has_box * self._control.size]]
        values = np.concatenate([*parts, self._rates] if program.has_rate_limits else parts)
        pressure = np.abs(multipliers)
        if len(program.soft):
            pressure[program.soft] = 0
        active = pressure.nonzero()
        distances = (np.where(multipliers > 0, data.upper, data.lower) - values)[active]
        slack = float(pressure[active].dot(np.abs(distances)))
        rounding = by_margins = 0.0
        if len(self.outputs):
            on_outputs = pressure[program.output_rows]
            rounding = float(on_outputs @ self.floors)
            by_margins = float((on_outputs * self.evidence.output_errors).sum())
        reduction = min(by_margins, self.evidence.pairing_error)
        if program.has_rate_limits:
            rounding += ROUNDING * float(pressure[program.rate_rows] @ np.abs(self._rates))
        if self._drift is not None:
            exact = slice(program.input_rows.start, None)
            rounding += float(pressure[exact] @ np.abs(program.rows[exact]) @ self._drift)
        # The limits were drawn in by what the reduction may change, and for the rest of the slack by rounding.
        drawn = 2 * by_margins
        of_outputs = active[0] < len(self.outputs)
        between = 0.0 if self._inner is None else max(pressure[active].dot(np.abs(distances) * of_outputs) - drawn, 0)
        whole = 2 * (slack - between + reduction + rounding)
        return whole, 2 * (max(slack - between - drawn, 0) + rounding), 2 * between

    def _soft_term(self, margins: Array) -> tuple[float, float]:
        """The largest sum over the soft limits for outputs within the `margins`, and how far violations can move."""
        program, soft = self._program, self._program.soft
        if not len(soft):
            return 0.0, 0.0
        predicted, multipliers = self._proposal.predicted[program.problem.observed :], self._proposal.multipliers
        parts = self.outputs, predicted, margins, self._data.lower, self._data.upper, multipliers, program.penalties
        return soft_slack(*(part[soft] for part in parts))

    def _violation_size(self) -> float:
        """The violations of the soft limits in the norm of the cost. They may dwarf the outputs and their margins."""
        if not len(soft := self._program.soft):
            return 0.0
        return math.sqrt(self._program.penalties[soft] @ np.maximum(self.overshoot[soft], 0) ** 2)

    def _cost_rounding(self) -> float:
        sizes = np.abs(_miss_multipliers(self._program, self._proposal))
        return ROUNDING * float(sizes.dot(self._program.weigh(sizes, envelopes=True)))

    def _relative_margin(self) -> float:
        """The largest margin of a hard limit, against the size of its output or its distance from the limit."""
        program = self._program
        if len(program.soft) == len(self.outputs):
            return 0.0
        limited = np.isfinite(self.overshoot)
        limited[program.soft] = False
        sizes = _for_each_output(program, np.maximum(np.abs(self.outputs), np.where(limited, -self.overshoot, 0)))
        margins = _for_each_output(program, np.where(limited, self.evidence.output_errors + self.floors, 0))
        return float(np.divide(margins, sizes, out=np.zeros(len(sizes)), where=sizes > 0).max())
