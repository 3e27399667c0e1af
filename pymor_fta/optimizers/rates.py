"""The rates of a control: their matrix and their weight, and how a control is made to keep their limits exactly."""

import numpy as np
from scipy.linalg import block_diag

from pymor_fta.stepping.control_metric import check_semidefinite
from pymor_fta.stepping.cost import share_of_rates
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import EPSILON, Array, Box, InfeasibleError

# A rate counts as within its limits if it passes them by no more than this share of the input's size in one step.
RATE_TOLERANCE = 1e-12


class Rates:
    """The rates of controls in the layout (K, m). Without a previous control, those of the first step are zero."""

    def __init__(self, problem: ControlProblem, has_previous: bool) -> None:
        assert problem.cost.rates is not None
        grid, inputs, size = problem.grid, problem.metric.inputs, problem.unknowns
        self._widths = grid.widths[:, None]
        self.matrix = (np.eye(size) - np.eye(size, k=-inputs)) / grid.widths.repeat(inputs)[:, None]
        self.matrix[:inputs] *= has_previous
        self.weight: Array | None = None
        """τ_k S_k for all steps, as one matrix."""
        if (weight := problem.cost.rates.weight) is not None:
            table = weight.at(problem.mu, grid.stages)
            check_semidefinite(table, weight.name, False)
            self.weight, self.envelope = (
                block_diag(*(self._widths[:, :, None] * part.stack())) for part in (table, table.magnitude)
            )
            if problem.cost.rates_alone:
                # The metric weighs the sums u_k − u₀ of the rates. The rates keep the rest of their weight.
                sums = np.tril(np.ones((len(grid.widths), 1)) * grid.widths)
                taken = share_of_rates(grid) * sums.T @ (self._widths * sums)
                self.weight -= np.kron(taken, table.matrix(0))
                self.envelope += np.kron(taken, table.magnitude.matrix(0))

    def of(self, control: Array, previous: Array | None) -> Array:
        """Flat, and accurate against themselves, unlike a product with the `matrix`."""
        return (_changes(control, previous) / self._widths).ravel()

    def excess(self, control: Array, limits: Box, previous: Array | None) -> Array:
        """A bound on how far each change of the `control` exceeds what the `limits` allow."""
        (down, up), changes = self._allowed_changes(limits), _changes(control, previous)
        return np.maximum(np.maximum(changes - up, down - changes), 0)

    def breaches(self, control: Array, limits: Box, previous: Array | None) -> Array:
        """Where the `excess` is more than rounding."""
        sizes = np.abs(control if previous is None else np.vstack([previous, control])).max(axis=0)
        return self.excess(control, limits, previous) > RATE_TOLERANCE * sizes

    def repaired(self, control: Array, limits: Box, box: Box, previous: Array | None) -> Array:
        """A nearby control in the `box` that keeps the `limits` exactly, where floating-point numbers can."""
        if not self.excess(control, limits, previous).any():
            return control
        down, up = self._allowed_changes(limits)
        low, high = box[0].copy(), box[1].copy()
        for k in range(len(control) - 1, 0, -1):
            reach = low[k] - up[k], high[k] - down[k]
            low[k - 1], high[k - 1] = np.clip(reach, box[0][k - 1], box[1][k - 1])
        control, last = control.copy(), control[0] if previous is None else previous
        for k, values in enumerate(control):
            least, most = _sum_rounded(last, down[k], np.inf), _sum_rounded(last, up[k], -np.inf)
            last = control[k] = np.clip(np.clip(values, least, most), low[k], high[k])
        return control

    def check_compatible(self, limits: Box, box: Box, previous: Array | None, first_step: int) -> None:
        """Raise if no control in the `box` keeps the `limits`."""
        low, high = (-np.inf, np.inf) if previous is None else (previous, previous)
        for k, (down, up) in enumerate(zip(limits[0] * self._widths, limits[1] * self._widths, strict=True)):
            reach = low + down, high + up
            low, high = np.maximum(reach[0], box[0][k]), np.minimum(reach[1], box[1][k])
            if (crossed := low - high > RATE_TOLERANCE * np.abs(high)).any():
                i = int(np.argmax(crossed))
                raise InfeasibleError(
                    f'rate_limits and control_bounds cannot both be met: in step {first_step + k}, input {i} can only '
                    f'reach [{reach[0][i]:g}, {reach[1][i]:g}], but has to lie in '
                    f'[{box[0][k, i]:g}, {box[1][k, i]:g}]. Widen one of them, or check previous_control.'
                )

    def _allowed_changes(self, limits: Box) -> Box:
        """τ times the limits, drawn in by the rounding of that product and of a change."""
        down, up = (side * self._widths for side in limits)
        return down * (1 + 2 * EPSILON * np.sign(down)), up * (1 - 2 * EPSILON * np.sign(up))


def _changes(control: Array, previous: Array | None) -> Array:
    return control - np.vstack([control[0] if previous is None else previous, control[:-1]])


def _sum_rounded(values: Array, changes: Array, direction: float) -> Array:
    return np.where(changes == 0, values, np.nextafter(values + changes, direction))
