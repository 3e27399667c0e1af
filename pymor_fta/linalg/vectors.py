"""Vectors of the full dimension in matrix notation, whether their entries can be read or not.

A *block* is a matrix of n rows and a few columns. It is a NumPy array where the entries can be had, which is much
faster, and otherwise a `VectorArray` of the user's space behind the view `Vectors`. Both take `@`, `.T @`, `+`, `-`,
`abs`, the scaling of columns and `[:, columns]`. `blocks.py` does the rest, so each algorithm is written once.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

import numpy as np
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.types import Array, Block

_Index = slice | Array | list[int]


class ConversionError(ValueError):
    """A space does not give or take NumPy arrays."""


class Dimension(int):
    """The size of a `space` whose vectors stay in their back end. In a shape, it marks the side of the `Vectors`."""

    space: VectorSpace
    noise: VectorArray | None = None
    """Rough vectors of length one, in place of the random ones that the space need not have."""

    def __new__(cls, space: VectorSpace) -> Self:
        size = super().__new__(cls, space.dim)
        size.space = space
        return size

    def __getnewargs__(self) -> tuple[VectorSpace]:
        return (self.space,)


class Vectors:
    """The `array` as the columns of a matrix. It is never changed, and needs only linear combinations and products."""

    __array_ufunc__ = None  # NumPy then leaves mixed arithmetic to us.

    def __init__(self, array: VectorArray, rows: Dimension) -> None:
        self.array, self.shape = array, (rows, len(array))

    @property
    def T(self) -> '_Functionals':
        return _Functionals(self)

    def __matmul__(self, coefficients: Array) -> Self:
        if not coefficients.size:
            return self._of(self.array.zeros(coefficients.shape[1]))
        return self._of(self.array.lincomb(np.ascontiguousarray(coefficients, dtype=float)))

    def __add__(self, other: 'Vectors | float') -> Self:
        """A number can only be zero, as at the start of a sum."""
        if not isinstance(other, Vectors):
            return NotImplemented if other else self
        return self._of(self.array + other.array) if self.shape[1] else self

    __radd__ = __add__

    def __sub__(self, other: 'Vectors') -> Self:
        return self._of(self.array - other.array) if self.shape[1] else self

    def __mul__(self, factors: Array | float) -> Self:
        """One factor for all columns, or one for each."""
        row = np.ravel(factors).astype(float)
        if not self.shape[1] or (row == 1).all():
            return self
        return self._of(self.array * (row.item() if len(row) == 1 else row))

    __rmul__ = __mul__

    def __truediv__(self, divisors: Array | float) -> Self:
        return self * np.divide(1.0, divisors)

    def __neg__(self) -> Self:
        return self * -1.0

    def __abs__(self) -> 'Vectors':
        return _Moduli(self.array, self.shape[0])

    def __getitem__(self, index: slice | tuple[slice, _Index]) -> Self:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        assert rows == slice(None), 'Vectors have no rows to choose from.'
        chosen = np.arange(self.shape[1])[columns].tolist()
        if chosen == list(range(self.shape[1])):
            return self
        return self._of(self.array[chosen].copy() if chosen else self.array.empty())

    def _of(self, array: VectorArray) -> Self:
        return type(self)(array, self.shape[0])


class _Functionals(NamedTuple):
    """The transpose of `Vectors`."""

    vectors: Vectors

    def __matmul__(self, other: Vectors) -> Array:
        shape = self.vectors.shape[1], other.shape[1]
        return self.vectors.array.inner(other.array) if all(shape) else np.zeros(shape)


class _Moduli(Vectors):
    """Stands for the absolute values of the entries, as the argument of an envelope. The signs are still there."""

    def __add__(self, other: 'Vectors | float') -> Self:
        """The summands are turned so that they do not cancel."""
        if not isinstance(other, Vectors):
            return super().__add__(other)
        aligned = other * np.where(self.array.pairwise_inner(other.array) < 0, -1.0, 1.0)
        return super().__add__(aligned)


def is_native(size: int) -> bool:
    """Whether blocks with this many rows are `Vectors`."""
    return isinstance(size, Dimension)


def space_of(size: int) -> VectorSpace:
    return size.space if isinstance(size, Dimension) else NumpyVectorSpace(size)


def to_block(vectors: VectorArray, rows: int, copy: bool = True) -> Block:
    """The `vectors` as a block with the given `rows`. Without `copy`, an array may share their memory."""
    return Vectors(vectors.copy(), rows) if isinstance(rows, Dimension) else to_array(vectors, copy)


def to_array(vectors: VectorArray, copy: bool = True) -> Array:
    """The entries, of shape (dim, len)."""
    with _converting(vectors.space):
        return np.array(vectors.to_numpy(), copy=copy or None) if len(vectors) else np.zeros((vectors.dim, 0))


def to_vectors(space: VectorSpace, block: Block) -> VectorArray:
    """A copy of the columns of `block` as vectors of `space`."""
    if isinstance(block, Vectors):
        return block.array.copy()
    with _converting(space):
        return space.from_numpy(np.array(block, order='F')) if block.shape[1] else space.empty()


@contextmanager
def _converting(space: VectorSpace) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Each back end refuses in its own way.
        raise ConversionError(
            f'The vectors of {type(space).__name__} do not convert to or from NumPy arrays ({error!r}). Give data of '
            'that space as a VectorArray or an Operator. Inputs, outputs and stored bases have to convert, so they '
            'cannot be whole states here.'
        ) from error
