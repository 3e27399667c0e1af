"""However a matrix or a series is written, it comes back equal, or is refused. A warning would be an error."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support.problem_files import stated
from support.table_writers import BY_SHAPE, CLEAR, named, to_excel

pytestmark = [pytest.mark.filterwarnings('error'), pytest.mark.slow]

NUMBERS = st.lists(st.integers(0, 3) | st.integers(-999, 999).map(lambda k: k / 8), min_size=20, max_size=20)
FEWER = settings(max_examples=settings().max_examples // 4, phases=[Phase.generate])


def entries(first):
    def write(matrix, path):
        rows, columns = np.indices(matrix.shape).reshape(2, -1) + first
        pd.DataFrame({'i': rows, 'j': columns, 'value': matrix.ravel()}).to_csv(path, index=False, header=bool(first))

    return write


def binary(write):
    def to_file(matrix, path):
        with path.open('wb') as file:
            write(file, matrix)

    return to_file


def octave(matrix, path):
    rows, columns = matrix.shape
    np.savetxt(path, matrix, header=f'name: M\ntype: matrix\nrows: {rows}\ncolumns: {columns}')


def petsc(matrix, path):
    stored = sp.csr_array(matrix)
    integers = [1211216, *matrix.shape, stored.nnz, *np.diff(stored.indptr), *stored.indices]
    path.write_bytes(np.array(integers, '>i4').tobytes() + stored.data.astype('>f8').tobytes())


def fortran(matrix, path):
    np.savetxt(path, matrix, '%23.16E', '')
    path.write_text(path.read_text().replace('E', 'D'))


def abaqus(matrix, path):
    lines = [f'{i // 2 + 11},{i % 2 + 1}, {j // 2 + 11},{j % 2 + 1},  {x:.16e}' for (i, j), x in np.ndenumerate(matrix)]
    path.write_text('\n'.join(lines))


# Each spelling, with the keys that it needs.
SPELLINGS = {
    **{name: (write, '') for name, write in (CLEAR | BY_SHAPE).items()},
    **{f'{name}, transposed': (lambda m, p, w=w: w(m.T, p), ', transpose = true') for name, w in CLEAR.items()},
    'commas alone': (lambda m, path: np.savetxt(path, m, '%.17g', ','), ''),
    'decimal commas': (
        lambda m, path: pd.DataFrame(m).to_csv(path, sep=';', decimal=',', header=False, index=False),
        '',
    ),
    'fixed width': (lambda m, path: np.savetxt(path, m, '%23.16E', ''), ''),
    'Excel': (lambda m, path: to_excel(named(m), path), ''),
    'Fortran': (fortran, ''),
    'Octave': (octave, ''),
    'PETSc': (petsc, ''),
    'entries from 0': (entries(0), ', format = "entries"'),
    'entries from 1': (entries(1), ', format = "entries"'),
    'npy': (binary(np.save), ''),
    'npz': (binary(lambda file, m: sp.save_npz(file, sp.csr_array(m))), ''),
    'Matrix Market': (binary(lambda file, m: scipy.io.mmwrite(file, sp.coo_array(m))), ''),
    'dense Matrix Market': (binary(scipy.io.mmwrite), ''),
    'MATLAB': (binary(lambda file, m: scipy.io.savemat(file, {'M': m})), ''),
    'Harwell–Boeing': (lambda m, path: scipy.io.hb_write(path, sp.csc_array(m)), ''),
}

# These hold only symmetric matrices.
TRIANGLES = {
    'upper': (lambda m, path: np.savetxt(path, np.triu(m)), ', symmetric = true'),
    'lower entries': (lambda m, path: entries(1)(np.tril(m), path), ', symmetric = true, format = "entries"'),
    'Abaqus': (lambda m, path: abaqus(np.tril(m), path), ', symmetric = true, format = "entries"'),
}


def shuffled(frame):
    return frame.iloc[np.roll(np.arange(len(frame)), 1)]


# Their rows are out of order, or a column is no data, and nothing but a key can say so.
LABELLED = {
    'shuffled index': lambda m, path: shuffled(named(m)).to_csv(path),
    'shuffled and printed': lambda m, path: shuffled(named(m)).to_string(path, float_format='%.17g'),
    'shuffled workbook': lambda m, path: to_excel(shuffled(named(m)), path),
    'shuffled rows and columns': lambda m, path: shuffled(shuffled(pd.DataFrame(m)).T).T.to_csv(path),
    'shuffled nodes': lambda m, path: shuffled(named(m).assign(node=7 * np.arange(len(m)))).to_csv(path, index=False),
    'shuffled words': lambda m, path: shuffled(named(m).rename(index='x{}'.format)).to_csv(path),
    'shuffled levels': lambda m, path: shuffled(named(m).set_axis([[7] * len(m), np.arange(len(m))])).to_csv(path),
    'coordinates': lambda m, path: named(m).assign(x=np.sqrt(np.arange(len(m))), y=0.5).to_csv(path, index=False),
}


def outcomes(folder, key, value, changes):
    """The array of a value, or those of the lines that its refusal offers."""
    try:
        return [stated(folder, key, value, changes)]
    except ValueError as error:
        lines = re.findall(r'write (\{.*?\})', str(error))
        return [array for line in lines for array in outcomes(folder, key, line, changes)]


def check(folder, key, keys, changes, expected, name, may_be_refused):
    """If it is refused, one of the lines that the message offers must give what was written."""
    value = f'{{ matrix = "m.csv"{keys} }}'
    found = outcomes(folder, key, value, changes) if may_be_refused else [stated(folder, key, value, changes)]
    assert any(array.shape == expected.shape and np.allclose(array, expected, 1e-12, 1e-12) for array in found), name


@FEWER
@given(
    key=st.sampled_from(['system.A', 'system.B', 'system.C', 'system.initial_state']),
    n=st.integers(2, 4),
    other=st.integers(1, 4),
    numbers=NUMBERS,
)
def test_a_matrix_comes_back_equal_or_is_refused(tmp_path_factory, key, n, other, numbers):
    shape = {'system.A': (n, n), 'system.B': (n, other), 'system.C': (other, n)}.get(key, (n, 1))
    matrix, folder = np.resize(np.array(numbers, float), shape), tmp_path_factory.mktemp('spelling')
    if not matrix.any():
        matrix[0, 0] = 1
    system = {'system.A': (-np.eye(n)).tolist(), 'system.B': [[1]] * n, 'system.C': [[1] * n]}
    system['system.dirichlet_rows'] = []
    # Numbers of these kinds may look like an index, a header, a list or a triangle.
    is_plain = (matrix != np.round(matrix)).all()
    for name, (write, keys) in (SPELLINGS | {name: (write, '') for name, write in LABELLED.items()}).items():
        write(matrix, folder / 'm.csv')
        check(folder, key, keys, system, matrix, name, not is_plain or name in BY_SHAPE | LABELLED)
    symmetric = np.resize(matrix, (n, n)) + np.resize(matrix, (n, n)).T
    for name, (write, keys) in TRIANGLES.items():
        write(symmetric, folder / 'm.csv')
        check(folder, 'system.A', keys, system, symmetric, name, name != 'Abaqus')


def dated(frame, **options):
    return frame.set_axis(pd.date_range('2026-03-30', periods=len(frame), freq='12h', **options))


# Each writes a row for every 12 hours.
SERIES = {
    'hours': lambda f, path: f.assign(t=12 * f.index).to_csv(path, index=False),
    'minutes': lambda f, path: f.assign(**{'time (min)': 720 * f.index}).to_csv(path),
    'days': lambda f, path: f.set_axis(pd.Index(f.index / 2, name='days')).to_csv(path, sep=';', decimal=','),
    'dates': lambda f, path: dated(f).to_csv(path),
    'named dates': lambda f, path: dated(f).reset_index(names='when').to_csv(path, sep='\t'),
    'dates alone': lambda f, path: dated(f).to_csv(path, header=False),
    'newest first': lambda f, path: dated(f)[::-1].to_csv(path),
    'shuffled dates': lambda f, path: shuffled(dated(f)).to_csv(path),
    'time zone': lambda f, path: dated(f, tz='-05:00').to_csv(path),
    'German': lambda f, path: dated(f).to_csv(path, sep=';', decimal=',', date_format='%d.%m.%Y %H:%M'),
    'American': lambda f, path: dated(f).to_csv(path, date_format='%m/%d/%Y %I:%M %p'),
    'printed': lambda f, path: dated(f).to_string(path, float_format='%.17g'),
    'transposed': lambda f, path: dated(f).T.to_csv(path),
    'durations': lambda f, path: f.set_axis(pd.to_timedelta(12 * f.index, 'h')).to_csv(path),
    'workbook': lambda f, path: to_excel(dated(f), path),
}


@FEWER
@given(size=st.integers(1, 3), steps=st.integers(2, 4), theta=st.sampled_from([0.5, 1]), numbers=NUMBERS)
def test_a_series_comes_back_equal_or_is_refused(tmp_path_factory, size, steps, theta, numbers):
    rows, folder = np.resize(np.array(numbers, float), (steps + 1, size)), tmp_path_factory.mktemp('series')
    expected = ((1 - theta) * rows[:-1] + theta * rows[1:]).T
    changes = {'time.final': 12 * steps, 'time.steps': steps, 'time.theta': theta, 'system.B': np.eye(3, size).tolist()}
    for name, write in SERIES.items():
        write(named(rows), folder / 'm.csv')
        may_be_refused = name == 'shuffled dates' or not (rows != np.round(rows)).all()
        check(folder, 'cost.control_bounds', '', changes | {'time.unit': '"h"'}, expected, name, may_be_refused)
        if name != 'hours':
            with pytest.raises(ValueError, match=r'unit = |out of order|in doubt'):
                stated(folder, 'cost.control_bounds', '"m.csv"', changes)


CELLS = ['0', '1', '2', '0.5', '1,5', 't', 'node', 'x', '', 'inf', '2026-03-01', '04:00', '1/2/2026', '9999-12-31']
FILE = 'matrix = "m.csv"'
KEYS = ['columns = [0]', 'index = 1', 'times = 1', 'sort = true', 'header = true', 'format = "entries"', 'unit = "s"']


@settings(max_examples=10 * settings().max_examples, phases=[Phase.generate])
@given(
    key=st.sampled_from(['system.A', 'system.B', 'cost.control_bounds']),
    rows=st.lists(st.lists(st.sampled_from(CELLS), min_size=3, max_size=3), min_size=1, max_size=4),
    delimiter=st.sampled_from(', ;'),
    keys=st.lists(st.sampled_from([*KEYS, 'transpose = true']), max_size=2, unique=True),
)
def test_any_table_loads_or_names_its_file(tmp_path_factory, key, rows, delimiter, keys):
    folder = tmp_path_factory.mktemp('any')
    (folder / 'm.csv').write_text('\n'.join(map(delimiter.join, rows)))
    try:
        found = stated(folder, key, f'{{ {", ".join([FILE, *keys])} }}', {'time.unit': '"h"'})
    except ValueError as error:
        assert 'problem.toml' in str(error)
    else:
        assert not np.isnan(found).any()
