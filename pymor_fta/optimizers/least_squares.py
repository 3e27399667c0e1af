"""Minimisers of ½‖Hv + d‖² + ½‖v‖² over a box. The first norm is weighted, and the second is Euclidean."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.optimize import brentq

from pymor_fta.linalg.blocks import GrowingBlock
from pymor_fta.types import Array, Box

_TOLERANCE = 1e-12
# While the active limits still change, CG lowers its residual only to this share, for at most so many Newton steps.
_ROUGH, _MAX_ROUGH_STEPS = 0.03, 50
# CG keeps up to this many numbers of its residuals, in portions of so many.
_MAX_HISTORY, _HISTORY_PORTION = 2**27, 2**23


class ExcessiveGainError(Exception):
    """H is too large for a method that works with I + H*H."""


@dataclass(frozen=True, eq=False)
class Stationary:
    """A minimiser v over some entries, its multiplier λ = Hv + d and the gradient H*λ, as columns."""

    control: Array
    multiplier: Array
    gradient: Array


Result_co = TypeVar('Result_co', bound=Stationary, covariant=True)


class LeastSquares(Protocol[Result_co]):
    """A method for the problem without limits."""

    unknowns: int

    def weigh(self, observations: Array, /) -> Array: ...

    def minimize(self, control: Array, free: Array, reduction: float = 0.0) -> Result_co:
        """Minimise over the `free` entries, and keep the others as they are in `control`.

        An iteration starts from `control`, and may stop at the share `reduction` of its first residual.
        """


class Sweeps(Protocol):
    """The map H with its adjoint, the offset d, and the weight of the observations. All act on blocks of columns."""

    unknowns: int

    @property
    def offset(self) -> Array: ...

    def weigh(self, observations: Array) -> Array: ...

    def apply(self, controls: Array) -> Array: ...

    def adjoint(self, multipliers: Array) -> Array: ...


def minimize(problem: LeastSquares[Result_co], box: Box | None) -> Result_co:
    """The minimiser in the `box`. The caller's gap says how good it is."""
    if box is None:
        return problem.minimize(np.zeros((problem.unknowns, 1)), np.ones(problem.unknowns, dtype=bool))
    return _semismooth_newton(problem, box[0][:, None], box[1][:, None])


def snapped(control: Array, limits: Box, at_lower: Array, at_upper: Array) -> Array:
    """`control` (m, K) within its `limits`, and exactly at those that the flat masks name.

    The gap grows with the root of the distance to an active limit.
    """
    below, above = (mask.reshape(control.shape[::-1]).T for mask in (at_lower, at_upper))
    return np.where(below, limits[0], np.where(above, limits[1], np.clip(control, *limits)))


def _semismooth_newton(problem: LeastSquares[Result_co], lower: Array, upper: Array) -> Result_co:
    """Newton's method on the dual, which is strongly convex, so an exact line search makes it converge globally."""
    control = np.clip(0, lower, upper)
    free = (lower < upper).ravel()
    multiplier = gradient = None
    rough_steps = _MAX_ROUGH_STEPS if isinstance(problem, IterativeLeastSquares) else 0
    for iteration in range(100 + 10 * problem.unknowns):
        rough = iteration < rough_steps
        target = problem.minimize(control, free, _ROUGH if rough else 0.0)
        projected = np.clip(-target.gradient, lower, upper)
        unchanged = np.array_equal(_inactive(target.gradient, lower, upper), free)
        if unchanged and np.array_equal(projected[~free], target.control[~free]):
            if not rough:
                break
            rough_steps = 0
        if not np.linalg.norm(projected - target.control) > _TOLERANCE * np.linalg.norm(target.control):
            break
        if multiplier is None or gradient is None:
            multiplier, gradient = target.multiplier, target.gradient
        else:
            step, change = target.multiplier - multiplier, target.gradient - gradient
            curvature = float(np.vdot(problem.weigh(step), step))
            length = _step_length(curvature, target.control, gradient, change, (lower, upper))
            if not length:
                if not rough:
                    break
                rough_steps = 0
            multiplier, gradient = multiplier + length * step, gradient + length * change
        # An iteration goes on from the last minimiser, since the gradient amplifies what is left of its error.
        free = _inactive(gradient, lower, upper)
        control = np.where(free[:, None], target.control, np.clip(-gradient, lower, upper))
    return replace(target, control=np.clip(target.control, lower, upper))


def _inactive(gradient: Array, lower: Array, upper: Array) -> Array:
    return ((lower < -gradient) & (-gradient < upper)).ravel()


def _step_length(curvature: float, aim: Array, gradient: Array, change: Array, box: Box) -> float:
    """Where the dual function peaks on the way to the multiplier of the control `aim`.

    The slope is written without the offset d, which is huge for an unstable system and would cancel.
    """

    def slope(length: float) -> float:
        return float((length - 1) * curvature + np.vdot(change, aim - np.clip(-gradient - length * change, *box)))

    if slope(1) <= 0:
        return 1.0
    return brentq(slope, 0, 1, xtol=1e-300, rtol=1e-12, maxiter=500, disp=False) if slope(0) < 0 < slope(1) else 0.0


