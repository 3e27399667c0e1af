"""What a computed trajectory leaves of each step, and how much of that may itself be rounding.

The defect of step k is r_k = A_k x̄_k + s_k − E (x̄_k − x_{k−1}) / θτ_k for the source s_k. Its size is the same sum with
envelopes for the operators and absolute values for the vectors. Both scale alike with the units of a row.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.trajectory import Source, StackedSource, Trajectory
from pymor_fta.lazy import lazy_property
from pymor_fta.solvers.operators.affine import AffineTable
from pymor_fta.solvers.vectors.blocks import laid_out, pairwise_inner, side_by_side
from pymor_fta.solvers.vectors.rounding import entry_sizes, probes_of
from pymor_fta.types import ROUNDING, UNDERFLOW, Array, Block

# A sweep passes if no defect exceeds this share of its size.
_BACKWARD_ERROR = 1e-11
# A relative error of a step that hardly changes the floor.
_NEGLIGIBLE = 1e-6
# The defects are formed in portions that fit the cache, and are kept if there are few.
_PORTION, _LEAST_STEPS, _MAX_KEPT_ENTRIES = 2**16, 4, 2**22


class Load(NamedTuple):
    """One part of the source: an operator and its arguments, a column a step, with their sizes before cancellation."""

    operator: AffineTable
    values: Array
    sizes: Array


class Defects(NamedTuple):
    """The defects of some steps and their sizes, a column a step."""

    values: Block
    sizes: Array
    sizes_without_A: Array


def are_rounding(values: Block, sizes: Array) -> bool:
    """The check: whether each defect is negligible against its own size."""
    return bool((entry_sizes(values) <= _BACKWARD_ERROR * sizes + UNDERFLOW).all())


class SweepCheck:
    """The defects of a `trajectory` of one column, which `loads` have driven through `dynamics`."""

    def __init__(self, dynamics: Dynamics, trajectory: Trajectory, loads: Sequence[Load]) -> None:
        self.dynamics, self.trajectory = dynamics, trajectory
        self._loads = [load for load in loads if load.operator.terms]
        self._length = max(_LEAST_STEPS, _PORTION // max(dynamics.size, 1))
        self._kept: dict[int, Defects] = {}
        few = dynamics.size * dynamics.steps <= _MAX_KEPT_ENTRIES
        # Fresh memory is dear, and the defects of a large forward sweep are mostly needed once.
        self._keeps = few and (dynamics.system.small or trajectory.transposed)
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
        """The probes of one portion of the steps: a stack of blocks with `count` columns."""
        defects, weights = self._portion(steps.start), side_by_side(opposite.means[steps])
        # The defects of a long sweep are not kept, so this is the time to take the step errors from them.
        moduli = entry_sizes(weights)
        whole, rest = (pairwise_inner(moduli, sizes) for sizes in defects[1:])
        self.step_errors[steps] = ROUNDING * (whole - rest) / (rest + UNDERFLOW)
        if self.dynamics.algebraic:
            # Rows without mass may have no other size than that of A. The condition limits the error in any case.
            for k in steps.start + np.flatnonzero(self.step_errors[steps] > _NEGLIGIBLE):
                self.step_errors[k] = min(self.step_errors[k], ROUNDING * self.dynamics.factors.condition(int(k)))
        return probes_of(defects.values, defects.sizes, side_by_side(self.trajectory.means[steps]), weights, count)

    def probe_source(self, opposite: Trajectory, count: int) -> Source:
        """The source of a sweep that gives `count` guesses at the error of the trajectory."""
        if len(self.portions) == 1:
            return StackedSource(self.probes(self.portions[0], opposite, count))
        held: dict[int, Array] = {}

        def source(k: int) -> Block:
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
        means, old = (laid_out(side_by_side(part[steps]), 'C') for part in (trajectory.means, trajectory.old))
        reach = dynamics.theta * dynamics.widths[steps]
        values = A.apply_terms(means, steps)
        values -= E.apply_terms((means - old) / reach, steps)
        means = abs(means)
        rest = E.magnitude.first @ (means + abs(old)) / reach
        for load in self._loads:
            values += load.operator.apply_terms(load.values[:, steps], steps)
            rest += load.operator.magnitude.apply_each(load.sizes[:, steps], steps)
        if trajectory.transposed:
            # The adjoint has no equations in the Dirichlet rows.
            values = dynamics.system.rows.cleared(values)
        parts = values, (A.magnitude.apply_each(means, steps) + rest), rest
        return Defects(*(laid_out(part, 'F') for part in parts))
