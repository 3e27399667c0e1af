"""The supernodal Cholesky and LU factorisations of MKL's PARDISO.

pypardiso installs and finds the library. Its own wrapper is not used, because that compares the whole matrix in each
solve and cannot keep an analysis. The numbers below are those of the `pardiso` routine, counted from zero.
"""

import ctypes
import threading
import weakref
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from pymor_fta.messages import import_extra
from pymor_fta.types import Array, Matrix, SingularError

_ANALYSE, _FACTORISE, _SOLVE, _RELEASE = 11, 22, 33, -1
_POSITIVE_DEFINITE, _GENERAL = 2, 11
_OUT_OF_MEMORY, _BAD_PIVOT = (-2, -9), -4
_NO_DEFAULTS, _ORDERING, _PERMUTATION, _PERTURBED, _ZERO_BASED, _KEEP_PIVOTS = 0, 1, 4, 13, 34, 55
_LEAST_PIVOT_DIGITS, _SCALING, _TRANSPOSED, _MATCHING = 9, 10, 11, 12
_KILOBYTES = slice(15, 17)
_METIS, _GIVEN, _RETURNED = 2, 1, 2
# An LU factor pivots only within its supernodes. It counts if a trial solve meets each row to this share of its size.
_BACKWARD_ERROR = 1e-12


@cache
def library() -> ctypes.CDLL:
    return import_extra('pypardiso', 'large', 'PardisoSolver').ps.libmkl


@cache
def _routine(name: str) -> Callable[..., int]:
    # Indexing gives a new function object, free of the argument types that pypardiso has set.
    return library()[name]


def _call(name: str, *arguments: Array | int) -> int:
    """Call a routine that takes everything by reference, and return its last argument: the error."""
    error = ctypes.c_int32()
    pointers = (ctypes.byref(ctypes.c_int32(a)) if isinstance(a, int) else a.ctypes for a in arguments)
    _routine(name)(*pointers, ctypes.byref(error))
    return error.value


def _release(handle: Array, kind: int, settings: Array) -> None:
    unused = np.zeros(1)
    _call('pardiso', handle, 1, 1, kind, _RELEASE, 0, *[unused] * 4, 0, settings, 0, unused, unused)


class _Handle:
    """PARDISO's memory for one `matrix` of some `kind`. It reads the arrays of `matrix` as those of the CSR format."""

    def __init__(self, kind: int, matrix: Matrix, threads: int) -> None:
        self._kind, self._matrix, self._order = kind, matrix, np.zeros(matrix.shape[0], np.int32)
        self._handle, self._settings = np.zeros(64, np.intp), np.zeros(64, np.int32)
        self._settings[[_NO_DEFAULTS, _ZERO_BASED]] = 1
        self._settings[_ORDERING] = _METIS
        # PARDISO crashes if the number of threads changes after the analysis.
        self._threads = threads
        self._lock = threading.RLock()
        weakref.finalize(self, _release, self._handle, kind, self._settings).atexit = False

    @property
    def bytes(self) -> int:
        return 1024 * int(self._settings[_KILOBYTES].sum()) + self._matrix.data.nbytes

    def solve(self, rhs: Array) -> Array:
        solution = np.empty(rhs.shape, order='F')
        if rhs.size:
            self._run(_SOLVE, np.asfortranarray(rhs, dtype=float), solution)
        return solution

    def _run(self, phase: int, rhs: Array | None = None, solution: Array | None = None) -> bool:
        """Whether no pivot has failed."""
        entries = self._matrix
        if rhs is None or solution is None:
            rhs = solution = np.zeros((1, 1))
        task = (self._handle, 1, 1, self._kind, phase)
        matrix = (entries.shape[0], entries.data, entries.indptr, entries.indices, self._order)
        # This count holds for the calling thread alone, and overrides the limit on BLAS threads.
        set_threads = _routine('MKL_Set_Num_Threads_Local')
        with self._lock:
            previous = set_threads(self._threads)
            try:
                error = _call('pardiso', *task, *matrix, rhs.shape[1], self._settings, 0, rhs, solution)
            finally:
                set_threads(previous)
        if error in _OUT_OF_MEMORY:
            raise MemoryError('PARDISO ran out of memory. Lower the memory_budget of the system.')
        if error and (error, phase) != (_BAD_PIVOT, _FACTORISE):
            raise RuntimeError(f'PARDISO failed with error {error} in phase {phase}.')
        return not error


