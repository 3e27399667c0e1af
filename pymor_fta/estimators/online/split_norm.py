"""The split norm: each term of A weighs its own part of a residual.

Let V = Σ V_q with semidefinite parts, and −vᵀA v ≥ Σ β_q ‖v‖²_{V_q} − ω ‖v‖²_E.
Then the energy bound holds, for z = V⁻¹r, with

    Σ ‖z‖²_{V_q} / β_q    in place of    ‖r‖²_{V′} / α.

The *relief* of a part is α / β_q. There are several valid sets of β_q, and each step takes the best one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymor_fta.types import Array


@dataclass(frozen=True, eq=False)
class RowParts:
    """Each row of a factor belongs to one part, and the rows of part q give ‖z‖_{V_q}."""

    index: Array
    """The part of each row."""
    tail: float
    """What the rows of any part may lack of its square, as a share of the sum of squares of all rows."""

    def sums(self, squares: Array) -> Array:
        """The sums over the parts, up to the last that has rows, of `squares` of the shape (steps, rows)."""
        return squares @ self._members

    @cached_property
    def _members(self) -> Array:
        return (self.index[:, None] == np.arange(self.index.max(initial=0) + 1)).astype(float)

    def best(self, choices: Array, sums: Array) -> Array:
        """For each step and part, its relief in the one of the `choices` that suits the `sums` best.

        `choices` has the shape (steps, choices, parts). The reliefs cover the tail.
        """
        choices = (choices + self.tail * choices.sum(axis=2, keepdims=True))[:, :, : sums.shape[1]]
        return choices[np.arange(len(choices)), np.einsum('kcq,kq->kc', choices, sums).argmin(axis=1)]

    def reliefs(self, choices: Array, squares: Array) -> Array:
        """The `best` reliefs for the `squares` of the rows, for each step and row."""
        return self.best(choices, self.sums(squares))[:, self.index]
