"""The plate in exact steps, with ten times its unknowns, its steps or its limited rows."""

from argparse import Namespace
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from feedback import HOT_SPOT_LIMIT, MU, STEPS, TRAINING, heated_plate
from measuring import announce, in_fresh_process, peak_bytes, solve_seconds, timed_reduction
from peers import POWER
from reporting import Record, Store, cell, print_heading, print_table
from scipy import sparse

import pymor_fta as fta

QUERIES = [{'k': 0.07}, {'k': 0.18}]
FIGURES = {
    'build [s]': ('build_seconds', 1),
    'certified answer [ms]': ('reduced_seconds', 1e-3),
    'certified full solve [s]': ('full_seconds', 1),
    'peak memory [GB]': ('peak_bytes', 1e9),
}


class Size(NamedTuple):
    """One limited row is the hot spot. More are the nodes that the first heater reaches best."""

    cells: int = 30
    steps: int = STEPS
    rows: int = 1


GROWTHS = {
    'unknowns': (Size(), Size(cells=97)),
    'steps, without the limit': (Size(rows=0), Size(steps=10 * STEPS, rows=0)),
    'steps': (Size(), Size(steps=10 * STEPS)),
    'limited rows': (Size(), Size(rows=10)),
    'limited rows of a region': (Size(rows=96), Size(rows=960)),
}


def plate_of(size: Size) -> fta.OptimalControlModel:
    fom = heated_plate(size.cells, POWER, limited=size.rows > 0).with_(time_grid=fta.TimeGrid.uniform(4, size.steps))
    if size.rows <= 1:
        return fom
    nodes = np.argsort(-fom.system.B.as_range_array().to_numpy()[:, 0])[: size.rows]
    rows = sparse.eye_array(fom.order, format='csr')[nodes]
    return fom.with_(output_limits=fta.OutputLimits(upper=HOT_SPOT_LIMIT, operator=rows))


def stages(size: Size, quick: bool) -> Iterator[Record]:
    fom = plate_of(size)
    reduction, figures = timed_reduction(fom, [MU] if quick else TRAINING)
    yield figures | {'n': fom.order, 'reduced_seconds': solve_seconds(reduction.rom, QUERIES, certify=True)}
    yield {'full_seconds': solve_seconds(fom, QUERIES, certify=True), 'peak_bytes': peak_bytes()}


def growths(options: Namespace) -> dict[str, tuple[Size, Size]]:
    if options.cells:
        return {f'{cells} cells': (Size(), Size(cells)) for cells in options.cells}
    return {'limited rows': (Size(4, 4), Size(4, 4, 10))} if options.quick else GROWTHS


def name_of(size: Size) -> str:
    return '-'.join(map(str, size))


def measure(options: Namespace, store: Store) -> None:
    for size in dict.fromkeys(size for pair in growths(options).values() for size in pair):
        announce(f'growth: {size}')
        for record in in_fresh_process(stages, size, options.quick):
            store.save('growth', name_of(size), record)


def report(options: Namespace, store: Store) -> None:
    if not (records := {name: record for name, record in store.load('growth').items() if record['status'] == 'done'}):
        return
    print_heading('The plate in exact steps, as it grows', records.values())
    rows = []
    for label, sizes in growths(options).items():
        if all(pair := [records.get(name_of(size)) for size in sizes]):
            rows.append([label, *(' → '.join(cell(record[key]) for record in pair) for key in ('n', 'basis_size'))])
            for key, unit in FIGURES.values():
                small, large = (record[key] / unit for record in pair)
                rows[-1].append(f'{cell(small)} → {cell(large)} ({cell(large / small)})')
            rows[-1].append(all(record['converged'] for record in pair))
    print_table(['', 'n', 'basis', *FIGURES, 'converged'], rows)
