"""QR factorisations, orthonormal bases and principal components of blocks.

pyMOR's `gram_schmidt` and `pod` work one pair of vectors at a time. These work a block at a time, and are over twice
as fast: see `examples/benchmarks/bases.py`. pyMOR's Cholesky QR comes close, but it keeps dependent vectors.
"""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotrf

from pymor_fta.linalg import matrices
from pymor_fta.linalg.blocks import GrowingBlock, entry_sizes, hstack, lengths, zeros
from pymor_fta.linalg.matrices import symmetric_part, triangle
from pymor_fta.linalg.spectra import Norm
from pymor_fta.linalg.vectors import Vectors
from pymor_fta.types import EPSILON, UNDERFLOW, Array, Block, Matrix

# A rest that still shrinks after this many passes lies in the span.
_MAX_PASSES = 4
# The share of a vector that must be new for it to enter a basis.
INDEPENDENCE = 1e-11
_CHUNK = 256


def qr(block: Block) -> tuple[Block, Array]:
    """Orthonormal columns Q and a small R with QR = `block`."""
    return gram_schmidt(block) if isinstance(block, Vectors) else np.linalg.qr(block)


def reorthonormalised(block: Block) -> tuple[Block, Array]:
    """As `qr`. Columns that are nearly orthonormal lose nothing by the much faster way of their Gram matrix."""
    if not isinstance(block, Vectors) and np.linalg.norm((gram := block.T @ block) - np.eye(len(gram))) < 0.5:
        triangle = np.linalg.cholesky(gram, upper=True)
        return block @ np.linalg.inv(triangle), triangle
    return qr(block)


def truncated_qr(block: Array, negligible: float, most: int) -> tuple[Array, Array]:
    """As `qr` with at `most` so many columns. The `block` is overwritten, and loses what is `negligible` in length."""
    directions, triangle, order = scipy.linalg.qr(block, True, mode='economic', pivoting=True, check_finite=False)
    kept = min(int((np.abs(triangle.diagonal()) > negligible).sum()), most)
    return directions[:, :kept], triangle[:kept, np.argsort(order)]


def narrowed(block: Block) -> Block:
    """A block F with FFᵀ = `block` `block`ᵀ that has no more columns than rows."""
    if not isinstance(block, Vectors):
        return matrices.triangle(block.T).T
    basis, coordinates = qr(block)
    return basis @ narrowed(coordinates)


def gram_schmidt(block: Block, most: int | None = None) -> tuple[Block, Array]:
    """As `qr` with at `most` so many columns. It never mixes rows, so it loses nothing of those in small units."""
    rows, count = block.shape
    basis, triangle = GrowingBlock(rows, count), np.zeros((count, count))
    for j, length in enumerate(lengths(block)):
        rest, rank = block[:, j : j + 1], basis.block.shape[1]
        for _ in range(_MAX_PASSES if length > UNDERFLOW else 0):
            coordinates = basis.block.T @ rest
            triangle[:rank, j] += coordinates[:, 0]
            rest = rest - basis.block @ coordinates
            before, length = length, lengths(rest)[0]
            if length > max(before / 2, UNDERFLOW):
                if rank < (rows if most is None else most):
                    basis.append(rest / length)
                    triangle[rank, j] = length
                break
    return basis.block, triangle[: basis.block.shape[1]]


def unresolved(block: Block, basis: Block, norm: Norm) -> Block:
    """What the orthonormal `basis` leaves of `block`."""
    return block - basis @ (basis.T @ norm.apply(block)) if basis.shape[1] else block


def orthonormal_extension(basis: Block, block: Block, norm: Norm, independence: float = INDEPENDENCE) -> Block:
    """Orthonormal columns that extend `basis` to span `block`, in its order. The scale of a column does not matter."""
    block = _divided(block, entry_sizes(block).max(axis=0, initial=0))
    block = unresolved(_divided(block, norm.of(block)), basis, norm)
    new = GrowingBlock(block.shape[0], block.shape[1])
    for j in range(block.shape[1]):
        column = unresolved(unresolved(block[:, j : j + 1], new.block, norm), new.block, norm)
        # After cancellation, the rounding errors in the direction of the old vectors stand out.
        if norm.of(column)[0] > independence:
            column = unresolved(unresolved(column, basis, norm), new.block, norm)
        if (length := norm.of(column)[0]) > independence and basis.shape[1] + new.block.shape[1] < basis.shape[0]:
            new.append(column / length)
    return new.block


