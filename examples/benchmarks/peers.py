"""The heated plate beside CasADi, do-mpc, balanced truncation and OSQP, in open and in closed loop.

The judge is the differential equation: all modes of the plate, with the limit at many times of each step.
"""

import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import peer_methods as theirs
from feedback import HORIZON, HOT_SPOT_LIMIT, MU, STEPS, TRAINING, heated_plate, setpoint
from measuring import RTOL, announce, in_fresh_process, matrix_at
from peer_methods import DenseProgram, Modes, Plan, Plate
from pymor.parameters.base import Mu
from reporting import Record, Store, print_heading, print_table, ratio

import pymor_fta as fta

POWER, QUERIES, CLOSED_LOOP_CELLS = 3, (0.12, 0.13, 0.07, 0.18), (10, 30)
SAMPLES, NOISE = 128, {'input_noise': 0.01, 'output_noise': 0.002}
IPOPT = {
    'hessian_constant': 'yes',
    'jac_c_constant': 'yes',
    'jac_d_constant': 'yes',
    'mu_strategy': 'adaptive',
    'warm_start_init_point': 'yes',
    'warm_start_bound_push': 1e-6,
    'warm_start_mult_bound_push': 1e-6,
    'mumps_pivot_order': 5,  # METIS suits the space-time mesh.
    'print_level': 0,
    'sb': 'yes',
}
OSQP = {
    'osqp': {'verbose': False, 'eps_abs': 1e-6, 'eps_rel': 1e-6, 'max_iter': 20000},
    'warm_start_primal': True,
    'warm_start_dual': True,
}


class Ours:
    """The full model, or a reduced one for the tolerance `rtol`. It notes the largest relative bound."""

    def __init__(
        self, fom: fta.OptimalControlModel, plate: Plate, rtol: float | None, theta: float | None = None
    ) -> None:
        fom = fom.with_(time_grid=fta.TimeGrid(fom.system.time_grid.points, theta))
        self._model = fom if rtol is None else fta.reduce(fom, TRAINING, rtol=rtol).rom
        self._space, self._plate, self.bound = fom.solution_space, plate, 0.0

    def at(self, k: float) -> Plan:
        if self._plate.steps == STEPS:
            return lambda *_: self._noted(self._model.optimize({'k': k}))
        controller = fta.Controller(self._model, {'k': k}, horizon=self._plate.steps)
        return lambda state, target: self._noted(
            controller.solve(self._space.from_numpy(state[:, None]), target=target)
        )

    def _noted(self, solution: fta.ControlSolution) -> np.ndarray:
        self.bound = max(self.bound, solution.bounds.control / solution.control_norm)
        return solution.control


class Compiled(Ours):
    """The regulator as C. It sees only the sensors, and backs off for no noise."""

    def at(self, k: float) -> Plan:
        controller = fta.Controller(self._model, {'k': k}, horizon=self._plate.steps)
        regulator, sensors = fta.Regulator(controller, **NOISE, back_off=0).compiled(), self._plate.outputs[:-1]
        self.bound = None
        return lambda state, target: regulator.step(sensors @ state, target=target).control[:, None]


class Method(NamedTuple):
    family: str
    variant: str
    module: str
    """What it needs."""
    make: Callable
    """From the model and its matrices."""
    is_compiled: bool = False
    """Then it is for one parameter, and so for the closed loop alone."""


def _peer(kind: type, *arguments: object) -> Callable:
    return lambda _, plate: kind(plate, *arguments)


