"""`pymor-fta info`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pymor.parameters.base import Parameters

from pymor_fta.certificates.reduced.estimator import NoEstimator
from pymor_fta.certificates.reduced.gap_estimator import GapEstimator
from pymor_fta.cli.console import say_entry
from pymor_fta.cli.inputs import is_stored_model
from pymor_fta.io.problem_file.loading import load_problem
from pymor_fta.io.rom.rom_file import load_rom
from pymor_fta.messages import counted
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.parameter_space import ScaledParameterSpace
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.parameters.names import column_names


def info_command(file: Path, /) -> None:
    """Show what a problem file or a stored model holds, without solving it.

    Parameters
    ----------
    file
        A problem file or a stored model.
    """
    if is_stored_model(file):
        rom = load_rom(file)
        entries = [('file', f'{file}, a stored reduced model'), *_model(rom, None), *_reduction(rom)]
    else:
        problem = load_problem(file)
        entries = [('file', f'{file}, a problem file'), *_model(problem.fom, problem.parameter_space)]
        if problem.controller:
            entries.append(('controller', ', '.join(f'{key} = {value}' for key, value in problem.controller.items())))
    for label, text in entries:
        say_entry(label, text)


def _model(model: OptimalControlModel, space: ScaledParameterSpace | None) -> Iterator[tuple[str, str]]:
    system, grid, cost = model.system, model.system.time_grid, model.discrete_cost
    scheme = 'exact' if grid.exact else 'sampled' if grid.sampled else f'theta = {grid.theta:g}'
    sizes = map(counted, (system.order, system.dim_input, model.dim_output), ('state', 'input', 'output'))
    disturbances = model.discrete_system.disturbances
    yield 'system', ', '.join(sizes) + f', {counted(disturbances, "disturbance")}' * bool(disturbances)
    yield (
        'time',
        f'{counted(grid.steps, "step")} from {grid.points[0]:g} to {grid.points[-1]:g}, {scheme}',
    )
    terms = {'control': not cost.rates_alone, 'control target': model.control_target is not None}
    terms |= {'terminal': cost.penalises_final, 'tracking': model.tracking is not None}
    terms['rates'] = model.rate_weight is not None
    yield 'cost', _those_present(terms)
    outputs = cost.output_limits
    penalties = np.zeros(0) if outputs is None else outputs.penalty
    limits = {'control': model.control_bounds is not None, 'rates': model.rate_limits is not None}
    limits |= {'outputs (hard)': bool(np.isinf(penalties).any()), 'outputs (soft)': bool(np.isfinite(penalties).any())}
    yield 'limits', _those_present(limits) + f', a region of {len(penalties)} outputs' * bool(cost.region)
    yield from _parameters(model.parameters, space)


def _parameters(parameters: Parameters, space: ScaledParameterSpace | None) -> Iterator[tuple[str, str]]:
    for name, size in parameters.items():
        text = f'{name}, {counted(size, "value")}'
        if space is not None:
            low, high = space.ranges[name]
            text += f' from {low:g} to {high:g}' + ' on a log scale' * (name in space.logarithmic)
        yield 'parameter', text
    yield ('columns', ','.join(column_names(parameters))) if parameters else ('parameters', 'none')


def _reduction(rom: ReducedControlModel) -> Iterator[tuple[str, str]]:
    yield 'certificate', _certificate(rom.error_estimator)
    bases = [f'{name} ({len(basis)} x {basis.shape[1]})' for name, basis in (rom.stored_bases or {}).items()]
    yield 'bases', ', '.join(bases) or 'not stored'


def _certificate(estimator: object) -> str:
    if isinstance(estimator, NoEstimator):
        return f'none: {estimator.reason}'
    if isinstance(estimator, GapEstimator):
        return f'duality gap for {estimator.stability.description}'
    return "the paper's Gramian estimator"


def _those_present(parts: dict[str, bool]) -> str:
    return ', '.join(name for name, present in parts.items() if present) or 'none'
