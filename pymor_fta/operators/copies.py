"""Copies of operators. `apply` defines an operator, and a copy serves only if it does the same."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from pymor.operators import constructions as pymor
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixBasedOperator, NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.linalg.actions import (
    MatrixOperator,
    NoAdjointError,
    OperatorAction,
    matrix_operator,
    real_matrix,
    wrong_transpose,
)
from pymor_fta.linalg.matrix_free import THIN
from pymor_fta.linalg.vectors import ConversionError
from pymor_fta.messages import name_of, warn_caller
from pymor_fta.operators import comparison
from pymor_fta.operators.entries import Construction, Entries, NoEntriesError
from pymor_fta.operators.expansion import acts_as
from pymor_fta.types import EPSILON, Matrix

MatrixHook = Callable[[Operator], Matrix | None]

# These apply the very entries that are copied.
_PLAIN = frozenset({
    NumpyMatrixOperator, MatrixOperator, pymor.IdentityOperator, pymor.ZeroOperator,
    pymor.VectorArrayOperator, pymor.VectorOperator, pymor.VectorFunctional,
})  # fmt: skip
# An operator that hides its entries is applied to the unit vectors up to this size, if nothing else is left.
_READABLE = 4096
_BLOCK_ENTRIES = 2**20
# Beyond this, a hook is mistaken, and does not merely round in another way.
_WRONG_MATRIX = 1e-10


class _Opaque(Operator):
    """The action of an operator and nothing else, so that pyMOR cannot assemble it from its parts."""

    linear = True

    def __init__(self, operator: Operator, mu: Mu | None = None) -> None:
        self.operator, self.mu, self.range, self.source = operator, mu, operator.range, operator.source
        self.parameters_internal = operator.parameters

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.operator.apply(U, mu=self.mu)

    def apply_adjoint(self, V: VectorArray, mu: Mu | None = None) -> VectorArray:
        return self.operator.apply_adjoint(V, mu=self.mu)


class _SealedError(NoEntriesError):
    """A part does not act as its construction says."""


class Copier:
    """Finds the entries of the operators of the argument `name`, with the user's `hook` and one for a `back_end`."""

    def __init__(self, name: str, hook: MatrixHook | None = None, back_end: MatrixHook | None = None) -> None:
        self._name, self._hook, self._back_end = name, hook, back_end

    def term(self, operator: Operator) -> Entries | Operator:
        """The checked entries of an operator without parameters, or else the operator to apply in their place."""
        # Applying a thin product is cheaper than forming its large dense factors.
        term = self._term(operator, THIN**2 if _is_thin(operator) else np.inf)
        if isinstance(term, Entries) and sp.issparse(term.matrix) and type(operator) not in _PLAIN:
            return term._replace(matrix=real_matrix(term.matrix, self._name))
        return term

    def _term(self, operator: Operator, max_dense: float) -> Entries | Operator:
        def entries_of(part: Operator) -> Entries:
            term = part if part.parametric else self._term(part, max_dense)
            if isinstance(term, Entries):
                return term
            raise _SealedError if isinstance(term, _Opaque) else NoEntriesError

        construction = Construction(self._name, entries_of, max_dense)
        action = OperatorAction(operator, name=self._name)
        for hook in filter(None, (self._hook, self._back_end)):
            if (matrix := hook(operator)) is not None:
                return self._from_hook(construction.of_matrix(matrix), action, by_user=hook is self._hook)
        try:
            entries = construction.entries(operator)
        except (NoEntriesError, ConversionError) as error:
            return self._hidden(action, sealed=isinstance(error, _SealedError))
        if type(operator) in _PLAIN or comparison.is_copy(entries, action):
            return entries
        return self.plain(operator)

    def plain(self, operator: Operator, mu: Mu | None = None) -> Entries | Operator:
        """What `apply` alone gives: the images of the unit vectors, or the bare action if they are too many."""
        return self._read(OperatorAction(operator, mu=mu, name=self._name)) or _Opaque(operator, mu)

    def _from_hook(self, entries: Entries, action: OperatorAction, by_user: bool) -> Entries | Operator:
        described = f'{self._name}: the matrix of {name_of(action.operator)}'
        if entries.matrix.shape != action.shape:
            raise ValueError(f'{described} has the shape {entries.matrix.shape}, unlike the operator.')
        if comparison.is_copy(entries, action):
            return entries
        if by_user and (deviation := comparison.row_deviations(entries, action).max()) > _WRONG_MATRIX:
            raise ValueError(
                f'{described} that to_matrix returns does not act as its apply does: a row differs by {deviation:.1e} '
                'of its size. Correct the hook, or let it return None for this operator.'
            )
        if (read := self._read(action)) is not None:
            return read
        warn_caller(f'{described} differs from its apply by more than rounding in some entries, so it is not used.')
        return action.operator

    def _hidden(self, action: OperatorAction, sealed: bool) -> Entries | Operator:
        """For an operator that tells no entries. It is `sealed` if pyMOR would take one of its parts for another."""
        operator = action.operator
        if acts_as(operator, NumpyMatrixBasedOperator):
            # That is what its `apply` applies.
            return self.term(operator.assemble())
        if acts_as(operator, pymor.ConcatenationOperator) and not comparison.has_transpose(action):
            # The factors that lack a transpose may be the ones that tell their entries.
            operator = pymor.ConcatenationOperator([operator_of_term(self.term(f), f) for f in operator.operators])
            action = OperatorAction(operator, name=self._name)
        if action.shape[1] < THIN or not comparison.has_transpose(action):
            if (read := self._read(action)) is not None:
                return read
        elif action.shape[0] < THIN:
            rows = self._columns(action.T).T
            found = rows if comparison.agrees(rows, action) else self._read(action) or self._widened(rows, action)
            if found is not None:
                return found
        return _Opaque(operator) if sealed or not comparison.is_assembly(operator.assemble(), action) else operator

    def _read(self, action: OperatorAction) -> Entries | None:
        """The images of the unit vectors. If they are too many, the action has to serve, so its adjoint is checked."""
        is_readable = action.shape[1] < THIN or action.shape[1] * max(action.shape) <= _READABLE**2
        if is_readable and (entries := self._widened(self._columns(action), action)) is not None:
            return entries
        # A missing one is reported when it is needed: a simulation, for one, does without.
        with suppress(NoAdjointError):
            if not comparison.adjoint_defect(action) <= comparison.WRONG_ACTION:
                raise wrong_transpose(action)
        return None

    def _columns(self, action: Matrix) -> Entries:
        rows, columns = action.shape
        if not rows or not columns:
            return Entries(np.zeros(action.shape))
        width = max(1, _BLOCK_ENTRIES // max(rows, columns))
        units = (np.eye(columns, min(width, columns - start), -start) for start in range(0, columns, width))
        blocks = (real_matrix(action @ block, self._name) for block in units)
        if min(rows, columns) < THIN:
            return Entries(np.hstack(list(blocks)))
        matrix = sp.hstack([sp.csr_array(block) for block in blocks], format='csr')
        return Entries(matrix.toarray() if 4 * matrix.nnz > rows * columns else matrix)

    def _widened(self, entries: Entries, action: OperatorAction) -> Entries | None:
        """Entries that the operator itself gave, with an envelope that covers how far it is from linear."""
        if (
            not all(action.shape)
            or ((deviations := comparison.row_deviations(entries, action)) <= comparison.TOLERANCE).all()
        ):
            return entries
        if not comparison.linearity_defect(action) <= comparison.WRONG_ACTION:
            raise ValueError(
                f'{self._name} must be a linear operator, but the apply of {name_of(action.operator)} is not.'
            )
        if deviations.max() > 1 / comparison.TOLERANCE:
            return None
        factors = np.maximum(deviations / EPSILON, 1)
        return Entries(entries.matrix, sp.diags_array(factors) @ entries.magnitude)


def operator_of_term(term: Entries | Operator, original: Operator) -> Operator:
    """What a `Copier` gave for `original`, as an Operator between the same spaces."""
    return matrix_operator(term.matrix, original.range, original.source) if isinstance(term, Entries) else term


def _is_thin(operator: Operator) -> bool:
    return bool(min(operator.range.dim, operator.source.dim) < THIN)
