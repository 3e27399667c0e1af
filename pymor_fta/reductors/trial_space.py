"""A basis and some further vectors, for Galerkin projections that only guide the choice of the basis."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dgemm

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
        rng = np.random.default_rng(0)
        signs = rng.choice([-1.0, 1.0], rows) / norm.row_scales[:, 0]
        places = rng.integers(_SKETCH_ROWS, size=rows), np.arange(rows)
        self._sketch = sp.csc_array((signs, places), shape=(_SKETCH_ROWS, rows))
        self.projections = [np.zeros((0, 0)) for _ in terms]
        self.sketches = [[np.zeros((_SKETCH_ROWS, 0)) for _ in terms] for _ in range(2)]
        """Of TW, and then of TᵀW."""
        self.basis_size = 0
        self.release()

    @property
    def size(self) -> int:
        return len(self.projections[0])

    def start(self, basis: Array) -> None:
        """Take the orthonormal `basis` as the first columns. It has only grown since the last time."""
        for start in range(self.basis_size, basis.shape[1], _PANEL):
            self._basis = basis[:, : start + _PANEL]
            self._project(self._basis[:, start:])
            self.basis_size = self.size
        self._basis = basis

    def release(self) -> None:
        """Let go of all long vectors until the next `start`. What is known of the basis stays."""
        size, rows = self.basis_size, self._sketch.shape[1]
        self._basis = np.zeros((rows, 0))
        self._further: list[Array] = []
        self.projections = [projection[:size, :size] for projection in self.projections]
        self.sketches = [[sketch[:, :size] for sketch in sketches] for sketches in self.sketches]

    def sketch(self, functionals: Array) -> Array:
        """A few random sums of their rows, which nearly keep the lengths of the columns and their angles."""
        return self._sketch @ functionals

    def tested(self, functionals: Array) -> Array:
        return np.vstack([block.T @ functionals for block in (self._basis, *self._further)])

    def coordinates(self, states: Array) -> Array:
        return self.tested(self._norm.apply(states))

    def expanded(self, coordinates: Array) -> Array:
        states, start = self._basis @ coordinates[: self.basis_size], self.basis_size
        for block in self._further:
            # In place, since a long temporary costs as much as the product.
            dgemm(1.0, coordinates[start : start + block.shape[1]].T, block.T, 1.0, states.T, overwrite_c=True)
            start += block.shape[1]
        return states

    def extend(self, block: Array) -> None:
        """Add what is new in `block`, which may be overwritten."""
        block = np.ascontiguousarray(block)
        images = self._norm.apply(block)
        sizes = np.sqrt(np.abs(pairwise_inner(block, images))) + UNDERFLOW
        block -= self.expanded(self.tested(images))
        images = self._norm.apply(block)
        mix = _inverse_root(block.T @ images / sizes / sizes[:, None], _INDEPENDENCE) / sizes[:, None]
        # After cancellation, the rounding errors in the direction of the old vectors stand out.
        images = images @ mix
        block = block @ mix
        block -= self.expanded(self.tested(images))
        block = block @ _inverse_root(block.T @ images, 0.5)
        del images
        if block.shape[1]:
            self._further.append(block)
            self._project(block)

    def _project(self, new: Array) -> None:
        """For the last columns."""
        old, new = self.size, np.ascontiguousarray(new)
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
