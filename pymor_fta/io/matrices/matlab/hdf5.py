"""MATLAB files of version 7.3, which are HDF5 files. This runs in the child."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from pymor_fta.io.matrices.arrays import COMPLEX_ENTRIES, MAX_BYTES, Matrix, from_compressed_columns
from pymor_fta.io.matrices.matlab.keys import TEXT_ENTRIES, find_array

if TYPE_CHECKING:
    from h5py import Dataset, Group

_Node: TypeAlias = 'Dataset | Group'

_NUMERIC_CLASSES = {'double', 'single', 'logical'} | {f'{u}int{bits}' for u in ('', 'u') for bits in (8, 16, 32, 64)}


def read_version73(data: bytes, key: str | None) -> Matrix:
    """The matrix at `key`."""
    import h5py

    with h5py.File(io.BytesIO(data), 'r') as root:
        variables = _members(root)
        return _to_matrix(find_array(key, variables, variables.__getitem__, _children))


def _members(group: 'Group') -> dict[str, _Node]:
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


def _holds_references(node: _Node) -> bool:
    import h5py

    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def _children(node: _Node) -> Iterator[tuple[str, _Node]] | None:
    """HDF5's order is MATLAB's linear one."""
    import h5py

    if _holds_references(node):
        return ((f'{{{n}}}', node.file[reference]) for n, reference in enumerate(_values(node).flat, 1))
    return _fields(node) if isinstance(node, h5py.Group) and 'MATLAB_sparse' not in node.attrs else None


def _fields(struct: 'Group') -> Iterator[tuple[str, _Node]]:
    for name, member in _members(struct).items():
        # A field of a struct array is a list of references that has no class.
        if _holds_references(member) and 'MATLAB_class' not in member.attrs:
            for n, reference in enumerate(_values(member).flat, 1):
                yield f'({n})' * (n > 1) + f'.{name}', struct.file[reference]
        else:
            yield f'.{name}', member


def _to_matrix(node: _Node) -> Matrix:
    kind = np.asarray(node.attrs.get('MATLAB_class', 'double')).astype(str).item()
    if kind not in _NUMERIC_CLASSES:
        raise ValueError(TEXT_ENTRIES if kind == 'char' else f'it is a {kind}, not a matrix')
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
