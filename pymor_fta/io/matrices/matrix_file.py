"""One matrix from a file whose format is told by its content."""

import bz2
import gzip
import io
import re
import struct
import tokenize
import zipfile
import zlib
from os import PathLike
from pathlib import Path

import numpy as np

from pymor_fta.io.matrices.arrays import MAX_BYTES, Matrix, ShapeTest, check_shape, prefix_errors, read_bytes, to_floats
from pymor_fta.io.matrices.matlab import matlab_version, normalise_key, read_matlab5
from pymor_fta.io.matrices.matlab4 import read_matlab4
from pymor_fta.io.matrices.matlab_hdf5 import read_matlab73
from pymor_fta.io.matrices.matrix_market import is_matrix_market, read_matrix_market
from pymor_fta.io.matrices.numpy_files import read_npy, read_npz
from pymor_fta.io.matrices.tables.reader import read_table
from pymor_fta.io.matrices.tables.table import Table
from pymor_fta.io.matrices.text import decode_text

# A compressed file may unpack to the larger of these two.
MAX_UNPACKED_BYTES = 2**26
MAX_UNPACKED_RATIO = 100

_MATLAB_READERS = {'4': read_matlab4, '5': read_matlab5, '7.3': read_matlab73}
# What the parsers of Python, NumPy and SciPy raise on damaged content, beside ValueError.
_PARSER_ERRORS = (
    ArithmeticError, EOFError, LookupError, OSError, RuntimeError, SyntaxError, TypeError,
    struct.error, tokenize.TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def read_matrix(path: str | PathLike, key: str | None = None, *, fits: ShapeTest | None = None) -> Matrix:
    """Read a matrix of finite floats, sparse if the file stores it so.

    Parameters
    ----------
    path
        A Matrix Market, MATLAB, .npy, .npz or text file, which may be compressed with gzip or bzip2.
    key
        The array in a file of several, such as `'A'` or `'sys.A{4}'`.
    fits
        Tells whether a shape is of use. It decides only whether text such as 1,5 is one number or two.

    Returns
    -------
    A 2-D array. One that is stored with a single dimension becomes a column.
    """
    with prefix_errors(path if key is None else f'{path}:{key}'):
        data = read_unpacked(Path(path))
        try:
            with np.errstate(all='ignore'):
                matrix = _parse(data, key, fits)
        except _PARSER_ERRORS as error:
            raise ValueError(f'it is damaged or cut short ({error})') from None
        if isinstance(matrix, np.ndarray):
            check_shape(matrix.shape, dense=True)
            matrix = to_floats(matrix if matrix.ndim == 2 else matrix.reshape(-1, 1))
        check_finite(Table(matrix))
        return matrix


def read_unpacked(path: Path) -> bytes:
    """The content of a file, which may be compressed with gzip or bzip2."""
    data = read_bytes(path, MAX_BYTES)
    if not re.match(rb'\x1f\x8b|BZh\d1AY&SY', data):
        return data
    limit = min(max(MAX_UNPACKED_BYTES, MAX_UNPACKED_RATIO * len(data)), MAX_BYTES)
    try:
        with (bz2.open if data.startswith(b'BZh') else gzip.open)(io.BytesIO(data)) as stream:
            content = stream.read(limit + 1)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f'it is damaged or cut short ({error})') from None
    if len(content) > limit:
        raise ValueError(f'it unpacks to more than the limit of {limit} bytes; if that is right, unpack it first')
    return content


def _parse(data: bytes, key: str | None, fits: ShapeTest | None) -> Matrix:
    if data.startswith((b'PK\3\4', b'PK\5\6')):
        return read_npz(data, key)
    is_npy = data.startswith(b'\x93NUMPY')
    if not is_npy and (version := matlab_version(data)):
        return _MATLAB_READERS[version](data, normalise_key(key))
    if re.match(rb'MATLAB \d\.\d MAT-file', data):
        raise ValueError('the header of the MATLAB file is damaged or cut short')
    if data.startswith(b'\x89HDF'):
        raise ValueError('it is an HDF5 file that MATLAB did not write, so its order of rows and columns is unknown')
    if data[257:263] in (b'ustar\0', b'ustar '):
        raise ValueError('it is a tar archive; unpack it first')
    if data.startswith(b'version https://git-lfs'):
        raise ValueError('it is a Git LFS pointer, not the data; fetch that with git lfs pull')
    text = '' if is_npy else decode_text(data)
    if key is not None:
        raise ValueError(f'it holds one matrix and no key {key!r}; leave out the key')
    if is_npy:
        return read_npy(io.BytesIO(data))
    return read_matrix_market(text) if is_matrix_market(text) else read_table(text, fits).values


def check_finite(table: Table) -> None:
    """Raise an error that names the first entry that is NaN or infinite."""
    matrix = table.values
    if np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all():
        return
    if isinstance(matrix, np.ndarray):
        row, column = np.argwhere(~np.isfinite(matrix))[0]
    else:
        entries = matrix.tocoo()
        first = np.argmin(np.isfinite(entries.data))
        row, column = entries.row[first], entries.col[first]
    cause = 'NaN' if np.isnan(matrix[row, column]) else 'infinite'
    line = f'line {table.lines[row]}: ' if table.lines else ''
    raise ValueError(f'{line}the entry in row {row + 1}, column {column + 1} is {cause}, but all must be finite')
