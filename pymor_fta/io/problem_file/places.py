"""The places of a problem that take a value, and the shapes that each can use."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import Matrix, check_shape
from pymor_fta.models.time_grid import TimeGrid

Shape = tuple[int, ...]


def is_square(shape: Shape) -> bool:
    """Whether `shape` is that of a square matrix."""
    return shape[0] == shape[1]


def is_vector(shape: Shape) -> bool:
    """Whether `shape` is that of a row or a column."""
    return 1 in shape


def is_weight(shape: Shape) -> bool:
    """Whether `shape` is that of a square matrix, or of its diagonal."""
    # Two lines of two numbers are a matrix, not a diagonal with decimal commas.
    return is_square(shape) or (is_vector(shape) and max(shape) > 2)


class Place(ABC):
    """A number, a list and a matrix have shapes of length 0, 1 and 2."""

    @abstractmethod
    def fits(self, shape: Shape) -> bool:
        """Whether a value of this shape is of use."""

    @abstractmethod
    def demand(self, shape: Shape) -> str:
        """What is wrong with a shape that does not fit."""

    @abstractmethod
    def shaped(self, data: Matrix) -> Matrix:
        """`data`, which fits, as the models take it."""

    @abstractmethod
    def frames(self) -> list[tuple[int | None, int | None]]:
        """The shapes that a list of entries may fill, the likeliest first. None is a size that is left to the list."""


@dataclass(frozen=True)
class Rectangle(Place):
    """A matrix, one of whose sizes may be open. A number scales the identity, and a list is a diagonal."""

    rows: int | None
    columns: int | None

    @property
    def size(self) -> int:
        return self.rows or self.columns or 1

    def _fits_exactly(self, shape: Shape) -> bool:
        return self.rows in (None, shape[0]) and self.columns in (None, shape[1])

    def fits(self, shape: Shape) -> bool:
        if len(shape) < 2:
            return shape in ((), (self.size,))
        return self._fits_exactly(shape) or (is_vector(shape) and self._fits_exactly(shape[::-1]))

    def demand(self, shape: Shape) -> str:
        if len(shape) == 1:
            return f'a list is a diagonal, which must have {self.size} entries here, not {shape[0]}'
        sizes = [f'{count} {kind}' for count, kind in ((self.rows, 'rows'), (self.columns, 'columns')) if count]
        return f'must have {" and ".join(sizes)}, but has the shape {shape}'

    def shaped(self, data: Matrix) -> Matrix:
        if data.ndim < 2:
            return sp.diags_array(_as_vector(data, self.size), format='csc')
        return data if self._fits_exactly(data.shape) else data.T

    def frames(self) -> list[tuple[int | None, int | None]]:
        return [(self.rows, self.columns)]


class Weight(Rectangle):
    """A square matrix that is symmetric as a rule. A stored vector, such as a lumped mass, is its diagonal."""

    def __init__(self, size: int) -> None:
        super().__init__(size, size)

    def fits(self, shape: Shape) -> bool:
        return shape in ((self.size, 1), (1, self.size)) or super().fits(shape)

    def shaped(self, data: Matrix) -> Matrix:
        return data if data.shape == (self.size, self.size) else super().shaped(_as_vector(data, self.size))


@dataclass(frozen=True)
class Vector(Place):
    """A list, a row or a column of one of the `sizes`. A number fills the first."""

    sizes: tuple[int, ...]

    def fits(self, shape: Shape) -> bool:
        return not shape or any(shape in ((size,), (size, 1), (1, size)) for size in self.sizes)

    def demand(self, shape: Shape) -> str:
        return f'must be a vector of {" or ".join(map(str, self.sizes))} entries, but has the shape {shape}'

    def shaped(self, data: Matrix) -> Matrix:
        return _as_vector(data, self.sizes[0])

    def frames(self) -> list[tuple[int | None, int | None]]:
        return [frame for size in self.sizes for frame in ((size, 1), (1, size))]


@dataclass(frozen=True)
class Signal(Place):
    """A vector of `size` entries, or its values in the steps of a `grid`. A square table has a column for each step."""

    size: int
    grid: TimeGrid

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.grid.steps

    def _varies(self, shape: Shape) -> bool:
        return shape in (self.shape, self.shape[::-1]) or (1, *shape) == self.shape

    def fits(self, shape: Shape) -> bool:
        return self._varies(shape) or Vector((self.size,)).fits(shape)

    def demand(self, shape: Shape) -> str:
        return (
            f'must have {self.size} entries or the shape {self.shape}, or a row for each of the {self.grid.steps} '
            f'steps, but has the shape {shape}; values at other times need a column of these under the name t'
        )

    def shaped(self, data: Matrix) -> Matrix:
        if not (data.ndim and self._varies(data.shape)):
            return _as_vector(data, self.size)
        return _to_dense(data if data.shape == self.shape else data.T).reshape(self.shape)

    def frames(self) -> list[tuple[int | None, int | None]]:
        return [self.shape]


def _to_dense(data: Matrix) -> np.ndarray:
    """`data` as an array, within the limit on dense arrays."""
    if isinstance(data, np.ndarray):
        return data
    check_shape(data.shape, dense=True)
    return data.toarray()


def _as_vector(data: Matrix, size: int) -> np.ndarray:
    """A number fills `size` entries."""
    return _to_dense(data).ravel() if data.ndim else np.full(size, data)
