"""The residual gains S of the product bound: the largest residual of a reduced sweep over all data of norm one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import scipy.fft

from pymor_fta.certificates.constants.stability import Constants
from pymor_fta.certificates.reduced.defect_grams import WeightedDefects, WeightedForms, forms_of
from pymor_fta.certificates.reduced.flow_residuals import FlowResiduals
from pymor_fta.certificates.reduced.residuals import StepResiduals, Stretch
from pymor_fta.linalg.matrices import largest_eigenvalue
from pymor_fta.operators.affine import Affine
from pymor_fta.stepping.delays import convolution_gram
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.trajectory import Trajectory, first_steps
from pymor_fta.types import Array

# The least number of columns that the sweep gains between two merges, and the merged ones that the Gram matrix holds.
_BATCH, _DORMANT = 10, 64
# What the two shortcuts may add to S on a typical sweep: the rows that are only bounded, and the dropped states.
_TAIL_SHARE, _DROP_SHARE = 0.1, 0.05
# Up to this many impulses of steps that are all alike, their Gram matrix is formed.
_FEW_IMPULSES = 128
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


class Guide(NamedTuple):
    """The sweep of the answer, with its residual norm `size`. It only decides how much work is spent."""

    trajectory: Trajectory
    size: float
    reliefs: Array | None
    """Those of the split norm that suit it, for each step and each part. Any valid ones would do."""


class Gain(NamedTuple):
    """A `bound` on S, and what decides how much the rounding of its sweep may hide."""

    bound: float
    extent: float
    """A bound on the Frobenius norm of the computed states, over all steps and all unit data."""
    amplification: float = 1.0
    """The factor on the errors of those states."""


class _Meter(Protocol):
    """Gives the Gram matrices of the weighted defects. What they lack is below a matrix of the trace `rest`."""

    def gram(self, stretch: Stretch) -> Array: ...

    @property
    def rest(self) -> float: ...


class _FlowMeter(NamedTuple):
    """For exact steps, whose residuals have no more rows than their states and inputs."""

    defects: FlowResiduals
    weights: Array
    rest: float = 0.0

    def gram(self, stretch: Stretch) -> Array:
        steps, block, fresh = stretch
        assert fresh is not None
        inputs = np.zeros((len(steps), block.means.shape[2], fresh.shape[1]))
        inputs[first_steps(*inputs.shape[:2], fresh.shape[2])] = fresh.mT
        rows = self.defects.stack(steps, block.old, inputs.mT) * np.sqrt(self.weights[steps])[:, None, None]
        return (rows.mT @ rows).sum(axis=0)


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


class ResidualGain:
    """Bounds (‖start defect‖² + Σ τ_k ‖defect_k‖² / α_k)^½ for a sweep whose inputs enter by `source`."""

    def __init__(
        self, dynamics: Dynamics, defects: StepResiduals, constants: Constants, guide: Guide, source: Affine | None
    ) -> None:
        self._dynamics, self._defects, self._guide, self._source = dynamics, defects, guide, source
        self._weights, self._choices = dynamics.widths / constants.coercivity, constants.reliefs

    def of(self, data: UnitData) -> Gain:
        """Over all combinations of norm one of the `data`."""
        dynamics, starts = self._dynamics, data.start.shape[1]
        if not (data.steady and dynamics.steady and self._defects.steady):
            return self._swept(data)
        inputs, sources = data.impulses(slice(0, 1))
        # Below, the starts are bounded apart, which a sweep that closes no columns does better.
        if starts and dynamics.steps * sources.shape[2] <= _DORMANT:
            return self._swept(data)
        gain = self._convolved(inputs[0], sources[0])
        if not starts:
            return gain
        nothing = np.zeros((dynamics.steps, inputs.shape[1], 0)), np.zeros((dynamics.steps, dynamics.size, 0))
        rest = self._swept(replace(data, impulses=lambda steps: (nothing[0][steps], nothing[1][steps])))
        return Gain(math.hypot(gain.bound, rest.bound), math.hypot(gain.extent, rest.extent), rest.amplification)

    def _convolved(self, inputs: Array, source: Array) -> Gain:
        """If all steps are alike, the defects are the convolution of the impulses with the response to the first."""
        defects, steps, backwards = self._defects, self._dynamics.steps, self._defects.transposed
        first = steps - 1 if backwards else 0
        states = self._dynamics.run(np.zeros_like(source), lambda k: source if k == first else None, backwards)
        responses = defects.responses(states, first, inputs)
        if defects.parts is not None and self._choices is not None:
            worst, squares = self._choices.max(axis=0), (responses**2).sum(axis=(0, 1))
            responses *= np.sqrt(defects.parts.reliefs(worst[None], squares[None]))
        square = self._weights.max() * _squared_toeplitz_norm(responses[::-1] if backwards else responses)
        # The states of each impulse repeat a part of those of the first.
        return Gain(math.sqrt(square), math.sqrt(steps) * float(np.linalg.norm(states.states)))

    def _swept(self, data: UnitData) -> Gain:
        def measure(meter: _Meter) -> _Squares:
            return _Sweep(self._dynamics, meter, self._defects.transposed).run(data)

        if isinstance(self._defects, FlowResiduals):
            squares = measure(_FlowMeter(self._defects, self._weights))
            return Gain(squares.bound, squares.extent)
        weights = self._defects.segment_weights(self._weights, self._guide.reliefs)
        if gain := self._by_forms(measure, weights):
            return gain
        # Without impulses rows cost little, so fewer are left out.
        shares = _TAIL_SHARE / 4, _TAIL_SHARE**2
        if data.first or data.impulses(slice(0, 1))[0].shape[2]:
            shares = _TAIL_SHARE * min(1, _FEW_STEPS / self._dynamics.steps), 1
        return self._by_rows(measure, weights, *shares)

    @np.errstate(over='ignore', invalid='ignore')
    def _by_forms(self, measure: Callable[[_Meter], _Squares], weights: Array) -> Gain | None:
        """The quicker way, where it leaves enough digits."""
        defects, (typical, size, _) = self._defects, self._guide
        if (forms := forms_of(defects.residual, self._dynamics.system, self._source, defects.transposed)) is None:
            return None
        meter = WeightedForms(forms, defects, weights)
        if not meter.rounding(Stretch(np.arange(len(weights)), typical)) < _ROUNDING_SHARE * size * size:
            return None
        squares = measure(meter)
        precise = squares.rest < _ROUNDING_SHARE * squares.head < np.inf
        return Gain(squares.bound, squares.extent, forms.amplification) if precise else None

    def _by_rows(
        self, measure: Callable[[_Meter], _Squares], weights: Array, typical_share: float, max_share: float
    ) -> Gain:
        """With the leading rows, and with all if the others exceed their `max_share` of the square."""
        weighted = WeightedDefects(self._defects, weights, self._guide.trajectory)
        squares = measure(weighted.leading(typical_share * self._guide.size))
        if squares.rest > max_share * squares.head:
            squares = measure(weighted.leading(0))
        return Gain(squares.bound, squares.extent)


def _squared_toeplitz_norm(responses: Array) -> float:
    """Of the causal convolution with the `responses` of shape (lags, impulses, rows), over as many steps as lags."""
    steps, count, _ = responses.shape
    if not np.isfinite(responses).all():
        return np.inf
    if steps * count > _FEW_IMPULSES:
        # The matrix is a block of a circulant one of twice its size, which the Fourier transform makes block diagonal.
        spectrum = scipy.fft.rfft(responses, scipy.fft.next_fast_len(2 * steps - 1, True), axis=0)
        return float(np.linalg.eigvalsh(spectrum @ spectrum.conj().mT).max())
    return largest_eigenvalue(convolution_gram(responses))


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
        waiting, limit = np.arange(self._dynamics.steps)[order], 2 * _BATCH
        count = data.impulses(slice(0, 1))[0].shape[2]
        if data.first is not None:
            state, waiting = self._advance(state, waiting[:1], *data.first), waiting[1:]
        while len(waiting):
            if count and state.shape[1] >= limit:
                state = self._merge(state, merges=self._dynamics.steps * min(count / _BATCH, 1))
                limit = state.shape[1] + max(_BATCH, state.shape[1] // 2)
            length = math.ceil((limit - state.shape[1]) / count) if count else len(waiting)
            steps, waiting = waiting[:length], waiting[length:]
            first = min(steps[0], steps[-1])
            inputs, sources = data.impulses(slice(first, first + len(steps)))
            state = self._advance(state, steps, inputs[order], sources[order])
        return _Squares(self._closed + largest_eigenvalue(self._gram), self._meter.rest, self._extent, self._dropped)

    def _advance(self, state: Array, steps: Array, inputs: Array, sources: Array) -> Array:
        """Take some `steps`, add their defects to the Gram matrix, and return the new state."""
        block = self._dynamics.run_impulses(steps, state, sources, self._backwards)
        self._extent = math.hypot(self._extent, np.linalg.norm(block.states))
        live = self._meter.gram(Stretch(steps, block, inputs))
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
