"""The problem file: an optimal control problem in TOML, with its matrices beside it."""

import re
import tomllib
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pymor_fta.algorithms.results import Reduction
from pymor_fta.feedback.regulator import Regulator
from pymor_fta.io.files import as_path, decode_text, prefix_errors, read_bytes
from pymor_fta.io.problem_file.clock import Clock
from pymor_fta.io.problem_file.controller_section import CONTROLLER_KEYS, read_controller, regulator_with
from pymor_fta.io.problem_file.cost_section import check_cost_keys, read_cost
from pymor_fta.io.problem_file.places import Vector
from pymor_fta.io.problem_file.readings import shape_terms
from pymor_fta.io.problem_file.system_section import check_system_keys, read_system
from pymor_fta.io.problem_file.values import TermReader, check_table, read_count, read_number, read_pair, show
from pymor_fta.messages import describe_unknown
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.parameter_space import Problem, ScaledParameterSpace
from pymor_fta.models.time_grid import MAX_STEPS, Theta, TimeGrid
from pymor_fta.parameters.expression import Expression
from pymor_fta.types import MuLike

MAX_TOML_BYTES = 2**22
MAX_PARAMETER_SIZE = 1000

# The work of tomllib grows with the square of the number of dots in a key.
_LONG_KEY = re.compile(
    r"""(?:^|[{,])[ \t\[]*+(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){20}""", re.M
)


@dataclass(frozen=True)
class LoadedProblem(Problem):
    """The `Problem` of a file. Its `controller` is a dict of the keys that the table `[controller]` gives."""

    controller: dict[str, Any] = field(default_factory=dict, hash=False)

    def regulator(self, mu: MuLike = None, model: OptimalControlModel | Reduction | None = None) -> Regulator:
        """The `Regulator` with these settings at `mu`, for the full model or for a reduced `model` of it."""
        return regulator_with(self.controller, self.fom if model is None else model, mu)


def load_problem(path: str | PathLike) -> LoadedProblem:
    """Read an optimal control problem from a TOML file and the matrix files that it names.

    The format is described in docs/problem_file.md. Loading runs no code from any of the files.

    Raises
    ------
    FileNotFoundError
        If one of the files is missing.
    ValueError
        For any other fault. The message names the file, the key and the cause.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, 'problem.toml')
    ...     _ = path.write_text('''
    ...         time = { final = 1, steps = 1 }
    ...         system = { A = 0, B = 1, C = 1 }
    ...         cost = { control_weight = 1, target_output = 2 }
    ...     ''')
    ...     problem = load_problem(path)
    >>> problem.fom.optimize(None).control.round(12)
    array([[1.]])
    """
    return read_problem(as_path(path))[0]


def read_problem(path: Path) -> tuple[LoadedProblem, list[Path]]:
    """The problem, and the files that it names."""
    with prefix_errors(path):
        document = check_table(_read_toml(path), ('time', 'system', 'cost'), ('parameters', 'controller'))
        sizes, space = _read_parameters(document.get('parameters', {}))
        # A misspelt key is reported before any large file is read.
        with prefix_errors('system'):
            system_table = check_system_keys(document['system'])
        cost_table = check_cost_keys(document['cost'])
        with prefix_errors('controller'):
            controller_table = check_table(document.get('controller', {}), (), CONTROLLER_KEYS)
        reader = TermReader(path.parent, sizes)
        grid, clock = _read_time(document['time'], reader)
        system = read_system(system_table, reader, grid, path.stem)
        controller = read_controller(controller_table, system)
        cost = read_cost(cost_table, reader, system, clock)
        with prefix_errors('cost'):
            return LoadedProblem(OptimalControlModel(system, **cost), space, controller), reader.files


