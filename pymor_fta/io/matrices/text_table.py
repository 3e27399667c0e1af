"""Dense matrices as text, one row a line, as people, Fortran, NumPy and spreadsheets write them."""

import csv
import re
from collections.abc import Callable

import numpy as np

from pymor_fta.io.matrices.arrays import MAX_DIMENSION, check_shape
from pymor_fta.io.matrices.text import NUMBER, Line, check_number, content_lines, parse_rows

# What stands for an entry, even a broken or missing one, and so is never part of a header.
_ENTRY = re.compile(r'[^a-z]{0,3}\d.*|[+-]?(nan|inf|infinity)|na|n/a|null|none|true|false|#.*|[-?.]|\*+', re.IGNORECASE)
_SEPARATORS = re.compile(r'[\s,;|"]+')
_ONE_COMMA = re.compile(r'[+-]?\d+(,\d+)?([ed][+-]?\d+)?', re.IGNORECASE)
_THOUSANDS = re.compile(r'[+-]?[1-9]\d{0,2}(,\d{3})+')

ShapeTest = Callable[[tuple[int, int]], bool]


def read_table(text: str, fits: ShapeTest | None = None) -> np.ndarray:
    """The 2-D array in `text`.

    Lines such as 1,5 are two whole numbers or one decimal. `fits` tells which of the two shapes the caller can use.
    """
    if text.count('\n') > 2 * MAX_DIMENSION:
        raise ValueError(f'it is past the limit of {MAX_DIMENSION} rows')
    octave_types = re.findall(r'^# type: (.*)', text, re.MULTILINE)
    if octave_types not in ([], ['matrix'], ['scalar'], ['bool matrix']):
        raise ValueError("it is in Octave's own text format; write it with save -v7")
    header, body = _split_header([line for line in content_lines(text) if not _SEPARATORS.fullmatch(line[1])])
    delimiter = _find_delimiter(header, body, fits)
    rows = _split_fields(body, delimiter)
    table = parse_rows(lambda: rows)
    _check_header(header, body[0], delimiter, table.shape[1])
    if text.startswith('%') and _is_coordinate_list(table):
        raise ValueError('it looks like a Matrix Market file whose %%MatrixMarket banner is missing or damaged')
    check_shape(table.shape, dense=True)
    return table


def _words(line: str) -> list[str]:
    return [word for word in _SEPARATORS.split(line) if word]


def _split_header(lines: list[Line]) -> tuple[list[Line], list[Line]]:
    for position, (_, line) in enumerate(lines):
        if _ENTRY.fullmatch(_words(line[:1000] + ' 0')[0]):
            return lines[:position], lines[position:]
    raise ValueError('it holds no line that begins with a number' if lines else 'it holds no numbers')


def _check_header(header: list[Line], first_row: Line, delimiter: str | None, width: int) -> None:
    """Make sure that no data was skipped as a header, that no labels were read as data, and that no column is lost."""
    for number, line in header:
        words = _words(line)
        numeric = [bool(NUMBER.fullmatch(word)) for word in words]
        is_numbered_name = width == 1 and words[-1].isdigit()
        ends_as_a_row = all(numeric[-width:]) and not is_numbered_name
        if ends_as_a_row or (len(words) == width and 2 * sum(numeric) >= width):
            raise ValueError(f'line {number}: {words[0][:40]!r} is not a number; put # before a title')
    if header and delimiter:
        names = _cells(header[-1], delimiter)
        if len(names) == width and not names[0]:
            raise ValueError(f'line {header[-1][0]}: the first column has no name and seems to number the rows')
        if len(_cells(first_row, delimiter)) < len(names) == first_row[1].count(delimiter) + 1:
            raise ValueError(f'line {first_row[0]}: column {len(names)} is empty')


def _find_delimiter(header: list[Line], body: list[Line], fits: ShapeTest | None) -> str | None:
    """The character between the fields, or None for white space."""
    lines = [re.sub(r'"[^"]*"', '0.', line).strip() for _, line in body]
    for delimiter in ';|':
        if any(delimiter in line.rstrip(delimiter) for line in lines):
            return delimiter
    lines = [line.rstrip('; ') for line in lines]
    if any(re.search(r',\s|\s,', line) for line in lines):
        return ','
    if all('\t' in line for line in lines):
        return '\t'
    if not any(',' in line for line in lines) or any(len(line.split(maxsplit=1)) > 1 for line in lines):
        return None
    if not all(_ONE_COMMA.fullmatch(line) for line in lines) or (header and len(_cells(header[-1], ',')) == 2):
        return ','
    # No program writes a whole number as 05 or -0.
    if any(',' not in line or re.search(r',0\d|^-0,', line) for line in lines):
        return None
    as_column, as_pairs = (fits((len(lines), 1)), fits((len(lines), 2))) if fits else (True, True)
    if as_column == as_pairs:
        raise ValueError(
            f'line {body[0][0]}: {lines[0][:40]!r} is ambiguous: one number with a decimal comma, or two numbers; '
            'write decimal points, or put a space after each comma that separates'
        )
    return None if as_column else ','


def _cells(line: Line, delimiter: str | None) -> list[str]:
    """The fields of a line, without quotes and without empty ones at its end."""
    number, content = line
    content = content.rstrip().removesuffix(';')
    if delimiter is None:
        cells = content.replace('"', ' ').split()
    elif '"' not in content:
        cells = [cell.strip() for cell in content.split(delimiter)]
    else:
        try:
            cells = [cell.strip() for cell in next(csv.reader([content], delimiter=delimiter, skipinitialspace=True))]
        except csv.Error as error:
            raise ValueError(f'line {number}: {error}') from None
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_fields(body: list[Line], delimiter: str | None) -> list[Line]:
    """The lines with spaces between their fields and with decimal points."""
    rows, empty_columns = [], None
    for line in body:
        cells = _cells(line, delimiter)
        empty = {column for column, cell in enumerate(cells) if not cell}
        if empty_columns is None:
            # A margin on the left, or tabs that align, may leave the same columns empty in every line.
            is_layout = empty == set(range(len(empty))) or (delimiter == '\t' and len(body) > 1)
            empty_columns = empty if is_layout else set()
        if empty != empty_columns:
            column = min(empty ^ empty_columns)
            raise ValueError(f'line {line[0] if column in empty else body[0][0]}: column {column + 1} is empty')
        row = ' '.join(cell for cell in cells if cell)
        if len(row.split()) != len(cells) - len(empty):
            check_number(next(cell for cell in cells if len(cell.split()) > 1), line[0])
        rows.append((line[0], row))
    with_comma = [(number, field) for number, row in rows if ',' in row for field in row.split() if ',' in field]
    if not with_comma:
        return rows
    number, field = with_comma[0]
    if any('.' in row for _, row in rows):
        raise ValueError(f'line {number}: {field[:40]!r} is ambiguous, as the numbers hold both commas and points')
    if delimiter != ';' and all(_THOUSANDS.fullmatch(field) for _, field in with_comma):
        raise ValueError(f'line {number}: {field!r} is ambiguous: its comma may mark decimals or thousands')
    return [(number, row.replace(',', '.')) for number, row in rows]


def _is_coordinate_list(table: np.ndarray) -> bool:
    if table.shape[1] != 3 or len(table) < 2 or table[0, 2] != len(table) - 1:
        return False
    indices = table[1:, :2]
    return bool(((indices >= 1) & (indices <= table[0, :2]) & (indices == np.floor(indices))).all())
