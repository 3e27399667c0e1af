"""The linear system E x' = A x + B u + f, y = C x, as affine sums, and its θ-scheme at one parameter."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver

from pymor_fta.numerics.affine import Affine, Varying
from pymor_fta.numerics.dense_backend import CongruentFactor, DensePencil
from pymor_fta.numerics.dirichlet import Rows, driven_rows_hint, rounded
from pymor_fta.numerics.lazy import lazy_property
from pymor_fta.numerics.matrices import dense, has_entries, is_zero, submatrix
from pymor_fta.numerics.threads import side_by_side, usable_cores
from pymor_fta.numerics.types import ROUNDING, UNDERFLOW, Array, Factor, Grid, OverflowingError, Pencil, SingularError

# The right-hand side of step k, or None for zero.
Source = Callable[[int], Array | None]

# The size up to which a sparse system is treated like a reduced one.
_SMALL = 1000
_MAX_REFINEMENTS = 5

_REDUCED_CAUSES = (
    'Unless the full model is singular there too, the basis is unstable or oblique, or it mixes rows of very unlike '
    'size, as penalties and extreme units give them. Use reduce, which keeps penalties apart, or rescale the states.'
)


def no_source(step: int) -> None:
    return None


class Trajectory(NamedTuple):
    """The K + 1 `states` of a sweep and its K θ-averages, in the order of time. Each is a block (n, columns)."""

    states: Array
    means: Array
    transposed: bool

    @property
    def old(self) -> Array:
        """The state that each step starts from."""
        return self.states[1:] if self.transposed else self.states[:-1]

    @property
    def new(self) -> Array:
        return self.states[:-1] if self.transposed else self.states[1:]

    def combined(self, weights: Array) -> 'Trajectory':
        """The trajectory of the columns times `weights`."""

        def mix(blocks: Array) -> Array:
            steps, size, columns = blocks.shape
            return (blocks.reshape(steps * size, columns) @ weights).reshape(steps, size, weights.shape[1])

        result = self._replace(states=mix(self.states))
        return result._replace(means=result.new if np.may_share_memory(self.states, self.means) else mix(self.means))


@dataclass(frozen=True, eq=False)
class System:
    """The data of a system, and the work that all parameters share."""

    E: Affine
    A: Affine
    B: Affine
    C: Affine
    forcing: Affine
    initial: Affine
    product: Affine
    grid: Grid
    rows: Rows
    solver: Solver | None
    memory_budget: float
    initial_mass: Affine | None = None
    """If given, the initial state x solves initial_mass x = initial. That is a projection in a parametric product."""
    projected: bool = False

    def __getstate__(self) -> dict[str, Any]:
        # Factors do not pickle.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def step_pencil(self) -> Pencil:
        return self.rows.pencil(self.E.terms + self.A.terms, self.solver)

    @cached_property
    def shared_step_pencil(self) -> Pencil:
        """As `step_pencil`, but dense steps may share a factorisation."""
        return self.rows.pencil(self.E.terms + self.A.terms, self.solver, True) if self._dense else self.step_pencil

    @cached_property
    def small(self) -> bool:
        """Whether a sweep costs so little, beside its factorisations, that each one can be checked."""
        return self.rows.size <= _SMALL or self._dense

    @cached_property
    def _dense(self) -> bool:
        return any(isinstance(term, np.ndarray) for term in self.E.terms + self.A.terms)

    @cached_property
    def mass_pencil(self) -> Pencil:
        return self.rows.pencil(self.E.terms, self.solver)

    @cached_property
    def constant_mass_factor(self) -> Factor:
        with _singular_mass(self):
            return self.mass_pencil.factorize(np.ones((1, len(self.E.terms))))[0]

    @cached_property
    def has_data(self) -> bool:
        """Whether the state can leave zero without a control."""
        return not all(map(is_zero, self.forcing.terms + self.initial.terms))


@contextmanager
def _singular_mass(system: System, mu: Mu | None = None) -> Iterator[None]:
    try:
        yield
    except SingularError as error:
        where = '' if mu is None else f' at mu = {mu}'
        if system.projected:
            raise SingularError(f'The reduced E is singular{where}. {_REDUCED_CAUSES}') from error
        raise SingularError(
            f'E is singular{where} ({error}), so there is no final time adjoint. Eliminate the algebraic unknowns '
            f'first.{driven_rows_hint(system.E, system.A, system.B)}'
        ) from error


class Dynamics:
    """The steps of `system` at the parameter `mu`. States are blocks of shape (n, columns).

    Each distinct step matrix E − θτA is factorised once, as long as the factors fit the memory budget. With `refine`,
    each solve is refined until every row is met to rounding, which is the default for small systems. Without it,
    steps may share a factorisation, and the caller checks the result.
    """

    def __init__(self, system: System, mu: Mu, refine: bool | None = None) -> None:
        self.system, self.mu = system, mu
        grid = system.grid
        self.widths, self.theta, self.steps = grid.widths, grid.theta, len(grid.widths)
        self.size = system.A.shape[0]
        self.E, self.A = system.E.at(mu), system.A.at(mu, grid.stages)
        self.B, self.C = system.B.at(mu, grid.stages), system.C.at(mu)
        self._has_entries = all(map(has_entries, self.E.terms + self.A.terms))
        # The solves of operators that hide their entries are refined in norm anyway.
        self.refines = system.small and self._has_entries if refine is None else refine
        self._mass = (self.E.first, self.E.first.T)
        self._reach = (self.theta * self.widths).tolist()
        self._weights = np.hstack(
            [self.E.table.repeat(self.steps, 0), self.A.table * -(self.theta * self.widths)[:, None]]
        )
        first_use: dict[bytes, int] = {}
        self._slots = [first_use.setdefault(key.tobytes(), k) for k, key in enumerate(rounded(self._weights))]
        self._factors: dict[int, Factor] = {}
        self._congruent_mass = (np.zeros(0), np.zeros(0))

    def operators(self, transposed: bool) -> tuple[Varying, Varying]:
        """E and A, or their transposes."""
        return (self.E.T, self.A.T) if transposed else (self.E, self.A)

    def release_factors(self) -> None:
        self._factors.clear()

    def step(self, k: int, state: Array, source: Array | None, transposed: bool = False) -> tuple[Array, Array]:
        """Advance `state` over step k, backwards if `transposed`. Returns the θ-average and the new state.

        A `source` with fewer columns drives the last ones.
        """
        factor = self._factors.get(self._slots[k]) or self._factorize(k, transposed)
        mean = self._solve_step(k, factor, state, source, transposed)
        return mean, mean if self.theta == 1 else state + (mean - state) / self.theta

    def _solve_step(self, k: int, factor: Factor, state: Array, source: Array | None, transposed: bool) -> Array:
        if isinstance(factor, CongruentFactor):
            # Taking E through the congruence once saves a third of the work of each step.
            if self._congruent_mass[0] is not factor.congruence:
                self._congruent_mass = (factor.congruence, self._mass[0] @ factor.congruence)
            rhs = (state.T @ self._congruent_mass[1]).T
            if source is not None:
                rhs[:, rhs.shape[1] - source.shape[1] :] += self._reach[k] * (source.T @ factor.congruence).T
            return factor.solve_transformed(rhs)
        rhs = self._mass[transposed] @ state
        if source is not None:
            rhs[:, rhs.shape[1] - source.shape[1] :] += self._reach[k] * source
        try:
            mean = factor.solve(rhs, transposed)
            return self._refined(factor, rhs, mean, transposed, k) if self.refines else mean
        except SingularError as error:
            raise self._singular_step(error) from error

    def _refined(self, factor: Factor, rhs: Array, solution: Array, transposed: bool, k: int | None = None) -> Array:
        """Iterative refinement with the matrix of step k, or with E, until each row is met or stops improving."""
        (E, A), free = self.operators(transposed), self.system.rows.free
        previous = np.inf
        for _ in range(_MAX_REFINEMENTS):
            absolute = np.abs(solution)
            residual, sizes = rhs - E.first @ solution, np.abs(rhs) + E.magnitude.first @ absolute
            if k is not None:
                residual += self._reach[k] * A.apply(k, solution)
                sizes += self._reach[k] * A.magnitude.apply(k, absolute)
            error = (np.abs(residual) / (sizes + UNDERFLOW))[free].max(initial=0)
            if not ROUNDING < error < previous / 2:
                break
            solution, previous = solution + factor.solve(residual, transposed), error
        return solution

    def sweep(self, state: Array, source: Source, transposed: bool = False) -> Iterator[tuple[int, Array, Array]]:
        """Yield the step, the θ-average and the new state: forwards, or backwards for the adjoint if `transposed`."""
        for k in reversed(range(self.steps)) if transposed else range(self.steps):
            mean, state = self.step(k, state, source(k), transposed)
            yield k, mean, state
        if not np.isfinite(state).all():
            raise OverflowingError(f'A: the states overflow at mu = {self.mu}, because the system is unstable there.')

    def empty_trajectory(self, start: Array, transposed: bool = False) -> Trajectory:
        """Room for a sweep from `start`. For θ = 1 the averages are the new states themselves."""
        states = np.empty((self.steps + 1, *start.shape))
        states[-1 if transposed else 0] = start
        new = states[:-1] if transposed else states[1:]
        return Trajectory(states, new if self.theta == 1 else np.empty(new.shape), transposed)

    def run(self, start: Array, source: Source, transposed: bool = False) -> Trajectory:
        """A whole sweep."""
        trajectory = self.empty_trajectory(start, transposed)

        def fill(columns: slice) -> None:
            means, states = trajectory.means[:, :, columns], trajectory.new[:, :, columns]
            for k, mean, new in self.sweep(start[:, columns], source, transposed):
                states[k] = new
                if new is not mean:
                    means[k] = mean

        if source is no_source and (half := start.shape[1] // 2) and self.serves_threads():
            side_by_side(lambda: fill(slice(half)), lambda: fill(slice(half, None)))
        else:
            fill(slice(None))
        return trajectory

    def serves_threads(self) -> bool:
        """Whether two sweeps gain by running side by side. If so, all steps are factorised now, and stay so."""
        system = self.system
        if system.small or system.solver is not None or not self._has_entries or usable_cores() < 2:
            return False
        if len(slots := set(self._slots)) > self._capacity():
            return False
        if slots - self._factors.keys():
            self._factorize(0, False)
        return len(self._factors) == len(slots)

    def driven(self, inputs: Array, with_data: bool | Array) -> tuple[Array, Source]:
        """The start and the source of the forward sweep for `inputs` of shape (K, m, columns).

        `with_data` adds the initial state and the forcing to every column, or a row gives each column's share of them.
        """
        if with_data is False or not self.system.has_data:
            return np.zeros((self.size, inputs.shape[2])), lambda k: self.B.apply(k, inputs[k])
        shares = with_data * np.ones((1, inputs.shape[2]))
        return self.initial @ shares, lambda k: self.B.apply(k, inputs[k]) + self.forcing.apply(k, shares)

    @lazy_property
    def initial(self) -> Array:
        return self.initial_state(dense(self.system.initial.at(self.mu).first))

    def initial_state(self, data: Array) -> Array:
        """The states that start from a block of initial `data`."""
        mass = self.system.initial_mass
        if mass is None or not self.size:
            return data
        try:
            return DensePencil(mass.terms).factorize(mass.table(self.mu))[0].solve(data)
        except SingularError as error:
            raise SingularError(f'The reduced E is singular at mu = {self.mu}. {_REDUCED_CAUSES}') from error

    @lazy_property
    def forcing(self) -> Varying:
        return self.system.forcing.at(self.mu, self.system.grid.stages)

    def adjoint_state(self, functional: Array) -> Array:
        """E⁻ᵀ `functional`, which is zero in the Dirichlet rows."""
        factor = self._mass_factor
        with _singular_mass(self.system, self.mu):
            state = factor.solve(functional, True)
            return self._refined(factor, functional, state, True) if self.refines else state

    def fixed_norms(self, states: Array) -> Array:
        """The state norm of each column's Dirichlet rows."""
        fixed = self.system.rows.fixed
        if not len(fixed):
            return np.zeros(states.shape[1])
        product = dense(submatrix(self.system.product.at(self.mu).first, fixed, fixed))
        return np.sqrt(np.abs(np.einsum('ij,ij->j', states[fixed], product @ states[fixed])))

    @lazy_property
    def _mass_factor(self) -> Factor:
        system = self.system
        if system.E.terms and system.E.constant:
            return system.constant_mass_factor
        with _singular_mass(system, self.mu):
            if not system.E.terms:
                raise SingularError('it is zero')
            pencil = system.mass_pencil if system.E.separable else system.rows.pencil(self.E.terms, system.solver)
            return pencil.factorize(self.E.table)[0]

    @lazy_property
    def _pencil(self) -> Pencil:
        if self.system.E.separable and self.system.A.separable:
            return self.system.step_pencil if self.refines else self.system.shared_step_pencil
        return self.system.rows.pencil(self.E.terms + self.A.terms, self.system.solver)

    def _capacity(self) -> int:
        return max(1, int(self.system.memory_budget // max(self._pencil.factor_bytes, 1)))

    def _singular_step(self, cause: SingularError) -> SingularError:
        if self.system.projected:
            return SingularError(f'The reduced step matrix is singular at mu = {self.mu}. {_REDUCED_CAUSES}')
        return SingularError(
            f'A and E: the step matrix E - theta*tau*A is singular at mu = {self.mu} ({cause}). '
            'Check their signs and boundary conditions, or change the time_grid.'
        )

    def _factorize(self, k: int, backwards: bool) -> Factor:
        """Factorise step k together with as many of the steps ahead as the budget holds."""
        capacity = self._capacity()
        ahead = list(dict.fromkeys(self._slots[k::-1] if backwards else self._slots[k:]))[:capacity]
        missing = [slot for slot in ahead if slot not in self._factors]
        behind = sorted(self._factors.keys() - set(ahead), key=lambda slot: abs(slot - k))
        for slot in behind[capacity - len(ahead) :]:
            del self._factors[slot]
        try:
            self._factors.update(zip(missing, self._pencil.factorize(self._weights[missing]), strict=True))
        except SingularError as error:
            raise self._singular_step(error) from error
        return self._factors[self._slots[k]]
