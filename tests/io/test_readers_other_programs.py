"""The files of Octave, Fortran, PETSc and Nastran, and the format of Harwell and Boeing."""

import io
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support.problem_files import read_matrix

MATRIX = np.array([[1.5, 0, -2], [0, 3, 0], [4, 0, 1e-9], [0, 7, 8]])


@pytest.fixture
def read(tmp_path):
    def read(content, key=None):
        (tmp_path / 'model.A').write_bytes(content.encode() if isinstance(content, str) else content)
        return sp.csc_array(read_matrix(tmp_path / 'model.A', key)).toarray()

    return read


def element(kind, content):
    if 0 < len(content) <= 4:
        return struct.pack('<HH', kind, len(content)) + content.ljust(4, b'\0')
    return struct.pack('<II', kind, len(content)) + content + bytes(-len(content) % 8)


def octave_logical(name, matrix, compressed):
    """As Octave 7 and 10 write a sparse logical: with the class uint8, and with doubles for its values."""
    pattern = sp.csc_array(matrix != 0)
    indices = [element(5, np.asarray(part, '<i4').tobytes()) for part in (pattern.indices, pattern.indptr)]
    head = element(6, struct.pack('<II', 0x209, pattern.nnz)) + element(5, struct.pack('<ii', *matrix.shape))
    array = element(
        14, b''.join([head, element(1, name.encode()), *indices, element(9, np.ones(pattern.nnz).tobytes())])
    )
    if compressed:
        array = struct.pack('<II', 15, len(packed := zlib.compress(array))) + packed
    return b'MATLAB 5.0 MAT-file, written by Octave 7.3.0'.ljust(124) + b'\0\1IM' + array


@pytest.mark.parametrize('compressed', [False, True])
@pytest.mark.parametrize('name', ['B', 'nodes_of_the_heater'])
@pytest.mark.parametrize('matrix', [MATRIX, np.ones((3, 1)), np.ones((1, 3)), np.eye(3, 1)])
def test_octaves_sparse_logicals(read, compressed, name, matrix):
    np.testing.assert_array_equal(read(octave_logical(name, matrix, compressed), name), matrix != 0)


OCTAVE = """# Created by Octave 10.3.0
# name: A
# type: matrix
# rows: 2
# columns: 3
 1 2 3
 4 5 6.5


# name: S
# type: sparse matrix
# nnz: 2
# rows: 2
# columns: 3
2 1 4
1 2 -1.5


# name: L
# type: sparse bool matrix
# nnz: 1
# rows: 1
# columns: 2
1 2 1


# name: D
# type: diagonal matrix
# rows: 2
# columns: 2
2
3


# name: N
# type: int8 matrix
# ndims: 2
 2 2
  1
  2
  3
  4


# name: x
# type: scalar
3.5


# name: r
# type: double_range
# base, limit, increment
0 1 0.25


# name: sys
# type: scalar struct
# ndims: 2
 1 1
# length: 1
# name: B
# type: scalar
1
"""


@pytest.mark.parametrize('newline', ['\n', '\r\n'])
def test_octaves_text(read, newline):
    variables = {
        'A': [[1, 2, 3], [4, 5, 6.5]],
        'S': [[0, -1.5, 0], [4, 0, 0]],
        'L': [[0, 1]],
        'D': [[2, 0], [0, 3]],
        'N': [[1, 3], [2, 4]],
        'x': [[3.5]],
    }
    for key, expected in variables.items():
        np.testing.assert_array_equal(read(OCTAVE.replace('\n', newline), key), expected)


@pytest.mark.parametrize(
    ('text', 'expected'),
    [
        (' 0.2500-120 0.1000+101\n', [[0.25e-120, 1e100]]),
        ('-0.3000E+01 0.1000E+01\n 0.1000E+01-0.2000D+01\n', [[-3, 1], [1, -2]]),
        ('0.2500-1200.1000E+01\n', [[0.25e-120, 1]]),
        ('  1.500-12.250\n100.000200.125\n', [[1.5, -12.25], [100, 200.125]]),
        ('%%MatrixMarket matrix coordinate real general\n1 2 2\n1 1-0.1E+01\n1 2 0.2500-120\n', [[-1, 0.25e-120]]),
    ],
)
def test_fortrans_numbers(read, text, expected):
    np.testing.assert_array_equal(read(text), expected)


def harwell_boeing(kind, values='0.400D+01-.100D+010.300D+01'):
    sizes = ''.join(f'{size:14}' for size in (2, 2, 3, 0))
    lines = ['Title', f'{3:14}{1:14}{1:14}{1:14}{0:14}', f'{kind:14}{sizes}', '(3I1)           (3I1)           (3D9.3)']
    return '\n'.join([*lines, '134', '122', values, ''])


def test_harwell_boeing(read):
    stream = io.StringIO()
    scipy.io.hb_write(stream, sp.csc_array(MATRIX))
    np.testing.assert_array_equal(read(stream.getvalue()), MATRIX)
    np.testing.assert_array_equal(read(harwell_boeing('RUA')), [[4, 0], [-1, 3]])
    np.testing.assert_array_equal(read(harwell_boeing('RSA')), [[4, -1], [-1, 3]])
    np.testing.assert_array_equal(read(harwell_boeing('PSA', '')), np.ones((2, 2)))


def petsc(index='>i4'):
    matrix = sp.csr_array(MATRIX)
    integers = [1211216, *matrix.shape, matrix.nnz, *np.diff(matrix.indptr), *matrix.indices]
    return np.array(integers, index).tobytes() + matrix.data.astype('>f8').tobytes()


@pytest.mark.parametrize('index', ['>i4', '>i8'])
def test_petsc(read, index):
    values = MATRIX.astype('>f8').tobytes()
    np.testing.assert_array_equal(read(petsc(index)), MATRIX)
    np.testing.assert_array_equal(read(np.array([1211216, 4, 3, -1], index).tobytes() + values), MATRIX)
    np.testing.assert_array_equal(read(np.array([1211214, 12], index).tobytes() + values), MATRIX.reshape(-1, 1))


@pytest.mark.parametrize(
    ('content', 'key', 'cause'),
    [
        (OCTAVE, 'r', 'double_range.*save -v7'),
        (OCTAVE, 'B', 'struct.*save -v7'),
        (OCTAVE.replace(' 4 5 6.5\n', ''), 'A', 'cut short'),
        (OCTAVE.replace('sparse matrix', 'sparse complex matrix'), 'S', 'complex'),
        (b'Octave-1-L\0\1\0\0\0A', 'A', 'save -v7'),
        (' 1.000*******\n', None, 'did not fit its format'),
        (harwell_boeing('RUA', '0.400D+01'), None, 'cut short'),
        (harwell_boeing('RUA').replace('\n122\n', '\n192\n'), None, 'damaged'),
        (harwell_boeing('CUA'), None, 'complex'),
        (harwell_boeing('RSE'), None, 'assemble'),
        (petsc()[:-8], None, 'PETSc.*cut short'),
        (petsc()[:9], None, 'cut short'),
        (petsc() * 2, None, 'PETSc.*a file of its own'),
        (np.array([1211216, 2**30, 2**30, -1], '>i4').tobytes(), None, 'limit'),
        ('$ Stiffness\nDMIG    KAAX           0       6       2       0\n', None, 'Nastran.*mmwrite'),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else '',
)
def test_refusals_name_the_format_or_the_cause(read, content, key, cause):
    with pytest.raises(ValueError, match=rf'model\.A.*{cause}'):
        read(content, key)
