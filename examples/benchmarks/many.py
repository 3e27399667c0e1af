"""Many certified answers of a stored model, by a plain loop and by `optimize_many`."""

import time
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from measuring import RTOL, chosen_problem, unseen_parameters
from reporting import Store, begin_report, print_table, problem_label

import pymor_fta as fta

RATIO_TARGET = 0.6


def measure(options: Namespace, store: Store) -> None:
    problem = chosen_problem(options)
    with TemporaryDirectory() as folder:
        fta.save_rom(fta.reduce(problem.fom, problem.parameter_space, rtol=RTOL).rom, Path(folder, 'model.rom'))
        rom = fta.load_rom(Path(folder, 'model.rom'))
    parameters = unseen_parameters(problem, options.queries or (20 if options.quick else 10_000))
    rom.optimize(parameters[0])

    # One half of the loop runs before the call and one after it, so that a drift of the machine falls on both.
    half, marks = len(parameters) // 2, [time.perf_counter()]
    costs = [rom.optimize(mu).cost for mu in parameters[:half]]
    marks.append(time.perf_counter())
    solutions = rom.optimize_many(parameters)
    marks.append(time.perf_counter())
    costs += [rom.optimize(mu).cost for mu in parameters[half:]]
    before, call, after = np.diff([*marks, time.perf_counter()])
    record = {
        'queries': len(parameters),
        'loop_seconds': before + after,
        'many_seconds': call,
        'same_result': np.allclose([solution.cost for solution in solutions], costs, rtol=1e-10, atol=0),
    }
    store.save('many', problem_label(options.problem), record)


def report(options: Namespace, store: Store) -> None:
    if not (record := begin_report(store, 'many', 'Many certified answers', options.problem)):
        return
    ratio = record['many_seconds'] / record['loop_seconds']
    columns = {
        'queries': record['queries'],
        'plain loop [s]': record['loop_seconds'],
        'optimize_many [s]': record['many_seconds'],
        'ratio': ratio,
        'target': RATIO_TARGET,
        'met': ratio <= RATIO_TARGET,
        'same result': record['same_result'],
    }
    print_table(list(columns), [list(columns.values())])
