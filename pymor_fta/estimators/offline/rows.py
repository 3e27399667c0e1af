"""The rows that a factor keeps: without those that vanish, by parts of the split norm, and the weightiest first."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from pymor_fta.estimators.online.residuals import Residual
from pymor_fta.estimators.online.split_norm import RowParts
from pymor_fta.types import Array

# Later vectors of a greedy basis get smaller coefficients. This guess only orders the rows.
_DECAY = 1e-4
# The factor on what the factors of the shares are seen to miss, and the most that is worth it.
_SAFETY, _MAX_ERROR = 4, 1e-3


class Shares(NamedTuple):
    """The parts of the split norm, and the least pivot that their factors keep."""

    on: Callable[[Array], Array]
    """Their matrices on some orthonormal rows, which add up to the identity."""
    cut: float


def arranged(residuals: list[Residual], directions: Array, shares: Shares | None) -> list[Residual]:
    """The `residuals` of one span, less their part in the orthonormal `directions`. The `shares` split their norm."""
    groups = (
        [residuals] if all(_same_operators(residuals[0], other) for other in residuals) else [[r] for r in residuals]
    )
    complement = np.linalg.qr(directions, 'complete')[0][:, directions.shape[1] :]
    results = []
    for group in groups:
        rows, parts = _rows(_weighted_columns(group), complement, shares)
        results += [residual.rotated(rows, parts) for residual in group]
    return results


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
    lack = _SAFETY * float(max(missed, 1 - sums[0]))
    index = np.repeat(np.arange(len(factors)), [len(factor) for factor in factors])
    # The tail refers to the rows that are kept, which lack that much in each part.
    return factors, RowParts(index, lack / (1 - (len(factors) + 1) * lack))


def _rows(columns: Array, complement: Array, shares: Shares | None) -> tuple[Array, RowParts | None]:
    # Unlike the SVD, the QR factorisation keeps small columns in its span.
    span, coordinates = np.linalg.qr(complement.T @ columns)
    rows = (complement @ span).T
    if shares is None or not len(rows) or (split := split_rows(shares.on(rows), shares.cut)) is None:
        return _by_weight(coordinates) @ rows, None
    return np.vstack([_by_weight(factor @ coordinates) @ factor for factor in split[0]]) @ rows, split[1]


def _same_operators(first: Residual, second: Residual) -> bool:
    """That is so for the two sweeps of a symmetric system, which can then share their rows."""
    return all(map(np.array_equal, first.E.terms + first.A.terms, second.E.terms + second.A.terms))


def _weighted_columns(group: list[Residual]) -> Array:
    E, A = group[0].E, group[0].A
    terms = [term * np.geomspace(1, _DECAY, E.shape[1]) for term in E.terms + A.terms]
    terms += [term for residual in group for term in residual.B.terms + residual.forcing.terms]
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
