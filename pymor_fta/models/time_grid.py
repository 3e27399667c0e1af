"""Time grids."""

from numbers import Integral, Real
from typing import Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pymor.core.base import ImmutableObject

from pymor_fta.linalg.actions import real_matrix
from pymor_fta.types import EPSILON, Array

MAX_STEPS = 1_000_000
Theta: TypeAlias = float | Literal['exact'] | None


class TimeGrid(ImmutableObject):
    """The points t₀ < … < t_K, and how the steps between them are taken. The control is constant in each.

    Parameters
    ----------
    points
        K + 1 increasing times.
    theta
        'exact' solves the differential equation in each step, with its coefficients held at the middle of the step.
        A number from ½ to 1 gives a θ-scheme: implicit Euler for 1, and Crank–Nicolson for ½. With None, a system takes
        exact steps if it can, and else implicit Euler. Its own `time_grid.theta` says which.

    Attributes
    ----------
    steps
        The number K of steps.
    widths
        The K step widths τ. They are made equal if only the rounding of the points tells them apart.
    stages
        The K times t_{k−1} + θτ_k of the controls, the targets and the weights. In exact steps those are the ends.
    ends
        The K times t_k.

    Examples
    --------
    >>> TimeGrid.uniform(1, 4, theta=0.5).stages
    array([0.125, 0.375, 0.625, 0.875])
    """

    def __init__(self, points: ArrayLike, theta: Theta = None) -> None:
        times = real_matrix(points, 'points')
        if times.ndim != 1 or not 2 <= len(times) <= MAX_STEPS + 1:
            raise ValueError(f'points must be a list of 2 to {MAX_STEPS + 1} times, but has the shape {times.shape}.')
        widths = np.diff(times)
        if not (widths > 0).all():
            k = int(np.argmin(widths > 0))
            raise ValueError(f'points must increase strictly, but {times[k + 1]:g} follows {times[k]:g}.')
        self.exact = isinstance(theta, str) and theta == 'exact'
        """:meta private:"""
        if not (theta is None or self.exact or (isinstance(theta, Real) and 0.5 <= float(theta) <= 1)):
            raise ValueError(
                f"theta must lie between 0.5 and 1, where the scheme is stable, or be 'exact', but is {theta!r}."
            )
        # Widths that differ only by the rounding of the points share one step matrix.
        if np.ptp(widths) <= min(4 * EPSILON * np.abs(times).max(), 1e-11 * widths[0]):
            widths[:] = (times[-1] - times[0]) / len(widths)
        self.points: Array = times
        self.widths: Array = widths
        self.implicitness = 1.0 if theta is None or self.exact else float(theta)
        """:meta private:"""
        self.theta: Theta = theta if theta is None or self.exact else self.implicitness
        self.stages: Array = times[1:] - (1 - self.implicitness) * widths
        self._held_at: Array = times[1:] - widths / 2 if self.exact else self.stages
        self.ends: Array = times[1:]
        self.steps: int = len(widths)
        for array in (self.points, self.widths, self.stages, self.ends, self._held_at):
            array.setflags(write=False)
        self._chosen = theta is not None
        self._period: float | None = None

    @property
    def held_at(self) -> Array:
        """The K times at which the system's coefficients are taken: the middles of exact steps, and else the stages."""
        return self._held_at

    @property
    def chosen(self) -> bool:
        """False if no `theta` was given. Each system that gets such a grid then decides anew."""
        return self._chosen

    @property
    def sampled(self) -> bool:
        """Whether it is the grid of a sampled system, whose steps have no other width than its period."""
        return self._period is not None

    def subdivided(self, parts: int, theta: Theta, held_alike: bool = False) -> Self:
        """With each step cut into equal `parts`. If they are `held_alike`, those take the coefficients of their step.

        :meta private:
        """
        positions = np.arange(parts * self.steps + 1) / parts
        grid = type(self)(np.interp(positions, np.arange(self.steps + 1), self.points), theta)
        if held_alike:
            grid._held_at = self._held_at.repeat(parts)  # noqa: SLF001
        return grid

    def settled(self, theta: Theta, chosen: bool = False, period: float | None = None) -> Self:
        """The same points with the `theta` that a model takes for them. A sampled one gives its exact `period` too.

        :meta private:
        """
        grid = type(self)(self.points, theta)
        grid._chosen, grid._period = chosen, period  # noqa: SLF001
        if period is not None:
            if not (theta == 1 and np.allclose(grid.widths, period, 1e-9, 0)):
                raise ValueError(
                    f'A sampled system takes only steps of its period {period}, and no theta, but the time_grid is '
                    f'{self!r}. Give TimeGrid.uniform(steps * period, steps).'
                )
            # Any other width would change the system.
            grid.widths.setflags(write=True)
            grid.widths[:] = period
            grid.widths.setflags(write=False)
        return grid

    def with_(self, new_type: type | None = None, **kwargs: object) -> Self:
        """A copy with other arguments, as in pyMOR."""
        return super().with_(new_type, **({} if self.chosen else {'theta': None}) | kwargs)

    @classmethod
    def uniform(cls, final: float, steps: int, theta: Theta = None) -> Self:
        """`steps` equal steps from 0 to `final`."""
        return cls.graded(final, steps, 1, theta)

    @classmethod
    def graded(cls, final: float, steps: int, grading: float = 2, theta: Theta = None) -> Self:
        """The points t_k = final (1 − (1 − k/K)^grading), which crowd at the end, where controls are steep."""
        if isinstance(steps, bool) or not isinstance(steps, Integral) or not 1 <= int(steps) <= MAX_STEPS:
            raise ValueError(f'steps must be a whole number from 1 to {MAX_STEPS}, but is {steps!r}.')
        for name, value in (('final', final), ('grading', grading)):
            if not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise ValueError(f'{name} must be a positive finite number, but is {value!r}.')
        if grading == 1:
            return cls(np.linspace(0, final, steps + 1), theta)
        return cls(final * (1 - np.linspace(1, 0, steps + 1) ** grading), theta)

    def __repr__(self) -> str:
        theta = f'{self.theta:g}' if isinstance(self.theta, float) else repr(self.theta)
        return f'<TimeGrid: {self.steps} steps from {self.points[0]:g} to {self.points[-1]:g}, theta={theta}>'
