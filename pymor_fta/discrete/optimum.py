"""The optimal control at one parameter: by the quickest method, and under feedback where that one is in doubt."""

from dataclasses import dataclass

import numpy as np

from pymor_fta.discrete.cost import FEW_OUTPUTS
from pymor_fta.discrete.gap.formula import control_gap
from pymor_fta.discrete.many_inputs.coupled_limits import SplitProblem
from pymor_fta.discrete.optimizers import (
    ExcessiveGainError,
    ExplicitLeastSquares,
    IterativeLeastSquares,
    Stationary,
    minimize,
)
from pymor_fta.discrete.problem import Candidate, ControlProblem
from pymor_fta.discrete.riccati import ClosedLoopOptimum, RiccatiLeastSquares, is_affordable
from pymor_fta.types import EPSILON, ROUNDING, Array, OverflowingError

# With bounds, H is built up to this many entries, since the active sets take many solves.
_MAX_EXPLICIT_ENTRIES = 20_000_000
# A result whose relative error may exceed this is computed again under feedback.
_DOUBT = 1e-9
# From this norm of H on, the identity in I + H*H is lost to rounding.
_MAX_GAIN = 1e7


@dataclass(frozen=True, eq=False)
class ClosedLoopCandidate(Candidate):
    """A control that was found under feedback."""

    optimum: ClosedLoopOptimum


def find_optimum(problem: ControlProblem) -> Candidate:
    if problem.cost.has_coupled_limits:
        return _with_coupled_limits(problem)
    has_remedy = problem.dual is problem.dynamics and is_affordable(problem)
    found, doubt = None, np.inf
    with np.errstate(all='ignore'):
        try:
            found, doubt = _without_feedback(problem, _MAX_GAIN if has_remedy else np.inf)
        except (ExcessiveGainError, OverflowingError):
            if not has_remedy:
                raise
        if has_remedy and (found is None or not doubt <= _DOUBT * _size(problem, found)):
            stable = minimize(RiccatiLeastSquares(problem), problem.box)
            if not doubt < (remaining := stable.last_step + _control_gap(problem, stable)):
                found, doubt = stable, remaining
    assert found is not None
    _check_finite(problem, found)
    # The bound under feedback needs each entry at its limit, or clear of it.
    reach = ROUNDING * float(np.linalg.norm(found.control)) if isinstance(found, ClosedLoopOptimum) else 0.0
    control = problem.feasible_control(found.control[:, 0], reach)
    fields = control, problem.metric.coordinates(control), found.multiplier[:, 0]
    doubtful = not doubt <= _DOUBT * _size(problem, found)
    if isinstance(found, ClosedLoopOptimum):
        return ClosedLoopCandidate(*fields, found, doubtful=doubtful)
    return Candidate(*fields, doubtful=doubtful)


def _with_coupled_limits(problem: ControlProblem) -> Candidate:
    split = SplitProblem(problem)
    with np.errstate(all='ignore'):
        found = minimize(least_squares := IterativeLeastSquares(split, np.inf), split.box)
    _check_finite(problem, found)
    control, size = split.control(found.control[:, 0]), float(np.linalg.norm(found.control))
    observation = found.multiplier[: len(problem.target), 0].copy()
    size += problem.norm(observation)
    doubt = control_gap(found.control[:, 0], found.gradient[:, 0], split.box)
    doubt += EPSILON * (problem.norm(problem.offset) + least_squares.gain * size)
    return Candidate(control, problem.metric.coordinates(control), observation, doubtful=not doubt <= _DOUBT * size)


def _check_finite(problem: ControlProblem, found: Stationary) -> None:
    if not (np.isfinite(found.control).all() and np.isfinite(found.multiplier).all()):
        raise OverflowingError(f'The control overflows at mu = {problem.mu}. Check A for stability, and the weights.')


def _without_feedback(problem: ControlProblem, max_gain: float) -> tuple[Stationary, float]:
    """The minimiser, and an estimate of its error: its gap, and the rounding that the size of H and d stands for."""
    matrix = _explicit_matrix(problem)
    least_squares: ExplicitLeastSquares | IterativeLeastSquares
    if matrix is None:
        least_squares = IterativeLeastSquares(problem, max_gain)
    else:
        least_squares = ExplicitLeastSquares(matrix, problem.offset, problem.weigh, max_gain)
    found = minimize(least_squares, problem.box)
    miss = least_squares.observation(found.control) - found.multiplier
    rounding = EPSILON * (problem.norm(problem.offset) + least_squares.gain * _size(problem, found))
    return found, _control_gap(problem, found) + problem.norm(miss) + rounding


def _explicit_matrix(problem: ControlProblem) -> Array | None:
    """H, where that is cheaper than iterating on sweeps."""
    if not problem.tracked and problem.outputs <= FEW_OUTPUTS:
        return problem.final_response
    small = problem.unknowns <= FEW_OUTPUTS and problem.dynamics.system.small
    entries = problem.unknowns * max(len(problem.target), problem.dynamics.size, problem.unknowns)
    if small or (problem.box is not None and entries <= _MAX_EXPLICIT_ENTRIES):
        return problem.apply(np.eye(problem.unknowns))
    return None


def _size(problem: ControlProblem, found: Stationary) -> float:
    return float(np.linalg.norm(found.control)) + problem.norm(found.multiplier)


def _control_gap(problem: ControlProblem, found: Stationary) -> float:
    return control_gap(found.control[:, 0], found.gradient[:, 0], problem.box)
