"""QR factorisations of blocks: LAPACK's for arrays, and Gram–Schmidt with reorthogonalisation for `Vectors`.

As in `solvers/pod.py`, working a block at a time is over twice as fast as pyMOR's `gram_schmidt`.
"""

import numpy as np
import scipy.linalg

from pymor_fta.solvers import matrices
from pymor_fta.solvers.vectors.blocks import GrowingBlock, lengths
from pymor_fta.solvers.vectors.native import Vectors
from pymor_fta.types import UNDERFLOW, Array, Block

# A rest that still shrinks after this many passes lies in the span.
_MAX_PASSES = 4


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
