"""Boundary values that a penalty imposes, as FEM codes export them: a huge diagonal entry, and as huge a load.

Such a value g has a huge energy norm, and its residual is the difference of two huge numbers. So the state is split
into x = z + g, where g follows the scalar recursion of the huge entries. It becomes a Dirichlet unknown of a larger
system, and z obeys all the original equations with what g leaves of them. The huge parts cancel on paper, and nothing
is neglected. The adjoint of z is the adjoint of x.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.linalg.factors.choice import factorized
from pymor_fta.linalg.matrices import combine, dense, diagonals_in, has_entries, submatrix
from pymor_fta.linalg.spectra import Norm
from pymor_fta.operators.affine import Affine, Summand
from pymor_fta.operators.dirichlet import DirichletRows
from pymor_fta.stepping.cost import Cost
from pymor_fta.stepping.system import System
from pymor_fta.types import ROUNDING, Array, Block, Matrix

# A penalty exceeds the rest of its row by this factor. Any choice of rows is exact, and a poor one only wastes work.
_DOMINANCE = 1e4
# A recursion ends at once if it is so many times as fast as a step.
_INSTANT = 1e8
# Each distinct recursion costs the reduced model a few states.
_MAX_RECURSIONS = 16
# A column parts if its penalty rows are this much larger than those of a state. Below the second share they are noise.
_EXCESS, _NEGLIGIBLE = 1e3, 1e-9


@dataclass(frozen=True, eq=False)
class PenaltySplit:
    """The `system` and `cost` for the unknowns (z, g), and the matrix `fold` that takes those to x."""

    system: System
    cost: Cost | None
    dominance: Array | None = None
    """For each free row, by what factor its penalty exceeds the rest. It is zero in an ordinary row."""
    fold: Matrix | None = None

    def folded(self, columns: Block) -> Block:
        return columns if self.fold is None else self.fold @ columns

    def unfolded(self, states: Block) -> Block:
        """(z, g) for the user's `states`, with all of each penalty row in g."""
        if self.fold is None:
            return states
        chosen = self.fold[:, len(states) :]
        return np.vstack([states - chosen @ (chosen.T @ states), chosen.T @ states])

    def for_basis(self, block: Block, norm: Norm) -> Block:
        """Columns that span `block` and keep the reduced mass matrix regular in a basis that is orthonormal in `norm`.

        The states are as small in a penalty row as the penalty is large. A column that is not, such as a final time
        adjoint, parts into those rows and the rest. Otherwise its huge norm would drown the rest.
        """
        if self.dominance is None:
            return block
        boundary, interior = block * (self.dominance > 0)[:, None], block * (self.dominance == 0)[:, None]
        sizes = norm.of(interior)
        parting = np.linalg.norm(norm.row_scales * np.sqrt(self.dominance)[:, None] * block, axis=0) > _EXCESS * sizes
        kept = parting & (norm.of(boundary) > _NEGLIGIBLE * sizes)
        return np.hstack([boundary[:, kept], self.jumps_beside(boundary[:, kept]), np.where(parting, interior, block)])

    def jumps_of(self, states: Array) -> Array:
        """Columns of the free rows for what the penalty rows of these `states` do at once in an exact step."""
        free = self.system.rows.free
        if self.dominance is None:
            return states[free, :0]
        values = np.pad(folded := self.folded(states), [(0, len(states) - len(folded)), (0, 0)])[free]
        boundary = values * (self.dominance > 0)[:, None]
        boundary = boundary[:, boundary.any(axis=0)]
        return np.hstack([boundary, self.jumps_beside(boundary)])

    def jumps_beside(self, boundary: Array) -> Array:
        """In exact steps, other rows jump as a `boundary` value decays. What a basis misses of it counts √P times."""
        if not (self.system.grid.exact and self.dominance is not None and boundary.shape[1]):
            return boundary[:, :0]
        others, blocks = np.flatnonzero(self.dominance == 0), []
        terms = [self.system.rows.interior(term) for term in self.system.E.terms]
        mass = submatrix(combine(np.ones(len(terms)), terms), others, others)
        factor = self.system.cache.get('mass beside penalties', lambda: factorized(mass))
        for term in terms:
            blocks.append(np.zeros(boundary.shape))
            blocks[-1][others] = factor.solve((term @ boundary)[others])
        return np.hstack(blocks)


