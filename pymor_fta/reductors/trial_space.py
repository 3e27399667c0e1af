"""A growing space for Galerkin projections that only guide the choice of a basis. They need no envelopes."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pymor_fta.solvers.matrices import is_symmetric, symmetric_part
from pymor_fta.solvers.spectra import Norm
from pymor_fta.solvers.vectors.blocks import pairwise_inner
from pymor_fta.types import UNDERFLOW, Array, Matrix

_SKETCH_ROWS, _PANEL = 64, 32
# A direction enters if this share of it is new.
_INDEPENDENCE = 1e-7


class TrialSpace:
    """Columns W that are orthonormal in `norm`, with the `projections` WᵀTW and the `sketches` of the `terms` T."""

    def __init__(self, terms: Sequence[Matrix], norm: Norm) -> None:
        self._terms, self._norm, rows = terms, norm, terms[0].shape[0]
        self._symmetric = [is_symmetric(term) for term in terms]
        self._room, self.size = np.empty((rows, 0), order='F'), 0
        rng = np.random.default_rng(0)
        signs = rng.choice([-1.0, 1.0], rows) / norm.row_scales[:, 0]
        places = rng.integers(_SKETCH_ROWS, size=rows), np.arange(rows)
        self._sketch = sp.csc_array((signs, places), shape=(_SKETCH_ROWS, rows))
        self.projections = [np.zeros((0, 0)) for _ in terms]
        self.sketches = [[np.zeros((_SKETCH_ROWS, 0)) for _ in terms] for _ in range(2)]
        """Of TW, and then of TᵀW."""

    def sketch(self, functionals: Array) -> Array:
        """A few random sums of their rows, which nearly keep the lengths of the columns and their angles."""
        return self._sketch @ functionals

    def tested(self, functionals: Array) -> Array:
        return self._room[:, : self.size].T @ functionals

    def coordinates(self, states: Array) -> Array:
        return self.tested(self._norm.apply(states))

    def expanded(self, coordinates: Array) -> Array:
        return self._room[:, : self.size] @ coordinates

    def extend(self, block: Array) -> None:
        """Add what is new in `block`."""
        block = np.ascontiguousarray(block)
        images = self._norm.apply(block)
        sizes = np.sqrt(np.abs(pairwise_inner(block, images))) + UNDERFLOW
        block = block - self.expanded(self.tested(images))
        images = self._norm.apply(block)
        mix = _inverse_root(block.T @ images / sizes / sizes[:, None], _INDEPENDENCE) / sizes[:, None]
        # After cancellation, the rounding errors in the direction of the old vectors stand out.
        block, images = block @ mix, images @ mix
        coordinates = self.tested(images)
        block -= self.expanded(coordinates)
        self.append(block @ _inverse_root(block.T @ images, 0.5))

    def truncate(self, size: int) -> None:
        self.size = size
        self.projections = [projection[:size, :size] for projection in self.projections]
        self.sketches = [[sketch[:, :size] for sketch in sketches] for sketches in self.sketches]

    def append(self, new: Array) -> None:
        """Add columns that are orthonormal to each other and to the space."""
        for start in range(0, new.shape[1], _PANEL):
            self._append(np.ascontiguousarray(new[:, start : start + _PANEL]))

    def _append(self, new: Array) -> None:
        old, self.size = self.size, self.size + new.shape[1]
        if self.size > self._room.shape[1]:
            room = np.empty((len(new), self.size + 6 * _PANEL), order='F')
            room[:, :old] = self._room[:, :old]
            self._room = room
        self._room[:, old : self.size] = new
        for q, (term, symmetric) in enumerate(zip(self._terms, self._symmetric, strict=True)):
            images = [term @ new] if symmetric else [term @ new, term.T @ new]
            tested, sketched = [self.tested(image) for image in images], [self.sketch(image) for image in images]
            projection = np.pad(self.projections[q], (0, new.shape[1]))
            projection[old:], projection[:, old:] = tested[-1].T, tested[0]
            self.projections[q] = symmetric_part(projection) if symmetric else projection
            for sketches, part in zip(self.sketches, (sketched[0], sketched[-1]), strict=True):
                sketches[q] = np.hstack([sketches[q], part])


def _inverse_root(gram: Array, least: float) -> Array:
    """The combinations of some columns that are orthonormal, without the directions whose length is below `least`."""
    energies, directions = np.linalg.eigh(symmetric_part(gram))
    return directions[:, energies > least**2] / np.sqrt(energies[energies > least**2])
