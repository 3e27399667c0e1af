"""The back end for reduced models: stacks of dense matrices, handed straight to LAPACK."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dgetrf, dgetrs, dormqr, dpotrf, dpotrs, dpttrf, dpttrs, dsytrd, dtrtri

from pymor_fta.linalg.factors.condition import SAFE_PIVOT, Balanced, balancing_scales, check_pivots
from pymor_fta.linalg.matrices import is_symmetric, segment
from pymor_fta.types import Array, Factor

# One reduction to tridiagonal form costs about as much as this many Cholesky factorisations.
_TRIDIAGONAL_FROM = 16
# The work space that LAPACK needs to apply reflectors in blocks, and the size from which that is faster.
_REFLECTOR_BLOCK, _BLOCKED_FROM = 65 * 64, 128


class CholeskyFactor:
    def __init__(self, lower: Array) -> None:
        self.lower = lower

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return dpotrs(self.lower, rhs, 1)[0]


class _LU:
    def __init__(self, packed: Array, swaps: Array) -> None:
        self.packed, self.swaps = packed, swaps

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        # SciPy shifts the pivots in place during the call, and other threads may be using them.
        return dgetrs(self.packed, self.swaps.copy(), rhs, int(transposed))[0]


class CongruentFactor:
    """Solves with a symmetric M from the factors of CᵀMC, which the `congruence` C makes tridiagonal."""

    def __init__(self, congruence: Array, diagonal: Array, below: Array) -> None:
        self.congruence, self._diagonal, self._below = congruence, diagonal, below

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        self.solve_transformed(transformed := (rhs.T @ self.congruence).T)
        return (transformed.T @ self.congruence.T).T

    def solve_transformed(self, rhs: Array) -> None:
        """Overwrite `rhs` = Cᵀb with C⁻¹M⁻¹b."""
        if rhs.size and (solution := dpttrs(self._diagonal, self._below, rhs, 1)[0]) is not rhs:
            rhs[...] = solution


class _Empty:
    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return rhs


class DensePencil:
    """Cholesky factors where the terms are symmetric and their sum is definite, and LU factors otherwise.

    With `share`, many matrices may get one congruence. That is accurate only in norm, so its results need a check.
    """

    def __init__(self, terms: Sequence[Array], share: bool = False) -> None:
        self._share = share
        self.size = len(terms[0])
        self.factor_bytes = 8 * self.size**2
        self.symmetric = all(map(is_symmetric, terms))
        self._columns = np.array([term.ravel(order='F') for term in terms])
        self._diagonals = np.abs([term.diagonal() for term in terms])

    def factorize(self, weights: Array) -> list[Factor]:
        if not self.size:
            return [_Empty()] * len(weights)
        if self._share and self.symmetric and self.size > 2 and len(weights) >= _TRIDIAGONAL_FROM:
            shared = self._congruent_factors(weights)
            if shared is not None:
                return shared
        # Each matrix of the stack is in Fortran order, so LAPACK works in place.
        stack = (weights @ self._columns).reshape(-1, self.size, self.size).transpose(0, 2, 1)
        factors: list[Factor] = []
        powers, magnitudes = np.full((len(weights), 1), 2.0), np.abs(weights) @ self._diagonals
        for i, matrix in enumerate(stack):
            if self.symmetric:
                if not dpotrf(matrix, 1, 0, 1)[1]:
                    factors.append(CholeskyFactor(matrix))
                    continue
                matrix[...] = (weights[i] @ self._columns).reshape(matrix.shape)
            if (scales := balancing_scales(matrix, magnitudes[i])) is not None:
                matrix[...] = scales.apply(matrix)
                magnitudes[i] *= scales.rows * scales.columns
            factor = _LU(*dgetrf(matrix, 1)[:2])
            factors.append(factor if scales is None else Balanced(factor, scales))
            powers[i] = 1
        check_pivots(stack.diagonal(axis1=1, axis2=2) ** powers, magnitudes)
        return factors

    def _congruent_factors(self, weights: Array) -> list[Factor] | None:
        """If all matrices lie between two definite ones, one congruence makes them all tridiagonal."""
        if (found := segment(weights)) is None:
            return None
        ends, mixes = weights[found[0]], found[1]
        first, last = (ends @ self._columns).reshape(2, self.size, self.size).transpose(0, 2, 1)
        if (
            dpotrf(first, 1, 1, 1)[1]
            or not (first.diagonal() ** 2 > SAFE_PIVOT * (np.abs(ends[0]) @ self._diagonals)).all()
        ):
            return None
        inverse = dtrtri(first, 1, 0, 1)[0]
        last = dtrmm(1.0, inverse, dtrmm(1.0, inverse, last, lower=1), side=1, lower=1, trans_a=1)
        return _tridiagonal_factors(inverse.T, last, mixes)


def _tridiagonal_factors(congruence: Array, last: Array, mixes: Array) -> list[Factor] | None:
    """For a `congruence` that makes the first matrix the identity. The others are `mixes` of it and the `last`."""
    size = len(last)
    reflectors, diagonal, below, scalars, _ = dsytrd(last, 1, 8 * size, 1)
    congruence = np.asfortranarray(congruence)
    room = size if size < _BLOCKED_FROM else 8 * size + _REFLECTOR_BLOCK
    congruence[:, 1:] = dormqr('R', 'N', reflectors[1:, :-1], scalars, congruence[:, 1:], room)[0]
    # One call factorises all of them, as the blocks of one tridiagonal matrix.
    ends = np.zeros((2, 2, size))
    ends[0, 0], ends[0, 1], ends[1, 1, :-1] = 1, diagonal, below
    pivots, belows = mixes @ ends
    diagonals, subdiagonals = pivots.ravel(), belows.ravel()[:-1]
    diagonals[:], subdiagonals[:], failed = dpttrf(diagonals, subdiagonals, 1, 1)
    # A congruence is accurate against the largest eigenvalue, so the two ends must be of like size.
    if failed or not pivots.max() <= 1e4 * pivots.min():
        return None
    return list(map(CongruentFactor, repeat(congruence), pivots, belows[:, :-1]))
