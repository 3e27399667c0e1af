"""Defects of reduced solutions, in small coordinates whose Euclidean norm is the norm of the defect."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.discrete.trajectory import Trajectory
from pymor_fta.estimators.online.split_norm import RowParts
from pymor_fta.lazy import lazy_property
from pymor_fta.solvers.operators.affine import Affine, AffineTable
from pymor_fta.types import ROUNDING, Array, Grid

# The last rows of a residual are bounded in groups of this size.
ROW_GROUP = 16


@dataclass(frozen=True, eq=False)
class Defect:
    """The difference between `data` applied to some values and its approximation in a `basis`."""

    data: Affine
    basis: Affine

    def of(self, mu: Mu, values: Array, coefficients: Array) -> Array:
        return self.data.at(mu).first @ values - self.basis.at(mu).first @ coefficients

    def rounding(self, mu: Mu, values: Array, coefficients: Array) -> float:
        """What the rounding of the two factors may hide of the defect."""
        return float(np.linalg.norm(self.roundings(mu, values, coefficients)))

    def roundings(self, mu: Mu, values: Array, coefficients: Array) -> Array:
        """The same for each column."""
        parts = ((self.data, values), (self.basis, coefficients))
        sizes = [np.linalg.norm(part.at(mu).magnitude.first @ np.abs(v), axis=0) for part, v in parts]
        return ROUNDING * (sizes[0] + sizes[1])

    def norm(self, mu: Mu, values: Array, coefficients: Array) -> float:
        """A bound on the norm of the defect."""
        return float(np.linalg.norm(self.of(mu, values, coefficients))) + self.rounding(mu, values, coefficients)


@dataclass(frozen=True, eq=False)
class Residual:
    """The defect A x̄ + B u + f − E Δx / τ of a step. For the adjoint, the parts are those of the backward sweep."""

    E: Affine
    A: Affine
    B: Affine
    forcing: Affine
    parts: RowParts | None = None

    def rotated(self, rows: Array, parts: RowParts | None = None) -> 'Residual':
        """The residual in the coordinates that the `rows` give."""
        E, A, B, forcing = (
            part.rotated(lambda term: rows @ term, (len(rows), part.shape[1]))
            for part in (self.E, self.A, self.B, self.forcing)
        )
        return Residual(E, A, B, forcing, parts)


class Motion(NamedTuple):
    """θ-averages x̄ and rates of change Δx / τ as rows, each with the step that it belongs to."""

    steps: Array
    means: Array
    rates: Array


def _tail_lengths(term: Array) -> Array:
    """For each multiple of `ROW_GROUP`, the lengths of the columns from that row on."""
    whole = len(term) - len(term) % ROW_GROUP
    groups, rest = term[:whole].reshape(whole // ROW_GROUP, ROW_GROUP, term.shape[1]), term[whole:]
    squares = np.vstack([np.einsum('gij,gij->gj', groups, groups), np.einsum('ij,ij->j', rest, rest)])
    return np.sqrt(np.cumsum(squares[::-1], axis=0)[::-1])


class StepDefects:
    """A `Residual` at one parameter. Its defects are rows, as those of a `Motion` are."""

    def __init__(self, residual: Residual, mu: Mu, grid: Grid, transposed: bool = False) -> None:
        self.grid, self.transposed = grid, transposed
        self.rank, self.size = residual.E.shape
        self.B, self.forcing = residual.B.at(mu, grid.stages), residual.forcing.at(mu, grid.stages)
        self._E, self._A = residual.E.at(mu), residual.A.at(mu, grid.stages)
        self._mass = self._E.first
        # The terms of A that are constant in time come as one.
        table = self._A.table
        steady = (table == table[0]).all(axis=0)
        self._steady = (table[0] * steady @ residual.A.dense_terms.reshape(len(steady), self.rank * self.size)).reshape(
            self.rank, self.size
        )
        self._varying, self._table = [residual.A.terms[q] for q in np.flatnonzero(~steady)], table[:, ~steady]
        self._squared_factors = np.vstack([np.ones(len(table)), self._table.T**2])
        self.parts = residual.parts
        self._order: Array | slice = slice(None)
        self._input_scales: Array | None = None
        self._step_scales: Array | None = None

    @property
    def _terms(self) -> list[Array]:
        return [self._mass, self._steady, *self._varying]

    @lazy_property
    def _tail_lengths(self) -> Array:
        return np.stack([_tail_lengths(term) for term in self._terms], axis=1)

    def relieve(self, reliefs: Array, typical: Trajectory, weights: Array) -> None:
        """For the residual gains: from now on, multiply the defects by the roots of the `reliefs` of their steps.

        The terms take the largest relief of each row, so that their tails bound those of all steps. The rows are put in
        the order of their weight in the `typical` trajectory.
        """
        largest, squares = reliefs.max(axis=0), self.squares(self.split(typical), weights)
        sizes = sum(term**2 @ part for term, part in zip(self._terms, squares, strict=True))
        self._order = order = np.argsort(-largest * sizes)
        scales = np.sqrt(largest[order])
        self._mass, self._steady, *self._varying = (scales[:, None] * term[order] for term in self._terms)
        self._input_scales = np.sqrt(reliefs[:, order])
        self._step_scales = self._input_scales / scales
        vars(self).pop('_tail_lengths', None)

    def motion(self, steps: Array, means: Array, starts: Array) -> Motion:
        """For rows of `means`, and of the states that their `steps` started from."""
        rates = means - starts
        rates *= (1 / (self.grid.theta * self.grid.widths))[steps, None]
        return Motion(steps, means, rates)

    def of(self, motion: Motion, rows: int) -> Array:
        """The first `rows` entries of the defects, without input and forcing."""
        defects = motion.means @ self._steady[:rows].T
        defects -= motion.rates @ self._mass[:rows].T
        for q, term in enumerate(self._varying):
            defects += (motion.means * self._table[motion.steps, q, None]) @ term[:rows].T
        if self._step_scales is not None:
            defects *= self._step_scales[motion.steps, :rows]
        return defects

    def of_inputs(self, inputs: Array, steps: Array) -> Array:
        """What each column of `inputs` adds to the defect of its step."""
        defects = self.B.apply_each(inputs, steps).T[:, self._order]
        return defects if self._input_scales is None else defects * self._input_scales[steps]

    def squares(self, motion: Motion, weights: Array) -> Array:
        """For each column of the terms in `of`, the weighted sum of squares of what multiplies it."""
        factors = (weights * self._squared_factors)[:, motion.steps]
        return np.concatenate([factors[:1] @ motion.rates**2, factors @ motion.means**2])

    def tail(self, rows: int, squares: Array) -> float:
        """A bound on the weighted norm of the entries from `rows` on, a multiple of `ROW_GROUP` or the rank."""
        return float(self.tails(squares)[rows // ROW_GROUP]) if rows < self.rank else 0.0

    def tails(self, squares: Array) -> Array:
        """`tail` for each multiple of `ROW_GROUP`, by the triangle inequality over the columns."""
        return np.einsum('gtj,tj->g', self._tail_lengths, np.sqrt(squares))

    def split(self, trajectory: Trajectory) -> Motion:
        steps, _, columns = trajectory.means.shape
        means, old = (
            part.transpose(0, 2, 1).reshape(steps * columns, self.size) for part in (trajectory.means, trajectory.old)
        )
        return self.motion(np.arange(steps).repeat(columns), means, old)

    def weighted(self, trajectory: Trajectory, weights: Array, rows: int) -> Array:
        """For each column of a trajectory without inputs, the first `rows` of all its defects, times √`weights`."""
        steps, columns = len(weights), trajectory.means.shape[2]
        defects = self.of(self.split(trajectory), rows).reshape(steps, columns, rows)
        defects *= np.sqrt(weights)[:, None, None]
        return defects.transpose(1, 0, 2).reshape(columns, steps * rows)

    def entries(self, trajectory: Trajectory, inputs: Array | None = None, forced: bool = False) -> Array:
        """The K defects for a trajectory of one column, with `inputs` of shape (K, m, 1)."""
        defects = self.of(self.split(trajectory), self.rank).T
        for operator, values in self._loads(inputs, forced):
            defects += operator.apply_each(values)
        return defects.T

    def norms(self, trajectory: Trajectory, inputs: Array | None = None, forced: bool = False) -> Array:
        return np.linalg.norm(self.entries(trajectory, inputs, forced), axis=1)

    def rounding(self, trajectory: Trajectory, inputs: Array | None = None, forced: bool = False) -> Array:
        """What the rounding of the factors may hide of each of the `norms`."""
        _, means, rates = self.split(trajectory)
        parts = [(self._E, rates.T), (self._A, means.T), *self._loads(inputs, forced)]
        sizes = [np.linalg.norm(operator.magnitude.apply_each(np.abs(values)), axis=0) for operator, values in parts]
        return ROUNDING * np.sum(sizes, axis=0)

    def of_block(self, k: int, means: Array, old: Array, inputs: Array, shares: Array) -> Array:
        """The defects of step k as columns, for a block of states with their `inputs` and `shares` of the forcing."""
        defects = self.of(self.motion(np.full(means.shape[1], k), means.T, old.T), self.rank).T
        for operator, values in ((self.B, inputs), (self.forcing, shares)):
            if operator.terms:
                defects += operator.apply(k, values)
        return defects

    def rounding_of_block(self, k: int, means: Array, rates: Array, inputs: Array, shares: Array) -> Array:
        """What rounding may hide of the norm of each column of `of_block`, for the sizes of its `means` and `rates`."""
        parts = (self._E, 0, rates), (self._A, k, means), (self.B, k, np.abs(inputs)), (self.forcing, k, shares)
        sizes = [operator.magnitude.apply(step, values) for operator, step, values in parts if operator.terms]
        return ROUNDING * sum((np.linalg.norm(size, axis=0) for size in sizes), np.zeros(means.shape[1]))

    def relative_rounding(self) -> Array:
        """The part of A in `rounding`, for the worst mean of length one in each step."""
        envelope = self._A.magnitude
        return ROUNDING * envelope.table @ np.array([np.linalg.norm(term) for term in envelope.terms])

    def _loads(self, inputs: Array | None, forced: bool) -> list[tuple[AffineTable, Array]]:
        loads = [] if inputs is None else [(self.B, inputs[:, :, 0].T)]
        loads += [(self.forcing, np.ones((1, len(self.grid.widths))))] * forced
        return [(operator, values) for operator, values in loads if operator.terms]
