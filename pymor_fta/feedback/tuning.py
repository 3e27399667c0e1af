"""All that a regulator computes once for a parameter."""

import numpy as np

from pymor_fta.algorithms.adaptive import AdaptiveControlModel
from pymor_fta.feedback.controller import Controller
from pymor_fta.feedback.realization import Realization, realization_of, window_problem
from pymor_fta.feedback.schedule import Schedule
from pymor_fta.feedback.steady_filter import SteadyFilter
from pymor_fta.feedback.steady_input import SteadyInput
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.solving.windows import Window
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.types import Array

# A pole within this distance of the unit circle belongs to a motion that the system conserves.
_MARGINAL = 1e-6
# An output is a combination of the sensors if no more than this share of its row is left.
_SENSED = 1e-9
# The back-off grows by this share along a window, so that a plan that rides its limit leaves room for the next.
_RAMP = 0.1
# Passing a limit costs this many times as much as the control that would prevent it.
_RELAXATION = 1e8


class Tuning:
    """For a `controller`, and the settings of a `Regulator`."""

    @single_blas_thread()
    def __init__(
        self, controller: Controller, input_noise: Array, output_noise: Array, drift: Array | None, back_off: float
    ) -> None:
        _check_model(controller)
        self.controller, model, mu, horizon = controller, controller.planner.model, controller.mu, controller.horizon
        window, cost = Window(0, horizon, moves=controller.moves), model.discrete_cost
        problem = window_problem(model, mu, window)
        self.dynamics, self.schedule = problem.dynamics, Schedule(model.discrete_system, cost, mu, horizon)
        self.plant = plant = realization_of(model, mu, window)
        try:
            self.filter = SteadyFilter(plant, input_noise, output_noise, drift)
        except np.linalg.LinAlgError:
            raise ValueError(
                'Rounding swamps the filter, since the state moves the sensors by far more than their noise in one '
                'step. Raise output_noise, or take shorter steps if the system is unstable.'
            ) from None
        self.poles = _stable_poles(np.linalg.eigvals(plant.loop), self.filter.poles, horizon)
        self.steady_input = None
        # A cost on the rates alone leaves no offset by itself.
        if not cost.rates_alone and (drift is None or drift.ndim or drift):
            self.steady_input = SteadyInput(plant, self.filter, problem, output_noise)
        self.tracked_biases, self.limited_biases = (
            _as_sensed(rows, plant.C) for rows in (plant.tracker, plant.limiter)
        )
        """From the biases of the sensors to those of the tracked and of the limited outputs."""
        deviations = self.filter.deviations(plant.limiter, self.limited_biases)
        self.back_off = back_off * np.outer(deviations, 1 + _RAMP * np.arange(horizon) / horizon)
        """For each limited output and each step of a window."""
        self.reach = _reach(plant)
        self.relaxation = _RELAXATION / (problem.grid.widths[0] * self.reach**2)
        """The penalty for hard limits that cannot be met."""


def _check_model(controller: Controller) -> None:
    model = controller.planner.model
    if isinstance(controller.model, AdaptiveControlModel):
        raise ValueError('A Regulator needs a model that stays as it is. Give the Controller the rom of a Reduction.')
    if getattr(model, 'output_basis', None) is not None:
        raise ValueError(
            f'A Regulator on a reduced model reads at most {FEW_OUTPUTS} sensors. Give the system a C with those, and '
            'give a Tracking of more outputs its own operator.'
        )
    if isinstance(model, ReducedControlModel):
        # A Controller refuses a plan that the margins spoil. A step of a regulator must not.
        model.check_margins(None)
    system = model.discrete_system
    if varying := [part.name for part in (*system.varying, *model.discrete_cost.operators) if not part.timeless]:
        raise ValueError(
            f'A Regulator needs a model that is constant in time, but {varying[0]} depends on t. Targets, limits and '
            'the disturbance may. Make a load a disturbance, or use a Controller with an Observer.'
        )
    if np.ptp(system.grid.widths):
        raise ValueError('A Regulator needs equal steps. Give the model a TimeGrid.uniform, by with_(time_grid=...).')


def _stable_poles(of_control: Array, of_filter: Array, horizon: int) -> Array:
    """All poles, the slowest first."""
    if (radius := np.abs(of_control).max(initial=0)) > 1 + _MARGINAL:
        raise ValueError(
            f'With a horizon of {horizon} steps the loop is unstable even without limits: a pole has the modulus '
            f'{radius:.6g}. Give the Controller a longer horizon. If that does not help, the cost does not see the '
            'unstable motion, or the inputs do not reach it.'
        )
    if np.abs(of_filter).max(initial=0) > 1 + _MARGINAL:
        raise ValueError('The sensors do not see an unstable motion of the system, so no filter can. Add a sensor.')
    poles = np.concatenate([of_control, of_filter]).astype(complex)
    return poles[np.argsort(-np.abs(poles), kind='stable')]


def _as_sensed(rows: Array, C: Array) -> Array:
    """The M with `rows` = M C. It is zero in the rows that are no such combination."""
    if np.array_equal(rows, C):
        return np.eye(len(C))
    scales = np.linalg.norm(C, axis=1, keepdims=True)
    scales[scales == 0] = 1
    shares = np.linalg.lstsq((C / scales).T, rows.T)[0].T / scales.T
    return shares * (np.linalg.norm(shares @ C - rows, axis=1) <= _SENSED * np.linalg.norm(rows, axis=1))[:, None]


def _reach(plant: Realization) -> float:
    """The most that a control of cost one half moves a limited output."""
    state, reach = np.zeros((len(plant.A), plant.controls.shape[1])), 0.0
    for inputs in plant.controls.reshape(-1, plant.B.shape[1], state.shape[1]):
        state = plant.A @ state + plant.B @ inputs
        reach = np.linalg.norm(plant.limiter @ state, axis=1).max(initial=reach)
    return float(reach) or 1.0
