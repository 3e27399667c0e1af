"""The full solve, the reduced solve and the build."""

import math
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from measuring import (
    RTOL,
    accuracy,
    chosen_problem,
    in_fresh_process,
    solve_seconds,
    timed_reduction,
    training_grid,
    unseen_parameters,
)
from reporting import Record, Store, begin_report, cell, print_table, problem_label

import pymor_fta as fta

WORK = {
    'full_seconds': 'full solve',
    'full_certified_seconds': 'full solve with its bounds',
    'online_seconds': 'reduced control',
    'certified_seconds': 'reduced control with its bounds',
    'build_seconds': 'building the reduced model',
}


def stages(options: Namespace) -> Iterator[Record]:
    problem = chosen_problem(options)
    fom, training = problem.fom, training_grid(problem, 16 if options.quick else 400)
    tests = unseen_parameters(problem, 3 if options.quick else 50)
    yield {'n': fom.order, 'training': len(training)}

    reduction, figures = timed_reduction(fom, training)
    yield figures

    calls = 10 if options.quick else 200
    yield {'full_seconds': solve_seconds(fom, tests), 'full_certified_seconds': solve_seconds(fom, tests, True)}
    yield _online(reduction.rom, tests, calls)

    size = reduction.rom.order
    dims = np.unique(np.linspace(0, size, 9)[1:].round().clip(1).astype(int)).tolist()
    truncated = {str(dim): replace(reduction, rom=reduction.reductor.reduce(dim)) for dim in dims}
    rows = fta.error_analysis(fom, truncated, tests)
    curve = [
        {'basis_size': int(dim), **accuracy(row), **_online(truncated[dim].rom, tests, calls)}
        for dim, row in rows.items()
    ]
    yield {**accuracy(rows[str(size)]), 'curve': curve}


def _online(rom: fta.OptimalControlModel, tests: list, calls: int) -> Record:
    return {
        'online_seconds': solve_seconds(rom, tests, False, calls),
        'certified_seconds': solve_seconds(rom, tests, True, calls),
    }


def measure(options: Namespace, store: Store) -> None:
    for record in in_fresh_process(stages, options):
        store.save('speed', problem_label(options.problem), record)


def report(options: Namespace, store: Store) -> None:
    if not (record := begin_report(store, 'speed', 'Speed', options.problem)):
        return
    if record['status'] != 'done':
        print(f'The run is incomplete: {record["status"]}.\n')
    if 'certified_seconds' not in record:
        return
    full, certified, build = (record[key] for key in ('full_seconds', 'certified_seconds', 'build_seconds'))
    pays = f'pays after {math.ceil(build / (full - certified))} queries' if full > certified else 'never pays'
    print(
        f'The reduced control is {cell(full / record["online_seconds"])} times as fast as our own full solve, and '
        f'{cell(full / certified)} times with its bounds. With bounds, reducing {pays}.\n'
        f'n = {record["n"]}, {record["training"]} training parameters, rtol = {RTOL:g}.\n'
    )
    print_table(
        ['', 'time [ms]', 'in full solves'],
        ([label, 1e3 * record[key], record[key] / full] for key, label in WORK.items()),
    )
    print_table(
        ['basis size', 'converged', 'peak memory of the build [GB]'],
        [[record['basis_size'], record['converged'], record['build_peak_bytes'] / 1e9]],
    )
    if 'curve' in record:
        print(f'The worst relative error of the control on {record["tests"]} unseen parameters:\n')
        print_table(
            ['basis size', 'control [ms]', 'with bounds [ms]', 'true error', 'bound', 'all bounds hold'],
            (
                [
                    point['basis_size'],
                    *(1e3 * point[key] for key in ('online_seconds', 'certified_seconds')),
                    *(point[key] for key in ('error', 'bound', 'bounds_hold')),
                ]
                for point in record['curve']
            ),
        )
