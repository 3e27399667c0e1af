"""The constant input that holds the outputs at their targets. A cost that weighs u against it leaves no offset."""

import numpy as np
from scipy.linalg import null_space, solve_triangular

from pymor_fta.feedback.realization import Realization
from pymor_fta.feedback.steady_filter import SteadyFilter
from pymor_fta.linalg.bases import gram_root
from pymor_fta.optimizers.least_distance import LeastDistance
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import UNDERFLOW, Array, Box

# Among inputs that meet the targets equally well, this share of weight chooses the cheapest.
_TIE = 1e-10
_RANK = 1e-10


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
        moved, misses = seen @ states @ space, seen @ base_states
        weighted = np.vstack([problem.final_weight @ moved[: len(plant.C)] * problem.cost.penalises_final, moved[:0]])
        if problem.tracked:
            by_path = problem.grid.widths.sum() * (problem.tracking_weight.first @ moved[len(plant.C) :])
            weighted = np.vstack([weighted, by_path])
        hessian, root = moved.T @ weighted, np.linalg.inv(problem.metric.unit_inputs(0))
        efforts, size = root @ space[:inputs], np.abs(hessian.diagonal()).sum() or 1.0
        tie = _TIE * size / (np.vdot(efforts, efforts) + UNDERFLOW) * efforts.T
        factor = gram_root(hessian + tie @ efforts + _TIE**1.5 * size * np.eye(len(hessian)))

        def scaled(block: Array) -> Array:
            return solve_triangular(factor, block, trans='T')

        self._rows, self._base = scaled(space[:inputs].T).T, base[:inputs]
        self._of_targets, self._of_wish = scaled(weighted.T), scaled(tie @ root)
        self._of_drive = -self._of_targets @ misses - self._of_wish @ self._base
        self._solver = LeastDistance(self._rows)

    def __call__(self, targets: Array, drive: Array, wish: Array, bounds: Box | None) -> Array:
        """For each column: of the final and the tracked `targets`, of the `drive`, and of the control's own target."""
        point = self._of_targets.dot(targets) + self._of_drive.dot(drive) + self._of_wish.dot(wish)
        steady = self._rows.dot(point) + self._base.dot(drive)
        if bounds is None:
            return steady
        room, last, change = np.array(bounds) - steady, None, 0.0
        for k in np.flatnonzero(((room[0] > 0) | (room[1] < 0)).any(axis=0)):
            if last is None or not np.array_equal(room[:, :, k], last):
                found = self._solver.solve(*(last := room[:, :, k]))
                change = 0.0 if found is None else self._rows.dot(found[0])
            steady[:, k] += change
        return np.clip(steady, *bounds)
