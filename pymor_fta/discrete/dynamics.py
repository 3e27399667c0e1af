"""The θ-scheme of a system at one parameter."""

from collections.abc import Iterator
from functools import partial
from typing import NoReturn

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.discrete.recursion import Recursion
from pymor_fta.discrete.step_factors import StepFactors
from pymor_fta.discrete.system import (
    System,
    explaining_singular_mass,
    refuse_final_adjoint,
    solve_initial_mass,
)
from pymor_fta.discrete.trajectory import Loads, Source, Trajectory, stacked
from pymor_fta.lazy import lazy_property
from pymor_fta.solvers.factors.condition import SINGULAR_CONDITION, entrywise_condition, has_empty_line
from pymor_fta.solvers.factors.dense import CongruentFactor
from pymor_fta.solvers.matrices import apply_to_columns, columns_of, dense, has_entries, submatrix
from pymor_fta.solvers.operators.affine import AffineTable
from pymor_fta.solvers.threads import usable_cores
from pymor_fta.solvers.vectors.blocks import add_to, empty_stack, is_finite, zeros
from pymor_fta.solvers.vectors.rounding import entry_sizes
from pymor_fta.types import ROUNDING, UNDERFLOW, Array, Block, Factor, OverflowingError, SingularError

_MAX_REFINEMENTS = 5
# A block of trajectories with more entries than this is not formed unless it is asked for.
_MAX_AT_ONCE = 2**17


