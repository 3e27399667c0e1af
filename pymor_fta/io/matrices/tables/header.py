"""The lines above the numbers of a table: where they end, and which of them names the columns."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from pymor_fta.io.matrices.tables.cells import cells_of
from pymor_fta.io.matrices.tables.names import are_units, ends_as_a_title, is_index_name, is_time_name
from pymor_fta.io.matrices.text import NUMBER, Line

# What stands for an entry, even a broken or missing one, and so is never part of a header.
_ENTRY = re.compile(r'[\W_]{0,3}\d.*|[+-]?(nan|inf|infinity)|na|n/a|null|none|true|false|#.*|[-?.]|\*+', re.IGNORECASE)
_SEPARATORS = re.compile(r'[\s,;|"]+')
_UNNAMED_FIRST_CELL = re.compile(r' *(""|[,;|\t])')
# A name between spaces, with the unit that may follow it.
_SPACED_NAME = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]{0,50}[)\]])?')
_BRACKETED = re.compile(r'([(\[].*[)\]])?')
# Abaqus begins its comments and keywords with stars, and Fortran fills a field that is too narrow with them.
_KEYWORD = re.compile(r' *\*{1,2} ?[a-z]{2}', re.IGNORECASE)
# Unlike a word of a sentence, a symbol is short or holds more than letters.
_SYMBOL = re.compile(r'\w|.*[\d_(\[].*')


@dataclass(frozen=True)
class Header:
    """The name of each cell of a row. That of an unnamed column is empty."""

    names: list[str]
    has_row_names: bool = False
    may_be_prose: bool = False


def words_of(line: str) -> list[str]:
    """The parts of a line between delimiters of any kind."""
    return [word for word in _SEPARATORS.split(line) if word]


def split_header(lines: list[Line], wanted: Collection[str]) -> tuple[list[Line], list[Line]]:
    """The lines above the numbers, and the rest. `wanted` are names that the header is known to have."""
    # pandas writes "" for a missing entry of a single column.
    missing = [number for number, line in lines if line == '""']
    lines = [line for line in lines if not _SEPARATORS.fullmatch(line[1])]
    if not lines:
        raise ValueError('it holds no numbers')
    has_labels = not _begins_with_entry(lines[-1][1])
    for start, (_, line) in enumerate(lines):
        if start and are_units(words_of(line)):
            continue
        if _begins_with_entry(line) or (has_labels and _has_entry_after_label(line)):
            start += _is_numeric_header([line for _, line in lines[start : start + 3]], wanted)
            if gaps := [number for number in missing if lines[max(start - 1, 0)][0] < number < lines[-1][0]]:
                raise ValueError(f'line {gaps[0]}: column 1 is empty')
            return lines[:start], lines[start:]
    raise ValueError('it holds no line that begins with a number')


def is_label(cell: str) -> bool:
    """Whether a cell is a word, and not an entry that is broken or missing."""
    return cell[:1].isalpha() and not _ENTRY.fullmatch(cell)


def _begins_with_entry(line: str) -> bool:
    return _ENTRY.fullmatch(words_of(line[:1000] + ' 0')[0]) is not None and not _KEYWORD.match(line)


def _has_entry_after_label(line: str) -> bool:
    cells = re.split(r'[,;|\t]', line) if re.search(r'[,;|\t]', line) else line.split()
    return any(_ENTRY.fullmatch(cell.strip('" ')) for cell in cells[1:])


def _count_from(start: int, words: list[str]) -> bool:
    return bool(words) and all(word == str(number) for number, word in enumerate(words, start))


def _is_numeric_header(lines: list[str], wanted: Collection[str]) -> bool:
    """Whether the first of the `lines`, though it has numbers, can only be a header, such as pandas' ",0,1,2"."""
    if len(lines) < 2:
        return False
    words, leading = words_of(lines[0]), [words_of(line)[0] for line in lines[1:]]
    if (wanted and set(wanted) <= set(words)) or _numbers_its_columns(words):
        return True
    rows_are_numbered = _count_from(0, leading) or _count_from(1, leading)
    if _UNNAMED_FIRST_CELL.match(lines[0]) and not _UNNAMED_FIRST_CELL.match(lines[1]):
        has_row_names = (rows_are_numbered and len(leading) > 1) or all(map(is_label, leading))
        return _count_from(0, words) or (len(words) > 1 and _count_from(1, words)) or has_row_names
    is_one_short = len(lines[1].split()) == len(lines[0].split()) + 1 == len(words) + 1
    return is_one_short and rows_are_numbered and (_count_from(0, words) or '"' in lines[0])


def _numbers_its_columns(words: list[str]) -> bool:
    """Whether a header is that of a named index beside numbered columns, such as "time,0,1,2"."""
    start = next((position for position, word in enumerate(words) if _ENTRY.fullmatch(word)), 0)
    label = ' '.join(words[:start])
    return (is_time_name(label) or is_index_name(label)) and any(_count_from(first, words[start:]) for first in (0, 1))


def check_nothing_is_skipped(above: list[Line], width: int) -> None:
    """Make sure that no line above the body is a row of `width` numbers whose first one is mistyped."""
    for number, line in above:
        words = words_of(line)
        numeric = [bool(NUMBER.fullmatch(word)) for word in words]
        if numeric[0] or _numbers_its_columns(words) or (len(words) > 2 and _count_from(0, words[1:])):
            continue
        is_numbered_name = width == 1 and words[-1].isdigit()
        ends_as_a_row = all(numeric[-width:]) and not is_numbered_name
        if ends_as_a_row or (len(words) == width and 2 * sum(numeric) >= width):
            raise ValueError(f'line {number}: {words[0][:40]!r} is not a number; put # before a title')


