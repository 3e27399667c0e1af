"""The values of a problem file: numbers, lists, files and sums of terms, shaped for their place."""

import math
import os
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import Matrix, ShapeTest, check_shape, prefix_errors
from pymor_fta.io.matrices.matrix_file import read_matrix
from pymor_fta.io.matrices.text import NUMBER
from pymor_fta.parameters.expression import Expression, describe_unknown

MAX_TERMS = 1000

# A sum as the models take it: pairs of a coefficient and an array.
Sum = list[tuple[Expression | float, Matrix]]


@dataclass(frozen=True)
class Term:
    """One summand. A number has no dimension in `data`, a list one, and a file or a list of rows two."""

    coefficient: Expression | float
    data: Matrix
    source: str


def check_table(table: object, required: Collection[str], optional: Collection[str]) -> dict[str, object]:
    """`table`, if it has all required keys and no unknown one."""
    if not isinstance(table, dict):
        raise ValueError(f'must be a table with the keys {", ".join([*required, *optional])}, not {show(table)}')
    for key in table:
        if key not in required and key not in optional:
            raise ValueError(describe_unknown('key', key, [*required, *optional]))
    for key in required:
        if key not in table:
            raise ValueError(f'the key {key!r} is missing')
    return table


def show(value: object) -> str:
    """A value, cut to fit into a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + '...'


def read_number(value: object, *, infinite: bool = False) -> float:
    """A TOML number as a float."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        hint = '; remove the quotes' if isinstance(value, str) and NUMBER.fullmatch(value[:100]) else ''
        raise ValueError(f'{show(value)} is not a number{hint}')
    if isinstance(value, int) and value.bit_length() > 1023:
        raise ValueError('a number is too large for double precision')
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise ValueError(f'{value} is not a finite number')
    return float(value)


def read_count(value: object, limit: int) -> int:
    """A whole number from 1 to `limit`."""
    number = read_number(value)
    if not number.is_integer() or not 1 <= number <= limit:
        raise ValueError(f'must be a whole number from 1 to the limit of {limit}, not {show(value)}')
    return int(number)


@dataclass(frozen=True)
class ValueReader:
    """Reads values whose files lie in `folder` and whose expressions may use the parameters `declared`."""

    folder: Path
    declared: dict[str, int]

    def terms(self, value: object, fits: ShapeTest, *, infinite: bool = False) -> list[Term]:
        """The summands of any value. `fits` is that of `read_matrix`; `infinite` admits inf among numbers."""
        if not (isinstance(value, list) and _lists_terms(value)):
            return [self._term(value, fits, infinite)]
        if len(value) > MAX_TERMS:
            raise ValueError(f'its {len(value)} terms are past the limit of {MAX_TERMS}')
        terms = []
        for number, entry in enumerate(value, 1):
            with prefix_errors(f'term {number}'):
                terms.append(self._term(entry, fits, infinite))
        return terms

    def _term(self, value: object, fits: ShapeTest, infinite: bool) -> Term:
        term = check_table(value, (), ('matrix', 'coefficient')) if isinstance(value, dict) else {'matrix': value}
        with prefix_errors('coefficient'):
            coefficient = self._read_coefficient(term.get('coefficient', 1))
        matrix = term.get('matrix', 1)
        if isinstance(matrix, str):
            return Term(coefficient, self._read_file(matrix, fits), matrix)
        return Term(coefficient, _read_numbers(matrix, infinite), show(matrix))

    def _read_coefficient(self, value: object) -> Expression | float:
        if not isinstance(value, str):
            return read_number(value)
        expression = Expression(value, self.declared)
        return expression if expression.parametric else read_number(expression.evaluate())

    def _read_file(self, reference: str, fits: ShapeTest) -> Matrix:
        if not reference.strip():
            raise ValueError('the file name is empty')
        if len(reference) > 4096 or re.search('[\0-\x1f\ufffd]', reference):
            raise ValueError(f'{show(reference)} is not a file name; use / in paths, and save the problem as UTF-8')
        name, key = reference.strip().replace('\\', '/'), None
        # The colon of a Windows drive is followed by a slash, which no key has.
        if (match := re.fullmatch(r'(.+):([^/]+)', name)) and not os.path.exists(self.folder / name):
            name, key = match[1].strip(), match[2].strip()
        try:
            return read_matrix(self.folder / name, key, fits=fits)
        except FileNotFoundError as error:
            raise FileNotFoundError(f'{error}{self._explain_missing(reference)}') from None

    def _explain_missing(self, reference: str) -> str:
        if NUMBER.fullmatch(reference):
            return '; for a number, remove the quotes'
        try:
            Expression(reference, self.declared)
        except ValueError:
            return ''
        return f'; for an expression, write {{ coefficient = "{reference}" }}'


