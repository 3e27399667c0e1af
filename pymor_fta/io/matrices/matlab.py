"""MATLAB files. SciPy and HDF5 can crash on a damaged one, so all below `read_matlab` runs in a child process.

Versions 4 to 7 go through `scipy.io.loadmat`, behind checks of size and sense. Their layout is that of MathWorks'
"MAT-File Format". Files of version 7.3 are HDF5 files.
"""

import io
import re
import struct
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from pymor_fta.io.matrices.arrays import (
    COMPLEX_ENTRIES,
    MAX_BYTES,
    Matrix,
    check_shape,
    choose_key,
    from_compressed_columns,
    from_triplets,
)
from pymor_fta.io.matrices.child_process import limit_memory, read_in_child
from pymor_fta.messages import import_extra

if TYPE_CHECKING:
    from h5py import Dataset, Group

# Versions 6 and 7 share the mark of version 5. Each has two orders of bytes.
_VERSION_5, _VERSION_73 = (b'\0\1IM', b'\1\0MI'), (b'\0\2IM', b'\2\0MI')

_MAX_NESTING = 32
_MAX_ARRAYS = 100_000

_TEXT_ENTRIES = 'it is text, not a matrix'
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

_NUMERIC_CLASSES = {'double', 'single', 'logical'} | {f'{u}int{bits}' for u in ('', 'u') for bits in (8, 16, 32, 64)}

_Node = TypeVar('_Node')
_Hdf5Node: TypeAlias = 'Dataset | Group'


def is_matlab(data: bytes) -> bool:
    """Whether `data` is the content of a MATLAB file."""
    return data[124:128] in _VERSION_5 + _VERSION_73 or _is_version4(data)


def read_matlab(data: bytes, key: str | None) -> Matrix:
    """The matrix at `key`, such as `A`, `sys.A{4}` or `runs(2).B`."""
    read = _read_version5 if data[124:128] in _VERSION_5 else _read_version4
    if data[124:128] in _VERSION_73:
        import_extra('h5py', 'hdf5', 'Reading a MATLAB v7.3 file')
        read = _read_version73
    # The first struct of an array needs no (1).
    return read_in_child(read, data, key and re.sub(r'\s', '', key).replace('(1).', '.'))


def _is_version4(data: bytes) -> bool:
    """Whether `data` begins with the header of a variable, as this version has no other mark."""
    for order, machine in (('<', 0), ('>', 1000)):
        code, _, _, is_complex, name_length = struct.unpack(f'{order}5I', data[:20].ljust(20, b'\xff'))
        precision, kind = divmod(code - machine, 10)
        if 0 <= precision <= 5 and kind <= 2 and is_complex <= 1 and 1 < name_length <= 64:
            return True
    return False


def _find_array(
    key: str | None,
    variables: Collection[str],
    load: Callable[[str], _Node],
    children: Callable[[_Node], Iterable[tuple[str, _Node]] | None],
) -> _Node:
    """The array at `key`, or the only one.

    `load` gives a variable. `children` gives the entries of a cell or struct with their part of a key, or else None.
    """
    keys: list[str] = []
    visited = 0

    def search(path: str, node: _Node, depth: int) -> _Node | None:
        nonlocal visited
        if (visited := visited + 1) > _MAX_ARRAYS:
            raise ValueError(f'it is past the limit of {_MAX_ARRAYS} arrays')
        if (entries := children(node)) is None:
            keys.append(path)
            return node if path == key else None
        if depth >= _MAX_NESTING:
            raise ValueError(f'its cells and structs are nested deeper than the limit of {_MAX_NESTING}')
        found = (search(path + step, child, depth + 1) for step, child in entries)
        return next((array for array in found if array is not None), None)

    # Variables that the key does not name stay packed, and only one is unpacked at a time.
    root = re.split(r'[.({]', key or '')[0]
    if key is None and len(variables) == 1 and children(only := load(*variables)) is None:
        return only
    for name in [root] if root in variables else variables:
        if (array := search(name, load(name), 0)) is not None:
            return array
    return _find_array(choose_key(key, keys), variables, load, children)


def _read_version4(data: bytes, key: str | None) -> Matrix:
    """The variable `key`."""
    limit_memory(_BASE_MEMORY + _MEMORY_PER_BYTE * len(data))
    variables = _load(data)
    return _loaded_matrix(_find_array(key, variables, variables.__getitem__, _loaded_children))


