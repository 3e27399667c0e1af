"""The duality gap of a reduced model, with energy bounds on the errors of its two sweeps.

With the residual norms Δ_pr and Δ_ad of the sweeps and the growth factor G,

    η_u = G Δ_ad min(c_B, S_pr),    η_y = G Δ_pr min(c_Y, S_ad).

The gains c_B and c_Y hold for any bases. The residual gains S hold for one Galerkin basis, and shrink as it grows.
"""

from dataclasses import dataclass, replace

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.estimators.base import ControlEstimator
from pymor_fta.estimators.residual_gain import UnitData, residual_gain
from pymor_fta.estimators.residuals import Defect, Residual, StepDefects
from pymor_fta.estimators.stability import Constants, Gain, Stability
from pymor_fta.models.solution import ErrorBounds, gap_bounds
from pymor_fta.numerics.affine import Affine, Varying
from pymor_fta.numerics.gap import CANCELLATION
from pymor_fta.numerics.matrices import combine, largest_eigenvalue, symmetric_part
from pymor_fta.numerics.problem import Candidate, ControlProblem
from pymor_fta.numerics.spectra import is_definite
from pymor_fta.numerics.system import Dynamics
from pymor_fta.numerics.types import Array, NoCertificateError
from pymor_fta.numerics.weights import ControlMetric, symmetric_stack, weight_root


@dataclass(frozen=True, eq=False)
class AdjointFit:
    """Measures φ̂ − Zλ in the state norm. For a parametric E, `ratio` / e₋(μ) times the measure is a bound."""

    defect: Defect
    gain: Gain
    """Of Z, in the same measure."""
    ratio: float | None

    def scale(self, stability: Stability | None, mu: Mu) -> float:
        if self.ratio is None:
            return 1.0
        return np.inf if stability is None else self.ratio / stability.mass_range(mu)[0]


