"""What test_pools.py runs on a pool, in a process of its own that a time limit can end."""

import os
import pickle
import signal
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_info

import pymor_fta as fta
from support.internals import mapper, usable_cores

ALGORITHMS = ['reduce', 'fta_greedy', 'system_then_greedy', 'greedy_then_system', 'combined_greedy', 'double_greedy']
TRAINING, TEST_SET = [0.5, 0.8, 1.3, 2.1, 3], [0.6, 1.7, 2.5]


def model(coefficient='k * (1 + t)'):
    stiffness = sp.diags_array([20.0, -40.0, 20.0], offsets=[-1, 0, 1], shape=(30, 30))
    position = np.linspace(0, 1, 30)
    system = fta.LTVModel.from_matrices(
        [(coefficient, stiffness)],
        np.exp(-4 * position),
        np.array([position, np.cos(3 * position)]) / 30,
        time_grid=fta.TimeGrid.uniform(1, 6),
        parameters={'k': 1},
    )
    return fta.OptimalControlModel(system, control_weight=1e-2, target_output=1)


def reductions(pool):
    """For each algorithm: the parameters that it chose, its sizes, a control, and its row of the error analysis."""
    fom = model()
    built, calls = {}, {}
    for name in ALGORITHMS:
        calls[name] = count_maps(pool)
        built[name] = getattr(fta, name)(fom, TRAINING, pool=pool)
    analysis_calls = count_maps(pool)
    table = fta.error_analysis(fom, built, TEST_SET, pool=pool)
    return {
        name: {
            'used the pool': bool(calls[name] and analysis_calls),
            'converged': reduction.converged,
            'choices': [float(step.mu['k'][0]) for step in reduction.history[:-1]],
            'sizes': [dict(step.sizes) for step in reduction.history],
            'control': reduction.rom.optimize(1.1).control,
            'errors': table[name].control_errors,
            'bounds': table[name].control_bounds,
        }
        for name, reduction in built.items()
    }


def many_answers(pool):
    fom = model()
    models = fom, fta.reduce(fom, TRAINING).rom
    solutions = [solution for model in models for solution in model.optimize_many(TRAINING, pool=pool)]
    return [[solution.cost, *solution.control.ravel(), *solution.outputs.ravel()] for solution in solutions]


def count_maps(pool):
    calls = []
    if pool is not None:
        pool.map = lambda *args, **kwargs: calls.append(1) or type(pool).map(pool, *args, **kwargs)
    return calls


def resources(*_):
    blas = max(library['num_threads'] for library in threadpool_info() if library['user_api'] == 'blas')
    return os.getpid(), usable_cores(), blas


def misbehave(_, fault):
    if fault == 'raise':
        raise ZeroDivisionError('on purpose')
    if fault == 'exit':
        sys.exit(3)
    if fault == 'interrupt':
        raise KeyboardInterrupt
    if fault == 'die':
        os.kill(os.getpid(), signal.SIGKILL)
    return (letter for letter in fault) if fault == 'unpicklable result' else fault


class Unloadable:
    def __reduce__(self):
        return misbehave, (None, 'raise')


def outcome(function, *args, **kwargs):
    try:
        return function(*args, **kwargs)
    except BaseException as error:
        return f'{type(error).__name__}: {error}'


def mapped(pool, function, items, shared=None):
    with mapper(pool, shared) as map_items:
        return map_items(function, items)


def survivable(pool):
    """The faults come first, since the pool has to work after them. The second item goes to the second worker."""
    faults = ('raise', 'exit', 'interrupt', 'unpicklable result')
    found = {fault: outcome(mapped, pool, misbehave, ['none', fault]) for fault in faults}
    found['unloadable model'] = outcome(mapped, pool, misbehave, ['none'] * 2, Unloadable())
    found['bad parameter'] = outcome(fta.error_analysis, model('1 / k'), {}, [1, 0], pool=pool)
    before = pool.apply(resources)
    found['resources'] = mapped(pool, resources, range(2))
    found['settings restored'] = pool.apply(resources) == before
    found['orders'] = [mapped(pool, lambda base, item: base + item, range(count), 10) for count in (0, 1, 3)]
    found['many'] = many_answers(pool)
    found['reductions'] = reductions(pool)
    return found


def fatal(pool):
    print('about to lose a worker', flush=True)
    return [outcome(mapped, pool, misbehave, ['none', 'die']), outcome(fta.reduce, model(), TRAINING, pool=pool)]


def main():
    case, output, *connection = sys.argv[1:]
    if connection:
        from pymor.parallel.ipython import IPythonPool

        pool = IPythonPool(connection_info=connection[0])
    else:
        from pymor.parallel.mpi import MPIPool

        pool = MPIPool()
    Path(output).write_bytes(pickle.dumps(globals()[case](pool)))
