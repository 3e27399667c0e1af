"""`pymor-fta demo`."""

import time
import timeit
from functools import partial
from typing import cast

import numpy as np
from pymor.parameters.base import ParameterSpace
from pymor.tools.random import new_rng

from pymor_fta import problems
from pymor_fta.cli.reduce import reduce_problem, report_reduction

_SEED = 815


def demo_command() -> None:
    """Reduce the cookie problem, and compare the reduced with the full model at unseen parameters."""
    problem = problems.cookie()
    fom = problem.fom
    print('The cookie problem: heat a plate from one side so that four cookies reach a set temperature.', flush=True)
    reduction, notices = reduce_problem(problem, rtol=1e-4, atol=0, quiet=False)
    report_reduction(reduction, notices, quiet=False)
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
