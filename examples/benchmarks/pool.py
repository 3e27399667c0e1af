"""A training sweep on one core and on two ipyparallel engines."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory

import numpy as np
from measuring import RTOL, chosen_problem, seconds_of, training_grid
from pymor.parallel.interface import WorkerPool
from reporting import Store, begin_report, print_table, problem_label

import pymor_fta as fta

ENGINES, SPEED_UP_TARGET = 2, 1.6


@contextmanager
def local_pool() -> Iterator[WorkerPool]:
    """Engines on loopback, with a profile of their own."""
    from ipyparallel import Cluster
    from pymor.parallel.ipython import IPythonPool

    with TemporaryDirectory() as profile:
        cluster = Cluster(
            n=ENGINES,
            profile_dir=profile,
            controller_ip='127.0.0.1',
            controller_location='127.0.0.1',
            log_level=logging.ERROR,
        )
        with cluster:
            pool = IPythonPool(profile_dir=profile, cluster_id=cluster.cluster_id)
            try:
                yield pool
            finally:
                pool.client.close()


def measure(options: Namespace, store: Store) -> None:
    problem = chosen_problem(options)
    training = training_grid(problem, 16 if options.quick else 400)
    reduction = fta.reduce(problem.fom, training, rtol=RTOL)
    if not reduction.converged:
        raise ValueError(f'pool needs a problem on which reduce converges. {reduction.reason}')
    worst_bounds = []

    def sweep(pool: WorkerPool | None) -> None:
        # With a converged reductor this is one certified solve for each parameter, and sending the model to the pool.
        again = fta.reduce(problem.fom, training, rtol=RTOL, reductor=reduction.reductor, pool=pool, progress=False)
        worst_bounds.append(again.history[-1].max_bound)

    with local_pool() as pool:
        # Taking turns spreads a drift of the machine over both. The first turn is the warm-up.
        times = [[seconds_of(sweep, workers) for workers in (None, pool)] for _ in range(2 if options.quick else 6)]
    serial, parallel = np.median(times[1:], axis=0)
    record = {
        'training': len(training),
        'times': times,
        'serial_seconds': serial,
        'pool_seconds': parallel,
        'same_result': np.allclose(worst_bounds, worst_bounds[0], rtol=1e-6, atol=0),
    }
    store.save('pool', problem_label(options.problem), record)


def report(options: Namespace, store: Store) -> None:
    if not (record := begin_report(store, 'pool', 'Training sweep on a pool', options.problem)):
        return
    speed_up = record['serial_seconds'] / record['pool_seconds']
    columns = {
        'parameters': record['training'],
        'one core [s]': record['serial_seconds'],
        f'{ENGINES} engines [s]': record['pool_seconds'],
        'speed-up': speed_up,
        'target': SPEED_UP_TARGET,
        'met': speed_up >= SPEED_UP_TARGET,
        'same result': record['same_result'],
    }
    print_table(list(columns), [list(columns.values())])
