"""Solutions on their way back from another process.

They refer to parts of their model, some of which have the full dimension. Both sides hold the model, so those parts
travel as their numbers in a list.
"""

import io
import pickle
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

from pymor_fta.models.queries.outputs import DeferredSweep
from pymor_fta.models.solution import ControlSolution, replace_lazily
from pymor_fta.types import SingularError


def pack(model: Any, message: object) -> bytes:
    """A `message` that holds solutions of `model`."""
    buffer = io.BytesIO()
    _Packer(buffer, _parts_of(model)).dump(message)
    return buffer.getvalue()


def unpack(model: Any, packed: bytes) -> Any:
    """The message, with solutions that refer to this copy of the `model`."""
    return _Unpacker(io.BytesIO(packed), _parts_of(model)).load()


def with_final_time_adjoint(solution: ControlSolution) -> ControlSolution:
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
