"""From the factors of a reduced model to the `PreparedCertificate` of one problem."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymor_fta.certificates.at_all_times import VALUE_ROUND_OFF
from pymor_fta.certificates.constants.stability import Constants
from pymor_fta.certificates.prepared.certificate import AnytimeGains, PreparedCertificate, RegionGains, SweepGain
from pymor_fta.certificates.prepared.initial_error import initial_errors, start_effects
from pymor_fta.certificates.prepared.unit_residuals import (
    ForwardErrors,
    ResidualSum,
    StepSizes,
    own_defects,
    weighs_steps_alike,
)
from pymor_fta.certificates.program_terms import OUTPUT_ROUND_OFF
from pymor_fta.certificates.reduced.sweep_factors import SweepFactors
from pymor_fta.linalg.matrices import block_diagonal, largest_eigenvalue
from pymor_fta.linalg.spectra import Norm
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.unit_sweeps import UnitAdjoints, UnitResponse, unit_columns
from pymor_fta.types import ROUND_OFF, ROUNDING, Array

# More take seconds, in which Ctrl-C is not heard. A verified bound on the largest one is within a few percent.
_MOST_EIGENVALUES = 2500


class FixedTerms(NamedTuple):
    """What the estimator knows without a sweep."""

    method: str
    constants: Constants
    input_gain: float
    """c_B."""
    output_gain: float
    """c_Y."""
    final_gain: float
    """‖C‖_{E→W}."""
    adjoint_gain: float
    """‖Z‖."""
    adjoint_defects: Array
    """‖φ̂ − Zλ_T‖_X for each unit λ_T."""


class _Adjoints(NamedTuple):
    """Of the unit multipliers, in the order of the rows of the observation."""

    root: Array
    hidden: Array
    sizes: Array
    """(Σ τ_k p_k²)^½, entry by entry."""
    initial: Array
    """|φ₀|."""


def prepare_certificate(
    factors: SweepFactors, problem: ControlProblem, starts: Array, fixed: FixedTerms
) -> PreparedCertificate:
    """One forward sweep for the `starts`, the forcing and all loads, and one backward sweep for all multipliers."""
    constants, observed, growth = fixed.constants, problem.observed, fixed.constants.energy_growth
    response, forward = _forward_sweep(factors, problem, starts, constants)
    (primal_root, primal_hidden), adjoints = forward.residuals.result(), _backward_sweep(factors, problem, constants)
    primal_root, primal_hidden = response.ordered(primal_root), response.ordered(primal_hidden)
    controls = slice(response.data_columns, len(primal_hidden))
    inputs = block_diagonal(problem.metric.unit_inputs(slice(None)))
    start = start_effects(factors, problem, constants)

    # Cauchy–Schwarz over the steps for the defects, and the term φ₀ᵀE e₀ for the leak.
    by_leak = adjoints.initial.T + np.pad(start.by_leak, [(observed, 0), (0, 0)])
    by_defects = np.hstack([adjoints.sizes.T @ np.sqrt(response.ordered(forward.defect_squares)), by_leak])
    sizes = np.pad(response.ordered(forward.output_sizes), [(0, 0), (0, len(adjoints.initial))])
    errors = by_defects + ROUNDING * problem.weigh(sizes, envelopes=True)
    roots = np.sqrt(np.abs(_weight_diagonal(problem)))
    observation_gain, observation_errors = _observation_terms(factors, problem, adjoints, by_defects, fixed)
    final_roots = np.sqrt(np.abs(problem.final_weight.diagonal()))
    primal_roundings = [
        np.pad(primal_hidden, (0, len(adjoints.initial))),
        observation_errors + ROUNDING * roots @ sizes,
        ROUND_OFF * final_roots @ sizes[: problem.outputs],
        errors[observed:] + OUTPUT_ROUND_OFF * sizes[observed:],
    ]
    adjoint_roundings = [
        adjoints.hidden,
        np.linalg.norm(errors[:, controls] @ abs(inputs), axis=1),
        np.pad(fixed.adjoint_defects, (0, len(errors) - problem.outputs)),
    ]
    initial, remark = initial_errors(factors, problem, constants, start)
    unit_norms = np.linalg.norm(adjoints.root[:, observed:], axis=0)
    output_gains = growth * np.array([unit_norms, unit_norms + adjoints.hidden[observed:]])
    return PreparedCertificate(
        response=response,
        method=fixed.method + remark,
        growth=growth,
        primal_root=primal_root,
        adjoint_root=adjoints.root,
        gradient=problem.weigh(response.matrix[:, controls]) @ inputs,
        primal_roundings=np.vstack(primal_roundings),
        adjoint_roundings=np.vstack(adjoint_roundings),
        control_gain=_largest_residual(primal_root[:, controls], primal_hidden[controls], inputs, growth),
        observation_gain=observation_gain,
        output_gains=output_gains,
        start_gains=start.by_missed,
        anytime=_anytime_gains(factors, problem, constants, output_gains[1]),
        region=_region_gains(factors, problem, constants, response.ordered(forward.state_sizes), inputs),
        hard=_hard_rows(problem),
        weight_roots=roots,
        metric_rounding=ROUNDING * problem.metric.condition,
        adjoint_gain=fixed.adjoint_gain,
        free_output=None if problem.cost.penalises_final else (growth * fixed.final_gain, fixed.input_gain),
        initial=initial,
    )


def _forward_sweep(
    factors: SweepFactors, problem: ControlProblem, starts: Array, constants: Constants
) -> tuple[UnitResponse, ForwardErrors]:
    dynamics, columns = problem.dynamics, unit_columns(problem, starts)
    defects = factors.primal_defects(problem, constants)
    residuals = ResidualSum(defects, dynamics, constants, columns, factors.omits_basis)
    errors = ForwardErrors(problem, residuals, starts, columns)
    steady = weighs_steps_alike(defects, constants) and (not dynamics.system.disturbances or defects.forcing.steady)
    return UnitResponse(problem, starts, errors, steady), errors


def _backward_sweep(factors: SweepFactors, problem: ControlProblem, constants: Constants) -> _Adjoints:
    dual, (defects, coefficients) = problem.dual, factors.adjoint_defects(problem, constants)
    sweep = UnitAdjoints(problem, weighs_steps_alike(defects, constants), coefficients)
    residuals = ResidualSum(defects, dual, constants, len(sweep.order), factors.omits_basis)
    if factors.terminal is not None:
        units, scale = np.eye(problem.outputs) * problem.cost.penalises_final, 1 / np.sqrt(constants.mass_lower)
        roundings = factors.terminal.roundings(problem.mu, units, sweep.start)
        residuals.add_start(scale * factors.terminal.of(problem.mu, units, sweep.start), scale * roundings)
    squares, initial = np.zeros((2, dual.size, len(sweep.order)))
    for step in sweep:
        motion = dual.motion(step.k, step.old, step.mean, step.new, None)
        residuals.add(step, own_defects(dual, step, motion, True), StepSizes(dual, step.k, *map(np.abs, motion)))
        moduli = np.abs(step.mean) + np.abs(step.new) if dual.grid.exact else step.mean
        step.portion.accumulate(squares, dual.widths[step.k] * moduli**2)
        step.portion.place_last(initial, step.new)
    columns = np.argsort(sweep.order)
    return _Adjoints(*(part[..., columns] for part in (*residuals.result(), np.sqrt(squares), np.abs(initial))))


def _largest_residual(root: Array, hidden: Array, units: sparse.sparray, growth: float) -> SweepGain:
    """G S, where S is the largest Δ of any combination of norm one of the orthonormal `units`."""
    columns = root @ units
    gram = columns.T @ columns
    by_lanczos = len(gram) > _MOST_EIGENVALUES and np.isfinite(gram).all()
    plain = math.sqrt(Norm(sparse.eye_array(len(gram))).upper_bound(gram) if by_lanczos else largest_eigenvalue(gram))
    return SweepGain(growth * plain, growth * (plain + float(np.linalg.norm(hidden @ abs(units)))))


def _observation_terms(
    factors: SweepFactors, problem: ControlProblem, adjoints: _Adjoints, by_defects: Array, fixed: FixedTerms
) -> tuple[SweepGain, Array]:
    """G min(c_Y, S_ad), and for each column of z the error of ŷ that the product bound leaves to the defects."""
    growth, rows = fixed.constants.energy_growth, slice(problem.observed)
    energy = growth * fixed.output_gain
    if not factors.sees_all_outputs(problem):
        return SweepGain(energy, energy), np.zeros(by_defects.shape[1])
    units = block_diagonal(problem.unit_finals()[None], problem.unit_paths())
    plain, safe = _largest_residual(adjoints.root[:, rows], adjoints.hidden[rows], units, growth)
    errors = np.linalg.norm(abs(units).T @ by_defects[rows], axis=0)
    return SweepGain(min(plain, energy), min(safe, energy)), errors


def _anytime_gains(
    factors: SweepFactors, problem: ControlProblem, constants: Constants, unit_gains: Array
) -> AnytimeGains | None:
    if not (problem.grid.exact and problem.limited and problem.cost.has_hard_output_limits):
        return None
    factor = factors.limit_terminal(problem)
    assert factor is not None
    dynamics, operator = problem.dynamics, factor.at(problem.mu, problem.grid.ends)
    norms = np.linalg.norm(operator.stack(), axis=1) + ROUNDING * np.linalg.norm(operator.magnitude.stack(), axis=1)
    first_order = constants.energy_growth * norms.max(axis=0) / np.sqrt(constants.mass_lower)
    tables = operator, problem.limiter, dynamics.A, factors.adjoint.A.at(problem.mu, problem.grid.held_at)
    steady = all(table.steady for table in tables) and not np.ptp(constants.coercivity)
    leak = np.sqrt(np.abs(dynamics.adjoint_state(np.eye(dynamics.size)).diagonal()))
    return AnytimeGains(
        first_order, unit_gains[-problem.limited :] if steady else np.full(problem.limited, np.inf), leak
    )


def _region_gains(
    factors: SweepFactors, problem: ControlProblem, constants: Constants, state_sizes: Array, inputs: sparse.sparray
) -> RegionGains | None:
    if problem.cost.region is None:
        return None
    assert factors.outputs is not None and factors.outputs.region is not None
    grid, envelope = problem.grid, problem.limiter.magnitude.stack().max(axis=0)
    norms = factors.outputs.region.at(problem.mu, grid.ends).magnitude.stack().max(axis=0)[:, 0]
    # Without mass, the energy holds a state only as that of its step.
    least = (grid.widths * constants.coercivity).min() if factors.algebraic else constants.mass_lower
    roundings, by_controls = VALUE_ROUND_OFF * envelope, state_sizes[:, -problem.unknowns :] @ abs(inputs)
    pull_floors = roundings @ np.linalg.norm(by_controls, axis=1)
    return RegionGains(norms / np.sqrt(least), roundings, state_sizes, pull_floors)


def _weight_diagonal(problem: ControlProblem) -> Array:
    """It is zero in the rows of the limited outputs."""
    diagonal = np.zeros((len(problem.target), 1))
    final, path = problem.split(diagonal)
    final[:, 0] = problem.final_weight.diagonal() * problem.cost.penalises_final
    if problem.tracked:
        path[:, :, 0] = problem.tracking_weight.stack().diagonal(axis1=1, axis2=2) * problem.dual.widths[:, None]
    return diagonal[:, 0]


def _hard_rows(problem: ControlProblem) -> Array:
    hard = np.zeros((len(problem.target), 1))
    if (outputs := problem.cost.limited_rows) is not None:
        problem.limited_part(hard)[:, :, 0] = np.isinf(outputs.penalty)
    return hard[:, 0]
