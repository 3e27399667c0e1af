"""The norms in which a Krylov space judges its vectors and its errors, whatever the units and the penalties."""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu
from scipy.sparse.csgraph import connected_components

from pymor_fta.linalg.flows import MAX_MODAL_STIFFNESS
from pymor_fta.linalg.matrices import combine, is_zero, symmetric_part, without_rows
from pymor_fta.linalg.spectra import diagonal_above, is_semidefinite
from pymor_fta.stepping.penalties import dominance_of
from pymor_fta.stepping.system import System
from pymor_fta.types import UNDERFLOW, Array, Factor, Matrix

# A value in a row with a penalty counts from so many times its due size on.
_EXCESS = 1e3
# A link in A is weak below this share of the slower of its two rates.
_WEAK = 1e-2
# Sizes count in powers of this, up to so many of them.
_STRIDE, _MAX_STRIDES = 1e3, 20
# After so many weak links in a row, less is left than any weight makes up for.
_MAX_LINKS = 30


class Excitation(NamedTuple):
    """A sweep as a Krylov space takes it."""

    start: Array
    momenta: Array
    """E or its transpose, times the start."""
    loads: list[tuple[Array, Array]]
    """The source, as some long columns and the stacks of their coefficients."""
    transposed: bool


class KrylovMeasures(NamedTuple):
    """How a system weighs its unknowns. The arrays are columns."""

    energy: Matrix
    """E plus the width of a step times the terms of A, each with the sign that makes it semidefinite."""
    masses: Array
    """The diagonal of E, without any penalty."""
    dominance: Array
    """By what factor a penalty exceeds the rest of its row. It is zero in an ordinary row."""
    stiffness: float
    """About the fastest rate times the width of a step, apart from huge penalties."""

    @classmethod
    def of(cls, system: System, mu: Mu) -> Self:
        def semidefinite(term: Matrix) -> Matrix:
            part = symmetric_part(without_rows(term, system.rows.fixed, columns=True))
            part = part * (np.sign(part.diagonal().sum()) or 1)
            return part if is_zero(part) or is_semidefinite(part) else sp.diags_array(diagonal_above(abs(part)))

        terms, mass = (
            system.cache.get('semidefinite', lambda: list(map(semidefinite, system.A.terms))),
            system.E.at(mu).first,
        )
        sizes = np.abs(system.A.table(mu, system.grid.held_at)).mean(axis=0) * system.grid.widths.max()
        energy, masses = combine([1, *sizes], [mass, *terms]), np.abs(mass.diagonal())
        dominance = dominance_of(abs(sp.csr_array(energy)))
        masses[system.rows.fixed] = dominance[system.rows.fixed] = 0
        rates = np.divide(energy.diagonal(), masses, out=np.zeros(len(masses)), where=masses > 0)
        masses = np.minimum(masses, np.abs(energy.diagonal()) / np.maximum(dominance, 1))
        # A mesh has modes that are a few times as fast as its fastest node.
        stiffness = 8 * rates[rates < MAX_MODAL_STIFFNESS].max(initial=0)
        return cls(energy, masses[:, None], dominance[:, None], stiffness)

    def parted(self, block: Array) -> list[Array]:
        """Values in rows with a penalty get vectors of their own, unless they are as small as the penalty is large."""
        if not (penalised := (dominance := self.dominance) > 0).any():
            return [block]
        squares = self.energy.diagonal()[:, None] * block**2
        parting = penalised & ((dominance * squares).sum(axis=0) > _EXCESS**2 * (~penalised * squares).sum(axis=0))
        return [(block * parting)[:, parting.any(axis=0)], block * ~parting]

    def largest(self, block: Array) -> float:
        """The length of its longest column, in the `masses`."""
        return math.sqrt((self.masses * block**2).sum(axis=0).max(initial=0))


class Parts(NamedTuple):
    """Parts of a system with a definite E that are so weakly linked that their states may have units of their own.

    A Krylov space is accurate in the norm of E, where such a part can count for nothing. So its equations get a weight.
    """

    labels: Array
    """For each row."""
    links: sp.coo_array
    """From row to row: how much of a state's size, in the norm of E, another takes on. Only the weak ones."""
    roots: Array
    """Of the diagonal of E, with zeros in the Dirichlet rows."""
    horizon: float
    factor: Factor
    """Of one implicit step over that horizon. It shows how large the parts get."""

    @classmethod
    def of(cls, system: System, mu: Mu) -> Self | None:
        """None if there is only one part. Any entry of E is a strong link."""
        fixed, sizes = system.rows.fixed, np.abs(system.A.table(mu, system.grid.held_at)).mean(axis=0)
        E, *terms = (abs(without_rows(term, fixed, columns=True)) for term in (system.E.at(mu).first, *system.A.terms))
        A, roots = sp.coo_array(combine([0, *sizes], [E, *terms])), np.sqrt(E.diagonal() + (E.diagonal() == 0))
        rates, entries = A.diagonal() / roots**2, A.data / (roots[A.row] * roots[A.col])
        strong = entries > _WEAK * np.minimum(rates[A.row], rates[A.col])
        graph = sp.csr_array(E) + sp.csr_array((entries[strong], (A.row[strong], A.col[strong])), E.shape)
        labels = connected_components(graph > 0, directed=False)[1]
        labels[fixed] = labels[system.rows.free][:1]
        if (labels == labels[0]).all():
            return None
        horizon, mass, stiffness = system.grid.widths.sum(), system.E.at(mu), system.A.at(mu, system.grid.held_at)
        step = np.append(mass.table[0], -horizon * stiffness.table.mean(axis=0))
        (factor,) = system.pencil(mass, stiffness, share=False).factorize(step[None])
        weak = labels[A.row] != labels[A.col]
        rows, columns = A.row[weak], A.col[weak]
        shares = entries[weak] / (np.minimum(rates[rows], rates[columns]) + 1 / horizon)
        return cls(labels, sp.coo_array((shares, (rows, columns)), E.shape), np.sqrt(E.diagonal()), horizon, factor)

    def weights(self, excitation: Excitation) -> Array:
        """For each row, such that all parts count alike in the sweep."""
        sizes, links = np.zeros(self.labels.max() + 1), self.links.T if excitation.transposed else self.links
        np.maximum.at(sizes, self.labels, self._typical_sizes(excitation))
        # A part may be small only because little arrives next to it. A weight for that would make its links huge.
        for _ in range(_MAX_LINKS):
            np.maximum.at(sizes, self.labels[links.row], links.data * sizes[self.labels[links.col]])
        strides = np.floor(-np.log(np.where(sizes > 0, sizes, 1)) / np.log(_STRIDE)).clip(0, _MAX_STRIDES)
        # An adjoint is its weight times that of the weighted equations.
        return _STRIDE ** ((-2 if excitation.transposed else 2) * strides[self.labels])

    def _typical_sizes(self, excitation: Excitation) -> Array:
        """Of each row in the norm of E, against the largest."""
        rng, momenta = np.random.default_rng(0), excitation.momenta.copy()
        for block, stack in excitation.loads:
            momenta += self.horizon * block @ (np.abs(stack).max(axis=0) * rng.uniform(1, 2, stack.shape[1:]))
        states = np.abs(self.factor.solve(momenta, excitation.transposed)) + np.abs(excitation.start)
        sizes = states * self.roots[:, None]
        return (sizes / (sizes.max(axis=0) + UNDERFLOW)).max(axis=1)
