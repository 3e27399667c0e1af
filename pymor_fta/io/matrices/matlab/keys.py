"""The search for a key such as `sys.A{4}` among the cells and structs of a MATLAB file."""

import re
from collections.abc import Callable, Collection, Iterable
from typing import TypeVar

from pymor_fta.io.matrices.arrays import choose_key

MAX_NESTING = 32
MAX_ARRAYS = 100_000

TEXT_ENTRIES = 'it is text, not a matrix'

_Node = TypeVar('_Node')


def find_array(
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
        if (visited := visited + 1) > MAX_ARRAYS:
            raise ValueError(f'it is past the limit of {MAX_ARRAYS} arrays')
        if (entries := children(node)) is None:
            keys.append(path)
            return node if path == key else None
        if depth >= MAX_NESTING:
            raise ValueError(f'its cells and structs are nested deeper than the limit of {MAX_NESTING}')
        found = (search(path + step, child, depth + 1) for step, child in entries)
        return next((array for array in found if array is not None), None)

    # Variables that the key does not name stay packed, and only one is unpacked at a time.
    root = re.split(r'[.({]', key or '')[0]
    if key is None and len(variables) == 1 and children(only := load(*variables)) is None:
        return only
    for name in [root] if root in variables else variables:
        if (array := search(name, load(name), 0)) is not None:
            return array
    return find_array(choose_key(key, keys), variables, load, children)
