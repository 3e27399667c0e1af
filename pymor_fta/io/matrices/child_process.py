"""Calls in a process of their own, for parsers that can crash, hang or take all memory on a damaged file.

One child serves all calls, because its start takes longer than most files do. It ends with the program.
"""

import atexit
import json
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pymor_fta.io.matrices.arrays import Matrix

SECONDS = 30.0
SECONDS_PER_BYTE = 1e-6

# An empty module stands in for the package, whose import would load pyMOR and take seconds.
_START = f"""
import json, sys, types
sys.path[:] = json.loads(sys.argv[1])
sys.modules['pymor_fta'] = types.ModuleType('pymor_fta')
sys.modules['pymor_fta'].__path__ = [sys.argv[2]]
from {__name__} import serve
serve()
"""
_READY = b'ready\n'


class _Child:
    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self.lock = threading.Lock()

    def running(self) -> subprocess.Popen[bytes]:
        if self.process is not None and self.process.poll() is None:
            return self.process
        self.stop()
        paths = json.dumps([str(path) for path in sys.path])
        command = [sys.executable, '-P', '-c', _START, paths, str(Path(__file__).parents[2])]
        # The buffers of BLAS threads would count against the limit on memory.
        environment = os.environ | {'OPENBLAS_NUM_THREADS': '1', 'MKL_NUM_THREADS': '1'}
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        )
        assert self.process.stdout is not None
        # Whatever a site prints at the start of Python comes first.
        if not any(line.endswith(_READY) for line in self.process.stdout):
            raise ValueError(f'it is read in a child process, but {sys.executable} did not start with SciPy')
        return self.process

    def stop(self) -> None:
        if self.process is not None:
            with suppress(OSError), self.process as process:
                process.kill()
            self.process = None


_child = _Child()
atexit.register(_child.stop)
if hasattr(os, 'register_at_fork'):
    # Two processes must not talk through the same pipes.
    os.register_at_fork(after_in_child=lambda: _Child.__init__(_child))


def read_in_child(read: Callable[[bytes, str | None], Matrix], data: bytes, key: str | None) -> Matrix:
    """`read(data, key)`. Whatever goes wrong there is a `ValueError` here."""
    seconds = SECONDS + SECONDS_PER_BYTE * len(data)
    with _child.lock:
        try:
            answer = _exchange(_child.running(), (read, data, key), seconds)
        except BaseException:
            # After an interrupt, too, an answer may be left in the pipe.
            _child.stop()
            raise
    if isinstance(answer, str):
        raise ValueError(answer)
    return answer


def _exchange(process: subprocess.Popen[bytes], request: object, seconds: float) -> Matrix | str:
    assert process.stdin is not None
    assert process.stdout is not None
    deadline, timer = time.monotonic() + seconds, threading.Timer(seconds, process.kill)
    timer.start()
    try:
        pickle.dump(request, process.stdin, protocol=5)
        process.stdin.flush()
        # The child wrote this pickle. None is ever taken from the file.
        return pickle.load(process.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        cause = f'did not finish in {seconds:.0f} s' if time.monotonic() >= deadline else 'crashed'
        raise ValueError(f'the MATLAB file is probably damaged: its parser {cause}') from None
    finally:
        timer.cancel()


def limit_memory(size: int) -> None:
    """Let the child take no more than `size` bytes until its next call, on systems that can enforce that."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        _, hard = resource.getrlimit(resource.RLIMIT_DATA)
        resource.setrlimit(resource.RLIMIT_DATA, (size if hard == resource.RLIM_INFINITY else min(size, hard), hard))


def serve() -> None:
    """The life of the child: answer each request with a matrix or a message, until the parent is gone."""
    warnings.simplefilter('ignore')
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(sys.stdout.fileno()), 'wb')
    sys.stdout.flush()
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    answers.write(_READY)
    answers.flush()
    while requests.peek(1):  # type: ignore[union-attr]
        pickle.dump(_answer(*pickle.load(requests)), answers, protocol=5)
        answers.flush()


def _answer(read: Callable[[bytes, str | None], Matrix], data: bytes, key: str | None) -> Matrix | str:
    try:
        return read(data, key)
    except ValueError as error:
        return str(error)
    except MemoryError:
        return 'it declares sizes that its content does not fill, or that do not fit into memory'
    except Exception as error:
        return f'the MATLAB file is damaged or cut short ({error})'
    finally:
        limit_memory(sys.maxsize)
