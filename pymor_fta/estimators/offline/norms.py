"""The norms of a system and its `Stability`, found and verified offline."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.discrete.gains import dense_gain, output_gain
from pymor_fta.discrete.problem import FEW_OUTPUTS, OutputCost
from pymor_fta.discrete.system import System
from pymor_fta.estimators.online.stability import USE_CERTIFY, Enclosure, Kind, OutputGain, Stability
from pymor_fta.solvers.dirichlet import driven_rows_hint
from pymor_fta.solvers.matrices import combine, has_entries, is_nearly_symmetric, submatrix, symmetric_part
from pymor_fta.solvers.operators.actions import OperatorAction
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.solvers.spectra import Norm, is_definite
from pymor_fta.types import Array, Matrix, NoCertificateError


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
        self.energy = self.state if product is None else self._given_product(product)
        try:
            self.mass, mass_range = self._find_mass()
            if coercivity is None:
                self.energy, self.stability = self._find_stability(mass_range, product is not None)
            else:
                self.stability = Stability('given', mass_range, None, coercivity, 0.0)
        except NoCertificateError as error:
            self.obstacle = f'{error}{driven_rows_hint(system.E, system.A, system.B)} {USE_CERTIFY}'

    @cached_property
    def state_over_mass(self) -> float:
        """A bound on ‖v‖_X / ‖v‖_Ē."""
        return _ratio(self.state, self.mass)

    @cached_property
    def mass_over_state(self) -> float:
        return _ratio(self.mass, self.state)

    @property
    def exact_state_dual(self) -> bool:
        """Whether `state_dual` measures ‖E⁻¹r‖_X. For a parametric E it measures ‖r‖_Ē', from which a bound follows."""
        return self.system.E.constant

    def state_dual(self, transposed: bool) -> Callable[[Array], Array]:
        """The product for functionals r that measures E⁻¹r, or E⁻ᵀr, in the state norm."""
        if not self.exact_state_dual or self.state is self.mass:
            return (self.mass or self.state).riesz
        rows, factor = self.system.rows, self.system.constant_mass_factor

        def gram(block: Array) -> Array:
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

    def _norm(self, matrix: Matrix) -> Norm:
        return Norm(symmetric_part(matrix) if has_entries(matrix) else matrix, self.system.solver)

    def _given_product(self, product: Affine) -> Norm:
        matrix = self.system.rows.interior(product.at(Mu()).first)
        if not _is_product(matrix):
            raise ValueError('product must be symmetric and positive definite.')
        return self._norm(matrix)

    def _centre(self, affine: Affine) -> Array:
        table = np.vstack([affine.table(mu, self.system.grid.stages) for mu in self._reference])
        low, high = table.min(axis=0), table.max(axis=0)
        geometric = np.sign(low) * np.sqrt(np.abs(low)) * np.sqrt(np.abs(high))
        return np.where(low == high, low, np.where((low > 0) | (high < 0), geometric, (low + high) / 2))

    def _find_mass(self) -> tuple[Norm, Enclosure]:
        E = self.system.E
        terms, centre = [self.system.rows.interior(term) for term in E.terms], self._centre(E)
        symmetric = all(is_nearly_symmetric(term, 1e-12) for term in terms if has_entries(term))
        if not (terms and symmetric and _is_product(matrix := combine(centre, terms))):
            if has_entries(self.state.matrix) and not is_definite(self.state.matrix):
                self.state = self.energy = Norm(sp.eye_array(self.state.matrix.shape[0], format='csr'))
            if terms and all(map(has_entries, terms)) and self.energy is self.state:
                # Any norm will do for a basis, if it follows the units of the states and of the equations.
                diagonal = np.abs(centre) @ np.abs([term.diagonal() for term in terms])
                self.energy = Norm(sp.diags_array(diagonal, format='csr')) if diagonal.all() else self.energy
            raise NoCertificateError('E is not symmetric positive definite.')
        mass = self.state if _same(matrix, self.state.matrix) else self._norm(matrix)
        return mass, _enclose(mass, E.coefficients, centre, terms if not E.constant else [], 1.0)

    def _find_stability(self, mass_range: Enclosure, given_product: bool) -> tuple[Norm, Stability]:
        A, grid = self.system.A, self.system.grid
        if not all(map(has_entries, self.system.E.terms + A.terms)):
            raise NoCertificateError(
                'the operators hide their entries, so no constant can be verified. Give the LTVModel a to_matrix hook, '
                'or the reductor a coercivity.'
            )
        assert self.mass is not None
        terms, centre = [-symmetric_part(self.system.rows.interior(term)) for term in A.terms], self._centre(A)
        # This shift lets errors grow by a factor of about 1.3 over the horizon.
        shift = 1 / (4 * float(grid.widths.sum()))
        best: tuple[int, Norm, Stability] | None = None
        for kind, norm in self._candidates(terms, centre, shift, given_product):
            coefficients, values, parts = A.coefficients, centre, terms
            if kind == 'shifted':
                coefficients, values, parts = (*coefficients, ()), np.append(centre, shift), [*terms, self.mass.matrix]
            at_reference = norm.lower_bound(combine(values, parts)) if parts else 0.0
            stability = Stability(
                kind, mass_range, _enclose(norm, coefficients, values, parts, at_reference), None, shift
            )
            score = sum(_holds(stability, mu, self.system) for mu in self._reference)
            if best is None or score > best[0] or not (score or best[0]):
                best = (score, norm, stability)
            if score == len(self._reference):
                break
        assert best is not None
        return best[1], best[2]

    def _candidates(
        self, terms: list[Matrix], centre: Array, shift: float, given_product: bool
    ) -> Iterator[tuple[Kind, Norm]]:
        """Energy norms to try, the sharpest first."""
        assert self.mass is not None
        mass = self.mass.matrix
        if given_product:
            yield 'coercive', self.energy
            yield 'shifted', self.energy
        elif terms:
            # A barely coercive system, such as a pure Neumann problem with rounding, is better off with the shift.
            if is_definite(combine([*centre, -shift / 10], [*terms, mass])):
                yield 'coercive', self._norm(combine(centre, terms))
            if is_definite(combine([*centre, shift / 2], [*terms, mass])):
                yield 'shifted', self._norm(combine([*centre, shift], [*terms, mass]))
        yield 'mass', self.mass


