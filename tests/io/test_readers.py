"""Every format: round trips, damage and limits."""

import bz2
import gzip
import io
import os
import struct
import tarfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from support.internals import home
from support.problem_files import read_matrix

MAX_UNPACKED_BYTES = home('read_file').MAX_UNPACKED_BYTES


def written(write):
    def to_bytes(matrix):
        stream = io.BytesIO()
        write(stream, matrix)
        return stream.getvalue()

    return to_bytes


def matlab(wrap, **options):
    return written(lambda f, m: scipy.io.savemat(f, {'other': 'text', 'M': wrap(m)}, **options))


def cell(*entries):
    array = np.empty(len(entries), dtype=object)
    for index, entry in enumerate(entries):
        array[index] = entry
    return array


def sparse_npz(layout):
    return written(lambda f, m: sp.save_npz(f, sp.coo_array(m).asformat(layout)))


mtx_sparse = written(lambda f, m: scipy.io.mmwrite(f, sp.coo_array(m), symmetry='general'))
mtx_dense = written(lambda f, m: scipy.io.mmwrite(f, m, symmetry='general'))
npy = written(np.save)

# How each format is written, and the key under which it is read.
FORMATS = {
    'mtx sparse': (mtx_sparse, None),
    'mtx dense': (mtx_dense, None),
    'mtx gzip': (lambda m: gzip.compress(mtx_sparse(m), mtime=0), None),
    'mtx bzip2': (lambda m: bz2.compress(mtx_dense(m)), None),
    'table': (written(np.savetxt), None),
    'npy': (npy, None),
    'npy fortran big-endian': (lambda m: npy(np.asfortranarray(m, '>f8')), None),
    'npz': (written(np.savez), None),
    'npz keys': (written(lambda f, m: np.savez_compressed(f, first=1, M=m)), 'M'),
    **{f'npz {layout}': (sparse_npz(layout), None) for layout in ('csr', 'csc', 'coo', 'bsr', 'dia')},
    'mat4': (matlab(np.asarray, format='4'), 'M'),
    'mat4 sparse': (matlab(sp.csc_array, format='4'), 'M'),
    'mat5': (matlab(np.asarray), 'M'),
    'mat5 sparse': (matlab(sp.csc_array), 'M'),
    'mat5 struct': (matlab(lambda m: {'x': 1, 'A': cell('a', sp.csc_array(m))}), 'M.A{2}'),
    'mat7 struct': (matlab(lambda m: cell({'A': m}), do_compression=True), 'M{1}(1).A'),
}
MATRICES = hnp.arrays(
    float,
    hnp.array_shapes(min_dims=2, max_dims=2, max_side=6),
    elements=st.just(0.0) | st.floats(-1e300, 1e300),
)
SAMPLE = np.array([[1.5, 0, -2], [0, 3, 0], [4, 0, 1e-9], [0, 7, 8]])


@pytest.fixture(scope='module')
def path(tmp_path_factory):
    return tmp_path_factory.mktemp('readers') / 'model.A'


@pytest.fixture(scope='module')
def read(path):
    def read(data, key=None):
        path.write_bytes(data)
        matrix = read_matrix(path, key)
        assert matrix.dtype == float
        return matrix.toarray() if sp.issparse(matrix) else matrix

    return read


@pytest.mark.parametrize('name', FORMATS)
def test_a_sample_comes_back(read, name):
    write, key = FORMATS[name]
    np.testing.assert_array_equal(read(write(SAMPLE), key), SAMPLE, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize('name', FORMATS)
@given(matrix=MATRICES)
def test_round_trip(read, name, matrix):
    write, key = FORMATS[name]
    np.testing.assert_array_equal(read(write(matrix), key), matrix, strict=True)


@pytest.mark.slow
@pytest.mark.filterwarnings('error')
@pytest.mark.parametrize('name', FORMATS)
@given(changes=st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 255)), min_size=1, max_size=4))
def test_a_garbled_file_gives_a_matrix_or_names_itself(path, name, changes):
    write, key = FORMATS[name]
    data = bytearray(write(SAMPLE))
    for position, byte in changes:
        data[position % len(data)] = byte
    path.write_bytes(data)
    try:
        matrix = read_matrix(path, key)
    except ValueError as error:
        assert 'model.A' in str(error)
    else:
        assert np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all()


