"""Dirichlet rows: unknowns that follow a scalar recursion of their own, which the control does not reach.

Assemblers clear such a row to its diagonal and leave its column, which hides the symmetry of the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pymor.solvers.interface import Solver
from scipy.linalg import orth

from pymor_fta.linalg.blocks import zeros
from pymor_fta.linalg.factors.choice import make_pencil
from pymor_fta.linalg.factors.condition import check_pivots
from pymor_fta.linalg.matrices import combine, dense, submatrix, without_rows
from pymor_fta.operators.affine import Affine, Summand
from pymor_fta.operators.boundary_rows import coupled_rows
from pymor_fta.types import Array, Block, Factor, Matrix, Pencil

# So few columns are filled faster one by one, and more row by row.
_FEW_COLUMNS = 4


class DirichletRows:
    """A split of `size` unknowns into `fixed` Dirichlet ones and the `free` rest."""

    def __init__(self, size: int, fixed: Array) -> None:
        self.size, self.fixed = size, fixed
        self.free: Array | slice = np.setdiff1d(np.arange(size), fixed) if len(fixed) else slice(None)
        self.free_size = size - len(fixed) if len(fixed) else size

    def interior(self, matrix: Matrix) -> Matrix:
        return submatrix(matrix, self.free, self.free)

    def cleared(self, block: Block) -> Block:
        """`block` with zeros in the fixed rows. It is changed in place."""
        if len(self.fixed):
            block[self.fixed] = 0
        return block

    def any_fixed(self, block: Block) -> bool:
        """Whether a block, or a stack of them, has a value in a fixed row."""
        return bool(len(self.fixed) and block[..., self.fixed, :].any())

    def embed(self, block: Block) -> Block:
        """Fill the fixed rows with zeros."""
        if not len(self.fixed):
            return block
        result = np.zeros((self.size, block.shape[1]), order='C' if block.shape[1] > _FEW_COLUMNS else 'F')
        result[self.free] = block
        return result

    def pencil(self, terms: Sequence[Matrix], solver: Solver | None, share: bool = False) -> Pencil:
        interior = make_pencil([self.interior(term) for term in terms], solver, share)
        return _TriangularPencil(terms, self, interior) if len(self.fixed) else interior


def with_diagonal_rows(affine: Affine, rows: Array) -> Affine:
    """`affine` with nothing beside its diagonal in the given rows."""

    def cleared(term: Matrix) -> Matrix:
        diagonal = sp.csr_array((term.diagonal()[rows], (rows, rows)), affine.shape)
        return without_rows(term, rows) + diagonal

    needed = len(rows) and coupled_rows(affine.terms, affine.shape[0])[rows].any()
    return affine.rotated(cleared, affine.shape) if needed else affine


def clear_rows(affine: Affine, rows: Array, diagonal: float = 0.0) -> Affine:
    """`affine` with the given rows replaced by a multiple of the identity's."""
    summands = [
        Summand(part.coefficient, without_rows(part.term, rows), without_rows(part.magnitude, rows))
        for part in affine.summands
    ]
    if diagonal:
        summands.append(Summand((), sp.csr_array((np.full(len(rows), float(diagonal)), (rows, rows)), affine.shape)))
    return Affine.merged(affine.name, affine.shape, summands)


class Lifts(NamedTuple):
    """Columns for the Dirichlet values: their span, and their duals for the equations and for the states."""

    trial: Block
    test: Block
    reading: Block


def lifting(rows: DirichletRows, E: Affine, A: Affine, forcing: Affine, initial: Affine) -> Lifts:
    """Vectors whose span holds the Dirichlet values at every parameter and time.

    Rows that are multiples of each other share their recursion, so a few vectors serve them all.
    """
    fixed, count = rows.fixed, len(forcing.terms) * forcing.shape[1]
    terms = forcing.terms + initial.terms if len(fixed) else ()
    data = np.hstack([np.zeros((len(fixed), 0)), *(dense(term)[fixed] for term in terms)])
    if not data.any():
        return Lifts(*[zeros(rows.size, 0)] * 3)
    diagonals = np.column_stack([term.diagonal()[fixed] for term in E.terms + A.terms])
    scales = diagonals[np.arange(len(fixed)), np.argmax(diagonals != 0, axis=1)]
    scales[scales == 0] = 1
    data[:, :count] /= scales[:, None]
    groups = np.unique(rounded(diagonals / scales[:, None]), axis=0, return_inverse=True)[1].ravel()
    data /= np.where((sizes := np.abs(data).max(axis=0)) > 0, sizes, 1)
    sizes = np.abs(data).max(axis=1)
    lifts = []
    for group in np.unique(groups[sizes > 0]):
        members = (groups == group) & (sizes > 0)
        # Rows and columns are evened out, so that small values are not taken for rounding errors.
        block = data[members] / sizes[members, None]
        lengths = np.linalg.norm(block, axis=0)
        for vector in orth(block[:, lengths > 0] / lengths[lengths > 0]).T:
            lifts.append(np.zeros((3, rows.size)))
            reading = vector / sizes[members]
            lifts[-1][:, fixed[members]] = vector * sizes[members], reading / scales[members], reading
    return Lifts(*np.stack(lifts, axis=2))


def rounded(values: Array) -> Array:
    """Integers that are equal where the values agree in all but their last seven bits, or about 14 digits."""
    return ((values + 0.0).view(np.int64) + 64) >> 7


class _TriangularFactor:
    def __init__(self, pencil: '_TriangularPencil', weights: Array, interior: Factor) -> None:
        self._rows, self._couplings, self._weights, self._interior = pencil.rows, pencil.couplings, weights, interior
        self._diagonals, self._free = pencil.diagonals, np.asarray(pencil.rows.free)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Transposed, this solves the free rows alone: the adjoint is zero in the fixed ones."""
        rows = self._rows
        if transposed or not rhs[rows.fixed].any():
            return rows.embed(self._interior.solve(rhs.T.take(self._free, axis=1).T, transposed))
        diagonal = self._weights @ self._diagonals
        check_pivots(diagonal, np.abs(self._weights) @ np.abs(self._diagonals))
        values = rhs[rows.fixed] / diagonal[:, None]
        load = combine(self._weights, [coupling @ values for coupling in self._couplings])
        solution = rows.embed(self._interior.solve(rhs[rows.free] - load))
        solution[rows.fixed] = values
        return solution


class _TriangularPencil:
    def __init__(self, terms: Sequence[Matrix], rows: DirichletRows, interior: Pencil) -> None:
        self.rows = rows
        self.diagonals = np.array([term.diagonal()[rows.fixed] for term in terms])
        self.couplings = [submatrix(term, rows.free, rows.fixed) for term in terms]
        self._interior = interior

    @property
    def factor_bytes(self) -> int:
        return self._interior.factor_bytes

    def factorize(self, weights: Array) -> list[Factor]:
        factors = self._interior.factorize(weights)
        return [_TriangularFactor(self, row, factor) for row, factor in zip(weights, factors, strict=True)]
