"""Which rows an assembler has cleared for a Dirichlet condition, as the pattern of the entries tells.

An ordinary state that nothing drives has such a row too. What sets a boundary row apart is the mesh next to it.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pymor_fta.linalg.matrices import dense, has_entries, is_nearly_symmetric, without_rows
from pymor_fta.linalg.vectors import is_native
from pymor_fta.operators.affine import Affine, Summand
from pymor_fta.types import ROUNDING, Array, Matrix


def find_dirichlet_rows(E: Affine, A: Affine, B: Affine, C: Affine) -> Array:
    """The decoupled rows that have no mass, or that have lost entries of E, or that border on a mesh."""
    decoupled, coupled_columns = decoupled_rows(E, A, B)
    if not decoupled.any() or decoupled.all():
        return np.zeros(0, dtype=int)
    size, terms = len(decoupled), E.terms + A.terms
    fixed = decoupled & (~_occupied(E.terms, size) | coupled_rows([term.T for term in E.terms], size))
    if (doubtful := decoupled & ~fixed).any() and (mesh := _mesh(terms, size)).any():
        couplings = _couplings(terms, size)
        # A state that acts on a whole region, such as an ambient temperature, has more neighbours than a node.
        is_local = couplings.sum(axis=0) <= 2 * couplings.sum(axis=1).max()
        # Where the columns are cleared too, nothing is lost by fixing a row that no output sees.
        observed = _occupied(C.T.terms, size) if all(map(has_entries, C.terms)) else np.ones(size, dtype=bool)
        fixed |= doubtful & np.where(coupled_columns, is_local & (mesh @ couplings > 0), ~observed)
    return np.flatnonzero(fixed)


def check_cleared_alike(mass: Affine, stiffness: Affine) -> None:
    """Raise if a boundary row of a mesh is cleared in one matrix, and still couples to the mesh in another."""
    size, terms = stiffness.shape[0], mass.terms + stiffness.terms
    if is_native(size) or not all(map(has_entries, terms)):
        return
    coupled = coupled_rows(terms, size)
    suspects = [(stiffness.name, _cleared_alone(stiffness.terms, terms, coupled))]
    suspects += [(stiffness.name, _bare_diagonals(mass, stiffness, coupled))]
    suspects += [(mass.name, _cleared_alone(mass.terms, terms, coupled))]
    for term in stiffness.terms if len(stiffness.terms) > 1 else ():
        # An empty row may lie outside the region of its term, and an unsymmetric term may have an inflow.
        rows = _cleared_alone([term], terms, coupled & (term.diagonal() != 0))
        if len(rows) and is_nearly_symmetric(without_rows(term, rows, columns=True), 1e-12):
            suspects.append((f'a term of {stiffness.name}', rows))
    for name, rows in suspects:
        if len(rows):
            listed = ', '.join(map(str, rows[:5])) + ', ...' * (len(rows) > 5)
            raise ValueError(
                f'The rows [{listed}] are cleared in {name}, as for a Dirichlet condition, but not in all of '
                f'{mass.name} and {stiffness.name}. So that boundary would move. Clear them to the diagonal in every '
                'matrix. If the system is meant as it stands, give dirichlet_rows=[].'
            )


def _cleared_alone(own: Sequence[Matrix], terms: Sequence[Matrix], candidates: Array) -> Array:
    """The rows that have lost entries in the `own` terms, as their columns show, which other `terms` still have."""
    size = len(candidates)
    cleared = candidates & ~coupled_rows(own, size)
    if cleared.any() and (cleared := cleared & coupled_rows([term.T for term in own], size)).any():
        cleared &= _couplings(terms, size).multiply(_couplings(own, size).T) @ _mesh(own, size) > 0
    return np.flatnonzero(cleared)


def _bare_diagonals(mass: Affine, stiffness: Affine, candidates: Array) -> Array:
    """The rows in which the stiffness has only its diagonal, while the mass ties them to a mesh that both share."""
    size = len(candidates)
    bare = candidates & ~coupled_rows(stiffness.terms, size) & _occupied(stiffness.terms, size)
    if bare.any():
        bare &= _couplings(mass.terms, size) @ (_mesh(stiffness.terms, size) * _mesh(mass.terms, size)) > 0
    return np.flatnonzero(bare)


def decoupled_rows(E: Affine, A: Affine, B: Affine) -> tuple[Array, Array]:
    """Two masks: the rows that hold only a diagonal entry and no input, and the columns that hold more.

    They are empty where the entries are hidden.
    """
    if is_native(size := A.shape[0]) or not all(map(has_entries, E.terms + A.terms + B.terms)):
        return np.zeros(0, dtype=bool), np.zeros(0, dtype=bool)
    terms = E.terms + A.terms
    return ~coupled_rows(terms, size) & ~_occupied(B.terms, size), coupled_rows([term.T for term in terms], size)


def coupled_rows(terms: Sequence[Matrix], size: int) -> Array:
    """Where some term has an entry beside the diagonal."""
    coupled = np.zeros(size, dtype=bool)
    for term in terms:
        entries = sp.coo_array(term)
        coupled[entries.row[(entries.row != entries.col) & (entries.data != 0)]] = True
    return coupled


def driven_rows_hint(E: Affine, A: Affine, B: Affine) -> str:
    """A sentence on rows that only an input keeps from being Dirichlet rows, if there are any."""
    cleared, coupled_columns = decoupled_rows(E, A, Affine(B.name, B.shape))
    undriven = decoupled_rows(E, A, B)[0]
    rows = np.flatnonzero(cleared & coupled_columns & ~undriven) if len(undriven) else undriven
    return f' Row {rows[0]} looks like a Dirichlet row. If it is one, B must be zero in it.' if len(rows) else ''


def _occupied(terms: Sequence[Matrix], size: int) -> Array:
    return sum((np.ravel(abs(term).sum(axis=1)) for term in terms), np.zeros(size)) > 0


def _couplings(terms: Sequence[Matrix], size: int) -> Matrix:
    """Ones where some term has an entry beside the diagonal."""
    pattern = sum((sp.csr_array(term != 0) for term in terms), sp.csr_array((size, size), dtype=bool))
    return sp.csr_array(sp.tril(pattern, -1) + sp.triu(pattern, 1), dtype=int)


def _mesh(terms: Sequence[Matrix], size: int) -> Array:
    """Which unknowns lie in a mesh: a group in which neighbours act on each other, and not all are neighbours."""

    def mutual(term: Matrix) -> Matrix:
        # A position and its velocity act on each other too, but the position has no diagonal entry.
        entries = sp.diags_array(1.0 * (term.diagonal() != 0)) @ sp.csr_array(term != 0)
        return entries.multiply(entries.T)

    links = _couplings([mutual(term) for term in terms], size)
    groups = connected_components(links, directed=False)[1]
    members, pairs = np.bincount(groups), np.bincount(groups, links.sum(axis=1))
    return (pairs < members * (members - 1))[groups].astype(int)


def clamped_rows(M: Affine, D: Affine, K: Affine, B: Affine, forcing: Affine, initial: Affine) -> Array:
    """The degrees of freedom that an assembler has cleared to the diagonal, and that the data leave at rest.

    `forcing` and `initial` have 2n rows. A row with a mass and a cleared column is an ordinary oscillator, and is left
    out. The others would cost E its symmetry or its rank.
    """
    size = K.shape[0]
    others = Affine('D and K', K.shape, D.coefficients + K.coefficients, D.terms + K.terms)
    decoupled, coupled_columns = decoupled_rows(M, others, B)
    if not decoupled.any() or not all(map(has_entries, forcing.terms + initial.terms)):
        return np.zeros(0, dtype=int)
    held = decoupled & _on_diagonal(K) & (coupled_columns | ~_on_diagonal(M))
    for term in forcing.terms:
        held &= dense(term)[:size, 0] == 0
    for term in initial.terms:
        held &= dense(term)[size:, 0] == 0
    forces = [Summand(part.coefficient, dense(part.term)[size:]) for part in forcing.summands]
    forces += [
        Summand(spring.coefficient + start.coefficient, -spring.term.diagonal()[:, None] * dense(start.term)[:size])
        for spring in K.summands
        for start in initial.summands
    ]
    for force in Affine.merged('forcing', (size, 1), forces).summands:
        held &= (np.abs(force.term) <= ROUNDING * force.magnitude)[:, 0]
    return np.flatnonzero(held)


def _on_diagonal(affine: Affine) -> Array:
    return sum((term.diagonal() != 0 for term in affine.terms), np.zeros(affine.shape[0])) > 0
