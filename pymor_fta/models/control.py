"""The optimal control problem."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_fta.discrete.continuous_adjoint import ContinuousAdjointProblem
from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.gains import adjoint_gain
from pymor_fta.discrete.gap.answer import Answer, checked_answer
from pymor_fta.discrete.gap.bounds import ErrorBounds, without_final_adjoint
from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.discrete.many_inputs.coupled_limits import nearest_feasible
from pymor_fta.discrete.optimum import find_optimum
from pymor_fta.discrete.problem import Candidate, ControlProblem
from pymor_fta.discrete.trajectory import no_source
from pymor_fta.discrete.weights import ControlMetric
from pymor_fta.messages import counted
from pymor_fta.models import arguments
from pymor_fta.models.base import ControlModel
from pymor_fta.models.cost import Tracking, as_terminal_weight, as_tracking, check_cost, split_cost
from pymor_fta.models.full_bounds import full_bounds, warn_of_bounds, warn_of_rounding
from pymor_fta.models.limits import OutputLimits, as_limits, as_output_limits, check_within, refuse_unproven
from pymor_fta.models.ltv import LTVModel, describe_sizes
from pymor_fta.models.model_map import ModelMap
from pymor_fta.models.new_data import changed_arguments, dropped_operators
from pymor_fta.models.prepared.programs import FullProgram, ProgramResult
from pymor_fta.models.queries.gradient import cost_gradient
from pymor_fta.models.queries.outputs import DeferredSweep, outputs_of
from pymor_fta.models.solution import ControlSolution
from pymor_fta.solvers.threads import single_blas_thread
from pymor_fta.solvers.vectors.blocks import zeros
from pymor_fta.solvers.vectors.native import to_vectors
from pymor_fta.types import Array, Block, LimitsLike, MuLike, OperatorLike

_OF_REDUCED_SYSTEM = 'These bounds refer to the reduced system that the cost was put on, and not to its full model'


class OptimalControlModel(ControlModel):
    """Minimise ½ (C x_K − y_T)ᵀ W (C x_K − y_T) + ½ Σ τ_k u_kᵀ R_k u_k, plus an optional tracking cost.

    As a pyMOR model, `solve` gives the final time adjoint and `output` the final output of shape (p, 1). Their
    estimates are arrays of one bound. Weights and targets take the forms that the operators of `LTVModel` take, and
    expressions in them use the system's parameters.

    E may be singular if θ = 1. Such a model has no final time adjoint, so `solve` raises, but all else works.

    Parameters
    ----------
    system
        The `LTVModel`.
    control_weight
        The symmetric positive definite R(μ,t) of shape (m, m). With many inputs give a sparse matrix, which stays one.
    target_output, target_state
        y_T(μ), or a state x_T(μ) with y_T = C x_T. With neither there is no terminal cost.
    terminal_weight
        The symmetric positive semidefinite W(μ) of shape (p, p). It needs a target, and defaults to the identity.
    tracking
        A `Tracking` cost.
    control_bounds
        A pair (lower, upper). Each is None, a number, or an array (m) or (m, K). R must then be diagonal or
        a sparse matrix.
    output_limits
        `OutputLimits`, hard or soft.
    rate_limits
        As `control_bounds`, for the rates (u_k − u_{k−1}) / τ_k. A control keeps them up to rounding.
    rate_weight
        The symmetric positive semidefinite S(μ,t) of shape (m, m). The cost gains ½ Σ τ_k rateᵀ S rate.
    previous_control
        u₀, a number or an array (m). Without it the first step has no rate.
    adjoint
        'continuous' discretises the continuous adjoint equation, as Kleikamp and Renelt's code does. The control then
        does not minimise the discrete cost, and has no bound.

    Examples
    --------
    >>> from pymor_fta import TimeGrid
    >>> integrator = LTVModel([[0]], [[1]], [[1]], time_grid=TimeGrid.uniform(1, 2))
    >>> solution = OptimalControlModel(integrator, control_weight=1, target_output=1).optimize()
    >>> solution.control.round(12), round(solution.cost, 12), solution.bounds.control < 1e-9
    (array([[0.5, 0.5]]), 0.25, True)
    """

    # A reduced model sets its own before it calls `__init__`.
    error_estimator: Any = None

    def __init__(
        self,
        system: LTVModel,
        *,
        control_weight: OperatorLike,
        target_output: OperatorLike | None = None,
        target_state: OperatorLike | None = None,
        terminal_weight: OperatorLike | None = None,
        tracking: Tracking | None = None,
        control_bounds: LimitsLike = None,
        output_limits: OutputLimits | None = None,
        rate_limits: LimitsLike = None,
        rate_weight: OperatorLike | None = None,
        previous_control: ArrayLike | None = None,
        adjoint: Literal['discrete', 'continuous'] = 'discrete',
        name: str | None = None,
    ) -> None:
        if not isinstance(system, LTVModel):
            raise ValueError(f'system must be an LTVModel, but is a {type(system).__name__}. See LTVModel.from_model.')
        if target_output is not None and target_state is not None:
            raise ValueError('Give target_output or target_state, but not both.')
        declared, inputs, outputs = system.parameters, system.B.source, system.C.range
        has_target = target_output is not None or target_state is not None
        self.system, self.adjoint = system, adjoint
        self.control_weight = arguments.as_operator(control_weight, 'control_weight', inputs, inputs, declared)
        self.terminal_weight = as_terminal_weight(terminal_weight, system, has_target)
        self.target_output, self.target_state = (
            None if value is None else arguments.as_vector(value, key, space, declared, timeless=True)
            for key, value, space in (
                ('target_output', target_output, outputs),
                ('target_state', target_state, system.solution_space),
            )
        )
        self.tracking = as_tracking(tracking, system)
        self.control_bounds = as_limits(control_bounds, 'control_bounds', system)
        self.rate_limits = as_limits(rate_limits, 'rate_limits', system)
        self.rate_weight = (
            None if rate_weight is None else arguments.as_operator(rate_weight, 'rate_weight', inputs, inputs, declared)
        )
        self.previous_control = (
            None if previous_control is None else arguments.as_entries(previous_control, 'previous_control', inputs.dim)
        )
        self.output_limits = as_output_limits(output_limits, system)
        names = ('control_weight', 'terminal_weight', 'target_output', 'target_state', 'rate_weight')
        operators = {key: getattr(self, key) for key in names}
        operators['output_limits.operator'] = self.output_limits and self.output_limits.operator
        operators |= {f'tracking.{key}': part for key, part in (vars(self.tracking) if self.tracking else {}).items()}
        self.parameters = arguments.collect_parameters(declared, operators)
        self.solution_space, self.dim_output = self._spaces()
        self.discrete_cost = split_cost(self)
        self._constant_adjoint_gain: float | None = None
        self._dropped_operators: frozenset[str] = frozenset()
        check_cost(self)
        products = system.products if self.solution_space == system.solution_space else None
        super().__init__(0, products, self.error_estimator, system.visualizer, name or type(self).__name__)

    def optimize(self, mu: MuLike = None, certify: bool = True) -> ControlSolution:
        """The optimal control at `mu`. With `certify=False` its bounds are not computed.

        Hard limits are proven even then, and a `ValueError` says so if they cannot be. A full model warns if
        the bound on the control exceeds the control.
        """
        with single_blas_thread():
            if self.discrete_cost.needs_program:
                return self.warn_if_worthless(self._program_solution(mu, certify), mu)
            return self._optimal_solution(*self._optimal_answer(mu, certify), certify)

    def certify(self, control: ArrayLike, mu: MuLike = None) -> ControlSolution:
        """The cost, the final output and the bounds of a feasible `control` of shape (m, K), wherever it came from.

        A control that is not proven to keep hard `output_limits` gets infinite bounds.
        """
        control = self._as_control(control)
        if self.control_bounds is not None:
            check_within(self.control_bounds, control)

        def evaluate(problem: ControlProblem) -> tuple[Candidate, Block]:
            candidate = problem.candidate(control)
            return candidate, self.adjoint_of(problem, candidate)

        with single_blas_thread():
            if self.discrete_cost.needs_program:
                return self._program_solution(mu, True, control)
            return self._solution(*checked_answer(self.problem_at(mu, True, refine=False), evaluate, True), True)

    def cost_gradient(self, mu: MuLike = None) -> dict[str, Array]:
        """The derivative of `optimize(mu).cost`, as an array for each parameter. It has no bound.

        It comes from the adjoint, for about the price of one `optimize`, however many parameters there are.
        """
        mu = arguments.parse_mu(self.parameters, mu)
        with single_blas_thread():
            return cost_gradient(self, mu, self._optimal_answer(mu, True)[0] if self._minimises_cost else None)

    def control_from_adjoint(self, final_time_adjoint: VectorArray, mu: MuLike = None) -> Array:
        """The feasible control of shape (m, K) that a final time adjoint in the model's own space determines."""
        adjoint = arguments.as_column(final_time_adjoint, 'final_time_adjoint', self.solution_space, self._adjoint_rows)
        with single_blas_thread():
            return self._control_of_adjoint(self.problem_at(mu), adjoint)

    def control_norm(self, control: ArrayLike, mu: MuLike = None) -> float:
        """(Σ τ uᵀRu)^½ for an array (m, K). The bounds measure the error of a control in this norm."""
        metric = self._metric(arguments.parse_mu(self.parameters, mu))
        return float(np.linalg.norm(metric.coordinates(self._as_control(control))))

    def targets(self, mu: MuLike = None) -> tuple[Array | None, Array | None]:
        """The target y_T of shape (p) and the tracked path of shape (q, K). Each is None if the cost has none."""
        problem = self.problem_at(mu)
        final, path = problem.split(problem.target.copy())
        return final[:, 0] if self.discrete_cost.penalises_final else None, path[:, :, 0].T if self.tracking else None

    @property
    def gramian(self) -> Operator:
        """The map Λ(μ) from a final time adjoint to −x_K, for its unbounded control, x₀ = 0 and no forcing."""
        transposed = (
            self._apply_gramian_transposed if type(self) is OptimalControlModel and self.adjoint == 'discrete' else None
        )
        return ModelMap(
            self._apply_gramian,
            self.system.solution_space,
            self.solution_space,
            self.parameters,
            True,
            transposed,
            'Gramian',
            (self.system.discrete_system.rows.size, self._adjoint_rows),
        )

    def with_(self, new_type: type | None = None, **kwargs: object) -> Self:
        """A copy with other arguments, as in pyMOR. A `time_grid` goes to the system.

        A new `Tracking` or new `OutputLimits` without an operator keep the one that the model has. Limits that vary in
        time have to be given again with another grid. One kind of terminal target replaces the other.
        """
        model = super().with_(new_type, **changed_arguments(self, kwargs, self._dropped_operators))
        model._dropped_operators = dropped_operators(self, model, self._dropped_operators)  # noqa: SLF001
        return model

    # Reduced models replace the following steps.

    def _spaces(self) -> tuple[VectorSpace, int]:
        """The space of the final time adjoint, and the number of outputs."""
        return self.system.solution_space, self.system.dim_output

    @property
    def _adjoint_rows(self) -> int:
        """The rows of a block of vectors of the model's own space."""
        return self.system.discrete_system.rows.size

    def problem_at(self, mu: MuLike, discrete: bool = False, refine: bool | None = None) -> ControlProblem:
        """The discrete problem at `mu`. `refine` is as for `Dynamics`.

        :meta private:
        """
        kind = ControlProblem if discrete or self.adjoint == 'discrete' else ContinuousAdjointProblem
        return kind(
            Dynamics(self.system.discrete_system, arguments.parse_mu(self.parameters, mu), refine), self.discrete_cost
        )

    def _solve_program(self, problem: LimitedProblem, certify: bool, control: Array | None) -> ProgramResult:
        return self.full_program(problem).solve(problem, certify, control)

    def _optimum(self, problem: ControlProblem) -> tuple[Candidate, Block]:
        candidate = problem.optimum() if isinstance(problem, ContinuousAdjointProblem) else find_optimum(problem)
        return candidate, self.adjoint_of(problem, candidate)

    def adjoint_of(self, problem: ControlProblem, candidate: Candidate) -> Block:
        """The final time adjoint that belongs to the candidate, in the model's own space. Zero if there is none.

        :meta private:
        """
        if problem.dual.algebraic:
            return zeros(self._adjoint_rows, 1)
        return problem.final_adjoint(candidate.observation)

    def _final_adjoints(self, problem: ControlProblem, adjoints: Block) -> Block:
        """Where the backward sweep starts, for vectors of the model's own space."""
        return adjoints

    def _as_vectors(self, adjoint: Block) -> Any:
        return to_vectors(self.solution_space, adjoint)

    def _final_output(self, output: Array) -> Any:
        return output

    def _outputs(self, outputs: Array | DeferredSweep) -> Any:
        return outputs

    @property
    def _minimises_cost(self) -> bool:
        """Whether the control is the optimum of the model's own discrete problem."""
        return self.adjoint == 'discrete'

    def _bounds(self, answer: Answer, adjoint: Block) -> ErrorBounds:
        return full_bounds(answer, self._adjoint_gain)

    def _optimal_solution(self, answer: Answer, adjoint: Block, certify: bool) -> ControlSolution:
        """The solution, with a warning if rounding may have made it worthless."""
        solution = self._solution(answer, adjoint, certify)
        if self.adjoint == 'discrete' and (certify or answer.candidate.doubtful):
            warn_of_rounding(answer, solution.control_norm)
        return solution

    def warn_if_worthless(self, solution: ControlSolution, mu: MuLike) -> ControlSolution:
        """For a solution of the dense program.

        :meta private:
        """
        warn_of_bounds(solution, arguments.parse_mu(self.parameters, mu))
        return solution

    @property
    def _of_reduced_system(self) -> bool:
        """Whether the problem that the bounds refer to was posed on a projection of the user's system."""
        return self.system.discrete_system.projected

    # The rest serves all models.

    def optimize_quietly(self, mu: Mu) -> ControlSolution:
        """As `optimize`, for a caller that judges the bound itself.

        :meta private:
        """
        with single_blas_thread():
            if self.discrete_cost.needs_program:
                return self._program_solution(mu, True)
            return self._solution(*self._optimal_answer(mu, True), True)

    def optimize_problem(self, problem: ControlProblem) -> ControlSolution:
        """The optimum of a variant of the model's problem that needs no program.

        :meta private:
        """
        return self._solution(*checked_answer(problem, self._optimum, True), True)

    def full_program(self, problem: LimitedProblem) -> FullProgram:
        """:meta private:"""
        return FullProgram(problem, self._adjoint_gain)

    def solution_of(self, problem: LimitedProblem, result: ProgramResult) -> ControlSolution:
        """For the `result` of a program that has the operators of `problem`.

        :meta private:
        """
        ((proposal, cost, bounds, unproven), window, adjoint, outputs), dual = result, problem.dual
        if unproven:
            refuse_unproven(problem.mu, unproven)
        if bounds is not None and dual.algebraic:
            bounds = without_final_adjoint(bounds)
        final = partial(to_vectors, self.solution_space, adjoint)
        return ControlSolution(
            times=window.times.copy(),
            control=proposal.control,
            control_norm=math.sqrt(proposal.coordinates.dot(proposal.coordinates)),
            cost=cost,
            final_output=self._final_output(proposal.observation[: problem.outputs] + window.target[: problem.outputs]),
            final_time_adjoint=dual.missing_final_adjoint if dual.algebraic else final,
            bounds=self._labelled(bounds),
            outputs=self._outputs(outputs),
        )

    def _labelled(self, bounds: ErrorBounds | None) -> ErrorBounds | None:
        if bounds is None or not self._of_reduced_system:
            return bounds
        return replace(bounds, method=f'{_OF_REDUCED_SYSTEM}: {bounds.method}')

    def _limited_problem(self, mu: MuLike) -> LimitedProblem:
        dynamics = Dynamics(self.system.discrete_system, arguments.parse_mu(self.parameters, mu))
        return LimitedProblem(dynamics, self.discrete_cost)

    def _program_solution(self, mu: MuLike, certify: bool, control: Array | None = None) -> ControlSolution:
        problem = self._limited_problem(mu)
        return self.solution_of(problem, self._solve_program(problem, certify, control))

    def _optimal_answer(self, mu: MuLike, certify: bool) -> tuple[Answer, Block]:
        """With a program, its problem is a `LimitedProblem`, and its candidate a `Proposal` with all multipliers."""
        if self.discrete_cost.needs_program:
            result = self._solve_program(limited := self._limited_problem(mu), False, None)
            return Answer(limited, result.outcome.proposal), result.adjoint
        if self.adjoint == 'continuous':
            candidate, adjoint = self._optimum(problem := self.problem_at(mu))
            return Answer(problem, candidate), adjoint
        return checked_answer(self.problem_at(mu, refine=False), self._optimum, certify)

    def _solution(self, answer: Answer, adjoint: Block, certify: bool) -> ControlSolution:
        problem, candidate, dual = answer.problem, answer.candidate, answer.problem.dual
        control_norm = float(np.linalg.norm(candidate.coordinates))
        bounds = self._labelled(self._bounds(answer, adjoint) if certify else None)
        final = dual.missing_final_adjoint if dual.algebraic else self._as_vectors(adjoint)
        return ControlSolution(
            times=problem.dynamics.system.grid.stages.copy(),
            control=candidate.control,
            control_norm=control_norm,
            cost=(problem.norm(candidate.observation) ** 2 + control_norm**2) / 2,
            final_output=self._final_output(problem.final_output(candidate)),
            final_time_adjoint=final,
            bounds=bounds,
            outputs=self._outputs(outputs_of(answer)),
        )

    def _controls(self, problem: ControlProblem, adjoints: Block) -> Array:
        problem.dual.require_final_adjoint()
        return -problem.gradient(self._final_adjoints(problem, adjoints), no_source)

    def _control_of_adjoint(self, problem: ControlProblem, adjoint: Block) -> Array:
        problem.dual.require_final_adjoint()
        if self.tracking is not None:
            raise ValueError('With tracking, the final time adjoint does not determine the control. Use optimize.')
        if self.discrete_cost.needs_program:
            raise ValueError(
                'With output_limits or rates, the final time adjoint does not determine the control. Use optimize.'
            )
        coordinates = self._controls(problem, adjoint)[:, 0]
        if problem.cost.has_coupled_limits:
            return nearest_feasible(problem, coordinates)
        return problem.feasible_control(coordinates)

    def _apply_gramian(self, adjoints: Block, mu: Mu) -> Block:
        problem = self.problem_at(mu)
        return -problem.final_state(self._controls(problem, adjoints))

    def _apply_gramian_transposed(self, functionals: Block, mu: Mu) -> Block:
        problem = self.problem_at(mu)
        states = -problem.final_state(self._controls(problem, problem.dual.adjoint_state(functionals)))
        return problem.dynamics.E.first @ states

    def _adjoint_gain(self, problem: ControlProblem) -> float:
        if self._constant_adjoint_gain is not None:
            return self._constant_adjoint_gain
        gain, final = adjoint_gain(problem), self.discrete_cost.final
        if self.system.discrete_system.E.constant and final.operator.constant and final.weight.constant:
            self._constant_adjoint_gain = gain
        return gain

    def _as_control(self, control: ArrayLike) -> Array:
        return arguments.as_signal(control, 'control', self.system.dim_input, self.system.time_grid.steps)

    def _metric(self, mu: Mu) -> ControlMetric:
        return self.discrete_cost.metric_at(mu, self.system.time_grid)

    def _describe(self) -> str:
        return counted(self.system.order, 'state')

    def __repr__(self) -> str:
        sizes = f'{self._describe()}, {describe_sizes(self.system, self.dim_output)}'
        extras = ', tracking' * (self.tracking is not None) + ', bounded' * (self.control_bounds is not None)
        extras += ', limited outputs' * (self.output_limits is not None) + ', rates' * bool(self.discrete_cost.rates)
        return f'<{self.name}: {sizes}{extras}, parameters {dict(self.parameters)}>'
