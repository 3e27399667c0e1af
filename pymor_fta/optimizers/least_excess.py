"""No control moves the start. So inside the first exact step, a hard limit may give way, as little as can be."""

import numpy as np

from pymor_fta.optimizers.program import Program, ProgramData
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.types import Array

# The search for the least excess halves its interval so often.
_BISECTIONS = 14


def optimum_from_any_start(program: Program, data: ProgramData) -> tuple[Proposal | None, Array | bool]:
    """The minimiser or None, and which limits gave way inside the first step: a row of lower ones, and one of upper."""
    if (proposal := program.optimum(data)) is not None or program.between is None:
        return proposal, False
    rows, offset = program.first_rows, data.offset[program.problem.observed :]
    # An output that starts beyond its limit may stay as far out.
    least = _excess(data, rows[:1], offset[rows[:1]])
    if least.any() and (proposal := program.optimum(_widened(data, rows, least))) is not None:
        return proposal, least > 0
    if (proposal := program.optimum(without_first_step(program, data))) is None:
        return None, False
    # Each limit is drawn back in turn, first those that the start keeps. One that cannot be frees no other.
    allowed = np.full(least.shape, np.inf)
    for entry in zip(*np.unravel_index(np.argsort(least > 0, axis=None, kind='stable'), least.shape), strict=True):
        reached = _excess(data, rows, offset[rows] + program.rows[rows] @ proposal.control.T.ravel())[entry]
        low, high, allowed[entry] = least[entry], max(reached, least[entry]), least[entry]
        for _ in range(_BISECTIONS):
            if low == high:
                break
            if (closer := program.optimum(_widened(data, rows, allowed))) is None:
                low = allowed[entry]
            else:
                proposal, high = closer, allowed[entry]
            allowed[entry] = (low + high) / 2
        allowed[entry] = high
    return proposal, allowed > 0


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
