"""`pymor-fta solve`."""

import io
import json
import math
from pathlib import Path
from typing import Annotated, cast

import numpy as np
from cyclopts import Parameter

from pymor_fta import plot
from pymor_fta.algorithms.time_error import TimeErrorEstimate, estimate_time_error
from pymor_fta.certificates.gap import ErrorBounds
from pymor_fta.cli.console import say
from pymor_fta.cli.destinations import STANDARD_OUTPUT, check_outputs, is_standard_output, write_signal, writing
from pymor_fta.cli.inputs import Settings, check_settings, is_stored_model, load_problem_for, parse_settings
from pymor_fta.cli.study import results_of, run_study, write_results
from pymor_fta.io.matrices.matrix_file import split_key
from pymor_fta.io.rom.rom_file import load_rom
from pymor_fta.messages import describe_unknown
from pymor_fta.models.solution import ControlSolution
from pymor_fta.optimizers.program import check_size
from pymor_fta.parameters.names import column_names
from pymor_fta.types import LimitsLike


def solve_command(
    file: Path,
    /,
    *,
    settings: Settings = None,
    as_json: Annotated[bool, Parameter(name='--json')] = False,
    csv: Path | None = None,
    image: Annotated[Path | None, Parameter(name='--plot')] = None,
    time_error: bool = False,
    outputs: Path | None = None,
    parameters: Path | None = None,
    table: Path | None = None,
) -> None:
    """Compute the optimal control and its error bounds for one parameter, or for a table of them.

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
        Also estimate the error of the time steps. This needs a problem file.
    outputs
        Write the outputs to this file, one line a time step.
    parameters
        Solve for each row of this table, whose header names the parameters, as in h,mu[0],mu[1]. A sheet of a
        workbook is runs.xlsx:Sheet2.
    table
        Write the cost, the bounds and the final outputs to this file, one line a parameter.
    """
    mu = parse_settings(settings)
    files = {'--csv': csv, '--outputs': outputs, '--plot': image}
    if parameters:
        for option, is_given in {**files, '--json': as_json, '--time-error': time_error}.items():
            if is_given:
                raise ValueError(f'{option} is for one parameter, so it does not go with --parameters; use --set')
        table = table or STANDARD_OUTPUT
    files['--table'] = table
    check_outputs({'the input': file, '--parameters': parameters and split_key(parameters)[0]}, files)
    piped = [option for option, path in files.items() if is_standard_output(path)]
    if piped and as_json:
        raise ValueError(f'--json and {piped[0]} would both write to standard output')
    image_format = _image_format(image) if image else ''
    is_stored = is_stored_model(file)
    if is_stored and time_error:
        raise ValueError('--time-error solves the full model on a finer grid, so it needs the problem file')
    model = load_rom(file) if is_stored else load_problem_for(file, files).fom
    check_settings(mu, model.parameters, complete=not parameters)
    if parameters and table:
        if model.discrete_cost.needs_program:  # Or else each row would fail alike.
            check_size(model.discrete_cost, model.system.time_grid.steps, is_stored, model.system.time_grid.exact)
        run_study(model, parameters, mu, table)
        return

    solution = model.optimize(mu)
    estimate = estimate_time_error(model, mu) if time_error else None
    if csv:
        write_signal(csv, 'u', solution.times, solution.control)
    if outputs:
        write_signal(outputs, 'y', solution.times, solution.outputs)
    if table:
        values = np.array([[value for name in model.parameters for value in mu[name]]])
        write_results(table, column_names(model.parameters), values, [results_of(solution)], model.dim_output, {})
    if image:
        _draw(solution, model.control_bounds, image, image_format)
    if as_json:
        print(_json_text(solution, estimate))
    elif not piped:
        for line in _summary(solution, estimate):
            say(line)


def _json_text(solution: ControlSolution, estimate: TimeErrorEstimate | None) -> str:
    names = 'times', 'control', 'control_norm', 'cost', 'final_output'
    fields = {name: np.asarray(getattr(solution, name)).tolist() for name in names}
    fields['bounds'] = vars(solution.bounds)
    if estimate is not None:
        fields['time_error'] = vars(estimate)
    # JSON has no infinity, so a bound that cannot be had becomes null.
    return json.dumps(json.loads(json.dumps(fields, default=float), parse_constant=lambda _: None))


def _summary(solution: ControlSolution, estimate: TimeErrorEstimate | None) -> list[str]:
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
        errors = f'control {estimate.control:.2e}, cost {estimate.cost:.2e}, final output {estimate.final_output:.2e}'
        errors += f', limited outputs {estimate.limited_outputs:.2e}' * bool(estimate.limited_outputs)
        lines.append(f'time error:   {errors} (an estimate)')
    return lines


def _image_format(path: Path) -> str:
    from matplotlib.backend_bases import FigureCanvasBase

    known = sorted(FigureCanvasBase.get_supported_filetypes().keys() - {'pgf'})
    if (suffix := path.suffix[1:].lower() or 'png') not in known:
        raise ValueError(f'--plot {path}: {describe_unknown("image format", suffix, known)}')
    return suffix


def _draw(solution: ControlSolution, limits: LimitsLike, path: Path, image_format: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout='constrained')
    plot.control(solution, limits, figure.add_subplot())
    # Some formats need a file that can seek, which a pipe cannot.
    figure.savefig(picture := io.BytesIO(), format=image_format)
    with writing(path) as stream:
        stream.write(picture.getvalue())
