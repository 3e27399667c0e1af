"""The fully reduced model."""

from collections.abc import Mapping

from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.estimators.online.base import ControlEstimator
from pymor_fta.estimators.online.residuals import Defect
from pymor_fta.models import arguments
from pymor_fta.models.adjoint_basis.base import AdjointBasisModel
from pymor_fta.models.reduced_ltv import ReducedLTVModel
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.types import Array, MuLike


class TwoStageModel(AdjointBasisModel):
    """The fully reduced model: the final time adjoint in a basis, with the sweeps of two reduced systems.

    `final_data` takes its coefficients to the right-hand side that starts the backward sweep, and `fit` measures the
    defect of the optimality condition.
    """

    def __init__(
        self,
        system: ReducedLTVModel,
        *,
        control_weight: Operator,
        target_output: Operator,
        terminal_weight: Operator,
        error_estimator: ControlEstimator,
        output_basis: Array | None,
        final_data: Affine,
        fit: Defect,
        stored_bases: Mapping[str, Array] | None = None,
        twice_reduced: bool = False,
        name: str | None = None,
    ) -> None:
        self.final_data, self.fit = final_data, fit
        super().__init__(
            system,
            control_weight=control_weight,
            target_output=target_output,
            terminal_weight=terminal_weight,
            tracking=None,
            control_bounds=None,
            error_estimator=error_estimator,
            output_basis=output_basis,
            stored_bases=stored_bases,
            twice_reduced=twice_reduced,
            name=name,
        )

    def _spaces(self) -> tuple[VectorSpace, int]:
        return NumpyVectorSpace(self.final_data.shape[1]), super()._spaces()[1]

    def basis_spaces(self) -> dict[str, VectorSpace]:
        primal, adjoint = self.system.solution_space, self.system.adjoint_system.solution_space
        return {'fta': self.solution_space, 'primal': primal, 'adjoint': adjoint}

    def problem_at(self, mu: MuLike, discrete: bool = False, refine: bool | None = None) -> ControlProblem:
        mu = arguments.parse_mu(self.parameters, mu)
        primal, dual = (
            Dynamics(system.discrete_system, mu, refine) for system in (self.system, self.system.adjoint_system)
        )
        return ControlProblem(primal, self.discrete_cost, dual)

    def _final_adjoints(self, problem: ControlProblem, adjoints: Array) -> Array:
        return problem.dual.adjoint_state(self.final_data.at(problem.mu).first @ adjoints)

    def _defects(self, problem: ControlProblem, misses: Array, coefficients: Array) -> Array:
        return self.fit.of(problem.mu, misses, coefficients)

    def _describe(self) -> str:
        orders = f'{self.system.order} primal and {self.system.adjoint_system.order} adjoint states'
        return f'{self.solution_space.dim} adjoint vectors, {orders}'
