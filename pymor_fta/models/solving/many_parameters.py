"""The optimal controls for many parameters: in this process, with helper processes, or on a pool."""

import io
import math
import pickle
import time
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any, NoReturn, Protocol, TypeAlias

from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu, Parameters

from pymor_fta.messages import progress_bar
from pymor_fta.models.posing.arguments import parse_mu
from pymor_fta.models.posing.cost_arguments import check_weights
from pymor_fta.models.solution import ControlSolution, replace_lazily
from pymor_fta.models.solving.outcome import DeferredSweep
from pymor_fta.operators.affine import Affine
from pymor_fta.parallel.pools import batches_of, check_pool, mapper
from pymor_fta.parallel.processes import map_with_helpers
from pymor_fta.parallel.resources import usable_cores
from pymor_fta.parameters.coefficients import ANY_TIME
from pymor_fta.parameters.names import by_name, column_positions
from pymor_fta.types import InfeasibleError, MuLike, SingularError

# The work that is handed over at a time. On a pool each round ends with a wait, so rounds are longer.
_PORTION_SECONDS, _ROUND_SECONDS = 0.4, 2.0
# A helper takes about two seconds to start, and 150 MB.
_SECONDS_PER_HELPER, _MAX_HELPERS = 3.0, 7

# The solution at a parameter, or why there is none.
RowOutcome: TypeAlias = ControlSolution | ValueError


class RowCheck:
    """Finds what is wrong with a parameter, as far as that takes no solve."""

    def __init__(self, model: Any) -> None:
        full = getattr(model, 'fom', model)
        self._parameters, self._cost, self._grid = model.parameters, full.discrete_cost, full.system.time_grid
        records = (full.discrete_system, self._grid.held_at), (self._cost, self._grid.stages)
        sums = ((part, times) for record, times in records for part in _sums_in(record))
        self._parametric = [
            (part, ANY_TIME if part.timeless else times) for part, times in sums if part.variables - {'t'}
        ]

    def parsed(self, values: MuLike) -> Mu:
        """Raises a `ValueError` for wrong names or sizes, infinite coefficients, and weights that are not definite."""
        mu = parse_mu(self._parameters, values)
        for part, times in self._parametric:
            part.table(mu, times)
        check_weights(self._cost, self._grid, mu)
        return mu


def checked_rows(model: Any, parameters: Iterable[MuLike]) -> list[Mu]:
    """The `parameters` of `optimize_many`."""
    declared = model.parameters
    if not isinstance(parameters, Iterable) or isinstance(parameters, Mapping | Mu | str):
        raise ValueError(
            f'parameters must be a list of values for {dict(declared)}, but is a {type(parameters).__name__}. '
            'Put a single one in a list, and sample a ParameterSpace first.'
        )
    if hasattr(parameters, 'columns') and hasattr(parameters, 'to_numpy'):
        try:
            positions = column_positions(declared, map(str, parameters.columns))
        except ValueError as error:
            raise ValueError(f'parameters: {error}') from None
        parameters = [by_name(declared, row) for row in parameters.to_numpy()[:, positions].tolist()]
    check, rows = RowCheck(model), []
    for row, values in enumerate(parameters):
        try:
            rows.append(check.parsed(values))
        except ValueError as error:
            raise error_in_row(row, error) from None
    return rows


def error_in_row(row: int, error: ValueError) -> ValueError:
    kind = InfeasibleError if isinstance(error, InfeasibleError) else ValueError
    return kind(f'parameters, row {row}: {error}')


def _sums_in(*records: object) -> Iterator[Affine]:
    for record in records:
        if isinstance(record, Affine):
            yield record
        elif is_dataclass(record):
            yield from _sums_in(*(getattr(record, field.name) for field in fields(record)))


class Optimizer(Protocol):
    parameters: Parameters

    def optimize(self, mu: MuLike = None, certify: bool = True) -> ControlSolution: ...


def optimize_many(
    model: Optimizer, parameters: Iterable[MuLike], certify: bool, pool: WorkerPool | None, progress: bool | None
) -> list[ControlSolution]:
    """See `ControlModel.optimize_many`."""
    check_pool(pool)
    solutions: list[ControlSolution] = []
    try:
        with closing(outcomes_of(model, checked_rows(model, parameters), certify, pool, progress)) as outcomes:
            for outcome in outcomes:
                if isinstance(outcome, ValueError):
                    raise error_in_row(len(solutions), outcome) from outcome
                solutions.append(outcome)
    except BaseException as error:
        # Whatever ends the work, also Ctrl-C or a lack of memory, the finished rows are not lost.
        error.solutions = solutions  # type: ignore[attr-defined]
        raise
    return solutions


def outcomes_of(
    model: Optimizer, rows: Sequence[Mu], certify: bool, pool: WorkerPool | None, progress: bool | None
) -> Generator[RowOutcome, None, None]:
    """The outcome of each row, in order and as they come. Closing it ends the work."""
    query = _Query(model, certify)
    portions = _on_pool(query, rows, pool) if pool else _on_this_machine(query, rows)
    with closing(portions), progress_bar('optimize', progress, len(rows)) as bar:
        for portion in portions:
            bar.update(len(portion))
            yield from portion


