"""The residuals of the unit sweeps, summed over the steps. Both are linear in the data of their sweep.

So for any data z, Δ ≤ ‖root z‖ + hiddenᵀ|z|: a triangular product, and one more for what rounding may hide.
"""

import numpy as np

from pymor_fta.certificates.constants.stability import Constants
from pymor_fta.certificates.reduced.residuals import StepResiduals
from pymor_fta.linalg.bases import gram_root
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.unit_sweeps import UnitStep
from pymor_fta.types import ROUNDING, Array


class ResidualSum:
    """Sums Δ² over the steps of a sweep with so many `columns`.

    The factor of a residual may leave out its part in the basis. That is the defect of the reduced sweep.
    """

    def __init__(
        self, defects: StepResiduals, dynamics: Dynamics, constants: Constants, columns: int, omits_basis: bool
    ) -> None:
        self._defects, self._dynamics, self._constants, self._omits_basis = defects, dynamics, constants, omits_basis
        self._gram, self._hidden = np.zeros((columns, columns)), np.zeros(columns)

    def add_start(self, defects: Array, roundings: Array) -> None:
        """For the leading columns."""
        count = len(roundings)
        self._gram[:count, :count] += defects.T @ defects
        self._hidden[:count] += roundings**2

    def add(self, step: UnitStep, own_defects: Array, sizes: 'StepSizes') -> None:
        k, widened = step.k, step.delays.widened
        weight = self._dynamics.widths[k] / self._constants.coercivity[k]
        rows = widened('residuals', self._defects.of_block(k, step.mean, step.old, step.inputs, step.shares))
        count = rows.shape[1]
        if (parts := self._defects.parts) is not None and (choices := self._constants.reliefs) is not None:
            # Any choice is valid. The columns that joined last are the most like the sweeps that count.
            typical = (rows[:, count // 2 :] ** 2).sum(axis=1)
            rows = rows * np.sqrt(parts.reliefs(choices[k : k + 1], typical[None])).T
        self._gram[:count, :count] += weight * (rows.T @ rows)
        hidden = self._defects.rounding_of_block(k, sizes.means, sizes.rates, step.inputs, step.shares)
        if self._omits_basis:
            hidden += np.linalg.norm(own_defects[self._dynamics.system.rows.free], axis=0)
        self._hidden[:count] += weight * widened('hidden', hidden) ** 2

    def result(self) -> tuple[Array, Array]:
        """`root` and `hidden`."""
        used = np.flatnonzero(self._gram.diagonal())
        root = np.zeros((len(used), len(self._gram)))
        root[:, used] = gram_root(self._gram[np.ix_(used, used)])
        return root, np.sqrt(self._hidden)


class StepSizes:
    """The sizes of the means and of the rates of a step, against which their rounding is measured.

    The arguments are the moduli of its `Dynamics.motion`.
    """

    def __init__(self, dynamics: Dynamics, k: int, means: Array, old: Array, ends: Array) -> None:
        self.rates = (ends + old) / (dynamics.theta * dynamics.widths[k])
        # For θ < 1 the new state is rounded, and so the average of the two states is not quite the one at hand.
        self.means = means if dynamics.theta == 1 else means + old
        if dynamics.grid.exact:
            # An oscillation may cancel in the mean.
            self.means = means + ends


def own_defects(dynamics: Dynamics, step: UnitStep, motion: tuple[Array, Array, Array], transposed: bool) -> Array:
    """What the computed columns leave of the reduced equations."""
    (E, A), (means, old, ends) = dynamics.operators(transposed), motion
    rates = (ends - old) / (dynamics.theta * dynamics.widths[step.k])
    return A.apply(step.k, means) + step.source - E.first @ rates


class ForwardErrors:
    """Follows a forward sweep. It sums its `residuals`, and bounds each entry of the defects and of the rounding."""

    def __init__(self, problem: ControlProblem, residuals: ResidualSum, starts: Array, columns: int) -> None:
        self._problem, self._dynamics, self.residuals = problem, problem.dynamics, residuals
        self._lifts = len(problem.dynamics.system.rows.fixed)
        self._lift_errors = np.zeros((self._lifts, columns))
        self._lift_errors[:, : starts.shape[1]] = ROUNDING * np.abs(starts[: self._lifts])
        self.defect_squares = np.zeros((problem.dynamics.size, columns))
        """Σ τ_k r_k², for a bound r_k on the exact defect of the reduced equations."""
        self.output_sizes = np.zeros((len(problem.target), columns))
        """Of what is added up in the observation."""
        self.state_sizes = np.zeros((problem.dynamics.size * bool(problem.cost.region), columns))
        """The same for the states, as the largest of all steps. Only a region needs them."""

    def __call__(self, step: UnitStep) -> None:
        dynamics, k, widened = self._dynamics, step.k, step.delays.widened
        motion = dynamics.motion(k, step.old, step.mean, step.new, step.source)
        defects = own_defects(dynamics, step, motion, False)
        loads = dynamics.B.magnitude.apply(k, step.inputs) + dynamics.forcing.magnitude.apply(k, step.shares)
        means, old, new = np.abs(motion[0]), np.abs(step.old), np.abs(step.new)
        ends = new if dynamics.grid.exact else means
        if self._lifts:
            bounds = self._defect_bounds(k, defects, StepSizes(dynamics, k, means, old, ends), loads)[: self._lifts]
            for moduli, errors in zip((old, means, new), self._advance_lift_errors(step, bounds), strict=True):
                moduli[: self._lifts] += errors / ROUNDING
        sizes = StepSizes(dynamics, k, means, old, ends)
        seen = sizes.means
        if dynamics.grid.exact:
            # The end of such a step is its start plus a change, and is no more accurate than those.
            seen = new = new + old
        self.residuals.add(step, defects, sizes)
        squares = widened('defects', self._defect_bounds(k, defects, sizes, loads) ** 2)
        self.defect_squares[:, : squares.shape[1]] += dynamics.widths[k] * squares
        new = widened('new sizes', new)
        self._problem.observe_step(k, widened('sizes', seen), new, self.output_sizes, envelopes=True)
        if len(joined := self.state_sizes[:, : new.shape[1]]):
            np.maximum(joined, new, out=joined)
        if k == dynamics.steps - 1:
            self.output_sizes[: self._problem.outputs] = dynamics.C.magnitude.first @ new

    def _defect_bounds(self, k: int, defects: Array, sizes: StepSizes, loads: Array) -> Array:
        E, A = self._dynamics.E.magnitude, self._dynamics.A.magnitude
        return np.abs(defects) + ROUNDING * (A.apply(k, sizes.means) + E.first @ sizes.rates + loads)

    def _advance_lift_errors(self, step: UnitStep, defects: Array) -> tuple[Array, Array, Array]:
        """No adjoint sees the Dirichlet values. Their errors follow their scalar recursions: old, average and new."""
        dynamics, lifts, count = self._dynamics, self._lifts, step.mean.shape[1]
        theta, reach = dynamics.theta, dynamics.theta * dynamics.widths[step.k]
        mass = dynamics.E.first.diagonal()[:lifts, None]
        pivots = mass - reach * dynamics.A.apply(step.k, np.eye(dynamics.size, lifts)).diagonal()[:, None]
        old = self._lift_errors[:, :count].copy()
        rounding = ROUNDING * (np.abs(step.old[:lifts]) + np.abs(step.new[:lifts]))
        if dynamics.grid.exact:
            # With z = aτ/e, the factors are exp(z) and (exp(z) − 1) / z ≤ 2 max(1, exp(z)) / (1 + |z|).
            growth = np.exp(np.maximum(1 - np.divide(pivots, mass, out=np.ones(mass.shape), where=mass != 0), 0))
            fresh = 2 * growth * reach * defects / (np.abs(mass) + np.abs(mass - pivots))
            self._lift_errors[:, :count] = new = growth * old * (mass != 0) + fresh + rounding
            return old, new, new
        fresh = reach * defects / np.abs(pivots)
        self._lift_errors[:, :count] = new = np.abs(1 + (mass / pivots - 1) / theta) * old + fresh / theta + rounding
        return old, np.abs(mass / pivots) * old + fresh, new
