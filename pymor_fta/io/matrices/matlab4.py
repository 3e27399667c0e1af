"""MATLAB files of version 4, as described in MathWorks' "MAT-File Format"."""

import struct

import numpy as np

from pymor_fta.io.matrices.arrays import COMPLEX_ENTRIES, Matrix, check_shape, choose_key, from_triplets

DAMAGED = 'the MATLAB file is damaged or cut short'
TEXT_ENTRIES = 'it is text, not a matrix'

_HEADER_BYTES = 20
_TYPES = ('f8', 'f4', 'i4', 'i2', 'u2', 'u1')
_DENSE, _TEXT, _SPARSE = range(3)


def is_matlab4(data: bytes) -> bool:
    """Whether `data` begins with the header of a variable, as the format has no other mark."""
    return _read_header(data, 0) is not None


def read_matlab4(data: bytes, key: str | None) -> Matrix:
    """The variable `key`."""
    variables, position = {}, 0
    while position < len(data):
        if (header := _read_header(data, position)) is None:
            raise ValueError(DAMAGED)
        dtype, kind, rows, columns, imaginary, name_length = header
        start = position + _HEADER_BYTES + name_length
        name = data[position + _HEADER_BYTES : start].rstrip(b'\0').decode(errors='replace')
        position = start + rows * columns * dtype.itemsize * (1 + imaginary)
        if position > len(data):
            raise ValueError(DAMAGED)
        values = np.frombuffer(data, dtype, rows * columns, start).reshape((rows, columns), order='F')
        variables[name] = values, kind, imaginary
    values, kind, imaginary = variables[choose_key(key, variables)]
    if kind == _TEXT:
        raise ValueError(TEXT_ENTRIES)
    if imaginary or (kind == _SPARSE and values.shape[1] == 4):
        raise ValueError(COMPLEX_ENTRIES)
    if kind == _DENSE:
        return values
    # A sparse matrix is a table of row, column and value, whose last line is the shape.
    check_shape(values.shape, dense=False)
    shape = int(values[-1, 0]), int(values[-1, 1])
    return from_triplets(values[:-1, 2], values[:-1, 0] - 1, values[:-1, 1] - 1, shape)


def _read_header(data: bytes, position: int) -> tuple[np.dtype, int, int, int, int, int] | None:
    header = data[position : position + _HEADER_BYTES].ljust(_HEADER_BYTES, b'\xff')
    for order, machine in (('<', 0), ('>', 1000)):
        code, rows, columns, imaginary, name_length = struct.unpack(f'{order}5I', header)
        precision, kind = divmod(code - machine, 10)
        if 0 <= precision < len(_TYPES) and kind <= _SPARSE and imaginary <= 1 and 1 < name_length <= 64:
            return np.dtype(order + _TYPES[precision]), kind, rows, columns, imaginary, name_length
    return None
