"""Work on pyMOR's worker pools."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Protocol, TypeVar

from pymor.core.pickle import dumps, loads
from pymor.parallel.interface import WorkerPool

from pymor_fta.parallel.resources import single_core

_Shared = TypeVar('_Shared')
_Shared_co = TypeVar('_Shared_co', covariant=True)
_Item = TypeVar('_Item')
_Result = TypeVar('_Result')


class Mapper(Protocol[_Shared_co]):
    def __call__(self, function: Callable[[_Shared_co, _Item], _Result], items: Sequence[_Item]) -> list[_Result]: ...


def batches_of(items: Sequence[_Item], size: int) -> list[Sequence[_Item]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def check_pool(pool: object) -> None:
    if not isinstance(pool, WorkerPool | None):
        raise ValueError(f'pool must be a pyMOR WorkerPool, but is a {type(pool).__name__}.')


@contextmanager
def mapper(pool: WorkerPool | None, shared: _Shared) -> Iterator[Mapper[_Shared]]:
    """Send `shared` to the workers once, and yield a map of `function(shared, item)` over items.

    Under MPI, an exception on one rank leaves the others waiting for ever. So everything travels as bytes of pyMOR's
    pickle, which handles lambdas, and a worker unpacks, works and packs under one guard.
    """
    if not pool:
        yield lambda function, items: [function(shared, item) for item in items]
        return
    try:
        packed = [dumps(shared)]
    except Exception as error:
        raise ValueError(f'pool: the model cannot be sent to the workers ({error}). Leave the pool out.') from error
    with _reporting_losses():
        remote = pool.push(packed)

    def map_remotely(function: Callable[[_Shared, _Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        tasks = [dumps((function, item)) for item in items]
        with _reporting_losses():
            outcomes = pool.map(_guarded, tasks, packed=remote) if tasks else []
        for outcome in outcomes:
            if isinstance(outcome, BaseException):
                raise outcome
        return [loads(outcome) for outcome in outcomes]

    try:
        yield map_remotely
    finally:
        # A pool that has lost a worker cannot tidy up, and that must not hide the first error.
        with suppress(Exception):
            remote.remove()


@contextmanager
def _reporting_losses() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RuntimeError(f'pool: a worker has died, or cannot import pymor_fta ({error})') from error


def _guarded(task: bytes, packed: list[object]) -> bytes | BaseException:
    try:
        if len(packed) == 1:
            packed.append(loads(packed[0]))
        function, item = loads(task)
        with single_core():
            return dumps(function(packed[1], item))
    except KeyboardInterrupt:
        return KeyboardInterrupt()
    except BaseException as error:
        kind = ValueError if isinstance(error, ValueError) else RuntimeError
        failure = kind(f'A worker failed with {type(error).__name__}: {error}')
        failure.add_note(traceback.format_exc())
        return failure
