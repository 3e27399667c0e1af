"""The supernodal Cholesky factorisation of MKL's PARDISO.

pypardiso installs and finds the library. Its own wrapper is not used, because that compares the whole matrix in each
solve and cannot keep an analysis. The numbers below are those of the `pardiso` routine, counted from zero.
"""

import ctypes
import threading
import weakref
import zlib
from collections.abc import Callable
from functools import cache
from typing import ClassVar

import numpy as np

from pymor_fta.extras import import_extra
from pymor_fta.types import Array, Matrix, SingularError

_ANALYSE, _FACTORISE, _SOLVE, _RELEASE = 11, 22, 33, -1
_POSITIVE_DEFINITE = 2
_OUT_OF_MEMORY, _BAD_PIVOT = (-2, -9), -4
_NO_DEFAULTS, _ORDERING, _PERMUTATION, _PERTURBED, _ZERO_BASED, _KEEP_PIVOTS = 0, 1, 4, 13, 34, 55
_KILOBYTES = slice(15, 17)
_METIS, _GIVEN, _RETURNED = 2, 1, 2

# Ordering takes longer than factorising, and few patterns occur. Any permutation of the right size gives a true factor.
_orderings: dict[tuple[int, int], Array] = {}
_ORDERINGS_KEPT = 8
_ordering_lock = threading.Lock()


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


def _release(handle: Array, settings: Array) -> None:
    unused = np.zeros(1)
    _call('pardiso', handle, 1, 1, _POSITIVE_DEFINITE, _RELEASE, 0, *[unused] * 4, 0, settings, 0, unused, unused)


class PardisoCholesky:
    """Holds the analysis of the pattern of `lower`, a triangle in CSC format with all its diagonal, and one factor."""

    threaded: ClassVar[bool] = True

    def __init__(self, lower: Matrix, threads: int) -> None:
        self._lower = lower
        self._handle, self._settings = np.zeros(64, np.intp), np.zeros(64, np.int32)
        self._settings[[_NO_DEFAULTS, _ZERO_BASED, _KEEP_PIVOTS]] = 1
        self._settings[_ORDERING] = _METIS
        # PARDISO crashes if the number of threads changes after the analysis.
        self._threads = threads
        self._lock = threading.Lock()
        weakref.finalize(self, _release, self._handle, self._settings).atexit = False
        self._analyse()

    @property
    def bytes(self) -> int:
        return 1024 * int(self._settings[_KILOBYTES].sum()) + self._lower.data.nbytes

    def factorize(self, lower: Matrix) -> tuple[Array, Array] | None:
        """The pivots and the row of each, or None if `lower` is not positive definite."""
        self._lower = lower
        if not self._run(_FACTORISE) or self._settings[_PERTURBED]:
            return None
        pivots, diagonal = np.zeros((2, lower.shape[0]))
        if error := _call('pardiso_getdiag', self._handle, pivots, diagonal, 1):
            raise RuntimeError(f'PARDISO cannot report its pivots (error {error}).')
        return (pivots, self._order) if (pivots > 0).all() else None

    def factorize_definite(self, lower: Matrix) -> None:
        if self.factorize(lower) is None:
            raise SingularError('a pivot vanishes')

    def solve(self, rhs: Array) -> Array:
        solution = np.empty(rhs.shape, order='F')
        if rhs.size:
            self._run(_SOLVE, np.asfortranarray(rhs, dtype=float), solution)
        return solution

    def _analyse(self) -> None:
        size = self._lower.shape[0]
        key = (size, zlib.crc32(self._lower.indices))
        with _ordering_lock:
            if key not in _orderings:
                self._order, self._settings[_PERMUTATION] = np.zeros(size, np.int32), _RETURNED
                self._run(_ANALYSE)
                _orderings[key] = self._order.copy()
                if len(_orderings) > _ORDERINGS_KEPT:
                    del _orderings[next(iter(_orderings))]
                return
            self._order, self._settings[_PERMUTATION] = _orderings[key].copy(), _GIVEN
        self._run(_ANALYSE)

    def _run(self, phase: int, rhs: Array | None = None, solution: Array | None = None) -> bool:
        """Whether all pivots were positive. PARDISO reads the lower triangle by columns as the upper by rows."""
        lower = self._lower
        if rhs is None or solution is None:
            rhs = solution = np.zeros((1, 1))
        task = (self._handle, 1, 1, _POSITIVE_DEFINITE, phase)
        matrix = (lower.shape[0], lower.data, lower.indptr, lower.indices, self._order)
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
