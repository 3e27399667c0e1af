"""A `Program` with the limits of a `Region`. Nothing rests on the accuracy of what it proposes.

Hard limits join a working set of rows as they are violated. Soft ones make the cost piecewise quadratic, and Newton's
method minimises that. The unknown t is that of the program, whose own cost is ½‖t‖².
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq

from pymor_fta.linalg.bases import gram_root
from pymor_fta.optimizers.least_distance import LeastDistance
from pymor_fta.optimizers.program import Program, ProgramData
from pymor_fta.optimizers.proposal import Proposal, RegionMultipliers
from pymor_fta.stepping.region import Region
from pymor_fta.types import Array, Box

# Neighbours in a mesh give nearly the same row. So each pass takes the worst of each of so many runs of outputs.
_RUNS = 24
# Rows that have become slack leave the working set, but only in the first passes, so that none can cycle.
_DROPPING_PASSES, _MAX_PASSES, _MAX_NEWTON_STEPS = 30, 200, 100
# The search for the least excess in the first step halves its interval so often.
_BISECTIONS = 10


class _Polyhedron(NamedTuple):
    """lower ≤ rows t ≤ upper."""

    rows: Array
    lower: Array
    upper: Array


class RegionSolver:
    """Each solve starts from the rows that were active in the last, and from those of a step earlier."""

    def __init__(self, program: Program, region: Region) -> None:
        self.program, self.region = program, region
        self._active, self._multipliers = np.zeros((3, 0), int), np.zeros(len(program.rows))

    def hard_limits(self, data: ProgramData) -> Box:
        """Those of the `data` for all values, as views. Soft limits are left out."""
        lower, upper = data.region_limits
        shape = len(lower), self.region.nodes, lower.shape[1]
        lower, upper = np.where(self.region.hard, lower, -np.inf), np.where(self.region.hard, upper, np.inf)
        return np.broadcast_to(lower[:, None], shape), np.broadcast_to(upper[:, None], shape)

    def from_any_start(self, data: ProgramData, limits: Box) -> tuple[Proposal | None, Array | bool]:
        """As `optimum_from_any_start`. If the start alone does not explain an excess, all outputs get the same."""
        region = self.region
        if region.between is None:
            return self.optimum(data, limits), False
        start = region.outputs(data.start.T.repeat(len(limits[0]), axis=0))[0]
        least = np.maximum([limits[0][0, 0] - start, start - limits[1][0, 0]], 0)
        if (proposal := self.optimum(data, _widened(limits, least))) is not None:
            return proposal, least > 0
        if (proposal := self.optimum(data, _widened(limits, least + np.inf))) is None:
            return None, False
        values = region.course(data.origin, proposal.control.T.ravel()).values[0]
        reached = np.maximum([limits[0][0] - values, values - limits[1][0]], 0).max(axis=1)
        low, high = 0.0, float((np.maximum(reached - least, 0) / region.scales).max())
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if (closer := self.optimum(data, _widened(limits, least + middle * region.scales))) is None:
                low = middle
            else:
                proposal, high = closer, middle
        return proposal, True

    def optimum(self, data: ProgramData, limits: Box) -> Proposal | None:
        """The minimiser under the hard `limits` of all values, or None if no feasible control was found."""
        program, region, own = self.program, self.region, len(self.program.rows)
        free, values = program.unlimited(data)
        base = _Polyhedron(program.scaled_rows, data.lower - values, data.upper - values)
        unlimited = region.course(data.origin, program.controls.dot(free)).values
        soft = _SoftLimits(region, program.controls, unlimited[:, -1], data.region_limits)
        earlier = self._active[:, self._active[0] > 0] - [[1], [0], [0]]
        index = np.hstack([self._active, earlier[:, ~_is_among(earlier, self._active, unlimited.shape)]])
        rows, step = region.rows(index) @ program.controls, np.zeros(len(free))
        multipliers = np.pad(self._multipliers, (0, own + len(rows) - len(self._multipliers)))
        for count in range(_MAX_PASSES):
            at = tuple(index)
            hard = rows, limits[0][at] - unlimited[at], limits[1][at] - unlimited[at]
            polyhedron = _Polyhedron(*map(np.concatenate, zip(base, hard, strict=True)))
            if (found := soft.minimum(polyhedron, step, multipliers)) is None:
                return None
            (step, multipliers), control = found, program.controls.dot(free + found[0])
            if not region.hard.any():
                break
            reached = region.course(data.origin, control).values if step.any() else unlimited
            if not (new := _worst_rows(reached, limits, index)).size:
                break
            kept = (multipliers[own:] != 0) | (count >= _DROPPING_PASSES)
            index = np.hstack([index[:, kept], new])
            rows = np.vstack([rows[kept], region.rows(new) @ program.controls])
            multipliers = np.concatenate([multipliers[:own], multipliers[own:][kept], np.zeros(new.shape[1])])
        else:
            return None
        multipliers, on_region = np.split(multipliers, [own])
        active, on_soft = on_region != 0, soft.multipliers(step)
        self._active, self._multipliers = index[:, active], np.append(multipliers, on_region[active])
        pull = on_region.dot(rows) + region.pressure(on_soft).dot(program.controls)
        proposal = program.proposal(program.within_limits(control, multipliers, data), multipliers, data, pull)
        return proposal._replace(region=RegionMultipliers(self._active, on_region[active], on_soft))


class _SoftLimits:
    """The cost ½‖t‖² + ½ Σ τ penalty · violation², for outputs that have the values `unlimited` at t = 0."""

    def __init__(self, region: Region, controls: Array, unlimited: Array, limits: Box) -> None:
        self._region, self._controls, self._unlimited, self._limits = region, controls, unlimited, limits

    def multipliers(self, point: Array) -> Array:
        """Of each step and output."""
        return 0 * self._unlimited if self._region.hard.all() else self._pressed(self._unlimited + self._moved(point))

    def minimum(self, polyhedron: _Polyhedron, point: Array, guess: Array) -> tuple[Array, Array] | None:
        """As `LeastDistance.solve`, from a `point` that need not be feasible."""
        rows, lower, upper = polyhedron
        if self._region.hard.all():
            return LeastDistance(rows).solve(lower, upper, guess)
        outputs, settled = self._unlimited + self._moved(point), 0
        for count in range(_MAX_NEWTON_STEPS):
            pressed = self._pressed(outputs)
            root = gram_root(self._hessian(pressed != 0))
            slope = solve_triangular(root, point + self._region.pressure(pressed).dot(self._controls), trans='T')
            scaled = solve_triangular(root, rows.T, trans='T').T
            values = rows.dot(point) - scaled.dot(slope)
            if (found := LeastDistance(scaled).solve(lower - values, upper - values, guess)) is None:
                return None
            change, guess = solve_triangular(root, found[0] - slope), found[1]
            moved = self._moved(change)
            same = np.array_equal(np.sign(self._pressed(outputs + moved)), np.sign(pressed))
            # The first step reaches the polyhedron. One more step on the final piece removes the errors of the root.
            share = 1.0 if same or not count else self._best_share(point, change, outputs, moved)
            point, outputs, settled = point + share * change, outputs + share * moved, (settled + 1) * same
            if settled == 2 or not share:
                break
        return point, guess

    def _moved(self, point: Array) -> Array:
        return self._region.outputs(self._region.carried(self._controls.dot(point)))

    def _pressed(self, outputs: Array) -> Array:
        return self._region.penalties * (outputs - np.clip(outputs, *self._limits))

    def _hessian(self, violated: Array) -> Array:
        gram = np.zeros((len(self._controls),) * 2)
        for k, outputs in enumerate(map(np.flatnonzero, violated)):
            rows = self._region.end_rows(k, outputs) * np.sqrt(self._region.penalties[k, outputs, None])
            gram[: rows.shape[1], : rows.shape[1]] += rows.T @ rows
        return np.eye(self._controls.shape[1]) + self._controls.T @ gram @ self._controls

    def _best_share(self, point: Array, change: Array, outputs: Array, moved: Array) -> float:
        """The cost is convex along the step, so its slope has one zero."""

        def slope(share: float) -> float:
            return float((point + share * change).dot(change) + np.vdot(self._pressed(outputs + share * moved), moved))

        if slope(1) <= 0:
            return 1.0
        return brentq(slope, 0, 1, xtol=1e-14, disp=False) if slope(0) < 0 else 0.0


def _worst_rows(values: Array, limits: Box, known: Array) -> Array:
    """The index of the worst violation in each step and each run of outputs, apart from the `known` rows."""
    excess = np.maximum(values - limits[1], limits[0] - values)
    excess[tuple(known)] = 0
    length = -(-values.shape[2] // _RUNS)
    runs = np.pad(excess.max(axis=1), [(0, 0), (0, -values.shape[2] % length)]).reshape(len(values), -1, length)
    steps, chosen = np.nonzero(runs.max(axis=2) > 0)
    outputs = chosen * length + runs[steps, chosen].argmax(axis=1)
    return np.array([steps, excess[steps, :, outputs].argmax(axis=1), outputs])


def _is_among(index: Array, others: Array, shape: tuple[int, ...]) -> Array:
    return np.isin(np.ravel_multi_index(tuple(index), shape), np.ravel_multi_index(tuple(others), shape))


def _widened(limits: Box, excess: Array) -> Box:
    """By a row of `excess` below and one above, inside the first step. The start itself has no limit."""
    lower, upper = limits[0].copy(), limits[1].copy()
    lower[0, :-1] -= excess[0]
    upper[0, :-1] += excess[1]
    lower[0, 0], upper[0, 0] = -np.inf, np.inf
    return lower, upper
