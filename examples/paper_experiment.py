"""The experiment of Kleikamp and Renelt (arXiv:2408.15900): `python examples/paper_experiment.py`.

It builds the paper's five reduced models and that of `reduce`, prints their table beside the published one as Markdown,
and draws the paper's plots. It keeps the paper's implicit Euler steps, and the bounds refer to those.
Runs with --only merge in the output folder, and may overlap in time.
"""

import argparse
from functools import partial

import numpy as np
from benchmarks import paper_figures
from benchmarks.measuring import (
    announce,
    chosen_problem,
    matrix_at,
    silence_log,
    training_grid,
    unseen_parameters,
    warm_times,
)
from benchmarks.reporting import Record, Store, add_common_options, cell, print_heading, print_table, problem_label

import pymor_fta as fta

ATOL, SYSTEM_TOL, INNER_TOL, RTOL = 1e-4, 1e-9, 1e-5, 1e-4
METHODS = ('G', 'SR-G', 'G-SR', 'GC', 'DouG', 'reduce')
SINGULAR_VALUES = 'singular-values'

# The paper's table of results, for G, SR-G, G-SR, GC and DouG. Its full solve takes 81.8 s.
PUBLISHED_FULL_SECONDS = 81.80
PUBLISHED = {
    'offline_seconds': (16687.64, 8836.19, 32742.67, 4005.50, 13815.39),
    'sizes': ('4', '4/178/172', '4/178/176', '4/180/148', '4/505/371'),
    'online_seconds': (11.54, 0.62, 0.63, 0.55, 3.87),
    'estimator_seconds': (3.92, 0.49, 0.50, 0.45, 3.37),
    'adjoint_error': (3.10e-8, 3.83e-8, 3.11e-8, 1.48e-7, 3.10e-8),
    'adjoint_estimate': (3.97e-8, 3.59e-6, 3.28e-6, 9.23e-6, 4.57e-7),
    'effectivity': (1.80, 124.31, 157.17, 119.04, 22.10),
    'control_error': (1.36e-9, 1.20e-5, 1.28e-5, 5.07e-6, 2.54e-6),
}


def build(name: str, problem: fta.Problem, quick: bool) -> fta.Reduction:
    fom, training = problem.fom, training_grid(problem, 16 if quick else 400)
    two_stage = {'atol': ATOL, 'system_tol': SYSTEM_TOL}
    system_training = training_grid(problem, 9 if quick else 100)
    match name:
        case 'G':
            return fta.fta_greedy(fom, training, atol=ATOL)
        case 'SR-G':
            return fta.system_then_greedy(fom, training, system_training=system_training, **two_stage)
        case 'G-SR':
            return fta.greedy_then_system(fom, training, system_training=system_training, **two_stage)
        case 'GC':
            return fta.combined_greedy(fom, training, **two_stage)
        case 'DouG':
            return fta.double_greedy(fom, training, inner_tol=INNER_TOL, **two_stage)
    return fta.reduce(fom, training, rtol=RTOL)


def run_method(name: str, problem: fta.Problem, quick: bool, store: Store, group: str) -> None:
    reduction = build(name, problem, quick)
    history = [
        {'mu': step.mu.to_numpy(), 'sizes': dict(step.sizes)}
        | {key: getattr(step, key) for key in ('max_bound', 'tolerance', 'seconds')}
        for step in reduction.history
    ]
    record = {'n': problem.fom.order, 'offline_seconds': reduction.seconds, 'history': history}
    record |= {'converged': reduction.converged, 'reason': reduction.reason}
    store.save(group, name, record)

    tests = unseen_parameters(problem, 3 if quick else 50)
    row = fta.error_analysis(problem.fom, {name: reduction}, tests)[name]
    record |= vars(row) | {'effectivities': row.effectivities, 'bounds_hold': row.bounds_hold}
    # The row's own times each follow a full solve, which leaves the processor's caches cold.
    timed = tests[:10] if name == 'G' else tests  # G runs full sweeps.
    for key, certify in (('online_seconds', False), ('certified_seconds', True)):
        record[key] = warm_times(partial(reduction.rom.optimize, certify=certify), timed)
    store.save(group, name, record)


