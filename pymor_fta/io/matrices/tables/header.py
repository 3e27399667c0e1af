"""The lines above the numbers of a table: where they end, and which of them names the columns.

A cell is an *entry* if it is a number or stands for one, and else a *word*. The last row shows what a row is like.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from pymor_fta.io.matrices.tables.cells import ENTRY, NUMBER, Line, cells_of, to_numbers, trimmed
from pymor_fta.io.matrices.tables.table import INDEX_NAME, TIME_NAME, are_units, are_whole, counts_up

# A name between spaces, with the unit that may follow it.
_SPACED_NAME = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]{0,50}[)\]])?')
# Abaqus begins its comments and keywords with stars, and Fortran fills a field that is too narrow with them.
_KEYWORD = re.compile(r' *\*{1,2} ?[a-z]{2}', re.IGNORECASE)
# R quotes a row name, and no number.
_QUOTED_NAME = re.compile(r' *"[^",]*"[\s,;|]*+[^"]+$')
# Unlike a word of a sentence, a symbol is short or holds more than letters.
_SYMBOL = re.compile(r'\w|.*[\d_(\[].*')
_LAST_WORD_OF_A_TITLE = re.compile(r'series|values|points|steps?|response|grid|history|matrix|vectors?', re.IGNORECASE)


class Header(NamedTuple):
    """A name for each column, which may be empty. The first `row_names` columns are the index of pandas or R."""

    names: list[str]
    may_be_title: bool = True
    row_names: int = 0


class _Tally(NamedTuple):
    """The cells of a line that are not empty, and how many of them are entries and words."""

    cells: list[str]
    entries: int
    words: int


def count_heading(lines: Sequence[Line], delimiter: str | None) -> int:
    """The number of lines above the first row. What may be a mistyped row is one, unless a header follows."""

    def tally(at: int) -> _Tally:
        cells = [cell for cell in cells_of(lines[at], delimiter) if cell]
        is_heading = (not delimiter and _KEYWORD.match(lines[at][1])) or (at > 0 and are_units(cells))
        entries = 0 if is_heading else sum(bool(ENTRY.fullmatch(cell)) for cell in cells)
        return _Tally(cells, entries, len(cells) - entries)

    last = next((line for line in map(tally, reversed(range(len(lines)))) if line.entries), None)
    if last is None:
        raise ValueError('it holds no numbers')
    # Go down to a line that is surely a row, and back up over those that may be.
    for start in range(len(lines)):
        line = tally(start)
        is_like_the_last = (line.entries, line.words) == (last.entries, last.words)
        has_numbers_only = line.entries > 1 and line.words <= last.words
        if is_like_the_last or (has_numbers_only and _may_be_row(tally(start + 1), last)):
            break
    while start and _may_be_row(tally(start - 1), last):
        start -= 1
    top = [cells_of(row, delimiter) for row in lines[start : start + 3]]
    # Below a name for each cell, a line that begins with an empty one is a row with a gap.
    if start and top[0][:1] == [''] and _names_all_cells(lines[start - 1], lines[start], delimiter):
        return start
    return start + 1 if _is_header_of_numbers(top, delimiter) else start


def _names_all_cells(line: Line, row: Line, delimiter: str | None) -> bool:
    names = cells_of(line, delimiter)
    is_as_wide = all(names) and len(names) == len(cells_of(row, delimiter))
    return is_as_wide and not _may_be_title(line[1], names, False, False, row[1])


def _may_be_row(line: _Tally, last: _Tally) -> bool:
    """Whether a `line` is so like the `last` row that a typing error would explain the difference."""
    if not line.entries or line.words <= last.words:
        return line.entries > 0
    if len(line.cells) == len(last.cells):
        return 2 * line.entries >= last.entries or bool(ENTRY.fullmatch(line.cells[0]))
    # A row may have a remark on either side. But "Input 1" and "2026 setpoints" are titles.
    if last.entries == 1:
        return bool(ENTRY.fullmatch(line.cells[-1])) and not line.cells[-1].isdigit()
    sides = line.cells[: last.entries], line.cells[-last.entries :]
    return any(all(map(ENTRY.fullmatch, side)) for side in sides)


def _is_header_of_numbers(rows: list[list[str]], delimiter: str | None) -> bool:
    """Whether the first of the `rows` can only be a header, such as pandas' ",0,1,2" or "time,0,1,2"."""
    first, below = trimmed(rows[0]), [row for row in rows[1:] if row]
    if not (first and below and below[0][0]):
        return False
    labels = [row[0] for row in below]
    # Between spaces, the empty corner above the labels of the rows leaves no cell.
    lacks_corner = not delimiter and len(first) == len(trimmed(below[0])) - 1
    corner, *names = ['', *first] if lacks_corner else first
    numbers = to_numbers([name for name in names if name])
    is_numbered = counts_up(np.sort(numbers)) and numbers.tolist() != [1]
    if lacks_corner:
        return is_numbered and are_whole(to_numbers(labels)) and (numbers.min() == 0 or len(labels) > 1)
    if corner:
        return is_numbered and bool(TIME_NAME.fullmatch(corner) or INDEX_NAME.fullmatch(corner))
    has_row_names = (len(labels) > 1 and counts_up(to_numbers(labels))) or not any(map(ENTRY.fullmatch, labels))
    return is_numbered or has_row_names


