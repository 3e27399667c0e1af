"""Targets and limits that vary in time."""

import numpy as np
import pandas as pd
import pytest
from support.problem_files import offered, stated

pytestmark = pytest.mark.filterwarnings('error')

FILE = '"z.csv"'
KEYS = ['cost.tracking.target', 'cost.control_bounds']
STAGES = np.array([0.5, 1, 1.5, 2])
PATH = np.array([[20.0, 22, 25, 21], [7.5, 3, 4, 9]])
ONE = {'system.B': [[1], [0], [1]], 'system.C': [[1, 0, 2]]}


def frame(values):
    return pd.DataFrame(values.T).rename(columns='y{}'.format)


WITHOUT_TIMES = {
    'a column for each step': lambda z, path: np.savetxt(path, z),
    'the same from pandas': lambda z, path: pd.DataFrame(z).to_csv(path),
    'a row for each step': lambda z, path: np.savetxt(path, z.T),
    'pandas': lambda z, path: frame(z).to_csv(path),
    'no index': lambda z, path: frame(z).to_csv(path, index=False),
    'no header': lambda z, path: frame(z).to_csv(path, header=False),
    'header of numbers': lambda z, path: pd.DataFrame(z.T).to_csv(path, index=False),
    'steps': lambda z, path: frame(z).rename_axis('step').to_csv(path),
    'filtered': lambda z, path: frame(z).rename(index=lambda row: 3 * row + 5).to_csv(path),
}
WITH_TIMES = {
    'named index': lambda t, z, path: frame(z).set_axis(pd.Index(t, name='time')).to_csv(path),
    'unnamed index': lambda t, z, path: frame(z).set_axis(t).to_csv(path),
    'last column': lambda t, z, path: frame(z).assign(**{'Time (s)': t}).to_csv(path),
    'steps and times': lambda t, z, path: frame(z).assign(t=t).rename_axis('step').to_csv(path),
    'German': lambda t, z, path: frame(z).assign(Zeit=t).to_csv(path, sep=';', decimal=',', index=False),
    'units': lambda t, z, path: (
        frame(z).assign(t=t).pipe(lambda f: f.set_axis([f.columns, ['K'] * len(z) + ['s']], axis=1)).to_csv(path)
    ),
    'transposed': lambda t, z, path: frame(z).set_axis(t).T.to_csv(path),
    'spaces': lambda t, z, path: frame(z).set_axis(pd.Index(t, name='t')).to_csv(path, sep=' '),
    'savetxt': lambda t, z, path: np.savetxt(path, np.vstack([t, z]).T),
    'comment': lambda t, z, path: np.savetxt(path, np.vstack([t, z]).T, header=' '.join(['t', *frame(z)])),
    'header of numbers': lambda t, z, path: pd.DataFrame(np.vstack([t, z]).T).to_csv(path, index=False),
}


@pytest.mark.parametrize('key', KEYS)
@pytest.mark.parametrize(('size', 'changes'), [(1, ONE), (2, {})])
def test_a_row_or_a_column_for_each_step(tmp_path, key, size, changes):
    for name, write in WITHOUT_TIMES.items():
        write(PATH[:size], tmp_path / 'z.csv')
        np.testing.assert_array_equal(stated(tmp_path, key, FILE, changes), PATH[:size], name)


@pytest.mark.parametrize(
    ('key', 'size', 'times', 'theta'),
    [
        (KEYS[0], 1, STAGES, 1),
        (KEYS[1], 2, STAGES - 0.25, 0.5),
        (KEYS[0], 2, np.linspace(0, 2, 5), 0.5),
        (KEYS[1], 1, np.array([0, 0.7, 2]), 1),
        (KEYS[0], 2, np.linspace(0, 2, 4), 1),
    ],
)
def test_times_are_interpolated_at_the_stages(tmp_path, key, size, times, theta):
    values, changes = (
        5.5 + np.array([np.sin(times), times**2])[:size],
        (ONE if size == 1 else {}) | {'time.theta': theta},
    )
    expected = [np.interp(STAGES - (1 - theta) / 2, times, row) for row in values]
    for name, write in WITH_TIMES.items():
        write(times, values, tmp_path / 'z.csv')
        np.testing.assert_allclose(stated(tmp_path, key, FILE, changes), expected, rtol=1e-14, err_msg=name)


