"""`pymor-fta solve`."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, TypeAlias, cast

import numpy as np
from cyclopts import Parameter

from pymor_fta import plot
from pymor_fta.algorithms.time_error import TimeErrorEstimate, estimate_time_error
from pymor_fta.cli.files import check_outputs, is_stored_model
from pymor_fta.discrete.gap.bounds import ErrorBounds
from pymor_fta.io.problem_file.reader import load_problem
from pymor_fta.io.rom.archive import Json
from pymor_fta.io.rom.file import load_rom
from pymor_fta.models.solution import ControlSolution
from pymor_fta.parameters.expression import describe_unknown

_Result: TypeAlias = 'Mapping[str, _Result] | ErrorBounds | np.ndarray | str | float'


def solve_command(
    file: Path,
    /,
    *,
    settings: Annotated[list[str] | None, Parameter(name='--set', consume_multiple=False)] = None,
    as_json: Annotated[bool, Parameter(name='--json')] = False,
    csv: Path | None = None,
    image: Annotated[Path | None, Parameter(name='--plot')] = None,
    time_error: bool = False,
) -> None:
    """Compute the optimal control and its error bounds for one parameter.

    Parameters
    ----------
    file
        A problem file, which is solved in full, or a stored model.
    settings
        The value of a parameter, as in --set mu=100,0.1. Give one for each parameter.
    as_json
        Print the solution as one JSON object.
    csv
        Write the control to this file, one line a time step.
    image
        Draw the control to this file, such as control.png.
    time_error
        Also estimate the error against continuous time. This needs a problem file.
    """
    mu = _parse_settings(settings or [])
    check_outputs(file, {'--csv': csv, '--plot': image})
    image_format = _image_format(image) if image else ''
    is_stored = is_stored_model(file)
    if is_stored and time_error:
        raise ValueError('--time-error solves the full model on a finer grid, so it needs the problem file')
    model = load_rom(file) if is_stored else load_problem(file).fom
    _check_settings(mu, model.parameters)
    solution = model.optimize(mu)
    estimate = estimate_time_error(model, mu) if time_error else None
    if csv:
        _write_control(solution, csv)
    if image:
        _draw(solution, model.control_bounds, image, image_format)
    print(_json_text(solution, estimate) if as_json else _summary(solution, estimate))


def _parse_settings(settings: list[str]) -> dict[str, list[float]]:
    mu: dict[str, list[float]] = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition('='))
        if name in mu:
            raise ValueError(f'--set gives {name} twice')
        try:
            mu[name] = [float(value) for value in text.strip('[]').split(',')]
        except ValueError:
            raise ValueError(f'--set takes a name and numbers, as in mu=100,0.1, but got {setting!r}') from None
    return mu


def _check_settings(mu: Mapping[str, list[float]], parameters: Mapping[str, int]) -> None:
    for name in mu:
        if name not in parameters:
            raise ValueError(f'--set: {describe_unknown("parameter", name, list(parameters))}')
    if missing := [
        f'--set {name}={",".join(["NUMBER"] * size)}' for name, size in parameters.items() if name not in mu
    ]:
        raise ValueError(f'a parameter is missing; add {" ".join(missing)}')


def _json_text(solution: ControlSolution, estimate: TimeErrorEstimate | None) -> str:
    left_out = ('final_time_adjoint', 'outputs')
    names = (field.name for field in dataclasses.fields(solution) if field.name not in left_out)
    fields = {name: getattr(solution, name) for name in names}
    if estimate is not None:
        fields['time_error'] = {'control': estimate.control, 'cost': estimate.cost}
    return json.dumps(_to_json(fields), allow_nan=False)


def _to_json(value: _Result) -> Json:
    if isinstance(value, ErrorBounds):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _to_json(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray):
        return [_to_json(entry) for entry in value]
    return value if isinstance(value, str) else float(value) if math.isfinite(value) else None


def _summary(solution: ControlSolution, estimate: TimeErrorEstimate | None) -> str:
    def error(bound: float) -> str:
        return f'(error at most {bound:.2e})' if math.isfinite(bound) else '(no bound)'

    bounds, control = cast(ErrorBounds, solution.bounds), solution.control
    output = np.array2string(solution.final_output, precision=6, threshold=12, max_line_width=1000)
    lines = [
        f'cost:         {solution.cost:.10g} {error(bounds.cost)}',
        f'control:      {len(control)} x {control.shape[1]} values from {control.min():.6g} to {control.max():.6g}',
        f'control norm: {solution.control_norm:.10g} {error(bounds.control)}',
        f'final output: {output} {error(bounds.final_output)}',
        f'certificate:  {bounds.method}',
    ]
    if estimate is not None:
        lines.append(f'time error:   control {estimate.control:.2e}, cost {estimate.cost:.2e} (an estimate)')
    return '\n'.join(lines)


def _write_control(solution: ControlSolution, path: Path) -> None:
    header = ','.join(['t', *(f'u{index}' for index in range(len(solution.control)))])
    rows = np.column_stack([solution.times, solution.control.T]).tolist()
    path.write_text('\n'.join([header, *(','.join(map(repr, row)) for row in rows), '']))


def _image_format(path: Path) -> str:
    from matplotlib.backend_bases import FigureCanvasBase

    known = sorted(FigureCanvasBase.get_supported_filetypes().keys() - {'pgf'})
    if (suffix := path.suffix[1:].lower() or 'png') not in known:
        raise ValueError(f'--plot {path}: {describe_unknown("image format", suffix, known)}')
    return suffix


def _draw(solution: ControlSolution, limits: plot.Limits | None, path: Path, image_format: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout='constrained')
    plot.control(solution, limits, figure.add_subplot())
    figure.savefig(path, format=image_format)
