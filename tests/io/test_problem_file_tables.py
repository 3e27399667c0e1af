"""Index columns, headers of numbers, and the keys `columns` and `transpose`, wherever a table is read."""

import csv
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support.problem_files import A, load, stated

pytestmark = pytest.mark.filterwarnings('error')

FILE = '"m.csv"'
COLUMN = np.array([[7.5], [8.25], [6.5]])
WEIGHT = np.array([[2.5, 0.5], [0.5, 3.5]])
# The places whose shape the problem fixes.
FIXED = {
    'system.A': A,
    'system.E': 5 * np.eye(3) + 0.5,
    'system.initial_state': COLUMN,
    'system.forcing': COLUMN,
    'cost.target_state': COLUMN,
    'cost.terminal_weight': WEIGHT,
}
OPEN = {'system.B': np.hstack([COLUMN, -COLUMN]), 'system.C': np.vstack([COLUMN.T, -COLUMN.T])}


def named(matrix):
    return pd.DataFrame(matrix).rename(columns='u{}'.format)


def as_in_r(matrix):
    return pd.DataFrame(matrix).rename(index=lambda row: str(row + 1), columns=lambda column: f'V{column + 1}')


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


def read(folder, key, value=FILE):
    return stated(folder, key, value, {'cost.target_output': None} if key == 'cost.target_state' else {})


@pytest.mark.parametrize('key', FIXED | OPEN)
def test_what_a_file_marks_as_no_data_is_skipped(tmp_path, key):
    matrix = (FIXED | OPEN)[key]
    for name, write in CLEAR.items():
        write(matrix, tmp_path / 'm.csv')
        np.testing.assert_array_equal(read(tmp_path, key), matrix, name)


@pytest.mark.parametrize('key', [key for key in FIXED if len(FIXED[key]) > 2])
def test_the_shape_that_is_due_shows_an_index_or_a_header(tmp_path, key):
    for name, write in BY_SHAPE.items():
        write(FIXED[key], tmp_path / 'm.csv')
        np.testing.assert_array_equal(read(tmp_path, key), FIXED[key], name)


@pytest.mark.parametrize(
    ('key', 'text', 'expected', 'doubt'),
    [
        ('system.B', 'node,value\n1,7.5\n2,8.25\n3,6.5\n', COLUMN, r"'node' is skipped.*columns = \[\"value\"\]"),
        ('system.B', 'Node Label,dof,u\n7,1,7.5\n7,2,8.25\n9,1,6.5\n', COLUMN, r"with 'dof' is skipped.*\[\"u\"\]"),
        ('system.B', 'i,j,v\n1,1,1\n2,1,0\n0,0,2\n', [[1, 1, 1], [2, 1, 0], [0, 0, 2]], 'format = "entries"'),
        ('system.C', '1 2 0.5\n', [[1, 2, 0.5]], 'format = "entries"'),
        ('system.C', 'sensor,a,b,c\ntip,7.5,8.25,6.5\n', COLUMN.T, "'sensor' holds text"),
        ('system.B', '0,7.5\n1,8.5\n2,6.5\n', [[0, 7.5], [1, 8.5], [2, 6.5]], r'like an index.*columns = \[2\]'),
        ('system.B', 'u,v\n7.5,1\n8.5,2\n6.5,3\n', [[7.5, 1], [8.5, 2], [6.5, 3]], "'v' looks like an index"),
        ('system.B', 'node,u\n3,7.5\n1,8.5\n2,6.5\n', [[3, 7.5], [1, 8.5], [2, 6.5]], "'node' looks like an index"),
        ('system.B', '# Row vectors\n1 7\n2 8\n3 6\n', [[1, 7], [2, 8], [3, 6]], 'looks like an index'),
        ('system.B', '1 1 1.0\n2 1 0.5\n3 1 4\n', [[1, 1, 1], [2, 1, 0.5], [3, 1, 4]], 'format = "entries"'),
        ('system.A', '1 1 -1\n2 2 -2\n3 3 -4\n', [[1, 1, -1], [2, 2, -2], [3, 3, -4]], 'format = "entries"'),
        ('system.C', '0,1,2\n0.5,0.25,4.0\n', [[0, 1, 2], [0.5, 0.25, 4]], 'line 1 counts up.*put # before'),
        ('system.C', '1 2 3\n0.5 0.25 4\n', [[1, 2, 3], [0.5, 0.25, 4]], 'line 1 counts up'),
        ('system.C', '0,7.5,8.5,6.5\n', [[7.5, 8.5, 6.5]], 'column 1 counts up, and is skipped'),
        ('system.B', 'B1\n1 7\n2 8\n3 6\n', [[1, 7], [2, 8], [3, 6]], 'column 1 looks like an index'),
        ('system.B', 'Inputs\n1 7\n2 8\n3 6\n', [[1, 7], [2, 8], [3, 6]], 'column 1 looks like an index'),
        ('system.initial_state', 'node\n1\n2\n3\n', [[1], [2], [3]], 'only column'),
        ('system.B', 'part,u\nleft,7.5\nx 2,8.25\nright,6.5\n', COLUMN, "'part' holds text"),
        ('system.initial_state', '0\n7\n8\n6\n', [[7], [8], [6]], 'line 1 .* is skipped'),
        ('cost.terminal_weight', '0,2.5,0.5\n1,0.5,3.5\n', WEIGHT, 'column 1 counts up, and is skipped'),
    ],
)
def test_a_doubt_is_a_warning_that_names_the_remedy(tmp_path, key, text, expected, doubt):
    (tmp_path / 'm.csv').write_text(text)
    with pytest.warns(RuntimeWarning, match=rf'problem\.toml: {key}: .*m\.csv: .*{doubt}') as caught:
        np.testing.assert_array_equal(read(tmp_path, key), expected)
    assert len(caught) == 1


