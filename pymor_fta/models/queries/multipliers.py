"""The multipliers of the time steps and of the initial condition, at the optimum."""

from collections.abc import Iterator

import numpy as np

from pymor_fta.discrete.gap.checked_sweeps import CheckedSweeps
from pymor_fta.discrete.system import solve_initial_mass
from pymor_fta.discrete.trajectory import Loads
from pymor_fta.solvers.operators.affine import AffineTable
from pymor_fta.solvers.vectors.blocks import side_by_side
from pymor_fta.types import Array, Block


def step_multipliers(optimum: CheckedSweeps) -> Block:
    """The p_k as columns. The adjoint leaves out the Dirichlet rows, since the control does not reach them."""
    adjoints, fixed = side_by_side(optimum.adjoints.means), optimum.problem.dynamics.system.rows.fixed
    if len(fixed):
        adjoints = adjoints.copy()
        adjoints[fixed] = _dirichlet_multipliers(optimum, adjoints)
    return adjoints


def initial_multiplier(optimum: CheckedSweeps, multipliers: Block) -> Block:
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


def _slopes_by_means(optimum: CheckedSweeps, multipliers: Block) -> Iterator[Block]:
    """The derivative of the Lagrangian by each x̄_k: τ_k (A_kᵀp_k + source_k), with the sources of the adjoint."""
    dynamics = optimum.problem.dynamics
    _, source = optimum.problem.backward_data(optimum.proposal.observation[:, None])
    for k, width in enumerate(dynamics.widths.tolist()):
        image, load = dynamics.A.T.apply(k, multipliers[:, k : k + 1]), source(k)
        yield width * (image if load is None else image + load)


def _dirichlet_multipliers(optimum: CheckedSweeps, adjoints: Array) -> Array:
    """Those that make the Lagrangian stationary in the Dirichlet values, by a scalar recursion for each row."""
    problem, dynamics = optimum.problem, optimum.problem.dynamics
    fixed, theta, widths = dynamics.system.rows.fixed, dynamics.theta, dynamics.widths
    by_means = np.hstack([slope[fixed] for slope in _slopes_by_means(optimum, adjoints)])
    by_changes = -(dynamics.E.T.first @ adjoints)[fixed]
    mass, reaction = _diagonals(dynamics.E, fixed)[:, 0], _diagonals(dynamics.A, fixed) * widths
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


def _diagonals(operator: AffineTable, rows: Array) -> Array:
    """The diagonal entries in the `rows`, a column for each time."""
    return np.reshape([term.diagonal()[rows] for term in operator.terms], (-1, len(rows))).T @ operator.table.T
