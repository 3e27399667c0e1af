"""The terms of a value: numbers, lists and files, each with its coefficient and the keys that say how to read it."""

import json
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pymor_fta.io.matrices.arrays import Matrix, ShapeTest, prefix_errors
from pymor_fta.io.matrices.matrix_file import read_file, with_columns
from pymor_fta.io.matrices.tables.reader import Columns
from pymor_fta.io.matrices.tables.table import Table
from pymor_fta.io.matrices.text import NUMBER
from pymor_fta.io.problem_file.entries import EntryList, Numbering, read_entries
from pymor_fta.io.problem_file.places import Shape
from pymor_fta.io.problem_file.values import check_table, read_number, read_numbers, show
from pymor_fta.messages import describe_unknown
from pymor_fta.parameters.expression import Expression

MAX_TERMS = 1000

_KEYS = 'matrix', 'coefficient', 'transpose', 'symmetric', 'columns', 'format'
_FORMATS = ['entries', 'dense']

# A sum as the models take it: pairs of a coefficient and an array.
Sum = list[tuple[Expression | float, Matrix]]


@dataclass(frozen=True)
class Term:
    """One summand. A number has no dimension in its table, a list one, and a file or a list of rows two."""

    coefficient: Expression | float
    table: Table
    keys: dict[str, object]
    """The term as it is written."""
    entries: EntryList | None = None

    @property
    def is_file(self) -> bool:
        return isinstance(self.keys.get('matrix'), str)

    @property
    def source(self) -> str:
        """What a message calls the term."""
        return str(self.keys['matrix']) if self.is_file else show(self.keys.get('matrix', 1))

    @property
    def is_open_to_doubt(self) -> bool:
        """Whether it is a dense table of which the user has not said what its numbers stand for."""
        return 'format' not in self.keys and isinstance(self.table.values, np.ndarray) and self.table.values.ndim == 2

    def oriented(self, shape: Shape) -> Shape:
        """A `shape` of the table, as the problem sees it."""
        return shape[::-1] if self.keys.get('transpose') else shape

    def remedy(self, key: str, value: object) -> str:
        """The advice to give the term one more key."""
        addition = f'{key} = {json.dumps(value, ensure_ascii=False)}'
        if self.is_file and len(self.keys) == 1:
            return f'write {{ matrix = {json.dumps(self.source, ensure_ascii=False)}, {addition} }}'
        return f'give its term the key {addition}'


@dataclass(frozen=True)
class TermReader:
    """Reads values whose files lie in `folder` and whose expressions may use the parameters `declared`."""

    folder: Path
    declared: dict[str, int]
    numbering: Numbering = field(default_factory=Numbering)
    files: list[Path] = field(default_factory=list)
    """Those that it has read."""

    def terms(self, value: object, fits: ShapeTest, *, infinite: bool = False) -> list[Term]:
        """The summands of any value. `fits` is that of `read_file`; `infinite` admits inf among numbers."""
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
        keys = _checked_keys(value) if isinstance(value, dict) else {'matrix': value}
        with prefix_errors('coefficient'):
            coefficient = self._read_coefficient(keys.get('coefficient', 1))
        matrix, columns = keys.get('matrix', 1), _read_columns(keys.get('columns'))
        if isinstance(matrix, str):
            table = self._read_file(matrix, _shape_test(fits, keys, columns), columns, infinite)
        else:
            table = Table(read_numbers(matrix, infinite))
            if table.values.ndim < 2 and (misplaced := [key for key in ('columns', 'format') if key in keys]):
                raise ValueError(f'{misplaced[0]} needs a file or a list of rows as the matrix')
            table = with_columns(table, columns)
        term = Term(coefficient, table, keys)
        # A sparse file is a list of entries by itself.
        if keys.get('format') != 'entries' or not isinstance(table.values, np.ndarray):
            return term
        with prefix_errors(term.source):
            return Term(coefficient, table, keys, read_entries(table, self.numbering, is_ordered=bool(columns)))

    def _read_coefficient(self, value: object) -> Expression | float:
        if not isinstance(value, str):
            return read_number(value)
        expression = Expression(value, self.declared)
        return expression if expression.parametric else read_number(expression.evaluate())

    def _read_file(self, reference: str, fits: ShapeTest, columns: Columns, infinite: bool) -> Table:
        if not reference.strip():
            raise ValueError('the file name is empty')
        if len(reference) > 4096 or re.search('[\0-\x1f\ufffd]', reference):
            raise ValueError(f'{show(reference)} is not a file name; use / in paths, and save the problem as UTF-8')
        name, key = reference.strip().replace('\\', '/'), None
        # The colon of a Windows drive is followed by a slash, which no key has.
        if (match := re.fullmatch(r'(.+):([^/]+)', name)) and not os.path.exists(self.folder / name):
            name, key = match[1].strip(), match[2].strip()
        self.files.append(self.folder / name)
        try:
            return read_file(self.folder / name, key, fits=fits, columns=columns, infinite=infinite)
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


def _checked_keys(value: object) -> dict[str, object]:
    keys = check_table(value, (), _KEYS)
    for key in ('transpose', 'symmetric'):
        if not isinstance(keys.get(key, False), bool):
            raise ValueError(f'{key} must be true or false, without quotes, but is {show(keys[key])}')
    if keys.get('format', 'dense') not in _FORMATS:
        raise ValueError(describe_unknown('format', str(keys['format'])[:60], _FORMATS))
    return keys


def _read_columns(value: object) -> Columns:
    if value is None:
        return ()
    columns: list[Any] = value if isinstance(value, list) else [value]
    if not columns or not all(type(column) in (str, int) for column in columns):
        raise ValueError(f'columns must be a list of names, or of numbers from 1, but is {show(value)}')
    if len(set(columns)) < len(columns):
        raise ValueError(f'columns names a column twice: {show(value)}')
    return columns


def _shape_test(fits: ShapeTest, keys: dict[str, object], columns: Columns) -> ShapeTest:
    """`fits` for the file, before the `keys` are applied."""
    if columns:
        return lambda shape: shape[1] >= max(len(columns), *(column for column in columns if type(column) is int), 1)
    return (lambda shape: fits((shape[1], shape[0]))) if keys.get('transpose') else fits
