"""PARDISO as a pyMOR Solver."""

from weakref import WeakKeyDictionary

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.cache import Cache
from pymor_fta.messages import name_of
from pymor_fta.solvers.factors.choice import factorized
from pymor_fta.solvers.factors.pardiso import library
from pymor_fta.solvers.matrices import combine, compact
from pymor_fta.solvers.operators.splitting import to_affine
from pymor_fta.solvers.threads import Lock
from pymor_fta.solvers.vectors.native import to_array, to_vectors
from pymor_fta.types import Array, Factor, SingularError


class PardisoSolver(Solver):
    """A direct solver for large sparse matrices, on all cores. It needs the extra `large`.

    Real symmetric positive definite matrices get the supernodal Cholesky factorisation of MKL's PARDISO (Schenk and
    Gärtner, 2004), and all others its LU factorisation, or SuperLU's where that one is not accurate.
    Once the extra is installed, large models use it by default.
    `LTVModel(..., solver=PardisoSolver())` uses it for sparse matrices of any size.

    On its own it serves any linear `Operator` whose entries can be had, and keeps the factor while that lives.
    `solve(operator, V)` and `solve_adjoint(operator, V)` give one vector for each of `V`, or raise `InversionError`.
    """

    def __init__(self) -> None:
        library()
        self._cache, self._lock = Cache(), Lock()

    @property
    def is_plain_pardiso(self) -> bool:
        """Whether models may call PARDISO directly. A subclass may solve in its own way.

        :meta private:
        """
        return type(self) is PardisoSolver

    def _solve(
        self, operator: Operator, V: VectorArray, mu: Mu | None, initial_guess: VectorArray | None
    ) -> tuple[VectorArray, dict]:
        return to_vectors(operator.source, self._solution(operator, mu, to_array(V), False)), {}

    def _solve_adjoint(
        self, operator: Operator, U: VectorArray, mu: Mu | None, initial_guess: VectorArray | None
    ) -> tuple[VectorArray, dict]:
        return to_vectors(operator.range, self._solution(operator, mu, to_array(U), True)), {}

    def _solution(self, operator: Operator, mu: Mu | None, rhs: Array, transposed: bool) -> Array:
        if operator.parametric:
            operator = operator.assemble(mu)
        # Threads that meet at a new operator would each factorise it, at a multiple of the memory.
        with self._lock:
            factors: WeakKeyDictionary[Operator, Factor] = self._cache.get('factors', WeakKeyDictionary)
            factor = factors[operator] = factors.get(operator) or _factorize(operator)
        if np.iscomplexobj(rhs):
            return factor.solve(rhs.real, transposed) + 1j * factor.solve(rhs.imag, transposed)
        return factor.solve(rhs, transposed)


def _factorize(operator: Operator) -> Factor:
    terms = to_affine(operator, 'operator').terms
    try:
        if not terms:
            raise SingularError('it is zero')
        return factorized(combine(np.ones(len(terms)), list(map(compact, terms))), PardisoSolver())
    except SingularError as error:
        raise InversionError(f'{name_of(operator)} is singular: {error}.') from error