def orthonormalised(vectors: Array, product: Matrix) -> Array:
    """For independent `vectors`. Repeated Cholesky factorisations keep their order, and so keep penalties apart."""
    for _ in range(_MAX_PASSES * bool(vectors.shape[1])):
        gram = vectors.T @ (product @ vectors)
        vectors = vectors @ scipy.linalg.solve_triangular(root := gram_root(gram), np.eye(len(gram)))
        # A pass loses the square of the condition.
        if np.linalg.cond(root / np.sqrt(gram.diagonal()), 1) < 1e2 * len(gram) ** 0.5:
            break
    return vectors


def _divided(block: Block, sizes: Array) -> Block:
    """The columns whose size is positive, divided by it."""
    return block[:, sizes > UNDERFLOW] / sizes[sizes > UNDERFLOW]


def isometry(block: Block, norm: Norm) -> Array:
    """A small F with ‖Fc‖ = ‖`block` c‖ in the `norm`, without squaring `block`."""
    # The QR factorisation would lose the rows that are small only because of their unit.
    scales = norm.row_scales
    basis, coordinates = qr(block * scales) if norm.knows_scales else gram_schmidt(block)
    return gram_root(basis.T @ (norm.apply(basis / scales) / scales)) @ coordinates


def gram_margin(gram: Array) -> Array:
    """A diagonal that covers the rounding errors of a Gram matrix and of its factorisation."""
    return 4 * len(gram) * EPSILON * np.abs(gram.diagonal())


def gram_root(gram: Array) -> Array:
    """An upper triangular U with UᵀU ⪰ `gram`, and equal up to rounding."""
    gram = symmetric_part(gram)
    margin, used = gram_margin(gram), gram.any(axis=0)
    lower, failed = dpotrf((gram + np.diag(margin + ~used)).T, lower=True, overwrite_a=True)
    if not failed:
        return lower.T * used
    values, vectors = np.linalg.eigh(gram)
    return triangle((vectors * np.sqrt(np.abs(values) + margin.max())).T)


def inverse_root(gram: Array, least: float) -> Array:
    """The combinations of some columns that are orthonormal, without the directions whose length is below `least`."""
    energies, directions = np.linalg.eigh(symmetric_part(gram))
    return directions[:, energies > least**2] / np.sqrt(energies[energies > least**2])


def principal_components(block: Block, norm: Norm, error: float = 0.0) -> tuple[Block, Array]:
    """The POD modes times their singular values, and those values, down to a root sum of squares `error` of the rest.

    It works on a QR factorisation, and so resolves values down to rounding level.
    """
    if not all(block.shape) or not (coordinates := isometry(block, norm)).size:
        return block[:, :0], np.zeros(0)
    _, values, directions = np.linalg.svd(coordinates, False)
    count = min(modes_needed(values, error), int((values > 1e-15 * values[0]).sum()))
    return block @ directions[:count].T, values[:count]


def modes_needed(values: Array, error: float) -> int:
    return int((np.sqrt(np.cumsum(values[::-1] ** 2)) > error).sum())


class DominantModes:
    """The `count` leading POD modes of what `basis` leaves of a stream of snapshots, in bounded memory."""

    def __init__(self, basis: Block, norm: Norm, count: int) -> None:
        self._basis, self._norm, self._count = basis, norm, count
        self._modes = zeros(basis.shape[0], 0)
        self._waiting: list[Block] = []
        self._waiting_columns = 0
        self._largest = 0.0
        self._chunk = int(np.clip(2**24 // max(basis.shape[0], 1), 32, _CHUNK))

    def add(self, block: Block) -> None:
        self._waiting.append(block)
        self._waiting_columns += block.shape[1]
        if self._waiting_columns >= self._chunk:
            self._compress(2 * self._count + 10)

    def result(self) -> Block:
        """The modes times their singular values."""
        self._compress(self._count)
        return self._modes

    def _compress(self, count: int) -> None:
        block = hstack([self._modes[:, :0], *self._waiting])
        self._waiting, self._waiting_columns = [], 0
        self._largest = max(self._largest, self._norm.of(block).max(initial=0))
        block = hstack([self._modes, unresolved(block, self._basis, self._norm)])
        energies, directions = np.linalg.eigh(block.T @ self._norm.apply(block))
        noise = max((1e-14 * self._largest) ** 2, 1e-15 * energies.max(initial=0))
        self._modes = block @ directions[:, energies > noise][:, ::-1][:, :count]
