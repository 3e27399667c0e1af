"""The regulator as C: beside condensing by hand and OSQP's generated code, and on an emulated Cortex-M7.

The board needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm, and is left out without them.
"""

import re
import shlex
import shutil
import subprocess
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import feedback
import numpy as np
import regulator as wafer
from measuring import RTOL, announce
from peer_methods import Condensed, DenseProgram
from peers import NOISE, POWER, matrices_of
from reporting import Record, Store, print_heading, print_table

import pymor_fta as fta

HERE = Path(__file__).resolve().parent / 'c'
FOR_HOST = ['cc', '-O2']
# The tables go into the board's largest memory.
BOARD_BYTES = 2**24
FOR_BOARD = shlex.split(
    'arm-none-eabi-gcc -O2 -mthumb -mfloat-abi=hard -mcpu=cortex-m7 -mfpu=fpv5-d16 --specs=rdimon.specs -DON_BOARD '
    '-Wl,--section-start=.vectors=0,--section-start=.tables=0x60000000'
)
ON_BOARD = shlex.split('qemu-system-arm -M mps2-an500 -nographic -semihosting -icount shift=0 -kernel')


class Loop(NamedTuple):
    """What the sensors have read in a closed loop on the full model, and the targets."""

    regulator: fta.Regulator
    readings: np.ndarray
    targets: list[float]
    control: np.ndarray


def recorded(fom: fta.OptimalControlModel, regulator: fta.Regulator, target: Callable[[int], float]) -> Loop:
    loop = fta.closed_loop(regulator, fom, target=target, output_noise=regulator.output_noise)
    first = fom.system.C.apply(fom.system.initial_data.as_range_array(regulator.mu)).to_numpy()
    readings = np.hstack([first, loop.measurements[:, :-1]]).T.copy()
    return Loop(regulator, readings, [float(target(k)) for k in range(len(readings))], loop.control)


def c_table(name: str, values: np.ndarray) -> str:
    rows = ',\n'.join('{' + ', '.join(map(repr, row)) + '}' for row in values.tolist())
    return f'static const double {name}[][{values.shape[1]}] = {{{rows}}};\n'


def run(command: list, folder: Path) -> str:
    return subprocess.run(
        command, cwd=folder, check=True, capture_output=True, text=True, stdin=subprocess.DEVNULL
    ).stdout


def python_steps(start: Callable[[], Callable[[int], object]], steps: int) -> Callable[[], np.ndarray]:
    """A round of the steps of a method that begins anew with `start`. It gives microseconds."""

    def one_round() -> np.ndarray:
        step, marks = start(), [time.perf_counter()]
        for k in range(steps):
            step(k)
            marks.append(time.perf_counter())
        return 1e6 * np.diff(marks)

    return one_round


def c_steps(folder: Path, arguments: list) -> Callable[[], np.ndarray]:
    """The same for the `loop.h` in the `folder`."""
    run([*FOR_HOST, '-I.', HERE / 'timing.c', *arguments, '-lm', '-o', 'timing'], folder)
    return lambda: costs_of(run([folder / 'timing'], folder)) / 1e3


def costs_of(output: str) -> np.ndarray:
    costs, results = np.loadtxt(output.splitlines()).T
    if results.any():
        raise ValueError(f'{np.count_nonzero(results)} steps were not certified, or not solved.')
    return costs


def our_methods(loop: Loop, folder: Path) -> dict[str, Callable[[], np.ndarray]]:
    fta.export_c(loop.regulator, folder)
    targets = np.repeat(loop.targets, loop.readings.shape[1]).reshape(loop.readings.shape)
    (folder / 'loop.h').write_text(
        f'#include "regulator.h"\n#define STEPS {len(targets)}\n{c_table("outputs", loop.readings)}'
        f'{c_table("targets", targets)}static regulator_state state;\nstatic double u[REGULATOR_INPUTS], bound;\n'
        'static void start(void) { regulator_init(&state); }\n'
        'static int step(int k) { return regulator_step(&state, outputs[k], targets[k], 0, u, &bound); }\n'
    )

    def steps_of(regulator: fta.Regulator) -> Callable[[], np.ndarray]:
        def start() -> Callable[[int], object]:
            regulator.reset()
            return lambda k: regulator.step(loop.readings[k], target=loop.targets[k])

        return python_steps(start, len(targets))

    return {
        'Regulator.step': steps_of(loop.regulator),
        'compiled().step': steps_of(loop.regulator.compiled()),
        'C': c_steps(folder, ['regulator.c']),
    }


