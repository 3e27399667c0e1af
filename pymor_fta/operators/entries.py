"""The entries that pyMOR's operators should have by their construction, in double precision and with envelopes.

pyMOR's own `to_matrix` computes in the types of the factors. Nothing here is compared with `apply`: `copies` does that.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pymor.algorithms.to_matrix import to_matrix
from pymor.operators import constructions as pymor
from pymor.operators.block import BlockOperatorBase
from pymor.operators.interface import Operator
from pymor.operators.numpy import (
    NumpyCirculantOperator,
    NumpyHankelOperator,
    NumpyMatrixOperator,
    NumpyToeplitzOperator,
)
from scipy.sparse.linalg import inv as sparse_inverse

from pymor_fta.linalg.actions import MatrixOperator, real_matrix
from pymor_fta.linalg.matrices import combine, dense, has_entries, is_diagonal
from pymor_fta.linalg.vectors import to_array
from pymor_fta.operators.expansion import expand
from pymor_fta.types import Matrix

# An InverseOperator stands for a solve. Beyond this size, its dense matrix would cost more than it gains.
_MAX_INVERTED = 1000


class Entries(NamedTuple):
    """A matrix that is exact up to a few units of rounding in its envelope. None is the matrix's own absolute value."""

    matrix: Matrix
    envelope: Matrix | None = None

    @property
    def magnitude(self) -> Matrix:
        return abs(self.matrix) if self.envelope is None else self.envelope

    @property
    def T(self) -> 'Entries':
        return Entries(self.matrix.T, None if self.envelope is None else self.envelope.T)

    def scaled(self, scale: float) -> 'Entries':
        return Entries(self.matrix * scale, None if self.envelope is None else self.envelope * abs(scale))


class NoEntriesError(Exception):
    """The construction does not tell the entries, or not at a fair price."""


