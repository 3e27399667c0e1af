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
from pymor_fta.numerics.problem import Candidate, ControlProblem
from pymor_fta.numerics.types import Array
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
        mu, grid = problem.mu, problem.dynamics.system.grid
        constants = self.stability.at(mu, grid)
        weights, growth = grid.widths / constants.coercivity, constants.energy_growth
        primal, dual = StepDefects(self.primal, mu, grid), StepDefects(self.adjoint, mu, grid, transposed=True)
        multiplier = candidate.multiplier[:, None]
        final, path = problem.split(multiplier)
        final = final * problem.cost.penalises_final

        inputs = candidate.control.T[:, :, None]
        states = problem.dynamics.trajectory(*problem.dynamics.driven(inputs, with_data=True))
        initial = 0.0 if self.initial is None else self.initial.norm(mu, np.ones((1, 1)), states[0])
        primal_size = _root_sum(
            np.sqrt(constants.mass_upper) * initial, weights, primal.norms(states, inputs, forced=True)
        )
        adjoints = problem.dual.trajectory(*problem.backward_data(multiplier), transposed=True)
        terminal = self.terminal.norm(mu, final, adjoints[-1]) / np.sqrt(constants.mass_lower)
        adjoint_size = _root_sum(terminal, weights, dual.norms(adjoints, path))

        input_gain = float(
            (input_gains(self.inputs.at(mu, grid.stages), problem.metric) / np.sqrt(constants.coercivity)).max()
        )
        final_gain = float(self.final_gain.at(mu)[0]) / np.sqrt(constants.mass_lower)
        output_gain = final_gain if problem.cost.penalises_final else 0.0
        if self.tracking_gain is not None:
            output_gain = max(
                output_gain, (self.tracking_gain.at(mu, grid.stages) / np.sqrt(constants.coercivity)).max()
            )
        primal_gain, adjoint_gain = input_gain, output_gain
        if self.galerkin and adjoint_size:
            data = _unit_controls(problem)
            primal_gain = min(primal_gain, residual_gain(problem.dynamics, primal, weights, data, states, primal_size))
        if self.galerkin and primal_size and self._holds_all_outputs(problem):
            data = self._unit_multipliers(problem, constants)
            adjoint_gain = min(adjoint_gain, residual_gain(problem.dual, dual, weights, data, adjoints, adjoint_size))

        # The projection may have hidden an offset of the states that the outputs cancel.
        energy = np.sqrt(abs(np.vdot(states[-1], problem.dynamics.E.first @ states[-1])))
        hidden = CANCELLATION * final_gain * energy if final_gain < np.inf and problem.cost.penalises_final else 0.0
        gap = replace(
            problem.gap(candidate, growth * (problem.floor(candidate, self.floor) + hidden)),
            adjoint_error=growth * adjoint_size * primal_gain,
            primal_error=growth * primal_size * adjoint_gain if primal_size else 0.0,
        )
        cost_error = problem.norm(candidate.observation) * gap.primal_error
        if self.galerkin:
            cost_error = min(cost_error, growth * primal_size * adjoint_size + gap.observation * gap.primal_error)
        output_floor = problem.output_floor(candidate, self.floor) if not problem.cost.penalises_final else 0.0
        scale = self.fit.scale(self.stability, mu)
        defect = self.fit.defect.norm(mu, final, adjoint)
        # The true adjoint vanishes in the Dirichlet rows, but coefficients from elsewhere need not.
        stray = problem.dynamics.fixed_norms(adjoint)[0] if self.galerkin else 0.0
        return gap_bounds(
            problem,
            candidate,
            gap,
            f'duality gap with the {"product" if self.galerkin else "energy"} bound for {self.stability.description}',
            adjoint_gain=scale * float(self.fit.gain.at(mu)[0]) if problem.cost.penalises_final else 0.0,
            adjoint_defect=(scale * defect if defect else 0.0) + stray,
            cost_error=cost_error,
            free_output_bound=growth * (final_gain * (input_gain * gap.bound + primal_size) + output_floor),
            parts_of_adjoint=not self.galerkin,
        )

    def _holds_all_outputs(self, problem: ControlProblem) -> bool:
        """S_ad ranges over all outputs of the full model, so compressed ones do not give it."""
        gains = (self.final_gain if problem.cost.penalises_final else None, self.tracking_gain)
        return not any(gain is not None and gain.compressed for gain in gains)

    def _unit_multipliers(self, problem: ControlProblem, constants: Constants) -> UnitData:
        dynamics, penalised = problem.dynamics, problem.cost.penalises_final
        units = weight_root(problem.final_weight) if penalised else np.zeros((problem.outputs, 0))
        start = dynamics.adjoint_state(dynamics.C.first.T @ (problem.final_weight @ units))
        start_defect = self.terminal.of(problem.mu, units, start) / np.sqrt(constants.mass_lower)
        if self.tracking_gain is None:
            return UnitData(start, start_defect)
        stack = symmetric_stack(problem.tracking_weight)
        paths = weight_root(stack) / np.sqrt(dynamics.widths)[:, None, None]
        weighted = stack @ paths
        return UnitData(start, start_defect, lambda k: (paths[k], problem.tracker.T.apply(k, weighted[k])))


def _unit_controls(problem: ControlProblem) -> UnitData:
    def impulses(k: int) -> tuple[Array, Array]:
        inputs = problem.metric.unit_inputs(k)
        return inputs, problem.dynamics.B.apply(k, inputs)

    return UnitData(np.zeros((problem.dynamics.size, 0)), np.zeros((0, 0)), impulses)


def input_gains(B: Varying, metric: ControlMetric) -> Array:
    """‖B R^(−½)‖ in every step, for the small factor of B in some norm."""
    stack = B.stack()
    gram = metric.scaled(metric.scaled(stack.transpose(0, 2, 1) @ stack).transpose(0, 2, 1))
    return np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[:, -1], 0))


def _root_sum(start: float, weights: Array, norms: Array) -> float:
    return float(np.sqrt(start**2 + weights @ norms**2))
