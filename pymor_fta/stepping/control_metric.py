"""The weights of the cost: their checks, and the coordinates in which the control norm is Euclidean."""

import numpy as np

from pymor_fta.linalg.matrices import combine, dense, has_entries, is_diagonal, is_nearly_symmetric, symmetric_part
from pymor_fta.linalg.spectra import is_semidefinite
from pymor_fta.operators.affine import AffineTable
from pymor_fta.types import Array, Matrix

_SYMMETRY_TOLERANCE = 1e-10


def symmetric_weight(term: Matrix, name: str) -> Matrix:
    """The symmetric part of a term that is symmetric up to rounding."""
    if not has_entries(term):
        return term
    if not (is_nearly_symmetric(term) or abs(term - term.T).max() <= _SYMMETRY_TOLERANCE * abs(term).max()):
        raise ValueError(f'{name} must be symmetric.')
    return symmetric_part(term)


def check_semidefinite(weight: AffineTable, name: str, semidefinite_terms: bool) -> None:
    """Raise unless `weight` is positive semidefinite in every step."""
    if not weight.terms or (semidefinite_terms and (weight.table >= 0).all()):
        return
    for row in np.unique(weight.table, axis=0):
        matrix = combine(row, weight.terms)
        if not has_entries(matrix):
            # Without entries only the sign of the coefficients can be checked.
            if (row >= 0).all():
                continue
            matrix = dense(matrix)
        if not is_semidefinite(matrix):
            raise ValueError(f'{name} must be positive semidefinite, but it has a negative eigenvalue.')


def weight_root(weight: Array) -> Array:
    """Columns F with FᵀWF = I that span the range of each small semidefinite W in a stack. The others are zero."""
    scales = np.sqrt(np.maximum(np.diagonal(weight, axis1=-2, axis2=-1), 0))
    scales = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
    if np.count_nonzero(weight) == np.count_nonzero(scales):
        return scales[..., None] * np.eye(weight.shape[-1])
    values, vectors = np.linalg.eigh(weight * scales[..., :, None] * scales[..., None, :])
    kept = values > 1e-15 * weight.shape[-1]
    return scales[..., :, None] * vectors * (kept / np.sqrt(np.where(kept, values, 1)))[..., None, :]


class ControlMetric:
    """Maps controls of shape (m, K) to vectors of length Km whose Euclidean norm is (Σ τ uᵀRu)^½."""

    def __init__(self, weight: AffineTable, widths: Array, diagonal: bool) -> None:
        self.steps, self.inputs, self.steady = len(widths), weight.shape[0], weight.steady
        self._widths = widths[:, None, None]
        self._weight, self._diagonal = weight, diagonal
        if diagonal:
            entries = weight.table @ np.reshape([term.diagonal() for term in weight.terms], (-1, self.inputs))
            if not (entries > 0).all():
                raise not_definite()
            self._root = np.sqrt(self._widths * entries[:, :, None])
            self._inverse = 1 / self._root
        else:
            stack = symmetric_stack(weight)
            try:
                root = np.linalg.cholesky(stack, upper=True)
            except np.linalg.LinAlgError:
                raise not_definite() from None
            if (root.diagonal(axis1=1, axis2=2) ** 2 <= 1e-15 * stack.diagonal(axis1=1, axis2=2)).any():
                raise not_definite()
            self._root, self._inverse = root * np.sqrt(self._widths), np.linalg.inv(root) / np.sqrt(self._widths)

    @property
    def condition(self) -> float:
        """By how much a relative change of the entries of R can change the norm, in any units of the inputs."""
        envelope = self._weight.magnitude
        if self._diagonal:
            entries = envelope.table @ np.reshape([term.diagonal() for term in envelope.terms], (-1, self.inputs))
            return float((entries[:, :, None] * self._widths * self._inverse**2).max())
        inverse = np.abs(self._inverse)
        sums = inverse.transpose(0, 2, 1) @ (envelope.stack() @ inverse.sum(axis=2, keepdims=True))
        return float((self._widths * sums).max())

    @property
    def roots_below(self) -> Array:
        """Numbers r of shape (K, m) with Σ (r u)² ≤ Σ τ uᵀRu for all controls. They are zero if none are known."""
        if self._diagonal:
            return self._root[:, :, 0]
        # Cauchy–Schwarz on the rows of the inverse root, in the units of their lengths.
        lengths = np.linalg.norm(self._inverse, axis=2)
        even = np.abs(self._inverse) / lengths[:, :, None]
        return 1 / (lengths * np.sqrt((even @ even.sum(axis=1)[:, :, None]).max(axis=1)))

    def coordinates(self, control: Array) -> Array:
        inputs = control.T[:, :, None]
        return (self._root * inputs if self._diagonal else self._root @ inputs).ravel()

    def control(self, coordinates: Array) -> Array:
        return np.ascontiguousarray(self.inputs_of(coordinates[:, None])[:, :, 0].T)

    def inputs_of(self, block: Array) -> Array:
        """The inputs of shape (K, m, columns) for a block of coordinates."""
        block = block.reshape(self.steps, self.inputs, block.shape[1])
        return self._inverse * block if self._diagonal else self._inverse @ block

    def unit_inputs(self, step: int | slice) -> Array:
        """The inputs in one step, of shape (m, m), that its m coordinates stand for. A slice gives a stack."""
        return np.eye(self.inputs) * self._inverse[step] if self._diagonal else self._inverse[step]

    def gradient(self, pairings: Array, envelopes: bool = False) -> Array:
        """The coordinates of R⁻¹b for `pairings` b = Bᵀp of shape (K, m, columns). With `envelopes`, their size."""
        inverse = np.abs(self._inverse) if envelopes else self._inverse
        block = inverse * pairings if self._diagonal else inverse.transpose(0, 2, 1) @ pairings
        return (self._widths * block).reshape(self.steps * self.inputs, pairings.shape[2])

    def scaled(self, stack: Array) -> Array:
        """B R^(−½) in every step, for a `stack` of one or K matrices B."""
        inverse = self._inverse * np.sqrt(self._widths)
        return stack * inverse.transpose(0, 2, 1) if self._diagonal else stack @ inverse


def symmetric_stack(weight: AffineTable) -> Array:
    stack = weight.stack()
    return (stack + stack.transpose(0, 2, 1)) / 2


def all_diagonal(terms: tuple[Matrix, ...]) -> bool:
    return all(map(is_diagonal, terms))


def not_definite() -> ValueError:
    return ValueError(
        'control_weight must be positive definite at every time, but an eigenvalue is not positive. It may be zero '
        'altogether, if the rate_weight is positive definite.'
    )
