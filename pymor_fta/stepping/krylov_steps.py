"""Exact steps of a large system, on a projection that grows until it resolves each sweep."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache
from pymor_fta.linalg.blocks import side_by_side
from pymor_fta.linalg.matrices import dense, triangle, without_rows
from pymor_fta.operators.affine import Affine, frozen
from pymor_fta.operators.dirichlet import lifting
from pymor_fta.stepping.exact_steps import ExactSteps
from pymor_fta.stepping.krylov_space import Excitation, KrylovSpace
from pymor_fta.stepping.steps import Steps, window_grid
from pymor_fta.stepping.system import System
from pymor_fta.stepping.trajectory import Loads, Source, Sweep, Trajectory
from pymor_fta.types import Array, Grid, Matrix

# Up to this many states, dense exponentials serve where no projection does.
MAX_REGULAR_STATES = 3000
# Beyond, a projection may have so many vectors.
_MAX_VECTORS = 1200
# The relative accuracy of a sweep at the ends of its steps.
_AT_ENDS = 1e-11
# That at all times, for bases and for certificates. Their errors are products of two.
_THROUGHOUT = 1e-6
# So many steps are expanded to the full size at a time.
_PORTION = 16


class KrylovSteps(Steps):
    """For a `system` whose E is definite at `mu`, if need be after its symmetrizer. All sweeps share one space."""

    def __init__(self, system: System, mu: Mu) -> None:
        super().__init__(system.grid.widths)
        self._system, self._mu, self._grid = system, mu, system.grid
        self.has_fallback = system.rows.free_size <= MAX_REGULAR_STATES
        self._cache, self._own = Cache(), Cache()
        self._space: KrylovSpace | None = None

    def take(self, k: int, state: Array, source: Array | None, transposed: bool) -> tuple[Array, Array]:
        grid = self._grid if len(self.widths) == 1 else window_grid(self._grid, k, 1)
        if (runs := self._resolved([Sweep(state, lambda _: source, transposed)], grid, False)) is None:
            return self._dense().take(k, state, source, transposed)
        return self._expanded(runs[0].means[0], transposed), self._expanded(runs[0].new[0], transposed)

    def sweep(self, state: Array, source: Source, transposed: bool) -> Iterator[tuple[int, Array, Array]]:
        if (runs := self._resolved([Sweep(state, source, transposed)], self._grid, False)) is None:
            yield from self._dense().sweep(state, source, transposed)
            return
        order = np.arange(len(self.widths))[:: -1 if transposed else 1]
        for steps in np.split(order, range(_PORTION, len(order), _PORTION)):
            new = np.hsplit(self._expanded(side_by_side(runs[0].new[steps]), transposed), len(steps))
            means = (
                np.hsplit(self._expanded(side_by_side(runs[0].means[steps]), True), len(steps)) if transposed else new
            )
            yield from zip(steps.tolist(), means, new, strict=True)

    def snapshots(self, sweep: Sweep) -> Iterator[Array]:
        """A full space gives what it has."""
        if not self.resolves([sweep]) and self.has_fallback:
            yield from self._dense().snapshots(sweep)
            return
        assert self._space is not None
        projected = self._space.projected(self._excitation(sweep, len(self.widths)), len(self.widths))
        coordinates = triangle(np.hstack(list(self._space.steps(self._grid).snapshots(projected))).T).T
        yield self._expanded(coordinates, sweep.transposed)

    def resolves(self, sweeps: Sequence[Sweep], throughout: float = _THROUGHOUT) -> bool:
        """Whether the `vectors` can be made to hold the `sweeps` at all times."""
        return self._resolved(sweeps, self._grid, throughout) is not None

    @property
    def vectors(self) -> Array:
        assert self._space is not None
        return self._space.vectors

    def take_over(self, other: Self) -> None:
        self._space, self._cache = other._space, other._cache
        if (steps := other._own.peek('dense')) is not None:
            self._dense().take_over(steps)

    def release(self) -> None:
        self._space, self._cache, self._own = None, Cache(), Cache()

    def _resolved(self, sweeps: Sequence[Sweep], grid: Grid, throughout: float) -> list[Trajectory] | None:
        if self._own.peek('dense') is not None:
            return None
        excitations = [self._excitation(sweep, len(grid.widths)) for sweep in sweeps]
        starts = np.hstack([sweep.start * (not sweep.transposed) for sweep in sweeps])
        tolerance = throughout or _AT_ENDS
        if self._space is not None and self._holds_boundary(self._space, starts):
            size = self._space.columns.shape[1]
            # Earlier sweeps may have filled the space with what these do not need.
            if (
                runs := self._space.resolve(excitations, grid, tolerance, bool(throughout))
            ) or 2 * size < self._capacity:
                return runs
        system = self._symmetrized
        initial = Affine('starts', starts.shape, (), (*system.initial.terms, starts))
        lifts = lifting(system.rows, system.E, system.A, system.forcing, initial)
        self._space = KrylovSpace(system, self._mu, lifts, self._capacity)
        return self._space.resolve(excitations, grid, tolerance, bool(throughout))

    @property
    def _capacity(self) -> int:
        return max(self._system.rows.free_size // 2, 100) if self.has_fallback else _MAX_VECTORS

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

    def _expanded(self, coordinates: Array, transposed: bool) -> Array:
        assert self._space is not None
        states = self._space.columns @ coordinates
        return self._symmetrizer @ states if transposed and self._symmetrizer is not None else states

    def _dense(self) -> ExactSteps:
        system, mu = self._system, self._mu
        if not self.has_fallback:
            raise ValueError(
                f'Exact steps: {_MAX_VECTORS} vectors do not resolve the system at mu = {mu}, as happens with waves '
                'that hardly decay. Give the time_grid theta=0.5, or damp the high modes.'
            )
        tables = system.E.at(mu), system.A.at(mu, self._grid.held_at)
        return self._own.get(
            'dense', lambda: ExactSteps(*tables, self.widths, system.rows, False, system.factor_budget)
        )


def symmetrized(system: System, mu: Mu) -> System:
    """The equations of the free rows times Qᵀ at `mu`. The states stay, and an adjoint is Q times the new one."""
    if system.symmetrizer is None:
        return system
    left = Affine.fixed('symmetrizer', _symmetrizer_at(system, mu).T)
    parts = {name: getattr(system, name) for name in ('E', 'A', 'B', 'forcing')}
    products = {name: (left @ frozen(part, mu)).renamed(part.name) for name, part in parts.items()}
    return replace(system, symmetrizer=None, **products)


def _symmetrizer_at(system: System, mu: Mu) -> Matrix:
    assert system.symmetrizer is not None
    fixed, size = system.rows.fixed, system.rows.size
    units = sp.csr_array((np.ones(len(fixed)), (fixed, fixed)), (size, size))
    return sp.csr_array(without_rows(system.symmetrizer.at(mu).first, fixed, columns=True) + units)


def _loads(source: Source, shape: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """A source as few long columns, and the stacks of their coefficients."""
    count, _, columns = shape
    if isinstance(source, Loads) and all(operator.shape[1] <= count * columns for operator, _ in source.parts):
        return [
            (dense(term), table[:, None, None] * arguments)
            for operator, arguments in source.parts
            for term, table in zip(operator.terms, operator.table.T, strict=True)
        ]
    blocks = {k: block for k in range(count) if (block := source(k)) is not None}
    units = np.eye(count)[:, :, None, None]
    return [(block, units[k] * np.eye(columns)[columns - block.shape[1] :]) for k, block in blocks.items()]
