"""What a computed trajectory leaves of each step, and how much of that may itself be rounding.

The defect of step k is r_k = A_k x̄_k + s_k − E (x̄_k − x_{k−1}) / θτ_k for the source s_k. Its size is the same sum with
envelopes for the operators and absolute values for the vectors. Both scale alike with the units of a row.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pymor_fta.numerics.affine import Varying
from pymor_fta.numerics.lazy import lazy_property
from pymor_fta.numerics.system import Dynamics, Source, Trajectory
from pymor_fta.numerics.types import ROUNDING, Array

# A sweep passes if no defect exceeds this share of its size.
BACKWARD_ERROR = 1e-11
# Below this, numbers lose digits to underflow.
_UNDERFLOW = 1e-290
# The entries of the defects that are held at a time.
_CHUNK = 2**20


class Load(NamedTuple):
    """One part of the source: an operator and its arguments, a column a step, with their sizes before cancellation."""

    operator: Varying
    values: Array
    sizes: Array


class Defects(NamedTuple):
    """The defects of some steps and their sizes, a column a step."""

    values: Array
    sizes: Array

    def probes(self, signs: Array, count: int) -> Array:
        """`count` guesses at the exact defects, along a new last axis.

        Each adds the full allowance for rounding twice: with the given `signs`, and with random factors.
        """
        probes = _noise((*self.values.shape, count)) + signs[..., None]
        probes *= ROUNDING * self.sizes[..., None]
        probes += self.values[..., None]
        return probes


class _Chunk(NamedTuple):
    defects: Defects
    stiffness: Array
    """The part of the sizes that comes from A."""


class SweepCheck:
    """The defects of a `trajectory` of one column, which `loads` have driven through `dynamics`."""

    def __init__(self, dynamics: Dynamics, trajectory: Trajectory, loads: Sequence[Load]) -> None:
        self.dynamics, self.trajectory = dynamics, trajectory
        self._loads = [load for load in loads if load.operator.terms]
        self._length = max(1, _CHUNK // max(dynamics.size, 1))
        self._latest: tuple[int, _Chunk] | None = None

    @lazy_property
    def passes(self) -> bool:
        """Whether every row of every step is met to rounding."""
        return all((np.abs(values) <= BACKWARD_ERROR * sizes + _UNDERFLOW).all() for values, sizes in self.defects())

    def defects(self) -> Iterator[Defects]:
        """Of all steps, in portions and in the order of time."""
        return (self._chunk(start).defects for start in range(0, self.dynamics.steps, self._length))

    def probes(self, opposite: Trajectory, count: int) -> Source:
        """The source of a sweep that gives `count` guesses at the error of the trajectory.

        The `opposite` trajectory weighs the defects, so with its signs their rounding errors do most harm.
        """
        held: dict[int, Array] = {}

        def source(k: int) -> Array:
            start = k - k % self._length
            if start not in held:
                signs = np.sign(opposite.means[start : start + self._length, :, 0].T)
                held.clear()
                held[start] = np.ascontiguousarray(self._chunk(start).defects.probes(signs, count).transpose(1, 0, 2))
            return held[start][k - start]

        return source

    def step_errors(self, opposite: Trajectory) -> float:
        """The sum over the steps of what rounding in A may change of the state, relative to that state."""
        total = 0.0
        for start in range(0, self.dynamics.steps, self._length):
            chunk, weights = self._chunk(start), np.abs(opposite.means[start : start + self._length, :, 0].T)
            stiffness = np.einsum('ik,ik->k', weights, chunk.stiffness)
            rest = np.einsum('ik,ik->k', weights, chunk.defects.sizes - chunk.stiffness)
            # Where the subtraction has left nothing, the rest is below the rounding of the sizes.
            total += (ROUNDING * stiffness / np.maximum(rest, ROUNDING * stiffness / 8 + _UNDERFLOW)).sum()
        return float(total)

    def _chunk(self, start: int) -> _Chunk:
        if self._latest is None or self._latest[0] != start:
            self._latest = (start, self._compute(slice(start, start + self._length)))
        return self._latest[1]

    def _compute(self, steps: slice) -> _Chunk:
        dynamics, trajectory = self.dynamics, self.trajectory
        E, A = dynamics.operators(trajectory.transposed)
        means, old = (np.ascontiguousarray(part[steps, :, 0].T) for part in (trajectory.means, trajectory.old))
        reach = dynamics.theta * dynamics.widths[steps]
        values = A.apply_each(means, steps) - E.first @ (means - old) / reach
        means, old = np.abs(means), np.abs(old)
        stiffness = A.magnitude.apply_each(means, steps)
        sizes = stiffness + E.magnitude.first @ (means + old) / reach
        for load in self._loads:
            values += load.operator.apply_each(load.values[:, steps], steps)
            sizes += load.operator.magnitude.apply_each(load.sizes[:, steps], steps)
        if trajectory.transposed:
            # The adjoint has no equations in the Dirichlet rows.
            values[dynamics.system.rows.fixed] = 0
        return _Chunk(Defects(values, sizes), stiffness)


def _noise(shape: tuple[int, ...]) -> Array:
    """Standard normal numbers, the same in every call."""
    return np.resize(_noise_table()[: max(int(np.prod(shape)), 1)], shape)


@cache
def _noise_table() -> Array:
    return np.random.default_rng(0).standard_normal(131_071)
