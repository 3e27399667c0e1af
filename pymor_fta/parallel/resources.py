"""The cores and the memory that this process may use."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path
from typing import TypeVar

import psutil
from threadpoolctl import LibController, ThreadpoolController

_Result = TypeVar('_Result')
_single_core = ContextVar('single_core', default=False)
_OWN_GROUPS, _GROUPS = Path('/proc/self/cgroup'), Path('/sys/fs/cgroup')
# For the controllers of a control group: the folder of its version, and the file with its limit.
_LIMIT_FILES = {'': ('', 'memory.max'), 'memory': ('memory', 'memory.limit_in_bytes')}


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


@contextmanager
def alongside(work: Callable[[], _Result], threaded: bool) -> Iterator[Callable[[], _Result]]:
    """Yields a function for the result of `work`. If `threaded`, a second thread does it during the block."""
    with ThreadPoolExecutor(1) as executor:
        # The context holds NumPy's handling of overflow.
        yield executor.submit(copy_context().run, work).result if threaded else work


def usable_cores() -> int:
    """The cores that this process may use, capped by `OMP_NUM_THREADS` as batch systems set it."""
    if _single_core.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count() or 1
    limit = os.environ.get('OMP_NUM_THREADS', '')
    return max(1, min(cores, int(limit))) if limit.isdecimal() else cores


def spare_memory() -> float:
    """In bytes: the least that the machine, `ulimit`, a container or a batch system leaves."""
    process = psutil.Process()
    used, spare = process.memory_info(), [psutil.virtual_memory().available]
    if psutil.LINUX:
        for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                spare.append(limit - taken)
        spare += [limit - used.rss for limit in _group_limits()]
    return max(min(spare), 0)


def _group_limits() -> Iterator[int]:
    """Of the process's control group, and of each group that holds it."""
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else ():
        _, controllers, path = line.split(':', 2)
        if controllers in _LIMIT_FILES:
            (folder, name), group = _LIMIT_FILES[controllers], Path(path.lstrip('/'))
            for holder in (group, *group.parents):
                with suppress(OSError, ValueError):  # A group without a limit has no such file, or the word 'max'.
                    yield int((_GROUPS / folder / holder / name).read_text())
