"""Tracking with control bounds, many time steps, and the adaptive model."""

import time
import tracemalloc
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
    unit_seconds,
    unseen_parameters,
)
from pymor.parameters.base import Mu
from reporting import Record, Store, print_heading, print_table, problem_label

import pymor_fta as fta

RAMP = fta.Tracking(target='0.25 * t', weight=4)
CONTROL_BOUNDS = (0, 1.5)
BOUNDED_TARGET_IN_S, GROWTH_TARGET, FULL_SOLVES_TARGET = 3, 15, 25


def measurements(problem: fta.Problem, quick: bool) -> Iterator[tuple[str, Record]]:
    fom, tests = problem.fom, unseen_parameters(problem, 3 if quick else 20)
    training = training_grid(problem, 4) if quick else problem.parameter_space

    bounded = fom.with_(tracking=RAMP, control_bounds=CONTROL_BOUNDS)
    reduction, figures = timed_reduction(bounded, training)
    figures |= {'S': unit_seconds(problem), 'certified_seconds': solve_seconds(reduction.rom, tests, True, calls=60)}
    yield 'bounded', figures | accuracy(fta.error_analysis(bounded, {'reduce': reduction}, tests)['reduce'])

    yield 'adaptive', adaptive(problem, unseen_parameters(problem, 30 if quick else 1000))

    grid, reference = fom.system.time_grid, training_grid(problem, 9)
    for cost, tracking in (('terminal', None), ('tracking', RAMP)):
        for name, steps in zip(('coarse', 'fine'), (5, 50) if quick else (100, 1000), strict=True):
            system = fom.system.with_(time_grid=fta.TimeGrid.uniform(grid.points[-1], steps, grid.theta))
            model = fom.with_(system=system, tracking=tracking, control_bounds=None)
            rom = fta.GalerkinReductor(model, reduction.reductor.bases['RB'], reference=reference).reduce()
            figures = {'full': effort(model, tests[:3], certify=False), 'reduced': effort(rom, tests, certify=True)}
            yield f'{cost}-{name}', {'steps': steps, 'basis_size': rom.order, **figures}


def effort(model: fta.OptimalControlModel, tests: list[Mu], certify: bool) -> Record:
    seconds = solve_seconds(model, tests, certify)
    tracemalloc.start()
    try:
        model.optimize(tests[0], certify)
        return {'seconds': seconds, 'traced_bytes': tracemalloc.get_traced_memory()[1]}
    finally:
        tracemalloc.stop()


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
        in_units = record['certified_seconds'] / record['S']
        print(f'Tracking with control bounds, on {record["tests"]} unseen parameters:\n')
        columns = {
            'basis size': record['basis_size'],
            'converged': record['converged'],
            'certified solve [ms]': 1e3 * record['certified_seconds'],
            'in S': in_units,
            'target in S': BOUNDED_TARGET_IN_S,
            'met': in_units <= BOUNDED_TARGET_IN_S,
            'worst relative error': record['error'],
            'worst relative bound': record['bound'],
            'all bounds hold': record['bounds_hold'],
        }
        print_table(list(columns), [list(columns.values())])
    if rows := list(_growth_rows(records)):
        print(
            'Ten times the steps, on one basis. tracemalloc sees arrays, but not the factors inside sparse solvers.\n'
        )
        header = ['cost', 'solve', 'steps', 'time [ms]', 'ratio', 'traced peak [MB]', 'ratio']
        print_table([*header, f'both at most {GROWTH_TARGET}'], rows)
    if record := records.get('adaptive'):
        print(f'The adaptive model at rtol = {RTOL:g}:\n')
        columns = {
            'queries': record['queries'],
            'time [s]': record['seconds'],
            'full solves': record['full_solves'],
            'target': FULL_SOLVES_TARGET,
            'met': record['full_solves'] <= FULL_SOLVES_TARGET,
            'basis size': record['basis_size'],
            'worst relative bound': record['bound'],
            'all within the tolerance': record['within_tolerance'],
        }
        print_table(list(columns), [list(columns.values())])


def _growth_rows(records: dict[str, Record]) -> Iterator[list]:
    for cost in ('terminal', 'tracking'):
        coarse, fine = records.get(f'{cost}-coarse'), records.get(f'{cost}-fine')
        if not (coarse and fine):
            continue
        for solve, label in (('full', 'full'), ('reduced', 'certified reduced')):
            row, met = [cost, label, f'{coarse["steps"]} → {fine["steps"]}'], True
            for key, unit in (('seconds', 1e-3), ('traced_bytes', 1e6)):
                before, after = coarse[solve][key] / unit, fine[solve][key] / unit
                row += [f'{before:.1f} → {after:.1f}', after / before]
                met = met and after <= GROWTH_TARGET * before
            yield [*row, met]
