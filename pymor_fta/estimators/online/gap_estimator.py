"""The duality gap of a reduced model, with energy bounds on the errors of its two sweeps.

With the residual norms Δ_pr and Δ_ad of the sweeps and the growth factor G,

    η_u = G Δ_ad min(c_B, S_pr),    η_y = G Δ_pr min(c_Y, S_ad).

The gains c_B and c_Y hold for any bases. The residual gains S hold for one Galerkin basis, and shrink as it grows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.gap.bounds import ErrorBounds, gap_bounds
from pymor_fta.discrete.gap.defects import SweepCheck
from pymor_fta.discrete.gap.formula import ROUND_OFF, Gap
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.weights import ControlMetric, symmetric_stack, weight_root
from pymor_fta.estimators.online.base import ControlEstimator
from pymor_fta.estimators.online.residual_gain import UnitData, block_gain, residual_gain
from pymor_fta.estimators.online.residuals import Defect, Residual, StepDefects
from pymor_fta.estimators.online.stability import Constants, OutputGain, Stability
from pymor_fta.estimators.online.state_estimator import mass_scale
from pymor_fta.solvers.matrices import combine, symmetric_part
from pymor_fta.solvers.operators.affine import Affine, AffineTable
from pymor_fta.solvers.spectra import is_definite
from pymor_fta.types import Array, NoCertificateError


@dataclass(frozen=True, eq=False)
class AdjointFit:
    """Measures φ̂ − Zλ in the state norm. For a parametric E, `ratio` / e₋(μ) times the measure is a bound."""

    defect: Defect
    gain: OutputGain
    """Of Z, in the same measure."""
    ratio: float | None


@dataclass(frozen=True)
class SweepResidual:
    """What the estimator knows of one of the two reduced sweeps."""

    size: float
    """Δ, as the stored factors give it."""
    rounding: float
    """δ, by how much the true Δ may be larger."""
    relative_rounding: float
    """κ, the same for any trajectory of energy one."""
    gain: float = np.inf
    """S, as the stored factors give it."""

    @property
    def bound(self) -> float:
        return self.size + self.rounding


def sweep_error(own: SweepResidual, opposite: SweepResidual, energy_gain: float, growth: float) -> tuple[float, float]:
    """G Δ min(c, S) for the `energy_gain` c and the gain S of the opposite sweep, and what rounding adds to that."""
    if not own.bound:
        return 0.0, 0.0
    # The opposite trajectories of S have at most the energy G c.
    largest = min(energy_gain, opposite.gain + opposite.relative_rounding * growth * energy_gain)
    error = growth * own.size * min(energy_gain, opposite.gain) if own.size else 0.0
    return (error, growth * own.bound * largest - error) if largest < np.inf else (np.inf, 0.0)


class _Gains(NamedTuple):
    input: float
    """c_B = max_k ‖B_k R_k^(−½)‖_V′ / √α_k."""
    output: float
    """c_Y, the larger of ‖C‖_{E→W} and max_k ‖D_k‖_{V→W_k} / √α_k."""
    final: float
    """‖C‖_{E→W}, whether or not the cost sees it."""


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
    final_gain: OutputGain
    tracking_gain: OutputGain | None
    allowance: float
    """The relative error of a sweep, for a stored model that has no envelopes. Otherwise it is zero."""
    galerkin: bool

    def _bounds(self, answer: Answer, adjoint: Array) -> ErrorBounds:
        """The constants and the residuals of both sweeps give η, and all bounds follow from η."""
        problem, mu = answer.problem, answer.problem.mu
        constants = self.stability.at(mu, problem.dynamics.system.grid)
        if self.galerkin and self.stability.given is not None:
            _check_given_coercivity(problem.dynamics, constants.coercivity)
        gains = self._gains(problem, constants)
        primal, dual = self._primal_residual(answer, constants), self._adjoint_residual(answer, constants)
        gap = self._gap(answer, primal, dual, gains, constants)
        scale = mass_scale(self.fit.ratio, self.stability, mu)
        return gap_bounds(
            answer,
            gap,
            f'duality gap with the {"product" if self.galerkin else "energy"} bound for {self.stability.description}',
            adjoint_gain=scale * float(self.fit.gain.at(mu)[0]) if problem.cost.penalises_final else 0.0,
            adjoint_defect=self._adjoint_defect(answer, adjoint, scale),
            cost_error=self._cost_error(answer, gap, primal, dual, constants.energy_growth),
            free_output_bound=self._free_output_bound(answer, gap, primal, gains, constants),
            parts_of_adjoint=not self.galerkin,
        )

    def _gap(
        self, answer: Answer, primal: SweepResidual, dual: SweepResidual, gains: _Gains, constants: Constants
    ) -> Gap:
        """η² = (√g(ŝ) + η_u)² + (‖ŷ − λ̂‖ + η_y)². What rounding adds to η_u and η_y joins the floor."""
        adjoint_error, adjoint_rounding = sweep_error(dual, primal, gains.input, constants.energy_growth)
        primal_error, primal_rounding = sweep_error(primal, dual, gains.output, constants.energy_growth)
        hidden = adjoint_rounding + primal_rounding + self._allowance(answer, gains.output, constants)
        floor = answer.gap.floor + hidden
        return replace(answer.gap, floor=floor, adjoint_error=adjoint_error, primal_error=primal_error, distance=np.inf)

    def _adjoint_defect(self, answer: Answer, adjoint: Array, scale: float) -> float:
        """‖φ̂ − Zλ̂_T‖_X."""
        problem = answer.problem
        multiplier = answer.candidate.observation[: problem.outputs, None] * problem.cost.penalises_final
        defect = self.fit.defect.norm(problem.mu, multiplier, adjoint)
        # The true adjoint vanishes in the Dirichlet rows, but coefficients from elsewhere need not.
        stray = problem.dynamics.fixed_norms(adjoint)[0] if self.galerkin else 0.0
        return (scale * defect if defect else 0.0) + stray

    def _cost_error(self, answer: Answer, gap: Gap, primal: SweepResidual, dual: SweepResidual, growth: float) -> float:
        """|⟨λ̂, y − ŷ⟩| ≤ ‖λ̂‖ η_y. For one Galerkin basis it is also at most G Δ_pr Δ_ad."""
        error = answer.problem.norm(answer.candidate.observation) * gap.primal_error
        return min(error, growth * primal.bound * dual.bound) if self.galerkin else error

    def _free_output_bound(
        self, answer: Answer, gap: Gap, primal: SweepResidual, gains: _Gains, constants: Constants
    ) -> float:
        """‖C(x*_K − x̂_K)‖_W ≤ G ‖C‖_{E→W} (c_B η + Δ_pr), which only a cost without a terminal term needs."""
        if answer.problem.cost.penalises_final:
            return np.inf
        error = constants.energy_growth * gains.final * (gains.input * gap.bound + primal.bound)
        return error + answer.output_floor + self._allowance(answer, gains.final, constants)

    def _gains(self, problem: ControlProblem, constants: Constants) -> _Gains:
        mu, stages, roots = problem.mu, problem.dynamics.system.grid.stages, np.sqrt(constants.coercivity)
        final = float(self.final_gain.at(mu)[0]) / np.sqrt(constants.mass_lower)
        output = final if problem.cost.penalises_final else 0.0
        if self.tracking_gain is not None:
            output = max(output, (self.tracking_gain.at(mu, stages) / roots).max())
        return _Gains(float((input_gains(self.inputs.at(mu, stages), problem.metric) / roots).max()), output, final)

    def _allowance(self, answer: Answer, gain: float, constants: Constants) -> float:
        """The `allowance` times the size that the observation would have if the outputs cancelled nothing."""
        if not self.allowance:
            return 0.0
        problem, states = answer.problem, answer.forward.trajectory.states[:, :, 0]
        energy = np.sqrt(np.abs(np.einsum('ki,ki->k', states, states @ problem.dynamics.E.first)).max())
        sizes = answer.least_floor / ROUND_OFF + problem.norm(problem.offset) + (gain * energy if gain < np.inf else 0)
        return float(constants.energy_growth * self.allowance * sizes)

    def _primal_residual(self, answer: Answer, constants: Constants) -> SweepResidual:
        """Δ_pr from ‖e_0‖_E and the r_k. S_pr is the largest Δ_pr of a control of norm one with zero data."""
        problem, states = answer.problem, answer.forward.trajectory
        dynamics, grid = problem.dynamics, problem.dynamics.system.grid
        defects, weights = StepDefects(self.primal, problem.mu, grid), grid.widths / constants.coercivity
        start = [0.0, 0.0]
        if self.initial is not None:
            start = _measure(self.initial, problem.mu, np.ones((1, 1)), states.states[0], np.sqrt(constants.mass_upper))
        residual = self._residual(answer.forward, defects, start, answer.candidate.control.T[:, :, None], constants)
        if not self.galerkin:
            return residual
        data = _unit_controls(problem)
        return replace(residual, gain=residual_gain(dynamics, defects, weights, data, states, residual.size))

    def _adjoint_residual(self, answer: Answer, constants: Constants) -> SweepResidual:
        """Δ_ad from ‖Zλ̂_T − φ̂_K‖_E and the ρ_k. S_ad is the largest Δ_ad of a multiplier of norm one."""
        problem, adjoints = answer.problem, answer.backward.trajectory
        dual, grid, penalised = problem.dual, problem.dual.system.grid, problem.cost.penalises_final
        defects, weights = StepDefects(self.adjoint, problem.mu, grid, True), grid.widths / constants.coercivity
        final, path = problem.split(answer.candidate.observation[:, None])
        scale = 1 / np.sqrt(constants.mass_lower)
        start = _measure(self.terminal, problem.mu, final * penalised, adjoints.states[-1], scale)
        residual = self._residual(answer.backward, defects, start, path, constants)
        # S_ad ranges over all outputs of the full model, so compressed ones do not give it.
        gains = (self.final_gain if penalised else None, self.tracking_gain)
        if not self.galerkin or any(gain is not None and gain.compressed for gain in gains):
            return residual

        units = weight_root(problem.final_weight) if penalised else np.zeros((problem.outputs, 0))
        if problem.tracked:
            data = self._unit_multipliers(problem, units, scale)
            return replace(residual, gain=residual_gain(dual, defects, weights, data, adjoints, residual.size))
        block = problem.adjoints(units)
        terminal = scale * self.terminal.of(problem.mu, units, block.states[-1])
        return replace(residual, gain=block_gain(defects, weights, block, terminal, adjoints, residual.size))

    def _unit_multipliers(self, problem: ControlProblem, units: Array, scale: float) -> UnitData:
        """An orthonormal basis of the multipliers: the `units` for λ_T, and (τ_k W_k)^(−½) for each w_k."""
        dual = problem.dual
        starts = dual.adjoint_state(dual.C.first.T @ (problem.final_weight @ units))
        stack = symmetric_stack(problem.tracking_weight)
        paths = weight_root(stack) / np.sqrt(dual.widths)[:, None, None]
        weighted = stack @ paths
        terminal = scale * self.terminal.of(problem.mu, units, starts)
        return UnitData(starts, terminal, lambda k: (paths[k], problem.tracker.T.apply(k, weighted[k])))

    def _residual(
        self, check: SweepCheck, defects: StepDefects, start: list[float], inputs: Array, constants: Constants
    ) -> SweepResidual:
        """Δ² = start² + Σ τ_k ‖r_k‖² / α_k, and the same sum of what rounding may hide of its terms."""
        trajectory, weights = check.trajectory, check.dynamics.widths / constants.coercivity
        hidden = defects.rounding(trajectory, inputs, forced=True)
        if self.galerkin:
            # The factors leave out the part of the residual in the basis, which is the defect of the reduced sweep.
            free = check.dynamics.system.rows.free
            hidden += np.concatenate([np.linalg.norm(part.values[free], axis=0) for part in check.defects()])
        return SweepResidual(
            _root_sum(start[0], weights, defects.norms(trajectory, inputs, forced=True)),
            _root_sum(start[1], weights, hidden),
            ROUND_OFF + float((defects.relative_rounding() / constants.coercivity).max()),
        )


def _unit_controls(problem: ControlProblem) -> UnitData:
    """An orthonormal basis of the controls: (τ_k R_k)^(−½) for each u_k."""

    def impulses(k: int) -> tuple[Array, Array]:
        units = problem.metric.unit_inputs(k)
        return units, problem.dynamics.B.apply(k, units)

    return UnitData(np.zeros((problem.dynamics.size, 0)), np.zeros((0, 0)), impulses)


def _measure(defect: Defect, mu: Mu, values: Array, coefficients: Array, scale: float) -> list[float]:
    """The norm of the defect at the start of a sweep, and its rounding."""
    norm = float(np.linalg.norm(defect.of(mu, values, coefficients)))
    return [scale * norm, scale * defect.rounding(mu, values, coefficients)]


def _check_given_coercivity(dynamics: Dynamics, coercivity: Array) -> None:
    """A user's bound cannot be proved here, but the reduced model can refute it. Its basis is orthonormal in V."""
    rows = dynamics.system.rows
    terms = [-symmetric_part(rows.interior(term)) for term in dynamics.A.terms]
    identity = np.eye(dynamics.size - len(rows.fixed))
    for weights in np.unique(np.column_stack([dynamics.A.table, -0.999 * coercivity]), axis=0):
        if len(identity) and not is_definite(combine(weights, [*terms, identity])):
            raise NoCertificateError(f'A is less coercive at mu = {dynamics.mu} than the given coercivity claims.')


def input_gains(B: AffineTable, metric: ControlMetric) -> Array:
    """‖B R^(−½)‖ in every step, for the small factor of B in some norm."""
    stack = B.stack()
    gram = metric.scaled(metric.scaled(stack.transpose(0, 2, 1) @ stack).transpose(0, 2, 1))
    return np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[:, -1], 0))


def _root_sum(start: float, weights: Array, norms: Array) -> float:
    return float(np.sqrt(start**2 + weights @ norms**2))
