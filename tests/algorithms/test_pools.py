import pickle
import sys
import threading
import weakref
from contextlib import contextmanager
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.algorithms.hapod import inc_hapod
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parallel.dummy import DummyPool, dummy_pool
from pymor.vectorarrays.numpy import NumpyVectorSpace
from support import pool_cases
from support.internals import Norm, compress, mapper
from support.launch import ENVIRONMENT, TIME_LIMIT, require, run, run_on_two_ranks

import pymor_fta as fta

# As in a user's script, the second rank enters pyMOR's event loop in the middle of importing pymor_fta.
SCRIPT = [sys.executable, '-c', 'import pymor_fta; from support import pool_cases; pool_cases.main()']


@contextmanager
def cluster(folder):
    """Yields the connection file of two engines on loopback."""
    require(find_spec('ipyparallel'), 'ipyparallel')
    from ipyparallel import Cluster

    with pytest.MonkeyPatch.context() as patch:
        for name, value in (ENVIRONMENT | {'IPYTHONDIR': str(folder)}).items():
            patch.setenv(name, value)
        local = {'controller_ip': '127.0.0.1', 'controller_location': '127.0.0.1', 'engine_timeout': TIME_LIMIT}
        engines = Cluster(n=2, profile_dir=str(folder), cluster_id='test', **local)
        with engines:
            yield str(folder / 'security' / 'ipcontroller-test-client.json')


def on_ipyparallel(case, folder):
    with cluster(folder) as connection:
        return run([*SCRIPT, case, folder / 'result', connection])


def on_mpi(case, folder):
    return run_on_two_ranks([*SCRIPT, case, folder / 'result'])


def result_of(launch, case, folder):
    code, output = launch(case, folder)
    assert code == 0, output
    return pickle.loads((folder / 'result').read_bytes())


@pytest.fixture(scope='module', params=[on_ipyparallel, on_mpi])
def pooled(request, tmp_path_factory):
    return result_of(request.param, 'survivable', tmp_path_factory.mktemp('pool'))


@pytest.fixture(scope='module')
def serial():
    return pool_cases.reductions(None)


@pytest.mark.slow
@pytest.mark.parametrize('algorithm', pool_cases.ALGORITHMS)
def test_a_pool_gives_the_serial_result(pooled, serial, algorithm):
    found, expected = pooled['reductions'][algorithm], serial[algorithm]
    assert found['used the pool']
    assert found['converged']
    assert (found['choices'], found['sizes']) == (expected['choices'], expected['sizes'])
    for name in ('control', 'errors', 'bounds'):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-8, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ('fault', 'message'),
    [
        ('raise', 'RuntimeError: A worker failed with ZeroDivisionError: on purpose'),
        ('exit', 'RuntimeError: A worker failed with SystemExit'),
        ('interrupt', 'KeyboardInterrupt'),
        ('unpicklable result', 'RuntimeError: A worker failed with TypeError'),
        ('unloadable model', 'RuntimeError: A worker failed with ZeroDivisionError'),
        ('bad parameter', 'ValueError: A worker failed with ValueError: A'),
    ],
)
def test_a_worker_that_fails_gives_an_error(pooled, fault, message):
    assert str(pooled[fault]).startswith(message)


@pytest.mark.slow
def test_many_answers_are_the_serial_ones(pooled):
    np.testing.assert_allclose(pooled['many'], pool_cases.many_answers(None), rtol=1e-8, atol=1e-11)


@pytest.mark.slow
def test_both_workers_work_on_one_thread_each(pooled):
    processes, cores, blas_threads = zip(*pooled['resources'], strict=True)
    assert len(set(processes)) == 2
    assert cores == blas_threads == (1, 1)
    assert pooled['settings restored']


@pytest.mark.slow
def test_results_keep_their_order_for_any_number_of_items(pooled):
    assert pooled['orders'] == [[], [10], [10, 11, 12]]


