"""What every reader shares: size limits, checked sparse matrices, and the choice of one array among several."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import scipy.sparse as sp

MAX_DIMENSION = 10_000_000
MAX_BYTES = 2**31

Matrix = np.ndarray | sp.csc_array

COMPLEX_ENTRIES = 'the entries are complex, but only real systems are supported'


def check_shape(shape: Sequence[int], *, dense: bool) -> None:
    """Refuse a declared shape before anything of that size is allocated."""
    shown = ' × '.join(str(size) for size in shape[:5])
    if len(shape) > 2:
        raise ValueError(f'the array has {len(shape)} dimensions ({shown}), but a matrix has two')
    if any(size <= 0 for size in shape):
        raise ValueError(f'the matrix is empty ({shown})')
    if any(size > MAX_DIMENSION for size in shape):
        raise ValueError(f'the declared size {shown} is past the limit of {MAX_DIMENSION} rows or columns')
    if dense and 8 * math.prod(shape) > MAX_BYTES:
        raise ValueError(f'the declared size {shown} is past the limit of {MAX_BYTES // 8} entries of a dense matrix')


def to_floats(values: np.ndarray) -> np.ndarray:
    """A new float array from real, integer or boolean values."""
    if values.dtype.kind == 'c':
        raise ValueError(COMPLEX_ENTRIES)
    if values.dtype.kind not in 'fiub':
        raise ValueError(f'the entries are not numbers (their type is {values.dtype})')
    with np.errstate(all='ignore'):
        return values.astype(float)


def from_triplets(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: Sequence[int]) -> sp.csc_array:
    """A sparse matrix from zero-based positions; repeated ones are summed."""
    check_shape(shape, dense=False)
    if not (values.ndim == 1 and values.shape == rows.shape == columns.shape):
        raise ValueError('the sparse matrix is damaged: its values and indices differ in number')
    for kind, indices, size in zip(('row', 'column'), (rows, columns), shape, strict=True):
        invalid = ~((indices >= 0) & (indices < size) & (indices == np.floor(indices)))
        if invalid.any():
            raise ValueError(f'entry {invalid.argmax() + 1} has a {kind} index that is not one of the {size} {kind}s')
    positions = rows.astype(np.int32), columns.astype(np.int32)
    return sp.coo_array((to_floats(values), positions), shape=tuple(shape)).tocsc()


def _checked_pointers(pointers: np.ndarray, size: int, capacity: int) -> np.ndarray:
    """SciPy would trust the pointers of a compressed format, and could crash."""
    if pointers.dtype.kind in 'iu' and pointers.shape == (size + 1,) and 0 <= pointers.min() <= pointers.max():
        signed = pointers.astype(np.int64)
        if pointers[0] == 0 and pointers.max() <= capacity and (np.diff(signed) >= 0).all():
            return signed
    raise ValueError('the sparse matrix is damaged: its index pointers do not fit its entries')


def expand_pointers(pointers: np.ndarray, size: int, capacity: int) -> np.ndarray:
    """The row or column of each entry in a compressed format."""
    return np.repeat(np.arange(size), np.diff(_checked_pointers(pointers, size, capacity)))


def from_compressed_columns(
    values: np.ndarray, rows: np.ndarray, pointers: np.ndarray, shape: Sequence[int]
) -> sp.csc_array:
    """A sparse matrix from the three arrays of the format CSC, which may have room to spare."""
    check_shape(shape, dense=False)
    pointers = _checked_pointers(pointers, shape[1], min(len(rows), len(values)))
    values, rows = values[: pointers[-1]], rows[: pointers[-1]]
    if rows.dtype.kind not in 'iu' or rows.min(initial=0) < 0 or rows.max(initial=0) >= shape[0]:
        raise ValueError('the sparse matrix is damaged: an index lies outside of it')
    matrix = sp.csc_array((to_floats(values), rows.astype(np.int32), pointers.astype(np.int32)), shape=tuple(shape))
    matrix.sum_duplicates()
    return matrix


def lists_a_pair(matrix: sp.csc_array) -> bool:
    """Whether an entry off the diagonal is given together with its mirror image."""
    return bool((sp.tril(matrix, -1) != 0).multiply(sp.triu(matrix, 1).T != 0).count_nonzero())


def mirrored(half: sp.csc_array, sign: int = 1) -> sp.csc_array:
    """Complete a matrix of which one entry of each pair is given, in either triangle."""
    return sp.csc_array(half + sign * (sp.tril(half, -1) + sp.triu(half, 1)).T)


def choose_key(key: str | None, keys: Collection[str], kind: str = 'array') -> str:
    """`key` if the file has it, or the only one there is if none was given."""
    if key is None and len(keys) == 1:
        return next(iter(keys))
    if key is not None and key in keys:
        return key
    if not keys:
        raise ValueError(f'it holds no {kind}' + (f' at {key!r}' if key else ''))
    listed = ', '.join(repr(name) for name in list(keys)[:100]) + (', …' if len(keys) > 100 else '')
    if key is None:
        raise ValueError(f'it holds several {kind}s, so name one after a colon: {listed}')
    raise ValueError(f'it has no {kind} {key!r}; its keys are {listed}')


def refuse_key(key: str | None, kind: str = 'matrix') -> None:
    """For a format that holds one array without a name."""
    if key is not None:
        raise ValueError(f'it holds one {kind} and no key {key!r}; leave out the key')
