"""The constant input that holds the outputs at their targets. A cost that weighs u against it leaves no offset."""

import numpy as np
from scipy.linalg import block_diag, null_space, solve_triangular

from pymor_fta.feedback.realization import Realization
from pymor_fta.feedback.steady_filter import SteadyFilter
from pymor_fta.linalg.matrices import symmetric_part
from pymor_fta.optimizers.least_distance import LeastDistance
from pymor_fta.stepping.control_metric import weight_root
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import EPSILON, Array, Box, Matrix

# Among inputs that meet the targets equally well, the cheapest counts with this share of the least gain.
_TIE = 1e-6
# Below these shares, a singular value or the steady change of an output is taken for zero.
_RANK, _UNMOVED = 1e-10, 1e-8
# Against this share of a sum's terms, its rounding is still far below those.
_CANCELLED = 1e-5


class SteadyInput:
    """Of all steady states within the bounds of the control, it takes that with the least misses in the `problem`.

    The steady states are an affine space with the coordinates s, in which those misses have the Hessian I.
    """

    def __init__(self, plant: Realization, kalman: SteadyFilter, problem: ControlProblem, output_noise: Array) -> None:
        inputs = plant.B.shape[1]
        # States count from the start, which holds whatever the system conserves.
        forcing = plant.forcing + (plant.A @ plant.start - plant.start) @ np.eye(1, plant.forcing.shape[1])
        by_loads, by_outputs = kalman.settled(np.hstack([plant.B, forcing]))
        # A steady state X v + Y y has to have the outputs y. The unknowns (v, y) are scaled to like effects on that.
        states = np.hstack([by_loads[:, :inputs], by_outputs])
        defects = (plant.C @ states - np.eye(len(plant.C), states.shape[1], inputs)) / output_noise[:, None]
        lengths = np.linalg.norm(defects[:, :inputs], axis=0)
        units = np.append(1 / np.where(lengths > _RANK * lengths.max(), lengths, lengths.max() or 1), output_noise)
        space = units[:, None] * null_space(defects * units, _RANK)
        loaded = plant.C @ by_loads[:, inputs:] / output_noise[:, None]
        base = -units[:, None] * np.linalg.lstsq(defects * units, loaded, _RANK)[0]
        base_states = states @ base + by_loads[:, inputs:] + plant.start @ np.eye(1, forcing.shape[1])

        seen = np.vstack([plant.C, plant.tracker])
        moved, sizes = seen @ states @ space, np.abs(seen) @ np.abs(states) @ np.abs(space)
        passing = np.abs(seen) @ (np.abs(plant.B) + np.abs(plant.A @ plant.B)) @ np.abs(space[:inputs])
        # Some outputs, such as velocities, are the same in all steady states.
        moved *= (np.linalg.norm(moved, axis=1) > _UNMOVED * np.linalg.norm(sizes + passing, axis=1))[:, None]
        weights = [_root_on(problem.final_weight, moved[: len(plant.C)]) * problem.cost.penalises_final]
        if problem.tracked:
            root = _root_on(problem.tracking_weight.first, moved[len(plant.C) :])
            weights.append(np.sqrt(problem.grid.widths.sum()) * root)
        weight = block_diag(*weights)
        misses, turn, least = _with_null_space(weight @ moved, np.abs(weight) @ np.abs(moved))

        controls, root = space[:inputs] @ turn, np.linalg.inv(problem.metric.unit_inputs(0))
        root *= _TIE * least / (np.linalg.norm(root @ controls) or 1.0)
        rows = np.vstack([misses, root @ controls, _TIE**1.5 * least * np.eye(len(turn))])
        # Householder's method is accurate row by row if the large ones come first.
        order = np.argsort(-np.linalg.norm(rows, axis=1))
        orthogonal, factor = np.linalg.qr(rows[order])
        of_misses, of_efforts, _ = np.hsplit(orthogonal[np.argsort(order)].T, np.cumsum([len(misses), inputs]))
        self.rows, self._base = solve_triangular(factor, controls.T, trans='T').T, base[:inputs]
        self._of_targets, self._of_wish = of_misses @ weight, of_efforts @ root
        self._of_drive = -self._of_targets @ (seen @ base_states) - self._of_wish @ self._base
        self._solver = LeastDistance(self.rows)

    def __call__(self, targets: Array, drive: Array, wish: Array, bounds: Box | None) -> Array:
        """For each column: of the final and the tracked `targets`, of the `drive`, and of the control's own target."""
        point = self._of_targets.dot(targets) + self._of_drive.dot(drive) + self._of_wish.dot(wish)
        steady = self.rows.dot(point) + self._base.dot(drive)
        if bounds is None:
            return steady
        room, last, found = np.array(bounds) - steady, None, None
        for k in np.flatnonzero(((room[0] > 0) | (room[1] < 0)).any(axis=0)):
            if last is None or not np.array_equal(room[:, :, k], last):
                found = self._solver.solve(*(last := room[:, :, k]))
            if found is not None:
                # From far outside, the sum has no digits left for an input at its bound.
                at_bounds = [found[1] < 0, found[1] > 0], [side[:, k] for side in bounds]
                steady[:, k] = np.select(*at_bounds, steady[:, k] + self.rows.dot(found[0]))
        return np.clip(steady, *bounds)


def _root_on(weight: Matrix, changes: Array) -> Array:
    """Few rows whose squares add up to those of the `weight`, up to a constant, as outputs vary by the `changes`."""
    basis = np.eye(len(changes)) if len(changes) <= FEW_OUTPUTS else np.linalg.qr(changes)[0]
    weighted = (weight @ basis).T
    return weight_root(symmetric_part(weighted @ basis)).T @ weighted


def _with_null_space(misses: Array, sizes: Array) -> tuple[Array, Array, float]:
    """`misses` in coordinates whose last columns are its null space, those coordinates, and its least gain elsewhere.

    The rank is found with all rows alike, so that outputs in small units count. But a row that has cancelled against
    the `sizes` of its summands, as the difference of two like sensors does, is not scaled up to show its rounding.
    """
    lengths = np.linalg.norm(np.maximum(np.abs(misses), _CANCELLED * sizes), axis=1, keepdims=True)
    values, turn = np.linalg.svd(misses / np.where(lengths > 0, lengths, 1))[1:]
    rank, turned = int((values > _UNMOVED).sum()), misses @ turn.T
    turned[:, rank:] = 0
    gains = np.linalg.svd(turned[:, :rank], compute_uv=False)
    return turned, turn.T, float(max(gains[-1], EPSILON * gains[0])) if rank else 1.0
