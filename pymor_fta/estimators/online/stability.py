"""The constants of a system at one parameter, from eigenvalue bounds that were verified offline.

All energy bounds rest on one inequality, with α > 0 and ω ≥ 0 in every step:

    −vᵀA v ≥ α ‖v‖²_V − ω ‖v‖²_E.
"""

from dataclasses import dataclass

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.parameters.coefficients import Coefficient, coefficient_table
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.types import Array, Grid, NoCertificateError

USE_CERTIFY = "The full model's certify bounds the error of this control without any constant."

# Errors that may grow by more than this factor make a bound that says nothing.
_MAX_GROWTH = 1e4

# The kind of a `Stability` starts with this if its enclosures rest on the user's word.
ASSUMED = 'assumed '
_DESCRIPTIONS = {
    'coercive': 'a coercive system, with computed constants',
    'shifted': 'a dissipative system in a shifted energy norm, with computed constants',
    'mass': 'a dissipative system in the norm of E, with computed constants',
    'given': 'a coercive system, with the given coercivity',
    f'{ASSUMED}shifted': 'a dissipative system in a shifted energy norm, with constants from assume_semidefinite',
    f'{ASSUMED}mass': 'a dissipative system in the norm of E, with constants from assume_semidefinite',
    f'{ASSUMED}given': 'a coercive system, with the given coercivity, and assume_semidefinite for E',
}
KINDS = frozenset(_DESCRIPTIONS)


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Bounds on the spectrum of Σ ϑ_q T_q against a norm.

    The spectrum of T_q lies in [lower_q, upper_q], and that of Σ reference_q T_q above `at_reference`.
    """

    coefficients: tuple[Coefficient, ...]
    reference: Array
    lower: Array
    upper: Array
    at_reference: float

    def least(self, table: Array) -> Array:
        """A lower bound for each row ϑ of `table`.

        Any a ≥ 0 splits the sum into a Σ reference_q T_q and a rest. The best a cancels a term of the rest.
        """
        ratios = np.divide(table, self.reference, out=np.zeros_like(table), where=self.reference != 0)
        shares = np.maximum(np.hstack([ratios, np.zeros((len(table), 1))]), 0)
        rest = table[:, None, :] - shares[:, :, None] * self.reference
        rest[(shares[:, :, None] == ratios[:, None, :]) & (self.reference != 0)] = 0
        bounds = np.where(rest > 0, self.lower, np.where(rest < 0, self.upper, 0))
        return (shares * np.where(shares > 0, self.at_reference, 0) + (rest * bounds).sum(axis=2)).max(axis=1)

    def extremes(self, mu: Mu) -> tuple[float, float]:
        """Both ends of the spectrum, where the norm is that of the reference sum itself."""
        table = coefficient_table('E', self.coefficients, mu)
        if not any(self.coefficients):
            return 1.0, 1.0
        negated = Enclosure(self.coefficients, self.reference, -self.upper, -self.lower, -1.0)
        return float(self.least(table)[0]), -float(negated.least(table)[0])


@dataclass(frozen=True)
class Constants:
    """α of each step, the range of E against the reference Ē, and two bounds on the growth of errors."""

    coercivity: Array
    mass_lower: float
    mass_upper: float
    energy_growth: float
    """Of the energy of the error against the residuals' sum of squares."""
    transition: float
    """Of every product of steps, in the norm of E."""


