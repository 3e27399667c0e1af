"""MATLAB files of versions 5 to 7, as described in MathWorks' "MAT-File Format".

They are parsed here, because `scipy.io.loadmat` can crash the interpreter on a damaged file and unpacks
whatever size a file declares. The tests hold this reader against SciPy's.
"""

import math
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pymor_fta.io.matrices.arrays import (
    COMPLEX_ENTRIES,
    MAX_BYTES,
    Matrix,
    check_shape,
    choose_key,
    expand_pointers,
    from_triplets,
)
from pymor_fta.io.matrices.matlab4 import DAMAGED, TEXT_ENTRIES, is_matlab4

MAX_NESTING = 32
MAX_ARRAYS = 100_000

_NUMBER_TYPES = {1: 'i1', 2: 'u1', 3: 'i2', 4: 'u2', 5: 'i4', 6: 'u4', 7: 'f4', 9: 'f8', 12: 'i8', 13: 'u8'}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _DOUBLE, _UINT64, _OPAQUE = 1, 2, 3, 4, 5, 6, 15, 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200

# A type code and the bytes that it describes.
_Element = tuple[int, memoryview]


def matlab_version(data: bytes) -> str | None:
    """'4', '5' (which 6 and 7 share) or '7.3' for the content of a MATLAB file, and else None."""
    if version := {b'\0\1IM': '5', b'\1\0MI': '5', b'\0\2IM': '7.3', b'\2\0MI': '7.3'}.get(data[124:128]):
        return version
    return '4' if is_matlab4(data) else None


def normalise_key(key: str | None) -> str | None:
    """A MATLAB key without spaces, and without the (1) that the first struct of an array may carry."""
    return None if key is None else re.sub(r'\s', '', key).replace('(1).', '.')


def read_matlab5(data: bytes, key: str | None) -> Matrix:
    """The matrix at `key`, such as `A`, `sys.A{4}` or `runs(2).B`, in a file of version 5, 6 or 7."""
    order = '<' if data[126:128] == b'IM' else '>'
    variables = {}
    for element in _elements(memoryview(data)[128:], order):
        # The variable without a name is MATLAB's own store for objects.
        if name := _Array.parse(_unpack(element, order, head_only=True), order).name:
            variables[name] = element

    # Variables that the key does not name stay packed, and only one is unpacked at a time.
    root = re.split(r'[.({]', key or '')[0]
    keys: list[str] = []
    for name in [root] if root in variables else variables:
        for path, array in _Array.parse(_unpack(variables[name], order, head_only=False), order).leaves(name, 0):
            if path == key:
                return array.to_matrix()
            keys.append(path)
            if len(keys) > MAX_ARRAYS:
                raise ValueError(f'it is past the limit of {MAX_ARRAYS} arrays')
    return read_matlab5(data, choose_key(key, keys))


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    position = 0
    while position < len(data):
        if position + 8 > len(data):
            raise ValueError(DAMAGED)
        code, size = struct.unpack_from(f'{order}II', data, position)
        if code >> 16:  # A small element shares eight bytes with its tag.
            code, size, start, position = code & 0xFFFF, code >> 16, position + 4, position + 8
        else:
            start = position + 8
            position = start + size + (0 if code == _COMPRESSED else -size % 8)
        if start + size > min(position, len(data)):
            raise ValueError(DAMAGED)
        yield code, data[start : start + size]


def _unpack(element: _Element, order: str, head_only: bool) -> _Element:
    """The element inside a compressed one, or only enough of it to learn its name."""
    if element[0] != _COMPRESSED:
        return element
    stream = zlib.decompressobj()
    code, size = struct.unpack(f'{order}II', stream.decompress(element[1], 8))
    if head_only:
        return code, memoryview(stream.decompress(stream.unconsumed_tail, 4096))
    if size > MAX_BYTES:
        raise ValueError(f'a variable of {size} bytes is past the limit of {MAX_BYTES}')
    content = stream.decompress(stream.unconsumed_tail, size + 8)
    # Only a stream that was read to its end has had its checksum verified.
    if not stream.eof:
        raise ValueError(DAMAGED)
    return code, memoryview(content)[:size]