class Construction:
    """Builds the entries of an operator from those of its parts.

    Parameters
    ----------
    name
        The argument, for errors.
    entries_of
        Gives the entries of a part, or raises `NoEntriesError`.
    max_dense
        The most entries of a dense matrix that the operator itself does not hold.
    """

    def __init__(self, name: str, entries_of: Callable[[Operator], Entries], max_dense: float) -> None:
        self._name, self._entries_of, self._max_dense = name, entries_of, max_dense

    def entries(self, operator: Operator) -> Entries:
        shape = (operator.range.dim, operator.source.dim)
        match operator:
            case NumpyMatrixOperator() | MatrixOperator() if has_entries(operator.matrix):
                return self.of_matrix(operator.matrix)
            case pymor.IdentityOperator() | pymor.NumpyConversionOperator():
                return Entries(sp.eye_array(shape[0], format='csr'))
            case pymor.ZeroOperator():
                return Entries(sp.csr_array(shape))
            case pymor.VectorArrayOperator():
                columns = to_array(operator.array)
                return self.of_matrix(columns.T if operator.adjoint else columns)
            case pymor.ComponentProjectionOperator():
                return Entries(sp.csr_array((np.ones(shape[0]), (np.arange(shape[0]), operator.components)), shape))
            case pymor.LincombOperator() if not any(getattr(c, 'parametric', False) for c in operator.coefficients):
                return self._sum(operator.evaluate_coefficients(None), operator.operators, shape)
            case pymor.ConcatenationOperator():
                return _product([self._entries_of(factor) for factor in operator.operators])
            case BlockOperatorBase():
                return join_blocks([[self._entries_of(block) for block in row] for row in operator.blocks])
            case pymor.AdjointOperator():
                return self._adjoint(operator)
            case pymor.FixedParameterOperator():
                return self._at_parameter(operator, shape)
            case pymor.ProxyOperator() if operator.operator.linear:
                return self._entries_of(operator.operator)
            case pymor.ProjectedOperator():
                return self._projected(operator)
            case pymor.InverseOperator() if shape[0] <= _MAX_INVERTED:
                return self._inverse(self._entries_of(operator.operator))
            case pymor.InverseAdjointOperator() if shape[0] <= _MAX_INVERTED:
                return self._inverse(self._entries_of(operator.operator)).T
            case pymor.LowRankOperator() if math.prod(shape) <= self._max_dense:
                left, right = (self.of_matrix(to_array(side)) for side in (operator.left, operator.right))
                core = self.of_matrix(operator.core)
                return _product([left, self._inverse(core) if operator.inverted else core, right.T])
            case NumpyCirculantOperator() | NumpyToeplitzOperator() | NumpyHankelOperator():
                return self._convolution(operator, shape)
        raise NoEntriesError

    def of_matrix(self, matrix: Matrix) -> Entries:
        copy = real_matrix(matrix, self._name)
        if not (sp.issparse(copy) and copy.nnz < matrix.nnz):
            return Entries(copy)
        # Repeated entries were added up.
        triplets = matrix.tocoo()
        return Entries(copy, sp.csr_array((abs(triplets.data.astype(float)), (triplets.row, triplets.col)), copy.shape))

    def _sum(self, weights: Sequence[float], operators: Sequence[Operator], shape: tuple[int, int]) -> Entries:
        scales = real_matrix(weights, self._name)
        parts = [self._entries_of(part).scaled(scale) for scale, part in zip(scales, operators, strict=True)]
        if len(parts) < 2:
            return parts[0] if parts else Entries(sp.csr_array(shape))
        ones = np.ones(len(parts))
        return Entries(combine(ones, [p.matrix for p in parts]), combine(ones, [p.magnitude for p in parts]))

    def _at_parameter(self, fixed: pymor.FixedParameterOperator, shape: tuple[int, int]) -> Entries:
        weights, parts = [], []
        for factors, part in expand(fixed.operator):
            values = [factor.evaluate(fixed.mu) if hasattr(factor, 'evaluate') else factor for factor in factors]
            weights.append(real_matrix(values, self._name).prod())
            parts.append(part.assemble(fixed.mu) if part.parametric else part)
            if isinstance(parts[-1], pymor.FixedParameterOperator) and parts[-1].operator is part:
                raise NoEntriesError
        return self._sum(weights, parts, shape)

    def _adjoint(self, adjoint: pymor.AdjointOperator) -> Entries:
        factors = [self._entries_of(adjoint.operator).T]
        if adjoint.range_product is not None:
            factors.append(self._entries_of(adjoint.range_product))
        if adjoint.source_product is not None:
            factors.insert(0, self._inverse(self._entries_of(adjoint.source_product)))
        return _product(factors)

    def _projected(self, projected: pymor.ProjectedOperator) -> Entries:
        factors = [self._entries_of(projected.operator)]
        if projected.product is not None:
            factors.insert(0, self._entries_of(projected.product))
        if projected.range_basis is not None:
            factors.insert(0, self.of_matrix(to_array(projected.range_basis).T))
        if projected.source_basis is not None:
            factors.append(self.of_matrix(to_array(projected.source_basis)))
        return _product(factors)

    def _convolution(self, operator: Operator, shape: tuple[int, int]) -> Entries:
        if math.prod(shape) > self._max_dense:
            raise NoEntriesError
        # Here `to_matrix` only arranges entries. The Fourier transform in `apply` sums all of them for each result.
        matrix = real_matrix(to_matrix(operator), self._name)
        return Entries(matrix, np.full(shape, np.abs(matrix).max(initial=0)))

    def _inverse(self, entries: Entries) -> Entries:
        """P⁻¹ with the envelope |P⁻¹| |P| |P⁻¹|, which is how far it moves when P is rounded."""
        matrix = entries.matrix
        if matrix.shape[0] != matrix.shape[1]:
            raise NoEntriesError
        if sp.issparse(matrix) and is_diagonal(matrix) and matrix.diagonal().all():
            inverse = sp.csr_array(sp.diags_array(1 / matrix.diagonal()))
        elif math.prod(matrix.shape) > self._max_dense:
            raise NoEntriesError
        else:
            inverse = _invert(matrix)
        return Entries(inverse, abs(inverse) @ entries.magnitude @ abs(inverse))


def _invert(matrix: Matrix) -> Matrix:
    try:
        if not sp.issparse(matrix) or matrix.shape[0] == 1:
            return np.linalg.inv(dense(matrix))
        with warnings.catch_warnings(action='ignore'):
            inverse = sp.csr_array(sparse_inverse(sp.csc_array(matrix)))
    except (np.linalg.LinAlgError, RuntimeError):
        raise NoEntriesError from None
    return inverse.toarray() if 4 * inverse.nnz > math.prod(inverse.shape) else inverse


def _product(factors: list[Entries]) -> Entries:
    # Starting at the thinner end keeps all partial products thin.
    if factors[0].matrix.shape[0] < factors[-1].matrix.shape[1]:
        return functools.reduce(_multiply, factors)
    return functools.reduce(lambda right, left: _multiply(left, right), reversed(factors))


def _multiply(left: Entries, right: Entries) -> Entries:
    return Entries(left.matrix @ right.matrix, left.magnitude @ right.magnitude)


def join_blocks(rows: list[list[Entries]]) -> Entries:
    matrix = _join([[block.matrix for block in row] for row in rows])
    if all(block.envelope is None for row in rows for block in row):
        return Entries(matrix)
    return Entries(matrix, _join([[block.magnitude for block in row] for row in rows]))


def _join(rows: list[list[Matrix]]) -> Matrix:
    if any(sp.issparse(block) for row in rows for block in row):
        return sp.block_array([[sp.coo_array(block) for block in row] for row in rows], format='csr')
    return np.block(rows)
