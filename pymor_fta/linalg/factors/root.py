"""A sparse Cholesky factor whose two halves can be applied apart."""

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pymor_fta.types import EPSILON, Array, Matrix, SingularError


class SparseRoot:
    """A permuted triangle U with UᵀU = `matrix`. Raises `SingularError` unless that is positive definite."""

    def __init__(self, matrix: Matrix) -> None:
        if not ((diagonal := matrix.diagonal()) > 0).all():
            raise SingularError('a diagonal entry is not positive')
        scales = np.sqrt(diagonal)
        even = sp.diags_array(1 / scales) @ matrix @ sp.diags_array(1 / scales)
        try:
            lower, pivots, self._order = qdldl.Solver(sp.csc_matrix(sp.triu(even)), upper=True).factors()
        except (ValueError, RuntimeError) as error:
            raise SingularError(str(error)) from error
        if not (pivots > 1e-15).all():
            raise SingularError('a pivot is not positive')
        lower = sp.csc_array((sp.csc_array(lower) + sp.eye_array(len(pivots))) @ sp.diags_array(np.sqrt(pivots)))
        # The fill of a mass matrix decays until it underflows, which is slow. This much is far below rounding.
        lower.data[np.abs(lower.data) < EPSILON**2] = 0
        lower.eliminate_zeros()
        self._lower, self._scales, self._places = lower, scales[:, None], np.argsort(self._order)
        # SuperLU takes a triangle as it is, and solves with it several times as fast as `spsolve_triangular`.
        self._solver = splu(lower, permc_spec='NATURAL', diag_pivot_thresh=0, options={'SymmetricMode': True})

    def apply(self, block: Array) -> Array:
        """U `block`."""
        return self._lower.T @ (self._scales * block)[self._order]

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """U⁻¹ `rhs`, or U⁻ᵀ `rhs`."""
        if transposed:
            return self._solver.solve((rhs / self._scales).T.take(self._order, axis=1).T)
        return self._solver.solve(rhs, 'T').T.take(self._places, axis=1).T / self._scales

    def sizes(self, block: Array) -> Array:
        """|U|ᵀ|U| `block`. The rounding of the factorisation and of its solves is relative to that matrix."""
        lower = abs(self._lower)
        return self._scales * (lower @ (lower.T @ (self._scales * block)[self._order]))[self._places]