METHODS = {
    'full': Method('pymor-fta', 'full model', 'pymor_fta', partial(Ours, rtol=None)),
    'reduced': Method('pymor-fta', 'reduced', 'pymor_fta', partial(Ours, rtol=RTOL)),
    'reduced-euler': Method('pymor-fta', 'reduced, θ = 1', 'pymor_fta', partial(Ours, rtol=RTOL, theta=1)),
    'compiled': Method('pymor-fta', 'as C', 'pymor_fta', partial(Compiled, rtol=RTOL), True),
    'condensed-euler': Method('condensed by hand', 'θ = 1', 'daqp', _peer(theirs.Condensed)),
    'condensed': Method('condensed by hand', 'exact', 'daqp', _peer(theirs.CondensedExactly)),
    'generated': Method('OSQP', 'generated C', 'osqp', _peer(theirs.GeneratedOsqp), True),
    **{
        f'truncation-{order}': Method(
            'balanced truncation', f'order {order}', 'pymor', _peer(theirs.BalancedTruncation, order)
        )
        for order in (4, 16)
    },
    'casadi-euler': Method('CasADi', 'OSQP, θ = 1', 'casadi', _peer(theirs.CasadiSparse, 'osqp', OSQP)),
    'do-mpc-euler': Method('do-mpc', 'IPOPT, θ = 1', 'do_mpc', _peer(theirs.DoMpc, IPOPT)),
}


def matrices_of(fom: fta.OptimalControlModel, steps: int) -> Plate:
    """The bell curves of the heaters and sensors are cut off below rounding, for the sake of sparse solvers."""
    system = fom.system
    at = partial(matrix_at, mu=Mu({'k': 0}))
    B, C, D = (at(operator).toarray() for operator in (system.B, system.C, fom.output_limits.operator))
    B, outputs = (np.where(part > 1e-16 * part.max(), part, 0) for part in (B, np.vstack([C, D])))
    conduction = at(system.A) - matrix_at(system.A, Mu({'k': 1}))
    weight, width = at(fom.control_weight).toarray()[0, 0], system.time_grid.widths[0]
    return Plate(at(system.E), conduction, -at(system.A), B, outputs, width, steps, weight, POWER, HOT_SPOT_LIMIT)


def run_plant(modes: Modes, plate: Plate, steps: Iterable[int], control_at: Callable) -> tuple[np.ndarray, float]:
    """The controls that `control_at(step, z)` gives, and by what share the hot spot passes its limit."""
    (decay, gain), inside = modes.flow(plate.width), modes.responses(replace(plate, steps=1), SAMPLES)
    z, controls, hottest = np.zeros(len(decay)), [], 0.0
    for step in steps:
        controls.append(control_at(step, z))
        hottest = max(hottest, (inside.free[0] @ z + inside.impulses[0] @ controls[-1])[-SAMPLES:].max())
        z = decay * z + gain @ controls[-1]
    return np.transpose(controls), hottest / plate.limit - 1


@cache
def judges(cells: int, closed: bool) -> dict[float, tuple[Modes, np.ndarray]]:
    """For each parameter, all modes and the best control. Only a closed loop needs their coordinates."""
    plate, found = matrices_of(heated_plate(cells, POWER, limited=True), HORIZON if closed else STEPS), {}
    for k in [MU['k']] if closed else QUERIES:
        modes = Modes.on(np.eye(len(plate.B)), plate, k)
        responses = modes.responses(plate, SAMPLES)._replace(coordinates=np.asarray)
        plan = DenseProgram(plate, responses).by_daqp(primal_tol=1e-9)
        if closed:
            best, _ = run_plant(modes, plate, range(STEPS), lambda step, z, plan=plan: plan(z, setpoint(step))[:, 0])
            found[k] = modes, best
        else:
            found[k] = modes._replace(coordinates=np.zeros(0)), plan(np.zeros(len(plate.B)), 1.0)
    return found


def open_loop(method: theirs.Condensed, plate: Plate, truths: dict) -> Iterator[Record]:
    """One parameter after the other. The first has no warm start, and counts only if it is the only one."""
    times, errors, excesses = [], [], []
    for k, (modes, best) in truths.items():
        start = time.perf_counter()
        control = method.at(k)(np.zeros(len(plate.B)), 1.0)
        times.append(time.perf_counter() - start)
        errors.append(np.linalg.norm(control - best) / np.linalg.norm(best))
        excesses.append(run_plant(modes, plate, range(STEPS), lambda step, _, control=control: control[:, step])[1])
        yield {
            'seconds': np.median(times[1:] or times),
            'error': max(errors),
            'excess': max(excesses),
            'count': len(times),
        }


