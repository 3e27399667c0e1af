"""The optimal control problem."""

from typing import Literal, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps, checked
from pymor_fta.messages import counted
from pymor_fta.models.ltv import LTVModel, describe_sizes
from pymor_fta.models.posing import arguments
from pymor_fta.models.posing.changes import changed_arguments, dropped_operators
from pymor_fta.models.posing.cost_arguments import (
    Tracking,
    as_disturbance,
    as_path,
    as_terminal_weight,
    as_tracking,
    check_cost,
    split_cost,
)
from pymor_fta.models.posing.limits import OutputLimits, as_limits, as_output_limits, check_within
from pymor_fta.models.solution import ControlSolution
from pymor_fta.models.solving.cost_gradient import Optimum, cost_gradient
from pymor_fta.models.solving.pipeline import PipelineModel
from pymor_fta.models.sweep_operator import SweepOperator
from pymor_fta.operators.splitting import to_affine
from pymor_fta.optimizers.coupled_limits import nearest_feasible
from pymor_fta.optimizers.proposal import feasible_control
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.trajectory import no_source
from pymor_fta.types import Array, Block, LimitsLike, MuLike, OperatorLike


class OptimalControlModel(PipelineModel):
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
        It may be 0 if there is a `rate_weight` S and a `previous_control`. The bounds then hold for the rates of the
        error in the norm of S, and for the error itself with R = S / 2T², where T is the horizon.
    target_output, target_state
        y_T(μ), or a state x_T(μ) with y_T = C x_T. With neither there is no terminal cost.
    terminal_weight
        The symmetric positive semidefinite W(μ) of shape (p, p). It needs a target, and defaults to the identity.
    tracking
        A `Tracking` cost.
    control_bounds
        A pair (lower, upper). Each is None, a number, an expression in `t`, or an array (m) or (m, K). R must then be
        diagonal or a sparse matrix.
    output_limits
        `OutputLimits`, hard or soft.
    rate_limits
        As `control_bounds`, for the rates (u_k − u_{k−1}) / τ_k. A control keeps them up to rounding.
    rate_weight
        The symmetric positive semidefinite S(μ,t) of shape (m, m). The cost gains ½ Σ τ_k rateᵀ S rate.
    previous_control
        u₀, a number or an array (m). Without it the first step has no rate.
    disturbance
        The known w(μ,t) of a system with `disturbances`: a vector (d), or a table (d, K) with a column for each step.
    control_target
        A v(μ,t) of the same forms, with m rows. The cost then weighs u − v.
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
        disturbance: OperatorLike | None = None,
        control_target: OperatorLike | None = None,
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
        self.disturbance = as_disturbance(disturbance, system)
        self.control_target = (
            None
            if control_target is None
            else as_path(control_target, 'control_target', inputs, system.time_grid.stages, declared)
        )
        names = ('control_weight', 'terminal_weight', 'target_output', 'target_state', 'rate_weight')
        operators = {key: getattr(self, key) for key in (*names, 'disturbance', 'control_target')}
        operators['output_limits.operator'] = self.output_limits and self.output_limits.operator
        operators |= {f'tracking.{key}': part for key, part in (vars(self.tracking) if self.tracking else {}).items()}
        self.parameters = arguments.collect_parameters(declared, operators)
        self.solution_space, self.dim_output = self._spaces()
        self.discrete_cost = split_cost(self)
        self.discrete_system = system.discrete_system.disturbed(
            None if self.disturbance is None else to_affine(self.disturbance, 'disturbance', system.to_matrix)
        )
        self._dropped_operators: frozenset[str] = frozenset()
        check_cost(self)
        products = system.products if self.solution_space == system.solution_space else None
        super().__init__(0, products, self.error_estimator, system.visualizer, name or type(self).__name__)

    def optimize(self, mu: MuLike = None, certify: bool = True) -> ControlSolution:
        """The optimal control at `mu`. With `certify=False` its bounds are not computed.

        A control that is not proven to keep its hard limits gets infinite bounds. With `certify=False` it is refused
        instead. A full model warns if the bound on the control exceeds the control.
        """
        with single_blas_thread():
            solution = self.solution_of(outcome := self._outcome(mu, certify))
            self._warn_if_worthless(outcome, solution)
        return solution

    def certify(self, control: ArrayLike, mu: MuLike = None) -> ControlSolution:
        """The cost, the final output and the bounds of a feasible `control` of shape (m, K), wherever it came from.

        A control that is not proven to keep hard `output_limits` gets infinite bounds.
        """
        control = self._as_control(control)
        if self.control_bounds is not None:
            check_within(self.control_bounds, control)
        with single_blas_thread():
            return self.solution_of(self._outcome(mu, True, control))

    def cost_gradient(self, mu: MuLike = None) -> dict[str, Array]:
        """The derivative of `optimize(mu).cost`, as an array for each parameter. It has no bound.

        In θ-steps it comes from the adjoint, for about the price of one `optimize`, however many parameters there are.
        It comes from difference quotients, which take two solves for each, in exact steps, and with a `disturbance`, a
        `control_target`, a cost on the rates alone or limits on more than 64 outputs.
        """
        mu = arguments.parse_mu(self.parameters, mu)
        exact, cost = self.system.time_grid.exact, self.discrete_cost
        plain = not (exact or self.disturbance or cost.control_target or cost.rates_alone or cost.region)
        with single_blas_thread():
            return cost_gradient(self, mu, self._optimum(mu) if self._minimises_cost and plain else None, exact)

    def control_from_adjoint(self, final_time_adjoint: VectorArray, mu: MuLike = None) -> Array:
        """The feasible control of shape (m, K) that a final time adjoint in the model's own space determines."""
        adjoint = arguments.as_column(final_time_adjoint, 'final_time_adjoint', self.solution_space, self._adjoint_rows)
        with single_blas_thread():
            return self._control_of_adjoint(self.problem_at(mu), adjoint)

    def control_norm(self, control: ArrayLike, mu: MuLike = None) -> float:
        """(Σ τ uᵀRu)^½ for an array (m, K). The bounds measure the error of a control in this norm."""
        metric = self.discrete_cost.metric_at(arguments.parse_mu(self.parameters, mu), self.system.time_grid)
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
            self._apply_gramian_transposed if type(self) is OptimalControlModel and self.minimises_steps else None
        )
        return SweepOperator(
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

    def _spaces(self) -> tuple[VectorSpace, int]:
        """The space of the final time adjoint, and the number of outputs."""
        return self.system.solution_space, self.system.dim_output

    @property
    def _adjoint_rows(self) -> int:
        """The rows of a block of vectors of the model's own space."""
        return self.system.discrete_system.rows.size

    def _final_adjoints(self, problem: ControlProblem, adjoints: Block) -> Block:
        """Where the backward sweep starts, for vectors of the model's own space."""
        return adjoints

    @property
    def _minimises_cost(self) -> bool:
        """Whether the control is the optimum of the model's own discrete problem."""
        return self.minimises_steps

    def _optimal_sweeps(self, mu: Mu) -> CheckedSweeps:
        """For a cost that needs no program."""
        return cast(CheckedSweeps, checked(self._quick_problem(mu), self._propose, certify=True).sweeps)

    def _optimum(self, mu: Mu) -> Optimum:
        if not self.discrete_cost.needs_program:
            sweeps = self._optimal_sweeps(mu)
            return Optimum(sweeps.problem, sweeps.proposal, sweeps.states, sweeps.adjoints)
        problem, (proposal, *_), *_ = self._outcome(mu, certify=False)
        return Optimum(problem, proposal, proposal.states(problem), proposal.adjoints(problem))

    def _controls(self, problem: ControlProblem, adjoints: Block) -> Array:
        problem.dual.require_final_adjoint()
        return -problem.gradient(self._final_adjoints(problem, adjoints), no_source)

    def _control_of_adjoint(self, problem: ControlProblem, adjoint: Block) -> Array:
        problem.dual.require_final_adjoint()
        if self.tracking is not None:
            raise ValueError('With tracking, the final time adjoint does not determine the control. Use optimize.')
        if self.discrete_cost.needs_program:
            raise ValueError(
                'With output_limits, rates or a control_target, the final time adjoint does not determine the control. '
                'Use optimize.'
            )
        coordinates = self._controls(problem, adjoint)[:, 0]
        if problem.cost.has_coupled_limits:
            return nearest_feasible(problem, coordinates)
        return feasible_control(problem, coordinates)

    def _apply_gramian(self, adjoints: Block, mu: Mu) -> Block:
        problem = self.problem_at(mu)
        return -problem.final_state(self._controls(problem, adjoints))

    def _apply_gramian_transposed(self, functionals: Block, mu: Mu) -> Block:
        problem = self.problem_at(mu)
        states = -problem.final_state(self._controls(problem, problem.dual.adjoint_state(functionals)))
        return problem.dynamics.E.first @ states

    def _as_control(self, control: ArrayLike) -> Array:
        return arguments.as_signal(control, 'control', self.system.dim_input, self.system.time_grid.steps)

    def _describe(self) -> str:
        return counted(self.system.order, 'state')

    def __repr__(self) -> str:
        sizes = f'{self._describe()}, {describe_sizes(self.system, self.dim_output)}'
        extras = ', tracking' * (self.tracking is not None) + ', bounded' * (self.control_bounds is not None)
        extras += ', limited outputs' * (self.output_limits is not None) + ', rates' * bool(self.discrete_cost.rates)
        return f'<{self.name}: {sizes}{extras}, parameters {dict(self.parameters)}>'
