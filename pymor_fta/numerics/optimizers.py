"""Minimisers of ½‖Hv + d‖² + ½‖v‖² over a box. The first norm is weighted, and the second is Euclidean."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from pymor_fta.numerics.types import Array

_TOLERANCE = 1e-12

Box = tuple[Array, Array]


class LeastSquares(Protocol):
    """The map H with its adjoint, the offset d, and the weight of the observations. All act on blocks of columns."""

    @property
    def unknowns(self) -> int: ...

    @property
    def offset(self) -> Array: ...

    def weigh(self, observations: Array) -> Array: ...

    def apply(self, controls: Array) -> Array: ...

    def adjoint(self, multipliers: Array) -> Array: ...


class ExplicitLeastSquares:
    """A problem whose H is at hand as a matrix."""

    def __init__(self, matrix: Array, offset: Array, weigh: Callable[[Array], Array]) -> None:
        self.matrix, self.weighted = matrix, weigh(matrix)
        self.unknowns, self.offset, self.weigh = matrix.shape[1], offset, weigh

    def apply(self, controls: Array) -> Array:
        return self.matrix @ controls

    def adjoint(self, multipliers: Array) -> Array:
        return self.weighted.T @ multipliers


def minimize(problem: LeastSquares, box: Box | None) -> tuple[Array, Array]:
    """The minimiser and its multiplier Hv + d, as columns. The caller's gap says how good they are."""
    start = np.zeros((problem.unknowns, 1))
    if box is None:
        return _minimize_free(problem, start, slice(None))
    return _semismooth_newton(problem, box[0][:, None], box[1][:, None])


def _semismooth_newton(problem: LeastSquares, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Newton's method on the dual, which is strongly convex, so an exact line search makes it converge globally."""
    control = np.clip(0, lower, upper)
    free = (lower < upper).ravel()
    multiplier = gradient = None
    for _ in range(100 + 10 * problem.unknowns):
        control, target = _minimize_free(problem, control, free)
        target_gradient = problem.adjoint(target)
        projected = np.clip(-target_gradient, lower, upper)
        unchanged = np.array_equal(_inactive(target_gradient, lower, upper), free)
        if unchanged and np.array_equal(projected[~free], control[~free]):
            break
        if np.linalg.norm(projected - control) <= _TOLERANCE * np.linalg.norm(control):
            break
        if multiplier is None or gradient is None:
            multiplier, gradient = target, target_gradient
        else:
            step, change = target - multiplier, target_gradient - gradient
            length = _step_length(problem, multiplier, step, gradient, change, (lower, upper))
            if not length:
                break
            multiplier, gradient = multiplier + length * step, gradient + length * change
        control, free = np.clip(-gradient, lower, upper), _inactive(gradient, lower, upper)
    return np.clip(control, lower, upper), target


def _inactive(gradient: Array, lower: Array, upper: Array) -> Array:
    return ((lower < -gradient) & (-gradient < upper)).ravel()


def _step_length(
    problem: LeastSquares, multiplier: Array, step: Array, gradient: Array, change: Array, box: Box
) -> float:
    weighted = problem.weigh(step)
    initial, curvature = np.vdot(weighted, multiplier - problem.offset), np.vdot(weighted, step)

    def slope(length: float) -> float:
        return float(initial + length * curvature - np.vdot(change, np.clip(-gradient - length * change, *box)))

    if slope(1) <= 0:
        return 1.0
    return brentq(slope, 0, 1, xtol=1e-300, rtol=1e-12, disp=False) if slope(0) < 0 else 0.0


def _minimize_free(problem: LeastSquares, control: Array, free: Array | slice) -> tuple[Array, Array]:
    """Minimise over the `free` entries, and keep the others as they are in `control`."""
    if isinstance(problem, ExplicitLeastSquares):
        return _solve_directly(problem, control.copy(), free)
    return _conjugate_gradients(problem, control.copy(), free)


def _solve_directly(problem: ExplicitLeastSquares, control: Array, free: Array | slice) -> tuple[Array, Array]:
    # Both forms update control and multiplier by increments. Recomputing one from the other would amplify rounding
    # by ‖H‖, and the second pass wins back what the normal equations lose.
    matrix, weighted = problem.matrix[:, free], problem.weighted[:, free]
    control[free] = 0
    observation = problem.offset + problem.apply(control)
    rows, columns = matrix.shape
    if columns < rows:
        hessian = np.eye(columns) + matrix.T @ weighted
        for _ in range(2):
            step = -_solve(hessian, control[free] + weighted.T @ observation)
            control[free] += step
            observation = observation + matrix @ step
        return control, observation
    hessian = np.eye(rows) + matrix @ weighted.T
    multiplier = np.zeros_like(observation)
    for _ in range(2):
        change = _solve(hessian, observation - multiplier)
        step = -weighted.T @ change
        control[free] += step
        multiplier, observation = multiplier + change, observation + matrix @ step
    return control, multiplier


def _solve(matrix: Array, rhs: Array) -> Array:
    try:
        return np.linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        # Beside a huge H of low rank, the identity is lost to rounding.
        return np.linalg.lstsq(matrix, rhs)[0]


def _conjugate_gradients(problem: LeastSquares, control: Array, free: Array | slice) -> tuple[Array, Array]:
    """CG on I + H*H. Keeping the residuals orthogonal costs little beside a sweep, and saves most of the steps."""
    multiplier = problem.offset + problem.apply(control) if control.any() else problem.offset
    residual = -(control + problem.adjoint(multiplier))[free]
    history = np.zeros((len(residual), 0))
    direction, previous = np.zeros_like(control), np.inf
    for _ in range(len(residual)):
        size = float(np.linalg.norm(residual))
        if size <= _TOLERANCE * np.linalg.norm(control):
            break
        history = np.hstack([history, residual / size])
        direction[free] = residual + (size / previous) ** 2 * direction[free]
        image = problem.apply(direction)
        curved = (direction + problem.adjoint(image))[free]
        length = size**2 / np.vdot(direction[free], curved)
        control, multiplier = control + length * direction, multiplier + length * image
        residual, previous = residual - length * curved, size
        residual -= history @ (history.T @ residual)
    return control, multiplier
