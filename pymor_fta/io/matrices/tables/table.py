"""A table of numbers, and what the words of its file say: which columns hold times or indices, and in which unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymor_fta.io.matrices.arrays import Matrix
from pymor_fta.io.matrices.tables.cells import ENTRY, STAMP, check_number, to_numbers

# A unit may follow a name, as in "Time (s)", "t/h" or "time_s", or in R's form of it, "Time..s.".
_UNIT_AFTER = r'(?:\s*[(\[]\s*(.*?)\s*[)\]]|(?:[ _./]+|\s+in\s+)(\w?[sm]|sec|seconds|min|minutes|hr?|hours|d|days)\.?)?'
# A capital T is a temperature. The groups are units.
TIME_NAME = re.compile(
    rf'(?:t|(?i:times?|timestamp|date|datetime|zeit|temps|tiempo|(hour|day|minute|second)s?)){_UNIT_AFTER}'
)
COORDINATE_NAME = re.compile(rf'([xyz]([ _-]?(coord\w*|location))?|coord\w*[ _.]?\w?|position){_UNIT_AFTER}', re.I)
INDEX_NAME = re.compile(
    r'((time[ _]?)?step|node|dof|row)([ _.]?(id|no\.?|nr\.?|number|label|index))?'
    r'|index|idx|id|no\.?|nr\.?|level_\d|unnamed: 0(\.\d)?',
    re.IGNORECASE,
)
# What pandas, R and MATLAB call any column, and names that may be those of steps.
NUMBERED_NAME = re.compile(r'(V|X|Var|t|k|(?i:step|time|col(umn)?))?[ _=]*[\d.,]*')
LIST_WORDS = 'i', 'node', 'j', 'dof', 'value'
_BASE_UNIT = r'(?:[mkMGcµμ]?(?:s|m|g|K|W|Wh|J|N|Nm|Pa|V|A|Hz|l|bar|mol)|sec|min|h|d|rad|deg|rpm|(?:°|deg)[CF]?|%)'
_POWER = rf'{_BASE_UNIT}(?:\^-?\d|[²³])?'
_UNIT = re.compile(rf'-?|[(\[].*[)\]]|(?:1/)?{_POWER}(?:[/*·]{_POWER})*')


def are_units(cells: Sequence[str]) -> bool:
    """Whether a line is one of units, such as "s,-,m/s". Dashes alone may be missing entries."""
    return all(map(_UNIT.fullmatch, cells)) and not set(cells) <= {'', '-'}


def word_in_a_list(name: str) -> str:
    """Which of the `LIST_WORDS` names this column of a list of entries."""
    patterns = {'i': 'i|rows?', 'j': 'j|col(umn)?s?', 'node': 'node.*', 'dof': 'dof.*'}
    return next((word for word, pattern in patterns.items() if re.fullmatch(pattern, name, re.IGNORECASE)), 'value')


@dataclass(frozen=True)
class Table:
    """The numbers of a file, with NaN for a cell that is none. Only a text table or a sheet has more than these."""

    values: Matrix
    names: Sequence[str] = ()
    has_header: bool = False
    """Without it, the `names` may be a remark that happens to have as many words as there are columns."""
    row_names: int = 0
    """The number of unnamed columns on the left that pandas or R wrote as an index."""
    units: Sequence[str] = ()
    cells: Mapping[int, Sequence[str]] = field(default_factory=dict)
    """The text of each column in which some cell is no number."""
    lines: Sequence[int] = ()
    """The line of each row."""
    opening: Sequence[str] = ()
    """The lines of the file up to its second row."""
    as_pairs: 'Table | None' = None
    """The table of two columns that it is, if the commas in lines such as 1,5 are no decimal ones."""

    @property
    def body(self) -> list[int]:
        return list(range(self.row_names, self.values.shape[1]))

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ''

    def unit(self, column: int) -> str:
        """That of a column of times, from its name or from the line below. It may be empty."""
        match = TIME_NAME.fullmatch(self.name(column)) or re.search(r'[(\[](.*)[)\]]$', self.name(column))
        units = [*(match.groups() if match else ()), *self.units[column : column + 1]]
        return next(filter(None, reversed(units)), '').strip('()[]-')

    def line_of(self, row: int) -> str:
        return f'line {self.lines[row]}' if self.lines else f'row {row + 1}'

    def holds_dates(self, column: int) -> bool:
        return any(map(STAMP.match, self.cells.get(column, ())[:2]))

    def dates(self, column: int) -> Sequence[str]:
        """The cells of a column of dates. Clock times belong to the days in the column before them."""
        if self.holds_dates(column - 1) and ':' not in self.cells[column - 1][0]:
            return [' '.join(parts) for parts in zip(self.cells[column - 1], self.cells[column], strict=True)]
        return self.cells[column]

    def holds_indices(self, column: int) -> bool:
        return self.has_header and bool(INDEX_NAME.fullmatch(self.name(column))) and are_whole(self.values[:, column])

    def holds_words(self, column: int) -> bool:
        """A single row may be mistyped instead, unless the word begins it under a header."""
        cells = [cell for cell in self.cells.get(column, ()) if cell]
        is_clear = len(self.lines) > 1 or (column == self.row_names and self.has_header)
        return bool(cells) and is_clear and all(cell[0].isalpha() and not ENTRY.fullmatch(cell) for cell in cells)

    def find(self, column: str | int) -> int:
        """The position of a column that is given by its name, or by its number from 1. The row names have 0."""
        if isinstance(column, int):
            if not 1 - bool(self.row_names) <= column <= len(self.body):
                raise ValueError(f'it has no column {column}; its columns count from 1 to {len(self.body)}')
            return column - 1 + self.row_names if column else 0
        # The case of a single letter counts: t is the time, and T a temperature.
        if column not in self.names and len(column) > 1:
            column = next((name for name in self.names if name.casefold() == column.casefold()), column)
        if (count := self.names.count(column)) != 1:
            listed = ', '.join(map(repr, filter(None, self.names[:30]))) or 'missing, so give a number'
            raise ValueError(f'it has {count or "no"} columns named {column!r}; its header is {listed}')
        return self.names.index(column)

    def key_of(self, column: int) -> str | int:
        """What to give `find` for a column."""
        is_named = self.has_header and self.name(column) and self.names.count(self.name(column)) == 1
        return self.name(column) if is_named and column >= self.row_names else max(0, column + 1 - self.row_names)

    def numbers(self, columns: Sequence[int], infinite: bool = False) -> Matrix:
        """These columns, if all their cells are numbers, and finite unless they may be `infinite`."""
        matrix = self.values if list(columns) == list(range(self.values.shape[1])) else self.values[:, columns]
        entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
        if not (invalid := np.isnan(entries) if infinite else ~np.isfinite(entries)).any():
            return matrix
        places = np.argwhere(invalid) if entries is matrix else np.transpose(matrix.tocoo().coords)[invalid]
        row, position = places[0].tolist()
        place = f'{self.line_of(row)}, column {self.key_of(columns[position])!r}'
        if columns[position] in self.cells:
            check_number(self.cells[columns[position]][row], place)
        raise ValueError(f'{place} is {"NaN" if np.isnan(matrix[row, position]) else "infinite"}, which it must not be')

    def under_first_row(self) -> 'Table':
        """The table whose header is its first row of numbers, or else the words above that."""
        if self.has_header or (any(self.names) and not counts_up(self.values[0])):
            return replace(self, has_header=True)
        names, cells = [f'{number:g}' for number in self.values[0]], {at: text[1:] for at, text in self.cells.items()}
        return replace(self, values=self.values[1:], names=names, has_header=True, cells=cells, lines=self.lines[1:])

    def transposed(self, columns: Sequence[int]) -> 'Table':
        """These columns as rows. A header of dates, or of numbers that do not just count, gives their row names."""
        numbers = to_numbers(names := [self.name(column) for column in columns])
        only_count = counts_up(np.sort(numbers)) and '.' not in names[0]
        if self.has_header and (STAMP.match(names[0]) or not (np.isnan(numbers).any() or only_count)):
            cells = {0: names} if STAMP.match(names[0]) else {}
            return Table(np.vstack([numbers, self.values[:, columns]]).T, row_names=1, cells=cells)
        return Table(self.values[:, columns].T)


def counts_up(numbers: np.ndarray) -> bool:
    """Whether `numbers` are 0, 1, 2, … or 1, 2, 3, …"""
    return len(numbers) > 0 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def are_whole(numbers: np.ndarray) -> bool:
    """Whether `numbers` could be indices, which floats hold exactly."""
    return bool(((numbers == np.floor(numbers)) & (np.abs(numbers) < 2**53)).all())
