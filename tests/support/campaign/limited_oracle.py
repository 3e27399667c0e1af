"""The exact optimum of a `Problem` with limits on outputs and rates, as a dense program in decimal arithmetic.

Its matrices act on (1, u), for the flat control u. They are assembled from the steps of `Oracle`.

In exact steps a hard limit holds at all times. An exchange method then adds the times of the worst violations as
rows. Its optimum costs no more than the true one, and a control that keeps the limits costs no less. The difference
gives the `doubts`.
"""

from decimal import Decimal
from functools import cached_property

import numpy as np

import pymor_fta as fta
from support.campaign.flow import Course
from support.campaign.oracle import FIELDS, Oracle
from support.campaign.precise import ONE, ZERO, exact, identity, precisely, root, zeros
from support.campaign.quadratic_program import QuadraticProgram, UndecidedError

# The exchange ends when a round adds less than this share of the control's square to the cost.
_SETTLED = Decimal('1e-11')
_ROUNDS = 30
# A smaller share of what is added up in an output may be the error of the exponentials.
_NOISE = Decimal('1e-38')
# Doubles tell that a limit is kept if it has this share to spare. A round takes in only so many rows of each step.
_SPARE, _ROWS_PER_STEP = 1e-12, 6
# Past so many limits times even samples in a step, the search for the peaks takes minutes.
_MOST_VALUES = 40_000


class NoFeasibleControlError(Exception):
    """The limits contradict each other."""


