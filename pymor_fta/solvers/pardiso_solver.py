"""PARDISO as a pyMOR Solver."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.messages import name_of
from pymor_fta.solvers.factors.pardiso import PardisoCholesky, PardisoLU, library
from pymor_fta.solvers.factors.sparse import SparsePencil
from pymor_fta.solvers.matrices import has_entries
from pymor_fta.solvers.operators.splitting import to_affine
from pymor_fta.solvers.threads import lock_of
from pymor_fta.solvers.vectors.native import to_array, to_vectors
from pymor_fta.types import Array, Factor, Matrix, SingularError

# A factor lives as long as its operator. It is kept outside the solver, which therefore pickles.
_factors: WeakKeyDictionary[Operator, Factor] = WeakKeyDictionary()


class PardisoSolver(Solver):
    """A direct solver for large sparse matrices, on all cores. It needs the extra `large`.

    Real symmetric positive definite matrices get the supernodal Cholesky factorisation of MKL's PARDISO (Schenk and
    Gärtner, 2004), and all others its LU factorisation, or SuperLU's where that one is not accurate.
    Once the extra is installed, large models use it by default.
    `LTVModel(..., solver=PardisoSolver())` uses it for sparse matrices of any size.

    On its own it serves any linear `Operator` whose entries can be had, and factorises it once.
    `solve(operator, V)` and `solve_adjoint(operator, V)` give one vector for each of `V`, or raise `InversionError`.
    """

    def __init__(self) -> None:
        library()

    def _solve(
        self, operator: Operator, V: VectorArray, mu: Mu | None, initial_guess: VectorArray | None
    ) -> tuple[VectorArray, dict]:
        return to_vectors(operator.source, _solution(operator, mu, to_array(V), False)), {}

    def _solve_adjoint(
        self, operator: Operator, U: VectorArray, mu: Mu | None, initial_guess: VectorArray | None
    ) -> tuple[VectorArray, dict]:
        return to_vectors(operator.range, _solution(operator, mu, to_array(U), True)), {}


def _solution(operator: Operator, mu: Mu | None, rhs: Array, transposed: bool) -> Array:
    if operator.parametric:
        operator = operator.assemble(mu)
    # Threads that meet at a new operator would each factorise it, at a multiple of the memory.
    with lock_of(operator):
        if operator not in _factors:
            try:
                _factors[operator] = _factorize(operator)
            except SingularError as error:
                raise InversionError(f'{name_of(operator)} is singular: {error}.') from error
        factor = _factors[operator]
    if np.iscomplexobj(rhs):
        return factor.solve(rhs.real, transposed) + 1j * factor.solve(rhs.imag, transposed)
    return factor.solve(rhs, transposed)


def _factorize(operator: Operator) -> Factor:
    terms = to_affine(operator, 'operator').terms
    if not terms:
        raise SingularError('it is zero')
    require_entries(terms)
    return SparsePencil([sp.csr_array(term) for term in terms], PardisoCholesky, PardisoLU).factorize(
        np.ones((1, len(terms)))
    )[0]


def require_entries(terms: Sequence[Matrix]) -> None:
    if not all(map(has_entries, terms)):
        raise ValueError('solver: PardisoSolver needs the entries of the operators. Give to_matrix, or another solver.')
