"""The ways in which NumPy, pandas and R write a matrix as a table."""

import csv

import numpy as np
import pandas as pd


def named(matrix):
    return pd.DataFrame(matrix).rename(columns='u{}'.format)


def as_in_r(matrix):
    return pd.DataFrame(matrix).rename(index=lambda row: str(row + 1), columns=lambda column: f'V{column + 1}')


def to_excel(frame, path, **options):
    """The name of the file is free."""
    with path.open('wb') as file:
        frame.to_excel(file, **options)


# Their files show what is not data.
CLEAR = {
    'savetxt': lambda m, path: np.savetxt(path, m),
    'savetxt with a header': lambda m, path: np.savetxt(path, m, delimiter=',', header=','.join(named(m))),
    'pandas': lambda m, path: pd.DataFrame(m).to_csv(path),
    'pandas with names': lambda m, path: named(m).to_csv(path),
    'pandas with names and no index': lambda m, path: named(m).to_csv(path, index=False),
    'pandas with labels': lambda m, path: named(m).rename(index='x{}'.format).to_csv(path),
    'pandas with two levels': lambda m, path: named(m).set_axis([[7] * len(m), np.arange(len(m))]).to_csv(path),
    'pandas with numbered columns': lambda m, path: (
        pd.DataFrame(m).rename(index='x{}'.format, columns=lambda column: 10 * column + 11).to_csv(path)
    ),
    'pandas with spaces': lambda m, path: named(m).to_csv(path, sep=' ', index=False),
    'pandas in UTF-16': lambda m, path: named(m).to_csv(path, sep='\t', encoding='utf-16', lineterminator='\r\n'),
    'pandas with tabs': lambda m, path: pd.DataFrame(m).to_csv(path, sep='\t'),
    'pandas in German': lambda m, path: named(m).to_csv(path, sep=';', decimal=',', encoding='utf-8-sig'),
    'pandas printed': lambda m, path: named(m).to_string(path, float_format='%.17g'),
    'write.csv': lambda m, path: as_in_r(m).to_csv(path, quoting=csv.QUOTE_NONNUMERIC),
    'write.table': lambda m, path: as_in_r(m).to_csv(path, sep=' ', index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    'write.table without a header': lambda m, path: as_in_r(m).to_csv(path, header=False, quoting=csv.QUOTE_NONNUMERIC),
    'write.table without quotes': lambda m, path: as_in_r(m).to_csv(path, sep=' ', index_label=False),
}
# Only the shape shows it.
BY_SHAPE = {
    'header of numbers': lambda m, path: pd.DataFrame(m).to_csv(path, index=False),
    'index without a header': lambda m, path: pd.DataFrame(m).to_csv(path, header=False),
    'index from 1': lambda m, path: np.savetxt(path, np.column_stack([np.arange(len(m)) + 1, m])),
    'named index': lambda m, path: named(m).rename_axis('node').to_csv(path),
    'node and dof': lambda m, path: named(m).assign(node_id=11, dof=range(len(m))).to_csv(path, index=False),
    'named index last': lambda m, path: named(m).assign(id=10 * np.arange(len(m))).to_csv(path, index=False),
    'index written twice': lambda m, path: named(m).reset_index(names='Unnamed: 0').to_csv(path),
    'both': lambda m, path: pd.DataFrame(np.column_stack([np.arange(len(m)), m])).to_csv(path, index=False),
}
