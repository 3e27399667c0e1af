"""The residual norms Δ and the residual gains S of the two reduced sweeps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from pymor.parameters.base import Mu
from scipy.linalg import block_diag

from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.gap.defects import SweepCheck
from pymor_fta.discrete.gap.formula import ROUND_OFF
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.weights import symmetric_stack, weight_root
from pymor_fta.estimators.online.defect_forms import forms_of
from pymor_fta.estimators.online.inputs import CompressedInputs, InputFactor, SeenControl
from pymor_fta.estimators.online.output_factors import OutputFactors
from pymor_fta.estimators.online.residual_gain import Gain, ResidualGains, UnitData
from pymor_fta.estimators.online.residuals import Defect, Residual, StepDefects
from pymor_fta.estimators.online.stability import Constants, OutputGain, Stability
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.types import Array, Grid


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
    gain_energy: float = np.inf
    """N, a bound on (Σ τ_k α_k ‖x̄_k‖²_V)^½ over the computed trajectories behind S."""
    oblique_start: float = 0.0
    """The part of Δ that does not vanish on the basis: ‖e_0‖_E, where a singular E cannot project x_0."""

    @property
    def bound(self) -> float:
        return self.size + self.rounding

    def with_gain(self, gain: Gain, grid: Grid, constants: Constants) -> Self:
        # The basis is orthonormal in V.
        energy = float(np.sqrt((grid.widths * constants.coercivity).max())) * gain.extent
        rounding = gain.amplification * self.relative_rounding
        return replace(self, gain=gain.bound, gain_energy=energy, relative_rounding=rounding)


@dataclass(frozen=True, eq=False)
class SweepFactors:
    """Residuals are in the dual of V, the initial defect in Ē, and the terminal defect in the dual of Ē."""

    stability: Stability
    primal: Residual
    adjoint: Residual
    inputs: InputFactor | CompressedInputs
    initial: Defect | None
    terminal: Defect | None
    """None if E is singular. λ_T / τ_K then follows the tracked misses, as an input of the adjoint residual."""
    final_gain: OutputGain
    """From Ē, or from V if E is singular."""
    tracking_gain: OutputGain | None
    galerkin: bool
    outputs: OutputFactors | None = field(default=None, kw_only=True)
    """None for two bases, and in older stored models."""

    @property
    def algebraic(self) -> bool:
        return self.terminal is None

    @property
    def omits_basis(self) -> bool:
        """Whether the factors leave out a residual's part in the basis, which is the defect of the reduced sweep."""
        return self.galerkin and self.stability.frame == ''

    def sees_all_outputs(self, problem: ControlProblem) -> bool:
        """S_ad ranges over all outputs of the full model, so compressed ones do not give it."""
        gains = (self.final_gain if problem.cost.penalises_final else None, self.tracking_gain)
        return not any(gain is not None and gain.compressed for gain in gains)

    def limit_source(self, problem: ControlProblem) -> Affine:
        """The transpose of the limited outputs, in the rows of the adjoint residual."""
        assert self.outputs is not None and problem.cost.output_limits is not None
        own = problem.cost.output_limits.operator is not problem.dynamics.system.C
        factor = self.outputs.limited if own else self.outputs.outputs
        assert factor is not None
        return factor.source

    def limit_terminal(self, problem: ControlProblem) -> Affine | None:
        """The same in the rows of the terminal defect. An older stored model has it only for C."""
        assert self.outputs is not None and problem.cost.output_limits is not None
        own = problem.cost.output_limits.operator is not problem.dynamics.system.C
        return self.outputs.limited_terminal if own else self.outputs.terminal

    def primal_residual(self, answer: Answer, constants: Constants) -> SweepResidual:
        """Δ_pr from ‖e_0‖_E and the r_k. S_pr is the largest Δ_pr of a control of norm one with zero data."""
        problem, states = answer.problem, answer.forward.trajectory
        dynamics, grid = problem.dynamics, problem.dynamics.system.grid
        defects, weights = StepDefects(self.primal, problem.mu, grid), grid.widths / constants.coercivity
        start = [0.0, 0.0]
        if self.initial is not None:
            start = _measure(self.initial, problem.mu, np.ones((1, 1)), states.states[0], np.sqrt(constants.mass_upper))
        residual = self._residual(answer.forward, defects, start, self.inputs.seen(answer), constants)
        if self.algebraic:
            residual = replace(residual, oblique_start=sum(start))
        # S_pr ranges over all inputs of the full model, so compressed ones do not give it.
        if not self.galerkin or isinstance(self.inputs, CompressedInputs):
            return residual
        forms = partial(forms_of, self.primal, dynamics.system, dynamics.system.B, False)
        gains = ResidualGains(defects, weights, states, residual.size, forms)
        return residual.with_gain(gains.of_sweep(dynamics, _unit_controls(problem)), grid, constants)

    def adjoint_residual(self, answer: Answer, constants: Constants) -> SweepResidual:
        """Δ_ad from ‖Zλ̂_T − φ̂_K‖_E and the ρ_k. S_ad is the largest Δ_ad of a multiplier of norm one."""
        problem, adjoints = answer.problem, answer.backward.trajectory
        dual, grid, penalised = problem.dual, problem.dual.system.grid, problem.cost.penalises_final
        defects, weights = StepDefects(self.adjoint, problem.mu, grid, True), grid.widths / constants.coercivity
        final, path = problem.split(answer.candidate.observation[:, None])
        if self.terminal is None:
            last = np.eye(1, dual.steps, dual.steps - 1).T[:, :, None] * (final * penalised / grid.widths[-1])
            start, scale, path = [0.0, 0.0], 0.0, np.concatenate([path, last], axis=1)
        else:
            scale = 1 / np.sqrt(constants.mass_lower)
            start = _measure(self.terminal, problem.mu, final * penalised, adjoints.states[-1], scale)
        residual = self._residual(answer.backward, defects, start, SeenControl(path), constants)
        if not (self.galerkin and self.sees_all_outputs(problem)):
            return residual

        units = weight_root(problem.final_weight) if penalised else np.zeros((problem.outputs, 0))
        source = problem.cost.tracking.source if problem.cost.tracking else None
        forms = partial(forms_of, self.adjoint, dual.system, source, True)
        gains = ResidualGains(defects, weights, adjoints, residual.size, forms)
        if problem.tracked or self.terminal is None:
            gain = gains.of_sweep(dual, self._unit_multipliers(problem, units, scale))
            return residual.with_gain(gain, grid, constants)
        block = problem.adjoints(units)
        terminal = scale * self.terminal.of(problem.mu, units, block.states[-1])
        return residual.with_gain(gains.of_block(block, terminal), grid, constants)

    def _unit_multipliers(self, problem: ControlProblem, units: Array, scale: float) -> UnitData:
        """An orthonormal basis of the multipliers: the `units` for λ_T, and (τ_k W_k)^(−½) for each w_k."""
        dual, tracked = problem.dual, _unit_paths(problem)
        functionals = dual.C.first.T @ (problem.final_weight @ units)
        if self.terminal is not None:
            starts = dual.adjoint_state(functionals)
            steady = problem.tracker.steady and problem.tracking_weight.steady
            return UnitData(starts, scale * self.terminal.of(problem.mu, units, starts), tracked, steady)

        def impulses(steps: slice) -> tuple[Array, Array]:
            inputs, sources = tracked(steps)
            return np.pad(inputs, [(0, 0), (0, len(units)), (0, 0)]), sources

        (inputs,), (source,) = tracked(slice(dual.steps - 1, dual.steps))
        final, load = units / dual.widths[-1], functionals / dual.widths[-1]
        first = block_diag(inputs, final)[None], np.hstack([source, load])[None]
        return UnitData(np.zeros((dual.size, 0)), np.zeros((0, 0)), impulses, first=first)

    def _residual(
        self, check: SweepCheck, defects: StepDefects, start: list[float], driver: SeenControl, constants: Constants
    ) -> SweepResidual:
        """Δ² = start² + Σ τ_k ‖r_k‖² / α_k, and the same sum of what rounding may hide of its terms.

        In the split norm, this leaves the `defects` with the reliefs that suit this sweep, for its gain S.
        """
        trajectory, weights = check.trajectory, check.dynamics.widths / constants.coercivity
        hidden = defects.rounding(trajectory, driver.inputs, forced=True)
        if self.omits_basis:
            free = check.dynamics.system.rows.free
            hidden += np.concatenate([np.linalg.norm(part.values[free], axis=0) for part in check.defects()])
        norms = defects.relieved(defects.entries(trajectory, driver.inputs, forced=True), constants.reliefs)
        return SweepResidual(
            _root_sum(start[0], weights, norms + driver.unseen),
            _root_sum(start[1], weights, hidden),
            ROUND_OFF + float((defects.relative_rounding() / constants.coercivity).max()),
        )


