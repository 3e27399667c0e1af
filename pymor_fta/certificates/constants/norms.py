"""The norms of a system and its `Stability`, found and verified offline."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.certificates.constants.energy import (
    Energy,
    EnergyChoice,
    NormCandidate,
    centre_of,
    semidefinite_enclosure,
)
from pymor_fta.certificates.constants.gains import dense_gain, output_gain
from pymor_fta.certificates.constants.other_energies import OtherEnergies
from pymor_fta.certificates.constants.stability import (
    ASSUMED,
    GIVE_ENERGY,
    USE_CERTIFY,
    Enclosure,
    OutputGain,
    Stability,
)
from pymor_fta.linalg.actions import OperatorAction
from pymor_fta.linalg.matrices import combine, has_entries, is_nearly_symmetric, is_symmetric, submatrix, symmetric_part
from pymor_fta.linalg.spectra import Norm, diagonal_above, is_definite, is_inner_product, is_semidefinite
from pymor_fta.linalg.vectors import is_native
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.boundary_rows import driven_rows_hint
from pymor_fta.operators.projection import project_affine
from pymor_fta.stepping.cost import FEW_OUTPUTS, OutputCost
from pymor_fta.stepping.system import System
from pymor_fta.stepping.trial_vectors import looks_positive, looks_symmetric, trial_vectors
from pymor_fta.types import ROUNDING, Array, Block, Matrix, NoCertificateError, SingularError

# A term refutes `assume_semidefinite` only if it is negative beyond this share of its envelope.
_SLACK = 16 * ROUNDING

_SAMPLED = (
    'no energy was found for the sampled system. There is one if A is symmetric with eigenvalues from 0 to 1. Use the '
    'full model, or reduce the differential equation from before it was sampled.'
)


class Norms:
    """The state norm X, the mass norm Ē and the energy norm V of `system`, all on its free rows.

    Ē and V are taken at central values of the coefficients over the `reference` parameters. If no `stability` can be
    had, `obstacle` says why, and `energy` is just a norm to build bases in. The paper's estimators use these norms. The
    gap uses the `certificate`, for which better ones are sought if the norms are `for_gap`.
    """

    def __init__(
        self,
        system: System,
        reference: Sequence[Mu],
        product: Affine | None,
        coercivity: Affine | None,
        for_gap: bool,
        any_growth: bool = False,
    ) -> None:
        self.system, self._reference, self._coercivity, self._any_growth = system, reference, coercivity, any_growth
        self._choice, self._cache = EnergyChoice(system, reference), Cache()
        self.state = self._choice.norm(self._choice.interior(system.product.at(Mu()).first))
        self.mass: Norm | None = None
        self._plain: Energy | None = None
        self.obstacle = ''
        self._assumed: list[_SemidefiniteTerms] = []
        self._mass_range: Enclosure | None = None
        self._product = None if product is None else self._given_product(product)
        self.energy = self._product or self.state
        self._is_state_product = True
        with self._noting_obstacle():
            self.mass, self._mass_range = self._find_mass()
            if coercivity is None:
                self._plain = self._find_energy(self.mass, self._mass_range)
            else:
                stability = Stability(self._kind('given'), self._mass_range, None, coercivity, 0.0)
                self._plain = Energy(stability, self.mass, self.energy, self.energy, np.ones(len(reference)))
            self.energy = self._plain.norm
        self._other = self._find_other_energy() if for_gap else None

    @property
    def stability(self) -> Stability | None:
        return None if self._plain is None else self._plain.stability

    @property
    def certificate(self) -> Energy | None:
        """The energy for the gap. Without one, `obstacle` says why."""
        return self._other or (None if self.system.algebraic else self._plain)

    def _find_other_energy(self) -> Energy | None:
        """That of a singular E, or one in a frame. Both need entries, and a frame is not for a user's own norm."""
        if self.system.algebraic:
            with self._noting_obstacle():
                if not self._verifiable:
                    raise NoCertificateError('E is singular, and has no entries to verify. Give a to_matrix hook.')
                product = self._product or (None if self._coercivity is None else self.state)
                if product is self.state and not self._is_state_product:
                    raise NoCertificateError('the coercivity refers to a singular E. Give the reductor a product too.')
                return OtherEnergies(self._choice).of_singular_mass(product, self._coercivity)
        elif self._verifiable and not (self._product or self._coercivity or self.system.assume_semidefinite):
            return OtherEnergies(self._choice).improved(self._plain)
        return None

    @property
    def _verifiable(self) -> bool:
        system = self.system
        return not is_native(system.rows.size) and all(map(has_entries, system.E.terms + system.A.terms))

    def test_assumptions(self, basis: Block) -> None:
        """Give up the `stability` if `basis`, or any vector so far, refutes what was taken on the user's word."""
        if self.stability is None:
            return
        with self._noting_obstacle():
            for terms in self._assumed:
                if not terms.has_entries:
                    terms.refute_on(basis[self.system.rows.free])
            if any(norm is not None and norm.refuted for norm in (self.state, self.mass, self.energy)):
                word = 'assume_semidefinite does not hold: ' * self.system.assume_semidefinite
                raise NoCertificateError(f'{word}E, a product or the energy norm is negative on some vector.')

    @lazy_property
    def state_over_mass(self) -> float:
        """A bound on ‖v‖_X / ‖v‖_Ē."""
        return min(_ratio(self.state, self.mass), float(np.sqrt(self._state_range[1])))

    @lazy_property
    def mass_over_state(self) -> float:
        by_range = 1 / np.sqrt(lower) if (lower := self._state_range[0]) > 0 else np.inf
        return min(_ratio(self.mass, self.state), by_range)

    @property
    def _state_range(self) -> tuple[float, float]:
        """Of X against Ē. Without entries it is known only if X is E at some parameter."""
        if self._mass_range is None or self.system.product_mu is None or has_entries(self.state.matrix):
            return 0.0, np.inf
        return self._mass_range.extremes(self.system.product_mu)

    @property
    def exact_state_dual(self) -> bool:
        """Whether `state_dual` measures ‖E⁻¹r‖_X. For a parametric E it measures ‖r‖_Ē', from which a bound follows."""
        return self.system.E.constant

    def state_dual(self, transposed: bool) -> Callable[[Block], Block]:
        """The product for functionals r that measures E⁻¹r, or E⁻ᵀr, in the state norm."""
        if not self.exact_state_dual or self.state is self.mass:
            return (self.mass or self.state).riesz
        # A span knows a product by its identity.
        return self._cache.get(
            ('dual', transposed), lambda: partial(_through_mass, self.system, self.state, transposed)
        )

    def gain(self, miss: OutputCost, norm: Norm) -> OutputGain:
        """From states in `norm` to weighted outputs."""
        return self._cache.get((miss, norm), lambda: self._gain(miss, partial(output_gain, norm=norm)))

    def adjoint_gain(self, miss: OutputCost) -> OutputGain:
        """From weighted outputs λ to CᵀWλ, measured by `state_dual`."""

        def measure(operator: Matrix, weight: Matrix) -> float:
            if self.mass is None or miss.operator.shape[0] <= FEW_OUTPUTS:
                return dense_gain(operator, weight, self.state_dual(True))
            ratio = self.state_over_mass if self.exact_state_dual else 1.0
            return ratio * output_gain(operator, weight, self.mass)

        return self._cache.get((miss, 'adjoint'), lambda: self._gain(miss, measure))

    def _gain(self, miss: OutputCost, measure: Callable[[Matrix, Matrix], float]) -> OutputGain:
        C, W = miss.operator, miss.weight
        terms = [submatrix(term, slice(None), self.system.rows.free) for term in C.terms]
        table = np.reshape([measure(term, weight) for term in terms for weight in W.terms], (len(terms), len(W.terms)))
        return OutputGain(C.coefficients, W.coefficients, table, compressed=C.shape[0] > FEW_OUTPUTS)

    @contextmanager
    def _noting_obstacle(self) -> Iterator[None]:
        try:
            yield
        except NoCertificateError as error:
            system, self._plain = self.system, None
            cause = f'{error}{driven_rows_hint(system.E, system.A, system.B)}'
            self.obstacle = f'{_SAMPLED if getattr(system.grid, "sampled", False) else cause} {USE_CERTIFY}'

    def _kind(self, inequality: str) -> str:
        return ASSUMED * bool(self._assumed) + inequality

    @property
    def _trial_vectors(self) -> Block:
        return self._cache.get('trial vectors', lambda: trial_vectors(self.system, self._reference[0]))

    def _is_product(self, matrix: Matrix) -> bool:
        """Whether `matrix` is symmetric positive definite. Without entries, some vectors can only refute that."""
        if not has_entries(matrix):
            return all(test(matrix, self._trial_vectors) for test in (looks_symmetric, looks_positive))
        return is_inner_product(matrix)

    def _assume(self, affine: Affine, sign: float) -> Array:
        """Take the user's word on the terms of `sign` times `affine`. Returns the reference coefficients for a norm."""
        terms = _SemidefiniteTerms(self.system, affine, sign, table := self._choice.table(affine))
        self._assumed.append(terms)
        # Terms may be left out of the norm. One that vanishes would spoil the bound, and a skew one slow the solves.
        seen = terms.refute_on(None if terms.has_entries else self._trial_vectors)
        return centre_of(table) * seen * (table != 0).all(axis=0)

    def _given_product(self, product: Affine) -> Norm:
        matrix = self._choice.interior(product.at(Mu()).first)
        if not self._is_product(matrix):
            raise ValueError('product must be symmetric and positive definite.')
        return self._choice.norm(matrix)

    def _find_mass(self) -> tuple[Norm, Enclosure]:
        E = self.system.E
        terms, centre = [self._choice.interior(term) for term in E.terms], centre_of(self._choice.table(E))
        symmetric = all(
            is_nearly_symmetric(term, 1e-12) if has_entries(term) else looks_symmetric(term, self._trial_vectors)
            for term in terms
        )
        if not (terms and symmetric and self._is_product(matrix := combine(centre, terms))):
            if has_entries(self.state.matrix) and not is_definite(self.state.matrix):
                # The default product is E, and no norm here. Bounds in a diagonal above it hold for it too.
                self.state = Norm(sp.diags_array(diagonal_above(abs(self.state.matrix)), format='csr'))
                self.energy, self._is_state_product = self._product or self.state, False
            if terms and all(map(has_entries, terms)) and self.energy is self.state:
                # Any norm will do for a basis, if it follows the units of the states and of the equations.
                diagonal = np.abs(centre) @ np.abs([term.diagonal() for term in terms])
                self.energy = Norm(sp.diags_array(diagonal, format='csr')) if diagonal.all() else self.energy
            raise NoCertificateError(f'E is not symmetric positive definite. {GIVE_ENERGY}')
        is_state = (E.constant and self.system.product_mu is not None) or _same(matrix, self.state.matrix)
        mass = self.state if is_state else self._choice.norm(matrix)
        if E.constant and not len(self.system.rows.fixed) and sp.issparse(matrix) and is_symmetric(matrix):
            # The full model has the same factor, and one of a large matrix takes the memory of a whole basis.
            with suppress(SingularError):
                mass.solve_with(self.system.constant_mass_factor)
        if self.system.assume_semidefinite and not E.constant:
            self._assume(E, 1)
            return mass, semidefinite_enclosure(E.coefficients, centre, self._choice.table(E))
        return mass, self._choice.mass_range(mass, terms)

    def _find_energy(self, mass: Norm, mass_range: Enclosure) -> Energy:
        system = self.system
        terms = [-symmetric_part(self._choice.interior(term)) for term in system.A.terms]
        if system.assume_semidefinite:
            candidates: Iterable[NormCandidate] = list(self._assumed_candidates(terms, mass))
        elif self._verifiable:
            candidates = self._choice.verified(terms, mass, self._product)
        else:
            raise NoCertificateError(
                'the operators hide their entries, so no constant can be verified. Give the LTVModel a to_matrix hook '
                'or assume_semidefinite=True, or give the reductor a product and a coercivity.'
            )
        template = Stability(self._kind(''), mass_range, None, None, self._choice.shift, any_growth=self._any_growth)
        energy = self._choice.best(candidates, mass, template)
        assert energy is not None
        return energy

    def _assumed_candidates(self, terms: list[Matrix], mass: Norm) -> Iterator[NormCandidate]:
        """Semidefinite terms need not add up to a norm, so there is always the shift."""
        choice, coefficients, centre = self._choice, self.system.A.coefficients, self._assume(self.system.A, -1)
        if centre.any():
            values, summands = np.append(centre, choice.shift), [*terms, mass.matrix]
            parts = [part for part, value in zip(summands, values, strict=True) if value]
            enclosure = semidefinite_enclosure((*coefficients, ()), values, choice.stiffness_table('shifted'))
            yield NormCandidate('shifted', choice.norm(combine(values[values != 0], parts)), enclosure, summands, True)
        enclosure = semidefinite_enclosure(coefficients, 0 * centre, choice.stiffness_table('mass'))
        yield NormCandidate('mass', mass, enclosure)


