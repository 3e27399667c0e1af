"""Lists of parameters, as pandas, NumPy, R and spreadsheets write them."""

import csv

import numpy as np
import pandas as pd
import pytest
from support.internals import read_named_columns
from support.table_writers import to_excel

pytestmark = pytest.mark.filterwarnings('error')

FRAMES = {
    'floats': pd.DataFrame({'h': [0.5, 1e-7, 3], 'mu[0]': [1.0, 2, 3], 'μ1': [-4.25, 5, 6]}),
    'whole pairs': pd.DataFrame({'h': [1, 2, 3], 'k': [20, 22, 25]}),
    'one column': pd.DataFrame({'k': [7.5, 2.25]}),
    'one row': pd.DataFrame({'h': [2], 'k': [30]}),
}


def savetxt(separator, **options):
    return lambda frame, path: np.savetxt(path, frame, '%g', header=separator.join(frame), encoding='utf-8', **options)


WRITERS = {
    'pandas': pd.DataFrame.to_csv,
    'no index': lambda frame, path: frame.to_csv(path, index=False),
    'tabs': lambda frame, path: frame.to_csv(path, sep='\t'),
    'spaces': lambda frame, path: frame.to_csv(path, sep=' '),
    'printed': lambda frame, path: frame.to_string(path),
    'labels': lambda frame, path: frame.rename(index='case {}'.format).to_csv(path),
    'shuffled index': lambda frame, path: frame.rename(index=lambda row: 9 - 2 * row).to_csv(path),
    'written twice': lambda frame, path: (frame.to_csv(path), pd.read_csv(path).to_csv(path, index=False)),
    'German': lambda frame, path: frame.to_csv(path, sep=';', decimal=',', index=False, encoding='utf-8-sig'),
    'Excel': to_excel,
    'gzip': lambda frame, path: frame.to_csv(path, compression='gzip'),
    'write.csv': lambda frame, path: frame.rename(index=lambda row: str(row + 1)).to_csv(
        path, quoting=csv.QUOTE_NONNUMERIC
    ),
    'write.table': lambda frame, path: frame.rename(index=lambda row: str(row + 1)).to_csv(
        path, sep=' ', index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ),
    'names as R spells them': lambda frame, path: frame.rename(columns={'mu[0]': 'mu.0.'}).to_csv(path),
    'units': lambda frame, path: frame.set_axis([frame.columns, ['m', 'W/m^2', '-'][: frame.shape[1]]], axis=1).to_csv(
        path, index=False
    ),
    'savetxt': savetxt(' '),
    'savetxt with commas': savetxt(',', delimiter=','),
    'savetxt with a loose header': savetxt(', ', delimiter=','),
    'savetxt with commas in the header only': savetxt(','),
    'COMSOL': savetxt(',', delimiter=',', comments='% Model,rod\n% '),
}


@pytest.mark.parametrize('frame', FRAMES)
def test_every_writer_gives_the_same_columns(tmp_path, frame):
    for name, write in WRITERS.items():
        write(FRAMES[frame], tmp_path / name)
        _, columns = read_named_columns(tmp_path / name, list(FRAMES[frame]))
        assert [(key, list(values)) for key, values in columns.items()] == list(FRAMES[frame].to_dict('list').items())


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('', 'no numbers'),
        ('h,k\n', 'no numbers'),
        ('1.5,2\n', 'line 1: no header'),
        ('h,k\n1.5,2,3\n', 'without a name'),
        ('h,h\n1,2\n', "the name 'h' twice"),
        ('h,,k\n1,2,3\n', 'without a name'),
        ('h,k\n1,2\n\n3,x\n', "line 4.*'x' is not a number"),
        ('h,k\n1,2\n\n3,nan\n', 'line 4.* NaN'),
        (',h,k\n0,1,2\n1,3,\n', "line 3, column 'k'.* is empty"),
        (',h,k\n0,1,2\n1,3,4,5\n', 'line 3 has 4 entries'),
        (pd.DataFrame({'h': [1, np.nan, 3]}).to_csv(index=False), "line 3, column 'h'.* is empty"),
        ('PK\3\4', 'damaged'),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / 'mus.csv').write_text(text)
    with pytest.raises(ValueError, match=rf'mus\.csv: .*{cause}'):
        read_named_columns(tmp_path / 'mus.csv', ['h', 'k'])


def test_labels_are_kept_as_text(tmp_path):
    frame = pd.DataFrame({'case': ['**cold**', '2b'], 'run': [7, 8], 'H (W/K)': [0.5, 2], 'id': [1, 2]}, index=[5, 3])
    frame.to_csv(tmp_path / 'mus.csv')
    labels, columns = read_named_columns(tmp_path / 'mus.csv', ['h', 'id'])
    assert labels == {'index': ['5', '3'], 'case': ['**cold**', '2b'], 'run': ['7', '8']}
    assert list(columns) == ['H (W/K)', 'id']
