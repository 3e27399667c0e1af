"""Stands in for a large full model where a basis is chosen. No bound rests on it.

It is the Galerkin projection on a space that holds the basis and somewhat more. To resolve some sweeps, the space grows
by (σE − A_k)⁻¹ applied to the leading modes of their residuals. That takes a few factorisations, where a full sweep
takes one for each step, and the POD of the sweeps needs no long vectors.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymor_fta.discrete.cost import OutputCost
from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.system import System
from pymor_fta.discrete.trajectory import Loads, StackedSource, Sweep, Trajectory
from pymor_fta.reductors.trial_space import TrialSpace
from pymor_fta.solvers.dirichlet import DirichletRows
from pymor_fta.solvers.factors.choice import make_pencil
from pymor_fta.solvers.matrices import dense
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.solvers.spectra import Norm
from pymor_fta.solvers.vectors.blocks import side_by_side
from pymor_fta.types import Array, Pencil

# Each round takes one factorisation, and so many modes of the residual of each sweep.
_RESIDUAL_MODES = 10
# A fine grid has more rates to resolve, and dearer full sweeps. So it gets more rounds, within this range.
_MAX_ROUNDS, _STEPS_PER_ROUND = (12, 24), 20
# The sweeps are resolved once a round changes them by less than this share of what the basis leaves of them.
_RESOLVED = 0.03
_BUDGET = 2**30


class _Run(NamedTuple):
    """A `sweep` of the full model, and its `states` in the space."""

    sweep: Sweep
    states: Trajectory
    widths: Array

    @property
    def snapshots(self) -> Array:
        return side_by_side(self.states.means * np.sqrt(self.widths)[:, None, None])


class Surrogate:
    """For a dissipative `system` with entries, few inputs and outputs, and zero Dirichlet values."""

    def __init__(self, system: System, norm: Norm) -> None:
        self._system, self._free, self._norm = system, system.rows.free, norm
        self._terms = [system.rows.interior(term) for term in system.E.terms + system.A.terms]
        self.forget_bases()

    def forget_bases(self) -> None:
        self._space = TrialSpace(self._terms, self._norm)

    @contextmanager
    def on(self, basis: Array) -> Iterator[None]:
        """Work with the orthonormal `basis`. The further vectors are freed afterwards."""
        try:
            self._space.start(basis)
            yield
        finally:
            self._space.release()

    def problem(self, full: ControlProblem) -> ControlProblem:
        """The projection of `full`, whose controls and observations are those of `full`."""
        system, cost, space = self._projected_system(), full.cost, self._space

        def loads(affine: Affine) -> Affine:
            return affine.map(lambda term: space.tested(dense(term)[self._free]), (space.size, affine.shape[1]))

        def states(affine: Affine) -> Affine:
            return affine.map(lambda term: space.coordinates(dense(term)[self._free]), (space.size, 1))

        def seen(miss: OutputCost) -> OutputCost:
            return replace(miss, operator=loads(miss.operator.T).T)

        whole, final, limits = self._system, seen(cost.final), cost.output_limits
        system = replace(
            system, B=loads(whole.B), C=final.operator, forcing=loads(whole.forcing), initial=states(whole.initial)
        )
        cost = replace(
            cost,
            final=final,
            tracking=cost.tracking and seen(cost.tracking),
            output_limits=limits and replace(limits, operator=loads(limits.operator.T).T),
        )
        return type(full)(Dynamics(system, full.mu, refine=False), cost)

    def modes(self, dynamics: Dynamics, sweeps: Sequence[Sweep], count: int) -> list[Array] | None:
        """For each of the `sweeps`, `count` POD modes of what the basis leaves. None if they cannot be resolved."""
        self._space.extend(np.hstack([sweep.start[self._free] for sweep in sweeps]))
        pencil, runs = make_pencil(self._terms, self._system.solver), self._run(dynamics, sweeps)
        for _ in range(np.clip(dynamics.steps // _STEPS_PER_ROUND, *_MAX_ROUNDS)):
            self._refine(dynamics, pencil, runs)
            earlier, runs = runs, self._run(dynamics, sweeps)
            rests = [run.snapshots * (np.arange(self._space.size) >= self._space.basis_size)[:, None] for run in runs]
            changes = [new.snapshots - self._padded(old.snapshots) for old, new in zip(earlier, runs, strict=True)]
            if all(
                np.linalg.norm(change) <= _RESOLVED * np.linalg.norm(rest)
                for change, rest in zip(changes, rests, strict=True)
            ):
                return [self._space.expanded(_leading_modes(rest, count)) for rest in rests]
        return None

    def _projected_system(self) -> System:
        """With E and A alone."""
        whole, size, count = self._system, self._space.size, len(self._system.E.terms)
        E = Affine('E', (size, size), whole.E.coefficients, tuple(self._space.projections[:count]))
        A = Affine('A', (size, size), whole.A.coefficients, tuple(self._space.projections[count:]))
        nothing, rows = Affine('data', (size, 1)), DirichletRows(size, np.zeros(0, int))
        return System(E, A, nothing, nothing.T, nothing, nothing, E, whole.grid, rows, None, _BUDGET, projected=True)

    def _run(self, dynamics: Dynamics, sweeps: Sequence[Sweep]) -> list[_Run]:
        space, runs = self._space, []
        projected = Dynamics(self._projected_system(), dynamics.mu, refine=False)
        for sweep in sweeps:
            source = np.zeros((dynamics.steps, space.size, sweep.start.shape[1]))
            for columns, arguments in self._loads(sweep):
                source += space.tested(columns) @ arguments
            start = space.coordinates(sweep.start[self._free])
            runs.append(_Run(sweep, projected.run(start, StackedSource(source), sweep.transposed), dynamics.widths))
        return runs

    def _loads(self, sweep: Sweep) -> list[tuple[Array, Array]]:
        """The source as some long columns, and the stacks of their coefficients."""
        return [
            (dense(term)[self._free], table[:, None, None] * arguments)
            for operator, arguments in (sweep.source.parts if isinstance(sweep.source, Loads) else ())
            for term, table in zip(operator.terms, operator.table.T, strict=True)
        ]

    def _refine(self, dynamics: Dynamics, pencil: Pencil, runs: Sequence[_Run]) -> None:
        """One factorisation, for the step and the rate of change of the residual that is largest against its states."""
        sketches = [self._sketch(dynamics, run) for run in runs]
        mixes = [np.linalg.svd(side_by_side(sketch), False)[2][:_RESIDUAL_MODES].T for sketch in sketches]
        sizes = np.array([np.linalg.norm(run.snapshots) or 1 for run in runs])
        worst = sketches[int(np.argmax([np.linalg.norm(sketch) for sketch in sketches] / sizes))]
        step = int(np.linalg.norm(worst, axis=(1, 2)).argmax())
        change = np.linalg.norm(np.diff(worst, axis=0) / dynamics.widths[1:, None, None])
        rate = np.clip(change / (np.linalg.norm(worst) or 1), 1 / dynamics.widths.sum(), 1 / dynamics.widths.min())
        factor = pencil.factorize(np.hstack([rate * dynamics.E.table[0], -dynamics.A.table[step]])[None])[0]
        pairs = zip(runs, mixes, strict=True)
        self._space.extend(
            np.hstack([factor.solve(self._residual(dynamics, run, mix), run.sweep.transposed) for run, mix in pairs])
        )

    def _arguments(self, dynamics: Dynamics, run: _Run) -> list[Array]:
        """For each term of E and A, the stack that it multiplies in the residuals, times √τ."""
        means, roots = run.states.means, np.sqrt(dynamics.widths)[:, None, None]
        rates = (run.states.old - means) / (dynamics.theta * roots)
        return [weight * rates for weight in dynamics.E.table[0]] + [
            table[:, None, None] * roots * means for table in dynamics.A.table.T
        ]

    def _sketch(self, dynamics: Dynamics, run: _Run) -> Array:
        """A few random rows of the residuals of all steps, times √τ."""
        space, roots = self._space, np.sqrt(dynamics.widths)[:, None, None]
        parts = [*zip(space.sketches[run.sweep.transposed], self._arguments(dynamics, run), strict=True)]
        parts += [(space.sketch(columns), roots * arguments) for columns, arguments in self._loads(run.sweep)]
        return np.sum([term @ arguments for term, arguments in parts], axis=0)

    def _residual(self, dynamics: Dynamics, run: _Run, mix: Array) -> Array:
        """The residuals of all steps and columns, combined by the `mix`."""
        roots = np.sqrt(dynamics.widths)[:, None, None]
        coordinates = np.hstack([side_by_side(part) @ mix for part in self._arguments(dynamics, run)])
        states = np.hsplit(self._space.expanded(coordinates), len(self._terms))
        residual = np.zeros(states[0].shape)
        for term, block in zip(self._terms, states, strict=True):
            residual += (term.T if run.sweep.transposed else term) @ block
        for columns, arguments in self._loads(run.sweep):
            residual += columns @ (side_by_side(roots * arguments) @ mix)
        return residual

    def _padded(self, coordinates: Array) -> Array:
        return np.pad(coordinates, [(0, self._space.size - len(coordinates)), (0, 0)])


def _leading_modes(snapshots: Array, count: int) -> Array:
    modes, values, _ = np.linalg.svd(snapshots, False)
    return (modes * values)[:, : min(count, int((values > 1e-8 * values.max(initial=0)).sum()))]
