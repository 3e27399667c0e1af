"""Scaling that makes an LU factorisation independent of the units of the unknowns and of the equations."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymor_fta.types import Array, Factor, Matrix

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
