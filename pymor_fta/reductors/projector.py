"""The reduced system and the reduced cost."""

from bisect import bisect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pymor.operators.interface import Operator

from pymor_fta.linalg.matrices import has_entries
from pymor_fta.linalg.spectra import Norm
from pymor_fta.models.posing.cost_arguments import KeptWeight, Tracking
from pymor_fta.models.posing.limits import OutputLimits
from pymor_fta.models.posing.system_arguments import forcing_arguments, initial_operator
from pymor_fta.models.reduced_ltv import ReducedLTVModel
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.dirichlet import lifting
from pymor_fta.operators.splitting import to_operator
from pymor_fta.optimizers.program import program_size, size_obstacle
from pymor_fta.stepping.cost import FEW_OUTPUTS, Cost
from pymor_fta.stepping.system import System
from pymor_fta.stepping.system_projector import Basis, SystemProjector, output_span
from pymor_fta.stepping.unit_sweeps import MAX_LOADS

# If the whole grid is too long for the dense program, a window with up to so many steps and unknowns stands in for it.
# That has room for a basis of the third size.
_WINDOW_STEPS, _WINDOW_UNKNOWNS, _WINDOW_BASIS = 100, 400, 100


def program_room(system: System, cost: Cost) -> tuple[float, int]:
    """How many basis vectors the dense program of a reduced model has room for, and for how many of the steps.

    Many outputs are compressed to the span of their targets and of the images of the basis, so they grow with it.
    It raises if not even one vector fits in one step.
    """
    steps = len(system.grid.widths)
    if not cost.needs_program:
        return np.inf, steps
    lifts = lifting(system.rows, system.E, system.A, system.forcing, system.initial).trial.shape[1]
    misses = {name: miss for name in ('final', 'tracking') if (miss := getattr(cost, name)) is not None}
    targets = {name: output_span(miss).rank for name, miss in misses.items() if miss.operator.shape[0] > FEW_OUTPUTS}

    def refusal(size: int, count: int) -> str:
        columns, compressed = lifts + size, {}
        for name, rank in targets.items():
            operator = misses[name].operator
            rows = min(rank + len(operator.terms) * columns, operator.shape[0])
            compressed[name] = replace(misses[name], operator=Affine(name, (rows, columns)))
        return size_obstacle(replace(cost, **compressed), count, True, system.grid.exact)

    def is_dear(count: int) -> bool:
        unknowns = max(program_size(cost, count)[0], count * system.disturbances)
        return unknowns > _WINDOW_UNKNOWNS or bool(refusal(min(_WINDOW_BASIS, system.rows.free_size), count))

    if message := refusal(1, 1):
        raise ValueError(message)
    if refusal(1, steps) or steps * system.disturbances > MAX_LOADS:
        steps = max(1, bisect(range(1, min(steps, _WINDOW_STEPS + 1)), False, key=is_dear))
    sizes = range(1, system.rows.free_size + 1)
    fitting = bisect(sizes, False, key=lambda size: bool(refusal(size, steps)))
    return fitting if fitting < len(sizes) else np.inf, steps


def check_separable(system: System, cost: Cost | None) -> None:
    """Raise unless all operators are sums of fixed terms."""
    affines = [system.E, system.A, system.B, system.C, system.forcing, system.initial, system.disturbance]
    misses = [] if cost is None else [miss for miss in (cost.final, cost.tracking) if miss is not None]
    affines += [] if cost is None else [*cost.operators, *(miss.target for miss in misses), cost.control_target]
    for affine in filter(None, affines):
        if not affine.separable:
            raise ValueError(
                f'{affine.name} is not parameter-separable, so its projection would cost as much as the full model. '
                'Write it as a list of terms (coefficient, matrix). For a coefficient field that is no such sum, '
                "pyMOR's interpolate_function gives the terms to assemble. Its interpolate_operators does not."
            )
    for miss in misses:
        weight = miss.weight
        if weight.shape[0] > FEW_OUTPUTS and all(map(has_entries, weight.terms)) and not miss.semidefinite_terms:
            raise ValueError(f'{weight.name}: with more than {FEW_OUTPUTS} outputs, each term must be semidefinite.')


class Projector(SystemProjector):
    """Makes a model of each projection of the `system`."""

    def __init__(self, grid: TimeGrid, parameters: Mapping[str, int], system: System) -> None:
        super().__init__(system)
        self._time_grid, self._parameters = grid, parameters

    def system(
        self,
        trial: Basis,
        test: Basis,
        C: Affine,
        with_data: bool = True,
        energy: Norm | None = None,
        **attachments: Any,
    ) -> ReducedLTVModel:
        """The `projected` system as a model."""
        small = self.projected(trial, test, C, with_data, energy)
        return ReducedLTVModel(
            to_operator(small.A),
            to_operator(small.B),
            to_operator(small.C),
            to_operator(small.E),
            time_grid=self._time_grid,
            initial_data=initial_operator(small.initial, small.initial_mass),
            **forcing_arguments(small.forcing),
            product=to_operator(small.product),
            parameters=self._parameters,
            dirichlet_rows=range(len(small.rows.fixed)),
            algebraic=small.algebraic,
            **attachments,
        )


def terminal_arguments(cost: Cost) -> dict[str, Any]:
    """Those of a reduced model for the control weight and the terminal part of a projected `cost`."""
    return {
        'control_weight': to_operator(cost.given_control_weight),
        'target_output': to_operator(cost.final.target) if cost.penalises_final else None,
        'terminal_weight': KeptWeight(to_operator(cost.final.weight)),
    }


def path_arguments(cost: Cost) -> dict[str, Any]:
    """Those for its other parts."""

    def own(operator: Affine) -> Operator | None:
        return None if operator is cost.final.operator else to_operator(operator)

    tracking = output_limits = None
    if (miss := cost.tracking) is not None:
        tracking = Tracking(to_operator(miss.target), to_operator(miss.weight), own(miss.operator))
    if (limited := cost.output_limits) is not None:
        penalty = limited.penalty if np.isfinite(limited.penalty).any() else None
        output_limits = OutputLimits(*limited.limits, own(limited.operator), penalty)
    return {
        'tracking': tracking,
        'control_bounds': cost.limits,
        'output_limits': output_limits,
        'rate_limits': cost.rate_limits,
        'rate_weight': cost.rate_weight and to_operator(cost.rate_weight),
        'control_target': cost.control_target and to_operator(cost.control_target),
    }
