"""From the lines of a table to its cells: what separates them, and what a comma means."""

import csv
import re
from collections.abc import Sequence
from itertools import pairwise

from pymor_fta.io.matrices.arrays import ShapeTest, warn
from pymor_fta.io.matrices.fortran_numbers import split_touching
from pymor_fta.io.matrices.tables.names import ends_as_a_title, is_index_name, is_time_name
from pymor_fta.io.matrices.text import NUMBER, Line, check_number

_ONE_COMMA = re.compile(r'[+-]?\d+(,\d+)?([ed][+-]?\d+)?', re.IGNORECASE)
_THOUSANDS = re.compile(r'[+-]?[1-9]\d{0,2}(,\d{3})+')
_QUOTED = re.compile(r'"[^"]*"')
_COMMA_REMEDY = 'write decimal points, or put a space after each comma that separates'
_PLAIN_REMEDY = 'write decimal points, and no thousands separators'


def find_delimiter(body: list[Line], header: Line | None, comment: Line | None, fits: ShapeTest | None) -> str | None:
    """The character between the fields, or None for white space. `header` and `comment` stand last above the body."""
    lines = [(_QUOTED.sub('0.', line) if '"' in line else line).strip() for _, line in body]
    for delimiter in ';|':
        if any(delimiter in line.rstrip(delimiter) for line in lines):
            return delimiter
    lines = [line.rstrip('; ') for line in lines]
    with_comma = [line for line in lines if ',' in line]
    if any(re.search(r',\s|\s,', line) for line in with_comma):
        return ','
    if all('\t' in line for line in lines):
        return '\t'
    if not with_comma:
        return None
    if any(len(line.split(maxsplit=1)) > 1 for line in lines):
        # The spaces separate numbers with decimal commas, or they are part of a label or a date.
        is_text = not all(NUMBER.fullmatch(word.replace(',', '.')) for word in lines[0].split())
        return ',' if is_text and len(with_comma) == len(lines) else None
    if not all(_ONE_COMMA.fullmatch(line) for line in lines):
        return ','
    # No program writes a whole number as 05 or -0.
    are_decimals = len(with_comma) < len(lines) or any(re.search(r',0\d|^-0,', line) for line in lines)
    # A title such as "Rod, fine mesh" has a space after its comma.
    if header and len(cells_of(header, ',')) == 2 and not (are_decimals and ', ' in header[1]):
        return ','
    if are_decimals:
        return None
    return ',' if _are_pairs(lines, body[0][0], comment, fits) else None


def _are_pairs(lines: list[str], first_line: int, comment: Line | None, fits: ShapeTest | None) -> bool:
    """Whether lines such as 1,5 hold two whole numbers, and not one with a decimal comma."""
    leading = [float(line.partition(',')[0]) for line in lines]
    increases = len(lines) > 1 and all(low < high for low, high in pairwise(leading))
    names = [name for name in cells_of(comment, ',') if not NUMBER.fullmatch(name)] if comment else []
    has_mantissas = any(re.search(r',\d{2,}[eEdD]', line) for line in lines)
    if comment and not has_mantissas and _names_two_columns(comment[1], names, increases):
        return True
    as_column, as_pairs = (fits((len(lines), 1)), fits((len(lines), 2))) if fits else (True, True)
    place = f'line {first_line}: {lines[0][:40]!r}'
    if as_column == as_pairs:
        raise ValueError(f'{place} is ambiguous: one number with a decimal comma, or two numbers; {_COMMA_REMEDY}')
    if as_column and (len(names) == 2 or (increases and (len(lines) > 2 or leading in ([0, 1], [1, 2])))):
        warn(f'{place} is read as one number with a decimal comma, but may be an index and a value; {_COMMA_REMEDY}')
    return as_pairs


def _names_two_columns(comment: str, names: list[str], first_column_increases: bool) -> bool:
    """Tells "hour,setpoint" from a remark such as "Temperature, in K", which has a space after its comma."""
    if len(names) == 2 and ', ' not in comment:
        return True
    words = names if len(names) == 2 else comment.split()
    if len(words) != 2 or NUMBER.fullmatch(words[1]) or (len(names) != 2 and ends_as_a_title(words)):
        return False
    return first_column_increases and (is_time_name(words[0]) or is_index_name(words[0]))


def cells_of(line: Line, delimiter: str | None) -> list[str]:
    """The fields of a line, without quotes and without empty ones at its end."""
    number, content = line
    content = content.rstrip().removesuffix(';')
    if delimiter is None and '"' not in content:
        return split_touching(content)
    if delimiter is None:
        cells = [cell.strip('" ') for cell in re.findall(r'"[^"]*"|[^\s"]+', content)]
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


def all_columns(body: list[Line], delimiter: str | None) -> list[Line]:
    """The lines with spaces between their fields."""
    rows, empty_columns = [], None
    for line in body:
        cells = cells_of(line, delimiter)
        empty = {column for column, cell in enumerate(cells) if not cell} if '' in cells else set()
        if empty_columns is None:
            # A margin on the left, or tabs that align, may leave the same columns empty in every line.
            is_layout = empty == set(range(len(empty))) or (delimiter == '\t' and len(body) > 1)
            empty_columns = empty if is_layout else set()
        if empty != empty_columns:
            column = min(empty ^ empty_columns)
            raise ValueError(f'line {line[0] if column in empty else body[0][0]}: column {column + 1} is empty')
        # Between spaces, quotes around several numbers group nothing.
        rows.append(_joined(line[0], list(filter(None, cells))) if delimiter else (line[0], ' '.join(cells)))
    return rows


def some_columns(body: list[Line], delimiter: str | None, columns: Sequence[int], width: int) -> list[Line]:
    """The same for some of the `width` columns. The others may hold anything."""
    rows = []
    for line in body:
        cells = cells_of(line, delimiter)
        # Without a delimiter, a missing cell would move those after it into other columns.
        if len(cells) > width or (len(cells) < width and (line[1].count(delimiter) + 1 if delimiter else 0) < width):
            raise ValueError(f'line {line[0]} has {len(cells)} entries, but the table has {width} columns')
        if empty := [column for column in columns if column >= len(cells) or not cells[column]]:
            raise ValueError(f'line {line[0]}: column {empty[0] + 1} is empty')
        rows.append(_joined(line[0], [cells[column] for column in columns]))
    return rows


def _joined(number: int, cells: list[str]) -> Line:
    row = ' '.join(cells)
    if len(row.split()) != len(cells):
        check_number(next(cell for cell in cells if len(cell.split()) > 1), number)
    return number, row


def with_decimal_points(rows: list[Line], delimiter: str | None) -> list[Line]:
    """`rows`, in which a comma can only be part of a number, with points for those commas."""
    with_comma = [(number, field) for number, row in rows if ',' in row for field in row.split() if ',' in field]
    if not with_comma:
        return rows
    number, field = with_comma[0]
    if any('.' in row for _, row in rows):
        raise ValueError(
            f'line {number}: {field[:40]!r} is ambiguous, as the numbers hold both commas and points; {_PLAIN_REMEDY}'
        )
    if delimiter != ';' and all(_THOUSANDS.fullmatch(field) for _, field in with_comma):
        raise ValueError(
            f'line {number}: {field!r} is ambiguous: its comma may mark decimals or thousands; {_PLAIN_REMEDY}'
        )
    return [(number, row.replace(',', '.')) for number, row in rows]
