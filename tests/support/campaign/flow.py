"""The solution of E x' = A x + f + B u within one exact step, by matrix exponentials in decimal arithmetic.

It acts on z = (x, 1, u). A time is given as its share of the step.
"""

import decimal
from decimal import Decimal
from functools import cached_property, lru_cache
from math import factorial

import numpy as np

from support.campaign.precise import identity, solve_keeping_zeros, zeros

# The series is summed over a time in which the fastest rate moves by 2⁻⁷. Its 15 terms then leave 1e-47.
_SMALL, _TERMS = 7, 15
# The search takes at most 2¹¹ even samples, and zooms in to 2⁻²⁰ of the time of the series.
_MOST_SAMPLES, _ZOOM = 11, 20


def flow_of(E, right):
    """The `Flow` for `right` = τ [A, f, B]. The variants of a problem share most of their steps."""
    return _cached_flow(len(E), ' '.join(map(str, np.hstack([E, right]).flat)), decimal.getcontext().prec)


@lru_cache(128)
def _cached_flow(size, entries, digits):
    matrix = np.array([Decimal(entry) for entry in entries.split()]).reshape(size, -1)
    return Flow(matrix[:, :size], matrix[:, size:])


class Flow:
    """z jumps at the start, and then obeys z' = F z. Only the rows of x are stored, since those of (1, u) are trivial.

    Rung j is exp(2⁻ʲ F) − I. Without the identity, the slow modes keep their digits beside fast ones.
    """

    def __init__(self, E, right):
        self.n, self.size = right.shape
        massive = (E != 0).any(axis=1)
        mass = E[np.ix_(massive, massive)]
        self._generator, self._jump = zeros(*right.shape), zeros(*right.shape)
        self._generator[massive] = solve_keeping_zeros(mass, right[massive])
        for i in np.flatnonzero(~massive):
            # The row of a clamped velocity has neither data nor a diagonal entry.
            self._jump[i, i], self._jump[i, self.n] = Decimal(-1), right[i, self.n] and -right[i, self.n] / right[i, i]
        if not massive.all():
            self._jump[massive] = -solve_keeping_zeros(mass, E[np.ix_(massive, ~massive)]) @ self._jump[~massive]

        # Unlike a norm, this bound on the rates does not depend on the units.
        fastest = np.abs(np.linalg.eigvals(np.abs(self._generator[:, : self.n]).astype(float))).max()
        self._depth = _SMALL + int(np.ceil(np.log2(max(fastest, 32))))
        with decimal.localcontext() as context:
            # Stiffness cancels as many digits as it has.
            context.prec = context.prec // 2 - 7 + 3 * self._depth // 10
            self._rungs = [self._series(self._generator / 2**self._depth)]
            for _ in range(self._depth):
                rung = self._rungs[0]
                self._rungs.insert(0, rung + rung + rung[:, : self.n] @ rung)
        self.transition = self._after_jump(identity(self.size)[: self.n] + self._rungs[0])

    def _series(self, matrix):
        """exp(`matrix`) − I, by Horner's rule in the fourth power."""
        powers = [identity(self.size)[: self.n], matrix]
        for _ in range(3):
            powers.append(matrix[:, : self.n] @ powers[-1])
        total = None
        for start in reversed(range(0, _TERMS + 1, 4)):
            part = sum(powers[i] / factorial(start + i) for i in range(0 if start else 1, 4))
            if total is not None:
                # The identity in `total` also has rows for (1, u).
                part += powers[4][:, : self.n] @ total
                part[:, self.n :] += powers[4][:, self.n :] / factorial(start + 4)
            total = part
        return total

    def _after_jump(self, rows):
        return rows + rows[..., : self.n] @ self._jump if self._jump.any() else rows

    def _advanced(self, row, share):
        """`row` exp(`share` F): by the rungs of its binary digits, and by the series for the rest."""
        whole, rest = divmod(Decimal(share) * 2**self._depth, 1)
        for j, rung in enumerate(self._rungs):
            if int(whole) >> (self._depth - j) & 1:
                row = row + row[: self.n] @ rung
        term = row
        for order in range(1, _TERMS + 1 if rest else 0):
            term = term[: self.n] @ self._generator * (rest / 2**self._depth / order)
            row = row + term
        return row

    def output(self, sensor, share):
        """The row that takes z to `sensor` x at that `share` of the step. Zero is just after the jump."""
        return self._after_jump(self._advanced(np.append(sensor, zeros(self.size - self.n)), share))

    def checkpoints(self, z):
        """A row of x for the start, for 32 even times, and for 18 that crowd towards the start."""
        x, held = z[: self.n] + self._jump @ z, z[self.n :]

        def march(rungs):
            states = [x]
            for rung in rungs:
                states.append(states[-1] + self._rungs[rung] @ np.append(states[-1], held))
            return states[1:]

        early = (march([j, j - 1, j - 1]) for j in np.linspace(7, self._depth, 6).round().astype(int))
        return np.vstack([x, *march([5] * 32), *early])

    @cached_property
    def double_rungs(self):
        """The rungs as square matrices of doubles, and finer ones."""
        rungs = np.zeros((self._depth + 1 + _ZOOM, self.size, self.size))
        rungs[: self._depth + 1, : self.n] = np.array(self._rungs).astype(float)
        fine = rungs[self._depth + 1 :]
        fine[:, : self.n] = self._generator.astype(float)
        term = small = fine * 0.5 ** np.arange(self._depth + 1, len(rungs))[:, None, None]
        fine[:] = small
        for order in range(2, 8):
            term = term @ small / order
            fine += term
        return rungs

    @cached_property
    def resolution(self):
        """The rung over which no lasting mode turns by more than 0.4 radians."""
        factors = 1 + np.linalg.eigvals(self.double_rungs[: self._depth, : self.n, : self.n])
        turning = ((np.abs(np.angle(factors)) > 0.4) & (np.abs(factors) > 0.6)).any(axis=1)
        return int(np.flatnonzero(turning).max(initial=4)) + 1

    @property
    def is_resolved(self):
        """Whether a `Course` has samples enough to see every peak."""
        return self.resolution <= _MOST_SAMPLES

    def start(self, z):
        """z just after the jump, in doubles."""
        return (z + np.append(self._jump @ z, zeros(self.size - self.n))).astype(float)


