"""The command `pymor-fta`."""

import dataclasses
import io
import json
import logging
import math
import os
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
from cyclopts import App, CycloptsError, Parameter
from pymor.parameters.base import ParameterSpace
from pymor.tools.random import new_rng

from pymor_fta import plot, problems
from pymor_fta.algorithms.reduction import reduce
from pymor_fta.algorithms.time_error import estimate_time_error
from pymor_fta.io.problem_file.reader import load_problem
from pymor_fta.io.rom.file import load_rom, save_rom
from pymor_fta.models.arguments import check_tolerance
from pymor_fta.models.problem import Problem
from pymor_fta.models.solution import ControlSolution
from pymor_fta.parameters.expression import describe_unknown

__all__ = ['main']

_DEMO_SEED = 815

_app = App(
    name='pymor-fta',
    help='Certified reduced models for parametric linear-quadratic optimal control.',
    version=lambda: version('pymor-fta'),
    default_parameter=Parameter(negative=()),
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or with the arguments of the process, and return its exit status.

    The status is 0 on success, 1 for bad input, 2 for a bad command line and 130 after Ctrl-C.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors='backslashreplace')
    disabled = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *args, **kwargs: _report('warning', message)
            tokens = list(sys.argv[1:] if argv is None else argv)
            command, arguments, _ = _app.parse_args(tokens, exit_on_error=False, print_error=False)
            command(*arguments.args, **arguments.kwargs)
            sys.stdout.flush()
        return 0
    except CycloptsError as error:
        _report('error', f'{error} See pymor-fta --help.')
        return 2
    except KeyboardInterrupt:
        _report('error', 'interrupted')
        return 130
    except BrokenPipeError:
        # Python flushes standard output again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _report('error', f'out of memory. {error}' if isinstance(error, MemoryError) else error)
        return 1
    finally:
        logging.disable(disabled)


@_app.command(name='demo')
def _demo() -> None:
    """Reduce the cookie problem, and compare the reduced with the full model at unseen parameters."""
    problem = problems.cookie()
    fom = problem.fom
    print('The cookie problem: heat a plate from one side so that four cookies reach a set temperature.', flush=True)
    rom = _build(problem, rtol=1e-4, atol=0, quiet=False).rom
    print('\nAt unseen parameters. Error and bound are those of the control, relative to its norm.')
    row = '{:<18} {:>11} {:>10} {:>8} {:>9} {:>9} {:>8}'.format
    print(row('mu', 'cost', 'true error', 'bound', 'full', 'reduced', 'speed-up'))
    with new_rng(_DEMO_SEED):
        unseen = cast(ParameterSpace, problem.parameter_space).sample_randomly(5)
    for mu in unseen:
        start = time.perf_counter()
        exact = fom.optimize(mu, certify=False)
        full_seconds = time.perf_counter() - start
        solution = rom.optimize(mu)
        seconds = float(np.median(timeit.repeat(partial(rom.optimize, mu), number=1, repeat=5)))
        errors = fom.control_norm(solution.control - exact.control, mu), solution.bounds.control
        cells = [', '.join(f'{value:.3g}' for value in mu.to_numpy()), f'{solution.cost:.8f}']
        cells += [f'{error / solution.control_norm:.1e}' for error in errors]
        cells += [f'{1000 * full_seconds:.0f} ms', f'{1000 * seconds:.1f} ms', f'{full_seconds / seconds:.0f}x']
        print(row(*cells), flush=True)
    print('The reduced time includes the bound; the full time does not.')


@_app.command(name='reduce')
def _reduce(
    problem: Path,
    /,
    *,
    output: Annotated[Path, Parameter(name=['--output', '-o'])],
    rtol: float = 1e-4,
    atol: float = 0.0,
    quiet: bool = False,
) -> None:
    """Build a certified reduced model and store it.

    Parameters
    ----------
    problem
        The problem file.
    output
        Where to store the model. The best one is stored even if it misses the tolerance.
    rtol
        Tolerance on the error bound of the control, relative to its norm.
    atol
        Absolute tolerance on that bound. The larger of the two counts.
    quiet
        Print only warnings and errors.
    """
    check_tolerance('--rtol', rtol)
    check_tolerance('--atol', atol)
    if _is_stored_model(problem):
        raise ValueError(f'{problem} is a stored model or another zip archive, but reduce needs a problem file')
    _check_outputs(problem, {'--output': output})
    save_rom(_build(load_problem(problem), rtol, atol, quiet).rom, output)
    if not quiet:
        print(f'stored:      {output} ({output.stat().st_size / 1e6:.3g} MB)')


