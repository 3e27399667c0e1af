"""The initial state of a reduced model."""

from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.discrete.system import solve_initial_mass
from pymor_fta.solvers.matrices import dense
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.solvers.operators.splitting import to_operator
from pymor_fta.solvers.vectors.native import to_array, to_vectors
from pymor_fta.types import Array


class ProjectedState(Operator):
    """The vector x that solves `mass` x = `loads`. A projection in a parametric E is no sum of fixed terms."""

    linear = True

    def __init__(self, loads: Affine, mass: Affine) -> None:
        self.loads, self.mass = loads, mass
        right, left = to_operator(loads), to_operator(mass)
        self.source, self.range, self.parameters = right.source, right.range, right.parameters | left.parameters

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return to_vectors(self.range, self._column(mu) @ to_array(U))

    def apply_adjoint(self, V: VectorArray, mu: Mu | None = None) -> VectorArray:
        return to_vectors(self.source, self._column(mu).T @ to_array(V))

    def _column(self, mu: Mu | None) -> Array:
        mu = Mu() if mu is None else mu
        assert self.parameters.assert_compatible(mu)
        return solve_initial_mass(self.mass, mu, dense(self.loads.at(mu).first))


def initial_operator(data: Affine, mass: Affine | None) -> Operator:
    """The `initial_data` of a reduced system. Without a `mass`, the `data` are the state itself."""
    return to_operator(data) if mass is None else ProjectedState(data, mass)
