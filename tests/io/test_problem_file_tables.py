"""Index columns, headers of numbers, and the keys `columns` and `transpose`, wherever a table is read."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from support.problem_files import A, load, offered, stated
from support.table_writers import BY_SHAPE, CLEAR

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
    ('key', 'text'),
    [
        ('system.B', 'node,value\n1,7.5\n2,8.25\n3,6.5\n'),
        ('system.B', 'Node Label,dof,u\n7,1,7.5\n7,2,8.25\n9,1,6.5\n'),
        ('system.B', 'part,u\nleft,7.5\nx 2,8.25\nright,6.5\n'),
        ('system.B', 'left 7.5\nmiddle 8.25\nright 6.5\n'),
        ('system.B', ',node,u\n2,11,7.5\n0,12,8.25\n1,14,6.5\n'),
        ('system.C', 'sensor,a,b,c\ntip,7.5,8.25,6.5\n'),
    ],
)
def test_labels_in_order_never_become_data(tmp_path, key, text):
    (tmp_path / 'm.csv').write_text(text)
    np.testing.assert_array_equal(read(tmp_path, key).ravel(), COLUMN.ravel())


@pytest.mark.parametrize(
    ('key', 'text', 'readings'),
    [
        ('system.B', '1 7.5\n2 8.25\n3 6.5\n', [[[1, 7.5], [2, 8.25], [3, 6.5]], COLUMN]),
        ('system.B', '101 7.5\n102 8.25\n107 6.5\n', [COLUMN]),
        ('system.B', '0.0 7.5\n0.25 8.25\n0.5 6.5\n', [COLUMN]),
        ('system.B', 'u,v\n7.5,1\n8.25,2\n6.5,3\n', [[[7.5, 1], [8.25, 2], [6.5, 3]], COLUMN]),
        ('system.B', '% Model: a.mph\n% x y q (W)\n0.0 0.0 7.5\n0.5 0.0 8.25\n0.0 0.5 6.5\n', [COLUMN]),
        ('system.B', '# Row vectors\n1 7\n2 8\n3 6\n', [[[1, 7], [2, 8], [3, 6]], [[7], [8], [6]]]),
        ('system.B', 'B1\n1 7\n2 8\n3 6\n', [[[1, 7], [2, 8], [3, 6]], [[7], [8], [6]]]),
        ('system.B', '1 1 1.0\n2 1 0.5\n3 1 4\n', [[[1, 1, 1], [2, 1, 0.5], [3, 1, 4]], [[1], [0.5], [4]]]),
        ('system.B', 'row,col,v\n1,1,1\n2,1,0\n3,1,2\n', [[[1], [0], [2]]]),
        ('system.A', '1 1 -1\n2 2 -2\n3 3 -4\n', [[[1, 1, -1], [2, 2, -2], [3, 3, -4]], np.diag([-1, -2, -4])]),
        ('system.A', '%%MatrixMarkte matrix\n3 3 2\n1 1 -1\n3 3 -4\n', [np.diag([-1, 0, -4])]),
        ('system.C', '1 2 0.5\n', [[[1, 2, 0.5]], [[0, 0.5, 0]]]),
        ('system.C', '0,1,2\n0.5,0.25,4.0\n', [[[0, 1, 2], [0.5, 0.25, 4]], [[0.5, 0.25, 4]]]),
        ('system.C', '0,7.5,8.25,6.5\n', [COLUMN.T]),
        ('system.C', '1 0\n0 0\n0 1\n', [[[1, 0, 0], [0, 0, 1]]]),
        ('system.initial_state', 'node\n1\n2\n3\n', [[[1], [2], [3]]]),
        ('system.initial_state', '0\n7\n8\n6\n', [[[7], [8], [6]]]),
        ('system.initial_state', 'x,T\n0.1,7.5\n0.2,8.25\n0.4,6.5\n', [COLUMN]),
        ('system.initial_state', '7.5 1\n8.25 2\n6.5 3\n', [COLUMN]),
        ('system.initial_state', '3,5\n1,7\n2,9\n', [[[3.5], [1.7], [2.9]], [[7], [9], [5]]]),
        ('cost.terminal_weight', '0,2.5,0.5\n1,0.5,3.5\n', [WEIGHT]),
    ],
)
def test_a_doubt_is_refused_with_a_line_for_each_reading(tmp_path, key, text, readings):
    (tmp_path / 'm.csv').write_text(text)
    found = offered(tmp_path, key, FILE)
    assert all(np.array(reading).tolist() in found for reading in readings)


@pytest.mark.parametrize(
    ('text', 'keys'),
    [
        (',T\n2,6.5\n0,7.5\n1,8.25\n', ''),
        (',T\nx2,6.5\nx0,7.5\nx1,8.25\n', ''),
        ('2,6.5\n0,7.5\n1,8.25\n', ''),
        ('2,6.5\n0,7.5\n1,8.25\n', ', columns = [2]'),
        ('node,x,T\n30,0,6.5\n4,1,7.5\n11,0,8.25\n', ', columns = ["T"]'),
        ('dof,node,T\n1,9,6.5\n1,7,7.5\n2,7,8.25\n', ''),
        ('Knoten,T\n30,6.5\n4,7.5\n11,8.25\n', ', index = "Knoten"'),
    ],
)
def test_labels_out_of_order_are_never_dropped_unasked(tmp_path, text, keys):
    (tmp_path / 'm.csv').write_text(text)
    found = offered(tmp_path, 'system.initial_state', f'{{ matrix = "m.csv"{keys} }}')
    assert found == [COLUMN.tolist(), COLUMN[[2, 0, 1]].tolist()]


def test_labels_place_columns_too(tmp_path):
    pd.DataFrame(A).iloc[[2, 0, 1], [1, 2, 0]].to_csv(tmp_path / 'm.csv')
    assert offered(tmp_path, 'system.A', FILE)[0] == A.tolist()


def test_a_header_is_in_doubt_if_the_size_rests_on_its_file(tmp_path):
    pd.Series(COLUMN[:, 0]).to_csv(tmp_path / 'm.csv', index=False)
    assert list(map(len, offered(tmp_path, 'system.B', FILE, {'system.A': -1, 'system.C': 1}))) == [4, 3]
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
        ('system.B', [[1, 2], [3, 4], [5, 6]]),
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
        ('11,21\n1.5,2\n3,4\n5,6\n', 'columns = ["21"]', [[2], [4], [6]]),
        ('Node Load\n4 7\n5 8\n9 6\n', 'header = true', [[7], [8], [6]]),
        ('9 3 5\n2 4 6\n', 'transpose = true', [[9, 2], [3, 4], [5, 6]]),
        ('0,1,2\n9.5,3,5\n', 'transpose = true, columns = ["0", "1", "2"]', [[9.5], [3], [5]]),
        ('id,a,b,c\n1,9,3,5\n2,2,4,6\n', 'transpose = true', [[9, 2], [3, 4], [5, 6]]),
    ],
)
def test_keys_say_how_to_read_a_table(tmp_path, text, keys, expected):
    (tmp_path / 'm.csv').write_text(text)
    np.testing.assert_array_equal(read(tmp_path, 'system.B', f'{{ matrix = "m.csv", {keys} }}'), expected)


def test_keys_hold_for_any_format_and_for_lists(tmp_path):
    scipy.io.mmwrite(tmp_path / 'A.mtx', sp.coo_array(A))
    with pytest.raises(ValueError, match='index needs a dense file'):
        read(tmp_path, 'system.C', '{ matrix = "A.mtx", index = 1 }')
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
        ('system.B', '1 0\n0 0\n0 1\n', ', transpose = true', 'transpose = false'),
        ('system.initial_state', 'x,y,T\n0.1,0,7\n0.2,0,8\n0.3,0,6\n', '', r'columns = \["T"\]'),
        ('system.initial_state', 'a,b,T\n0.1,0,7\n0.2,0,8\n0.4,0,6\n', '', 'the key columns'),
        ('system.B', 'day,u\n2025-01-01,1\n2025-01-02,2\n', '', 'the key columns'),
        ('system.A', '-1,1,-1,1,-3.5\n1,2,1,2,-3.5\n2,1,2,1,-1.5\n', '', 'format = "entries"'),
        ('system.B', 'u,v\n1,NA\n2,NA\n', '', "'NA' is not a number"),
        ('system.B', 'u,v\n1,5 kW\n2,6 kW\n3,7 kW\n', '', "'5 kW' is not a number"),
        ('system.B', '7\n8\n6\n', ', sort = true', 'needs labels'),
        ('system.B', 'u,v\n1,x\n2,3\n', '', "'x' is not a number"),
        ('system.C', '10,20,30\n', ', columns = [4]', 'no column 4'),
        ('system.C', '10,20,30\n', ', columns = [0]', 'count from 1'),
        ('system.B', 'u,v\n1,2\n', ', columns = ["w"]', "no columns named 'w'; its header is 'u', 'v'"),
        ('system.B', '1 2\n', ', columns = []', 'columns must give columns'),
        ('system.B', '1 2\n', ', columns = [true]', 'columns must give columns'),
        ('system.B', '1 2\n', ', columns = [1, 1]', 'once each'),
        ('system.B', '1 2\n', ', transpose = "true"', 'true or false'),
        ('system.B', '1 2\n', ', format = "entry"', "did you mean 'entries'"),
        ('system.B', '1 2\n', ', transposed = true', "did you mean 'transpose'"),
    ],
)
def test_refusals_name_the_key_that_helps(tmp_path, key, text, keys, cause):
    (tmp_path / 'm.csv').write_text(text)
    with pytest.raises(ValueError, match=rf'{key}: .*{cause}'):
        read(tmp_path, key, f'{{ matrix = "m.csv"{keys} }}')
