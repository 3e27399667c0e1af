"""Norms of combinations of long vectors, at a cost that does not depend on their length.

The columns are kept as QT with an orthonormal Q. In any product G, the norm of QTc is ‖chol(QᵀGQ) Tc‖. Unlike the
expanded square, this loses no digits when the combination cancels.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from pymor_fta.linalg.bases import gram_margin, gram_root, gram_schmidt, reorthonormalised, truncated_qr
from pymor_fta.linalg.blocks import GrowingBlock, laid_out, lengths
from pymor_fta.linalg.matrices import columns_of
from pymor_fta.operators.affine import Affine
from pymor_fta.types import ROUNDING, ROUNDING_BIAS, UNDERFLOW, Array, Block

# What is left of a column below this share of its length is the rounding error of forming it.
_NEGLIGIBLE = 4e-15
# The columns of a panel, those that the first one has room for at first, and those that are measured at a time.
_PANEL, _FIRST_COLUMNS, _BATCH = 64, 8, 22
_POWER_STEPS = 3

# The inner products of all columns up to some new ones with the given images of the new ones.
Pairing = Callable[[Block], Array]
# Gives that matrix for several products, from the number of known columns, the new columns and their pairing.
Products = Callable[[int, Block, Pairing], Iterable[Array]]


class Span:
    """A growing QR factorisation of the `rows` of columns. The column `scales` evens out the sizes of the rows.

    Where the scales are unknown, `norms` gives the columns' lengths in a norm like those that they are measured in.
    """

    def __init__(self, rows: Array | slice, scales: Array, norms: Callable[[Block], Array] | None = None) -> None:
        self._rows, self._scales, self._norms = rows, scales, norms
        # Q is kept in panels, so that growing it never copies it.
        self._panels: list[GrowingBlock] = []
        self.rank = 0
        self._coordinates: dict[Hashable, tuple[Array, Array]] = {}
        self._grams: dict[Hashable, Array] = {}
        self._stretches: dict[Hashable, float] = {}

    @property
    def vectors(self) -> Array:
        """The columns that the coordinates refer to, if they are arrays."""
        return np.hstack([self._scales[:, :0], *self._blocks()]) / self._scales

    def add(
        self,
        label: Hashable,
        affine: Affine,
        basis: Block | None = None,
        term_labels: list | None = None,
        rounded: bool = False,
    ) -> Affine:
        """The coordinates of `affine @ basis`. Columns that were added under the same labels are not computed again.

        Each envelope is one row, with the lengths that the columns would have if nothing had cancelled in them.
        New columns that are `rounded` add no direction if the span holds them all up to rounding in those lengths.
        """
        count = affine.shape[1] if basis is None else basis.shape[1]
        terms, envelopes = [], []
        for q, term_label in enumerate(term_labels or range(len(affine.terms))):
            known, sizes = self._coordinates.get((label, term_label), (np.zeros((0, 0)), np.zeros((1, 0))))
            if (start := known.shape[1]) < count:
                term, envelope = affine.terms[q], affine.magnitudes[q]
                uncancelled = columns_of(envelope) if basis is None else envelope @ abs(basis[:, start:])
                uncancelled = lengths(uncancelled[self._rows] * self._scales)
                noise = ROUNDING * uncancelled if rounded and self._norms is None else None
                new = self._absorb(columns_of(term) if basis is None else term @ basis[:, start:], noise)
                sizes = np.hstack([sizes, uncancelled[None]])
                known = np.hstack([self._padded(known), new])
                self._coordinates[label, term_label] = known, sizes
            terms.append(known[:, :count])
            envelopes.append(sizes[:, :count])
        return Affine(affine.name, (self.rank, count), affine.coefficients, tuple(terms), tuple(envelopes))

    def complete(self, affine: Affine) -> Affine:
        """Coordinates from `add`, with respect to all columns that the span has by now."""
        return affine.rotated(self._padded, (self.rank, affine.shape[1]))

    def measure(self, gram: Callable[[Block], Block], *affines: Affine) -> list[Affine]:
        """Coordinates from `add`, in which the Euclidean norm is that of the product `gram`."""
        root = gram_root(self._gram_matrices(gram, lambda _, block, pair: [pair(gram(block))], 1)[0])
        # Rounding errors point anywhere, and only their bias in the direction that the product stretches most.
        anywhere = float(np.linalg.norm(root)) * max(ROUNDING_BIAS, max(self.rank, 1) ** -0.5)
        stretch = max(anywhere, ROUNDING_BIAS * self._largest_stretch(gram))
        return [
            replace(
                self.complete(affine).map(lambda term: root @ term, (self.rank, affine.shape[1])),
                envelopes=tuple(stretch * sizes for sizes in affine.magnitudes),
            )
            for affine in affines
        ]

    def shares(self, gram: Callable[[Block], Block], products: Products, count: int) -> Callable[[Array], Array]:
        """For `count` `products`, of which the first is `gram` and the sum of the others.

        The result gives the matrices of those others on some rows in the coordinates of `measure`, which is to follow.
        Each has the margin for rounding that the whole has, so together they are at least the whole.
        """
        matrices = self._gram_matrices((gram, 'parts'), products, count)
        self._grams[gram] = matrices[:1]
        root, margin = gram_root(matrices[0]), np.diag(gram_margin(matrices[0]))

        def on(rows: Array) -> Array:
            columns = solve_triangular(root, rows.T)
            return columns.T @ (matrices[1:] + margin) @ columns

        return on

    def _largest_stretch(self, gram: Callable[[Block], Block]) -> float:
        """By power iteration, since the span may miss the direction that `gram` stretches most. It needs the scales."""
        if self._norms is not None or not self.rank:
            return 0.0
        if gram not in self._stretches:
            probe = np.random.default_rng(0).standard_normal((self._blocks()[0].shape[0], 1))
            for _ in range(_POWER_STEPS):
                probe = gram(probe / (np.linalg.norm(probe) or 1) / self._scales) / self._scales
            self._stretches[gram] = float(np.sqrt(np.linalg.norm(probe)))
        return self._stretches[gram]

    def _gram_matrices(self, label: Hashable, products: Products, count: int) -> Array:
        """QᵀGQ for each of the `count` products G, computed only for the columns that are new under `label`."""
        known = self._grams.get(label, np.zeros((count, 0, 0)))
        matrices, size = np.zeros((count, self.rank, self.rank)), known.shape[1]
        matrices[:, :size, :size] = known
        for index, panel in enumerate(blocks := self._blocks()):
            offset = index * _PANEL
            for first in range(max(size - offset, 0), panel.shape[1], _BATCH):
                seen = panel[:, : first + _BATCH]
                start, stop, pair = offset + first, offset + seen.shape[1], partial(self._pair, [*blocks[:index], seen])
                for matrix, block in zip(matrices, products(start, seen[:, first:] / self._scales, pair), strict=True):
                    matrix[:stop, start:stop], matrix[start:stop, :stop] = block, block.T
        self._grams[label] = matrices
        return matrices

    def _pair(self, panels: list[Block], images: Block) -> Array:
        scaled = images / self._scales
        return np.vstack([panel.T @ scaled for panel in panels])

    def _padded(self, coordinates: Array) -> Array:
        return np.vstack([coordinates, np.zeros((self.rank - len(coordinates), coordinates.shape[1]))])

    def _absorb(self, columns: Block, noise: Array | None) -> Array:
        scaled = laid_out(columns[self._rows], 'F') * self._scales
        sizes = lengths(scaled)
        scaled /= (divisors := np.where(sizes > UNDERFLOW, sizes, 1))
        rest, first = self._project_out(scaled)
        if noise is not None and (lengths(rest) * sizes <= noise).all():
            return first * divisors
        rest, second = self._project_out(rest)
        room = rest.shape[0] - self.rank
        if self._norms is None:
            directions, triangle = truncated_qr(rest, _NEGLIGIBLE, room)
        else:
            # The rows are not evened out, so a short rest may be long in the norm that counts.
            if (short := lengths(rest) <= _NEGLIGIBLE).any():
                whole = columns[self._rows][:, short] / divisors[short]
                short[short] = self._norms(rest[:, short]) <= _NEGLIGIBLE * self._norms(whole)
            directions, triangle = gram_schmidt(rest * ~short, room)
        # Directions that came from a small rest are not yet orthogonal to the old ones.
        directions, third = self._project_out(directions)
        directions, correction = reorthonormalised(directions)
        for j in range(directions.shape[1]):
            if self.rank == _PANEL * len(self._panels):
                self._panels.append(GrowingBlock(rest.shape[0], _PANEL if self.rank else _FIRST_COLUMNS))
            self._panels[-1].append(directions[:, j : j + 1])
            self.rank += 1
        coordinates = np.vstack([first + second + third @ triangle, correction @ triangle])
        return coordinates * divisors

    def _blocks(self) -> list[Block]:
        return [panel.block for panel in self._panels]

    def _project_out(self, block: Block) -> tuple[Block, Array]:
        """What the span leaves of `block`, and the coordinates of the other part. An array is overwritten."""
        coordinates = [np.zeros((0, block.shape[1]))]
        for panel in self._blocks():
            coordinates.append(panel.T @ block)
            block -= panel @ coordinates[-1]
        return block, np.vstack(coordinates)