def peer_methods(fom: fta.OptimalControlModel, loop: Loop, folder: Path) -> dict[str, Callable[[], np.ndarray]]:
    """They get the true states, and so run no filter. OSQP gets the vectors of its program too."""
    plate, k = matrices_of(fom, feedback.HORIZON), feedback.MU['k']
    states = fom.system.solve(feedback.MU, input=loop.control).to_numpy().T[:-1].copy()

    def start() -> Callable[[int], object]:
        plan = Condensed(plate).at(k)
        return lambda step: plan(states[step], loop.targets[step])

    methods = {'condensed by hand, DAQP': python_steps(start, len(states))}
    if find_spec('osqp') is None:
        announce('OSQP is left out, and comes with the extra "benchmarks".')
        return methods
    program = DenseProgram(plate, Condensed(plate).responses(k))
    slopes, upper = map(np.array, zip(*map(program.vectors, states, loop.targets), strict=True))
    (folder / 'loop.h').write_text(
        f'#define STEPS {len(states)}\n{c_table("slopes", slopes)}{c_table("upper", upper)}'
        'int osqp_step(const double *, const double *, double *, int);\nstatic void start(void) {}\n'
        'static int step(int k) { return osqp_step(slopes[k], upper[k], 0, 0); }\n'
    )
    return methods | {"OSQP's generated C": c_steps(folder, program.generate_osqp(folder))}


def on_board(folder: Path, sizes: Record) -> Record:
    """The example checks the moves there, and the recorded loop counts the instructions."""
    if not all(shutil.which(command[0]) for command in (FOR_BOARD, ON_BOARD)) or sizes['TABLE_BYTES'] > BOARD_BYTES:
        return {}
    run([*FOR_BOARD, '-c', '-fdata-sections', 'regulator.c'], folder)
    run(['arm-none-eabi-objcopy', '--rename-section', '.rodata.numbers=.tables', 'regulator.o'], folder)
    outputs = []
    for main in ('regulator_example.c', HERE / 'timing.c'):
        run([*FOR_BOARD, '-I.', HERE / 'board.c', main, 'regulator.o', '-lm', '-o', 'board.elf'], folder)
        outputs.append(run([*ON_BOARD, 'board.elf'], folder))
    code = re.search(r'\.text\s+(\d+)', run(['arm-none-eabi-size', '-A', 'regulator.o'], folder))
    instructions = costs_of(outputs[1])
    return {'median': np.median(instructions), 'worst': instructions.max(), 'code_bytes': int(code[1])}


def measured(fom: fta.OptimalControlModel, loop: Loop, with_peers: bool, rounds: int) -> Record:
    """The methods take turns. Each step counts with its best round."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        methods = our_methods(loop, Path(ours)) | (peer_methods(fom, loop, Path(theirs)) if with_peers else {})
        times = np.min([[one_round() for one_round in methods.values()] for _ in range(rounds)], axis=0)
        header = Path(ours, 'regulator.h').read_text()
        sizes = {key: int(value) for key, value in re.findall(r'#define REGULATOR_(\w+) (\d+)\s', header)}
        steps = {
            name: {'median': np.median(each), 'worst': each.max()} for name, each in zip(methods, times, strict=True)
        }
        return {'sizes': sizes, 'microseconds': steps, 'board': on_board(Path(ours), sizes) if rounds > 1 else {}}


def measure(options: Namespace, store: Store) -> None:
    for name, theta in (('plate, θ = 1', 1), ('plate, exact steps', 'exact')):
        announce(name)
        fom = feedback.heated_plate(6 if options.quick else 30, POWER, limited=True, theta=theta)
        rom = fta.reduce(fom, [feedback.MU] if options.quick else feedback.TRAINING, rtol=RTOL).rom
        regulator = fta.Regulator(fta.Controller(rom, feedback.MU, horizon=feedback.HORIZON), **NOISE)
        record = measured(fom, recorded(fom, regulator, feedback.setpoint), theta == 1, 1 if options.quick else 20)
        store.save('embedded', f'plate-{theta}', record | {'name': name})
    for cells in options.cells or ([] if options.quick else [12, 70]):
        announce(name := f'wafer, {cells} cells')
        fom = wafer.hot_plate(cells)[0]
        controller = fta.Controller(fta.reduce(fom, [wafer.MU]), wafer.MU, horizon=wafer.HORIZON)
        loop = recorded(fom, fta.Regulator(controller, **wafer.NOISE), lambda _: wafer.TARGET)
        store.save('embedded', f'wafer-{cells}', measured(fom, loop, False, 2) | {'name': name})


def report(options: Namespace, store: Store) -> None:
    if not (records := list(store.load('embedded').values())):
        return
    print_heading('The regulator as C', records)
    rows = [[r['name'], name, *step.values()] for r in records for name, step in r['microseconds'].items()]
    print_table(['problem', 'method', 'median step [µs]', 'worst step [µs]'], rows)
    sizes, board = ('STATES', 'LIMITED', 'TABLE_BYTES', 'STATE_BYTES'), ('code_bytes', 'median', 'worst')
    rows = [[r['name'], *map(r['sizes'].get, sizes), *map(r['board'].get, board)] for r in records]
    header = ['basis', 'limited', 'tables [B]', 'state [B]', 'code on the M7 [B]', 'median instructions', 'worst']
    print_table(['problem', *header], rows)
