"""A controller in closed loop with a simulated plant."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.certificates.gap import ErrorBounds, no_bounds
from pymor_fta.feedback.controller import Controller
from pymor_fta.feedback.observer import Observer
from pymor_fta.feedback.options import as_deviations
from pymor_fta.feedback.plant import Plant
from pymor_fta.feedback.regulator import Move
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing.arguments import check_count
from pymor_fta.models.solution import ControlSolution
from pymor_fta.models.solving.windows import window_columns
from pymor_fta.models.time_grid import MAX_STEPS
from pymor_fta.stepping.steps import window_grid
from pymor_fta.types import Array, Box, MuLike

Target = ArrayLike | Callable[[int], ArrayLike | None] | None


@runtime_checkable
class Regulating(Protocol):
    """A `Regulator`, in Python or in C."""

    @property
    def controller(self) -> Controller: ...

    def reset(self) -> None: ...

    def step(self, outputs: ArrayLike | None, *, target: ArrayLike | None = None) -> Move: ...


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
    statuses
        For each step, as in a `Move`. A `Controller` alone gives only 'certified' and 'uncertified'.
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
    statuses: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        worst = max((bounds.control for bounds in self.bounds), default=0.0)
        return f'<ClosedLoop: {len(self.times)} steps, error of each control at most {worst:.2g}>'


class _Step(NamedTuple):
    control: Array
    bounds: ErrorBounds
    control_norm: float
    outputs: Array
    limited_outputs: Array | None
    measurements: Array
    target: Array | None
    status: str


def closed_loop(
    controller: Controller | Regulating,
    plant: OptimalControlModel | LTVModel,
    mu: MuLike | Callable[[int], MuLike] = None,
    *,
    steps: int | None = None,
    observer: Observer | None = None,
    state: VectorArray | ArrayLike | None = None,
    target: Target = None,
    disturbance: Target = None,
    input_noise: ArrayLike = 0,
    output_noise: ArrayLike = 0,
    seed: int | None = 0,
) -> ClosedLoop:
    """Run the `controller` on a full model. Each step applies the first column of a control, and solves again.

    If a step fails, as when the limits cannot be met, its exception has the steps before it as its attribute `loop`.

    Parameters
    ----------
    controller
        A `Controller`, or a `Regulator`, which may be `compiled`. That starts anew, and reads the sensors where each
        step begins.
    plant
        A full model or its system, with the controller's inputs, outputs and time steps.
    mu
        The plant's parameter, or a function of the step that gives it. The default is the controller's. The bounds know
        nothing of a plant that differs.
    steps
        How many to run. The default is those of the plant's time grid.
    observer
        With an `Observer`, the controller gets its estimates, from the first one on. Otherwise it gets the true states.
    state
        The plant's first state. The default is its initial state.
    target
        Replaces the tracked path. The controller sees a number or an array (q) or (q, `steps`) in advance. A function
        of the step returns the `target` of `Controller.solve`, and so can change a setpoint without warning.
    disturbance
        The plant's true one, of which the controller is not told: a number, an array (d) or (d, `steps`), or a function
        of the step. The default is the plant's own.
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
    regulator = controller if isinstance(controller, Regulating) else None
    controller = controller.controller if isinstance(controller, Regulating) else controller
    if not isinstance(controller, Controller):
        raise ValueError(f'controller must be a Controller or a Regulator, but is a {type(controller).__name__}.')
    if regulator is not None and observer is not None:
        raise ValueError('A Regulator has its own filter, and takes no observer.')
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
    disturbance_at = _disturbance_function(simulated.system, disturbance, count)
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
    if regulator is not None:
        regulator.reset()
        measured = simulated.sensors + rng.normal(0, deviations[1])
    try:
        for k in range(count):
            path, previous = target_at(k), history[-1].control if history else None
            if regulator is not None:
                move = regulator.step(measured, target=path)
                path = None if move.status == 'held' else path
            else:
                given = reached if observer is None else observer.state
                move = _as_move(controller.solve(given, step=k, target=path, previous_control=previous))
            outputs = simulated.advance(k, move.control + rng.normal(0, deviations[0]), disturbance_at(k))
            limited = simulated.limited_outputs(model, k)
            measured = (outputs if regulator is None else simulated.sensors) + rng.normal(0, deviations[1])
            if observer is not None:
                observer.update(move.control, measured)
            # A regulator in C keeps its plan to itself.
            norm = move.plan.control_norm if move.plan else getattr(regulator, 'plan_norm', np.nan)
            aim = _first_target(controller, path, k)
            history.append(_Step(move.control, _bounds_of(move), norm, outputs, limited, measured, aim, move.status))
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


def _disturbance_function(system: LTVModel, disturbance: Target, steps: int) -> Callable[[int], Array | None]:
    if disturbance is None:
        return lambda k: None
    if callable(disturbance):
        return lambda k: None if (value := disturbance(k)) is None else system.as_disturbances(value, 1)[:, 0]
    table = system.as_disturbances(disturbance, steps)
    return lambda k: table[:, k]


def _as_move(solution: ControlSolution) -> Move:
    assert solution.bounds is not None
    bound = solution.bounds.control
    return Move(solution.control[:, 0].copy(), 'certified' if bound < np.inf else 'uncertified', bound, solution)


def _bounds_of(move: Move) -> ErrorBounds:
    if move.plan and move.plan.bounds:
        return move.plan.bounds
    if move.bound < np.inf:
        return ErrorBounds(move.bound, np.inf, move.bound**2 / 2, np.inf, np.inf, 'duality gap, of a regulator in C')
    return no_bounds(f'the move is {move.status}')


def _first_target(controller: Controller, target: ArrayLike | None, step: int) -> Array | None:
    """None unless the path is one for the outputs."""
    model = controller.planner.model
    tracking = model.discrete_cost.tracking
    if tracking is None or tracking.operator is not model.system.discrete_system.C:
        return None
    if target is not None:
        return controller.as_path(target)[:, 0]
    path = tracking.target.at(controller.mu, window_grid(model.system.time_grid, step, 1).stages).apply(
        0, np.ones((1, 1))
    )[:, 0]
    basis = getattr(model, 'output_basis', None)
    return path if basis is None else basis @ path


def _result(history: list[_Step], model: OptimalControlModel, plant: Plant, final_state: VectorArray) -> ClosedLoop:
    """After a failure, the `plant` itself may be one step past the `final_state`."""
    control, bounds, norms, outputs, limited, measured, targets, statuses = zip(*history, strict=True)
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
        statuses=list(statuses),
    )
