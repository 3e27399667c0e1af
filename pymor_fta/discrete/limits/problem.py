"""The control problem with its limited outputs as further rows of the observation."""

from itertools import accumulate

import numpy as np

from pymor_fta.discrete.cost import Cost
from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.trajectory import Source, Trajectory
from pymor_fta.solvers.operators.affine import Affine, AffineTable
from pymor_fta.types import Array, Block


class LimitedProblem(ControlProblem):
    """An observation has the `observed` rows of the cost, and then the limited outputs c_k = D_k x_k of each step.

    In those rows a multiplier holds the ν of the limits. They have the weight one, and no share in the norm. So
    `adjoint` gives H*λ + L*ν. All limits are left to the `Program`.
    """

    def __init__(self, dynamics: Dynamics, cost: Cost, dual: Dynamics | None = None) -> None:
        super().__init__(dynamics, cost, dual)
        operator = Affine('nothing', (0, dynamics.size)) if cost.output_limits is None else cost.output_limits.operator
        self.limiter = operator.at(self.mu, dynamics.system.grid.ends)
        self.observed, self.limited = len(self.target), operator.shape[0]
        self.target = np.vstack([self.target, np.zeros((dynamics.steps * self.limited, 1))])
        self.box = None

    def split(self, observations: Array) -> tuple[Array, Array]:
        return super().split(observations[: self.observed])

    def limited_part(self, observations: Array) -> Array:
        """A view of the shape (K, limited outputs, columns)."""
        return observations[self.observed :].reshape(self.dynamics.steps, self.limited, observations.shape[1])

    def weigh(self, observations: Array, envelopes: bool = False) -> Array:
        return np.vstack([super().weigh(observations, envelopes), observations[self.observed :]])

    def norm(self, observation: Array, envelopes: bool = False) -> float:
        return super().norm(observation[: self.observed], envelopes)

    def sweep_observations(self, state: Block, source: Source) -> Array:
        observations = np.zeros((len(self.target), state.shape[1]))
        for k, mean, new in self.dynamics.sweep(state, source):
            state = new
            self.observe_step(k, mean, new, observations)
        observations[: self.outputs] = self.dynamics.C.first @ state
        return observations

    def observe_step(self, k: int, mean: Block, new: Block, observations: Array, envelopes: bool = False) -> None:
        """Fill in the rows of step k, in as many columns as `mean` has."""
        if self.tracked:
            tracker = self.tracker.magnitude if envelopes else self.tracker
            self.split(observations)[1][k, :, : mean.shape[1]] = tracker.apply(k, mean)
        if self.limited:
            limiter = self.limiter.magnitude if envelopes else self.limiter
            self.limited_part(observations)[k, :, : new.shape[1]] = limiter.apply(k, new)

    def observe(self, trajectory: Trajectory) -> Array:
        own = super().observe(trajectory)
        return self._followed_by(own, self.limiter.apply_steps(trajectory.new)) if self.limited else own

    def observation_sizes(self, trajectory: Trajectory) -> Array:
        own = super().observation_sizes(trajectory)
        if not self.limited:
            return own
        if self.dynamics.theta == 1:
            return self._followed_by(own, self.limiter.sizes_of(trajectory.new))
        totals = accumulate(map(abs, trajectory.states))
        next(totals)
        return self._followed_by(own, np.array([self.limiter.magnitude.apply(k, x) for k, x in enumerate(totals)]))

    def on_means(self, multipliers: Array, envelopes: bool = False) -> Array:
        """From a stack ν to the w with Σ ν_kᵀx_k = Σ τ_k w_kᵀx̄_k − (1 − θ) τ₁ w₁ᵀx₀, or to their `envelopes`.

        The sources of the adjoint are multipliers of the θ-averages, and θx_k = x̄_k − (1 − θ)x_{k−1}.
        """
        theta = self.dual.theta
        weights = (np.abs(multipliers) if envelopes else multipliers) / theta
        if theta != 1:
            share = (1 - theta) / theta * (1 if envelopes else -1)
            for k in reversed(range(len(weights) - 1)):
                weights[k] += share * weights[k + 1]
        return weights / self.dual.widths[:, None, None]

    def limit_loads(self, multipliers: Array, envelopes: bool = False) -> list[tuple[AffineTable, Array]]:
        """What the ν in a block of `multipliers` add to the source of the backward sweep."""
        if not self.limited:
            return []
        transposed, part = self.limiter.T, self.limited_part(multipliers)
        if self.dual.theta == 1 or transposed.steady:
            return [(transposed, self.on_means(part, envelopes))]
        # Each ν_k reaches the earlier steps with the coefficients of its own time.
        pairs = zip(transposed.single_terms(), transposed.table.T, strict=True)
        return [(term, self.on_means(values[:, None, None] * part, envelopes)) for term, values in pairs]

    def _adjoint_loads(self, multipliers: Array, weighted_path: Array) -> list[tuple[AffineTable, Array]]:
        return super()._adjoint_loads(multipliers, weighted_path) + self.limit_loads(multipliers)

    @property
    def kept_output_trajectory(self) -> Trajectory | None:
        return None if self.limited else super().kept_output_trajectory

    @staticmethod
    def _followed_by(rows: Array, stack: Array) -> Array:
        return np.vstack([rows, stack.reshape(-1, rows.shape[1])])
