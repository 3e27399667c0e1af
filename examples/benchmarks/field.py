"""A distributed control: the control and the output are fields on a square."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import skfem
from measuring import (
    accuracy,
    announce,
    in_fresh_process,
    peak_bytes,
    solve_seconds,
    timed_reduction,
    unseen_parameters,
)
from reporting import Record, Store, print_heading, print_table, ratio
from skfem.models import laplace, mass

import pymor_fta as fta


def heated_square(cells: int) -> fta.Problem:
    """Heat with the diffusion k, and a source anywhere. It should follow a bump, and end there."""
    basis = skfem.Basis(skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2), skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs())
    M, K = (form.assemble(basis)[free][:, free] for form in (mass, laplace))
    x, y = basis.doflocs[:, free]
    bump = np.exp(-40 * ((x - 0.3) ** 2 + (y - 0.4) ** 2))
    grid = fta.TimeGrid.uniform(1, 30, theta=1)
    system = fta.LTVModel([('-k', K)], M, sp.eye_array(len(free)), M, time_grid=grid, parameters={'k': 1})
    fom = fta.OptimalControlModel(
        system, control_weight=0.01 * M, target_output=bump, terminal_weight=M, tracking=fta.Tracking([('t', bump)], M)
    )
    return fta.Problem(fom, fta.ScaledParameterSpace({'k': 1}, {'k': (0.01, 1)}, logarithmic=['k']))


def stages(cells: int) -> Iterator[Record]:
    problem = heated_square(cells)
    fom, tests = problem.fom, unseen_parameters(problem, 3)
    yield {'n': fom.order, 'full': solve_seconds(fom, tests, False), 'full_certified': solve_seconds(fom, tests, True)}

    reduction, figures = timed_reduction(fom, problem.parameter_space)
    yield figures | accuracy(fta.error_analysis(fom, {'reduce': reduction}, tests)['reduce'])
    yield {'certified': solve_seconds(reduction.rom, tests, True, calls=30), 'peak_bytes': peak_bytes()}


def measure(options: Namespace, store: Store) -> None:
    for cells in options.cells or ([18] if options.quick else [40, 80, 160]):
        announce(f'field: {cells} cells')
        for record in in_fresh_process(stages, cells):
            store.save('field', f'{cells:04d}', record)


def report(options: Namespace, store: Store) -> None:
    if not (records := store.load('field')):
        return
    print_heading('Distributed control', records.values())
    rows = [_columns(record) for _, record in sorted(records.items())]
    print_table(list(rows[0]), (list(row.values()) for row in rows))


def _columns(record: Record) -> Record:
    return {
        'n = m = p': record.get('n'),
        'full solve [s]': record.get('full'),
        'with bounds, over that': ratio(record.get('full_certified'), record.get('full')),
        'build [s]': record.get('build_seconds'),
        'memory [GB]': ratio(record.get('peak_bytes'), 1e9),
        'basis size': record.get('basis_size'),
        'converged': record.get('converged'),
        'true error': record.get('error'),
        'bound': record.get('bound'),
        'certified reduced solve [ms]': ratio(record.get('certified'), 1e-3),
    }
