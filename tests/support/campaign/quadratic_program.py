"""Dense convex quadratic programs in decimal arithmetic, by the dual method of Goldfarb and Idnani."""

from decimal import Decimal

import numpy as np

from support.campaign.precise import ONE, ZERO, identity, solve, zeros

# A limit counts as kept up to this share of what is added up in it.
_KEPT = Decimal('1e-45')
# A row depends on the active ones if they leave less than this share of its square.
_DEPENDENT = Decimal('1e-75')
# The duality gap must be below this share of the cost. That proves the point right to its root.
_GAP = Decimal('1e-36')


class UndecidedError(ArithmeticError):
    """The limits are too close to a contradiction for these digits. There is no truth to judge an answer by."""


class QuadraticProgram:
    """Minimises ½ (1, u)ᵀ `form` (1, u) subject to `rows` (1, u) ≤ 0. A row with a softness s > 0 may be broken by v,
    at the cost ½ v² / s."""

    def __init__(self, form):
        self._form, self.inverse = form, solve(form[1:, 1:], identity(len(form) - 1))
        if (self.inverse.diagonal() < 0).any():
            raise UndecidedError('An unstable system has used up the digits of the oracle.')

    def minimiser(self, rows, softness):
        """The point, proven by the optimality conditions, or None if the limits contradict each other."""
        return next(self.minimisers(rows, softness))

    def minimisers(self, rows, softness):
        """Yields the same, and then goes on from there with the further hard rows that it is sent."""
        search = _Search(self.inverse, -self.inverse @ self._form[1:, 0], rows, softness)
        while search.run():
            self._verify(np.append(ONE, search.point), search.multipliers, rows, softness)
            more = yield search.point
            rows, softness = np.vstack([rows, more]), np.append(softness, zeros(len(more)))
            search.extend(rows, softness)
        yield None

    def _verify(self, point, multipliers, rows, softness):
        slack = softness * multipliers - rows @ point
        slope = self._form[1:] @ point + multipliers @ rows[:, 1:]
        gap = slope @ self.inverse @ slope + 2 * multipliers @ np.abs(slack)
        cost = abs(point @ self._form @ point) + softness @ (multipliers * multipliers)
        if (multipliers < 0).any() or gap > _GAP * cost + Decimal('1e-90') * abs(self._form[0, 0]):
            raise UndecidedError('The point of the oracle misses its optimality conditions.')


class _Search:
    """The point is optimal for the active rows, and each pass adds the rows that it breaks."""

    def __init__(self, inverse, point, rows, softness):
        self._inverse, self._rows, self._softness = inverse, rows, softness
        self.point, self.multipliers, self._sizes = point, zeros(len(rows)), np.abs(point)
        self._active, self._directions = [], {}
        # The rows of L and the entries of D in LDLᵀ, the Gram matrix of the active rows.
        self._factor, self._pivots = [], []

    def extend(self, rows, softness):
        """Go on with `rows` that begin with the present ones."""
        self.multipliers = np.append(self.multipliers, zeros(len(rows) - len(self._rows)))
        self._rows, self._softness = rows, softness

    def run(self):
        lengths = (np.abs(self._rows[:, 1:]) @ self._inverse.diagonal() ** Decimal('0.5')) + Decimal('1e-400')
        for _ in range(20 * len(self._rows) + 1):
            excess = self._rows @ np.append(ONE, self.point) - self._softness * self.multipliers
            self._sizes = np.maximum(self._sizes, np.abs(self.point))
            broken = [i for i in np.flatnonzero(excess > 0) if self._is_broken(i)]
            if not broken:
                return True
            for i in sorted(broken, key=lambda i: -excess[i] / lengths[i])[:8]:
                if self._is_broken(i) and not self._enforce(i):
                    return False
        raise ArithmeticError('The oracle did not find the active limits.')

    def _excess(self, i):
        return self._rows[i, 0] + self._rows[i, 1:] @ self.point - self._softness[i] * self.multipliers[i]

    def _is_broken(self, i):
        return self._excess(i) > _KEPT * (np.abs(self._rows[i]) @ np.append(ONE, self._sizes))

    def _eliminated(self, i):
        """The row of L and the pivot that row i would get. The pivot is zero if it depends on the active rows."""
        if i not in self._directions:
            self._directions[i] = self._inverse @ self._rows[i, 1:]
        products = self._rows[[*self._active, i], 1:] @ self._directions[i]
        square, column = products[-1] + self._softness[i], products[:-1]
        for j in range(1, len(column)):
            column[j] -= self._factor[j] @ column[:j]
        row = column / np.array(self._pivots, dtype=object)
        pivot = square - row @ column
        return row, pivot if pivot > _DEPENDENT * square else ZERO

    def _enforce(self, i):
        """Raise the multiplier of row i until it is kept. Rows whose multipliers fall to zero leave on the way."""
        while True:
            row, pivot = self._eliminated(i)
            shares = row.copy()
            for j in range(len(shares) - 1, 0, -1):
                shares[:j] -= shares[j] * self._factor[j]
            # A share that rounding alone has left cannot make room.
            noise = _KEPT**2 * (self._rows[i, 1:] @ self._directions[i])
            falling = [
                (self.multipliers[a] / shares[j], j)
                for j, a in enumerate(self._active)
                if shares[j] > 0 and (pivot or shares[j] ** 2 * self._pivots[j] > noise)
            ]
            steps = falling + ([(self._excess(i) / pivot, -1)] if pivot else [])
            if not steps:
                return False
            step, leaving = min(steps)
            direction = self._directions[i] - sum(
                s * self._directions[a] for s, a in zip(shares, self._active, strict=True)
            )
            self.point = self.point - step * direction
            self._sizes = np.maximum(self._sizes, np.abs(step * self._directions[i]))
            self.multipliers[self._active] = np.maximum(self.multipliers[self._active] - step * shares, ZERO)
            self.multipliers[i] += step
            if leaving < 0:
                self._append(i, row, pivot)
                return True
            self._remove(leaving)

    def _append(self, i, row, pivot):
        self._active.append(i)
        self._factor.append(row)
        self._pivots.append(pivot)

    def _remove(self, position):
        """The later rows of the factorisation take over that row's share, as an update of rank one."""
        self.multipliers[self._active.pop(position)] = ZERO
        weight, _ = self._pivots.pop(position), self._factor.pop(position)
        column = [row[position] for row in self._factor[position:]]
        self._factor[position:] = [np.delete(row, position) for row in self._factor[position:]]
        for j in range(position, len(self._pivots)):
            entry, old = column[j - position], self._pivots[j]
            self._pivots[j] = new = old + weight * entry * entry
            gain, weight = weight * entry / new, weight * old / new
            for k in range(j + 1, len(self._pivots)):
                column[k - position] -= entry * self._factor[k][j]
                self._factor[k][j] += gain * column[k - position]
