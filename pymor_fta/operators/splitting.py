"""Between pyMOR's Operators and affine sums of matrices."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from pymor.operators.constructions import LincombOperator, VectorArrayOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixBasedOperator, NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.mpi import MPIVectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.linalg.actions import MatrixOperator, NoAdjointError, OperatorAction, matrix_operator, real_matrix
from pymor_fta.linalg.blocks import is_finite, lengths
from pymor_fta.linalg.matrices import columns_of, has_entries, is_zero
from pymor_fta.linalg.matrix_free import THIN
from pymor_fta.linalg.vectors import ConversionError, Dimension, is_native, space_of, to_array, to_vectors
from pymor_fta.operators import comparison
from pymor_fta.operators.affine import Affine, Summand
from pymor_fta.operators.copies import Copier, MatrixHook, operator_of_term
from pymor_fta.operators.entries import Entries
from pymor_fta.operators.expansion import acts_as, expand
from pymor_fta.parameters.coefficients import as_functional, split_product
from pymor_fta.types import Array, Matrix


class _SplitOperator(LincombOperator):
    """A sum that remembers the `Affine` that it was made from, with its envelopes. A changed copy does not."""

    _origin: Affine | None = None


def to_operator(affine: Affine) -> Operator:
    """A separable sum as an Operator. `to_affine` gives it back."""
    if not affine.terms:
        return ZeroOperator(*map(space_of, affine.shape))
    terms, coefficients = map(matrix_operator, affine.terms), map(as_functional, affine.coefficients)
    operator = _SplitOperator(list(terms), list(coefficients), name='LincombOperator')
    operator._origin = affine  # noqa: SLF001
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
    if isinstance(operator, _SplitOperator) and (origin := operator._origin) is not None:  # noqa: SLF001
        return origin.renamed(name)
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
            summands.append(Summand(coefficient, _ParametricAction(part, scale, name, shape)))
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


class _ParametricAction(OperatorAction):
    """A multiple of an Operator that depends on the parameters or on time in a way that does not separate."""

    def __init__(self, operator: Operator, scale: float, name: str, shape: tuple[int, int]) -> None:
        native = any(map(is_native, shape))
        super().__init__(operator if native else _CheckedAssembly(operator, name), scale, name=name, shape=shape)

    def bind(self, mu: Mu, times: Array) -> list[Matrix]:
        """The values at `mu`: one, or one for each time."""
        if not isinstance(self.operator, _CheckedAssembly):
            # An assembly cannot be compared with `apply` here, so it serves the solves alone.
            points = [mu.at_time(t) for t in times] if 't' in self.operator.parameters else [mu]
            return [OperatorAction(self.operator, self.scale, point, self.name, self.shape) for point in points]
        if 't' not in self.operator.parameters:
            return [OperatorAction(self.operator.assemble(mu), self.scale, mu, self.name)]
        points = [mu.at_time(t) for t in times]
        # The assemblies of all steps would take much memory. They are kept only to stand in for a wrong transpose.
        direct = comparison.has_transpose(OperatorAction(self.operator, mu=points[0], name=self.name))
        operators = (self.operator if direct else self.operator.assemble(point) for point in points)
        return [OperatorAction(op, self.scale, point, self.name) for op, point in zip(operators, points, strict=True)]


class _CheckedAssembly(Operator):
    """The same operator, with an `assemble` that is compared with `apply`. Errors call it `name`."""

    linear = True

    def __init__(self, operator: Operator, name: str) -> None:
        self.operator, self.name, self.range, self.source = operator, name, operator.range, operator.source

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.operator.apply(U, mu=mu)

    def apply_adjoint(self, V: VectorArray, mu: Mu | None = None) -> VectorArray:
        try:
            images = OperatorAction(self.operator, mu=mu, name=self.name).T @ to_array(V)
        except NoAdjointError:
            return self.assemble(mu).apply_adjoint(V)
        return to_vectors(self.source, images)

    def assemble(self, mu: Mu | None = None) -> Operator:
        assembled, copier = self.operator.assemble(mu), Copier(self.name)
        definition = OperatorAction(self.operator, mu=mu, name=self.name)
        if type(assembled) is NumpyMatrixOperator and has_entries(assembled.matrix):
            if assembled.matrix.dtype != float:
                # pyMOR would scale and add other types in their own precision.
                assembled = assembled.with_(matrix=real_matrix(assembled.matrix, self.name))
            # The `apply` of the first kind is that of its assembly.
            if acts_as(self.operator, NumpyMatrixBasedOperator) or self._is_matrix_of(assembled, definition):
                return assembled
        elif comparison.is_assembly(assembled, definition):
            # pyMOR adds a subclass to a step matrix by its entries, whatever its `apply` does.
            subclass = isinstance(assembled, NumpyMatrixOperator) and isinstance(self.source, NumpyVectorSpace)
            usable = not subclass and comparison.has_transpose(OperatorAction(assembled, mu=mu))
            return assembled if usable else operator_of_term(copier.term(assembled), self)
        return operator_of_term(copier.plain(self.operator, mu), self)

    def _is_matrix_of(self, assembled: NumpyMatrixOperator, definition: OperatorAction) -> bool:
        # The envelope of an assembled sum is unknown, so single entries may have cancelled.
        entries = Entries(real_matrix(assembled.matrix, self.name))
        return bool((comparison.row_deviations(entries, definition) <= comparison.UNKNOWN_ENVELOPE).all())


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
