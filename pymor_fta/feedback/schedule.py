"""What a model prescribes for each window: its steps, its targets and its limits."""

from collections.abc import Hashable

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache
from pymor_fta.linalg.matrices import dense
from pymor_fta.models.solving.windows import Window, window_columns
from pymor_fta.optimizers.program import ProgramData, flat_limits, limit_tables
from pymor_fta.stepping.cost import Cost
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.steps import window_grid
from pymor_fta.stepping.system import System
from pymor_fta.types import Array, Block

# The tracked path is evaluated for this many steps at a time, and their windows.
_STEPS_AT_ONCE = 256


class WindowDynamics:
    """Gives the `Dynamics` of one window after another. Each takes over the factorisations of the last."""

    def __init__(self, system: System, mu: Mu, refine: bool | None = None) -> None:
        self._whole, self._mu, self._refine = system, mu, refine
        self._last: Dynamics | None = None

    def __call__(self, window: Window) -> Dynamics:
        system = window.system(self._whole)
        self._last = Dynamics(system, self._mu, self._refine) if self._last is None else self._last.continued(system)
        return self._last

    def advance(self, step: int, states: Block, inputs: Array) -> tuple[Array, Block]:
        """The outputs and the new `states` of one `step`. Only the first column gets the forcing."""
        dynamics = self(Window(step, 1))
        source = dynamics.B.apply(0, inputs) + dynamics.forcing.apply(0, np.eye(1, inputs.shape[1]))
        means, states = dynamics.step(0, states, source)
        return dynamics.C.first @ means, states


class WindowKeys:
    """Windows with the same key differ only in their states, their targets and their limits."""

    def __init__(self, system: System, cost: Cost, timeless_residuals: bool = True) -> None:
        parts = (*system.varying, *cost.operators)
        self._timeless = timeless_residuals and all(part.timeless for part in parts)
        self._grid, self._uniform = system.grid, not np.ptp(system.grid.widths)

    def __call__(self, window: Window) -> Hashable:
        if not self._timeless:
            return window.step
        return self._uniform or window_grid(self._grid, window.step, window.horizon).widths.tobytes()


class Schedule:
    """The `ProgramData` of a cost with few outputs, without posing the window's problem."""

    def __init__(self, system: System, cost: Cost, mu: Mu, horizon: int) -> None:
        self._grid, self._cost, self._mu, self._horizon = system.grid, cost, mu, horizon
        final = cost.final.target.at(mu)
        self._final = dense(final.first)[:, 0], dense(final.magnitude.first)[:, 0]
        self._limited = np.zeros(0 if cost.output_limits is None else horizon * len(cost.output_limits.penalty))
        self._tables = limit_tables(cost)
        self._steady = all((side == side[:, :1]).all() for table in self._tables for side in table)
        self._first_limits = self._limits(0)
        self._cache = Cache()

    def data(self, window: Window) -> ProgramData:
        step = window.step
        if window.target is None:
            path, sizes = self._own_path(step)
        else:
            path, sizes = window.target.T, np.abs(window.target.T)
        return ProgramData(
            step,
            window_grid(self._grid, step, self._horizon).stages,
            np.concatenate([self._final[0], path.ravel(), self._limited]),
            np.concatenate([self._final[1], sizes.ravel(), self._limited]),
            *(self._first_limits if self._steady else self._limits(step)),
            window.previous,
        )

    def _limits(self, step: int) -> tuple[Array, Array]:
        count = self._horizon
        return flat_limits([(window_columns(a, step, count), window_columns(b, step, count)) for a, b in self._tables])

    def _own_path(self, step: int) -> Array:
        """The path, and the size of what is added up in it, each of the shape (horizon, q)."""
        if self._cost.tracking is None:
            return np.zeros((2, 0, 0))
        start, count = step - step % _STEPS_AT_ONCE, _STEPS_AT_ONCE + self._horizon
        try:
            path = self._cache.latest('path', start, lambda: self._evaluated(start, count))
        except ValueError:  # The path need not exist outside this window.
            return self._evaluated(step, self._horizon)
        return path[:, step - start :][:, : self._horizon]

    def _evaluated(self, step: int, count: int) -> Array:
        assert self._cost.tracking is not None
        table = self._cost.tracking.target.at(self._mu, window_grid(self._grid, step, count).stages)
        return np.array([part.apply_each(np.ones((1, count))).T for part in (table, table.magnitude)])
