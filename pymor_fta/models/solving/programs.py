"""The dense program of a model at one parameter, prepared for any number of solves."""

from collections.abc import Callable

import numpy as np

from pymor_fta.cache import Cache
from pymor_fta.certificates.gap import Evidence, RegionErrors
from pymor_fta.certificates.margins import Examine, Verdict, certified_control, certified_optimum
from pymor_fta.certificates.prepared.certificate import PreparedCertificate
from pymor_fta.certificates.prepared.states import ReducedState
from pymor_fta.certificates.reduced.estimator import ControlEstimator
from pymor_fta.certificates.region_margins import certified_in_region
from pymor_fta.certificates.swept.checked_sweeps import checked
from pymor_fta.certificates.swept.full_model import FullCertificate
from pymor_fta.models.solving.outcome import Outcome
from pymor_fta.optimizers.program import Program, ProgramData
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.optimizers.region_solver import RegionSolver
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.region import Region, free_response
from pymor_fta.stepping.unit_sweeps import UnitResponse, response_of
from pymor_fta.types import Array, NoCertificateError


class _Programs:
    """One program for a given previous control, and one for none. Each is built on first use."""

    def __init__(self, problem: ControlProblem, response: Array, region: Region | None) -> None:
        self.problem, self._response, self.region, self._cache = problem, response, region, Cache()

    def program(self, previous: Array | None) -> Program:
        has_previous = previous is not None and self.problem.cost.rates is not None
        return self._cache.get(has_previous, lambda: Program(self.problem, self._response, has_previous))

    def _verdict(
        self, data: ProgramData, offset: Array, examine: Examine, certify: bool, control: Array | None
    ) -> Verdict:
        program = self.program(data.previous)
        data = program.completed(data, offset)
        if (region := self.region) is not None:
            solver = self._cache.get(program, lambda: RegionSolver(program, region))
            return certified_in_region(solver, data, examine, certify, control)
        if control is None:
            return certified_optimum(program, data, examine, certify)
        return certified_control(program, data, examine, control)


class FullProgram(_Programs):
    """It serves all problems with the operators and the weights of `problem`. Two checked sweeps certify a control."""

    def __init__(self, problem: ControlProblem, adjoint_gain: Callable[[ControlProblem], float]) -> None:
        super().__init__(problem, response_of(problem), Region.of_full_model(problem) if problem.cost.region else None)
        self._certificate = FullCertificate(problem, adjoint_gain)

    def solve(
        self, problem: ControlProblem, certify: bool = True, control: Array | None = None, step: int | None = None
    ) -> Outcome:
        """For the optimum, or for the given `control`. A window of a loop gives its first `step`."""
        last, whole = None, problem.with_region_rows()

        def examine(proposal: Proposal) -> Evidence:
            nonlocal last
            last = checked(whole, lambda _: self._with_region_rows(proposal), certify=True).sweeps
            assert last is not None
            evidence, observed = self._certificate.evidence(last), problem.observed
            if self.region is None:
                return evidence
            parts = evidence.output_floors, evidence.observation[observed:]
            floors, swept = (part.reshape(problem.dynamics.steps, -1) for part in parts)
            region = RegionErrors(floors, swept=swept)
            return evidence._replace(
                observation=evidence.observation[:observed], output_floors=np.zeros(0), region=region
            )

        data = ProgramData.of(problem, step)._replace(start=problem.dynamics.initial)
        data = data if self.region is None else data._replace(free=free_response(problem))
        verdict = self._verdict(data, problem.offset[:, 0], examine, certify, control)
        solved = whole if last is None else last.problem
        observation = self._with_region_rows(verdict.proposal).observation
        adjoint = None if problem.dual.algebraic else solved.final_adjoint(observation)
        return Outcome.swept(solved, verdict, adjoint, last)

    def _with_region_rows(self, proposal: Proposal) -> Proposal:
        """With the multipliers at the ends of the steps in its observation, where the sweeps take them."""
        if self.region is None or proposal.region is None:
            return proposal
        (steps, nodes, outputs), hard, soft = proposal.region
        at_ends = soft.copy()
        np.add.at(at_ends, (steps, outputs), hard * (nodes == self.region.nodes - 1))
        return proposal._replace(observation=np.append(proposal.observation, at_ends))


class ReducedProgram(_Programs):
    """It serves all states that are combinations of the `starts`, and all targets and limits.

    The columns of `final_adjoints` belong to the unit multipliers of the final outputs.
    """

    def __init__(
        self, problem: ControlProblem, estimator: ControlEstimator, starts: Array, final_adjoints: Array
    ) -> None:
        self._starts = starts
        self.certificate: PreparedCertificate | None = None
        try:
            self.certificate = estimator.prepare(problem, starts, final_adjoints)
        except NoCertificateError as error:
            self.obstacle = str(error)
        response = UnitResponse(problem, starts) if self.certificate is None else self.certificate.response
        self.unit_response, matrix, count = response, response.matrix, response.data_columns
        inputs = problem.metric.inputs
        responses = [states[:, count:][:, : (k + 1) * inputs] for k, states in enumerate(response.states)]
        region = Region(problem, responses) if problem.cost.region else None
        super().__init__(problem, np.ascontiguousarray(matrix[:, count:]), region)
        self._from_known, self._to_states = np.ascontiguousarray(matrix[:, :count]), response.states[:, :, :count]
        self._final_adjoints, self._to_outputs = final_adjoints, response.outputs.reshape(-1, matrix.shape[1])

    def own_state(self, coefficients: Array) -> ReducedState:
        """The model's initial state, which has these `coefficients` in the `starts`."""
        return ReducedState(coefficients, *((np.inf, 0.0) if self.certificate is None else self.certificate.initial))

    def solve(
        self, state: ReducedState, data: ProgramData, certify: bool = True, control: Array | None = None
    ) -> Outcome:
        """As for the full model."""

        def examine(proposal: Proposal) -> Evidence:
            if self.certificate is None:
                raise NoCertificateError(self.obstacle)
            return self.certificate.examine(state, data.target_sizes, proposal, disturbance)

        disturbance = data.drive[1:].T.ravel()
        known = np.concatenate([state.coefficients, (1.0,), disturbance])
        offset = self._from_known.dot(known) - data.target
        if self.region is not None:
            data = data._replace(free=self._to_states @ known)
        if self.problem.grid.exact:
            data = data._replace(start=self._starts.dot(state.coefficients)[:, None])
        verdict = self._verdict(data, offset, examine, certify, control)
        adjoint = self._final_adjoints.dot(verdict.proposal.observation[: self.problem.outputs, None])
        inputs = np.concatenate([known, verdict.proposal.control.T.ravel()])
        outputs = self._to_outputs.dot(inputs).reshape(self.problem.dynamics.steps, -1).T
        return Outcome(self.problem, verdict, adjoint, outputs, data.times, data.target)
