"""The error e₀ of the initial state, and what the limited outputs see of it.

For θ < 1 the state x_k holds (−ρ)ᵏx₀ beside the θ-averages, with ρ = (1 − θ) / θ. The adjoint covers only those
averages. So write a row of D_k as (EᵀΨc + d)ᵀ, with the test basis Ψ. Its product with e₀ is at most
|c|ᵀ|ΨᵀEe₀| + ‖d‖_E′ ‖e₀‖_E.
"""

from typing import NamedTuple

import numpy as np

from pymor_fta.discrete.gap.formula import ROUND_OFF
from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.estimators.online.stability import Constants
from pymor_fta.estimators.online.sweep_factors import SweepFactors
from pymor_fta.types import ROUNDING, Array

_AS_PROJECTED = "; the model's own initial state counts as its projection on the basis, which is that state to rounding"


class StartEffects(NamedTuple):
    """For each row of the limited outputs."""

    by_leak: Array
    """ρᵏ|c|."""
    by_missed: Array | None
    """ρᵏ‖d‖_E′, or None if an older stored model lacks the factor of d."""


def start_effects(factors: SweepFactors, problem: LimitedProblem, constants: Constants) -> StartEffects:
    dual, mu, rows = problem.dual, problem.mu, problem.dual.steps * problem.limited
    if dual.theta == 1 or not rows:
        return StartEffects(np.zeros((rows, dual.size)), np.zeros(rows))
    if (factor := factors.limit_terminal(problem)) is None:
        return StartEffects(np.zeros((rows, dual.size)), None)
    assert factors.terminal is not None
    data, basis = factor.at(mu, dual.system.grid.ends), factors.terminal.basis.at(mu)
    # Each stack has one entry for all steps, or one for each.
    adjoints = np.array([dual.adjoint_state(functionals) for functionals in problem.limiter.T.stack()])
    defects = np.linalg.norm(data.stack() - basis.first @ adjoints, axis=1)
    sizes = np.linalg.norm(data.magnitude.stack(), axis=1)
    sizes = sizes + np.linalg.norm(basis.magnitude.first @ np.abs(adjoints), axis=1)
    decay = ((1 - dual.theta) / dual.theta) ** np.arange(1, dual.steps + 1)[:, None]
    by_missed = decay * (defects + ROUNDING * sizes) / np.sqrt(constants.mass_lower)
    return StartEffects((decay[:, :, None] * np.abs(adjoints.mT)).reshape(rows, dual.size), by_missed.ravel())


def initial_errors(
    factors: SweepFactors, problem: LimitedProblem, constants: Constants, effects: StartEffects
) -> tuple[tuple[float, Array], str]:
    """‖e₀‖_E of the model's own initial state and the products of e₀ with the basis, and a remark for the method."""
    dynamics, system = problem.dynamics, problem.dynamics.system
    if factors.initial is None:
        return (0.0, np.zeros(dynamics.size)), ''
    state, one = dynamics.initial, np.ones((1, 1))
    missed = float(np.sqrt(constants.mass_upper)) * factors.initial.norm(problem.mu, one, state)
    # A singular E has not projected it.
    leak = missed * np.sqrt(np.abs(dynamics.E.first.diagonal()))
    if system.initial_mass is not None:
        data, mass = system.initial.at(problem.mu), system.initial_mass.at(problem.mu)
        sizes = data.magnitude.first + mass.magnitude.first @ np.abs(state)
        leak = (np.abs(data.first - mass.first @ state) + ROUNDING * sizes)[:, 0]
    if effects.by_missed is None and 0 < missed <= ROUND_OFF * np.linalg.norm(
        factors.initial.data.at(problem.mu).first
    ):
        return (0.0, leak), _AS_PROJECTED
    return (missed, leak), ''
