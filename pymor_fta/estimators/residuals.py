"""Defects of reduced solutions, in small coordinates whose Euclidean norm is the norm of the defect."""

from dataclasses import dataclass

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.numerics.affine import Affine
from pymor_fta.numerics.types import Array, Grid

_DECAY = 1e-4


@dataclass(frozen=True, eq=False)
class Defect:
    """The difference between `data` applied to some values and its approximation in a `basis`."""

    data: Affine
    basis: Affine

    def of(self, mu: Mu, values: Array, coefficients: Array) -> Array:
        return self.data.at(mu).first @ values - self.basis.at(mu).first @ coefficients

    def norm(self, mu: Mu, values: Array, coefficients: Array) -> float:
        return float(np.linalg.norm(self.of(mu, values, coefficients)))


@dataclass(frozen=True, eq=False)
class Residual:
    """The defect A x̄ + B u + f − E Δx / τ of a step. For the adjoint, the parts are those of the backward sweep."""

    E: Affine
    A: Affine
    B: Affine
    forcing: Affine

    def without(self, directions: Array) -> 'Residual':
        """The residual less its part in the orthonormal `directions`, with the rows in order of falling weight."""
        parts = (self.E, self.A, self.B, self.forcing)
        # Later vectors of a greedy basis get smaller coefficients. This guess only orders the rows.
        decay = np.geomspace(1, _DECAY, self.E.shape[1])
        terms = [term * decay for term in self.E.terms + self.A.terms] + [*self.B.terms, *self.forcing.terms]
        terms = [term / size for term in terms if (size := np.linalg.norm(term))]
        columns = np.hstack([directions[:, :0], *terms])
        complement = np.linalg.qr(directions, 'complete')[0][:, directions.shape[1] :]
        rows = (complement @ np.linalg.svd(complement.T @ columns, full_matrices=False)[0]).T
        return Residual(*(part.map(lambda term: rows @ term, (len(rows), part.shape[1])) for part in parts))


class StepDefects:
    """A `Residual` at one parameter. Means, changes and defects are rows here, each with the step it belongs to."""

    def __init__(self, residual: Residual, mu: Mu, grid: Grid, transposed: bool = False) -> None:
        self.grid, self.transposed = grid, transposed
        self.rank, self.size = residual.E.shape
        self.B, self.forcing = residual.B.at(mu, grid.stages), residual.forcing.at(mu, grid.stages)
        self._mass = residual.E.at(mu).first
        # The terms of A that are constant in time come as one.
        table = residual.A.table(mu, grid.stages)
        steady = (table == table[0]).all(axis=0)
        self._steady = np.tensordot(table[0] * steady, residual.A.dense_terms, 1)
        self._varying, self._table = [residual.A.terms[q] for q in np.flatnonzero(~steady)], table[:, ~steady]

    def of(self, steps: Array, means: Array, changes: Array, rows: int) -> Array:
        """The first `rows` entries of the defects, without input and forcing."""
        defects = means @ self._steady[:rows].T
        defects -= (changes / self.grid.widths[steps, None]) @ self._mass[:rows].T
        for q, term in enumerate(self._varying):
            defects += (means * self._table[steps, q, None]) @ term[:rows].T
        return defects

    def squares(self, steps: Array, means: Array, changes: Array, weights: Array) -> Array:
        """For each column of the terms in `of`, the weighted sum of squares of what multiplies it."""
        factors = weights[steps] * np.vstack([np.ones(len(steps)), self._table[steps].T ** 2])
        return np.vstack([(weights / self.grid.widths**2)[steps] @ changes**2, factors @ means**2])

    def tail(self, rows: int, squares: Array) -> float:
        """A bound on the weighted norm of the entries from `rows` on, by the triangle inequality over the columns."""
        lengths = [np.einsum('ij,ij->j', t[rows:], t[rows:]) for t in (self._mass, self._steady, *self._varying)]
        return float(np.sqrt(lengths * squares).sum())

    def split(self, states: Array) -> tuple[Array, Array, Array]:
        """The steps, means and changes of a trajectory of shape (K + 1, k, columns) in the order of time."""
        columns = states.shape[2]
        flat = states.transpose(0, 2, 1).reshape(len(states) * columns, self.size)
        old, new = flat[: len(flat) - columns], flat[columns:]
        if self.transposed:
            old, new = new, old
        changes = new - old
        means = new if self.grid.theta == 1 else old + self.grid.theta * changes
        return np.arange(len(states) - 1).repeat(columns), means, changes

    def weighted(self, states: Array, weights: Array) -> Array:
        """For each column of a trajectory without inputs, a row of all its defects times the roots of `weights`."""
        steps, columns = len(weights), states.shape[2]
        defects = self.of(*self.split(states), self.rank).reshape(steps, columns, self.rank)
        defects *= np.sqrt(weights)[:, None, None]
        return defects.transpose(1, 0, 2).reshape(columns, steps * self.rank)

    def norms(self, states: Array, inputs: Array | None = None, forced: bool = False) -> Array:
        """The K norms for a trajectory of one column, with `inputs` of shape (K, m, 1)."""
        defects = self.of(*self.split(states), self.rank).T
        if inputs is not None and self.B.terms:
            defects += self.B.apply_each(inputs[:, :, 0].T)
        if forced and self.forcing.terms:
            defects += self.forcing.apply_each(np.ones((1, defects.shape[1])))
        return np.linalg.norm(defects, axis=0)
