"""Work on pyMOR's worker pools."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from pymor.core.pickle import dumps, loads
from pymor.parallel.interface import WorkerPool

Mapper = Callable[[Callable[..., Any], Sequence[Any]], list[Any]]


def check_pool(pool: Any) -> None:
    if not isinstance(pool, WorkerPool | None):
        raise ValueError(f'pool must be a pyMOR WorkerPool, but is a {type(pool).__name__}.')


@contextmanager
def mapper(pool: WorkerPool | None, shared: Any) -> Iterator[Mapper]:
    """Send `shared` to the workers once, and yield a map of `function(shared, item)` over items."""
    if not pool:
        yield lambda function, items: [function(shared, item) for item in items]
        return
    with ExitStack() as stack:
        try:
            # pyMOR's pickle handles lambdas. Unpacking happens under the guard below, where a failure cannot hang.
            packed = [dumps(shared)]
        except Exception as error:
            raise ValueError(f'pool: the model cannot be sent to the workers ({error}). Leave the pool out.') from error
        remote = stack.enter_context(pool.push(packed))

        def map_remotely(function: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
            outcomes = pool.map(_guarded, list(items), task=function, packed=remote) if items else []
            for failed, result in outcomes:
                if failed:
                    raise result
            return [result for _, result in outcomes]

        yield map_remotely


def _guarded(item: Any, task: Callable[..., Any], packed: list[Any]) -> tuple[bool, Any]:
    # Under MPI, an exception on one rank would leave the others waiting for ever.
    try:
        if len(packed) == 1:
            packed.append(loads(packed[0]))
        return False, task(packed[1], item)
    except BaseException as error:
        kind = ValueError if isinstance(error, ValueError) else RuntimeError
        return True, kind(f'A worker failed with {type(error).__name__}: {error}')