@pytest.mark.slow
def test_an_engine_that_dies_gives_an_error(tmp_path):
    at_once, afterwards = result_of(on_ipyparallel, 'fatal', tmp_path)
    assert at_once.startswith('RuntimeError: pool: a worker has died')
    assert afterwards.startswith('RuntimeError: pool: a worker has died')


@pytest.mark.slow
def test_a_rank_that_dies_ends_the_job(tmp_path):
    code, output = on_mpi('fatal', tmp_path)
    assert code != 0
    assert 'about to lose a worker' in output
    assert 'signal 9' in output


def test_the_dummy_pool_is_no_pool():
    with mapper(dummy_pool, threading.Lock()) as map_items:
        assert map_items(lambda lock, item: (lock.locked(), item), [1]) == [(False, 1)]


def test_bad_pools_and_models_that_do_not_pickle_are_refused():
    class OneWorker(DummyPool):
        def __bool__(self):
            return True

    with pytest.raises(ValueError, match='pool must be'):
        fta.reduce(pool_cases.model(), [1], pool=2)
    with pytest.raises(ValueError, match='pool: the model cannot be sent'), mapper(OneWorker(), threading.Lock()):
        pass


WEIGHTS = np.linspace(0.1, 5, 40)
NORM = Norm(sp.csr_array(sp.diags_array(WEIGHTS)))


def batch(i):
    """Three families, whose singular values fall slowly, fast, and are zero."""
    rng = np.random.default_rng(i)
    return [scale * rate ** np.arange(40)[:, None] * rng.standard_normal((40, 7)) for scale, rate in FAMILIES]


FAMILIES = [(1, 0.7), (30, 0.2), (0, 1)]


@pytest.mark.parametrize('batches', [1, 2, 25])
@pytest.mark.parametrize('tolerance', [1e-1, 1e-4, 1e-11])
def test_compression_meets_its_mean_error_with_few_modes(batches, tolerance):
    families = [np.hstack(parts) for parts in zip(*map(batch, range(batches)), strict=True)]
    for family, modes in zip(families, compress(batches, batch, tolerance, NORM), strict=True):
        family, modes = (np.sqrt(WEIGHTS)[:, None] * block for block in (family, modes))
        basis = np.linalg.qr(modes)[0]
        allowed = tolerance * np.sqrt(family.shape[1])
        assert np.linalg.norm(family - basis @ (basis.T @ family)) <= allowed
        tails = np.sqrt(np.cumsum(np.linalg.svd(family, compute_uv=False)[::-1] ** 2))
        assert modes.shape[1] <= (tails > 0.9 * allowed).sum()


def test_compression_agrees_with_the_hapod_of_pymor():
    snapshots = (NumpyVectorSpace.make_array(batch(i)[0]) for i in range(6))
    values = inc_hapod(6, snapshots, 1e-2, 0.9, product=NumpyMatrixOperator(np.diag(WEIGHTS)))[1]
    np.testing.assert_allclose(NORM.of(compress(6, batch, 1e-2, NORM)[0]), values, rtol=1e-7)


def test_compression_drops_each_batch_before_it_asks_for_the_next():
    given = []

    def snapshots(i):
        assert threading.current_thread() is caller
        assert len(given) == i * len(FAMILIES)
        assert all(block() is None for block in given)
        blocks = batch(i)
        given.extend(map(weakref.ref, blocks))
        return blocks

    caller = threading.current_thread()
    compress(10, snapshots, 1e-3, NORM)
    assert len(given) == 10 * len(FAMILIES)


@pytest.mark.parametrize('error', [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize('failing', [0, 3])
def test_compression_stops_at_an_error(error, failing):
    asked = []

    def snapshots(i):
        asked.append(i)
        if i == failing:
            raise error('on purpose')
        return batch(i)

    with pytest.raises(error, match='on purpose'):
        compress(6, snapshots, 1e-3, NORM)
    assert asked == list(range(failing + 1))
