"""Controls and outputs over time."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymor_fta.algorithms.adaptive import AdaptiveControlModel
from pymor_fta.feedback.loop import ClosedLoop
from pymor_fta.models.arguments import as_signal
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.solution import ControlSolution
from pymor_fta.plot.axes import axes_or_new, is_integer_within, labelled, log_curve, relative_bound
from pymor_fta.types import MuLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

Limits = tuple[ArrayLike | None, ArrayLike | None]

# Matplotlib's default cycle has this many colours.
_COLOURS = 10
_MAX_CURVES = 200


def control(solution: ControlSolution, limits: Limits | None = None, ax: Axes | None = None) -> Axes:
    """Plot each input of a `ControlSolution` over time, or 200 evenly spaced ones if there are more.

    `limits` is `(lower, upper)`, such as `model.control_bounds`. Each is `None`, a number, or an array of shape (m)
    or (m, K). Infinite limits are not drawn.

    >>> from pymor_fta.problems import cookie3d
    >>> control(cookie3d(8).fom.optimize({'mu': [1, 1]}), limits=(0, None)).get_ylabel()
    'control'
    """
    curves = [] if limits is None else _limit_curves(limits, solution.control.shape)
    return _signals(
        axes_or_new(ax), solution.times, solution.control, ('input', 'control'), {'limits': curves}, marker='.'
    )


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
    targets = {'target': [] if loop.targets is None else [loop.targets]}
    panels = [(loop.times, loop.outputs, ('output', 'output'), targets)]
    for times, values, names, limits in (
        (loop.ends, loop.limited_outputs, ('limited output', 'limited output'), loop.output_limits),
        (loop.times, loop.control, ('input', 'control'), loop.control_bounds),
    ):
        if values is not None:
            curves = [] if limits is None else _limit_curves(limits, values.shape)
            panels.append((times, values, names, {'limits': curves}))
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
    values, terminal, tracked = _outputs_and_targets(model, solution.control, mu)
    count = len(values)
    if indices is None:
        indices = [round(index) for index in np.linspace(0, count - 1, min(count, _COLOURS))]
    elif not (_length(indices) and all(is_integer_within(index, 0, count - 1) for index in indices)):
        raise ValueError(f'indices must be a list of integers from 0 to {count - 1}, not {indices!r}.')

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
        if any(np.isfinite(curve).any() for curve in curves):
            ax.plot([], [], '--', linewidth=1, color='grey', label=label)
    return labelled(ax, 'time', names[1] if len(shown) == count else f'{names[1]} ({len(shown)} of {count})')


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


def _limit_curves(limits: Limits, shape: tuple[int, int]) -> list[np.ndarray]:
    """The limits that are given, as arrays (m, K) with NaN where they are infinite."""
    if not isinstance(limits, tuple | list | np.ndarray) or _length(limits) != 2:
        raise ValueError(f'limits must be a pair (lower, upper), not {limits!r}.')
    sides = [as_signal(side, 'limits', *shape, infinite=True) for side in limits if side is not None]
    return [np.where(np.isfinite(side), side, np.nan) for side in sides]


def _length(value: object) -> int:
    """Zero for what has none, such as a generator or an array without dimensions."""
    return len(value) if isinstance(value, Sized) and np.iterable(value) else 0
