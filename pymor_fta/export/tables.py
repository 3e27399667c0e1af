"""All that the runtime reads of a regulator. They are the arrays of its step in Python, under their names in C."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymor_fta.certificates import margins
from pymor_fta.export.certificate_tables import certificate_tables
from pymor_fta.export.course_tables import CourseTables
from pymor_fta.feedback.planners import ReducedPlanner
from pymor_fta.feedback.regulator import ABSURD, LEAST_ROOM, MOST_ROOM, ROOM_MARGINS, Regulator
from pymor_fta.feedback.schedule import Schedule
from pymor_fta.feedback.steady_filter import SETTLED
from pymor_fta.feedback.tuning import Tuning
from pymor_fta.messages import name_of, warn_caller
from pymor_fta.models.solving.programs import ReducedProgram
from pymor_fta.models.solving.windows import Window
from pymor_fta.models.time_grid import MAX_STEPS
from pymor_fta.operators.affine import Affine
from pymor_fta.optimizers.rates import RATE_TOLERANCE
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.parameters.coefficients import Samples, evaluates_as
from pymor_fta.stepping.between_steps import DEGREE
from pymor_fta.types import ROUND_OFF, ROUNDING, SQUARE_UNDERFLOW, UNDERFLOW, Array, Box

_THRESHOLDS = {
    'ROUNDING': ROUNDING,
    'ROUND_OFF': ROUND_OFF,
    'SQUARE_UNDERFLOW': SQUARE_UNDERFLOW,
    'RATE_TOLERANCE': RATE_TOLERANCE,
    'DEGREE': DEGREE,
    'MAX_ATTEMPTS': margins.MAX_ATTEMPTS,
    'SPARE': margins.SPARE,
    'RESTS': margins.RESTS,
    'LATER': margins.LATER,
    'ABSURD': ABSURD,
    'SETTLED': SETTLED,
    'ROOM_MARGINS': ROOM_MARGINS,
    'LEAST_ROOM': LEAST_ROOM,
    'MOST_ROOM': MOST_ROOM,
}


class Tables(NamedTuple):
    """A frozen record of a regulator at its parameter."""

    model: str
    parameters: Mapping[str, Array]
    period: float
    sizes: Mapping[str, int]
    """Those that the header needs."""
    constants: Mapping[str, float]
    """A flag or a count is an `int`."""
    matrices: Mapping[str, Array]


@single_blas_thread()
@np.errstate(all='ignore')
def tables_of(regulator: Regulator) -> Tables:
    """It refuses what cannot be exported."""
    if not isinstance(regulator, Regulator):
        raise ValueError(f'regulator must be a Regulator, but is a {type(regulator).__name__}.')
    tuning, controller = regulator.tuning, regulator.controller
    if not isinstance(planner := controller.planner, ReducedPlanner):
        raise ValueError(
            'A regulator of a full model cannot be exported, since its certificate solves with that model in each '
            'step. Give the Controller a reduced one, such as reduce(fom, [mu]).'
        )
    model, cost, horizon = planner.model, planner.model.discrete_cost, controller.horizon
    schedule = _schedule_tables(tuning)
    reduced = planner.program(Window(0, horizon, moves=controller.moves))
    if reduced.certificate is None:
        warn_caller(f'No exported move will be certified: {reduced.obstacle}')
    inputs, (sensors, states) = model.system.dim_input, tuning.plant.C.shape
    program = reduced.program(np.zeros(inputs))
    course = CourseTables(reduced, program)
    proof, gains = certificate_tables(reduced.certificate, program, course)
    sizes = {
        'SENSORS': sensors,
        'INPUTS': inputs,
        'TARGETS': 0 if model.tracks_compressed_outputs else program.problem.tracked,
        'DISTURBANCES': model.discrete_system.disturbances,
        'LIMITED': len(course.limiter),
        'HORIZON': horizon,
        'STATES': states,
        'ESTIMATES': len(tuning.filter.A),
        'UNKNOWNS': program.controls.shape[1],
        'DATA': reduced.unit_response.matrix.shape[1],
        'MISSES': len(program.images),
        'CARRIED': course.limiter.shape[1],
        'NODES': course.nodes,
        'ARGUMENTS': course.arguments.shape[1],
    }
    matrices = _filter_tables(tuning, regulator.output_noise) | schedule | _program_tables(reduced, tuning)
    matrices |= _steady_tables(tuning) | course.matrices() | proof
    constants = {
        'TRACKED': program.problem.tracked,
        'OBSERVED': program.problem.observed,
        'STEADY_UNKNOWNS': matrices['steady_rows'].shape[1],
        'PENALISES_FINAL': int(cost.penalises_final),
        'WEIGHS_RATES_ALONE': int(cost.rates_alone),
        'LIMITS_RATES': int(program.has_rate_limits),
        'HAS_PREVIOUS': int(model.previous_control is not None),
        'HAS_STEADY_INPUT': int(tuning.steady_input is not None),
        'HAS_HARD_LIMITS': int(cost.has_hard_output_limits),
        'REACH': tuning.reach,
        'RELAXATION': tuning.relaxation,
    }
    matrices = {name: np.array(matrix, float, ndmin=2) for name, matrix in matrices.items()}
    for matrix in matrices.values():
        matrix.flags.writeable = False
    parameters = {name: controller.mu[name] for name in model.parameters}
    period = float(tuning.dynamics.widths[0])
    return Tables(name_of(model), parameters, period, sizes, constants | gains | _THRESHOLDS, matrices)


def _filter_tables(tuning: Tuning, output_noise: Array) -> dict[str, Array]:
    kalman, plant = tuning.filter, tuning.plant
    return {
        'initial_state': plant.start[:, 0],
        'filter_flow': kalman.A[: len(plant.A)],
        'filter_loads': np.hstack([plant.forcing, plant.B]),
        'filter_noise': kalman.noise_root.T,
        'sensors': kalman.C,
        'sensor_noise': output_noise,
        'steady_gain': (kalman.gain * output_noise).T,
        'steady_covariance': np.tril(kalman.covariance),
    }


def _schedule_tables(tuning: Tuning) -> dict[str, Array]:
    """What the model prescribes, with a row for each step until it stays as it is."""
    model = tuning.controller.planner.model
    system, cost, inputs = model.discrete_system, model.discrete_cost, model.system.dim_input
    paths = {'tracking.target': None if cost.tracking is None else cost.tracking.target}
    paths |= {'disturbance': system.disturbance, 'control_target': cost.control_target}
    end = max(_end_of(path, name) for name, path in paths.items())
    steps = math.ceil(max(end - system.grid.stages[0], 0) / system.grid.widths[0]) + 2
    if steps > 10 * MAX_STEPS:
        raise ValueError(f'A target or the disturbance is a table over {steps} steps, which is too long to export.')
    schedule, window = Schedule(system, cost, tuning.controller.mu, steps), Window(0, steps)
    aim, outputs = schedule.control_target(window), cost.output_limits

    def sides(limits: Box | None) -> Array:
        if limits is None:
            return np.full((1, 2 * inputs), np.inf)
        return np.vstack([-limits[0], limits[1]]).T

    tables = {
        'tracked_path': schedule.path(window)[0],
        'disturbance_path': schedule.drive(window)[1:].T,
        'control_path': np.zeros((1, inputs)) if aim is None else aim.T,
        'control_bounds': sides(cost.limits),
        'change_limits': sides(cost.rate_limits) * system.grid.widths[0],
        'lower_limits': np.zeros((1, 0)) if outputs is None else outputs.limits[0].T,
        'upper_limits': np.zeros((1, 0)) if outputs is None else outputs.limits[1].T,
    }
    return {name: _until_steady(table) for name, table in tables.items()} | {
        'final_target': schedule.final_target,
        'previous_control': np.zeros(inputs) if model.previous_control is None else model.previous_control,
        'penalties': np.zeros(0) if outputs is None else outputs.penalty,
        'back_off': tuning.back_off.T,
        'tracked_biases': tuning.tracked_biases,
        'limited_biases': tuning.limited_biases,
    }


def _end_of(path: Affine | None, name: str) -> float:
    """The time from which a `path` is constant."""
    if path is None or path.timeless:
        return -np.inf
    varying = [factor for coefficient in path.coefficients for factor in coefficient if 't' in factor.parameters]
    tables = [factor for factor in varying if evaluates_as(factor, Samples)]
    if len(tables) < len(varying) or not path.separable:
        raise ValueError(
            f'{name} cannot be exported, since it is a function of t that never ends. Give the model a constant or a '
            'table instead, by with_. Each step can still take a new target and a new disturbance.'
        )
    return max(float(table.times[-1]) for table in tables)


def _until_steady(table: Array) -> Array:
    return table[: 2 + np.flatnonzero((table != table[-1]).any(axis=1)).max(initial=-1)]


def _steady_tables(tuning: Tuning) -> dict[str, Array]:
    plant, steady = tuning.plant, tuning.steady_input
    if steady is None:
        return dict.fromkeys(['steady_input', 'steady_rows'], np.zeros((1, 0)))
    counts = np.cumsum([len(plant.C) + len(plant.tracker), plant.forcing.shape[1], plant.B.shape[1]])
    targets, drive, wish = np.split(np.eye(counts[-1]), counts[:-1])
    return {'steady_input': steady(targets, drive, wish, None), 'steady_rows': steady.rows}


def _program_tables(reduced: ReducedProgram, tuning: Tuning) -> dict[str, Array]:
    model = tuning.controller.planner.model
    inputs, known = model.system.dim_input, reduced.unit_response.data_columns
    program = reduced.program(np.zeros(inputs))
    first = program if program.rate_weight is None else reduced.program(model.previous_control)
    size, moves, metric = len(program.inputs), program.moves, program.problem.metric
    # With equal rows, the steps of a block get exactly the same control.
    leaders = np.arange(size) if moves is None else moves.leaders
    observed = reduced.unit_response.matrix[: program.problem.observed]
    lengths = [np.linalg.norm(rows, axis=1).reshape(-1, inputs).max(0) for rows in (program.controls, program.inputs)]
    return {
        'observed_by_data': observed[:, :known],
        'observed_by_control': observed[:, known:],
        'weight': program.weigh(np.eye(len(program.images))),
        'controls': program.controls[leaders],
        'images': program.images,
        'first_controls': first.controls[leaders],
        'first_images': first.images,
        'to_coordinates': np.column_stack([metric.coordinates(unit.reshape(-1, inputs).T) for unit in np.eye(size)]),
        'from_coordinates': program.inputs,
        'movable': np.eye(size) if moves is None else moves.span.T,
        'followers': (leaders != np.arange(size))[::inputs],
        'input_lengths': np.array(lengths) + UNDERFLOW,
    }