def _enclose(norm: Norm, coefficients: tuple, centre: Array, terms: list[Matrix], at_reference: float) -> Enclosure:
    lower, upper = np.reshape([norm.enclosure(term) for term in terms], (-1, 2)).T
    return Enclosure(coefficients, centre, lower, upper, at_reference)


def _holds(stability: Stability, mu: Mu, system: System) -> bool:
    try:
        stability.at(mu, system.grid)
    except NoCertificateError:
        return False
    return True


def _is_product(matrix: Matrix) -> bool:
    """Whether `matrix` is symmetric positive definite. Without entries, random vectors can only refute that."""
    if has_entries(matrix):
        return is_nearly_symmetric(matrix, 1e-10) and is_definite(symmetric_part(matrix))
    probes = np.linalg.qr(np.random.default_rng(0).standard_normal((matrix.shape[0], 8)))[0]
    return _is_product(probes.T @ (matrix @ probes))


def _same(first: Matrix, second: Matrix) -> bool:
    if has_entries(first) and has_entries(second):
        return bool(abs(combine([1, -1], [symmetric_part(first), second])).max() == 0)
    actions = isinstance(first, OperatorAction) and isinstance(second, OperatorAction)
    return actions and first.operator is second.operator and first.scale == second.scale


def _ratio(numerator: Norm | None, denominator: Norm | None) -> float:
    if numerator is None or denominator is None:
        return np.inf
    return 1.0 if numerator is denominator else float(np.sqrt(denominator.upper_bound(numerator.matrix)))
