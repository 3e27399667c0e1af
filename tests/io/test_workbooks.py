"""Sheets of Excel, wherever a table is read."""

import zipfile
from datetime import time, timedelta

import numpy as np
import pytest
from openpyxl import Workbook
from support.internals import home
from support.problem_files import read_matrix, stated

workbook = home('sheet_as_text')

pytestmark = pytest.mark.filterwarnings('error')


def save(path, **sheets):
    book = Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize('times', [(0, 4), (time(0), time(4)), (timedelta(0), timedelta(hours=4))])
def test_a_sheet_as_people_lay_it_out(tmp_path, times):
    rows = [['2026 setpoints, a | b'], [], [None, 'time', None, 'load\nin %'], [None, times[0], None, 18]]
    save(tmp_path / 's.xlsx', plan=[*rows, [None, times[1], None, '22']], notes=[['nothing']])
    changes = {'system.B': [[1], [0], [1]], 'time.final': 4, 'time.unit': '"h"'}
    np.testing.assert_allclose(stated(tmp_path, 'cost.control_bounds', '"s.xlsx:plan"', changes), [[19, 20, 21, 22]])
    np.testing.assert_allclose(stated(tmp_path, 'cost.control_bounds', '"s.xlsx"', changes), [[19, 20, 21, 22]])


def test_a_sheet_is_never_chosen_on_a_guess(tmp_path):
    path = save(tmp_path / 's.xlsx', one=[[1 / 3], [1e-300]], two=[[1, 5], [2, 5]])
    with pytest.raises(ValueError, match=r"several sheets, so name one after a colon: 'one', 'two'$"):
        read_matrix(path)
    with pytest.raises(ValueError, match="no sheet 'three'"):
        read_matrix(path, 'three')
    np.testing.assert_allclose(read_matrix(path, 'one'), [[1 / 3], [1e-300]], rtol=1e-15)
    np.testing.assert_array_equal(read_matrix(path, 'two'), [[1, 5], [2, 5]])


def test_a_formula_gives_its_saved_result_and_is_never_run(tmp_path):
    path = save(tmp_path / 's.xlsx', one=[[1, '=A1+1']])
    with pytest.raises(ValueError, match='the formula in B1 has no saved result'):
        read_matrix(path)
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / 'saved.xlsx', 'w') as saved:
        for name in source.namelist():
            content = source.read(name).replace(b'<v></v>', b'<v />').replace(b'<v/>', b'<v />')
            saved.writestr(name, content.replace(b'<v />', b'<v>7</v>'))
    np.testing.assert_array_equal(read_matrix(tmp_path / 'saved.xlsx'), [[1, 7]])


@pytest.mark.parametrize(
    ('rows', 'cause'),
    [
        ([[1, 2], [3, None]], 'line 2, column 2.*empty'),
        ([[1], ['#DIV/0!']], "line 2.*'#DIV/0!' is not a number"),
        ([[1, True]], "'True' is not a number"),
        ([[1], ['1,234']], 'decimals or thousands'),
        ([[1] * 11] * 10, 'limit of 100 cells'),
    ],
)
def test_refusals(tmp_path, monkeypatch, rows, cause):
    monkeypatch.setattr(workbook, 'MAX_CELLS', 100)
    with pytest.raises(ValueError, match=rf's\.xlsx: .*{cause}'):
        read_matrix(save(tmp_path / 's.xlsx', one=rows))
