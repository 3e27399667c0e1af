"""A controller in closed loop with a simulated plant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.certificates.gap import ErrorBounds
from pymor_fta.feedback.controller import Controller
from pymor_fta.feedback.observer import Observer, as_deviations
from pymor_fta.feedback.schedule import WindowDynamics
from pymor_fta.linalg.blocks import is_finite
from pymor_fta.linalg.vectors import to_vectors
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing.arguments import as_column, check_count, parse_mu
from pymor_fta.models.solution import ControlSolution
from pymor_fta.models.solving.windows import Window, window_columns
from pymor_fta.models.time_grid import MAX_STEPS
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.stepping.steps import window_grid
from pymor_fta.types import Array, Box, MuLike, OverflowingError

Target = ArrayLike | Callable[[int], ArrayLike | None] | None


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """What `closed_loop` returns. Arrays have a column for each step.

    Attributes
    ----------
    times
        The times t_{k−1} + θτ_k.
    ends
        The times t_k.
    control
        The first column of each window's control, (m, steps).
    outputs
        The plant's C x̄_k without noise, (p, steps).
    bounds
        The `ErrorBounds` of each window's whole control, for the state that the controller was given.
    control_norms
        The norms of those controls, in which the bounds are measured.
    measurements
        The outputs with their noise.
    targets
        The tracked path, if it is one for the `outputs`, or else None.
    limited_outputs
        The plant's values of the limited outputs at the `ends`. None if there are none, or if only the controller has
        their operator.
    output_limits, control_bounds
        The controller's limits as pairs of arrays, or None.
    final_state
        The plant's last state.
    """

    times: Array
    ends: Array
    control: Array
    outputs: Array
    bounds: list[ErrorBounds]
    control_norms: Array
    measurements: Array
    targets: Array | None
    limited_outputs: Array | None
    output_limits: Box | None
    control_bounds: Box | None
    final_state: VectorArray

    def __repr__(self) -> str:
        worst = max((bounds.control for bounds in self.bounds), default=0.0)
        return f'<ClosedLoop: {len(self.times)} steps, error of each control at most {worst:.2g}>'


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
        alike = (own.exact, own.implicitness) == (other.exact, other.implicitness)
        if not alike or not np.allclose(own.widths, other.widths, rtol=1e-9, atol=0):
            raise ValueError(
                f'The plant has other steps than the controller: {self.system.time_grid!r} against '
                f'{model.system.time_grid!r}. Give one of them the grid of the other, by with_(time_grid=...).'
            )

    def advance(self, step: int, control: Array) -> Array:
        """Take the `step`, and return its outputs."""
        with single_blas_thread(), np.errstate(all='ignore'):
            outputs, state = self._dynamics.advance(step, self._state, control[:, None])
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


class _Step(NamedTuple):
    control: Array
    bounds: ErrorBounds
    control_norm: float
    outputs: Array
    limited_outputs: Array | None
    measurements: Array
    target: Array | None


def closed_loop(
    controller: Controller,
    plant: OptimalControlModel | LTVModel,
    mu: MuLike = None,
    *,
    steps: int | None = None,
    observer: Observer | None = None,
    state: VectorArray | ArrayLike | None = None,
    target: Target = None,
    input_noise: ArrayLike = 0,
    output_noise: ArrayLike = 0,
    seed: int | None = 0,
) -> ClosedLoop:
    """Run the `controller` on a full model. Each step applies the first column of a control, and solves again.

    If a step fails, as when the limits cannot be met, its exception has the steps before it as its attribute `loop`.

    Parameters
    ----------
    controller
        The `Controller`.
    plant
        A full model or its system, with the controller's inputs, outputs and time steps.
    mu
        The plant's parameter. The default is the controller's. The bounds know nothing of a plant that differs.
    steps
        How many to run. The default is those of the plant's time grid.
    observer
        With an `Observer`, the controller gets its estimates, from the first one on. Otherwise it gets the true states.
    state
        The plant's first state. The default is its initial state.
    target
        Replaces the tracked path. The controller sees a number or an array (q) or (q, `steps`) in advance. A function
        of the step returns the `target` of `Controller.solve`, and so can change a setpoint without warning.
    input_noise, output_noise
        The standard deviations of Gaussian noise on the applied inputs and on the measured outputs.
    seed
        For that noise.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(2, 20))
    >>> limits = fta.OutputLimits(upper=0.9)
    >>> fom = fta.OptimalControlModel(system, control_weight=0.01, tracking=fta.Tracking(1), output_limits=limits)
    >>> loop = closed_loop(fta.Controller(fta.reduce(fom), horizon=5), fom)
    >>> bool(0.8999 < loop.outputs.max() <= 0.9)
    True
    """
    if not isinstance(controller, Controller):
        raise ValueError(f'controller must be a Controller, but is a {type(controller).__name__}.')
    if observer is not None and not (isinstance(observer, Observer) and observer.controller is controller):
        raise ValueError('observer must be an Observer of this very controller.')
    model = controller.planner.model
    simulated = Plant(plant, controller.mu if mu is None else mu, state)
    count = simulated.system.time_grid.steps if steps is None else check_count('steps', steps, 1, MAX_STEPS)
    simulated.check_fits(model, count)
    deviations = (
        as_deviations(input_noise, 'input_noise', model.system.dim_input),
        as_deviations(output_noise, 'output_noise', model.dim_output),
    )
    target_at = _target_function(controller, target, count)
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f'seed must be None or a whole number that is not negative, but is {seed!r}.') from None
    if observer is not None:
        observer.reset()
        if observer.step:
            raise ValueError(f'The loop starts at step 0, but the observer at step {observer.step}.')

    history: list[_Step] = []
    reached = simulated.state
    try:
        for k in range(count):
            given, path = reached if observer is None else observer.state, target_at(k)
            previous = history[-1].control if history else None
            solution = controller.solve(given, step=k, target=path, previous_control=previous)
            control = solution.control[:, 0].copy()
            outputs = simulated.advance(k, control + rng.normal(0, deviations[0]))
            limited = simulated.limited_outputs(model, k)
            measured = outputs + rng.normal(0, deviations[1])
            if observer is not None:
                observer.update(control, measured)
            assert solution.bounds is not None
            aim = _first_target(controller, path, solution)
            history.append(_Step(control, solution.bounds, solution.control_norm, outputs, limited, measured, aim))
            reached = simulated.state
    except (ValueError, KeyboardInterrupt) as error:
        if history:
            error.loop = _result(history, model, simulated, reached)  # type: ignore[union-attr]
            error.add_note(f'The {len(history)} steps before are in this exception\'s attribute "loop".')
        raise
    return _result(history, model, simulated, reached)


def _target_function(controller: Controller, target: Target, steps: int) -> Callable[[int], ArrayLike | None]:
    if target is None:
        return lambda k: None
    if callable(target):
        return target
    path = controller.as_path(target, steps)
    return lambda k: window_columns(path, k, controller.horizon)


def _first_target(controller: Controller, target: ArrayLike | None, solution: ControlSolution) -> Array | None:
    """None unless the path is one for the outputs."""
    model = controller.planner.model
    tracking = model.discrete_cost.tracking
    if tracking is None or tracking.operator is not model.system.discrete_system.C:
        return None
    if target is not None:
        return controller.as_path(target)[:, 0]
    path = tracking.target.at(controller.mu, solution.times[:1]).apply(0, np.ones((1, 1)))[:, 0]
    basis = getattr(model, 'output_basis', None)
    return path if basis is None else basis @ path


def _result(history: list[_Step], model: OptimalControlModel, plant: Plant, final_state: VectorArray) -> ClosedLoop:
    """After a failure, the `plant` itself may be one step past the `final_state`."""
    control, bounds, norms, outputs, limited, measured, targets = zip(*history, strict=True)
    count, limits = len(history), model.discrete_cost.output_limits

    def tables(pair: Box | None) -> Box | None:
        return pair and (window_columns(pair[0], 0, count), window_columns(pair[1], 0, count))

    grid = window_grid(plant.system.time_grid, 0, count)
    return ClosedLoop(
        times=grid.stages,
        ends=grid.ends,
        control=np.column_stack(control),
        outputs=np.column_stack(outputs),
        bounds=list(bounds),
        control_norms=np.array(norms),
        measurements=np.column_stack(measured),
        targets=None if targets[0] is None else np.column_stack(targets),
        limited_outputs=None if limited[0] is None else np.column_stack(limited),
        output_limits=None if limits is None else tables(limits.limits),
        control_bounds=tables(model.control_bounds),
        final_state=final_state,
    )