@dataclass(frozen=True)
class _Query:
    """What is asked at each parameter."""

    model: Optimizer
    certify: bool

    def answer(self, rows: Sequence[Mu]) -> list[RowOutcome]:
        return [self._outcome(mu) for mu in rows]

    def answer_remotely(self, rows: Sequence[Mu]) -> bytes:
        """The answer of another process, with the warnings that nobody would see there."""
        with warnings.catch_warnings(record=True, action='always') as caught:
            outcomes = [
                _with_final_time_adjoint(outcome) if isinstance(outcome, ControlSolution) else outcome
                for outcome in self.answer(rows)
            ]
        return pack(self.model, (outcomes, [warning.message for warning in caught or ()]))

    def receive(self, packed: bytes) -> list[RowOutcome]:
        outcomes, messages = unpack(self.model, packed)
        for message in messages:
            warnings.warn(message, stacklevel=1)
        return outcomes

    def _outcome(self, mu: Mu) -> RowOutcome:
        try:
            return self.model.optimize(mu, self.certify)
        except ValueError as error:
            return error


def _on_this_machine(query: _Query, rows: Sequence[Mu]) -> Generator[list[RowOutcome], None, None]:
    """The first rows show how long one takes, and so whether helpers pay."""
    done, seconds = 0, 0.0
    while done < len(rows) and seconds < _PORTION_SECONDS:
        start = time.perf_counter()
        first = query.answer(rows[done : done + 1])
        done, seconds = done + 1, seconds + time.perf_counter() - start
        yield first
    if done == len(rows):
        return
    helpers = _useful_helpers(query.model, seconds / done * (len(rows) - done))
    portions = batches_of(rows[done:], done if helpers else 1)
    yield from map_with_helpers(query.answer, query.answer_remotely, query.receive, portions, helpers)


def _useful_helpers(model: Optimizer, seconds: float) -> int:
    """Only reduced models get any. A full one has threads and needs the memory, and an adaptive one has to learn."""
    system = getattr(model, 'system', None)
    if system is None or not system.discrete_system.projected:
        return 0
    return min(usable_cores() - 1, _MAX_HELPERS, int(seconds / _SECONDS_PER_HELPER))


def _on_pool(query: _Query, rows: Sequence[Mu], pool: WorkerPool) -> Generator[list[RowOutcome], None, None]:
    """Rounds with a portion for each worker. They grow until they hide the time that the messages take."""
    done, size = 0, 1
    with mapper(pool, query) as map_portions:
        while batch := rows[done : done + size * len(pool)]:
            start = time.perf_counter()
            replies = map_portions(_Query.answer_remotely, batches_of(batch, math.ceil(len(batch) / len(pool))))
            if time.perf_counter() - start < _ROUND_SECONDS:
                size *= 2
            done += len(batch)
            yield from map(query.receive, replies)


def pack(model: Any, message: object) -> bytes:
    """A `message` that holds solutions of `model`, for its way back from another process.

    They refer to parts of their model, some of which have the full dimension. Both sides hold the model, so those
    parts travel as their numbers in a list.
    """
    buffer = io.BytesIO()
    _Packer(buffer, _parts_of(model)).dump(message)
    return buffer.getvalue()


def unpack(model: Any, packed: bytes) -> Any:
    """The message, with solutions that refer to this copy of the `model`."""
    return _Unpacker(io.BytesIO(packed), _parts_of(model)).load()


def _with_final_time_adjoint(solution: ControlSolution) -> ControlSolution:
    """An adaptive model defers it, and its reductor would have to travel along."""
    try:
        return replace_lazily(solution, final_time_adjoint=solution.final_time_adjoint)
    except SingularError as error:
        return replace_lazily(solution, final_time_adjoint=partial(_refuse, str(error)))


def _refuse(reason: str) -> NoReturn:
    raise SingularError(reason)


def _parts_of(model: Any) -> list[object]:
    parts = [model.solution_space, getattr(model, 'fom', model).system.discrete_system]
    if getattr(model, 'output_basis', None) is not None:
        parts.append(model.output_basis)
    if getattr(model, 'input_compression', None) is not None:
        parts.append(model.input_compression.basis)
    return parts


class _Packer(pickle.Pickler):
    def __init__(self, buffer: io.BytesIO, parts: Sequence[object]) -> None:
        super().__init__(buffer)
        self._numbers = {id(part): number for number, part in enumerate(parts)}

    def persistent_id(self, value: object) -> int | None:
        return self._numbers.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        # A sweep on a system that both sides hold can stay deferred.
        if isinstance(value, DeferredSweep) and id(value.args[0]) in self._numbers:
            return DeferredSweep, (value.func, *value.args)
        return NotImplemented


class _Unpacker(pickle.Unpickler):
    def __init__(self, buffer: io.BytesIO, parts: Sequence[object]) -> None:
        super().__init__(buffer)
        self._parts = parts

    def persistent_load(self, number: int) -> object:
        return self._parts[number]