@dataclass(frozen=True, eq=False)
class Stability:
    """How to get the `Constants`. With a `shift` σ, the last term of the `stiffness` is Ē, with the coefficient σ."""

    kind: str
    mass: Enclosure
    stiffness: Enclosure | None
    given: Affine | None
    shift: float

    @property
    def inequality(self) -> str:
        return self.kind.removeprefix(ASSUMED)

    @property
    def description(self) -> str:
        return _DESCRIPTIONS[self.kind]

    def mass_range(self, mu: Mu) -> tuple[float, float]:
        lower, upper = self.mass.extremes(mu)
        if not lower > 0:
            hidden = not self.kind.startswith(ASSUMED) and bool(np.isinf(self.mass.lower).any())
            remedy = ' Its terms hide their entries: give the LTVModel assume_semidefinite=True or to_matrix.' * hidden
            raise NoCertificateError(f'E is not provably positive definite at mu = {mu}.{remedy} {USE_CERTIFY}')
        return lower, upper

    def at(self, mu: Mu, grid: Grid) -> Constants:
        """Raises `NoCertificateError` where the inequality cannot be shown."""
        mass_lower, mass_upper = self.mass_range(mu)
        coercivity, shift, rate = self._inequality(mu, grid.stages, self.shift * mass_lower)
        if not (coercivity > 0).all():
            raise NoCertificateError(
                f'the coercivity bound of A is not positive at mu = {mu}, t = {grid.stages[np.argmin(coercivity)]:g}. '
                f'If the system is dissipative there, reduce again with this parameter for training. {USE_CERTIFY}'
            )
        energy_growth = np.sqrt(_growth(2 * shift / mass_lower, grid))
        if not energy_growth <= _MAX_GROWTH:
            raise NoCertificateError(
                f'the system is neither coercive nor dissipative in the norm of E at mu = {mu}: errors may grow at the '
                f'rate {np.max(rate) / mass_lower:.2g}. To get a bound, write it with its energy as E, and keep '
                f'B zero in Dirichlet rows. {USE_CERTIFY}'
            )
        return Constants(coercivity, mass_lower, mass_upper, float(energy_growth), _growth(rate / mass_lower, grid))

    def _inequality(self, mu: Mu, times: Array, shift: float) -> tuple[Array, Array, Array]:
        """α and ω against Ē, and the least rate ω₀ with vᵀAv ≤ ω₀ ‖v‖²_Ē that they show."""
        zero = np.zeros(len(times))
        if self.given is not None:
            return self.given.at(mu, times).apply_each(np.ones((1, len(times))))[0], zero, zero
        assert self.stiffness is not None
        table = coefficient_table('A', self.stiffness.coefficients, mu, times)
        if self.inequality == 'shifted':
            table[:, -1] = shift
        least = self.stiffness.least(table)
        if self.inequality == 'mass':
            coercivity = np.maximum(least, shift)
            return coercivity, coercivity - least, np.maximum(-least, 0)
        if self.inequality == 'shifted':
            rate = np.maximum(shift - np.maximum(least, 0) / self.stiffness.upper[-1], 0)
            return least, zero + shift, rate
        return least, zero, zero


def _growth(rate: Array, grid: Grid) -> float:
    """What the θ-scheme makes of exp(∫ rate)."""
    if not rate.any():
        return 1.0
    implicit = 1 - grid.theta * grid.widths * rate
    if not (implicit > 0).all():
        return np.inf
    return float(np.exp(min(np.log((implicit + grid.widths * rate) / implicit).sum(), 700)))


@dataclass(frozen=True, eq=False)
class OutputGain:
    """A bound on ‖C(μ,t) x‖_W / ‖x‖ from the bounds `table[q, r]` for each pair of terms of C and W."""

    operator: tuple[Coefficient, ...]
    weight: tuple[Coefficient, ...]
    table: Array
    compressed: bool
    """Whether the reduced model sees only a part of W, and so cannot check that W is semidefinite."""

    def at(self, mu: Mu, *times: Array) -> Array:
        operator = np.abs(coefficient_table('C', self.operator, mu, *times))
        weight = coefficient_table('the weight', self.weight, mu, *times)
        if self.compressed and (weight < 0).any():
            raise NoCertificateError(f'a weight has a negative coefficient at mu = {mu}. {USE_CERTIFY}')
        if not np.isfinite(self.table).all():
            return np.full(len(weight), np.inf)
        return np.sqrt(((operator @ self.table) ** 2 * np.abs(weight)).sum(axis=1))