class LimitedOracle(Oracle):
    """Raises `NoFeasibleControlError` if there is no optimum. `late` limits hold from the end of the first step."""

    def __init__(self, problem, late=False):
        self.late = late
        super().__init__(problem)

    @precisely
    def has_room(self, share):
        """Whether a control keeps the hard limits of each output by that `share` of what is added up in it."""
        room = exact(share * self._output_sizes(self._control).max(axis=0))
        if not self._lasting_limits(self.late):
            return self._program.minimiser(*self._inequalities(room)) is not None
        points = self._program.minimisers(*self._inequalities(2 * room))
        return self._feasible(points, next(points), room) is not None

    @precisely
    def limited_outputs(self, control):
        """As doubles (r, K)."""
        return self._outputs(Oracle._simulate(self, exact(control.T))[0]).T.astype(float)

    @precisely
    def output_ranges(self, control):
        """The least and the largest sample of the limited outputs within each exact step, as doubles (r, K)."""
        values = [
            Course(flow, z).states[:, : self.n] @ self._limiter(k).T.astype(float)
            for k, (flow, z) in enumerate(zip(self._flows, self._starts(exact(control.T)), strict=True))
        ]
        return np.array([step.min(axis=0) for step in values]).T, np.array([step.max(axis=0) for step in values]).T

    @precisely
    def breach(self, control, late=False):
        """By how much a `control` (m, K) passes the hard limits of the outputs. It is not positive if it keeps them."""
        if (limits := self.problem.output_limits) is None or not (hard := np.isinf(limits.penalty)).any():
            return -np.inf
        outputs = self._outputs(Oracle._simulate(self, exact(control.T))[0])
        excesses = [np.maximum(outputs - exact(limits.upper.T), exact(limits.lower.T) - outputs)[:, hard].max()]
        if lasting := self._lasting_limits(late):
            starts = self._starts(exact(control.T))
            for k, own, guides in self._by_step(lasting):
                states = self._flows[k].checkpoints(starts[k])
                rough, guides = np.c_[states.astype(float), np.ones(len(states))], guides[:, : self.n + 1]
                for time, j in np.argwhere(~(rough @ guides.T < -_SPARE * np.abs(rough) @ np.abs(guides.T))):
                    _, i, sign, limit = own[j]
                    excesses.append(sign * (self._limiter(k)[i] @ states[time] - limit))
            excesses += [excess for excess, _, _ in self._violations_in_time(exact(control.T), lasting)]
        return float(max(excesses))

    @precisely
    def rate_breach(self, control):
        """The same for the changes of the inputs, against their sizes."""
        if self.problem.rate_limits is None:
            return -np.inf
        inputs, first = self._with_previous(exact(control.T)), int(self.problem.previous is None)
        lower, upper = (exact(side.T) * self._rate_widths[:, None] for side in self.problem.rate_limits)
        changes, sizes = np.diff(inputs, axis=0), np.abs(inputs).max(axis=0) + Decimal('1e-300')
        return float((np.maximum(changes - upper, lower - changes) / sizes)[first:].max(initial=Decimal('-inf')))

    @cached_property
    def _rate_widths(self):
        """Rate limits refer to the grid's own widths, which are equal where only rounding tells the steps apart."""
        return exact(fta.TimeGrid(self.problem.points, 1.0).widths)[self.problem.columns]

    def _control_norm(self, control):
        if not self.problem.rates_alone:
            return super()._control_norm(control)
        changes = np.diff(np.vstack([zeros(self.m), control]), axis=0)
        return root(((changes @ self._at('S')) * changes).sum(axis=1) @ (1 / self._widths))

    def _with_previous(self, control):
        return np.vstack([control[0] if self.problem.previous is None else exact(self.problem.previous), control])

    def _limiter(self, k):
        return self._limiters[k]

    @cached_property
    def _limiters(self):
        return [self._at('L' if 'L' in self._terms else 'C', t) for t in self.problem.ends]

    def _outputs(self, states):
        return np.array([self._limiter(k) @ state[:-1] for k, state in enumerate(states[1:])])

    def _output_sizes(self, control):
        states = Oracle._simulate(self, control)[0][1:]
        return np.array([np.abs(self._limiter(k)) @ np.abs(x[:-1]) for k, x in enumerate(states)]).astype(float)

    def _simulate(self, control):
        states, cost = super()._simulate(control)
        if 'S' in self._terms:
            for k, change in enumerate(np.diff(self._with_previous(control), axis=0)):
                cost += change @ self._at('S', self._times[k]) @ change / self._widths[k] / 2
        if (limits := self.problem.output_limits) is not None and (soft := np.isfinite(limits.penalty)).any():
            outputs = self._outputs(states)
            violations = np.maximum(np.maximum(outputs - exact(limits.upper.T), exact(limits.lower.T) - outputs), ZERO)
            cost += self._widths @ (violations * violations)[:, soft] @ exact(limits.penalty[soft]) / 2
        return states, cost

    @cached_property
    def _units(self):
        """Each u_k as a matrix."""
        steps = len(self._widths)
        return identity(1 + steps * self.m)[1:].reshape(steps, self.m, -1)

    @cached_property
    def _changes(self):
        """Each u_k − u_{k−1} as a matrix. Without a previous control the first is zero."""
        first = self._units[0].copy()
        if self.problem.previous is not None:
            first[:], first[:, 0] = ZERO, exact(self.problem.previous)
        return np.diff(np.concatenate([first[None], self._units]), axis=0)

    @cached_property
    def _responses(self):
        """Each (x_k, 1) as a matrix."""
        responses = zeros(len(self._widths) + 1, self.n + 1, self._units.shape[2])
        responses[0, :, 0] = np.append(self._at('initial'), ONE)
        for k, transition in enumerate(self._transitions):
            known = 1 + k * self.m
            responses[k + 1, :, :known] = transition[:, : self.n + 1] @ responses[k, :, :known]
            responses[k + 1, :, known : known + self.m] = transition[:, self.n + 1 :]
        return responses

    @cached_property
    def _program(self):
        """The rows of the cost's form come from the last step backwards, each from the cost to go."""
        size, value = self.n + 1, self._final_cost
        form = zeros(*[self._units.shape[2]] * 2)
        for k in reversed(range(len(self._widths))):
            stage = self._stage_costs[k] + self._transitions[k].T @ (value @ self._transitions[k])
            known, inputs = slice(1 + k * self.m), slice(1 + k * self.m, 1 + (k + 1) * self.m)
            form[inputs, known] = stage[size:, :size] @ self._responses[k, :, known]
            form[known, inputs], form[inputs, inputs] = form[inputs, known].T, stage[size:, size:]
            value = stage[:size, :size]
        form[0, 0] = self._responses[0, :, 0] @ value @ self._responses[0, :, 0]
        for k, change in enumerate(self._changes if 'S' in self._terms else ()):
            used = np.flatnonzero(change.astype(bool).any(axis=0))
            weight = self._at('S', self._times[k]) / self._widths[k]
            form[np.ix_(used, used)] += change[:, used].T @ weight @ change[:, used]
        return QuadraticProgram(form)

    def _inequalities(self, room=None):
        """The rows and their softness. The hard limits of the outputs are drawn in by the `room`."""
        problem, rows, softness = self.problem, [], []

        def add(row, lower, upper, soft=ZERO, margin=ZERO):
            for sign, limit in ((-1, lower), (1, upper)):
                if np.isfinite(limit):
                    rows.append(np.append(sign * (row[0] - Decimal(limit)) + margin, sign * row[1:]))
                    softness.append(soft)

        for k, width in enumerate(self._widths):
            for i in range(self.m if problem.moves and k not in np.cumsum([0, *problem.moves]) else 0):
                add(self._changes[k, i], 0, 0)
            for i in range(self.m if problem.limits else 0):
                add(self._units[k, i], *(side[i, k] for side in problem.limits))
            for i in range(self.m if problem.rate_limits and (k or problem.previous is not None) else 0):
                add(self._changes[k, i] / self._rate_widths[k], *(side[i, k] for side in problem.rate_limits))
            for i, (lower, upper, penalty) in enumerate(zip(*problem.output_limits or (), strict=True)):
                if np.isfinite(lower[k]) or np.isfinite(upper[k]):
                    soft = 1 / (width * Decimal(penalty)) if penalty < np.inf else ZERO
                    margin = ZERO if soft or room is None else room[i]
                    add(self._limiter(k)[i] @ self._responses[k + 1, :-1], lower[k], upper[k], soft, margin)
        for k, i, sign, limit in self._lasting_limits(self.late):
            rows.append(self._flat(k, self._excess_row(k, i, sign, limit, 0), ZERO if room is None else room[i]))
            softness.append(ZERO)
        return np.array(rows, dtype=object).reshape(-1, self._units.shape[2]), np.array(softness, dtype=object)

    def _lasting_limits(self, late):
        """The step, the output, the sign and the value of each limit that holds throughout a step."""
        if not self.problem.exact or (limits := self.problem.output_limits) is None:
            return []
        return [
            (k, i, sign, Decimal(side[i, k]))
            for sign, side in ((-1, limits.lower), (1, limits.upper))
            for i, k in np.argwhere(np.isfinite(side) & np.isinf(limits.penalty)[:, None])
            if k or not late
        ]

    def _starts(self, control):
        """The z of each step."""
        return [np.append(x, u) for x, u in zip(Oracle._simulate(self, control)[0], control, strict=False)]

    def _excess_row(self, k, i, sign, limit, share):
        """From z to the excess over a limit, at that `share` of step k."""
        row = self._flows[k].output(self._limiter(k)[i], share)
        row[self.n] -= limit
        return sign * row

    def _flat(self, k, row, margin=ZERO):
        """A `row` for the z of step k as one for (1, u), drawn in by the `margin`."""
        flat, known = zeros(self._units.shape[2]), 1 + k * self.m
        flat[:known] = row[: self.n + 1] @ self._responses[k, :, :known]
        flat[known : known + self.m] = row[self.n + 1 :]
        flat[0] += margin
        return flat

    def _violations_in_time(self, control, limits, room=None):
        """The largest excess, its step and its row, for the worst `limits` that are broken if drawn in by `room`.

        Doubles find the time, and decimals the excess.
        """
        if room is not None:
            limits = [(k, i, sign, limit - sign * room[i]) for k, i, sign, limit in limits]
        starts, found = self._starts(control), {}
        for k, own, guides in self._by_step(limits):
            course, enough = Course(self._flows[k], starts[k]), len(found) + _ROWS_PER_STEP
            if len(own) > _ROWS_PER_STEP and len(own) * 2 ** self._flows[k].resolution > _MOST_VALUES:
                raise UndecidedError('A region swings too often within a step.')
            hopes = course.hopes(guides)
            for j in np.argsort(-hopes):
                if hopes[j] < -_SPARE or len(found) == enough:
                    break
                if (share := course.peak(guides[j])) is not None:
                    row, (_, i, sign, limit) = self._excess_row(*own[j], share), own[j]
                    if (excess := row @ starts[k]) > _NOISE * (np.abs(row) @ np.abs(starts[k]) + abs(limit)):
                        found[sign, i, k] = excess, k, row
        return [found[key] for key in sorted(found)]

    def _by_step(self, limits):
        """Each step that has `limits`, those, and the rows of doubles from its z to their excesses."""
        for k in sorted({k for k, *_ in limits}):
            own = [limit for limit in limits if limit[0] == k]
            _, outputs, signs, values = zip(*own, strict=True)
            if ('sensors', k) not in self._memory:
                self._memory['sensors', k] = self._limiter(k).astype(float)
            rows = np.c_[self._memory['sensors', k][list(outputs)], -np.array(values, float)]
            yield k, own, np.pad(np.array(signs)[:, None] * rows, [(0, 0), (0, self.m)])

    def _feasible(self, points, point, room=None):
        """A control that keeps the limits at all times, or None if none is found. It draws in ever more what breaks."""
        limits = self._lasting_limits(self.late)
        if not all(self._flows[k].is_resolved for k, *_ in limits):
            return None
        for attempt in range(_ROUNDS):
            if point is None:
                break
            if not (broken := self._violations_in_time(control := point.reshape(-1, self.m), limits, room)):
                return control
            factor = Decimal(2) ** (attempt - 3) if room is not None else Decimal(2) ** (attempt + 1)
            point = points.send([self._flat(k, row, factor * excess) for excess, k, row in broken])
        return None

    def _optimum(self, guess):
        points, limits = self._program.minimisers(*self._inequalities()), self._lasting_limits(self.late)
        point, cost = next(points), Decimal('-inf')
        for attempt in range(_ROUNDS + 1):
            if point is None:
                raise NoFeasibleControlError
            control = point.reshape(-1, self.m)
            if not limits:
                return control
            broken = self._violations_in_time(control, limits)
            earlier, cost = cost, self._simulate(control)[1]
            if not broken or attempt == _ROUNDS or cost - earlier <= _SETTLED * self._control_norm(control) ** 2:
                break
            point = points.send([self._flat(k, row) for _, k, row in broken])
        try:
            feasible = self._feasible(points, point)
        except ArithmeticError:
            feasible = None
        if feasible is None:
            self.doubts = dict.fromkeys(FIELDS, np.inf)
        elif broken:
            self.doubts = self._doubts(abs(self._simulate(feasible)[1] - cost))
        return control

    def _doubts(self, gap):
        """The true optimum costs at most `gap` more. So it lies within √(2 `gap`) in the norm of the cost's form."""
        distance, final = root(2 * gap), self._responses[-1, :, 1:]

        def gain(matrix, weight):
            return root(((weight @ matrix) * (matrix @ self._program.inverse)).sum())

        output = gain(self._at('C') @ final[:-1], self._at('W'))
        adjoint = gain(self._final_adjoints(final), self._product)
        return dict(zip(FIELDS, map(float, (distance, gap, gap, output * distance, adjoint * distance)), strict=True))

    def _verify(self, states):
        """The program has verified its point."""
