"""A `Program` with the limits of a `Region`. Nothing rests on the accuracy of what it proposes.

Hard limits join a working set of rows as they are violated. Soft ones make the cost piecewise quadratic, and Newton's
method minimises that. The unknown t is that of the program, whose own cost is ½‖t‖².
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq

from pymor_fta.linalg.bases import gram_root
from pymor_fta.optimizers.least_distance import LeastDistance, largest_breach
from pymor_fta.optimizers.program import Program, ProgramData
from pymor_fta.optimizers.proposal import Proposal, RegionMultipliers
from pymor_fta.stepping.region import Origin, Region, RegionCourse
from pymor_fta.types import Array, Box

# Neighbours in a mesh give nearly the same row. So each pass takes the worst of each of so many runs of outputs.
_RUNS = 24
# Rows that have become slack leave the working set, but only in the first passes, so that none can cycle.
_DROPPING_PASSES, _MAX_PASSES, _MAX_NEWTON_STEPS = 30, 200, 100
# The search for the least excess in the first step halves its interval so often.
_BISECTIONS = 10
_SIGNS = np.array([[-1.0], [1.0]])


class HardLimits(NamedTuple):
    """Of all values. Each pair holds minus the lower limit, and then the upper one."""

    sides: Array
    """A pair of tables, for each step and output."""
    widths: Array
    """For each step and node. Times the `Region.scales`, the limits are drawn in by that."""
    first: Array
    """A pair for each output: how much wider they are inside the first step. The start itself has no limit."""

    def widened(self, excess: Array | float) -> 'HardLimits':
        return self._replace(first=self.first + excess)

    def at(self, steps: Array, nodes: Array, outputs: Array, scales: Array) -> Array:
        inside = (steps == 0) & (nodes < self.widths.shape[1] - 1)
        wider = np.where(inside, np.where(nodes == 0, np.inf, self.first[:, outputs]), 0)
        return self.sides[:, steps, outputs] + wider - self.widths[steps, nodes] * scales[outputs]


class _Polyhedron(NamedTuple):
    """lower ≤ rows t ≤ upper."""

    rows: Array
    lower: Array
    upper: Array


class RegionSolver:
    """Each solve starts from the rows that were active in the last, and from those of a step earlier."""

    def __init__(self, program: Program, region: Region) -> None:
        self.program, self.region = program, region
        self._starts: dict[bool, tuple[Array, Array]] = {}

    def hard_limits(self, data: ProgramData) -> HardLimits:
        """Those of the `data`, without the soft ones."""
        lower, upper = data.region_limits
        sides = np.where(self.region.hard, [-lower, upper], np.inf)
        return HardLimits(sides, np.zeros((len(lower), self.region.nodes)), 0 * self.region.scales[None].repeat(2, 0))

    def from_any_start(self, data: ProgramData, limits: HardLimits) -> tuple[Proposal | None, Array | bool]:
        """As `optimum_from_any_start`. If the start alone does not explain an excess, all outputs get the same."""
        region = self.region
        if region.between is None:
            return self.optimum(data, limits), False
        start = region.outputs(data.start.T.repeat(len(limits.widths), axis=0))[0]
        room = limits.sides[:, 0] + limits.first - limits.widths[0, 0] * region.scales
        least = np.maximum(_SIGNS * start - room, 0)
        if (proposal := self.optimum(data, limits.widened(least))) is not None:
            return proposal, least > 0
        if (proposal := self.optimum(data, limits.widened(np.inf))) is None:
            return None, False
        reached = region.extremes(region.course(data.origin, proposal.control.T.ravel()), limits.widths)[:, 0]
        low, high = 0.0, float((np.maximum(reached - room - least, 0) / region.scales).max())
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if (closer := self.optimum(data, limits.widened(least + middle * region.scales))) is None:
                low = middle
            else:
                proposal, high = closer, middle
        return proposal, True

    def optimum(self, data: ProgramData, limits: HardLimits, inside: bool = True) -> Proposal | None:
        """The minimiser, or None if no feasible control was found. The limits may be left out `inside` the steps."""
        program, region, own = self.program, self.region, len(self.program.rows)
        free, values = program.unlimited(data)
        base = _Polyhedron(program.scaled_rows, data.lower - values, data.upper - values)
        unlimited = region.course(data.origin, program.controls.dot(free))
        soft = _SoftLimits(region, program.controls, unlimited.ends, data.region_limits)
        inside &= region.between is not None
        index, multipliers = self._starts.get(inside, (np.zeros((3, 0), int), np.zeros(own)))
        earlier = index[:, index[0] > 0] - [[1], [0], [0]]
        index = np.hstack([index, earlier[:, ~np.isin(self._flat(earlier), self._flat(index))]])

        def limited(index: Array) -> _Polyhedron:
            values = region.values(unlimited, index[0], index[2])[np.arange(index.shape[1]), index[1]]
            lower, upper = _SIGNS * limits.at(index[0], index[1], index[2], region.scales) - values
            return _Polyhedron(region.rows(index) @ program.controls, lower, upper)

        hard, step = limited(index), np.zeros(len(free))
        multipliers = np.pad(multipliers, (0, own + index.shape[1] - len(multipliers)))
        for count in range(_MAX_PASSES):
            polyhedron = _Polyhedron(*map(np.concatenate, zip(base, hard, strict=True)))
            if (found := soft.minimum(polyhedron, step, multipliers)) is None:
                return None
            (step, multipliers, on_soft), control = found, program.controls.dot(free + found[0])
            if not region.hard.any():
                break
            checked = limits
            if count >= _DROPPING_PASSES:
                # What the solver misses of its own rows, it would miss of each neighbour too, and they would all join.
                missed = largest_breach(hard.rows, hard.lower, hard.upper, step)
                checked = limits._replace(sides=limits.sides + 2 * max(missed, 0))
            if not (new := self._violated_rows(data.origin, control, checked, index, inside)).size:
                break
            kept = (multipliers[own:] != 0) | (count >= _DROPPING_PASSES)
            index = np.hstack([index[:, kept], new])
            hard = _Polyhedron(
                *(np.concatenate([old[kept], more]) for old, more in zip(hard, limited(new), strict=True))
            )
            multipliers = np.concatenate([multipliers[:own], multipliers[own:][kept], np.zeros(new.shape[1])])
        else:
            return None
        multipliers, on_region = np.split(multipliers, [own])
        active = on_region != 0
        self._starts[inside] = index[:, active], np.append(multipliers, on_region[active])
        pull = on_region.dot(hard.rows) + region.pressure(on_soft).dot(program.controls)
        proposal = program.proposal(program.within_limits(control, multipliers, data), multipliers, data, pull)
        return proposal._replace(region=RegionMultipliers(index[:, active], on_region[active], on_soft))

    def excesses(self, course: RegionCourse, limits: HardLimits) -> tuple[Array, Array, Array]:
        """The steps and the outputs that may pass their `limits`, and by how much each of their nodes does."""
        region = self.region
        steps, outputs = np.nonzero((region.extremes(course, limits.widths) > limits.sides).any(axis=0))
        allowed = limits.at(steps[:, None], np.arange(region.nodes), outputs[:, None], region.scales)
        return steps, outputs, (_SIGNS[:, None] * region.values(course, steps, outputs) - allowed).max(axis=0)

    def _violated_rows(self, origin: Origin, control: Array, limits: HardLimits, known: Array, inside: bool) -> Array:
        """The ends of the steps come first, since they cost little to check."""
        region = self.region
        ends = region.outputs(origin.free + region.carried(control))
        beyond = (_SIGNS[:, None] * ends - limits.sides).max(axis=0) + np.outer(limits.widths[:, -1], region.scales)
        steps, outputs = np.nonzero(beyond > 0)
        at_ends = known[:, known[1] == region.nodes - 1] * [[1], [0], [1]]
        new = self._worst(steps, outputs, beyond[steps, outputs, None], at_ends)
        new[1] = region.nodes - 1
        if new.size or not inside:
            return new
        return self._worst(*self.excesses(region.course(origin, control), limits), known)

    def _worst(self, steps: Array, outputs: Array, excess: Array, known: Array) -> Array:
        """The index of the worst violation in each step and each run of outputs, apart from the `known` rows."""
        count = len(self.region.hard)
        cells, known_cells = steps * count + outputs, known[0] * count + known[2]
        among = np.isin(known_cells, cells)
        excess[np.searchsorted(cells, known_cells[among]), known[1, among]] = 0
        worst = excess.max(axis=1)
        order = np.argsort(-worst)[: np.count_nonzero(worst > 0)]
        chosen = order[np.unique((steps * _RUNS + outputs * _RUNS // count)[order], return_index=True)[1]]
        return np.array([steps[chosen], excess[chosen].argmax(axis=1), outputs[chosen]])

    def _flat(self, index: Array) -> Array:
        return (index[0] * self.region.nodes + index[1]) * len(self.region.hard) + index[2]


class _SoftLimits:
    """The cost ½‖t‖² + ½ Σ τ penalty · violation², for outputs that have the values `unlimited` at t = 0."""

    def __init__(self, region: Region, controls: Array, unlimited: Array, limits: Box) -> None:
        self._region, self._controls, self._unlimited, self._limits = region, controls, unlimited, limits

    def minimum(self, polyhedron: _Polyhedron, point: Array, guess: Array) -> tuple[Array, Array, Array] | None:
        """As `LeastDistance.solve` from a `point` that need not be feasible, and the multipliers of the soft limits."""
        rows, lower, upper = polyhedron
        if self._region.hard.all():
            found = LeastDistance(rows).solve(lower, upper, guess)
            return None if found is None else (*found, 0 * self._unlimited)
        # The steps add to the outputs less their limits. A huge penalty would amplify the rounding of the outputs.
        excesses, settled = self._unlimited + self._moved(point) - np.array(self._limits), 0
        for count in range(_MAX_NEWTON_STEPS):
            pressed = self._pressed(excesses)
            root = gram_root(self._hessian(pressed != 0))
            slope = solve_triangular(root, point + self._region.pressure(pressed).dot(self._controls), trans='T')
            scaled = solve_triangular(root, rows.T, trans='T').T
            values = rows.dot(point) - scaled.dot(slope)
            if (found := LeastDistance(scaled).solve(lower - values, upper - values, guess)) is None:
                return None
            change, guess = solve_triangular(root, found[0] - slope), found[1]
            moved = self._moved(change)
            same = np.array_equal(np.sign(self._pressed(excesses + moved)), np.sign(pressed))
            # The first step reaches the polyhedron. One more step on the final piece removes the errors of the root.
            share = 1.0 if same or not count else self._best_share(point, change, excesses, moved)
            point, excesses, settled = point + share * change, excesses + share * moved, (settled + 1) * same
            if settled == 2 or not share:
                break
        return point, guess, self._pressed(excesses)

    def _moved(self, point: Array) -> Array:
        return self._region.outputs(self._region.carried(self._controls.dot(point)))

    def _pressed(self, excesses: Array) -> Array:
        return self._region.penalties * (np.minimum(excesses[0], 0) + np.maximum(excesses[1], 0))

    def _hessian(self, violated: Array) -> Array:
        gram = np.zeros((len(self._controls),) * 2)
        for k, outputs in enumerate(map(np.flatnonzero, violated)):
            rows = self._region.end_rows(k, outputs) * np.sqrt(self._region.penalties[k, outputs, None])
            gram[: rows.shape[1], : rows.shape[1]] += rows.T @ rows
        return np.eye(self._controls.shape[1]) + self._controls.T @ gram @ self._controls

    def _best_share(self, point: Array, change: Array, excesses: Array, moved: Array) -> float:
        """The cost is convex along the step, so its slope has one zero."""

        def slope(share: float) -> float:
            pressed = self._pressed(excesses + share * moved)
            return float((point + share * change).dot(change) + np.vdot(pressed, moved))

        if slope(1) <= 0:
            return 1.0
        return brentq(slope, 0, 1, xtol=1e-14, disp=False) if slope(0) < 0 else 0.0
