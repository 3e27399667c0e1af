"""Parts of a system that are so weakly linked that their states may have units of their own.

A Krylov space is accurate in the norm of E, where such a part can count for nothing. So its equations get a weight.
"""

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu
from scipy.sparse.csgraph import connected_components

from pymor_fta.linalg.matrices import combine, without_rows
from pymor_fta.stepping.krylov_space import Excitation
from pymor_fta.stepping.system import System
from pymor_fta.types import UNDERFLOW, Array

# A link in A is weak below this share of the slower of its two rates.
_WEAK = 1e-2
# Sizes count in powers of this, up to so many of them.
_STRIDE, _MAX_STRIDES = 1e3, 20


def parts_of(system: System, mu: Mu) -> Array:
    """A label for each row of a `system` with a definite E. Any entry of E is a strong link."""
    fixed, sizes = system.rows.fixed, np.abs(system.A.table(mu, system.grid.held_at)).mean(axis=0)
    E = abs(sp.csr_array(without_rows(system.E.at(mu).first, fixed, columns=True)))
    A = sp.coo_array(combine([0, *sizes], [E, *(abs(without_rows(t, fixed, columns=True)) for t in system.A.terms)]))
    roots = np.sqrt(E.diagonal() + (E.diagonal() == 0))
    rates = A.diagonal() / roots**2
    strong = A.data / (roots[A.row] * roots[A.col]) > _WEAK * np.minimum(rates[A.row], rates[A.col])
    links = E + sp.csr_array((A.data[strong], (A.row[strong], A.col[strong])), E.shape)
    labels = connected_components(links > 0, directed=False)[1]
    labels[fixed] = labels[system.rows.free][:1]
    return np.unique(labels, return_inverse=True)[1]


def part_weights(system: System, mu: Mu, parts: Array, excitation: Excitation) -> Array:
    """For each row, such that all `parts` count alike in the sweep. One implicit step shows how large they get."""
    E, A, horizon = system.E.at(mu), system.A.at(mu, system.grid.held_at), system.grid.widths.sum()
    factor = system.pencil(E, A, share=False).factorize(np.append(E.table[0], -horizon * A.table.mean(axis=0))[None])[0]
    rng, momenta = np.random.default_rng(0), excitation.momenta.copy()
    for block, stack in excitation.loads:
        momenta += horizon * block @ (np.abs(stack).max(axis=0) * rng.uniform(1, 2, stack.shape[1:]))
    states = np.abs(factor.solve(momenta, excitation.transposed)) + np.abs(excitation.start)
    entries = system.rows.cleared(states) * np.sqrt(np.abs(E.first.diagonal()))[:, None]
    sizes = np.zeros(parts.max() + 1)
    np.maximum.at(sizes, parts, (entries / (entries.max(axis=0) + UNDERFLOW)).max(axis=1))
    strides = np.minimum(np.floor(-np.log(np.where(sizes > 0, sizes, 1)) / np.log(_STRIDE)).clip(0), _MAX_STRIDES)
    # An adjoint is its weight times that of the weighted equations.
    return _STRIDE ** ((-2 if excitation.transposed else 2) * strides[parts])
