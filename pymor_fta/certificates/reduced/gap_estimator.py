"""The evidence of a reduced model: energy bounds on the errors of its two sweeps.

With the residual norms Δ_pr and Δ_ad of the sweeps and the growth factor G,

    η_u = G Δ_ad min(c_B, S_pr),    η_y = G Δ_pr min(c_Y, S_ad).

The gains c_B and c_Y hold for any bases. The residual gains S hold for one Galerkin basis, and shrink as it grows.

If E is singular, the terminal cost counts as tracking in the last step, and there is no final time adjoint.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pymor_fta.certificates.constants.stability import Constants, OutputGain
from pymor_fta.certificates.gap import ErrorBounds, Evidence, Sensitivity, with_parts_of_adjoint
from pymor_fta.certificates.prepared.certificate import PreparedCertificate
from pymor_fta.certificates.prepared.preparation import FixedTerms, prepare_certificate
from pymor_fta.certificates.reduced.estimator import ControlEstimator, Need
from pymor_fta.certificates.reduced.flow_residuals import for_exact_steps
from pymor_fta.certificates.reduced.residuals import Defect
from pymor_fta.certificates.reduced.state_estimator import mass_scale
from pymor_fta.certificates.reduced.sweep_factors import (
    SweepFactors,
    SweepResidual,
    column_range,
    gain_of,
    joined_columns,
)
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps
from pymor_fta.linalg.matrices import combine, symmetric_part
from pymor_fta.linalg.spectra import is_definite
from pymor_fta.stepping.cost import Cost
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import ROUND_OFF, Array, NoCertificateError


@dataclass(frozen=True, eq=False)
class AdjointFit:
    """Measures φ̂ − Zλ in the state norm. For a parametric E, `ratio` / e₋(μ) times the measure is a bound."""

    defect: Defect
    gain: OutputGain
    """Of Z, in the same measure."""
    ratio: float | None


def sweep_error(own: SweepResidual, opposite: SweepResidual, energy_gain: float, growth: float) -> tuple[float, float]:
    """G Δ min(c, S) for the `energy_gain` c and the gain S of the opposite sweep, and G δ min(c, S) for the floor.

    What rounding may hide of S is no floor, since its effect falls with Δ.
    """
    if not own.bound:
        return 0.0, 0.0
    # Rounding in S is relative to the data and to the states of its sweep. Those may grow by G, but seldom do.
    grown = growth * energy_gain
    energy = min(grown, energy_gain + opposite.gain_energy)
    residual_gain = opposite.gain + opposite.gain_rounding + opposite.relative_rounding * energy
    gain = growth * min(energy_gain, residual_gain)
    return (gain * own.size, gain * own.rounding) if gain < np.inf else (np.inf, 0.0)


class _Gains(NamedTuple):
    input: float
    """c_B = max_k ‖B_k R_k^(−½)‖_V′ / √α_k."""
    output: float
    """c_Y, the larger of ‖C‖_{E→W} and max_k ‖D_k‖_{V→W_k} / √α_k. In exact steps it is
    (‖C‖²_{E→W} + Σ τ_k ‖D_k‖²_{E→W_k})^½."""
    final: float
    """‖C‖_{E→W}, whether or not the cost sees it."""


@dataclass(frozen=True, eq=False)
class GapEstimator(SweepFactors, ControlEstimator):
    """Puts the residuals of the two sweeps and the gains together."""

    fit: AdjointFit | None
    """None if E is singular."""
    allowance: float
    """The relative error of a sweep, for a stored model that has no envelopes. Otherwise it is zero."""

    def _method(self, problem: ControlProblem) -> str:
        kind = 'product' if self.galerkin else 'energy'
        return f'duality gap with the {kind} bound for {self.stability.description}{self.inputs.remark(problem)}'

    def _bounds(self, sweeps: CheckedSweeps, adjoint: Array) -> ErrorBounds:
        bounds = sweeps.bounds(evidence := self.evidence(sweeps, adjoint))
        return bounds if self.galerkin else with_parts_of_adjoint(bounds, evidence.final_adjoint)

    def evidence(self, sweeps: CheckedSweeps, adjoint: Array) -> Evidence:
        """The constants and the residuals of both sweeps give η_u and η_y. What rounding hides of each Δ is floor."""
        problem, multiplier = sweeps.problem, sweeps.proposal.observation
        constants = self._constants(problem)
        gains, growth = self._gains(problem, constants), constants.energy_growth
        primal, dual = self.primal_residual(sweeps, constants), self.adjoint_residual(sweeps, constants)
        adjoint_error, adjoint_rounding = sweep_error(dual, primal, gains.input, growth)
        primal_error, primal_rounding = sweep_error(primal, dual, gains.output, growth)
        # G c_Y ‖e_0‖_E, for an initial defect that the product bound does not cover.
        start_error = growth * gains.output * primal.oblique_start if primal.oblique_start else 0.0
        primal_error += start_error
        hidden = adjoint_rounding + primal_rounding + self._allowance(sweeps, gains.output, growth)

        # |⟨λ̂, y − ŷ⟩| ≤ ‖λ̂‖ η_y. For one Galerkin basis it is also at most G Δ_pr Δ_ad.
        size = problem.norm(multiplier)
        by_norms, by_product = size * primal_error, growth * primal.bound * dual.bound + size * start_error
        final_adjoint = self._final_adjoint(problem, multiplier, adjoint)
        own = sweeps.evidence(self._method(problem), final_adjoint, self._final_output(sweeps, primal, gains, growth))
        return own._replace(
            floor=own.floor + hidden + self.inputs.lost_gradient(sweeps),
            adjoint_error=adjoint_error,
            primal_error=primal_error,
            cost_error=min(by_norms, by_product) if self.galerkin else by_norms,
        )

    def prepare(self, problem: ControlProblem, starts: Array, final_adjoints: Array) -> PreparedCertificate:
        constants = self._constants(problem)
        gains, units = self._gains(problem, constants), zip(np.eye(problem.outputs), final_adjoints.T, strict=True)
        terms = np.array([self._final_adjoint(problem, unit, adjoint[:, None]) for unit, adjoint in units])
        # A defect that is not finite stays so, even for a multiplier of zero.
        gain, defects = (terms[0, 0], terms[:, 1]) if np.isfinite(terms).all() else (np.inf, np.zeros(len(terms)))
        fixed = FixedTerms(self._method(problem), constants, *gains, float(gain), defects)
        return prepare_certificate(self, problem, starts, fixed)

    @property
    def timeless(self) -> bool:
        parts = [part for sweep in (self.primal, self.adjoint) for part in (sweep.A, sweep.B, sweep.forcing)]
        parts += [self.outputs.limited.source] if self.outputs and self.outputs.limited else []
        parts += [self.jumps.tracking] if self.jumps and self.jumps.tracking else []
        return all(part.timeless for part in parts)

    @property
    def own_operators(self) -> set[str]:
        factors = {'tracking': 'tracked', 'output_limits': 'limited'}
        own = {name for name, factor in factors.items() if getattr(self.outputs, factor, None)}
        return own | ({'output_limits'} if getattr(self.outputs, 'region', None) else set())

    @property
    def chosen_for_ends(self) -> bool:
        return self.jumps is not None and self.jumps.at_ends

    def lacks(self, need: Need) -> bool:
        return {'envelopes': bool(self.allowance), 'outputs': self.outputs is None, 'jumps': self.jumps is None}[need]

    def reweighted(self, cost: Cost, own_tracker: bool) -> Self:
        """The estimator for the weights of another `cost`. What is compressed has to stay as it is."""
        factors, final = self.outputs, cost.final.weight
        count = self.adjoint.B.shape[1]
        tracked = count - final.shape[0] * self.algebraic
        tracking_source, final_source = (
            column_range(self.adjoint.B, *ends) for ends in ((0, tracked), (tracked, count))
        )
        changed, plain = self, factors and factors.outputs
        if factors and plain and self.terminal and self.fit and factors.terminal and factors.fit:
            fit = replace(self.fit, defect=replace(self.fit.defect, data=factors.fit @ final))
            changed = replace(
                self,
                terminal=replace(self.terminal, data=factors.terminal @ final),
                final_gain=gain_of(factors.terminal, final),
                fit=replace(fit, gain=gain_of(factors.fit, final)),
            )
        elif plain:
            final_source = plain.source @ final if self.algebraic else final_source
            changed = replace(self, final_gain=gain_of(plain.dual, final))
        sources, jumps = [tracking_source, final_source], self.jumps
        if cost.tracking is None:
            changed, sources = replace(changed, tracking_gain=None), sources[1:]
            jumps = jumps and replace(jumps, tracking=None, tracking_gain=None)
        elif tracker := factors and (factors.tracked if own_tracker else plain):
            changed = replace(changed, tracking_gain=gain_of(tracker.dual, cost.tracking.weight))
            sources[0] = tracker.source @ cost.tracking.weight
            if jumps and factors and (ends := factors.tracked_terminal if own_tracker else factors.terminal):
                jumps = replace(
                    jumps, tracking=ends @ cost.tracking.weight, tracking_gain=gain_of(ends, cost.tracking.weight)
                )
        adjoint = replace(self.adjoint, B=joined_columns(sources, self.adjoint.B.shape[0]))
        return replace(changed, adjoint=adjoint, jumps=jumps)

    def _constants(self, problem: ControlProblem) -> Constants:
        constants = self.stability.at(problem.mu, problem.grid)
        if self.galerkin and self.stability.given is not None:
            _check_given_coercivity(problem.dynamics, constants.coercivity)
        if not problem.grid.exact:
            return constants
        assert self.jumps is not None
        return for_exact_steps(constants, self.jumps.at_ends and problem.ends_suffice)

    def _final_adjoint(self, problem: ControlProblem, multiplier: Array, adjoint: Array) -> Sensitivity:
        """‖Z‖ and ‖φ̂ − Zλ̂_T‖_X."""
        if self.fit is None:
            return Sensitivity(0.0, np.inf)
        penalised, scale = problem.cost.penalises_final, mass_scale(self.fit.ratio, self.stability, problem.mu)
        gain = scale * float(self.fit.gain.at(problem.mu)[0]) if penalised else 0.0
        defect = self.fit.defect.norm(problem.mu, multiplier[: problem.outputs, None] * penalised, adjoint)
        # The true adjoint vanishes in the Dirichlet rows, but coefficients from elsewhere need not.
        stray = problem.dynamics.fixed_norms(adjoint)[0] if self.galerkin else 0.0
        return Sensitivity(gain, (scale * defect if defect else 0.0) + stray)

    def _final_output(self, sweeps: CheckedSweeps, primal: SweepResidual, gains: _Gains, growth: float) -> Sensitivity:
        """η bounds it if the cost sees it. Otherwise ‖C(x*_K − x̂_K)‖_W ≤ G ‖C‖_{E→W} (c_B η + Δ_pr)."""
        if sweeps.problem.cost.penalises_final:
            return Sensitivity(1.0, 0.0)
        gain, floor = growth * gains.final, sweeps.output_floor() + self._allowance(sweeps, gains.final, growth)
        return Sensitivity(gain * gains.input, gain * primal.bound + floor)

    def _gains(self, problem: ControlProblem, constants: Constants) -> _Gains:
        mu, roots = problem.mu, np.sqrt(constants.coercivity)
        # Without mass, the energy holds the final state only as that of the last step.
        least = problem.dynamics.widths[-1] * constants.coercivity[-1] if self.algebraic else constants.mass_lower
        final = float(self.final_gain.at(mu)[0]) / np.sqrt(least)
        output = final if problem.cost.penalises_final else 0.0
        if problem.grid.exact and self.jumps and self.jumps.tracking_gain is not None:
            # At the ends of exact steps, the error is known only in the norm of E.
            tracking = self.jumps.tracking_gain.at(mu, problem.grid.stages)
            output = np.sqrt(output**2 + problem.grid.widths @ tracking**2 / least)
        elif self.tracking_gain is not None:
            tracking = (self.tracking_gain.at(mu, problem.grid.stages) / roots).max()
            output = np.hypot(output, tracking) if self.algebraic else max(output, tracking)
        return _Gains(self.inputs.gain(problem, constants), output, final)

    def _allowance(self, sweeps: CheckedSweeps, gain: float, growth: float) -> float:
        """The `allowance` times the size that the observation would have if the outputs cancelled nothing."""
        if not self.allowance:
            return 0.0
        problem, states = sweeps.problem, sweeps.states.states[:, :, 0]
        energy = np.sqrt(np.abs((states * (states @ problem.dynamics.E.first)).sum(axis=1)).max())
        sizes = sweeps.least_floor / ROUND_OFF + problem.norm(problem.offset) + (gain * energy if gain < np.inf else 0)
        return float(growth * self.allowance * sizes)


def _check_given_coercivity(dynamics: Dynamics, coercivity: Array) -> None:
    """A user's bound cannot be proved here, but the reduced model can refute it. Its basis is orthonormal in V."""
    rows = dynamics.system.rows
    terms = [-symmetric_part(rows.interior(term)) for term in dynamics.A.terms]
    identity = np.eye(dynamics.size - len(rows.fixed))
    for weights in np.unique(np.column_stack([dynamics.A.table, -0.999 * coercivity]), axis=0):
        if len(identity) and not is_definite(combine(weights, [*terms, identity])):
            raise NoCertificateError(f'A is less coercive at mu = {dynamics.mu} than the given coercivity claims.')
