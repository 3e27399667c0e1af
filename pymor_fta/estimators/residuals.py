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
    """A `Residual` at one parameter."""

    def __init__(self, residual: Residual, mu: Mu, grid: Grid, transposed: bool = False) -> None:
        self.grid, self.transposed = grid, transposed
        self.rank, self.size = residual.E.shape
        self.B, self.forcing = residual.B.at(mu, grid.stages), residual.forcing.at(mu, grid.stages)
        # A defect is the sum of the `_blocks`, each times a change or a mean and a factor of its step. The terms of A
        # that are constant in time come as one.
        table = residual.A.table(mu, grid.stages)
        steady = (table == table[0]).all(axis=0)
        self._blocks = [residual.E.at(mu).first, *(residual.A.terms[q] for q in np.flatnonzero(~steady))]
        self._factors = np.column_stack([-1 / grid.widths, table[:, ~steady]])
        if steady.any():
            self._blocks.append(np.tensordot(table[0] * steady, residual.A.dense_terms, 1))
            self._factors = np.column_stack([self._factors, np.ones(len(table))])

    def stack(self, step: int | Array, means: Array, changes: Array, out: Array) -> None:
        """Write the coefficients of the defects of `step` into `out`, a row for each column of `means`."""
        factors, size = self._factors[step], self.size
        for q in range(factors.shape[-1]):
            np.multiply((means if q else changes).T, factors[..., q, None], out=out[:, q * size : (q + 1) * size])

    def buffer(self, count: int) -> Array:
        return np.empty((count, len(self._blocks) * self.size))

    def of(self, coefficients: Array, rows: int) -> Array:
        """The first `rows` entries of the defects without input and forcing, one defect a row."""
        size = self.size
        defects = coefficients[:, :size] @ self._blocks[0][:rows].T
        for q, block in enumerate(self._blocks[1:], 1):
            defects += coefficients[:, q * size : (q + 1) * size] @ block[:rows].T
        return defects

    def tail(self, rows: int, lengths: Array) -> float:
        """A bound on the other entries of all those defects, given the `lengths` of the coefficients' columns."""
        squares = np.concatenate([np.einsum('ij,ij->j', block[rows:], block[rows:]) for block in self._blocks])
        return float(np.sqrt(squares) @ lengths)

    def coefficients(self, states: Array) -> Array:
        """Those of a trajectory of shape (K + 1, k, columns) in the order of time: all columns of step 1 come first."""
        columns = states.shape[2]
        flat = states.transpose(0, 2, 1).reshape(len(states) * columns, self.size).T
        old, new = flat[:, : flat.shape[1] - columns], flat[:, columns:]
        if self.transposed:
            old, new = new, old
        changes, coefficients = new - old, self.buffer(old.shape[1])
        means = new if self.grid.theta == 1 else old + self.grid.theta * changes
        self.stack(np.arange(len(states) - 1).repeat(columns), means, changes, coefficients)
        return coefficients

    def weighted(self, states: Array, weights: Array) -> Array:
        """For each column of a trajectory without inputs, a row of all its defects times the roots of `weights`."""
        steps, columns = len(weights), states.shape[2]
        defects = self.of(self.coefficients(states), self.rank).reshape(steps, columns, self.rank)
        defects *= np.sqrt(weights)[:, None, None]
        return defects.transpose(1, 0, 2).reshape(columns, steps * self.rank)

    def norms(self, states: Array, inputs: Array | None = None, forced: bool = False) -> Array:
        """The K norms for a trajectory with `inputs` of shape (K, m, 1)."""
        defects = self.of(self.coefficients(states), self.rank).T
        if inputs is not None and self.B.terms:
            defects += self.B.apply_each(inputs[:, :, 0].T)
        if forced and self.forcing.terms:
            defects += self.forcing.apply_each(np.ones((1, defects.shape[1])))
        return np.linalg.norm(defects, axis=0)
