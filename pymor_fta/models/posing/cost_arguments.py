"""The arguments that describe a cost."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymor.models.interface import Model
from pymor.operators.constructions import ConcatenationOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.linalg.actions import OperatorAction, matrix_operator, real_matrix
from pymor_fta.linalg.matrices import dense, has_entries, is_zero
from pymor_fta.models.ltv import NO_DISTURBANCES, LTVModel
from pymor_fta.models.posing import arguments
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.splitting import to_affine
from pymor_fta.optimizers.program import check_size
from pymor_fta.parameters.coefficients import Samples
from pymor_fta.stepping.control_metric import all_diagonal, check_semidefinite, symmetric_weight
from pymor_fta.stepping.cost import FEW_OUTPUTS, Cost, LimitedOutputs, OutputCost, RateTerms
from pymor_fta.types import Array, Grid, OperatorLike


@dataclass(frozen=True, eq=False)
class Tracking:
    """The cost ½ Σ τ_k (D x̄_k − z_k)ᵀ W_k (D x̄_k − z_k) of missing a path.

    x̄_k is the state at the end of step k, or its θ-average.
    Each part may depend on μ and t, and takes the forms that the operators of `LTVModel` take.

    Parameters
    ----------
    target
        The path z: a vector of size q, or an array (q, K) of its values at `time_grid.stages`.
    weight
        The symmetric positive semidefinite W of shape (q, q).
    operator
        D of shape (q, n). It defaults to the system's C, and in `with_` to the operator that the model tracks.

    Examples
    --------
    >>> ramp = Tracking(target='0.25 * t', weight=4)
    """

    target: OperatorLike
    weight: OperatorLike = 1
    operator: OperatorLike | None = None


class KeptWeight(NamedTuple):
    """The terminal weight of another model. It may stand without a target, and then only measures the final output."""

    operator: Operator


def as_terminal_weight(weight: OperatorLike | KeptWeight | None, system: LTVModel, has_target: bool) -> Operator:
    value = weight.operator if isinstance(weight, KeptWeight) else 1 if weight is None else weight
    operator = arguments.as_operator(value, 'terminal_weight', system.C.range, system.C.range, system.parameters, True)
    is_given = value is weight and not (np.isscalar(weight) and weight == 0)
    if is_given and not has_target:
        raise ValueError(
            'terminal_weight has no target, and so would weigh nothing. Give target_output=0 to steer the outputs to '
            'zero, or leave the weight out.'
        )
    return operator


def as_tracking(tracking: Tracking | None, system: LTVModel) -> Tracking | None:
    """The same cost with Operators as its parts."""
    if tracking is None:
        return None
    if not isinstance(tracking, Tracking):
        raise ValueError(f'tracking must be a Tracking, but is a {type(tracking).__name__}.')
    declared, operator = system.parameters, tracking.operator
    if operator is not None:
        operator = arguments.as_operator(operator, 'tracking.operator', None, system.solution_space, declared)
    space = (system.C if operator is None else operator).range
    target = as_path(tracking.target, 'tracking.target', space, system.time_grid.stages, declared)
    return Tracking(target, arguments.as_operator(tracking.weight, 'tracking.weight', space, space, declared), operator)


def as_path(value: OperatorLike, name: str, space: VectorSpace, times: Array, declared: Mapping[str, int]) -> Operator:
    """A vector that may depend on μ and t. A term may be a table of its values at the `times`."""
    terms = []
    for coefficient, part in arguments.terms_of(value, name, declared):
        is_path = getattr(part, 'shape', None) in ((space.dim, len(times)), (len(times),) * (space.dim == 1))
        if is_path and part.ndim and len(times) > 1:
            part = sampled_path(dense(part).reshape(space.dim, -1), times, space)
        terms.append((coefficient, part))
    return arguments.as_vector(terms, name, space, declared)


def as_disturbance(disturbance: OperatorLike | None, system: LTVModel) -> Operator | None:
    if disturbance is None:
        return None
    if system.disturbances is None:
        raise ValueError(NO_DISTURBANCES)
    space = NumpyVectorSpace(system.disturbances.source.dim)
    return as_path(disturbance, 'disturbance', space, system.time_grid.held_at, system.parameters)


def sampled_path(path: Array, times: Array, space: VectorSpace) -> Operator:
    """A sum of as few terms as the shape of `path` allows."""
    vectors, samples = (np.eye(len(path)), path) if len(path) <= len(times) else (path, np.eye(len(times)))
    return LincombOperator(
        [matrix_operator(vector[:, None].copy(), space) for vector in vectors.T],
        [Samples(times, row) for row in samples],
    )


def split_cost(model: Model) -> Cost:
    """The affine sums behind the checked arguments of a control model."""
    system, hook, size = model.system, model.system.to_matrix, model.system.discrete_system.rows.size
    output, target = system.discrete_system.C, Affine('target_output', (system.dim_output, 1))
    if model.target_output is not None:
        target = to_affine(model.target_output, 'target_output', hook)
    elif model.target_state is not None:
        state = to_affine(model.target_state, 'target_state', hook, rows=size)
        if output.separable and state.separable:
            target = (output @ state).renamed('target_state')
        else:
            target = to_affine(ConcatenationOperator([system.C, model.target_state]), 'target_state', hook)
    final = OutputCost(output, target, _weight_affine(model.terminal_weight, 'terminal_weight', system))
    tracking = None
    if model.tracking is not None:
        operator = model.tracking.operator
        tracking = OutputCost(
            output if operator in (None, system.C) else to_affine(operator, 'tracking.operator', hook, columns=size),
            to_affine(model.tracking.target, 'tracking.target', hook),
            _weight_affine(model.tracking.weight, 'tracking.weight', system),
        )
    penalises_final = model.target_output is not None or model.target_state is not None
    weight = _weight_affine(model.control_weight, 'control_weight', system, model.control_bounds is not None)
    rates, limits = _rate_terms(model), _limited_outputs(model)
    if rates_alone := model.rate_weight is not None and all(has_entries(t) and is_zero(t) for t in weight.terms):
        weight = _weight_affine(model.rate_weight, 'rate_weight', system, model.control_bounds is not None)
    aim = None if model.control_target is None else to_affine(model.control_target, 'control_target', hook)
    programmed: dict[str, Any] = {'rates': rates, 'output_limits': limits, 'control_target': aim}
    return Cost(weight, final, penalises_final, tracking, model.control_bounds, rates_alone=rates_alone, **programmed)


def check_cost(model: Model) -> None:
    """Raise if the parts of a control model's cost do not go together."""
    cost, grid = model.discrete_cost, model.system.time_grid
    if model.adjoint not in ('discrete', 'continuous'):
        raise ValueError(f"adjoint must be 'discrete' or 'continuous', but is {model.adjoint!r}.")
    if not model.minimises_steps and (grid.theta != 1 or cost.tracking or cost.limits or cost.needs_program):
        raise ValueError("adjoint='continuous' needs theta = 1, no tracking and no control_bounds or other limits.")
    if cost.rates_alone and not (
        model.previous_control is not None and cost.control_target is None and cost.control_weight.timeless
    ):
        raise ValueError(
            'control_weight=0 leaves the cost of the rates alone to fix the control. That needs a previous_control, a '
            'positive definite rate_weight that is constant in time, and no control_target.'
        )
    if cost.has_coupled_limits and not (cost.sparse or cost.rates_alone):
        raise ValueError(
            'control_bounds need a sparse or a diagonal control_weight, but it is dense and couples the inputs. '
            'Give all its terms as scipy.sparse matrices, or lump it to its row sums.'
        )
    if cost.has_hard_output_limits and not (grid.exact or grid.chosen):
        raise ValueError(
            'output_limits are hard, but the system cannot take exact steps, and implicit Euler steps may be far from '
            'the differential equation. To keep the limits in such steps, give the time_grid theta=1 or theta=0.5.'
        )
    check_weights(cost, grid, Mu())
    if cost.needs_program:
        # A controller may take as few steps at a time.
        check_size(cost, 1, exact=grid.exact)


