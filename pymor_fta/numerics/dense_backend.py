"""The back end for reduced models: stacks of dense matrices, handed straight to LAPACK."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs

from pymor_fta.numerics.matrices import is_symmetric
from pymor_fta.numerics.types import Array, Factor, SingularError

# A pivot this far below the entries that it was computed from is rounding noise.
PIVOT_TOLERANCE = 1e-14


def check_pivots(pivots: Array, magnitudes: Array) -> None:
    if not (np.abs(pivots) > PIVOT_TOLERANCE * magnitudes).all():
        raise SingularError('a pivot vanishes')


class _Cholesky:
    def __init__(self, lower: Array) -> None:
        self.lower = lower

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return dpotrs(self.lower, rhs, 1)[0]


class _LU:
    def __init__(self, packed: Array, swaps: Array) -> None:
        self.packed, self.swaps = packed, swaps

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return dgetrs(self.packed, self.swaps, rhs, int(transposed))[0]


class _Empty:
    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return rhs


class DensePencil:
    """Cholesky factors where the terms are symmetric and their sum is definite, and LU factors otherwise."""

    def __init__(self, terms: Sequence[Array]) -> None:
        self.size = len(terms[0])
        self.factor_bytes = 8 * self.size**2
        self._symmetric = all(map(is_symmetric, terms))
        self._columns = np.array([term.ravel(order='F') for term in terms])
        self._diagonals = np.abs([term.diagonal() for term in terms])

    def factorize(self, weights: Array) -> list[Factor]:
        if not self.size:
            return [_Empty()] * len(weights)
        # Each matrix of the stack is in Fortran order, so LAPACK works in place.
        stack = (weights @ self._columns).reshape(-1, self.size, self.size).transpose(0, 2, 1)
        factors: list[Factor] = []
        powers = np.full((len(weights), 1), 2.0)
        for i, matrix in enumerate(stack):
            if self._symmetric:
                if not dpotrf(matrix, 1, 0, 1)[1]:
                    factors.append(_Cholesky(matrix))
                    continue
                matrix[...] = (weights[i] @ self._columns).reshape(matrix.shape)
            factors.append(_LU(*dgetrf(matrix, 1)[:2]))
            powers[i] = 1
        check_pivots(stack.diagonal(axis1=1, axis2=2) ** powers, np.abs(weights) @ self._diagonals)
        return factors
