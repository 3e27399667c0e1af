"""The table `[controller]`: the horizon, and the settings of a regulator."""

from typing import Any

from pymor_fta.algorithms.results import Reduction
from pymor_fta.feedback.controller import Controller
from pymor_fta.feedback.options import as_deviations, as_drift, as_moves, as_sensor_noise
from pymor_fta.feedback.regulator import Regulator
from pymor_fta.io.files import prefix_errors
from pymor_fta.io.problem_file.values import read_count, read_number, read_numbers
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing.arguments import check_tolerance
from pymor_fta.models.time_grid import MAX_STEPS
from pymor_fta.types import MuLike

CONTROLLER_KEYS = ('horizon', 'moves', 'input_noise', 'output_noise', 'drift', 'back_off')


def read_controller(table: dict[str, Any], system: LTVModel) -> dict[str, Any]:
    """The keywords of `Controller` and `Regulator` that a table with checked keys gives. Nothing is prepared yet."""
    settings: dict[str, Any] = {}
    for key, value in table.items():
        with prefix_errors(f'controller.{key}'):
            settings[key] = _read_setting(key, value, system)
    if 'moves' in settings:
        with prefix_errors('controller.moves'):
            as_moves(settings['moves'], settings.get('horizon'))
    return settings


def regulator_with(settings: dict[str, Any], model: OptimalControlModel | Reduction, mu: MuLike) -> Regulator:
    if missing := [key for key in ('input_noise', 'output_noise') if key not in settings]:
        raise ValueError(f'A regulator needs {" and ".join(missing)} in the table [controller] of the file.')
    settings = dict(settings)
    window = {key: settings.pop(key, None) for key in ('horizon', 'moves')}
    return Regulator(Controller(model, mu, **window), **settings)


def _read_setting(key: str, value: object, system: LTVModel) -> Any:
    if key == 'horizon':
        return read_count(value, MAX_STEPS)
    if key == 'moves':
        return [read_count(length, MAX_STEPS) for length in value] if isinstance(value, list) else value
    if key == 'back_off':
        return check_tolerance('it', read_number(value))
    noise = read_numbers(value, infinite=False)
    if key == 'input_noise':
        as_deviations(noise, 'it', system.dim_input)
    elif key == 'output_noise':
        as_sensor_noise(noise, system.dim_output)
    else:
        as_drift(noise, system.discrete_system.disturbances)
    return noise.tolist()
