"""The default reduction on any problem files and on the heated plate, in θ-steps and in exact steps."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from feedback import CASES, heated_plate
from measuring import (
    accuracy,
    announce,
    in_fresh_process,
    in_theta_steps,
    solve_seconds,
    timed_reduction,
    unseen_parameters,
    with_theta,
)
from reporting import Record, Store, print_heading, print_table, problem_label, ratio

import pymor_fta as fta

PLATES = {'plate': 'control bounds', 'plate-limited': 'control bounds and a hard limit'}
# What each kind of steps adds to the name of a record.
SCHEMES = {'theta': '', 'exact': '-exact'}
COMPARED = {
    'basis': 'basis_size',
    'full solve': 'full_seconds',
    'certified full solve': 'full_certified_seconds',
    'reduce': 'build_seconds',
    'certified reduced answer': 'certified_seconds',
}


def problem_files(paths: list[Path]) -> list[Path]:
    return [file for path in paths for file in (sorted(path.rglob('*.toml')) if path.is_dir() else [path])]


def systems(options: Namespace) -> dict[str, Path | str]:
    """By their names: the problem files, and the cases of the plate."""
    return {problem_label(path): path.absolute() for path in problem_files(options.files)} | PLATES


def _problem(source: Path | str, quick: bool) -> fta.Problem:
    if isinstance(source, Path):
        return fta.load_problem(source)
    space = fta.ScaledParameterSpace({'k': 1}, {'k': (0.05, 0.2)}, logarithmic=['k'])
    return fta.Problem(heated_plate(4 if quick else 30, *CASES[source], theta=1), space)


def stages(source: Path | str, scheme: str, quick: bool) -> Iterator[Record]:
    problem = _problem(source, quick)
    problem = with_theta(problem, 'exact') if scheme == 'exact' else in_theta_steps(problem)
    fom, tests = problem.fom, unseen_parameters(problem, 2 if quick else 10)
    yield {'n': fom.order, 'theta': fom.system.time_grid.theta}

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
    available = systems(options)
    for name, scheme in product(options.systems or available, options.schemes):
        source, label = available[name], name + SCHEMES[scheme]
        announce(f'public: {label}')
        for record in in_fresh_process(stages, source, scheme, options.quick):
            record['status'] = record['status'].replace(str(source), Path(source).name)  # The tables get published.
            store.save('public', label, record)


def report(options: Namespace, store: Store) -> None:
    records = dict(sorted(store.load('public').items()))
    if not records:
        return
    print_heading('Public systems', records.values())
    print('The error and the bound are relative, for the control, and the worst on the unseen parameters.')
    print('Both speed-ups are over our own full solve without bounds.\n')
    rows = {name: _columns(record) for name, record in records.items()}
    print_table(['', *next(iter(rows.values()))], ([name, *row.values()] for name, row in rows.items()))
    _print_ratios(records)
    for name, record in records.items():
        if remark := record['reason'] if record['status'] == 'done' else record['status']:
            print(f'- {name}: {remark}\n')


def _print_ratios(records: dict[str, Record]) -> None:
    rows = [
        [name, record.get('theta'), *(ratio(exact.get(key), record.get(key)) for key in COMPARED.values())]
        for name, record in records.items()
        if (exact := records.get(name + SCHEMES['exact']))
    ]
    if rows:
        print('Exact steps over θ-steps, in the size of the basis and in time:\n')
        print_table(['', 'θ', *COMPARED], rows)


def _columns(record: Record) -> Record:
    unbounded = 'bound' in record and record['bound'] is None
    return {
        'n': record.get('n'),
        'theta': record.get('theta'),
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
        'certified reduced [ms]': ratio(record.get('certified_seconds'), 1e-3),
        'speed-up': ratio(record.get('full_seconds'), record.get('online_seconds')),
        'with bounds': ratio(record.get('full_seconds'), record.get('certified_seconds')),
        'certificate': record.get('certificate'),
    }
