"""The sizes against which rounding errors are measured, and guesses at those errors.

An array has a size for each entry. `Vectors` count as one row: each column has one size, its Euclidean length. That is
the normwise form of the same analysis. It is as safe, but coarse where the rows are of very unlike size.
"""

import math
from functools import cache

import numpy as np

from pymor_fta.solvers.vectors.blocks import hstack, lengths, normalised
from pymor_fta.solvers.vectors.native import Vectors, is_native
from pymor_fta.types import EPSILON, ROUNDING, Array, Block

# `scrambled` reads so many values of the last bits.
_LEVELS = 32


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
