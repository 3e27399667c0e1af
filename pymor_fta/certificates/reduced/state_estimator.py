"""Kleikamp and Renelt's Lemmas 2 and 3: bounds on the errors of reduced states and adjoints at every time.

    ‖x_k − x̂_k‖_X ≤ C₁ (‖x_0 − x̂_0‖_X + Σ_{j ≤ k} τ_j ‖E⁻¹r_j‖_X),

and the same backwards for the adjoint. C₁ bounds every product of steps in the state norm X, and in exact steps the
flow between any two times.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymor.models.interface import Model
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.certificates.constants.stability import OutputGain, Stability
from pymor_fta.certificates.reduced.flow_residuals import FlowResiduals, loads_of
from pymor_fta.certificates.reduced.residuals import Defect, Residual, StepResiduals
from pymor_fta.linalg.matrices import dense
from pymor_fta.linalg.vectors import to_array
from pymor_fta.messages import warn_caller
from pymor_fta.operators.affine import Affine
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.trajectory import Trajectory, stacked
from pymor_fta.types import ROUND_OFF, ROUNDING, Array, Grid, NoCertificateError

GIVE_CONSTANT = 'Give the reductor a transition_bound C1 for the flow between any two times, in the state norm.'


@dataclass(frozen=True, eq=False)
class StateEstimator:
    """All defects are in the state norm. For a parametric E, the residuals need the factor `ratio` / e₋(μ)."""

    stability: Stability | None
    obstacle: str
    given_transition: Affine | None
    equivalence: float
    """The product of the two constants that compare X with Ē."""
    ratio: float | None
    primal: Residual
    adjoint: Residual
    initial: Defect
    output_gain: OutputGain
    allowance: float
    """The relative error of a sweep, for a stored model that has no envelopes. Otherwise it is zero."""

    def constants(self, mu: Mu, grid: Grid) -> tuple[float, float]:
        """C₁, and the factor that turns the norms of the residuals into ‖E⁻¹r‖_X.

        Unless C₁ is given, it is the growth of the steps in E(μ), times the constants that compare X with E(μ).
        """
        if self.stability is None and (self.given_transition is None or self.ratio is not None):
            raise NoCertificateError(f'{self.obstacle} {GIVE_CONSTANT}')
        scale = mass_scale(self.ratio, self.stability, mu)
        if self.given_transition is not None:
            transition = float(self.given_transition.at(mu).first[0, 0])
            if transition < 1:
                raise ValueError(f'transition_bound must be at least 1, but is {transition:g} at mu = {mu}.')
        elif self.stability is not None:
            try:
                found = self.stability.at(mu, grid)
            except NoCertificateError as error:
                raise NoCertificateError(f'{error} {GIVE_CONSTANT}') from None
            transition = self.equivalence * np.sqrt(found.mass_upper / found.mass_lower) * found.transition
        if not np.isfinite(transition * scale):
            raise NoCertificateError(f'the state norm cannot be compared with that of E. {GIVE_CONSTANT}')
        return transition, scale

    def primal_errors(self, dynamics: Dynamics, states: Trajectory, inputs: Array, with_data: bool) -> Array:
        """δ_k = C₁ (‖e_0‖_X + Σ_{j ≤ k} τ_j ‖E⁻¹r_j‖_X) for k = 0, …, K, and any reduced `states` of one column."""
        transition, scale = self.constants(dynamics.mu, dynamics.grid)
        residuals = _step_residuals(self.primal, dynamics, states, inputs, with_data)
        initial = self.initial.norm(dynamics.mu, np.full((1, 1), float(with_data)), states.states[0])
        return transition * (initial + scale * np.append(0, np.cumsum(residuals)))

    def adjoint_errors(self, dual: Dynamics, adjoints: Trajectory, terminal_error: float) -> Array:
        """δ_k^ad = C₁ (`terminal_error` + Σ_{j > k} τ_j ‖E⁻ᵀρ_j‖_X), likewise."""
        transition, scale = self.constants(dual.mu, dual.grid)
        residuals = _step_residuals(self.adjoint, dual, adjoints)
        return transition * (terminal_error + scale * np.append(np.cumsum(residuals[::-1])[::-1], 0))

    def estimate_error(self, U: VectorArray, mu: Mu, m: Model) -> Array:
        """pyMOR's interface, for a reduced model `m`."""
        dynamics, inputs = m.driven_dynamics(mu)
        states = to_array(U).T[:, :, None]
        stray = np.zeros(states.shape)
        if len(fixed := dynamics.system.rows.fixed):
            # The residual takes the Dirichlet values to be exact. What `U` has wrong there is measured apart.
            stray[:, fixed] = (states - dynamics.run(*dynamics.driven(inputs, with_data=True)).states)[:, fixed]
        trajectory = _with_means(states - stray, dynamics.theta, False)
        bounds = self._with_floor(dynamics, states, lambda: self.primal_errors(dynamics, trajectory, inputs, True))
        return bounds + dynamics.fixed_norms(stray[:, :, 0].T)

    def estimate_output_error(self, U: VectorArray, mu: Mu, m: Model) -> Array:
        """‖C‖ δ_k, plus the rounding of Cx̂_k."""
        sizes = np.linalg.norm(m.discrete_system.C.at(mu).magnitude.first @ np.abs(to_array(U)), axis=0)
        gain = self.output_gain.at(mu)[0]
        return (gain * self.estimate_error(U, mu, m) if gain else 0) + ROUND_OFF * sizes

    def estimate_adjoint_error(self, dual: Dynamics, adjoints: Array, terminal_error: float) -> Array:
        trajectory = _with_means(adjoints, dual.theta, True)
        return self._with_floor(dual, adjoints, lambda: self.adjoint_errors(dual, trajectory, terminal_error))

    def _with_floor(self, dynamics: Dynamics, states: Array, errors: Callable[[], Array]) -> Array:
        """The `errors` plus a floor relative to max_k ‖x̂_k‖_X. They are infinite where C₁ cannot be had."""
        try:
            bounds = errors()
        except NoCertificateError as error:
            warn_caller(f'The error bound is infinite: {error}')
            return np.full(len(states), np.inf)
        product = dense(dynamics.system.product.at(dynamics.mu).first)
        size = np.sqrt(max(np.einsum('kic,kic->k', states, product @ states).max(), 0))
        # Where the reduced states are zero, a bound can be the error itself, and is rounded like it.
        return (1 + ROUND_OFF) * bounds + max(ROUND_OFF, self.allowance) * size