def singular_values(problem: fta.Problem, quick: bool) -> Record:
    """Of the optimal final time adjoints and trajectories on a coarse grid of parameters, in the state norm."""
    system, parameters = problem.fom.system, training_grid(problem, 9 if quick else 16)
    snapshots = {name: system.solution_space.empty() for name in ('final time adjoints', 'states', 'adjoints')}
    for mu in parameters:
        solution = problem.fom.optimize(mu, certify=False)
        snapshots['final time adjoints'].append(solution.final_time_adjoint)
        snapshots['states'].append(system.solve(mu, input=solution.control))
        snapshots['adjoints'].append(system.solve_adjoint(solution.final_time_adjoint, mu))
    product, record = matrix_at(system.product, parameters[0]), {'solves': len(parameters)}
    for name, vectors in snapshots.items():
        # QR resolves values down to 1e-16, where the eigenvalues of the snapshots' Gram matrix stop at 1e-8.
        columns = vectors.to_numpy()
        rows = np.flatnonzero(columns.any(axis=1))  # The product need not be symmetric in Dirichlet rows.
        Q, R = np.linalg.qr(columns[rows])
        root = np.linalg.cholesky(Q.T @ (product[rows][:, rows] @ Q))
        record[name] = np.linalg.svdvals(root.T @ R)
    return record


def our_column(record: Record) -> Record:
    def mean(key: str) -> float:
        return float(np.mean([np.inf if value is None else value for value in record[key]]))

    full, online, certified = (float(np.median(record[f'{key}_seconds'])) for key in ('full', 'online', 'certified'))
    return {
        'offline time [s]': record['offline_seconds'],
        'sizes': '/'.join(map(str, record['sizes'].values())),
        'full solve [ms]': 1e3 * full,
        'online time [ms]': 1e3 * online,
        'with bounds [ms]': 1e3 * certified,
        'speed-up over the full solve': full / online,
        'adjoint error': mean('adjoint_errors'),
        'adjoint estimate': mean('adjoint_bounds'),
        'effectivity': mean('effectivities'),
        'control error': mean('control_l2_errors'),
        'all bounds hold': record['bounds_hold'],
        'converged': record['converged'],
    }


def published_column(name: str) -> Record:
    if name == 'reduce':
        return {}
    paper = {key: values[METHODS.index(name)] for key, values in PUBLISHED.items()}
    return {
        'offline time [s]': paper['offline_seconds'],
        'sizes': paper['sizes'],
        'full solve [ms]': 1e3 * PUBLISHED_FULL_SECONDS,
        'online time [ms]': 1e3 * paper['online_seconds'],
        'with bounds [ms]': 1e3 * (paper['online_seconds'] + paper['estimator_seconds']),
        'speed-up over the full solve': PUBLISHED_FULL_SECONDS / paper['online_seconds'],
        'adjoint error': paper['adjoint_error'],
        'adjoint estimate': paper['adjoint_estimate'],
        'effectivity': paper['effectivity'],
        'control error': paper['control_error'],
    }


def print_comparison(records: dict[str, Record]) -> None:
    first = next(iter(records.values()))
    print(
        f'n = {first["n"]}, {len(first["adjoint_errors"])} test parameters. Errors are means, and our online times '
        'medians. Sizes are those of the final time adjoint, primal and adjoint bases.\n'
        "In brackets are the published figures, for the paper's cookie problem on its authors' machine.\n"
    )
    columns = [(our_column(record), published_column(name)) for name, record in records.items()]
    rows = [
        [label, *(cell(ours[label]) + f' ({cell(paper.get(label))})' * (label in paper) for ours, paper in columns)]
        for label in columns[0][0]
    ]
    print_table(['', *records], rows)
    for name, record in records.items():
        if record['reason']:
            print(f'- {name}: {record["reason"]}\n')


def report(store: Store, group: str) -> None:
    stored = store.load(group)
    print_heading("The paper's experiment", stored.values())
    built = {name: stored[name] for name in METHODS if name in stored}
    if tested := {name: record for name, record in built.items() if 'bounds_hold' in record}:
        print_comparison(tested)
        store.save_figure(f'{group}/errors_and_estimates', paper_figures.errors_and_estimates(tested))
        store.save_figure(f'{group}/times', paper_figures.times(tested))
    if built:
        store.save_figure(f'{group}/greedy_decay', paper_figures.greedy_decay(built))
    if SINGULAR_VALUES in stored:
        store.save_figure(f'{group}/singular_values', paper_figures.singular_values(stored[SINGULAR_VALUES]))


def main() -> None:
    parts = [SINGULAR_VALUES, *METHODS]
    parser = argparse.ArgumentParser(description=__doc__)
    add_common_options(parser)
    parser.add_argument('--only', nargs='+', choices=parts, default=parts, help='the parts to run (default: all)')
    options = parser.parse_args()
    silence_log()
    store, group = Store(options.output, options.quick), f'paper-{problem_label(options.problem)}'
    if not options.report_only:
        try:
            problem = chosen_problem(options)
        except (ValueError, FileNotFoundError) as error:
            parser.error(str(error))
        for name in options.only:
            announce(name)
            if name == SINGULAR_VALUES:
                store.save(group, name, singular_values(problem, options.quick))
            else:
                run_method(name, problem, options.quick, store, group)
    report(store, group)


if __name__ == '__main__':
    main()
