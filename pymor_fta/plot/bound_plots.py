"""Bounds against the basis size, the true errors and the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike
from pymor.parameters.base import Mu, ParameterSpace

from pymor_fta.algorithms.adaptive import AdaptiveControlModel
from pymor_fta.algorithms.results import Reduction
from pymor_fta.certificates.gap import ErrorBounds
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.parameter_space import ScaledParameterSpace, points_of
from pymor_fta.models.posing.arguments import check_count, parse_mu
from pymor_fta.parameters.names import column_names
from pymor_fta.plot.axes import axes_or_new, fits_log_axis, labelled, log_curve, log_range, relative_bound, saturated
from pymor_fta.types import MuLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_SAMPLES = 200


def convergence(reduction: Reduction, ax: Axes | None = None) -> Axes:
    """Plot the largest bound in each step of a `Reduction`, its parts and the tolerance, against the basis size.

    With several bases the size is their sum. Infinite values are marked on the upper edge, zeros on the lower one.
    Parts that stay far below the tolerance are left out.

    >>> from pymor_fta import problems, reduce
    >>> convergence(reduce(problems.cookie3d(8, steps=5).fom, [{'mu': [1, 1]}])).get_xlabel()
    'basis vectors'
    """
    history = reduction.history
    sizes = [sum(size for name, size in step.sizes.items() if not name.endswith('_test')) for step in history]
    ax = axes_or_new(ax)
    log_curve(ax, sizes, [step.max_bound for step in history], 'largest bound', marker='o', color='black')
    for name in dict.fromkeys(name for step in history for name in step.parts):
        if any(step.parts.get(name, 0) > 1e-3 * step.tolerance for step in history):
            log_curve(ax, sizes, [step.parts.get(name, np.nan) for step in history], name, marker='.', linewidth=1)
    log_curve(ax, sizes, [step.tolerance for step in history], 'tolerance', linestyle=':', color='grey')
    ax.locator_params(axis='x', integer=True)
    return labelled(ax, 'basis vectors', 'bound at the worst parameter')


def errors(errors: ArrayLike, bounds: ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot `bounds` against the true `errors`, both of shape (N). A bound holds if it lies above the diagonal.

    What a logarithmic axis cannot show, zero or infinity, is marked on its edge.

    >>> errors([1e-7, 1e-6], [1e-5, float('inf')]).get_ylabel()
    'bound'
    """
    pairs = [_magnitudes('errors', errors), _magnitudes('bounds', bounds)]
    if len(pairs[0]) != len(pairs[1]):
        raise ValueError(f'errors and bounds must have the same length, not {len(pairs[0])} and {len(pairs[1])}.')

    points = saturated(pairs)
    low, high = log_range(points)
    edges = (low / 3, high * 3)
    inside = fits_log_axis(points).all(axis=0)
    ax = axes_or_new(ax)
    ax.loglog(edges, edges, color='grey', linewidth=1, label='bound = error')
    (line,) = ax.plot(*points[:, inside], 'o', markersize=4)
    if not inside.all():
        clipped = np.clip(points[:, ~inside], *edges)
        ax.plot(*clipped, 'x', color=line.get_color(), clip_on=False, label='zero or infinite')
    ax.set(xlim=edges, ylim=edges)
    # True bounds lie above the diagonal.
    return labelled(ax, 'true error', 'bound', legend='lower right')


