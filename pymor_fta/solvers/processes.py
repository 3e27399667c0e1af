"""Helper processes on this machine, which take over a part of the caller's work.

`multiprocessing` would fork a process that has threads, or run the user's script again. A helper is a new interpreter
that imports this package alone. The caller works too, so it loses no time while they start, and no result if they fail.
"""

import io
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from types import BuiltinFunctionType, FunctionType
from typing import IO, Any, Generic, TypeVar

from pymor_fta.progress import logger
from pymor_fta.solvers.threads import single_core

_Item = TypeVar('_Item')
_Result = TypeVar('_Result')

_TRUSTED_PACKAGES = {'pymor_fta', 'pymor', 'numpy', 'scipy', *sys.stdlib_module_names}
_ONE_THREAD = dict.fromkeys(('OMP_NUM_THREADS', 'OPENBLAS_NUM_THREADS', 'MKL_NUM_THREADS'), '1')
# In a new process, glibc would return the work arrays of each query to the system, for a tenth of the time.
_KEEP_MEMORY = dict.fromkeys(('MALLOC_MMAP_THRESHOLD_', 'MALLOC_TRIM_THRESHOLD_'), str(2**25))
# What an import prints must not get among the replies, and a helper must not join the caller's MPI job.
_START = """
import os, sys
replies = os.fdopen(os.dup(1), 'wb')
os.dup2(2, 1)
sys.path[:], sys.modules['mpi4py'] = sys.argv[1:], None
from pymor_fta.solvers.processes import serve
serve(sys.stdin.buffer, replies)
"""


def map_with_helpers(
    here: Callable[[_Item], _Result],
    there: Callable[[_Item], bytes],
    unpack: Callable[[bytes], _Result],
    items: Sequence[_Item],
    helpers: int,
) -> Iterator[_Result]:
    """Yield `here(item)` for the `items`, in order. For those that a helper gets to first, it is `unpack(there(item))`.

    No helper starts if `there` holds code of the user's, which might act differently in another process.
    """
    work = _SharedWork(items)
    own: dict[int, _Result] = {}
    with ExitStack() as stack:
        if helpers and (function := _packed(there)) is not None:
            for _ in range(helpers):
                _start_helper(function, work, stack)
        for index, item in enumerate(items):
            while not work.replies[index].done() and (claimed := work.claim()) is not None:
                own[claimed] = here(items[claimed])
                work.replies[claimed].set_result(None)
            if (reply := work.replies[index].result()) is not None:
                yield unpack(reply)
            else:
                yield own.pop(index) if index in own else here(item)
            del work.replies[index]


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """The life of a helper. The first request is the function, and the others are its arguments."""
    function = pickle.load(requests)
    with single_core(), suppress(EOFError):
        _send(replies, b'ready')
        while True:
            _send(replies, function(pickle.load(requests)))


class _SharedWork(Generic[_Item]):
    """The items, and for each a helper's reply. That is None if the caller has done the item, or still has to."""

    def __init__(self, items: Sequence[_Item]) -> None:
        self.items, self._unclaimed = items, deque(range(len(items)))
        self.replies: dict[int, Future[bytes | None]] = {index: Future() for index in self._unclaimed}

    def claim(self) -> int | None:
        try:
            return self._unclaimed.popleft()
        except IndexError:
            return None


class _LibraryPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType | BuiltinFunctionType):
            package = (value.__module__ or 'builtins').partition('.')[0]
            if package not in _TRUSTED_PACKAGES:
                raise pickle.PicklingError(f'{value!r} is no part of the library')
        return NotImplemented


def _packed(function: object) -> bytes | None:
    buffer = io.BytesIO()
    try:
        _LibraryPickler(buffer).dump(function)
    except Exception as error:
        logger.info(f'Working on one core, since the model cannot be sent to another process: {error}')
        return None
    return buffer.getvalue()


def _start_helper(function: bytes, work: _SharedWork[_Item], stack: ExitStack) -> None:
    """The helper works until the `stack` closes."""
    # The executable of a frozen program is that program.
    if not sys.executable or getattr(sys, 'frozen', False):
        return
    command, pipe = [sys.executable, '-c', _START, *map(str, sys.path)], subprocess.PIPE
    try:
        process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=_KEEP_MEMORY | os.environ | _ONE_THREAD
        )
    except OSError as error:
        logger.info(f'A helper process did not start: {error}')
        return
    feeder = threading.Thread(target=_feed, args=(process, function, work), daemon=True)
    stack.callback(feeder.join)
    stack.callback(process.kill)
    feeder.start()


def _feed(process: subprocess.Popen[bytes], function: bytes, work: _SharedWork[_Item]) -> None:
    """Hand items to one helper. If it fails or is ended, in whatever way, its item goes back to the caller."""
    assert process.stdin is not None and process.stdout is not None
    with suppress(Exception), process:
        process.stdin.write(function)
        process.stdin.flush()
        pickle.load(process.stdout)
        while (index := work.claim()) is not None:
            reply = None
            try:
                _send(process.stdin, work.items[index])
                reply = pickle.load(process.stdout)
            finally:
                work.replies[index].set_result(reply)


def _send(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()
