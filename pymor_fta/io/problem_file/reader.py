"""The problem file: an optimal control problem in TOML, with its matrices beside it."""

import re
import tomllib
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from pymor_fta.io.matrices.arrays import Matrix, ShapeTest, check_shape, prefix_errors, read_bytes
from pymor_fta.io.matrices.text import decode_text
from pymor_fta.io.problem_file.structure import STRUCTURE_KEYS, read_structure
from pymor_fta.io.problem_file.values import (
    Sum,
    Term,
    ValueReader,
    as_matrix,
    as_signal,
    as_vector,
    as_weight,
    check_table,
    is_square,
    is_vector,
    is_weight,
    read_count,
    read_number,
    shape_terms,
    show,
)
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.cost import Tracking
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.problem import Problem, ScaledParameterSpace
from pymor_fta.models.time_grid import MAX_STEPS, TimeGrid
from pymor_fta.parameters.expression import Expression, describe_unknown

MAX_FILE_BYTES = 2**22
MAX_PARAMETER_SIZE = 1000

# The work of tomllib grows with the square of the number of dots in a key.
_LONG_KEY = re.compile(
    r"""(?:^|[{,])[ \t\[]*+(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){20}""", re.M
)


def load_problem(path: str | PathLike) -> Problem:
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
    path = Path(path)
    with prefix_errors(path):
        document = check_table(_read_toml(path), ('time', 'system', 'cost'), ('parameters',))
        sizes, space = _read_parameters(document.get('parameters', {}))
        # A misspelt key is reported before any large file is read.
        with prefix_errors('system'):
            system_table = _check_system_keys(document['system'])
        with prefix_errors('cost'):
            optional = 'target_output', 'target_state', 'terminal_weight', 'tracking', 'control_bounds'
            cost_table = check_table(document['cost'], ('control_weight',), optional)
        reader = ValueReader(path.parent, sizes)
        grid = _read_time(document['time'], reader)
        is_structure = 'stiffness' in system_table
        arguments = (read_structure if is_structure else _read_system)(system_table, reader)
        unknowns, inputs = arguments['B'][0][1].shape
        outputs = next(arguments[key] for key in ('C', 'Cp', 'Cv') if key in arguments)[0][1].shape[0]
        states = 2 * unknowns if is_structure else unknowns
        add_cost = _read_cost(cost_table, reader, grid, states=states, inputs=inputs, outputs=outputs)
        with prefix_errors('system'):
            create: Callable[..., LTVModel] = (
                partial(LTVModel.from_second_order, M=1, D=None, Cp=None) if is_structure else LTVModel.from_matrices
            )
            system = create(**arguments, time_grid=grid, parameters=sizes, name=path.stem)
        with prefix_errors('cost'):
            return Problem(add_cost(system), space)


def _read_toml(path: Path) -> dict[str, object]:
    text = decode_text(read_bytes(path, MAX_FILE_BYTES))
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
                low, high = map(read_number, _pair(entry['range'], '[low, high]'))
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


def _pair(value: object, form: str) -> list[object]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f'must be {form}, not {show(value)}')
    return value


def _read_time(table: object, reader: ValueReader) -> TimeGrid:
    with prefix_errors('time'):
        table = check_table(table, (), ('final', 'steps', 'grading', 'points', 'theta'))
        if 'points' not in table:
            check_table(table, ('final', 'steps'), ('grading', 'theta'))
        elif clash := sorted(table.keys() - {'points', 'theta'}):
            raise ValueError(f'points cannot be combined with {" and ".join(clash)}')
    points, numbers = None, {'theta': 1.0, 'grading': 1.0}
    for key, value in table.items():
        with prefix_errors(f'time.{key}'):
            if key == 'points':
                points = _read_points(value, reader)
            else:
                numbers[key] = read_count(value, MAX_STEPS) if key == 'steps' else read_number(value)
    with prefix_errors('time'):
        if points is not None:
            return TimeGrid(points, numbers['theta'])
        return TimeGrid.graded(numbers['final'], int(numbers['steps']), numbers['grading'], numbers['theta'])


def _read_points(value: object, reader: ValueReader) -> np.ndarray:
    terms = reader.terms(value, is_vector)
    if any(isinstance(term.coefficient, Expression) or term.data.ndim == 0 for term in terms):
        raise ValueError('must be a list or a file of times, and cannot depend on parameters')
    shaped = shape_terms(terms, lambda data: as_vector(data, max(terms[0].data.shape)))
    return np.sum([data * coefficient for coefficient, data in shaped], axis=0)


def _check_system_keys(table: object) -> dict[str, object]:
    """The keys must be those of a first-order system, or those of a structure."""
    shared = 'product', 'initial_state', 'forcing'
    if not isinstance(table, dict):
        return check_table(table, ('A', 'B', 'C'), ('E', *shared))
    if not (second := [key for key in STRUCTURE_KEYS if key in table]):
        return check_table(table, ('A', 'B', 'C'), ('E', *shared, *STRUCTURE_KEYS))
    if first := [key for key in 'AE' if key in table]:
        raise ValueError(
            f'{" and ".join(first)} cannot be combined with {" and ".join(second)}; '
            "give A and E for E x' = A x + B u, or mass, damping and stiffness for M q'' + D q' + K q = B u"
        )
    return check_table(table, ('stiffness', 'B'), ('mass', 'damping', 'C', 'C_velocity', *shared))


