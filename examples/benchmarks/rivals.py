"""Iterations on the sweeps of the same discrete problem, each under a time limit."""

import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np
from measuring import (
    RTOL,
    announce,
    chosen_problem,
    in_fresh_process,
    matrix_at,
    peak_bytes,
    solve_seconds,
    unseen_parameters,
)
from pymor.parameters.base import Mu
from reporting import Record, Store, cell, print_heading, print_table, problem_label, ratio
from rival_methods import DiscreteProblem, final_adjoint_bicgstab, lbfgs

import pymor_fta as fta

METHODS = {
    'lbfgs': ('L-BFGS-B with adjoint gradients', partial(lbfgs, rtol=RTOL)),
    'bicgstab': ('BiCGSTAB over spsolve sweeps', final_adjoint_bicgstab),
}
# A method that solves faster than this gets a warm-up and a median. Slower ones run once.
REPEAT_BELOW_SECONDS = 10


def discretise(fom: fta.OptimalControlModel, mu: Mu) -> DiscreteProblem:
    system, grid, (target, path) = fom.system, fom.system.time_grid, fom.targets(mu)
    if grid.theta != 1 or target is None or path is not None or fom.control_bounds is not None:
        raise ValueError('The rivals need theta = 1, a terminal cost, no tracking and no control_bounds.')
    A, B, forcing, R = (
        [width * matrix_at(operator, mu, t) for t, width in zip(grid.stages, grid.widths, strict=True)]
        for operator in (system.A, system.B, system.forcing, fom.control_weight)
    )
    E = matrix_at(system.E, mu)
    return DiscreteProblem(
        E=E,
        steps=[E - part for part in A],
        inputs=B,
        loads=np.array([load.toarray().ravel() for load in forcing]),
        weights=np.array([weight.toarray() for weight in R]),
        C=matrix_at(system.C, mu),
        W=matrix_at(fom.terminal_weight, mu).toarray(),
        initial_state=matrix_at(system.initial_data, mu).toarray().ravel(),
        target=target,
    )


def stages(name: str, options: Namespace) -> Iterator[Record]:
    """The rivals get their matrices assembled before the clock starts. Our own time includes the assembly."""
    problem = chosen_problem(options)
    fom, mu = problem.fom, unseen_parameters(problem, 1)[0]
    matrices, exact = discretise(fom, mu), fom.optimize(mu)
    full_seconds = solve_seconds(fom, [mu], calls=5)
    yield {'n': fom.order, 'mu': mu.to_numpy(), 'full_seconds': full_seconds}

    times: list[float] = []
    while not times or (times[0] < REPEAT_BELOW_SECONDS and len(times) < (2 if options.quick else 6)):
        start = time.perf_counter()
        control, note = METHODS[name][1](matrices)
        times.append(time.perf_counter() - start)
        if times[0] > options.time_limit:  # It has finished before the parent could stop it.
            yield {'status': 'over the limit'}
            return
        yield {
            'times': times,
            'seconds': float(np.median(times[1:] or times)),
            'error': fom.control_norm(control - exact.control, mu) / exact.control_norm,
            'peak_bytes': peak_bytes(),
            'note': note,
        }


def group(options: Namespace) -> str:
    return f'rivals-{problem_label(options.problem)}'


def measure(options: Namespace, store: Store) -> None:
    for name in options.rivals or METHODS:
        announce(f'rivals: {name}')
        for record in in_fresh_process(stages, name, options, time_limit=options.time_limit):
            store.save(group(options), name, {'label': METHODS[name][0], 'time_limit': options.time_limit, **record})


def report(options: Namespace, store: Store) -> None:
    records = store.load(group(options))
    if not records:
        return
    print_heading(f'Other methods: {problem_label(options.problem)}', records.values())
    rows = []
    if own := next((record for record in records.values() if 'full_seconds' in record), None):
        mu = ', '.join(map(cell, own['mu']))
        print(f'n = {own["n"]}, parameter ({mu}). The error of the control is relative to our full solve.\n')
        rows.append(['our full solve', own['full_seconds'], 1, None, None, 'direct'])
    for name, (label, _) in METHODS.items():
        record = records.get(name, {'status': 'not run'})
        if 'seconds' in record:
            times = [record['seconds'] / unit for unit in (1, record['full_seconds'])]
            rows.append([label, *times, record['error'], record['peak_bytes'] / 1e9, record['note']])
        elif record['status'] == 'over the limit':
            times = [f'> {cell(ratio(record["time_limit"], unit))}' for unit in (1, record['full_seconds'])]
            rows.append([label, *times, None, None, record['status']])
        else:
            rows.append([label, *[None] * 4, record['status']])
    print_table(['', 'time [s]', 'in our full solves', 'control error', 'peak memory [GB]', 'note'], rows)
