"""Ten times the time steps, with tracking. Each figure has a process of its own, whose peak memory counts."""

from argparse import Namespace
from collections.abc import Iterator

from extensions import RAMP
from measuring import (
    announce,
    chosen_problem,
    in_fresh_process,
    peak_bytes,
    solve_seconds,
    timed_reduction,
    training_grid,
    unseen_parameters,
)
from reporting import Record, Store, cell, print_heading, print_table, problem_label

import pymor_fta as fta

# The model, and the keys of its time and its memory.
WORK = {
    'full solve with its bounds': ('full', 'seconds', 'peak_bytes'),
    'building the reduced model': ('reduced', 'build_seconds', 'build_peak_bytes'),
    'reduced control with its bounds': ('reduced', 'seconds', 'peak_bytes'),
}


def stages(kind: str, steps: int, options: Namespace) -> Iterator[Record]:
    problem = chosen_problem(options)
    grid = problem.fom.system.time_grid
    model = problem.fom.with_(time_grid=fta.TimeGrid.uniform(grid.points[-1], steps, grid.theta), tracking=RAMP)
    if kind == 'reduced':
        reduction, figures = timed_reduction(
            model, training_grid(problem, 4) if options.quick else problem.parameter_space
        )
        model = reduction.rom
        yield figures
    seconds = solve_seconds(model, unseen_parameters(problem, 5 if kind == 'full' else 20), certify=True)
    yield {'steps': steps, 'seconds': seconds, 'peak_bytes': peak_bytes()}


def group(options: Namespace) -> str:
    return f'steps-{problem_label(options.problem)}'


def measure(options: Namespace, store: Store) -> None:
    for kind in ('full', 'reduced'):
        for name, steps in zip(('coarse', 'fine'), (5, 50) if options.quick else (100, 1000), strict=True):
            announce(f'steps: the {kind} model with {steps}')
            for record in in_fresh_process(stages, kind, steps, options):
                store.save(group(options), f'{kind}-{name}', record)


def report(options: Namespace, store: Store) -> None:
    records = {name: record for name, record in store.load(group(options)).items() if record['status'] == 'done'}
    if not records:
        return
    print_heading(f'More time steps, with tracking: {problem_label(options.problem)}', records.values())
    rows = []
    for label, (kind, time, memory) in WORK.items():
        if (coarse := records.get(f'{kind}-coarse')) and (fine := records.get(f'{kind}-fine')):
            rows.append([label, f'{coarse["steps"]} → {fine["steps"]}'])
            for key, unit in ((time, 1), (memory, 1e9)):
                rows[-1] += [f'{cell(coarse[key] / unit)} → {cell(fine[key] / unit)}', fine[key] / coarse[key]]
            rows[-1].append(f'{coarse["basis_size"]} → {fine["basis_size"]}' if kind == 'reduced' else None)
    print_table(['', 'steps', 'time [s]', 'ratio', 'peak memory [GB]', 'ratio', 'basis size'], rows)
