"""The stored factors of the two reduced sweeps, and the residual norms Δ and gains S that follow from them.

The factors of the outputs are kept without their weights. With these a reduced model takes new weights, a new tracking
cost and limits on its outputs, and needs no full model.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from pymor.parameters.base import Mu
from scipy.linalg import block_diag

from pymor_fta.certificates.constants.gains import dense_gain
from pymor_fta.certificates.constants.stability import Constants, OutputGain, Stability
from pymor_fta.certificates.reduced.flow_residuals import Drive, FlowResiduals, JumpFactors, loads_of
from pymor_fta.certificates.reduced.input_terms import CompressedInputs, InputFactor, SeenControl
from pymor_fta.certificates.reduced.residual_gain import Gain, Guide, ResidualGain, UnitData
from pymor_fta.certificates.reduced.residuals import Defect, Residual, StepResiduals
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps
from pymor_fta.certificates.swept.defects import SweepCheck
from pymor_fta.operators.affine import Affine, Summand
from pymor_fta.stepping.control_metric import symmetric_stack
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import ROUND_OFF, ROUNDING, Array


@dataclass(frozen=True, eq=False)
class OutputFactor:
    """The transpose of one operator with few outputs."""

    source: Affine
    """In the rows of the adjoint residual."""
    dual: Affine
    """In the dual of V."""


@dataclass(frozen=True, eq=False)
class OutputFactors:
    """Each is None where the outputs are compressed. `tracked`, `limited` and theirs are so too for C."""

    outputs: OutputFactor | None
    """Of C."""
    terminal: Affine | None
    """Cᵀ in the rows of the terminal defect, unless E is singular."""
    fit: Affine | None
    """Cᵀ in the rows of the fit of the final time adjoint, unless E is singular."""
    tracked: OutputFactor | None
    limited: OutputFactor | None
    limited_terminal: Affine | None
    """The transpose of the limited outputs in the rows of the terminal defect, unless E is singular."""
    tracked_terminal: Affine | None
    """The same for the tracked outputs."""
    region: Affine | None = None
    """For limits on a region: the dual norm of each row of each term of D, as a column. It is that of Ē, or of V if E
    is singular."""


def gain_of(factor: Affine, weight: Affine) -> OutputGain:
    """The gain of the operator whose transpose has this `factor` in a dual norm."""
    table = [[dense_gain(term.T, part, lambda block: block) for part in weight.terms] for term in factor.terms]
    return OutputGain(
        factor.coefficients, weight.coefficients, np.reshape(table, (len(factor.terms), len(weight.terms))), False
    )


def joined_columns(parts: list[Affine], rows: int) -> Affine:
    """The coordinates of several operators as those of one, whose arguments are theirs in turn."""
    stops, summands = np.cumsum([0, *(part.shape[1] for part in parts)]), []
    for part, start, stop in zip(parts, stops[:-1], stops[1:], strict=True):
        widths = [(0, 0), (start, stops[-1] - stop)]
        summands += [
            (one.coefficient, np.pad(one.term, widths), np.pad(one.magnitude, widths)) for one in part.summands
        ]
    return Affine('tracking', (rows, int(stops[-1])), *zip(*summands, strict=True))


def column_range(whole: Affine, start: int, stop: int) -> Affine:
    """Some columns of what `joined_columns` gave, with only the terms that have any."""
    parts = (Summand(one.coefficient, one.term[:, start:stop], one.magnitude[:, start:stop]) for one in whole.summands)
    kept = [(part.coefficient, part.term.copy(), part.magnitude.copy()) for part in parts if part.magnitude.any()]
    return Affine(whole.name, (whole.shape[0], stop - start), *zip(*kept, strict=True))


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
    gain_rounding: float = 0.0
    """What rounding may hide of S beyond κ: in data that cancel, and in the rates of short steps."""
    oblique_start: float = 0.0
    """The part of Δ that does not vanish on the basis: ‖e_0‖_E, where a singular E cannot project x_0."""

    @property
    def bound(self) -> float:
        return self.size + self.rounding

    def with_gain(self, gain: Gain, defects: StepResiduals, constants: Constants, data_rounding: float = 0.0) -> Self:
        # The basis is orthonormal in V.
        scales = np.sqrt(defects.grid.widths * constants.coercivity)
        of_rates = defects.mass_rounding * 2 * gain.extent / (defects.grid.implicitness * scales.min())
        return replace(
            self,
            gain=gain.bound,
            gain_energy=float(scales.max()) * gain.extent,
            gain_rounding=gain.amplification * float(data_rounding + of_rates),
            relative_rounding=gain.amplification * self.relative_rounding,
        )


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
    jumps: JumpFactors | None = field(default=None, kw_only=True)
    """None if the model cannot take exact steps."""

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

    def primal_defects(self, problem: ControlProblem, constants: Constants) -> StepResiduals:
        dynamics = problem.dynamics
        if not problem.grid.exact:
            return StepResiduals(self.primal, problem.mu, problem.grid)
        assert self.jumps is not None
        return FlowResiduals(
            self.primal, dynamics, False, loads_of(self.primal, dynamics), self.jumps.boundary, constants
        )

    def adjoint_defects(self, problem: ControlProblem, constants: Constants) -> tuple[StepResiduals, Array]:
        """Their inputs are the tracked misses, and then the multipliers of the limits times each of some coefficients.

        It returns the table of those too.
        """
        mu, grid, residual, coefficients = problem.mu, problem.grid, self.adjoint, np.zeros((problem.dual.steps, 0))
        if grid.exact:
            assert self.jumps is not None and self.terminal is not None
            drives = []
            if problem.cost.tracking is not None:
                assert self.jumps.tracking is not None
                sources = problem.cost.tracking.source, self.jumps.tracking
                drives.append(Drive(*(source.at(mu, grid.stages) for source in sources)))
            if problem.limited:
                factor, coefficients = self.limit_terminal(problem), np.ones((len(grid.ends), 1))
                assert factor is not None
                drives.append(Drive(problem.limiter.T, factor.at(mu, grid.ends)))
            return FlowResiduals(residual, problem.dual, True, drives, self.terminal.basis, constants), coefficients
        if problem.limited:
            limits = self.limit_source(problem)
            terms = [Affine(limits.name, limits.shape, ((),), (one.term,), (one.envelope,)) for one in limits.summands]
            residual = replace(residual, B=joined_columns([residual.B, *terms], residual.B.shape[0]))
            coefficients = limits.table(mu, grid.ends)
        return StepResiduals(residual, mu, grid, True), coefficients

    def primal_residual(self, sweeps: CheckedSweeps, constants: Constants) -> SweepResidual:
        """Δ_pr from ‖e_0‖_E and the r_k. S_pr is the largest Δ_pr of a control of norm one with zero data."""
        problem, dynamics = sweeps.problem, sweeps.problem.dynamics
        defects, start = self.primal_defects(problem, constants), (0.0, 0.0)
        if self.initial is not None:
            scale = np.sqrt(constants.mass_upper)
            start = _measure(self.initial, problem.mu, np.ones((1, 1)), sweeps.states.states[0], scale)
        residual, guide = self._residual(sweeps.forward, defects, start, self.inputs.seen(sweeps), constants)
        if self.algebraic:
            residual = replace(residual, oblique_start=sum(start))
        # S_pr ranges over all inputs of the full model, so compressed ones do not give it.
        if not self.galerkin or isinstance(self.inputs, CompressedInputs):
            return residual
        gain = ResidualGain(dynamics, defects, constants, guide, dynamics.system.B).of(_unit_controls(problem))
        return residual.with_gain(gain, defects, constants)

    def adjoint_residual(self, sweeps: CheckedSweeps, constants: Constants) -> SweepResidual:
        """Δ_ad from ‖Zλ̂_T − φ̂_K‖_E and the ρ_k. S_ad is the largest Δ_ad of a multiplier of norm one."""
        problem, dual, mu = sweeps.problem, sweeps.problem.dual, sweeps.problem.mu
        defects = self.adjoint_defects(problem, constants)[0]
        final, path = problem.split(sweeps.proposal.observation[:, None])
        final = final * problem.cost.penalises_final
        if self.terminal is None:
            last = np.eye(1, dual.steps, dual.steps - 1).T[:, :, None] * (final / dual.widths[-1])
            start, scale, path = (0.0, 0.0), 0.0, np.concatenate([path, last], axis=1)
        else:
            scale = 1 / np.sqrt(constants.mass_lower)
            start = _measure(self.terminal, mu, final, sweeps.adjoints.states[-1], scale)
        residual, guide = self._residual(sweeps.backward, defects, start, SeenControl(path), constants)
        if not (self.galerkin and self.sees_all_outputs(problem)):
            return residual
        finals, paths = problem.unit_finals(), problem.unit_paths()
        data = self._unit_multipliers(problem, finals, paths, scale)
        source = problem.cost.tracking.source if problem.cost.tracking else None
        gain = ResidualGain(dual, defects, constants, guide, source).of(data)
        at_start = 0.0 if self.terminal is None else scale * self.terminal.rounding(mu, finals, data.start)
        in_sources = self._source_rounding(defects, constants, finals, paths)
        return residual.with_gain(gain, defects, constants, at_start + in_sources)

    def _source_rounding(self, defects: StepResiduals, constants: Constants, finals: Array, paths: Array) -> float:
        """Of the sources of the unit multipliers. A weight may see only a small difference of large outputs."""
        widths, tracked = defects.grid.widths, paths.shape[1]
        if not len(sizes := np.zeros((defects.B.shape[1], len(widths)))):
            return 0.0
        sizes[:tracked] = np.linalg.norm(paths, axis=2).T
        if self.terminal is None:
            sizes[tracked:, -1] = np.linalg.norm(finals, axis=1) / widths[-1]
        lengths = np.linalg.norm(defects.B.magnitude.apply_each(sizes), axis=0)
        return ROUNDING * float((np.sqrt(widths / constants.coercivity) * lengths).max())

    def _unit_multipliers(self, problem: ControlProblem, finals: Array, paths: Array, scale: float) -> UnitData:
        """An orthonormal basis of the multipliers: the `finals` for λ_T, and the `paths` for each w_k."""
        dual, functionals = problem.dual, problem.dual.C.first.T @ (problem.final_weight @ finals)
        sources, steady = np.zeros((dual.steps, dual.size, 0)), False
        if problem.tracked:
            sources = problem.tracker.T.apply_steps(symmetric_stack(problem.tracking_weight) @ paths)
            steady = problem.tracker.steady and problem.tracking_weight.steady
        if self.terminal is not None:
            starts = dual.adjoint_state(functionals)
            start_defects = scale * self.terminal.of(problem.mu, finals, starts)
            return UnitData(starts, start_defects, lambda steps: (paths[steps], sources[steps]), steady)

        padded = np.pad(paths, [(0, 0), (0, len(finals)), (0, 0)])
        final, load = finals / dual.widths[-1], functionals / dual.widths[-1]
        first = block_diag(paths[-1], final)[None], np.hstack([sources[-1], load])[None]
        nothing = np.zeros((dual.size, 0)), np.zeros((0, 0))
        return UnitData(*nothing, lambda steps: (padded[steps], sources[steps]), first=first)

    def _residual(
        self,
        check: SweepCheck,
        defects: StepResiduals,
        start: tuple[float, float],
        driver: SeenControl,
        constants: Constants,
    ) -> tuple[SweepResidual, Guide]:
        """Δ² = start² + Σ τ_k ‖r_k‖² / α_k, and the same sum of what rounding may hide of its terms."""
        trajectory, weights = check.trajectory, check.dynamics.widths / constants.coercivity
        loads = driver.inputs, None if trajectory.transposed else check.dynamics.drive
        hidden = defects.rounding(trajectory, *loads)
        if self.omits_basis:
            free = check.dynamics.system.rows.free
            hidden += np.concatenate([np.linalg.norm(part.values[free], axis=0) for part in check.portions()])
        norms, reliefs = defects.relieved(defects.entries(trajectory, *loads), constants.reliefs)
        size, rounding = _root_sum(start[0], weights, norms + driver.unseen), _root_sum(start[1], weights, hidden)
        relative = float((defects.relative_rounding() / constants.coercivity).max())
        return SweepResidual(size, rounding, ROUND_OFF + relative), Guide(trajectory, size, reliefs)


def _unit_controls(problem: ControlProblem) -> UnitData:
    """An orthonormal basis of the controls: (τ_k R_k)^(−½) for each u_k."""

    def impulses(steps: slice) -> tuple[Array, Array]:
        units = problem.metric.unit_inputs(steps)
        return units, problem.dynamics.B.apply_steps(units, steps.start)

    return UnitData(np.zeros((problem.dynamics.size, 0)), np.zeros((0, 0)), impulses, problem.metric.steady)


def _measure(defect: Defect, mu: Mu, values: Array, coefficients: Array, scale: float) -> tuple[float, float]:
    """The norm of the defect at the start of a sweep, and its rounding."""
    length = float(np.linalg.norm(defect.of(mu, values, coefficients)))
    return scale * length, scale * defect.rounding(mu, values, coefficients)


def _root_sum(start: float, weights: Array, norms: Array) -> float:
    return float(np.sqrt(start**2 + weights @ norms**2))
