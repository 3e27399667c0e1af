"""Our pyMOR Solvers: PARDISO, and one for the blocks of a structure whose back end can only invert a single block."""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.block import BlockOperator
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.linalg.factors.choice import factorized
from pymor_fta.linalg.factors.pardiso import library
from pymor_fta.linalg.matrices import combine, compact
from pymor_fta.linalg.vectors import to_array, to_vectors
from pymor_fta.messages import name_of
from pymor_fta.operators.splitting import to_affine
from pymor_fta.parallel.resources import Lock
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

    # Threads that meet at a new operator would each factorise it, at a multiple of the memory.
    _factorising = Lock()

    def __init__(self) -> None:
        library()

    @lazy_property
    def _cache(self) -> Cache:
        return Cache()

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
        factors: WeakKeyDictionary[Operator, Factor] = self._cache.get('factors', WeakKeyDictionary)
        if (factor := factors.get(operator)) is None:
            with self._factorising:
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


class SchurSolver(Solver):
    """Inverts [[P, −βP], [G, H]] through P and H + βG. Every combination of E and A of a structure has this form.

    `solver` inverts those two. By default they do it themselves.
    """

    def __init__(self, solver: Solver | None = None) -> None:
        self.solver, self._cache = solver, Cache()

    def _solve(
        self, operator: Operator, V: VectorArray, mu: Mu | None, initial_guess: VectorArray | None
    ) -> tuple[VectorArray, dict]:
        if not isinstance(operator, BlockOperator):
            return operator.apply_inverse(V, mu=mu, solver=self.solver), {}
        (P, _), (G, _) = operator.blocks
        ratio, complement = self._eliminate(operator, V)
        drift = P.apply_inverse(V.blocks[0], solver=self.solver)
        velocity = complement.apply_inverse(V.blocks[1] - G.apply(drift), solver=self.solver)
        return operator.source.make_array([drift + velocity * ratio, velocity]), {}

    def _solve_adjoint(
        self, operator: Operator, U: VectorArray, mu: Mu | None, initial_guess: VectorArray | None
    ) -> tuple[VectorArray, dict]:
        if not isinstance(operator, BlockOperator):
            return operator.apply_inverse_adjoint(U, mu=mu, solver=self.solver), {}
        (P, _), (G, _) = operator.blocks
        ratio, complement = self._eliminate(operator, U)
        lower = self._transposed_solve(complement, U.blocks[1] + U.blocks[0] * ratio)
        upper = self._transposed_solve(P, U.blocks[0] - G.apply_adjoint(lower))
        return operator.range.make_array([upper, lower]), {}

    def _transposed_solve(self, block: Operator, rhs: VectorArray) -> VectorArray:
        # A missing transposed solve shows in many ways. The blocks are mostly symmetric, and the caller refines.
        with suppress(Exception):
            return block.apply_inverse_adjoint(rhs, solver=self.solver)
        return block.apply_inverse(rhs, solver=self.solver)

    def _eliminate(self, operator: BlockOperator, vectors: VectorArray) -> tuple[float, Operator]:
        """β and H + βG. β is read off the images of the `vectors`, since the back end has added up the blocks."""
        # The back end keeps its factors with the complement, so that has to live as long as the operator.
        known = self._cache.get('eliminations', WeakKeyDictionary[Operator, tuple[float, Operator]])
        if operator not in known:
            (P, multiple), (G, H) = operator.blocks
            probes = vectors.blocks[0].copy()
            probes.append(vectors.blocks[1])
            images = P.apply(probes)
            if not (size := images.norm2().sum()):
                return 0.0, H
            ratio = -float(images.pairwise_inner(multiple.apply(probes)).sum() / size)
            known[operator] = ratio, LincombOperator([H, G], [1.0, ratio]).assemble() if ratio else H
        return known[operator]
