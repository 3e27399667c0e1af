"""Exact steps of a large system, on a projection that grows until it resolves each sweep."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache
from pymor_fta.linalg.bases import narrowed
from pymor_fta.linalg.blocks import side_by_side
from pymor_fta.linalg.matrices import dense, without_rows
from pymor_fta.operators.affine import Affine, frozen
from pymor_fta.operators.dirichlet import lifting
from pymor_fta.stepping.exact_steps import ExactSteps
from pymor_fta.stepping.krylov_measures import Excitation, Parts
from pymor_fta.stepping.krylov_space import KrylovSpace
from pymor_fta.stepping.steps import Steps, window_grid
from pymor_fta.stepping.system import System
from pymor_fta.stepping.trajectory import Loads, Source, Sweep, Trajectory
from pymor_fta.types import Array, Grid, Matrix

# Up to this many states, dense exponentials serve where no projection does.
MAX_REGULAR_STATES = 3000
# Beyond, a projection may have so many vectors.
_MAX_VECTORS = 1200
# The relative tolerance of a sweep at the ends of its steps. Its error is about a tenth of that.
_AT_ENDS = 1e-9
# Snapshots start from this one, and end below this share of what a basis misses of them.
_FIRST_TOLERANCE, _SHOWN = 1e-3, 0.2
# So many steps are expanded to the full size at a time.
_PORTION = 16


class KrylovSteps(Steps):
    """For a `system` whose E is definite at `mu`, if need be after a symmetrizer. It may be `weighted` already."""

    def __init__(self, system: System, mu: Mu, weighted: bool = False) -> None:
        super().__init__(system.grid.widths)
        self._system, self._mu, self._grid, self._weighted = system, mu, system.grid, weighted
        self.has_fallback = system.rows.free_size <= MAX_REGULAR_STATES
        self.tolerance, self._cache = _AT_ENDS, Cache()
        self._spaces: dict[tuple[bool, ...], KrylovSpace] = {}
        self._fallback: ExactSteps | None = None

    def take(self, k: int, state: Array, source: Array | None, transposed: bool) -> tuple[Array, Array]:
        grid, sweeps = window_grid(self._grid, k, 1), [Sweep(state, lambda _: source, transposed)]
        if (weighted := self._weighted_for(sweeps[0], 1)) is not None:
            return weighted.take(k, state, source, transposed)
        if not transposed:
            # A space that holds the response to each input serves the next steps of a loop too.
            inputs = dense(self._system.B.at(self._mu, grid.held_at).first)
            sweeps.append(Sweep(np.zeros(inputs.shape), lambda _: inputs, False))
        space, runs = self._resolved(sweeps, grid)
        if runs is None:
            return self._dense().take(k, state, source, transposed)
        return self._expanded(space, runs[0].means[0], transposed), self._expanded(space, runs[0].new[0], transposed)

    def sweep(self, state: Array, source: Source, transposed: bool) -> Iterator[tuple[int, Array, Array]]:
        sweep = Sweep(state, source, transposed)
        if (weighted := self._weighted_for(sweep, len(self.widths))) is not None:
            yield from weighted.sweep(*sweep)
            return
        space, runs = self._resolved([sweep], self._grid)
        if runs is None:
            yield from self._dense().sweep(state, source, transposed)
            return

        def blocks(stack: Array) -> list[Array]:
            return np.hsplit(self._expanded(space, side_by_side(stack), transposed), len(stack))

        order = np.arange(len(self.widths))[:: -1 if transposed else 1]
        for steps in np.split(order, range(_PORTION, len(order), _PORTION)):
            new = blocks(runs[0].new[steps])
            yield from zip(steps.tolist(), blocks(runs[0].means[steps]) if transposed else new, new, strict=True)

    def snapshots(self, sweep: Sweep, missed: Callable[[Array], float], at_ends: bool = False) -> Iterator[Array]:
        """They are only so accurate as to show what the basis misses. A full space gives what it has."""
        space, tolerance = self._new_space(sweep.start * (not sweep.transposed)), _FIRST_TOLERANCE
        excitation, count = self._excitation(sweep, len(self.widths)), len(self.widths)
        while (runs := space.resolve([excitation], self._grid, tolerance, not at_ends)) or not self.has_fallback:
            blocks = space.steps(self._grid).snapshots(space.projected(excitation, count), missed, at_ends)
            block = self._expanded(space, narrowed(np.hstack(list(blocks))), sweep.transposed)
            if runs is None or tolerance <= max(needed := _SHOWN * missed(block), _AT_ENDS):
                yield block
                return
            tolerance = max(needed / 2, _AT_ENDS)
        yield from self._dense().snapshots(sweep, missed, at_ends)

    def vectors_for(self, sweeps: Sequence[Sweep], tolerance: float, at_ends: bool) -> tuple[Array, bool]:
        """Vectors that hold the `sweeps`, at all times or `at_ends`, and whether there was room for enough."""
        space, runs = self._resolved(sweeps, self._grid, tolerance, not at_ends)
        return space.vectors, runs is not None

    def take_over(self, other: Self) -> None:
        self._spaces, self._cache = other._spaces, other._cache
        if other._fallback is not None:
            self._dense().take_over(other._fallback)

    def release(self) -> None:
        self._spaces, self._cache, self._fallback = {}, Cache(), None

    def _resolved(
        self, sweeps: Sequence[Sweep], grid: Grid, tolerance: float = 0.0, throughout: bool = False
    ) -> tuple[KrylovSpace, list[Trajectory] | None]:
        """On the space of the last such sweeps if that is nearly right, and else on a new one.

        The `tolerance` holds at the ends of the steps, or `throughout`. By default it is the usual one.
        """
        excitations, runs = [self._excitation(sweep, len(grid.widths)) for sweep in sweeps], None
        starts = np.hstack([sweep.start * (not sweep.transposed) for sweep in sweeps])
        kind = tuple(sweep.transposed for sweep in sweeps)
        tolerance = tolerance or self.tolerance
        if (space := self._spaces.get(kind)) is not None and self._holds_boundary(space, starts):
            runs = None if self._fallback else space.resolve(excitations, grid, tolerance, throughout, tolerance**0.5)
        if space is not None and (runs or self._fallback):
            return space, runs
        self._spaces[kind] = space = self._new_space(starts)
        return space, None if self._fallback else space.resolve(excitations, grid, tolerance, throughout)

    def _weighted_for(self, sweep: Sweep, count: int) -> 'KrylovSteps | None':
        """The steps in which all parts of the system count alike over `count` steps, if these are not."""
        system, mu = self._symmetrized, self._mu
        if self._weighted or (parts := self._cache.get('parts', lambda: Parts.of(system, mu))) is None:
            return None
        if ((weights := parts.weights(self._excitation(sweep, count))) == 1).all():
            return None

        def build() -> KrylovSteps:
            Q = sp.diags_array(weights, format='csr')
            Q = Q if self._symmetrizer is None else self._symmetrizer @ Q
            # The adjoint has other weights, and so other factors.
            budget = self._system.factor_budget / 2
            changed = replace(self._system, symmetrizer=Affine.fixed('symmetrizer', Q), memory_budget=budget)
            return KrylovSteps(changed, mu, weighted=True)

        key = weights.tobytes(), self._grid.held_at.tobytes(), self.widths.tobytes()
        steps = self._cache.latest('weighted adjoint' if sweep.transposed else 'weighted', key, build)
        steps.tolerance = self.tolerance
        return steps

    def _new_space(self, starts: Array) -> KrylovSpace:
        system = self._symmetrized
        initial = Affine('starts', starts.shape, (), (*system.initial.terms, starts))
        lifts = lifting(system.rows, system.E, system.A, system.forcing, initial)
        # Beyond half of the states, dense exponentials are quicker.
        capacity = max(system.rows.free_size // 2, _MAX_VECTORS // 6) if self.has_fallback else _MAX_VECTORS
        return KrylovSpace(system, self._mu, lifts, capacity, self._cache)

    def _holds_boundary(self, space: KrylovSpace, starts: Array) -> bool:
        fixed, lifts = self._system.rows.fixed, space.lifts
        return np.allclose(lifts.trial[fixed] @ (lifts.reading.T @ starts), starts[fixed], rtol=1e-12, atol=0)

    @property
    def _symmetrized(self) -> System:
        return self._cache.get('system', lambda: symmetrized(self._system, self._mu))

    @property
    def _symmetrizer(self) -> Matrix | None:
        if self._symmetrized.symmetrizer is self._system.symmetrizer:
            return None
        return self._cache.get('symmetrizer', lambda: _symmetrizer_at(self._system, self._mu))

    def _excitation(self, sweep: Sweep, count: int) -> Excitation:
        start, source, transposed = sweep
        mass, loads = self._system.E.at(self._mu).first, _loads(source, (count, *start.shape))
        if transposed:
            return Excitation(start, mass.T @ start, loads, True)
        if (Q := self._symmetrizer) is None:
            return Excitation(start, mass @ start, loads, False)
        return Excitation(start, Q.T @ (mass @ start), [(Q.T @ block, stack) for block, stack in loads], False)

    def _expanded(self, space: KrylovSpace, coordinates: Array, transposed: bool) -> Array:
        states = space.columns @ coordinates
        return self._symmetrizer @ states if transposed and self._symmetrizer is not None else states

    def _dense(self) -> ExactSteps:
        system, mu = self._system, self._mu
        if not self.has_fallback:
            raise ValueError(
                f'Exact steps: {_MAX_VECTORS} vectors do not resolve the system at mu = {mu}, as happens with waves '
                'that hardly decay. Give the time_grid theta=0.5, or damp the high modes.'
            )
        if self._fallback is None:
            tables = system.E.at(mu), system.A.at(mu, self._grid.held_at)
            self._fallback = ExactSteps(*tables, self.widths, system.rows, False, system.factor_budget)
        return self._fallback


def symmetrized(system: System, mu: Mu) -> System:
    """The equations of the free rows times Qᵀ at `mu`. The states stay, and an adjoint is Q times the new one."""
    if system.symmetrizer is None:
        return system
    left = Affine.fixed('symmetrizer', _symmetrizer_at(system, mu).T)
    parts = system.E, system.A, system.B, system.forcing
    E, A, B, forcing = ((left @ frozen(part, mu)).renamed(part.name) for part in parts)
    return replace(system, E=E, A=A, B=B, forcing=forcing, symmetrizer=None)


def _symmetrizer_at(system: System, mu: Mu) -> Matrix:
    assert system.symmetrizer is not None
    fixed, size = system.rows.fixed, system.rows.size
    units = sp.csr_array((np.ones(len(fixed)), (fixed, fixed)), (size, size))
    return sp.csr_array(without_rows(system.symmetrizer.at(mu).first, fixed, columns=True) + units)


def _loads(source: Source, shape: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """A source as few long columns, and the stacks of their coefficients."""
    count, _, columns = shape
    if isinstance(source, Loads) and all(operator.shape[1] <= count * columns for operator, _ in source.parts):
        return source.factored()
    blocks = {k: block for k in range(count) if (block := source(k)) is not None}
    units = np.eye(count)[:, :, None, None]
    return [(block, units[k] * np.eye(columns)[columns - block.shape[1] :]) for k, block in blocks.items()]
