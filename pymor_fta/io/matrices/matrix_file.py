"""One matrix from a file whose format is told by its content."""

import bz2
import gzip
import io
import os
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from pymor_fta.io.files import decode_text, prefix_errors, read_bytes
from pymor_fta.io.matrices.arrays import MAX_BYTES, Matrix, check_shape, refuse_key, to_floats
from pymor_fta.io.matrices.binary_formats import PETSC_MARKS, is_workbook, read_npy, read_npz, read_petsc, sheet_as_text
from pymor_fta.io.matrices.matlab import is_matlab, read_matlab
from pymor_fta.io.matrices.tables.table import Table
from pymor_fta.io.matrices.tables.text_table import read_table
from pymor_fta.io.matrices.text_formats import CONVERT_OCTAVE, read_text

# A compressed file may unpack to the larger of these two.
MAX_UNPACKED_BYTES = 2**26
MAX_UNPACKED_RATIO = 100

# The start of each file that is known but not read, and what to say.
_OTHER_FORMATS = {
    rb'MATLAB \d\.\d MAT-file': 'the header of the MATLAB file is damaged or cut short',
    rb'\x89HDF': 'it is an HDF5 file that MATLAB did not write, so its order of rows and columns is unknown',
    rb'Octave-1-[LB]': f"it is in Octave's binary format; {CONVERT_OCTAVE}",
    rb'(?s:.{257})ustar[\0 ]': 'it is a tar archive; unpack it first',
    rb'version https://git-lfs': 'it is a Git LFS pointer, not the data; fetch that with git lfs pull',
    rb'\xd0\xcf\x11\xe0': 'it is an old or locked Excel workbook, or another Office file; save it as .xlsx or CSV',
    # The header is a record of 100 numbers, of which the first is 4 for this kind of file.
    rb'(?s)d\0\0\0.{4}(\x04\0\0\0|\xfc\xff\xff\xff)': (
        "it is Ansys's .full file; export each matrix in APDL, as with *SMAT,K,D,IMPORT,FULL,file.full,STIFF "
        'and then *EXPORT,K,MMF,K.mtx'
    ),
    rb'(\xef\xbb\xbf)?(\$.*\n|\s*\n)*+DMIG[ *,\t]': (
        'it is a Nastran punch file of DMIG cards; read it with pyNastran (read_bdf with punch=True, then '
        'dmig[name].get_matrix), and write the matrix with scipy.io.mmwrite'
    ),
}


def split_key(reference: Path) -> tuple[Path, str | None]:
    """The file and the key of a reference such as `model.mat:A` or `plan.xlsx:Monday`."""
    name, _, key = (part.strip() for part in reference.name.rpartition(':'))
    return (reference.parent / name, key) if name and key and not os.path.exists(reference) else (reference, None)


def read_file(path: Path, key: str | None = None, *, decimal: str | None = None, names: Collection[str] = ()) -> Table:
    """The numbers of a file, sparse if it stores them so, with what a table says about them.

    The `key` names an array in a file of several, or a sheet. `decimal` and `names` are those of `read_table`. A dense
    array that is stored with a single dimension becomes a column.
    """
    with prefix_errors(path if key is None else f'{path}:{key}'):
        data = read_bytes(path, MAX_BYTES)
        try:
            with np.errstate(all='ignore'):
                content = _parse(_unpacked(data), key, decimal, names)
        except (ValueError, ImportError, MemoryError):
            raise
        except Exception as error:  # The parsers of Python, NumPy and openpyxl raise many kinds on damaged content.
            raise ValueError(f'it is damaged or cut short ({error})') from None
        if isinstance(content, np.ndarray):
            check_shape(content.shape, dense=True)
            content = to_floats(content if content.ndim == 2 else content.reshape(-1, 1))
        return content if isinstance(content, Table) else Table(content)


def _unpacked(data: bytes) -> bytes:
    if not re.match(rb'\x1f\x8b|BZh\d1AY&SY', data):
        return data
    limit = min(max(MAX_UNPACKED_BYTES, MAX_UNPACKED_RATIO * len(data)), MAX_BYTES)
    with (bz2.open if data.startswith(b'BZh') else gzip.open)(io.BytesIO(data)) as stream:
        content = stream.read(limit + 1)
    if len(content) > limit:
        raise ValueError(f'it unpacks to more than the limit of {limit} bytes; if that is right, unpack it first')
    return content


def _parse(data: bytes, key: str | None, decimal: str | None, names: Collection[str]) -> Matrix | Table:
    if is_workbook(data):
        return read_table(sheet_as_text(data, key), decimal, names, delimiter='|')
    if data.startswith((b'PK\3\4', b'PK\5\6')):
        return read_npz(data, key)
    is_petsc = data.startswith(PETSC_MARKS)
    if is_matlab(data) and not is_petsc:
        return read_matlab(data, key)
    for start, message in _OTHER_FORMATS.items():
        if re.match(start, data[: 2**16]):
            raise ValueError(message)
    if data.startswith(b'\x93NUMPY') or is_petsc:
        refuse_key(key)
        return read_petsc(data) if is_petsc else read_npy(io.BytesIO(data))
    return read_text(decode_text(data), key, decimal, names)
