"""The model with the sweeps of the full system."""

from typing import Protocol, cast

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.gap.bounds import ErrorBounds
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.models.adjoint_basis.base import AdjointBasisModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.reduced import AnswerEstimator
from pymor_fta.solvers.pod import isometry
from pymor_fta.solvers.spectra import Norm
from pymor_fta.solvers.vectors.native import to_block
from pymor_fta.types import Array


class FullSweepEstimator(Protocol):
    """It gets the residual from the model, which has the full operators."""

    def residual_bounds(self, answer: Answer, residual: float, adjoint_gain: float) -> ErrorBounds: ...


class FTAModel(AdjointBasisModel):
    """The final time adjoint in `basis`, with the sweeps of the full `system`."""

    def __init__(
        self,
        system: LTVModel,
        *,
        control_weight: Operator,
        target_output: Operator,
        terminal_weight: Operator,
        error_estimator: FullSweepEstimator,
        basis: VectorArray,
        name: str | None = None,
    ) -> None:
        self.basis, self._residual_bounds = basis, error_estimator.residual_bounds
        self._columns = to_block(basis, system.discrete_system.rows.size)
        super().__init__(
            system,
            control_weight=control_weight,
            target_output=target_output,
            terminal_weight=terminal_weight,
            tracking=None,
            control_bounds=None,
            error_estimator=cast(AnswerEstimator, error_estimator),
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

    def _bounds(self, answer: Answer, adjoint: Array) -> ErrorBounds:
        problem = answer.problem
        residual = float(np.linalg.norm(self._defects(problem, answer.candidate.observation[:, None], adjoint)))
        return self._residual_bounds(answer, residual, self._adjoint_gain(problem))

    def _describe(self) -> str:
        return f'{len(self.basis)} adjoint vectors, {self.system.order} states'
