"""Between Python objects and the JSON values and arrays of the stored format, as its schema prescribes."""

import math
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import TypeGuard

import numpy as np
from pymor.parameters.functionals import ExpressionParameterFunctional, ParameterFunctional

from pymor_fta.io.files import prefix_errors
from pymor_fta.io.matrices.arrays import MAX_BYTES, MAX_DIMENSION
from pymor_fta.io.rom.archive import Arrays, Json
from pymor_fta.io.rom.schema import RECORDS
from pymor_fta.messages import name_of

_LIST, _EXTENDED = 'list of ', 'extended '
_ARRAYS = {'indices': (1, '<i8'), 'vector': (1, '<f8'), 'matrix': (2, '<f8')}
_SCALARS = {'text': str, 'flag': bool, 'count': int, 'number': float}


def encode(value: object, kind: str, arrays: Arrays) -> Json:
    """The JSON value of `value`. Its arrays are added to `arrays`, and stand in it by name."""
    if kind.startswith(_LIST) and isinstance(value, Iterable):
        return [encode(item, kind.removeprefix(_LIST), arrays) for item in value]
    options = kind.split(' or ')
    if value is None and 'null' in options:
        return None
    for name in options:
        if name in RECORDS and type(value) is RECORDS[name].python:
            record: dict[str, Json] = {'record': name}
            for field, (field_kind, source) in RECORDS[name].fields.items():
                with prefix_errors(field):
                    part = (attrgetter(source) if isinstance(source, str) else source)(value)
                    record[field] = encode(part, field_kind, arrays)
            return record
    plain = options[0].removeprefix(_EXTENDED)
    if plain in _ARRAYS:
        array = np.asarray(value)
        if 8 * array.size > MAX_BYTES:
            raise ValueError(f'an array of the shape {array.shape} is past the limit of {MAX_BYTES // 8} entries')
        member = f'arrays/{len(arrays)}.npy'
        arrays[member] = np.asarray(array, _ARRAYS[plain][1])
        return member
    if plain == 'sizes' and isinstance(value, Mapping):
        return {name: int(size) for name, size in value.items()}
    if plain in _SCALARS:
        scalar = _SCALARS[plain](value)
        return str(scalar) if isinstance(scalar, float) and not math.isfinite(scalar) else scalar
    raise ValueError(_why_not_stored(value))


def decode(value: Json, kind: str, arrays: Arrays) -> object:
    """The object for a JSON `value`. It uses up its `arrays`, so a small file cannot make a large model."""
    if kind.startswith(_LIST):
        if not isinstance(value, list):
            raise ValueError('expected a list')
        return tuple(decode(item, kind.removeprefix(_LIST), arrays) for item in value)
    options = kind.split(' or ')
    if value is None and 'null' in options:
        return None
    if isinstance(value, dict) and value.get('record') in [name for name in options if name in RECORDS]:
        return _decode_record(value, arrays)
    plain, extended = options[0].removeprefix(_EXTENDED), options[0].startswith(_EXTENDED)
    if plain in _ARRAYS and isinstance(value, str):
        return _take_array(value, *_ARRAYS[plain], extended, arrays)
    if plain == 'number' and _is_number(value, extended):
        return float(value)
    if plain == 'sizes' and isinstance(value, dict) and all(_is_count(size) and size for size in value.values()):
        return value
    if (plain == 'count' and _is_count(value)) or (plain in ('text', 'flag') and type(value) is _SCALARS[plain]):
        return value
    found = f'the record {value.get("record")!r}' if isinstance(value, dict) and 'record' in value else repr(value)
    raise ValueError(f'expected {kind}, but found {found[:60]}')


def _decode_record(value: dict[str, Json], arrays: Arrays) -> object:
    record = RECORDS[str(value['record'])]
    if odd := sorted((value.keys() - {'record'}) ^ record.fields.keys()):
        raise ValueError(f'the field {odd[0][:60]!r} is {"unknown" if odd[0] in value else "missing"}')
    fields = {}
    for field, (kind, source) in record.fields.items():
        with prefix_errors(field):
            fields[field if record.build else str(source)] = decode(value[field], kind, arrays)
    return (record.build or record.python)(**fields)


def _take_array(member: str, dimensions: int, dtype: str, extended: bool, arrays: Arrays) -> np.ndarray:
    if member not in arrays:
        raise ValueError(f'the array {member[:60]!r} is missing, or is used twice')
    array = arrays.pop(member)
    if array.ndim != dimensions or array.dtype != dtype or max(array.shape) > MAX_DIMENSION:
        raise ValueError(
            f'expected {dimensions} dimensions of at most {MAX_DIMENSION} and the type {dtype}, '
            f'but found the shape {array.shape} and the type {array.dtype.str}'
        )
    if (np.isnan(array) if extended else ~np.isfinite(array)).any():
        raise ValueError('an entry is NaN' if extended else 'an entry is NaN or infinite')
    return array


def _is_count(value: Json) -> bool:
    return type(value) is int and 0 <= value <= MAX_DIMENSION


def _is_number(value: Json, extended: bool) -> TypeGuard[float | str]:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return abs(value) <= float(np.finfo(float).max)
    return extended and value in ('inf', '-inf')


def _why_not_stored(value: object) -> str:
    kind = type(value).__name__
    if not isinstance(value, ParameterFunctional):
        return f'a {kind} is not part of the format. Save a model as a reductor of this package returns it.'
    cause = f'a {kind}, which is Python code'
    if type(value) is ExpressionParameterFunctional:
        cause = f"{value.expression!r}, which only pyMOR's eval can evaluate"
    return (
        f'the coefficient {name_of(value)!r} is {cause}, and a stored model holds no code. Write it as a scalar '
        "expression such as 'min(mu[0], 2 * mu[1]) * sin(t)' and reduce again, or keep the model with "
        'pymor.core.pickle.'
    )