def split_penalties(system: System, cost: Cost, reference: Sequence[Mu]) -> PenaltySplit:
    """Without penalties that impose a value other than zero, the system stays as it is."""
    terms = system.E.terms + system.A.terms
    if not terms or not all(map(has_entries, terms)):
        return PenaltySplit(system, cost)
    weights = _largest_coefficients(system, reference)
    sizes = sp.csr_array(combine(weights, [abs(term) for term in terms]))
    dominance = dominance_of(sizes)
    if not len(rows := np.flatnonzero(dominance)):
        return PenaltySplit(system, cost)
    dominance = dominance[system.rows.free]
    loaded = [dense(term)[rows].any(axis=1) for term in system.forcing.terms + system.initial.terms]
    chosen = rows[np.any(loaded, axis=0) & ~_grow(system, rows, reference[0])] if loaded else rows[:0]
    diagonals = diagonals_in(terms, chosen).T
    slack = np.sqrt(sizes.diagonal() * (sizes - sp.diags_array(sizes.diagonal())).sum(axis=1))[chosen]
    recursions, scales = _common_recursions(diagonals, weights, slack)
    if not (found := scales != 0).any():
        return PenaltySplit(system, cost, dominance)
    if system.grid.exact:
        recursions[_are_instant(system, recursions, reference), : len(system.E.terms)] = 0
    larger, fold = _larger_system(system, chosen[found], recursions[found], scales[found])
    parts = {
        name: replace(part, operator=larger.C if part.operator is system.C else part.operator @ _constant(fold))
        for name in ('final', 'tracking', 'output_limits')
        if (part := getattr(cost, name)) is not None
    }
    return PenaltySplit(larger, replace(cost, **parts), dominance, fold)


def _largest_coefficients(system: System, reference: Sequence[Mu]) -> Array:
    """Of the terms of E and of TA, for the horizon T."""
    grid = system.grid
    mass = np.vstack([system.E.table(mu) for mu in reference])
    stiffness = np.vstack([np.abs(system.A.table(mu, grid.held_at)).max(axis=0) for mu in reference])
    return np.append(np.abs(mass).max(axis=0), grid.widths.sum() * stiffness.max(axis=0))


def _are_instant(system: System, recursions: Array, reference: Sequence[Mu]) -> Array:
    """Which `recursions` end at once. Such a g can jump, where exact steps would otherwise have to resolve its rise."""
    masses, rates = np.hsplit(recursions, [len(system.E.terms)])
    mass = np.max([np.abs(system.E.table(mu) @ masses.T)[0] for mu in reference], axis=0)
    least = np.min([np.abs(system.A.table(mu, system.grid.held_at) @ rates.T).min(axis=0) for mu in reference], axis=0)
    return least * system.grid.widths.min() > _INSTANT * mass


def _grow(system: System, rows: Array, mu: Mu) -> Array:
    """Which `rows` are unstable by themselves. Where the control holds such a state, z would have to cancel g."""
    mass, rates = (
        part.table(mu, system.grid.held_at) @ diagonals_in(part.terms, rows) for part in (system.E, system.A)
    )
    return np.sign(mass[0]) * (system.grid.widths @ rates) > np.abs(mass[0])


def dominance_of(sizes: Matrix) -> Array:
    """By what factor each diagonal entry dwarfs its couplings in any units. Zero, unless it does in the given ones."""
    diagonal = sizes.diagonal()
    beside = sizes - sp.diags_array(diagonal)
    relative = sp.diags_array(1 / np.where(diagonal > 0, diagonal, np.inf)) @ beside
    mutual = relative.multiply(relative.T).sum(axis=1)
    penalised = (mutual > 0) & (np.maximum(mutual, relative.sum(axis=1)) < 1 / _DOMINANCE)
    return np.divide(1, mutual, out=np.zeros(len(mutual)), where=penalised & ~penalised.all())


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
        rows=DirichletRows(size + count, np.append(system.rows.fixed, size + np.arange(count))),
    )
    return larger, fold


def _constant(matrix: Matrix) -> Affine:
    return Affine.fixed('constant', sp.csr_array(matrix))