@pytest.mark.parametrize(
    ('text', 'value', 'expected'),
    [
        ('hour,setpoint\n1,20\n2,22\n3,25\n4,21\n', FILE, [20, 22, 25, 21]),
        ('# hour,setpoint\n1,20\n2,22\n3,25\n4,21\n', FILE, [20, 22, 25, 21]),
        ('% Model,rod\n% Time (s),T (K)\n1,3\n2,5\n3,6\n4,2\n', FILE, [3, 5, 6, 2]),
        ('t u1\n0 5\n1 6\n2 8\n3 9\n4 7\n', FILE, [6, 8, 9, 7]),
        ('y t\n9 0\n5 4\n', FILE, [8, 7, 6, 5]),
        ('load %,hour\n10,0\n18,4\n', FILE, [12, 14, 16, 18]),
        ('TIME,LOAD,COST\n0,10,1\n4,18,1\n', '{ matrix = "z.csv", columns = ["load"] }', [12, 14, 16, 18]),
        ('0,10\n4,18\n', FILE, [12, 14, 16, 18]),
        ('T\n20,5\n22,5\n21,5\n20,5\n', FILE, [20.5, 22.5, 21.5, 20.5]),
        ('t,u\n0,5\n2,5\n2,7\n4,7\n', FILE, [5, 5, 7, 7]),
        ('t,u\n0,inf\n1.5,inf\n1.5,5\n3,8\n3,inf\n9,inf\n', FILE, [np.inf, 6, 8, np.inf]),
        ('t,u\n1.0001,5\n2,6\n3,7\n3.9999,8\n', FILE, [5, 6, 7, 8]),
        ('t,u,v\n0,9,0\n8,9,16\n', '{ matrix = "z.csv", columns = ["v"] }', [2, 4, 6, 8]),
        ('t,u,v\n0,9,0\n8,9,16\n', '{ matrix = "z.csv", columns = ["t", "v"] }', [2, 4, 6, 8]),
        ('t,u\n60,5\n120,6\n180,7\n240,8\n', '{ matrix = "z.csv", columns = ["u"] }', [5, 6, 7, 8]),
        ('time,u\n' + '2025-01-01 08:00,5\n' * 4, '{ matrix = "z.csv", columns = ["u"] }', [5, 5, 5, 5]),
        ('0 2 4\n5 7 5\n', '{ matrix = "z.csv", transpose = true }', [6, 7, 6, 5]),
        ('', [[0, 10], [4, 18]], [12, 14, 16, 18]),
        ('2026 setpoints\ntime,sp\n0,18\n4,22\n', FILE, [19, 20, 21, 22]),
        ('t,u\n4,22\n2,9\n2,20\n0,18\n', FILE, [19, 20, 15.5, 22]),
        ('day,hour,u\n1,0,18\n1,4,22\n', FILE, [19, 20, 21, 22]),
    ],
)
def test_readings(tmp_path, text, value, expected):
    (tmp_path / 'z.csv').write_text(text)
    np.testing.assert_array_equal(stated(tmp_path, KEYS[1], value, ONE | {'time.final': 4}), [expected])


@pytest.mark.parametrize(
    ('header', 'keys', 'has_row_for_each_step'),
    [
        ('y1,y2\n', '', True),
        ('# left,right\n', '', True),
        ('y1,y2\n', ', format = "dense"', True),
        ('y1,y2\n', ', transpose = false', False),
        ('V1,V2\n', ', transpose = true', True),
    ],
)
def test_names_or_a_key_decide_a_square_table(tmp_path, header, keys, has_row_for_each_step):
    (tmp_path / 'z.csv').write_text(header + '5.5,1.5\n6.5,2.5\n')
    found = stated(tmp_path, KEYS[0], f'{{ matrix = "z.csv"{keys} }}', {'time.steps': 2})
    np.testing.assert_array_equal(found.T if has_row_for_each_step else found, [[5.5, 1.5], [6.5, 2.5]])


@pytest.mark.parametrize(
    'header', ['', '"V1","V2"', '0,1', '# the targets', 'time series', 'Rod, fine mesh', '# n=3,m=2']
)
def test_a_square_table_without_names_is_refused(tmp_path, header):
    (tmp_path / 'z.csv').write_text(header + '\n5.5,1.5\n6.5,2.5\n')
    assert offered(tmp_path, KEYS[1], FILE, {'time.steps': 2}) == [[[5.5, 6.5], [1.5, 2.5]], [[5.5, 1.5], [6.5, 2.5]]]


