"""From a text to its lines, from lines to cells, and from cells to numbers."""

import csv
import re
from collections.abc import Iterator, Sequence

import numpy as np

# A line's number in its file, and its content.
Line = tuple[int, str]

NUMBER = re.compile(r'[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)', re.IGNORECASE | re.ASCII)
# A spreadsheet's error values begin with # but stand for an entry.
_MARK = r'#(?!N/A|NV\b|NAME\?|[A-Z/0]{3,6}!)|%|!|//'
# Names such as "load %" and "heater #1" hold no comment.
_IN_A_NAME = r'(?<=[^\W\d] )(?<![Ii]nf )(?:%[,;|\t"]|#\d)'
_COMMENT = re.compile(rf'(?:^|(?<=\s))(?!{_IN_A_NAME})(?:{_MARK})')
_HAS_COMMENT = re.compile('[#%!/]')

_BARE_EXPONENT = re.compile(r'(\.\d+)([+-]\d{3})(?!\S)')
_TOUCHING = re.compile(r'\d[+-]|\.[^\s.]*\.')
# In 0.25-1200.10E+01 the first sign belongs to an exponent, which only the widths can show.
_BEFORE_SIGN = re.compile(r'(?<=\d)(?=[+-]\d*\.\d)(?![+-]\d{3,4}\.\d+[EeDd+-])')
_FIELD = re.compile(r' *[+-]?(\d+\.\d*|\.\d+(?=[EeDd+-]))([EeDd][+-]\d+|[+-]\d{3})?|[+-]\.\d+| +[+-]?\.\d+')

# A date or a clock time, in any spelling.
STAMP = re.compile(
    r'.*\d:\d\d|\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d+ days?$|\d\d?[-. ]+[a-z]{3}[-. ]+\d\d|[a-z]+ \d\d?, \d{4}', re.I
)
# What stands for an entry, even a broken or missing one, and so is no word of a title, a header or a label.
ENTRY = re.compile(
    rf'[\W_]{{0,3}}\d(?!.*[^\W\d]{{2}}).*|[+-]?(nan|inf|infinity)|n/?a|null|none|true|false|#.*|[-?.]|\*+'
    rf'|(?=\d)({STAMP.pattern}).*',
    re.IGNORECASE,
)
# Between spaces, quotes group a name, and a date goes with its clock time.
_SPACED_CELL = re.compile(r'"[^"]*[^\d\s".,eEdD+-][^"]*"|\d[-/.\d]{7,9} \d\d?:[^\s"]+|[^\s"]+')
_GROUPED = {
    '.': re.compile(r'[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?'),
    ',': re.compile(r'[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?'),
}
_NO_NUMBER = {
    '': 'is empty',
    r'.*\*\*\*.*': 'is a number that did not fit its format; write it wider',
    r'\(?[\d.eE+-]*\d\.?[ij]\)?': 'is complex, but only real systems are supported',
    r'[-+\d.eE]*,[-+\d.,eE]+': 'has a comma for decimals or thousands; give its term decimal = "," or decimal = "."',
    '-': 'is not a number; write the entry, or put # before a line of units',
    f'(?i)({STAMP.pattern}).*': 'is a date or a clock time; choose other columns with the key columns',
    '(?s).*': 'is not a number; if its line is a title, put # before it',
}


def content_lines(text: str) -> Iterator[Line]:
    """The lines that hold more than a comment, without their comments."""
    number, position = 1, 0
    for match in re.finditer(r'[^\n]+', text.replace('−', '-')):
        line = match.group()
        number += match.start() - position
        position = match.end()
        if _HAS_COMMENT.search(line) and (comment := _COMMENT.search(line)):
            line = line[: comment.start()]
        if line and not line.isspace():
            yield number, line


def comment_above(text: str, number: int) -> Line | None:
    """The last comment with a word in it that has a line to itself above the line `number`, without its mark."""
    for offset, line in enumerate(reversed(text.split('\n', number - 1)[:-1]), 1):
        if _COMMENT.match(line.strip()) and re.search(r'\w', line):
            return number - offset, line.strip().lstrip('#%!/').strip()
    return None


def with_plain_exponents(numbers: str) -> str:
    """`numbers`, which white space separates, with 1.5D3 as 1.5e3 and 0.25-120 as 0.25e-120."""
    return _BARE_EXPONENT.sub(r'\1e\2', numbers.replace('D', 'e').replace('d', 'e'))


