"""The table `[system]` of a structure M q'' + D q' + K q = B u + f."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymor_fta.io.matrices.arrays import Matrix, ShapeTest, prefix_errors
from pymor_fta.io.problem_file.values import (
    Sum,
    Term,
    ValueReader,
    as_matrix,
    as_vector,
    as_weight,
    is_vector,
    is_weight,
    shape_terms,
)
from pymor_fta.parameters.expression import Expression

STRUCTURE_KEYS = ('mass', 'damping', 'stiffness', 'C_velocity')

_SQUARE = ('stiffness', 'mass', 'damping')
_OUTPUTS = ('C', 'C_velocity')
_MAY_VARY_IN_TIME = ('damping', 'B', 'forcing')
_ARGUMENTS = {
    'mass': 'M',
    'damping': 'D',
    'stiffness': 'K',
    'C': 'Cp',
    'C_velocity': 'Cv',
    'initial_state': 'initial_data',
}


def read_structure(table: dict[str, object], reader: ValueReader) -> dict[str, Sum]:
    """The arguments of `LTVModel.from_second_order` that the table gives."""
    # As a multiple of the identity, a zero would have n outputs.
    table = {key: value for key, value in table.items() if key not in _OUTPUTS or value is False or value != 0}
    if not table.keys() & _OUTPUTS:
        raise ValueError('system: there is no output; give C for the displacements, C_velocity, or both')
    terms: dict[str, list[Term]] = {}

    def read(fits: ShapeTest, *keys: str) -> None:
        for key in filter(table.__contains__, keys):
            with prefix_errors(f'system.{key}'):
                terms[key] = reader.terms(table[key], fits)
                if key not in _MAY_VARY_IN_TIME:
                    _check_timeless(terms[key])

    read(is_weight, *_SQUARE)
    known = _unknowns(terms)
    read(lambda shape: known in (None, shape[0]) or shape == (1, known), 'B')
    read(lambda shape: known in (None, shape[1]) or shape == (known, 1), *_OUTPUTS)
    n = _unknowns(terms) or 1
    read(is_weight, 'product')
    read(is_vector, 'initial_state', 'forcing')
    shapes: dict[str, Callable[[Matrix], Matrix]] = {
        **dict.fromkeys(_SQUARE, partial(as_weight, size=n)),
        'B': partial(as_matrix, rows=n, columns=None),
        **dict.fromkeys(_OUTPUTS, partial(as_matrix, rows=None, columns=n)),
        'product': partial(as_weight, size=2 * n),
        **dict.fromkeys(('initial_state', 'forcing'), partial(_as_half_or_state, size=n)),
    }
    arguments = {}
    for key, entries in terms.items():
        with prefix_errors(f'system.{key}'):
            arguments[_ARGUMENTS.get(key, key)] = shape_terms(entries, shapes[key])
    rows = [arguments[name][0][1].shape[0] for name in ('Cp', 'Cv') if name in arguments]
    if rows[0] != rows[-1]:
        raise ValueError(f'system: C and C_velocity must have a row for each output, but have {rows[0]} and {rows[-1]}')
    return arguments


def _check_timeless(terms: list[Term]) -> None:
    for term in terms:
        if isinstance(term.coefficient, Expression) and 't' in term.coefficient.parameters:
            raise ValueError(f'it may depend on parameters, but not on the time t as {term.coefficient.text!r} does')


def _unknowns(terms: dict[str, list[Term]]) -> int | None:
    """The size of the first value that has one."""
    for key, entries in terms.items():
        for shape in (term.data.shape for term in entries if term.data.ndim):
            return max(shape) if len(shape) == 1 or is_vector(shape) else shape[1 if key in _OUTPUTS else 0]
    return None


def _as_half_or_state(data: Matrix, size: int) -> np.ndarray:
    length = max(data.shape, default=size)
    if length not in (size, 2 * size):
        raise ValueError(f'must be a vector of {size} or {2 * size} entries, but has the shape {data.shape}')
    return as_vector(data, length)
