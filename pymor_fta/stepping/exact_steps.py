"""Exact steps of a small or a reduced system, by the `Flow` of each.

The coefficients and the source are constant in a step, and the cost sees its end. So the adjoint jumps by τE⁻ᵀ times
its source where its step begins, and the gradient sees its mean over the step.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from pymor_fta.cache import Cache
from pymor_fta.linalg.bases import narrowed
from pymor_fta.linalg.blocks import side_by_side
from pymor_fta.linalg.contour import few_samples
from pymor_fta.linalg.factors.dense import DensePencil
from pymor_fta.linalg.flows import DoublingFlow, Flow, ModalFlow, Modes, halvings_to
from pymor_fta.linalg.matrices import dense, diagonals_in
from pymor_fta.operators.affine import AffineTable
from pymor_fta.operators.dirichlet import DirichletRows
from pymor_fta.stepping.steps import Steps, first_uses
from pymor_fta.stepping.trajectory import Sweep, Trajectory, first_steps, stacked
from pymor_fta.types import Array, SingularError

# Each window of the snapshots is so many times as long as the next.
_SNAPSHOT_RATIO = 4
# What is kept for one width of one flow, in matrices of the system's size.
_MATRICES = 10


class ExactSteps(Steps):
    """For the tables `E` and `A`. A `symmetric` projection may use its modes. The flows may take `budget` bytes.

    A Dirichlet row without mass jumps to its value where a step begins, and the momentum of the other rows stays.
    """

    def __init__(
        self, E: AffineTable, A: AffineTable, widths: Array, rows: DirichletRows, symmetric: bool, budget: float
    ) -> None:
        super().__init__(widths)
        self._mass, self._A, self._rows, self.uses_modes = dense(E.first), A, rows, symmetric
        self.massless = rows.fixed[self._mass.diagonal()[rows.fixed] == 0]
        self._keys = [row.tobytes() for row in A.table]
        self.kinds = first_uses(np.column_stack([A.table, widths]))
        """For each step, the first one that has its A and its width."""
        self._capacity = max(1, int(budget // (8 * _MATRICES * max(self._mass.size, 1))))
        self._flows: dict[tuple[bytes, bool], Flow] = {}
        self.jolts, self._cache = False, Cache()

    def take(self, k: int, state: Array, source: Array | None, transposed: bool) -> tuple[Array, Array]:
        if source is not None and source.shape[1] < state.shape[1]:
            source = np.pad(source, [(0, 0), (state.shape[1] - source.shape[1], 0)])
        mean, new = self.within(k, state, source, transposed)
        return mean if transposed else new, new

    def within(
        self, k: int, state: Array, source: Array | None, transposed: bool, share: float = 1
    ) -> tuple[Array, Array]:
        """The mean of the states over the first `share` of step k, and the last of them."""
        momenta, loads, whole = self._excited(k, state, source, transposed)
        mean, end = self.flow(k, whole).advance(share * float(self.widths[self.kinds[k]]), momenta, loads, transposed)
        return (mean, end) if whole else (self._rows.embed(mean), self._rows.embed(end))

    def flow(self, k: int, whole: bool = False) -> Flow:
        """Of the free rows in step k, or of the `whole` system."""
        key = self._keys[self.kinds[k]], whole and bool(len(self._rows.fixed))
        if key in self._flows:
            return self._flows[key]
        flow = self._new_flow(self.kinds[k], key[1])
        if len(self._flows) >= self._capacity:
            self._flows.popitem()
        return self._flows.setdefault(key, flow)

    def equation(self, k: int, whole: bool = False) -> tuple[Array, Array]:
        """E and A of the free rows in step k, or of the `whole` system."""
        if not whole:
            return self._rows.interior(self._mass), self._rows.interior(self._A.matrix(k))
        # Values without mass rest in a step. Their share of the momentum would only drown that of a penalised row.
        E = self.without_massless(self._mass.T).T
        E[self.massless, self.massless] = 1
        return E, self.without_massless(self._A.matrix(k))

    def modes(self, k: int, rate: float) -> Modes | None:
        """Of the free rows of a symmetric system that grows with at most that `rate` in step k."""
        if isinstance(flow := self.flow(k), ModalFlow):
            return flow.modes
        return Modes.of(*self.equation(k), rate + 1 / self.widths[k])

    def boundary_jump(self, k: int, loads: Array) -> Array:
        """From a state x and inputs v with the source `loads` v, to the jump of x where step k begins."""
        units = np.eye(len(self._mass))[self.massless]
        if not len(units):
            return np.zeros((len(loads), len(loads) + loads.shape[1]))
        response = DensePencil([self._mass + units.T @ units]).factorize(np.ones((1, 1)))[0].solve(units.T)
        return response @ np.hstack([-units, self._boundary_values(k, loads)])

    def without_massless(self, block: Array) -> Array:
        """What is left of a source or of A once those rows are held."""
        block = block.copy()
        block[self.massless] = 0
        return block

    def recursion(self, transposed: bool) -> Self | None:
        return None if any(self.kinds) else self

    def fill(self, trajectory: Trajectory, sources: Array | None) -> None:
        """If all steps are alike, each takes one product. All else is done for all steps at once."""
        backwards, count = trajectory.transposed, len(trajectory.means)
        order = slice(None, None, -1 if backwards else 1)
        new, state = trajectory.new, trajectory.old[order][0]
        new[...] = 0
        if sources is not None and len(driven := np.flatnonzero(sources.any(axis=(1, 2)))):
            flat = side_by_side(sources[driven])
            new[driven] = _stack(self.within(0, 0 * flat, flat, backwards)[1], len(driven))
        whole = not backwards and (self._rows.any_fixed(state) or self._rows.any_fixed(new))
        transition = self._cache.get((backwards, whole), lambda: self._transition(backwards, whole))
        with np.errstate(over='ignore', invalid='ignore'):
            for following in new[order]:
                following += transition.dot(state)
                state = following
        if backwards:
            flat = None if sources is None else side_by_side(sources)
            trajectory.means[...] = _stack(self.within(0, side_by_side(trajectory.old), flat, True)[0], count)

    def fill_impulses(self, trajectory: Trajectory, steps: Array, sources: Array, transposed: bool) -> None:
        (length, size, columns), order = trajectory.means.shape, slice(None, None, -1 if transposed else 1)
        stack = np.zeros((length, columns, size))
        stack[first_steps(length, columns, sources.shape[2])] = sources.mT
        in_time = Trajectory(trajectory.states[order], trajectory.means[order], transposed)
        self.fill(in_time, stack.mT[order] if sources.shape[2] else None)

    def run(self, sweep: Sweep) -> tuple[Trajectory, Array]:
        """The whole `sweep`, and the stack of its sources."""
        start, source, transposed = sweep
        states = np.empty((len(self.widths) + 1, *start.shape))
        states[-1 if transposed else 0] = start
        trajectory = Trajectory(states, np.empty_like(states[1:]) if transposed else states[1:], transposed)
        sources = stacked(source, trajectory.means.shape)
        if self.recursion(transposed):
            self.fill(trajectory, sources)
        else:
            for k, mean, new in self.sweep(*sweep):
                trajectory.means[k], trajectory.new[k] = mean, new
        return trajectory, np.zeros(trajectory.means.shape) if sources is None else sources

    def windows(
        self, old: Array, sources: Array, transposed: bool, share: float = 1, first: int = 0
    ) -> tuple[Array, Array]:
        """`within` for the stacks of the `old` states and the `sources` of the steps from `first` on."""
        means, ends, kinds = np.empty(old.shape), np.empty(old.shape), np.array(self.kinds[first:][: len(old)])
        for kind in np.unique(kinds).tolist():
            steps = np.flatnonzero(kinds == kind)
            results = self.within(kind, side_by_side(old[steps]), side_by_side(sources[steps]), transposed, share)
            means[steps], ends[steps] = (_stack(result, len(steps)) for result in results)
        return means, ends

    def snapshots(self, sweep: Sweep, missed: Callable[[Array], float], at_ends: bool = False) -> Iterator[Array]:
        """From ever shorter windows at the start of the steps, where fast modes are still alive.

        `at_ends` they are Laplace transforms instead, as `linalg/contour.py` weighs them.
        """
        trajectory, sources = self.run(sweep)
        if at_ends:
            for kind in set(self.kinds):
                steps = np.equal(self.kinds, kind)
                old, source = side_by_side(trajectory.old[steps]), side_by_side(sources[steps])
                yield narrowed(self._transforms(kind, old, source, sweep.transposed)) * np.sqrt(self.widths[kind])
            return
        stiffness = max(self.flow(k).rate * self.widths[k] for k in set(self.kinds))
        for share in window_shares(stiffness, _SNAPSHOT_RATIO)[::-1]:
            for states in self.windows(trajectory.old, sources, sweep.transposed, share):
                yield side_by_side(states * np.sqrt(share * self.widths / 2)[:, None, None])

    def jolted(self) -> Self:
        """Steps in which a source also acts at once. A steady one alone would hardly move a fast oscillation."""
        other = copy.copy(self)
        other.jolts = True
        return other

    def take_over(self, other: Self) -> None:
        self._flows = {key: flow for key, flow in other._flows.items() if key[0] in self._keys}

    def release(self) -> None:
        self._flows, self._cache = {}, Cache()

    def _excited(
        self, k: int, state: Array, source: Array | None, transposed: bool
    ) -> tuple[Array, Array | None, bool]:
        """The momenta and the loads of step k, and whether they belong to the whole system or to its free rows."""
        rows, momenta = self._rows, (self._mass.T if transposed else self._mass) @ state
        if source is not None and (transposed or self.jolts):
            momenta[rows.free] += self.widths[self.kinds[k]] * source[rows.free]
        loads = None if transposed else source
        if transposed or not (rows.any_fixed(state) or (loads is not None and rows.any_fixed(loads))):
            return momenta[rows.free], None if loads is None else loads[rows.free], False
        if loads is not None and len(self.massless):
            values, loads = self._boundary_values(k, loads), self.without_massless(loads)
            momenta -= self._mass[:, self.massless] @ values
            momenta[self.massless] = values
        return momenta, loads, True

    def _transforms(self, k: int, state: Array, source: Array, transposed: bool) -> Array:
        """Of the states of a symmetric system in step k."""
        (momenta, loads, whole), width = self._excited(k, state, source, transposed), self.widths[k]
        (E, A), impulses = self.equation(k, whole), 0 if loads is None else width * loads
        block = few_samples(lambda node: np.linalg.solve(node * E - width * A, momenta + impulses / node))
        return block if whole else self._rows.embed(block)

    def _transition(self, transposed: bool, whole: bool) -> Array:
        identity = np.eye(len(self._mass))
        return self.within(0, identity if whole else self._rows.cleared(identity), None, transposed)[1]

    def _boundary_values(self, k: int, loads: Array) -> Array:
        if not (reactions := self._A.table[k] @ diagonals_in(self._A.terms, self.massless)).all():
            raise SingularError('A and E are both zero in a Dirichlet row, so the equations do not determine it.')
        return -loads[self.massless] / reactions[:, None]

    def _new_flow(self, k: int, whole: bool) -> Flow:
        width, (E, A) = float(self.widths.max()), self.equation(k, whole)
        modal = self.uses_modes and not whole and len(E) and ModalFlow.if_accurate(E, A, width)
        return modal or DoublingFlow(E, A, width, self._capacity)


def window_shares(stiffness: float, ratio: int) -> list[float]:
    """Shares of a step that fall from one by the `ratio`, down to one over the `stiffness`: a rate times the width."""
    count = halvings_to(1, stiffness, 1) / np.log2(ratio)
    return [ratio**-level for level in range(1 + int(np.ceil(count)))]


def _stack(block: Array, count: int) -> Array:
    """The inverse of `side_by_side`."""
    return block.reshape(len(block), count, block.shape[1] // count).transpose(1, 0, 2)
