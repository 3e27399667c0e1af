"""Equivalent forms of a system, in which its energy shows: other equations, and other coordinates of the states.

A frame multiplies the equations by L and takes y = Yx for the states, so that a term T becomes L T Y⁻¹. It only serves
to measure: residuals, bases and reduced models keep the user's operators.
"""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.linalg import matrix_balance, solve_continuous_lyapunov, solve_triangular

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.linalg.factors.choice import factorized
from pymor_fta.linalg.matrices import dense, symmetric_part
from pymor_fta.linalg.matrix_free import Product
from pymor_fta.linalg.spectra import Norm
from pymor_fta.types import ROUNDING, Array, Factor, Matrix, SingularError


class Frame:
    """The equations times the matrix `left`, and the states as they are."""

    root: Array | None = None
    """Y, unless it is the identity."""

    def __init__(self, left: Matrix) -> None:
        self.left, self._cache = left, Cache()

    def is_invertible(self) -> bool:
        try:
            return self._factor is not None
        except SingularError:
            return False

    def masses(self, terms: list[Matrix]) -> list[Matrix]:
        """The `terms` of E in the frame."""
        return [self.left @ term for term in terms]

    def transformed(self, term: Matrix, envelope: Matrix) -> tuple[Matrix, Matrix]:
        """L `term` Y⁻¹ as computed, and a bound on the error of each entry."""
        return self.left @ term, ROUNDING * (abs(self.left) @ envelope)

    def equations(self, functionals: Matrix) -> Matrix:
        """L `functionals`."""
        return self.left @ functionals

    def adjoints(self, coordinates: Array) -> Array:
        """Lᵀ `coordinates`: the user's adjoints for those of the frame."""
        return self.left.T @ coordinates

    def state_norm(self, norm: Norm) -> Norm:
        """The `norm` of the frame, for the user's states."""
        return norm

    def test_vectors(self, states: Array) -> Array:
        """LᵀY `states`, which make a projection that is Galerkin in the frame."""
        return self.adjoints(states)

    def trial_vectors(self, adjoints: Array) -> Array:
        """The inverse of `test_vectors`."""
        return self._factor.solve(adjoints, True)

    def residual_scales(self, norm: Norm) -> Array:
        """About the size of each unit residual in the dual of the frame's `norm`, as a column."""
        return np.sqrt((self.left * self.left).T @ norm.row_scales**-2)

    @property
    def _factor(self) -> Factor:
        return self._cache.get('L', lambda: factorized(self.left))


class LyapunovFrame(Frame):
    """Y is the upper triangular `root`, and L = YE⁻¹ for the constant `mass` E. So E becomes the identity."""

    root: Array

    def __init__(self, root: Array, mass: Matrix) -> None:
        super().__init__(factorized(mass).solve(root.T, True).T)
        self.root, self._mass = root, mass

    def is_invertible(self) -> bool:
        return True

    def masses(self, terms: list[Matrix]) -> list[Matrix]:
        return [np.eye(len(self.root)) / len(terms)] * len(terms)

    def transformed(self, term: Matrix, envelope: Matrix) -> tuple[Array, Array]:
        root, mass = self.root, self._mass
        rates = self._mass_factor.solve(dense(term))
        result = solve_triangular(root, (root @ rates).T, trans='T').T
        unsolved, summed = np.abs(dense(term) - mass @ rates), abs(mass) @ np.abs(rates)
        defect = unsolved + ROUNDING * (dense(envelope) + summed)
        products = np.abs(root) @ np.abs(rates) + np.abs(result) @ np.abs(root)
        inverse = solve_triangular(root, np.eye(len(root)))
        return result, (np.abs(self.left) @ defect + ROUNDING * products) @ np.abs(inverse)

    def equations(self, functionals: Matrix) -> Array:
        return self.root @ self._mass_factor.solve(dense(functionals))

    def adjoints(self, coordinates: Array) -> Array:
        return self._mass_factor.solve(self.root.T @ coordinates, True)

    def state_norm(self, norm: Norm) -> Norm:
        return _MappedNorm(norm, self.root)

    def test_vectors(self, states: Array) -> Array:
        return self.adjoints(self.root @ states)

    def trial_vectors(self, adjoints: Array) -> Array:
        return solve_triangular(self.root, solve_triangular(self.root, self._mass.T @ adjoints, trans='T'))

    @property
    def _mass_factor(self) -> Factor:
        return self._cache.get('E', lambda: factorized(self._mass))


class _MappedNorm(Norm):
    """‖Yx‖ in the norm `inner`. Its matrix is not formed, since that would square the condition of Y."""

    def __init__(self, inner: Norm, root: Array) -> None:
        super().__init__(Product(root.T, Product(inner.matrix, root)))
        self._inner, self._root = inner, root

    @property
    def knows_scales(self) -> bool:
        return True

    @lazy_property
    def row_scales(self) -> Array:
        return self.of(np.eye(len(self._root)))[:, None]

    def riesz(self, block: Array) -> Array:
        return solve_triangular(self._root, self._inner.riesz(solve_triangular(self._root, block, trans='T')))

    def of(self, block: Array) -> Array:
        return self._inner.of(self._root @ block)


class LyapunovSum:
    """A growing sum of solutions P of FᵀP + PF = −I.

    F is E⁻¹A for the constant `mass` E, in balanced units, and shifted to the left until it is stable by the `margin`.
    Nothing rests on the accuracy of P: the frame is whatever factor was found.
    """

    def __init__(self, mass: Matrix, margin: float) -> None:
        self._mass, self._margin = mass, margin
        self._units: Array | None = None
        self._total = np.zeros(mass.shape)

    def frame_with(self, operator: Matrix) -> LyapunovFrame | None:
        """Add the solution for A = `operator`. Returns the frame of the sum, or None if rounding leaves no norm."""
        rates, identity = factorized(self._mass).solve(dense(operator)), np.eye(len(self._total))
        if not np.isfinite(rates).all():
            return None
        # SciPy warns of what the verification measures.
        with warnings.catch_warnings(), np.errstate(all='ignore'):
            warnings.simplefilter('ignore')
            if self._units is None:
                self._units = matrix_balance(rates, permute=False, separate=True)[1][0]
            rates = rates * self._units / self._units[:, None]
            try:
                shift = max(np.linalg.eigvals(rates).real.max() + self._margin, 0)
                self._total += symmetric_part(solve_continuous_lyapunov(rates.T - shift * identity, -identity))
                root = np.linalg.cholesky(self._total, upper=True) / self._units
            except (np.linalg.LinAlgError, ValueError):
                return None
            return LyapunovFrame(root, self._mass) if np.isfinite(root).all() else None


def constraint_frame(mass: Matrix, operator: Matrix, dissipation: Matrix, strength: float) -> Frame | None:
    """Adds to the equations a multiple of those rows N in which the `mass` is zero: L = I − AᵀNᵀ diag(w) N.

    That leaves E as it is, and adds ‖NAx‖² to the `dissipation`. The sum is definite for a pencil of index one.
    """
    constraints = sp.csr_array(operator)[rows := np.flatnonzero(mass.diagonal() == 0)]
    if not len(rows) or not (largest := abs(constraints).max(axis=1).toarray().ravel()).all():
        return None
    # At the `strength` one, each constraint weighs as much as the dissipation of the unknowns that it couples.
    diagonal = dissipation.diagonal()
    sizes = (constraints * constraints) @ np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    identity = sp.eye_array(len(diagonal), format='csr')
    weights = sp.diags_array(strength / np.where(sizes > 0, sizes, largest))
    return Frame(sp.csr_array(identity - constraints.T @ weights @ identity[rows]))
