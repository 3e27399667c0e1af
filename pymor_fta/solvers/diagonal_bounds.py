"""Diagonal matrices above and below a sparse one. They stand in for a dense inverse, and suit any units."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pymor_fta.solvers.matrices import is_diagonal
from pymor_fta.solvers.spectra import is_definite
from pymor_fta.types import EPSILON, Array, Matrix

_INVERSE_ITERATIONS = 12


def diagonal_above(envelope: Matrix, scales: Array | None = None) -> Array:
    """A d with |v|ᵀ `envelope` |v| ≤ Σ dᵢvᵢ², from its sums in the units `scales`, by default those of its diagonal."""
    if scales is None:
        scales = np.sqrt(envelope.diagonal())
        scales = np.where(scales > 0, scales, 1)
    row_sums, column_sums = envelope @ (1 / scales), envelope.T @ (1 / scales)
    return scales * (row_sums + column_sums) / 2


def diagonal_below(matrix: Matrix, solve: Callable[[Array], Array]) -> Array:
    """A multiple d of the diagonal with Σ dᵢvᵢ² ≤ vᵀ `matrix` v, or zero. `solve` inverts the symmetric `matrix`.

    Inverse iteration proposes it, and a Cholesky factor proves it.
    """
    diagonal = matrix.diagonal()
    if is_diagonal(matrix) or not (diagonal > 0).all():
        return diagonal * (diagonal > 0).all()
    scales = np.sqrt(diagonal)[:, None]
    vector = np.random.default_rng(0).standard_normal(scales.shape)
    for _ in range(_INVERSE_ITERATIONS):
        vector = scales * solve(scales * vector / np.linalg.norm(vector))
    share = 0.8 / np.linalg.norm(vector)
    while share > EPSILON:
        if is_definite(matrix - sp.diags_array(share * diagonal), diagonal):
            return share * diagonal
        share /= 4
    return 0 * diagonal


def scaled_norm(envelope: Matrix, rows: Array, columns: Array) -> float:
    """A bound on the spectral norm of the nonnegative `envelope` with factors on its `rows` and `columns`.

    The square is the largest eigenvalue of a nonnegative matrix, and no such one exceeds the largest ratio of the
    image of a positive vector to that vector. A few steps of the power method make the ratios nearly equal.
    """
    vector, square = np.ones(len(columns)), np.inf
    for _ in range(4):
        image = columns * (envelope.T @ (rows**2 * (envelope @ (columns * vector))))
        if not 0 < (largest := image.max(initial=0)) < np.inf:
            return 0.0 if largest == 0 else np.inf
        square, vector = min(square, (image / vector).max()), np.maximum(image / largest, EPSILON)
    return float(np.sqrt(square))
