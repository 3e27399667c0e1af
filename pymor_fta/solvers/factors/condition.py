"""Whether a matrix is singular to rounding, in any units of its rows and columns.

Small pivots do not show that. The noise of large entries may end up in the pivot of a row with small ones.
"""

import numpy as np

from pymor_fta.solvers.factors.dense import PIVOT_TOLERANCE
from pymor_fta.types import Array, Factor, Matrix

SINGULAR_CONDITION = 1 / PIVOT_TOLERANCE
# A null vector would have raised the first estimate far beyond this.
_HARMLESS, _ITERATIONS = 1e4, 3


def has_empty_line(envelope: Matrix, free: Array | slice) -> bool:
    """Whether one of the `free` rows or columns has no entry among them."""
    ones = _indicator(envelope.shape[0], free)
    return not ((envelope @ ones)[free].all() and (envelope.T @ ones)[free].all())


def entrywise_condition(factor: Factor, envelope: Matrix, free: Array | slice) -> float:
    """An estimate of the spectral radius of |M⁻¹| `envelope` on the `free` rows, from the `factor` of M.

    About its inverse is the relative change of the entries that makes M singular. It comes from inverse iteration on
    both sides, in which each side takes the signs of the other, so that nothing cancels.
    """
    mask, diagonal = _indicator(envelope.shape[0], free), envelope.diagonal()[:, None]
    right = left = mask / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    signs, condition = mask * np.random.default_rng(0).uniform(0.5, 1.5, mask.shape), 1.0
    with np.errstate(all='ignore'):
        for _ in range(_ITERATIONS):
            left = factor.solve(signs * (envelope.T @ np.abs(left)), True)
            left /= np.abs(left).max()
            sizes = envelope @ np.abs(right)
            right = factor.solve(np.sign(left) * sizes)
            condition = np.vdot(np.abs(left), envelope @ np.abs(right)) / np.vdot(np.abs(left), sizes)
            if not _HARMLESS < condition < np.inf:
                break
            signs, right = np.sign(right), right / np.abs(right).max()
    return float(condition) if condition < np.inf else np.inf


def _indicator(size: int, rows: Array | slice) -> Array:
    column = np.zeros((size, 1))
    column[rows] = 1
    return column
