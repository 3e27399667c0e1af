"""The back end for sparse matrices: one analysis of the pattern, and numerical factorisations on all cores."""

import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from pymor_fta.cache import Cache
from pymor_fta.linalg.factors.condition import SAFE_PIVOT, Balanced, balancing_scales, check_pivots
from pymor_fta.linalg.factors.pardiso import PardisoCholesky, PardisoLU
from pymor_fta.linalg.matrices import is_symmetric, segment
from pymor_fta.parallel.resources import usable_cores
from pymor_fta.types import Array, Factor, Matrix, SingularError

# Below this many unknowns, starting threads takes longer than the factorisations.
_THREADED_FROM = 1000

_Result = TypeVar('_Result')


def _with_values(matrix: Matrix, values: Array | float) -> Matrix:
    return sp.csc_array((np.full(matrix.nnz, values), matrix.indices, matrix.indptr), shape=matrix.shape)


class CommonPattern:
    """The values of several sparse matrices on the union of their patterns and the diagonal."""

    def __init__(self, terms: Sequence[Matrix]) -> None:
        self.size = size = terms[0].shape[0]
        matrices = [sp.csc_array(term, dtype=float, copy=True) for term in terms]
        for matrix in matrices:
            matrix.sum_duplicates()
        union = sum((_with_values(matrix, 1.0) for matrix in matrices), sp.eye_array(size, format='csc'))
        self._rows, self._starts = union.indices.astype(np.int32), union.indptr.astype(np.int32)
        # The entries of the union are numbered from one, and each term picks out its own.
        numbers = _with_values(union, np.arange(1.0, union.nnz + 1))
        self._values = np.zeros((len(matrices), union.nnz))
        for values, matrix in zip(self._values, matrices, strict=True):
            values[(numbers * _with_values(matrix, 1.0)).data.astype(np.intp) - 1] = matrix.data

    def matrix(self, weights: Array) -> Matrix:
        return sp.csc_matrix((weights @ self._values, self._rows, self._starts), shape=(self.size, self.size))

    def definite_matrix(self) -> Matrix:
        """A matrix of this pattern with a dominant diagonal, which is factorised without pivoting."""
        columns = np.repeat(np.arange(self.size), np.diff(self._starts))
        counts = np.bincount(self._rows, minlength=self.size) + np.diff(self._starts)
        values = np.where(self._rows == columns, counts[columns] - 1.99, -1.0)
        return sp.csc_matrix((values, self._rows, self._starts), shape=(self.size, self.size))


class QdldlCholesky:
    """Holds the analysis of the pattern of `lower`, a triangle in CSC format, and one factor at a time.

    It is LDLᵀ on one thread and without supernodes, which has the least overhead on small matrices.
    """

    def __init__(self, lower: Matrix, threads: int) -> None:
        self._pattern = lower
        # QDLDL takes the upper triangle. Transposing the entries' numbers once shows where each goes.
        self._upper = sp.csc_matrix(_with_values(lower, np.arange(float(lower.nnz))).T)
        self._order = self._upper.data.astype(np.intp)
        self._solver: qdldl.Solver = None
        self._bytes = 0

    @property
    def bytes(self) -> int:
        if not self._bytes:
            # QDLDL tells the fill only after a factorisation.
            self.factorize(self._pattern)
        return self._bytes

    def factorize(self, lower: Matrix) -> tuple[Array, Array] | None:
        """The pivots and the row of each, or None if `lower` is not positive definite."""
        try:
            self.factorize_definite(lower)
        except (ValueError, RuntimeError):
            return None
        factor, pivots, order = self._solver.factors()
        self._bytes = 16 * factor.nnz + 32 * lower.nnz + 80 * len(pivots)
        return (pivots, order) if (pivots > 0).all() else None

    def factorize_definite(self, lower: Matrix) -> None:
        """For a matrix that is known to be definite."""
        upper = self._upper
        lower.data.take(self._order, out=upper.data)
        if self._solver is None:
            self._solver = qdldl.Solver(upper, upper=True)
        else:
            self._solver.update(upper, upper=True)

    def solve(self, rhs: Array) -> Array:
        result = np.empty(rhs.shape, order='F')
        for j in range(rhs.shape[1]):
            result[:, j] = self._solver.solve(np.ascontiguousarray(rhs[:, j]))
        return result


