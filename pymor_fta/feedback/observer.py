"""The Kalman filter."""

import numpy as np
from numpy.typing import ArrayLike
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.certificates.prepared.states import ReducedState
from pymor_fta.feedback.controller import Controller
from pymor_fta.feedback.options import as_deviations, as_sensor_noise
from pymor_fta.feedback.planners import State
from pymor_fta.feedback.schedule import WindowDynamics
from pymor_fta.feedback.step_arguments import as_readings
from pymor_fta.linalg.bases import qr, truncated_qr
from pymor_fta.linalg.blocks import hstack, is_finite, zeros
from pymor_fta.models.posing.arguments import as_entries, check_count
from pymor_fta.models.solving.windows import Window
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.types import UNDERFLOW, Array, Block, OverflowingError

# A direction of the covariance is dropped if it changes the standard deviation of no state by more than rounding.
_NEGLIGIBLE = 1e-15


class Observer:
    """A Kalman filter on the model of a `Controller`, which estimates the state from the outputs.

    **A controller's bounds refer to the estimate as it is, and not to its error.** So they do not promise that a plant
    with noise keeps a hard limit.

    Parameters
    ----------
    controller
        Gives the model and the parameter. For a reduced model the filter has the reduced size, and needs no basis.
    input_noise, output_noise
        The standard deviations of independent errors of the inputs and of the outputs in each step. Each is a number,
        or one for each. Those of the outputs must be positive.
    state
        The first estimate, which counts as exact. The default is the model's initial state. A reduced model takes its
        projection on the basis for the estimate.
    step
        The step that it precedes.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(2, 20))
    >>> fom = fta.OptimalControlModel(system, control_weight=0.01, tracking=fta.Tracking(1))
    >>> controller = fta.Controller(fta.reduce(fom), horizon=5)
    >>> observer = Observer(controller, input_noise=0.1, output_noise=0.01)
    >>> estimate = observer.update(control=2, outputs=0.29)
    >>> controller.solve(estimate, step=observer.step).times.round(1)
    array([0.2, 0.3, 0.4, 0.5, 0.6])
    """

    def __init__(
        self,
        controller: Controller,
        *,
        input_noise: ArrayLike,
        output_noise: ArrayLike,
        state: State | None = None,
        step: int = 0,
    ) -> None:
        if not isinstance(controller, Controller):
            raise ValueError(f'controller must be a Controller, but is a {type(controller).__name__}.')
        self.controller, model = controller, controller.planner.model
        self.input_noise = as_deviations(input_noise, 'input_noise', model.system.dim_input)
        self.output_noise = as_sensor_noise(output_noise, model.dim_output)
        self._dynamics = WindowDynamics(model.discrete_system, controller.mu)
        self._output_basis: Array | None = getattr(model, 'output_basis', None)
        self._first_step = check_count('step', step, 0)
        with single_blas_thread():
            self._first = self._dynamics(Window(0, 1)).initial if state is None else controller.planner.column(state)
        self.reset()

    @property
    def state(self) -> ReducedState | VectorArray:
        """The estimate, as `Controller.solve` takes it."""
        return self.controller.planner.state_of(self._estimate)

    @property
    def step(self) -> int:
        """The step that the estimate precedes."""
        return self._step

    def reset(self) -> None:
        """Go back to the first estimate."""
        self._step, self._estimate, self._spread = self._first_step, self._first, zeros(self._first.shape[0], 0)

    def update(
        self, control: ArrayLike, outputs: ArrayLike | None, disturbance: ArrayLike | None = None
    ) -> ReducedState | VectorArray:
        """The estimate after one more step, from its `control` (m) and the measured `outputs` C x̄_k of shape (p).

        A sensor that is NaN or masked is left out. Without `outputs`, the model alone carries the estimate on. A
        `disturbance` (d) replaces the model's own in that step.
        """
        applied = as_entries(control, 'control', len(self.input_noise))
        measured, system = as_readings(outputs, len(self.output_noise)), self.controller.planner.model.system
        known = None if disturbance is None else system.as_disturbances(disturbance, 1)[:, 0]
        with single_blas_thread(), np.errstate(all='ignore'):
            predicted, states = self._predicted(applied, known)
            if not (is_finite(states) and np.isfinite(predicted).all()):
                raise OverflowingError(f'The estimate overflows in step {self._step}. The outputs do not observe it.')
            # The covariance is S Sᵀ for the spread S. The gain follows from the outputs of S, against their noise.
            read = ~np.isnan(measured)
            predicted, noise = predicted[read], self.output_noise[read]
            left, values, right = np.linalg.svd(predicted[:, 1:] / noise[:, None], full_matrices=False)
            innovation, spread = (measured[read] - predicted[:, 0]) / noise, states[:, 1:]
            weights = right.T @ (values / (1 + values**2) * (innovation @ left))
            shrinking = np.eye(spread.shape[1]) - right.T * (1 - 1 / np.hypot(1, values)) @ right
            self._estimate = states[:, :1] + spread @ weights[:, None]
            self._spread = _compressed(spread @ shrinking)
        self._step += 1
        return self.state

    def _predicted(self, control: Array, disturbance: Array | None) -> tuple[Array, Block]:
        """The outputs and the new states for the estimate, for its spread, and for the noise of each input."""
        size, count = self._spread.shape
        inputs = np.hstack([control[:, None], np.zeros((len(control), count)), np.diag(self.input_noise)])
        states = hstack([self._estimate, self._spread, zeros(size, len(control))])
        outputs, states = self._dynamics.advance(self._step, states, inputs, disturbance)
        return outputs if self._output_basis is None else self._output_basis @ outputs, states

    def __repr__(self) -> str:
        return f'<Observer: before step {self._step}, {self.controller!r}>'


def _compressed(spread: Block) -> Block:
    """Fewer columns with the same covariance. Each state is measured against its own spread, whatever its unit."""
    if not isinstance(spread, np.ndarray):
        # Vectors that show no entry have only their length.
        basis, coordinates = qr(spread)
        scale = np.linalg.norm(coordinates) + UNDERFLOW
        return basis @ truncated_qr(coordinates.T / scale, _NEGLIGIBLE, len(coordinates))[1].T * scale
    scales = np.abs(spread).max(axis=1, keepdims=True) + UNDERFLOW
    return scales * truncated_qr((spread / scales).T, _NEGLIGIBLE, len(spread))[1].T