class _SemidefiniteTerms:
    """The user's word that each term of `sign` times `affine` is semidefinite, with each coefficient in `table`."""

    def __init__(self, system: System, affine: Affine, sign: float, table: Array) -> None:
        interior, size = system.rows.interior, system.rows.free_size
        self._affine = replace(affine.map(interior, (size, size)), envelopes=tuple(map(interior, affine.magnitudes)))
        self._sign, self._positive, self._negative = sign, table.max(axis=0) > 0, table.min(axis=0) < 0
        self.has_entries = all(map(has_entries, self._affine.terms))

    def refute_on(self, basis: Block) -> Array:
        """Raise if a term has the wrong sign on the span of `basis`, or anywhere if it has entries.

        Returns whether each term's symmetric part was seen to differ from zero.
        """
        affine = self._affine if self.has_entries else project_affine(self._affine, basis, basis)
        seen = []
        for q, (term, envelope) in enumerate(zip(affine.terms, affine.magnitudes, strict=True)):
            semidefinite = [_is_semidefinite(sign * self._sign * term, envelope) for sign in (1, -1)]
            if (self._positive[q] and not semidefinite[0]) or (self._negative[q] and not semidefinite[1]):
                raise NoCertificateError(
                    f'assume_semidefinite does not hold: term {q + 1} of {affine.name}, with its coefficient, has '
                    'the wrong sign on some vector. Write the sum with other terms, or give the reductor a coercivity.'
                )
            seen.append(not all(semidefinite))
        return np.array(seen, dtype=bool)


