"""The one way from a question to its answer: problem, proposal, evidence, gap and solution."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

from pymor.parameters.base import Mu

from pymor_fta.certificates.constants.gains import adjoint_gain
from pymor_fta.certificates.gap import ErrorBounds, no_bounds
from pymor_fta.certificates.reduced.estimator import ControlEstimator
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps, checked
from pymor_fta.certificates.swept.full_model import FullCertificate, bounds_of_control
from pymor_fta.linalg.blocks import zeros
from pymor_fta.linalg.vectors import to_vectors
from pymor_fta.models.base import ControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing import arguments
from pymor_fta.models.posing.limits import refuse_unproven
from pymor_fta.models.solution import ControlSolution
from pymor_fta.models.solving.by_projection import projected_outcome
from pymor_fta.models.solving.outcome import Outcome, warn_if_worthless
from pymor_fta.models.solving.programs import FullProgram
from pymor_fta.optimizers.continuous_adjoint import ContinuousAdjointProblem
from pymor_fta.optimizers.optimum import find_optimum, takes_one_sweep
from pymor_fta.optimizers.program import check_size
from pymor_fta.optimizers.proposal import Proposal, evaluated
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.stepping.cost import Cost
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.system import System
from pymor_fta.types import Array, Block, MuLike

_OF_REDUCED_SYSTEM = 'These bounds refer to the reduced system that the cost was put on, and not to its full model'
_NO_MINIMISER = "adjoint='continuous' does not minimise the discrete cost. Use the default, or certify the control."


class PipelineModel(ControlModel):
    """Leads along that way for a full model. A reduced one replaces some of the steps."""

    system: LTVModel
    adjoint: str
    discrete_system: System
    discrete_cost: Cost
    # A reduced model sets its own before it calls `__init__`.
    error_estimator: Any = None

    def _outcome(self, mu: MuLike, certify: bool, control: Array | None = None) -> Outcome:
        """For the optimum, or for the given `control`."""
        cost, grid = self.discrete_cost, self.system.time_grid
        if cost.needs_program:
            check_size(cost, grid.steps, isinstance(self.error_estimator, ControlEstimator), grid.exact)
            problem = self.problem_at(mu)
        elif control is not None:
            problem = self.problem_at(mu, discrete=True, refine=False)
        elif self.minimises_steps:
            problem = self._quick_problem(mu)
        else:
            return self._by_continuous_adjoint(mu, certify)
        if problem.dynamics.projects:
            if outcome := self.by_projection(problem, certify, control):
                return outcome
            problem = problem.refined()
        return (self._by_program if cost.needs_program else self.by_sweeps)(problem, certify, control)

    def by_sweeps(self, problem: ControlProblem, certify: bool = True, control: Array | None = None) -> Outcome:
        """For a variant of the model's problem that needs neither a program nor a projection.

        :meta private:
        """
        propose = self._propose if control is None else partial(evaluated, control=control)
        problem, proposal, sweeps = checked(problem, propose, certify)
        adjoint = self.adjoint_of(problem, proposal)
        bounds = None if sweeps is None else self._bounds(sweeps, adjoint)
        return Outcome.of(problem, proposal, adjoint, bounds, sweeps)

    def by_projection(
        self, problem: ControlProblem, certify: bool, control: Array | None = None, step: int | None = None
    ) -> Outcome | None:
        """For a large variant of the model's problem in exact steps. None where its `refined` twin serves better.

        :meta private:
        """
        plain = not certify and control is None and not problem.cost.needs_program
        if plain and takes_one_sweep(problem) and not (proposal := self._propose(problem)).doubtful:
            return Outcome.of(problem, proposal, self.adjoint_of(problem, proposal))
        return projected_outcome(problem, self.adjoint_gain(problem), certify, control, step)

    def _by_program(self, problem: ControlProblem, certify: bool, control: Array | None) -> Outcome:
        return FullProgram(problem, self.adjoint_gain).solve(problem, certify, control)

    def _by_continuous_adjoint(self, mu: MuLike, certify: bool) -> Outcome:
        problem = cast(ContinuousAdjointProblem, self.problem_at(mu))
        proposal, bounds = problem.optimum(), no_bounds(_NO_MINIMISER) if certify else None
        return Outcome.of(problem, proposal, self.adjoint_of(problem, proposal), bounds)

    def solution_of(self, outcome: Outcome) -> ControlSolution:
        """:meta private:"""
        problem, (proposal, cost, bounds, unproven, *_), dual = outcome.problem, outcome.verdict, outcome.problem.dual
        if unproven:
            refuse_unproven(problem.mu, unproven)
        if bounds is not None and self._of_reduced_system:
            bounds = replace(bounds, method=f'{_OF_REDUCED_SYSTEM}: {bounds.method}')
        adjoint = partial(to_vectors, self.solution_space, outcome.adjoint)
        return ControlSolution(
            times=outcome.times.copy(),
            control=proposal.control,
            control_norm=math.sqrt(proposal.coordinates.dot(proposal.coordinates)),
            cost=cost,
            final_output=proposal.observation[: problem.outputs] + outcome.target[: problem.outputs],
            final_time_adjoint=dual.missing_final_adjoint if dual.algebraic else adjoint,
            bounds=bounds,
            outputs=cast(Array, outcome.outputs),
        )

    def optimize_quietly(self, mu: Mu) -> ControlSolution:
        """As `optimize`, for a caller that judges the bound itself.

        :meta private:
        """
        with single_blas_thread():
            return self.solution_of(self._outcome(mu, True))

    # The steps that those share.

    def problem_at(self, mu: MuLike, discrete: bool = False, refine: bool | None = None) -> ControlProblem:
        """The discrete problem at `mu`. `refine` is as for `Dynamics`.

        :meta private:
        """
        kind = ControlProblem if discrete or self.minimises_steps else ContinuousAdjointProblem
        dynamics = Dynamics(self.discrete_system, arguments.parse_mu(self.parameters, mu), refine)
        return kind(dynamics, self.discrete_cost)

    def _quick_problem(self, mu: MuLike) -> ControlProblem:
        """With all shortcuts to the optimum. The check of its sweeps decides whether they stand."""
        return self.problem_at(mu, refine=False)

    def _propose(self, problem: ControlProblem) -> Proposal:
        return find_optimum(problem)

    def _bounds(self, sweeps: CheckedSweeps, adjoint: Block) -> ErrorBounds:
        return sweeps.bounds(FullCertificate(sweeps.problem, self.adjoint_gain).evidence(sweeps))

    def adjoint_of(self, problem: ControlProblem, proposal: Proposal) -> Block:
        """The final time adjoint that belongs to the proposal, in the model's own space. Zero if there is none.

        :meta private:
        """
        if problem.dual.algebraic:
            return zeros(problem.dual.size, 1)
        return problem.final_adjoint(proposal.observation)

    def _warn_if_worthless(self, outcome: Outcome, solution: ControlSolution) -> None:
        problem, (proposal, _, bounds, *_) = outcome.problem, outcome.verdict
        sweeps = None if self.discrete_cost.needs_program else outcome.sweeps
        if bounds is None and proposal.doubtful:
            bounds = bounds_of_control(sweeps := CheckedSweeps(problem, proposal))
        if bounds is not None and self.minimises_steps:
            warn_if_worthless(problem.mu, solution, bounds, sweeps)

    def adjoint_gain(self, problem: ControlProblem) -> float:
        """‖Z‖ of the model's own system.

        :meta private:
        """
        final = self.discrete_cost.final
        if self.system.discrete_system.E.constant and final.operator.constant and final.weight.constant:
            return self.discrete_cost.cache.get('adjoint gain', lambda: adjoint_gain(problem))
        return adjoint_gain(problem)

    @property
    def minimises_steps(self) -> bool:
        """Whether the adjoint is that of the steps. In exact steps, the continuous one is.

        :meta private:
        """
        return self.adjoint == 'discrete' or self.system.time_grid.exact

    @property
    def _of_reduced_system(self) -> bool:
        """Whether the problem that the bounds refer to was posed on a projection of the user's system."""
        return self.system.discrete_system.projected
