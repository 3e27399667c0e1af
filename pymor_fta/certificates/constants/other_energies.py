"""Energies for systems in which E gives none: those of a frame, and that of a semidefinite E."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.certificates.constants.energy import (
    TOLERABLE_GROWTH,
    Energy,
    EnergyChoice,
    centre_of,
    semidefinite_enclosure,
)
from pymor_fta.certificates.constants.frames import Frame, LyapunovSum, constraint_frame
from pymor_fta.certificates.constants.stability import MAX_LYAPUNOV_SIZE, Enclosure, Stability
from pymor_fta.linalg.matrices import combine, has_entries, is_nearly_symmetric, symmetric_part
from pymor_fta.linalg.spectra import Norm, is_inner_product, semidefinite_defect
from pymor_fta.operators.affine import Affine
from pymor_fta.types import Array, Matrix, NoCertificateError, SingularError

# An energy that holds at no more parameters than another has to lower the growth by this factor to replace it.
_WORTHWHILE = 3.0
# The margins of stability for which a Lyapunov equation is tried, times the horizon.
_MARGINS = (1 / 8, 2.0)
# Lyapunov equations are solved for the central A, and then for so many that the norm so far serves worst.
_MORE_EQUATIONS = 2
# The weights of the algebraic equations. The wider the parameter ranges, the less they may weigh.
_STRENGTHS = (1.0, 1e-2, 1e-4)


class OtherEnergies:
    """For a system whose operators have entries. Each energy is verified by the `choice`, as that of E is."""

    def __init__(self, choice: EnergyChoice) -> None:
        self._choice, self._system = choice, choice.system
        self._E, self._A = self._interior(choice.system.E), self._interior(choice.system.A)

    def improved(self, plain: Energy | None) -> Energy | None:
        """An energy in a frame, unless the `plain` one of E does as well."""
        given = self._in_frame(self._symmetrizer(), 'symmetrizer')
        best = _better(given, plain)
        affordable = self._system.E.constant and self._system.rows.free_size <= MAX_LYAPUNOV_SIZE
        if _leaves_room(best) and affordable and self._E and self._A:
            with suppress(SingularError):
                best = _better(best, self._lyapunov_energy())
        return None if best is plain else best

    def of_singular_mass(self, product: Norm | None, coercivity: Affine | None) -> Energy:
        """For a semidefinite E, with the user's `product` and `coercivity` if given. Raises `NoCertificateError`."""
        if product is None and (given := self._in_frame(self._symmetrizer(), 'symmetrizer')) is not None:
            return given
        energy = self._singular(self._E, [-symmetric_part(term) for term in self._A], [], product, coercivity)
        if product is None and self._A and _leaves_room(energy):
            mass, operator = self._semidefinite_mass(self._E)[0].matrix, self._central_A
            dissipation = combine([self._choice.shift, -1], [mass, operator])
            for strength in _STRENGTHS:
                found = self._in_frame(constraint_frame(mass, operator, dissipation, strength), 'constraints')
                if not _leaves_room(energy := _better(energy, found)):
                    break
        if energy is None:
            raise NoCertificateError(
                'E is singular, and no norm shows that A is dissipative and holds the unknowns without mass. That '
                'needs a pencil of index one, in which E has a zero row for each unknown that nothing damps. Eliminate '
                'the other constraints, or give their unknowns a small mass or loss.'
            )
        return energy

    @property
    def _central_A(self) -> Matrix:
        return combine(centre_of(self._choice.stiffness_table('')), self._A)

    def _lyapunov_energy(self) -> Energy | None:
        """With the least margin for which rounding leaves a norm."""
        mass = self._system.rows.interior(self._system.E.at(Mu()).first)
        sums = (LyapunovSum(mass, margin / self._choice.horizon) for margin in _MARGINS)
        return next(filter(None, map(self._extended_lyapunov_energy, sums)), None)

    def _extended_lyapunov_energy(self, solutions: LyapunovSum) -> Energy | None:
        best, operator = None, self._central_A
        for _ in range(1 + _MORE_EQUATIONS * (not self._system.A.constant)):
            found = self._in_frame(solutions.frame_with(operator), 'lyapunov', keep_failed=True)
            if found is None or found.stability.stiffness is None:
                break
            best = _better(best, found) if found.coverage else best
            if not _leaves_room(best):
                break
            table = np.unique(self._choice.stiffness_table(found.stability.inequality), axis=0)
            least = [found.stability.stiffness.least(row[None])[0] for row in table]
            operator = combine(table[np.argmin(least), : len(self._A)], self._A)
        return best

    def _symmetrizer(self) -> Frame | None:
        Q = self._system.symmetrizer
        if Q is None or not Q.terms or not all(map(has_entries, Q.terms)):
            return None
        return Frame(combine(centre_of(self._choice.table(Q)), self._interior(Q)).T)

    def _in_frame(self, frame: Frame | None, name: str, keep_failed: bool = False) -> Energy | None:
        """The energy of the transformed system, if it holds at some parameter or with `keep_failed`."""
        if frame is None or not frame.is_invertible():
            return None
        masses, envelopes = frame.masses(self._E), map(self._choice.interior, self._system.A.magnitudes)
        pairs = [frame.transformed(term, envelope) for term, envelope in zip(self._A, envelopes, strict=True)]
        terms, errors = [-symmetric_part(term) for term, _ in pairs], [error for _, error in pairs]
        if not all(np.isfinite(abs(matrix).sum()) for matrix in terms + errors):
            return None
        try:
            energy = (self._singular if self._system.algebraic else self._regular)(masses, terms, errors)
        except NoCertificateError:
            return None
        if energy is None or not (energy.coverage or keep_failed):
            return None
        mass, norm = frame.state_norm(energy.mass), frame.state_norm(energy.norm)
        return replace(energy, stability=replace(energy.stability, frame=name), mass=mass, state_norm=norm, frame=frame)

    def _regular(self, masses: list[Matrix], terms: list[Matrix], errors: list[Matrix]) -> Energy | None:
        choice = self._choice
        if not (masses and all(is_nearly_symmetric(term, 1e-12) for term in masses)):
            return None
        if not is_inner_product(matrix := combine(centre_of(choice.table(self._system.E)), masses)):
            return None
        mass = choice.norm(matrix)
        candidates = choice.verified(terms, mass, None, errors)
        return choice.best(candidates, mass, Stability('', choice.mass_range(mass, masses), None, None, choice.shift))

    def _singular(
        self,
        masses: list[Matrix],
        terms: list[Matrix],
        errors: list[Matrix],
        product: Norm | None = None,
        coercivity: Affine | None = None,
    ) -> Energy | None:
        choice, (mass, mass_range, defect) = self._choice, self._semidefinite_mass(masses)
        template = Stability('', mass_range, None, None, choice.shift, mass_defect=0.0)
        energy: Energy | None
        if coercivity is not None and product is not None:
            energy = Energy(replace(template, kind='given', given=coercivity), mass, product, product, np.ones(1))
        else:
            energy = choice.best(choice.verified(terms, mass, product, errors, singular=True), mass, template)
        if energy is None:
            return None
        stability = replace(energy.stability, mass_defect=max(energy.norm.upper_bound(defect), 0.0))
        # The initial error carries the defect too.
        carried = 2 * defect
        return replace(energy, stability=stability, mass=Norm(combine([1, 1], [mass.matrix, carried])))

    def _semidefinite_mass(self, terms: list[Matrix]) -> tuple[Norm, Enclosure, Matrix]:
        """Ē, the range of E against it, and the diagonal by which rounding may have left Ē below zero."""
        E, size = self._system.E, self._system.rows.free_size
        centre = centre_of(self._choice.table(E))
        summands = [term * value for value, term in zip(centre, terms, strict=True)]
        defects = [defect for defect in map(semidefinite_defect, summands) if defect is not None]
        if len(defects) < len(summands):
            raise NoCertificateError(
                'E is singular, and not a sum of symmetric positive semidefinite terms. Write it so, or give the '
                'LTVModel a symmetrizer.'
            )
        mass = self._choice.norm(combine(np.ones(len(terms) + 1), [sp.csr_array((size, size)), *summands]))
        defect = sp.diags_array(sum(defects, np.zeros(size)), format='csr')
        return mass, semidefinite_enclosure(E.coefficients, centre, centre[None]), defect

    def _interior(self, affine: Affine) -> list[Matrix]:
        return [self._choice.interior(term) for term in affine.terms]


def _leaves_room(energy: Energy | None) -> bool:
    return energy is None or energy.growths.max() > TOLERABLE_GROWTH


def _better(energy: Energy | None, rival: Energy | None) -> Energy | None:
    """The `rival` if it holds at more parameters, or at as many with much less growth."""
    if energy is None or rival is None:
        return energy or rival
    wins = (rival.coverage, _largest(energy.growths)) > (energy.coverage, _WORTHWHILE * _largest(rival.growths))
    return rival if wins else energy


def _largest(growths: Array) -> float:
    return float(growths[growths < np.inf].max(initial=1))
