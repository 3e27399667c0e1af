"""Norms of combinations of long vectors, at a cost that does not depend on their length.

The columns are kept as QT with an orthonormal Q. In any product G, the norm of QTc is ‖chol(QᵀGQ) Tc‖. Unlike the
expanded square, this loses no digits when the combination cancels.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from pymor_fta.solvers.matrices import dense
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.solvers.pod import gram_root
from pymor_fta.types import ROUNDING_BIAS, Array

# What is left of a column below this share of its length is the rounding error of forming it.
_NEGLIGIBLE = 4e-15
_PANEL = 64


class Span:
    """A growing QR factorisation of the `rows` of columns. `scales` even out the sizes of the rows."""

    def __init__(self, rows: Array | slice, scales: Array) -> None:
        self._rows, self._scales = rows, scales[:, None]
        # Q is kept in panels, so that growing it never copies it.
        self._panels: list[Array] = []
        self.rank = 0
        self._coordinates: dict[Hashable, tuple[Array, Array]] = {}
        self._grams: dict[Hashable, Array] = {}

    @property
    def vectors(self) -> Array:
        """The columns that the coordinates refer to."""
        return np.hstack([self._scales[:, :0], *self._blocks()]) / self._scales

    def add(
        self, label: Hashable, affine: Affine, basis: Array | None = None, term_labels: list | None = None
    ) -> Affine:
        """The coordinates of `affine @ basis`. Columns that were added under the same labels are not computed again.

        Each envelope is one row, with the lengths that the columns would have if nothing had cancelled in them.
        """
        count = affine.shape[1] if basis is None else basis.shape[1]
        terms, envelopes = [], []
        for q, term_label in enumerate(term_labels or range(len(affine.terms))):
            known, sizes = self._coordinates.get((label, term_label), (np.zeros((0, 0)), np.zeros((1, 0))))
            if (start := known.shape[1]) < count:
                term, envelope = affine.terms[q], affine.magnitudes[q]
                new = self._absorb(dense(term) if basis is None else term @ basis[:, start:])
                uncancelled = dense(envelope) if basis is None else envelope @ np.abs(basis[:, start:])
                sizes = np.hstack([sizes, _lengths(uncancelled[self._rows] * self._scales)[None]])
                known = np.hstack([self._padded(known), new])
                self._coordinates[label, term_label] = known, sizes
            terms.append(known[:, :count])
            envelopes.append(sizes[:, :count])
        return Affine(affine.name, (self.rank, count), affine.coefficients, tuple(terms), tuple(envelopes))

    def complete(self, affine: Affine) -> Affine:
        """Coordinates from `add`, with respect to all columns that the span has by now."""
        return affine.rotated(self._padded, (self.rank, affine.shape[1]))

    def measure(self, label: Hashable, gram: Callable[[Array], Array], *affines: Affine) -> list[Affine]:
        """Coordinates from `add`, in which the Euclidean norm is that of the product `gram`."""
        known = self._grams.get(label, np.zeros((0, 0)))
        matrix = np.zeros((self.rank, self.rank))
        matrix[: len(known), : len(known)] = known
        for index, panel in enumerate(blocks := self._blocks()):
            start, stop = max(len(known), index * _PANEL), index * _PANEL + panel.shape[1]
            if start < stop:
                images = gram(panel[:, start - index * _PANEL :] / self._scales) / self._scales
                block = np.vstack([other.T @ images for other in blocks[: index + 1]])
                matrix[:stop, start:stop], matrix[start:stop, :stop] = block, block.T
        self._grams[label] = matrix
        root = gram_root(matrix)
        # Rounding errors point anywhere, and only their bias in the direction that the product stretches most.
        stretch = float(np.linalg.norm(root)) * max(ROUNDING_BIAS, max(self.rank, 1) ** -0.5)
        return [
            replace(
                self.complete(affine).map(lambda term: root @ term, (self.rank, affine.shape[1])),
                envelopes=tuple(stretch * sizes for sizes in affine.magnitudes),
            )
            for affine in affines
        ]

    def _padded(self, coordinates: Array) -> Array:
        return np.vstack([coordinates, np.zeros((self.rank - len(coordinates), coordinates.shape[1]))])

    def _absorb(self, columns: Array) -> Array:
        rest = np.multiply(columns[self._rows], self._scales, order='F')
        lengths = _lengths(rest)
        rest /= np.where(lengths > 0, lengths, 1)
        coordinates = self._project_out(rest) + self._project_out(rest)
        directions, triangle, order = qr(rest, mode='economic', pivoting=True, overwrite_a=True, check_finite=False)
        kept = min(int((np.abs(triangle.diagonal()) > _NEGLIGIBLE).sum()), len(rest) - self.rank)
        directions, triangle = directions[:, :kept], triangle[:kept, np.argsort(order)]
        # Directions that came from a small rest are not yet orthogonal to the old ones.
        coordinates += self._project_out(directions) @ triangle
        directions, correction = np.linalg.qr(directions)
        for direction in directions.T:
            if self.rank == _PANEL * len(self._panels):
                self._panels.append(np.empty((len(rest), _PANEL), order='F'))
            self._panels[-1][:, self.rank % _PANEL] = direction
            self.rank += 1
        return np.vstack([coordinates, correction @ triangle]) * lengths

    def _blocks(self) -> list[Array]:
        return [panel[:, : self.rank - index * _PANEL] for index, panel in enumerate(self._panels)]

    def _project_out(self, block: Array) -> Array:
        coordinates = [np.zeros((0, block.shape[1]))]
        for panel in self._blocks():
            coordinates.append(panel.T @ block)
            block -= (coordinates[-1].T @ panel.T).T
        return np.vstack(coordinates)


def _lengths(columns: Array) -> Array:
    """The Euclidean norms, also where their squares would overflow or underflow."""
    largest = np.abs(columns).max(axis=0, initial=0)
    return largest * np.linalg.norm(columns / np.where(largest > 0, largest, 1), axis=0)
