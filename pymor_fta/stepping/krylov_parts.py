"""Parts of a system that are so weakly linked that their states may have units of their own.

A Krylov space is accurate in the norm of E, where such a part can count for nothing. So its equations get a weight.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu
from scipy.sparse.csgraph import connected_components

from pymor_fta.linalg.matrices import combine, without_rows
from pymor_fta.stepping.krylov_space import Excitation
from pymor_fta.stepping.system import System
from pymor_fta.types import UNDERFLOW, Array, Factor

# A link in A is weak below this share of the slower of its two rates.
_WEAK = 1e-2
# Sizes count in powers of this, up to so many of them.
_STRIDE, _MAX_STRIDES = 1e3, 20
# After so many weak links in a row, less is left than any weight makes up for.
_MAX_LINKS = 30


class Parts(NamedTuple):
    """Of a system with a definite E."""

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
