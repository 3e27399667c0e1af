"""The norms in which a Krylov space judges its vectors and its errors, whatever the units and the penalties."""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.linalg.flows import MAX_MODAL_STIFFNESS
from pymor_fta.linalg.matrices import combine, is_zero, symmetric_part, without_rows
from pymor_fta.linalg.spectra import diagonal_above, is_semidefinite
from pymor_fta.stepping.penalties import dominance_of
from pymor_fta.stepping.system import System
from pymor_fta.types import Array, Matrix

# A value in a row with a penalty counts from so many times its due size on.
_EXCESS = 1e3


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
