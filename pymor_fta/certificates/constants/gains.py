"""Bounds on the norms of the maps from states and controls to weighted outputs."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pymor_fta.linalg.matrices import (
    columns_of,
    combine,
    dense,
    has_entries,
    is_nearly_symmetric,
    is_symmetric,
    largest_eigenvalue,
    segment,
    submatrix,
    symmetric_part,
)
from pymor_fta.linalg.spectra import Norm, diagonal_above, diagonal_below, is_definite, scaled_norm
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import Array, Block, Matrix

# Up to this many outputs, a gain that sparse factorisations cannot give comes from a dense eigenproblem.
_MAX_DENSE_OUTPUTS = 2000
# With many inputs, each of up to this many values of the control may get a sweep of its own.
_MAX_SWEPT_CONTROLS = 2**14
# The growth rates that are tried, times the horizon.
_RATES = (1 / 8, 1, 4)
# A norm stands in for its diagonal if that is at most this many times as large. It spares a solve for each row.
_NEARLY_DIAGONAL = 4
# A first-order bound may be attained, so it needs room for the rounding of such a solve.
_SOLVE_ALLOWANCE = 1.001


def dense_gain(operator: Matrix, weight: Matrix, riesz: Callable[[Block], Block]) -> float:
    """A bound on |xᵀCᵀWCx|^½ / ‖x‖ from a p × p eigenproblem. `riesz` inverts the product of the norm."""
    if operator.shape[0] > _MAX_DENSE_OUTPUTS:
        return np.inf
    # Outputs may be in unlike units, and the eigenvalues are accurate only against the largest.
    units = np.sqrt(np.abs((weight := dense(weight)).diagonal()))[:, None]
    units[units == 0] = 1
    values, vectors = np.linalg.eigh(weight / units / units.T)
    functionals = columns_of(operator.T) @ (units * vectors * np.sqrt(np.abs(values)))
    return float(np.sqrt(largest_eigenvalue(functionals.T @ riesz(functionals))))


def row_norms(operator: Matrix, norm: Norm, free: Array | slice) -> Array:
    """Bounds on the dual `norm` of each row of an `operator`, on the `free` unknowns."""
    if sp.issparse(operator) and sp.issparse(norm.matrix) and norm.diagonal_gain <= _NEARLY_DIAGONAL:
        squares = sp.csr_array(submatrix(operator, slice(None), free)).power(2) @ norm.row_scales[:, 0] ** -2
        return norm.diagonal_gain * np.sqrt(squares)
    count = operator.shape[0]
    blocks = (operator.T @ np.eye(count, min(FEW_OUTPUTS, count - k), -k) for k in range(0, count, FEW_OUTPUTS))
    return _SOLVE_ALLOWANCE * np.concatenate([norm.dual_of(block[free]) for block in blocks])


def has_sparse_gain(operator: Matrix, weight: Matrix, product: Matrix) -> bool:
    return operator.shape[0] > FEW_OUTPUTS and sp.issparse(operator) and sp.issparse(weight) and has_entries(product)


def output_gain(operator: Matrix, weight: Matrix, norm: Norm) -> float:
    """A bound on (xᵀCᵀWCx)^½ / ‖x‖. With many outputs it needs no dense matrix."""
    if has_sparse_gain(operator, weight, norm.matrix):
        return float(np.sqrt(max(norm.upper_bound(operator.T @ weight @ operator), 0)))
    return dense_gain(operator, weight, norm.riesz)


def adjoint_gain(problem: ControlProblem) -> float:
    """‖Z‖ for Z = E⁻ᵀCᵀW, from the norm of the terminal weight to the state norm."""
    if problem.dual.algebraic:
        return np.inf
    if not problem.cost.penalises_final:
        return 0.0
    dynamics, weight = problem.dynamics, problem.final_weight
    rows, product = dynamics.system.rows, dynamics.system.product.at(problem.mu).first
    output = dynamics.C.first
    if has_sparse_gain(output, weight, dynamics.E.first):
        mass = rows.interior(dynamics.E.first)
        if is_nearly_symmetric(mass) and is_definite(mass):
            norm = Norm(mass, dynamics.system.solver)
            gain = output_gain(submatrix(output, slice(None), rows.free), weight, norm)
            return gain * float(np.sqrt(norm.upper_bound(rows.interior(product))))
    if problem.outputs > _MAX_DENSE_OUTPUTS:
        return np.inf
    adjoints = problem.output_data()[0]
    gram = symmetric_part(adjoints.T @ (product @ adjoints))
    return dense_gain(np.eye(problem.outputs), weight, lambda block: gram @ block)


def terminal_gain(problem: ControlProblem) -> float:
    """A bound on the norm of the map from controls to the final output."""
    if problem.outputs <= FEW_OUTPUTS:
        return dense_gain(problem.gradient(*problem.output_data()).T, problem.final_weight, lambda block: block)
    if problem.metric.inputs > FEW_OUTPUTS:
        gain = energy_gain(problem)
        if gain < np.inf or problem.unknowns > _MAX_SWEPT_CONTROLS:
            return gain
    # The squared Frobenius norm bounds it, and adds up over as many block sweeps as the memory asks for.
    total = 0.0
    for start in range(0, problem.unknowns, FEW_OUTPUTS):
        controls = np.eye(problem.unknowns, min(FEW_OUTPUTS, problem.unknowns - start), -start)
        outputs = problem.dynamics.C.first @ problem.final_state(controls)
        total += np.vdot(outputs, problem.final_weight @ outputs)
    return float(np.sqrt(total))


def energy_gain(problem: ControlProblem) -> float:
    """G ‖C‖ ‖B‖ / √(2σ), where vᵀAv ≤ σ vᵀEv. It is infinite unless that holds, and E is symmetric and definite.

    This energy estimate needs no sweep, and so serves many inputs with many outputs.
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
    # That of θ = 1 is above the exponential, and so serves exact steps too.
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
