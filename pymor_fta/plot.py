"""Plots of controls, outputs and error bounds.

Each function draws on the Matplotlib axes `ax`, or on a new pyplot figure, and returns the axes. `closed_loop` draws
several, and takes a figure.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from pymor.parameters.base import Mu, ParameterSpace

from pymor_fta.algorithms.adaptive import AdaptiveControlModel
from pymor_fta.algorithms.results import Reduction
from pymor_fta.discrete.gap.bounds import ErrorBounds
from pymor_fta.feedback.loop import ClosedLoop
from pymor_fta.models.arguments import as_signal, parse_mu
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.problem import ScaledParameterSpace, points_of
from pymor_fta.models.solution import ControlSolution
from pymor_fta.types import MuLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

__all__ = ['bound_map', 'closed_loop', 'control', 'convergence', 'errors', 'outputs']

Limits = tuple[ArrayLike | None, ArrayLike | None]
_Model: TypeAlias = OptimalControlModel | AdaptiveControlModel

# Matplotlib's default cycle has this many colours.
_COLOURS = 10
_MAX_SAMPLES, _MAX_CURVES = 200, 200


def control(solution: ControlSolution, limits: Limits | None = None, ax: Axes | None = None) -> Axes:
    """Plot each input of a `ControlSolution` over time, or 200 evenly spaced ones if there are more.

    `limits` is `(lower, upper)`, such as `model.control_bounds`. Each is `None`, a number, or an array of shape (m)
    or (m, K). Infinite limits are not drawn.

    >>> from pymor_fta.problems import cookie3d
    >>> control(cookie3d(8).fom.optimize({'mu': [1, 1]}), limits=(0, None)).get_ylabel()
    'control'
    """
    curves = [] if limits is None else _limit_curves(limits, solution.control.shape)
    return _signals(_axes(ax), solution.times, solution.control, ('input', 'control'), {'limits': curves}, marker='.')


def closed_loop(loop: ClosedLoop, figure: FigureBase | None = None) -> list[Axes]:
    """Plot a result of `pymor_fta.closed_loop` over time, on a new figure or in an empty one. It returns the axes.

    They show the outputs with their targets and noisy measurements, the limited outputs if there are any, the controls
    with their limits, and the bound on each window's control against its norm.

    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2], [1, 1], [1, 0.5], time_grid=fta.TimeGrid.uniform(2, 20))
    >>> fom = fta.OptimalControlModel(system, control_weight=0.01, tracking=fta.Tracking(1))
    >>> [ax.get_ylabel() for ax in closed_loop(fta.closed_loop(fta.Controller(fom, horizon=5), fom))]
    ['output', 'control', 'relative bound']
    """
    from matplotlib import pyplot
    from matplotlib.figure import FigureBase

    if not isinstance(loop, ClosedLoop):
        raise ValueError(f'loop must be a result of pymor_fta.closed_loop, not a {type(loop).__name__}.')
    if not isinstance(figure, FigureBase | None):
        raise ValueError(f'figure must be a Matplotlib figure or None, not {type(figure).__name__}.')
    panels = [(loop.outputs, ('output', 'output'), {'target': [] if loop.targets is None else [loop.targets]})]
    for values, names, limits in (
        (loop.limited_outputs, ('limited output', 'limited output'), loop.output_limits),
        (loop.control, ('input', 'control'), loop.control_bounds),
    ):
        if values is not None:
            panels.append((values, names, {'limits': [] if limits is None else _limit_curves(limits, values.shape)}))
    figure = pyplot.figure(figsize=(7, 2 + 2 * len(panels)), layout='constrained') if figure is None else figure
    axes = list(figure.subplots(len(panels) + 1, sharex=True))
    if len(loop.outputs) <= _COLOURS and (loop.measurements != loop.outputs).any():
        axes[0].plot(loop.times, loop.measurements.T, '.', color='silver', markersize=3)[0].set_label('measured')
    for ax, (values, names, references) in zip(axes[:-1], panels, strict=True):
        _signals(ax, loop.times, values, names, references).set_xlabel('')
    pairs = zip(loop.bounds, loop.control_norms, strict=True)
    with np.errstate(divide='ignore'):
        relative = [bounds.control and np.divide(bounds.control, norm) for bounds, norm in pairs]
    _log_curve(axes[-1], loop.times, relative, None, color='black')
    _finish(axes[-1], 'time', 'relative bound')
    return axes


def outputs(
    model: _Model,
    solution: ControlSolution,
    mu: MuLike,
    ax: Axes | None = None,
    *,
    indices: Sequence[int] | None = None,
) -> Axes:
    """Plot the outputs that the control of `solution` drives in `model`, with their terminal and tracking targets.

    `indices` selects outputs. By default all are drawn, or ten evenly spaced ones if there are more.
    A tracking target is drawn if it is one for the outputs, unless `model` is a reduced one that compresses them.

    >>> from pymor_fta.problems import cookie3d
    >>> fom, mu = cookie3d(8).fom, {'mu': [1, 1]}
    >>> outputs(fom, fom.optimize(mu), mu).get_ylabel()
    'output'
    """
    model = model.fom if isinstance(model, AdaptiveControlModel) else model
    values, terminal, tracked = _outputs_and_targets(model, solution.control, mu)
    count = len(values)
    if indices is None:
        indices = [round(index) for index in np.linspace(0, count - 1, min(count, _COLOURS))]
    elif not (np.iterable(indices) and len(indices) and all(_is_integer(index, 0, count - 1) for index in indices)):
        raise ValueError(f'indices must be a list of integers from 0 to {count - 1}, not {indices!r}.')

    ax = _axes(ax)
    times = model.system.time_grid.points
    for index in indices:
        (line,) = ax.plot(times, values[index], label=f'output {index}')
        if terminal is not None:
            ax.plot(times[-1], terminal[index], 'o', fillstyle='none', color=line.get_color())
        if tracked is not None:
            ax.plot(solution.times, tracked[index], '--', linewidth=1, color=line.get_color())
    if terminal is not None:
        ax.plot([], [], 'o', fillstyle='none', color='grey', label='terminal target')
    if tracked is not None:
        ax.plot([], [], '--', linewidth=1, color='grey', label='tracking target')
    return _finish(ax, 'time', 'output' if len(indices) == count else f'output ({len(indices)} of {count})')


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
    ax = _axes(ax)
    _log_curve(ax, sizes, [step.max_bound for step in history], 'largest bound', marker='o', color='black')
    for name in dict.fromkeys(name for step in history for name in step.parts):
        if any(step.parts.get(name, 0) > 1e-3 * step.tolerance for step in history):
            _log_curve(ax, sizes, [step.parts.get(name, np.nan) for step in history], name, marker='.', linewidth=1)
    _log_curve(ax, sizes, [step.tolerance for step in history], 'tolerance', linestyle=':', color='grey')
    ax.locator_params(axis='x', integer=True)
    return _finish(ax, 'basis vectors', 'bound at the worst parameter')


def errors(errors: ArrayLike, bounds: ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot `bounds` against the true `errors`, both of shape (N). A bound holds if it lies above the diagonal.

    What a logarithmic axis cannot show, zero or infinity, is marked on its edge.

    >>> errors([1e-7, 1e-6], [1e-5, float('inf')]).get_ylabel()
    'bound'
    """
    pairs = [_magnitudes('errors', errors), _magnitudes('bounds', bounds)]
    if len(pairs[0]) != len(pairs[1]):
        raise ValueError(f'errors and bounds must have the same length, not {len(pairs[0])} and {len(pairs[1])}.')

    points = _saturate(pairs)
    low, high = _log_range(points)
    edges = (low / 3, high * 3)
    inside = _fits_log_axis(points).all(axis=0)
    ax = _axes(ax)
    ax.loglog(edges, edges, color='grey', linewidth=1, label='bound = error')
    (line,) = ax.plot(*points[:, inside], 'o', markersize=4)
    if not inside.all():
        clipped = np.clip(points[:, ~inside], *edges)
        ax.plot(*clipped, 'x', color=line.get_color(), clip_on=False, label='zero or infinite')
    ax.set(xlim=edges, ylim=edges)
    return _finish(ax, 'true error', 'bound')


