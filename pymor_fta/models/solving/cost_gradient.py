"""The derivative of the optimal cost with respect to the parameters.

By the envelope theorem it is that of the Lagrangian

    L = J + Σ p_kᵀ (τ_k (A_k x̄_k + B_k u_k + f_k) − E (x_k − x_{k−1})) + zᵀ (initial data − x_0),

with the control, the states and the multipliers held at the optimum. Limits do not depend on the parameters, so they
enter only through those. Each operator of the problem appears in one `_Pairing`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.linalg.blocks import pairwise_inner, side_by_side
from pymor_fta.linalg.matrices import diagonals_in
from pymor_fta.models.solving.many_parameters import Optimizer
from pymor_fta.operators.affine import Affine
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.parameters.coefficients import ANY_TIME
from pymor_fta.parameters.derivatives import STEP, coefficient_slopes, difference_slopes, parts_of
from pymor_fta.parameters.names import column_names
from pymor_fta.stepping.cost import OutputCost
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.system import solve_initial_mass
from pymor_fta.stepping.trajectory import Loads, Trajectory
from pymor_fta.types import Array, Block

# Of a parameter, in a difference quotient. The cost of a large model in exact steps has about nine digits.
_EXACT_STEP = 1e-3


class Optimum(NamedTuple):
    problem: ControlProblem
    proposal: Proposal
    states: Trajectory
    adjoints: Trajectory


def cost_gradient(model: Optimizer, mu: Mu, optimum: Optimum | None, exact: bool) -> dict[str, Array]:
    """Without an `optimum`, by difference quotients. Those are wider in `exact` steps."""
    if not mu:
        return {}
    if optimum is None:
        slopes = difference_slopes(
            lambda near: model.optimize(near, False).cost, mu, mu, _EXACT_STEP if exact else STEP
        )
    else:
        with np.errstate(invalid='ignore'):
            slopes = np.sum([pairing.slopes(mu) for pairing in _lagrangian(optimum)], axis=0)
    for name, slope in zip(column_names(model.parameters), slopes, strict=True):
        if not np.isfinite(slope):
            raise ValueError(f'The cost has no derivative by {name} at mu = {mu}, since a coefficient has none there.')
    return {name: slopes[part] for name, part in parts_of(mu)}


class _Pairing(NamedTuple):
    """The term Σ left_kᵀ operator(μ, times_k) right_k of the Lagrangian, over the columns of two blocks."""

    left: Block
    operator: Affine
    right: Block
    times: Array = ANY_TIME

    def value(self, mu: Mu) -> float:
        return float(pairwise_inner(self.left, self.operator.at(mu, self.times).apply_each(self.right)).sum())

    def slopes(self, mu: Mu) -> Array:
        total = np.zeros(len(mu.to_numpy()))
        for coefficient, term, _ in self.operator.summands:
            used = {name for functional in coefficient for name in functional.parameters}
            if hasattr(term, 'bind'):
                alone = replace(self.operator, coefficients=(coefficient,), terms=(term,), envelopes=())
                total += difference_slopes(self._replace(operator=alone).value, mu, {*used, *term.operator.parameters})
            elif used - {'t'}:
                products = pairwise_inner(self.left, term @ self.right)
                total += (products[:, None] * coefficient_slopes(coefficient, mu, self.times)).sum(axis=0)
        return total


def _lagrangian(optimum: Optimum) -> Iterator[_Pairing]:
    multipliers = _step_multipliers(optimum)
    yield from _cost(optimum)
    yield from _limits(optimum)
    yield from _steps(optimum, multipliers)
    yield from _initial_state(optimum, multipliers)


def _cost(optimum: Optimum) -> Iterator[_Pairing]:
    problem, control, states = optimum.problem, optimum.proposal.control, optimum.states
    cost, grid = problem.cost, problem.grid
    final, path = problem.split(misses := optimum.proposal.observation[:, None])
    final_load, path_load = problem.split(problem.weigh(misses))
    yield _Pairing(control * grid.widths / 2, cost.control_weight, control, grid.stages)
    if cost.penalises_final:
        yield from _miss(cost.final, states.states[-1], final, final_load, 1.0, ANY_TIME)
    if cost.tracking is not None:
        path, path_load = path[:, :, 0].T, path_load[:, :, 0].T
        yield from _miss(cost.tracking, side_by_side(states.means), path, path_load, grid.widths, grid.stages)


def _limits(optimum: Optimum) -> Iterator[_Pairing]:
    """νᵀDx for the limited outputs, hard or soft, and the cost of the rates. A margin counts as fixed."""
    problem, proposal, cost, grid = optimum.problem, optimum.proposal, optimum.problem.cost, optimum.problem.grid
    if cost.output_limits is not None:
        multipliers = problem.limited_part(proposal.observation[:, None])[:, :, 0].T
        states = side_by_side(optimum.states.new)
        yield _Pairing(multipliers, cost.output_limits.operator, states, grid.ends)
    if cost.rate_weight is not None:
        rates = proposal.rates.reshape(len(grid.widths), -1).T
        yield _Pairing(rates * grid.widths / 2, cost.rate_weight, rates, grid.stages)


def _miss(
    cost: OutputCost, states: Block, misses: Array, loads: Array, widths: Array | float, times: Array
) -> Iterator[_Pairing]:
    """½ Σ τ wᵀWw for the `misses` w = Dx − z, whose `loads` are τWw."""
    yield _Pairing(misses * widths / 2, cost.weight, misses, times)
    yield _Pairing(loads, cost.operator, states, times)
    yield _Pairing(-loads, cost.target, np.ones((1, len(times))), times)


def _steps(optimum: Optimum, multipliers: Block) -> Iterator[_Pairing]:
    system, states = optimum.problem.dynamics.system, optimum.states
    weighted, stages = multipliers * system.grid.widths, system.grid.stages
    yield _Pairing(weighted, system.A, side_by_side(states.means), stages)
    yield _Pairing(weighted, system.B, optimum.proposal.control, stages)
    yield _Pairing(weighted, system.forcing, optimum.problem.dynamics.drive, stages)
    if not system.E.constant:
        yield _Pairing(multipliers, system.E, side_by_side(states.old) - side_by_side(states.new))


def _initial_state(optimum: Optimum, multipliers: Block) -> Iterator[_Pairing]:
    """A reduced initial state solves a system with its `initial_mass`."""
    system, multiplier = optimum.problem.dynamics.system, _initial_multiplier(optimum, multipliers)
    yield _Pairing(multiplier, system.initial, np.ones((1, 1)))
    if system.initial_mass is not None:
        yield _Pairing(-multiplier, system.initial_mass, optimum.states.states[0])


def _step_multipliers(optimum: Optimum) -> Block:
    """The p_k as columns. The adjoint leaves out the Dirichlet rows, since the control does not reach them."""
    adjoints, fixed = side_by_side(optimum.adjoints.means), optimum.problem.dynamics.system.rows.fixed
    if len(fixed):
        adjoints = adjoints.copy()
        adjoints[fixed] = _dirichlet_multipliers(optimum, adjoints)
    return adjoints


def _initial_multiplier(optimum: Optimum, multipliers: Block) -> Block:
    """The derivative of the cost by the initial data. That by x₀ is Eᵀp₁ + (1 − θ) τ₁ (A₁ᵀp₁ + source₁).

    The limited outputs do not see x₀, so their part of the source is taken out again.
    """
    problem, dynamics, first = optimum.problem, optimum.problem.dynamics, multipliers[:, :1]
    by_state = dynamics.E.T.first @ first
    if dynamics.theta != 1:
        by_mean = next(_slopes_by_means(optimum, multipliers))
        if problem.limited:
            source = Loads(*problem.limit_loads(optimum.proposal.observation[:, None]))
            by_mean = by_mean - float(dynamics.widths[0]) * source(0)
        by_state = by_state + (1 - dynamics.theta) * by_mean
    return solve_initial_mass(dynamics.system.initial_mass, dynamics.mu, by_state, transposed=True)


def _slopes_by_means(optimum: Optimum, multipliers: Block) -> Iterator[Block]:
    """The derivative of the Lagrangian by each x̄_k: τ_k (A_kᵀp_k + source_k), with the sources of the adjoint."""
    dynamics = optimum.problem.dynamics
    _, source = optimum.problem.backward_data(optimum.proposal.observation[:, None])
    for k, width in enumerate(dynamics.widths.tolist()):
        image, load = dynamics.A.T.apply(k, multipliers[:, k : k + 1]), source(k)
        yield width * (image if load is None else image + load)


def _dirichlet_multipliers(optimum: Optimum, adjoints: Array) -> Array:
    """Those that make the Lagrangian stationary in the Dirichlet values, by a scalar recursion for each row."""
    problem, dynamics = optimum.problem, optimum.problem.dynamics
    fixed, theta, widths = dynamics.system.rows.fixed, dynamics.theta, dynamics.widths
    by_means = np.hstack([slope[fixed] for slope in _slopes_by_means(optimum, adjoints)])
    by_changes = -(dynamics.E.T.first @ adjoints)[fixed]
    mass, reaction = (part.table @ diagonals_in(part.terms, fixed) for part in (dynamics.E, dynamics.A))
    mass, reaction = mass[0], reaction.T * widths
    multipliers, from_later = np.empty_like(by_means), np.zeros(len(fixed))
    # With a singular E, the terminal cost is among the sources.
    if not dynamics.algebraic:
        final_load = problem.split(problem.weigh(optimum.proposal.observation[:, None]))[0]
        from_later = (dynamics.C.T.first @ final_load)[fixed, 0]
    for k in reversed(range(dynamics.steps)):
        own = (from_later + theta * by_means[:, k] + by_changes[:, k]) / (mass - theta * reaction[:, k])
        multipliers[:, k] = own
        from_later = (1 - theta) * (by_means[:, k] + reaction[:, k] * own) - by_changes[:, k] + mass * own
    return multipliers