def find_header(
    above: list[Line], comment: Line | None, body: list[Line], delimiter: str | None, wanted: Collection[str]
) -> Header | None:
    """The lowest line that has a name for each column, and all that are `wanted` if any line has. Units go last."""
    lines = sorted([*above[-10:], comment] if comment else above[-10:], reverse=True)
    if len(above) > 1 and _are_names_and_units(above[-2], above[-1], delimiter):
        lines.sort(key=lambda line: line is above[-1])
    headers = [header for line in lines for header in _readings(line, line is comment, body, delimiter)]
    if not headers and _quotes_only_its_name(body[0][1]) and _rows_are_numbered(body, delimiter):
        return Header([''] * len(cells_of(body[0], delimiter)), has_row_names=True)
    return next((header for header in headers if set(wanted) <= set(header.names)), headers[0] if headers else None)


def _are_names_and_units(upper: Line, lower: Line, delimiter: str | None) -> bool:
    """Names such as h and K are units too, so the line above them must be as wide, and no title."""
    names, units = cells_of(upper, delimiter), cells_of(lower, delimiter)
    is_title = delimiter is None and upper[1].lstrip()[0].isupper() and not is_time_name(names[0])
    return len(names) >= len(units) and are_units(units) and not is_title and (len(names) > 1 or ' ' not in names[0])


def _readings(line: Line, is_comment: bool, body: list[Line], delimiter: str | None) -> Iterator[Header]:
    """The ways to split `line` into names that match the first row."""
    cells = cells_of(body[0], delimiter)
    filled, doubtful = len(cells) - cells.count(''), []
    for names, is_spaced in _splittings(line, delimiter):
        named = [name for name in names if name]
        if all(map(_BRACKETED.fullmatch, names)):
            continue
        may_be_prose = _may_be_prose(line[1], named, is_spaced, is_comment, body[0][1], delimiter)
        has_empty_end = delimiter and not is_comment and len(cells) < len(names) == body[0][1].count(delimiter) + 1
        if len(names) == len(cells) or has_empty_end:
            is_index = bool(cells[0]) and names[0] in ('', 'Unnamed: 0')
            yield Header(names, is_index, may_be_prose)
        elif len(named) == filled:
            yield Header([named.pop(0) if cell else '' for cell in cells], False, may_be_prose)
        elif len(names) == len(cells) - 1 == filled - 1 and not is_comment:
            is_numbered = _rows_are_numbered(body, delimiter)
            if _has_row_names(names, cells[0], body[0][1]) or (
                is_numbered and _is_no_title(line[1], names, body, delimiter)
            ):
                yield Header(['', *names], has_row_names=True)
            elif is_numbered:
                doubtful.append(Header(['', *names], may_be_prose=True))
    yield from doubtful


def _may_be_prose(
    text: str, names: list[str], is_spaced: bool, is_comment: bool, row: str, delimiter: str | None
) -> bool:
    """Whether `text` may be a title or a remark that happens to split into `names`, one for each cell of `row`."""
    if is_comment and any('=' in name or NUMBER.fullmatch(name) for name in names) and not _numbers_its_columns(names):
        return True
    if all(map(_SYMBOL.fullmatch, names)):
        return False
    if is_spaced:
        is_unlike_its_rows = delimiter not in (None, '\t')
        return is_comment or is_unlike_its_rows or text.lstrip()[0].isupper() or ends_as_a_title(names)
    words = max(len(name.split()) for name in names)
    if ', ' in text and is_comment:
        return words > 2 or ', ' not in row
    return words > 1 and any(comma in text and comma not in row for comma in (', ', ','))


def _rows_are_numbered(body: list[Line], delimiter: str | None) -> bool:
    start = cells_of(body[0], delimiter)[0]
    return start in ('0', '1') and _count_from(int(start), [cells_of(row, delimiter)[0] for row in body])


def _is_no_title(line: str, names: list[str], body: list[Line], delimiter: str | None) -> bool:
    """Whether a line has only symbols, or the rows' delimiter, or is flush with them as pandas prints a header."""
    # A single symbol, such as B1, may be the name of the matrix.
    are_symbols = len(names) > 1 and all(
        len(name) > 1 and ' ' not in name and _SYMBOL.fullmatch(name) for name in names
    )
    is_delimited = delimiter is not None and delimiter in line and f'{delimiter} ' not in line
    return (len(body) > 1 and (are_symbols or is_delimited)) or (line.startswith('  ') and len(line) == len(body[0][1]))


def _splittings(line: Line, delimiter: str | None) -> Iterator[tuple[list[str], bool]]:
    """Lists of names, and whether single spaces separate them. `savetxt` lets a header differ from its rows in that."""
    for character in dict.fromkeys([delimiter or '\t', ',', ';']):
        if character in line[1]:
            yield cells_of(line, character), False
    text = line[1].strip()
    if not (delimiter and delimiter in text):
        yield [name.strip('"') for name in re.split(r'\s{2,}', text)], False
        yield [name.strip('"') for name in _SPACED_NAME.findall(text)], True


def _has_row_names(names: list[str], first_cell: str, first_row: str) -> bool:
    """Whether a header that is one name short is surely R's or pandas', and not a title."""
    has_default_names = all(re.fullmatch(r'V?\d+', name) for name in names) and first_cell in ('0', '1')
    return _quotes_only_its_name(first_row) or has_default_names or not _ENTRY.fullmatch(first_cell)


def _quotes_only_its_name(row: str) -> bool:
    """R quotes a row name, and no number."""
    return row.lstrip().startswith('"') and not row.rstrip(' \t,;|').endswith('"')
