"""The simulated plant of a closed loop."""

import numpy as np
from numpy.typing import ArrayLike
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.feedback.schedule import WindowDynamics
from pymor_fta.models.arguments import as_column, parse_mu
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.prepared.windows import Window, window_grid
from pymor_fta.solvers.threads import single_blas_thread
from pymor_fta.solvers.vectors.blocks import is_finite
from pymor_fta.solvers.vectors.native import to_vectors
from pymor_fta.types import Array, MuLike, OverflowingError


class Plant:
    """Advances a full `model` one step at a time, from `state` or from its initial state."""

    def __init__(
        self, model: OptimalControlModel | LTVModel, mu: MuLike, state: VectorArray | ArrayLike | None
    ) -> None:
        system = model.system if isinstance(model, OptimalControlModel) else model
        if not isinstance(system, LTVModel):
            raise ValueError(f'plant must be an OptimalControlModel or an LTVModel, but is a {type(model).__name__}.')
        self.system, self._mu = system, parse_mu(model.parameters, mu)
        limits = model.discrete_cost.output_limits if isinstance(model, OptimalControlModel) else None
        self._limiter = None if limits is None or limits.operator is system.discrete_system.C else limits.operator
        self._dynamics = WindowDynamics(system.discrete_system, self._mu)
        first = self._dynamics(Window(0, 1))
        self._state = first.initial if state is None else as_column(state, 'state', system.solution_space, first.size)

    @property
    def state(self) -> VectorArray:
        return to_vectors(self.system.solution_space, self._state)

    def check_fits(self, model: OptimalControlModel, steps: int) -> None:
        """Raise unless the `model` of a controller has the plant's inputs, outputs and first `steps`."""
        sizes = (self.system.dim_input, self.system.dim_output), (model.system.dim_input, model.dim_output)
        if sizes[0] != sizes[1]:
            raise ValueError(f'The plant has {sizes[0]} inputs and outputs, but the controller has {sizes[1]}.')
        own, other = (window_grid(system.time_grid, 0, steps) for system in (self.system, model.system))
        if own.theta != other.theta or not np.allclose(own.widths, other.widths, rtol=1e-9, atol=0):
            raise ValueError(
                f'The plant has other steps than the controller: {self.system.time_grid!r} against '
                f'{model.system.time_grid!r}. Give one of them the grid of the other, by with_(time_grid=...).'
            )

    def advance(self, step: int, control: Array) -> Array:
        """Take the `step`, and return its outputs."""
        with single_blas_thread(), np.errstate(all='ignore'):
            dynamics = self._dynamics(Window(step, 1))
            source = dynamics.B.apply(0, control[:, None]) + dynamics.forcing.apply(0, np.ones((1, 1)))
            mean, state = dynamics.step(0, self._state, source)
            if not is_finite(state):
                raise OverflowingError(f'The state of the plant overflows in step {step}: the loop is unstable.')
            self._state = state
            return (dynamics.C.first @ mean)[:, 0]

    def limited_outputs(self, model: OptimalControlModel, step: int) -> Array | None:
        """What the `model` of a controller limits, at the end of the `step` that was just taken.

        None if it limits nothing, or if only the model has the operator.
        """
        if (limits := model.discrete_cost.output_limits) is None:
            return None
        operator = self.system.discrete_system.C if limits.operator is model.system.discrete_system.C else self._limiter
        if operator is None or operator.shape[0] != len(limits.penalty):
            return None
        return operator.at(self._mu, window_grid(self.system.time_grid, step, 1).ends).apply(0, self._state)[:, 0]