def find_header(
    heading: Sequence[Line], comment: Line | None, rows: Sequence[Line], delimiter: str | None, wanted: Collection[str]
) -> Header:
    """The line with a name for each cell of the `rows` that is the likeliest header. The lowest wins a tie."""
    lines = sorted([*heading[-10:], comment] if comment else heading[-10:], reverse=True)
    found = [header for line in lines if (header := _header_in(line, line is comment, rows, delimiter))]
    wanted = {name.casefold() for name in wanted}

    def merit(header: Header) -> tuple[int, bool, bool]:
        matches = len(wanted & {name.casefold() for name in header.names})
        is_no_title = not header.may_be_title or bool(TIME_NAME.fullmatch(header.names[0]))
        # Names such as h and K are units too, so this counts least.
        return matches, is_no_title, not are_units(header.names)

    unnamed = Header([''] * len(cells_of(rows[0], delimiter)), row_names=int(bool(_QUOTED_NAME.match(rows[0][1]))))
    return max(found, key=merit, default=unnamed)


def _header_in(line: Line, is_comment: bool, rows: Sequence[Line], delimiter: str | None) -> Header | None:
    """The `line` as a header, if some way to split it fits the first row."""
    cells = cells_of(rows[0], delimiter)
    filled = len(cells) - cells.count('')
    # A header that is one name short is the last resort.
    for names, is_spaced in sorted(_splittings(line, delimiter), key=lambda found: len(found[0]) == len(cells) - 1):
        words = [name for name in names if name]
        may_be_title = _may_be_title(line[1], words, is_spaced, is_comment, rows[0][1] if delimiter else '')
        is_as_wide = len(trimmed(cells)) <= len(names) <= len(cells)
        # Each name stands above its cell. Only an index, or a column of a row without gaps, may lack one.
        if is_as_wide and (len(words) >= filled or not names[0] or all(cells)):
            row_names = len(list(takewhile(lambda name: name in ('', 'Unnamed: 0'), names)))
            return Header(names + [''] * (len(cells) - len(names)), may_be_title, row_names)
        # Tabs that align leave empty cells in other places than in the header.
        if len(words) == filled:
            return Header([words.pop(0) if cell else '' for cell in cells], may_be_title)
        if all(cells) and len(names) == len(cells) - 1 and not is_comment:
            has_row_names = _has_row_names(line[1], names, may_be_title, rows, delimiter)
            return Header(['', *names], may_be_title=not has_row_names, row_names=int(has_row_names))
    return None


def _splittings(line: Line, delimiter: str | None) -> Iterator[tuple[list[str], bool]]:
    """Lists of names, and whether single spaces separate them. `savetxt` lets a header differ from its rows in that."""
    for character in dict.fromkeys([delimiter or '\t', ',', ';']):
        if character in line[1] and (names := trimmed(cells_of(line, character))):
            yield names, False
    text = line[1].strip()
    if not (delimiter and delimiter in text):
        yield [name.strip('"') for name in re.split(r'\s{2,}', text)], False
        yield [name.strip('"') for name in _SPACED_NAME.findall(text)], True


def _may_be_title(text: str, names: list[str], is_spaced: bool, is_comment: bool, row: str) -> bool:
    """Whether `text` may be a title or a remark that happens to split into `names`, one for each cell of `row`."""
    if is_comment and any('=' in name or NUMBER.fullmatch(name) for name in names):
        return True
    if all(map(_SYMBOL.fullmatch, names)):
        return False
    if is_spaced:
        is_unlike_its_rows = is_comment or bool(re.search('[,;|]', row))
        return is_unlike_its_rows or text.lstrip()[0].isupper() or bool(_LAST_WORD_OF_A_TITLE.fullmatch(names[-1]))
    # As in "Rod, fine mesh" and "Temperature, K".
    is_phrase = any(' ' in name for name in names) or are_units(names[-1:])
    return is_phrase and any(comma in text and comma not in row for comma in (', ', ','))


def _has_row_names(
    text: str, names: list[str], may_be_title: bool, rows: Sequence[Line], delimiter: str | None
) -> bool:
    """Whether a header that is one name short is R's or pandas', and no title."""
    labels = [cells_of(row, delimiter)[0] for row in rows[:100]]
    if _QUOTED_NAME.match(rows[0][1]) or not any(map(ENTRY.fullmatch, labels)):
        return True
    # pandas prints a header flush with its rows. A single symbol, such as B1, may be the name of the matrix.
    is_flush = text.startswith('  ') and len(text) == len(rows[0][1])
    is_plain = len(names) > 1 and len(labels) > 1 and not may_be_title
    is_index = are_whole(to_numbers(labels)) and len(set(labels)) == len(labels)
    return is_index and (is_flush or is_plain or all(re.fullmatch(r'V?\d+', name) for name in names))
