"""The outputs with hard limits, inside exact steps.

A step is cut into pieces. On each, a polynomial of degree four interpolates an output at five equidistant nodes, and
lies between its least and its largest Bernstein coefficient. Those are linear in the control, and are the rows that a
program limits. The *rest* bounds what the polynomial misses: halving a piece changes it by a known amount, and those
changes add up over all halvings.

For a region all this is done to the state. One root of its rest, in the norm of a *gauge*, then serves all outputs.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymor_fta.cache import Cache
from pymor_fta.linalg.bases import gram_root
from pymor_fta.linalg.flows import halvings_to
from pymor_fta.linalg.matrices import dense, triangle
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.steps import first_uses
from pymor_fta.stepping.trajectory import Loads
from pymor_fta.stepping.unit_sweeps import delayed_responses
from pymor_fta.types import ROUNDING, UNDERFLOW, Array, OverflowingError

DEGREE = 4
_NODES = np.linspace(0, 1, DEGREE + 1)[:, None]
_POWERS = np.arange(DEGREE + 1)
# From the Bernstein coefficients to the values at the nodes, and from those to the values halfway between the nodes.
_EVALUATION = [math.comb(DEGREE, i) for i in _POWERS] * _NODES**_POWERS * (1 - _NODES) ** _POWERS[::-1]
_HALFWAY = (_NODES[1:] - 0.5 / DEGREE) ** _POWERS @ np.linalg.inv(_NODES**_POWERS)
# A polynomial that vanishes at the even nodes is at most this many times the length of its values at the odd ones.
_LEBESGUE = 1.25
# On a piece with at most this ‖F‖h, and after so many halvings at least, the polynomial is exact to rounding.
_LEAST_REACH, _LEAST_HALVINGS = 2.0**-9, 8
# Pieces are halved until their rests, and the distances of their coefficients to the output, are below these shares of
# how far the output moves in so many steps.
_REST_SHARE, _HULL_SHARE, _TYPICAL_STEPS = 1e-3, 3e-3, 10
# A penalty of 1e30 takes a piece for each halving down to its own time.
_MAX_PIECES = 128
# No control moves the start, so a loop has to leave room there for the rest of the first piece. It gets this share.
FIRST_REST_SHARE = 1e-5
_SHARES = FIRST_REST_SHARE, _REST_SHARE, _HULL_SHARE
# From so many outputs times states on, each piece is dear. A gauge then overrates the rests, so wider shares do.
_LARGE_REGION, _REGION_SHARES = 100_000, (3e-3, 1e-2, 3e-2)
_NOISE = 16 * ROUNDING
# An output counts as moving at least this share of what the others do, against the lengths of their rows.
_LEAST_MOTION = 1e-2
# This share of its diagonal keeps the Gram matrix of a gauge well conditioned.
_GAUGE_FLOOR = 1e-10


class Course(NamedTuple):
    """Under one control. The rest of an output is its entry of the `scales` times the rests here."""

    coefficients: Array
    """Flat, in the order of the steps, the nodes and the outputs. Those of a region are states."""
    rests: Array
    """For each step and node."""
    sizes: Array
    """Of what is added up in the coefficients."""
    after_change: float
    """About the rest where a step begins if the control changed by all of its size."""


class _Level(NamedTuple):
    """For pieces of one width. All act on the state and the inputs where the piece begins."""

    change: Array
    """Of the state over the piece."""
    offsets: Array
    """Of the outputs at the nodes, from their first values."""
    rest: Array
    """The root of the rest of the scaled outputs."""


class BetweenSteps:
    """For a small or a reduced `problem`. A step gets as many pieces as it needs, within `most_rows` in all."""

    def __init__(self, problem: ControlProblem, most_rows: int) -> None:
        assert problem.cost.output_limits is not None
        self._problem, dynamics, self._cache = problem, problem.dynamics, Cache()
        self._of_states, penalty = problem.cost.region is not None, problem.cost.output_limits.penalty
        self.outputs = np.arange(len(penalty)) if self._of_states else np.flatnonzero(np.isinf(penalty))
        tables = [(part.table, part.terms) for part in (dynamics.B, dynamics.forcing)]
        self._loads = np.hstack([np.zeros((dynamics.size, 0)), *(dense(t) for _, terms in tables for t in terms)])
        kinds = np.array(dynamics.exact_steps.kinds)
        self._kinds = np.array(first_uses(np.column_stack([kinds, problem.limiter.table])))

        distinct = np.unique(self._kinds).tolist()
        operators = np.array([problem.limiter.matrix(k)[self.outputs] for k in distinct])
        lengths = np.linalg.norm(operators, axis=2)
        stiffness = [self._rate(k) * dynamics.widths[k] for k in distinct]
        hardest = distinct[np.argmax((lengths / (lengths.max(axis=0) + UNDERFLOW)).sum(axis=1) * stiffness)]
        longest = operators[lengths.argmax(axis=0), np.arange(len(self.outputs))]
        self.scales, typical = self._typical_arguments(hardest, longest)
        if self._of_states:
            self.gauge, self.scales = _common_gauge(operators, self.scales)
        else:
            self.gauge = np.diag(1 / self.scales)
        levels = self._levels(hardest)
        most = int(np.clip((most_rows // (dynamics.steps * len(self.outputs)) - 1) // DEGREE, 1, _MAX_PIECES))
        dear = self._of_states and longest.size > _LARGE_REGION
        self._pieces = _pieces(levels, typical, self.gauge, most, _REGION_SHARES if dear else _SHARES)
        self.nodes = DEGREE * len(self._pieces) + 1
        lengths = 0.5 ** np.repeat(self._pieces, DEGREE) / DEGREE
        self.shares = np.minimum(np.cumsum(np.append(0, lengths)), 1)
        """Of a step, where its nodes are."""
        self.evaluation = np.zeros((self.nodes, self.nodes))
        for first in range(0, self.nodes - 1, DEGREE):
            self.evaluation[first : first + DEGREE + 1, first : first + DEGREE + 1] = _EVALUATION
        self._cache.get(hardest, lambda: self._maps_of(hardest, levels))

    def response(self) -> Array:
        """The matrix from a flat control to the flat coefficients."""
        problem, still = self._problem, 0 * self._problem.dynamics.drive[:, :1]

        def coefficients(k: int, old: Array, inputs: Array, _new: Array) -> Array:
            return self.maps(int(self._kinds[k]))[0] @ self.arguments(np.full(old.shape[1], k), old, inputs, still)

        rows = np.zeros((problem.dynamics.steps, self.nodes * len(self.outputs), problem.unknowns))
        for of_step, response in zip(rows, delayed_responses(problem, coefficients), strict=True):
            of_step[:, : response.shape[1]] = response
        return rows.reshape(-1, problem.unknowns)

    def swept_course(self, start: Array, control: Array, drive: Array) -> Course:
        """From a `start` of one column."""
        dynamics = self._problem.dynamics
        source = Loads((dynamics.B, control.T[:, :, None]), (dynamics.forcing, drive.T[:, :, None]))
        return self.course(dynamics.run(start, source).old[:, :, 0].T, control, drive)

    def course(self, states: Array, control: Array, drive: Array) -> Course:
        """For the `states` where the steps begin, a `control` (m, K), and the `drive` of the forcing."""
        dynamics = self._problem.dynamics
        arguments = self.arguments(np.arange(dynamics.steps), states, control, drive)
        coefficients, sizes = np.empty((2, dynamics.steps, self.nodes * len(self.gauge)))
        rests, coordinates = np.zeros((dynamics.steps, self.nodes)), self._problem.metric.coordinates(control)
        after_change = FIRST_REST_SHARE * np.linalg.norm(coordinates.reshape(dynamics.steps, -1), axis=1).max()
        for kind in np.unique(self._kinds).tolist():
            steps, (rows, roots) = self._kinds == kind, self.maps(kind)
            block = arguments[:, steps]
            magnitudes = self._cache.get(('magnitudes', kind), partial(np.abs, rows))
            coefficients[steps], sizes[steps] = block.T @ rows.T, np.abs(block.T) @ magnitudes.T
            rests[steps, 1:] = np.linalg.norm(roots @ block, axis=1).T.repeat(DEGREE, axis=1)
            after_change = max(
                after_change, np.linalg.norm(roots[0, :, len(states) :] @ block[len(states) :], axis=0).max()
            )
        # A node between two pieces belongs to both.
        rests[:, :-1] = np.maximum(rests[:, :-1], rests[:, 1:])
        return Course(coefficients.ravel(), rests, sizes.ravel(), float(after_change))

    def coefficients(self, states: Array, control: Array, drive: Array) -> Array:
        """Those of the `course` alone, a row for each step."""
        arguments = self.arguments(np.arange(len(self._kinds)), states, control, drive).T
        coefficients = np.empty((len(arguments), self.nodes * len(self.gauge)))
        for kind in np.unique(self._kinds).tolist():
            coefficients[self._kinds == kind] = arguments[self._kinds == kind] @ self.maps(kind)[0].T
        return coefficients

    def values(self, coefficients: Array, transposed: bool = False) -> Array:
        """From flat `coefficients`, or a block of them, to the outputs at the nodes."""
        matrix = self.evaluation.T if transposed else self.evaluation
        return (matrix @ coefficients.reshape(len(self._kinds), self.nodes, -1)).reshape(coefficients.shape)

    def pulled_back(self, steps: Array, nodes: Array, functionals: Array, at_nodes: bool) -> tuple[Array, Array]:
        """Each of the `functionals` of a region's coefficient, as one of the old state and one of the step's inputs.

        It is that of the state itself `at_nodes`.
        """
        (size, count), B = self._loads.shape, self._problem.dynamics.B
        rows = np.empty((len(steps), size + count))
        for kind, node in np.unique([self._kinds[steps], nodes], axis=1).T.tolist():
            maps, chosen = self.maps(kind)[0].reshape(self.nodes, size, -1), self._kinds[steps] == kind
            chosen &= nodes == node
            weights = self.evaluation[node] if at_nodes else np.eye(self.nodes)[node]
            rows[chosen] = sum(weights[j] * functionals[chosen] @ maps[j] for j in np.flatnonzero(weights))
        by_term = rows[:, size:][:, : len(B.terms) * B.shape[1]].reshape(len(steps), len(B.terms), B.shape[1])
        return rows[:, :size], (B.table[steps, :, None] * by_term).sum(axis=1)

    def arguments(self, steps: Array, states: Array, inputs: Array, drive: Array) -> Array:
        """The columns that the maps of their `steps` take: the states, and the factors of the `_loads`."""
        B, forcing = self._problem.dynamics.B.table[steps].T, self._problem.dynamics.forcing.table[steps].T
        loads = B[:, None] * inputs, forcing[:, None] * drive
        return np.vstack([states, *(part.reshape(-1, len(steps)) for part in loads)])

    def _rate(self, k: int) -> float:
        return self._problem.dynamics.exact_steps.flow(k, whole=True).rate

    def _operator(self, k: int) -> Array:
        operator = np.eye(len(self._loads)) if self._of_states else self._problem.limiter.matrix(k)[self.outputs]
        return np.pad(operator, [(0, 0), (0, self._loads.shape[1])])

    def _typical_arguments(self, k: int, operator: Array) -> tuple[Array, Array]:
        """How far each row of the `operator` moves, and arguments for step k that do so: inputs, data and loads."""
        problem, dynamics, inputs = self._problem, self._problem.dynamics, self._problem.metric.inputs
        # A column for each input, for the data, and for each disturbance.
        shares = np.eye(len(dynamics.drive), inputs + len(dynamics.drive), inputs)
        units, drive = np.pad(problem.metric.unit_inputs(k), [(0, 0), (0, len(shares))]), shares.copy()
        drive[:, inputs] = dynamics.drive[:, k]
        start = state = dynamics.initial @ shares[:1]
        source, reach = dynamics.B.apply(k, units) + dynamics.forcing.apply(k, drive), np.abs(operator @ start)
        sizes = []
        for count in range(1, 1 + min(_TYPICAL_STEPS, dynamics.steps)):
            state = dynamics.step(k, state, source)[1]
            sizes.append(np.linalg.norm(state, axis=0))
            # A control would not let an unstable mode grow.
            if (sizes[-1] > count**2 * sizes[0]).any():
                break
            reach = np.fmax(reach, np.abs(operator @ state))
        masses = np.abs(dynamics.E.first.diagonal())
        lengths = np.linalg.norm(operator / np.sqrt(np.where(masses > 0, masses, 1)), axis=1) + UNDERFLOW
        motions = np.linalg.norm(reach[:, :inputs], axis=1) / lengths
        scales = lengths * np.maximum(motions, _LEAST_MOTION * motions.max() if 0 < motions.max() < np.inf else 1)
        arguments, moved = self.arguments(np.full(len(units.T), k), start, units, drive), reach[:, inputs:].T / scales
        largest = moved.max(axis=1)
        if self._of_states:
            # The gauge spreads the rest of the output that moves most to all others.
            largest = np.maximum(np.median(moved, axis=1), _LEAST_MOTION**2 * largest)
        arguments[:, inputs:] /= np.where(largest > 0, largest, np.inf)
        return scales, arguments + self._jump(k) @ arguments

    def _jump(self, k: int) -> Array:
        jump = self._problem.dynamics.exact_steps.boundary_jump(k, self._loads)
        return np.pad(jump, [(0, self._loads.shape[1]), (0, 0)])

    @np.errstate(over='ignore', invalid='ignore')
    def _levels(self, k: int, halvings: int = 0) -> list[_Level]:
        """For the whole step k and for each halving of it, at least so many `halvings`."""
        scheme, width, size = self._problem.dynamics.exact_steps, self._problem.dynamics.widths[k], len(self._loads)
        count = max(halvings_to(_LEAST_REACH, self._rate(k), width), _LEAST_HALVINGS, halvings)
        loads, operator, levels = scheme.without_massless(self._loads), self._operator(k), list[_Level]()
        # The rest of each half is below the root of their squares, and so is the sum over the halvings, times this.
        weights = _LEBESGUE * math.sqrt(count) * self.gauge
        # The first two doublings only bring the nodes about.
        for change in scheme.flow(k, whole=True).changes(width, count + 2, loads):
            offsets, rest = _NODES[:, :, None] * (operator[:, :size] @ change), np.zeros((0, change.shape[1]))
            if levels:
                half = levels[-1]
                later = half.offsets[-1] + half.offsets[1:] + half.offsets[1:, :, :size] @ half.change
                offsets, between = (np.concatenate([half.offsets, later])[first::2] for first in (0, 1))
                # The sum of the halves would double its rounding errors from level to level.
                offsets[-1] = operator[:, :size] @ change
                surplus = (weights @ (between - np.tensordot(_HALFWAY, offsets, 1))).reshape(-1, change.shape[1])
                if len(levels) > 2:
                    rest = triangle(np.vstack([half.rest, _rest_of_second_half(half), surplus]))
            levels.append(_Level(change, offsets, rest))
        return levels[:1:-1]

    def maps(self, k: int) -> tuple[Array, Array]:
        """From the `arguments` of step k to the flat coefficients, and to the rest of each piece."""
        return self._cache.get(k, lambda: self._maps_of(k, self._levels(k, max(self._pieces))))

    def _maps_of(self, k: int, levels: list[_Level]) -> tuple[Array, Array]:
        operator, jump = self._operator(k), self._jump(k)
        start = np.eye(len(jump)) + jump
        values, roots = [(operator @ start)[None]], np.zeros((len(self._pieces), *start.shape))
        for root, level in zip(roots, (levels[halvings] for halvings in self._pieces), strict=True):
            values.append(operator @ start + level.offsets[1:] @ start)
            root[: len(level.rest)] = level.rest @ start
            start = _advanced(level, start)
        if not np.isfinite(start).all():
            raise OverflowingError(
                f'A: the states overflow inside a step at mu = {self._problem.mu}. Check A for stability, lower a huge '
                'penalty, or give the time_grid a theta.'
            )
        coefficients = np.linalg.solve(self.evaluation, np.concatenate(values).reshape(self.nodes, -1))
        coefficients[0] = values[0].ravel()
        return coefficients.reshape(self.nodes * len(operator), len(start)), roots


def _common_gauge(operators: Array, scales: Array) -> tuple[Array, Array]:
    """A T, and for each output an l with |D x| ≤ l ‖T x‖ for all `operators` D. l is at most the output's scale."""
    rows = operators / scales[:, None]
    gram = (rows.mT @ rows).mean(axis=0)
    root = gram_root(gram + np.diag(_GAUGE_FLOOR * gram.diagonal() + (gram.diagonal() == 0) * UNDERFLOW))
    lengths = np.max([np.linalg.norm(solve_triangular(root, each.T, trans='T'), axis=0) for each in rows], axis=0)
    longest = lengths.max() or 1.0
    return longest * root, scales * np.maximum(1.001 * lengths / longest, _GAUGE_FLOOR)