def closed_loop(plan: Plan, plate: Plate, truths: dict, steps: int, time_limit: float) -> Iterator[Record]:
    """A slow method ends early, after the step that takes it past the time limit."""
    (modes, best), times = truths[MU['k']], []
    vectors = np.linalg.inv(modes.coordinates)

    def timed(step: int, z: np.ndarray) -> np.ndarray:
        state = vectors @ z
        start = time.perf_counter()
        control = plan(state, setpoint(step))
        times.append(time.perf_counter() - start)
        return control[:, 0]

    control, excess = run_plant(modes, plate, takewhile(lambda _: sum(times) < time_limit, range(steps)), timed)
    error = np.linalg.norm(control - best[:, : len(times)]) / np.linalg.norm(best[:, : len(times)])
    yield {'seconds': np.median(times), 'error': error, 'excess': excess, 'count': len(times)}


def stages(name: str, cells: int, closed: bool, truths: dict, options: Namespace) -> Iterator[Record]:
    fom = heated_plate(cells, POWER, limited=True)
    plate = matrices_of(fom, HORIZON if closed else STEPS)
    __import__(METHODS[name].module)
    yield {'n': fom.order}
    start = time.perf_counter()
    method = METHODS[name].make(fom, plate)
    plan = method.at(MU['k']) if closed else None
    yield {'setup_seconds': time.perf_counter() - start}
    steps, limit = 10 if options.quick else STEPS, options.time_limit
    for figures in closed_loop(plan, plate, truths, steps, limit) if closed else open_loop(method, plate, truths):
        yield figures | {'bound': getattr(method, 'bound', None)}


def measure(options: Namespace, store: Store) -> None:
    sizes = options.cells or ([6] if options.quick else [10, 20, 60])
    loops = [(cells, False) for cells in sizes]
    loops += [(cells, True) for cells in ([6] if options.quick else CLOSED_LOOP_CELLS)]
    for cells, closed in loops:
        for name in (name for name in options.peers or METHODS if closed or not METHODS[name].is_compiled):
            announce(f'peers: {name} with {cells} cells, {"closed" if closed else "open"} loop')
            if find_spec(METHODS[name].module) is None:
                announce('It is left out, and comes with the extra "benchmarks".')
                continue
            # A whole closed loop is one stage.
            limit, truths = options.time_limit * (2 if closed else 1), judges(cells, closed)
            for record in in_fresh_process(stages, name, cells, closed, truths, options, time_limit=limit):
                record |= {'method': name, 'closed': closed, 'time_limit': limit}
                store.save('peers', f'{"closed" if closed else "open"}-{cells}-{name}', record)


def cases(store: Store) -> dict[str, list[Record]]:
    """The records by their titles."""
    records = [record for record in store.load('peers').values() if 'n' in record]
    found: dict[str, list[Record]] = {}
    for record in sorted(records, key=lambda r: (r['closed'], r['n'], list(METHODS).index(r['method']))):
        found.setdefault(f'{"Closed" if record["closed"] else "Open"} loop, n = {record["n"]}', []).append(record)
    return found


def report(options: Namespace, store: Store) -> None:
    if records := store.load('peers'):
        print_heading('Beside the peers: a heated plate with a hot-spot limit', records.values())
    for title, records in cases(store).items():
        print(f'{title}:\n')
        header = ['', 'set-up [s]', 'each answer [ms]', 'true error', 'bound', 'hot spot over its limit', 'answers']
        print_table(header, map(_row, records))


def _row(record: Record) -> list:
    status = f'stopped after {record["time_limit"]:g} s' if record['status'] == 'over the limit' else record['status']
    return [
        ', '.join(METHODS[record['method']][:2]),
        record.get('setup_seconds'),
        ratio(record.get('seconds'), 1e-3),
        *(record.get(key) for key in ('error', 'bound', 'excess')),
        record['count'] if status == 'done' else f'{record.get("count", 0)}, {status}',
    ]