def _is_semidefinite(term: Matrix, envelope: Matrix) -> bool:
    if not term.shape[0]:
        return True
    slack = _SLACK * np.ravel((envelope + envelope.T).sum(axis=1))
    return is_semidefinite(symmetric_part(term) + (sp.diags_array(slack) if sp.issparse(term) else np.diag(slack)))


def _through_mass(system: System, state: Norm, transposed: bool, block: Block) -> Block:
    """E⁻ᵀXE⁻¹ `block` for the `state` norm X, or the same for Eᵀ."""
    rows, factor = system.rows, system.constant_mass_factor
    states = factor.solve(rows.embed(block), transposed)[rows.free]
    return factor.solve(rows.embed(state.apply(states)), not transposed)[rows.free]


def _same(first: Matrix, second: Matrix) -> bool:
    if has_entries(first) and has_entries(second):
        return bool(abs(combine([1, -1], [symmetric_part(first), second])).max() == 0)
    actions = isinstance(first, OperatorAction) and isinstance(second, OperatorAction)
    return actions and first.operator is second.operator and first.scale == second.scale


def _ratio(numerator: Norm | None, denominator: Norm | None) -> float:
    if numerator is None or denominator is None:
        return np.inf
    return 1.0 if numerator is denominator else float(np.sqrt(denominator.upper_bound(numerator.matrix)))
