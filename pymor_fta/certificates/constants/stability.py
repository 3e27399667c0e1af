"""The constants of a system at one parameter, from eigenvalue bounds that were verified offline.

All energy bounds rest on one inequality, with α > 0 and ω ≥ 0 in every step:

    −vᵀA v ≥ α ‖v‖²_V − ω ‖v‖²_E.
"""

from dataclasses import dataclass

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.operators.affine import Affine
from pymor_fta.parameters.coefficients import Coefficient, coefficient_table
from pymor_fta.types import Array, Grid, NoCertificateError

USE_CERTIFY = "The full model's certify bounds the error of this control without any constant."

# Errors that may grow by more than this factor make a bound that says nothing.
_MAX_GROWTH = 1e4
# Beyond this one, the square of a bound may overflow.
_LARGEST_GROWTH = 1e100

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
_FRAMES = {
    '': '',
    'symmetrizer': 'with the energy of its symmetrizer Q in place of E',
    'lyapunov': 'with a Lyapunov norm in place of E',
    'constraints': 'with the algebraic equations added to the dissipation',
}
KINDS, FRAMES = frozenset(_DESCRIPTIONS), frozenset(_FRAMES)

# Up to this many states a Lyapunov equation is solved for the norm.
MAX_LYAPUNOV_SIZE = 3000
GIVE_ENERGY = (
    'To get a bound, pose it with its energy: by LTVModel.from_second_order, as a PHLTIModel, or with a symmetrizer. '
    f'Keep B zero in Dirichlet rows. A Lyapunov norm is tried for a constant E and at most {MAX_LYAPUNOV_SIZE} states, '
    'and may need narrower parameter ranges.'
)


@dataclass(frozen=True, eq=False)
class Corners:
    """Lower bounds on the spectrum at the corners of a box of coefficients, in the order of `itertools.product`."""

    low: Array
    high: Array
    least: Array

    def interpolated(self, table: Array) -> Array:
        """A lower bound for each row of `table` within the box, since the least eigenvalue is concave."""
        values = np.broadcast_to(self.least, (len(table), len(self.least)))
        for q in np.flatnonzero(self.low < self.high):
            share = (table[:, q, None] - self.low[q]) / (self.high[q] - self.low[q])
            at_low, at_high = np.split(values, 2, axis=1)
            values = (1 - share) * at_low + share * at_high
        return values[:, 0]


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
    corners: Corners | None = None

    def least(self, table: Array) -> Array:
        """A lower bound for each row ϑ of `table`."""
        least = self._splittings(table)[1].max(axis=1)
        if self.corners is None:
            return least
        inside = np.clip(table, self.corners.low, self.corners.high)
        return np.maximum(least, self.corners.interpolated(inside) + self._termwise(table - inside))

    def least_by_part(self, table: Array, parts: Array) -> Array:
        """For each row of `table` and each splitting, the β_q of the terms `parts` in Σ ϑ_q T_q ⪰ Σ β_q V_q.

        A term beyond the splitting's share of the reference has that much of its own part to spare.
        """
        shares, least = self._splittings(table)
        ratios = table[:, parts] / self.reference[parts]
        spare = np.maximum(ratios[:, None, :] - shares[:, :, None], 0)
        return least[:, :, None] + self.whole * spare

    @property
    def ends(self) -> Array:
        """For each term an end of its enclosure such that reference_q (T_q − end_q V) is semidefinite."""
        return np.select([self.reference > 0, self.reference < 0], [self.lower, self.upper], 0.0)

    @property
    def whole(self) -> float:
        """If V is the reference sum, those matrices add up to this multiple of it. Divided by it, they are the V_q."""
        return float(1 - self.reference @ self.ends)

    def _splittings(self, table: Array) -> tuple[Array, Array]:
        """For each row, the shares a worth trying and the lower bounds that they give.

        Any a ≥ 0 splits the sum into a Σ reference_q T_q and a rest. The best a cancels a term of the rest.
        """
        ratios = np.divide(table, self.reference, out=np.zeros_like(table), where=self.reference != 0)
        shares = np.maximum(np.hstack([ratios, np.zeros((len(table), 1))]), 0)
        rest = table[:, None, :] - shares[:, :, None] * self.reference
        rest[(shares[:, :, None] == ratios[:, None, :]) & (self.reference != 0)] = 0
        return shares, shares * np.where(shares > 0, self.at_reference, 0) + self._termwise(rest)

    def _termwise(self, rest: Array) -> Array:
        return (rest * np.where(rest > 0, self.lower, np.where(rest < 0, self.upper, 0))).sum(axis=-1)

    def extremes(self, mu: Mu) -> tuple[float, float]:
        """Both ends of the spectrum, where the norm is that of the reference sum itself."""
        table = coefficient_table('E', self.coefficients, mu)
        if not any(self.coefficients):
            return 1.0, 1.0
        negated = Enclosure(self.coefficients, self.reference, -self.upper, -self.lower, -1.0)
        lower, upper = self.least(table)[0], -negated.least(table)[0]
        return float(lower), float(upper)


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
    reliefs: Array | None = None
    """α / β_q of the split norm, for each step, each choice of the β_q, and each part."""
    growth_rates: Array | float = 0.0
    """ω of each step, against E itself."""
    at_ends: bool = False
    """Whether the bounds only hold at the ends of exact steps, where much less of a residual is felt."""