def _read_toml(path: Path) -> dict[str, object]:
    text = decode_text(read_bytes(path, MAX_TOML_BYTES))
    if _LONG_KEY.search(text):
        raise ValueError('a key is nested too deeply')
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError('its lists or tables are nested too deeply') from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r'at line (\d+)', str(error))
        line = ': ' + show(text.split('\n')[int(place[1]) - 1].strip()) if place else ''
        raise ValueError(f'it is not valid TOML: {error}{line}') from None


def _read_parameters(table: object) -> tuple[dict[str, int], ScaledParameterSpace | None]:
    if not isinstance(table, dict):
        raise ValueError('parameters: must be a table with entries such as mu = { range = [0, 1] }')
    sizes, ranges, logarithmic = {}, {}, []
    for name, entry in table.items():
        if not name.isidentifier() or name == 't':
            raise ValueError(f'parameters: {show(name)} cannot name a parameter; use letters, digits and _, and not t')
        with prefix_errors(f'parameters.{name}'):
            check_table(entry, ('range',), ('dim', 'scale'))
            with prefix_errors('dim'):
                sizes[name] = read_count(entry.get('dim', 1), MAX_PARAMETER_SIZE)
            with prefix_errors('range'):
                low, high = map(read_number, read_pair(entry['range'], '[low, high]'))
                ranges[name] = low, high
                if low > high:
                    raise ValueError(f'its low end {low:g} is above its high end {high:g}')
            scale = entry.get('scale', 'linear')
            if scale not in ('linear', 'log'):
                raise ValueError(describe_unknown('scale', str(scale), ['linear', 'log']))
            if scale == 'log':
                if low <= 0:
                    raise ValueError(f'a logarithmic range must be positive, but starts at {low:g}')
                logarithmic.append(name)
    return sizes, ScaledParameterSpace(sizes, ranges, logarithmic) if sizes else None


def _read_time(table: object, reader: TermReader) -> tuple[TimeGrid, Clock]:
    with prefix_errors('time'):
        table = dict(check_table(table, (), ('final', 'steps', 'grading', 'points', 'theta', 'unit', 'start')))
        clock = Clock(table.pop('unit', None), table.pop('start', None))
        if 'points' not in table:
            check_table(table, ('final', 'steps'), ('grading', 'theta'))
        elif clash := sorted(table.keys() - {'points', 'theta'}):
            raise ValueError(f'points cannot be combined with {" and ".join(clash)}')
    points, numbers = None, {'grading': 1.0}
    with prefix_errors('time.theta'):
        theta = _read_theta(table.pop('theta', None))
    for key, value in table.items():
        with prefix_errors(f'time.{key}'):
            if key == 'points':
                points = _read_points(value, reader, clock)
            else:
                numbers[key] = read_count(value, MAX_STEPS) if key == 'steps' else read_number(value)
    with prefix_errors('time'):
        if points is not None:
            return TimeGrid(points, theta), clock
        return TimeGrid.graded(numbers['final'], int(numbers['steps']), numbers['grading'], theta), clock


def _read_theta(value: object) -> Theta:
    if isinstance(value, str) and value.isalpha() and value != 'exact':
        raise ValueError(f'must be "exact" or a number from 0.5 to 1, but is {show(value)}')
    return None if value is None else 'exact' if value == 'exact' else read_number(value)


def _read_points(value: object, reader: TermReader, clock: Clock) -> np.ndarray:
    terms = reader.terms(value)
    if any(isinstance(term.coefficient, Expression) or term.stored.values.ndim == 0 for term in terms):
        raise ValueError('must be a list or a file of times, and cannot depend on parameters')
    total = np.zeros(1)
    for term in terms:
        # Times increase, so only the first of two zeros is the header of a pandas Series.
        if term.stored.lines and len(term.stored.body) == 1 and 'header' not in term.keys:
            term = term.with_keys({'header': term.stored.values[:2].tolist() == [[0], [0]]})
        ((factor, times),) = shape_terms([term], Vector(None))
        total = total + clock.converted(times * factor, term.table.unit(term.columns[-1]) if term.is_table else '')
    return total
