"""The paper's reduced models, which seek the final time adjoint in a basis: with full sweeps, or with reduced ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.linalg import lstsq

from pymor_fta.certificates.gap import ErrorBounds, Sensitivity, with_parts_of_adjoint
from pymor_fta.certificates.margins import Verdict
from pymor_fta.certificates.reduced.adjoint_estimators import residual_bounds
from pymor_fta.certificates.reduced.estimator import ControlEstimator
from pymor_fta.certificates.reduced.residuals import Defect
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps
from pymor_fta.linalg.bases import isometry
from pymor_fta.linalg.spectra import Norm
from pymor_fta.linalg.vectors import to_block
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing import arguments
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.reduced_ltv import ReducedLTVModel, refuse_changes
from pymor_fta.models.solving.outcome import Outcome
from pymor_fta.operators.affine import Affine
from pymor_fta.optimizers.proposal import Proposal, evaluated
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import Array, MuLike


class AdjointBasisModel(ReducedControlModel):
    """Seeks the final time adjoint φ in a basis, by least squares on the optimality condition φ = Z(y(φ) − y_T)."""

    def with_(self, new_type: type | None = None, **kwargs: object) -> Self:
        """A copy as in pyMOR, with another `name` or `control_weight`."""
        refuse_changes(self, kwargs, ['name', 'control_weight', 'stored_bases'])
        return super().with_(new_type, **kwargs)

    def problem_at(self, mu: MuLike, discrete: bool = False, refine: bool | None = None) -> ControlProblem:
        problem = super().problem_at(mu, discrete, refine)
        problem.dual.require_final_adjoint()
        return problem

    @property
    def _minimises_cost(self) -> bool:
        return False

    def _defects(self, problem: ControlProblem, misses: Array, coefficients: Array) -> Array:
        """Columns whose combinations have the length of Z `misses` − φ in the state norm."""
        raise NotImplementedError

    def _fit(self, problem: ControlProblem, responses: Array, miss: Array) -> Array:
        size = self.solution_space.dim
        defects = self._defects(problem, np.hstack([responses, miss]), np.eye(size, size + 1))
        if not (size and len(defects)):
            return np.zeros((size, 1))
        return lstsq(defects[:, :size], -defects[:, size:], cond=1e-15, lapack_driver='gelsy')[0]

    def _propose(self, problem: ControlProblem) -> Proposal:
        controls = self._controls(problem, np.eye(self.solution_space.dim))
        responses = problem.apply(controls)
        adjoint = self._fit(problem, responses, problem.offset)
        coordinates, miss = (controls @ adjoint)[:, 0], (responses @ adjoint + problem.offset)[:, 0]
        return Proposal(problem.metric.control(coordinates), coordinates, miss, fitted_adjoint=adjoint)

    def adjoint_of(self, problem: ControlProblem, proposal: Proposal) -> Array:
        if proposal.fitted_adjoint is not None:
            return proposal.fitted_adjoint
        return self._fit(problem, np.zeros((problem.outputs, self.solution_space.dim)), proposal.observation[:, None])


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
            error_estimator=ControlEstimator(),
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

    def by_projection(
        self, problem: ControlProblem, certify: bool, control: Array | None = None, step: int | None = None
    ) -> Outcome | None:
        """The full model judges the control. The adjoint adds its distance to that of the control."""
        proposal = self._propose(problem) if control is None else evaluated(problem, control)
        adjoint = self.adjoint_of(problem, proposal)
        if not certify:
            return Outcome.of(problem, proposal, adjoint)
        if (outcome := super().by_projection(problem, True, proposal.control)) is None:
            return None
        judged, cost, bounds = outcome.verdict[:3]
        assert bounds is not None
        residual = float(np.linalg.norm(self._defects(problem, judged.observation[:, None], adjoint)))
        bounds = replace(bounds, final_time_adjoint=bounds.final_time_adjoint + residual)
        bounds = with_parts_of_adjoint(bounds, Sensitivity(self.adjoint_gain(problem), residual))
        return outcome._replace(verdict=Verdict(judged, cost, bounds), adjoint=adjoint)

    def _describe(self) -> str:
        return f'{len(self.basis)} adjoint vectors, {self.system.order} states'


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
