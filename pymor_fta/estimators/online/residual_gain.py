"""The residual gains S of the product bound: the largest residual of a reduced sweep over all data of norm one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.trajectory import Trajectory, no_source
from pymor_fta.estimators.online.defect_forms import DefectForms, WeightedForms
from pymor_fta.estimators.online.leading_rows import WeightedDefects
from pymor_fta.estimators.online.residuals import StepDefects, Window
from pymor_fta.estimators.online.steady_gain import steady_gain
from pymor_fta.solvers.matrices import largest_eigenvalue
from pymor_fta.types import Array

# The least number of columns that the sweep gains between two merges, and the merged ones that the Gram matrix holds.
_WINDOW, _DORMANT = 10, 64
# The defects that are evaluated together, where no impulses fill a window.
_BATCH = 512
# What the two shortcuts may add to S on a typical sweep: the rows that are only bounded, and the dropped states.
_TAIL_SHARE, _DROP_SHARE = 0.1, 0.05
# The bound on those rows sums over the impulses of all steps. Past this many, more rows keep it small.
_FEW_STEPS = 100
# What the rounding of the quadratic forms may add to S².
_ROUNDING_SHARE = 0.2


@dataclass(frozen=True)
class UnitData:
    """An orthonormal basis of the data of a sweep: the columns of `start`, and in each step those of the `impulses`."""

    start: Array
    start_defect: Array
    impulses: Callable[[slice], tuple[Array, Array]]
    """The stacks of the inputs of some steps, and of their sources."""
    steady: bool = False
    """Whether steps of equal width have equal impulses."""
    first: tuple[Array, Array] | None = None
    """The impulses of the step that the sweep takes first, as stacks of one, if it has more than the others."""


class Gain(NamedTuple):
    """A `bound` on S, and what decides how much the rounding of its sweep may hide."""

    bound: float
    extent: float
    """A bound on the Frobenius norm of the computed states, over all steps and all unit data."""
    amplification: float = 1.0
    """The factor on the errors of those states."""


class _Meter(Protocol):
    """Gives the Gram matrices of the weighted defects. What they lack is below a matrix of the trace `rest`."""

    def gram(self, window: Window) -> Array: ...

    @property
    def rest(self) -> float: ...


class _Squares(NamedTuple):
    """The squares of three bounds: on what a meter has measured, on its rest, and on the dropped states.

    The `extent` is that of a `Gain`.
    """

    head: float
    rest: float
    extent: float
    dropped: float = 0.0

    @property
    def bound(self) -> float:
        return float(np.sqrt(self.head + self.rest) + np.sqrt(self.dropped))


@dataclass(frozen=True)
class ResidualGains:
    """Bounds on (‖start defect‖² + Σ weights_k ‖defect_k‖²)^½ over all data of norm one.

    The trajectory `typical`, for which that sum is `size`, only guides how much work is spent.
    """

    defects: StepDefects
    weights: Array
    typical: Trajectory
    size: float
    forms: Callable[[], DefectForms | None] = lambda: None

    def of_sweep(self, dynamics: Dynamics, data: UnitData) -> Gain:
        if data.steady and dynamics.steady and self.defects.steady:
            (inputs,), (source,) = data.impulses(slice(0, 1))
            # The starts are bounded apart here, which a sweep that closes no columns does better.
            if not data.start.shape[1] or dynamics.steps * source.shape[1] > _DORMANT:
                gain, extent = steady_gain(dynamics, self.defects, self.weights, inputs, source)
                if not data.start.shape[1]:
                    return Gain(gain, extent)
                starts = self.of_block(dynamics.run(data.start, no_source, self.defects.transposed), data.start_defect)
                return Gain(math.hypot(gain, starts.bound), math.hypot(extent, starts.extent), starts.amplification)

        def measure(meter: _Meter) -> _Squares:
            return _Sweep(dynamics, meter, self.defects.transposed).run(data)

        return self._by_forms(measure) or self._by_rows(measure, _TAIL_SHARE * min(1, _FEW_STEPS / dynamics.steps), 1)

    def of_block(self, block: Trajectory, start_defect: Array) -> Gain:
        """Without impulses, where the sweep of all starts of norm one is at hand as a `block`."""

        def measure(meter: _Meter) -> _Squares:
            gram = start_defect.T @ start_defect + meter.gram(_all_steps(block))
            return _Squares(largest_eigenvalue(gram), meter.rest, float(np.linalg.norm(block.states)))

        # Rows cost little here, so the tail is kept smaller.
        return self._by_forms(measure) or self._by_rows(measure, _TAIL_SHARE / 4, _TAIL_SHARE**2)

    @np.errstate(over='ignore', invalid='ignore')
    def _by_forms(self, measure: Callable[[_Meter], _Squares]) -> Gain | None:
        """The quicker way, where it leaves enough digits."""
        if (forms := self.forms()) is None:
            return None
        meter = WeightedForms(forms, self.defects, self.weights)
        if not meter.rounding(_all_steps(self.typical)) < _ROUNDING_SHARE * self.size * self.size:
            return None
        squares = measure(meter)
        precise = squares.rest < _ROUNDING_SHARE * squares.head < np.inf
        return Gain(squares.bound, squares.extent, forms.amplification) if precise else None

    def _by_rows(self, measure: Callable[[_Meter], _Squares], typical_share: float, max_share: float) -> Gain:
        """With the leading rows, and with all if the others exceed their `max_share` of the square."""
        weighted = WeightedDefects(self.defects, self.weights, self.typical)
        squares = measure(weighted.leading(typical_share * self.size))
        if squares.rest > max_share * squares.head:
            squares = measure(weighted.leading(0))
        return Gain(squares.bound, squares.extent)


def _all_steps(block: Trajectory) -> Window:
    return Window(np.arange(len(block.means)), block)


class _Sweep:
    """One causal block sweep, which sums the Gram matrices that a `meter` gives for its steps.

    To stay linear in K, the columns are merged now and then. Combinations whose state has died out go dormant: the
    state is dropped, which counts as one more defect, and they keep their place at the front of the Gram matrix. When
    there are many, they are closed: their share of the norm is set aside.
    """

    def __init__(self, dynamics: Dynamics, meter: _Meter, backwards: bool) -> None:
        self._dynamics, self._meter, self._backwards = dynamics, meter, backwards
        self._gram, self._dormant = np.zeros((0, 0)), 0
        self._closed = self._dropped = self._extent = 0.0

    def run(self, data: UnitData) -> _Squares:
        order = slice(None, None, -1 if self._backwards else 1)
        state, self._gram = data.start, data.start_defect.T @ data.start_defect
        waiting, limit = np.arange(self._dynamics.steps)[order], 2 * _WINDOW
        count = data.impulses(slice(0, 1))[0].shape[2]
        if data.first is not None:
            state, waiting = self._advance(state, waiting[:1], *data.first), waiting[1:]
        while len(waiting):
            if state.shape[1] >= limit:
                state = self._merge(state, merges=self._dynamics.steps * min(count / _WINDOW, 1))
                limit = state.shape[1] + max(_WINDOW, state.shape[1] // 2)
            length = math.ceil((limit - state.shape[1]) / count) if count else _BATCH // limit + 1
            steps, waiting = waiting[:length], waiting[length:]
            first = min(steps[0], steps[-1])
            inputs, sources = data.impulses(slice(first, first + len(steps)))
            state = self._advance(state, steps, inputs[order], sources[order])
        return _Squares(self._closed + largest_eigenvalue(self._gram), self._meter.rest, self._extent, self._dropped)

    def _advance(self, state: Array, steps: Array, inputs: Array, sources: Array) -> Array:
        """Take some `steps`, add their defects to the Gram matrix, and return the new state."""
        block = self._dynamics.run_impulses(steps, state, sources, self._backwards)
        self._extent = math.hypot(self._extent, np.linalg.norm(block.states))
        live = self._meter.gram(Window(steps, block, inputs))
        total = np.zeros((self._dormant + len(live),) * 2)
        total[: len(self._gram), : len(self._gram)] = self._gram
        total[self._dormant :, self._dormant :] += live
        self._gram = total
        return block.states[-1]

    def _merge(self, state: Array, merges: float) -> Array:
        """Rotate the columns, and return those that live on. The sweep has about so many `merges` in all."""
        mass, gram, start = self._dynamics.E.first, self._gram, self._dormant
        threshold = _DROP_SHARE**2 * (self._closed + gram.diagonal().max()) / max(merges, 1)
        energies, rotation = np.linalg.eigh(state.T @ (mass @ state))
        split = max(int((energies <= threshold).sum()), len(energies) - len(state))
        state = state @ rotation
        self._dropped += largest_eigenvalue(state[:, :split].T @ (mass @ state[:, :split]))
        gram[:, start:] = gram[:, start:] @ rotation
        gram[start:] = rotation.T @ gram[start:]
        self._dormant += split
        if (dormant := self._dormant) > _DORMANT:
            self._closed += largest_eigenvalue(gram[:dormant, :dormant])
            self._gram, self._dormant = gram[dormant:, dormant:], 0
        return state[:, split:]
