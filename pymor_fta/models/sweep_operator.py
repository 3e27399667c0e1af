"""Maps such as the Gramian, as Operators."""

from collections.abc import Callable, Mapping

from pymor.operators.interface import Operator
from pymor.parameters.base import Mu, Parameters
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_fta.linalg.vectors import to_vectors
from pymor_fta.models.posing.arguments import as_columns, parse_mu
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.types import Block, MuLike

BlockMap = Callable[[Block, Mu], Block]


class SweepOperator(Operator):
    """An Operator that a model evaluates by its sweeps. `shape` gives the rows of the blocks, if they are states."""

    def __init__(
        self,
        function: BlockMap,
        range: VectorSpace,
        source: VectorSpace,
        parameters: Mapping[str, int],
        linear: bool = True,
        transposed: BlockMap | None = None,
        name: str | None = None,
        shape: tuple[int, int] | None = None,
    ) -> None:
        self.function, self.range, self.source, self.transposed = function, range, source, transposed
        self.parameters, self.linear, self.name = Parameters(parameters), linear, name
        self.shape = shape or (range.dim, source.dim)

    def apply(self, U: VectorArray, mu: MuLike = None) -> VectorArray:
        return self._evaluate(self.function, as_columns(U, 'U', self.source, self.shape[1]), self.range, mu)

    def apply_adjoint(self, V: VectorArray, mu: MuLike = None) -> VectorArray:
        if self.transposed is None:
            raise NotImplementedError(f'{self.name} has no adjoint.')
        return self._evaluate(self.transposed, as_columns(V, 'V', self.range, self.shape[0]), self.source, mu)

    def _evaluate(self, function: BlockMap, block: Block, range: VectorSpace, mu: MuLike) -> VectorArray:
        if not block.shape[1]:
            return range.empty()
        with single_blas_thread():
            return to_vectors(range, function(block, parse_mu(self.parameters, mu)))

    def __repr__(self) -> str:
        return f'<{self.name}: {self.source} to {self.range}>'
