"""The residual of an exact step: the mean of its squared norm over the step, and its jump where the step begins.

Both are linear in the old state and in the inputs of the step. Jumps add up in length, and Cauchy–Schwarz over the
steps turns their sum into squares. So they are further rows of a step's residual, and all bounds keep their form.
The Δ that follows is short of the true one by at most √MAJOR, which `for_exact_steps` makes up for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymor_fta.cache import Cache
from pymor_fta.certificates.constants.stability import Constants, OutputGain
from pymor_fta.certificates.reduced.residuals import Residual, StepResiduals
from pymor_fta.linalg.blocks import side_by_side
from pymor_fta.linalg.contour import CONTOUR_GAIN, contour_root
from pymor_fta.linalg.flows import MAJOR, MINOR, Combination
from pymor_fta.linalg.matrices import dense
from pymor_fta.operators.affine import Affine, AffineTable
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.steps import first_uses
from pymor_fta.stepping.trajectory import Trajectory
from pymor_fta.types import ROUNDING, Array, NoCertificateError


@dataclass(frozen=True, eq=False)
class JumpFactors:
    """What exact steps need beyond the factors of θ-steps. All are measured in Ē or in its dual."""

    boundary: Affine | None
    """E on the lifts and the basis, if a Dirichlet value without mass may jump."""
    tracking: Affine | None
    """The source of the tracked misses, in the rows of the terminal defect."""
    tracking_gain: OutputGain | None
    at_ends: bool
    """Whether the basis was chosen for the ends of the steps: for symmetric E and A, no frame and no hard limit."""


class Drive(NamedTuple):
    """Some inputs of a step: what they add to the reduced equation, and the factor of what they add to the full one."""

    reduced: AffineTable
    factor: AffineTable


def for_exact_steps(constants: Constants, at_ends: bool) -> Constants:
    """Each bound is G times one Δ or two. So G takes the factors that both lack."""
    factor = MAJOR * (CONTOUR_GAIN if at_ends else 1)
    return replace(constants, energy_growth=factor * constants.energy_growth, at_ends=at_ends)


def loads_of(residual: Residual, dynamics: Dynamics) -> list[Drive]:
    """The control and the forcing of a forward sweep."""
    pairs = (dynamics.B, residual.B), (dynamics.forcing, residual.forcing)
    return [Drive(reduced, factor.at(dynamics.mu, dynamics.grid.held_at)) for reduced, factor in pairs]


class FlowResiduals(StepResiduals):
    """For a sweep of exact steps with the `drives`. Those of the adjoint make it jump.

    `mass` is the factor of E in the norm of the jumps, or None if there are none. They only count with `constants`.
    """

    def __init__(
        self,
        residual: Residual,
        dynamics: Dynamics,
        transposed: bool,
        drives: Sequence[Drive],
        mass: Affine | None = None,
        constants: Constants | None = None,
    ) -> None:
        super().__init__(residual, dynamics.mu, dynamics.grid, transposed)
        self._dynamics, self._scheme, self._constants = dynamics, dynamics.exact_steps, constants
        self._mass = None if mass is None else mass.at(self.mu)
        self._tables = residual.E.at(self.mu), residual.A.at(self.mu, self.grid.held_at)
        self._profiles, self._sources, self._direct, self._lengths = _by_profile(drives, dynamics.size, dynamics.steps)
        self._inputs = sum(drive.reduced.shape[1] for drive in drives)
        # The split norm has to be chosen before the rows are summed up, and is then part of them.
        self.parts, self._cache = None, Cache()
        tables = [np.array(self._scheme.kinds)[:, None], self._tables[1].table]
        tables += [constants.coercivity[:, None]] if constants else []
        self._kinds = np.array(first_uses(np.hstack(tables)))

    @property
    def steady(self) -> bool:
        return not self._kinds.any() and bool((self._profiles == self._profiles[0]).all())

    def stack(self, steps: Array, old: Array, inputs: Array) -> Array:
        """The residuals of some `steps`, from the stacks of their `old` states and of their `inputs`."""
        inputs = np.pad(inputs, [(0, 0), (0, self._inputs - inputs.shape[1]), (0, 0)])
        spread = (self._profiles[steps, :, None, None] * inputs[:, None]).reshape(
            len(steps), self._sources.shape[1], old.shape[2]
        )
        arguments, kinds = np.concatenate([old, spread], axis=1), self._kinds[steps]
        if (kinds == kinds[0]).all():
            rows = self._root(int(kinds[0])) @ side_by_side(arguments)
            return rows.reshape(len(rows), len(steps), old.shape[2]).transpose(1, 0, 2)
        return np.array([self._root(kind) @ block for kind, block in zip(kinds.tolist(), arguments, strict=True)])

    def entries(self, trajectory: Trajectory, inputs: Array | None = None, drive: Array | None = None) -> Array:
        count = len(trajectory.means)
        inputs = np.zeros((count, self._dynamics.B.shape[1] * (not self.transposed), 1)) if inputs is None else inputs
        if drive is not None and not self.transposed:
            inputs = np.concatenate([inputs, drive.T[:, :, None]], axis=1)
        return self.stack(np.arange(count), trajectory.old, inputs)[:, :, 0]

    def responses(self, trajectory: Trajectory, step: int, inputs: Array) -> Array:
        stack = np.zeros((len(trajectory.means), *inputs.shape))
        stack[step] = inputs
        return self.stack(np.arange(len(stack)), trajectory.old, stack).mT

    def of_block(self, steps: Array, means: Array, old: Array, inputs: Array, shares: Array) -> Array:
        """The `steps` have to be alike."""
        arguments = inputs if self.transposed else np.vstack([inputs, shares])
        return self.stack(steps[:1], old[None], arguments[None])[0]

    # The roots include what rounding may hide.

    def rounding(self, trajectory: Trajectory, inputs: Array | None = None, drive: Array | None = None) -> Array:
        return np.zeros(len(trajectory.means))

    def rounding_of_block(self, steps: Array, means: Array, rates: Array, inputs: Array, shares: Array) -> Array:
        return np.zeros(means.shape[1])

    def jump(self, k: int) -> Array:
        """Of the reduced state where step k begins, from the old state and the inputs of each profile."""
        if not self.transposed:
            return self._scheme.boundary_jump(k, self._sources)
        jumps = self._cache.get('jumps', lambda: self._dynamics.adjoint_state(self._sources))
        return np.hstack([np.zeros((self.size, self.size)), self.grid.widths[k] * jumps])

    def _root(self, k: int) -> Array:
        return self._cache.get(k, lambda: self._new_root(k))

    def _new_root(self, k: int) -> Array:
        root, width = self._root_after_jump(k), self.grid.widths[k]
        if not (self._sources.shape[1] if self.transposed else len(self._scheme.massless)):
            return root
        jump = self.jump(k)
        root = root + root[:, : self.size] @ jump
        if self._mass is None or self._constants is None:
            return root
        defect, lengths = self._mass.first @ jump, _lengths(self._mass, 0) @ np.abs(jump)
        if self.transposed:
            defect[:, self.size :] -= width * self._direct
            lengths[self.size :] += width * self._lengths
        # The bounds weigh the squares of a step by τ/α.
        weight = self._constants.coercivity[k] * self.grid.widths.sum() / self._constants.mass_lower
        used = np.flatnonzero(jump.any(axis=0) | (lengths > 0))
        hidden = math.sqrt(len(used)) * ROUNDING * np.eye(len(lengths))[used] * lengths
        scale = math.sqrt(2 * MINOR / MAJOR * weight) / width
        return np.vstack([root, scale * defect, scale * hidden])

    def _root_after_jump(self, k: int) -> Array:
        (E, A), scheme, free = self._tables, self._scheme, self._dynamics.system.rows.free
        of_state, of_rate, scales = A.matrix(k), dense(E.first), np.ones((self.rank, 1))
        if self.residual.parts is not None and self._constants is not None and self._constants.reliefs is not None:
            typical = (of_rate**2).sum(axis=1)
            scales = np.sqrt(self.residual.parts.reliefs(self._constants.reliefs[k : k + 1], typical[None])).T
        # What rounding has changed of the factor is not split, and so keeps its lengths.
        of_state, of_rate, lengths = scales * of_state, scales * of_rate, (_lengths(A, k), _lengths(E, 0))
        inputs = self._sources.shape[1]
        if not self.transposed:
            loads, direct = scheme.without_massless(self._sources), scales * self._direct
            function = Combination(of_state, of_rate, direct, loads, (*lengths, self._lengths))
            return self._measured(k, function)
        # The adjoint is zero in the Dirichlet rows.
        of_state, of_rate = of_state[:, free], of_rate[:, free]
        nothing = np.zeros((self.rank, 0)), np.zeros((of_state.shape[1], 0))
        function = Combination(of_state, of_rate, *nothing, (lengths[0][free], lengths[1][free], np.zeros(0)))
        root = self._measured(k, function)
        return np.pad(self._dynamics.system.rows.embed(root.T).T, [(0, 0), (0, inputs)])

    def _measured(self, k: int, function: Combination) -> Array:
        scheme, width, whole = self._scheme, float(self.grid.widths[k]), not self.transposed
        if self._constants is None or not self._constants.at_ends:
            return (scheme.flow(k, whole=True) if whole else scheme.flow(k).transposed).root(function, width)
        rate = float(np.broadcast_to(self._constants.growth_rates, len(self._kinds))[k])
        if (modes := scheme.modes(k, rate)) is None:
            raise NoCertificateError(f'the reduced system has lost its energy to rounding at mu = {self.mu}.')
        return contour_root(function, *scheme.equation(k, whole), modes, width, rate)


def _lengths(factor: AffineTable, k: int) -> Array:
    """Of the columns in step k, if nothing had cancelled in them."""
    return np.linalg.norm(factor.magnitude.matrix(k), axis=0)


def _by_profile(drives: Sequence[Drive], size: int, steps: int) -> tuple[Array, Array, Array, Array]:
    """The inputs of the `drives`, once for each way in which their terms vary in time, so that steps share a root.

    It returns the factors on them (K, profiles), the reduced loads, the factor, and the lengths of its columns.
    """
    stops = np.cumsum([0, *(drive.reduced.shape[1] for drive in drives)])
    rank = max((drive.factor.shape[0] for drive in drives), default=0)
    found: dict[bytes, tuple[Array, Array]] = {}
    for drive, start, stop in zip(drives, stops[:-1], stops[1:], strict=True):
        places = slice(size), slice(size, size + drive.factor.shape[0])
        for table, rows in zip(drive, places, strict=True):
            for profile, term, envelope in zip(table.table.T, table.terms, table.magnitude.terms, strict=True):
                scale, profile = (profile[0], np.ones(steps)) if not np.ptp(profile) else (1.0, profile)
                block = found.setdefault(profile.tobytes(), (profile, np.zeros((size + rank + 1, stops[-1]))))[1]
                block[rows, start:stop] += scale * dense(term)
                block[-1, start:stop] += abs(scale) * np.linalg.norm(dense(envelope), axis=0) * (table is drive.factor)
    profiles = np.reshape([profile for profile, _ in found.values()], (len(found), steps)).T
    whole = np.hstack([np.zeros((size + rank + 1, 0)), *(block for _, block in found.values())])
    return profiles, whole[:size], whole[size:-1], whole[-1]