Cholesky = QdldlCholesky | PardisoCholesky


class _Definite:
    def __init__(self, cholesky: Cholesky, idle: list[Cholesky]) -> None:
        self._cholesky = cholesky
        # A solver has one work vector, and the factors of E and of the norms serve all threads.
        self._lock = threading.Lock()
        # The next factorisation takes over the analysis and the memory, so idle ones never add to the peak.
        # Unlike __del__, this keeps the collector from finalising `cholesky` along with a cycle that holds the factor.
        weakref.finalize(self, idle.append, cholesky)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        with self._lock:
            return self._cholesky.solve(rhs)


class _Pending:
    """A factor that another thread is making."""

    def __init__(self, future: Future[Factor]) -> None:
        self._future = future
        # An interrupted sweep leaves no work behind.
        weakref.finalize(self, future.cancel)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return self._future.result().solve(rhs, transposed)


class _LU:
    def __init__(self, solver: SuperLU) -> None:
        self._solver = solver

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return self._solver.solve(rhs, 'T' if transposed else 'N')


class SparsePencil:
    """Factors by `cholesky` where the terms are symmetric and their sum is definite.

    The other factors are SuperLU's, unless an `lu` is given and succeeds.
    """

    def __init__(
        self, terms: Sequence[Matrix], cholesky: type[Cholesky] = QdldlCholesky, lu: type[PardisoLU] | None = None
    ) -> None:
        self._terms, self._cholesky, self._large_lu = terms, cholesky, lu
        self._lower = CommonPattern([sp.tril(term) for term in terms]) if all(map(is_symmetric, terms)) else None
        self._cache = Cache()
        self._diagonals = np.abs([term.diagonal() for term in terms])
        self._idle: list[Cholesky] = []
        self._bytes = 0
        self._threads = 0
        self._lock = threading.Lock()

    @property
    def factor_bytes(self) -> int:
        """The largest factor so far. Before the first, that of a definite matrix of the same pattern."""
        if not self._bytes:
            if self._lower is None and self._large_lu is not None:
                self._bytes = self._large_lu(self._whole_pattern().definite_matrix(), 1).bytes
            elif self._lower is None:
                self._lu(self._whole_pattern().definite_matrix())
            else:
                cholesky = self._cholesky(self._lower.definite_matrix(), self._threads or 1)
                self._bytes = cholesky.bytes
                self._idle.append(cholesky)
        return self._bytes

    def factorize(self, weights: Array) -> list[Factor]:
        self._choose_threads(len(weights))
        return self._between_definite_ends(weights) or self._map(self._factorize, weights)

    def _between_definite_ends(self, weights: Array) -> list[Factor]:
        """Pivots are concave in the matrix, so those of two ends vouch for all between. Reading them is dear."""
        if self._lower is None or len(weights) < 3 or (found := segment(weights)) is None:
            return []
        ends = found[0].tolist()
        first, last = self._map(self._safely_definite, weights[ends])
        if first is None or last is None:
            return []
        inner = [i for i in range(len(weights)) if i not in ends]
        factors = dict(zip(inner + ends, [*self._in_background(weights[inner]), first, last], strict=True))
        return [factors[i] for i in range(len(weights))]

    def _in_background(self, weights: Array) -> list[Factor]:
        """Factors of definite matrices, which cannot fail. So a sweep may start on the first while others are made."""
        if (workers := self._workers(len(weights))) < 2:
            return [self._known_definite(row) for row in weights]
        executor = ThreadPoolExecutor(workers)
        factors: list[Factor] = [_Pending(executor.submit(self._known_definite, row)) for row in weights]
        executor.shutdown(wait=False)
        return factors

    def _map(self, function: Callable[[Array], _Result], weights: Array) -> list[_Result]:
        if (workers := self._workers(len(weights))) < 2:
            return [function(row) for row in weights]
        with ThreadPoolExecutor(workers) as executor:
            return list(executor.map(function, weights))

    def _workers(self, matrices: int) -> int:
        return 1 if self._diagonals.shape[1] < _THREADED_FROM else min(usable_cores() // self._threads, matrices)

    def is_definite(self, weights: Array) -> bool:
        """Whether the combination is symmetric positive definite, which its pivots show."""
        self._choose_threads(1)
        return self._definite(weights) is not None

    def _choose_threads(self, matrices: int) -> None:
        """Many matrices get a core each. A few get all cores in turn, for their solves too. The first call decides."""
        with self._lock:
            if self._threads:
                return
            cores = usable_cores()
            threaded = self._large_lu is not None if self._lower is None else self._cholesky is PardisoCholesky
            self._threads = cores if threaded and matrices < 2 * cores else 1
            if self._threads > 1:
                self._idle.clear()

    def _factorize(self, weights: Array) -> Factor:
        magnitudes, scales = np.abs(weights) @ self._diagonals, None
        if (found := self._definite(weights)) is None:
            matrix = self._whole_pattern().matrix(weights)
            if (scales := balancing_scales(matrix, magnitudes)) is not None:
                matrix, magnitudes = scales.apply(matrix), magnitudes * scales.rows * scales.columns
            if self._large_lu is not None and (large := self._large_lu(matrix, self._threads)).factorize():
                self._bytes = max(self._bytes, large.bytes)
                return large if scales is None else Balanced(large, scales)
            found = self._lu(matrix)
        factor, pivots, order = found
        check_pivots(pivots, magnitudes[order])
        return factor if scales is None else Balanced(factor, scales)

    def _definite(self, weights: Array) -> tuple[Factor, Array, Array] | None:
        if self._lower is None:
            return None
        lower = self._lower.matrix(weights)
        if not np.isfinite(lower.data).all():
            return None
        cholesky = self._take_cholesky(lower)
        # After a failure the analysis is dropped, since an LU factor takes its place in the memory budget.
        if (found := cholesky.factorize(lower)) is None:
            return None
        self._bytes = max(self._bytes, cholesky.bytes)
        return _Definite(cholesky, self._idle), *found

    def _safely_definite(self, weights: Array) -> Factor | None:
        if (found := self._definite(weights)) is None:
            return None
        factor, pivots, order = found
        return factor if (pivots > SAFE_PIVOT * (np.abs(weights) @ self._diagonals)[order]).all() else None

    def _known_definite(self, weights: Array) -> Factor:
        assert self._lower is not None
        cholesky = self._take_cholesky(lower := self._lower.matrix(weights))
        cholesky.factorize_definite(lower)
        return _Definite(cholesky, self._idle)

    def _take_cholesky(self, lower: Matrix) -> Cholesky:
        try:
            return self._idle.pop()
        except IndexError:
            return self._cholesky(lower, self._threads)

    def _whole_pattern(self) -> CommonPattern:
        return self._cache.get('pattern', lambda: CommonPattern(self._terms))

    def _lu(self, matrix: Matrix) -> tuple[Factor, Array, Array]:
        # A symmetric ordering halves the work while the pivots stay on the diagonal, and is ruinous once they leave it.
        strong = (np.abs(matrix.diagonal()) >= 0.3 * abs(matrix).max(axis=0).toarray().ravel()).all()
        symmetric = {'permc_spec': 'MMD_AT_PLUS_A', 'diag_pivot_thresh': 0.1, 'options': {'SymmetricMode': True}}
        try:
            solver = splu(matrix, **symmetric) if strong else splu(matrix)
        except RuntimeError as error:
            raise SingularError(str(error)) from error
        # SciPy keeps the copies of L and U that reading the pivots makes.
        self._bytes = max(self._bytes, 24 * solver.nnz)
        return _LU(solver), solver.U.diagonal(), np.argsort(solver.perm_c)
