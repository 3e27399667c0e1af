"""A certified full solve of convection and diffusion in a cube, with the extra `large` and without it."""

import sys
import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
from measuring import announce, in_fresh_process, peak_bytes
from reporting import Record, Store, print_heading, print_table, ratio
from scipy import sparse

import pymor_fta as fta


def stages(cells: int, with_extra: bool) -> Iterator[Record]:
    if not with_extra:
        sys.modules['pypardiso'] = None
    # Central differences, with a flow along the diagonal of the cube.
    drift = 10 / cells
    line = cells**2 * sparse.diags_array([1 + drift, -2.0, 1 - drift], offsets=[-1, 0, 1], shape=(cells, cells))
    upstream = np.arange(cells**3) < cells**3 // 4
    system = fta.LTVModel.from_matrices(
        A=sparse.kronsum(sparse.kronsum(line, line), line),
        B=1e2 * upstream,
        C=~upstream / cells**3,
        time_grid=fta.TimeGrid.uniform(0.1, 20, theta=1),
    )
    start = time.perf_counter()
    solution = fta.OptimalControlModel(system, control_weight=0.1, target_output=1).optimize()
    figures = {'seconds': time.perf_counter() - start, 'peak_bytes': peak_bytes(), 'cost': solution.cost}
    yield {'n': cells**3, 'bound': solution.bounds.control / solution.control_norm, **figures}


def measure(options: Namespace, store: Store) -> None:
    for cells in options.cells or [6 if options.quick else 48]:
        for solver, with_extra in (('PARDISO', True), ('SuperLU', False)):
            announce(f'unsymmetric: {cells} cells, {solver}')
            for record in in_fresh_process(stages, cells, with_extra):
                store.save('unsymmetric', f'cells-{cells}-{solver}', record)


def report(options: Namespace, store: Store) -> None:
    if records := store.load('unsymmetric'):
        print_heading('An unsymmetric system in three dimensions', records.values())
        print_table(
            ['', 'n', 'certified full solve [s]', 'peak memory [GB]', 'bound', 'status'],
            (
                [name, r.get('n'), r.get('seconds'), ratio(r.get('peak_bytes'), 1e9), r.get('bound'), r['status']]
                for name, r in records.items()
            ),
        )