def _read_system(table: dict[str, object], reader: ValueReader) -> dict[str, Sum]:
    """The arguments of `LTVModel.from_matrices` that the table gives."""
    tests: dict[str, ShapeTest] = {
        'A': is_square,
        'E': is_weight,
        'product': is_weight,
        'initial_state': is_vector,
        'forcing': is_vector,
    }
    terms: dict[str, list[Term]] = {}

    def read(key: str, fits: ShapeTest) -> None:
        with prefix_errors(f'system.{key}'):
            terms[key] = reader.terms(table[key], fits)

    def state_size() -> int | None:
        """The size of the first value that has one."""
        for key, entries in terms.items():
            for shape in (term.data.shape for term in entries if term.data.ndim):
                return max(shape) if len(shape) == 1 or is_vector(shape) else shape[1 if key == 'C' else 0]
        return None

    for key, fits in tests.items():
        if key in table:
            read(key, fits)
    known = state_size()
    read('B', lambda shape: known in (None, shape[0]) or shape == (1, known))
    read('C', lambda shape: known in (None, shape[1]) or shape == (known, 1))
    n = state_size() or 1
    shapes: dict[str, Callable[[Matrix], Matrix]] = {
        'A': lambda data: as_matrix(data, n, n),
        'B': lambda data: as_matrix(data, n, None),
        'C': lambda data: as_matrix(data, None, n),
        'E': lambda data: as_weight(data, n),
        'product': lambda data: as_weight(data, n),
        'initial_state': lambda data: as_vector(data, n),
        'forcing': lambda data: as_vector(data, n),
    }
    arguments = {}
    for key, entries in terms.items():
        with prefix_errors(f'system.{key}'):
            arguments['initial_data' if key == 'initial_state' else key] = shape_terms(entries, shapes[key])
    return arguments


def _read_cost(
    table: dict[str, object], reader: ValueReader, grid: TimeGrid, *, states: int, inputs: int, outputs: int
) -> Callable[[LTVModel], OptimalControlModel]:
    """A function that gives a system the cost of the table."""

    def read(key: str, read_value: Callable[[object, ValueReader, int], Sum], size: int) -> Sum | None:
        with prefix_errors(f'cost.{key}'):
            return read_value(table[key], reader, size) if key in table else None

    has_target = 'target_output' in table or 'target_state' in table
    if not has_target and 'tracking' not in table:
        raise ValueError('cost: there is nothing to aim at; give target_output, target_state or tracking')
    if not has_target and 'terminal_weight' in table:
        raise ValueError('cost: terminal_weight needs target_output or target_state')
    return partial(
        OptimalControlModel,
        control_weight=read('control_weight', _read_weight, inputs),
        terminal_weight=read('terminal_weight', _read_weight, outputs) or 1,
        target_output=read('target_output', _read_vector, outputs),
        target_state=read('target_state', _read_vector, states),
        tracking=_read_tracking(table.get('tracking'), reader, outputs, len(grid.stages)),
        control_bounds=_read_bounds(table.get('control_bounds'), reader, inputs, grid.stages),
    )


def _read_vector(value: object, reader: ValueReader, size: int) -> Sum:
    terms = reader.terms(value, lambda shape: shape in ((size, 1), (1, size)))
    return shape_terms(terms, lambda data: as_vector(data, size))


def _read_weight(value: object, reader: ValueReader, size: int) -> Sum:
    terms = reader.terms(value, lambda shape: is_weight(shape) if size != 1 else shape == (1, 1))
    return shape_terms(terms, lambda data: as_weight(data, size))


def _read_tracking(table: object, reader: ValueReader, outputs: int, steps: int) -> Tracking | None:
    if table is None:
        return None
    with prefix_errors('cost.tracking'):
        table = check_table(table, ('target',), ('weight',))
    with prefix_errors('cost.tracking.target'):
        target = _read_signal(table['target'], reader, outputs, steps)
    with prefix_errors('cost.tracking.weight'):
        return Tracking(target, _read_weight(table.get('weight', 1), reader, outputs))


def _read_signal(value: object, reader: ValueReader, size: int, steps: int, infinite: bool = False) -> Sum:
    shapes = {(size, steps), (size, 1), (1, size)} | ({(steps, 1)} if size == 1 else set())
    terms = reader.terms(value, shapes.__contains__, infinite=infinite)
    return shape_terms(terms, lambda data: as_signal(data, size, steps))


def _read_bounds(
    value: object, reader: ValueReader, inputs: int, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    if value is None:
        return None
    with prefix_errors('cost.control_bounds'):
        lower, upper = (_read_bound(side, reader, inputs, times) for side in _pair(value, '[lower, upper]'))
    return lower, upper


def _read_bound(value: object, reader: ValueReader, inputs: int, times: np.ndarray) -> np.ndarray:
    """One side of the control bounds, of shape (m, K)."""
    check_shape((inputs, len(times)), dense=True)
    bound = np.zeros((inputs, len(times)))
    for coefficient, data in _read_signal(value, reader, inputs, len(times), infinite=True):
        if isinstance(coefficient, Expression) and coefficient.parameters.keys() != {'t'}:
            raise ValueError(f'a bound may depend on t, but not on parameters as {coefficient.text!r} does')
        factor = coefficient.tabulate(None, times) if isinstance(coefficient, Expression) else coefficient
        with np.errstate(all='ignore'):
            bound += factor * data.reshape(inputs, -1)
    return bound
