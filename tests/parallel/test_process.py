"""The library leaves the process as it found it, and takes no more memory than the process may have."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.internals import home, single_blas_thread
from threadpoolctl import threadpool_info, threadpool_limits

import pymor_fta as fta

memory = home('spare_memory')

on_linux = pytest.mark.skipif(sys.platform != 'linux', reason='only Linux has these limits')


def counts():
    return [library['num_threads'] for library in threadpool_info() if library['internal_api'] == 'openblas']


@pytest.fixture
def two_blas_threads():
    """As the environment would set them, with no thread in control."""
    with ThreadPoolExecutor(1) as setter:
        limiter = setter.submit(threadpool_limits, 2, 'blas').result()
    yield counts()
    with ThreadPoolExecutor(1) as setter:
        setter.submit(limiter.restore_original_limits).result()


def test_thread_limits_are_undone_whichever_thread_leaves_last(two_blas_threads):
    entered, first_has_left = threading.Barrier(2), threading.Event()

    def second():
        entered.wait()
        with single_blas_thread():
            entered.wait()
            first_has_left.wait()

    with ThreadPoolExecutor(1) as pool:
        with single_blas_thread():
            waiting = pool.submit(second)
            entered.wait(), entered.wait()
        first_has_left.set()
        waiting.result()
        assert counts() == two_blas_threads


def test_a_thread_that_has_answered_keeps_no_hold_on_the_limits(two_blas_threads):
    system = fta.LTVModel([-1, -2], [1, 1], [1, 1], time_grid=fta.TimeGrid.uniform(1, 3))
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fom.optimize, [None] * 30))
        assert counts() == two_blas_threads
        with threadpool_limits(1):
            assert set(counts()) <= {1}


@pytest.mark.needs('pygmsh')
def test_meshing_leaves_ctrl_c_as_it_was_and_works_in_a_thread():
    handler = signal.getsignal(signal.SIGINT)
    order = fta.problems.cookie(mesh_size=0.1, steps=2).fom.order
    assert signal.getsignal(signal.SIGINT) is handler
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(fta.problems.cookie, mesh_size=0.1, steps=2).result().fom.order == order


@on_linux
@pytest.mark.parametrize(
    ('entry', 'files'),
    [
        ('0::/job/step', {'job/memory.max': 2**40, 'job/step/memory.max': 'max'}),
        ('0::/seen/from/outside', {'memory.max': 2**40}),
        ('4:memory:/job', {'memory/job/memory.limit_in_bytes': 2**40, 'memory/memory.limit_in_bytes': 2**62}),
    ],
)
def test_the_limit_of_a_container_or_a_batch_job_counts(entry, files, tmp_path, monkeypatch):
    for name, content in {'groups': f'1:cpu:/\n{entry}', **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f'{content}\n')
    monkeypatch.setattr(memory, '_OWN_GROUPS', tmp_path / 'groups')
    monkeypatch.setattr(memory, '_GROUPS', tmp_path)
    machine = memory.psutil.virtual_memory()._replace(available=2**50)
    monkeypatch.setattr(memory.psutil, 'virtual_memory', lambda: machine)
    assert 0.9 * 2**40 < memory.spare_memory() < 2**40


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize('limit', ['RLIMIT_AS', 'RLIMIT_DATA'])
def test_the_default_budget_suits_a_process_with_two_gigabytes(limit):
    script = f"""
import resource
import pymor_fta as fta
resource.setrlimit(resource.{limit}, (2 * 10**9,) * 2)
assert fta.problems.cookie(steps=800).fom.optimize([100, 0.1]).bounds.control < 1e-9
"""
    subprocess.run([sys.executable, '-c', script], check=True)
