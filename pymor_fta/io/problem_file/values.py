"""The values of a problem file: sums of numbers, lists and files, each with a coefficient and keys for its reading."""

import json
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pymor_fta.cache import lazy_property
from pymor_fta.io.files import prefix_errors
from pymor_fta.io.matrices.arrays import Matrix
from pymor_fta.io.matrices.matrix_file import read_file, split_key
from pymor_fta.io.matrices.tables.cells import NUMBER, to_numbers
from pymor_fta.io.matrices.tables.table import LIST_WORDS, TIME_NAME, Table, are_whole, counts_up, word_in_a_list
from pymor_fta.io.problem_file.places import Signal
from pymor_fta.messages import describe_unknown
from pymor_fta.parameters.expression import Expression

MAX_TERMS = 1000

BY_INDEX, BY_NODE = 'i j value', 'node dof value'

_KEYS = 'matrix', 'coefficient', 'transpose', 'symmetric'
_SERIES_KEYS = 'times', 'unit', 'dayfirst'
_TABLE_KEYS = 'columns', 'index', 'format', 'decimal', 'header', 'sort'
_FLAGS = 'transpose', 'symmetric', 'header', 'sort', 'dayfirst'
_CHOICES = {'format': ['entries', 'dense', 'diagonal', BY_INDEX, BY_NODE], 'decimal': ['.', ',']}

# A sum as the models take it: pairs of a coefficient and an array.
ShapedTerms = list[tuple[Expression | float, Matrix]]


@dataclass
class Numbering:
    """What the lists of entries of one problem share, since each may touch only some of the unknowns."""

    pairs: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    """Each node + i·dof that has occurred. NumPy sorts complex numbers as pairs."""
    has_zero: bool = False