def _read_version5(data: bytes, key: str | None) -> Matrix:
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

    return _loaded_matrix(_find_array(key, elements, load, _loaded_children))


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


def _loaded_children(value: object) -> Iterator[tuple[str, object]] | None:
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction | MatlabOpaque):
        return None
    if fields := value.dtype.names:
        structs = enumerate(value.ravel(order='F'), 1)
        return ((f'({n})' * (n > 1) + f'.{field}', struct[field]) for n, struct in structs for field in fields)
    if value.dtype == object:
        # SciPy gives a struct without fields as None.
        return ((f'{{{n}}}', entry) for n, entry in enumerate(value.ravel(order='F'), 1) if entry is not None)
    return None


def _loaded_matrix(value: Any) -> Matrix:
    if isinstance(value, MatlabFunction | MatlabOpaque):
        raise ValueError('it is a MATLAB object, not a matrix; save the matrices themselves')
    if not sp.issparse(value):
        if value.dtype.kind in 'US':
            raise ValueError(_TEXT_ENTRIES)
        check_shape(value.shape, dense=True)
        return value
    if value.format == 'coo':
        return from_triplets(value.data, value.row, value.col, value.shape)
    return from_compressed_columns(value.data, value.indices, value.indptr, value.shape)


def _read_version73(data: bytes, key: str | None) -> Matrix:
    """The matrix at `key`."""
    import h5py

    with h5py.File(io.BytesIO(data), 'r') as root:
        variables = _members(root)
        return _hdf5_matrix(_find_array(key, variables, variables.__getitem__, _hdf5_children))


def _members(group: 'Group') -> dict[str, _Hdf5Node]:
    import h5py

    # Links of other kinds can lead to other files.
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in names if not name.startswith('#')}


def _values(dataset: 'Dataset') -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise ValueError('its entries are stored in other files, which are not followed')
    if dataset.dtype.names == ('real', 'imag'):
        raise ValueError(COMPLEX_ENTRIES)
    entries = max(dataset.size, np.prod(dataset.chunks or 1, dtype=float))
    if entries * max(dataset.dtype.itemsize, 8) > MAX_BYTES:
        raise ValueError(f'the declared size {dataset.shape[::-1]} is past the limit of a dense array')
    return np.asarray(dataset[()])


def _holds_references(node: _Hdf5Node) -> bool:
    import h5py

    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def _hdf5_children(node: _Hdf5Node) -> Iterator[tuple[str, _Hdf5Node]] | None:
    """HDF5's order is MATLAB's linear one."""
    import h5py

    if _holds_references(node):
        return ((f'{{{n}}}', node.file[reference]) for n, reference in enumerate(_values(node).flat, 1))
    return _fields(node) if isinstance(node, h5py.Group) and 'MATLAB_sparse' not in node.attrs else None


def _fields(struct: 'Group') -> Iterator[tuple[str, _Hdf5Node]]:
    for name, member in _members(struct).items():
        # A field of a struct array is a list of references that has no class.
        if _holds_references(member) and 'MATLAB_class' not in member.attrs:
            for n, reference in enumerate(_values(member).flat, 1):
                yield f'({n})' * (n > 1) + f'.{name}', struct.file[reference]
        else:
            yield f'.{name}', member


def _hdf5_matrix(node: _Hdf5Node) -> Matrix:
    kind = np.asarray(node.attrs.get('MATLAB_class', 'double')).astype(str).item()
    if kind not in _NUMERIC_CLASSES:
        raise ValueError(_TEXT_ENTRIES if kind == 'char' else f'it is a {kind}, not a matrix')
    if node.attrs.get('MATLAB_empty'):
        raise ValueError('the matrix is empty')
    if 'MATLAB_sparse' not in node.attrs:
        return _values(node).T
    parts = {name: _values(member).ravel() for name, member in _members(node).items()}
    shape = int(node.attrs['MATLAB_sparse']), len(parts['jc']) - 1
    # A matrix of zeros has only its pointers.
    return from_compressed_columns(
        parts.get('data', np.zeros(0)), parts.get('ir', np.zeros(0, int)), parts['jc'], shape
    )
