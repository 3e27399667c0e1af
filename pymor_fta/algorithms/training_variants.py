"""The problems on which `reduce` measures a model: its own, and those that it has to serve beside that."""

from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.algorithms.measurement import Measurement, measure_control
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.limits import mapped_limits
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.types import Array

_Model = TypeVar('_Model', bound=OptimalControlModel)


def _first_steps(model: _Model, steps: int) -> _Model:
    grid = model.system.time_grid
    limits = mapped_limits(model, lambda lower, upper: (lower[:, :steps], upper[:, :steps]))
    return model.with_(time_grid=TimeGrid(grid.points[: steps + 1], grid.theta), **limits)


@dataclass(frozen=True, eq=False)
class Variants:
    """The dense program has room for so many `steps`. A `probe` (d, K) stands for any forecast of the disturbance."""

    steps: int
    probe: Array | None = None
    rtol: float = 0.0
    atol: float = 0.0

    def main(self, model: _Model) -> _Model:
        """The `model`, or as many of its first steps as its program can take."""
        if self.steps == model.system.time_grid.steps:
            return model
        return model.discrete_cost.cache.latest('shortened', self.steps, lambda: _first_steps(model, self.steps))

    def measure(self, rom: ReducedControlModel, mu: Mu) -> Measurement:
        """The worse of the `main` problem, and of the plain one: on the whole grid, with the probe and no program."""
        main, is_region = self.main(rom), rom.discrete_cost.region is not None
        other = None
        if self.probe is not None or main is not rom or is_region:
            plain = rom.discrete_cost.cache.latest('plain', id(self.probe), lambda: self._plain(rom))
            other = measure_control(plain, mu, self.rtol, self.atol)
            # The user did not ask for it, so it counts only where a basis can help.
            other = other if other.improvable and other.bound < np.inf else None
        # A region is dear to solve for, and waits until the plain problem passes.
        if other is not None and is_region:
            return other
        solve = partial(main.optimize_at_ends if is_region else main.optimize, mu)
        found = measure_control(main, mu, self.rtol, self.atol, solve)
        return other if other is not None and other.urgency > found.urgency else found

    def _plain(self, rom: OptimalControlModel) -> OptimalControlModel:
        cost = rom.discrete_cost
        changes: dict[str, Any] = dict.fromkeys(['output_limits', 'control_target', 'control_bounds', 'rate_limits'])
        if cost.rates_alone:
            changes['control_weight'] = rom.rate_weight * (1 / rom.system.time_grid.widths.sum() ** 2)
        if self.probe is not None:
            changes['disturbance'] = [(1, self.probe)] + [(1, rom.disturbance)] * (rom.disturbance is not None)
        return rom.with_(rate_weight=None, **changes)
