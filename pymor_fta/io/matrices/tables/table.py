"""A table of numbers with what its file says about them, and the signs that a column is not data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymor_fta.io.matrices.arrays import Matrix


@dataclass(frozen=True)
class Table:
    """The numbers of a file. Only a text table has more than its `values`."""

    values: Matrix
    names: tuple[str, ...] = ()
    """The name of each column, if there is a header."""
    names_may_be_prose: bool = False
    """The header may also be a remark that happens to have as many words as there are columns."""
    row_names: np.ndarray | None = None
    """The unnamed index that was skipped, if it holds numbers. A cell that is none is NaN."""
    lines: Sequence[int] = ()
    """The line of each row in a text file."""
    whole_first_row: bool = False
    """The first row is written as whole numbers, and the second is not."""
    first_row_counts_up: bool = False
    """So it may be a header. That is judged before any columns are chosen."""
    times: np.ndarray | None = None
    """A column that the header names as the time, if it is not among the chosen ones. It may hold NaN too."""

    def without_first_row(self) -> 'Table':
        """The table under a header of numbers."""
        names = tuple(f'{number:g}' for number in self.values[0])
        return Table(self.values[1:], names, lines=self.lines[1:])

    def without_columns(self, columns: Sequence[int]) -> 'Table':
        """The table of the other columns."""
        names = tuple(name for column, name in enumerate(self.names) if column not in columns)
        return replace(self, values=np.delete(self.values, columns, axis=1), names=names)

    def line_of(self, row: int) -> str:
        """Where a message points to."""
        return f'line {self.lines[row]}' if self.lines else f'row {row + 1}'


def counts_up(numbers: np.ndarray) -> bool:
    """Whether `numbers` are 0, 1, 2, … or 1, 2, 3, …"""
    return len(numbers) > 0 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def are_whole(numbers: np.ndarray) -> bool:
    """Whether `numbers` could be indices, which floats hold exactly."""
    return bool(((numbers == np.floor(numbers)) & (np.abs(numbers) < 2**53)).all())
