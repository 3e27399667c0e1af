"""Small operations on matrices of any of the three kinds: dense, sparse, or known only by their action."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgeqrt
from scipy.sparse.csgraph import connected_components

from pymor_fta.linalg.matrix_free import Envelope, Product, Sum, SymmetricPart
from pymor_fta.linalg.vectors import is_native
from pymor_fta.types import EPSILON, ROUNDING, Array, Block, Matrix

# An entry that equals its mirror image to this share of itself links two unknowns.
_LINK_TOLERANCE = 1e-6
# An array with more rows than this, and no more entries than that in an average row, is factorised as a sparse one.
_LARGE_ARRAY, _SPARSE_ROW = 500, 20
_QR_BLOCK = 32


def has_entries(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray) or sp.issparse(matrix)


def dense(matrix: Matrix) -> Array:
    """The entries of a matrix that is small in at least one direction."""
    if has_entries(matrix):
        return matrix.toarray() if sp.issparse(matrix) else matrix
    rows, columns = matrix.shape
    return columns_of(matrix) if columns <= rows else columns_of(matrix.T).T


def compact(matrix: Matrix) -> Matrix:
    """A large array that is nearly all zeros as a sparse matrix, and any other matrix as it is."""
    is_large = isinstance(matrix, np.ndarray) and len(matrix) > _LARGE_ARRAY
    return sp.csr_array(matrix) if is_large and np.count_nonzero(matrix) <= _SPARSE_ROW * len(matrix) else matrix


def columns_of(matrix: Matrix) -> Block:
    """The few columns of a matrix, as a block."""
    return dense(matrix) if has_entries(matrix) else matrix @ np.eye(matrix.shape[1])


def alike(matrices: Sequence[Matrix]) -> list[Matrix]:
    """The same matrices with entries in one kind, so that they can be added."""
    if any(isinstance(matrix, np.ndarray) for matrix in matrices):
        return [dense(matrix) for matrix in matrices]
    return list(matrices)


def combine(weights: Iterable[float], matrices: Sequence[Matrix]) -> Matrix:
    """The weighted sum of at least one matrix."""
    if not all(map(has_entries, matrices)):
        return Sum(matrices[0].shape, weights, matrices)
    parts = [m if w == 1 else m * float(w) for w, m in zip(weights, alike(matrices), strict=True)]
    return sum(parts[1:], parts[0])


def multiply(left: Matrix, right: Matrix) -> Matrix:
    formed = has_entries(left) and has_entries(right)
    return (
        left @ right
        if formed or (isinstance(right, np.ndarray) and not is_native(left.shape[0]))
        else Product(left, right)
    )


def zero_matrix(shape: tuple[int, int]) -> Matrix:
    if any(map(is_native, shape)):
        return Sum(shape, [], [])
    # Making a sparse matrix takes longer than a reduced step.
    return np.zeros(shape) if 1 in shape else sp.csr_array(shape)


def absolute(matrix: Matrix) -> Matrix:
    """The absolute values of the entries, or a stand-in if they are hidden."""
    return abs(matrix) if has_entries(matrix) else Envelope(matrix)


def is_zero(matrix: Matrix) -> bool:
    return has_entries(matrix) and not np.any(matrix.data if sp.issparse(matrix) else matrix)


def is_diagonal(matrix: Matrix) -> bool:
    if not has_entries(matrix):
        return False
    entries = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
    return bool(entries == np.count_nonzero(matrix.diagonal()))


def diagonals_in(terms: Sequence[Matrix], rows: Array) -> Array:
    """Their diagonal entries in the `rows`, a row for each of the `terms`."""
    return np.reshape([term.diagonal()[rows] for term in terms], (len(terms), len(rows)))


def multiple_of(matrix: Matrix, other: Matrix) -> float | None:
    """The c for which each entry of `matrix` is c times that of the definite `other` to rounding, if there is one."""
    if not has_entries(matrix):
        return None
    matrix, other = alike([matrix, other])
    factor = float(matrix.diagonal()[0] / other.diagonal()[0])
    return factor if (abs(matrix - factor * other) - ROUNDING * abs(matrix)).max() <= 0 else None


def is_nearly_symmetric(matrix: Matrix, tolerance: float = 8 * EPSILON) -> bool:
    """Whether each entry is close to its mirror image, against its two diagonal entries. That will do for a norm."""
    if not has_entries(matrix):
        return False
    skew, scale = sp.coo_array(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
    return bool(np.all(np.abs(skew.data) <= tolerance * scale[skew.row] * scale[skew.col]))


def is_symmetric(matrix: Matrix) -> bool:
    """Whether each entry equals its mirror image up to rounding, in any units of the unknowns.

    An entry in which an assembler's sums have cancelled can only be measured against the diagonal. That is sound if
    symmetric entries link its two unknowns, and so fix the ratio of their units.
    """
    if isinstance(matrix, np.ndarray) and np.array_equal(matrix, matrix.T):
        return True
    if not is_nearly_symmetric(matrix):
        return False
    margins = sp.coo_array(_LINK_TOLERANCE * abs(matrix) - abs(matrix - matrix.T))
    if not (unlike := margins.data < 0).any():
        return True
    groups = connected_components(sp.csr_array(margins > 0), directed=False)[1]
    return bool(np.all(groups[margins.row[unlike]] == groups[margins.col[unlike]]))


def symmetric_part(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) * 0.5 if has_entries(matrix) else SymmetricPart(matrix)


def submatrix(matrix: Matrix, rows: Array | slice, columns: Array | slice) -> Matrix:
    """The selected block. Selecting everything by slices works for matrices without entries too."""
    if not isinstance(rows, slice):
        matrix = (sp.csr_array(matrix) if sp.issparse(matrix) else matrix)[rows]
    return matrix if isinstance(columns, slice) else matrix[:, columns]


def without_rows(matrix: Matrix, rows: Array, columns: bool = False) -> Matrix:
    """`matrix` with zeros in the `rows`, and on request in the same `columns`."""
    if not len(rows):
        return matrix
    kept = np.ones(matrix.shape[0])
    kept[rows] = 0
    mask = sp.diags_array(kept, format='csr')
    return mask @ matrix @ mask if columns else mask @ matrix


def triangle(matrix: Array) -> Array:
    """The R of a QR factorisation, for one matrix or a stack."""
    if matrix.ndim == 2 and min(matrix.shape) >= 2 * _QR_BLOCK:
        # LAPACK's recursive routine is twice as fast as the one that NumPy calls.
        return np.triu(dgeqrt(_QR_BLOCK, matrix)[0][: matrix.shape[1]])
    return np.asarray(np.linalg.qr(matrix, 'r'))


def block_diagonal(*stacks: Array) -> sp.csr_array:
    """With the matrices of all `stacks` in turn. SciPy's takes a millisecond for each thirty."""
    heights, widths = np.repeat([stack.shape[1:] for stack in stacks], [len(stack) for stack in stacks], axis=0).T
    lengths, first_columns = widths.repeat(heights), (widths.cumsum() - widths).repeat(heights)
    starts = np.append(0, lengths.cumsum())
    columns = np.arange(starts[-1]) + (first_columns - starts[:-1]).repeat(lengths)
    entries = np.concatenate([stack.ravel() for stack in stacks])
    return sp.csr_array((entries, columns, starts), shape=(heights.sum(), widths.sum()))


def largest_eigenvalue(gram: Array) -> float:
    """Of a symmetric semidefinite matrix. It is infinite if the entries have overflowed."""
    if not np.isfinite(gram).all():
        return np.inf
    return float(np.linalg.eigvalsh(gram).max(initial=0))


def segment(weights: Array) -> tuple[Array, Array] | None:
    """If the rows of `weights` lie between two of them, as when one coefficient varies in time: those two, and the
    shares of both in each row."""
    low, high = weights.min(axis=0), weights.max(axis=0)
    sizes = np.maximum(-low, high)
    leading = np.argmax((high - low) / np.where(sizes > 0, sizes, 1))
    if low[leading] == high[leading]:
        return None
    shares = (weights[:, leading] - low[leading]) / (high[leading] - low[leading])
    ends, mixes = np.array([shares.argmin(), shares.argmax()]), np.array([1 - shares, shares]).T
    return (ends, mixes) if (np.abs(mixes @ weights[ends] - weights) <= 1e-14 * np.abs(weights)).all() else None
