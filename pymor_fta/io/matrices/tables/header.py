"""The lines above the numbers of a table: where they end, and which of them names the columns."""

import re
from collections.abc import Collection, Iterator, Sequence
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
    names: list[str]
    may_be_title: bool = True
    row_names: int = 0


def count_heading(lines: Sequence[Line], delimiter: str | None) -> int:
    """The number of lines above the first row. What may be a mistyped row is one, unless a header follows."""

    def count(line: Line) -> tuple[int, int, list[str]]:
        cells = list(filter(None, cells_of(line, delimiter)))
        is_heading = (not delimiter and _KEYWORD.match(line[1])) or (line is not lines[0] and are_units(cells))
        entries = 0 if is_heading else len(list(filter(ENTRY.fullmatch, cells)))
        return entries, len(cells) - entries, cells

    due_entries, due_words, _ = next((found for found in map(count, reversed(lines)) if found[0]), (0, 0, []))
    if not due_entries:
        raise ValueError('it holds no numbers')

    def may_be_row(line: Line) -> bool:
        entries, words, cells = count(line)
        if not entries or words <= due_words:
            return entries > 0
        if len(cells) == due_entries + due_words:
            return 2 * entries >= due_entries or bool(ENTRY.fullmatch(cells[0]))
        # A row may have a remark on either side. But "Input 1" and "2026 setpoints" are titles.
        if due_entries == 1:
            return bool(ENTRY.fullmatch(cells[-1])) and not cells[-1].isdigit()
        return any(all(map(ENTRY.fullmatch, part)) for part in (cells[:due_entries], cells[-due_entries:]))

    for start, line in enumerate(lines):
        entries, words, _ = count(line)
        has_numbers_only = entries > 1 and words <= due_words
        if (entries, words) == (due_entries, due_words) or (has_numbers_only and may_be_row(lines[start + 1])):
            break
    while start and may_be_row(lines[start - 1]):
        start -= 1
    return start + _is_header_of_numbers([cells_of(line, delimiter) for line in lines[start : start + 3]], delimiter)


def _is_header_of_numbers(rows: list[list[str]], delimiter: str | None) -> bool:
    """Whether the first of the `rows` can only be a header, such as pandas' ",0,1,2" or "time,0,1,2"."""
    first, below = trimmed(rows[0]), [row for row in rows[1:] if row]
    if not (first and below and below[0][0]):
        return False
    labels = [row[0] for row in below]
    is_one_short = len(first) == len(trimmed(below[0])) - 1 and not delimiter
    has_corner = not first[0] or TIME_NAME.fullmatch(first[0]) or INDEX_NAME.fullmatch(first[0])
    numbers = to_numbers(list(filter(None, first if is_one_short else first[1:])))
    is_numbered = counts_up(np.sort(numbers)) and numbers.tolist() != [1]
    if is_one_short:
        return is_numbered and are_whole(to_numbers(labels)) and (numbers.min() == 0 or len(labels) > 1)
    has_row_names = (len(labels) > 1 and counts_up(to_numbers(labels))) or not any(map(ENTRY.fullmatch, labels))
    return bool(has_corner) and (is_numbered or (has_row_names and not first[0]))


def find_header(
    heading: Sequence[Line], comment: Line | None, rows: Sequence[Line], delimiter: str | None, wanted: Collection[str]
) -> Header:
    """The line with a name for each cell of the `rows` that is the likeliest header. The lowest wins a tie."""
    lines = sorted([*heading[-10:], comment] if comment else heading[-10:], reverse=True)
    found = [header for line in lines if (header := _header_in(line, line is comment, rows, delimiter))]
    wanted = {name.casefold() for name in wanted}

    def rank(header: Header) -> tuple[int, bool, bool]:
        is_title = header.may_be_title and not TIME_NAME.fullmatch(header.names[0])
        # Names such as h and K are units too.
        return -len(wanted & {name.casefold() for name in header.names}), is_title, are_units(header.names)

    unnamed = Header([''] * len(cells_of(rows[0], delimiter)), row_names=int(bool(_QUOTED_NAME.match(rows[0][1]))))
    return min(found, key=rank, default=unnamed)


def _header_in(line: Line, is_comment: bool, rows: Sequence[Line], delimiter: str | None) -> Header | None:
    cells = cells_of(rows[0], delimiter)
    filled = len(cells) - cells.count('')
    # A header that is one name short is the last resort.
    for names, is_spaced in sorted(_splittings(line, delimiter), key=lambda found: len(found[0]) == len(cells) - 1):
        named = list(filter(None, names))
        may_be_title = _may_be_title(line[1], named, is_spaced, is_comment, rows[0][1] if delimiter else '')
        if len(trimmed(cells)) <= len(names) <= len(cells) and (len(named) >= filled or not names[0] or all(cells)):
            is_index = [name in ('', 'Unnamed: 0') for name in names] + [False]
            return Header(names + [''] * (len(cells) - len(names)), may_be_title, is_index.index(False))
        if len(named) == filled:
            return Header([named.pop(0) if cell else '' for cell in cells], may_be_title)
        if len(names) == len(cells) - 1 == filled - 1 and not is_comment:
            has_row_names = _has_row_names(line[1], Header(names, may_be_title), rows, delimiter)
            return Header(['', *names], not has_row_names, int(has_row_names))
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


def _has_row_names(text: str, header: Header, rows: Sequence[Line], delimiter: str | None) -> bool:
    """Whether a header that is one name short is R's or pandas', and no title."""
    labels = [cells_of(row, delimiter)[0] for row in rows[:100]]
    if _QUOTED_NAME.match(rows[0][1]) or not any(map(ENTRY.fullmatch, labels)):
        return True
    # pandas prints a header flush with its rows. A single symbol, such as B1, may be the name of the matrix.
    is_flush = text.startswith('  ') and len(text) == len(rows[0][1])
    is_plain = len(header.names) > 1 and len(labels) > 1 and not header.may_be_title
    is_index = are_whole(to_numbers(labels)) and len(set(labels)) == len(labels)
    return is_index and (is_flush or is_plain or all(re.fullmatch(r'V?\d+', name) for name in header.names))
