"""The model with the sweeps of the full system."""

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.discrete.gap.checked_sweeps import CheckedSweeps
from pymor_fta.discrete.gap.gap import ErrorBounds
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.estimators.online.base import ControlEstimator
from pymor_fta.estimators.online.gramian_estimator import residual_bounds
from pymor_fta.models.adjoint_basis.base import AdjointBasisModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.solvers.pod import isometry
from pymor_fta.solvers.spectra import Norm
from pymor_fta.solvers.vectors.native import to_block
from pymor_fta.types import Array


class FTAModel(AdjointBasisModel):
    """The final time adjoint in `basis`, with the sweeps of the full `system`."""

    def __init__(
        self,
        system: LTVModel,
        *,
        control_weight: Operator,
        target_output: Operator,
        terminal_weight: Operator,
        basis: VectorArray,
        name: str | None = None,
    ) -> None:
        self.basis, self._columns = basis, to_block(basis, system.discrete_system.rows.size)
        super().__init__(
            system,
            control_weight=control_weight,
            target_output=target_output,
            terminal_weight=terminal_weight,
            tracking=None,
            control_bounds=None,
            error_estimator=ControlEstimator(),
            output_basis=None,
            twice_reduced=system.discrete_system.projected,
            name=name,
        )

    def _spaces(self) -> tuple[VectorSpace, int]:
        return NumpyVectorSpace(len(self.basis)), self.system.dim_output

    def _final_adjoints(self, problem: ControlProblem, adjoints: Array) -> Array:
        return self._columns @ adjoints

    def _defects(self, problem: ControlProblem, misses: Array, coefficients: Array) -> Array:
        system = self.system.discrete_system
        product = system.rows.interior(system.product.at(problem.mu).first)
        defects = problem.backward_data(misses)[0] - self._columns @ coefficients
        return isometry(defects[system.rows.free], Norm(product))

    def _bounds(self, sweeps: CheckedSweeps, adjoint: Array) -> ErrorBounds:
        problem = sweeps.problem
        residual = float(np.linalg.norm(self._defects(problem, sweeps.proposal.observation[:, None], adjoint)))
        return residual_bounds(sweeps, residual, self.adjoint_gain(problem))

    def _describe(self) -> str:
        return f'{len(self.basis)} adjoint vectors, {self.system.order} states'
