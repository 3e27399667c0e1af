"""Orthonormal bases and principal components of blocks, in the product of a `Norm`.

pyMOR's `gram_schmidt` and `pod` work one pair of vectors at a time. These work a block at a time, and are over twice
as fast: see `examples/benchmarks/bases.py`. pyMOR's Cholesky QR comes close, but it keeps dependent vectors.
"""

import numpy as np

from pymor_fta.solvers.matrices import symmetric_part, triangle
from pymor_fta.solvers.spectra import Norm
from pymor_fta.solvers.vectors.blocks import GrowingBlock, hstack, zeros
from pymor_fta.solvers.vectors.qr import gram_schmidt, qr
from pymor_fta.solvers.vectors.rounding import entry_sizes
from pymor_fta.types import EPSILON, UNDERFLOW, Array, Block

# The share of a vector that must be new for it to enter a basis.
INDEPENDENCE = 1e-11
_CHUNK = 256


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
    margin = gram_margin(gram)
    try:
        return np.linalg.cholesky(gram + np.diag(margin), upper=True)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return triangle((vectors * np.sqrt(np.abs(values) + margin.max())).T)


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
