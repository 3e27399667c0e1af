"""Orthonormal bases and principal components of arrays, in the product of a `Norm`."""

import numpy as np

from pymor_fta.solvers.matrices import triangle
from pymor_fta.solvers.spectra import Norm
from pymor_fta.types import Array

# The share of a vector that must be new for it to enter a basis.
INDEPENDENCE = 1e-11
_CHUNK = 256


def unresolved(block: Array, basis: Array, norm: Norm) -> Array:
    """What the orthonormal `basis` leaves of `block`."""
    return block - basis @ (basis.T @ norm.apply(block))


def orthonormal_extension(basis: Array, block: Array, norm: Norm, independence: float = INDEPENDENCE) -> Array:
    """Orthonormal columns that extend `basis` to span `block`, in its order. The scale of a column does not matter."""
    largest = np.abs(block).max(axis=0, initial=0)
    block = block[:, largest > 0] / largest[largest > 0]
    block = unresolved(block / norm.of(block), basis, norm)
    new = np.empty(block.shape, order='F')
    count = 0
    for column in block.T[:, :, None]:
        column = unresolved(unresolved(column, new[:, :count], norm), new[:, :count], norm)
        # After cancellation, the rounding errors in the direction of the old vectors stand out.
        if norm.of(column)[0] > independence:
            column = unresolved(unresolved(column, basis, norm), new[:, :count], norm)
        if (length := norm.of(column)[0]) > independence and basis.shape[1] + count < len(basis):
            new[:, count : count + 1] = column / length
            count += 1
    return new[:, :count]


def isometry(block: Array, norm: Norm) -> Array:
    """A small F with ‖Fc‖ = ‖`block` c‖ in the `norm`, without squaring `block`."""
    # The QR factorisation would lose the rows that are small only because of their unit.
    scales = norm.row_scales[:, None]
    basis, coordinates = np.linalg.qr(block * scales)
    return gram_root(basis.T @ (norm.apply(basis / scales) / scales)) @ coordinates


def gram_root(gram: Array) -> Array:
    """An upper triangular U with UᵀU ⪰ `gram`, and equal up to rounding."""
    gram = (gram + gram.T) / 2
    margin = 4 * len(gram) * np.finfo(float).eps * np.abs(gram.diagonal())
    try:
        return np.linalg.cholesky(gram + np.diag(margin), upper=True)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return triangle((vectors * np.sqrt(np.abs(values) + margin.max())).T)


def principal_components(block: Array, norm: Norm, error: float = 0.0) -> tuple[Array, Array]:
    """The POD modes times their singular values, and those values, down to a root sum of squares `error` of the rest.

    It works on a QR factorisation, and so resolves values down to rounding level.
    """
    if not block.size:
        return block[:, :0], np.zeros(0)
    _, values, directions = np.linalg.svd(isometry(block, norm), False)
    count = min(modes_needed(values, error), int((values > 1e-15 * values[0]).sum()))
    return block @ directions[:count].T, values[:count]


def modes_needed(values: Array, error: float) -> int:
    return int((np.sqrt(np.cumsum(values[::-1] ** 2)) > error).sum())


class DominantModes:
    """The `count` leading POD modes of what `basis` leaves of a stream of snapshots, in bounded memory."""

    def __init__(self, basis: Array, norm: Norm, count: int) -> None:
        self._basis, self._norm, self._count = basis, norm, count
        self._modes = np.zeros((len(basis), 0))
        self._waiting: list[Array] = []
        self._waiting_columns = 0
        self._largest = 0.0
        self._chunk = int(np.clip(2**24 // max(len(basis), 1), 32, _CHUNK))

    def add(self, block: Array) -> None:
        self._waiting.append(block)
        self._waiting_columns += block.shape[1]
        if self._waiting_columns >= self._chunk:
            self._compress(2 * self._count + 10)

    def result(self) -> Array:
        """The modes times their singular values."""
        self._compress(self._count)
        return self._modes

    def _compress(self, count: int) -> None:
        block = np.hstack([self._modes[:, :0], *self._waiting])
        self._waiting, self._waiting_columns = [], 0
        self._largest = max(self._largest, self._norm.of(block).max(initial=0))
        block = np.hstack([self._modes, unresolved(block, self._basis, self._norm)])
        energies, directions = np.linalg.eigh(block.T @ self._norm.apply(block))
        noise = max((1e-14 * self._largest) ** 2, 1e-15 * energies.max(initial=0))
        self._modes = block @ directions[:, energies > noise][:, ::-1][:, :count]
