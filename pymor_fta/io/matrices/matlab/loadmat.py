"""MATLAB files of versions 4 to 7 through `scipy.io.loadmat`, behind checks of size and sense. This runs in the child.

The layout is that of MathWorks' "MAT-File Format".
"""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from pymor_fta.io.matrices.arrays import MAX_BYTES, Matrix, check_shape, from_compressed_columns, from_triplets
from pymor_fta.io.matrices.matlab.child_process import limit_memory
from pymor_fta.io.matrices.matlab.keys import TEXT_ENTRIES, find_array

_DAMAGED = 'the MATLAB file is damaged or cut short'
_HEADER_BYTES, _TAG_BYTES = 128, 8
_COMPRESSED, _SPARSE, _OPAQUE = 15, 5, 17
# SciPy allocates what a file declares. An intact variable needs a few times its bytes, beside Python's own memory.
_BASE_MEMORY, _MEMORY_PER_BYTE = 2**29, 12

# Octave gives a sparse logical the class of a dense one. Its first numbers, the rows, are then int32 and not bytes.
_OCTAVE_SPARSE_LOGICAL = re.compile(
    rb'(?<=\x06\0\0\0\x08\0\0\0)\x09(?=\x02\0\0.{4}\x05\0\0\0\x08\0\0\0.{8}'
    rb'(?:\x01\0[\1-\4]\0.{4}|\x01\0\0\0.\0\0\0(?:\w.{7}){0,8})\x05\0[\0\4]\0)',
    re.DOTALL,
)


def read_version4(data: bytes, key: str | None) -> Matrix:
    """The variable `key`."""
    limit_memory(_BASE_MEMORY + _MEMORY_PER_BYTE * len(data))
    variables = _load(data)
    return _to_matrix(find_array(key, variables, variables.__getitem__, _children))


def read_version5(data: bytes, key: str | None) -> Matrix:
    """The matrix at `key` in a file of version 5, 6 or 7."""
    header, order = data[:_HEADER_BYTES], '<' if data[126:128] == b'IM' else '>'
    # The variable without a name is MATLAB's own store for objects.
    elements = {name: element for element in _elements(data, order) if (name := _name(element, order))}

    def load(name: str) -> object:
        limit_memory(_BASE_MEMORY + _MEMORY_PER_BYTE * len(data) + 3 * MAX_BYTES)
        content = _unpack(elements[name], order)
        limit_memory(_BASE_MEMORY + len(data) + _MEMORY_PER_BYTE * len(content))
        if b'Octave' in header:
            content = _OCTAVE_SPARSE_LOGICAL.sub(bytes([_SPARSE]), content)
        # Octave declares too many bytes for some arrays, and SciPy would take the rest for another variable.
        tag = struct.pack(f'{order}I', len(content) - _TAG_BYTES)
        return next(iter(_load(b''.join([header, content[:4], tag, memoryview(content)[_TAG_BYTES:]])).values()))

    return _to_matrix(find_array(key, elements, load, _children))


def _elements(data: bytes, order: str) -> Iterator[memoryview]:
    """Each variable as it is stored, with its tag."""
    position = _HEADER_BYTES
    while position < len(data):
        start, position = position, position + _TAG_BYTES + struct.unpack_from(f'{order}II', data, position)[1]
        if position > len(data):
            raise ValueError(_DAMAGED)
        yield memoryview(data)[start:position]


def _is_compressed(element: memoryview, order: str) -> bool:
    return bool(struct.unpack_from(f'{order}I', element)[0] == _COMPRESSED)


def _start(element: memoryview, order: str) -> bytes:
    """Enough of the unpacked variable to learn its size and name."""
    if _is_compressed(element, order):
        return zlib.decompressobj().decompress(element[_TAG_BYTES : 2**16], 4096)
    return bytes(element[:4096])


def _name(element: memoryview, order: str) -> str:
    """SciPy's `whosmat` would do, but fails on a file that holds an object."""
    start = _start(element, order)
    flags, _, _, shape_bytes = struct.unpack_from(f'{order}4I', start, 16)
    position = 24 if flags & 0xFF == _OPAQUE else 32 + shape_bytes + -shape_bytes % 8
    code, length = struct.unpack_from(f'{order}II', start, position)
    # A short name shares eight bytes with its tag.
    name = start[position + 4 :][: code >> 16] if code >> 16 else start[position + 8 :][:length]
    return name.decode(errors='replace')


def _unpack(element: memoryview, order: str) -> bytes:
    if not _is_compressed(element, order):
        return bytes(element)
    size = struct.unpack_from(f'{order}II', _start(element, order))[1]
    if size > MAX_BYTES:
        raise ValueError(f'a variable of {size} bytes is past the limit of {MAX_BYTES}')
    stream = zlib.decompressobj()
    content = stream.decompress(element[_TAG_BYTES:], size + 2 * _TAG_BYTES)
    # Only a stream that was read to its end has had its checksum verified.
    if not stream.eof:
        raise ValueError(_DAMAGED)
    return content


def _load(data: bytes) -> dict[str, object]:
    try:
        variables = scipy.io.loadmat(io.BytesIO(data), chars_as_strings=False)
    except ValueError as error:
        raise ValueError(f'{_DAMAGED} ({error})') from None
    return {
        name: value for name, value in variables.items() if name not in ('__header__', '__version__', '__globals__')
    }


def _children(value: object) -> Iterator[tuple[str, object]] | None:
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction | MatlabOpaque):
        return None
    if fields := value.dtype.names:
        structs = enumerate(value.ravel(order='F'), 1)
        return ((f'({n})' * (n > 1) + f'.{field}', struct[field]) for n, struct in structs for field in fields)
    if value.dtype == object:
        # SciPy gives a struct without fields as None.
        return ((f'{{{n}}}', entry) for n, entry in enumerate(value.ravel(order='F'), 1) if entry is not None)
    return None


def _to_matrix(value: Any) -> Matrix:
    if isinstance(value, MatlabFunction | MatlabOpaque):
        raise ValueError('it is a MATLAB object, not a matrix; save the matrices themselves')
    if not sp.issparse(value):
        if value.dtype.kind in 'US':
            raise ValueError(TEXT_ENTRIES)
        check_shape(value.shape, dense=True)
        return value
    if value.format == 'coo':
        return from_triplets(value.data, value.row, value.col, value.shape)
    return from_compressed_columns(value.data, value.indices, value.indptr, value.shape)
