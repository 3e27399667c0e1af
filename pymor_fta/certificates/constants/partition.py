"""The parts V_q of the energy norm V = Σ reference_q S_q, one for each term of A, and the rows that measure them.

A factor of a residual keeps its rows part by part, the weightiest first, and without those that vanish.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf

from pymor_fta.certificates.constants.stability import Enclosure
from pymor_fta.certificates.reduced.residuals import Residual, RowParts
from pymor_fta.linalg.matrices import is_zero, submatrix
from pymor_fta.linalg.spectra import Norm
from pymor_fta.operators.span import Pairing
from pymor_fta.types import Array, Block, Matrix

# Each part costs solves offline and rows online.
_MAX_PARTS = 20
# Coefficients whose ratios differ by less than this gain little, and so do terms that are all nearly multiples of V.
_LEAST_CONTRAST, _LEAST_WHOLE = 2.0, 0.1
# The least pivot of a factor is the first number over the contrast, within these limits. The tail then adds about 1%.
_LOSS, _CUTS = 3e-4, (2e-11, 3e-7)
# The local parts have at most this share of the rows together.
_LOCAL_SHARE = 0.35
# Later vectors of a greedy basis get smaller coefficients. This guess only orders the rows.
_DECAY = 1e-4
# The factor on what the factors of the shares are seen to miss, and the most that is worth it.
_SAFETY, _MAX_ERROR = 4, 1e-3

# The result of `split_rows` for the shares on some orthonormal rows. It is None where the norm is not split.
Splitter = Callable[[Array], tuple[list[Array], RowParts] | None]


@dataclass(frozen=True, eq=False)
class Partition:
    """V_q = reference_q (S_q − end_q V) / whole, for the terms `parts` of the `enclosure`."""

    norm: Norm
    enclosure: Enclosure
    terms: Sequence[Matrix]
    parts: Array
    cut: float
    """The least pivot, against V, that the factor of a part keeps."""

    @classmethod
    def if_useful(cls, norm: Norm, enclosure: Enclosure, terms: Sequence[Matrix], table: Array | None) -> Self | None:
        """`table` has the coefficients at the typical parameters, if those are known."""
        parts = np.array([q for q, term in enumerate(terms) if enclosure.reference[q] and not is_zero(term)], int)
        if not (1 < len(parts) <= _MAX_PARTS and _LEAST_WHOLE < enclosure.whole < np.inf):
            return None
        contrast = np.inf
        if table is not None and ((ratios := table[:, parts] / enclosure.reference[parts]) > 0).all():
            contrast = float((ratios.max(axis=1) / ratios.min(axis=1)).max())
        if contrast < _LEAST_CONTRAST or not any(enclosure.coefficients[q] for q in parts):
            return None
        return cls(norm, enclosure, terms, parts, float(np.clip(_LOSS / contrast, *_CUTS)))

    def local_terms(self) -> dict[int, tuple[Array, Matrix]]:
        """For the smallest parts, the rows in which their term is not zero, and the term in those."""
        supports = {
            q: np.flatnonzero(abs(self.terms[q]).sum(axis=1)) for q in self.parts.tolist() if sp.issparse(self.terms[q])
        }
        smallest = sorted(supports, key=lambda q: len(supports[q]))
        totals = np.cumsum([len(supports[q]) for q in smallest])
        local = smallest[: int((totals <= _LOCAL_SHARE * self.norm.matrix.shape[0]).sum())]
        return {q: (supports[q], submatrix(self.terms[q], supports[q], supports[q])) for q in local}


class PartProducts:
    """The products V⁻¹, and V⁻¹ V_q V⁻¹ for each part, of the functionals of one growing span.

    Each part takes a solve. A local one is spared it, since its few rows of the states V⁻¹r can be kept.
    """

    def __init__(self, partition: Partition) -> None:
        self._partition, self.count = partition, 1 + len(partition.parts)
        self._local_terms = partition.local_terms()
        self._states = {q: np.zeros((len(rows), 0)) for q, (rows, _) in self._local_terms.items()}

    def __call__(self, known: int, functionals: Block, pair: Pairing) -> Iterator[Array]:
        partition, enclosure = self._partition, self._partition.enclosure
        states = partition.norm.riesz(functionals)
        yield (whole := pair(states))
        for q in partition.parts:
            if q in self._local_terms:
                rows, term = self._local_terms[q]
                self._states[q] = kept = np.hstack([self._states[q][:, :known], states[rows]])
                products = kept.T @ (term @ kept[:, known:])
            else:
                products = pair(partition.norm.riesz(partition.terms[q] @ states))
            yield (products - whole * enclosure.ends[q]) * (enclosure.reference[q] / enclosure.whole)


def arranged(residual: Residual, directions: Array, split: Splitter) -> Residual:
    """The `residual`, less its part in the orthonormal `directions`."""
    complement = np.linalg.qr(directions, 'complete')[0][:, directions.shape[1] :]
    # Unlike the SVD, the QR factorisation keeps small columns in its span.
    span, coordinates = np.linalg.qr(complement.T @ _weighted_columns(residual))
    rows = (complement @ span).T
    if not len(rows) or (found := split(rows)) is None:
        return residual.rotated(_by_weight(coordinates) @ rows)
    factors, parts = found
    return residual.rotated(np.vstack([_by_weight(factor @ coordinates) @ factor for factor in factors]) @ rows, parts)


def split_rows(shares: Array, cut: float) -> tuple[list[Array], RowParts] | None:
    """A factor of each of the `shares`, which add up to the identity, down to pivots of the size `cut`.

    What a factor misses of its share joins the tail, and so does what the shares miss of the identity. If that is much,
    the rows are not split.
    """
    sums = np.linalg.eigvalsh(shares.sum(axis=0))
    factors = [_pivoted_root(share, cut) for share in shares]
    missed = max(np.linalg.norm(share - factor.T @ factor) for share, factor in zip(shares, factors, strict=True))
    if not max(missed, np.abs(sums - 1).max()) < _MAX_ERROR:
        return None
    short_of_identity = 1 - sums[0]
    lack = _SAFETY * float(max(missed, short_of_identity))
    index = np.repeat(np.arange(len(factors)), [len(factor) for factor in factors])
    # The tail refers to the rows that are kept, which lack that much in each part.
    total_lack = (len(factors) + 1) * lack
    return factors, RowParts(index, lack / (1 - total_lack))


def _weighted_columns(residual: Residual) -> Array:
    E, A = residual.E, residual.A
    terms = [term * np.geomspace(1, _DECAY, E.shape[1]) for term in E.terms + A.terms]
    terms += residual.B.terms + residual.forcing.terms
    return np.hstack([np.zeros((E.shape[0], 0)), *(term / size for term in terms if (size := np.linalg.norm(term)))])


def _pivoted_root(matrix: Array, least_pivot: float) -> Array:
    """The leading rows of a Cholesky factor with pivoting, with its columns in the order of `matrix`."""
    if not matrix.diagonal().max() > least_pivot:
        return matrix[:0]
    factor, pivots, rank, _ = dpstrf(matrix, tol=least_pivot)
    return np.triu(factor[:rank])[:, np.argsort(pivots)]


def _by_weight(columns: Array) -> Array:
    """The rotation that puts the rows of the wide matrix `columns` in order of falling norm."""
    return np.linalg.svd(columns, full_matrices=False)[0].T
