"""The rows that a factor keeps: without those that vanish, by parts of the split norm, and the weightiest first."""

from typing import NamedTuple

import numpy as np

from pymor_fta.estimators.online.residuals import Residual
from pymor_fta.estimators.online.split_norm import RowParts
from pymor_fta.types import Array

# Later vectors of a greedy basis get smaller coefficients. This guess only orders the rows.
_DECAY = 1e-4
# The factor on the errors that the computed shares show, and the largest error that is worth it.
_SAFETY, _MAX_ERROR = 4, 1e-3


class Shares(NamedTuple):
    """The `matrices` of the parts of the split norm, which add up to the identity, and where to `cut` their factors."""

    matrices: Array
    cut: float


def arranged(residual: Residual, directions: Array, shares: Shares | None) -> Residual:
    """The `residual` less its part in the orthonormal `directions`. The `shares` split its norm."""
    decay = np.geomspace(1, _DECAY, residual.E.shape[1])
    terms = [term * decay for term in residual.E.terms + residual.A.terms]
    terms += [*residual.B.terms, *residual.forcing.terms]
    columns = np.hstack([directions[:, :0], *(term / size for term in terms if (size := np.linalg.norm(term)))])
    complement = np.linalg.qr(directions, 'complete')[0][:, directions.shape[1] :]
    # Unlike the SVD, the QR factorisation keeps small columns in its span.
    span, coordinates = np.linalg.qr(complement.T @ columns)
    rows = (complement @ span).T
    if shares is None or not len(rows) or (split := split_rows(rows @ shares.matrices @ rows.T, shares.cut)) is None:
        return residual.rotated(_by_weight(coordinates) @ rows)
    factors = [_by_weight(factor @ coordinates) @ factor for factor in split[0]]
    return residual.rotated(np.vstack(factors) @ rows, split[1])


def split_rows(shares: Array, cut: float) -> tuple[list[Array], RowParts] | None:
    """A factor of each of the `shares`, which add up to the identity, without its eigenvalues below `cut`.

    Exact shares would be semidefinite and leave nothing of the identity. What they show of either joins the tail. If
    that is much, the rows are not split.
    """
    values, vectors = np.linalg.eigh(shares)
    sums = np.linalg.eigvalsh(shares.sum(axis=0))
    if not max(-values.min(), np.abs(sums - 1).max()) < _MAX_ERROR:
        return None
    lack = cut + _SAFETY * float(max(-values.min(), 1 - sums[0], 0))
    roots = (vectors * np.sqrt(np.abs(values))[:, None, :]).transpose(0, 2, 1)
    factors = [root[kept] for root, kept in zip(roots, values > cut, strict=True)]
    index = np.repeat(np.arange(len(factors)), [len(factor) for factor in factors])
    # The tail refers to the rows that are kept, which lack that much in each part.
    return factors, RowParts(index, lack / (1 - (len(factors) + 1) * lack))


def _by_weight(columns: Array) -> Array:
    """The rotation that puts the rows of the wide matrix `columns` in order of falling norm."""
    return np.linalg.svd(columns, full_matrices=False)[0].T
