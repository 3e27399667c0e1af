"""Tracking with control bounds, and the adaptive model."""

import time
from argparse import Namespace
from collections.abc import Iterator

from measuring import (
    RTOL,
    accuracy,
    announce,
    chosen_problem,
    solve_seconds,
    timed_reduction,
    training_grid,
    unseen_parameters,
)
from pymor.parameters.base import Mu
from reporting import Record, Store, print_heading, print_table, problem_label

import pymor_fta as fta

RAMP = fta.Tracking(target='0.25 * t', weight=4)
CONTROL_BOUNDS = (0, 1.5)


def measurements(problem: fta.Problem, quick: bool) -> Iterator[tuple[str, Record]]:
    fom, tests = problem.fom, unseen_parameters(problem, 3 if quick else 20)
    training = training_grid(problem, 4) if quick else problem.parameter_space

    bounded = fom.with_(tracking=RAMP, control_bounds=CONTROL_BOUNDS)
    reduction, figures = timed_reduction(bounded, training)
    figures |= {
        'full_seconds': solve_seconds(bounded, tests[:5]),
        'certified_seconds': solve_seconds(reduction.rom, tests, True, calls=60),
    }
    yield 'bounded', figures | accuracy(fta.error_analysis(bounded, {'reduce': reduction}, tests)['reduce'])

    yield 'adaptive', adaptive(problem, unseen_parameters(problem, 30 if quick else 1000))


def adaptive(problem: fta.Problem, queries: list[Mu]) -> Record:
    start = time.perf_counter()
    model = fta.AdaptiveControlModel(problem.fom, rtol=RTOL)
    bounds = [answer.bounds.control / answer.control_norm for answer in map(model.optimize, queries)]
    return {
        'seconds': time.perf_counter() - start,
        'queries': len(queries),
        'full_solves': model.full_solves,
        'basis_size': model.rom.order,
        'bound': max(bounds),
        'within_tolerance': all(bound <= RTOL for bound in bounds),
    }


def group(options: Namespace) -> str:
    return f'extensions-{problem_label(options.problem)}'


def measure(options: Namespace, store: Store) -> None:
    for name, record in measurements(chosen_problem(options), options.quick):
        store.save(group(options), name, record)
        announce(f'extensions: {name} is done')


def report(options: Namespace, store: Store) -> None:
    records = store.load(group(options))
    if not records:
        return
    print_heading(f'Extensions: {problem_label(options.problem)}', records.values())
    if record := records.get('bounded'):
        print(f'Tracking with control bounds, on {record["tests"]} unseen parameters:\n')
        columns = {
            'basis size': record['basis_size'],
            'converged': record['converged'],
            'certified solve [ms]': 1e3 * record['certified_seconds'],
            'full solve [ms]': 1e3 * record['full_seconds'],
            'worst relative error': record['error'],
            'worst relative bound': record['bound'],
            'all bounds hold': record['bounds_hold'],
        }
        print_table(list(columns), [list(columns.values())])
    if record := records.get('adaptive'):
        print(f'The adaptive model at rtol = {RTOL:g}:\n')
        columns = {
            'queries': record['queries'],
            'time [s]': record['seconds'],
            'full solves': record['full_solves'],
            'basis size': record['basis_size'],
            'worst relative bound': record['bound'],
            'all within the tolerance': record['within_tolerance'],
        }
        print_table(list(columns), [list(columns.values())])
