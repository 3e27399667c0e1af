"""Time and memory as the mesh of the cookie problem is refined."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from measuring import (
    accuracy,
    announce,
    in_fresh_process,
    peak_bytes,
    solve_seconds,
    timed_reduction,
    training_grid,
    unseen_parameters,
)
from reporting import Record, Store, print_heading, print_table, ratio

import pymor_fta as fta

COLUMNS = {
    'n': ('n', None),
    'full_seconds': ('full solve [s]', 1),
    'build_seconds': ('build [s]', 1),
    'peak_bytes': ('peak memory [GB]', 1e9),
    'basis_size': ('basis size', None),
    'converged': ('converged', None),
    'common_size': ('size for online times', None),
    'online_seconds': ('control [ms]', 1e-3),
    'certified_seconds': ('with bounds [ms]', 1e-3),
    'error': ('true error', None),
    'bound': ('bound', None),
    'bounds_hold': ('bounds hold', None),
    'status': ('status', None),
}
GROWTH = {
    'n': 'n',
    'full_seconds': 'full solve',
    'build_seconds': 'build',
    'peak_bytes': 'peak memory',
    'online_seconds': 'control',
    'certified_seconds': 'with bounds',
}


def stages(make_problem: Callable[[], fta.Problem], options: Namespace) -> Iterator[Record]:
    problem = make_problem()
    fom, tests = problem.fom, unseen_parameters(problem, 2)
    yield {'n': fom.order}

    reduction, figures = timed_reduction(fom, training_grid(problem, 4) if options.quick else problem.parameter_space)
    yield {**figures, 'peak_bytes': peak_bytes()}

    # The build has warmed the full model up, and at the largest sizes each further solve takes minutes.
    row = fta.error_analysis(fom, {'reduce': reduction}, tests)['reduce']
    yield {**accuracy(row), 'full_seconds': float(np.median(row.full_seconds)), 'peak_bytes': peak_bytes()}

    size = min(options.basis_size or (10 if options.quick else 60), reduction.rom.order)
    rom = reduction.reductor.reduce(size)
    yield {
        'common_size': size,
        'online_seconds': solve_seconds(rom, tests, False, calls=200),
        'certified_seconds': solve_seconds(rom, tests, True, calls=200),
    }


def measure_sizes(group: str, problems: dict[str, Callable[[], fta.Problem]], options: Namespace, store: Store) -> None:
    for name, make_problem in problems.items():
        announce(f'{group}: {name}')
        for record in in_fresh_process(stages, make_problem, options):
            store.save(group, name, record)


def report_sizes(group: str, title: str, store: Store) -> None:
    records = sorted(store.load(group).items(), key=lambda item: item[1].get('n', 0))
    if not records:
        return
    print_heading(title, (record for _, record in records))
    print('The error and the bound are relative, for the control, and the worst of two unseen parameters.\n')
    print_table(
        ['', *(label for label, _ in COLUMNS.values())],
        (
            [name, *(ratio(record.get(key), unit) if unit else record.get(key) for key, (_, unit) in COLUMNS.items())]
            for name, record in records
        ),
    )
    if len(records) > 1:
        print_table(
            ['growth factor', *GROWTH.values()],
            (
                [f'{first} to {second}', *(ratio(fine.get(key), coarse.get(key)) for key in GROWTH)]
                for (first, coarse), (second, fine) in pairwise(records)
            ),
        )


def measure(options: Namespace, store: Store) -> None:
    levels = options.refinements or ([0, 1] if options.quick else [0, 1, 2, 3])
    cookie = partial(fta.problems.cookie, steps=2 if options.quick else 50)
    measure_sizes('scale', {f'refinements-{level}': partial(cookie, level) for level in levels}, options, store)


def report(options: Namespace, store: Store) -> None:
    report_sizes('scale', 'Scale: the built-in cookie problem', store)