def _lists_terms(entries: list[object]) -> bool:
    """Whether a list is a sum of tables or files, and not the numbers of one array."""
    kinds = {type(entry) for entry in entries}
    return dict in kinds or kinds == {str}


def _read_numbers(value: object, infinite: bool) -> np.ndarray:
    if not isinstance(value, list):
        return np.array(read_number(value, infinite=infinite))
    if not value or value[0] == []:
        raise ValueError('the list is empty')
    if not all(isinstance(row, list) for row in value):
        return np.array([read_number(entry, infinite=infinite) for entry in value])
    if len({len(row) for row in value}) > 1:
        raise ValueError('the rows differ in length')
    return np.array([[read_number(entry, infinite=infinite) for entry in row] for row in value])


def is_square(shape: tuple[int, ...]) -> bool:
    """Whether `shape` is that of a square matrix."""
    return shape[0] == shape[1]


def is_vector(shape: tuple[int, ...]) -> bool:
    """Whether `shape` is that of a row or a column."""
    return 1 in shape


def is_weight(shape: tuple[int, int]) -> bool:
    """Whether `shape` is that of a square matrix, or of its diagonal."""
    # Two lines of two numbers are a matrix, not a diagonal with decimal commas.
    return is_square(shape) or (is_vector(shape) and max(shape) > 2)


def _to_dense(data: Matrix) -> np.ndarray:
    """`data` as an array, within the limit on dense arrays."""
    if isinstance(data, np.ndarray):
        return data
    check_shape(data.shape, dense=True)
    return data.toarray()


def as_vector(data: Matrix, size: int) -> np.ndarray:
    """A vector of `size` entries from a number, a list, a row or a column."""
    if data.ndim == 0:
        return np.full(size, data)
    if data.shape not in ((size,), (size, 1), (1, size)):
        raise ValueError(f'must be a vector of {size} entries, but has the shape {data.shape}')
    return _to_dense(data).ravel()


def as_matrix(data: Matrix, rows: int | None, columns: int | None) -> Matrix:
    """A matrix of the given sizes, one of which may be open. A number scales the identity; a list is a diagonal."""
    size = rows or columns or 1
    if data.ndim < 2:
        if data.ndim == 1 and len(data) != size:
            raise ValueError(f'a list is a diagonal, which must have {size} entries here, not {len(data)}')
        return sp.diags_array(as_vector(data, size), format='csc')

    def fits(shape: tuple[int, ...]) -> bool:
        return rows in (None, shape[0]) and columns in (None, shape[1])

    if fits(data.shape):
        return data
    is_transposed = fits(data.shape[::-1])
    if is_transposed and is_vector(data.shape):
        return data.T
    wanted = ' and '.join(f'{count} {kind}' for count, kind in ((rows, 'rows'), (columns, 'columns')) if count)
    raise ValueError(f'must have {wanted}, but has the shape {data.shape}' + '; is it transposed?' * is_transposed)


def as_weight(data: Matrix, size: int) -> Matrix:
    """A square matrix, for which a stored vector, such as a lumped mass, is the diagonal."""
    if data.ndim == 2 and size > 1 and data.shape in ((size, 1), (1, size)):
        data = as_vector(data, size)
    return as_matrix(data, size, size)


def as_signal(data: Matrix, size: int, steps: int) -> np.ndarray:
    """A vector of `size` entries, or a table (size, steps) of its values in time."""
    if data.shape == (size, steps) or (size == 1 and data.shape in ((steps,), (steps, 1))):
        return _to_dense(data).reshape(size, steps)
    if data.shape not in ((), (size,), (size, 1), (1, size)):
        raise ValueError(f'must have {size} entries or the shape {(size, steps)}, but has the shape {data.shape}')
    return as_vector(data, size)


def shape_terms(terms: list[Term], shape: Callable[[Matrix], Matrix]) -> Sum:
    """The terms as the models take them, each passed through `shape`."""
    shaped = []
    for term in terms:
        with prefix_errors(term.source):
            shaped.append((term.coefficient, shape(term.data)))
    return shaped