@dataclass(frozen=True, eq=False)
class GapEstimator(ControlEstimator):
    """Residuals are in the dual of V, the initial defect in Ē, and the terminal defect in the dual of Ē."""

    stability: Stability
    primal: Residual
    adjoint: Residual
    inputs: Affine
    """B in the dual of V. A Galerkin residual holds only the part of B that the basis misses."""
    initial: Defect | None
    terminal: Defect
    fit: AdjointFit
    final_gain: Gain
    tracking_gain: Gain | None
    floor: float
    galerkin: bool

    def _bounds(self, problem: ControlProblem, candidate: Candidate, adjoint: Array) -> ErrorBounds:
        mu, grid, penalised = problem.mu, problem.dynamics.system.grid, problem.cost.penalises_final
        constants = self.stability.at(mu, grid)
        if self.galerkin and self.stability.given is not None:
            _check_given_coercivity(problem.dynamics, constants.coercivity)
        growth, roots = constants.energy_growth, np.sqrt(constants.coercivity)
        input_gain = float((input_gains(self.inputs.at(mu, grid.stages), problem.metric) / roots).max())
        final_gain = float(self.final_gain.at(mu)[0]) / np.sqrt(constants.mass_lower)
        output_gain = final_gain if penalised else 0.0
        if self.tracking_gain is not None:
            output_gain = max(output_gain, (self.tracking_gain.at(mu, grid.stages) / roots).max())

        primal_size, primal_gain, final_state = self._primal(problem, candidate, constants)
        adjoint_size, adjoint_gain = self._adjoint(problem, candidate, constants)
        # The projection may have hidden an offset of the states that the outputs cancel.
        energy = np.sqrt(abs(np.vdot(final_state, problem.dynamics.E.first @ final_state)))
        hidden = CANCELLATION * final_gain * energy if penalised and final_gain < np.inf else 0.0
        gap = replace(
            problem.gap(candidate, growth * (problem.floor(candidate, self.floor) + hidden)),
            adjoint_error=growth * adjoint_size * min(input_gain, primal_gain),
            primal_error=growth * primal_size * min(output_gain, adjoint_gain) if primal_size else 0.0,
        )

        cost_error = problem.norm(candidate.observation) * gap.primal_error
        if self.galerkin:
            cost_error = min(cost_error, growth * primal_size * adjoint_size + gap.observation * gap.primal_error)
        output_floor = 0.0 if penalised else problem.output_floor(candidate, self.floor)
        scale = self.fit.scale(self.stability, mu)
        defect = self.fit.defect.norm(mu, candidate.multiplier[: problem.outputs, None] * penalised, adjoint)
        # The true adjoint vanishes in the Dirichlet rows, but coefficients from elsewhere need not.
        stray = problem.dynamics.fixed_norms(adjoint)[0] if self.galerkin else 0.0
        return gap_bounds(
            problem,
            candidate,
            gap,
            f'duality gap with the {"product" if self.galerkin else "energy"} bound for {self.stability.description}',
            adjoint_gain=scale * float(self.fit.gain.at(mu)[0]) if penalised else 0.0,
            adjoint_defect=(scale * defect if defect else 0.0) + stray,
            cost_error=cost_error,
            free_output_bound=growth * (final_gain * (input_gain * gap.bound + primal_size) + output_floor),
            parts_of_adjoint=not self.galerkin,
        )

    def _primal(
        self, problem: ControlProblem, candidate: Candidate, constants: Constants
    ) -> tuple[float, float, Array]:
        """Δ_pr, S_pr and the final state."""
        dynamics, grid = problem.dynamics, problem.dynamics.system.grid
        defects, weights = StepDefects(self.primal, problem.mu, grid), grid.widths / constants.coercivity
        inputs = candidate.control.T[:, :, None]
        states = dynamics.trajectory(*dynamics.driven(inputs, with_data=True))
        initial = 0.0 if self.initial is None else self.initial.norm(problem.mu, np.ones((1, 1)), states[0])
        size = _root_sum(np.sqrt(constants.mass_upper) * initial, weights, defects.norms(states, inputs, forced=True))
        if not self.galerkin:
            return size, np.inf, states[-1]

        def impulses(k: int) -> tuple[Array, Array]:
            units = problem.metric.unit_inputs(k)
            return units, dynamics.B.apply(k, units)

        data = UnitData(np.zeros((dynamics.size, 0)), np.zeros((0, 0)), impulses)
        return size, residual_gain(dynamics, defects, weights, data, states, size), states[-1]

    def _adjoint(self, problem: ControlProblem, candidate: Candidate, constants: Constants) -> tuple[float, float]:
        """Δ_ad and S_ad."""
        dual, grid, penalised = problem.dual, problem.dual.system.grid, problem.cost.penalises_final
        defects, weights = StepDefects(self.adjoint, problem.mu, grid, True), grid.widths / constants.coercivity
        final, path = problem.split(candidate.multiplier[:, None])
        # S_ad ranges over all outputs of the full model, so compressed ones do not give it.
        gains = (self.final_gain if penalised else None, self.tracking_gain)
        whole = self.galerkin and not any(gain is not None and gain.compressed for gain in gains)
        units = weight_root(problem.final_weight) if penalised and whole else np.zeros((problem.outputs, 0))
        # The first column is the multiplier, and the others have the norm one.
        multipliers = np.hstack([final * penalised, units])
        loads = problem.final_weight @ multipliers
        starts = dual.adjoint_state(dual.C.first.T @ loads)
        terminal = self.terminal.of(problem.mu, multipliers, starts) / np.sqrt(constants.mass_lower)

        if whole and penalised and not problem.tracked:
            rows = np.hstack([terminal.T, loads.T @ defects.weighted(problem.output_trajectory, weights)])
            return float(np.linalg.norm(rows[0])), float(np.sqrt(largest_eigenvalue(rows[1:] @ rows[1:].T)))
        adjoints = dual.trajectory(*problem.backward_data(candidate.multiplier[:, None]), transposed=True)
        size = _root_sum(float(np.linalg.norm(terminal[:, 0])), weights, defects.norms(adjoints, path))
        if not (whole and problem.tracked):
            return size, np.inf
        stack = symmetric_stack(problem.tracking_weight)
        paths = weight_root(stack) / np.sqrt(grid.widths)[:, None, None]
        weighted = stack @ paths
        data = UnitData(starts[:, 1:], terminal[:, 1:], lambda k: (paths[k], problem.tracker.T.apply(k, weighted[k])))
        return size, residual_gain(dual, defects, weights, data, adjoints, size)


def _check_given_coercivity(dynamics: Dynamics, coercivity: Array) -> None:
    """A user's bound cannot be proved here, but the reduced model can refute it. Its basis is orthonormal in V."""
    rows = dynamics.system.rows
    terms = [-symmetric_part(rows.interior(term)) for term in dynamics.A.terms]
    identity = np.eye(dynamics.size - len(rows.fixed))
    for weights in np.unique(np.column_stack([dynamics.A.table, -0.999 * coercivity]), axis=0):
        if len(identity) and not is_definite(combine(weights, [*terms, identity])):
            raise NoCertificateError(f'A is less coercive at mu = {dynamics.mu} than the given coercivity claims.')


def input_gains(B: Varying, metric: ControlMetric) -> Array:
    """‖B R^(−½)‖ in every step, for the small factor of B in some norm."""
    stack = B.stack()
    gram = metric.scaled(metric.scaled(stack.transpose(0, 2, 1) @ stack).transpose(0, 2, 1))
    return np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[:, -1], 0))


def _root_sum(start: float, weights: Array, norms: Array) -> float:
    return float(np.sqrt(start**2 + weights @ norms**2))
