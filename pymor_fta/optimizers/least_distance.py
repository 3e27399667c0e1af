"""The nearest point of a polyhedron. Each of our dense quadratic programs takes this form, and DAQP solves it."""

import math
import operator

import daqp
import numpy as np
from scipy.optimize import nnls

from pymor_fta.cache import Cache
from pymor_fta.parallel.processes import call_in_helper
from pymor_fta.types import UNDERFLOW, Array

# DAQP's own infinity. A true one gives NaN after a warm start, along with the flag of success.
_INFINITY = 1e30
# Two exit flags. The others stand for no feasible point, for cycling, and for the limit of iterations.
_OPTIMAL, _OUT_OF_TIME = 1, -7
# DAQP does not hear Ctrl-C. So it returns after so many seconds, and then goes on from its active limits.
_SECONDS_OF_A_CALL = 0.5
# Nor does SciPy, which cannot go on. It takes about a second for so many multiplications.
_LONG_CALL = 1e9
# DAQP's flags for a row that starts as active.
_AT_UPPER, _AT_LOWER = 1, 3
# DAQP's tolerances are absolute. Its rows have length one here, and the origin breaks its worst limit by one.
_SETTINGS = {'primal_tol': 1e-13, 'dual_tol': 1e-14, 'progress_tol': 1e-18, 'cycle_tol': 100}
# A point that breaks a limit by more than this share of its own length is no solution.
_ACCEPTED = 1e-9


class LeastDistance:
    """Minimises ½‖t‖² subject to lower ≤ `rows` t ≤ upper. Each solve starts from the active limits of the last."""

    def __init__(self, rows: Array) -> None:
        lengths = np.linalg.norm(rows, axis=1)
        self._empty = np.flatnonzero(lengths <= UNDERFLOW)
        lengths[self._empty] = 1
        self._scales = 1 / lengths
        self._rows = np.ascontiguousarray(rows * self._scales[:, None])
        self._most_iterations, self._cache = 1000 + 20 * sum(rows.shape), Cache()

    def solve(self, lower: Array, upper: Array, guess: Array | None = None) -> tuple[Array, Array] | None:
        """The point t and multipliers ν with t + rowsᵀν = 0, or None if no point was found.

        A multiplier is positive at an upper limit, and negative at a lower one. Those of a `guess` give the start.
        """
        lower, upper = lower * self._scales, upper * self._scales
        if (size := _largest(np.maximum(lower, -upper)) if len(lower) else 0) <= 0:
            return np.zeros(self._rows.shape[1]), np.zeros(len(self._rows))
        if len(self._empty):
            if (lower[self._empty] > 0).any() or (upper[self._empty] < 0).any():
                return None
            lower[self._empty], upper[self._empty] = -np.inf, np.inf
        lower, upper = np.maximum(lower / size, -_INFINITY), np.minimum(upper / size, _INFINITY)
        found = self._by_daqp(lower, upper, guess) or self._by_nonnegative_least_squares(lower, upper)
        return found and (size * found[0], size * self._scales * found[1])

    def _by_daqp(self, lower: Array, upper: Array, guess: Array | None) -> tuple[Array, Array] | None:
        workspace = self._cache.get('workspace', self._new_workspace)
        start = {}
        if guess is not None:
            flags = _AT_UPPER * ((guess > 0) & (upper < _INFINITY)) + _AT_LOWER * ((guess < 0) & (lower > -_INFINITY))
            start = {'sense': flags.astype(np.intc)}
        # After a refused update, as of crossed limits, DAQP would solve the old problem again.
        if workspace.update(bupper=upper, blower=lower, **start) >= 0:
            point, _, flag, details = workspace.solve()
            earlier, left = 0.0, self._most_iterations
            # Each call counts its iterations anew. A point that no longer grows is cycling.
            while flag == _OUT_OF_TIME and point.dot(point) > earlier and left > details['iterations']:
                earlier, left = point.dot(point), left - details['iterations']
                point, _, flag, details = workspace.solve()
            if flag == _OPTIMAL and self._is_solution(point, lower, upper):
                return point, details['lam']
        self._cache = Cache()
        return None if guess is None or not guess.any() else self._by_daqp(lower, upper, None)

    def _new_workspace(self) -> daqp.Model:
        count, size = self._rows.shape
        workspace, unlimited = daqp.Model(), np.full(count, _INFINITY)
        workspace.setup(np.eye(size), np.zeros(size), self._rows, unlimited, -unlimited)
        workspace.settings = _SETTINGS | {'iter_limit': self._most_iterations, 'time_limit': _SECONDS_OF_A_CALL}
        return workspace

    def _by_nonnegative_least_squares(self, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Lawson and Hanson's method. DAQP squares the condition of the active rows, and so gives up sooner."""
        above, below = np.flatnonzero(upper < _INFINITY), np.flatnonzero(lower > -_INFINITY)
        rows = np.vstack([-self._rows[above], self._rows[below]])
        limits = np.concatenate([-upper[above], lower[below]])
        # NaN leaves no limit, and SciPy aborts the process on a matrix without columns.
        if not (len(limits) and np.isfinite(limits).all() and np.isfinite(rows).all()):
            return None
        scale, call = 1.0, call_in_helper if rows.size * min(rows.shape) > _LONG_CALL else operator.call
        # The method loses the square of the point's length, so the second pass knows that length.
        for _ in range(2):
            matrix, unit = np.vstack([rows.T, limits / scale]), np.eye(1, rows.shape[1] + 1, rows.shape[1])[0]
            try:
                weights, distance = call(nnls, matrix, unit, maxiter=20 * len(limits))
            except RuntimeError:
                return None
            if not distance > 1e-15:
                return None
            weights *= scale / distance**2
            scale = max(scale / distance, 1.0)
        point = call(np.linalg.lstsq, rows[weights > 0], limits[weights > 0])[0]
        multipliers = np.zeros(len(lower))
        multipliers[above] += weights[: len(above)]
        multipliers[below] -= weights[len(above) :]
        return (point, multipliers) if self._is_solution(point, lower, upper) else None

    def _is_solution(self, point: Array, lower: Array, upper: Array) -> bool:
        return largest_breach(self._rows, lower, upper, point) <= _ACCEPTED * math.sqrt(point.dot(point))


def largest_breach(rows: Array, lower: Array, upper: Array, point: Array) -> float:
    """Of lower ≤ `rows` `point` ≤ upper. It is negative if all have room."""
    values = rows.dot(point)
    return _largest(np.maximum(values - upper, lower - values))


def _largest(values: Array) -> float:
    """For a short vector this is several times as fast as `max`."""
    return float(values[values.argmax()])