def bound_map(
    rom: OptimalControlModel | AdaptiveControlModel,
    parameter_space: ParameterSpace,
    ax: Axes | None = None,
    *,
    components: Sequence[str] | None = None,
    mu: MuLike = None,
    samples: int = 21,
) -> Axes:
    """Plot `bounds.control / control_norm` over one or two components of the parameters, each in its scale.

    `components` names them, as in `['mu[0]', 'damping']`; the default is the first two that can vary. The others keep
    their values in `mu`, or the centres of their ranges. Each axis has `samples` points, from 2 to 200. Infinite bounds
    are grey on a map and marked on the upper edge of a curve. Points outside the constraints of the space stay blank.

    >>> from pymor_fta.problems import cookie3d
    >>> problem = cookie3d(8, steps=5)
    >>> bound_map(problem.fom, problem.parameter_space, components=['mu[1]'], samples=3).get_xscale()
    'log'
    """
    if not isinstance(parameter_space, ParameterSpace):
        raise ValueError(f'parameter_space must be a ParameterSpace, not {parameter_space!r}.')
    samples = check_count('samples', samples, 2, _MAX_SAMPLES)
    chosen = _components(parameter_space, components)
    fixed = None if mu is None else parse_mu(parameter_space.parameters, mu)
    ax = None if ax is None else axes_or_new(ax)  # A wrong one is refused before the solves.
    grids, bounds = _relative_bounds(rom, parameter_space, list(chosen.values()), fixed, samples)

    ax = axes_or_new(ax)
    labels, quantity = list(chosen), 'relative control bound'
    scales = ['log' if name in getattr(parameter_space, 'logarithmic', ()) else 'linear' for name, _ in chosen.values()]
    _set_scale(ax, 'x', scales[0], grids[0])
    if len(chosen) == 1:
        log_curve(ax, grids[0], bounds, None, marker='.')
        return labelled(ax, labels[0], quantity)

    from matplotlib.colors import ListedColormap, LogNorm

    _set_scale(ax, 'y', scales[1], grids[1])
    # Each sample is the centre of its cell in the scale of the axis.
    edges = [_cell_edges(grid, scale) for grid, scale in zip(grids, scales, strict=True)]
    low, high = log_range(bounds)
    low, high = (low, high) if high > 2 * low else (low / 2, high * 2)
    image = ax.pcolormesh(*edges, np.ma.masked_invalid(np.maximum(bounds, low)).T, norm=LogNorm(low, high))
    if np.isfinite(bounds).any():
        ax.figure.colorbar(image, ax=ax, label=quantity)
    if np.isinf(bounds).any():
        ax.pcolormesh(*edges, np.where(np.isinf(bounds), 0, np.nan).T, cmap=ListedColormap(['lightgrey']))
        ax.plot([], [], 's', color='lightgrey', markeredgecolor='grey', label='infinite bound')
    return labelled(ax, *labels)


def _set_scale(ax: Axes, axis: str, scale: str, values: np.ndarray) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set(**{f'{axis}scale': scale})
    if scale == 'log' and values[-1] < 100 * values[0]:
        # On a short range, Matplotlib's labels of the minor ticks run into each other.
        ticks = getattr(ax, f'{axis}axis')
        ticks.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter='{x:g}', minor_formatter=NullFormatter())


def _components(space: ParameterSpace, labels: Sequence[str] | str | None) -> dict[str, tuple[str, int]]:
    """The parameter and the index that each label stands for."""
    components = ((name, index) for name, size in space.parameters.items() for index in range(size))
    known = {
        label: (name, index)
        for label, (name, index) in zip(column_names(space.parameters), components, strict=True)
        if space.ranges[name][0] < space.ranges[name][1]
    }
    labels = list(known)[:2] if labels is None else [labels] if isinstance(labels, str) else labels
    are_known = isinstance(labels, Sequence) and all(isinstance(label, str) and label in known for label in labels)
    if not are_known or not 1 <= len(set(labels)) == len(labels) <= 2:
        raise ValueError(f'components must be one or two of those that vary, {list(known)}, not {labels!r}.')
    return {label: known[label] for label in labels}


def _relative_bounds(
    rom: OptimalControlModel | AdaptiveControlModel,
    space: ParameterSpace,
    components: list[tuple[str, int]],
    fixed: Mu | None,
    samples: int,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The values of each component, and the bounds on their tensor grid, with NaN where a constraint is broken."""
    box = ScaledParameterSpace(
        space.parameters, {name: space.ranges[name] for name in space.parameters}, getattr(space, 'logarithmic', ())
    )
    centre, *diagonal = points_of(box, np.outer([0.5, *np.linspace(0, 1, samples)], np.ones(space.parameters.dim)))
    grids = [np.array([point[name][index] for point in diagonal]) for name, index in components]
    bounds = np.full((samples,) * len(grids), np.nan)
    for position in np.ndindex(bounds.shape):
        values = {name: value.copy() for name, value in (fixed or centre).items()}
        for (name, index), grid, k in zip(components, grids, position, strict=True):
            values[name][index] = grid[k]
        mu = Mu(values)
        if not space.constraints or space.constraints(mu):
            solution = rom.optimize(mu)
            bounds[position] = relative_bound(cast(ErrorBounds, solution.bounds).control, solution.control_norm)
    return grids, saturated(bounds)


def _cell_edges(centres: np.ndarray, scale: str) -> np.ndarray:
    between = np.sqrt(centres[1:]) * np.sqrt(centres[:-1]) if scale == 'log' else (centres[1:] + centres[:-1]) / 2
    return np.concatenate([centres[:1], between, centres[-1:]])


def _magnitudes(name: str, values: ArrayLike) -> np.ndarray:
    message = f'{name} must be a list of one or more real numbers, none of them negative or NaN.'
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(message) from error
    if array.dtype.kind not in 'iuf' or array.ndim != 1 or array.size == 0 or not (array >= 0).all():
        raise ValueError(message)
    return array.astype(float)
