"""The whole loop for a real plant."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pymor.parameters.base import Mu

from pymor_fta.feedback.controller import Controller
from pymor_fta.feedback.options import as_deviations, as_drift, as_sensor_noise
from pymor_fta.feedback.planners import FullPlanner, ReducedPlanner
from pymor_fta.feedback.step_arguments import finite_readings, usable_window
from pymor_fta.feedback.tuning import Tuning
from pymor_fta.linalg.blocks import lengths
from pymor_fta.models.posing.arguments import check_tolerance
from pymor_fta.models.solution import ControlSolution, replace_lazily
from pymor_fta.models.solving.windows import Window
from pymor_fta.types import Array, Block, Box, LimitsLike, MuLike

if TYPE_CHECKING:
    from pymor_fta.export.compiled import CompiledRegulator

Status = Literal['certified', 'uncertified', 'relaxed', 'held']

# Readings that take the estimate beyond this are left out. It would overflow in each plan, and never come back.
ABSURD = 1e100
# A relaxed plan aims inside its limits by so many of the last margins, but between these shares of their size.
ROOM_MARGINS, LEAST_ROOM, MOST_ROOM = 3, 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class Move:
    """What a `Regulator` asks of the actuators for one step.

    Attributes
    ----------
    control
        Of the shape (m). It keeps the bounds of the control, and its rate limits wherever both can be kept.
    status
        'certified' if the plan has a bound, and so keeps the hard limits from the estimated state on. 'uncertified' if
        it has none. 'relaxed' if the output limits could not be met, and are passed as little as can be. 'held' if
        there is no new plan, so that the last one goes on.
    bound
        On the error of the plan, in the norm of the control. It is infinite if there is none.
    plan
        The `ControlSolution` for the whole horizon, or None if the move is held or comes from C.

    Examples
    --------
    >>> Move(np.array([1.5]), 'certified', 2e-5)
    Move(control=array([1.5]), status='certified', bound=2e-05)
    """

    control: Array
    status: Status
    bound: float
    plan: ControlSolution | None = field(default=None, repr=False)


class Regulator:
    """A steady Kalman filter, an estimate of unknown loads, the steady input and a `Controller`, in one call a step.

    By default it leaves no lasting offset wherever the target can be reached. **Its bounds refer to the estimate.** A
    load may heat a place that no sensor sees, and nothing proves a limit there. The model has to be constant in time,
    apart from its targets, its limits and its disturbance. A loop that is unstable without limits is refused.

    Parameters
    ----------
    controller
        Of a full, a reduced or a loaded model. A large full one is reduced at the parameter, to design the filter.
    input_noise, output_noise
        The standard deviations of independent errors of the inputs and of the sensors in each step. Each is a number,
        or one for each. Those of the sensors must be positive.
    drift
        The standard deviation of the change of each unknown load or sensor bias in a step, in its own unit. With one
        for each disturbance, the biases keep the default, and a zero says that this disturbance is known exactly. The
        default moves the sensors by about a third of their noise. 0 gives the plain filter and the plain controller.
    back_off
        By how many standard deviations of their estimate the limited outputs stay inside their limits.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(2, 20))
    >>> fom = fta.OptimalControlModel(system, control_weight=0.01, tracking=fta.Tracking(1), control_bounds=(0, 2))
    >>> regulator = Regulator(Controller(fta.reduce(fom), horizon=5), input_noise=0.1, output_noise=0.01)
    >>> move = regulator.step(0.0)
    >>> move.control, move.status
    (array([2.]), 'certified')
    """

    def __init__(
        self,
        controller: Controller,
        *,
        input_noise: ArrayLike,
        output_noise: ArrayLike,
        drift: ArrayLike | None = None,
        back_off: float = 3,
    ) -> None:
        if not isinstance(controller, Controller):
            raise ValueError(f'controller must be a Controller, but is a {type(controller).__name__}.')
        self._model = model = controller.planner.model
        self.input_noise = as_deviations(input_noise, 'input_noise', model.system.dim_input)
        self.output_noise = as_sensor_noise(output_noise, model.dim_output)
        self.drift = None if drift is None else as_drift(drift, model.discrete_system.disturbances)
        self.back_off = check_tolerance('back_off', back_off)
        self.tuning = Tuning(controller, self.input_noise, self.output_noise, self.drift, self.back_off)
        """:meta private:"""
        self.reset()

    @property
    def controller(self) -> Controller:
        """The one for the present parameter."""
        return self.tuning.controller

    @property
    def mu(self) -> Mu:
        """The present parameter."""
        return self.controller.mu

    @property
    def steps(self) -> int:
        """How many moves it has made since its start."""
        return self._steps

    @property
    def poles(self) -> Array:
        """The eigenvalues of one step of the loop without limits, with those of the filter. The slowest comes first."""
        return self.tuning.poles.copy()

    @property
    def state(self) -> Any:
        """The estimate at the last reading, as `Controller.solve` takes it."""
        return self.controller.planner.state_of(self._estimate)

    def reset(self) -> None:
        """Start again from the model's initial state, with no unknown loads."""
        self._steps, self._previous = 0, self._model.previous_control
        self._estimate, self._unknowns = self.tuning.dynamics.initial, np.zeros(self.tuning.filter.unknowns)
        self._covariance: Array | None = None
        self._room = LEAST_ROOM
        self._drive, inputs = self.tuning.dynamics.drive[:, 0], self._model.system.dim_input
        self._plan = np.zeros((inputs, 1)) if self._previous is None else self._previous[:, None]

    def retune(self, mu: MuLike) -> None:
        """Go on at another parameter, with the same estimate. If that is refused, nothing changes."""
        old = self.controller
        controller = Controller(old.model, mu, horizon=old.horizon, moves=old.moves)
        self.tuning = Tuning(controller, self.input_noise, self.output_noise, self.drift, self.back_off)
        if not self.steps:
            self.reset()

    def compiled(self) -> 'CompiledRegulator':
        """The C of `export_c`, built and loaded, at the present parameter and from a new start.

        It needs a C compiler: the one that the environment variable `CC` names, or else `cc`, `gcc` or `clang`.
        """
        from pymor_fta.export.compiled import CompiledRegulator

        return CompiledRegulator(self)

    @np.errstate(all='ignore')
    def step(
        self,
        outputs: ArrayLike | None,
        *,
        target: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        output_limits: LimitsLike = None,
        applied: ArrayLike | None = None,
    ) -> Move:
        """The move for the step that begins now. Only a wrong kind or shape of an argument raises, and changes nothing.

        Parameters
        ----------
        outputs
            The sensors as they read now, of the shape (p). The first call reads the initial state. One that is masked
            or not finite is left out, and None leaves out all.
        target, disturbance, output_limits
            As for `Controller.solve`. They hold for this call alone. With a NaN in one of them, the move is held.
        applied
            What the actuators really did in the last step, if that was not the last move. An entry that is not finite
            stands for that move.
        """
        readings, previous = finite_readings(outputs, len(self.output_noise)), self._previous
        if applied is not None:
            done = finite_readings(applied, len(self.input_noise), 'applied')
            previous = np.where(np.isnan(done), self._plan[:, 0], done)
        window, void = usable_window(self.controller, self.steps, previous, target, disturbance, output_limits)

        self._observe(readings, previous)
        # Without a forecast that can be used, the last disturbance goes on.
        with suppress(ValueError):
            self._drive = self._drive if void[1] else self.tuning.schedule.drive(window)[:, 0]
        plan, status = (None, 'held') if any(void) else self._planned(window)
        self._plan = self._plan[:, min(1, self._plan.shape[1] - 1) :] if plan is None else plan.control
        self._plan = np.hstack([self._admissible(self._plan[:, 0], window)[:, None], self._plan[:, 1:]])
        self._steps, self._previous = self._steps + 1, self._plan[:, 0]
        bound = np.inf if plan is None or plan.bounds is None else plan.bounds.control
        return Move(self._previous.copy(), status, bound, plan)

    def _observe(self, readings: Array, applied: Array | None) -> None:
        """Take the estimate over the last step, and correct it by the `readings`."""
        dynamics, kalman, lift = self.tuning.dynamics, self.tuning.filter, self.tuning.plant.lift
        state, unknown = self._estimate, kalman.split(self._unknowns)
        if self.steps and applied is not None:
            source = dynamics.B.apply(0, (applied + unknown.inputs)[:, None])
            source = source + dynamics.forcing.apply(0, (self._drive + np.append(0, unknown.loads))[:, None])
            with suppress(ValueError):
                state = dynamics.step(0, state, source)[1]
        errors = readings - unknown.biases - (dynamics.C.first @ state)[:, 0]
        try:
            change, of_unknowns, self._covariance = kalman.correction(errors, self._covariance)
        except np.linalg.LinAlgError:  # An unstable motion has gone unseen for long.
            change, of_unknowns, self._covariance = kalman.correction(errors, None)
        corrected = state + (change[:, None] if lift is None else lift @ change[:, None])
        if _is_sane(corrected) and np.abs(of_unknowns).max() < ABSURD:
            self._estimate, self._unknowns = corrected, self._unknowns + of_unknowns
        elif _is_sane(state):
            self._estimate = state
        else:
            self._estimate, self._unknowns = dynamics.initial, 0 * self._unknowns

    def _planned(self, window: Window) -> tuple[ControlSolution | None, Status]:
        """The plan within the limits, or else the one that passes them least."""
        planner, tuning = self.controller.planner, self.tuning
        assert isinstance(planner, FullPlanner | ReducedPlanner)
        shift = tuning.filter.split(self._unknowns).inputs[:, None]
        for relaxation in (None, tuning.relaxation)[: 1 + self._model.discrete_cost.has_hard_output_limits]:
            with suppress(ValueError, OverflowError):
                outcome = planner.outcome(self._corrected(window, relaxation))
                plan = self._model.solution_of(outcome)
                if not np.isfinite(plan.control).all():
                    continue
                plan = replace_lazily(plan, control=plan.control - shift) if shift.any() else plan
                gives_way = np.any(outcome.verdict.excess > tuning.back_off[:, 0])
                if plan.bounds is None or (gives_way and plan.bounds.control < np.inf):
                    return plan, 'relaxed'
                self._room = min(LEAST_ROOM + ROOM_MARGINS * plan.bounds.margin, MOST_ROOM)
                return plan, 'certified' if plan.bounds.control < np.inf else 'uncertified'
        return None, 'held'

    def _corrected(self, window: Window, relaxation: float | None) -> Window:
        """The `window` from the estimate, with the unknowns, the steady input and the back-off.

        Its control is the move plus the unknown load on the inputs.
        """
        tuning, cost = self.tuning, self._model.discrete_cost
        schedule, (loads, biases, inputs) = tuning.schedule, tuning.filter.split(self._unknowns)
        drive = schedule.drive(window) + np.append(0, loads)[:, None]
        path = schedule.path(window)[0].T - tuning.tracked_biases.dot(biases)[:, None]
        final = schedule.final_target - biases * cost.penalises_final
        bounds = cost.limits and _shifted(window.columns(cost.limits), inputs)
        aim = schedule.control_target(window)
        if tuning.steady_input is not None:
            wish = inputs[:, None] + (np.zeros(window.horizon) if aim is None else aim)
            aim = tuning.steady_input(np.vstack([final[:, None].repeat(window.horizon, 1), path]), drive, wish, bounds)
        limits = None
        if cost.output_limits is not None:
            given = window.output_limits or window.columns(cost.output_limits.limits)
            margins = tuning.back_off
            if relaxation is not None:
                # A plan that ends on its limit would never be proven again.
                sizes = np.nan_to_num(np.abs(given), posinf=0).max(axis=0) + tuning.reach
                margins = margins + self._room * sizes * np.isinf(cost.output_limits.penalty)[:, None]
            limits = _drawn_in(_shifted(given, -tuning.limited_biases.dot(biases)), margins)
        previous = None if window.previous is None else self._within_reach(window.previous, window) + inputs
        data = drive[1:] if len(loads) else None, limits, bounds, aim, final, relaxation
        return Window(window.step, window.horizon, self._estimate, path, previous, window.moves, *data)

    def _first_limits(self, window: Window) -> tuple[Box, Box]:
        """Of the move, and of its change."""
        cost, first = self._model.discrete_cost, Window(window.step, 1)
        free: Box = np.array(-np.inf), np.array(np.inf)
        (lower, upper), (down, up) = (
            free if limits is None else [side[:, 0] for side in first.columns(limits)]
            for limits in (cost.limits, cost.rate_limits)
        )
        width = self.tuning.dynamics.widths[0]
        return (lower, upper), (down * width, up * width)

    def _within_reach(self, previous: Array, window: Window) -> Array:
        """The previous control, or the nearest from which the rate limits allow a move within the bounds."""
        (lower, upper), (down, up) = self._first_limits(window)
        return np.minimum(np.maximum(previous, lower - up), upper - down)

    def _admissible(self, control: Array, window: Window) -> Array:
        (lower, upper), (down, up) = self._first_limits(window)
        if window.previous is not None:
            control = np.minimum(np.maximum(control, window.previous + down), window.previous + up)
        return np.minimum(np.maximum(control, lower), upper)

    def __repr__(self) -> str:
        return f'<Regulator: before step {self.steps}, {self.controller!r}>'


def _is_sane(state: Block) -> bool:
    return bool(lengths(state)[0] < ABSURD)


def _shifted(limits: Box, shift: Array) -> Box:
    return limits[0] + shift[:, None], limits[1] + shift[:, None]


def _drawn_in(limits: Box, margins: Array) -> Box:
    """Limits that would cross meet in the middle."""
    lower, upper = limits[0] + margins, limits[1] - margins
    middle = np.where(lower > upper, (lower + upper) / 2, np.nan)
    return np.fmin(lower, middle), np.fmax(upper, middle)
