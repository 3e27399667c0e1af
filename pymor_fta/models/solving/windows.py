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

# Up to so many relaxed limits are unknowns of the program. More are solved for as those of a region are.
_FEW_VIOLATIONS = 500


def window_columns(table: Array, step: int, count: int) -> Array:
    """`count` columns from `step` on. Past the end of the `table` its last column repeats."""
    return table.take(np.arange(step, step + count), axis=1, mode='clip')


@dataclass(frozen=True, eq=False)
class Window:
    """The steps from `step` on. Each of the data that is None is the model's own, and a table has `horizon` columns.

    That holds for the `state` where the window is posed as a problem. A `ReducedProgram` takes its state apart.
    """

    step: int
    horizon: int
    state: Block | None = None
    target: Array | None = None
    previous: Array | None = None
    moves: tuple[int, ...] | None = None
    disturbance: Array | None = None
    output_limits: Box | None = None
    control_bounds: Box | None = None
    control_target: Array | None = None
    final_target: Array | None = None
    """A vector."""
    relaxation: float | None = None
    """A penalty that makes the hard limits soft. Such a window gets no bounds."""

    def system(self, system: System, unfolded: Callable[[Block], Block] | None = None) -> System:
        """The `system` in this window. `unfolded` takes the state to its unknowns, if those are others."""
        grid = window_grid(system.grid, self.step, self.horizon)
        if self.disturbance is not None:
            system = system.disturbed(_path(self.disturbance, grid.held_at))
        if self.state is None:
            return system.restarted(grid)
        return system.restarted(grid, _constant_column(self.state if unfolded is None else unfolded(self.state)))

    def cost(self, cost: Cost, grid: Grid) -> Cost:
        """The `cost` in this window, which has the `grid`."""
        final, tracking, rates, outputs = cost.final, cost.tracking, cost.rates, cost.output_limits
        if tracking is not None and self.target is not None:
            tracking = replace(tracking, target=_path(self.target, grid.stages))
        if self.final_target is not None:
            final = replace(final, target=Affine.fixed('target', self.final_target[:, None]))
        if outputs is not None:
            outputs = replace(outputs, limits=self.output_limits or self.columns(outputs.limits))
        if outputs is not None and self.relaxation is not None:
            penalty = np.where(np.isinf(outputs.penalty), self.relaxation, outputs.penalty)
            many = outputs.is_region or self.horizon * len(penalty) > _FEW_VIOLATIONS
            outputs = replace(outputs, penalty=penalty, is_region=many)
        aim = cost.control_target if self.control_target is None else _path(self.control_target, grid.stages)
        return replace(
            cost,
            final=final,
            tracking=tracking,
            limits=cost.limits and (self.control_bounds or self.columns(cost.limits)),
            rates=rates and replace(rates, limits=rates.limits and self.columns(rates.limits), previous=self.previous),
            output_limits=outputs,
            control_target=aim,
            moves=self.moves,
        )

    def columns(self, limits: Box) -> Box:
        """Those of the model's `limits` that belong to this window."""
        return window_columns(limits[0], self.step, self.horizon), window_columns(limits[1], self.step, self.horizon)


def _path(table: Array, times: Array) -> Affine:
    return to_affine(sampled_path(table, times, NumpyVectorSpace(len(table))), 'target')


def _constant_column(state: Block) -> Affine:
    if isinstance(state, np.ndarray):
        return Affine.fixed('state', state)
    return to_affine(VectorArrayOperator(state.array), 'state', rows=state.shape[0])
