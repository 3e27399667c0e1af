"""Defects of reduced solutions, in small coordinates whose Euclidean norm is the norm of the defect.

In the *split norm*, each term of A weighs its own part of a residual. Let V = Σ V_q with semidefinite parts, and
−vᵀA v ≥ Σ β_q ‖v‖²_{V_q} − ω ‖v‖²_E. Then the energy bound holds, for z = V⁻¹r, with

    Σ ‖z‖²_{V_q} / β_q    in place of    ‖r‖²_{V′} / α.

The *relief* of a part is α / β_q. There are several valid sets of β_q, and each step takes the best one.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.linalg.matrices import dense
from pymor_fta.operators.affine import Affine, AffineTable
from pymor_fta.stepping.trajectory import Trajectory
from pymor_fta.types import ROUNDING, Array, Grid

# The last rows of a residual are bounded in groups of this size.
ROW_GROUP = 16


@dataclass(frozen=True, eq=False)
class RowParts:
    """Each row of a factor belongs to one part, and the rows of part q give ‖z‖_{V_q}."""

    index: Array
    """The part of each row."""
    tail: float
    """What the rows of any part may lack of its square, as a share of the sum of squares of all rows."""

    def sums(self, squares: Array) -> Array:
        """The sums over the parts, up to the last that has rows, of `squares` of the shape (steps, rows)."""
        return squares @ self._members

    @lazy_property
    def _members(self) -> Array:
        return (self.index[:, None] == np.arange(self.index.max(initial=0) + 1)).astype(float)

    def best(self, choices: Array, sums: Array) -> Array:
        """For each step and part, its relief in the one of the `choices` that suits the `sums` best.

        `choices` has the shape (steps, choices, parts). The reliefs cover the tail.
        """
        choices = (choices + self.tail * choices.sum(axis=2, keepdims=True))[:, :, : sums.shape[1]]
        return choices[np.arange(len(choices)), np.einsum('kcq,kq->kc', choices, sums).argmin(axis=1)]

    def reliefs(self, choices: Array, squares: Array) -> Array:
        """The `best` reliefs for the `squares` of the rows, for each step and row."""
        return self.best(choices, self.sums(squares))[:, self.index]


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


class Segment(NamedTuple):
    """Some `rows` of a residual that belong to one `part` of the split norm."""

    part: int
    rows: Array
    tail_lengths: Array
    """For each number of groups of rows, the length of each column of the terms of E and A in the rows after them."""


@dataclass(frozen=True, eq=False)
class Residual:
    """The defect A x̄ + B u + f − E Δx / τ of a step. For the adjoint, the parts are those of the backward sweep."""

    E: Affine
    A: Affine
    B: Affine
    forcing: Affine
    parts: RowParts | None = None
    cache: Cache = field(default_factory=Cache, init=False, repr=False)
    """It is its own, since `with_` hands a residual from one model to the next."""

    def rotated(self, rows: Array, parts: RowParts | None = None) -> 'Residual':
        """The residual in the coordinates that the `rows` give."""
        E, A, B, forcing = (
            part.rotated(lambda term: rows @ term, (len(rows), part.shape[1]))
            for part in (self.E, self.A, self.B, self.forcing)
        )
        return Residual(E, A, B, forcing, parts)

    @lazy_property
    def segments(self) -> list[Segment]:
        """The runs of rows that belong to one part."""
        index = np.zeros(self.E.shape[0], int) if self.parts is None else self.parts.index
        squares = np.hstack([np.zeros((len(index), 0)), *map(dense, self.E.terms + self.A.terms)]) ** 2
        segments = []
        for rows in np.split(np.arange(len(index)), np.flatnonzero(np.diff(index)) + 1) if len(index) else ():
            groups = np.add.reduceat(squares[rows], np.arange(0, len(rows), ROW_GROUP))
            tails = np.cumsum(np.pad(groups, [(0, 1), (0, 0)])[::-1], axis=0)[::-1]
            segments.append(Segment(int(index[rows[0]]), rows, np.sqrt(tails)))
        return segments


class Motion(NamedTuple):
    """θ-averages x̄ and rates of change Δx / τ as rows, each with the step that it belongs to."""

    steps: Array
    means: Array
    rates: Array


class Stretch(NamedTuple):
    """Some `steps` of a block sweep, in their own order.

    The `inputs` are a stack. Each of their columns begins a column of the `block`, which is zero in the steps before.
    """

    steps: Array
    block: Trajectory
    inputs: Array | None = None


class StepResiduals:
    """A `Residual` at one parameter. Its defects are rows, as those of a `Motion` are."""

    def __init__(self, residual: Residual, mu: Mu, grid: Grid, transposed: bool = False) -> None:
        self.mu, self.grid, self.transposed = mu, grid, transposed
        self.rank, self.size = residual.E.shape
        self.B, self.forcing = residual.B.at(mu, grid.held_at), residual.forcing.at(mu, grid.held_at)
        self._E, self._A = residual.E.at(mu), residual.A.at(mu, grid.held_at)
        self.residual, self.parts = residual, residual.parts
        # The terms of A that are constant in time come as one.
        table = self._A.table
        steady = (table == table[0]).all(axis=0)
        self._varying = np.flatnonzero(~steady)
        steady_term = (table[0] * steady) @ residual.A.dense_terms.reshape(len(steady), self.rank * self.size)
        varying_terms = (residual.A.terms[q] for q in self._varying)
        self._terms = [dense(self._E.first), steady_term.reshape(self.rank, self.size), *varying_terms]

    @property
    def steady(self) -> bool:
        return self._A.steady and self.B.steady

    @property
    def coefficients(self) -> Array:
        """Of the terms of E and of A, a row for each step."""
        return np.hstack([self._E.table.repeat(len(self._A.table), axis=0), self._A.table])

    def relieved(self, entries: Array, choices: Array | None) -> tuple[Array, Array | None]:
        """The norms of the `entries` of all steps, and in the split norm the reliefs that suit them."""
        if self.parts is None or choices is None:
            return np.linalg.norm(entries, axis=1), None
        squares = self.parts.sums(entries * entries)
        reliefs = self.parts.best(choices, squares)
        return np.sqrt((squares * reliefs).sum(axis=1)), reliefs

    def segment_weights(self, weights: Array, reliefs: Array | None) -> Array:
        """The `weights` of the steps times the `reliefs`, for each step and each segment of the rows."""
        parts = [segment.part for segment in self.residual.segments]
        return weights[:, None] * (np.ones(len(parts)) if reliefs is None else reliefs[:, parts])

    def motion(self, steps: Array, means: Array, starts: Array) -> Motion:
        """For rows of `means`, and of the states that their `steps` started from."""
        rates = means - starts
        rates *= (1 / (self.grid.implicitness * self.grid.widths))[steps, None]
        return Motion(steps, means, rates)

    def arguments(self, motion: Motion) -> Array:
        """The rows that the `matrix` turns into defects."""
        varying = (motion.means * self._A.table[motion.steps, q, None] for q in self._varying)
        return np.hstack([-motion.rates, motion.means, *varying])

    def matrix(self, rows: Array) -> Array:
        """Some `rows` of E, of the steady part of A, and of its other terms, side by side."""
        return np.hstack([term[rows] for term in self._terms])

    def of(self, motion: Motion) -> Array:
        """The defects, without input and forcing."""
        mass, steady, *varying = self._terms
        defects = motion.means @ steady.T
        defects -= motion.rates @ mass.T
        for q, term in zip(self._varying, varying, strict=True):
            defects += (motion.means * self._A.table[motion.steps, q, None]) @ term.T
        return defects

    def split(self, trajectory: Trajectory) -> Motion:
        steps, _, columns = trajectory.means.shape
        means, old = (
            part.transpose(0, 2, 1).reshape(steps * columns, self.size) for part in (trajectory.means, trajectory.old)
        )
        return self.motion(np.arange(steps).repeat(columns), means, old)

    def entries(self, trajectory: Trajectory, inputs: Array | None = None, drive: Array | None = None) -> Array:
        """The K defects for a trajectory of one column, with `inputs` (K, m, 1) and the `drive` of the forcing."""
        defects = self.of(self.split(trajectory)).T
        for operator, values in self._loads(inputs, drive):
            defects += operator.apply_each(values)
        return defects.T

    def responses(self, trajectory: Trajectory, step: int, inputs: Array) -> Array:
        """The defects (K, columns, rows) of a block that only the `inputs` of one `step` drive."""
        defects = self.of(self.split(trajectory)).reshape(len(trajectory.means), inputs.shape[1], self.rank)
        defects[step] += self.B.apply(step, inputs).T
        return defects

    def norms(self, trajectory: Trajectory, inputs: Array | None = None, drive: Array | None = None) -> Array:
        return np.linalg.norm(self.entries(trajectory, inputs, drive), axis=1)

    def rounding(self, trajectory: Trajectory, inputs: Array | None = None, drive: Array | None = None) -> Array:
        """What the rounding of the factors may hide of each of the `norms`."""
        _, means, rates = self.split(trajectory)
        parts = [(self._E, rates.T), (self._A, means.T), *self._loads(inputs, drive)]
        sizes = [np.linalg.norm(operator.magnitude.apply_each(np.abs(values)), axis=0) for operator, values in parts]
        return ROUNDING * np.sum(sizes, axis=0)

    def of_block(self, steps: Array, means: Array, old: Array, inputs: Array, shares: Array) -> Array:
        """The defects as columns, for states in some `steps` with their `inputs` and `shares` of the forcing."""
        defects = self.of(self.motion(steps, means.T, old.T)).T
        for operator, values in ((self.B, inputs), (self.forcing, shares)):
            if operator.terms:
                defects += operator.apply_each(values, steps)
        return defects

    def rounding_of_block(self, steps: Array, means: Array, rates: Array, inputs: Array, shares: Array) -> Array:
        """What rounding may hide of the norm of each column of `of_block`, for the sizes of its `means` and `rates`."""
        parts = (self._E, rates), (self._A, means), (self.B, np.abs(inputs)), (self.forcing, shares)
        sizes = [operator.magnitude.apply_each(values, steps) for operator, values in parts if operator.terms]
        return ROUNDING * sum((np.linalg.norm(size, axis=0) for size in sizes), np.zeros(means.shape[1]))

    @property
    def mass_rounding(self) -> float:
        """The part of E in `rounding`, for the worst rate of length one."""
        return ROUNDING * float(np.linalg.norm(dense(self._E.magnitude.first)))

    def relative_rounding(self) -> Array:
        """The part of A in `rounding`, for the worst mean of length one in each step."""
        envelope = self._A.magnitude
        return ROUNDING * envelope.table @ np.array([np.linalg.norm(term) for term in envelope.terms])

    def _loads(self, inputs: Array | None, drive: Array | None) -> list[tuple[AffineTable, Array]]:
        loads = [] if inputs is None else [(self.B, inputs[:, :, 0].T)]
        loads += [] if drive is None else [(self.forcing, drive)]
        return [(operator, values) for operator, values in loads if operator.terms]
