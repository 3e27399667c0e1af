"""How the inputs enter the bounds: through a factor of B, or through a basis where there are many."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymor_fta.cache import lazy_property
from pymor_fta.certificates.constants.stability import Constants
from pymor_fta.certificates.reduced.residuals import RowParts
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps
from pymor_fta.linalg.spectra import Norm
from pymor_fta.operators.affine import Affine, AffineTable
from pymor_fta.stepping.compressed_inputs import CompressedCost
from pymor_fta.stepping.control_metric import ControlMetric
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import ROUND_OFF, ROUNDING, Array, Matrix

_OUTSIDE = (
    '. What limits, another weight or a given control have outside their basis counts in full, '
    "so the full model's certify may be much sharper"
)


class SeenControl(NamedTuple):
    """A control as the factor of the primal residual takes it."""

    inputs: Array
    """Of the shape (K, inputs, 1)."""
    unseen: Array | float = 0.0
    """For each step, a bound on what the rest of the control adds to the residual, in the dual of V."""


@dataclass(frozen=True, eq=False)
class InputFactor:
    """B in the dual of V. A Galerkin residual holds only the part of B that the basis misses."""

    B: Affine
    parts: RowParts | None = None

    def remark(self, problem: ControlProblem) -> str:
        return ''

    def gain(self, problem: ControlProblem, constants: Constants) -> float:
        """c_B = max_k ‖B_k R_k^(−½)‖_V′ / √α_k, or the same in the split norm."""
        B = self.B.at(problem.mu, problem.grid.held_at)
        if self.parts is None or constants.reliefs is None:
            return float((input_gains(B, problem.metric) / np.sqrt(constants.coercivity)).max())
        stack = problem.metric.scaled(B.stack())
        reliefs = self.parts.reliefs(constants.reliefs, (stack**2).sum(axis=2))
        squares = np.linalg.eigvalsh(stack.transpose(0, 2, 1) @ (reliefs[:, :, None] * stack))[:, -1]
        return float(np.sqrt(max((squares / constants.coercivity).max(), 0)))

    def seen(self, sweeps: CheckedSweeps) -> SeenControl:
        return SeenControl(sweeps.proposal.control.T[:, :, None])

    def lost_gradient(self, sweeps: CheckedSweeps) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class SparseInputs:
    """B and V on the free rows of the full model, where those are hardly larger than a control."""

    B: Affine
    energy: Matrix

    @lazy_property
    def _norm(self) -> Norm:
        return Norm(self.energy)

    def norms(self, problem: ControlProblem, control: Array) -> Array:
        """‖B_k u_k‖_V′ for each step."""
        return self._norm.dual_of(self.B.at(problem.mu, problem.grid.stages).apply_each(control))


@dataclass(frozen=True, eq=False)
class CompressedInputs:
    """The primal residual has B only on the basis U of the inputs. Controls are measured with its weight R₀."""

    gains: Affine
    """Bounds on ‖B_q R₀^(−½)‖_V′, as terms of one entry."""
    leaks: Affine
    """One row for each term of B: what U misses of R₀⁻¹B_qᵀψ, for each adjoint ψ of the basis."""
    sparse: SparseInputs | None = None

    def remark(self, problem: ControlProblem) -> str:
        """For `ErrorBounds.method`."""
        return ', with compressed inputs' + _OUTSIDE * (not _cost_of(problem).in_basis)

    def gain(self, problem: ControlProblem, constants: Constants) -> float:
        """c_B = max_k ‖B_k R₀^(−½)‖_V′ / √(ν_k α_k), for R_k ⪰ ν_k R₀."""
        ratios = _cost_of(problem).least_ratios(problem.mu, problem.grid.stages)
        return float((self._step_gains(problem) / np.sqrt(ratios * constants.coercivity)).max())

    def seen(self, sweeps: CheckedSweeps) -> SeenControl:
        """A control of full size is split into Uû and a rest, which adds ‖B_k rest‖_V′ ≤ ‖B_k R₀^(−½)‖_V′ ‖rest‖_R₀."""
        cost, control = _cost_of(sweeps.problem), sweeps.proposal.control
        if cost.in_basis:
            return SeenControl(control.T[:, :, None])
        coordinates, rest, rounding = cost.compression.split(control)
        gains = self._step_gains(sweeps.problem)
        unseen = gains * cost.compression.norm.of(rest)
        if self.sparse is not None:
            unseen = self.sparse.norms(sweeps.problem, rest) + ROUND_OFF * unseen
        return SeenControl(coordinates.T[:, :, None], unseen + gains * rounding)

    def lost_gradient(self, sweeps: CheckedSweeps) -> float:
        """The norm of the part of R⁻¹Bᵀp̂ that a problem on U does not see, and of the rounding of Uû."""
        problem, cost = sweeps.problem, _cost_of(sweeps.problem)
        if not cost.in_basis:
            return 0.0
        grid, adjoints = problem.grid, sweeps.adjoints.means[:, :, 0].T
        leaks = self.leaks.at(problem.mu, grid.stages).magnitude.apply_each(np.abs(adjoints))[0]
        ratios = cost.least_ratios(problem.mu, grid.stages)
        expansion = ROUNDING * cost.compression.spread @ np.abs(sweeps.proposal.control)
        return float(np.sqrt(grid.widths @ (leaks**2 / ratios)) + np.sqrt(grid.widths @ (expansion**2 * ratios)))

    def _step_gains(self, problem: ControlProblem) -> Array:
        stages = problem.grid.stages
        return self.gains.at(problem.mu, stages).magnitude.apply_each(np.ones((1, len(stages))))[0]


def _cost_of(problem: ControlProblem) -> CompressedCost:
    assert isinstance(problem.cost, CompressedCost)
    return problem.cost


def input_gains(B: AffineTable, metric: ControlMetric) -> Array:
    """‖B R^(−½)‖ in every step, for the small factor of B in some norm."""
    stack = B.stack()
    gram = metric.scaled(metric.scaled(stack.transpose(0, 2, 1) @ stack).transpose(0, 2, 1))
    largest = np.linalg.eigvalsh(gram)[:, -1]
    return np.sqrt(np.maximum(largest, 0))
