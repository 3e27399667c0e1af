"""Stands in for a large full model where a basis is chosen. No bound rests on it.

It is the Galerkin projection on a space that holds the basis and somewhat more. To resolve some sweeps, the space grows
by (σE − A_k)⁻¹ applied to the leading modes of their residuals. That takes a few factorisations, where a full sweep
takes one for each step, and the POD of the sweeps needs no long vectors.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dgemm

from pymor_fta.linalg.bases import inverse_root
from pymor_fta.linalg.blocks import pairwise_inner, side_by_side
from pymor_fta.linalg.factors.choice import make_pencil
from pymor_fta.linalg.matrices import dense, symmetric_part
from pymor_fta.linalg.spectra import Norm
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.dirichlet import DirichletRows
from pymor_fta.stepping.cost import OutputCost
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.system import System
from pymor_fta.stepping.trajectory import Loads, StackedSource, Sweep
from pymor_fta.types import UNDERFLOW, Array, Matrix, Pencil

# Each round takes one factorisation, and so many modes of the residual of each sweep.
_RESIDUAL_MODES = 10
# A fine grid has more rates to resolve, and dearer full sweeps. So it gets more rounds, within this range.
_MAX_ROUNDS, _STEPS_PER_ROUND = (12, 24), 20
# The sweeps are resolved once a round changes them by less than this share of what the basis leaves of them.
_RESOLVED = 0.03
_BUDGET = 2**30
_SKETCH_ROWS, _PANEL = 64, 32
# A direction enters if this share of it is new.
_INDEPENDENCE = 1e-7


class _Run(NamedTuple):
    """A sweep of the full model in the space."""

    transposed: bool
    snapshots: Array
    """Its states, times √τ."""
    arguments: list[Array]
    """For each term of E and A, the stack that it multiplies in the residuals, times √τ."""
    loads: list[tuple[Array, Array]]
    """The source as some long columns, and the stacks of their coefficients, times √τ."""


class Surrogate:
    """Stands in for the `full` problem, whose `basis` is orthonormal in `norm`.

    Its system has to be dissipative, with entries, few inputs and outputs, and zero Dirichlet values.
    """

    def __init__(self, full: ControlProblem, basis: Array, norm: Norm) -> None:
        system = self._system = full.dynamics.system
        self._full, self._dynamics, self._free = full, full.dynamics, system.rows.free
        self._terms = [system.rows.interior(term) for term in system.E.terms + system.A.terms]
        symmetric = system.symmetric_terms(system.E) + system.symmetric_terms(system.A)
        self._space = _TrialSpace(self._terms, symmetric, basis, norm)

    def problem(self) -> ControlProblem:
        """The projection of the full problem, with the same controls and observations."""
        system, cost, space = self._projected_system(), self._full.cost, self._space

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
        return ControlProblem(Dynamics(system, self._full.mu, refine=False), cost)

    def modes(self, sweeps: Sequence[Sweep], count: int) -> list[Array] | None:
        """For each of the `sweeps`, `count` POD modes of what the basis leaves. None if they cannot be resolved."""
        space = self._space
        space.extend(np.hstack([sweep.start[self._free] for sweep in sweeps]))
        pencil, runs = make_pencil(self._terms, self._system.solver), self._run(sweeps)
        for _ in range(np.clip(self._dynamics.steps // _STEPS_PER_ROUND, *_MAX_ROUNDS)):
            self._refine(pencil, runs)
            earlier = [np.pad(run.snapshots, [(0, space.size - len(run.snapshots)), (0, 0)]) for run in runs]
            runs = self._run(sweeps)
            rests = [run.snapshots * (np.arange(space.size) >= space.basis_size)[:, None] for run in runs]
            changes = [np.linalg.norm(run.snapshots - old) for run, old in zip(runs, earlier, strict=True)]
            if all(change <= _RESOLVED * np.linalg.norm(rest) for change, rest in zip(changes, rests, strict=True)):
                return [space.expanded(_leading_modes(rest, count)) for rest in rests]
        return None

    def _projected_system(self) -> System:
        """With E and A alone."""
        whole, size, count = self._system, self._space.size, len(self._system.E.terms)
        E = Affine('E', (size, size), whole.E.coefficients, tuple(self._space.projections[:count]))
        A = Affine('A', (size, size), whole.A.coefficients, tuple(self._space.projections[count:]))
        nothing, rows = Affine('data', (size, 1)), DirichletRows(size, np.zeros(0, int))
        return System(E, A, nothing, nothing.T, nothing, nothing, E, whole.grid, rows, None, _BUDGET, projected=True)

    def _run(self, sweeps: Sequence[Sweep]) -> list[_Run]:
        dynamics, space, runs = self._dynamics, self._space, []
        projected = Dynamics(self._projected_system(), dynamics.mu, refine=False)
        roots = np.sqrt(dynamics.widths)[:, None, None]
        for sweep in sweeps:
            parts = sweep.source.factored() if isinstance(sweep.source, Loads) else []
            loads = [(columns[self._free], coefficients) for columns, coefficients in parts]
            source = np.zeros((dynamics.steps, space.size, sweep.start.shape[1]))
            for columns, coefficients in loads:
                source += space.tested(columns) @ coefficients
            states = projected.run(space.coordinates(sweep.start[self._free]), StackedSource(source), sweep.transposed)
            rates = (states.old - states.means) / (dynamics.theta * roots)
            arguments = [weight * rates for weight in dynamics.E.table[0]]
            arguments += [table[:, None, None] * roots * states.means for table in dynamics.A.table.T]
            loads = [(columns, roots * coefficients) for columns, coefficients in loads]
            runs.append(_Run(sweep.transposed, side_by_side(states.means * roots), arguments, loads))
        return runs

    def _refine(self, pencil: Pencil, runs: Sequence[_Run]) -> None:
        """One factorisation, for the step and the rate of change of the residual that is largest against its states."""
        dynamics, sketches = self._dynamics, [self._sketch(run) for run in runs]
        mixes = [np.linalg.svd(side_by_side(sketch), False)[2][:_RESIDUAL_MODES].T for sketch in sketches]
        sizes = np.array([np.linalg.norm(run.snapshots) or 1 for run in runs])
        worst = sketches[int(np.argmax([np.linalg.norm(sketch) for sketch in sketches] / sizes))]
        step = int(np.linalg.norm(worst, axis=(1, 2)).argmax())
        change = np.linalg.norm(np.diff(worst, axis=0) / dynamics.widths[1:, None, None])
        rate = np.clip(change / (np.linalg.norm(worst) or 1), 1 / dynamics.widths.sum(), 1 / dynamics.widths.min())
        factor = pencil.factorize(np.hstack([rate * dynamics.E.table[0], -dynamics.A.table[step]])[None])[0]
        pairs = zip(runs, mixes, strict=True)
        self._space.extend(np.hstack([factor.solve(self._residual(run, mix), run.transposed) for run, mix in pairs]))

    def _sketch(self, run: _Run) -> Array:
        """A few random rows of the residuals of all steps, times √τ."""
        parts = [*zip(self._space.sketches[run.transposed], run.arguments, strict=True)]
        parts += [(self._space.sketch(columns), coefficients) for columns, coefficients in run.loads]
        return np.sum([term @ arguments for term, arguments in parts], axis=0)

    def _residual(self, run: _Run, mix: Array) -> Array:
        """The residuals of all steps and columns, combined by the `mix`."""
        coordinates = np.hstack([side_by_side(part) @ mix for part in run.arguments])
        states = np.hsplit(self._space.expanded(coordinates), len(self._terms))
        residual = np.zeros(states[0].shape)
        for term, block in zip(self._terms, states, strict=True):
            residual += (term.T if run.transposed else term) @ block
        for columns, coefficients in run.loads:
            residual += columns @ (side_by_side(coefficients) @ mix)
        return residual


class _TrialSpace:
    """Columns W that are orthonormal in `norm`, the `basis` first, with the `projections` WᵀTW of the `terms` T."""

    def __init__(self, terms: Sequence[Matrix], symmetric: Sequence[bool], basis: Array, norm: Norm) -> None:
        self._terms, self._symmetric, self._norm = terms, symmetric, norm
        rows, self.basis_size = basis.shape
        rng = np.random.default_rng(0)
        signs = rng.choice([-1.0, 1.0], rows) / norm.row_scales[:, 0]
        places = rng.integers(_SKETCH_ROWS, size=rows), np.arange(rows)
        self._sketch = sp.csc_array((signs, places), shape=(_SKETCH_ROWS, rows))
        self.projections = [np.zeros((0, 0)) for _ in terms]
        self.sketches = [[np.zeros((_SKETCH_ROWS, 0)) for _ in terms] for _ in range(2)]
        """Of TW, and then of TᵀW."""
        self._further: list[Array] = []
        self._basis = basis
        for start in range(0, self.basis_size, _PANEL):
            self._basis = basis[:, : start + _PANEL]
            self._project(self._basis[:, start:])

    @property
    def size(self) -> int:
        return len(self.projections[0])

    def sketch(self, functionals: Array) -> Array:
        """A few random sums of their rows, which nearly keep the lengths of the columns and their angles."""
        return self._sketch @ functionals

    def tested(self, functionals: Array) -> Array:
        return np.vstack([block.T @ functionals for block in (self._basis, *self._further)])

    def coordinates(self, states: Array) -> Array:
        return self.tested(self._norm.apply(states))

    def expanded(self, coordinates: Array) -> Array:
        states, start = self._basis @ coordinates[: self.basis_size], self.basis_size
        for block in self._further:
            # In place, since a long temporary costs as much as the product.
            dgemm(1.0, coordinates[start : start + block.shape[1]].T, block.T, 1.0, states.T, overwrite_c=True)
            start += block.shape[1]
        return states

    def extend(self, block: Array) -> None:
        """Add what is new in `block`, which may be overwritten."""
        block = np.ascontiguousarray(block)
        images = self._norm.apply(block)
        sizes = np.sqrt(np.abs(pairwise_inner(block, images))) + UNDERFLOW
        block -= self.expanded(self.tested(images))
        images = self._norm.apply(block)
        mix = inverse_root(block.T @ images / sizes / sizes[:, None], _INDEPENDENCE) / sizes[:, None]
        # After cancellation, the rounding errors in the direction of the old vectors stand out.
        images = images @ mix
        block = block @ mix
        block -= self.expanded(self.tested(images))
        block = block @ inverse_root(block.T @ images, 0.5)
        del images
        if block.shape[1]:
            self._further.append(block)
            self._project(block)

    def _project(self, new: Array) -> None:
        """For the last columns."""
        old, new = self.size, np.ascontiguousarray(new)
        for q, (term, symmetric) in enumerate(zip(self._terms, self._symmetric, strict=True)):
            images = [term @ new] if symmetric else [term @ new, term.T @ new]
            tested, sketched = [self.tested(image) for image in images], [self.sketch(image) for image in images]
            projection = np.pad(self.projections[q], (0, new.shape[1]))
            projection[old:], projection[:, old:] = tested[-1].T, tested[0]
            self.projections[q] = symmetric_part(projection) if symmetric else projection
            for sketches, part in zip(self.sketches, (sketched[0], sketched[-1]), strict=True):
                sketches[q] = np.hstack([sketches[q], part])


def _leading_modes(snapshots: Array, count: int) -> Array:
    modes, values, _ = np.linalg.svd(snapshots, False)
    return (modes * values)[:, : min(count, int((values > 1e-8 * values.max(initial=0)).sum()))]
