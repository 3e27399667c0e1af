"""The residuals of the unit sweeps, summed over the steps. Both are linear in the data of their sweep.

So for any data z, Δ ≤ ‖root z‖ + hiddenᵀ|z|: a triangular product, and one more for what rounding may hide.
"""

import numpy as np

from pymor_fta.certificates.constants.stability import Constants
from pymor_fta.certificates.reduced.residuals import StepResiduals
from pymor_fta.linalg.bases import gram_root
from pymor_fta.stepping.delays import Portion, convolution_gram
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.unit_sweeps import UnitSteps, observe
from pymor_fta.types import ROUNDING, Array


def weighs_steps_alike(defects: StepResiduals, constants: Constants) -> bool:
    """Whether a `ResidualSum` may take delayed columns."""
    tables = [constants.coercivity] + ([] if constants.reliefs is None else [constants.reliefs])
    return defects.steady and all((table == table[0]).all() for table in tables)


class ResidualSum:
    """Sums Δ² over the steps of a sweep with so many `columns`.

    The factor of a residual may leave out its part in the basis. That is the defect of the reduced sweep.
    """

    def __init__(
        self, defects: StepResiduals, dynamics: Dynamics, constants: Constants, columns: int, omits_basis: bool
    ) -> None:
        self._defects, self._dynamics, self._constants, self._omits_basis = defects, dynamics, constants, omits_basis
        self._gram, self._hidden = np.zeros((columns, columns)), np.zeros(columns)
        self._lags: Array = np.zeros((0, 0, 0))
        self._relief_roots: Array = np.ones((1, 1))

    def add_start(self, defects: Array, roundings: Array) -> None:
        """For the leading columns."""
        count = len(roundings)
        self._gram[:count, :count] += defects.T @ defects
        self._hidden[:count] += roundings**2

    def add(self, step: UnitSteps, own_defects: Array, sizes: 'StepSizes') -> None:
        k, portion = step.k, step.portion
        weight = self._dynamics.widths[k] / self._constants.coercivity[k]
        rows = self._defects.of_block(step.steps, step.mean, step.old, step.inputs, step.shares)
        parts, choices = self._defects.parts, self._constants.reliefs
        # Any choice is valid, but delayed columns keep their first. Those that joined last are the most typical.
        if parts is not None and choices is not None and not (portion.delayed and portion.done):
            own, lags = portion.split(rows)
            typical = ((lags if portion.delayed else own[..., portion.own // 2 :]) ** 2).sum(axis=(1, 2))
            self._relief_roots = np.sqrt(parts.reliefs(choices[k : k + 1], typical[None])).T
        self._add_products(portion, rows * (np.sqrt(weight) * self._relief_roots))
        hidden = self._defects.rounding_of_block(step.steps, sizes.means, sizes.rates, step.inputs, step.shares)
        if self._omits_basis:
            hidden += np.linalg.norm(own_defects[self._dynamics.system.rows.free], axis=0)
        portion.accumulate(self._hidden, weight * hidden**2)

    def _add_products(self, portion: Portion, rows: Array) -> None:
        (own, lags), count, stop = portion.split(rows), portion.own, portion.done + portion.length
        columns = own.reshape(len(own) * portion.length, count)
        self._gram[:count, :count] += columns.T @ columns
        if not portion.delayed:
            return
        if not portion.done:
            # Reversed in memory, so that the lags so far are one matrix in the order of their columns.
            self._lags = np.empty((portion.steps, portion.delayed, len(rows)))[::-1]
        self._lags[portion.done : stop] = lags.transpose(1, 2, 0)
        for j in np.flatnonzero(own.any(axis=(0, 2))).tolist():
            joined = self._lags[portion.done + j :: -1].reshape(-1, len(rows))
            self._gram[count : count + len(joined), :count] += joined.dot(own[:, j])
        if stop == portion.steps:
            self._gram[:count, count:] = self._gram[count:, :count].T
            self._gram[count:, count:] = convolution_gram(self._lags)

    def result(self) -> tuple[Array, Array]:
        """`root` and `hidden`."""
        root = gram_root(self._gram)
        return root[root.any(axis=1)], np.sqrt(self._hidden)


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


def own_defects(dynamics: Dynamics, step: UnitSteps, motion: tuple[Array, Array, Array], transposed: bool) -> Array:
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

    def __call__(self, step: UnitSteps) -> None:
        dynamics, k, portion = self._dynamics, step.k, step.portion
        motion = dynamics.motion(k, step.old, step.mean, step.new, step.source)
        defects = own_defects(dynamics, step, motion, False)
        loads = dynamics.B.magnitude.apply(k, step.inputs)
        loads += dynamics.forcing.magnitude.apply_each(step.shares, step.steps)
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
        squares = self._defect_bounds(k, defects, sizes, loads) ** 2
        portion.accumulate(self.defect_squares, dynamics.widths[k] * squares)
        observe(self._problem, portion, k, seen, new, self.output_sizes, envelopes=True)
        if len(self.state_sizes):
            portion.accumulate(self.state_sizes, new, np.maximum)

    def _defect_bounds(self, k: int, defects: Array, sizes: StepSizes, loads: Array) -> Array:
        E, A = self._dynamics.E.magnitude, self._dynamics.A.magnitude
        return np.abs(defects) + ROUNDING * (A.apply(k, sizes.means) + E.first @ sizes.rates + loads)

    def _advance_lift_errors(self, step: UnitSteps, defects: Array) -> tuple[Array, Array, Array]:
        """No adjoint sees the Dirichlet values. Their errors follow their scalar recursions: old, average and new."""
        dynamics, lifts, count = self._dynamics, self._lifts, step.portion.swept
        theta, reach = dynamics.theta, dynamics.theta * dynamics.widths[step.k]
        mass = dynamics.E.first.diagonal()[:lifts, None]
        pivots = mass - reach * dynamics.A.apply(step.k, np.eye(dynamics.size, lifts)).diagonal()[:, None]
        rounding = ROUNDING * (np.abs(step.old[:lifts]) + np.abs(step.new[:lifts]))
        if dynamics.grid.exact:
            # With z = aτ/e, the factors are exp(z) and (exp(z) − 1) / z ≤ 2 max(1, exp(z)) / (1 + |z|).
            growth = np.exp(np.maximum(1 - np.divide(pivots, mass, out=np.ones(mass.shape), where=mass != 0), 0))
            fresh = 2 * growth * reach * defects / (np.abs(mass) + np.abs(mass - pivots))
            kept, gained = growth * (mass != 0), fresh + rounding
        else:
            fresh = reach * defects / np.abs(pivots)
            kept, gained = np.abs(1 + (mass / pivots - 1) / theta), fresh / theta + rounding
        old, new = np.empty((2, *gained.shape))
        for start in range(0, gained.shape[1], count):
            columns = slice(start, start + count)
            old[:, columns] = self._lift_errors[:, :count]
            self._lift_errors[:, :count] = new[:, columns] = kept * old[:, columns] + gained[:, columns]
        return old, new if dynamics.grid.exact else np.abs(mass / pivots) * old + fresh, new
