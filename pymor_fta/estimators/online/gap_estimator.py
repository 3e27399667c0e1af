"""The duality gap of a reduced model, with energy bounds on the errors of its two sweeps.

With the residual norms Δ_pr and Δ_ad of the sweeps and the growth factor G,

    η_u = G Δ_ad min(c_B, S_pr),    η_y = G Δ_pr min(c_Y, S_ad).

The gains c_B and c_Y hold for any bases. The residual gains S hold for one Galerkin basis, and shrink as it grows.

If E is singular, the terminal cost counts as tracking in the last step, and there is no final time adjoint.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu
from scipy.linalg import block_diag

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.gap.bounds import ErrorBounds, gap_bounds
from pymor_fta.discrete.gap.defects import SweepCheck
from pymor_fta.discrete.gap.formula import ROUND_OFF, Gap
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.weights import symmetric_stack, weight_root
from pymor_fta.estimators.online.base import ControlEstimator
from pymor_fta.estimators.online.inputs import CompressedInputs, InputFactor, SeenControl
from pymor_fta.estimators.online.residual_gain import UnitData, block_gain, residual_gain
from pymor_fta.estimators.online.residuals import Defect, Residual, StepDefects
from pymor_fta.estimators.online.stability import Constants, OutputGain, Stability
from pymor_fta.estimators.online.state_estimator import mass_scale
from pymor_fta.solvers.matrices import combine, symmetric_part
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
    oblique_start: float = 0.0
    """The part of Δ that does not vanish on the basis: ‖e_0‖_E, where a singular E cannot project x_0."""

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
    inputs: InputFactor | CompressedInputs
    initial: Defect | None
    terminal: Defect | None
    """This and the `fit` are None if E is singular. λ_T / τ_K then follows the inputs of the adjoint residual."""
    fit: AdjointFit | None
    final_gain: OutputGain
    """From Ē, or from V if E is singular."""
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
        adjoint_gain, adjoint_defect = self._final_adjoint_terms(answer, adjoint)
        description = self.stability.description + ', with compressed inputs' * isinstance(
            self.inputs, CompressedInputs
        )
        return gap_bounds(
            answer,
            gap,
            f'duality gap with the {"product" if self.galerkin else "energy"} bound for {description}',
            adjoint_gain=adjoint_gain,
            adjoint_defect=adjoint_defect,
            cost_error=self._cost_error(answer, gap, primal, dual, gains.output, constants.energy_growth),
            free_output_bound=self._free_output_bound(answer, gap, primal, gains, constants),
            parts_of_adjoint=not self.galerkin,
        )

    def _gap(
        self, answer: Answer, primal: SweepResidual, dual: SweepResidual, gains: _Gains, constants: Constants
    ) -> Gap:
        """η² = (√g(ŝ) + η_u)² + (‖ŷ − λ̂‖ + η_y)². What rounding adds to η_u and η_y joins the floor."""
        adjoint_error, adjoint_rounding = sweep_error(dual, primal, gains.input, constants.energy_growth)
        primal_error, primal_rounding = sweep_error(primal, dual, gains.output, constants.energy_growth)
        primal_error += _start_error(primal, gains.output, constants.energy_growth)
        hidden = adjoint_rounding + primal_rounding + self._allowance(answer, gains.output, constants)
        floor = answer.gap.floor + hidden + self.inputs.lost_gradient(answer)
        return replace(answer.gap, floor=floor, adjoint_error=adjoint_error, primal_error=primal_error, distance=np.inf)

    def _final_adjoint_terms(self, answer: Answer, adjoint: Array) -> tuple[float, float]:
        """‖Z‖ and ‖φ̂ − Zλ̂_T‖_X."""
        if self.fit is None:
            return 0.0, np.inf
        problem, penalised = answer.problem, answer.problem.cost.penalises_final
        scale = mass_scale(self.fit.ratio, self.stability, problem.mu)
        gain = scale * float(self.fit.gain.at(problem.mu)[0]) if penalised else 0.0
        multiplier = answer.candidate.observation[: problem.outputs, None] * penalised
        defect = self.fit.defect.norm(problem.mu, multiplier, adjoint)
        # The true adjoint vanishes in the Dirichlet rows, but coefficients from elsewhere need not.
        stray = problem.dynamics.fixed_norms(adjoint)[0] if self.galerkin else 0.0
        return gain, (scale * defect if defect else 0.0) + stray

    def _cost_error(
        self, answer: Answer, gap: Gap, primal: SweepResidual, dual: SweepResidual, output_gain: float, growth: float
    ) -> float:
        """|⟨λ̂, y − ŷ⟩| ≤ ‖λ̂‖ η_y. For one Galerkin basis it is also at most G Δ_pr Δ_ad."""
        size = answer.problem.norm(answer.candidate.observation)
        product = growth * primal.bound * dual.bound + size * _start_error(primal, output_gain, growth)
        return min(size * gap.primal_error, product if self.galerkin else np.inf)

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
        # Without mass, the energy holds the final state only as that of the last step.
        least = constants.mass_lower if self.terminal else problem.dynamics.widths[-1] * constants.coercivity[-1]
        final = float(self.final_gain.at(mu)[0]) / np.sqrt(least)
        output = final if problem.cost.penalises_final else 0.0
        if self.tracking_gain is not None:
            tracking = (self.tracking_gain.at(mu, stages) / roots).max()
            output = max(output, tracking) if self.terminal else np.hypot(output, tracking)
        return _Gains(self.inputs.gain(problem, constants), output, final)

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
        residual = self._residual(answer.forward, defects, start, self.inputs.seen(answer), constants)
        if self.terminal is None:
            residual = replace(residual, oblique_start=sum(start))
        # S_pr ranges over all inputs of the full model, so compressed ones do not give it.
        if not self.galerkin or isinstance(self.inputs, CompressedInputs):
            return residual
        data = _unit_controls(problem)
        return replace(residual, gain=residual_gain(dynamics, defects, weights, data, states, residual.size))

    def _adjoint_residual(self, answer: Answer, constants: Constants) -> SweepResidual:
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
        # S_ad ranges over all outputs of the full model, so compressed ones do not give it.
        gains = (self.final_gain if penalised else None, self.tracking_gain)
        if not self.galerkin or any(gain is not None and gain.compressed for gain in gains):
            return residual

        units = weight_root(problem.final_weight) if penalised else np.zeros((problem.outputs, 0))
        if problem.tracked or self.terminal is None:
            data = self._unit_multipliers(problem, units, scale)
            return replace(residual, gain=residual_gain(dual, defects, weights, data, adjoints, residual.size))
        block = problem.adjoints(units)
        terminal = scale * self.terminal.of(problem.mu, units, block.states[-1])
        return replace(residual, gain=block_gain(defects, weights, block, terminal, adjoints, residual.size))

    def _unit_multipliers(self, problem: ControlProblem, units: Array, scale: float) -> UnitData:
        """An orthonormal basis of the multipliers: the `units` for λ_T, and (τ_k W_k)^(−½) for each w_k."""
        dual, tracked = problem.dual, _unit_paths(problem)
        functionals = dual.C.first.T @ (problem.final_weight @ units)
        if self.terminal is not None:
            starts = dual.adjoint_state(functionals)
            return UnitData(starts, scale * self.terminal.of(problem.mu, units, starts), tracked)

        def impulses(k: int) -> tuple[Array, Array]:
            inputs, source = tracked(k)
            last = slice(None if k == dual.steps - 1 else 0)
            final, load = units[:, last] / dual.widths[-1], functionals[:, last] / dual.widths[-1]
            return block_diag(inputs, final), np.hstack([source, load])

        return UnitData(np.zeros((dual.size, 0)), np.zeros((0, 0)), impulses)

    def _residual(
        self, check: SweepCheck, defects: StepDefects, start: list[float], driver: SeenControl, constants: Constants
    ) -> SweepResidual:
        """Δ² = start² + Σ τ_k ‖r_k‖² / α_k, and the same sum of what rounding may hide of its terms.

        In the split norm, this leaves the `defects` with the reliefs that suit this sweep, for its gain S.
        """
        trajectory, weights = check.trajectory, check.dynamics.widths / constants.coercivity
        hidden = defects.rounding(trajectory, driver.inputs, forced=True)
        if self.galerkin and self.stability.frame == '':
            # The factors leave out the part of the residual in the basis, which is the defect of the reduced sweep.
            free = check.dynamics.system.rows.free
            hidden += np.concatenate([np.linalg.norm(part.values[free], axis=0) for part in check.defects()])
        squares = defects.entries(trajectory, driver.inputs, forced=True) ** 2
        if defects.parts is not None and constants.reliefs is not None:
            squares *= (reliefs := defects.parts.reliefs(constants.reliefs, squares))
            defects.relieve(reliefs, trajectory, weights)
        return SweepResidual(
            _root_sum(start[0], weights, np.sqrt(squares.sum(axis=1)) + driver.unseen),
            _root_sum(start[1], weights, hidden),
            ROUND_OFF + float((defects.relative_rounding() / constants.coercivity).max()),
        )


def _start_error(primal: SweepResidual, output_gain: float, growth: float) -> float:
    """G c_Y ‖e_0‖_E, for an initial defect that the product bound does not cover."""
    return growth * output_gain * primal.oblique_start if primal.oblique_start else 0.0


def _unit_paths(problem: ControlProblem) -> Callable[[int], tuple[Array, Array]]:
    """For each step, the unit multipliers (τ_k W_k)^(−½) of the tracked outputs, and their source."""
    if not problem.tracked:
        return lambda k: (np.zeros((0, 0)), np.zeros((problem.dual.size, 0)))
    stack = symmetric_stack(problem.tracking_weight)
    paths = weight_root(stack) / np.sqrt(problem.dual.widths)[:, None, None]
    weighted = stack @ paths
    return lambda k: (paths[k], problem.tracker.T.apply(k, weighted[k]))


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


def _root_sum(start: float, weights: Array, norms: Array) -> float:
    return float(np.sqrt(start**2 + weights @ norms**2))
