"""Verified bounds on symmetric matrices: by multiples of another one, and by diagonal ones.

Lanczos proposes a bound. It counts only once a shifted matrix has a Cholesky factor, by Sylvester's law of inertia.
Diagonal bounds stand in for a dense inverse, and suit any units.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse as sp
from pymor.solvers.interface import Solver
from scipy.linalg.lapack import dpotrf

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.linalg.blocks import lengths, pairwise_inner
from pymor_fta.linalg.factors.choice import factorized, has_cholesky_factor
from pymor_fta.linalg.matrices import (
    alike,
    combine,
    dense,
    has_entries,
    is_diagonal,
    is_nearly_symmetric,
    is_zero,
    submatrix,
    symmetric_part,
)
from pymor_fta.types import EPSILON, Array, Block, Factor, Matrix, SingularError

# Taken off the diagonal before a factorisation, so that rounding cannot pass an indefinite matrix as definite.
_ROUNDING_MARGIN = 64 * EPSILON
_LANCZOS_STEPS = 30
_INVERSE_ITERATIONS = 12


def is_definite(matrix: Matrix, magnitude: Array | None = None) -> bool:
    """Whether the symmetric `matrix` is positive definite. `magnitude` is its diagonal before any cancellation."""
    diagonal = matrix.diagonal()
    margin = _ROUNDING_MARGIN * (np.abs(diagonal) if magnitude is None else magnitude)
    if not (diagonal > margin).all():
        return False
    if is_diagonal(matrix):
        return True
    if isinstance(matrix, np.ndarray):
        return not dpotrf(matrix - np.diag(margin), 1)[1]
    return has_cholesky_factor(symmetric_part(matrix - sp.diags_array(margin)))


def is_inner_product(matrix: Matrix) -> bool:
    """Whether `matrix` is symmetric up to errors of assembly, and positive definite."""
    return is_nearly_symmetric(matrix, 1e-10) and is_definite(symmetric_part(matrix))


def is_semidefinite(matrix: Matrix) -> bool:
    """Whether the symmetric `matrix` is positive semidefinite up to rounding."""
    diagonal = matrix.diagonal()
    if is_diagonal(matrix):
        return bool((diagonal >= 0).all())
    shift = 1e-11 * np.abs(diagonal) + 1e-14 * np.abs(diagonal).max()
    return is_definite(matrix + (np.diag(shift) if isinstance(matrix, np.ndarray) else sp.diags_array(shift)))


def semidefinite_defect(matrix: Matrix) -> Array | None:
    """A diagonal of the size of rounding that makes the symmetric `matrix` semidefinite, or None if there is none.

    It is zero if `matrix` is definite apart from rows and columns of zeros.
    """
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or not is_nearly_symmetric(matrix, 1e-12):
        return None
    support = np.flatnonzero(diagonal)
    if not is_zero(submatrix(abs(matrix), np.flatnonzero(diagonal == 0), slice(None))):
        return None
    block = symmetric_part(submatrix(matrix, support, support))
    for share in (0, 4 * _ROUNDING_MARGIN):
        if not len(support) or is_definite(combine([1, share], [block, sp.diags_array(diagonal[support])])):
            return share * diagonal
    return None


class Norm:
    """The norm of a symmetric positive definite `matrix`, with its dual."""

    def __init__(self, matrix: Matrix, solver: Solver | None = None) -> None:
        self.matrix, self._solver, self._cache = matrix, solver, Cache()
        self.refuted = False
        """Whether a vector has shown that a matrix without entries is not definite after all."""

    @property
    def knows_scales(self) -> bool:
        return has_entries(self.matrix)

    @property
    def row_scales(self) -> Array:
        """The norms of the unit vectors as a column, or a single one where they cannot be had."""
        return np.sqrt(self.matrix.diagonal())[:, None] if self.knows_scales else np.ones((1, 1))

    @lazy_property
    def diagonal_gain(self) -> float:
        """A bound on ‖v‖ in the norm of the diagonal alone, over ‖v‖."""
        return float(np.sqrt(self.upper_bound(sp.diags_array(self.matrix.diagonal(), format='csr'))))

    def solve_with(self, factor: Factor) -> None:
        """Use a `factor` of the matrix that exists already."""
        self._cache.get('factor', lambda: factor)

    def apply(self, block: Block) -> Block:
        return self.matrix @ block

    def riesz(self, block: Block) -> Block:
        try:
            return self._cache.get('factor', lambda: factorized(self.matrix, self._solver)).solve(block)
        except SingularError as error:
            raise SingularError(f'E, a product or the energy norm cannot be inverted ({error}).') from error

    def of(self, block: Block) -> Array:
        """The norm of each column."""
        squares = pairwise_inner(block, images := self.apply(block))
        if (squares < 0).any() and not has_entries(self.matrix):
            self.refuted |= bool((squares < -1e-6 * lengths(block) * lengths(images)).any())
        return np.sqrt(np.maximum(squares, 0))

    def dual_of(self, block: Block) -> Array:
        """The dual norm of each column."""
        return np.sqrt(np.abs(pairwise_inner(block, self.riesz(block))))

    def enclosure(self, matrix: Matrix) -> tuple[float, float]:
        """Numbers l and h with l ‖v‖² ≤ vᵀ `matrix` v ≤ h ‖v‖² for all v."""
        ritz_values = cache(lambda: self._ritz_values(symmetric_part(matrix)))
        return self._lower_bound(matrix, ritz_values), -self._lower_bound(-matrix, lambda: -ritz_values())

    def upper_bound(self, matrix: Matrix) -> float:
        return -self.lower_bound(-matrix)

    def lower_bound(self, matrix: Matrix) -> float:
        """A number at most a few percent below the least eigenvalue. It is −∞ where the entries are hidden."""
        return self._lower_bound(matrix, lambda: self._ritz_values(symmetric_part(matrix)))

    def _lower_bound(self, matrix: Matrix, ritz_values: Callable[[], Array]) -> float:
        if not (has_entries(matrix) and has_entries(self.matrix)):
            return -np.inf
        matrix, norm = alike([symmetric_part(matrix), self.matrix])
        if is_zero(matrix) or not matrix.shape[0]:
            return 0.0
        ratios = matrix.diagonal() / norm.diagonal()
        if is_zero(matrix - ratios[0] * norm) or (is_diagonal(matrix) and is_diagonal(norm)):
            return float(ratios.min())
        estimates = np.concatenate([ritz_values(), ratios])
        least, scale = float(estimates.min()), float(np.abs(estimates).max())

        def holds(bound: float) -> bool:
            return is_definite(matrix - bound * norm, np.abs(matrix.diagonal()) + abs(bound) * norm.diagonal())

        if least > 0.02 * scale:
            for share in (0.999, 0.95, 0.5):
                if holds(share * least):
                    return share * least
        # The bound is negative from here on. Its size grows until it holds, and then bisection wins some back.
        clearly_negative = least < -1e-8 * scale
        failed, growth = (-least, 1.02) if clearly_negative else (1e-14 * scale, 100.0)
        while not holds(-failed * growth):
            failed, growth = failed * growth, min(growth**4, 100.0)
            if not 0 < failed < 1e30 * scale:
                return -np.inf
        size = failed * growth
        while size > 1.1 * failed and size > 1e-7 * scale:
            middle = np.sqrt(size) * np.sqrt(failed)
            failed, size = (failed, middle) if holds(-middle) else (middle, size)
        return -float(size)

    def least_ratio(self, matrix: Matrix) -> float:
        """As `lower_bound`, which does not resolve a least eigenvalue that is far below the largest. This one does."""
        bound = self.lower_bound(matrix)
        if not (-np.inf < bound < 0 and is_definite(matrix := symmetric_part(matrix))):
            return bound
        return 1 / Norm(matrix, self._solver).upper_bound(self.matrix)

    def _ritz_values(self, matrix: Matrix) -> Array:
        vector = np.random.default_rng(0).standard_normal((matrix.shape[0], 1)) / self.row_scales
        basis = np.zeros((len(vector), min(_LANCZOS_STEPS, len(vector))), order='F')
        for j in range(basis.shape[1]):
            before = self.of(vector)[0]
            for _ in range(2):
                vector = vector - basis[:, :j] @ (basis[:, :j].T @ self.apply(vector))
            length = self.of(vector)[0]
            if not length > 1e-8 * before:
                basis = basis[:, :j]
                break
            basis[:, j : j + 1] = vector / length
            vector = self.riesz(matrix @ basis[:, j : j + 1])
        return np.linalg.eigvalsh(basis.T @ (matrix @ basis))


def operator_norm(matrix: Matrix, source: Matrix, dual_range: Matrix) -> float:
    """A bound on vᵀ `matrix` u over ‖v‖ ‖u‖, in the norms of the definite matrices `dual_range` and `source`."""
    matrix, finish = sp.csr_array(matrix), dense if isinstance(dual_range, np.ndarray) else sp.csr_array
    norm = Norm(finish(sp.block_diag([sp.csr_array(dual_range), sp.csr_array(source)])))
    return max(norm.upper_bound(finish(sp.block_array([[None, matrix], [matrix.T, None]]))), 0.0)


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