@pytest.mark.parametrize(
    ('text', 'changes', 'cause', 'meant'),
    [
        ('t,z\n0,5\n0.5,6\n1,7\n1.5,8\n', ONE, 'times run from 0 to 1.5, .* from 0.5 to 2', [[5, 6, 7, 8]]),
        ('t,z\n0,0\n60,60\n120,7\n', ONE, 'times run from 0 to 120', [STAGES.tolist()]),
        ('t,z\n0,0\n2,2\n1,1\n', ONE, 'line 4: the time is out of order', [STAGES.tolist()]),
        ('t,z\n0,inf\n1,5\n2,inf\n', ONE, 'absent at 0.5', [[np.inf, 5, np.inf, np.inf]]),
        ('0 0\n1.5 3\n2.5 5\n', ONE, 'in each of the 4 steps', [[1, 2, 3, 4]]),
        (',z\n0,0\n1,2\n2,4\n', ONE, 'in doubt', [[1, 2, 3, 4]]),
        (',z\n0,0\n1,3\n2,6\n3,9\n', ONE | {'time.final': 3}, 'in doubt', [[2.25, 4.5, 6.75, 9]]),
        (',0.1,0.2,0.3,0.4\nz,5,6,7,9\n', ONE, 'in doubt', [[5, 6, 7, 9]]),
        ('1,19\n2,21\n3,24\n4,20\n', ONE, 'one number', [[19, 21, 24, 20]]),
        ('1,19\n2,21\n3,24\n4,20\n', ONE, 'two numbers', [[1.19, 2.21, 3.24, 4.2]]),
        ('60,19\n120,21\n180,24\n240,20\n', ONE, 'in doubt', [[60.19, 120.21, 180.24, 240.2]]),
        (',z\n2,24\n0,19\n3,20\n1,21\n', ONE, 'labels place', [[19, 21, 24, 20]]),
        ('0.5 5\n1 6\n1.5 7\n2 8\n', {}, 'looks like times', [STAGES.tolist(), [5, 6, 7, 8]]),
        ('k,z\n1,5\n2,6\n3,7\n4,9\n', {}, 'looks like times', [[1, 2, 3, 4], [5, 6, 7, 9]]),
        ('0 5 6\n2 7 8\n', {'time.steps': 3}, 'in doubt', [[0, 5, 6], [2, 7, 8]]),
        ('t,a\n0.5,5\n1,6\n1.5,7\n2,8\n', {}, '2 columns beside its times, but has 1', [STAGES.tolist(), [5, 6, 7, 8]]),
    ],
)
def test_a_doubt_is_refused_with_the_line_that_settles_it(tmp_path, text, changes, cause, meant):
    (tmp_path / 'z.csv').write_text(text)
    assert meant in offered(tmp_path, KEYS[1], FILE, changes, cause)


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('t,a,b\n0,5,6\n1,7,8\n', 'times run from 0 to 1, .* from 0.5 to 2; add rows'),
        ('time (min)\n0\n60\n', 'no column of data'),
        ('t,a,b,c\n0,5,6,7\n2,7,8,9\n', 'but has 3; see the key columns'),
        ('t,a,b\n0,5,inf\n2,7,8\n', "line 2, column 'b' is infinite"),
    ],
)
def test_refusals(tmp_path, text, cause):
    (tmp_path / 'z.csv').write_text(text)
    with pytest.raises(ValueError, match=rf'tracking\.target: .*z\.csv: .*{cause}'):
        stated(tmp_path, KEYS[0], FILE)


@pytest.mark.parametrize('cell', ['', 'n/a', 'nan', '#DIV/0!'])
def test_a_broken_time_does_not_turn_the_rows_into_steps(tmp_path, cell):
    (tmp_path / 'z.csv').write_text(f't,a,b\n0,5,6\n{cell},7,8\n0.2,7,8\n2,9,9\n')
    with pytest.raises(ValueError, match="line 3, column 't'"):
        stated(tmp_path, KEYS[0], '{ matrix = "z.csv", columns = ["a", "b"] }')
