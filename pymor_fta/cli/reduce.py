"""`pymor-fta reduce`, and `pymor-fta demo`, which does that to the cookie problem."""

import time
import timeit
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, cast

import numpy as np
from cyclopts import Parameter
from pymor.parameters.base import ParameterSpace
from pymor.tools.random import new_rng

from pymor_fta import problems
from pymor_fta.algorithms.reduction import reduce
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.time_error import estimate_time_error, has_time_error
from pymor_fta.cli.console import report, say_entry
from pymor_fta.cli.destinations import check_outputs, is_stream
from pymor_fta.cli.inputs import is_stored_model, load_problem_for
from pymor_fta.io.rom.rom_file import save_rom
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.parameter_space import Problem
from pymor_fta.models.posing.arguments import check_tolerance

_SEED = 815


def reduce_command(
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
    if is_stored_model(problem):
        raise ValueError(f'{problem} is a stored model or another zip archive, but reduce needs a problem file')
    if is_stream(output):
        raise ValueError(f'--output {output} is a pipe or a device, but a model needs a file of its own')
    check_outputs({'the input': problem}, {'--output': output})
    posed = load_problem_for(problem, {'--output': output})
    reduction, notices = _reduce_problem(posed, rtol, atol, quiet)
    # The model comes first, since the report can fail or be held up.
    save_rom(reduction.rom.with_(controller_table=posed.controller), output)
    _report_reduction(reduction, notices, quiet)
    if not quiet:
        say_entry('stored', f'{output} ({output.stat().st_size / 1e6:.3g} MB)')
        _report_errors(posed.fom, reduction)


def _reduce_problem(problem: Problem, rtol: float, atol: float, quiet: bool) -> tuple[Reduction, list[str]]:
    """The reduction of `problem`, and the warnings that are still to be shown."""
    if not quiet:
        say_entry('full', repr(problem.fom))
    with warnings.catch_warnings(record=True) as caught:
        reduction = reduce(
            problem.fom, problem.parameter_space, rtol=rtol, atol=atol, progress=False if quiet else None
        )
    notices = [str(warning.message) for warning in caught]
    if not reduction.converged:
        notices = [notice for notice in notices if reduction.reason not in notice]
        notices.append(f'not converged, so this is the best model found: {reduction.reason}')
    return reduction, notices


def _report_reduction(reduction: Reduction, notices: list[str], quiet: bool) -> None:
    """Say how it went. With `quiet`, only the warnings are printed."""
    for notice in notices:
        report('warning', notice)
    if not quiet:
        say_entry('reduced', repr(reduction.rom))
        say_entry('result', f'{"converged" if reduction.converged else "not converged"} in {reduction.seconds:.1f} s')
        say_entry('certificate', reduction.certificate)


def _report_errors(fom: OptimalControlModel, reduction: Reduction) -> None:
    """The bound at the hardest parameter, and beside it the error of time that it leaves out."""
    if 0 < reduction.reductor.workspace.setup.program_steps < fom.system.time_grid.steps:
        say_entry('bound', 'none, since the grid is too long for one program; the model serves a Controller')
        return
    mu = reduction.history[-1].mu
    solution = reduction.rom.optimize(mu)
    assert solution.bounds is not None
    where = f' at mu = {mu}' if mu else ''
    say_entry('bound', f'{solution.bounds.control:.2g} on a control of the norm {solution.control_norm:.2g}{where}')
    if not has_time_error(fom):
        say_entry('time error', 'none, since the steps are exact')
        return
    try:
        estimate = estimate_time_error(fom, mu)
    except ValueError as error:
        say_entry('time error', f'unknown: {error}')
        return
    limited = f', and {estimate.limited_outputs:.2g} on a limited output' * (fom.output_limits is not None)
    say_entry(
        'time error', f'about {estimate.control:.2g} on it, {estimate.final_output:.2g} on the final output{limited}'
    )


def demo_command() -> None:
    """Reduce the cookie problem, and compare the reduced with the full model at unseen parameters."""
    problem = problems.cookie()
    fom = problem.fom
    print('The cookie problem: heat a plate from one side so that four cookies reach a set temperature.', flush=True)
    reduction, notices = _reduce_problem(problem, rtol=1e-4, atol=0, quiet=False)
    _report_reduction(reduction, notices, quiet=False)
    _report_errors(fom, reduction)
    print("The bounds refer to the paper's implicit Euler steps. Exact steps leave a far smaller error of time.")
    rom = reduction.rom
    print('\nAt unseen parameters. Error and bound are those of the control, relative to its norm.')
    row = '{:<18} {:>11} {:>10} {:>8} {:>9} {:>9} {:>8}'.format
    print(row('mu', 'cost', 'true error', 'bound', 'full', 'reduced', 'speed-up'))
    with new_rng(_SEED):
        unseen = cast(ParameterSpace, problem.parameter_space).sample_randomly(5)
    for mu in unseen:
        start = time.perf_counter()
        exact = fom.optimize(mu, certify=False)
        full_seconds = time.perf_counter() - start
        solution = rom.optimize(mu)
        assert solution.bounds is not None
        seconds = float(np.median(timeit.repeat(partial(rom.optimize, mu), number=1, repeat=5)))
        errors = fom.control_norm(solution.control - exact.control, mu), solution.bounds.control
        cells = [', '.join(f'{value:.3g}' for value in mu.to_numpy()), f'{solution.cost:.8f}']
        cells += [f'{error / solution.control_norm:.1e}' for error in errors]
        cells += [f'{1000 * full_seconds:.0f} ms', f'{1000 * seconds:.1f} ms', f'{full_seconds / seconds:.0f}x']
        print(row(*cells), flush=True)
    print('The reduced time includes the bound; the full time does not.')
