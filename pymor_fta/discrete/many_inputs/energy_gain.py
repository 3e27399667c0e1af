"""A bound on the map from many inputs to many final outputs, by an energy estimate that needs no sweep."""

import numpy as np

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.solvers.diagonal_bounds import diagonal_above, diagonal_below, scaled_norm
from pymor_fta.solvers.factors.dense import segment
from pymor_fta.solvers.matrices import combine, has_entries, is_symmetric, symmetric_part
from pymor_fta.solvers.spectra import is_definite
from pymor_fta.types import Array, Matrix

# The growth rates that are tried, times the horizon.
_RATES = (1 / 8, 1, 4)


def energy_gain(problem: ControlProblem) -> float:
    """G ‖C‖ ‖B‖ / √(2σ), where vᵀAv ≤ σ vᵀEv. It is infinite unless that holds, and E is symmetric and definite.

    Both norms are bounded with diagonal matrices in the place of E and of the weights.
    """
    dynamics, rows = problem.dynamics, problem.dynamics.system.rows
    weight = problem.cost.final.weight_at(problem.mu)
    tables = dynamics.E, dynamics.A, dynamics.B, dynamics.C, weight
    if dynamics.algebraic or not all(has_entries(term) for table in tables for term in table.terms):
        return np.inf
    if not is_symmetric(mass := rows.interior(dynamics.E.first)):
        return np.inf
    below = diagonal_below(mass, lambda block: dynamics.adjoint_state(rows.embed(block))[rows.free])
    inputs = problem.metric.roots_below
    if not (below.all() and inputs.all()) or (rate := _growth_rate(dynamics, mass)) == np.inf:
        return np.inf
    states = rows.embed(1 / np.sqrt(below)[:, None])[:, 0]
    output_gain = scaled_norm(dynamics.C.magnitude.first, np.sqrt(diagonal_above(weight.magnitude.first)), states)
    sizes, columns = dynamics.B.magnitude, (np.sqrt(dynamics.widths)[:, None] / inputs).max(axis=0)
    norms = [scaled_norm(term, states, columns) for term in sizes.terms]
    input_gain = float((sizes.table @ norms).max())
    steps, theta = 4 * rate * dynamics.widths, dynamics.theta
    growth = np.prod((1 + (1 - theta) * steps) / (1 - theta * steps))
    return float(np.sqrt(growth / (2 * rate))) * output_gain * input_gain


def _growth_rate(dynamics: Dynamics, mass: Matrix) -> float:
    """A σ with 4θτσ < 1 for which σE − A has a definite symmetric part in every step."""
    rows, table = dynamics.system.rows, np.unique(dynamics.A.table, axis=0)
    if len(table) > 2 and (found := segment(table)) is not None:
        # Definite matrices form a convex set.
        table = table[found[0]]
    terms = [mass, *(-symmetric_part(rows.interior(term)) for term in dynamics.A.terms)]
    diagonals = np.array(
        [term.diagonal()[rows.free] for term in (dynamics.E.magnitude.first, *dynamics.A.magnitude.terms)]
    )

    def holds(weights: Array) -> bool:
        return is_definite(combine(weights, terms), np.abs(weights) @ diagonals)

    for rate in np.divide(_RATES, dynamics.widths.sum()):
        if 4 * dynamics.theta * dynamics.widths.max() * rate < 1 and all(holds(np.append(rate, row)) for row in table):
            return float(rate)
    return np.inf
