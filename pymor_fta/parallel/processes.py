"""Helper processes on this machine, which take over a part of the caller's work.

They are loky's, since `multiprocessing` would fork a process that has threads, or run the user's script again. If one
fails, the caller does its work.
"""

import io
import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from types import BuiltinFunctionType, FunctionType
from typing import Any, TypeVar

from pymor_fta.messages import logger
from pymor_fta.parallel.resources import single_core

_Item = TypeVar('_Item')
_Result = TypeVar('_Result')

_TRUSTED_PACKAGES = {'pymor_fta', 'pymor', 'numpy', 'scipy', *sys.stdlib_module_names}
_ONE_THREAD = dict.fromkeys(('OMP_NUM_THREADS', 'OPENBLAS_NUM_THREADS', 'MKL_NUM_THREADS'), '1')
# In a new process, glibc would return the work arrays of each query to the system, for a tenth of the time.
_KEEP_MEMORY = dict.fromkeys(('MALLOC_MMAP_THRESHOLD_', 'MALLOC_TRIM_THRESHOLD_'), str(2**25))
# So long does a helper outlive a caller that was killed.
_IDLE_SECONDS = 60
# This runs before pyMOR is imported, which would join the caller's MPI job. Only the caller talks to the user.
_START = """
import os, pickle, sys
for stream in (1, 2):
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
sys.modules['mpi4py'] = None
from pymor_fta.parallel import processes
processes.work_of_this_helper = pickle.loads(function)
"""
work_of_this_helper: Callable[[Any], bytes]


def map_with_helpers(
    here: Callable[[_Item], _Result],
    there: Callable[[_Item], bytes],
    unpack: Callable[[bytes], _Result],
    items: Sequence[_Item],
    helpers: int,
) -> Iterator[_Result]:
    """Yield `here(item)` for the `items`, in order. For those that a helper has done, it is `unpack(there(item))`.

    The caller works too and never waits, so it loses no time while they start. No helper starts if `there` holds code
    of the user's, which might act differently in another process.
    """
    # The executable of a frozen program is that program.
    if not helpers or getattr(sys, 'frozen', False) or (executor := _executor(there, helpers)) is None:
        yield from map(here, items)
        return
    waiting, own = deque(range(len(items))), dict[int, _Result]()
    replies: dict[int, Future[bytes]] = {}
    try:
        greeting = _submit(executor, int)
        for index, item in enumerate(items):
            while index not in own and not (index in replies and replies[index].done()):
                is_ready = greeting.done() and not greeting.exception()
                while is_ready and len(waiting) > 1 and sum(not r.done() for r in replies.values()) < 2 * helpers:
                    handed = waiting.popleft()
                    replies[handed] = _submit(executor, _work_on, items[handed])
                claimed = waiting.popleft() if waiting else index
                own[claimed] = here(items[claimed])
            reply = replies.pop(index, None)
            if reply is None or index in own:
                yield own.pop(index)
            else:
                yield here(item) if reply.exception() else unpack(reply.result())
    finally:
        executor.shutdown(kill_workers=True)


def call_in_helper(function: Callable[..., _Result], *arguments: object, **options: object) -> _Result:
    """A long call of NumPy or SciPy. It does not hear Ctrl-C, but a caller that waits for it does, and ends it."""
    from loky import ProcessPoolExecutor

    if not getattr(sys, 'frozen', False):
        # A daemon may start no process, and asserts that. The errors of the function itself go to the caller.
        with suppress(OSError, NotImplementedError, AssertionError, BrokenExecutor):
            executor = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS)
            try:
                return executor.submit(function, *arguments, **options).result()
            finally:
                executor.shutdown(kill_workers=True)
    return function(*arguments, **options)


def _executor(function: object, helpers: int) -> Any:
    """loky's executor, or None if the caller has to work alone."""
    from loky import ProcessPoolExecutor

    packed, environment = io.BytesIO(), _KEEP_MEMORY | dict(os.environ) | _ONE_THREAD
    try:
        _LibraryPickler(packed).dump(function)
        start = _START, {'function': packed.getvalue()}
        return ProcessPoolExecutor(helpers, timeout=_IDLE_SECONDS, initializer=exec, initargs=start, env=environment)
    except Exception as error:
        logger.info(f'Working on one core, since the model cannot be sent to another process: {error}')
        return None


def _submit(executor: Any, *call: object) -> Future[bytes]:
    """Whatever goes wrong with a helper shows only in the future."""
    try:
        return executor.submit(*call)
    except Exception as error:
        failed: Future[bytes] = Future()
        failed.set_exception(error)
        return failed


def _work_on(item: object) -> bytes:
    with single_core():
        return work_of_this_helper(item)  # noqa: F821


class _LibraryPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType | BuiltinFunctionType):
            package = (value.__module__ or 'builtins').partition('.')[0]
            if package not in _TRUSTED_PACKAGES:
                raise pickle.PicklingError(f'{value!r} is no part of the library')
        return NotImplemented
