"""The files of PETSc's binary viewer, as the manual pages of `MatLoad` and `VecLoad` lay them out."""

import numpy as np

from pymor_fta.io.matrices.arrays import Matrix, check_shape, from_compressed_columns

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1
# All numbers are big-endian. The size of an index is chosen when PETSc is built.
_INDEX_TYPES = '>i4', '>i8'


def is_petsc(data: bytes) -> bool:
    """Whether `data` begins with the mark of a matrix or of a vector."""
    return _index_type(data) is not None


def _index_type(data: bytes) -> np.dtype | None:
    marks = {np.array(mark, kind).tobytes(): np.dtype(kind) for kind in _INDEX_TYPES for mark in (_MATRIX, _VECTOR)}
    return marks.get(data[:4], marks.get(data[:8]))


def read_petsc(data: bytes) -> Matrix:
    """The one matrix or vector of real doubles in `data`."""
    index = _index_type(data)
    assert index is not None
    integers = np.frombuffer(data, index, len(data) // index.itemsize)
    if integers[0] == _VECTOR:
        rows, columns, entries, header = int(integers[1]), 1, _DENSE, 2
    else:
        rows, columns, entries, header = int(integers[1]), int(integers[2]), int(integers[3]), 4
    check_shape((rows, columns), dense=entries == _DENSE)
    # A sparse matrix has the length of each row and the column of each entry before its values.
    indices, count = (0, rows * columns) if entries == _DENSE else (rows + entries, entries)
    start = (header + indices) * index.itemsize
    if count < 0 or len(data) != start + 8 * count:
        raise ValueError(
            "it is in PETSc's binary format, but is cut short or holds more than one object of real doubles; "
            'write each matrix or vector to a file of its own, from a build with real double precision'
        )
    values = np.frombuffer(data, '>f8', count, start)
    if entries == _DENSE:
        return values.reshape(rows, columns)
    pointers = np.concatenate([[0], np.cumsum(integers[header : header + rows], dtype=np.int64)])
    if pointers[-1] != entries:
        raise ValueError('the sparse matrix is damaged: the lengths of its rows do not fit its entries')
    return from_compressed_columns(
        values, integers[header + rows : header + indices], pointers, (columns, rows)
    ).T.tocsc()
