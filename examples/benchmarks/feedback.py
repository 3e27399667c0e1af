"""The certified steps of a predictive controller on a heated plate, in implicit Euler steps."""

import gc
import time
from argparse import Namespace
from typing import Any

import numpy as np
import skfem
from measuring import RTOL, warm_times
from reporting import Store, print_heading, print_table
from skfem.models import laplace, mass

import pymor_fta as fta

MU, HORIZON, STEPS, HOT_SPOT_LIMIT = {'k': 0.13}, 20, 80, 1.2
TRAINING = [{'k': k} for k in np.geomspace(0.05, 0.2, 8)]
# For each case: the power of a heater, and whether the hot spot has a limit.
CASES = {
    'control bounds': (3, False),
    'tight control bounds': (0.35, False),
    'control bounds and a hard limit': (3, True),
}


def heated_plate(cells: int, power: float, limited: bool, theta: float | str | None = None) -> fta.OptimalControlModel:
    """Two bounded heaters keep two sensors at one. If it is `limited`, the spot above the first heater stays cool."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    basis, rim = skfem.Basis(mesh, skfem.ElementTriP1()), skfem.FacetBasis(mesh, skfem.ElementTriP1())
    E = mass.assemble(basis)

    def means(width: float, *centres: tuple[float, float]) -> np.ndarray:
        rows = np.array([E @ np.exp(-((mesh.p.T - centre) ** 2).sum(axis=1) / width**2) for centre in centres])
        return rows / rows.sum(axis=1, keepdims=True)

    system = fta.LTVModel(
        A=[('k', -laplace.assemble(basis)), (1, -0.2 * mass.assemble(rim))],
        B=means(0.1, (0.25, 0.3), (0.75, 0.7)).T,
        C=means(0.07, (0.4, 0.45), (0.6, 0.8)),
        E=E,
        time_grid=fta.TimeGrid.uniform(4, STEPS, theta),
        parameters={'k': 1},
    )
    limits = fta.OutputLimits(upper=HOT_SPOT_LIMIT, operator=means(0.05, (0.25, 0.3))) if limited else None
    cost = {'control_weight': 0.01, 'tracking': fta.Tracking(1.0), 'control_bounds': (0, power)}
    return fta.OptimalControlModel(system, output_limits=limits, **cost)


def setpoint(step: int) -> float:
    return 1.0 if step < STEPS // 2 else 1.1


def timed_loop(fom: fta.OptimalControlModel, rom: fta.OptimalControlModel) -> dict[str, Any]:
    """The steps of a closed loop are solved again by a new controller, from their projected states."""
    controller = fta.Controller(rom, MU, horizon=HORIZON)
    loop = fta.closed_loop(controller, fom, target=setpoint)
    plant = fom.system.solve(MU, input=loop.control)[:-1]
    states = [controller.project(state) for state in plant]
    # Otherwise the garbage of the build may be collected while the controller is prepared.
    gc.collect()
    marks = [time.perf_counter()]
    controller = fta.Controller(rom, MU, horizon=HORIZON)
    marks.append(time.perf_counter())
    for step, state in enumerate(states):
        controller.solve(state, step=step, target=setpoint(step))
        marks.append(time.perf_counter())
    prepare, *steps = np.diff(marks)
    full = fta.Controller(fom, MU, horizon=HORIZON)
    full_times = warm_times(lambda k: full.solve(plant[k], step=k, target=setpoint(k)), range(0, STEPS, 8))
    hot = np.zeros(0) if loop.limited_outputs is None else loop.limited_outputs[0]
    return {
        'prepare_seconds': prepare,
        'median_seconds': np.median(steps),
        'full_seconds': np.median(full_times),
        'worst_seconds': max(steps),
        'bound': max(bounds.control / norm for bounds, norm in zip(loop.bounds, loop.control_norms, strict=True)),
        'margin': max(bounds.margin for bounds in loop.bounds),
        'steps_at_bound': int(np.isin(loop.control, fom.control_bounds).any(axis=0).sum()),
        'steps_at_limit': int((hot > 0.999 * HOT_SPOT_LIMIT).sum()),
        'limit_kept': bool((hot <= HOT_SPOT_LIMIT).all()),
    }


def measure(options: Namespace, store: Store) -> None:
    rows, training = [], [MU] if options.quick else TRAINING
    for cells in options.cells or ([6] if options.quick else [30, 120]):
        for name, (power, limited) in CASES.items():
            fom = heated_plate(cells, power, limited, theta=1)
            rom = fta.reduce(fom, training, rtol=RTOL).rom
            rows.append({'limits': name, 'n': fom.order, 'basis': rom.order} | timed_loop(fom, rom))
    store.save('feedback', 'plate', {'rows': rows})


def report(options: Namespace, store: Store) -> None:
    if not (record := store.load('feedback').get('plate')):
        return
    print_heading('Predictive control of a plate', [record])
    rows = [
        {
            **{key: row[key] for key in ('limits', 'n', 'basis')},
            **{f'{key} [ms]': 1e3 * row[f'{key}_seconds'] for key in ('median', 'worst', 'prepare', 'full')},
            **{key: row[key] for key in ('bound', 'margin')},
            **{key.replace('_', ' '): row[key] for key in ('steps_at_bound', 'steps_at_limit', 'limit_kept')},
        }
        for row in record['rows']
    ]
    print_table(list(rows[0]), [list(row.values()) for row in rows])
