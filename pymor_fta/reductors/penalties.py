"""Boundary values that a penalty imposes, as FEM codes export them: a huge diagonal entry, and as huge a load.

Such a value g has a huge energy norm, and its residual is the difference of two huge numbers. So the state is split
into x = z + g, where g follows the scalar recursion of the huge entries. It becomes a Dirichlet unknown of a larger
system, and z obeys all the original equations with what g leaves of them. The huge parts cancel on paper, and nothing
is neglected. The adjoint of z is the adjoint of x.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.numerics.affine import Affine, Summand
from pymor_fta.numerics.dirichlet import Rows
from pymor_fta.numerics.matrices import combine, dense
from pymor_fta.numerics.problem import Cost
from pymor_fta.numerics.spectra import Norm
from pymor_fta.numerics.system import System
from pymor_fta.numerics.types import ROUNDING, Array, Matrix

# A penalty exceeds the rest of its row by this factor. Any choice of rows is exact, and a poor one only wastes work.
_DOMINANCE = 1e4
# Each distinct recursion costs the reduced model a few states.
_MAX_RECURSIONS = 16


@dataclass(frozen=True, eq=False)
class PenaltySplit:
    """The `system` and `cost` for the unknowns (z, g). `fold` takes those to x, and `rows` are the penalty rows."""

    system: System
    cost: Cost | None
    rows: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    fold: Matrix | None = None

    def folded(self, columns: Array) -> Array:
        return columns if self.fold is None else self.fold @ columns


def split_penalties(system: System, cost: Cost, reference: Sequence[Mu]) -> PenaltySplit:
    """Without penalties that impose a value other than zero, the system stays as it is."""
    terms = system.E.terms + system.A.terms
    if not terms:
        return PenaltySplit(system, cost)
    weights = _largest_coefficients(system, reference)
    sizes = sp.csr_array(combine(weights, [abs(term) for term in terms]))
    beside = sizes - sp.diags_array(sizes.diagonal())
    rows = _penalty_rows(sizes.diagonal(), beside)
    loaded = [dense(term)[rows, 0] != 0 for term in system.forcing.terms + system.initial.terms]
    chosen = rows[np.any(loaded, axis=0)] if loaded else rows[:0]
    diagonals = np.column_stack([term.diagonal()[chosen] for term in terms])
    slack = np.sqrt(sizes.diagonal() * beside.sum(axis=1))[chosen]
    recursions, scales = _common_recursions(diagonals, weights, slack)
    if not (found := scales != 0).any():
        return PenaltySplit(system, cost, rows)
    larger, fold = _larger_system(system, chosen[found], recursions[found], scales[found])
    tracking = cost.tracking
    if tracking is not None:
        operator = larger.C if tracking.operator is system.C else tracking.operator @ _constant(fold)
        tracking = replace(tracking, operator=operator)
    return PenaltySplit(
        larger, replace(cost, final=replace(cost.final, operator=larger.C), tracking=tracking), rows, fold
    )


def apart_from_penalties(block: Array, penalised: Array, norm: Norm) -> Array:
    """Columns with the span of `block` or more. Where the `penalised` rows drown the rest in `norm`, the two part.

    Orthogonalising would take that rest for rounding. A final time adjoint is such a column.
    """
    boundary, interior = block * penalised[:, None], block * ~penalised[:, None]
    drowned = norm.of(boundary) > _DOMINANCE * norm.of(interior)
    return np.hstack([boundary[:, drowned], np.where(drowned, interior, block)])


def _largest_coefficients(system: System, reference: Sequence[Mu]) -> Array:
    """Of the terms of E and of TA, for the horizon T."""
    grid = system.grid
    mass = np.vstack([system.E.table(mu) for mu in reference])
    stiffness = np.vstack([np.abs(system.A.table(mu, grid.stages)).max(axis=0) for mu in reference])
    return np.append(np.abs(mass).max(axis=0), grid.widths.sum() * stiffness.max(axis=0))


def _penalty_rows(diagonal: Array, beside: Matrix) -> Array:
    """The rows whose diagonal entry dwarfs their couplings, in the given units and in any others."""
    relative = sp.diags_array(1 / np.where(diagonal > 0, diagonal, np.inf)) @ beside
    mutual = relative.multiply(relative.T).sum(axis=1)
    penalised = (mutual > 0) & (np.maximum(mutual, relative.sum(axis=1)) < 1 / _DOMINANCE)
    return np.flatnonzero(penalised & ~penalised.all())


def _common_recursions(diagonals: Array, weights: Array, slack: Array) -> tuple[Array, Array]:
    """For each row the `diagonals` of a row that it is nearly a multiple of, and that multiple. It is 0 without one."""
    recursions, scales = np.zeros(diagonals.shape), np.zeros(len(diagonals))
    for _ in range(_MAX_RECURSIONS):
        if scales.all():
            break
        first = diagonals[np.argmin(scales != 0)]
        largest = np.argmax(weights * np.abs(first))
        multiples = diagonals[:, largest] / first[largest]
        joins = (scales == 0) & (np.abs(_remainder(diagonals, np.outer(multiples, first))) @ weights <= slack)
        recursions[joins], scales[joins] = first, multiples[joins]
    return recursions, scales


def _remainder(entries: Array, parts: Array) -> Array:
    """What the parts leave of the entries. Their rounding errors are no remainder: they only round g."""
    return np.where(np.abs(entries - parts) <= ROUNDING * np.abs(entries), 0, entries - parts)


def _larger_system(system: System, rows: Array, recursions: Array, scales: Array) -> tuple[System, Matrix]:
    size, count = system.rows.size, len(rows)
    chosen, others = sp.eye_array(size, format='csc')[:, rows], np.ones(size)
    others[rows] = 0
    fold = sp.csr_array(sp.hstack([sp.eye_array(size), chosen]))
    diagonals = iter(recursions.T)

    def enlarged(matrix: Matrix, remainder: Array, recursion: Array) -> Matrix:
        coupling = (sp.csr_array(matrix) - sp.diags_array(matrix.diagonal())) @ chosen + chosen * remainder
        result = sp.block_array([[sp.csr_array(matrix), coupling], [None, sp.diags_array(recursion)]], format='csr')
        return result if sp.issparse(matrix) else result.toarray()

    def operator(affine: Affine) -> Affine:
        summands = []
        for summand in affine.summands:
            recursion = next(diagonals)
            remainder = _remainder(summand.term.diagonal()[rows], scales * recursion)
            envelope = enlarged(summand.magnitude, np.abs(remainder), np.abs(recursion))
            summands.append(Summand(summand.coefficient, enlarged(summand.term, remainder, recursion), envelope))
        return Affine(affine.name, (size + count,) * 2, *zip(*summands, strict=True))

    def moved(affine: Affine, factors: Array) -> Affine:
        """The entries of the penalty rows go to g."""
        mover = sp.vstack([sp.diags_array(others), (chosen * factors).T])
        return (_constant(mover) @ affine).renamed(affine.name)

    larger = replace(
        system,
        E=operator(system.E),
        A=operator(system.A),
        B=(_constant(sp.eye_array(size + count, size)) @ system.B).renamed('B'),
        C=system.C @ _constant(fold),
        forcing=moved(system.forcing, 1 / scales),
        initial=moved(system.initial, np.ones(count)),
        product=(_constant(fold.T) @ system.product @ _constant(fold)).renamed('product'),
        rows=Rows(size + count, np.append(system.rows.fixed, size + np.arange(count))),
    )
    return larger, fold


def _constant(matrix: Matrix) -> Affine:
    return Affine('constant', matrix.shape, ((),), (sp.csr_array(matrix),))
