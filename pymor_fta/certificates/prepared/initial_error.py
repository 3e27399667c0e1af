"""The error e₀ of the initial state, and what the limited outputs see of it.

For θ < 1 the state x_k holds (−ρ)ᵏx₀ beside the θ-averages, with ρ = (1 − θ) / θ. The adjoint covers only those
averages. So write a row of D_k as (EᵀΨc + d)ᵀ, with the test basis Ψ. Its product with e₀ is at most
|c|ᵀ|ΨᵀEe₀| + ‖d‖_E′ ‖e₀‖_E.
"""

from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.certificates.constants.stability import Constants
from pymor_fta.certificates.reduced.residuals import Defect
from pymor_fta.certificates.reduced.sweep_factors import SweepFactors
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import ROUNDING, Array

_AS_PROJECTED = (
    "; the model's own initial state counts as its projection on the basis, from which only rounding parts it"
)


class StartEffects(NamedTuple):
    """For each row of the limited outputs."""

    by_leak: Array
    """ρᵏ|c|."""
    by_missed: Array | None
    """ρᵏ‖d‖_E′, or None if an older stored model lacks the factor of d."""


def start_effects(factors: SweepFactors, problem: ControlProblem, constants: Constants) -> StartEffects:
    dual, mu, rows = problem.dual, problem.mu, problem.dual.steps * problem.limited
    if dual.theta == 1 or not rows:
        return StartEffects(np.zeros((rows, dual.size)), np.zeros(rows))
    # Each stack has one entry for all steps, or one for each.
    adjoints = np.array([dual.adjoint_state(functionals) for functionals in problem.limiter.T.stack()])
    decay = ((1 - dual.theta) / dual.theta) ** np.arange(1, dual.steps + 1)[:, None]
    by_leak = (decay[:, :, None] * np.abs(adjoints.mT)).reshape(rows, dual.size)
    if (factor := factors.limit_terminal(problem)) is None:
        return StartEffects(by_leak, None)
    assert factors.terminal is not None
    data, basis = factor.at(mu, dual.grid.ends), factors.terminal.basis.at(mu)
    defects = np.linalg.norm(data.stack() - basis.first @ adjoints, axis=1)
    sizes = np.linalg.norm(data.magnitude.stack(), axis=1)
    sizes = sizes + np.linalg.norm(basis.magnitude.first @ np.abs(adjoints), axis=1)
    by_missed = decay * (defects + ROUNDING * sizes) / np.sqrt(constants.mass_lower)
    return StartEffects(by_leak, by_missed.ravel())


def initial_errors(
    factors: SweepFactors, problem: ControlProblem, constants: Constants, effects: StartEffects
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
    if effects.by_missed is None and missed and _lies_in_basis(factors.initial, problem.mu, state):
        return (0.0, leak), _AS_PROJECTED
    return (missed, leak), ''


def _lies_in_basis(initial: Defect, mu: Mu, state: Array) -> bool:
    """Whether rounding alone is left of x₀ outside the basis. The leak covers the error of its coefficients."""
    one, basis = np.ones((1, 1)), initial.basis.at(mu).first
    defect = initial.of(mu, one, state)
    return bool(np.linalg.norm(defect - basis @ np.linalg.lstsq(basis, defect)[0]) <= initial.rounding(mu, one, state))
