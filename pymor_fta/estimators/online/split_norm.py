"""The split norm: each term of A weighs its own part of a residual.

Let V = Σ V_q with semidefinite parts, and −vᵀA v ≥ Σ β_q ‖v‖²_{V_q} − ω ‖v‖²_E.
Then the energy bound holds, for z = V⁻¹r, with

    Σ ‖z‖²_{V_q} / β_q    in place of    ‖r‖²_{V′} / α.

The *relief* of a part is α / β_q. There are several valid sets of β_q, and each step takes the best one.
"""

from dataclasses import dataclass

import numpy as np

from pymor_fta.types import Array


@dataclass(frozen=True, eq=False)
class RowParts:
    """Each row of a factor belongs to one part, and the rows of part q give ‖z‖_{V_q}."""

    index: Array
    """The part of each row."""
    tail: float
    """What the rows of any part may lack of its square, as a share of the sum of squares of all rows."""

    def reliefs(self, choices: Array, squares: Array) -> Array:
        """For each step and row, its relief in the one of the `choices` that suits the `squares` of the rows best.

        `choices` has the shape (steps, choices, parts), and `squares` (steps, rows). The reliefs cover the tail.
        """
        choices = choices + self.tail * choices.sum(axis=2, keepdims=True)
        part_squares = squares @ (self.index[:, None] == np.arange(choices.shape[2]))
        best = np.einsum('kcq,kq->kc', choices, part_squares).argmin(axis=1)
        return choices[np.arange(len(choices)), best][:, self.index]
