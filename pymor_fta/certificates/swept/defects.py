"""What a computed trajectory leaves of each step, and how much of that may itself be rounding.

The defect of step k is r_k = A_k x̄_k + s_k − E (x̄_k − x_{k−1}) / θτ_k for the source s_k. Its size is the same sum with
envelopes for the operators and absolute values for the vectors. Both scale alike with the units of a row. In an exact
step, x̄_k is the mean over the step, and the rate is (x_k − x_{k−1}) / τ_k.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from pymor_fta.linalg.blocks import entry_sizes, pairwise_inner, probes_of, side_by_side, zeros
from pymor_fta.operators.affine import AffineTable
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.theta_steps import ThetaSteps
from pymor_fta.stepping.trajectory import Source, StackedSource, Trajectory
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
    """The defects of some `steps` and their sizes, a column a step."""

    steps: slice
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
        self._slices = [slice(start, start + self._length) for start in range(0, dynamics.steps, self._length)]
        few = dynamics.size * dynamics.steps <= _MAX_KEPT_ENTRIES
        self._kept = list(map(self._compute, self._slices)) if few else []

    def portions(self) -> Iterator[Defects]:
        """The defects of all steps, a few at a time."""
        return map(self._portion, range(len(self._slices)))

    def passes(self) -> bool:
        """Whether every row of every step is met to rounding."""
        return all(are_rounding(part.values, part.sizes) for part in self.portions())

    def step_errors(self, opposite: Trajectory) -> Array:
        """What rounding in A may change of each state, relative to that state, as the `opposite` sweep weighs it."""
        errors = np.empty(self.dynamics.steps)
        for steps, _, sizes, sizes_without_A in self.portions():
            moduli = entry_sizes(side_by_side(opposite.means[steps]))
            whole, rest = pairwise_inner(moduli, sizes), pairwise_inner(moduli, sizes_without_A)
            errors[steps] = ROUNDING * (whole - rest) / (rest + UNDERFLOW)
        if self.dynamics.algebraic:
            # Rows without mass may have no other size than that of A. The condition limits the error in any case.
            for k in np.flatnonzero(errors > _NEGLIGIBLE).tolist():
                errors[k] = min(errors[k], ROUNDING * cast(ThetaSteps, self.dynamics.scheme).condition(k))
        return errors

    def probes(self, defects: Defects, opposite: Trajectory, count: int) -> Array:
        """Guesses at the exact `defects`: a stack of blocks with `count` columns."""
        own, other = (side_by_side(part.means[defects.steps]) for part in (self.trajectory, opposite))
        return probes_of(defects.values, defects.sizes, own, other, count)

    def probe_source(self, opposite: Trajectory, count: int) -> Source:
        """The source of a sweep that gives `count` guesses at the error of the trajectory."""

        @lru_cache(1)
        def stack(index: int) -> Array:
            return self.probes(self._portion(index), opposite, count)

        if len(self._slices) == 1:
            return StackedSource(stack(0))
        return lambda k: stack(k // self._length)[k % self._length]

    def _portion(self, index: int) -> Defects:
        return self._kept[index] if self._kept else self._compute(self._slices[index])

    def _compute(self, steps: slice) -> Defects:
        dynamics, trajectory = self.dynamics, self.trajectory
        E, A = dynamics.operators(trajectory.transposed)
        means, old = (side_by_side(part[steps]) for part in (trajectory.means, trajectory.old))
        reach, ends = dynamics.theta * dynamics.widths[steps], means
        sources = [load.operator.apply_terms(load.values[:, steps], steps) for load in self._loads]
        if dynamics.grid.exact:
            ends = side_by_side(trajectory.new[steps])
            if not trajectory.transposed:
                stack = sum(sources, 0 * old).T[:, :, None]
                means = side_by_side(
                    dynamics.exact_steps.windows(trajectory.old[steps], stack, False, 1, steps.start)[0]
                )
        values = A.apply_terms(means, steps)
        values -= E.apply_terms((ends - old) / reach, steps)
        ends = abs(ends)
        # An oscillation may cancel in the mean of an exact step.
        means = abs(means) + ends if dynamics.grid.exact else ends
        rest = E.magnitude.first @ (ends + abs(old)) / reach
        for load, source in zip(self._loads, sources, strict=True):
            values += source
            rest += load.operator.magnitude.apply_each(load.sizes[:, steps], steps)
        if trajectory.transposed:
            # The adjoint has no equations in the Dirichlet rows.
            values = dynamics.system.rows.cleared(values)
        sizes = A.magnitude.apply_each(means, steps) + rest
        return Defects(steps, values, sizes, rest)


def forward_check(problem: ControlProblem, proposal: Proposal) -> SweepCheck:
    dynamics, control, drive = problem.dynamics, proposal.control, problem.dynamics.drive
    loads = [Load(dynamics.B, control, np.abs(control)), Load(dynamics.forcing, drive, np.abs(drive))]
    return SweepCheck(dynamics, proposal.states(problem), loads)


def backward_check(problem: ControlProblem, proposal: Proposal) -> SweepCheck:
    dual, (weighted, sizes) = problem.dual, _weighted_multiplier(problem, proposal)
    pairs = zip(problem.adjoint_loads(weighted), problem.adjoint_loads(sizes, envelopes=True), strict=True)
    loads = [Load(operator, path[:, :, 0].T, size[:, :, 0].T) for (operator, path), (_, size) in pairs]
    if dual.algebraic and problem.cost.penalises_final:
        last_step = np.eye(1, dual.steps, dual.steps - 1) / dual.widths
        final, final_sizes = weighted[: problem.outputs] * last_step, sizes[: problem.outputs] * last_step
        loads.append(Load(dual.C.T, final, final_sizes))
    return SweepCheck(dual, proposal.adjoints(problem), loads)


def terminal_defect(problem: ControlProblem, proposal: Proposal, adjoint: Block) -> tuple[Block, Array]:
    """CᵀWλ − Eᵀφ for the final time `adjoint` φ, and its size. With a singular E the last step has both."""
    dual = problem.dual
    if dual.algebraic:
        return (nothing := zeros(dual.size, 1)), entry_sizes(nothing)
    load, size = (part[: problem.outputs] for part in _weighted_multiplier(problem, proposal))
    values = dual.C.T.first @ load - dual.E.T.first @ adjoint
    sizes = dual.C.T.magnitude.first @ size + dual.E.T.magnitude.first @ abs(adjoint)
    return dual.system.rows.cleared(values), sizes


def _weighted_multiplier(problem: ControlProblem, proposal: Proposal) -> tuple[Array, Array]:
    """Wλ, and its size before cancellation."""
    multiplier = proposal.observation[:, None]
    return problem.weigh(multiplier), problem.weigh(np.abs(multiplier), envelopes=True)