def check_weights(cost: Cost, grid: Grid, mu: Mu) -> None:
    """Raise unless the weights with parameters are definite at `mu`. An empty `mu` checks the others instead."""

    def is_due(weight: Affine) -> bool:
        return bool(weight.variables - {'t'}) == bool(mu)

    if is_due(cost.control_weight):
        cost.metric_at(mu, grid)
    if is_due(cost.final.weight):
        cost.final.weight_at(mu)
    if cost.tracking and is_due(cost.tracking.weight):
        cost.tracking.weight_at(mu, grid.stages)
    if cost.rate_weight and is_due(cost.rate_weight):
        check_semidefinite(cost.rate_weight.at(mu, grid.stages), 'rate_weight', False)


def _rate_terms(model: Model) -> RateTerms | None:
    if model.rate_limits is None and model.rate_weight is None:
        return None
    weight = None if model.rate_weight is None else _weight_affine(model.rate_weight, 'rate_weight', model.system)
    return RateTerms(model.rate_limits, weight, model.previous_control)


def _limited_outputs(model: Model) -> LimitedOutputs | None:
    if (limits := model.output_limits) is None:
        return None
    system, operator = model.system.discrete_system, model.system.discrete_system.C
    if limits.operator not in (None, model.system.C):
        operator = to_affine(limits.operator, 'output_limits.operator', model.system.to_matrix, None, system.rows.size)
    penalty = np.full(operator.shape[0], np.inf) if limits.penalty is None else limits.penalty
    return LimitedOutputs(operator, (limits.lower, limits.upper), penalty, len(penalty) > FEW_OUTPUTS)


def _weight_affine(weight: Operator, name: str, system: LTVModel, limited: bool = False) -> Affine:
    affine = to_affine(weight, name, system.to_matrix)
    if not affine.separable:
        return affine
    if affine.shape[0] <= FEW_OUTPUTS:
        affine = affine.rotated(
            lambda t: real_matrix(dense(t), name) if isinstance(t, OperatorAction) else t, affine.shape
        )
    affine = affine.rotated(lambda term: symmetric_weight(term, name), affine.shape)
    # Products with small sparse matrices are all overhead, but limits with a coupled weight need them.
    if affine.shape[0] > FEW_OUTPUTS or (limited and not all_diagonal(affine.terms)):
        return affine
    return affine.rotated(dense, affine.shape)
