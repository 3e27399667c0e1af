"""Starts the processes of tests that need MPI or ipyparallel: on loopback, and with a time limit."""

import os
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

TIME_LIMIT = 120
# pyMOR starts MPI on import, so engines need these too. Ranks talk through shared memory, and daemons on loopback.
ENVIRONMENT = {
    'OMPI_ALLOW_RUN_AS_ROOT': '1',
    'OMPI_ALLOW_RUN_AS_ROOT_CONFIRM': '1',
    'OMPI_MCA_pml': 'ob1',
    'OMPI_MCA_btl': 'self,vader',
    'OMPI_MCA_oob_tcp_if_include': 'lo',
    'OMPI_MCA_mpi_yield_when_idle': '1',
    'PRTE_MCA_prte_if_include': 'lo',
    'PYTHONPATH': os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get('PYTHONPATH')])),
    # Two, so that a test can see a pool hold its workers to one.
    'OMP_NUM_THREADS': '2',
    'OPENBLAS_NUM_THREADS': '2',
}
ONE_THREAD = ENVIRONMENT | {'OMP_NUM_THREADS': '1', 'OPENBLAS_NUM_THREADS': '1'}


def require(found, what):
    if not found:
        (pytest.fail if os.environ.get('CI') else pytest.skip)(f'{what} is not installed')


def run(command, environment=ENVIRONMENT):
    """The exit code and the output. mpiexec passes the request to terminate on to its ranks."""
    options = {'stdin': subprocess.DEVNULL, 'stdout': subprocess.PIPE, 'stderr': subprocess.STDOUT, 'text': True}
    with subprocess.Popen(command, env=os.environ | environment, **options) as process:
        try:
            output = process.communicate(timeout=TIME_LIMIT)[0]
        except subprocess.TimeoutExpired:
            process.terminate()
            pytest.fail(f'The processes hang:\n{process.communicate()[0]}')
    return process.returncode, output


def run_on_two_ranks(command, environment=ENVIRONMENT):
    require(find_spec('mpi4py') and shutil.which('mpiexec'), 'mpi4py or mpiexec')
    version = run(['mpiexec', '--version'])[1]
    # Open MPI counts the cores first. MPICH, whose launcher is Hydra, does not know that option.
    options = ['-hosts', '127.0.0.1'] if 'HYDRA' in version else ['--oversubscribe', '--bind-to', 'none']
    return run(['mpiexec', '-n', '2', *options, *command], environment)
