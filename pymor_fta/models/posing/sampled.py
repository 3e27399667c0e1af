"""Sampled systems. The step M x_k = A x_{k−1} + B u_k is the implicit Euler step of A x' = (A − M) x / τ + B u / τ."""

from collections.abc import Mapping
from typing import Any

from pymor.operators.constructions import IdentityOperator

from pymor_fta.models.posing import arguments
from pymor_fta.models.time_grid import TimeGrid


def sampled_grid(grid: TimeGrid, period: float) -> TimeGrid:
    """The `grid` for a system with that `period`, which is True if any will do."""
    arguments.check_options(grid, None, None)
    return grid.settled(grid.theta or 1.0, True, float(grid.widths[0] if period is True else period))


def sampled_arguments(given: Mapping[str, Any], period: float) -> dict[str, Any]:
    """The arguments of `LTVModel`, from those `given` for the sampled system. Their E is M."""
    grid, declared = sampled_grid(given['time_grid'], period), arguments.as_parameters(given.get('parameters'))
    spaces = (arguments.first_space(given[name], name, declared) for name in 'AB')
    space, rate = next(filter(None, spaces), arguments.SCALARS), 1 / float(grid.widths[0])
    A, identity = arguments.as_operator(given['A'], 'A', space, space, declared, timeless=True), IdentityOperator(space)
    M = identity if given.get('E') is None else arguments.as_operator(given['E'], 'E', space, space, declared, True)
    loads = {'forcing': arguments.as_vector(given.get('forcing'), 'forcing', space, declared)}
    for name in ('B', 'disturbances'):
        if given.get(name) is not None:
            loads[name] = arguments.as_operator(given[name], name, space, None, declared)
    defaults = {'dirichlet_rows': [], 'product': identity}
    own = {'A': [(rate, A), (-rate, M)], 'E': A, 'time_grid': grid}
    return defaults | dict(given) | own | {name: [(rate, load)] for name, load in loads.items()}