@dataclass(frozen=True, eq=False)
class Stability:
    """How to get the `Constants`. With a `shift` σ, the last term of the `stiffness` is Ē, with the coefficient σ."""

    kind: str
    mass: Enclosure
    stiffness: Enclosure | None
    given: Affine | None
    shift: float
    parts: Array | None = None
    """The terms of the `stiffness` that have a part in the split norm."""
    frame: str = ''
    """How the energy was found, where it is not that of E."""
    mass_defect: float | None = None
    """For a singular E: how far below zero rounding may have left Ē, against V."""
    any_growth: bool = False
    """A full model has no better bound to point to, and can make up for a large G by its accuracy."""

    @property
    def inequality(self) -> str:
        return self.kind.removeprefix(ASSUMED)

    @property
    def description(self) -> str:
        remarks = (_DESCRIPTIONS[self.kind], _FRAMES[self.frame], 'in the split norm' * (self.parts is not None))
        return ', '.join(filter(None, remarks))

    def mass_range(self, mu: Mu) -> tuple[float, float]:
        lower, upper = self.mass.extremes(mu)
        if not (lower > 0 or (lower == 0 and self.mass_defect is not None)):
            hidden = not self.kind.startswith(ASSUMED) and bool(np.isinf(self.mass.lower).any())
            remedy = ' Its terms hide their entries: give the LTVModel assume_semidefinite=True or to_matrix.' * hidden
            if self.mass_defect is not None:
                raise NoCertificateError(
                    f'E is not provably semidefinite at mu = {mu}. If it is, reduce again with this parameter for '
                    f'training. {USE_CERTIFY}'
                )
            raise NoCertificateError(f'E is not provably positive definite at mu = {mu}.{remedy} {USE_CERTIFY}')
        return lower, upper

    def at(self, mu: Mu, grid: Grid) -> Constants:
        """Raises `NoCertificateError` where the inequality cannot be shown."""
        mass_lower, mass_upper = self.mass_range(mu)
        shift_at_mu = self.shift * mass_lower
        table, least = self._least(mu, grid.held_at, shift_at_mu)
        coercivity, shift, rate = self._inequality(least, shift_at_mu)
        # Testing a step with its new state puts the defect of a singular E on two states, four times in all.
        defect = 4 * (self.mass_defect or 0)
        loss = defect * mass_upper / grid.widths.min()
        coercivity = coercivity - loss
        if not (coercivity > 0).all():
            raise NoCertificateError(
                f'the coercivity bound of A is not positive at mu = {mu}, t = {grid.held_at[np.argmin(coercivity)]:g}. '
                f'If the system is dissipative there, reduce again with this parameter for training. {USE_CERTIFY}'
            )
        # Where nothing is left of the mass, the shift is zero too.
        mass = mass_lower or 1.0
        energy_growth = np.sqrt(_growth(2 * shift / mass, grid))
        if not energy_growth <= (_LARGEST_GROWTH if self.any_growth else _MAX_GROWTH):
            raise NoCertificateError(
                f'the system is neither coercive nor dissipative in the norm of E at mu = {mu}: errors may grow at the '
                f'rate {np.max(rate) / mass:.2g}. {GIVE_ENERGY} {USE_CERTIFY}'
            )
        masses, reliefs, rates = (mass_lower, mass_upper), self._reliefs(table, coercivity, loss), shift / mass
        return Constants(coercivity, *masses, float(energy_growth), _growth(rate / mass, grid), reliefs, rates)

    def _least(self, mu: Mu, times: Array, shift: float) -> tuple[Array, Array]:
        """The coefficients of the `stiffness`, and a bound below its spectrum in each step."""
        if self.given is not None:
            return np.zeros((len(times), 0)), self.given.at(mu, times).apply_each(np.ones((1, len(times))))[0]
        assert self.stiffness is not None
        table = coefficient_table('A', self.stiffness.coefficients, mu, times)
        if self.inequality == 'shifted':
            table[:, -1] = shift
        return table, self.stiffness.least(table)

    def _reliefs(self, table: Array, coercivity: Array, loss: float) -> Array | None:
        """A splitting that leaves some β_q at zero is replaced by the one that gives α, which has β_q ≥ α."""
        if self.parts is None or self.stiffness is None:
            return None
        local = self.stiffness.least_by_part(table, self.parts) - loss
        weakest = local.min(axis=2)
        best = local[np.arange(len(local)), weakest.argmax(axis=1), None]
        return coercivity[:, None, None] / np.where(weakest[:, :, None] > 0, local, best)

    def _inequality(self, least: Array, shift: float) -> tuple[Array, Array, Array]:
        """α and ω against Ē, and the least rate ω₀ with vᵀAv ≤ ω₀ ‖v‖²_Ē that they show."""
        zero = np.zeros(len(least))
        if self.inequality == 'mass':
            coercivity = np.maximum(least, shift)
            omega = coercivity - least
            return coercivity, omega, np.maximum(-least, 0)
        if self.inequality == 'shifted':
            assert self.stiffness is not None
            damping = np.maximum(least, 0) / self.stiffness.upper[-1]
            rate = np.maximum(shift - damping, 0)
            return least, zero + shift, rate
        return least, zero, zero


def _growth(rate: Array, grid: Grid) -> float:
    """exp(∫ rate), or what the θ-scheme makes of it."""
    if not rate.any():
        return 1.0
    if grid.exact:
        return float(np.exp(min(float(grid.widths @ rate), 700)))
    implicit = 1 - grid.implicitness * grid.widths * rate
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