class Course:
    """z in the course of a step, in doubles. `states` has a row for each of the `shares`: even ones, and 16 for each
    halving towards the start."""

    def __init__(self, flow, z):
        self._rungs, start = flow.double_rungs, flow.start(z)
        even, graded = min(flow.resolution, _MOST_SAMPLES), np.arange(6, len(self._rungs) - _ZOOM)
        shares = [np.arange(2**even) * 0.5**even, np.outer(0.5**graded, np.arange(32)).ravel(), [1.0]]
        states = [
            self._march(start, even, even),
            self._march(np.tile(start, (len(graded), 1)), graded, 5).reshape(-1, len(start)),
            [start + self._rungs[0] @ start],
        ]
        self.shares, first = np.unique(np.concatenate(shares), return_index=True)
        self.states = np.concatenate(states)[first]

    def _march(self, start, rung, doublings):
        """The first 2^`doublings` states at the distance of that `rung`."""
        states = start[..., None, :]
        for i in range(doublings):
            states = np.concatenate([states, states + states @ self._rungs[rung - i].swapaxes(-1, -2)], axis=-2)
        return states

    def hopes(self, rows):
        """For each of the `rows`, a value that its `peak` cannot pass, against the size of what is added up."""
        values = self.states @ rows.T
        padded = np.vstack([values[1], values, values[-2]])
        highest = (values + np.maximum(values - np.minimum(padded[:-2], padded[2:]), 0) / 2).max(axis=0)
        return highest / (np.abs(rows) @ np.abs(self.states).max(axis=0) + 1e-300)

    def peak(self, row):
        """The share at which `row` z is largest, or None if that is not positive."""
        values = self.states @ row
        before, after = values - np.append(values[1], values[:-1]), values - np.append(values[1:], values[-2])
        # Between its neighbours, a parabola passes the highest sample by less than half the larger drop.
        drops, noise = np.maximum(before, after), 1e-15 * (np.abs(self.states) @ np.abs(row))
        tops = np.union1d(np.flatnonzero((before >= 0) & (after >= 0) & (drops > noise)), [np.argmax(values)])
        hopes, best = values + drops / 2, (0.0, None)
        for top in sorted(tops, key=lambda top: -hopes[top]):
            if hopes[top] > best[0]:
                best = max(best, self._zoomed(row, top), key=lambda found: found[0])
        return best[1]

    def _zoomed(self, row, top):
        """The value and the share of the peak next to a sample."""
        shares, states = self.shares, self.states
        for _ in range(6):
            left, right = max(top - 1, 0), min(top + 1, len(shares) - 1)
            rung = int(np.log2(32 / (shares[right] - shares[left])))
            if rung >= len(self._rungs):
                break
            finer = shares[left] + 0.5**rung * np.arange(32)
            inside = finer < shares[right]
            states = np.vstack([self._march(states[left], rung, 5)[inside], states[right]])
            shares, top = np.append(finer[inside], shares[right]), np.argmax(states @ row)
        return states[top] @ row, float(shares[top])
