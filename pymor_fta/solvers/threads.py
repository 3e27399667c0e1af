"""Control of threads."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

_single_core = ContextVar('single_core', default=False)


class Lock:
    """A reentrant lock that does not keep its owner from being pickled. A copy is a new lock."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type['Lock'], tuple[()]]:
        return Lock, ()


@cache
def _blas() -> list[LibController]:
    # Finding the loaded libraries takes milliseconds, as long as a reduced solve.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api='blas').lib_controllers


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Small dense calls are slower on several threads.

    Whichever thread has lowered a count restores it. Some libraries keep a count for each thread, and threadpoolctl
    lets only one thread at a time change that of OpenBLAS.
    """
    # threadpoolctl's own context takes as long as several small solves.
    before = [(library, count) for library in _blas() if (count := library.get_num_threads()) != 1]
    try:
        for library, _ in before:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in before:
            library.set_num_threads(count)
            if hasattr(library, 'clear_controlling_thread'):
                library.clear_controlling_thread()


@contextmanager
def single_core() -> Iterator[None]:
    """No threads for factorisations either. A pool has a worker for each core already."""
    token = _single_core.set(True)
    try:
        with single_blas_thread():
            yield
    finally:
        _single_core.reset(token)


def usable_cores() -> int:
    """The cores that this process may use, capped by `OMP_NUM_THREADS` as batch systems set it."""
    if _single_core.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count() or 1
    limit = os.environ.get('OMP_NUM_THREADS', '')
    return max(1, min(cores, int(limit))) if limit.isdecimal() else cores
