"""A table whose columns are known by their names, such as a list of parameters."""

import re
from collections import Counter
from os import PathLike
from pathlib import Path

import numpy as np

from pymor_fta.io.matrices.arrays import prefix_errors
from pymor_fta.io.matrices.matrix_file import check_finite, read_unpacked, refuse_other_formats
from pymor_fta.io.matrices.tables.reader import read_table
from pymor_fta.io.matrices.tables.table import counts_up
from pymor_fta.io.matrices.text import decode_text


def read_named_columns(path: str | PathLike) -> dict[str, np.ndarray]:
    """The finite floats of each column of a text table with a header such as `h,mu[0],mu[1]`, in the file's order.

    The header may be the last comment above the numbers. R's row names and pandas' unnamed index are skipped.
    """
    with prefix_errors(path):
        data = read_unpacked(Path(path))
        if data.startswith(b'PK\3\4'):
            raise ValueError('it is a spreadsheet or an archive, not a text table; export the table as CSV')
        refuse_other_formats(data)
        # Under a header of two names, lines such as 1,5 are pairs. So the header of any other has one name.
        table = read_table(decode_text(data), lambda shape: shape[1] == 1, named=True)
        width = table.values.shape[1]
        if not table.names:
            raise ValueError(f'line {table.lines[0]}: no header above it has a name for each of its {width} columns')
        check_finite(table)
        # R spells mu[0] as mu.0.
        names = [re.sub(r'\.(\d+)\.$', r'[\1]', name) for name in table.names]
        columns = list(zip(names, table.values.T.copy(), strict=True))
        if not table.names[0] and counts_up(columns[0][1]):
            del columns[0]
        for name, count in Counter(name for name, _ in columns).items():
            if not name or count > 1:
                fault = f'has the name {name!r} {count} times' if name else 'leaves a column without a name'
                raise ValueError(f'line {table.lines[0]}: the header above it {fault}')
        return dict(columns)
