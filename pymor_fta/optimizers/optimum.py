"""The optimal control at one parameter: by the quickest method, and under feedback where that one is in doubt."""

import numpy as np

from pymor_fta.optimizers.coupled_limits import SplitProblem
from pymor_fta.optimizers.least_squares import (
    ExcessiveGainError,
    ExplicitLeastSquares,
    IterativeLeastSquares,
    Stationary,
    minimize,
)
from pymor_fta.optimizers.proposal import Proposal, feasible_control
from pymor_fta.optimizers.riccati import ClosedLoopOptimum, RiccatiLeastSquares, is_affordable
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.trajectory import Trajectory
from pymor_fta.stepping.unit_sweeps import response_of
from pymor_fta.types import EPSILON, ROUNDING, Array, Box, OverflowingError

# With bounds, H is built up to this many entries, since the active sets take many solves.
_MAX_EXPLICIT_ENTRIES = 20_000_000
# If all steps are alike, H takes one sweep. Solving with it then beats an iteration up to this size.
_FEW_STEADY_UNKNOWNS = 500
# Up to this many entries the backward sweep of the outputs is kept, since the certificate needs it too.
_MAX_KEPT_ENTRIES = 2**23
# A result whose relative error may exceed this is computed again under feedback.
_DOUBT = 1e-9
# From this norm of H on, the identity in I + H*H is lost to rounding.
_MAX_GAIN = 1e7


def find_optimum(problem: ControlProblem) -> Proposal:
    """For a cost that needs no `Program`."""
    if problem.cost.has_coupled_limits:
        return _with_coupled_limits(problem)
    has_remedy = is_affordable(problem) and not problem.dynamics.projects
    found, output_sweep, doubt = None, None, np.inf
    with np.errstate(all='ignore'):
        try:
            matrix, output_sweep = _explicit_matrix(problem)
            found, doubt = _without_feedback(problem, matrix, _MAX_GAIN if has_remedy else np.inf)
        except (ExcessiveGainError, OverflowingError):
            if not has_remedy:
                raise
        if has_remedy and (found is None or not doubt <= _DOUBT * _size(problem, found)):
            stable = minimize(RiccatiLeastSquares(problem), problem.box)
            if not doubt < (remaining := stable.last_step + _error_estimate(stable, problem.box)):
                found, doubt = stable, remaining
    assert found is not None
    _check_finite(problem, found)
    closed_loop = found if isinstance(found, ClosedLoopOptimum) else None
    # The bound under feedback needs each entry at its limit, or clear of it.
    reach = ROUNDING * float(np.linalg.norm(found.control)) if closed_loop else 0.0
    control, doubtful = (
        feasible_control(problem, found.control[:, 0], reach),
        not doubt <= _DOUBT * _size(problem, found),
    )
    return Proposal(
        control, problem.metric.coordinates(control), found.multiplier[:, 0], doubtful, closed_loop, output_sweep
    )


def takes_one_sweep(problem: ControlProblem) -> bool:
    """Whether one block sweep gives H to a system that `projects`. Each further sweep may need a space of its own."""
    if problem.cost.has_coupled_limits:
        return False
    few_steady = problem.steady and max(problem.unknowns, len(problem.target)) <= _FEW_STEADY_UNKNOWNS
    return few_steady or (not problem.tracked and problem.outputs <= FEW_OUTPUTS)


def _with_coupled_limits(problem: ControlProblem) -> Proposal:
    split = SplitProblem(problem)
    with np.errstate(all='ignore'):
        found = minimize(least_squares := IterativeLeastSquares(split, np.inf), split.box)
    _check_finite(problem, found)
    control, observation = split.control(found.control[:, 0]), found.multiplier[: len(problem.target), 0].copy()
    size = float(np.linalg.norm(found.control)) + problem.norm(observation)
    doubt = _error_estimate(found, split.box) + EPSILON * (problem.norm(problem.offset) + least_squares.gain * size)
    return Proposal(control, problem.metric.coordinates(control), observation, not doubt <= _DOUBT * size)


def _check_finite(problem: ControlProblem, found: Stationary) -> None:
    if not (np.isfinite(found.control).all() and np.isfinite(found.multiplier).all()):
        raise OverflowingError(f'The control overflows at mu = {problem.mu}. Check A for stability, and the weights.')


def _without_feedback(problem: ControlProblem, matrix: Array | None, max_gain: float) -> tuple[Stationary, float]:
    """The minimiser, and an estimate of its error, with the rounding that the size of H and d stands for."""
    least_squares: ExplicitLeastSquares | IterativeLeastSquares
    if matrix is None:
        least_squares = IterativeLeastSquares(problem, max_gain)
    else:
        least_squares = ExplicitLeastSquares(matrix, problem.offset, problem.weigh, max_gain)
    found = minimize(least_squares, problem.box)
    miss = least_squares.observation(found.control) - found.multiplier
    rounding = EPSILON * (problem.norm(problem.offset) + least_squares.gain * _size(problem, found))
    return found, _error_estimate(found, problem.box) + problem.norm(miss) + rounding


def _explicit_matrix(problem: ControlProblem) -> tuple[Array | None, Trajectory | None]:
    """H, where that is cheaper than iterating on sweeps, and the backward sweep that gave it, if it is small."""
    dual = problem.dual
    if not problem.tracked and problem.outputs <= FEW_OUTPUTS:
        if dual.size * dual.steps * problem.outputs > _MAX_KEPT_ENTRIES:
            return problem.gradient(*problem.output_data()).T, None
        sweep = dual.run(*problem.output_data(), transposed=True)
        return problem.metric.gradient(dual.B.T.apply_steps(sweep.means)).T, sweep
    unknowns, rows = problem.unknowns, len(problem.target)
    for_limits = problem.box is not None and unknowns * max(rows, dual.size, unknowns) <= _MAX_EXPLICIT_ENTRIES
    if unknowns <= FEW_OUTPUTS and (for_limits or dual.system.small) and not dual.projects:
        return problem.apply(np.eye(unknowns)), None

    if for_limits or (
        problem.steady and (dual.system.small or dual.projects) and max(unknowns, rows) <= _FEW_STEADY_UNKNOWNS
    ):
        pairings = response_of(problem).T.reshape(dual.steps, problem.metric.inputs, rows) / dual.widths[:, None, None]
        return problem.metric.gradient(pairings).T, None
    return None, None


def _size(problem: ControlProblem, found: Stationary) -> float:
    return float(np.linalg.norm(found.control)) + problem.norm(found.multiplier)


def _error_estimate(found: Stationary, box: Box | None) -> float:
    """The root of twice what a projected gradient step would gain. It only decides on a second try."""
    control, gradient = found.control[:, 0], found.gradient[:, 0]
    step = control - np.clip(-gradient, *box or (-np.inf, np.inf))
    return float(np.sqrt(abs(step @ (2 * (control + gradient) - step))))
