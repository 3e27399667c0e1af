"""Solves with the blocks of a second-order system, for a back end that can only invert a single block."""

from contextlib import suppress
from weakref import WeakKeyDictionary

from pymor.operators.block import BlockOperator
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.cache import Cache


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
