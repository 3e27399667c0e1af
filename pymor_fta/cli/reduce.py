"""`pymor-fta reduce`."""

import time
import warnings
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from pymor_fta.algorithms.reduction import reduce
from pymor_fta.algorithms.results import Reduction
from pymor_fta.cli.console import report
from pymor_fta.cli.files import check_outputs, is_stored_model
from pymor_fta.io.problem_file.reader import load_problem
from pymor_fta.io.rom.file import save_rom
from pymor_fta.models.arguments import check_tolerance
from pymor_fta.models.problem import Problem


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
    check_outputs(problem, {'--output': output})
    save_rom(reduce_and_report(load_problem(problem), rtol, atol, quiet).rom, output)
    if not quiet:
        print(f'stored:      {output} ({output.stat().st_size / 1e6:.3g} MB)')


def reduce_and_report(problem: Problem, rtol: float, atol: float, quiet: bool) -> Reduction:
    """Reduce `problem` and say how it went. With `quiet`, only warnings are printed."""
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
            report('warning', warning.message)
    if not reduction.converged:
        report('warning', f'not converged, so this is the best model found: {reduction.reason}')
    if not quiet:
        print(f'reduced:     {reduction.rom!r}')
        print(f'result:      {"converged" if reduction.converged else "not converged"} in {seconds:.1f} s')
        print(f'certificate: {reduction.certificate}')
    return reduction
