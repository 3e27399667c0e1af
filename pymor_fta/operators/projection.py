"""Affine sums projected by pyMOR's `project`, with the envelopes of what it computes."""

from collections.abc import Sequence

import numpy as np
from pymor.algorithms.projection import project
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.linalg.actions import matrix_operator
from pymor_fta.linalg.blocks import entry_sizes
from pymor_fta.linalg.matrices import columns_of, dense, has_entries
from pymor_fta.linalg.vectors import Vectors
from pymor_fta.operators.affine import Affine
from pymor_fta.types import ROUNDING_BIAS, Array, Block, Matrix

# The columns of a basis whose envelopes are formed at a time, and the rows that are summed at a time.
_PANEL, _ROWS = 32, 2048


def project_affine(affine: Affine, test: Block | None, trial: Block | None) -> Affine:
    """testᵀ `affine` trial, with dense terms and their envelopes. A basis that is None is the identity."""
    shape = tuple(
        size if basis is None else basis.shape[1] for size, basis in zip(affine.shape, (test, trial), strict=True)
    )
    if not all(shape) or not affine.terms:
        return affine.map(lambda _: np.zeros(shape), (shape[0], shape[1]))
    bases = [None if basis is None else _as_vector_array(basis) for basis in (test, trial)]
    # Term by term, since pyMOR would add up those without a coefficient.
    terms = tuple(np.array(dense(project(matrix_operator(term), *bases).matrix)) for term in affine.terms)
    envelopes = tuple(
        np.abs(term) + _projected_envelope(whole, envelope, test, trial)
        for term, whole, envelope in zip(terms, affine.terms, affine.magnitudes, strict=True)
    )
    return Affine(affine.name, (shape[0], shape[1]), affine.coefficients, terms, envelopes)


class GrowingProjection:
    """`project_affine` on arrays that only ever gain columns. It does the work for each pair of columns once."""

    def __init__(self, affine: Affine, mirrored: Sequence[bool]) -> None:
        """Terms that are `mirrored` are symmetric, and are projected on one basis."""
        self._affine, self._mirrored = affine, mirrored
        self._known = np.zeros((len(affine.terms), 2, 0, 0))

    def on(self, test: Array, trial: Array) -> Affine:
        old, size, affine = self._known.shape[2], trial.shape[1], self._affine
        if size > old:
            known = np.pad(self._known, [(0, 0), (0, 0), (0, size - old), (0, size - old)])
            for summand, mirrored, pair in zip(affine.summands, self._mirrored, known, strict=True):
                one = Affine.merged(affine.name, affine.shape, [summand])
                columns = project_affine(one, test, trial[:, old:])
                pair[:, :, old:] = columns.terms[0], columns.magnitudes[0]
                rows = columns if mirrored else project_affine(one.T, trial[:, :old], test[:, old:])
                pair[:, old:, :old] = np.array([rows.terms[0], rows.magnitudes[0]])[:, :old].mT
            self._known = known
        terms, envelopes = (tuple(self._known[:, part, :size, :size].copy()) for part in (0, 1))
        return Affine(affine.name, (size, size), affine.coefficients, terms, envelopes)


def _as_vector_array(basis: Block) -> VectorArray:
    return basis.array if isinstance(basis, Vectors) else NumpyVectorSpace.make_array(basis)


def _projected_envelope(term: Matrix, envelope: Matrix, test: Block | None, trial: Block | None) -> Array:
    """The size of the rounding errors in WᵀTV, for the `term` T and its `envelope` M.

    Each row of TV is off by rounding in M|V|. Over the rows those errors add up in squares, but for their bias WᵀMV.
    The sum over the rows is off by rounding in |W|ᵀ|TV|. Of `Vectors` only the lengths are known, and the
    Cauchy–Schwarz inequality covers all three.
    """
    if trial is None and test is not None and has_entries(envelope):
        return (envelope.T @ entry_sizes(test)).T
    if trial is None:
        return columns_of(envelope) if test is None else entry_sizes(test).T @ columns_of(envelope)
    if test is None or isinstance(test, Vectors):
        images = envelope @ abs(trial)
        return images if test is None else entry_sizes(test).T @ images
    parts = []
    for columns in np.array_split(trial, -(-trial.shape[1] // _PANEL), axis=1):
        sums = _products_of(np.abs, test, term @ columns)
        sizes = envelope @ np.abs(columns)
        bias = test.T @ (envelope @ columns if has_entries(envelope) else sizes)
        parts.append(sums + np.sqrt(_products_of(np.square, test, sizes)) + ROUNDING_BIAS * np.abs(bias))
    return np.hstack(parts)


def _products_of(function: np.ufunc, left: Array, right: Array) -> Array:
    """f(left)ᵀ f(right), without a copy of either."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for start in range(0, len(left), _ROWS):
        total += function(left[start : start + _ROWS]).T @ function(right[start : start + _ROWS])
    return total
