"""A rational Krylov space in which the exact steps of a large system are taken. No bound rests on its accuracy.

The sweeps run on the Galerkin projection. Over a window of length h at the start of a step, they leave the residual r̄
in the mean, and so an error of about h (E − hA)⁻¹ r̄. The space takes in those corrections until they are negligible.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache
from pymor_fta.linalg.bases import inverse_root
from pymor_fta.linalg.blocks import GrowingBlock, pairwise_inner, side_by_side
from pymor_fta.linalg.matrices import symmetric_part
from pymor_fta.operators.affine import AffineTable, frozen
from pymor_fta.operators.dirichlet import DirichletRows, Lifts
from pymor_fta.stepping.exact_steps import ExactSteps, window_shares
from pymor_fta.stepping.krylov_factors import KrylovFactors
from pymor_fta.stepping.krylov_measures import Excitation, KrylovMeasures
from pymor_fta.stepping.steps import window_grid
from pymor_fta.stepping.system import System
from pymor_fta.stepping.trajectory import StackedSource, Sweep, Trajectory
from pymor_fta.types import ROUNDING, UNDERFLOW, Array, Factor, Grid

# Steps that differ form up to so many groups. Each has its own factorisations, and so many mixes of its residuals.
_GROUPS, _MIXES = 4, 2
# Most of the space grows on so many different A.
_SAMPLES = 6
_FEW_STEPS, _MAX_SEEDS = 4, 64
# The lengths of the corrections for whole steps grow by the first factor. The windows inside shrink by the second.
_LENGTH_RATIO, _WINDOW_RATIO = 8, 16
# A round takes the corrections down to this share of the largest.
_LEADING = 1e-3
# Corrections below this size that hardly fall in so many rounds are rounding errors. A stiff system has larger ones.
_NOISE, _PATIENCE = 1e-9, 3
# If larger ones do not fall, each round adds this share of the space. That serves waves, and would only fill the space
# of a flow. So without undamped rows it takes corrections of the second size.
_GROWTH, _UNRESOLVED = 0.25, 0.1
_INDEPENDENCE = 1e-7
# An error that the space cannot mend counts from so many times the tolerance on.
_EXCESS = 1e3


class _Window(NamedTuple):
    """A `share` of some `steps`. Its correction has the `length` h, and the A of step `k`."""

    steps: Array
    share: float
    k: int
    length: float


class KrylovSpace:
    """For a `system` with a definite E at `mu`. The `lifts` come first, and it may have up to `capacity` vectors.

    The vectors are orthonormal in about E − τA, which suits any units and contrasts, and keeps penalties apart.
    Spaces at one parameter have a `shared` cache.
    """

    def __init__(self, system: System, mu: Mu, lifts: Lifts, capacity: int, shared: Cache) -> None:
        self._system, self._mu, self.lifts, self._capacity = system, mu, lifts, capacity
        self._rows, self._lifted, self._A = system.rows, lifts.trial.shape[1], frozen(system.A, mu)
        self._terms = [system.E.at(mu).first, *self._A.terms]
        self._symmetric = all(system.symmetric_terms(system.A))
        damping = sum((abs(term.diagonal()) for term in self._A.terms), np.zeros(self._rows.size))
        self._has_undamped_rows = not damping[self._rows.free].all()
        self._rng, self._cache = np.random.default_rng(0), Cache()
        self._factors = shared.get('factors', dict[bytes, Factor])
        self._measures = shared.get('measures', lambda: KrylovMeasures.of(system, mu))
        # The last term is only there to measure the states.
        self._terms.append(sp.diags_array(self._measures.masses[:, 0], format='csr'))
        self._has_modes = self._symmetric

        self._columns = GrowingBlock(self._rows.size, self._lifted + 128)
        self._projections = np.zeros((len(self._terms), 0, 0))
        self._append(lifts.trial)

    @property
    def columns(self) -> Array:
        return self._columns.block

    @property
    def vectors(self) -> Array:
        """The `columns` after the lifts."""
        return self.columns[:, self._lifted :]

    def steps(self, grid: Grid) -> ExactSteps:
        """Those of the projection. They keep their flows until the space grows."""
        size, table = self.columns.shape[1], self._A.table(self._mu, grid.held_at)

        def build() -> ExactSteps:
            E = AffineTable((size, size), np.ones((1, 1)), (self._projections[0],))
            A = AffineTable(E.shape, table, tuple(self._projections[1:-1]))
            rows = DirichletRows(size, np.arange(self._lifted))
            return ExactSteps(E, A, grid.widths, rows, self._has_modes, self._system.factor_budget)

        return self._cache.latest('steps', (size, table.tobytes(), grid.widths.tobytes()), build)

    def projected(self, excitation: Excitation, count: int) -> Sweep:
        """Over `count` steps. The start keeps the Dirichlet values, and the momentum that the vectors see."""
        start, momenta, loads, transposed = excitation
        lifted, mass, momenta = self._lifted, self._projections[0].copy(), self._tested(momenta)
        mass[:lifted], momenta[:lifted] = np.eye(lifted, len(mass)), self.lifts.reading.T @ start * (not transposed)
        sources = sum((self._tested(block) @ stack for block, stack in loads), np.zeros((count, *momenta.shape)))
        start = _solved(mass, momenta)
        return Sweep(start, StackedSource(sources), transposed)

    def resolve(
        self,
        excitations: Sequence[Excitation],
        grid: Grid,
        tolerance: float,
        throughout: bool,
        at_first: float = np.inf,
    ) -> list[Trajectory] | None:
        """The sweeps, with the relative `tolerance` at the ends of the steps or `throughout`.

        None if the space is full. With `at_first`, also if their error exceeds that before it grows, or falls slowly.
        """
        if at_first == np.inf and len(np.unique(self._A.table(self._mu, grid.held_at), axis=0)) > 2 * _SAMPLES:
            # Each A takes a flow of its own in each round. So most of the space grows on a few of them.
            self._grow(excitations, grid, tolerance, throughout, at_first, sampled=True)
        return self._grow(excitations, grid, tolerance, throughout, at_first, sampled=False)

    def _sampled(self, grid: Grid) -> Grid:
        """Steps that are alike share the A of a random one of them."""
        held_at = np.array(grid.held_at)
        for group in np.array_split(self._by_stiffness(grid), _SAMPLES):
            held_at[group] = held_at[self._rng.choice(group)]
        return window_grid(grid, 0, len(held_at))._replace(held_at=held_at)

    def _grow(
        self,
        excitations: Sequence[Excitation],
        whole: Grid,
        tolerance: float,
        throughout: bool,
        at_first: float,
        sampled: bool,
    ) -> list[Trajectory] | None:
        history: list[float] = []
        windows = self._windows(self.steps(whole), whole, throughout)
        factors = self._factors_of(windows, whole)
        while True:
            steps = self.steps(grid := self._sampled(whole) if sampled else whole)
            with np.errstate(all='ignore'):
                runs = [steps.run(self.projected(excitation, len(grid.widths))) for excitation in excitations]
                pairs = zip(excitations, runs, strict=True)
                block = np.hstack([self._corrections(one, *run, grid, windows, factors) for one, run in pairs])
            # The projection of a system that is not dissipative may overflow until it is accurate.
            block[:, ~np.isfinite(block).all(axis=0)] = 0
            sound, size = all(np.isfinite(run[0].states).all() for run in runs), self.columns.shape[1]
            parts = [self._outside(part) for part in self._measures.parted(block)]
            history.append(max(map(self._measures.largest, parts)))
            stalled = len(history) > _PATIENCE and min(history[-_PATIENCE:]) > min(history[:-_PATIENCE]) / 4
            is_noise = history[-1] < (noise := max(_NOISE, ROUNDING * self._measures.stiffness))
            # What is left within the space comes from the rounding of the projection.
            sound &= self._measures.largest(block) <= _EXCESS * max(tolerance, noise)
            if history[-1] <= tolerance or (stalled and is_noise):
                return [run[0] for run in runs] if sound else None
            if size >= self._capacity or history[0] > at_first or (stalled and at_first < np.inf):
                return None
            for part in parts:
                before = self.columns.shape[1]
                self._extend(part, max(tolerance / 2, _LEADING * history[-1]))
                # The modes would mix the vectors of the penalties with the others.
                self._has_modes &= part is parts[-1] or self.columns.shape[1] == before
            if stalled and not self._symmetric and (self._has_undamped_rows or history[-1] > _UNRESOLVED):
                self._continue(size, factors)
            if self.columns.shape[1] == size:
                return [run[0] for run in runs] if sound and is_noise else None

    def _by_stiffness(self, grid: Grid) -> Array:
        """The steps, in the order of that term of τA which varies most."""
        table = np.abs(self._A.table(self._mu, grid.held_at)) * grid.widths[:, None]
        varying = (table.max(axis=0) - table.min(axis=0)) / (table.max(axis=0) + UNDERFLOW)
        return np.argsort(table @ (varying == varying.max(initial=0)), kind='stable')

    def _windows(self, steps: ExactSteps, grid: Grid, throughout: bool) -> list[_Window]:
        """Errors also add up over many steps, so some corrections are longer than their windows."""
        order = self._by_stiffness(grid)
        lengths = [_LENGTH_RATIO**level / 2 for level in range(int(math.log(len(order), _LENGTH_RATIO)), -1, -1)]
        shares = window_shares(max(self._measures.stiffness * throughout, 2), _WINDOW_RATIO)[1:]
        # Without oscillations, what happens early in a step has died out by its end.
        whole = self._symmetric and not throughout
        kinds = [(1.0, length) for length in lengths] + [(1.0 if whole else share, share) for share in shares]
        if len(order) < _FEW_STEPS:
            # The residual of one step may cancel in its mean.
            kinds += [(share, lengths[-1]) for share in (0.5, 0.8)]
        groups = np.array_split(order, min(len(set(steps.kinds)), _GROUPS))
        middles = [int(group[len(group) // 2]) for group in groups]
        return [
            _Window(group, share, k, length * grid.widths[k])
            for group, k in zip(groups, middles, strict=True)
            for share, length in kinds
        ]

    def _factors_of(self, windows: Sequence[_Window], grid: Grid) -> KrylovFactors:
        E, A = self._system.E.at(self._mu), self._system.A.at(self._mu, grid.held_at)
        steps, lengths = [window.k for window in windows], [window.length for window in windows]
        return KrylovFactors(self._system, E, A, steps, lengths, self._factors)

    def _corrections(
        self,
        excitation: Excitation,
        run: Trajectory,
        sources: Array,
        grid: Grid,
        windows: Sequence[_Window],
        factors: KrylovFactors,
    ) -> Array:
        """For random mixes of the steps of each window, against the size of their column of the sweep."""
        steps, transposed, widths = self.steps(grid), excitation.transposed, grid.widths
        table, first = self._A.table(self._mu, grid.held_at), -1 if transposed else 0
        shares = sorted({window.share for window in windows})
        inside = {share: steps.windows(run.old, sources, transposed, share) for share in shares}
        # The residuals span as many directions as the start and the source, and more if the steps differ.
        seeds = excitation.momenta.any(axis=0).sum() + sum(block.shape[1] for block, _ in excitation.loads)
        copies = max(round(min(seeds, _MAX_SEEDS) / run.states.shape[2]), _MIXES if any(steps.kinds) else 1)
        mixes = np.zeros((len(windows), copies, len(widths)))
        for mix, window in zip(mixes, windows, strict=True):
            mix[:, window.steps] = self._rng.standard_normal((copies, len(window.steps)))
        seen = [inside[share][0] for share in {shares[0], 1}]
        squares = np.max([np.abs(means * (self._projections[-1] @ means)).sum(axis=1) for means in seen], axis=0)
        mixes *= _amplifications(squares, transposed)
        spans = np.array([window.share for window in windows])[:, None, None] * widths

        def mixed(weights: Array, stacks: Sequence[Array]) -> Array:
            parts = [np.tensordot(mix, stack, 1) for mix, stack in zip(weights, stacks, strict=True)]
            return side_by_side(np.concatenate(parts))

        # The first step starts from the true momentum.
        old = run.old.copy()
        old[first] = 0
        means, changes = zip(*((inside[w.share][0], old - inside[w.share][1]) for w in windows), strict=True)
        arguments = [mixed(mixes, changes), *(mixed(mixes * spans * column, means) for column in table.T)]
        states = np.hsplit(self.columns @ np.hstack(arguments), len(arguments))
        residuals = side_by_side(mixes[:, :, first].reshape(-1, 1, 1) * excitation.momenta)
        for term, block in zip(self._terms[:-1], states, strict=True):
            residuals += (term.T if transposed else term) @ block
        for block, stack in excitation.loads:
            residuals += block @ mixed(mixes * (widths if transposed else spans), [stack] * len(windows))
        corrections = np.hstack(factors.solve_each(np.hsplit(self._rows.cleared(residuals), len(windows)), transposed))

        sizes = squares.max(axis=0)
        own = (self._measures.masses * corrections**2).sum(axis=0).reshape(-1, len(sizes)).max(axis=0)
        return corrections / np.tile(np.sqrt(np.fmax(sizes, own)) + UNDERFLOW, len(windows) * copies)

    def _outside(self, block: Array) -> Array:
        return block - self.vectors @ (self.vectors.T @ (self._measures.energy @ block))

    def _extend(self, block: Array, least: float) -> None:
        """By the directions of a `block` outside the space that exceed `least` in the diagonal of E."""
        energies, directions = np.linalg.eigh(block.T @ (self._measures.masses * block))
        block = block @ directions[:, energies > least**2][:, ::-1]
        block /= np.sqrt(np.abs(pairwise_inner(block, self._measures.energy @ block))) + UNDERFLOW
        # After cancellation, the rounding errors in the direction of the old vectors stand out.
        block = self._outside(block)
        for smallest in (_INDEPENDENCE, 0.5):
            block = block @ inverse_root(block.T @ (self._measures.energy @ block), smallest)
        self._append(block[:, : self._rows.free_size + self._lifted - self.columns.shape[1]])

    def _continue(self, size: int, factors: KrylovFactors) -> None:
        """Waves need many vectors. They come without new sweeps, from those that were added since `size`."""
        start = size
        while start < (stop := self.columns.shape[1]) < min((1 + _GROWTH) * size, self._capacity):
            block = factors.solve_last(self._rows.cleared(self._terms[0] @ self.columns[:, start:]))
            block /= np.sqrt((self._measures.masses * block**2).sum(axis=0)) + UNDERFLOW
            self._extend(self._outside(block), _INDEPENDENCE)
            start = stop

    def _tested(self, functionals: Array) -> Array:
        return np.vstack([self.lifts.test.T @ functionals, self.vectors.T @ functionals])

    def _append(self, new: Array) -> None:
        old, count, lifted = self.columns.shape[1], new.shape[1], self._lifted
        self._columns.append(new)
        self._projections = np.pad(self._projections, [(0, 0), (0, count), (0, count)])
        images = np.hsplit(self._tested(np.hstack([term @ new for term in self._terms])), len(self._terms))
        for q, (projection, term) in enumerate(zip(self._projections, self._terms, strict=True)):
            projection[:, old:] = images[q]
            if not old:
                projection[:lifted] *= np.eye(lifted, old + count)
                if count == lifted:
                    continue
            if self._symmetric or q in (0, len(self._terms) - 1):
                projection[old:, lifted:old] = projection[lifted:old, old:].T
                projection[old:, old:] = symmetric_part(projection[old:, old:])
            else:
                projection[old:, lifted:old] = (term.T @ new).T @ self.columns[:, lifted:old]
            projection[old:, :lifted] = new.T @ (term @ self.lifts.trial)


def _amplifications(squares: Array, transposed: bool) -> Array:
    """By how much a sweep still grows after each step, from its `squares` of the shape (steps, columns).

    In an unstable system an early error grows as much. Some growth is usual, since the inputs add up.
    """
    order = slice(None, None, -1 if transposed else 1)
    reached = np.maximum.accumulate(squares[order])[order]
    growth = np.divide(squares.max(axis=0), reached, out=np.ones(squares.shape), where=reached > 0)
    return np.clip(np.sqrt(np.nan_to_num(growth).min(axis=1)) / len(squares), 1, 1 / ROUNDING)


def _solved(mass: Array, momenta: Array) -> Array:
    """Penalties can make a projected `mass` singular to rounding. The corrections then mend what this misses."""
    scales = 1 / np.sqrt(np.abs(mass.diagonal()) + UNDERFLOW)[:, None]
    try:
        return scales * np.linalg.solve(scales * mass * scales.T, scales * momenta)
    except np.linalg.LinAlgError:
        return np.zeros(momenta.shape)
