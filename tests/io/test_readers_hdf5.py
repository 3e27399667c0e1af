"""MATLAB v7.3 files."""

import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support.problem_files import read_matrix

h5py = pytest.importorskip('h5py')

MATRIX = np.array([[1.5, 0, -2], [0, 3, 4]])


def label(node, kind):
    node.attrs['MATLAB_class'] = np.bytes_(kind)
    return node


def store(group, name, value):
    if not sp.issparse(value):
        return label(group.create_dataset(name, data=value.T, compression='gzip'), 'double')
    node = label(group.create_group(name), 'double')
    node.attrs['MATLAB_sparse'] = np.uint64(value.shape[0])
    node['jc'] = value.indptr.astype(np.uint64)
    if value.nnz:
        node['ir'], node['data'] = value.indices.astype(np.uint64), value.data
    return node


@pytest.fixture(scope='module')
def path(tmp_path_factory):
    """A file laid out as MATLAB does it: transposed arrays, groups for structs, references for cells."""
    path = tmp_path_factory.mktemp('hdf5') / 'model.mat'
    (path.parent / 'outside').write_bytes(bytes(8))
    with h5py.File(path, 'w', userblock_size=512) as file:
        store(file, 'dense', MATRIX)
        store(file, 'zero', sp.csc_array((2, 3)))
        pool = file.create_group('#refs#')
        references = [[store(pool, 'a', 2 * MATRIX).ref], [store(pool, 'b', sp.csc_array(MATRIX)).ref]]
        struct = label(file.create_group('sys'), 'struct')
        label(struct.create_dataset('A', data=references, dtype=h5py.ref_dtype), 'cell')
        label(file.create_group('runs'), 'struct').create_dataset('B', data=references, dtype=h5py.ref_dtype)
        label(file.create_dataset('title', data=np.ones((3, 1), np.uint16)), 'char')
        file['complex'] = np.zeros((1, 1), [('real', float), ('imag', float)])
        file.create_dataset('huge', shape=(10**6, 10**6), dtype=float, chunks=(10, 10))
        file.create_dataset('external', shape=(1, 1), dtype=float, external=str(path.parent / 'outside'))
    with path.open('r+b') as file:
        file.write(b'MATLAB 7.3 MAT-file'.ljust(124) + b'\0\2IM')
    return path


@pytest.mark.parametrize(('key', 'factor'), [('dense', 1), ('zero', 0), ('sys.A{2}', 1), ('runs(1).B', 2)])
def test_reading(path, key, factor):
    np.testing.assert_array_equal(sp.csc_array(read_matrix(path, key)).toarray(), factor * MATRIX, strict=True)


@pytest.mark.parametrize(
    ('key', 'cause'),
    [
        ('A', r"its keys are .*'runs\(2\).B', 'sys.A\{1\}'"),
        ('title', 'text'),
        ('complex', 'entries are complex'),
        ('huge', 'limit'),
        ('external', 'other files'),
    ],
)
def test_refusals(path, key, cause):
    with pytest.raises(ValueError, match=rf'model\.mat.*{cause}'):
        read_matrix(path, key)


def test_a_cut_file_is_refused(path, tmp_path):
    (tmp_path / 'cut.mat').write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match=r'cut\.mat.*damaged or cut short'):
        read_matrix(tmp_path / 'cut.mat', 'dense')


def test_a_file_that_matlab_wrote_for_scipy():
    path = Path(scipy.io.matlab.__file__).parent / 'tests' / 'data' / 'testhdf5_7.4_GLNX86.mat'
    if not path.exists():
        pytest.skip('this SciPy comes without its test data')
    np.testing.assert_allclose(read_matrix(path), [np.pi / 4 * np.arange(9)])


def test_the_missing_extra_is_named(path, monkeypatch):
    monkeypatch.setitem(sys.modules, 'h5py', None)
    with pytest.raises(ImportError, match=r'\[hdf5\]'):
        read_matrix(path, 'dense')
