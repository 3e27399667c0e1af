"""Matrices that are known only by their action on blocks. SciPy's `LinearOperator` takes nothing but arrays."""

from collections.abc import Iterable, Sequence

import numpy as np

from pymor_fta.cache import Cache
from pymor_fta.linalg.blocks import entry_sizes, lengths, scrambled, size_rows, zeros
from pymor_fta.linalg.vectors import Dimension, is_native, to_block
from pymor_fta.types import Array, Block, Matrix

# With fewer rows or columns than this, an operator is applied to the unit vectors to learn about it.
THIN = 100


class MatrixFree:
    """Has a `shape`, a transpose `T`, and a product `@` with blocks."""

    __array_ufunc__ = None
    shape: tuple[int, int]

    def __matmul__(self, block: Block) -> Block:
        raise NotImplementedError

    @property
    def T(self) -> 'MatrixFree':
        raise NotImplementedError

    def __neg__(self) -> 'Sum':
        return Sum(self.shape, [-1.0], [self])


class Sum(MatrixFree):
    """Σ weights[q] terms[q]. It is zero without terms."""

    def __init__(self, shape: tuple[int, int], weights: Iterable[float], terms: Sequence[Matrix]) -> None:
        self.shape, self.weights, self.terms = shape, [float(weight) for weight in weights], terms

    def __matmul__(self, block: Block) -> Block:
        parts = [(term @ block) * weight for weight, term in zip(self.weights, self.terms, strict=True)]
        return sum(parts[1:], parts[0]) if parts else zeros(self.shape[0], block.shape[1])

    @property
    def T(self) -> 'Sum':
        return Sum(self.shape[::-1], self.weights, [term.T for term in self.terms])


class SymmetricPart(MatrixFree):
    def __init__(self, matrix: Matrix) -> None:
        self.shape, self.matrix = matrix.shape, matrix

    def __matmul__(self, block: Block) -> Block:
        return (self.matrix @ block + self.matrix.T @ block) * 0.5

    @property
    def T(self) -> 'SymmetricPart':
        return self


class Product(MatrixFree):
    def __init__(self, left: Matrix, right: Matrix) -> None:
        self.shape, self._left, self._right = (left.shape[0], right.shape[1]), left, right

    def __matmul__(self, block: Block) -> Block:
        return self._left @ (self._right @ block)

    @property
    def T(self) -> 'Product':
        return Product(self._right.T, self._left.T)


class Envelope(MatrixFree):
    """Stands for |M|: applied to `abs(x)`, it gives the `entry_sizes` of what is added up in Mx."""

    def __init__(self, matrix: Matrix) -> None:
        self.shape, self._matrix = (size_rows(matrix.shape[0]), matrix.shape[1]), matrix
        self._cache = Cache()

    def __matmul__(self, block: Block) -> Array:
        rows, columns = self._matrix.shape
        if is_native(rows) and not is_native(columns) and columns < THIN:
            column_lengths = self._cache.get('columns', lambda: lengths(self._matrix @ np.eye(columns)))
            return column_lengths[None] @ block
        if is_native(columns) and not is_native(rows) and rows < THIN:
            row_lengths = self._cache.get('rows', lambda: lengths(self._matrix.T @ np.eye(rows)))
            return np.outer(row_lengths, lengths(block))
        # Random factors keep the summands from cancelling.
        samples = (block, scrambled(block, 0), scrambled(block, 1))
        sizes = np.sum([entry_sizes(self._matrix @ sample) for sample in samples], axis=0)
        if not (isinstance(columns, Dimension) and is_native(rows) and columns.noise is not None):
            return sizes
        # Equal entries of `Vectors` get equal factors, so a constant in the kernel would still cancel.
        on_noise = self._cache.get('noise', lambda: lengths(self._matrix @ to_block(columns.noise, columns)).max())
        return np.maximum(sizes, 2 * on_noise * lengths(block))

    @property
    def T(self) -> 'Envelope':
        return self._cache.get('transposed', lambda: Envelope(self._matrix.T))
