"""No control moves the start. So inside the first exact step, a hard limit may give way, as little as can be."""

import numpy as np

from pymor_fta.optimizers.program import Program, ProgramData
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.types import Array

# The search for the least excess halves its interval so often.
_BISECTIONS = 14


def optimum_from_any_start(program: Program, data: ProgramData) -> tuple[Proposal | None, bool]:
    """The minimiser, or None. The flag tells whether the limits inside the first step had to give way."""
    if (proposal := program.optimum(data)) is not None or program.between is None:
        return proposal, False
    rows, offset = program.first_rows, data.offset[program.problem.observed :]
    # An output that starts beyond its limit may stay as far out.
    least = _excess(data, rows[:1], offset[rows[:1]])
    if least.any() and (proposal := program.optimum(_widened(data, rows, least))) is not None:
        return proposal, True
    if (proposal := program.optimum(without_first_step(program, data))) is None:
        return None, False
    most = np.maximum(_excess(data, rows, offset[rows] + program.rows[rows] @ proposal.control.T.ravel()), least)
    for _ in range(_BISECTIONS):
        if (closer := program.optimum(_widened(data, rows, middle := (least + most) / 2))) is None:
            least = middle
        else:
            proposal, most = closer, middle
    return proposal, True


def without_first_step(program: Program, data: ProgramData) -> ProgramData:
    """Without limits inside the first step."""
    return data if program.between is None else _widened(data, program.first_rows, np.full((2, 1), np.inf))


def _excess(data: ProgramData, rows: Array, values: Array) -> Array:
    """By how much each output is below its lower limit in the `rows`, and above its upper one."""
    return np.maximum([data.lower[rows] - values, values - data.upper[rows]], 0).max(axis=1)


def _widened(data: ProgramData, rows: Array, excess: Array) -> ProgramData:
    lower, upper = data.lower.copy(), data.upper.copy()
    lower[rows] -= excess[0]
    upper[rows] += excess[1]
    lower[rows[0]], upper[rows[0]] = -np.inf, np.inf
    return data._replace(lower=lower, upper=upper)