@dataclass(frozen=True)
class Term:
    """One summand. What is `stored` has no dimension for a number, one for a list, and two for a file or for rows."""

    coefficient: Expression | float
    stored: Table
    table: Table
    """What is `stored`, as the keys `decimal` and `header` have it."""
    written: dict[str, Any]
    keys: dict[str, Any]
    """Those that are `written`, and those of the reading that is being tried."""
    numbering: Numbering
    signal: Signal | None
    infinite: bool

    @property
    def is_file(self) -> bool:
        return isinstance(self.keys.get('matrix'), str)

    @property
    def is_table(self) -> bool:
        return self.stored.values.ndim == 2

    @property
    def is_dense(self) -> bool:
        """Whether it is a table, and not a sparse one."""
        return self.is_table and isinstance(self.stored.values, np.ndarray)

    @property
    def lists_entries(self) -> bool:
        # A sparse file is a list of entries by itself.
        return self.keys.get('format') in ('entries', BY_INDEX, BY_NODE) and isinstance(self.stored.values, np.ndarray)

    @property
    def source(self) -> str:
        """What a message calls the term."""
        return self.keys['matrix'] if self.is_file else show(self.keys.get('matrix', 1))

    @property
    def has_times(self) -> bool:
        return self.keys.get('times', False) is not False and not self.lists_entries

    @lazy_property
    def columns(self) -> list[int]:
        """Those of the `table` that the keys choose, or else that the file does not mark as labels."""
        table = self.table
        labels = {table.find(self.keys['index'])} if 'index' in self.keys else set()
        if 'columns' not in self.keys and table.lines:
            labels.update(filter(table.holds_words, table.cells))
            labels.update(at for at in table.body if 'format' not in self.keys and table.holds_indices(at))
            if 'times' in self.keys:
                labels.update(at for at in table.body if table.holds_dates(at) or TIME_NAME.fullmatch(table.name(at)))
        chosen = map(table.find, self.keys['columns']) if 'columns' in self.keys else table.body
        if not (columns := [column for column in chosen if column not in labels]):
            raise ValueError('it has labels, but no column of data')
        if self.lists_entries and 'columns' not in self.keys and len(columns) == 3:
            # A header such as "value,col,row" gives their order.
            places = [LIST_WORDS.index(word_in_a_list(table.name(at))) // 2 for at in columns]
            return [columns[at] for at in np.argsort(places)] if len(set(places)) == 3 else columns
        return columns

    def label_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the `columns` in the order of their labels. Words such as x2, x0, x1 count by their numbers."""
        table, others = self.table, sorted(set(range(self.table.values.shape[1])) - set(self.columns))
        named = sorted(filter(table.holds_indices, others), key=lambda at: table.name(at).lower().startswith('dof'))
        marked = [table.find(self.keys['index'])] if 'index' in self.keys else named or others[: table.row_names]
        labels = [np.arange(table.values.shape[0])]
        for at in reversed(marked or others[:1]):
            words = [re.sub(r'^\D+', '', cell) for cell in table.cells.get(at, ())]
            numbers = to_numbers(words) if words else table.values[:, at]
            is_index = counts_up(np.sort(numbers)) or (marked and not words and are_whole(numbers))
            labels += [numbers] if is_index or (self.written.get('sort') and np.isfinite(numbers).all()) else []
        names = to_numbers([table.name(at) for at in self.columns])
        is_numbered = table.has_header and 'columns' not in self.keys and are_whole(names)
        if self.written.get('sort') and len(labels) == 1 and not is_numbered:
            raise ValueError('sort = true needs labels that are numbers; name their column with the key index')
        return np.lexsort(labels), np.argsort(names, kind='stable') if is_numbered else np.arange(len(names))

    def with_keys(self, keys: Mapping[str, object], is_written: bool = False) -> 'Term':
        merged, written = {**self.keys, **keys}, {**self.written, **keys} if is_written else self.written
        return replace(self, table=_as_keyed(self.stored, merged), keys=merged, written=written)

    def remedy(self, **keys: object) -> str:
        """The advice to write the term with these further keys."""
        shown = {key: value for key, value in (self.written | keys).items() if self.is_file or key != 'matrix'}
        pairs = ', '.join(f'{key} = {json.dumps(value, ensure_ascii=False)}' for key, value in shown.items())
        return f'write {{ {pairs} }}' if self.is_file else f'give its term {pairs}'


@dataclass(frozen=True)
class TermReader:
    """Reads values whose files lie in `folder` and whose expressions may use the parameters `declared`."""

    folder: Path
    declared: dict[str, int]
    numbering: Numbering = field(default_factory=Numbering)
    files: list[Path] = field(default_factory=list)
    """Those that it has read."""

    def terms(self, value: object, signal: Signal | None = None, *, infinite: bool = False) -> list[Term]:
        """The summands of any value. `infinite` admits inf among numbers."""
        if not (isinstance(value, list) and _lists_terms(value)):
            return [self._term(value, signal, infinite)]
        if len(value) > MAX_TERMS:
            raise ValueError(f'its {len(value)} terms are past the limit of {MAX_TERMS}')
        terms = []
        for number, entry in enumerate(value, 1):
            with prefix_errors(f'term {number}'):
                terms.append(self._term(entry, signal, infinite))
        return terms

    def _term(self, value: object, signal: Signal | None, infinite: bool) -> Term:
        keys = _checked_keys(value, _SERIES_KEYS if signal else ()) if isinstance(value, dict) else {'matrix': value}
        with prefix_errors('coefficient'):
            coefficient = self._read_coefficient(keys.get('coefficient', 1))
        matrix = keys.get('matrix', 1)
        table = self._read_file(matrix, keys) if isinstance(matrix, str) else Table(read_numbers(matrix, infinite))
        term = Term(coefficient, table, _as_keyed(table, keys), keys, keys, self.numbering, signal, infinite)
        fit = ('columns', 'format') if term.is_table else ('format',) * (keys.get('format') == 'diagonal')
        if (misplaced := keys.keys() - {*_KEYS, *fit}) and not term.is_dense:
            raise ValueError(f'{min(misplaced)} needs a dense file or a list of rows as the matrix')
        if term.lists_entries and len(term.columns) in (3, 5):
            indices = term.table.values[:, term.columns[:-1]].T
            if len(indices) == 4:
                self.numbering.pairs = np.union1d(self.numbering.pairs, indices[::2] + 1j * indices[1::2])
            self.numbering.has_zero |= len(indices) == 2 and not indices.all()
        return term

    def _read_coefficient(self, value: object) -> Expression | float:
        if not isinstance(value, str):
            return read_number(value)
        expression = Expression(value, self.declared)
        return expression if expression.parametric else read_number(expression.evaluate())

    def _read_file(self, reference: str, keys: dict[str, Any]) -> Table:
        if not reference.strip():
            raise ValueError('the file name is empty')
        if len(reference) > 4096 or re.search('[\0-\x1f\ufffd]', reference):
            raise ValueError(f'{show(reference)} is not a file name; use / in paths, and save the problem as UTF-8')
        path, key = split_key(self.folder / reference.strip().replace('\\', '/'))
        self.files.append(path)
        names = [name for name in (*keys.get('columns', ()), keys.get('index'), keys.get('times')) if type(name) is str]
        try:
            return read_file(path, key, decimal=keys.get('decimal'), names=names)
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


def _as_keyed(stored: Table, keys: Mapping[str, object]) -> Table:
    table = stored.as_pairs if stored.as_pairs and keys.get('decimal') == '.' else stored
    return table.under_first_row() if keys.get('header') and len(table.lines) > 1 else table


def _lists_terms(entries: list[object]) -> bool:
    """Whether a list is a sum of tables or files, and not the numbers of one array."""
    kinds = {type(entry) for entry in entries}
    return dict in kinds or kinds == {str}


def _checked_keys(value: object, series_keys: tuple[str, ...]) -> dict[str, Any]:
    keys: dict[str, Any] = dict(check_table(value, (), _KEYS + _TABLE_KEYS + series_keys))
    if 'columns' in keys and not isinstance(keys['columns'], list):
        keys['columns'] = [keys['columns']]
    for key, given in keys.items():
        if key in _FLAGS and not isinstance(given, bool):
            raise ValueError(f'{key} must be true or false, without quotes, but is {show(given)}')
        if key in _CHOICES and given not in _CHOICES[key]:
            raise ValueError(describe_unknown(key, str(given)[:60], _CHOICES[key]))
        if key in ('columns', 'index') or (key == 'times' and given is not False):
            columns = given if key == 'columns' else [given]
            if not columns or not {*map(type, columns)} <= {str, int} or len(set(columns)) < len(columns):
                raise ValueError(f'{key} must give columns by name or by number from 1, once each, not {show(given)}')
    return keys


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


def read_numbers(value: object, infinite: bool) -> np.ndarray:
    """A number, a list or a list of rows as an array."""
    if not isinstance(value, list):
        return np.array(read_number(value, infinite=infinite))
    if not value or value[0] == []:
        raise ValueError('the list is empty')
    if not all(isinstance(row, list) for row in value):
        return np.array([read_number(entry, infinite=infinite) for entry in value])
    if len({len(row) for row in value}) > 1:
        raise ValueError('the rows differ in length')
    return np.array([[read_number(entry, infinite=infinite) for entry in row] for row in value])


def read_pair(value: object, form: str) -> list[object]:
    """A list of two values, which stand for `form`."""
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f'must be {form}, not {show(value)}')
    return value
