"""Dates, clock times and units of time."""

import re

import numpy as np
import pytest
from support.problem_files import load, stated

pytestmark = pytest.mark.filterwarnings('error')

KEY = 'cost.control_bounds'
HOURS = {'system.B': [[1], [0], [1]], 'time.final': 4}
UNIT = {'time.unit': '"h"'}


def series(folder, text, changes, keys=''):
    (folder / 'z.csv').write_text(text, 'utf-8')
    return stated(folder, KEY, f'{{ matrix = "z.csv"{keys} }}', HOURS | changes)[0]


@pytest.mark.parametrize(
    ('header', 'first', 'last', 'start', 'keys'),
    [
        ('time (min)', '0', '240', None, ''),
        ('Time [s]', '0', '14400', None, ''),
        ('minutes', '0', '240', None, ''),
        ('t,z\nmin', '0', '240', None, ''),
        ('t', '0', '240', None, ', unit = "min"'),
        ('Dauer (min)', '0', '240', None, ', times = 1'),
        ('when', '2026-03-01', '2026-03-01 04:00', None, ''),
        ('', '2026-03-01T22:00:00', '2026-03-02T02:00:00', '2026-03-01T22:00:00', ''),
        ('time', '2026-03-29 00:00+01:00', '2026-03-29 05:00+02:00', '2026-03-28T23:00:00Z', ''),
        ('time', '01.03.26 22:00', '02.03.26 02:00', '2026-03-01T22:00:00', ''),
        ('time', '3/13/2026 10:00 PM', '3/14/2026 2:00 AM', '2026-03-13T22:00:00', ''),
        ('time', '01/03/2026 22:00', '02/03/2026 02:00', '2026-03-01T22:00:00', ', dayfirst = true'),
        ('date,time', '2026-03-01,22:00', '2026-03-02,02:00', '2026-03-01T22:00:00', ''),
        ('time', '0:00', '4:00', None, ''),
        ('time', '0 days 00:00:00', '0 days 04:00:00', '2026-03-01T01:00:00', ''),
        ('time', '20:00', '24:00', '20:00:00', ''),
        ('time', '10:00 AM', '2:00 PM', '2026-03-01T10:00:00', ''),
    ],
)
def test_times_are_converted_by_the_unit_and_the_start(tmp_path, header, first, last, start, keys):
    found = series(tmp_path, f'{header},K\n{first},18\n{last},22\n', UNIT | {'time.start': start}, keys)
    np.testing.assert_allclose(found, [19, 20, 21, 22])


@pytest.mark.parametrize(
    ('text', 'final'),
    [
        ('time (min),sp\n' + ''.join(f'{15 * k},{18 + k / 4}\n' for k in range(17)), 4),
        (',sp\n' + ''.join(f'2026-03-01 0{k}:00:00,{18 + k}\n' for k in (4, 3, 2, 1)), 4),
        ('time,sp\n' + ''.join(f'2026-03-01 0{k}:00:00,{18 + k}\n' for k in range(5)), 14400),
        ('time,sp\n2026-03-01 08:00+01:00,18\n2026-03-01 12:00+01:00,22\n', 240),
        ('time,sp\n08:00,18\n12:00,22\n', 4),
    ],
    ids=['minutes', 'newest first', 'seconds', 'time zone', 'clock'],
)
def test_the_message_gives_the_lines_for_the_table_time(tmp_path, text, final):
    with pytest.raises(ValueError, match=r'\[time\]') as refusal:
        series(tmp_path, text, {'time.final': final})
    lines = {f'time.{key}': value for key, value in re.findall(r'(unit|start) = ([^\s;]+)', str(refusal.value))}
    np.testing.assert_allclose(series(tmp_path, text, lines | {'time.final': final}), [19, 20, 21, 22])


@pytest.mark.parametrize(
    ('rows', 'start', 'cause'),
    [
        ('01/03/2026,1\n02/03/2026,2', None, 'ambiguous.*dayfirst = true'),
        ('2026-03-01 08:00,1\n2026-03-02 08:00,2', None, 'add start = 2026-03-01T08:00:00'),
        ('2026-03-01,1\n2026-03-02,2', '06:00:00', 'add start = 2026-03-01T00:00:00'),
        ('2026-03-01 00:00Z,1\n2026-03-02 00:00Z,2', '2026-03-01', r'add start = .*\+00:00'),
        ('2026-03-01,1\n2026-03-02,2', '2026-04-01', 'times run from -744 to -720'),
        ('2026-03-01,1\n2026-03-02 00:00Z,2', None, 'time zone'),
        ('2026-03-01,1\n,2\n2026-03-02,2', None, 'no date'),
        ('2026-03-01,1\n2026-02-30,2', None, '2026-02-30'),
        ('22:00,1\n23:00,2\n00:00,3\n02:00,4', '22:00:00', 'line 4: the time is out of order'),
        ('22:00,1\n02:00,4', '22:00:00', 'times run from -20 to 0'),
    ],
)
def test_refusals(tmp_path, rows, start, cause):
    with pytest.raises(ValueError, match=cause):
        series(tmp_path, f'time,z\n{rows}\n', UNIT | {'time.start': start})


def test_a_stopwatch_is_not_taken_for_a_clock(tmp_path):
    minutes, text = {'time.unit': '"min"'}, 'time,z\n00:00,18\n04:00,22\n'
    with pytest.raises(ValueError, match=r'minutes and seconds.*0:04:00.*times = "time"'):
        series(tmp_path, text, minutes)
    np.testing.assert_allclose(series(tmp_path, text.replace('\n0', '\n0:0'), minutes), [19, 20, 21, 22])
    np.testing.assert_allclose(series(tmp_path, text, minutes, ', times = "time"'), 18 + np.arange(1, 5) / 60)


def test_an_unknown_unit_is_not_taken_for_that_of_the_grid(tmp_path):
    with pytest.raises(ValueError, match="'weeks' is none of the units"):
        series(tmp_path, 'time (weeks),z\n0,1\n4,2\n', UNIT)


def test_the_unit_of_a_term_needs_one_to_convert_to(tmp_path):
    with pytest.raises(ValueError, match=r'needs a unit of \[time\]'):
        series(tmp_path, 't,z\n0,1\n4,2\n', {}, ', unit = "min"')


def test_tables_that_begin_on_different_days_need_a_start(tmp_path):
    for name, day in (('low', 1), ('high', 2)):
        (tmp_path / name).write_text(f'time,u\n2026-03-0{day},0\n2026-03-0{day + 2},48\n')
    changes = HOURS | UNIT | {KEY: '[{ matrix = "low", coefficient = -1 }, "high"]'}
    with pytest.raises(ValueError, match='add start = 2026-03-02'):
        load(tmp_path, changes)
    bounds = load(tmp_path, changes | {'time.start': '2026-03-02'}).control_bounds
    np.testing.assert_allclose(bounds, [[[-25, -26, -27, -28]], [[1, 2, 3, 4]]])


def test_the_points_of_the_grid_are_converted_too(tmp_path):
    (tmp_path / 't.csv').write_text('time (min)\n0\n30\n120\n')
    changes = UNIT | {'time.final': None, 'time.steps': None}
    np.testing.assert_array_equal(stated(tmp_path, 'time.points', '"t.csv"', changes), [0, 0.5, 2])
