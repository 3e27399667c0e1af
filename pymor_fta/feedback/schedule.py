"""What a model prescribes for each window: its steps, its targets and its limits."""

from collections.abc import Hashable

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache
from pymor_fta.linalg.matrices import dense
from pymor_fta.models.solving.windows import Window
from pymor_fta.operators.affine import Affine
from pymor_fta.optimizers.program import ProgramData, flat_limits
from pymor_fta.stepping.cost import Cost
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.steps import window_grid
from pymor_fta.stepping.system import System
from pymor_fta.types import Array, Block, Box

# A path is evaluated for this many steps at a time, and their windows.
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

    def advance(self, step: int, states: Block, inputs: Array, disturbance: Array | None) -> tuple[Array, Block]:
        """The outputs and the new `states` of one `step`. Only the first column gets the forcing.

        A `disturbance` of None is the model's own.
        """
        dynamics = self(Window(step, 1))
        drive = dynamics.drive if disturbance is None else np.append(1, disturbance)[:, None]
        source = dynamics.B.apply(0, inputs) + dynamics.forcing.apply(0, drive * np.eye(1, inputs.shape[1]))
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
        self._system, self._cost, self._mu, self._horizon = system, cost, mu, horizon
        final = cost.final.target.at(mu)
        self._final = dense(final.first)[:, 0], dense(final.magnitude.first)[:, 0]
        self._drive, self._cache = np.eye(1 + system.disturbances, 1).repeat(horizon, axis=1), Cache()
        self._tables = {'output_limits': cost.output_limits and cost.output_limits.limits}
        self._tables |= {'control_bounds': cost.limits, 'rate_limits': cost.rate_limits}
        sides = [side for table in self._tables.values() for side in table or ()]
        self._steady = all((side == side[:, :1]).all() for side in sides)

    def data(self, window: Window, as_region: bool) -> ProgramData:
        """For a program that takes the limited outputs `as_region`, or as rows."""
        if self._steady and window.output_limits is None and window.control_bounds is None:
            limits, region = self._cache.get(as_region, lambda: self._limits(window, as_region))
        else:
            limits, region = self._limits(window, as_region)
        path, sizes = self.path(window)
        final = self._final if window.final_target is None else (window.final_target, np.abs(window.final_target))
        rows = self._cost.output_limits
        limited = np.zeros(0 if rows is None or as_region else self._horizon * len(rows.penalty))
        return ProgramData(
            window.step,
            window_grid(self._system.grid, window.step, self._horizon).stages,
            np.concatenate([final[0], path.ravel(), limited]),
            np.concatenate([final[1], sizes.ravel(), limited]),
            *limits,
            window.previous,
            self.drive(window),
            self.control_target(window),
            region,
            receding=True,
        )

    @property
    def final_target(self) -> Array:
        return self._final[0]

    def path(self, window: Window) -> tuple[Array, Array]:
        """The tracked path, and the size of what is added up in it, each of the shape (horizon, q)."""
        if window.target is not None:
            return window.target.T, np.abs(window.target.T)
        if self._cost.tracking is None:
            return np.zeros((self._horizon, 0)), np.zeros((self._horizon, 0))
        path, sizes = self._own(self._cost.tracking.target, 'stages', window.step)
        return path, sizes

    def drive(self, window: Window) -> Array:
        """As in `Dynamics`."""
        disturbance = window.disturbance
        if disturbance is None and self._system.disturbance is not None:
            disturbance = self._own(self._system.disturbance, 'held_at', window.step)[0].T
        return self._drive if disturbance is None else np.vstack([self._drive[:1], disturbance])

    def control_target(self, window: Window) -> Array | None:
        if window.control_target is not None or self._cost.control_target is None:
            return window.control_target
        return self._own(self._cost.control_target, 'stages', window.step)[0].T

    def _limits(self, window: Window, as_region: bool) -> tuple[Box, Box]:
        """Of all rows, and of the region."""
        tables = [getattr(window, name, None) or window.columns(own) for name, own in self._tables.items() if own]
        lower, upper = tables.pop(0) if as_region else np.zeros((2, 0, 0))
        return flat_limits(tables), (lower.T, upper.T)

    def _own(self, path: Affine, times: str, step: int) -> Array:
        """A `path` of the model at those `times` of the window, and the size of what is added up in it."""

        def evaluated(first: int, count: int) -> Array:
            table = path.at(self._mu, getattr(window_grid(self._system.grid, first, count), times))
            return np.array([part.apply_each(np.ones((1, count))).T for part in (table, table.magnitude)])

        start = step - step % _STEPS_AT_ONCE
        try:
            values = self._cache.latest(path, start, lambda: evaluated(start, _STEPS_AT_ONCE + self._horizon))
        except ValueError:  # The path need not exist outside this window.
            return evaluated(step, self._horizon)
        return values[:, step - start :][:, : self._horizon]
