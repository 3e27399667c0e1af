"""Kleikamp and Renelt's bounds on the error of a final time adjoint: their Lemma 4 and their Theorem 2."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymor_fta.certificates.constants.stability import OutputGain
from pymor_fta.certificates.gap import ErrorBounds, Sensitivity, box_terms, gap_bounds, with_parts_of_adjoint
from pymor_fta.certificates.reduced.estimator import ControlEstimator, Need
from pymor_fta.certificates.reduced.gap_estimator import AdjointFit
from pymor_fta.certificates.reduced.input_terms import input_gains
from pymor_fta.certificates.reduced.residuals import Defect
from pymor_fta.certificates.reduced.state_estimator import StateEstimator
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps
from pymor_fta.linalg.matrices import triangle
from pymor_fta.operators.affine import Affine, AffineTable
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.trajectory import no_source
from pymor_fta.types import ROUND_OFF, Array


def residual_bounds(sweeps: CheckedSweeps, residual: float, adjoint_gain: float) -> ErrorBounds:
    """Lemma 4, for the full `sweeps`: the error is at most γ times the `residual` ‖ρ‖_X. The `adjoint_gain` is ‖Z‖.

    The inverse of I + MΛ is I − ZH(I + H*H)⁻¹L, where L maps an adjoint to its control. Since ‖H(I + H*H)⁻¹‖ ≤ ½,

        γ ‖ρ‖_X = ‖ρ‖_X + ½ ‖Z‖ ‖Lρ‖

    serves for any system, and ‖Lρ‖ is the stationarity of the gap.
    """
    method = 'exact duality gap, and the residual estimator with a computed γ for the final time adjoint'
    evidence = sweeps.evidence(method, Sensitivity(0.0, 0.0), Sensitivity(1.0, 0.0))
    terms = box_terms(sweeps.problem, sweeps.proposal, evidence)
    # Only this share of η counts for the final time adjoint.
    eta = math.hypot(terms.stationarity, terms.misfit) + sweeps.floor
    share = (terms.stationarity / 2 + terms.misfit + sweeps.floor) / eta if eta else 1.0
    final_adjoint = Sensitivity(adjoint_gain * share, residual + sweeps.adjoint_floor(adjoint_gain))
    bounds = gap_bounds(sweeps.problem, terms, evidence._replace(final_adjoint=final_adjoint))
    return with_parts_of_adjoint(bounds, final_adjoint)


@dataclass(frozen=True, eq=False)
class GramianEstimator(ControlEstimator):
    """Theorem 2, for the fully reduced model. `others` gives all bounds but that of the final time adjoint."""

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

    def _bounds(self, sweeps: CheckedSweeps, adjoint: Array) -> ErrorBounds:
        """‖φ* − φ̂‖_X ≤ γ (‖M‖ δ_K^free + ‖ρ̂‖_X + ‖M‖ Δ_Λ), where ‖M‖ ≤ ‖Z‖ ‖C‖_{X→W}."""
        problem, mu, grid = sweeps.problem, sweeps.problem.mu, sweeps.problem.grid
        transition, scale = self.states.constants(mu, grid)
        B = self.inputs.at(mu, grid.held_at)
        coupling = scale * self._coupling(problem, B)
        adjoint_gain = scale * float(self.fit.gain.at(mu)[0])
        terminal_gain = adjoint_gain * float(self.final_gain.at(mu)[0])

        driven_state, gramian_error = self._apply_gramian(problem, adjoint, transition, coupling)
        free_state, free_error = self._free_dynamics(problem)
        residual = scale * self._reduced_residual(problem, adjoint, driven_state + free_state)
        errors = np.array([terminal_gain * free_error, residual, terminal_gain * gramian_error])
        general_gamma = 1 + adjoint_gain * _control_gain(problem, B, transition) / 2
        gamma = self._gamma(problem, adjoint, general_gamma, float(errors.sum()))

        parts = dict(zip(('free dynamics', 'residual', 'gramian'), (gamma * errors).tolist(), strict=True))
        allowance = self.states.allowance / ROUND_OFF * sweeps.least_floor
        parts['round-off'] = adjoint_gain * (sweeps.floor + allowance)
        others = self.others.bounds(sweeps, adjoint)
        constants = f'C1 = {transition:.3g}, C2 = {coupling:.3g}, ‖M‖ = {terminal_gain:.3g}, γ = {gamma:.5g}'
        return replace(
            others,
            final_time_adjoint=np.inf if np.isnan(total := sum(parts.values())) else total,
            method=f"the paper's Gramian estimator for the final time adjoint ({constants}); otherwise {others.method}",
            parts=parts,
        )

    def lacks(self, need: Need) -> bool:
        return self.others.lacks(need)

    def _coupling(self, problem: ControlProblem, B: AffineTable) -> float:
        """C₂ = max_k ‖E⁻¹B_k R_k⁻¹ B_kᵀ‖_X, up to the scale of a parametric E."""
        sources = self.states.primal.B.at(problem.mu, problem.grid.held_at)
        left, right = (triangle(problem.metric.scaled(factor.stack())) for factor in (sources, B))
        return np.linalg.norm(left @ right.transpose(0, 2, 1), 2, axis=(1, 2)).max()

    def _apply_gramian(
        self, problem: ControlProblem, adjoint: Array, transition: float, coupling: float
    ) -> tuple[Array, float]:
        """The final state −Λ̂φ̂, and the bound Δ_Λ = C₁ C₂ Σ τ_k δ_{k−1}^ad + C₁ Σ τ_k ‖E⁻¹r_k‖_X on its error."""
        mu, dynamics, dual = problem.mu, problem.dynamics, problem.dual
        start = dual.adjoint_state(self.final_data.at(mu).first @ adjoint)
        adjoints = dual.run(start, no_source, transposed=True)
        adjoint_errors = self.states.adjoint_errors(dual, adjoints, self.terminal.norm(mu, adjoint, start))
        inputs = problem.metric.inputs_of(-problem.gradient(start, no_source))
        driven = dynamics.run(*dynamics.driven(inputs, with_data=False))
        primal_error = self.states.primal_errors(dynamics, driven, inputs, False)[-1]
        return driven.states[-1], transition * coupling * (dynamics.widths @ adjoint_errors[:-1]) + primal_error

    def _free_dynamics(self, problem: ControlProblem) -> tuple[Array, float]:
        """The final state without control, and the bound δ_K^free on its error."""
        dynamics, inputs = problem.dynamics, problem.metric.inputs_of(np.zeros((problem.unknowns, 1)))
        free = dynamics.run(*dynamics.driven(inputs, with_data=True))
        return free.states[-1], self.states.primal_errors(dynamics, free, inputs, True)[-1]

    def _reduced_residual(self, problem: ControlProblem, adjoint: Array, final_state: Array) -> float:
        """‖ρ̂‖_X = ‖Z(Cx̂_K − y_T) − φ̂‖_X, up to the scale of a parametric E."""
        return self.fit.defect.norm(problem.mu, problem.dynamics.C.first @ final_state - problem.target, adjoint)

    def _gamma(self, problem: ControlProblem, adjoint: Array, general: float, residual: float) -> float:
        """γ is the condition number of Z within its span. The `general` 1 + ½ ‖Z‖ ‖L‖ serves for the rest of φ̂."""
        if self.fit.ratio is not None or self.fit.gain.compressed or not residual:
            return general
        spanning = self.fit.defect.data.at(problem.mu).first @ problem.unit_finals()
        directions, values, _ = np.linalg.svd(spanning, full_matrices=False)
        rank = int((values > 1e-13 * values.max(initial=0)).sum())
        if not rank:
            return general
        vector = self.fit.defect.basis.at(problem.mu).first @ adjoint
        outside = np.linalg.norm(vector - directions[:, :rank] @ (directions[:, :rank].T @ vector))
        condition = values[0] / values[rank - 1]
        return float(min(general, condition + general * outside / residual))


def _control_gain(problem: ControlProblem, B: AffineTable, transition: float) -> float:
    """‖L‖ ≤ C₁ (Σ τ_k ‖B_k R_k^(−½)‖²_X′)^½, for the map L from a final time adjoint to its control."""
    return transition * np.sqrt(problem.dynamics.widths @ input_gains(B, problem.metric) ** 2)
