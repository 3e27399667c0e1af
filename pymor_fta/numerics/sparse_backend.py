"""The back end for sparse matrices: one analysis of the pattern, and numerical factorisations on all cores."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pymor_fta.numerics.dense_backend import check_pivots
from pymor_fta.numerics.matrices import is_symmetric
from pymor_fta.numerics.threads import usable_cores
from pymor_fta.numerics.types import Array, Factor, Matrix, SingularError

# Below this many unknowns, starting threads takes longer than the factorisations.
_THREADED_FROM = 1000


class CommonPattern:
    """The values of several sparse matrices on the union of their patterns and the diagonal."""

    def __init__(self, terms: Sequence[Matrix]) -> None:
        self.size = size = terms[0].shape[0]
        entries = [sp.coo_array(term) for term in terms]
        keys = [part.col.astype(np.int64) * size + part.row for part in entries]
        union = np.unique(np.concatenate([np.arange(size, dtype=np.int64) * (size + 1), *keys]))
        self._rows = (union % size).astype(np.int32)
        self._starts = np.searchsorted(union, np.arange(size + 1, dtype=np.int64) * size).astype(np.int32)
        self._values = np.array(
            [
                np.bincount(np.searchsorted(union, key), part.data, len(union))
                for key, part in zip(keys, entries, strict=True)
            ]
        )

    def matrix(self, weights: Array) -> Matrix:
        return sp.csc_matrix((weights @ self._values, self._rows, self._starts), shape=(self.size, self.size))


class _LDL:
    def __init__(self, solver: Any, idle: list[Any]) -> None:
        self._solver, self._idle = solver, idle

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        result = np.empty(rhs.shape, order='F')
        for j in range(rhs.shape[1]):
            result[:, j] = self._solver.solve(np.ascontiguousarray(rhs[:, j]))
        return result

    def __del__(self) -> None:
        # The solver holds the analysis of the pattern, so the next factorisation takes it over.
        self._idle.append(self._solver)


class _LU:
    def __init__(self, solver: Any) -> None:
        self._solver = solver

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return self._solver.solve(rhs, 'T' if transposed else 'N')


class SparsePencil:
    """LDLᵀ factors by QDLDL where the terms are symmetric and their sum is definite, and SuperLU's otherwise."""

    def __init__(self, terms: Sequence[Matrix]) -> None:
        self._terms = terms
        self._upper = CommonPattern([sp.triu(term) for term in terms]) if all(map(is_symmetric, terms)) else None
        self._whole: CommonPattern | None = None
        self._diagonals = np.abs([term.diagonal() for term in terms])
        self._idle: list[Any] = []
        size = terms[0].shape[0]
        # A guess for planar meshes, which the first factorisation replaces.
        self.factor_bytes = int(100 * size * np.log2(size + 1))

    def factorize(self, weights: Array) -> list[Factor]:
        workers = min(usable_cores(), len(weights))
        if workers < 2 or self._diagonals.shape[1] < _THREADED_FROM:
            return [self._factorize(row) for row in weights]
        executor = ThreadPoolExecutor(workers)
        try:
            return list(executor.map(self._factorize, weights))
        finally:
            executor.shutdown(cancel_futures=True)

    def definite_factor(self, weights: Array) -> Factor | None:
        """The factor if the combination is symmetric positive definite, which its pivots show."""
        found = self._ldl(weights)
        return None if found is None else found[0]

    def _factorize(self, weights: Array) -> Factor:
        factor, pivots, order = self._ldl(weights) or self._lu(weights)
        check_pivots(pivots, (np.abs(weights) @ self._diagonals)[order])
        return factor

    def _ldl(self, weights: Array) -> tuple[Factor, Array, Array] | None:
        if self._upper is None:
            return None
        matrix = self._upper.matrix(weights)
        try:
            try:
                solver = self._idle.pop()
            except IndexError:
                solver = qdldl.Solver(matrix, upper=True)
            else:
                solver.update(matrix, upper=True)
        except (ValueError, RuntimeError):
            return None
        factor = _LDL(solver, self._idle)
        lower, pivots, order = solver.factors()
        self.factor_bytes = 16 * lower.nnz + 24 * matrix.nnz + 80 * len(pivots)
        return (factor, pivots, order) if (pivots > 0).all() else None

    def _lu(self, weights: Array) -> tuple[Factor, Array, Array]:
        self._whole = self._whole or CommonPattern(self._terms)
        try:
            # Step matrices have a nearly symmetric pattern and a strong diagonal, which this ordering exploits.
            solver = splu(
                self._whole.matrix(weights), 'MMD_AT_PLUS_A', diag_pivot_thresh=0.1, options={'SymmetricMode': True}
            )
        except RuntimeError as error:
            raise SingularError(str(error)) from error
        # SciPy keeps the copies of L and U that reading the pivots makes.
        self.factor_bytes = 24 * solver.nnz
        return _LU(solver), solver.U.diagonal(), np.argsort(solver.perm_c)
