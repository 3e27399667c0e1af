"""The energy in which the gap of a reduced model is bounded, and its choice among candidates."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.certificates.constants.frames import Frame
from pymor_fta.certificates.constants.partition import Partition
from pymor_fta.certificates.constants.stability import Corners, Enclosure, Stability
from pymor_fta.linalg.matrices import combine, compact, has_entries, symmetric_part
from pymor_fta.linalg.spectra import Norm, diagonal_above, is_definite
from pymor_fta.operators.affine import Affine
from pymor_fta.stepping.system import System
from pymor_fta.types import ROUNDING, Array, Block, Matrix, NoCertificateError

# Errors that may grow by more than this factor call for more work on the constants, or for another energy.
TOLERABLE_GROWTH = 10.0
# Up to so many coefficients that vary, the corners of their box may be verified.
_MAX_BOX_DIMENSION = 4


class NormCandidate(NamedTuple):
    """An inequality, its norm V, and the enclosure against V of the symmetric parts `terms` of −A and of the shift."""

    inequality: str
    norm: Norm
    stiffness: Enclosure
    terms: Sequence[Matrix] = ()
    is_sum: bool = False
    """Whether V is the sum of the `terms` at the reference."""
    errors: Array | None = None
    """How far each of the `terms` may be from the true one, against V. It is None if nothing can be verified."""

    def widened(self, errors: Sequence[Matrix]) -> 'NormCandidate':
        """For terms that are known only up to `errors` in their entries. Those have no parts in a split norm."""
        stiffness, widths = self.stiffness, np.pad(self._against_norm(errors), (0, len(self.terms) - len(errors)))
        lower, upper = stiffness.lower - widths, stiffness.upper + widths
        at_reference = stiffness.at_reference - float(np.abs(stiffness.reference) @ widths)
        wider = replace(stiffness, lower=lower, upper=upper, at_reference=at_reference)
        return self._replace(stiffness=wider, is_sum=False, errors=widths)

    def with_corners(self, table: Array) -> 'NormCandidate':
        """Verified at the corners of the box around the rows of `table` too, which also sees terms that cancel."""
        low, high = table.min(axis=0), table.max(axis=0)
        if self.errors is None or self.stiffness.corners or not 0 < (low < high).sum() <= _MAX_BOX_DIMENSION:
            return self
        corners = np.array(list(product(*map(np.unique, np.column_stack([low, high])))))
        # The margin of the verification does not see what cancels in the sum.
        errors = self.errors + self._against_norm([ROUNDING * abs(term) for term in self.terms])
        least = [self.norm.least_ratio(combine(corner, self.terms)) for corner in corners] - np.abs(corners) @ errors
        if not np.isfinite(least).all():
            return self
        return self._replace(stiffness=replace(self.stiffness, corners=Corners(low, high, least)), is_sum=False)

    def _against_norm(self, errors: Sequence[Matrix]) -> Array:
        diagonals = (diagonal_above(error, self.norm.row_scales[:, 0]) for error in errors)
        return np.array([self.norm.upper_bound(sp.diags_array(diagonal, format='csr')) for diagonal in diagonals])


@dataclass(frozen=True, eq=False)
class Energy:
    """The norms that the `stability` refers to."""

    stability: Stability
    mass: Norm
    """Ē, for the user's states."""
    norm: Norm
    """V, in the `frame` if there is one."""
    state_norm: Norm
    """V, for the user's states. The residuals of the adjoint are measured in its dual."""
    growths: Array
    """G at each reference parameter. It is infinite where the inequality cannot be shown."""
    partition: Partition | None = None
    frame: Frame | None = None

    @property
    def coverage(self) -> int:
        """At how many reference parameters it holds."""
        return int(np.isfinite(self.growths).sum())

    @property
    def residual_riesz(self) -> Callable[[Block], Block]:
        """The product that measures residuals of the user's equations in the dual of V."""
        return self.norm.riesz if self.frame is None else self._riesz_in_frame

    def jump_riesz(self, residuals: Block) -> Block:
        """The same in the dual of Ē. That is the identity in a Lyapunov frame."""
        if self.frame is None:
            return self.mass.riesz(residuals)
        framed = self.frame.equations(residuals)
        return self.frame.adjoints(self.mass.riesz(framed) if self.frame.root is None else framed)

    def _riesz_in_frame(self, residuals: Array) -> Array:
        assert self.frame is not None
        return self.frame.adjoints(self.norm.riesz(self.frame.equations(residuals)))


