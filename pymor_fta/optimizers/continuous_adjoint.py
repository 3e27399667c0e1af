"""The time stepping of Kleikamp and Renelt's code, which discretises the continuous adjoint equation."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from pymor_fta.optimizers.proposal import Proposal, evaluated
from pymor_fta.stepping.cost import FEW_OUTPUTS, Cost
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.trajectory import Source
from pymor_fta.types import Array, Block, SingularError


class ContinuousAdjointProblem(ControlProblem):
    """The backward sweep skips its first solve. It is then not the adjoint of the forward sweep."""

    def __init__(self, dynamics: Dynamics, cost: Cost, dual: Dynamics | None = None) -> None:
        if dynamics.algebraic:
            raise SingularError(
                f"adjoint='continuous' starts from the final time adjoint, but E is singular at mu = {dynamics.mu}, so "
                "there is none. Use the default, adjoint='discrete'."
            )
        super().__init__(dynamics, cost, dual)

    def gradient(self, adjoint: Block, source: Source) -> Array:
        dynamics = self.dynamics
        pairings = np.empty((dynamics.steps, self.metric.inputs, adjoint.shape[1]))
        for k in reversed(range(dynamics.steps)):
            if k < dynamics.steps - 1:
                adjoint = dynamics.step(k, adjoint, None, True)[1]
            pairings[k] = dynamics.B.T.apply(k, adjoint)
        return self.metric.gradient(pairings)

    def optimum(self) -> Proposal:
        def apply(multipliers: Array) -> Array:
            multipliers = multipliers.reshape(self.outputs, -1)
            return multipliers + self.apply(self.adjoint(multipliers))

        if self.outputs <= FEW_OUTPUTS:
            multiplier = np.linalg.solve(apply(np.eye(self.outputs)), self.offset)
        else:
            operator = LinearOperator((self.outputs, self.outputs), apply, dtype=float)
            multiplier, failed = gmres(operator, self.offset[:, 0], rtol=1e-10, restart=200, maxiter=10)
            if failed:
                raise ValueError(f"adjoint='continuous': GMRES did not converge at mu = {self.mu}. Use the default.")
        return evaluated(self, self.metric.control(-self.adjoint(multiplier.reshape(-1, 1))[:, 0]))
