"""The script behind `matlab_hdf5`. It imports nothing of the package, so that it starts quickly.

It reads a MATLAB v7.3 file from standard input and a JSON request from its argument. It prints the requested matrix
as an .npz archive, or else JSON with the file's `keys` or a `refusal`.
"""

import io
import json
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

import numpy as np

if TYPE_CHECKING:
    from h5py import Dataset, Group

_Node: TypeAlias = 'Dataset | Group'

_NUMERIC_CLASSES = {'double', 'single', 'logical'} | {f'{u}int{bits}' for u in ('', 'u') for bits in (8, 16, 32, 64)}


class _Request(TypedDict):
    key: str | None
    max_bytes: int
    max_arrays: int
    max_nesting: int


class _RefusalError(Exception):
    """The file is intact, but what it holds cannot be used."""


class _File:
    def __init__(self, h5py: ModuleType, data: bytes, request: _Request) -> None:
        self.h5py = h5py
        self.root = h5py.File(io.BytesIO(data), 'r')
        self.request = request
        self.visited = 0

    def members(self, group: 'Group') -> dict[str, _Node]:
        # Links of other kinds can lead to other files.
        names = [name for name in group if isinstance(group.get(name, getlink=True), self.h5py.HardLink)]
        return {name: group[name] for name in names if not name.startswith('#')}

    def values(self, dataset: 'Dataset') -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise _RefusalError('its entries are stored in other files, which are not followed')
        if dataset.dtype.names == ('real', 'imag'):
            raise _RefusalError('the entries are complex, but only real systems are supported')
        entries = max(dataset.size, np.prod(dataset.chunks or 1, dtype=float))
        if entries * max(dataset.dtype.itemsize, 8) > self.request['max_bytes']:
            raise _RefusalError(f'the declared size {dataset.shape[::-1]} is past the limit of a dense array')
        return np.asarray(dataset[()])

    def holds_references(self, node: _Node) -> bool:
        return isinstance(node, self.h5py.Dataset) and self.h5py.check_ref_dtype(node.dtype) is not None

    def children(self, node: _Node) -> Iterator[tuple[str, _Node]]:
        """The entries of a cell or struct, each with its part of a key. HDF5's order is MATLAB's linear one."""
        if self.holds_references(node):
            for index, reference in enumerate(self.values(node).flat):
                yield f'{{{index + 1}}}', self.root[reference]
            return
        for name, member in self.members(node).items():
            # A field of a struct array is a list of references that has no class.
            if self.holds_references(member) and 'MATLAB_class' not in member.attrs:
                for index, reference in enumerate(self.values(member).flat):
                    yield (f'({index + 1}).{name}' if index else f'.{name}'), self.root[reference]
            else:
                yield f'.{name}', member

    def leaves(self, path: str, node: _Node, depth: int) -> Iterator[tuple[str, _Node]]:
        self.visited += 1
        if depth > self.request['max_nesting'] or self.visited > self.request['max_arrays']:
            raise _RefusalError('its cells and structs are past the limit on their nesting or number')
        if self.holds_references(node) or (isinstance(node, self.h5py.Group) and 'MATLAB_sparse' not in node.attrs):
            for step, child in self.children(node):
                yield from self.leaves(path + step, child, depth + 1)
        else:
            yield path, node

    def arrays(self, node: _Node) -> dict[str, Any]:
        """The matrix in the layout of `numpy.savez` or `scipy.sparse.save_npz`."""
        kind = np.asarray(node.attrs.get('MATLAB_class', 'double')).astype(str).item()
        if kind not in _NUMERIC_CLASSES:
            raise _RefusalError('it is text, not a matrix' if kind == 'char' else f'it is a {kind}, not a matrix')
        if node.attrs.get('MATLAB_empty'):
            raise _RefusalError('the matrix is empty')
        if 'MATLAB_sparse' not in node.attrs:
            return {'matrix': self.values(node).T}
        parts = {name: self.values(member).ravel() for name, member in self.members(node).items()}
        return {
            'format': 'csc',
            'shape': [int(node.attrs['MATLAB_sparse']), len(parts['jc']) - 1],
            'indptr': parts['jc'],
            # A matrix of zeros has neither of these.
            'indices': parts.get('ir', np.zeros(0, int)),
            'data': parts.get('data', np.zeros(0)),
        }

    def answer(self) -> bytes:
        key, keys = self.request['key'], []
        variables = self.members(self.root)
        root = (key or '').replace('{', '.').replace('(', '.').partition('.')[0]
        for name in [root] if root in variables else variables:
            for path, node in self.leaves(name, variables[name], 0):
                if path == key:
                    archive = io.BytesIO()
                    np.savez(archive, **self.arrays(node))
                    return archive.getvalue()
                keys.append(path)
        return json.dumps({'keys': keys}).encode()


def _main() -> None:
    import h5py

    try:
        answer = _File(h5py, sys.stdin.buffer.read(), json.loads(sys.argv[1])).answer()
    except _RefusalError as refusal:
        answer = json.dumps({'refusal': str(refusal)}).encode()
    sys.stdout.buffer.write(answer)


if __name__ == '__main__':
    _main()