def mass_scale(ratio: float | None, stability: Stability | None, mu: Mu) -> float:
    """`ratio` / e₋(μ), which bounds E(μ)⁻¹ from the dual of Ē to X. Without a `ratio`, the factors hold E⁻¹."""
    if ratio is None:
        return 1.0
    if stability is None:
        return np.inf
    mass_lower, _ = stability.mass_range(mu)
    return ratio / mass_lower


def _step_residuals(
    residual: Residual, dynamics: Dynamics, trajectory: Trajectory, inputs: Array | None = None, forced: bool = False
) -> Array:
    """τ_k ‖r_k‖ in each step, with what rounding may hide of it."""
    if dynamics.grid.exact:
        return _flow_residuals(residual, dynamics, trajectory, inputs, forced)
    defects = StepResiduals(residual, dynamics.mu, dynamics.grid, trajectory.transposed)
    drive = dynamics.drive if forced else None
    return dynamics.widths * (defects.norms(trajectory, inputs, drive) + defects.rounding(trajectory, inputs, drive))


def _flow_residuals(
    residual: Residual, dynamics: Dynamics, trajectory: Trajectory, inputs: Array | None, forced: bool
) -> Array:
    """∫ ‖r‖ by Cauchy–Schwarz, along the flow from each old state. To that come its jumps at both ends of the step."""
    transposed, scheme, mass = trajectory.transposed, dynamics.exact_steps, residual.E.at(dynamics.mu)
    defects = FlowResiduals(residual, dynamics, transposed, [] if transposed else loads_of(residual, dynamics))
    sources = None if inputs is None else stacked(dynamics.driven(inputs, forced)[1], trajectory.means.shape)
    sources = np.zeros(trajectory.means.shape) if sources is None else sources
    jumps = [trajectory.new - scheme.windows(trajectory.old, sources, transposed)[1]]
    if len(scheme.massless) and not transposed:
        pairs = enumerate(zip(trajectory.old, sources, strict=True))
        jumps.append(np.array([scheme.boundary_jump(k, source) @ np.vstack([old, [1]]) for k, (old, source) in pairs]))
    sizes = mass.magnitude.apply_steps(np.abs(trajectory.old) + np.abs(trajectory.new))
    lengths = [np.linalg.norm(part, axis=(1, 2)) for part in (*map(mass.apply_steps, jumps), ROUNDING * sizes)]
    norms = defects.norms(trajectory, inputs, dynamics.drive if forced else None)
    return dynamics.widths * norms + np.sum(lengths, axis=0)


def _with_means(states: Array, theta: float, transposed: bool) -> Trajectory:
    bare = Trajectory(states, states[1:], transposed)
    return bare._replace(means=theta * bare.new + (1 - theta) * bare.old)
