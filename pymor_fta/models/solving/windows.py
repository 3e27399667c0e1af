"""The problem of one window of a receding horizon: some steps of a model's time grid, from another state."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pymor.operators.constructions import VectorArrayOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.models.posing.cost_arguments import sampled_path
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.splitting import to_affine
from pymor_fta.stepping.cost import Cost
from pymor_fta.stepping.steps import window_grid
from pymor_fta.stepping.system import System
from pymor_fta.types import Array, Block, Box, Grid


def window_columns(table: Array, step: int, count: int) -> Array:
    """`count` columns from `step` on. Past the end of the `table` its last column repeats."""
    return table.take(np.arange(step, step + count), axis=1, mode='clip')


@dataclass(frozen=True, eq=False)
class Window:
    """The steps from `step` on. A `target` (q, horizon) of None is the model's own.

    So is a `state` of None, where the window is posed as a problem. A `ReducedProgram` takes its state apart.
    """

    step: int
    horizon: int
    state: Block | None = None
    target: Array | None = None
    previous: Array | None = None

    def system(self, system: System, unfolded: Callable[[Block], Block] | None = None) -> System:
        """The `system` in this window. `unfolded` takes the state to its unknowns, if those are others."""
        grid = window_grid(system.grid, self.step, self.horizon)
        if self.state is None:
            return system.restarted(grid)
        return system.restarted(grid, _constant_column(self.state if unfolded is None else unfolded(self.state)))

    def cost(self, cost: Cost, grid: Grid) -> Cost:
        """The `cost` in this window, which has the `grid`."""
        tracking, rates, outputs = cost.tracking, cost.rates, cost.output_limits
        if tracking is not None and self.target is not None:
            path = sampled_path(self.target, grid.stages, NumpyVectorSpace(len(self.target)))
            tracking = replace(tracking, target=to_affine(path, 'target'))
        return replace(
            cost,
            tracking=tracking,
            limits=cost.limits and self._limits(cost.limits),
            rates=rates and replace(rates, limits=rates.limits and self._limits(rates.limits), previous=self.previous),
            output_limits=outputs and replace(outputs, limits=self._limits(outputs.limits)),
        )

    def _limits(self, limits: Box) -> Box:
        return window_columns(limits[0], self.step, self.horizon), window_columns(limits[1], self.step, self.horizon)


def _constant_column(state: Block) -> Affine:
    if isinstance(state, np.ndarray):
        return Affine.fixed('state', state)
    return to_affine(VectorArrayOperator(state.array), 'state', rows=state.shape[0])