def bound_map(
    rom: _Model,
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
    if not _is_integer(samples, 2, _MAX_SAMPLES):
        raise ValueError(f'samples must be an integer from 2 to {_MAX_SAMPLES}, not {samples!r}.')
    chosen = _components(parameter_space, components)
    fixed = None if mu is None else parse_mu(parameter_space.parameters, mu)
    ax = None if ax is None else _axes(ax)  # A wrong one is refused before the solves.
    grids, bounds = _relative_bounds(rom, parameter_space, list(chosen.values()), fixed, samples)

    ax = _axes(ax)
    labels, quantity = list(chosen), 'relative control bound'
    scales = ['log' if name in getattr(parameter_space, 'logarithmic', ()) else 'linear' for name, _ in chosen.values()]
    _set_scale(ax, 'x', scales[0], grids[0])
    if len(chosen) == 1:
        _log_curve(ax, grids[0], bounds, None, marker='.')
        return _finish(ax, labels[0], quantity)

    from matplotlib.colors import ListedColormap, LogNorm

    _set_scale(ax, 'y', scales[1], grids[1])
    # Each sample is the centre of its cell in the scale of the axis.
    edges = [_cell_edges(grid, scale) for grid, scale in zip(grids, scales, strict=True)]
    low, high = _log_range(bounds)
    low, high = (low, high) if high > 2 * low else (low / 2, high * 2)
    image = ax.pcolormesh(*edges, np.ma.masked_invalid(np.maximum(bounds, low)).T, norm=LogNorm(low, high))
    if np.isfinite(bounds).any():
        ax.figure.colorbar(image, ax=ax, label=quantity)
    if np.isinf(bounds).any():
        ax.pcolormesh(*edges, np.where(np.isinf(bounds), 0, np.nan).T, cmap=ListedColormap(['lightgrey']))
        ax.plot([], [], 's', color='lightgrey', markeredgecolor='grey', label='infinite bound')
    return _finish(ax, *labels)


def _signals(
    ax: Axes,
    times: np.ndarray,
    values: np.ndarray,
    names: tuple[str, str],
    references: dict[str, list[np.ndarray]],
    **style: Any,
) -> Axes:
    """The rows of `values`, each with its rows of the `references` as dashes. The `names` label a row and the axis."""
    count = len(values)
    shown = np.linspace(0, count - 1, min(count, _MAX_CURVES)).round().astype(int)
    for position, index in enumerate(shown):
        (line,) = ax.plot(times, values[index], label=f'{names[0]} {index}' if position < _COLOURS else None, **style)
        for curve in chain(*references.values()):
            if np.isfinite(curve[index]).any():
                ax.plot(times, curve[index], '--', linewidth=1, color=line.get_color())
    for label, curves in references.items():
        if np.isfinite(curves).any():
            ax.plot([], [], '--', linewidth=1, color='grey', label=label)
    return _finish(ax, 'time', names[1] if len(shown) == count else f'{names[1]} ({len(shown)} of {count})')


def _outputs_and_targets(
    model: OptimalControlModel, control: np.ndarray, mu: MuLike
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    terminal, tracked = model.targets(mu)
    if model.tracking is not None and model.tracking.operator is not None:
        tracked = None
    outputs = model.system.output(mu, input=control)
    # A reduced model with many outputs works with their coordinates in a basis.
    basis = getattr(model, 'output_basis', None)
    return outputs if basis is None else basis @ outputs, terminal, tracked


def _set_scale(ax: Axes, axis: str, scale: str, values: np.ndarray) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set(**{f'{axis}scale': scale})
    if scale == 'log' and values[-1] < 100 * values[0]:
        # On a short range, Matplotlib's labels of the minor ticks run into each other.
        ticks = getattr(ax, f'{axis}axis')
        ticks.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter='{x:g}', minor_formatter=NullFormatter())


def _components(space: ParameterSpace, labels: Sequence[str] | str | None) -> dict[str, tuple[str, int]]:
    """The parameter and the index that each label stands for."""
    known = {
        name if size == 1 else f'{name}[{index}]': (name, index)
        for name, size in space.parameters.items()
        for index in range(size)
        if space.ranges[name][0] < space.ranges[name][1]
    }
    labels = list(known)[:2] if labels is None else [labels] if isinstance(labels, str) else labels
    are_known = isinstance(labels, Sequence) and all(isinstance(label, str) and label in known for label in labels)
    if not are_known or not 1 <= len(set(labels)) == len(labels) <= 2:
        raise ValueError(f'components must be one or two of those that vary, {list(known)}, not {labels!r}.')
    return {label: known[label] for label in labels}


def _relative_bounds(
    rom: _Model, space: ParameterSpace, components: list[tuple[str, int]], fixed: Mu | None, samples: int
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
            bound = cast(ErrorBounds, solution.bounds).control
            with np.errstate(divide='ignore'):
                bounds[position] = bound and np.divide(bound, solution.control_norm)
    return grids, _saturate(bounds)


def _cell_edges(centres: np.ndarray, scale: str) -> np.ndarray:
    between = np.sqrt(centres[1:]) * np.sqrt(centres[:-1]) if scale == 'log' else (centres[1:] + centres[:-1]) / 2
    return np.concatenate([centres[:1], between, centres[-1:]])


def _limit_curves(limits: Limits, shape: tuple[int, int]) -> list[np.ndarray]:
    """The limits that are given, as arrays (m, K) with NaN where they are infinite."""
    if not isinstance(limits, tuple | list | np.ndarray) or len(limits) != 2:
        raise ValueError(f'limits must be a pair (lower, upper), not {limits!r}.')
    sides = [as_signal(side, 'limits', *shape, infinite=True) for side in limits if side is not None]
    return [np.where(np.isfinite(side), side, np.nan) for side in sides]


def _magnitudes(name: str, values: ArrayLike) -> np.ndarray:
    message = f'{name} must be a list of one or more real numbers, none of them negative or NaN.'
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(message) from error
    if array.dtype.kind not in 'iuf' or array.ndim != 1 or array.size == 0 or not (array >= 0).all():
        raise ValueError(message)
    return array.astype(float)


def _is_integer(value: object, low: int, high: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high


def _saturate(values: ArrayLike) -> np.ndarray:
    """Zero or infinity in place of values so extreme that the ticks of a logarithmic axis overflow."""
    values = np.asarray(values, dtype=float)
    return np.select([values < 1e-100, values > 1e100], [0, np.inf], values)


def _fits_log_axis(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > 0)


def _log_range(values: np.ndarray) -> tuple[float, float]:
    shown = values[_fits_log_axis(values)]
    return (shown.min(), shown.max()) if shown.size else (1.0, 1.0)


def _log_curve(ax: Axes, x: ArrayLike, y: ArrayLike, label: str | None, **style: Any) -> None:
    """A curve on a logarithmic y axis, with triangles on the edges for infinity and zero."""
    x, y = np.asarray(x, dtype=float), _saturate(y)
    ax.set_yscale('log')
    (line,) = ax.plot(x, np.where(_fits_log_axis(y), y, np.nan), label=label, **style)
    for value, edge, marker, name in ((np.inf, 1, '^', 'infinite'), (0, 0, 'v', 'zero')):
        if (off := x[y == value]).size:
            is_new = name not in ax.get_legend_handles_labels()[1]
            ax.plot(
                off,
                np.full(off.size, edge),
                marker,
                color=line.get_color(),
                transform=ax.get_xaxis_transform(),
                clip_on=False,
                label=name if is_new else None,
            )


def _axes(ax: Axes | None) -> Axes:
    from matplotlib import pyplot

    if not isinstance(ax, pyplot.Axes | None):
        raise ValueError(f'ax must be Matplotlib axes or None, not {type(ax).__name__}.')
    return pyplot.subplots(layout='constrained')[1] if ax is None else ax


def _finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label the axes and the curves. Names may be a user's, so a dollar sign in them is no formula."""
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize='small').get_texts():
            text.set_parse_math(False)
    return ax