class ExplicitLeastSquares:
    """Direct solves with H as a `matrix`, whose Frobenius norm `gain` may be at most `max_gain`."""

    def __init__(self, matrix: Array, offset: Array, weigh: Callable[[Array], Array], max_gain: float) -> None:
        self._matrix, self._weighted, self._offset = matrix, weigh(matrix), offset
        self.unknowns, self.weigh = matrix.shape[1], weigh
        self.gain = float(np.sqrt(abs(np.vdot(matrix, self._weighted))))
        if self.gain > max_gain:
            raise ExcessiveGainError
        # With more observations than unknowns, every set of free entries needs a part of this.
        self._hessian = np.eye(self.unknowns) + matrix.T @ self._weighted if self.unknowns < len(matrix) else None

    def observation(self, control: Array) -> Array:
        return self._offset + self._matrix @ control

    def minimize(self, control: Array, free: Array, reduction: float = 0.0) -> Stationary:
        control, multiplier = self._solve(control * ~free[:, None], slice(None) if free.all() else free)
        return Stationary(control, multiplier, self._weighted.T @ multiplier)

    def _solve(self, control: Array, free: Array | slice) -> tuple[Array, Array]:
        # Both forms update control and multiplier by increments. Recomputing one from the other would amplify rounding
        # by ‖H‖, and the second pass wins back what the normal equations lose.
        matrix, weighted = self._matrix[:, free], self._weighted[:, free]
        observation = self.observation(control)
        rows, columns = matrix.shape
        if columns < rows:
            hessian = np.eye(columns) + matrix.T @ weighted if self._hessian is None else self._hessian[free][:, free]
            solve = _solver(hessian)
            for _ in range(2):
                step = -solve(control[free] + weighted.T @ observation)
                control[free] += step
                observation = observation + matrix @ step
            return control, observation
        solve = _solver(np.eye(rows) + matrix @ weighted.T)
        multiplier = np.zeros_like(observation)
        for _ in range(2):
            change = solve(observation - multiplier)
            step = -weighted.T @ change
            control[free] += step
            multiplier, observation = multiplier + change, observation + matrix @ step
        return control, multiplier


def _solver(matrix: Array) -> Callable[[Array], Array]:
    if not (matrix.size and np.isfinite(matrix).all()):
        return lambda rhs: np.full(rhs.shape, np.nan)
    packed, swaps, singular = dgetrf(matrix)
    # Beside a huge H of low rank, the identity is lost to rounding.
    return lambda rhs: np.linalg.lstsq(matrix, rhs)[0] if singular else dgetrs(packed, swaps, rhs)[0]


class IterativeLeastSquares:
    """CG on I + H*H. `gain` is the largest ‖Hv‖ / ‖v‖ so far, and may be at most `max_gain`."""

    def __init__(self, sweeps: Sweeps, max_gain: float) -> None:
        self._sweeps, self._max_gain = sweeps, max_gain
        self.unknowns, self.weigh, self.gain = sweeps.unknowns, sweeps.weigh, 0.0

    def observation(self, control: Array) -> Array:
        return self._sweeps.offset + self._sweeps.apply(control) if control.any() else self._sweeps.offset

    def minimize(self, control: Array, free: Array, reduction: float = 0.0) -> Stationary:
        sweeps, multiplier = self._sweeps, self.observation(control)
        # A product with this is several times as fast as selecting the entries.
        mask = -1.0 * free[:, None]
        residual = mask * (control + sweeps.adjoint(multiplier))
        history, enough = _History(len(residual)), reduction * np.linalg.norm(residual)
        direction, previous = np.zeros_like(control), np.inf
        # Only with all residuals kept does CG end within as many steps as there are unknowns.
        count = int(np.count_nonzero(free))
        for _ in range(count if count * len(residual) <= _MAX_HISTORY else 10 * count):
            size = float(np.linalg.norm(residual))
            if size <= max(enough, _TOLERANCE * np.linalg.norm(control)):
                break
            history.append(residual / size)
            direction = residual + (size / previous) ** 2 * direction
            image = sweeps.apply(direction)
            self._note_gain(direction, image)
            curved = direction + sweeps.adjoint(image)
            length = size**2 / np.vdot(direction, curved)
            # Past this point the steps are noise, and they would grow until they overflow.
            if not 0 < length < 2:
                break
            control, multiplier = control + length * direction, multiplier + length * image
            residual, previous = history.orthogonalised(residual + length * mask * curved), size
        return Stationary(control, multiplier, sweeps.adjoint(multiplier))

    def _note_gain(self, control: Array, image: Array) -> None:
        gain = np.sqrt(abs(np.vdot(image, self.weigh(image)))) / np.linalg.norm(control)
        self.gain = max(self.gain, float(gain))
        if self.gain > self._max_gain:
            raise ExcessiveGainError


class _History:
    """The residuals of CG. Keeping them orthogonal costs little beside a sweep, and saves most of the steps.

    Past the memory limit only the first ones are kept. They span the dominant directions, which rounding brings back.
    """

    def __init__(self, rows: int) -> None:
        self._rows, self._width = rows, max(1, min(64, _HISTORY_PORTION // rows))
        self._portions: list[GrowingBlock] = []
        self._count = 0

    def append(self, column: Array) -> None:
        if self._count * self._rows >= _MAX_HISTORY:
            return
        if not self._count % self._width:
            self._portions.append(GrowingBlock(self._rows, self._width))
        self._portions[-1].append(column)
        self._count += 1

    def orthogonalised(self, column: Array) -> Array:
        for portion in self._portions:
            column -= portion.block @ (portion.block.T @ column)
        return column
