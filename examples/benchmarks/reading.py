"""The time to read a large matrix, against SciPy's: `python examples/benchmarks/reading.py`.

SciPy's time is that of `mmread` or `loadmat` up to a matrix in the format CSC, which is what the library returns.
The two read in turn, and the least time of each counts. MATLAB files are parsed in a child process, whose start is not
timed, as it happens once.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.io
import scipy.sparse as sp

from pymor_fta.io.matrices.matrix_file import read_file

ENTRIES_PER_ROW = 10
# In seconds for a million entries.
TARGETS = {'Matrix Market': 1.0}


def random_matrix(entries: int) -> sp.csr_array:
    """A band matrix whose entries need all their digits."""
    size = entries // ENTRIES_PER_ROW
    rows = np.repeat(np.arange(size), ENTRIES_PER_ROW)
    columns = (rows + np.tile(np.arange(ENTRIES_PER_ROW) ** 2, size)) % size
    return sp.csr_array((np.random.default_rng(0).standard_normal(len(rows)), (rows, columns)), shape=(size, size))


def least_times(reads: list[Callable[[], object]], rounds: int, clock: Callable[[], float]) -> np.ndarray:
    times = np.empty((rounds, len(reads)))
    for turn in np.ndindex(times.shape):
        start = clock()
        reads[turn[1]]()
        times[turn] = clock() - start
    return times.min(axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--entries', type=int, default=10_000_000, help='of the matrix (default 10000000)')
    parser.add_argument('--rounds', type=int, default=5, help='how often each file is read (default 5)')
    parser.add_argument('--cpu', action='store_true', help='take CPU time, on a busy machine; leaves out MATLAB files')
    options = parser.parse_args()
    if options.entries < 1000 or options.rounds < 1:
        parser.error('it takes at least 1000 entries and one round.')
    matrix = random_matrix(options.entries)
    formats = {
        'Matrix Market': ('A.mtx', lambda path: scipy.io.mmwrite(path, matrix), scipy.io.mmread),
        'MATLAB 7': (
            'A.mat',
            lambda path: scipy.io.savemat(path, {'A': matrix}, do_compression=True),
            lambda path: scipy.io.loadmat(path)['A'],
        ),
    }
    if options.cpu:
        del formats['MATLAB 7']
    print('| format | entries | SciPy [s] | ours [s] | ratio | target [s] | same matrix |\n' + '| --- ' * 7 + '|')
    with TemporaryDirectory() as folder:
        for name, (file, write, read) in formats.items():
            write(path := Path(folder, file))
            same = not (read_file(path).values != matrix).nnz
            reads = [lambda read=read, path=path: read(path).tocsc(), partial(read_file, path)]
            theirs, ours = least_times(reads, options.rounds, time.process_time if options.cpu else time.perf_counter)
            target = f'{TARGETS[name] * matrix.nnz / 1e6:.3g}' if name in TARGETS else '–'
            times = f'{theirs:.3g} | {ours:.3g} | {ours / theirs:.2f} | {target}'
            print(f'| {name} | {matrix.nnz} | {times} | {same} |', flush=True)


if __name__ == '__main__':
    main()
