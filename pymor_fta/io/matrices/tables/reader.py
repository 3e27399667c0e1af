"""A text table, one row a line: its numbers, and the names of its columns."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pymor_fta.io.matrices.arrays import MAX_DIMENSION, ShapeTest, check_shape, warn
from pymor_fta.io.matrices.fortran_numbers import with_plain_exponents
from pymor_fta.io.matrices.tables.cells import all_columns, cells_of, find_delimiter, some_columns, with_decimal_points
from pymor_fta.io.matrices.tables.header import check_nothing_is_skipped, find_header, is_label, split_header
from pymor_fta.io.matrices.tables.names import is_time_name
from pymor_fta.io.matrices.tables.table import Table, counts_up
from pymor_fta.io.matrices.text import Line, comment_above, content_lines, parse_rows

# Columns by their names, or by their numbers from 1. Row names are not counted.
Columns = Sequence[str | int]

_ROW_START = re.compile(r'^[ \t"]*+[-+.\d]', re.MULTILINE)


def read_table(text: str, fits: ShapeTest | None = None, columns: Columns = (), *, named: bool = False) -> Table:
    """The table in `text`, or only its `columns`. Row names are skipped.

    Lines such as 1,5 are two whole numbers or one decimal. If no header says which, `fits` tells which of the two
    shapes the caller can use. `named` is the caller's word that the last line above the numbers is a header.
    """
    _check_length(text)
    wanted = [column for column in columns if isinstance(column, str)]
    above, body = split_header(list(content_lines(text)), wanted)
    comment = comment_above(text, body[0][0])
    last = above[-1] if above else comment if named or wanted else None
    delimiter = find_delimiter(body, last, None if comment and above and comment < above[-1] else comment, fits)
    header = find_header(above, comment, body, delimiter, wanted)
    first_row = cells_of(body[0], delimiter)
    names = header.names if header else [''] * len(first_row)
    has_row_names = header is not None and header.has_row_names
    # An index of several levels leaves as many names empty. An empty cell without a name is a margin.
    start = max(1, next((column for column, name in enumerate(names) if name), 0)) if has_row_names else 0
    kept = [column for column in range(start, len(names)) if names[column] or any(first_row[column : column + 1])]
    if columns:
        kept = [kept[position] for position in find_columns(columns, [names[column] for column in kept])]
    labels = _label_columns(body, delimiter, kept) if header and not (columns or header.may_be_prose) else []
    for column in labels:
        warn(f'column {names[column]!r} holds text, and is skipped')
        kept.remove(column)
    if columns or labels or has_row_names or len(kept) > len(first_row):
        rows = some_columns(body, delimiter, kept, len(names) if header else _width(body[0], delimiter))
    else:
        rows = all_columns(body, delimiter)
    rows = with_decimal_points(rows, delimiter)
    values = parse_rows(lambda: rows)
    check_shape(values.shape, dense=True)
    check_nothing_is_skipped(above, len(first_row) - first_row.count(''))
    if text.startswith('%') and begins_with_sizes(values):
        raise ValueError('it looks like a Matrix Market file whose %%MatrixMarket banner is missing or damaged')
    is_whole = [not re.search('[.eE]', row) for _, row in rows[:2]]
    may_be_prose = header is not None and header.may_be_prose and not wanted
    times = [column for column, name in enumerate(names) if columns and is_time_name(name) and column not in kept]
    return Table(
        values,
        tuple(names[column] for column in kept) if any(names) and len(kept) == values.shape[1] else (),
        names_may_be_prose=may_be_prose,
        row_names=_numbers_in(body, delimiter, 0) if has_row_names else None,
        lines=[number for number, _ in body],
        whole_first_row=is_whole == [True, False],
        first_row_counts_up=(header is None or may_be_prose) and len(body) > 1 and _may_be_header(first_row),
        times=_numbers_in(body, delimiter, times[0]) if times else None,
    )


def _check_length(text: str) -> None:
    """Refuse too many rows before they are split, which takes far longer than to count them."""
    lines = text.count('\n')
    if lines > 2 * MAX_DIMENSION or (lines >= MAX_DIMENSION and _ROW_START.subn('', text)[1] > MAX_DIMENSION):
        raise ValueError(f'it is past the limit of {MAX_DIMENSION} rows')


def _label_columns(body: list[Line], delimiter: str | None, kept: list[int]) -> list[int]:
    """The columns that have a word in every row, if others are left."""
    # A single row may be mistyped instead, unless it begins with a plain name.
    labels = kept if len(body) > 1 else kept[: cells_of(body[0], delimiter)[0].isidentifier()]
    for line in body:
        cells = cells_of(line, delimiter)
        if not (labels := [column for column in labels if column < len(cells) and is_label(cells[column])]):
            break
    return labels if len(labels) < len(kept) else []


def _width(row: Line, delimiter: str | None) -> int:
    """The number of cells, with the empty ones at the end."""
    return len(cells_of((row[0], row[1].rstrip(' ') + '0' * bool(delimiter)), delimiter))


def find_columns(columns: Columns, names: Sequence[str]) -> list[int]:
    """The position of each of the `columns` in a table whose columns have these `names`, which may be empty."""
    columns = [_as_in_header(column, names) if isinstance(column, str) else column for column in columns]
    for column in columns:
        if isinstance(column, int) and not 1 <= column <= len(names):
            raise ValueError(f'it has no column {column}; its columns count from 1 to {len(names)}')
        if isinstance(column, str) and not any(names):
            raise ValueError(f'no header names its {len(names)} columns, so give the number of {column!r}, from 1')
        if isinstance(column, str) and names.count(column) != 1:
            listed = ', '.join(map(repr, names[:30])) + ', …' * (len(names) > 30)
            raise ValueError(f'it has {names.count(column) or "no"} columns named {column!r}; its header is {listed}')
    return [column - 1 if isinstance(column, int) else names.index(column) for column in columns]


def _as_in_header(column: str, names: Sequence[str]) -> str:
    """A name may differ from the header's in case, unless it is one letter: t is the time and T a temperature."""
    similar = [name for name in names if name.casefold() == column.casefold()]
    return similar[0] if len(similar) == 1 and len(column) > 1 else column


def _numbers_in(body: list[Line], delimiter: str | None, column: int) -> np.ndarray | None:
    """A column that is not data, with NaN for a cell that is no number. None if it has no number at all."""
    numbers = np.full(len(body), np.nan)
    for row, line in enumerate(body):
        with suppress(ValueError, IndexError):
            numbers[row] = float(with_plain_exponents(cells_of(line, delimiter)[column]).replace(',', '.'))
    return None if np.isnan(numbers).all() else numbers


def _may_be_header(cells: list[str]) -> bool:
    """Whether the `cells` count up. A single one must be the 0 that pandas writes."""
    try:
        numbers = np.array([float(cell.replace(',', '.')) for cell in cells if cell])
    except ValueError:
        return False
    return counts_up(numbers) and numbers.tolist() != [1]


def begins_with_sizes(values: np.ndarray) -> bool:
    """Whether the first row gives the numbers of rows, columns and entries of a list of entries below it."""
    if values.shape[1] != 3 or len(values) < 2 or values[0, 2] != len(values) - 1:
        return False
    indices = values[1:, :2]
    return bool(((indices >= 1) & (indices <= values[0, :2]) & (indices == np.floor(indices))).all())
