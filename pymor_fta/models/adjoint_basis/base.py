"""What the two models share."""

from typing import Self

import numpy as np
from scipy.linalg import lstsq

from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.proposal import Proposal
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.reduced_ltv import refuse_changes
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
