"""Between pyMOR's Operators and affine sums of matrices."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from pymor.operators.constructions import LincombOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.parameters.coefficients import as_functional, split_product
from pymor_fta.solvers.operators.actions import OperatorAction, matrix_operator
from pymor_fta.solvers.operators.affine import Affine, Summand
from pymor_fta.solvers.operators.copies import Copier
from pymor_fta.solvers.operators.entries import Entries
from pymor_fta.solvers.operators.expansion import expand
from pymor_fta.solvers.operators.parametric_action import ParametricAction
from pymor_fta.types import Array, Matrix

MatrixHook = Callable[[Operator], Matrix | None]


class _SplitOperator(LincombOperator):
    """A sum that remembers the `Affine` that it was made from, with its envelopes. A changed copy does not."""

    _origin: Affine | None = None

    @property
    def origin(self) -> Affine | None:
        return self._origin

    def remember(self, origin: Affine) -> None:
        self._origin = origin


def to_operator(affine: Affine) -> Operator:
    """A separable sum as an Operator between NumPy spaces. `to_affine` gives it back."""
    if not affine.terms:
        return ZeroOperator(*map(NumpyVectorSpace, affine.shape))
    terms, coefficients = map(matrix_operator, affine.terms), map(as_functional, affine.coefficients)
    operator = _SplitOperator(list(terms), list(coefficients), name='LincombOperator')
    operator.remember(affine)
    return operator


def to_affine(operator: Operator, name: str, hook: MatrixHook | None = None) -> Affine:
    """Split `operator` into coefficients and terms. A term is a matrix of its own wherever its entries can be had."""
    if isinstance(operator, _SplitOperator) and operator.origin is not None:
        return operator.origin.renamed(name)
    copier, summands = Copier(name, hook, _ngsolve_entries), []
    for factors, part in expand(operator):
        try:
            scale, coefficient = split_product(factors)
        except ValueError as error:
            raise ValueError(f'{name}: {error}.') from error
        if not np.isfinite(scale):
            raise ValueError(f'{name}: a coefficient is NaN or infinite.')
        if part.parametric:
            summands.append(Summand(coefficient, ParametricAction(part, scale, name)))
        elif isinstance(term := copier.term(part), Entries):
            summands.append(Summand(coefficient, *term.scaled(scale)))
        else:
            summands.append(Summand(coefficient, OperatorAction(term, scale, name=name)))
    return Affine.merged(name, (operator.range.dim, operator.source.dim), summands)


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
