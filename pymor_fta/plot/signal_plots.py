"""Controls and outputs over time."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from typing import TYPE_CHECKING

import numpy as np

from pymor_fta.algorithms.adaptive import AdaptiveControlModel
from pymor_fta.feedback.loop import ClosedLoop
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.arguments import as_signal, check_count
from pymor_fta.models.posing.limits import as_pair
from pymor_fta.models.solution import ControlSolution
from pymor_fta.plot.axes import axes_or_new, labelled, log_curve, relative_bound
from pymor_fta.types import Array, LimitsLike, MuLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

# Matplotlib's default cycle has this many colours.
_COLOURS = 10
_MAX_CURVES = 200


def control(solution: ControlSolution, limits: LimitsLike = None, ax: Axes | None = None) -> Axes:
    """Plot each input of a `ControlSolution` over time, or 200 evenly spaced ones if there are more.

    `limits` is `(lower, upper)`, such as `model.control_bounds`. Each is `None`, a number, or an array of shape (m)
    or (m, K). Infinite limits are not drawn.

    >>> from pymor_fta.problems import cookie3d
    >>> control(cookie3d(8).fom.optimize({'mu': [1, 1]}), limits=(0, None)).get_ylabel()
    'control'
    """
    curves = _limit_curves(limits, solution.control.shape)
    return _signals(axes_or_new(ax), solution.times, solution.control, ('input', 'control', 'limits'), curves, '.')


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
    targets = [] if loop.targets is None else [loop.targets]
    panels = [(loop.times, loop.outputs, ('output', 'output', 'target'), targets)]
    if (limited := loop.limited_outputs) is not None:
        limits = _limit_curves(loop.output_limits, limited.shape)
        panels.append((loop.ends, limited, ('limited output', 'limited output', 'limits'), limits))
    limits = _limit_curves(loop.control_bounds, loop.control.shape)
    panels.append((loop.times, loop.control, ('input', 'control', 'limits'), limits))
    figure = pyplot.figure(figsize=(7, 2 + 2 * len(panels)), layout='constrained') if figure is None else figure
    axes = list(figure.subplots(len(panels) + 1, sharex=True))
    if len(loop.outputs) <= _COLOURS and (loop.measurements != loop.outputs).any():
        axes[0].plot(loop.times, loop.measurements.T, '.', color='silver', markersize=3)[0].set_label('measured')
    for ax, panel in zip(axes[:-1], panels, strict=True):
        _signals(ax, *panel).set_xlabel('')
    pairs = zip(loop.bounds, loop.control_norms, strict=True)
    relative = [relative_bound(bounds.control, float(norm)) for bounds, norm in pairs]
    log_curve(axes[-1], loop.times, relative, None, color='black')
    labelled(axes[-1], 'time', 'relative bound')
    return axes


def outputs(
    model: OptimalControlModel | AdaptiveControlModel,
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
    terminal, tracked = model.targets(mu)
    if model.tracking is not None and model.tracking.operator is not None:
        tracked = None
    values = model.system.output(mu, input=solution.control)
    # A reduced model with many outputs works with their coordinates in a basis.
    if (basis := getattr(model, 'output_basis', None)) is not None:
        values = basis @ values
    count = len(values)
    if indices is None:
        indices = _evenly_spaced(count, _COLOURS)
    elif not (isinstance(indices, Sized) and np.iterable(indices) and len(indices)):
        raise ValueError(f'indices must be a list of integers from 0 to {count - 1}, not {indices!r}.')
    indices = [check_count('each of the indices', index, 0, count - 1) for index in indices]

    ax = axes_or_new(ax)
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
    return labelled(ax, 'time', 'output' if len(indices) == count else f'output ({len(indices)} of {count})')


def _signals(
    ax: Axes, times: Array, values: Array, names: tuple[str, str, str], dashes: list[Array], marker: str | None = None
) -> Axes:
    """The rows of `values`, each with its rows of the `dashes`. The `names` label a row, the axis and the dashes."""
    row_name, quantity, dashes_name = names
    count = len(values)
    shown = _evenly_spaced(count, _MAX_CURVES)
    for position, index in enumerate(shown):
        label = f'{row_name} {index}' if position < _COLOURS else None
        (line,) = ax.plot(times, values[index], label=label, marker=marker)
        for curve in dashes:
            if np.isfinite(curve[index]).any():
                ax.plot(times, curve[index], '--', linewidth=1, color=line.get_color())
    if np.isfinite(np.array(dashes)).any():
        ax.plot([], [], '--', linewidth=1, color='grey', label=dashes_name)
    return labelled(ax, 'time', quantity if len(shown) == count else f'{quantity} ({len(shown)} of {count})')


def _evenly_spaced(count: int, most: int) -> list[int]:
    return [round(index) for index in np.linspace(0, count - 1, min(count, most))]


def _limit_curves(limits: LimitsLike, shape: tuple[int, int]) -> list[Array]:
    """The limits that are given, as arrays (m, K) with NaN where they are infinite."""
    if limits is None:
        return []
    sides = [as_signal(side, 'limits', *shape, infinite=True) for side in as_pair(limits, 'limits') if side is not None]
    return [np.where(np.isfinite(side), side, np.nan) for side in sides]