def split_touching(line: str) -> list[str]:
    """The words of a line in which numbers may fill their fixed width, so that no space is left between them."""
    # A complex number such as 1.0+2.0j must stay whole to be named as one.
    if not _TOUCHING.search(line) or 'j' in line or 'i' in line:
        return line.split()
    return _fields_of_one_width(line.rstrip()) or _BEFORE_SIGN.sub(' ', line).split()


def _fields_of_one_width(line: str) -> list[str]:
    """The numbers of a line that repeats one format, or none. Their points then stand at equal distances."""
    count = line.count('.')
    width = (line.rfind('.') - line.find('.')) // max(count - 1, 1)
    margin = len(line) - count * width
    if not width or margin < 0 or line[:margin].strip():
        return []
    fields = [line[start : start + width] for start in range(margin, len(line), width)]
    if len({field.find('.') for field in fields}) > 1 or not all(map(_FIELD.fullmatch, fields)):
        return []
    return [field.strip() for field in fields]


def find_delimiter(lines: Sequence[Line]) -> str | None:
    """The character between the cells, or None for white space. The last row tells, since titles stand above."""
    last = next((line for _, line in reversed(lines) if re.search(r'\d', line)), '')
    last = re.sub(r'"[^"]*"', '0.', last).rstrip('; ')
    if delimiter := next((mark for mark in ';|' if mark in last), None):
        return delimiter
    if re.search(r',\s|\s,', last):
        return ','
    if '\t' in last.strip():
        # Who types a table may mix tabs and spaces.
        return None if any(re.fullmatch(r'[-+.\deE ]*\d +[-+.\d][-+.\deE ]*', line) for _, line in lines) else '\t'
    # Spaces separate numbers with decimal commas, or they are part of a label or a date.
    words = last.replace(',', '.').split()
    return ',' if ',' in last and not (len(words) > 1 and all(map(NUMBER.fullmatch, words))) else None


def cells_of(line: Line, delimiter: str | None) -> list[str]:
    """The cells of a line, without their quotes."""
    number, content = line
    content = content if delimiter == ';' else content.rstrip(' ').removesuffix(';')
    if delimiter is None:
        if '"' in content or ':' in content:
            return [cell.strip('" ') for cell in _SPACED_CELL.findall(content)]
        return split_touching(content)
    try:
        return [cell.strip() for cell in next(csv.reader([content], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise ValueError(f'line {number}: {error}') from None


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells[: next((end for end in range(len(cells), 0, -1) if cells[end - 1]), 0)]


def find_decimal(columns: Sequence[Sequence[str]], delimiter: str | None) -> str | None:
    """The decimal mark, if the commas show it. Else None, and a cell with a comma is no number."""
    cells = [cell for column in columns for cell in column]
    for mark, grouped in _GROUPED.items():
        if any(mark in cell and grouped.fullmatch(cell) for cell in cells):
            return mark
    with_comma = [cell for cell in cells if ',' in cell and NUMBER.fullmatch(cell.replace(',', '.'))]
    may_be_thousands = delimiter != ';' and all(map(_GROUPED['.'].fullmatch, with_comma))
    has_points = any('.' in cell and NUMBER.fullmatch(cell) for cell in cells)
    return ',' if with_comma and not (may_be_thousands or has_points) else None


def to_numbers(cells: Sequence[str], decimal: str | None = None) -> np.ndarray:
    """NaN stands for a cell that is no number. Beside a known `decimal` mark, the other one may group thousands."""

    def number(cell: str) -> float:
        if decimal and _GROUPED[decimal].fullmatch(cell):
            cell = cell.replace(',' if decimal == '.' else '.', '')
        cell = cell.replace(',', '.') if decimal == ',' else cell
        return float(cell) if NUMBER.fullmatch(cell := with_plain_exponents(cell)) else np.nan

    return np.array([number(cell) for cell in cells])


def check_number(cell: str, place: str) -> None:
    """Raise an error that says why `cell` is not a real number, if it is not."""
    if not NUMBER.fullmatch(with_plain_exponents(cell)):
        cause = next(cause for pattern, cause in _NO_NUMBER.items() if re.fullmatch(pattern, cell[:100]))
        raise ValueError(f'{place}: {cell[:40]!r} {cause}')