def _unit_paths(problem: ControlProblem) -> Callable[[slice], tuple[Array, Array]]:
    """For some steps, the unit multipliers (τ_k W_k)^(−½) of the tracked outputs, and their sources."""
    if not problem.tracked:
        inputs, sources = (np.zeros((problem.dual.steps, rows, 0)) for rows in (0, problem.dual.size))
        return lambda steps: (inputs[steps], sources[steps])
    paths = problem.unit_paths
    weighted = symmetric_stack(problem.tracking_weight) @ paths
    return lambda steps: (paths[steps], problem.tracker.T.apply_steps(weighted[steps], steps.start))


def _unit_controls(problem: ControlProblem) -> UnitData:
    """An orthonormal basis of the controls: (τ_k R_k)^(−½) for each u_k."""

    def impulses(steps: slice) -> tuple[Array, Array]:
        units = problem.metric.unit_inputs(steps)
        return units, problem.dynamics.B.apply_steps(units, steps.start)

    return UnitData(np.zeros((problem.dynamics.size, 0)), np.zeros((0, 0)), impulses, problem.metric.steady)


def _measure(defect: Defect, mu: Mu, values: Array, coefficients: Array, scale: float) -> list[float]:
    """The norm of the defect at the start of a sweep, and its rounding."""
    norm = float(np.linalg.norm(defect.of(mu, values, coefficients)))
    return [scale * norm, scale * defect.rounding(mu, values, coefficients)]


def _root_sum(start: float, weights: Array, norms: Array) -> float:
    return float(np.sqrt(start**2 + weights @ norms**2))
