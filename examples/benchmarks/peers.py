"""The heated plate beside CasADi, do-mpc and balanced truncation, in open and in closed loop."""

import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import takewhile

import numpy as np
from feedback import HORIZON, HOT_SPOT_LIMIT, MU, STEPS, TRAINING, heated_plate, setpoint
from measuring import announce, in_fresh_process, matrix_at
from peer_methods import BalancedTruncation, CasadiSparse, Condensed, DoMpc, Plan, Plate
from pymor.parameters.base import Mu
from reporting import Record, Store, print_heading, print_table, ratio
from scipy.sparse.linalg import factorized

import pymor_fta as fta

POWER, QUERIES, CLOSED_LOOP_CELLS = 3, (0.12, 0.13, 0.07, 0.18), (10, 30)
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

    def __init__(self, fom: fta.OptimalControlModel, steps: int, rtol: float | None) -> None:
        self._model = fom if rtol is None else fta.reduce(fom, TRAINING, rtol=rtol).rom
        self._space, self._steps, self.bound = fom.solution_space, steps, 0.0

    def at(self, k: float) -> Plan:
        if self._steps == STEPS:
            return lambda *_: self._noted(self._model.optimize({'k': k}))
        controller = fta.Controller(self._model, {'k': k}, horizon=self._steps)
        return lambda state, target: self._noted(
            controller.solve(self._space.from_numpy(state[:, None]), target=target)
        )

    def _noted(self, solution: fta.ControlSolution) -> np.ndarray:
        self.bound = max(self.bound, solution.bounds.control / solution.control_norm)
        return solution.control


# Each method's family, its variant, the module that it needs, and how it is made from the model and its matrices.
METHODS = {
    'full': ('pymor-fta', 'full model', 'pymor_fta', lambda fom, plate: Ours(fom, plate.steps, None)),
    **{
        f'reduced-{digits}': (
            'pymor-fta, reduced',
            f'rtol 1e-{digits}',
            'pymor_fta',
            lambda fom, plate, digits=digits: Ours(fom, plate.steps, 10.0**-digits),
        )
        for digits in (2, 4)
    },
    'osqp': ('CasADi', 'OSQP', 'casadi', lambda _, plate: CasadiSparse(plate, 'osqp', OSQP)),
    'do-mpc': ('do-mpc', 'IPOPT', 'do_mpc', lambda _, plate: DoMpc(plate, IPOPT)),
    'condensed': ('condensed by hand', 'DAQP', 'daqp', lambda _, plate: Condensed(plate)),
    **{
        f'truncation-{order}': (
            'balanced truncation',
            f'order {order}',
            'pymor',
            lambda _, plate, order=order: BalancedTruncation(plate, order),
        )
        for order in (4, 8, 16)
    },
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


def run_plant(plate: Plate, k: float, steps: Iterable[int], control_at) -> tuple[np.ndarray, float]:
    """The controls that `control_at(step, state)` gives, and by what share the hot spot passes its limit."""
    solve, state, controls, hottest = factorized(plate.step_matrix(k).tocsc()), np.zeros(len(plate.B)), [], 0.0
    for step in steps:
        controls.append(control_at(step, state))
        state = solve(plate.E @ state + plate.width * plate.B @ controls[-1])
        hottest = max(hottest, plate.outputs[-1] @ state)
    return np.transpose(controls), hottest / plate.limit - 1


def open_loop(method: Condensed, plate: Plate) -> Iterator[Record]:
    """One parameter after the other. The first has no warm start, and counts only if it is the only one."""
    times, errors, excesses = [], [], []
    for k in QUERIES:
        start = time.perf_counter()
        control = method.at(k)(np.zeros(len(plate.B)), 1.0)
        times.append(time.perf_counter() - start)
        exact = Condensed(plate).at(k)(np.zeros(len(plate.B)), 1.0)
        errors.append(np.linalg.norm(control - exact) / np.linalg.norm(exact))
        excesses.append(run_plant(plate, k, range(STEPS), lambda step, _, control=control: control[:, step])[1])
        yield {
            'seconds': np.median(times[1:] or times),
            'error': max(errors),
            'excess': max(excesses),
            'count': len(times),
        }


def closed_loop(plan: Plan, plate: Plate, steps: int, time_limit: float) -> Iterator[Record]:
    """A slow method ends early, after the step that takes it past the time limit."""
    times, exact = [], Condensed(plate).at(MU['k'])

    def timed(step: int, state: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        control = plan(state, setpoint(step))
        times.append(time.perf_counter() - start)
        return control[:, 0]

    control, excess = run_plant(plate, MU['k'], takewhile(lambda _: sum(times) < time_limit, range(steps)), timed)
    best, _ = run_plant(plate, MU['k'], range(len(times)), lambda step, state: exact(state, setpoint(step))[:, 0])
    error = np.linalg.norm(control - best) / np.linalg.norm(best)
    yield {'seconds': np.median(times), 'error': error, 'excess': excess, 'count': len(times)}


def stages(name: str, cells: int, closed: bool, options: Namespace) -> Iterator[Record]:
    fom = heated_plate(cells, POWER, limited=True, theta=1)
    plate = matrices_of(fom, HORIZON if closed else STEPS)
    __import__(METHODS[name][2])
    yield {'n': fom.order}
    start = time.perf_counter()
    method = METHODS[name][3](fom, plate)
    plan = method.at(MU['k']) if closed else None
    yield {'setup_seconds': time.perf_counter() - start}
    steps = 10 if options.quick else STEPS
    for figures in closed_loop(plan, plate, steps, 3 * options.time_limit) if closed else open_loop(method, plate):
        yield figures | {'bound': getattr(method, 'bound', None)}


def measure(options: Namespace, store: Store) -> None:
    sizes = options.cells or ([6] if options.quick else [10, 20, 60])
    loops = [(cells, False) for cells in sizes]
    loops += [(cells, True) for cells in ([6] if options.quick else CLOSED_LOOP_CELLS)]
    for cells, closed in loops:
        for name in options.peers or METHODS:
            announce(f'peers: {name} with {cells} cells, {"closed" if closed else "open"} loop')
            if find_spec(METHODS[name][2]) is None:
                announce('It is left out, and comes with the extra "benchmarks".')
                continue
            # A whole closed loop is one stage.
            limit = options.time_limit * (5 if closed else 1)
            for record in in_fresh_process(stages, name, cells, closed, options, time_limit=limit):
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