def test_a_header_is_doubted_if_the_size_rests_on_its_file(tmp_path):
    pd.Series(COLUMN[:, 0]).to_csv(tmp_path / 'm.csv', index=False)
    with pytest.warns(RuntimeWarning, match='counts up like a header'):
        assert load(tmp_path, {'system.A': -1, 'system.B': FILE, 'system.C': 1}).system.order == 4
    assert load(tmp_path, {'system.A': -1, 'system.B': FILE}).system.order == 3


@pytest.mark.parametrize(
    ('key', 'matrix'),
    [
        ('system.A', [[0, 1, 2], [3, -4, 5], [6, 7, -9]]),
        ('system.A', [[1, 2, 3], [4, 5, 6], [7, 8, 10]]),
        ('system.E', [[2, 1, 0], [1, 2, 1], [0, 1, 2]]),
        ('system.B', np.eye(3)[[1, 2, 0]]),
        ('system.B', np.ones((3, 3))),
        ('system.B', [[0], [1], [2]]),
        ('system.C', [[1, 1, 1]]),
        ('system.C', [[1, 2, 3]]),
        ('system.initial_state', [[1], [2], [3]]),
        ('cost.terminal_weight', [[1, 2], [2, 5]]),
    ],
)
def test_data_that_can_be_nothing_else_is_not_doubted(tmp_path, key, matrix):
    np.savetxt(tmp_path / 'm.csv', matrix, '%g')
    np.testing.assert_array_equal(read(tmp_path, key), matrix)


@pytest.mark.parametrize(
    ('text', 'keys', 'expected'),
    [
        ('0,7.5\n1,8.5\n2,6.5\n', 'format = "dense"', [[0, 7.5], [1, 8.5], [2, 6.5]]),
        ('0,7.5\n1,8.5\n2,6.5\n', 'columns = [2, 1]', [[7.5, 0], [8.5, 1], [6.5, 2]]),
        ('1,7\n2,8\n3,6\n', 'columns = [2]', [[7], [8], [6]]),
        ('name,u,v\nleft,1.5,2\nmiddle,3,\nright,5,6\n', 'columns = ["u"]', [[1.5], [3], [5]]),
        ('# x u\n9 1\n9 3\n9 5\n', 'columns = "u"', [[1], [3], [5]]),
        (',u,v\n0,1,2\n1,3,4\n2,5,6\n', 'columns = [2]', [[2], [4], [6]]),
        ('0,1,2\n1.5,2,9\n3,4,9\n5,6,9\n', 'columns = [2]', [[2], [4], [6]]),
        ('0,1,2\n1.5,2,9\n3,4,9\n5,6,9\n', 'columns = ["0"]', [[1.5], [3], [5]]),
        ('9 3 5\n2 4 6\n', 'transpose = true', [[9, 2], [3, 4], [5, 6]]),
        ('0,1,2\n9.5,3,5\n', 'transpose = true, columns = ["0", "1", "2"]', [[9.5], [3], [5]]),
        ('id,a,b,c\n1,9,3,5\n2,2,4,6\n', 'transpose = true', [[9, 2], [3, 4], [5, 6]]),
    ],
)
def test_keys_say_how_to_read_a_table(tmp_path, text, keys, expected):
    (tmp_path / 'm.csv').write_text(text)
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', '.* is skipped because')
        np.testing.assert_array_equal(read(tmp_path, 'system.B', f'{{ matrix = "m.csv", {keys} }}'), expected)


def test_keys_hold_for_any_format_and_for_lists(tmp_path):
    scipy.io.mmwrite(tmp_path / 'A.mtx', sp.coo_array(A))
    for matrix in ('"A.mtx"', A.tolist()):
        value = f'{{ matrix = {matrix}, columns = [3, 1], transpose = true }}'
        np.testing.assert_array_equal(read(tmp_path, 'system.C', value), A[:, [2, 0]].T)


