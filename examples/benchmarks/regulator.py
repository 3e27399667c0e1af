"""A regulator for the hot plate of a wafer, in exact steps: a limit on 4001 nodes, wrong models, loads and noise."""

import time
from argparse import Namespace
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from measuring import warm_times
from reporting import Store, print_heading, print_table
from skfem.models import laplace, mass

import pymor_fta as fta

MU, HORIZON, TARGET, LIMIT, LOAD = {'h': 15, 'air': 22}, 15, 110, 111.5, 20
NOISE = {'input_noise': 0.1, 'output_noise': 0.05}


def hot_plate(cells: int) -> tuple[fta.OptimalControlModel, np.ndarray]:
    """A disc of aluminium with six heaters and eight sensors, and one watt of a load that the model does not have."""
    square = skfem.MeshTri.init_tensor(*[np.linspace(-1, 1, cells + 1)] * 2)
    mesh = skfem.MeshTri(0.16 * square.p * np.sqrt(1 - square.p[::-1] ** 2 / 2), square.t)
    basis, rim = skfem.Basis(mesh, skfem.ElementTriP1()), skfem.FacetBasis(mesh, skfem.ElementTriP1())
    M, nodes, turns = mass.assemble(basis), mesh.p[0] + 1j * mesh.p[1], 1j ** np.arange(4)
    arcs = [(np.abs(np.abs(nodes) - 0.13) < 0.01) & (np.abs(np.angle(nodes / turn)) < 0.7) for turn in turns]
    heaters = M @ np.transpose([np.abs(nodes) < 0.035, np.abs(np.abs(nodes) - 0.075) < 0.01, *arcs])
    sensors = np.append([0, 0.05 + 0.02j, -0.07 - 0.05j, 0.1j], 0.145 * np.exp(0.3j) * turns)
    surface, load = 2 * M + 0.012 * mass.assemble(rim), M @ np.exp(-((np.abs(nodes - 0.06 + 0.06j) / 0.03) ** 2))
    system = fta.LTVModel(
        A=[(-0.64, laplace.assemble(basis)), ('-h', surface)],
        B=heaters / heaters.sum(axis=0),
        C=basis.probes(np.array([sensors.real, sensors.imag])).tocsr(),
        E=9600 * M,
        disturbances=[('h', surface @ np.ones(basis.N))],
        initial_data=22,
        time_grid=fta.TimeGrid.uniform(160, 40),
        parameters={'air': 1, 'h': 1},
    )
    region = sp.eye_array(basis.N, format='csr')[np.abs(nodes) < 0.15]
    fom = fta.OptimalControlModel(
        system,
        control_weight=1e-5,
        tracking=fta.Tracking(TARGET),
        control_bounds=(0, [150, 300, 250, 250, 250, 250]),
        disturbance='air',
        output_limits=fta.OutputLimits(upper=LIMIT, operator=region),
    )
    return fom, load / load.sum()


def under_the_limit(fom: fta.OptimalControlModel, rom: fta.OptimalControlModel, steps: int) -> dict[str, Any]:
    """The true course between the steps comes from ten exact steps for each."""
    controller = fta.Controller(rom, MU, horizon=HORIZON)
    regulator, limited = fta.Regulator(controller, **NOISE), fom.output_limits.operator
    loops = {name: fta.closed_loop(each, fom) for name, each in (('controller', controller), ('regulator', regulator))}
    finer, figures = fom.system.with_(time_grid=fta.TimeGrid.uniform(160, 400)), {}
    for name, loop in loops.items():
        hottest = (
            limited.apply(finer.solve(MU, input=loop.control.repeat(10, axis=1), disturbance=22)).to_numpy().max(axis=0)
        )
        figures[f'{name}: least distance to the limit [K]'] = LIMIT - hottest.max()
        figures[f'{name}: largest distance in the last minute [K]'] = LIMIT - hottest[-150:].min()
    states, full = (
        fom.system.solve(MU, input=loops['controller'].control, disturbance=22),
        fta.Controller(fom, MU, horizon=HORIZON),
    )
    projected = [controller.project(state) for state in states]
    own = warm_times(lambda k: controller.solve(projected[k], step=k), range(40))
    figures['median step [s]'], figures['worst step [s]'] = np.median(own), max(own)
    figures['median step of the full model [s]'] = np.median(
        warm_times(lambda k: full.solve(states[k], step=k), range(2, 40, 9))
    )
    figures['bounds.final_output in the last step [K]'] = loops['controller'].bounds[-1].final_output
    noisy = fta.closed_loop(regulator, fom, steps=steps, **NOISE)
    figures['share of noisy steps over the limit'] = (noisy.limited_outputs.max(axis=0) > LIMIT).mean()
    figures['share of those that are certified'] = noisy.statuses.count('certified') / steps
    return figures


def without_it(fom: fta.OptimalControlModel, load: np.ndarray, space: Any, steps: int) -> dict[str, Any]:
    """How far each sensor ends from where a regulator that knew the plant holds it."""
    loaded = fom.with_(system=fom.system.with_(forcing=LOAD * load))
    rom, told = fta.reduce(fom, space).rom, fta.reduce(loaded, [MU]).rom
    cases = {f'h times {factor}': (fom, rom, MU | {'h': factor * MU['h']}) for factor in (0.85, 1.15)}
    figures = {'bounds.final_output without the limit [K]': rom.optimize(MU).bounds.final_output}
    for name, (plant, knowing, mu) in (cases | {f'a load of {LOAD} W': (loaded, told, MU)}).items():
        regulators = (
            fta.Regulator(fta.Controller(*each, horizon=HORIZON), **NOISE) for each in ((rom, MU), (knowing, mu))
        )
        own, best = (fta.closed_loop(each, plant, mu, steps=steps).outputs[:, -1] for each in regulators)
        figures[f'offset with {name} [K]'] = np.abs(own - best).max()
    return figures


def measure(options: Namespace, store: Store) -> None:
    (fom, load), start = hot_plate((options.cells or [12 if options.quick else 70])[0]), time.perf_counter()
    space = [MU] if options.quick else fom.parameters.space({'h': (8, 25), 'air': (15, 35)})
    reduction = fta.reduce(fom, space)
    figures = {'limited nodes': len(fom.output_limits.upper), 'basis': reduction.rom.order}
    figures |= {'converged': reduction.converged, 'build [s]': time.perf_counter() - start}
    figures |= under_the_limit(fom, reduction.rom, 5 if options.quick else 400)
    figures |= without_it(fom.with_(output_limits=None), load, space, 5 if options.quick else 150)
    store.save('regulator', 'wafer', {'figures': figures})


def report(options: Namespace, store: Store) -> None:
    if record := store.load('regulator').get('wafer'):
        print_heading('A regulator for the hot plate of a wafer', [record])
        print_table(['figure', 'value'], [list(pair) for pair in record['figures'].items()])
