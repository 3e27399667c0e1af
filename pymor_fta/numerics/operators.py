"""Between pyMOR's Operators and affine sums of matrices."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.algorithms.simplify import expand
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.exceptions import NoMatchingRuleError
from pymor.operators.constructions import (
    ConcatenationOperator,
    IdentityOperator,
    LincombOperator,
    VectorArrayOperator,
    ZeroOperator,
)
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.sparse.linalg import LinearOperator

from pymor_fta.numerics.affine import Affine, Summand
from pymor_fta.numerics.coefficients import Coefficient, as_functional, split_constant
from pymor_fta.numerics.matrices import dense, has_entries
from pymor_fta.numerics.types import Array, Matrix

MatrixHook = Callable[[Operator], Matrix | None]

# Up to this many rows or columns, an operator that hides its entries is applied to the unit vectors.
_THIN = 64


def to_array(vectors: VectorArray) -> Array:
    """A copy of the entries, of shape (dim, len)."""
    return np.array(vectors.to_numpy()) if len(vectors) else np.zeros((vectors.dim, 0))


def to_vectors(space: VectorSpace, array: Array) -> VectorArray:
    """A copy of the columns of `array` as vectors of `space`."""
    return space.from_numpy(np.array(array, order='F')) if array.shape[1] else space.empty()


class OperatorAction(LinearOperator):
    """A multiple of a pyMOR Operator that hides its entries, acting on arrays."""

    def __init__(self, operator: Operator, scale: float = 1.0, mu: Mu | None = None) -> None:
        super().__init__(float, (operator.range.dim, operator.source.dim))
        self.operator, self.scale, self.mu = operator, scale, mu

    def _matmat(self, block: Array) -> Array:
        return self.scale * to_array(self.operator.apply(to_vectors(self.operator.source, block), mu=self.mu))

    def _rmatmat(self, block: Array) -> Array:
        return self.scale * to_array(self.operator.apply_adjoint(to_vectors(self.operator.range, block), mu=self.mu))

    def _rmatvec(self, vector: Array) -> Array:
        return self._rmatmat(vector.reshape(-1, 1))


class _ParametricAction(OperatorAction):
    def bind(self, mu: Mu, times: Array) -> list[Matrix]:
        if 't' in self.operator.parameters:
            return [OperatorAction(self.operator, self.scale, mu.at_time(t)) for t in times]
        return [OperatorAction(self.operator.assemble(mu), self.scale, mu)]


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


class _SplitOperator(LincombOperator):
    """A sum that remembers the `Affine` that it was made from, with its envelopes. A changed copy does not."""

    _origin: Affine | None = None


def to_operator(affine: Affine) -> Operator:
    """A separable sum as an Operator between NumPy spaces. `to_affine` gives it back."""
    if not affine.terms:
        return ZeroOperator(*map(NumpyVectorSpace, affine.shape))
    terms, coefficients = map(matrix_operator, affine.terms), map(as_functional, affine.coefficients)
    operator = _SplitOperator(list(terms), list(coefficients), name='LincombOperator')
    operator._origin = affine
    return operator


def to_affine(operator: Operator, name: str, hook: MatrixHook | None = None) -> Affine:
    """Split `operator` into coefficients and terms. A term is a matrix of its own wherever its entries can be had."""
    if isinstance(operator, _SplitOperator) and operator._origin is not None:
        return operator._origin.renamed(name)
    pairs = []
    for scale, coefficient, part in _summands(operator, name):
        if not np.isfinite(scale):
            raise ValueError(f'{name}: a coefficient is NaN or infinite.')
        if part.parametric:
            pairs.append((coefficient, _ParametricAction(part, scale)))
        elif (matrix := _entries(part, hook)) is None:
            pairs.append((coefficient, OperatorAction(part, scale)))
        elif matrix.shape != (part.range.dim, part.source.dim):
            raise ValueError(f'{name}: the matrix of {part.name} has the shape {matrix.shape}, unlike the operator.')
        else:
            pairs.append((coefficient, real_matrix(matrix, name) * scale))
    return Affine.merged(name, (operator.range.dim, operator.source.dim), (Summand(*pair) for pair in pairs))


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
        matrix = sp.csr_array(matrix.astype(float), copy=True)
        matrix.sum_duplicates()
    else:
        matrix = np.array(dense(matrix), dtype=float)
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise ValueError(f'{name}: the entries must be finite, but there is a NaN or an infinity.')
    return matrix


def _summands(operator: Operator, name: str) -> Iterator[tuple[float, Coefficient, Operator]]:
    if operator.parametric and not isinstance(operator, LincombOperator):
        operator = expand(operator)
    if isinstance(operator, LincombOperator):
        for value, part in zip(operator.coefficients, operator.operators, strict=True):
            try:
                scale, coefficient = split_constant(value)
            except ValueError as error:
                raise ValueError(f'{name}: {error}.') from error
            for inner_scale, inner_coefficient, summand in _summands(part, name):
                yield scale * inner_scale, coefficient + inner_coefficient, summand
    elif not isinstance(operator, ZeroOperator):
        yield 1.0, (), operator


def _entries(operator: Operator, hook: MatrixHook | None) -> Matrix | None:
    if hook is not None and (matrix := hook(operator)) is not None:
        return matrix
    if isinstance(operator, NumpyMatrixOperator | MatrixOperator) and has_entries(operator.matrix):
        return operator.matrix
    if isinstance(operator, IdentityOperator):
        return sp.eye_array(operator.source.dim)
    if isinstance(operator, VectorArrayOperator):
        return to_array(operator.array).T if operator.adjoint else to_array(operator.array)
    if (matrix := _ngsolve_entries(operator)) is not None:
        return matrix
    if operator.source.dim != operator.range.dim and min(operator.source.dim, operator.range.dim) <= _THIN:
        return dense(OperatorAction(operator))
    if isinstance(operator, ConcatenationOperator):
        factors = [_entries(factor, hook) for factor in operator.operators]
        return None if any(factor is None for factor in factors) else _product(factors)
    try:
        return to_matrix(operator)
    except (NoMatchingRuleError, NotImplementedError):
        return None


def _ngsolve_entries(operator: Operator) -> Matrix | None:
    # The classes are told by name, since importing pyMOR's binding would load NGSolve.
    if 'NGSolveMatrixOperator' not in (kind.__name__ for kind in type(operator).__mro__):
        return None
    if not hasattr(operator.matrix, 'COO') or operator.matrix.height != operator.range.dim:
        return None
    rows, columns, values = (np.array(part) for part in operator.matrix.COO())
    return sp.csr_array((values, (rows, columns)), shape=(operator.range.dim, operator.source.dim))


def _product(factors: list[Matrix]) -> Matrix:
    return factors[0] if len(factors) == 1 else factors[0] @ _product(factors[1:])


def constrained_rows(space: VectorSpace) -> Array:
    """The unknowns that the space's own solver holds at zero, whatever the matrix says."""
    if type(space).__name__ != 'NGSolveVectorSpace':
        return np.zeros(0, dtype=int)
    return np.flatnonzero(~np.repeat(np.array(list(space.V.FreeDofs()), dtype=bool), space.value_dim))
