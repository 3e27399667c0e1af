"""Lists of entries: lines of `i j value`, or of Abaqus's `node dof node dof value` and `node dof value`."""

import re

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import from_triplets
from pymor_fta.io.matrices.tables.table import LIST_WORDS, are_whole, word_in_a_list
from pymor_fta.io.problem_file.places import Place
from pymor_fta.io.problem_file.values import BY_INDEX, BY_NODE, Term

_LOAD_KEYWORD = re.compile(r' *\*C(LOAD|FLUX)', re.IGNORECASE)


def read_entries(term: Term) -> sp.csc_array:
    """The least matrix that holds the entries. Repeated ones are summed."""
    kind, columns = term.keys['format'], term.columns
    if len(columns) != (5 if kind == 'entries' else 3):
        raise ValueError(f'a list of entries has 3 or 5 columns, but it has {len(columns)}; see the key columns')
    *indices, values = term.table.numbers(columns, term.infinite).T
    # Abaqus gives negative numbers to the nodes that it adds.
    if (invalid := ((np.floor(indices) != indices) | (np.less(indices, 0) & (kind == BY_INDEX))).any(axis=0)).any():
        raise ValueError(f'{term.table.line_of(int(invalid.argmax()))}: an index is negative or not a whole number')
    if kind == BY_INDEX:
        positions = np.subtract(indices, np.all(indices))
        return from_triplets(values, positions[0], positions[1], [int(last) + 1 for last in positions.max(axis=1)])
    pairs = np.array(indices[::2]) + 1j * np.array(indices[1::2])
    known = term.numbering.pairs if len(term.numbering.pairs) or kind == BY_NODE else np.unique(pairs)
    if (invalid := ~np.isin(pairs, known).all(axis=0)).any():
        raise ValueError(f'{term.table.line_of(int(invalid.argmax()))}: no list of five columns has this node and dof')
    positions = np.searchsorted(known, pairs)
    if kind == BY_NODE:
        return from_triplets(values, positions[0], 0 * positions[0], (len(known), 1))
    return from_triplets(values, positions[0], positions[1], (len(known), len(known)))


def padded(term: Term, matrix: sp.csc_array, place: Place) -> sp.csc_array:
    """A list of `i j value` in the first outline that has room for it."""
    height, width = matrix.shape
    shapes = [(rows or height, columns or width) for rows, columns in place.outlines]
    if not (shape := next((shape for shape in shapes if shape[0] >= height and shape[1] >= width), None)):
        raise ValueError(f'must {place.demand}, but its last indices need the shape {matrix.shape}')
    reaches_an_end = any(rows == height or columns == width for rows, columns in place.outlines)
    if term.numbering.has_zero and not reaches_an_end and term.table.values[:, term.columns[:2]].all():
        raise ValueError(
            'another list of entries counts from 0, but this one may count from 0 or from 1; '
            f'add the line "0 0 0" to it for the first, or "{shape[0]} {shape[1]} 0" for the second'
        )
    entries = matrix.tocoo()
    return sp.csc_array((entries.data, entries.coords), shape=shape)


def list_formats(term: Term) -> list[str]:
    """What the lines of a list of three columns may be. Beside lists of five, it may be a load."""
    if len(term.columns) != 3:
        return []
    if _named_kind(term) == BY_INDEX or not len(term.numbering.pairs):
        return [BY_INDEX]
    if _named_kind(term) == BY_NODE or any(map(_LOAD_KEYWORD.match, term.table.opening)):
        return [BY_NODE]
    nodes, dofs = term.table.values[:, term.columns[:2]].T
    return [BY_NODE, BY_INDEX] if np.isin(nodes + 1j * dofs, term.numbering.pairs).any() else [BY_INDEX]


def _named_kind(term: Term) -> str:
    return ' '.join(sorted(map(word_in_a_list, term.table.names[term.table.row_names :]), key=LIST_WORDS.index))


def looks_like_entries(term: Term) -> bool:
    """Small whole matrices such as the identity could be read as a list, but do not look like one."""
    if _named_kind(term) == BY_INDEX or list_formats(term.with_keys({'format': 'entries'})) == [BY_NODE]:
        return True
    if len(term.columns) not in (3, 5):
        return False
    values = term.table.values[:, term.columns]
    indices, last = values[:, :-1], values[:, -1]
    if not are_whole(indices) or np.array_equal(values, values.T) or indices[:, 1::2].min() < 0:
        return False
    if len(values) == 1:
        return bool(indices.all()) and not are_whole(last)
    is_mostly_distinct = 2 * len(np.unique(sample := indices[:1000], axis=0)) > len(sample)
    return is_mostly_distinct and bool(not are_whole(last) or last.all() or indices.all())
