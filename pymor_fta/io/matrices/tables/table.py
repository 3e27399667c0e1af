"""A table of numbers with what its file says about them, and the signs that a column is not data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymor_fta.io.matrices.arrays import Matrix

# A capital T is a temperature. A unit may follow, as in "Time (s)", "t/h" or "time_s", or R's form of it, "Time..s.".
_TIME_NAME = re.compile(
    r'(t|(?i:times?|timestamp|zeit|temps|tiempo|hours?|days?|minutes?|seconds?))'
    r'(\s*[(\[].*[)\]]|([ _./]+|\s+in\s+)(s|ms|sec|seconds|min|minutes|h|hr|hours|d|days)\.?)?'
)
_INDEX_NAME = re.compile(r'(time[ _]?)?step|index|idx|id|node|dof|row|no\.?|nr\.?', re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """The numbers of a file. Only a text table has more than its `values`."""

    values: Matrix
    names: tuple[str, ...] = ()
    """The name of each column, if there is a header."""
    names_may_be_prose: bool = False
    """The header may also be a remark that happens to have as many words as there are columns."""
    row_names: np.ndarray | None = None
    """The unnamed index that was skipped, if it holds numbers."""
    lines: Sequence[int] = ()
    """The line of each row in a text file."""
    whole_first_row: bool = False
    """The first row is written as whole numbers, and the second is not."""


def is_time_name(name: str) -> bool:
    """Whether a column of this name holds times."""
    return _TIME_NAME.fullmatch(name) is not None


def is_index_name(name: str) -> bool:
    """Whether a column of this name numbers the rows."""
    return _INDEX_NAME.fullmatch(name) is not None


def counts_up(numbers: np.ndarray) -> bool:
    """Whether `numbers` are 0, 1, 2, … or 1, 2, 3, …"""
    return len(numbers) > 0 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())