@pytest.mark.parametrize('name', [name for name in FORMATS if name != 'table'])
def test_a_cut_file_is_refused(read, name):
    write, key = FORMATS[name]
    data = write(SAMPLE)
    # Text that is cut inside its last number cannot be told from a whole file.
    end = data.rstrip().rindex(b'\n') if name in ('mtx sparse', 'mtx dense') else len(data)
    for length in range(0, end, 7):
        with pytest.raises(ValueError, match=r'model\.A'):
            read(data[:length], key)


@pytest.mark.parametrize('name', ['npy', 'npz', 'npz csr', 'mat5', 'mat5 sparse'])
@pytest.mark.parametrize('dtype', [bool, np.uint8, np.int64, np.float32])
def test_integers_and_booleans_become_floats(read, name, dtype):
    write, key = FORMATS[name]
    np.testing.assert_array_equal(-read(write(np.eye(3, 2, dtype=dtype)), key), -np.eye(3, 2))


@pytest.mark.parametrize('name', [name for name in FORMATS if 'big-endian' not in name])
@pytest.mark.parametrize(
    ('entry', 'cause'), [(1j, 'complex'), (np.nan, '(row|line) 2, column 1 is NaN'), (-np.inf, 'infinite')]
)
def test_entries_that_are_not_real_and_finite(read, name, entry, cause):
    write, key = FORMATS[name]
    with pytest.raises(ValueError, match=cause):
        read(write(np.array([[1, 2], [entry, 3]])), key)


def test_one_dimension_becomes_a_column(read):
    assert read(npy(np.ones(3))).shape == (3, 1)
    assert read(npy(2.0)).shape == (1, 1)


def test_blocks_of_a_sparse_matrix(read):
    matrix = np.arange(24.0).reshape(4, 6)
    np.testing.assert_array_equal(read(written(sp.save_npz)(sp.bsr_array(matrix, blocksize=(2, 3)))), matrix)


@pytest.mark.parametrize(
    ('name', 'key', 'cause'),
    [
        ('npz keys', 'm', "no array 'm'; its keys are 'first', 'M'"),
        ('npz keys', None, "several arrays.*'first', 'M'"),
        ('mat4', 'A', "its keys are 'other', 'M'"),
        ('mat5', None, "several arrays.*'other', 'M'"),
        ('mat5 struct', 'M.A{3}', r"its keys are 'M.x', 'M.A\{1\}', 'M.A\{2\}'"),
        ('mat5 struct', 'M', "its keys are 'M.x'"),
        ('mat5', 'other', 'text, not a matrix'),
        ('mtx dense', 'A', 'leave out the key'),
        ('npz csr', 'A', 'leave out the key'),
    ],
)
def test_a_wrong_key_lists_those_that_are_there(read, name, key, cause):
    with pytest.raises(ValueError, match=cause):
        read(FORMATS[name][0](SAMPLE), key)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize('name', ['npy', 'npz'])
def test_pickles_are_not_run(read, name, tmp_path):
    with pytest.raises(ValueError, match='pickled'):
        read(FORMATS[name][0](cell(Trap(tmp_path / 'ran'))))
    assert not (tmp_path / 'ran').exists()


def npy_header(shape):
    return written(np.lib.format.write_array_header_1_0)({'descr': '<f8', 'fortran_order': False, 'shape': shape})


def archive(name, content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, 'w', zipfile.ZIP_DEFLATED) as file:
        file.writestr(name, content)
    return stream.getvalue()


def tar():
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode='w:gz') as file:
        file.addfile(tarfile.TarInfo('model.A'))
    return stream.getvalue()


def csr_npz(**changes):
    arrays = {'format': 'csr', 'shape': [2, 2], 'data': [1.0], 'indices': [0], 'indptr': [0, 1, 1]} | changes
    return written(lambda f, arrays: np.savez(f, **arrays))(arrays)


def matlab_bomb():
    plain = written(scipy.io.savemat)({'M': SAMPLE})
    packed = zlib.compress(struct.pack('<II', 14, 2**32 - 8) + plain[136:])
    return plain[:128] + struct.pack('<II', 15, len(packed)) + packed


def nested(depth):
    return cell(nested(depth - 1)) if depth else 1.0