@_app.command(name='solve')
def _solve(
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
    _check_outputs(file, {'--csv': csv, '--plot': image})
    image_format = _image_format(image) if image else ''
    is_stored = _is_stored_model(file)
    if is_stored and time_error:
        raise ValueError('--time-error solves the full model on a finer grid, so it needs the problem file')
    model = load_rom(file) if is_stored else load_problem(file).fom
    _check_settings(mu, model.parameters)
    solution = model.optimize(mu)
    fields = _fields(solution)
    if time_error:
        estimate = estimate_time_error(model, mu)
        fields['time_error'] = {'control': estimate.control, 'cost': estimate.cost}
    if csv:
        header = ','.join(['t', *(f'u{index}' for index in range(len(solution.control)))])
        rows = np.column_stack([solution.times, solution.control.T]).tolist()
        csv.write_text('\n'.join([header, *(','.join(map(repr, row)) for row in rows), '']))
    if image:
        _draw(solution, model.control_bounds, image, image_format)
    print(json.dumps(_to_json(fields), allow_nan=False) if as_json else _summary(fields))


def _report(kind: str, message: object) -> None:
    """One line on standard error. It may quote a file, so it is kept from steering the terminal."""
    line = ''.join(c if c.isprintable() else repr(c)[1:-1] for c in ' '.join(str(message).split()))
    print(f'{kind}: {line}', file=sys.stderr)


def _build(problem: Problem, rtol: float, atol: float, quiet: bool) -> Any:
    if not quiet:
        print(f'full:        {problem.fom!r}', flush=True)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        reduction = reduce(
            problem.fom, problem.parameter_space, rtol=rtol, atol=atol, progress=False if quiet else None
        )
    seconds = time.perf_counter() - start
    for warning in caught:
        if reduction.converged or reduction.reason not in str(warning.message):
            _report('warning', warning.message)
    if not reduction.converged:
        _report('warning', f'not converged, so this is the best model found: {reduction.reason}')
    if not quiet:
        print(f'reduced:     {reduction.rom!r}')
        print(f'result:      {"converged" if reduction.converged else "not converged"} in {seconds:.1f} s')
        # The last step names the parameter that is hardest to certify.
        print(f'certificate: {reduction.rom.optimize(reduction.history[-1].mu).bounds.method}')
    return reduction


def _is_stored_model(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open('rb') as file:
        return file.read(4) == b'PK\3\4'


def _check_outputs(source: Path, outputs: Mapping[str, Path | None]) -> None:
    """Fail before the long work if a result could not be written, or would replace the input or another result."""
    taken = {os.path.realpath(source): 'the input'}
    for option, path in outputs.items():
        if path is None:
            continue
        if (owner := taken.setdefault(os.path.realpath(path), option)) != option:
            raise ValueError(f'{option} {path} would overwrite {owner}')
        if path.is_dir():
            raise ValueError(f'{option} {path} is a folder; give the name of a file')
        try:
            if path.is_file():
                path.open('ab').close()
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise ValueError(f'{option} {path} cannot be written: {error.strerror}') from None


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


def _fields(solution: ControlSolution) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(solution) if field.name != 'final_time_adjoint')
    return {name: getattr(solution, name) for name in names}


def _to_json(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _to_json(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray):
        return [_to_json(entry) for entry in value]
    return value if isinstance(value, str) else float(value) if math.isfinite(value) else None


def _summary(fields: dict[str, Any]) -> str:
    def error(bound: float) -> str:
        return f'(error at most {bound:.2e})' if math.isfinite(bound) else '(no bound)'

    bounds, control = fields['bounds'], fields['control']
    output = np.array2string(fields['final_output'], precision=6, threshold=12, max_line_width=1000)
    lines = [
        f'cost:         {fields["cost"]:.10g} {error(bounds.cost)}',
        f'control:      {len(control)} x {control.shape[1]} values from {control.min():.6g} to {control.max():.6g}',
        f'control norm: {fields["control_norm"]:.10g} {error(bounds.control)}',
        f'final output: {output} {error(bounds.final_output)}',
        f'certificate:  {bounds.method}',
    ]
    if estimate := fields.get('time_error'):
        lines.append(f'time error:   control {estimate["control"]:.2e}, cost {estimate["cost"]:.2e} (an estimate)')
    return '\n'.join(lines)


def _image_format(path: Path) -> str:
    from matplotlib.backend_bases import FigureCanvasBase

    known = sorted(FigureCanvasBase.get_supported_filetypes().keys() - {'pgf'})
    if (suffix := path.suffix[1:].lower() or 'png') not in known:
        raise ValueError(f'--plot {path}: {describe_unknown("image format", suffix, known)}')
    return suffix


def _draw(solution: ControlSolution, limits: Any, path: Path, image_format: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout='constrained')
    plot.control(solution, limits, figure.add_subplot())
    figure.savefig(path, format=image_format)
