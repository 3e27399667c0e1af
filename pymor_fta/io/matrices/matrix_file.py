"""One matrix from a file whose format is told by its content."""

import bz2
import gzip
import io
import re
import struct
import tokenize
import zipfile
import zlib
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from pymor_fta.io.matrices.arrays import MAX_BYTES, Matrix, ShapeTest, check_shape, prefix_errors, read_bytes, to_floats
from pymor_fta.io.matrices.harwell_boeing import is_harwell_boeing, read_harwell_boeing
from pymor_fta.io.matrices.market.reader import is_matrix_market, read_if_plain, read_matrix_market
from pymor_fta.io.matrices.matlab.reader import is_matlab, read_matlab
from pymor_fta.io.matrices.numpy_files import read_npy, read_npz
from pymor_fta.io.matrices.octave_text import CONVERT_OCTAVE, is_octave_text, read_octave_text
from pymor_fta.io.matrices.petsc import is_petsc, read_petsc
from pymor_fta.io.matrices.tables.reader import Columns, find_columns, read_table
from pymor_fta.io.matrices.tables.table import Table
from pymor_fta.io.matrices.text import decode_text

# A compressed file may unpack to the larger of these two.
MAX_UNPACKED_BYTES = 2**26
MAX_UNPACKED_RATIO = 100

# What the parsers of Python, NumPy and SciPy raise on damaged content, beside ValueError.
_PARSER_ERRORS = (
    ArithmeticError, EOFError, LookupError, OSError, RuntimeError, SyntaxError, TypeError,
    struct.error, tokenize.TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip
# The start of each file that is known but not read, and what to say.
_OTHER_FORMATS = {
    rb'MATLAB \d\.\d MAT-file': 'the header of the MATLAB file is damaged or cut short',
    rb'\x89HDF': 'it is an HDF5 file that MATLAB did not write, so its order of rows and columns is unknown',
    rb'Octave-1-[LB]': f"it is in Octave's binary format; {CONVERT_OCTAVE}",
    rb'(?s:.{257})ustar[\0 ]': 'it is a tar archive; unpack it first',
    rb'version https://git-lfs': 'it is a Git LFS pointer, not the data; fetch that with git lfs pull',
    rb'\xd0\xcf\x11\xe0': 'it is an Excel workbook or another Office file; export the table as CSV',
    rb'(\xef\xbb\xbf)?(\$.*\n|\s*\n)*+DMIG[ *,\t]': (
        'it is a Nastran punch file of DMIG cards; read it with pyNastran (read_bdf with punch=True, then '
        'dmig[name].get_matrix), and write the matrix with scipy.io.mmwrite'
    ),
}


def read_file(
    path: str | PathLike,
    key: str | None = None,
    *,
    fits: ShapeTest | None = None,
    columns: Columns = (),
    infinite: bool = False,
) -> Table:
    """A matrix of finite floats, sparse if the file stores it so, with what a text table says about its numbers.

    Parameters
    ----------
    path
        A file in one of the formats of docs/matrix_files.md, which may be compressed with gzip or bzip2. A dense array
        that is stored with a single dimension becomes a column.
    key
        The array in a file of several, such as `'A'` or `'sys.A{4}'`.
    fits
        Tells whether a shape is of use. It decides only whether text such as 1,5 is one number or two.
    columns
        Only these are read.
    infinite
        Whether entries may be infinite.
    """
    with prefix_errors(path if key is None else f'{path}:{key}'):
        try:
            with np.errstate(all='ignore'):
                content = read_if_plain(Path(path)) if key is None else None
                if content is None:
                    content = _parse(read_unpacked(Path(path)), key, fits, columns)
        except FileNotFoundError:
            raise
        except _PARSER_ERRORS as error:
            raise ValueError(f'it is damaged or cut short ({error})') from None
        if isinstance(content, np.ndarray):
            check_shape(content.shape, dense=True)
            content = to_floats(content if content.ndim == 2 else content.reshape(-1, 1))
        table = content if isinstance(content, Table) else with_columns(Table(content), columns)
        check_finite(table, infinite)
        return table


def with_columns(table: Table, columns: Columns) -> Table:
    """The `columns` of a matrix that has no header, or all if none is given."""
    if not columns:
        return table
    return replace(table, values=table.values[:, find_columns(columns, [''] * table.values.shape[1])])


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


def _parse(data: bytes, key: str | None, fits: ShapeTest | None, columns: Columns) -> Matrix | Table:
    if data.startswith((b'PK\3\4', b'PK\5\6')):
        return read_npz(data, key)
    if data.startswith(b'\x93NUMPY'):
        _refuse_key(key)
        return read_npy(io.BytesIO(data))
    if is_petsc(data):
        _refuse_key(key)
        return read_petsc(data)
    if is_matlab(data):
        return read_matlab(data, key)
    refuse_other_formats(data)
    text = decode_text(data)
    if not text or text.isspace():
        raise ValueError('it holds no numbers')
    if is_octave_text(text):
        return read_octave_text(text, key)
    _refuse_key(key)
    if is_matrix_market(text):
        return read_matrix_market(text)
    return read_harwell_boeing(text) if is_harwell_boeing(text) else read_table(text, fits, columns)


def _refuse_key(key: str | None) -> None:
    if key is not None:
        raise ValueError(f'it holds one matrix and no key {key!r}; leave out the key')


def refuse_other_formats(data: bytes) -> None:
    """Name the format of `data` and the way to convert it, if it is one that is known but not read."""
    for start, message in _OTHER_FORMATS.items():
        if re.match(start, data[: 2**16]):
            raise ValueError(message)


def check_finite(table: Table, infinite: bool = False) -> None:
    """Raise an error that names the first entry that is NaN, or infinite unless that is admitted."""
    matrix = table.values
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    is_valid = ~np.isnan(values) if infinite else np.isfinite(values)
    if is_valid.all():
        return
    if isinstance(matrix, np.ndarray):
        row, column = np.argwhere(~is_valid)[0]
    else:
        entries, first = matrix.tocoo(), np.argmin(is_valid)
        row, column = entries.row[first], entries.col[first]
    cause = 'NaN' if np.isnan(matrix[row, column]) else 'infinite'
    line = f'line {table.lines[row]}: ' if table.lines else ''
    # Columns may have been left out, so only a name is sure to be the user's.
    name = repr(table.names[column][:40]) if table.names and not table.names_may_be_prose else column + 1
    demand = 'numbers' if infinite else 'finite'
    raise ValueError(f'{line}the entry in row {row + 1}, column {name} is {cause}, but all must be {demand}')
