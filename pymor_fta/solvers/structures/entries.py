"""What the entries of M, D and K tell about the structure M q'' + D q' + K q = B u + f."""

import numpy as np

from pymor_fta.solvers.boundary_rows import decoupled_rows
from pymor_fta.solvers.matrices import combine, dense, has_entries
from pymor_fta.solvers.operators.affine import Affine, Summand
from pymor_fta.solvers.spectra import is_definite
from pymor_fta.types import ROUNDING, Array, Matrix

# A mode whose squared frequency is below this share of 1/T² moves like a rigid body.
_RIGID = 1e-4
# The shift grows by this factor, at most so many times.
_GROWTH, _MAX_GROWTHS = 2.0, 60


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


def is_anchored(stiffness: Matrix, mass: Matrix, horizon: float) -> bool:
    """Whether the symmetric `stiffness` is safely definite: beyond rounding, and on the time scale of the `horizon`."""
    return _is_definite_sum(stiffness, -_RIGID / horizon**2, mass)


def definite_shift(stiffness: Matrix, mass: Matrix, horizon: float) -> float | None:
    """A c ≥ 1/T² that makes K + cM safely definite, or None if there is none.

    It exceeds 1/T² only for a negative stiffness, or for one so large that its rounding would swallow M/T².
    """
    shifts = _GROWTH ** np.arange(_MAX_GROWTHS) / horizon**2

    def holds(shift: float) -> bool:
        return _is_definite_sum(stiffness, shift / 2, mass)

    if holds(shifts[0]):
        return float(shifts[0])
    return float(next(filter(holds, shifts[1:]))) if holds(shifts[-1]) else None


def _is_definite_sum(stiffness: Matrix, shift: float, mass: Matrix) -> bool:
    magnitude = np.abs(stiffness.diagonal()) + np.abs(shift * mass.diagonal())
    return is_definite(combine([1.0, shift], [stiffness, mass]), magnitude)
