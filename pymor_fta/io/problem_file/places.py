"""The places of a problem that take a value, and the shapes that each can use."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import Matrix, check_shape
from pymor_fta.io.problem_file.clock import Clock
from pymor_fta.models.time_grid import TimeGrid

# A number, a list and a matrix have shapes of length 0, 1 and 2. In an outline, None is a size that is left open.
Shape = tuple[int, ...]
Outline = tuple[int | None, int | None]


class Place:
    """It takes a value of the shape of one of its `outlines`, which a list of entries may also fill, or of `others`."""

    def __init__(self, demand: str, outlines: Sequence[Outline], others: Sequence[Outline] = ()) -> None:
        self.demand, self.outlines, self.others = demand, outlines, others
        self.size = outlines[0][0] or outlines[0][1] or 1

    def fits(self, shape: Shape) -> bool:
        """A number always does. A row may stand for a column, and a column for a row."""
        shape = (*shape, 1) if len(shape) == 1 else shape
        return not shape or self._has_outline(shape) or (1 in shape and self._has_outline(shape[::-1]))

    def shaped(self, data: Matrix) -> Matrix:
        """`data`, which fits, as the models take it."""
        return _to_dense(data).ravel() if data.ndim else np.full(self.size, data)

    def _has_outline(self, shape: Shape) -> bool:
        outlines = (*self.outlines, *self.others)
        return any(rows in (None, shape[0]) and columns in (None, shape[1]) for rows, columns in outlines)


class Vector(Place):
    """A list, a row or a column of one of the `sizes`. A number fills the first."""

    def __init__(self, *sizes: int | None) -> None:
        demand = f'be a vector of {" or ".join(str(size or "several") for size in sizes)} entries'
        super().__init__(demand, [outline for size in sizes for outline in ((size, 1), (1, size))])


class Rectangle(Place):
    """A matrix, one of whose sizes may be open. A number scales the identity, and a list is a diagonal."""

    def __init__(self, rows: int | None, columns: int | None) -> None:
        sizes = [f'{count} {kind}' for count, kind in ((rows, 'rows'), (columns, 'columns')) if count]
        super().__init__(f'have {" and ".join(sizes)} (a list is a diagonal)', [(rows, columns)])

    def fits(self, shape: Shape) -> bool:
        return super().fits(shape * 2 if len(shape) == 1 else shape)

    def shaped(self, data: Matrix) -> Matrix:
        if data.ndim < 2:
            return sp.diags_array(super().shaped(data), format='csc')
        return data if self._has_outline(data.shape) else data.T


class Weight(Rectangle):
    """A square matrix that is symmetric as a rule. A stored vector, such as a lumped mass, is its diagonal."""

    def __init__(self, size: int) -> None:
        super().__init__(size, size)
        self.others = [(size, 1)]

    def shaped(self, data: Matrix) -> Matrix:
        is_vector = data.ndim == 2 and data.shape != (self.size, self.size)
        return super().shaped(_to_dense(data).ravel() if is_vector else data)


class Signal(Place):
    """A vector of `size` entries, or its values in the steps of a `grid`, which take them at these `times`."""

    def __init__(self, size: int, grid: TimeGrid, times: np.ndarray, clock: Clock, is_held: bool = False) -> None:
        self.shape, self.grid, self.times, self.clock = (size, grid.steps), grid, times, clock
        # A value that is held over its step may be listed under the start, the middle or the end of that step.
        self.step_labels = [times, *(grid.ends - share * grid.widths for share in (1, 0.5, 0))] if is_held else []
        demand = f'have {size} entries, or that many in each of the {grid.steps} steps'
        super().__init__(demand, [self.shape], [(grid.steps, size), (size, 1)])

    def shaped(self, data: Matrix) -> Matrix:
        if not data.ndim or np.prod(data.shape) != np.prod(self.shape):
            return super().shaped(data)
        return _to_dense(data if data.shape == self.shape else data.T).reshape(self.shape)


def _to_dense(data: Matrix) -> np.ndarray:
    """`data` as an array, within the limit on dense arrays."""
    if isinstance(data, np.ndarray):
        return data
    check_shape(data.shape, dense=True)
    return data.toarray()
