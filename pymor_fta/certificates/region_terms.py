"""Whether a control keeps the limits of a region, and what those add to the gap.

Each value is known up to a *margin*: the error of the reduction, rounding, and the rest of its polynomial. The
multipliers of Bernstein coefficients move to true times, as in `at_all_times.py`.
"""

import math

import numpy as np

from pymor_fta.certificates.at_all_times import INTERPOLATION, ROW_ROUND_OFF, VALUE_ROUND_OFF
from pymor_fta.certificates.gap import Evidence
from pymor_fta.certificates.program_terms import RegionShare, soft_slack
from pymor_fta.optimizers.program import Program, ProgramData
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.stepping.region import Region
from pymor_fta.types import ROUNDING, UNDERFLOW, Array


def violations(data: ProgramData, region: Region, control: Array) -> Array:
    """Of all limits at the ends of the steps, under a `control` (m, K)."""
    outputs = region.outputs(data.origin.free + region.carried(control.T.ravel()))
    return outputs - np.clip(outputs, *data.region_limits)


class RegionTerms:
    """For a `proposal` and its `evidence`. Limits that are `excused` in the first step are raised to what is proven."""

    def __init__(
        self,
        program: Program,
        region: Region,
        data: ProgramData,
        proposal: Proposal,
        evidence: Evidence,
        excused: Array | bool,
    ) -> None:
        assert evidence.region is not None and proposal.region is not None
        self._program, self._region, self._data = program, region, data
        self._known, self._multipliers = evidence.region, proposal.region
        self._course = course = region.course(data.origin, proposal.control.T.ravel())
        self._ends = ends = course.ends
        floors = self._known.floors + (0 * ends if self._known.swept is None else np.abs(ends - self._known.swept))
        self.rests, self.after_change = np.zeros((len(ends), 1)), 0.0
        if region.between is not None:
            self.rests, self.after_change, sizes, mismatches = region.inner_errors(
                data.origin, proposal.control, course
            )
            floors = INTERPOLATION * np.maximum.accumulate(floors + mismatches) + VALUE_ROUND_OFF * sizes
            self._sizes = sizes.max(axis=0)
        self.floors = floors if proposal.drift is None else floors + region.reach(proposal.drift)
        self.errors = self._known.errors + 0 * ends[0]
        self._margins = self.floors + self.errors

        # The lower side is kept with the opposite sign, so that both are upper limits.
        self._limits = np.array([-data.region_limits[0], data.region_limits[1]])
        reached, self._first_limits = region.extremes(course, self.rests) + self._margins, self._limits[:, 0]
        if region.between is not None:
            # Where that quick bound does not do, the values themselves are needed.
            steps, outputs = np.nonzero((reached > self._limits).any(axis=0) & region.hard)
            values, rests = region.values(course, steps, outputs), self.rests[steps] * region.scales[outputs, None]
            extremes = [(rests - values).max(axis=1), (rests + values).max(axis=1)]
            reached[:, steps, outputs] = extremes + self._margins[steps, outputs]
            signs, first = np.array([[-1], [1]]), reached[:, 0] + 2 * ROUNDING * np.abs(reached[:, 0])
            starts = signs * course.edges[0, 0] + self.rests[0, 0] * region.scales + self._margins[0]
            raised = region.hard & (reached[:, 0] > self._first_limits) & (excused | (starts > self._first_limits))
            self._first_limits = np.where(raised, first, self._first_limits)
            reached[:, 0] = np.where(raised, signs * ends[0] + self._margins[0], reached[:, 0])
        self._reached = reached
        self.unproven = np.argwhere(~(reached <= self._limits).all(axis=0) & region.hard)
        """The steps and the outputs of hard limits that the full model may break."""
        finite = np.isfinite(self._first_limits)
        self.excess = np.subtract(self._first_limits, self._limits[:, 0], where=finite, out=0.0 * finite).max(axis=0)
        """By how much the limit of each output gives way inside the first step."""

    def obstacle(self) -> str:
        if not len(self.unproven):
            return ''
        step, output = self.unproven[0]
        lowest, highest = self._reached[:, step, output] * [-1, 1]
        return (
            f'the control is not proven feasible. In step {self._data.first_step + step}, limited output {output} is '
            f'only known to lie within [{lowest:.12g}, {highest:.12g}].'
        )

    def share(self) -> RegionShare:
        """Of the gap."""
        region, inputs, known = self._region, self._program.inputs, self._known
        index, multipliers, on_soft = self._multipliers
        (steps, nodes, outputs), inner = index, index[1] < region.nodes - 1
        rows, at_nodes = (region.rows(index, flag) @ inputs for flag in (False, True))
        lengths = np.linalg.norm(rows, axis=1)
        kept = multipliers * (np.linalg.norm(at_nodes - rows, axis=1) <= lengths)
        moved, pressure = kept.dot(at_nodes) - multipliers.dot(rows), np.abs(kept)
        gradient = (multipliers * inner).dot(rows)
        if known.swept is None:
            gradient += (multipliers * ~inner).dot(rows) + region.pressure(on_soft).dot(inputs)

        values = region.values(self._course, steps, outputs)
        if region.between is not None:
            values = values @ region.between.evaluation.T
        values, upper = values[np.arange(len(nodes)), nodes], (multipliers > 0).astype(int)
        limits = np.where(inner & (steps == 0), self._first_limits[upper, outputs], self._limits[upper, steps, outputs])
        slack = float(pressure @ np.abs(limits - np.sign(multipliers) * values))
        by_errors, rounding = float(pressure @ self.errors[outputs]), float(pressure @ self.floors[steps, outputs])
        # The limits were drawn in by twice the errors. The rest of the slack is the price, or comes from rounding.
        beyond = max(slack - 2 * by_errors, 0)
        between = beyond if region.between is not None else 0.0
        soft, violation_error = self._soft_slack(self._margins)
        totals = np.bincount(outputs, pressure, len(region.hard)) + np.abs(on_soft).sum(axis=0)
        excess = self.excess.max(initial=0)
        return RegionShare(
            gradient=gradient,
            pull=float((totals * known.pulls)[totals > 0].sum()),
            rounding=self._row_rounding(index[:, inner], pressure[inner], lengths[inner]),
            hard=(2 * (slack - between + by_errors + rounding), 2 * (beyond - between + rounding), 2 * between),
            moved=None if region.between is None else math.sqrt(moved.dot(moved)),
            soft=(soft, self._soft_slack(self.floors)[0], violation_error),
            violation=math.sqrt(
                np.vdot(region.penalties, (self._ends - np.clip(self._ends, *self._data.region_limits)) ** 2)
            ),
            margin=self._relative_margin(),
            remark=f'a hard limit only holds from the end of the first step. Until then, the control passes it by at '
            f'most {excess:.9g}' * bool(excess),
        )

    def _row_rounding(self, index: Array, pressure: Array, lengths: Array) -> float:
        """An inner row is as accurate as its output, against the longest row that the output has."""
        if not len(pressure):
            return 0.0
        outputs, sizes = index[2], self._sizes
        last = np.linalg.norm(self._region.end_rows(len(self._ends) - 1, outputs) @ self._program.inputs, axis=1)
        accuracy = ROW_ROUND_OFF + np.minimum(self.floors[-1] / (sizes + UNDERFLOW), 1) * (sizes > 0)
        return float(pressure @ (accuracy[outputs] * np.maximum(lengths, last)))

    def _soft_slack(self, margins: Array) -> tuple[float, float]:
        """Limits that are surely kept and have no multiplier add nothing."""
        (lower, upper), ends, multipliers = self._data.region_limits, self._ends, self._multipliers.soft
        near = (multipliers != 0) | ~((lower + margins <= ends) & (ends + margins <= upper))
        near &= ~self._region.hard
        parts = ends, ends, margins, lower, upper, multipliers, self._region.penalties
        return soft_slack(*(part[near] for part in parts))

    def _relative_margin(self) -> float:
        """The largest margin of a hard limit, against the size of its output or its distance from the limit."""
        lower, upper = self._data.region_limits
        distances = np.minimum(upper - self._ends, self._ends - lower)
        limited = np.isfinite(distances) & self._region.hard
        sizes = np.maximum(np.abs(self._ends), np.where(limited, distances, 0)).max(axis=0)
        margins = np.where(limited, self._margins, 0).max(axis=0)
        return float(np.divide(margins, sizes, out=np.zeros(len(sizes)), where=sizes > 0).max())
