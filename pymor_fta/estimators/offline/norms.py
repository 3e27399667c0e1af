"""The norms of a system and its `Stability`, found and verified offline."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.discrete.gains import dense_gain, output_gain
from pymor_fta.discrete.problem import FEW_OUTPUTS, OutputCost
from pymor_fta.discrete.system import System
from pymor_fta.discrete.trial_vectors import looks_positive, looks_symmetric, trial_vectors
from pymor_fta.estimators.offline.assumption import SemidefiniteTerms
from pymor_fta.estimators.online.stability import ASSUMED, USE_CERTIFY, Enclosure, OutputGain, Stability
from pymor_fta.solvers.dirichlet import driven_rows_hint
from pymor_fta.solvers.matrices import combine, has_entries, is_nearly_symmetric, submatrix, symmetric_part
from pymor_fta.solvers.operators.actions import OperatorAction
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.solvers.spectra import Norm, is_definite, is_inner_product
from pymor_fta.solvers.vectors.native import is_native
from pymor_fta.types import Array, Block, Matrix, NoCertificateError

# The inequality, the energy norm, and the enclosure of the symmetric part of −A against that norm.
_Candidate = tuple[str, Norm, Enclosure]


class Norms:
    """The state norm X, the mass norm Ē and the energy norm V of `system`, all on its free rows.

    Ē and V are taken at central values of the coefficients over the `reference` parameters. If no `stability` can be
    had, `obstacle` says why, and `energy` is just a norm to build bases in.
    """

    def __init__(
        self, system: System, reference: Sequence[Mu], product: Affine | None, coercivity: Affine | None
    ) -> None:
        self.system, self._reference = system, reference
        self.state = self._norm(system.rows.interior(system.product.at(Mu()).first))
        self.mass: Norm | None = None
        self.stability: Stability | None = None
        self.obstacle = ''
        self._assumed: list[SemidefiniteTerms] = []
        self._mass_range: Enclosure | None = None
        self.energy = self.state if product is None else self._given_product(product)
        with self._noting_obstacle():
            self.mass, self._mass_range = self._find_mass()
            if coercivity is None:
                self.energy, self.stability = self._find_stability(self._mass_range, product is not None)
            else:
                self.stability = Stability(self._kind('given'), self._mass_range, None, coercivity, 0.0)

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

    @cached_property
    def state_over_mass(self) -> float:
        """A bound on ‖v‖_X / ‖v‖_Ē."""
        return min(_ratio(self.state, self.mass), float(np.sqrt(self._state_range[1])))

    @cached_property
    def mass_over_state(self) -> float:
        return min(_ratio(self.mass, self.state), 1 / np.sqrt(lower) if (lower := self._state_range[0]) > 0 else np.inf)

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
        rows, factor = self.system.rows, self.system.constant_mass_factor

        def gram(block: Block) -> Block:
            states = factor.solve(rows.embed(block), transposed)[rows.free]
            return factor.solve(rows.embed(self.state.apply(states)), not transposed)[rows.free]

        return gram

    def gain(self, miss: OutputCost, norm: Norm) -> OutputGain:
        """From states in `norm` to weighted outputs."""
        return self._gain(miss, lambda operator, weight: output_gain(operator, weight, norm))

    def adjoint_gain(self, miss: OutputCost) -> OutputGain:
        """From weighted outputs λ to CᵀWλ, measured by `state_dual`."""
        if self.mass is None or miss.operator.shape[0] <= FEW_OUTPUTS:
            return self._gain(miss, lambda operator, weight: dense_gain(operator, weight, self.state_dual(True)))
        ratio, mass = self.state_over_mass if self.exact_state_dual else 1.0, self.mass
        return self._gain(miss, lambda operator, weight: ratio * output_gain(operator, weight, mass))

    def _gain(self, miss: OutputCost, measure: Callable[[Matrix, Matrix], float]) -> OutputGain:
        operators = [submatrix(term, slice(None), self.system.rows.free) for term in miss.operator.terms]
        table = np.array([[measure(operator, weight) for weight in miss.weight.terms] for operator in operators])
        table = table.reshape(len(operators), len(miss.weight.terms))
        return OutputGain(
            miss.operator.coefficients, miss.weight.coefficients, table, miss.operator.shape[0] > FEW_OUTPUTS
        )

    @contextmanager
    def _noting_obstacle(self) -> Iterator[None]:
        try:
            yield
        except NoCertificateError as error:
            system, self.stability = self.system, None
            self.obstacle = f'{error}{driven_rows_hint(system.E, system.A, system.B)} {USE_CERTIFY}'

    def _kind(self, inequality: str) -> str:
        return ASSUMED * bool(self._assumed) + inequality

    @property
    def _shift(self) -> float:
        """σ, which lets errors grow by a factor of about 1.3 over the horizon."""
        return 1 / (4 * float(self.system.grid.widths.sum()))

    @cached_property
    def _trial_vectors(self) -> Block:
        return trial_vectors(self.system, self._reference[0])

    def _is_product(self, matrix: Matrix) -> bool:
        """Whether `matrix` is symmetric positive definite. Without entries, some vectors can only refute that."""
        if not has_entries(matrix):
            return all(test(matrix, self._trial_vectors) for test in (looks_symmetric, looks_positive))
        return is_inner_product(matrix)

    def _assume(self, affine: Affine, sign: float) -> tuple[SemidefiniteTerms, Array]:
        """The user's word on the terms of `sign` times `affine`, and the reference coefficients for a norm."""
        terms = SemidefiniteTerms(self.system, affine, sign, table := self._table(affine))
        self._assumed.append(terms)
        # Terms may be left out of the norm. One that vanishes would spoil the bound, and a skew one slow the solves.
        seen = terms.refute_on(None if terms.has_entries else self._trial_vectors)
        return terms, _centre(table) * seen * (table != 0).all(axis=0)

    def _norm(self, matrix: Matrix) -> Norm:
        return Norm(symmetric_part(matrix) if has_entries(matrix) else matrix, self.system.solver)

    def _given_product(self, product: Affine) -> Norm:
        matrix = self.system.rows.interior(product.at(Mu()).first)
        if not self._is_product(matrix):
            raise ValueError('product must be symmetric and positive definite.')
        return self._norm(matrix)

    def _table(self, affine: Affine) -> Array:
        return np.vstack([affine.table(mu, self.system.grid.stages) for mu in self._reference])

    def _find_mass(self) -> tuple[Norm, Enclosure]:
        E = self.system.E
        terms, centre = [self.system.rows.interior(term) for term in E.terms], _centre(self._table(E))
        symmetric = all(
            is_nearly_symmetric(term, 1e-12) if has_entries(term) else looks_symmetric(term, self._trial_vectors)
            for term in terms
        )
        if not (terms and symmetric and self._is_product(matrix := combine(centre, terms))):
            if has_entries(self.state.matrix) and not is_definite(self.state.matrix):
                self.state = self.energy = Norm(sp.eye_array(self.state.matrix.shape[0], format='csr'))
            if terms and all(map(has_entries, terms)) and self.energy is self.state:
                # Any norm will do for a basis, if it follows the units of the states and of the equations.
                diagonal = np.abs(centre) @ np.abs([term.diagonal() for term in terms])
                self.energy = Norm(sp.diags_array(diagonal, format='csr')) if diagonal.all() else self.energy
            raise NoCertificateError('E is not symmetric positive definite.')
        is_state = (E.constant and self.system.product_mu is not None) or _same(matrix, self.state.matrix)
        mass = self.state if is_state else self._norm(matrix)
        if self.system.assume_semidefinite and not E.constant:
            return mass, Enclosure(E.coefficients, centre, *self._assume(E, 1)[0].spectra(centre), 1.0)
        return mass, _enclose(mass, E.coefficients, centre, terms if not E.constant else [], 1.0)

    def _find_stability(self, mass_range: Enclosure, given_product: bool) -> tuple[Norm, Stability]:
        """The first of the candidates that holds at the most reference parameters."""
        assert self.mass is not None
        system = self.system
        terms = [-symmetric_part(system.rows.interior(term)) for term in system.A.terms]
        if system.assume_semidefinite:
            candidates = self._assumed_candidates(terms, self.mass)
        elif not is_native(system.rows.size) and all(map(has_entries, system.E.terms + system.A.terms)):
            candidates = self._verified_candidates(terms, self.mass, given_product)
        else:
            raise NoCertificateError(
                'the operators hide their entries, so no constant can be verified. Give the LTVModel a to_matrix hook '
                'or assume_semidefinite=True, or give the reductor a product and a coercivity.'
            )
        best: tuple[int, Norm, Stability] | None = None
        for inequality, norm, stiffness in candidates:
            stability = Stability(self._kind(inequality), mass_range, stiffness, None, self._shift)
            score = sum(_holds(stability, mu, system) for mu in self._reference)
            if best is None or score > best[0] or not (score or best[0]):
                best = (score, norm, stability)
            if score == len(self._reference):
                break
        assert best is not None
        return best[1], best[2]

    def _verified_candidates(self, terms: list[Matrix], mass: Norm, given_product: bool) -> Iterator[_Candidate]:
        """Energy norms to try, the sharpest first."""
        coefficients, centre, shift = self.system.A.coefficients, _centre(self._table(self.system.A)), self._shift
        plain = coefficients, centre, terms
        shifted = (*coefficients, ()), np.append(centre, shift), [*terms, mass.matrix]

        def candidate(inequality: str, norm: Norm | None) -> _Candidate:
            coefficients, values, parts = shifted if inequality == 'shifted' else plain
            norm = norm or self._norm(combine(values, parts))
            at_reference = norm.lower_bound(combine(values, parts)) if parts else 0.0
            return inequality, norm, _enclose(norm, coefficients, values, parts, at_reference)

        if given_product:
            yield candidate('coercive', self.energy)
            yield candidate('shifted', self.energy)
        elif terms:
            # A barely coercive system, such as a pure Neumann problem with rounding, is better off with the shift.
            if is_definite(combine([*centre, -shift / 10], shifted[2])):
                yield candidate('coercive', None)
            if is_definite(combine([*centre, shift / 2], shifted[2])):
                yield candidate('shifted', None)
        yield candidate('mass', mass)

    def _assumed_candidates(self, terms: list[Matrix], mass: Norm) -> Iterator[_Candidate]:
        """Semidefinite terms need not add up to a norm, so there is always the shift."""
        coefficients, (assumed, centre) = self.system.A.coefficients, self._assume(self.system.A, -1)
        if centre.any():
            values = np.append(centre, self._shift)
            parts = [part for part, value in zip([*terms, mass.matrix], values, strict=True) if value]
            lower, upper = assumed.spectra(centre)
            enclosure = Enclosure(
                (*coefficients, ()), values, np.append(lower, 0), np.append(upper, 1 / self._shift), 1.0
            )
            yield 'shifted', self._norm(combine(values[values != 0], parts)), enclosure
        yield 'mass', mass, Enclosure(coefficients, 0 * centre, *assumed.spectra(0 * centre), 0.0)