class PardisoLU(_Handle):
    """The analysis of one `matrix` in CSC format, and then its factor. PARDISO sees the transpose."""

    def __init__(self, matrix: Matrix, threads: int) -> None:
        super().__init__(_GENERAL, matrix.sorted_indices(), threads)
        self._settings[[_LEAST_PIVOT_DIGITS, _SCALING, _MATCHING]] = 13, 1, 1
        # The matching needs a nonzero entry for each row and each column.
        self._analysed = bool(np.isfinite(matrix.data).all()) and structural_rank(matrix != 0) == matrix.shape[0]
        if self._analysed:
            self._run(_ANALYSE)

    def factorize(self) -> bool:
        """Whether the factor can be used: no pivot was near zero, and trial solves are accurate."""
        if not (self._analysed and self._run(_FACTORISE)) or self._settings[_PERTURBED]:
            return False
        return self._solves(self._matrix, False) and self._solves(self._matrix.T, True)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        with self._lock:
            self._settings[_TRANSPOSED] = 0 if transposed else 2
            return super().solve(rhs)

    def _solves(self, matrix: Matrix, transposed: bool) -> bool:
        rhs = matrix @ np.random.default_rng(0).uniform(1, 2, (matrix.shape[0], 1))
        solution = self.solve(rhs, transposed)
        return bool((np.abs(matrix @ solution - rhs) <= _BACKWARD_ERROR * (abs(matrix) @ np.abs(solution))).all())


class _Ordering(_Handle):
    """An analysis that is run only for the order in which it would eliminate the unknowns."""

    def find(self) -> Array:
        self._settings[_PERMUTATION] = _RETURNED
        self._run(_ANALYSE)
        return self._order


@lru_cache(maxsize=8)
def _ordering(indices: bytes, starts: bytes) -> Array:
    """Of the pattern of a triangle. It takes longer than a factorisation, and few patterns occur."""
    rows, columns = np.frombuffer(indices, np.int32), np.frombuffer(starts, np.int32)
    return _Ordering(_POSITIVE_DEFINITE, sp.csc_matrix((np.ones(len(rows)), rows, columns)), 1).find()


class PardisoCholesky(_Handle):
    """Holds the analysis of the pattern of `lower`, a triangle in CSC format with all its diagonal, and one factor."""

    def __init__(self, lower: Matrix, threads: int) -> None:
        super().__init__(_POSITIVE_DEFINITE, lower, threads)
        self._order[:] = _ordering(lower.indices.tobytes(), lower.indptr.tobytes())
        self._settings[[_KEEP_PIVOTS, _PERMUTATION]] = 1, _GIVEN
        self._run(_ANALYSE)

    def factorize(self, lower: Matrix) -> tuple[Array, Array] | None:
        """The pivots and the row of each, or None if `lower` is not positive definite."""
        self._matrix = lower
        if not self._run(_FACTORISE) or self._settings[_PERTURBED]:
            return None
        pivots, diagonal = np.zeros((2, lower.shape[0]))
        if error := _call('pardiso_getdiag', self._handle, pivots, diagonal, 1):
            raise RuntimeError(f'PARDISO cannot report its pivots (error {error}).')
        return (pivots, self._order) if (pivots > 0).all() else None

    def factorize_definite(self, lower: Matrix) -> None:
        if self.factorize(lower) is None:
            raise SingularError('a pivot vanishes')
