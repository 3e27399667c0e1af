"""A text table, one row a line. What its columns mean is left to the caller."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymor_fta.io.matrices.arrays import MAX_DIMENSION, check_shape
from pymor_fta.io.matrices.tables.cells import (
    Line,
    cells_of,
    comment_above,
    content_lines,
    find_decimal,
    find_delimiter,
    to_numbers,
    trimmed,
)
from pymor_fta.io.matrices.tables.header import count_heading, find_header
from pymor_fta.io.matrices.tables.table import Table, are_units

_ROW_START = re.compile(r'^[ \t"]*+[-+.\d]', re.MULTILINE)
_BLANK = re.compile(r'[\s,;|"]+')
_ONE_COMMA = re.compile(r'\s*[+-]?\d+(,\d+)?([ed][+-]?\d+)?[\s;]*', re.IGNORECASE)
# No program writes a whole number as 05, -0 or 2500e+00.
_SURE_DECIMAL = re.compile(r',0\d|-0,|,\d{2,}[ed]', re.IGNORECASE)


def read_table(text: str, decimal: str | None, names: Collection[str], delimiter: str | None = None) -> Table:
    """The table in `text`. The caller may know its `decimal` mark, some `names` of its header, and its `delimiter`."""
    # Too many rows are refused before they are split, which takes far longer than to count them.
    count = text.count('\n')
    if count > 2 * MAX_DIMENSION or (count >= MAX_DIMENSION and _ROW_START.subn('', text)[1] > MAX_DIMENSION):
        raise ValueError(f'it is past the limit of {MAX_DIMENSION} rows')
    # pandas writes "" for a missing entry of a single column.
    lines = [line for line in content_lines(text) if line[1] == '""' or not _BLANK.fullmatch(line[1])]
    delimiter = delimiter or find_delimiter(lines)
    start = count_heading(lines, delimiter)
    heading, rows = lines[:start], lines[start:]

    def split_at(delimiter: str | None, decimal: str | None) -> Table:
        values, cells = _parse(rows, delimiter, decimal)
        check_shape(values.shape, dense=True)
        header = find_header(heading, comment_above(text, rows[0][0]), rows, delimiter, names)
        units = cells_of(heading[-1], delimiter) if heading else []
        units = units + [''] * len(header.names) if are_units(units) and units != header.names else []
        # Margins, and tabs that align, leave a column empty in every line.
        filled = [at for at, name in enumerate(header.names) if name or any(cells.get(at, '0'))]
        has_gaps = any(header.names) or (delimiter == '\t' and len(rows) > 1)
        kept = filled if has_gaps else list(range(filled[0], filled[-1] + 1))
        return Table(
            values[:, kept],
            [header.names[at] for at in kept],
            has_header=not header.may_be_title,
            row_names=sum(at < header.row_names for at in kept),
            units=[units[at] for at in kept if units],
            cells={position: cells[at] for position, at in enumerate(kept) if at in cells},
            lines=[number for number, _ in rows],
            opening=text.split('\n', rows[:2][-1][0])[: rows[:2][-1][0]],
        )

    if delimiter != ',' or decimal == '.' or not all(_ONE_COMMA.fullmatch(row) for _, row in rows):
        return split_at(delimiter, decimal)
    # Each line is one number with a decimal comma, or two whole numbers.
    if decimal or not all(',' in row for _, row in rows):
        return split_at(None, ',')
    pairs, are_decimals = split_at(',', None), any(_SURE_DECIMAL.search(row) for _, row in rows)
    line_above = '\n'.join(pairs.opening[: rows[0][0] - 1]).strip().split('\n')[-1]
    has_two_names = pairs.has_header and ',' in line_above
    if has_two_names and not are_decimals:
        return pairs
    if are_decimals and not has_two_names:
        return split_at(None, ',')
    return replace(split_at(None, ','), as_pairs=pairs)


def read_rows(rows: list[Line]) -> np.ndarray:
    """Lines that hold nothing but numbers, with white space between them."""
    values, cells = _parse(rows, None, None)
    return Table(values, cells=cells, lines=[number for number, _ in rows]).numbers(range(len(values.T)), True)


def _parse(rows: list[Line], delimiter: str | None, decimal: str | None) -> tuple[np.ndarray, dict[int, Sequence[str]]]:
    """The `values` and the `cells` of a `Table`."""
    if decimal != ',':
        with suppress(ValueError):
            return np.loadtxt((row for _, row in rows), delimiter=delimiter, comments=None, ndmin=2), {}
    split = [cells_of(row, delimiter) or [''] for row in rows]
    least, width = len(trimmed(split[0])), len(split[0])
    for (number, _), cells in zip(rows, split, strict=True):
        if len(cells) < least or any(cells[width:]):
            raise ValueError(f'line {number} has {len(trimmed(cells))} entries, but those above have {least}')
        cells[:] = cells[:width] + [''] * (width - len(cells))
    columns = list(zip(*split, strict=True))
    decimal = decimal or find_decimal(columns, delimiter)
    values = np.column_stack([to_numbers(column, decimal) for column in columns])
    return values, {int(column): columns[column] for column in np.flatnonzero(np.isnan(values).any(axis=0))}
