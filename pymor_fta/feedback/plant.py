"""The simulated plant of a closed loop."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.feedback.schedule import WindowDynamics
from pymor_fta.linalg.blocks import is_finite
from pymor_fta.linalg.vectors import to_vectors
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing.arguments import as_column, parse_mu
from pymor_fta.models.solving.windows import Window
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.stepping.steps import window_grid
from pymor_fta.types import Array, MuLike, OverflowingError


class Plant:
    """Advances a full `model` one step at a time, from `state` or its initial state. `mu` may vary with the step."""

    def __init__(
        self,
        model: OptimalControlModel | LTVModel,
        mu: MuLike | Callable[[int], MuLike],
        state: VectorArray | ArrayLike | None,
    ) -> None:
        system = model.system if isinstance(model, OptimalControlModel) else model
        if not isinstance(system, LTVModel):
            raise ValueError(f'plant must be an OptimalControlModel or an LTVModel, but is a {type(model).__name__}.')
        self.system, self._model = system, model
        self._parameter_at = mu if callable(mu) else None
        self._mu = parse_mu(model.parameters, mu(0) if callable(mu) else mu)
        limits = model.discrete_cost.output_limits if isinstance(model, OptimalControlModel) else None
        self._limiter = None if limits is None or limits.operator is system.discrete_system.C else limits.operator
        self._dynamics = WindowDynamics(model.discrete_system, self._mu)
        first = self._dynamics(Window(0, 1))
        self._state = first.initial if state is None else as_column(state, 'state', system.solution_space, first.size)

    @property
    def state(self) -> VectorArray:
        return to_vectors(self.system.solution_space, self._state)

    @property
    def sensors(self) -> Array:
        """The outputs of the present state."""
        return (self.system.discrete_system.C.at(self._mu).first @ self._state)[:, 0]

    def check_fits(self, model: OptimalControlModel, steps: int) -> None:
        """Raise unless the `model` of a controller has the plant's inputs, outputs and first `steps`."""
        sizes = (self.system.dim_input, self.system.dim_output), (model.system.dim_input, model.dim_output)
        if sizes[0] != sizes[1]:
            raise ValueError(f'The plant has {sizes[0]} inputs and outputs, but the controller has {sizes[1]}.')
        own, other = (window_grid(system.time_grid, 0, steps) for system in (self.system, model.system))
        alike = (own.exact, own.implicitness) == (other.exact, other.implicitness)
        if not alike or not np.allclose(own.widths, other.widths, rtol=1e-9, atol=0):
            raise ValueError(
                f'The plant has other steps than the controller: {self.system.time_grid!r} against '
                f'{model.system.time_grid!r}. Give one of them the grid of the other, by with_(time_grid=...).'
            )

    def advance(self, step: int, control: Array, disturbance: Array | None) -> Array:
        """Take the `step`, and return its outputs. A `disturbance` of None is the model's own."""
        if step and self._parameter_at is not None:
            mu = parse_mu(self._model.parameters, self._parameter_at(step))
            if not np.array_equal(mu.to_numpy(), self._mu.to_numpy()):
                self._mu, self._dynamics = mu, WindowDynamics(self._model.discrete_system, mu)
        with single_blas_thread(), np.errstate(all='ignore'):
            outputs, state = self._dynamics.advance(step, self._state, control[:, None], disturbance)
            if not is_finite(state):
                raise OverflowingError(f'The state of the plant overflows in step {step}: the loop is unstable.')
            self._state = state
            return outputs[:, 0]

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
