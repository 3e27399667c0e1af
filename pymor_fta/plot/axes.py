"""Axes, their labels, and values that a logarithmic axis cannot show."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    from matplotlib import pyplot

    if not isinstance(ax, pyplot.Axes | None):
        raise ValueError(f'ax must be Matplotlib axes or None, not {type(ax).__name__}.')
    return pyplot.subplots(layout='constrained')[1] if ax is None else ax


def labelled(ax: Axes, xlabel: str, ylabel: str, *, legend: Literal['best', 'lower right'] = 'best') -> Axes:
    """Label the axes and the curves. Names may be a user's, so a dollar sign in them is no formula."""
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize='small', loc=legend).get_texts():
            text.set_parse_math(False)
    return ax


def log_curve(ax: Axes, x: ArrayLike, y: ArrayLike, label: str | None, **style: Any) -> None:
    """A curve on a logarithmic y axis, with triangles on the edges for infinity and zero."""
    x, y = np.asarray(x, dtype=float), saturated(y)
    ax.set_yscale('log')
    (line,) = ax.plot(x, np.where(fits_log_axis(y), y, np.nan), label=label, **style)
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


def log_range(values: np.ndarray) -> tuple[float, float]:
    shown = values[fits_log_axis(values)]
    return (shown.min(), shown.max()) if shown.size else (1.0, 1.0)


def fits_log_axis(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > 0)


def saturated(values: ArrayLike) -> np.ndarray:
    """Zero or infinity in place of values so extreme that the ticks of a logarithmic axis overflow."""
    values = np.asarray(values, dtype=float)
    return np.select([values < 1e-100, values > 1e100], [0, np.inf], values)


def relative_bound(bound: float, norm: float) -> float:
    """It is zero for a bound of zero, and else infinite for a `norm` of zero."""
    return bound and (bound / norm if norm else np.inf)
