"""Pictures of states and adjoints on a mesh."""

from collections.abc import Sequence
from copy import copy
from os import PathLike
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.models.posing.arguments import as_numbers
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.problems.elements import LinearElements

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_PANELS = 5
_MAX_PANELS = 12


class MeshVisualizer:
    """Draws the values at the nodes that a state begins with; in 3D, their slice at z = 1/2.

    `size` is that of the state, if it holds more than those.
    """

    def __init__(self, elements: LinearElements, time_grid: TimeGrid, size: int | None = None):
        mesh = elements.mesh
        self._is_slice = mesh.dim() == 3
        nodes, triangles = np.unique(
            elements.facets_in_plane(2, 0.5) if self._is_slice else mesh.t, return_inverse=True
        )
        self._points = mesh.p[:2, nodes]
        self._triangles = triangles.T.astype(np.int32)
        self._is_free = np.isin(nodes, elements.free)
        self._unknowns = np.searchsorted(elements.free, nodes[self._is_free])
        self._dim = size or len(elements.free)
        self.times = time_grid.points

    def on_grid(self, time_grid: TimeGrid) -> Self:
        """For the same system on another grid.

        :meta private:
        """
        other = copy(self)
        other.times = time_grid.points
        return other

    def __repr__(self) -> str:
        return f'MeshVisualizer({len(self._triangles)} triangles)'

    def visualize(
        self,
        U: VectorArray,
        *,
        times: Sequence[float] | None = None,
        title: str | None = None,
        filename: str | PathLike[str] | None = None,
        ax: 'Axes | Sequence[Axes] | None' = None,
    ) -> 'Figure':
        """Draw a row of panels with one colour bar, and return the Matplotlib figure.

        Parameters
        ----------
        U
            A trajectory of K + 1 states or adjoints, or up to twelve single vectors.
        times
            For a trajectory, up to twelve times. Each panel shows the nearest point of the time grid.
            The default is five, from the start to the end.
        title
            Plain text above the panels.
        filename
            Save the figure there, in the format of its suffix, instead of leaving it open in pyplot.
        ax
            Matplotlib axes of one figure to draw in, one for each panel. Without `times` they share the time evenly,
            and a single one shows the final time. Their figure stays open.
        """
        if not isinstance(U, VectorArray):
            raise ValueError(f'U must be a VectorArray, such as the result of solve, not {type(U).__name__}.')
        if U.dim != self._dim:
            raise ValueError(
                f'U has dimension {U.dim}, but the states have {self._dim}. Reconstruct a reduced solution first.'
            )
        axes = None if ax is None else _as_axes(ax)
        if axes is not None and times is None and len(U) == len(self.times):
            times = np.linspace(self.times[-1], self.times[0], len(axes))[::-1].tolist()
        indices, captions = self._panels(len(U), times)
        if axes is not None and len(axes) != len(indices):
            raise ValueError(f'ax must hold one axes for each of the {len(indices)} panels, but holds {len(axes)}.')
        values = np.zeros((len(indices), self._points.shape[1]))
        values[:, self._is_free] = U[indices].dofs(self._unknowns).T
        if not np.isfinite(values).all():
            raise ValueError('U holds values that are not finite.')

        from matplotlib import pyplot

        if axes is None:
            figure = pyplot.figure(figsize=(2.4 * len(indices) + 1.3, 2.9 + 0.3 * bool(title)), layout='compressed')
            if filename is not None:
                pyplot.close(figure)
            axes = list(figure.subplots(1, len(indices), sharey=True, squeeze=False)[0])
        else:
            figure = cast('Figure', axes[0].get_figure(root=True))
        self._draw(axes, values, captions)
        if title and ax is None:
            figure.suptitle(title, parse_math=False)
        elif title:
            axes[0].set_title(', '.join(filter(None, [title, captions[0]])), parse_math=False)
        if filename is not None:
            figure.savefig(filename, dpi=150, bbox_inches='tight')
        return figure

    def _panels(self, count: int, times: Sequence[float] | None) -> tuple[list[int], list[str]]:
        """Which of `count` vectors to draw, and their captions."""
        if count == len(self.times):
            indices = self._time_indices(times)
            return indices, [f't = {self.times[k]:.4g}' for k in indices]
        if times is not None:
            raise ValueError(f'times needs a trajectory of {len(self.times)} vectors, but U has {count}.')
        if not 1 <= count <= _MAX_PANELS:
            raise ValueError(
                f'U must have {len(self.times)} vectors (a trajectory) or 1 to {_MAX_PANELS}, not {count}.'
            )
        return list(range(count)), [f'vector {k}' if count > 1 else '' for k in range(count)]

    def _time_indices(self, times: Sequence[float] | None) -> list[int]:
        if times is None:
            return sorted({round(k) for k in np.linspace(0, len(self.times) - 1, _DEFAULT_PANELS)})
        first, last = self.times[0], self.times[-1]
        wanted = np.atleast_1d(as_numbers(times, 'times'))
        if wanted.ndim != 1 or not 1 <= len(wanted) <= _MAX_PANELS or not np.all((first <= wanted) & (wanted <= last)):
            raise ValueError(f'times must be 1 to {_MAX_PANELS} numbers from {first:g} to {last:g}.')
        return [int(np.abs(self.times - time).argmin()) for time in wanted]

    def _draw(self, axes: list['Axes'], values: np.ndarray, captions: list[str]) -> None:
        from matplotlib.colors import Normalize
        from matplotlib.tri import Triangulation

        # One scale for all panels; centred on zero unless the values have essentially one sign.
        low, high = min(values.min(), 0.0), max(values.max(), 0.0)
        if min(-low, high) > 0.02 * (high - low):
            norm, colours = Normalize(-max(-low, high), max(-low, high)), 'RdBu_r'
        else:
            norm, colours = Normalize(low, high if high > low else 1.0), 'viridis'

        triangulation = Triangulation(self._points[0], self._points[1], self._triangles)
        for ax, field, caption in zip(axes, values, captions, strict=True):
            image = ax.tripcolor(triangulation, field, shading='gouraud', norm=norm, cmap=colours, rasterized=True)
            ax.set(title=caption, aspect='equal', xlim=(0, 1), ylim=(0, 1), xticks=(0, 0.5, 1), yticks=(0, 0.5, 1))
        axes[0].figure.colorbar(image, ax=axes, label='slice at z = 0.5' if self._is_slice else '')


def _as_axes(ax: object) -> list['Axes']:
    from matplotlib.axes import Axes

    axes: list[Any] = list(ax.flat if isinstance(ax, np.ndarray) else ax if isinstance(ax, list | tuple) else [ax])
    if not (axes and all(isinstance(one, Axes) and one.figure is axes[0].figure for one in axes)):
        raise ValueError('ax must be Matplotlib axes, or several of one figure.')
    return axes
