"""The exact optimum of a `Problem` with limits on outputs and rates, as a dense program in decimal arithmetic.

Its matrices act on (1, u), for the flat control u. They are assembled from the steps of `Oracle`.
"""

from decimal import Decimal
from functools import cached_property

import numpy as np

from support.campaign.oracle import Oracle
from support.campaign.precise import ONE, ZERO, exact, identity, precisely, zeros
from support.campaign.quadratic_program import QuadraticProgram


class NoFeasibleControlError(Exception):
    """The limits contradict each other."""


class LimitedOracle(Oracle):
    """Raises `NoFeasibleControlError` if there is no optimum."""

    @precisely
    def has_room(self, share):
        """Whether a control keeps the hard limits of each output by that `share` of what is added up in it."""
        room = exact(share * self._output_sizes(self._control).max(axis=0))
        return self._program.minimiser(*self._inequalities(room)) is not None

    @precisely
    def states(self, control):
        """Under a `control` (m, K), as doubles (n, K + 1)."""
        return np.array(Oracle._simulate(self, exact(control.T))[0])[:, :-1].T.astype(float)

    @precisely
    def limited_outputs(self, control):
        """As doubles (r, K)."""
        return self._outputs(Oracle._simulate(self, exact(control.T))[0]).T.astype(float)

    @precisely
    def breach(self, control):
        """By how much a `control` (m, K) passes the hard limits of the outputs. It is not positive if it keeps them."""
        if (limits := self.problem.output_limits) is None or not (hard := np.isinf(limits.penalty)).any():
            return -np.inf
        outputs = self._outputs(Oracle._simulate(self, exact(control.T))[0])
        return float(np.maximum(outputs - exact(limits.upper.T), exact(limits.lower.T) - outputs)[:, hard].max())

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
        return exact(self.problem.grid.widths)[self.problem.columns]

    def _with_previous(self, control):
        return np.vstack([control[0] if self.problem.previous is None else exact(self.problem.previous), control])

    def _limiter(self, k):
        return self._at('L' if 'L' in self._terms else 'C', self.problem.ends[k])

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
            for i in range(self.m if problem.limits else 0):
                add(self._units[k, i], *(side[i, k] for side in problem.limits))
            for i in range(self.m if problem.rate_limits and (k or problem.previous is not None) else 0):
                add(self._changes[k, i] / self._rate_widths[k], *(side[i, k] for side in problem.rate_limits))
            for i, (lower, upper, penalty) in enumerate(zip(*problem.output_limits or (), strict=True)):
                if np.isfinite(lower[k]) or np.isfinite(upper[k]):
                    soft = 1 / (width * Decimal(penalty)) if penalty < np.inf else ZERO
                    margin = ZERO if soft or room is None else room[i]
                    add(self._limiter(k)[i] @ self._responses[k + 1, :-1], lower[k], upper[k], soft, margin)
        return np.array(rows, dtype=object).reshape(-1, self._units.shape[2]), np.array(softness, dtype=object)

    def _optimum(self, guess):
        if (control := self._program.minimiser(*self._inequalities())) is None:
            raise NoFeasibleControlError
        return control.reshape(-1, self.m)

    def _verify(self, states):
        """The program has verified its point."""
