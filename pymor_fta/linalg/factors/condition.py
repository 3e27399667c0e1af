"""What makes factorisations, and the test for a singular matrix, independent of the units of rows and columns."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymor_fta.types import Array, Factor, Matrix, SingularError

# A pivot this far below the entries that it was computed from is rounding noise.
_PIVOT_TOLERANCE = 1e-14
# A pivot above this share of them is far from being noise.
SAFE_PIVOT = 1e-8
SINGULAR_CONDITION = 1 / _PIVOT_TOLERANCE
# A null vector would have raised the first estimate far beyond this.
_HARMLESS, _ITERATIONS = 1e4, 3
# Diagonal entries, and the sums of a row and its column, that differ by less than these factors are left as they are.
_DIAGONAL_SPREAD, _IMBALANCE = 1e6, 16
_MAX_PASSES = 200


class Scales(NamedTuple):
    """The factors of the rows and of the columns."""

    rows: Array
    columns: Array

    def apply(self, matrix: Matrix) -> Matrix:
        if isinstance(matrix, np.ndarray):
            return self.rows[:, None] * matrix * self.columns
        return sp.csc_matrix(sp.diags_array(self.rows) @ matrix @ sp.diags_array(self.columns))


def balancing_scales(matrix: Matrix, diagonal: Array) -> Scales | None:
    """Scales under which partial pivoting is sound, or None if it is already.

    They even out the `diagonal`, given as its size before any cancellation. Then they make each row about as large as
    its column, as LAPACK's balancing does.
    """
    if not (diagonal > 0).any():
        return None
    sizes = abs(matrix)
    if not diagonal.all():
        # A constraint has no diagonal entry. Eliminating the unknowns that it couples gives it one of about this size.
        inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
        products = sizes * sizes.T if isinstance(sizes, np.ndarray) else sizes.multiply(sizes.T)
        diagonal = np.where(diagonal > 0, diagonal, products @ inverse)
    present = diagonal[diagonal > 0]
    rows = columns = even = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.median(present)))
    for _ in range(_MAX_PASSES):
        imbalance = (1 + rows * (sizes @ columns)) / (1 + columns * (sizes.T @ rows))
        if not np.abs(np.log(imbalance)).max() > np.log(_IMBALANCE if rows is even else 2):
            break
        rows, columns = rows / imbalance**0.25, columns * imbalance**0.25
    return None if rows is even and present.max() < _DIAGONAL_SPREAD * present.min() else Scales(rows, columns)


class Balanced:
    """Solves with a matrix from the `factor` of that matrix under the `scales`."""

    def __init__(self, factor: Factor, scales: Scales) -> None:
        self._factor, self._scales = factor, (scales.rows[:, None], scales.columns[:, None])

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        before, after = self._scales[::-1] if transposed else self._scales
        return after * self._factor.solve(before * rhs, transposed)


def check_pivots(pivots: Array, magnitudes: Array) -> None:
    if not (np.abs(pivots) > _PIVOT_TOLERANCE * magnitudes).all():
        raise SingularError('a pivot vanishes')


def has_empty_line(envelope: Matrix, free: Array | slice) -> bool:
    """Whether one of the `free` rows or columns has no entry among them."""
    ones = _indicator(envelope.shape[0], free)
    return not ((envelope @ ones)[free].all() and (envelope.T @ ones)[free].all())


def entrywise_condition(factor: Factor, envelope: Matrix, free: Array | slice) -> float:
    """An estimate of the spectral radius of |M⁻¹| `envelope` on the `free` rows, from the `factor` of M.

    About its inverse is the relative change of the entries that makes M singular. It comes from inverse iteration on
    both sides, in which each side takes the signs of the other, so that nothing cancels.

    Small pivots do not show as much. The noise of large entries may end up in the pivot of a row with small ones.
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
