"""pyMOR's vectors as arrays, and its Operators as maps of arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.core.exceptions import LinAlgError
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.sparse.linalg import LinearOperator

from pymor_fta.solvers.matrices import dense, has_entries
from pymor_fta.types import Array, Matrix

# How a NumpyGenericOperator, and the linear part of an AffineOperator, say that they have no adjoint.
_NO_ADJOINT = ('adjoint mapping was not defined.', 'Operator not linear.')


class NoAdjointError(ValueError):
    """An operator cannot apply its transpose."""


def to_array(vectors: VectorArray) -> Array:
    """A copy of the entries, of shape (dim, len)."""
    return np.array(vectors.to_numpy()) if len(vectors) else np.zeros((vectors.dim, 0))


def to_vectors(space: VectorSpace, array: Array) -> VectorArray:
    """A copy of the columns of `array` as vectors of `space`."""
    return space.from_numpy(np.array(array, order='F')) if array.shape[1] else space.empty()


def real_matrix(value: Any, name: str) -> Matrix:
    """A copy with finite floating-point entries."""
    try:
        matrix = value if sp.issparse(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f'{name}: the rows of an array must have equal lengths.') from error
    if matrix.dtype.kind not in 'biuf':
        found = 'complex numbers' if matrix.dtype.kind == 'c' else type(value).__name__
        raise ValueError(f'{name}: expected real numbers, got {found}.')
    if sp.issparse(matrix) and matrix.ndim == 2:
        if matrix.dtype != float:
            # Repeated entries must not be added in their own type.
            triplets = sp.coo_array(matrix)
            matrix = sp.coo_array((triplets.data.astype(float), (triplets.row, triplets.col)), shape=matrix.shape)
        matrix = sp.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
    else:
        matrix = np.array(dense(matrix), dtype=float)
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise ValueError(f'{name}: the entries must be finite, but there is a NaN or an infinity.')
    return matrix


class OperatorAction(LinearOperator):
    """A multiple of a pyMOR Operator that hides its entries, acting on arrays.

    Errors call it `name`. Only a step matrix belongs to no single argument.
    """

    def __init__(self, operator: Operator, scale: float = 1.0, mu: Mu | None = None, name: str = 'A or E') -> None:
        super().__init__(float, (operator.range.dim, operator.source.dim))
        self.operator, self.scale, self.mu, self.name = operator, scale, mu, name

    def _matmat(self, block: Array) -> Array:
        return self._images(self.operator.apply, self.operator.source, block)

    def _rmatmat(self, block: Array) -> Array:
        return self._images(self.operator.apply_adjoint, self.operator.range, block)

    def _rmatvec(self, vector: Array) -> Array:
        return self._rmatmat(vector.reshape(-1, 1))

    def _images(self, apply: Callable, space: VectorSpace, block: Array) -> Array:
        try:
            images = apply(to_vectors(space, block.astype(np.result_type(block, float), copy=False)), mu=self.mu)
        except (NotImplementedError, LinAlgError, ValueError) as error:
            # This happens in `apply` too, inside an AdjointOperator.
            if not (isinstance(error, NotImplementedError) or str(error).endswith(_NO_ADJOINT)):
                raise
            raise NoAdjointError(
                f'{self.name}: an operator has no apply_adjoint, and its entries are not known. '
                'Implement apply_adjoint, or give the LTVModel a to_matrix hook.'
            ) from error
        # A Python float would leave single precision as it is.
        return np.float64(self.scale) * to_array(images)


class MatrixOperator(Operator):
    """A matrix as an Operator between any two spaces."""

    linear = True

    def __init__(self, matrix: Matrix, range: VectorSpace, source: VectorSpace, name: str | None = None) -> None:
        self.matrix, self.range, self.source, self.name = matrix, range, source, name

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return to_vectors(self.range, self.matrix @ to_array(U))

    def apply_adjoint(self, V: VectorArray, mu: Mu | None = None) -> VectorArray:
        return to_vectors(self.source, self.matrix.T @ to_array(V))


def matrix_operator(matrix: Matrix, range: VectorSpace | None = None, source: VectorSpace | None = None) -> Operator:
    """Wrap `matrix`, which the operator then owns. The spaces default to NumPy's."""
    range = NumpyVectorSpace(matrix.shape[0]) if range is None else range
    source = NumpyVectorSpace(matrix.shape[1]) if source is None else source
    if has_entries(matrix) and isinstance(range, NumpyVectorSpace) and isinstance(source, NumpyVectorSpace):
        return NumpyMatrixOperator(matrix)
    return MatrixOperator(matrix, range, source)