class EnergyChoice:
    """Tries norms for the free rows of `system`, at central coefficients over the `reference` parameters."""

    def __init__(self, system: System, reference: Sequence[Mu]) -> None:
        self.system, self._reference = system, reference
        self.horizon = float(system.grid.widths.sum())
        self.shift = 1 / (4 * self.horizon)
        """σ, which lets errors grow by a factor of about 1.3 over the horizon."""
        self._table_of_A = self.table(system.A)

    def table(self, affine: Affine) -> Array:
        """The coefficients at all steps of all reference parameters."""
        return np.vstack([affine.table(mu, self.system.grid.held_at) for mu in self._reference])

    def stiffness_table(self, inequality: str) -> Array:
        """Those of A, and of the shift if the `inequality` has one."""
        table = self._table_of_A
        return np.column_stack([table, np.full(len(table), self.shift)]) if inequality == 'shifted' else table

    def interior(self, matrix: Matrix) -> Matrix:
        return compact(self.system.rows.interior(matrix))

    def norm(self, matrix: Matrix) -> Norm:
        return Norm(symmetric_part(matrix) if has_entries(matrix) else matrix, self.system.solver)

    def mass_range(self, mass: Norm, terms: Sequence[Matrix]) -> Enclosure:
        E = self.system.E
        return _enclose(mass, E.coefficients, centre_of(self.table(E)), [] if E.constant else terms, 1.0)

    def verified(
        self, terms: list[Matrix], mass: Norm, given: Norm | None, errors: Sequence[Matrix] = (), singular: bool = False
    ) -> Iterator[NormCandidate]:
        """Energy norms to try for the symmetric parts `terms` of −A, the sharpest first, unless one is `given`.

        Terms in a frame come with the `errors` of their entries.
        """
        coefficients, centre, shift = self.system.A.coefficients, centre_of(self._table_of_A), self.shift
        plain = coefficients, centre, terms
        shifted = (*coefficients, ()), np.append(centre, shift), [*terms, mass.matrix]

        def candidate(inequality: str, fixed: Norm | None) -> NormCandidate:
            coefficients, values, parts = shifted if inequality == 'shifted' else plain
            norm = fixed or self.norm(combine(values, parts))
            at_reference = norm.least_ratio(combine(values, parts)) if parts else 0.0
            enclosure = _enclose(norm, coefficients, values, parts, at_reference)
            found = NormCandidate(inequality, norm, enclosure, parts, fixed is None, np.zeros(len(parts)))
            # The terms in a frame are indefinite, so the corners are always worth their cost.
            return found.widened(errors).with_corners(self.stiffness_table(inequality)) if errors else found

        if given is not None:
            yield candidate('coercive', given)
            yield candidate('shifted', given)
        elif terms:
            # A barely coercive system, such as a pure Neumann problem with rounding, is better off with the shift.
            if is_definite(combine([*centre, -shift / 10], shifted[2])):
                yield candidate('coercive', None)
            if is_definite(combine([*centre, shift / 2], shifted[2])):
                yield candidate('shifted', None)
        if not singular:
            yield candidate('mass', mass)
        elif given is None and terms and is_definite(combine(centre, terms)):
            # Where the mass vanishes, so does the shift.
            yield candidate('coercive', None)

    def best(self, candidates: Iterable[NormCandidate], mass: Norm, template: Stability) -> Energy | None:
        """The first of the candidates that holds at the most reference parameters, completed by the `template`."""
        best: tuple[Energy, NormCandidate] | None = None
        for plain in candidates:
            energy = self._energy(candidate := plain, mass, template)
            if energy.growths.max() > TOLERABLE_GROWTH:
                candidate = plain.with_corners(self.stiffness_table(plain.inequality))
                energy = energy if candidate is plain else self._energy(candidate, mass, template)
            if best is None or energy.coverage > best[0].coverage or not (energy.coverage or best[0].coverage):
                best = energy, candidate
            if energy.coverage == len(self._reference):
                break
        return None if best is None else self._split(*best)

    def _growth(self, stability: Stability, mu: Mu) -> float:
        try:
            return stability.at(mu, self.system.grid).energy_growth
        except NoCertificateError:
            return np.inf

    def _energy(self, candidate: NormCandidate, mass: Norm, template: Stability) -> Energy:
        stability = replace(template, kind=template.kind + candidate.inequality, stiffness=candidate.stiffness)
        growths = [self._growth(stability, mu) for mu in self._reference]
        return Energy(stability, mass, candidate.norm, candidate.norm, np.array(growths))

    def _split(self, energy: Energy, candidate: NormCandidate) -> Energy:
        """With the split norm, if that may gain. One reference parameter says nothing of the range."""
        known = len(self._reference) > 1 or not any(self._reference[0])
        table = self.stiffness_table(candidate.inequality) if known else None
        partition = candidate.is_sum and Partition.if_useful(energy.norm, candidate.stiffness, candidate.terms, table)
        if not partition:
            return energy
        return replace(energy, stability=replace(energy.stability, parts=partition.parts), partition=partition)


def centre_of(table: Array) -> Array:
    """For each column a central value: geometric, unless it changes its sign or vanishes."""
    low, high = table.min(axis=0), table.max(axis=0)
    geometric = np.sign(low) * np.sqrt(np.abs(low)) * np.sqrt(np.abs(high))
    return np.where(low == high, low, np.where((low > 0) | (high < 0), geometric, (low + high) / 2))


def semidefinite_enclosure(coefficients: tuple, reference: Array, table: Array) -> Enclosure:
    """For terms that are semidefinite with each coefficient in `table`, against any norm above Σ reference_q T_q.

    The spectrum of T_q then lies between 0 and 1 / reference_q, which gives the min-theta bound. Unless the `reference`
    is zero, the norm has to be that sum.
    """
    ends = np.divide(1, np.abs(reference), out=np.full(len(reference), np.inf), where=reference != 0)
    lower, upper = np.where(table.max(axis=0) > 0, 0, -ends), np.where(table.min(axis=0) < 0, 0, ends)
    at_reference = float(reference.any())
    return Enclosure(coefficients, reference, lower, upper, at_reference)


def _enclose(norm: Norm, coefficients: tuple, centre: Array, terms: Sequence[Matrix], at_reference: float) -> Enclosure:
    lower, upper = np.reshape([norm.enclosure(term) for term in terms], (-1, 2)).T
    return Enclosure(coefficients, centre, lower, upper, at_reference)