class Dynamics:
    """The steps of `system` at the parameter `mu`. States are blocks of shape (n, columns).

    With `refine`, each solve is refined until every row is met to rounding, which is the default for small systems.
    Without it, steps may share a factorisation, and the caller checks the result.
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
        self.factors = StepFactors(system, mu, self.E, self.A, share=not self.refines)
        self._congruent_mass = (np.zeros(0), np.zeros(0))
        self._recursions: dict[bool, Recursion | None] = {}

    def operators(self, transposed: bool) -> tuple[AffineTable, AffineTable]:
        """E and A, or their transposes."""
        return (self.E.T, self.A.T) if transposed else (self.E, self.A)

    def continued(self, system: System) -> 'Dynamics':
        """Those of the same `system` on another grid. They take over each factorisation that they need too."""
        other = Dynamics(system, self.mu, self.refines)
        if '_mass_factor' in vars(self):
            vars(other)['_mass_factor'] = self._mass_factor
        if system.A.separable or system.A.timeless:
            other.factors.take_over(self.factors)
        return other

    def release_factors(self) -> None:
        self.factors.release()
        self._recursions.clear()

    def step(self, k: int, state: Block, source: Block | None, transposed: bool = False) -> tuple[Block, Block]:
        """Advance `state` over step k, backwards if `transposed`. Returns the θ-average and the new state.

        A `source` with fewer columns drives the last ones.
        """
        mean = self._solve_step(k, self.factors.of(k, transposed), state, source, transposed)
        return mean, mean if self.theta == 1 else state + (mean - state) / self.theta

    def _solve_step(self, k: int, factor: Factor, state: Block, source: Block | None, transposed: bool) -> Block:
        if isinstance(factor, CongruentFactor):
            # Taking E through the congruence once saves a third of the work of each step.
            if self._congruent_mass[0] is not factor.congruence:
                self._congruent_mass = (factor.congruence, self._mass[0] @ factor.congruence)
            rhs = (state.T @ self._congruent_mass[1]).T
            if source is not None:
                rhs[:, rhs.shape[1] - source.shape[1] :] += self._reach[k] * (source.T @ factor.congruence).T
            return factor.solve_congruent(rhs)
        rhs = apply_to_columns(self._mass[transposed], state)
        if source is not None:
            rhs = add_to(rhs, slice(rhs.shape[1] - source.shape[1], None), self._reach[k] * source)
        try:
            mean = factor.solve(rhs, transposed)
            return self._refined(factor, rhs, mean, transposed, k) if self.refines else mean
        except SingularError as error:
            raise self.factors.explained(error) from error

    def _refined(self, factor: Factor, rhs: Block, solution: Block, transposed: bool, k: int | None = None) -> Block:
        """Iterative refinement with the matrix of step k, or with E, until each row is met or stops improving."""
        (E, A), free = self.operators(transposed), self.system.rows.free
        previous = np.inf
        for _ in range(_MAX_REFINEMENTS):
            absolute = abs(solution)
            residual, sizes = rhs - E.first @ solution, entry_sizes(rhs) + E.magnitude.first @ absolute
            if k is not None:
                residual += self._reach[k] * A.apply(k, solution)
                sizes += self._reach[k] * A.magnitude.apply(k, absolute)
            error = (entry_sizes(residual) / (sizes + UNDERFLOW))[free].max(initial=0)
            if not ROUNDING < error < previous / 2:
                break
            solution, previous = solution + factor.solve(residual, transposed), error
        return solution

    def sweep(self, state: Block, source: Source, transposed: bool = False) -> Iterator[tuple[int, Block, Block]]:
        """Yield the step, the θ-average and the new state: forwards, or backwards for the adjoint if `transposed`."""
        for k in reversed(range(self.steps)) if transposed else range(self.steps):
            mean, state = self.step(k, state, source(k), transposed)
            yield k, mean, state
        self.check_finite(state)

    def check_finite(self, state: Block) -> None:
        if not is_finite(state):
            raise OverflowingError(f'A: the states overflow at mu = {self.mu}, because the system is unstable there.')

    def empty_trajectory(self, start: Block, transposed: bool = False) -> Trajectory:
        """Room for a sweep from `start`. For θ = 1 the averages are the new states themselves."""
        states = empty_stack(self.steps + 1, *start.shape)
        states[-1 if transposed else 0] = start
        new = states[:-1] if transposed else states[1:]
        return Trajectory(states, new if self.theta == 1 else np.empty_like(new), transposed)

    def run(self, start: Block, source: Source, transposed: bool = False) -> Trajectory:
        """A whole sweep."""
        trajectory = self.empty_trajectory(start, transposed)
        means, states = trajectory.means, trajectory.new
        if (recursion := self._recursion(transposed)) is not None:
            sources = stacked(source, means.shape)
            recursion.fill(trajectory, None if sources is None else sources * self._reaches)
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
        block = Trajectory(states, states[1:] if self.theta == 1 else np.zeros_like(states[1:]), False)
        if (recursion := self._recursion(transposed)) is not None:
            recursion.fill_impulses(block, steps, sources * self._reaches[steps])
            return block
        for k, source, old, mean, new in zip(steps.tolist(), sources, block.old, block.means, block.new, strict=True):
            columns += count
            mean[:, :columns], new[:, :columns] = self.step(k, old[:, :columns], source, transposed)
        return block

    def runs_at_once(self, columns: int, transposed: bool = False) -> bool:
        """Whether `run` is faster than a loop over `sweep`, for a block of so many `columns`."""
        small = columns == 1 or self.size * self.steps * columns <= _MAX_AT_ONCE
        return small and self._recursion(transposed) is not None

    def _recursion(self, transposed: bool) -> Recursion | None:
        if self.refines or not (self.system.projected and self.size and isinstance(self._mass[0], np.ndarray)):
            return None
        if not self.factors.count:
            self.factors.of(self.steps - 1 if transposed else 0, transposed)
        key = transposed and not self.factors.dense_and_symmetric
        if key not in self._recursions:
            self._recursions[key] = Recursion.if_shared(self.factors.at_hand(), self._mass[key], self.theta, key)
        return self._recursions[key]

    @lazy_property
    def _reaches(self) -> Array:
        return (self.theta * self.widths)[:, None, None]

    @property
    def steady(self) -> bool:
        """Whether all steps have the same width and the same matrices."""
        return self.A.steady and self.B.steady and bool((self.widths == self.widths[0]).all())

    @property
    def serves_threads(self) -> bool:
        """Whether two sweeps can run side by side, and gain by it. For that all steps have to be factorised."""
        if self.system.small or self.system.solver is not None or not self._has_entries:
            return False
        return usable_cores() > 1 and self.factors.count == self.factors.distinct

    def driven(self, inputs: Array, with_data: bool | Array) -> tuple[Block, Source]:
        """The start and the source of the forward sweep for `inputs` of shape (K, m, columns).

        `with_data` adds the initial state and the forcing to every column, or a row gives each column's share of them.
        """
        loads = [(self.B, inputs)]
        if with_data is False or not self.system.has_data:
            return zeros(self.size, inputs.shape[2]), Loads(*loads)
        shares = with_data * np.ones((1, inputs.shape[2]))
        if self.forcing.terms:
            loads.append((self.forcing, np.broadcast_to(shares, (self.steps, *shares.shape))))
        return self.initial @ shares, Loads(*loads)

    @lazy_property
    def initial(self) -> Block:
        return self.initial_state(columns_of(self.system.initial.at(self.mu).first))

    def initial_state(self, data: Block) -> Block:
        """The states that start from a block of initial `data`."""
        return solve_initial_mass(self.system.initial_mass, self.mu, data)

    @lazy_property
    def forcing(self) -> AffineTable:
        return self.system.forcing.at(self.mu, self.system.grid.stages)

    @lazy_property
    def algebraic(self) -> bool:
        """Whether E counts as singular on the free rows, exactly or to rounding."""
        system = self.system
        if system.algebraic or system.projected:
            return system.algebraic
        if not (system.E.constant and (system.C.constant or all(map(has_entries, self.E.terms)))):
            return self._mass_is_singular()
        if 'singular mass' not in system.findings:
            system.findings['singular mass'] = self._mass_is_singular()
        return system.findings['singular mass']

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
        """Raise if E is singular, and the steps have no adjoint. Each step matrix is tested when it is factorised."""
        if not self.algebraic:
            return
        if self.theta != 1:
            raise SingularError(
                f'E is singular{self._where}, and that needs theta = 1, but the time_grid has theta = {self.theta:g}. '
                'Other schemes let the unknowns without mass oscillate. Use theta = 1, or eliminate those unknowns.'
                f'{self.system.mass_hint}'
            )
        # A regular E keeps short steps regular. Without it, a singular step is an easy mistake to make.
        self.factors.tests_conditions = self._has_entries and not self.system.projected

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
        with explaining_singular_mass(system, self.mu):
            if not system.E.terms:
                raise SingularError('it is zero')
            pencil = system.mass_pencil if system.E.separable else system.rows.pencil(self.E.terms, system.solver)
            return pencil.factorize(self.E.table)[0]
