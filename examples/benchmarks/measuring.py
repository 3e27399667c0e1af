"""Problems, clocks and fresh processes."""

import argparse
import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.logger import set_log_levels
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.tools.random import new_rng
from scipy.sparse import csc_array

import pymor_fta as fta

RTOL = 1e-4


def silence_log() -> None:
    set_log_levels({'pymor': 'WARN', 'pymor_fta': 'WARN'})


def announce(work: str) -> None:
    """Progress goes to standard error, so that standard output is Markdown."""
    print(f'{time.strftime("%H:%M:%S")} {work}', file=sys.stderr, flush=True)


def chosen_problem(options: argparse.Namespace) -> fta.Problem:
    if options.problem is None:
        return _small_rod() if options.quick else fta.problems.cookie()
    problem = in_theta_steps(fta.load_problem(options.problem))
    if problem.parameter_space is None:
        raise ValueError('--problem needs a problem with parameters.')
    return problem


def in_theta_steps(problem: fta.Problem) -> fta.Problem:
    """With implicit Euler steps in place of exact ones."""
    return with_theta(problem, 1) if problem.fom.system.time_grid.theta == 'exact' else problem


def with_theta(problem: fta.Problem, theta: float | str) -> fta.Problem:
    system = problem.fom.system
    system = system.with_(time_grid=fta.TimeGrid(system.time_grid.points, theta))
    return fta.Problem(problem.fom.with_(system=system), problem.parameter_space)


def _small_rod() -> fta.Problem:
    """For quick runs: the cookie problem in one dimension, with 60 cells and 10 steps."""
    n = 60
    differences = np.eye(n) - np.eye(n, k=1)
    inclusions = np.array([np.arange(n) // 12 == fifth for fifth in (1, 3)], dtype=float)
    parts = {'14 * (t - 0.25)**2 + 0.125': 1 - inclusions.sum(axis=0), 'mu[0]': inclusions[0], 'mu[1]': inclusions[1]}
    system = fta.LTVModel.from_matrices(
        A=[(coefficient, csc_array(-n * differences.T * part @ differences)) for coefficient, part in parts.items()],
        B=np.eye(n, 1),
        C=inclusions / 12,
        E=csc_array(np.eye(n) / n),
        time_grid=fta.TimeGrid.uniform(1, 10, theta=1),
        parameters={'mu': 2},
    )
    space = fta.ScaledParameterSpace({'mu': 2}, {'mu': (0.1, 100)}, logarithmic=['mu'])
    return fta.Problem(fta.OptimalControlModel(system, control_weight=0.02, target_output=0.25), space)


def training_grid(problem: fta.Problem, size: int) -> list[Mu]:
    """The tensor grid of about `size` parameters."""
    return problem.parameter_space.sample_uniformly(max(2, round(size ** (1 / problem.fom.parameters.dim))))


def unseen_parameters(problem: fta.Problem, count: int) -> list[Mu]:
    """Seeded, and uniform in the scale of the parameter space."""
    if problem.parameter_space is None:
        return [Mu()]
    with new_rng(2024):
        return problem.parameter_space.sample_randomly(count)


def matrix_at(operator: Operator, mu: Mu, t: float = 0.0) -> csc_array:
    return csc_array(to_matrix(operator.assemble(mu.with_(t=t)), format='csc'))


def seconds_of(call: Callable[[Any], Any], argument: Any) -> float:
    start = time.perf_counter()
    call(argument)
    return time.perf_counter() - start


def warm_times(call: Callable[[Any], Any], arguments: Sequence[Any]) -> list[float]:
    """After a warm-up with the last argument, so that the first timed call cannot reuse its work."""
    call(arguments[-1])
    return [seconds_of(call, argument) for argument in arguments]


def solve_seconds(model: Any, parameters: Sequence[Mu], certify: bool = False, calls: int = 1) -> float:
    """The median time of `optimize` over at least `calls` calls."""
    rounds = math.ceil(calls / len(parameters))
    return float(np.median(warm_times(partial(model.optimize, certify=certify), list(parameters) * rounds)))


def accuracy(row: Any) -> dict[str, Any]:
    """The worst relative figures of the control in a row of `error_analysis`."""
    errors, bounds = row.control_errors / row.control_norms, row.control_bounds / row.control_norms
    return {
        'tests': len(errors),
        'errors': errors,
        'bounds': bounds,
        'error': errors.max(),
        'bound': bounds.max(),
        'bounds_hold': row.bounds_hold,
    }


def peak_bytes() -> int:
    """The peak resident memory of this process. On Linux `ru_maxrss` would include that of its parent."""
    if sys.platform == 'linux':
        return 1024 * int(Path('/proc/self/status').read_text().partition('VmHWM:')[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def timed_reduction(fom: fta.OptimalControlModel, training: Any) -> tuple[fta.Reduction, dict[str, Any]]:
    start = time.perf_counter()
    reduction = fta.reduce(fom, training, rtol=RTOL)
    return reduction, {
        'build_seconds': time.perf_counter() - start,
        'build_peak_bytes': peak_bytes(),
        'basis_size': reduction.rom.order,
        'converged': reduction.converged,
        'reason': reduction.reason,
    }


def in_fresh_process(
    stages: Callable[..., Iterator[dict[str, Any]]], *arguments: Any, time_limit: float | None = None
) -> Iterator[dict[str, Any]]:
    """Run the generator `stages` in a new interpreter, and yield all its figures so far after each stage.

    Their `status` is 'unfinished', then 'done', 'over the limit' or the cause of a failure. The `time_limit` holds for
    each stage but the first, which is the set-up.
    """
    context = multiprocessing.get_context('spawn')
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_stages, args=(sender, stages, arguments))
    process.start()
    sender.close()
    record: dict[str, Any] = {'status': 'unfinished'}
    limit = None
    try:
        while record['status'] == 'unfinished':
            try:
                record |= receiver.recv() if receiver.poll(limit) else {'status': 'over the limit'}
            except EOFError:
                process.join()
                record['status'] = f'failed with exit code {process.exitcode}'
            limit = time_limit
            yield dict(record)
    finally:
        process.join(10 if record['status'] == 'done' else 0)
        process.kill()
        process.join()
        receiver.close()


def _send_stages(sender: Connection, stages: Callable[..., Iterator[dict[str, Any]]], arguments: Sequence[Any]) -> None:
    silence_log()
    try:
        for figures in stages(*arguments):
            sender.send(figures)
    except Exception as error:
        sender.send({'status': f'failed with {type(error).__name__}: {error}'})
        raise
    sender.send({'status': 'done'})