@pytest.mark.parametrize('writer', ['pandas', 'header of numbers', 'index without a header', 'named index', 'savetxt'])
def test_the_points_of_the_grid(tmp_path, writer):
    (CLEAR | BY_SHAPE)[writer](np.array([[0], [0.5], [2]]), tmp_path / 'm.csv')
    points = stated(tmp_path, 'time.points', FILE, {'time.final': None, 'time.steps': None})
    np.testing.assert_array_equal(points, [0, 0.5, 2])


@pytest.mark.parametrize(
    ('key', 'text', 'keys', 'cause'),
    [
        ('system.C', '1 0\n0 0\n0 1\n', '', r'write \{ matrix = "m.csv", transpose = true \}'),
        ('system.B', '1 0\n0 0\n0 1\n', ', transpose = true', 'leave out transpose'),
        ('system.initial_state', 'x,T\n0.1,7\n0.2,8\n0.3,6\n', '', r'columns = \["T"\]'),
        ('system.initial_state', '7.5 1\n8.5 2\n6.5 3\n', '', r'its column 2 .*columns = \[1\]'),
        ('system.initial_state', 'node,T\n3,7\n1,8\n2,6\n', '', 'the rows in their order'),
        ('system.initial_state', 'x,y,T\n0.1,0,7\n0.2,0,8\n0.3,0,6\n', '', 'the key columns'),
        ('system.B', 'day,u\n2025-01-01,1\n2025-01-02,2\n', '', 'dates.*the key columns'),
        ('system.A', '-1,1,-1,1,-3.5\n1,2,1,2,-3.5\n2,1,2,1,-1.5\n', '', 'format = "entries"'),
        ('system.B', 'u,v\n1,NA\n2,NA\n', '', "'NA' is not a number"),
        ('system.B', 'u,v\n1,x\n2,3\n', '', "'x' is not a number"),
        ('system.C', '10,20,30\n', ', columns = [4]', 'no column 4'),
        ('system.C', '10,20,30\n', ', columns = [0]', 'count from 1'),
        ('system.B', 'u,v\n1,2\n', ', columns = ["w"]', "no columns named 'w'; its header is 'u', 'v'"),
        ('system.B', '1 2\n', ', columns = []', 'columns must be a list'),
        ('system.B', '1 2\n', ', columns = [true]', 'columns must be a list'),
        ('system.B', '1 2\n', ', columns = [1, 1]', 'twice'),
        ('system.B', '1 2\n', ', transpose = "true"', 'true or false'),
        ('system.B', '1 2\n', ', format = "entry"', "did you mean 'entries'"),
        ('system.B', '1 2\n', ', transposed = true', "did you mean 'transpose'"),
    ],
)
def test_refusals_name_the_key_that_helps(tmp_path, key, text, keys, cause):
    (tmp_path / 'm.csv').write_text(text)
    with pytest.raises(ValueError, match=rf'{key}: .*{cause}'):
        read(tmp_path, key, f'{{ matrix = "m.csv"{keys} }}')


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


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 5, phases=[Phase.generate])
@given(
    key=st.sampled_from(['system.A', 'system.B', 'system.C', 'system.initial_state']),
    n=st.integers(2, 4),
    other=st.integers(1, 4),
    numbers=st.lists(st.integers(0, 3) | st.integers(-999, 999).map(lambda k: k / 8), min_size=16, max_size=16),
)
def test_no_spelling_comes_back_different_without_a_word(tmp_path_factory, key, n, other, numbers):
    shape = {'system.A': (n, n), 'system.B': (n, other), 'system.C': (other, n)}.get(key, (n, 1))
    matrix, folder = np.resize(np.array(numbers, float), shape), tmp_path_factory.mktemp('spelling')
    if not matrix.any():
        matrix[0, 0] = 1
    system = {'system.A': (-np.eye(n)).tolist(), 'system.B': [[1]] * n, 'system.C': [[1] * n]}
    for name, (write, keys) in SPELLINGS.items():
        write(matrix, folder / 'm.csv')
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter('always')
            try:
                found = stated(folder, key, f'{{ matrix = "m.csv"{keys} }}', system)
            except ValueError as error:
                assert name in BY_SHAPE or name in ('commas alone', 'decimal commas'), f'{name}: {error}'
                continue
        # A table without names whose shape fits keeps the reading that it has always had.
        assert np.array_equal(found, matrix) or (name in BY_SHAPE and caught), name
    symmetric = np.resize(matrix, (n, n)) + np.resize(matrix, (n, n)).T
    for name, (write, keys) in TRIANGLES.items():
        write(symmetric, folder / 'm.csv')
        found = stated(folder, 'system.A', f'{{ matrix = "m.csv"{keys} }}', system)
        np.testing.assert_array_equal(found, symmetric, name)
