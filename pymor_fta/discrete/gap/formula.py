"""The duality gap, from which every bound of the library follows.

For a feasible control û and any multiplier λ̂, with e = û − u* and s = H*λ̂,

    ‖e‖² + ‖He‖² + ‖λ̂ − λ*‖² ≤ g(s) + ‖Hû + d − λ̂‖²,    g(s) = ⟨û − c, (û − c) + 2(c + s)⟩,    c = clip(−s).
"""

from dataclasses import dataclass

import numpy as np

from pymor_fta.discrete.optimizers import Box
from pymor_fta.types import Array

# The least relative size of any bound: below it, the rounding errors of the solves are as large as the bound.
ROUND_OFF = 1e-10


def control_gap(control: Array, gradient: Array, box: Box | None, blur: Array | float = 0.0) -> float:
    """√g(s) for the control and s = `gradient`. As a difference of squares it would cancel.

    Each entry may be farther from its limit by the `blur`.
    """
    if box is None:
        return float(np.linalg.norm(control + gradient))
    nearest = np.clip(-gradient, *box)
    difference = control - nearest
    pressure = nearest + gradient
    return float(np.sqrt(max(difference @ (difference + 2 * pressure) + 2 * np.sum(blur * np.abs(pressure)), 0)))


@dataclass(frozen=True)
class Gap:
    """The terms of the bound η on the error of a control. A full model has only the first three."""

    control: float
    """√g, from the model's own adjoint."""
    observation: float
    """‖ŷ − λ̂‖ for the observation ŷ of the model's own forward sweep."""
    floor: float
    """What rounding may have changed of ŷ and of the gradient."""
    adjoint_error: float = 0.0
    """η_u ≥ ‖(H − Ĥ)*λ̂‖."""
    primal_error: float = 0.0
    """η_y ≥ ‖Hû + d − ŷ‖."""
    distance: float = np.inf
    """A second bound on (‖û − u*‖² + ‖λ̂ − λ*‖²)^½, measured under feedback. It says nothing of He."""

    @property
    def bound(self) -> float:
        return float(np.hypot(self.control + self.adjoint_error, self.observation + self.primal_error)) + self.floor

    @property
    def control_bound(self) -> float:
        """On the errors of the control and of the multiplier."""
        return float(np.fmin(self.bound, self.distance))
