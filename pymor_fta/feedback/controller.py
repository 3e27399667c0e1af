"""The predictive controller."""

from collections.abc import Sequence
from typing import cast

from numpy.typing import ArrayLike
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.algorithms.adaptive import AdaptiveControlModel
from pymor_fta.algorithms.results import Reduction
from pymor_fta.certificates.prepared.states import ReducedState
from pymor_fta.feedback.options import as_moves
from pymor_fta.feedback.planners import AdaptivePlanner, FullPlanner, ReducedPlanner, State
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing import arguments
from pymor_fta.models.posing.limits import as_pair, as_sides, refuse_crossed
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.solution import ControlSolution
from pymor_fta.models.solving.windows import Window
from pymor_fta.models.time_grid import MAX_STEPS
from pymor_fta.parallel.resources import Lock, single_blas_thread
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.stepping.steps import window_grid
from pymor_fta.types import Array, Box, LimitsLike, MuLike

# Up to here a step converts to a time without rounding that matters.
_LAST_STEP = 10**12


class Controller:
    """Prepares a model at one parameter, and then solves over `horizon` steps from any state, step and target.

    The terminal cost applies at the end of each window. Past the end of the time grid, its last width and the last
    column of each table repeat, and coefficients go on in time. The bounds refer to the full model's optimum for the
    window and for **the state that was given**. They say nothing of the error of an estimated state.

    Windows share the prepared work if their steps are equal and only targets and limits depend on time. Otherwise each
    new step is prepared again. A reduced model never touches the full dimension, except to project a full state.

    Parameters
    ----------
    model
        An `OptimalControlModel`, a `Reduction` of `reduce` or its model, or an `AdaptiveControlModel`. That one learns
        the states and targets that it meets.
    mu
        The parameter.
    horizon
        The steps of a window. The default is the sum of the `moves`, or else the steps of the model's time grid.
    moves
        The lengths of blocks of steps, in each of which the control is constant. Their sum is the horizon. The bounds
        then refer to the best of such controls.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(2, 20))
    >>> fom = fta.OptimalControlModel(system, control_weight=0.01, tracking=fta.Tracking(1), control_bounds=(0, 2))
    >>> controller = Controller(fta.reduce(fom), horizon=5)
    >>> solution = controller.solve([0.5, 0.2, 0.1], step=3, target=1.2)
    >>> solution.control.shape, solution.bounds.control < 1e-6
    ((1, 5), True)
    """

    def __init__(
        self,
        model: OptimalControlModel | Reduction | AdaptiveControlModel,
        mu: MuLike = None,
        *,
        horizon: int | None = None,
        moves: Sequence[int] | None = None,
    ) -> None:
        self.model = model = model.rom if isinstance(model, Reduction) else model
        posed = model.fom if isinstance(model, AdaptiveControlModel) else model
        _check_kind(posed)
        self.mu = arguments.parse_mu(model.parameters, mu)
        horizon = None if horizon is None else arguments.check_count('horizon', horizon, 1, MAX_STEPS)
        self.moves = None if moves is None else as_moves(moves, horizon)
        self.horizon = sum(self.moves) if self.moves else horizon or posed.system.time_grid.steps
        self._posed, self._lock = posed, Lock()
        with single_blas_thread():
            self.planner = _planner_for(model, self.mu, self.horizon)
            """:meta private:"""
            self.planner.prepare(Window(0, self.horizon, previous=posed.previous_control, moves=self.moves))

    def solve(
        self,
        state: State | None = None,
        *,
        step: int = 0,
        target: ArrayLike | None = None,
        previous_control: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        output_limits: LimitsLike = None,
    ) -> ControlSolution:
        """The optimal control for the `horizon` steps from `step` on. Apply its first column, and solve again.

        Limits that cannot be met raise `InfeasibleError`. Where they cannot be proven, the bounds are infinite.

        Parameters
        ----------
        state
            The state before that step: a full array or `VectorArray`, or what `project` or an `Observer` returned. The
            default is the model's initial state.
        step
            Counted from 0.
        target
            Replaces the tracked path: a number, or an array (q) or (q, `horizon`).
        previous_control
            The control of the step before. Limits and weights of the rates need it, and the model's own serves in
            step 0 alone.
        disturbance
            A forecast that replaces the model's: a number, or an array (d) or (d, `horizon`).
        output_limits
            A pair (lower, upper) that replaces the model's limits. Each is None for no limit, a number, or an array
            with an entry or a row of `horizon` entries for each limited output.
        """
        step = arguments.check_count('step', step, 0, _LAST_STEP)
        previous = self._posed.previous_control
        if previous_control is not None:
            previous = arguments.as_entries(previous_control, 'previous_control', self._posed.system.dim_input)
        elif step and self._posed.discrete_cost.rates is not None:
            raise ValueError(
                f'previous_control is missing. The model has rate_limits or a rate_weight, and the first rate of step '
                f'{step} depends on the control that was applied in step {step - 1}. Pass that as previous_control.'
            )
        window = self.window(step, previous, target, disturbance, output_limits)
        if output_limits is not None:
            refuse_crossed(*cast(Box, window.output_limits), 'output_limits', 'output')
        with self._lock:
            return self.planner.solve(window, state)

    def window(
        self,
        step: int,
        previous: Array | None,
        target: ArrayLike | None,
        disturbance: ArrayLike | None,
        output_limits: LimitsLike,
    ) -> Window:
        """For the arguments of `solve`, which it checks.

        :meta private:
        """
        path, forecast, limits = None if target is None else self.as_path(target), None, None
        if disturbance is not None:
            forecast = self._posed.system.as_disturbances(disturbance, self.horizon)
        if output_limits is not None:
            if (limited := self._posed.discrete_cost.output_limits) is None:
                raise ValueError(
                    'output_limits gives new values to the limits of the model, but it has none. Give the model '
                    'OutputLimits, which name the outputs and whether their limits are hard.'
                )
            limits = as_sides(
                as_pair(output_limits, 'output_limits'),
                'output_limits',
                'output',
                len(limited.penalty),
                window_grid(self._posed.system.time_grid, step, self.horizon).ends,
            )
        return Window(step, self.horizon, None, path, previous, self.moves, forecast, limits)

    def project(self, state: State) -> ReducedState | VectorArray:
        """A full state as `solve` takes it at no cost in the full dimension.

        For a reduced model that is a `ReducedState`, with the norm of what the basis misses. A loaded model needs its
        basis for this. Full and adaptive models keep the whole state, as a `VectorArray`.
        """
        return self.planner.project(state)

    def as_path(self, target: ArrayLike, steps: int | None = None) -> Array:
        """A checked tracked path of so many `steps`, or of the horizon.

        :meta private:
        """
        if (tracking := self._posed.discrete_cost.tracking) is None:
            raise ValueError(
                'target replaces the tracked path, but the model has no Tracking cost. Give it one, or change the '
                'terminal target by model.with_(target_output=...).'
            )
        if isinstance(self._posed, ReducedControlModel) and self._posed.tracks_compressed_outputs:
            raise ValueError(
                f'target cannot change, because the model has compressed its more than {FEW_OUTPUTS} tracked outputs. '
                'Let the path depend on a parameter instead.'
            )
        return arguments.as_signal(target, 'target', tracking.operator.shape[0], steps or self.horizon, rows='outputs')

    def __repr__(self) -> str:
        return f'<Controller: horizon {self.horizon} at mu = {self.mu}, {self.model!r}>'


def _check_kind(model: object) -> None:
    if not isinstance(model, OptimalControlModel):
        raise ValueError(
            'model must be an OptimalControlModel, a Reduction, a reduced model or an AdaptiveControlModel, but is a '
            f'{type(model).__name__}.'
        )
    if isinstance(model, ReducedControlModel) and type(model) is not ReducedControlModel:
        raise ValueError(
            f'A {type(model).__name__} is built for one initial state and one final time, and cannot serve a '
            'Controller. Use reduce.'
        )


def _planner_for(
    model: OptimalControlModel | AdaptiveControlModel, mu: Mu, horizon: int
) -> FullPlanner | ReducedPlanner | AdaptivePlanner:
    if isinstance(model, AdaptiveControlModel):
        return AdaptivePlanner(model, mu, horizon)
    if isinstance(model, ReducedControlModel):
        return ReducedPlanner(model, mu, horizon)
    return FullPlanner(model, mu, horizon)
