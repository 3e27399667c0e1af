"""Kleikamp and Renelt's Theorem 2: the bound on the final time adjoint of the fully reduced model,

γ (‖M‖ Δ_pr(T) + ‖reduced residual‖_X + ‖M‖ Δ_Λ),    Δ_Λ = C₁ C₂ Σ τ_k Δ_ad(t_{k−1}) + C₁ Σ τ_k ‖E⁻¹r_k‖_X.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.gap.bounds import ErrorBounds
from pymor_fta.discrete.gap.formula import ROUND_OFF
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.trajectory import no_source
from pymor_fta.discrete.weights import weight_root
from pymor_fta.estimators.online.base import ControlEstimator
from pymor_fta.estimators.online.gap_estimator import AdjointFit, input_gains
from pymor_fta.estimators.online.residuals import Defect
from pymor_fta.estimators.online.stability import OutputGain
from pymor_fta.estimators.online.state_estimator import StateEstimator
from pymor_fta.solvers.matrices import dense, triangle
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.types import Array


@dataclass(frozen=True, eq=False)
class GramianEstimator(ControlEstimator):
    """The theorem bounds the final time adjoint, and `others` gives the remaining bounds."""

    others: ControlEstimator
    states: StateEstimator
    fit: AdjointFit
    final_data: Affine
    """Eᵀφ of the adjoint basis, tested with the adjoint system's test basis."""
    terminal: Defect
    """Between the final time adjoint and where the reduced backward sweep starts, in X."""
    inputs: Affine
    """B in the dual of X."""
    final_gain: OutputGain
    """Of C, from X."""

    def _bounds(self, answer: Answer, adjoint: Array) -> ErrorBounds:
        problem = answer.problem
        mu, dynamics, dual = problem.mu, problem.dynamics, problem.dual
        grid = dynamics.system.grid
        transition, scale = self.states.constants(mu, grid)

        start = dual.adjoint_state(self.final_data.at(mu).first @ adjoint)
        adjoints = dual.run(start, no_source, transposed=True)
        adjoint_errors = self.states.adjoint_errors(dual, adjoints, self.terminal.norm(mu, adjoint, start))
        inputs = problem.metric.inputs_of(-problem.gradient(start, no_source))
        driven = dynamics.run(*dynamics.driven(inputs, with_data=False))
        free = dynamics.run(*dynamics.driven(np.zeros_like(inputs), with_data=True))

        pairing = self.inputs.at(mu, grid.stages)
        sources = problem.metric.scaled(self.states.primal.B.at(mu, grid.stages).stack())
        left, right = (triangle(stack) for stack in (sources, problem.metric.scaled(pairing.stack())))
        coupling = scale * np.linalg.norm(left @ right.transpose(0, 2, 1), 2, axis=(1, 2)).max()
        gramian_error = transition * coupling * (grid.widths @ adjoint_errors[:-1])
        gramian_error += self.states.primal_errors(dynamics, driven, inputs, False)[-1]
        free_error = self.states.primal_errors(dynamics, free, np.zeros_like(inputs), True)[-1]

        adjoint_gain = scale * float(self.fit.gain.at(mu)[0])
        terminal_gain = adjoint_gain * float(self.final_gain.at(mu)[0])
        miss = dynamics.C.first @ (driven.states[-1] + free.states[-1]) - problem.target
        residual = scale * self.fit.defect.norm(mu, miss, adjoint)
        errors = np.array([terminal_gain * free_error, residual, terminal_gain * gramian_error])
        control_gain = transition * np.sqrt(grid.widths @ input_gains(pairing, problem.metric) ** 2)
        gamma = self._gamma(problem, adjoint, 1 + adjoint_gain * control_gain / 2, float(errors.sum()))

        parts = dict(zip(('free dynamics', 'residual', 'gramian'), (gamma * errors).tolist(), strict=True))
        allowance = self.states.allowance / ROUND_OFF * answer.least_floor
        parts['round-off'] = adjoint_gain * (answer.gap.floor + allowance)
        others = self.others.bounds(answer, adjoint)
        constants = f'C1 = {transition:.3g}, C2 = {coupling:.3g}, ‖M‖ = {terminal_gain:.3g}, γ = {gamma:.5g}'
        return replace(
            others,
            final_time_adjoint=np.inf if np.isnan(total := sum(parts.values())) else total,
            method=f"the paper's Gramian estimator for the final time adjoint ({constants}); otherwise {others.method}",
            parts=parts,
        )

    def _gamma(self, problem: ControlProblem, adjoint: Array, general: float, residual: float) -> float:
        """Within the span of Z its condition number serves, and `general` only for the rest of the adjoint."""
        if self.fit.ratio is not None or self.fit.gain.compressed or not residual:
            return general
        spanning = self.fit.defect.data.at(problem.mu).first @ weight_root(dense(problem.final_weight))
        directions, values, _ = np.linalg.svd(spanning, full_matrices=False)
        rank = int((values > 1e-13 * values.max(initial=0)).sum())
        if not rank:
            return general
        vector = self.fit.defect.basis.at(problem.mu).first @ adjoint
        outside = np.linalg.norm(vector - directions[:, :rank] @ (directions[:, :rank].T @ vector))
        return float(min(general, values[0] / values[rank - 1] + general * outside / residual))
