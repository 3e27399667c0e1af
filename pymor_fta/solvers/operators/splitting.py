"""Between pyMOR's Operators and affine sums of matrices."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from pymor.operators.constructions import LincombOperator, VectorArrayOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorSpace
from pymor.vectorarrays.mpi import MPIVectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.parameters.coefficients import as_functional, split_product
from pymor_fta.solvers.matrices import columns_of, is_zero
from pymor_fta.solvers.matrix_free import THIN
from pymor_fta.solvers.operators.actions import MatrixOperator, OperatorAction, matrix_operator
from pymor_fta.solvers.operators.affine import Affine, Summand
from pymor_fta.solvers.operators.copies import Copier, MatrixHook
from pymor_fta.solvers.operators.entries import Entries
from pymor_fta.solvers.operators.expansion import expand
from pymor_fta.solvers.operators.parametric_action import ParametricAction
from pymor_fta.solvers.vectors.blocks import is_finite, lengths
from pymor_fta.solvers.vectors.native import ConversionError, Dimension, is_native, space_of, to_array, to_vectors
from pymor_fta.types import Array, Matrix


class _SplitOperator(LincombOperator):
    """A sum that remembers the `Affine` that it was made from, with its envelopes. A changed copy does not."""

    _origin: Affine | None = None

    @property
    def origin(self) -> Affine | None:
        return self._origin

    def remember(self, origin: Affine) -> None:
        self._origin = origin


def to_operator(affine: Affine) -> Operator:
    """A separable sum as an Operator. `to_affine` gives it back."""
    if not affine.terms:
        return ZeroOperator(*map(space_of, affine.shape))
    terms, coefficients = map(matrix_operator, affine.terms), map(as_functional, affine.coefficients)
    operator = _SplitOperator(list(terms), list(coefficients), name='LincombOperator')
    operator.remember(affine)
    return operator


def dimension_of(space: VectorSpace) -> int:
    """The rows of the blocks for `space`. They are arrays if it is not distributed, and a vector converts both ways."""
    size = int(space.dim)
    if type(space) is NumpyVectorSpace:
        return size
    with suppress(ConversionError):
        if not isinstance(space, MPIVectorSpace) and len(zero := to_array(space.zeros())) == size:
            to_vectors(space, zero)
            return size
    return Dimension(space)


def to_affine(
    operator: Operator, name: str, hook: MatrixHook | None = None, rows: int | None = None, columns: int | None = None
) -> Affine:
    """Split `operator` into coefficients and terms. A term is a matrix of its own wherever its entries can be had.

    `rows` and `columns` are given for the sides that lie in the state space, as `dimension_of` found it.
    """
    if isinstance(operator, _SplitOperator) and operator.origin is not None:
        return operator.origin.renamed(name)
    shape = (rows or operator.range.dim, columns or operator.source.dim)
    copier, summands = Copier(name, hook, _ngsolve_entries), []
    for factors, part in expand(operator):
        try:
            scale, coefficient = split_product(factors)
        except ValueError as error:
            raise ValueError(f'{name}: {error}.') from error
        if not np.isfinite(scale):
            raise ValueError(f'{name}: a coefficient is NaN or infinite.')
        if part.parametric:
            summands.append(Summand(coefficient, ParametricAction(part, scale, name, shape)))
        elif any(map(is_native, shape)):
            if (action := _native_term(OperatorAction(part, scale, name=name, shape=shape))) is not None:
                summands.append(Summand(coefficient, action))
        elif isinstance(term := copier.term(part), Entries):
            summands.append(Summand(coefficient, *term.scaled(scale)))
        else:
            summands.append(Summand(coefficient, OperatorAction(term, scale, name=name)))
    return Affine.merged(name, shape, summands)


def _native_term(action: OperatorAction) -> OperatorAction | None:
    """None for a term that is zero. Few columns are kept as vectors, which need no `apply_adjoint`."""
    if isinstance(action.operator, MatrixOperator) and is_zero(action.operator.matrix):
        return None
    if is_native(action.shape[1]) or action.shape[1] >= THIN:
        return action
    if not is_finite(columns := columns_of(action)):
        raise ValueError(f'{action.name}: the entries must be finite, but there is a NaN or an infinity.')
    if not lengths(columns).any():
        return None
    return OperatorAction(VectorArrayOperator(columns.array), name=action.name, shape=action.shape)


def _ngsolve_entries(operator: Operator) -> Matrix | None:
    # The classes are told by name, since importing pyMOR's binding would load NGSolve.
    if 'NGSolveMatrixOperator' not in (kind.__name__ for kind in type(operator).__mro__):
        return None
    if not hasattr(operator.matrix, 'COO') or operator.matrix.height != operator.range.dim:
        return None
    rows, columns, values = (np.array(part) for part in operator.matrix.COO())
    return sp.csr_array((values, (rows, columns)), shape=(operator.range.dim, operator.source.dim))


def constrained_rows(space: VectorSpace) -> Array:
    """The unknowns that the space's own solver holds at zero, whatever the matrix says."""
    if type(space).__name__ != 'NGSolveVectorSpace':
        return np.zeros(0, dtype=int)
    return np.flatnonzero(~np.repeat(np.array(list(space.V.FreeDofs()), dtype=bool), space.value_dim))
