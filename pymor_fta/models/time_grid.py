"""Time grids."""

from numbers import Integral, Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pymor.core.base import ImmutableObject

from pymor_fta.linalg.actions import real_matrix
from pymor_fta.types import EPSILON, Array

MAX_STEPS = 1_000_000


class TimeGrid(ImmutableObject):
    """The points t₀ < … < t_K of a θ-scheme: implicit Euler for θ = 1, and Crank–Nicolson for θ = ½.

    Parameters
    ----------
    points
        K + 1 increasing times.
    theta
        A number from ½ to 1.

    Attributes
    ----------
    steps
        The number K of steps.
    widths
        The K step widths τ. They are made equal if only the rounding of the points tells them apart.
    stages
        The K times t_{k−1} + θτ_k at which coefficients and controls are taken.
    ends
        The K times t_k at which limits on outputs hold.

    Examples
    --------
    >>> TimeGrid.uniform(1, 4, theta=0.5).stages
    array([0.125, 0.375, 0.625, 0.875])
    """

    def __init__(self, points: ArrayLike, theta: float = 1.0) -> None:
        times = real_matrix(points, 'points')
        if times.ndim != 1 or not 2 <= len(times) <= MAX_STEPS + 1:
            raise ValueError(f'points must be a list of 2 to {MAX_STEPS + 1} times, but has the shape {times.shape}.')
        widths = np.diff(times)
        if not (widths > 0).all():
            k = int(np.argmin(widths > 0))
            raise ValueError(f'points must increase strictly, but {times[k + 1]:g} follows {times[k]:g}.')
        if not (isinstance(theta, Real) and 0.5 <= float(theta) <= 1):
            raise ValueError(f'theta must lie between 0.5 and 1, where the scheme is stable, but is {theta!r}.')
        # Widths that differ only by the rounding of the points share one step matrix.
        if np.ptp(widths) <= min(4 * EPSILON * np.abs(times).max(), 1e-11 * widths[0]):
            widths[:] = (times[-1] - times[0]) / len(widths)
        self.points: Array = times
        self.widths: Array = widths
        self.theta: float = float(theta)
        self.stages: Array = times[1:] - (1 - self.theta) * widths
        self.ends: Array = times[1:]
        self.steps: int = len(widths)
        for array in (self.points, self.widths, self.stages, self.ends):
            array.setflags(write=False)

    @classmethod
    def uniform(cls, final: float, steps: int, theta: float = 1.0) -> Self:
        """`steps` equal steps from 0 to `final`."""
        return cls.graded(final, steps, 1, theta)

    @classmethod
    def graded(cls, final: float, steps: int, grading: float = 2, theta: float = 1.0) -> Self:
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
        return f'<TimeGrid: {self.steps} steps from {self.points[0]:g} to {self.points[-1]:g}, theta={self.theta:g}>'