REFUSED = {
    'huge sparse': (lambda: b'%%MatrixMarket matrix coordinate real general\n99999999999 2 1\n1 1 1\n', 'limit'),
    'huge dense': (lambda: b'%%MatrixMarket matrix array real general\n100000 100000\n1\n', 'limit'),
    'huge count': (lambda: b'%%MatrixMarket matrix coordinate real general\n2 2 99999999999\n1 1 1\n', 'cut short'),
    'huge npy': (lambda: npy_header((10**6, 10**6)), 'limit'),
    'huge npz': (lambda: archive('A.npy', npy_header((10**6, 10**6))), 'limit'),
    'huge csr': (lambda: csr_npz(shape=[2, 10**12]), 'limit'),
    'zip bomb': (lambda: archive('A.npy', npy_header((1,)) + bytes(10**6)), 'more data follows'),
    'gzip bomb': (lambda: gzip.compress(b'0\n' * (MAX_UNPACKED_BYTES // 160)) * 100, 'unpacks to more'),
    'matlab bomb': (matlab_bomb, 'limit'),
    'matlab nesting': (lambda: written(scipy.io.savemat)({'M': nested(40)}), 'nested deeper'),
    'bad pointers': (lambda: csr_npz(indptr=[0, 5, 0]), 'pointers'),
    'bad index': (lambda: csr_npz(indices=[2]), 'column index'),
    'three dimensions': (lambda: npy(np.ones((2, 2, 2))), '3 dimensions'),
    'no entries': (lambda: npy(np.ones((0, 2))), 'empty'),
    'strings': (lambda: npy(np.array(['1'])), 'not numbers'),
    'spreadsheet': (lambda: archive('content.xml', ''), 'xlsx or CSV'),
    'damaged workbook': (lambda: archive('xl/workbook.xml', ''), 'damaged'),
    'Ansys': (lambda: struct.pack('<4i', 100, -(2**31), 4, -1), r'Ansys.*\*EXPORT'),
    'tar': (tar, 'tar archive'),
    'pointer': (lambda: b'version https://git-lfs.github.com/spec/v1\nsize 12\n', 'Git LFS'),
    'binary': (lambda: bytes(range(256)), 'neither text nor'),
}


@pytest.mark.parametrize('name', REFUSED)
def test_refusals_name_the_file_and_the_cause(read, name):
    content, cause = REFUSED[name]
    with pytest.raises(ValueError, match=rf'model\.A.*{cause}'):
        read(content())


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r'absent\.mtx'):
        read_matrix(tmp_path / 'absent.mtx')
    with pytest.raises(ValueError, match='folder'):
        read_matrix(tmp_path)


def numeric_leaves(key, value):
    if isinstance(value, np.ndarray) and (value.dtype.names or value.dtype == object):
        if isinstance(value, scipy.io.matlab.MatlabFunction | scipy.io.matlab.MatlabOpaque):
            return
        for number, entry in enumerate(value.ravel(order='F'), 1):
            if value.dtype.names:
                for field in value.dtype.names:
                    yield from numeric_leaves(f'{key}({number}).{field}', entry[field])
            else:
                yield from numeric_leaves(f'{key}{{{number}}}', entry)
    elif hasattr(value, 'dtype') and value.dtype.kind in 'fiub' and value.ndim == 2 and min(value.shape) > 0:
        yield key, value


def count_agreements_with_scipy(paths):
    count = 0
    for path in paths:
        for name, variable in scipy.io.loadmat(path).items():
            for key, expected in numeric_leaves(name, variable) if not name.startswith('__') else ():
                assert (read_matrix(path, key) != expected).sum() == 0, (path, key)
                count += 1
    return count


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:The default value for `spmatrix`')
def test_files_that_matlab_wrote_for_scipy():
    folder = Path(scipy.io.matlab.__file__).parent / 'tests' / 'data'
    if not folder.is_dir():
        pytest.skip('this SciPy comes without its test data')
    paths = [path for path in folder.glob('test*.mat') if 'hdf5' not in path.name]
    assert count_agreements_with_scipy(paths) > 80


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore:The default value for `spmatrix`')
def test_public_matlab_files(benchmarks):
    assert count_agreements_with_scipy(benchmarks.glob('*/*.mat')) > 30
