"""The data of a program that change from one window of a receding horizon to the next."""

from typing import NamedTuple, Self

import numpy as np

from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.discrete.limits.program import flat_limits, limit_tables
from pymor_fta.discrete.optimizers import Box
from pymor_fta.types import Array


class WindowData(NamedTuple):
    step: int
    """The first step of the window."""
    times: Array
    target: Array
    """For all rows of the observation."""
    target_sizes: Array
    """Of what was added up in the target."""
    limits: Box
    """For all rows of the program."""
    previous: Array | None

    @classmethod
    def of(cls, problem: LimitedProblem, step: int = 0) -> Self:
        """The `problem`'s own."""
        cost, grid = problem.cost, problem.dynamics.system.grid
        limits, previous = flat_limits(limit_tables(cost)), None if cost.rates is None else cost.rates.previous
        sizes = np.zeros(len(problem.target))
        sizes[: problem.observed] = problem.target_sizes[:, 0]
        return cls(step, grid.stages, problem.target[:, 0], sizes, limits, previous)
