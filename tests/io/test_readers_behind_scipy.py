"""The files that SciPy's parsers misread or crash on."""

import io

import numpy as np
import pytest
import scipy.io
from support.internals import home
from support.problem_files import read_matrix

child_process = home('read_in_child')

HEAD = '%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 5\n'


@pytest.mark.parametrize(
    ('line', 'value'),
    [('2 2 1.5D3\n', 1500), ('2 2 1,5\n', 1.5), ('2 2 1.5', 1.5), ('2 2 1.5 ', 1.5), ('2.0 2.0 +7\n', 7)],
)
def test_what_scipy_alone_would_misread(tmp_path, line, value):
    (tmp_path / 'A.mtx').write_text(HEAD + line)
    np.testing.assert_array_equal(read_matrix(tmp_path / 'A.mtx').toarray(), np.diag([5, value]))


@pytest.mark.parametrize('line', ['2 2 1\0\n', '2 2 1.5x\n', '2 2 1e\n', '2 2 1.2.3\n', '2 2 -\n', '2 2 .\n', '2 2\n'])
def test_what_scipy_alone_would_accept_or_crash_on(tmp_path, line):
    (tmp_path / 'A.mtx').write_text(HEAD + line)
    with pytest.raises(ValueError, match=r'A\.mtx'):
        read_matrix(tmp_path / 'A.mtx')


def test_a_matlab_file_that_crashes_scipy_leaves_the_next_one_readable(tmp_path):
    scipy.io.savemat(stream := io.BytesIO(), {'A': np.eye(2)})
    data = bytearray(stream.getvalue())
    (tmp_path / 'good.mat').write_bytes(data)
    # SciPy looks up the type of the entries in a table, unchecked.
    data[176] = 0
    (tmp_path / 'bad.mat').write_bytes(data)
    with pytest.raises(ValueError, match=r'bad\.mat.*damaged'):
        read_matrix(tmp_path / 'bad.mat')
    np.testing.assert_array_equal(read_matrix(tmp_path / 'good.mat'), np.eye(2))


@pytest.mark.slow
def test_a_parser_that_hangs_is_stopped(tmp_path, monkeypatch):
    (tmp_path / 'hanging_parser.py').write_text('import time\ndef read(data, key):\n    time.sleep(60)\n')
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(child_process, 'SECONDS', 0.2)
    child_process._child.stop()
    with pytest.raises(ValueError, match='did not finish'):
        child_process.read_in_child(__import__('hanging_parser').read, b'', None)
