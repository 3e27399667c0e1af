"""What the operators of a block do not say: making, joining and measuring blocks, and stacks of them over time.

A *stack* is an array whose entry k is the block of step k: of shape (K, n, columns), or of K `Vectors`.

Rounding errors are measured against *sizes*. An array has one for each entry. `Vectors` count as one row: each column
has one size, its Euclidean length. That is the normwise form of the same analysis. It is as safe, but coarse where the
rows are of very unlike size.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Literal
from zlib import crc32

import numpy as np

from pymor_fta.linalg.vectors import Dimension, Vectors, is_native
from pymor_fta.types import EPSILON, ROUNDING, UNDERFLOW, Array, Block

# A length beyond this factor, either way, has a square that overflows or underflows.
_SAFE_LENGTH = 2.0**480
_SPARE_COLUMNS = 63
# `scrambled` reads so many values of the last bits.
_LEVELS = 32


def zeros(rows: int, columns: int) -> Block:
    return Vectors(rows.space.zeros(columns), rows) if isinstance(rows, Dimension) else np.zeros((rows, columns))


def hstack(blocks: Sequence[Block]) -> Block:
    first, *others = blocks
    if not isinstance(first, Vectors):
        return np.hstack(blocks)
    array = first.array.copy()
    for block in others:
        if block.shape[1]:
            array.append(block.array)
    return type(first)(array, first.shape[0])


def add_to(block: Block, columns: Array | slice, summand: Block) -> Block:
    """`block` with `summand` added to some of its `columns`. An array is changed in place."""
    if not isinstance(block, Vectors):
        block[:, columns] += summand
        return block
    if summand.shape[1] in (0, block.shape[1]):
        return block + summand if summand.shape[1] else block
    array = block.array.copy()
    array[np.arange(block.shape[1])[columns].tolist()].axpy(1.0, summand.array)
    return Vectors(array, block.shape[0])


def laid_out(block: Block, order: Literal['C', 'F']) -> Block:
    """The same block. An array gets the memory `order` that suits the next products."""
    return block if isinstance(block, Vectors) else np.asarray(block, order=order)


def pairwise_inner(first: Block, second: Block) -> Array:
    if not isinstance(first, Vectors):
        return np.einsum('ij,ij->j', first, second)
    return first.array.pairwise_inner(second.array) if first.shape[1] else np.zeros(0)


def lengths(block: Block) -> Array:
    """The Euclidean norms of the columns, also where their squares would overflow or underflow."""
    if not isinstance(block, Vectors):
        largest = np.abs(block).max(axis=0, initial=0)
        return largest * np.linalg.norm(block / np.where(largest > 0, largest, 1), axis=0)
    with np.errstate(over='ignore'):
        norms = block.array.norm() if block.shape[1] else np.zeros(0)
        if ((norms < _SAFE_LENGTH) & (norms > 1 / _SAFE_LENGTH)).all():
            return norms
        scales = np.where(norms > _SAFE_LENGTH, 2.0**-600, np.where(norms < 1 / _SAFE_LENGTH, 2.0**600, 1.0))
        return (block * scales).array.norm() / scales


def normalised(block: Block) -> Block:
    """Columns of length one, or zero."""
    return block / np.maximum(lengths(block), UNDERFLOW)


def is_finite(block: Block) -> bool:
    return bool(np.isfinite(lengths(block) if isinstance(block, Vectors) else block).all())


class GrowingBlock:
    """A `block` that gains columns. It is copied only when they exceed its `capacity`."""

    def __init__(self, rows: int, capacity: int) -> None:
        self._room = None if is_native(rows) else np.empty((rows, capacity), order='F')
        self.block = zeros(rows, 0)

    def append(self, columns: Block) -> None:
        if self._room is None:
            # pyMOR's arrays grow in place. The old view must not be used again.
            self.block.array.append(columns.array)
            self.block = Vectors(self.block.array, self.block.shape[0])
        else:
            start, stop = self.block.shape[1], self.block.shape[1] + columns.shape[1]
            if stop > self._room.shape[1]:
                self._room = np.empty((len(columns), stop + _SPARE_COLUMNS), order='F')
                self._room[:, :start] = self.block
            self._room[:, start:stop] = columns
            self.block = self._room[:, :stop]


class Fingerprint:
    """Tells later whether a block still starts with the columns of `block`."""

    def __init__(self, block: Block) -> None:
        self.marks = block if isinstance(block, Vectors) else [crc32(column.tobytes()) for column in block.T]

    def extends(self, earlier: 'Fingerprint') -> bool:
        new, old = self.marks, earlier.marks
        if isinstance(new, Vectors) and isinstance(old, Vectors):
            return new.shape[1] >= old.shape[1] and not lengths(new[:, : old.shape[1]] - old).any()
        return isinstance(old, list) and new[: len(old)] == old


def empty_stack(steps: int, rows: int, columns: int) -> Array:
    return np.empty(steps, dtype=object) if is_native(rows) else np.empty((steps, rows, columns))


def side_by_side(stack: Array) -> Block:
    """The blocks of all steps as one."""
    if stack.dtype == object:
        return hstack(list(stack))
    steps, rows, columns = stack.shape
    return stack.transpose(1, 0, 2).reshape(rows, steps * columns)


def stack_times(stack: Array, coefficients: Array) -> Array:
    """Each block times the `coefficients`."""
    if stack.dtype == object:
        return np.fromiter((block @ coefficients for block in stack), object)
    steps, rows, columns = stack.shape
    return (stack.reshape(steps * rows, columns) @ coefficients).reshape(steps, rows, coefficients.shape[1])


def stack_inner(first: Array, second: Array) -> Array:
    """The products firstₖᵀ secondₖ of all steps."""
    if first.dtype == object:
        return np.array([left.T @ right for left, right in zip(first, second, strict=True)])
    return first.mT @ second


def entry_sizes(block: Block) -> Array:
    return lengths(block)[None] if isinstance(block, Vectors) else np.abs(block)


def size_rows(rows: int) -> int:
    """The rows of the `entry_sizes` of a block."""
    return 1 if is_native(rows) else rows


def scrambled(block: Block, seed: int = 0) -> Block:
    """Each entry times its own pseudo-random number of size about one. The same arguments give the same result."""
    if not isinstance(block, Vectors):
        return block * np.random.default_rng(seed).standard_normal(block.shape)
    # Adding a vector to a multiple of itself rounds its last bits away. Those are the noise, and no entry is read.
    small = Vectors(block.array, block.shape[0]) * (4 * (1 + math.sqrt(2 + seed / math.e) % 0.5) / EPSILON / _LEVELS)
    large = small * _LEVELS
    return (large + small) - large - small


def probes_of(values: Block, sizes: Array, own: Block, opposite: Block, count: int) -> Array:
    """For each column of the computed defects `values`, `count` guesses at the exact one: a stack of blocks.

    Each adds the full allowance for rounding. The first gives it the signs of the `own` states, as if all entries of a
    matrix were rounded alike. The others give it those of the `opposite` states, which weigh the defects, plus noise.
    """
    if isinstance(values, Vectors):
        return _normwise_probes(values, sizes, own, opposite, count)
    probes = np.empty((count, *values.shape[::-1]))
    own_signs, opposite_signs = np.sign(own.T), np.sign(opposite.T)
    probes[0], probes[1:] = own_signs, opposite_signs + _noise(probes[1:].shape)
    probes *= ROUNDING * sizes.T
    probes += values.T
    return probes.transpose(1, 2, 0)


def _noise(shape: tuple[int, ...]) -> Array:
    """Standard normal numbers, the same in every call."""
    size, table = math.prod(shape), _noise_table()
    return table[:size].reshape(shape) if size <= len(table) else np.resize(table, shape)


@cache
def _noise_table() -> Array:
    return np.random.default_rng(0).standard_normal(131_071)


def _normwise_probes(values: Vectors, sizes: Array, own: Vectors, opposite: Vectors, count: int) -> Array:
    """Directions of length one take the place of the signs."""
    own, opposite = normalised(own), normalised(opposite)
    spread = abs(own) + opposite + normalised(values)
    directions = [own, *(opposite + normalised(scrambled(spread, seed)) for seed in range(count - 1))]
    probes = hstack([values + direction * (ROUNDING * sizes) for direction in directions])
    steps = values.shape[1]
    return np.fromiter((probes[:, step::steps] for step in range(steps)), object)
