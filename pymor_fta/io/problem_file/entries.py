"""Lists of entries: lines of `i j value`, or of `node dof node dof value` as Abaqus writes them."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import check_shape, from_triplets, warn
from pymor_fta.io.matrices.tables.reader import begins_with_sizes
from pymor_fta.io.matrices.tables.table import Table, are_whole
from pymor_fta.io.problem_file.places import Place

_ROW_NAME = re.compile(r'i|rows?', re.IGNORECASE)
_COLUMN_NAME = re.compile(r'j|col(umn)?s?', re.IGNORECASE)


@dataclass
class Numbering:
    """What the lists of one problem share, since each may touch only some of the unknowns."""

    pairs: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    """Each node + i·dof that has occurred. NumPy sorts complex numbers as pairs."""
    has_zero: bool = False


@dataclass(frozen=True)
class EntryList:
    """The rows and the columns in `positions` of shape (2, entries) are indices, or complex pairs."""

    positions: np.ndarray
    values: np.ndarray
    numbering: Numbering

    @property
    def are_pairs(self) -> bool:
        return np.iscomplexobj(self.positions)

    @property
    def first(self) -> int:
        """The index of the first row."""
        return int(self.positions.all())

    @property
    def extent(self) -> tuple[int, int]:
        """The least shape that holds all entries."""
        if self.are_pairs:
            return len(self.numbering.pairs), len(self.numbering.pairs)
        rows, columns = self.positions.max(axis=1) + 1 - self.first
        return int(rows), int(columns)

    @property
    def T(self) -> 'EntryList':
        return replace(self, positions=self.positions[::-1])

    def shape_in(self, place: Place) -> tuple[int, int] | None:
        """The shape that the entries have in `place`, if they fit."""
        height, width = self.extent
        for rows, columns in place.frames():
            shape = rows or height, columns or width
            if shape == (height, width) or (not self.are_pairs and shape[0] >= height and shape[1] >= width):
                return shape
        return None

    def matrix(self, place: Place) -> sp.csc_array:
        """Repeated entries are summed."""
        if (shape := self.shape_in(place)) is None:
            cause = 'its nodes and dofs are those of all such lists together' if self.are_pairs else 'its last indices'
            raise ValueError(f'{place.demand(self.extent)} ({cause})')
        if self.are_pairs:
            rows, columns = np.searchsorted(self.numbering.pairs, self.positions)
            return from_triplets(self.values, rows, columns, shape)
        height, width = self.extent
        reaches_an_end = any(rows == height or columns == width for rows, columns in place.frames())
        if self.first and self.numbering.has_zero and not reaches_an_end:
            raise ValueError(
                'another list of entries counts from 0, but this one may count from 0 or from 1; '
                f'add the line "0 0 0" to it for the first, or "{shape[0]} {shape[1]} 0" for the second'
            )
        if place.frames()[0][1] is None and self._may_be_a_load():
            warn('it is read as "i j value", but may be "node dof value"; give the row of each unknown and its input')
        rows, columns = self.positions - self.first
        return from_triplets(self.values, rows, columns, shape)

    def _may_be_a_load(self) -> bool:
        """Whether each position is a known pair of node and dof, and some input would have no entry."""
        rows, columns = self.positions
        return len(np.unique(columns)) < self.extent[1] and bool(
            np.isin(rows + 1j * columns, self.numbering.pairs).all()
        )


def read_entries(table: Table, numbering: Numbering, is_ordered: bool) -> EntryList:
    """The entries in `table`, which join the `numbering`. `is_ordered` says that the user has chosen its columns."""
    width = table.values.shape[1]
    if width not in (3, 5):
        raise ValueError(
            f'a list of entries has the columns "i j value" or "node dof node dof value", but it has {width}; '
            'choose them with the key columns'
        )
    if not is_ordered and (order := _order_in_header(table)):
        table = replace(table, values=table.values[:, order], names=())
    table = _without_head(table)
    indices = table.values[:, :-1]
    # Abaqus gives negative numbers to the nodes that it adds.
    if not are_whole(indices) or (width == 3 and indices.min() < 0):
        row = next(row for row, line in enumerate(indices) if not are_whole(line) or (width == 3 and line.min() < 0))
        raise ValueError(f'{table.line_of(row)}: an index is negative or not a whole number')
    entries = _as_entries(table.values, numbering)
    check_shape(entries.extent, dense=False)
    return entries


def _order_in_header(table: Table) -> list[int] | None:
    """The columns of the rows, the columns and the values, if a header such as "value,col,row" tells them apart."""
    found = [[at for at, name in enumerate(table.names) if kind.fullmatch(name)] for kind in (_ROW_NAME, _COLUMN_NAME)]
    if len(table.names) != 3 or any(len(positions) != 1 for positions in found):
        return None
    (row,), (column,) = found
    return [row, column, 3 - row - column]


def _without_head(table: Table) -> Table:
    """Take off pandas' header 0,1,2. A line of sizes becomes an entry of zero in the last row and column."""
    values = table.values
    if table.first_row_counts_up and values[0, 0] == 0:
        if table.whole_first_row:
            table = table.without_first_row()
        reading = 'a header' if values is not table.values else 'an entry'
        warn(
            f'its first line counts up from 0, and is read as {reading}; '
            'put # before a header, or move an entry further down'
        )
    elif begins_with_sizes(values):
        warn(
            'its first line is read as the numbers of rows, columns and entries; '
            'put # before it if that is right, or move an entry further down'
        )
        table = replace(table, values=np.vstack([values[0] * [1, 1, 0], values[1:]]))
    return table


def _as_entries(values: np.ndarray, numbering: Numbering) -> EntryList:
    if values.shape[1] == 3:
        positions = values[:, :2].T
        numbering.has_zero |= not positions.all()
    else:
        positions = (values[:, [0, 2]] + 1j * values[:, [1, 3]]).T
        numbering.pairs = np.union1d(numbering.pairs, positions)
    return EntryList(positions, values[:, -1], numbering)


def may_be_entries(values: np.ndarray) -> bool:
    """Whether `values` could be read as a list of entries. Only nodes may be negative."""
    if values.shape[1] not in (3, 5) or not are_whole(indices := values[:, :-1]):
        return False
    return bool(indices.min() >= 0 or (values.shape[1] == 5 and indices[:, 1::2].min() > 0))


def likely_entries(table: Table) -> EntryList | None:
    """The entries that `table` looks like. Small whole matrices such as the identity could be read so, but do not."""
    values = table.values
    if (order := _order_in_header(table)) and may_be_entries(values[:, order]):
        return _as_entries(values[:, order], Numbering())
    if not may_be_entries(values) or np.array_equal(values, values.T):
        return None
    indices, last = values[:, :-1], values[:, -1]
    if len(values) == 1 and (are_whole(last) or not indices.all()):
        return None
    if are_whole(last) and not (last.all() or indices.all()):
        return None
    if 2 * len(np.unique(sample := indices[:1000], axis=0)) <= len(sample):
        return None
    return _as_entries(values, Numbering())