def _numbers(element: _Element | None, order: str) -> np.ndarray:
    if element is None or element[0] not in _NUMBER_TYPES:
        raise ValueError(DAMAGED)
    return np.frombuffer(element[1], order + _NUMBER_TYPES[element[0]])


@dataclass
class _Array:
    """An array of any class whose header has been read. Its `content` can be read once."""

    name: str
    flags: int
    shape: tuple[int, ...]
    content: Iterator[_Element]
    order: str

    @classmethod
    def parse(cls, element: _Element, order: str) -> '_Array':
        if element[0] != _MATRIX:
            raise ValueError(DAMAGED)
        parts = _elements(element[1], order)
        if not element[1]:
            return cls('', _DOUBLE, (0, 0), parts, order)
        flags = int(_numbers(next(parts, None), order)[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, _numbers(next(parts, None), order)[:64]))
        name = bytes(next(parts, (0, b''))[1]).decode(errors='replace')
        return cls(name, flags, shape, parts, order)

    def leaves(self, path: str, depth: int) -> Iterator[tuple[str, '_Array']]:
        """All arrays in this one that are neither cells nor structs, each with its key."""
        kind = self.flags & 0xFF
        if kind not in (_CELL, _STRUCT, _OBJECT):
            yield path, self
            return
        if depth >= MAX_NESTING:
            raise ValueError(f'its cells and structs are nested deeper than the limit of {MAX_NESTING}')
        count = math.prod(self.shape)
        if kind == _CELL:
            steps = (f'{{{index + 1}}}' for index in range(count))
        else:
            fields = self.read_fields()
            positions = (f'({index + 1})' if index else '' for index in range(count if fields else 0))
            steps = (f'{position}.{field}' for position in positions for field in fields)
        for step in steps:
            yield from _Array.parse(next(self.content, (0, memoryview(b''))), self.order).leaves(path + step, depth + 1)

    def read_fields(self) -> list[str]:
        *_, width_element, (_, names) = islice(self.content, 3 if self.flags & 0xFF == _OBJECT else 2)
        width = max(int(_numbers(width_element, self.order)[0]), 1)
        if len(names) > width * MAX_ARRAYS:
            raise ValueError(f'a struct is past the limit of {MAX_ARRAYS} arrays')
        padded = (bytes(names[start : start + width]) for start in range(0, len(names), width))
        return [name.split(b'\0')[0].decode(errors='replace') for name in padded]

    def to_matrix(self) -> Matrix:
        kind = self.flags & 0xFF
        if kind == _CHAR:
            raise ValueError(TEXT_ENTRIES)
        if not _SPARSE <= kind <= _UINT64:
            raise ValueError('it is a MATLAB object, not a matrix; save the matrices themselves')
        if self.flags & _COMPLEX_FLAG:
            raise ValueError(COMPLEX_ENTRIES)
        check_shape(self.shape, dense=kind != _SPARSE)
        if kind != _SPARSE:
            values = _numbers(next(self.content, None), self.order)
            if values.size != math.prod(self.shape):
                raise ValueError(DAMAGED)
            return values.reshape(self.shape, order='F')
        rows, pointers = (_numbers(next(self.content, None), self.order) for _ in range(2))
        columns = expand_pointers(pointers, self.shape[1], len(rows))
        code, payload = next(self.content, (0, memoryview(b'')))
        # MATLAB writes logical entries as bytes, but tags them as doubles.
        as_bytes = self.flags & _LOGICAL_FLAG and len(payload) <= len(rows)
        values = np.frombuffer(payload, 'u1') if as_bytes else _numbers((code, payload), self.order)
        return from_triplets(values[: len(columns)], rows[: len(columns)], columns, self.shape)