def _rest_of_second_half(half: _Level) -> Array:
    """Where a stiff mode has died out, only rounding is left. That does not add up over the pieces, and is dropped."""
    size = len(half.change)
    # The QR factorisations have spread the rounding of each column over all its rows.
    sizes = np.linalg.norm(half.rest[:, :size], axis=0) @ np.abs(half.change)
    rest = half.rest + half.rest[:, :size] @ half.change
    return rest * (np.abs(rest) > _NOISE * sizes)


def _advanced(level: _Level, arguments: Array) -> Array:
    return arguments + np.pad(level.change @ arguments, [(0, len(arguments) - len(level.change)), (0, 0)])


@np.errstate(all='ignore')
def _pieces(levels: list[_Level], typical: Array, gauge: Array, most: int, shares: tuple[float, ...]) -> list[int]:
    """How often the step was halved for each piece, in the order of time. The worst piece is halved first."""

    def piece(halvings: int, start: Array) -> tuple[float, int, Array]:
        values = (gauge @ (levels[halvings].offsets @ start)).reshape(DEGREE + 1, -1)
        distance = np.abs(np.linalg.solve(_EVALUATION, values) - values).max(initial=0)
        share = shares[0] if start is typical else shares[1]
        excess = max(np.linalg.norm(levels[halvings].rest @ start) / share, distance / shares[2])
        return excess if halvings < len(levels) - 1 else 0, halvings, start

    pieces = [piece(0, typical)]
    while len(pieces) < most and pieces[worst := int(np.argmax([excess for excess, _, _ in pieces]))][0] > 1:
        _, halvings, start = pieces[worst]
        pieces[worst : worst + 1] = (
            piece(halvings + 1, start),
            piece(halvings + 1, _advanced(levels[halvings + 1], start)),
        )
    return [halvings for _, halvings, _ in pieces]