def _centre(table: Array) -> Array:
    low, high = table.min(axis=0), table.max(axis=0)
    geometric = np.sign(low) * np.sqrt(np.abs(low)) * np.sqrt(np.abs(high))
    return np.where(low == high, low, np.where((low > 0) | (high < 0), geometric, (low + high) / 2))


def _enclose(norm: Norm, coefficients: tuple, centre: Array, terms: list[Matrix], at_reference: float) -> Enclosure:
    lower, upper = np.reshape([norm.enclosure(term) for term in terms], (-1, 2)).T
    return Enclosure(coefficients, centre, lower, upper, at_reference)


def _holds(stability: Stability, mu: Mu, system: System) -> bool:
    try:
        stability.at(mu, system.grid)
    except NoCertificateError:
        return False
    return True


def _same(first: Matrix, second: Matrix) -> bool:
    if has_entries(first) and has_entries(second):
        return bool(abs(combine([1, -1], [symmetric_part(first), second])).max() == 0)
    actions = isinstance(first, OperatorAction) and isinstance(second, OperatorAction)
    return actions and first.operator is second.operator and first.scale == second.scale


def _ratio(numerator: Norm | None, denominator: Norm | None) -> float:
    if numerator is None or denominator is None:
        return np.inf
    return 1.0 if numerator is denominator else float(np.sqrt(denominator.upper_bound(numerator.matrix)))
