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
        # One product with these columns gives the defects. The terms that are constant in time come as one.
        stiffness = residual.A.at(mu, grid.stages).compact()
        self._columns = np.hstack([residual.E.at(mu).first, *stiffness.terms])
        self._factors = np.column_stack([-1 / grid.widths, stiffness.table])

    def stack(self, step: int | slice, means: Array, changes: Array, out: Array) -> None:
        """Write the coefficients of the defects of `step` into `out`, a row for each column of `means`."""
        factors, size = self._factors[step], self.size
        for q in range(factors.shape[-1]):
            np.multiply((means if q else changes).T, factors[..., q, None], out=out[:, q * size : (q + 1) * size])

    def buffer(self, count: int) -> Array:
        return np.empty((count, self._columns.shape[1]))

    def of(self, coefficients: Array, rows: int) -> Array:
        """The first `rows` entries of the defects without input and forcing, one defect a row."""
        return coefficients @ self._columns[:rows].T

    def tail(self, rows: int, lengths: Array) -> float:
        """A bound on the other entries of all those defects, given the `lengths` of the coefficients' columns."""
        rest = self._columns[rows:]
        return float(np.sqrt(np.einsum('ij,ij->j', rest, rest)) @ lengths)

    def coefficients(self, states: Array) -> Array:
        """Those of the K steps of a trajectory of shape (K + 1, k, 1) in the order of time."""
        old, new = states[:-1, :, 0].T, states[1:, :, 0].T
        if self.transposed:
            old, new = new, old
        coefficients = self.buffer(len(states) - 1)
        self.stack(slice(None), old + self.grid.theta * (new - old), new - old, coefficients)
        return coefficients

    def norms(self, states: Array, inputs: Array | None = None, forced: bool = False) -> Array:
        """The K norms for a trajectory with `inputs` of shape (K, m, 1)."""
        defects = self.of(self.coefficients(states), self.rank).T
        if inputs is not None and self.B.terms:
            defects += self.B.apply_each(inputs[:, :, 0].T)
        if forced and self.forcing.terms:
            defects += self.forcing.apply_each(np.ones((1, defects.shape[1])))
        return np.linalg.norm(defects, axis=0)
