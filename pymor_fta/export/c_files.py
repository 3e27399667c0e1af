"""A regulator as a folder of C, with a program that checks it against Python."""

import copy
import os
from pathlib import Path
from typing import get_args

import numpy as np

from pymor_fta.export.c_source import MARK, c_file, c_numbers, check_name, sources_of
from pymor_fta.export.tables import Tables, tables_of
from pymor_fta.feedback.regulator import Regulator, Status
from pymor_fta.io.files import replacing
from pymor_fta.models.solving.windows import Window

_REPLAYED_STEPS, _WITHOUT_A_SENSOR = 30, (10, 11)
# Moves without a bound have to agree to this share of the largest.
_AGREEMENT = 1e-3
# The bound in C has to be below the first factor times Python's largest, or below the second share of the plan's norm.
_LOOSER, _SMALL_BOUND = 10, 1e-4


def export_c(regulator: Regulator, folder: str | os.PathLike[str], name: str = 'regulator') -> None:
    """Write the whole `regulator` as C99, at its present parameter. This needs no compiler.

    `NAME.h` and `NAME.c` are all that a build needs. `NAME_example.c` replays a loop that Python has recorded, and so
    checks a compiler and a board. A file of an earlier export is replaced, and any other is left as it is.

    Parameters
    ----------
    regulator
        Of a reduced or a loaded model, whose targets and disturbance are constants or tables.
    folder
        It is made if it does not exist.
    name
        The prefix of the files, and of each name that the C shows to a program.

    Examples
    --------
    >>> import os, tempfile
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(2, 20))
    >>> fom = fta.OptimalControlModel(system, control_weight=0.01, tracking=fta.Tracking(1), control_bounds=(0, 2))
    >>> regulator = fta.Regulator(fta.Controller(fta.reduce(fom), horizon=5), input_noise=0.1, output_noise=0.01)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export_c(regulator, folder, 'oven')
    ...     sorted(os.listdir(folder))
    ['oven.c', 'oven.h', 'oven_example.c']
    """
    check_name(name)
    place = check_folder(folder, name)
    tables = tables_of(regulator)
    sources = sources_of(tables, name)
    sources[f'{name}_example.c'] = c_file('replay.c', name, mark=MARK, record=_record(regulator, tables))
    place.mkdir(parents=True, exist_ok=True)
    for file, text in sources.items():
        with replacing(place / file) as stream:
            stream.write(text.encode())


def check_folder(folder: str | os.PathLike[str], name: str) -> Path:
    """Raise unless an export under that checked `name` can go there, and would replace only an earlier one."""
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise ValueError(f'folder must be a path, but is {repr(folder)[:80]}.')
    place = Path(folder)
    if not (existing := next(path for path in (place, *place.absolute().parents) if path.exists())).is_dir():
        raise ValueError(f'{existing} is a file, but the C needs a folder.')
    for path in (place / f'{name}{ending}' for ending in ('.h', '.c', '_example.c')):
        if path.exists() and not (path.is_file() and _is_exported(path)):
            raise ValueError(f'{path} exists, and is no earlier export. Move it, or take another folder or name.')
    return place


def _is_exported(path: Path) -> bool:
    with path.open('rb') as file:
        return MARK.encode() in file.read(2 * len(MARK))


@np.errstate(all='ignore')
def _record(regulator: Regulator, tables: Tables) -> str:
    """The rows of the example: a noisy loop on the regulator's own model."""
    regulator, tuning, rng = copy.copy(regulator), regulator.tuning, np.random.default_rng(0)
    regulator.reset()
    plant, state, readings, moves = tuning.plant, tuning.plant.start[:, 0], [], []
    for k in range(_REPLAYED_STEPS):
        readings.append(plant.C @ state + rng.normal(0, regulator.output_noise))
        if k in _WITHOUT_A_SENSOR:
            readings[-1][0] = np.nan
        moves.append(regulator.step(readings[-1]))
        drive = tuning.schedule.drive(Window(k, regulator.controller.horizon))[:, 0]
        state = plant.A @ state + plant.B @ moves[-1].control + plant.forcing @ drive
    tolerances = _AGREEMENT * np.abs([move.control for move in moves]).max(axis=0)
    rows, largest = [], max((move.bound for move in moves if move.bound < np.inf), default=0.0)
    for outputs, move in zip(readings, moves, strict=True):
        most = max(_LOOSER * largest, move.bound, _SMALL_BOUND * move.plan.control_norm) if move.plan else np.inf
        lines = (outputs, move.control, tolerances, tables.matrices['input_lengths'][1])
        arrays = ''.join(f'{{\n{c_numbers(values.tolist())}\n    }}, ' for values in lines)
        bounds = c_numbers([move.bound, most]).strip()
        rows.append(f'    {{{arrays}{bounds} {get_args(Status).index(move.status)}}},')
    return '\n'.join(rows)
