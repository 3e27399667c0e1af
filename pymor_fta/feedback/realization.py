"""One step of a controller's model as dense matrices, on which a regulator is designed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.algorithms.reduction import reduce
from pymor_fta.linalg.blocks import hstack
from pymor_fta.linalg.matrices import columns_of, dense
from pymor_fta.linalg.vectors import is_native, to_vectors
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.arguments import as_columns
from pymor_fta.models.solving.windows import Window
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.optimizers.program import Program, ProgramData
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.unit_sweeps import UnitResponse
from pymor_fta.types import Array, Block

# A full model with more states is reduced for the design, which then only has to be close.
_MAX_DENSE_STATES = 400
# The ends of those steps, against the period.
_LONG_STEPS = np.geomspace(7, 7e7, 6)


class Realization(NamedTuple):
    """x_k = A x_{k−1} + B u_k + forcing (1, w_k) and y_k = C x_k, with the controller's law without limits."""

    A: Array
    B: Array
    forcing: Array
    C: Array
    tracker: Array
    limiter: Array
    """Each has no rows if the cost lacks it."""
    start: Array
    lift: Block | None
    """From these states to those of the model, if they differ."""
    loop: Array
    """One step under that law. If the rates have a weight, the last control follows the state."""
    controls: Array
    """As in the `Program` of a window."""


def window_problem(model: OptimalControlModel, mu: Mu, window: Window, refine: bool | None = None) -> ControlProblem:
    dynamics = Dynamics(window.system(model.discrete_system), mu, refine)
    return ControlProblem(dynamics, window.cost(model.discrete_cost, dynamics.grid))


def realization_of(model: OptimalControlModel, mu: Mu, window: Window) -> Realization:
    """For a `model` whose steps are all alike, and a controller with such a `window`."""
    small, lift = _small_model(model, mu)
    posed = window_problem(small, mu, replace(window, previous=np.zeros(model.system.dim_input)), refine=True)
    dynamics, (size, inputs) = posed.dynamics, posed.dynamics.B.shape
    loads = np.hstack([np.zeros((size, size)), dense(dynamics.B.first), dense(dynamics.forcing.first)])
    A, B, forcing = np.hsplit(dynamics.step(0, np.eye(*loads.shape), loads)[1], [size, size + inputs])
    gain, controls = _law(ControlProblem(dynamics, replace(posed.cost, output_limits=None)))
    loop = A + B @ gain if gain.shape[1] == size else np.vstack([np.pad(A, [(0, 0), (0, inputs)]) + B @ gain, gain])

    problem = posed if lift is None else window_problem(model, mu, window)
    cost, states = problem.cost, np.eye(size) if lift is None else lift
    C = problem.dynamics.C.first @ states
    tracker = problem.tracker.first @ states if cost.tracking else C[:0]
    limiter = problem.limiter.first @ states if cost.output_limits else C[:0]
    return Realization(A, B, forcing, C, tracker, limiter, columns_of(dynamics.initial), lift, loop, controls)


def _small_model(model: OptimalControlModel, mu: Mu) -> tuple[OptimalControlModel, Block | None]:
    rows = model.discrete_system.rows.size
    if model.discrete_system.projected or (not is_native(rows) and rows <= _MAX_DENSE_STATES):
        return model, None
    reductor = reduce(model.with_(output_limits=None), [mu], progress=False).reductor
    reductor.extend_basis(to_vectors(model.system.solution_space, _slow_states(model, mu)))
    space = (rom := reductor.reduce()).system.solution_space
    vectors = reductor.reconstruct(space.from_numpy(np.eye(space.dim)))
    return rom, as_columns(vectors, 'basis', model.system.solution_space, rows)


def _slow_states(model: OptimalControlModel, mu: Mu) -> Block:
    """Where the data, each input and each disturbance lead in ever longer steps. The model's grid may end sooner."""
    system, inputs = model.discrete_system, model.system.dim_input
    grid = TimeGrid(np.append(0, system.grid.widths[0] * _LONG_STEPS), theta=1)
    units = np.broadcast_to(np.eye(count := 1 + inputs + system.disturbances), (grid.steps, count, count))
    dynamics = Dynamics(system.disturbed(None).restarted(grid), mu)
    sweep = dynamics.sweep(*dynamics.driven(units[:, 1 : 1 + inputs], units[0, :1], units[:, 1 + inputs :]))
    return hstack([new for _, _, new in sweep])


def _law(problem: ControlProblem) -> tuple[Array, Array]:
    """From the state, and from the last control if that counts, to the first move. Then the `Program.controls`."""
    size, inputs = problem.dynamics.B.shape
    response = UnitResponse(problem, np.eye(size))
    program = Program(problem, response.matrix[:, response.data_columns :], has_previous=True)
    data, moves = ProgramData.of(problem)._replace(control_target=None), []
    for unit in np.eye(size + inputs)[: size + inputs * (problem.cost.rate_weight is not None)]:
        completed = program.completed(data._replace(previous=unit[size:]), response.matrix[:, :size] @ unit[:size])
        moves.append(program.controls[:inputs] @ program.unlimited(completed)[0])
    return np.reshape(moves, (-1, inputs)).T, program.controls
