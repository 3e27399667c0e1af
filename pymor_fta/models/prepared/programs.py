"""The dense program of a model at one parameter, prepared for any number of solves."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.limits.full import FullExaminer, response_of
from pymor_fta.discrete.limits.gap import Evidence
from pymor_fta.discrete.limits.margins import Examine, Outcome, certified_control, certified_optimum
from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.discrete.limits.program import Program, Proposal
from pymor_fta.discrete.limits.unit_sweeps import UnitResponse
from pymor_fta.discrete.limits.window import WindowData
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.models.prepared.states import ReducedState
from pymor_fta.models.queries.outputs import DeferredSweep, outputs_of
from pymor_fta.types import Array, Block


class Certificate(Protocol):
    """What the estimator of a reduced model prepares for one problem."""

    @property
    def response(self) -> UnitResponse: ...

    def initial_errors(self) -> tuple[float, Array | float]:
        """`missed` and `leak` of the model's own initial state."""

    def examine(self, state: ReducedState, target_sizes: Array, proposal: Proposal) -> Evidence: ...


class ProgramResult(NamedTuple):
    outcome: Outcome
    window: WindowData
    adjoint: Block
    """The final time adjoint. It means nothing if E is singular."""
    outputs: Array | DeferredSweep


class _Programs:
    """One program for a given previous control, and one for none. Each is built on first use."""

    def __init__(self, problem: LimitedProblem, response: Array) -> None:
        self.problem, self._response = problem, response
        self._programs: dict[bool, Program] = {}

    def program(self, previous: Array | None) -> Program:
        key = previous is not None and self.problem.cost.rates is not None
        if key not in self._programs:
            self._programs[key] = Program(self.problem, self._response, key)
        return self._programs[key]

    def _outcome(
        self, offset: Array, window: WindowData, examine: Examine, certify: bool, control: Array | None
    ) -> Outcome:
        program = self.program(window.previous)
        data = program.data(offset, window.limits, window.previous, window.step)
        if control is None:
            return certified_optimum(program, data, examine, certify)
        return certified_control(program, data, examine, control)


class FullProgram(_Programs):
    """It serves all problems with the operators and the weights of `problem`."""

    def __init__(self, problem: LimitedProblem, adjoint_gain: Callable[[ControlProblem], float]) -> None:
        super().__init__(problem, response_of(problem))
        self._examiner = FullExaminer(adjoint_gain)

    def solve(
        self, problem: LimitedProblem, certify: bool = True, control: Array | None = None, step: int = 0
    ) -> ProgramResult:
        """For the optimum, or for the given `control`. Messages count the steps from `step`."""
        examine, window = partial(self._examiner.examine, problem), WindowData.of(problem, step)
        outcome = self._outcome(problem.offset[:, 0], window, examine, certify, control)
        answer = self._examiner.take_answer()
        if answer is None or answer.candidate is not outcome.proposal:
            answer = Answer(problem, outcome.proposal)
        adjoint = None if problem.dual.algebraic else answer.problem.final_adjoint(outcome.proposal.observation)
        return ProgramResult(outcome, window, adjoint, outputs_of(answer))


class ReducedProgram(_Programs):
    """It serves all states that are combinations of the starts of the `certificate`, and all targets and limits.

    The columns of `final_adjoints` belong to the unit multipliers of the final outputs.
    """

    def __init__(self, problem: LimitedProblem, certificate: Certificate, final_adjoints: Array) -> None:
        matrix, count = certificate.response.matrix, certificate.response.data_columns
        super().__init__(problem, np.ascontiguousarray(matrix[:, count:]))
        self.certificate, self._final_adjoints = certificate, final_adjoints
        self._from_state, self._from_forcing = np.ascontiguousarray(matrix[:, : count - 1]), matrix[:, count - 1].copy()
        self._to_outputs = certificate.response.outputs.reshape(-1, matrix.shape[1])

    def solve(
        self, state: ReducedState, window: WindowData, certify: bool = True, control: Array | None = None
    ) -> ProgramResult:
        """As for the full model."""
        offset = self._from_state.dot(state.coefficients) + (self._from_forcing - window.target)
        examine = partial(self.certificate.examine, state, window.target_sizes)
        outcome = self._outcome(offset, window, examine, certify, control)
        adjoint = self._final_adjoints.dot(outcome.proposal.observation[: self.problem.outputs, None])
        data = np.concatenate([state.coefficients, (1.0,), outcome.proposal.control.T.ravel()])
        return ProgramResult(
            outcome, window, adjoint, self._to_outputs.dot(data).reshape(self.problem.dynamics.steps, -1).T
        )
