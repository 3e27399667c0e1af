"""The program of a full model. Its matrix only finds the control: two checked sweeps certify it."""

from collections.abc import Callable

import numpy as np

from pymor_fta.discrete.cost import FEW_OUTPUTS
from pymor_fta.discrete.gains import terminal_gain
from pymor_fta.discrete.gap.answer import Answer, checked_answer
from pymor_fta.discrete.limits.gap import OUTPUT_ROUND_OFF, Evidence, Sensitivity, running_maximum
from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.discrete.limits.program import Proposal
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.trajectory import no_source
from pymor_fta.solvers.matrices import columns_of
from pymor_fta.solvers.vectors.blocks import zeros
from pymor_fta.types import Array

_METHOD = 'exact duality gap of the full model with the multipliers of its limits, plus the round-off floor'


def response_of(problem: LimitedProblem) -> Array:
    """The matrix from a flat control to the observation."""
    dynamics, inputs = problem.dynamics, problem.metric.inputs
    tables = [dynamics.A, dynamics.B, problem.limiter, *([problem.tracker] if problem.tracked else [])]
    if all(table.steady for table in tables) and not np.ptp(dynamics.widths):
        return _shifted_response(problem)
    blocks = []
    for start in range(0, problem.unknowns, FEW_OUTPUTS):
        units = np.eye(problem.unknowns, min(FEW_OUTPUTS, problem.unknowns - start), -start)
        blocks.append(problem.sweep_observations(*dynamics.driven(units.reshape(dynamics.steps, inputs, -1), False)))
    return np.hstack(blocks)


def _shifted_response(problem: LimitedProblem) -> Array:
    """If nothing depends on time, a later input acts as the first one does, but later."""
    dynamics, steps, inputs = problem.dynamics, problem.dynamics.steps, problem.metric.inputs
    response = np.zeros((len(problem.target), steps * inputs))
    first = np.zeros((len(problem.target), inputs))
    impulse = columns_of(dynamics.B.first)
    for k, mean, new in dynamics.sweep(zeros(dynamics.size, inputs), lambda k: no_source(k) if k else impulse):
        problem.observe_step(k, mean, new, first)
        response[: problem.outputs, (steps - 1 - k) * inputs : (steps - k) * inputs] = dynamics.C.first @ new
    for part in (lambda rows: problem.split(rows)[1], problem.limited_part):
        for delay in range(steps):
            part(response)[delay:, :, delay * inputs : (delay + 1) * inputs] = part(first)[: steps - delay]
    return response


class FullExaminer:
    """Runs the checked sweeps for each proposal. Its problems share their operators and weights, and so their gains."""

    def __init__(self, adjoint_gain: Callable[[ControlProblem], float]) -> None:
        self._adjoint_gain_of = adjoint_gain
        self._gains: tuple[float, float] | None = None
        self._answer: Answer | None = None

    def take_answer(self) -> Answer | None:
        """That of the last proposal."""
        answer, self._answer = self._answer, None
        return answer

    def examine(self, problem: LimitedProblem, proposal: Proposal) -> Evidence:
        answer = self._answer = checked_answer(problem, lambda _: (proposal, None), True)[0]
        penalised = problem.cost.penalises_final
        if self._gains is None:
            plain = ControlProblem(problem.dynamics, problem.cost)
            self._gains = self._adjoint_gain_of(plain), 1.0 if penalised else terminal_gain(plain)
        adjoint_gain, output_gain = self._gains
        with np.errstate(all='ignore'):
            final_adjoint = Sensitivity(adjoint_gain, answer.adjoint_floor(adjoint_gain))
            final_output = Sensitivity(output_gain, 0.0 if penalised else answer.output_floor)
            floors = _output_floors(problem, answer)
        return Evidence(_METHOD, answer.observation, answer.gradient, answer.floor, floors, final_adjoint, final_output)


def _output_floors(problem: LimitedProblem, answer: Answer) -> Array:
    """A probe may pass through zero in one row by chance, so each output keeps its largest error so far."""
    if not problem.limited:
        return np.zeros(0)
    rows = slice(problem.observed, None)
    measured = answer.safety * np.abs(answer.observation_probes[rows]).max(axis=1)
    return running_maximum(measured + OUTPUT_ROUND_OFF * answer.observation_sizes[rows], problem.dynamics.steps)
