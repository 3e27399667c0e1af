"""The binary files of NumPy, SciPy, PETSc and Excel.

Nothing is ever unpickled. A formula gives the result that was saved with it, and is never run.
PETSc's are laid out as the manual pages of `MatLoad` and `VecLoad` say.
"""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import (
    MAX_BYTES,
    Matrix,
    check_shape,
    choose_key,
    expand_pointers,
    from_compressed_columns,
    from_triplets,
    refuse_key,
)

_PETSC_MATRIX, _PETSC_VECTOR = 1211216, 1211214
_PETSC_DENSE = -1
# All numbers are big-endian. The size of an index is chosen when PETSc is built.
PETSC_MARKS = tuple(mark.to_bytes(size, 'big') for mark in (_PETSC_MATRIX, _PETSC_VECTOR) for size in (4, 8))

MAX_CELLS = 5_000_000
MAX_WORKBOOK_BYTES = 2**28


def read_npy(stream: IO[bytes]) -> np.ndarray:
    """The read-only array in `stream`, whose declared size is checked before it is read."""
    with warnings.catch_warnings(action='ignore'):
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
        refuse_key(key, 'sparse matrix')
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


def read_petsc(data: bytes) -> Matrix:
    """The one matrix or vector of real doubles in `data`, which begins with one of the `PETSC_MARKS`."""
    index = np.dtype('>i4' if data[:4] in PETSC_MARKS else '>i8')
    integers = np.frombuffer(data, index, len(data) // index.itemsize)
    if integers[0] == _PETSC_VECTOR:
        rows, columns, entries, header = int(integers[1]), 1, _PETSC_DENSE, 2
    else:
        rows, columns, entries, header = int(integers[1]), int(integers[2]), int(integers[3]), 4
    check_shape((rows, columns), dense=entries == _PETSC_DENSE)
    # A sparse matrix has the length of each row and the column of each entry before its values.
    indices, count = (0, rows * columns) if entries == _PETSC_DENSE else (rows + entries, entries)
    start = (header + indices) * index.itemsize
    if count < 0 or len(data) != start + 8 * count:
        raise ValueError(
            "it is in PETSc's binary format, but is cut short or holds more than one object of real doubles; "
            'write each matrix or vector to a file of its own, from a build with real double precision'
        )
    values = np.frombuffer(data, '>f8', count, start)
    if entries == _PETSC_DENSE:
        return values.reshape(rows, columns)
    pointers = np.concatenate([[0], np.cumsum(integers[header : header + rows], dtype=np.int64)])
    if pointers[-1] != entries:
        raise ValueError('the sparse matrix is damaged: the lengths of its rows do not fit its entries')
    return from_compressed_columns(
        values, integers[header + rows : header + indices], pointers, (columns, rows)
    ).T.tocsc()


def is_workbook(data: bytes) -> bool:
    return data.startswith(b'PK\3\4') and 'xl/workbook.xml' in zipfile.ZipFile(io.BytesIO(data)).namelist()


def sheet_as_text(data: bytes, name: str | None) -> str:
    """The sheet `name`, or the only one that has numbers, with a line for each row and | between its cells."""
    from openpyxl import load_workbook

    if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_WORKBOOK_BYTES:
        raise ValueError(f'it unpacks to more than the limit of {MAX_WORKBOOK_BYTES} bytes; export the sheet as CSV')
    # openpyxl warns of styles and extensions that it leaves out.
    with warnings.catch_warnings(action='ignore'):
        results, sources = (load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False))
        name = choose_key(name, [sheet.title for sheet in sources.worksheets if name or _has_numbers(sheet)], 'sheet')
        rows = [list(map(_as_text, *pair)) for pair in zip(_rows(results[name]), _rows(sources[name]), strict=True)]
    width = max(map(len, rows), default=0)
    return '\n'.join('|'.join(row + [''] * (width - len(row))) for row in rows)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    width = 1
    for count, row in enumerate(sheet.iter_rows(), 1):
        if count * (width := max(width, len(row))) > MAX_CELLS:
            raise ValueError(f'the sheet {sheet.title!r} is past the limit of {MAX_CELLS} cells; export it as CSV')
        yield row


def _has_numbers(sheet: Any) -> bool:
    return any(re.fullmatch(r'=.*|[-+.,e\s]*\d[-+.,e\d\s]*', str(cell.value)) for row in _rows(sheet) for cell in row)


def _as_text(result: Any, source: Any) -> str:
    if result.value is None and source.value is not None and result.data_type != 'str':
        raise ValueError(f'the formula in {source.coordinate} has no saved result; open the workbook, and save it')
    return '' if result.value is None else re.sub(r'[\s|"]+', ' ', str(result.value))
