"""What a computed trajectory leaves of each step, and how much of that may itself be rounding.

The defect of step k is r_k = A_k x̄_k + s_k − E (x̄_k − x_{k−1}) / θτ_k for the source s_k. Its size is the same sum with
envelopes for the operators and absolute values for the vectors. Both scale alike with the units of a row.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.trajectory import Source, Trajectory
from pymor_fta.lazy import lazy_property
from pymor_fta.solvers.operators.affine import AffineTable
from pymor_fta.types import ROUNDING, UNDERFLOW, Array

# A sweep passes if no defect exceeds this share of its size.
_BACKWARD_ERROR = 1e-11
# The defects are formed in portions that fit the cache, and are kept if there are few.
_PORTION, _LEAST_STEPS, _MAX_KEPT_ENTRIES = 2**16, 4, 2**22


class Load(NamedTuple):
    """One part of the source: an operator and its arguments, a column a step, with their sizes before cancellation."""

    operator: AffineTable
    values: Array
    sizes: Array


class Defects(NamedTuple):
    """The defects of some steps and their sizes, a row a step."""

    values: Array
    sizes: Array
    sizes_without_A: Array


def are_rounding(values: Array, sizes: Array) -> bool:
    """The check: whether each defect is negligible against its own size."""
    return bool((np.abs(values) <= _BACKWARD_ERROR * sizes + UNDERFLOW).all())


def probes_of(values: Array, sizes: Array, own: Array | float, opposite: Array | float, count: int) -> Array:
    """`count` guesses at the exact defects, for the computed `values`, along a new last axis.

    Each adds the full allowance for rounding. The first gives it the signs of the `own` states, as if all entries of a
    matrix were rounded alike. The others give it those of the `opposite` states, which weigh the defects, plus noise.
    """
    probes = np.empty((count, *values.shape))
    probes[0] = np.sign(own)
    np.add(_noise(probes[1:].shape), np.sign(opposite), out=probes[1:])
    probes *= ROUNDING * sizes
    probes += values
    return np.moveaxis(probes, 0, -1)


class SweepCheck:
    """The defects of a `trajectory` of one column, which `loads` have driven through `dynamics`."""

    def __init__(self, dynamics: Dynamics, trajectory: Trajectory, loads: Sequence[Load]) -> None:
        self.dynamics, self.trajectory = dynamics, trajectory
        self._loads = [load for load in loads if load.operator.terms]
        self._length = max(_LEAST_STEPS, _PORTION // max(dynamics.size, 1))
        self._kept: dict[int, Defects] = {}
        # Fresh memory is dear, and the defects of a large forward sweep are mostly needed once.
        self._keeps = trajectory.means.size <= _MAX_KEPT_ENTRIES and (dynamics.system.small or trajectory.transposed)
        self.portions = [slice(start, start + self._length) for start in range(0, dynamics.steps, self._length)]
        self.step_errors = np.full(dynamics.steps, np.nan)
        """What rounding in A may change of each state, relative to that state. The `probes` fill it in."""

    @lazy_property
    def passes(self) -> bool:
        """Whether every row of every step is met to rounding."""
        return all(are_rounding(part.values, part.sizes) for part in self.defects())

    def defects(self) -> Iterator[Defects]:
        """Of all `portions`."""
        return (self._portion(steps.start) for steps in self.portions)

    def probes(self, steps: slice, opposite: Trajectory, count: int) -> Array:
        """The probes of one portion of the steps, of shape (steps, n, `count`)."""
        defects, weights = self._portion(steps.start), opposite.means[steps, :, 0]
        # The defects of a long sweep are not kept, so this is the time to take the step errors from them.
        whole, rest = (np.einsum('ki,ki->k', np.abs(weights), sizes) for sizes in defects[1:])
        self.step_errors[steps] = ROUNDING * (whole - rest) / (rest + UNDERFLOW)
        return probes_of(defects.values, defects.sizes, self.trajectory.means[steps, :, 0], weights, count)

    def probe_source(self, opposite: Trajectory, count: int) -> Source:
        """The source of a sweep that gives `count` guesses at the error of the trajectory."""
        held: dict[int, Array] = {}

        def source(k: int) -> Array:
            index, offset = divmod(k, self._length)
            if index not in held:
                held.clear()
                held[index] = self.probes(self.portions[index], opposite, count)
            return held[index][offset]

        return source

    def _portion(self, start: int) -> Defects:
        if (defects := self._kept.get(start)) is None:
            defects = self._compute(slice(start, start + self._length))
            if self._keeps:
                self._kept[start] = defects
        return defects

    def _compute(self, steps: slice) -> Defects:
        dynamics, trajectory = self.dynamics, self.trajectory
        E, A = dynamics.operators(trajectory.transposed)
        means, old = (np.ascontiguousarray(part[steps, :, 0].T) for part in (trajectory.means, trajectory.old))
        reach = dynamics.theta * dynamics.widths[steps]
        values = A.apply_terms(means, steps)
        values -= E.apply_terms((means - old) / reach, steps)
        means = np.abs(means)
        rest = E.magnitude.first @ (means + np.abs(old)) / reach
        for load in self._loads:
            values += load.operator.apply_terms(load.values[:, steps], steps)
            rest += load.operator.magnitude.apply_each(load.sizes[:, steps], steps)
        if trajectory.transposed:
            # The adjoint has no equations in the Dirichlet rows.
            values[dynamics.system.rows.fixed] = 0
        parts = values, (A.magnitude.apply_each(means, steps) + rest), rest
        return Defects(*(np.ascontiguousarray(part.T) for part in parts))


def _noise(shape: tuple[int, ...]) -> Array:
    """Standard normal numbers, the same in every call."""
    size, table = math.prod(shape), _noise_table()
    return table[:size].reshape(shape) if size <= len(table) else np.resize(table, shape)


@cache
def _noise_table() -> Array:
    return np.random.default_rng(0).standard_normal(131_071)
