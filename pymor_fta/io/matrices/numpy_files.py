"""NumPy's .npy and .npz files, and the sparse matrices of `scipy.sparse.save_npz`. Nothing is ever unpickled."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable
from typing import IO

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import MAX_BYTES, Matrix, check_shape, choose_key, expand_pointers, from_triplets


def read_npy(stream: IO[bytes]) -> np.ndarray:
    """The read-only array in `stream`, whose declared size is checked before it is read."""
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        major, _ = np.lib.format.read_magic(stream)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError(
            'it holds pickled Python objects, which are never loaded; store a sparse matrix with scipy.sparse.save_npz'
        )
    size = math.prod(shape) * max(dtype.itemsize, 1)
    if min(shape, default=0) < 0 or math.prod(shape) * max(dtype.itemsize, 8) > MAX_BYTES:
        raise ValueError(f'the declared shape {shape} is past the limit of {MAX_BYTES // 8} entries')
    # Reading to the end makes a zip archive verify its checksum.
    data = stream.read(size + 1)
    if len(data) != size:
        raise ValueError('it is cut short' if len(data) < size else 'more data follows its array')
    return np.frombuffer(data, dtype).reshape(shape, order='F' if fortran_order else 'C')


def read_npz(data: bytes, key: str | None) -> Matrix:
    """The array `key` of an archive, its only array, or the sparse matrix that it is."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith('.npy')}
        if not members:
            raise ValueError(
                'it is a zip archive without NumPy arrays; unpack it, or save a spreadsheet as .xlsx or CSV'
            )

        def load(name: str | None) -> np.ndarray:
            info = members[choose_key(name, members)]
            # For its other methods, zipfile does not bound what it unpacks.
            if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError('it is compressed in a way that NumPy does not use')
            with archive.open(info) as stream:
                return read_npy(stream)

        if not {'format', 'shape', 'data'} <= members.keys():
            return load(key)
        if key is not None:
            raise ValueError(f'it holds one sparse matrix and no key {key!r}; leave out the key')
        return _read_sparse(load, has_coords='coords' in members)


def _read_sparse(load: Callable[[str], np.ndarray], has_coords: bool) -> sp.csc_array:
    layout = load('format').astype(str).item()
    sizes = [int(size) for size in load('shape')]
    check_shape(sizes, dense=False)
    shape = height, width = [1, *sizes][-2:]
    values = load('data')
    if layout == 'coo':
        coordinates = list(load('coords')) if has_coords else [load('row'), load('col')]
        rows, columns = [np.zeros(len(values), int), *coordinates][-2:]
    elif layout in ('csr', 'csc'):
        major = expand_pointers(load('indptr'), height if layout == 'csr' else width, len(values))
        values, minor = values[: len(major)], load('indices')[: len(major)]
        rows, columns = (major, minor) if layout == 'csr' else (minor, major)
    elif layout == 'bsr':
        _, block_height, block_width = values.shape
        major = expand_pointers(load('indptr'), height // block_height, len(values))
        values = values[: len(major)]
        block, row, column = np.indices(values.shape).reshape(3, -1)
        rows, columns = major[block] * block_height + row, load('indices')[block] * np.int64(block_width) + column
        values = values.ravel()
    elif layout == 'dia':
        diagonal, columns = np.nonzero(values)
        values, rows = values[diagonal, columns], columns - load('offsets')[diagonal]
        inside = (rows >= 0) & (rows < height) & (columns < width)
        values, rows, columns = values[inside], rows[inside], columns[inside]
    else:
        raise ValueError(f'its sparse format {layout[:20]!r} is unknown')
    return from_triplets(values, rows, columns, shape)
