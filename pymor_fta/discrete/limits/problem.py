"""The control problem with its limited outputs as further rows of the observation."""

import numpy as np

from pymor_fta.discrete.cost import Cost
from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.trajectory import Source, Trajectory
from pymor_fta.solvers.operators.affine import Affine, AffineTable
from pymor_fta.types import Array, Block


class LimitedProblem(ControlProblem):
    """An observation has the `observed` rows of the cost, and then the limited outputs c of each step.

    In those rows a multiplier holds the ν of the limits. They have the weight one, and no share in the norm. So
    `adjoint` gives H*λ + L*ν. All limits are left to the `Program`.
    """

    def __init__(self, dynamics: Dynamics, cost: Cost, dual: Dynamics | None = None) -> None:
        super().__init__(dynamics, cost, dual)
        operator = Affine('nothing', (0, dynamics.size)) if cost.output_limits is None else cost.output_limits.operator
        self.limiter = operator.at(self.mu, dynamics.system.grid.stages)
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
            self.observe_step(k, mean, observations)
        observations[: self.outputs] = self.dynamics.C.first @ state
        return observations

    def observe_step(self, k: int, mean: Block, observations: Array, envelopes: bool = False) -> None:
        """Fill in the rows of step k, in as many columns as `mean` has."""
        if self.tracked:
            tracker = self.tracker.magnitude if envelopes else self.tracker
            self.split(observations)[1][k, :, : mean.shape[1]] = tracker.apply(k, mean)
        if self.limited:
            limiter = self.limiter.magnitude if envelopes else self.limiter
            self.limited_part(observations)[k, :, : mean.shape[1]] = limiter.apply(k, mean)

    def observe(self, trajectory: Trajectory) -> Array:
        own = super().observe(trajectory)
        return self._followed_by(own, self.limiter.apply_steps(trajectory.means)) if self.limited else own

    def observation_sizes(self, final_state: Block, means: Array) -> Array:
        own = super().observation_sizes(final_state, means)
        return self._followed_by(own, self.limiter.sizes_of(means)) if self.limited else own

    def _adjoint_loads(self, multipliers: Array, weighted_path: Array) -> list[tuple[AffineTable, Array]]:
        loads = super()._adjoint_loads(multipliers, weighted_path)
        if self.limited:
            loads.append((self.limiter.T, self.limited_part(multipliers) / self.dual.widths[:, None, None]))
        return loads

    @property
    def kept_output_trajectory(self) -> Trajectory | None:
        return None if self.limited else super().kept_output_trajectory

    @staticmethod
    def _followed_by(rows: Array, stack: Array) -> Array:
        return np.vstack([rows, stack.reshape(-1, rows.shape[1])])
