"""The default reduction on any problem files."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import (
    accuracy,
    announce,
    in_fresh_process,
    solve_seconds,
    timed_reduction,
    unseen_parameters,
)
from reporting import Record, Store, print_heading, print_table, problem_label, ratio

import pymor_fta as fta


def problem_files(paths: list[Path]) -> list[Path]:
    return [file for path in paths for file in (sorted(path.rglob('*.toml')) if path.is_dir() else [path])]


def stages(path: Path, quick: bool) -> Iterator[Record]:
    problem = fta.load_problem(path)
    fom, tests = problem.fom, unseen_parameters(problem, 2 if quick else 10)
    yield {'n': fom.order}

    reduction, figures = timed_reduction(fom, problem.parameter_space)
    yield figures

    row = fta.error_analysis(fom, {'reduce': reduction}, tests)['reduce']
    yield {
        **accuracy(row),
        'effectivity': float(np.median(row.control_bounds / np.maximum(row.control_errors, 1e-300))),
        'full_seconds': solve_seconds(fom, tests, False, calls=10),
        'full_certified_seconds': solve_seconds(fom, tests, True, calls=10),
        'online_seconds': solve_seconds(reduction.rom, tests, False, calls=30),
        'certified_seconds': solve_seconds(reduction.rom, tests, True, calls=30),
        'certificate': reduction.rom.optimize(tests[row.control_bounds.argmax()]).bounds.method,
    }


def measure(options: Namespace, store: Store) -> None:
    for path in problem_files(options.files):
        announce(f'public: {problem_label(path)}')
        for record in in_fresh_process(stages, path.absolute(), options.quick):
            record['status'] = record['status'].replace(str(path.absolute()), path.name)  # The tables get published.
            store.save('public', problem_label(path), record)


def report(options: Namespace, store: Store) -> None:
    records = store.load('public')
    if not records:
        return
    print_heading('Problem files', records.values())
    print('The error and the bound are relative, for the control, and the worst on the unseen parameters.')
    print('Both speed-ups are over our own full solve without bounds.\n')
    rows = {name: _columns(record) for name, record in records.items()}
    print_table(['', *next(iter(rows.values()))], ([name, *row.values()] for name, row in rows.items()))
    for name, record in records.items():
        if remark := record['reason'] if record['status'] == 'done' else record['status']:
            print(f'- {name}: {remark}\n')


def _columns(record: Record) -> Record:
    unbounded = 'bound' in record and record['bound'] is None
    return {
        'n': record.get('n'),
        'basis size': record.get('basis_size'),
        'converged': record.get('converged'),
        'build [s]': record.get('build_seconds'),
        'tests': record.get('tests'),
        'true error': record.get('error'),
        'bound': 'infinite' if unbounded else record.get('bound'),
        'all bounds hold': None if unbounded else record.get('bounds_hold'),
        'median bound over error': record.get('effectivity'),
        'full solve [ms]': ratio(record.get('full_seconds'), 1e-3),
        'certified [ms]': ratio(record.get('full_certified_seconds'), 1e-3),
        'speed-up': ratio(record.get('full_seconds'), record.get('online_seconds')),
        'with bounds': ratio(record.get('full_seconds'), record.get('certified_seconds')),
        'certificate': record.get('certificate'),
    }
