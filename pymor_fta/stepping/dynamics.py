"""The sweeps of a system at one parameter."""

from collections.abc import Iterator
from functools import partial
from typing import NoReturn

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.linalg.bases import narrowed
from pymor_fta.linalg.blocks import empty_stack, is_finite, zeros
from pymor_fta.linalg.factors.condition import SINGULAR_CONDITION, entrywise_condition, has_empty_line
from pymor_fta.linalg.matrices import columns_of, dense, has_entries, submatrix
from pymor_fta.operators.affine import AffineTable
from pymor_fta.stepping.exact_steps import ExactSteps
from pymor_fta.stepping.krylov_steps import KrylovSteps
from pymor_fta.stepping.schemes import steps_of
from pymor_fta.stepping.system import System, explaining_singular_mass, refuse_final_adjoint, solve_initial_mass
from pymor_fta.stepping.theta_steps import ThetaSteps, refined_solution
from pymor_fta.stepping.trajectory import Loads, Source, Sweep, Trajectory, stacked
from pymor_fta.types import Array, Block, Factor, OverflowingError, SingularError

# A block of trajectories with more entries than this is not formed unless it is asked for.
_MAX_AT_ONCE = 2**17


class Dynamics:
    """The sweeps of `system` at the parameter `mu`. States are blocks of shape (n, columns).

    How one step is taken is up to the `scheme`. A step gives its new state, and the *mean* that the cost or the
    gradient sees of it. In a θ-step that is θ times the new state plus 1 − θ times the old one. The cost sees an exact
    step as one with θ = 1.

    With `refine`, each solve is refined until every row is met to rounding, which is the default for small systems.
    Without it, steps may share a factorisation, and the caller checks the result.
    """

    def __init__(self, system: System, mu: Mu, refine: bool | None = None) -> None:
        self.system, self.mu, self.grid = system, mu, system.grid
        self.widths, self.theta, self.steps = self.grid.widths, self.grid.implicitness, len(self.grid.widths)
        self.size, self.has_data = system.A.shape[0], system.has_data
        self.E, self.C = system.E.at(mu), system.C.at(mu)
        self.A, self.B, self.forcing = (part.at(mu, self.grid.held_at) for part in (system.A, system.B, system.forcing))
        self.drive = system.drive(mu)
        """The column (1, w_k) of each step, to which the `forcing` is applied."""
        # The solves of operators that hide their entries are refined in norm anyway.
        cheap = system.small and not self.grid.exact and all(map(has_entries, self.E.terms + self.A.terms))
        self.refines = cheap if refine is None else refine
        self.scheme = steps_of(system, mu, self.E, self.A, self.refines)
        if isinstance(self.scheme, ExactSteps):
            # Their only shortcut is to use the modes.
            self.refines = not self.scheme.uses_modes
        # For what is known of E at this parameter.
        self._cache = system.cache if system.E.constant else Cache()

    def operators(self, transposed: bool) -> tuple[AffineTable, AffineTable]:
        """E and A, or their transposes."""
        return (self.E.T, self.A.T) if transposed else (self.E, self.A)

    @property
    def projects(self) -> bool:
        """Whether the system is large, and takes its exact steps on a projection."""
        return isinstance(self.scheme, KrylovSteps)

    @property
    def exact_steps(self) -> ExactSteps:
        """The `scheme`, for a caller that looks inside the steps of a small or a reduced system."""
        assert isinstance(self.scheme, ExactSteps)
        return self.scheme

    def continued(self, system: System) -> 'Dynamics':
        """Those of the same `system` on another grid. They take over each factorisation that they need too."""
        other = Dynamics(system, self.mu, self.refines)
        other._cache = self._cache
        if (system.A.separable or system.A.timeless) and type(other.scheme) is type(self.scheme):
            other.scheme.take_over(self.scheme)
        return other

    def step(self, k: int, state: Block, source: Block | None, transposed: bool = False) -> tuple[Block, Block]:
        """Advance `state` over step k, backwards if `transposed`. Returns the mean and the new state.

        A `source` with fewer columns drives the last ones.
        """
        return self.scheme.take(k, state, source, transposed)

    def sweep(self, state: Block, source: Source, transposed: bool = False) -> Iterator[tuple[int, Block, Block]]:
        """Yield the step, the mean and the new state: forwards, or backwards for the adjoint if `transposed`."""
        for k, mean, new in self.scheme.sweep(state, source, transposed):
            yield k, mean, new
        self.check_finite(new)

    def motion(self, k: int, old: Block, mean: Block, new: Block, source: Block | None) -> tuple[Block, Block, Block]:
        """The x̄, x₀ and x₁ of step k, with A x̄ + source = E (x₁ − x₀) / θτ. Only a forward step gives its `source`."""
        if not self.grid.exact:
            return mean, old, mean
        return mean if source is None else self.exact_steps.within(k, old, source, False)[0], old, new

    def inside(self, sweep: Sweep) -> Array:
        """Columns that stand for the states of a `sweep` of exact steps at all times, and weigh as much as its ends."""
        return narrowed(np.hstack(list(self.scheme.snapshots(sweep, lambda _: 0.0)))) / np.sqrt(self.widths.mean())

    def check_finite(self, state: Block) -> None:
        if not is_finite(state):
            raise OverflowingError(f'A: the states overflow at mu = {self.mu}, because the system is unstable there.')

    def empty_trajectory(self, start: Block, transposed: bool = False) -> Trajectory:
        """Room for a sweep from `start`."""
        states = empty_stack(self.steps + 1, *start.shape)
        states[-1 if transposed else 0] = start
        new = states[:-1] if transposed else states[1:]
        return Trajectory(states, new if self._means_are_new(transposed) else np.empty_like(new), transposed)

    def run(self, start: Block, source: Source, transposed: bool = False) -> Trajectory:
        """A whole sweep."""
        trajectory = self.empty_trajectory(start, transposed)
        means, states = trajectory.means, trajectory.new
        if (recursion := self.scheme.recursion(transposed)) is not None:
            recursion.fill(trajectory, stacked(source, means.shape))
            self.check_finite(states[0 if transposed else -1])
            return trajectory
        for k, mean, new in self.sweep(start, source, transposed):
            states[k] = new
            if new is not mean:
                means[k] = mean
        return trajectory

    def run_impulses(self, steps: Array, start: Array, sources: Array, transposed: bool) -> Trajectory:
        """Some `steps` of a reduced sweep, in their own order. Each column of the stack `sources` begins a new one."""
        columns, count = start.shape[1], sources.shape[2]
        states = np.zeros((len(steps) + 1, columns + len(steps) * count, self.size)).mT
        states[0, :, :columns] = start
        block = Trajectory(states, states[1:] if self._means_are_new(transposed) else np.zeros_like(states[1:]), False)
        if (recursion := self.scheme.recursion(transposed)) is not None:
            recursion.fill_impulses(block, steps, sources, transposed)
            return block
        for k, source, old, mean, new in zip(steps.tolist(), sources, block.old, block.means, block.new, strict=True):
            columns += count
            mean[:, :columns], new[:, :columns] = self.step(k, old[:, :columns], source, transposed)
        return block

    def _means_are_new(self, transposed: bool) -> bool:
        return self.theta == 1 and not (transposed and self.grid.exact)

    def runs_at_once(self, columns: int, transposed: bool = False) -> bool:
        """Whether `run` is faster than a loop over `sweep`, for a block of so many `columns`."""
        small = columns == 1 or self.size * self.steps * columns <= _MAX_AT_ONCE
        return small and self.scheme.recursion(transposed) is not None

    @property
    def steady(self) -> bool:
        """Whether all steps have the same width and the same matrices."""
        return self.A.steady and self.B.steady and bool((self.widths == self.widths[0]).all())

    def driven(self, inputs: Array, with_data: bool | Array, further: Array | None = None) -> tuple[Block, Source]:
        """The start and the source of the forward sweep for `inputs` of shape (K, m, columns).

        `with_data` adds the initial state and the forcing to every column, or a row gives each column's share of them.
        Then there may be `further` disturbances, of shape (K, d, columns).
        """
        loads = [(self.B, inputs)]
        if with_data is False or not self.has_data:
            return zeros(self.size, inputs.shape[2]), Loads(*loads)
        shares = with_data * np.ones((1, inputs.shape[2]))
        if self.forcing.terms:
            drives = self.drive.T[:, :, None] * shares
            drives[:, 1:] += 0 if further is None else further
            loads.append((self.forcing, drives))
        return self.initial @ shares, Loads(*loads)

    @lazy_property
    def initial(self) -> Block:
        return self.initial_state(columns_of(self.system.initial.at(self.mu).first))

    def initial_state(self, data: Block) -> Block:
        """The states that start from a block of initial `data`."""
        return solve_initial_mass(self.system.initial_mass, self.mu, data)

    @lazy_property
    def algebraic(self) -> bool:
        """Whether E counts as singular on the free rows, exactly or to rounding."""
        if self.system.algebraic or self.system.projected:
            return self.system.algebraic
        # Without entries, the test depends on C too.
        alike = self.system.C.constant or all(map(has_entries, self.E.terms))
        return self._cache.get('singular mass', self._mass_is_singular) if alike else self._mass_is_singular()

    def _mass_is_singular(self) -> bool:
        free = self.system.rows.free
        try:
            if self.E.terms and all(map(has_entries, self.E.terms)):
                envelope = self.E.magnitude.first
                if has_empty_line(envelope, free):
                    return True
                return entrywise_condition(self._mass_factor, envelope, free) > SINGULAR_CONDITION
            # Without entries, E is singular if the back end cannot give the final time adjoint of some multiplier.
            mix = np.random.default_rng(0).standard_normal((self.C.shape[0], 1))
            self._mass_factor.solve(self.C.T.first @ mix, True)
        except SingularError:
            return True
        return False

    def check_algebraic_steps(self) -> None:
        """Raise if E is singular, and the steps have no adjoint."""
        if not self.algebraic:
            return
        if not isinstance(self.scheme, ThetaSteps) or self.theta != 1:
            steps = 'exact steps' if self.grid.exact else f'theta = {self.theta:g}'
            raise SingularError(
                f'E is singular{self._where}, and that needs theta = 1, but the time_grid has {steps}. Other '
                'schemes let the unknowns without mass jump or oscillate. Use theta = 1, or eliminate those unknowns.'
                f'{self.system.mass_hint}'
            )
        self.scheme.allow_singular_mass()

    def require_final_adjoint(self) -> None:
        if self.algebraic:
            self.missing_final_adjoint()

    @property
    def missing_final_adjoint(self) -> partial[NoReturn]:
        """A call that raises, and says why there is no final time adjoint. It pickles."""
        return partial(refuse_final_adjoint, self._where, self.system.mass_hint)

    @property
    def _where(self) -> str:
        return '' if self.system.E.constant else f' at mu = {self.mu}'

    def adjoint_state(self, functional: Block) -> Block:
        """E⁻ᵀ `functional`, which is zero in the Dirichlet rows."""
        self.require_final_adjoint()
        factor = self._mass_factor
        with explaining_singular_mass(self.system, self.mu):
            state = factor.solve(functional, True)
            if not self.refines:
                return state
            return refined_solution(factor, functional, state, True, self.system.rows, [(1, self.E.T, 0)])

    def fixed_norms(self, states: Array) -> Array:
        """The state norm of each column's Dirichlet rows."""
        fixed = self.system.rows.fixed
        if not len(fixed):
            return np.zeros(states.shape[1])
        product = dense(submatrix(self.system.product.at(self.mu).first, fixed, fixed))
        return np.sqrt(np.abs(np.einsum('ij,ij->j', states[fixed], product @ states[fixed])))

    @property
    def _mass_factor(self) -> Factor:
        return self._cache.get('mass factor', lambda: self.system.mass_factor(self.mu))
