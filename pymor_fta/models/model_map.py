"""Maps such as the Gramian, as Operators."""

from collections.abc import Callable, Mapping
from typing import Any

from pymor.operators.interface import Operator
from pymor.parameters.base import Mu, Parameters
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_fta.models.arguments import as_columns, parse_mu
from pymor_fta.solvers.operators.actions import to_vectors
from pymor_fta.solvers.threads import single_blas_thread
from pymor_fta.types import Array

ArrayMap = Callable[[Array, Mu], Array]


class ModelMap(Operator):
    """An Operator that a model evaluates by its sweeps."""

    def __init__(
        self,
        function: ArrayMap,
        range: VectorSpace,
        source: VectorSpace,
        parameters: Mapping[str, int],
        linear: bool = True,
        transposed: ArrayMap | None = None,
        name: str | None = None,
    ) -> None:
        self.function, self.range, self.source, self.transposed = function, range, source, transposed
        self.parameters, self.linear, self.name = Parameters(parameters), linear, name

    def apply(self, U: VectorArray, mu: Any = None) -> VectorArray:
        return self._evaluate(self.function, U, self.source, self.range, mu)

    def apply_adjoint(self, V: VectorArray, mu: Any = None) -> VectorArray:
        if self.transposed is None:
            raise NotImplementedError(f'{self.name} has no adjoint.')
        return self._evaluate(self.transposed, V, self.range, self.source, mu)

    def _evaluate(
        self, function: ArrayMap, U: VectorArray, source: VectorSpace, range: VectorSpace, mu: Any
    ) -> VectorArray:
        if not len(U):
            return range.empty()
        with single_blas_thread():
            return to_vectors(range, function(as_columns(U, 'U', source), parse_mu(self.parameters, mu)))

    def __repr__(self) -> str:
        return f'<{self.name}: {self.source} to {self.range}>'
