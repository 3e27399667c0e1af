"""pyMOR's Operators as maps of blocks, and the other way round."""

from copy import copy
from typing import Self

import numpy as np
import scipy.sparse as sp
from pymor.core.exceptions import LinAlgError
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.linalg.blocks import hstack, lengths, normalised, scrambled, zeros
from pymor_fta.linalg.matrices import dense, has_entries
from pymor_fta.linalg.matrix_free import MatrixFree
from pymor_fta.linalg.vectors import ConversionError, is_native, space_of, to_array, to_block, to_vectors
from pymor_fta.messages import name_of
from pymor_fta.types import UNDERFLOW, Block, Matrix

# How a NumpyGenericOperator, and the linear part of an AffineOperator, say that they have no adjoint.
_NO_ADJOINT = ('adjoint mapping was not defined.', 'Operator not linear.')
# The transpose of an operator on `Vectors` is mistaken beyond these shares of its images and of its norm.
_WRONG_TRANSPOSE, _ROUNDED_TRANSPOSE = 1e-9, 1e-13


class NoAdjointError(ValueError):
    """An operator cannot apply its transpose."""


def refuse_masked(value: object, name: str) -> None:
    """A plain array would take the numbers under the mask."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f'{name} has masked entries, which stand for no number. Give them values, as by its filled().')


def real_matrix(value: object, name: str) -> Matrix:
    """A copy with finite floating-point entries."""
    refuse_masked(value, name)
    try:
        matrix: Matrix = value if sp.issparse(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f'{name}: the rows of an array must have equal lengths.') from error
    if matrix.dtype.kind not in 'biuf':
        found = 'complex numbers' if matrix.dtype.kind == 'c' else type(value).__name__
        raise ValueError(f'{name}: expected real numbers, got {found}.')
    if sp.issparse(matrix) and matrix.ndim == 2:
        if matrix.dtype != float:
            # Repeated entries must not be added in their own type.
            triplets = sp.coo_array(matrix)
            matrix = sp.coo_array((triplets.data.astype(float), (triplets.row, triplets.col)), shape=matrix.shape)
        matrix = sp.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
    else:
        matrix = np.array(dense(matrix), dtype=float)
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise ValueError(f'{name}: the entries must be finite, but there is a NaN or an infinity.')
    return matrix


class OperatorAction(MatrixFree):
    """A multiple of a pyMOR Operator that hides its entries. The `shape` says on which sides its blocks are `Vectors`.

    Errors call it `name`. Only a step matrix belongs to no single argument.
    """

    def __init__(
        self,
        operator: Operator,
        scale: float = 1.0,
        mu: Mu | None = None,
        name: str = 'A or E',
        shape: tuple[int, int] | None = None,
    ) -> None:
        self.operator, self.scale, self.mu, self.name = operator, scale, mu, name
        self.shape = shape or (operator.range.dim, operator.source.dim)
        self.transposed = False
        self._uses = [0]  # Shared with the twins, since `T` makes a new one each time.

    @property
    def T(self) -> Self:
        twin = copy(self)
        twin.shape, twin.transposed = self.shape[::-1], not self.transposed
        return twin

    def __matmul__(self, block: Block) -> Block:
        images = self._images(block)
        if self.transposed and any(map(is_native, self.shape)) and block.shape[1]:
            # There are no random vectors to check the transpose on. Those of the uses 1, 2, 4, 8 and so on serve.
            self._uses[0] += 1
            if self._uses[0].bit_count() == 1:
                self._check_transpose(block)
        return images

    def _images(self, block: Block) -> Block:
        if not block.shape[1]:
            return zeros(self.shape[0], 0)
        operator = self.operator
        apply, space = (
            (operator.apply_adjoint, operator.range) if self.transposed else (operator.apply, operator.source)
        )
        try:
            images = apply(to_vectors(space, block * 1.0), mu=self.mu)
            # A Python float would leave single precision as it is.
            return to_block(images, self.shape[0]) * np.float64(self.scale)
        except ConversionError as error:
            raise ConversionError(f'{self.name}: {error}') from error
        except (NotImplementedError, LinAlgError, ValueError) as error:
            # This happens in `apply` too, inside an AdjointOperator.
            if not (isinstance(error, NotImplementedError) or str(error).endswith(_NO_ADJOINT)):
                raise
            raise NoAdjointError(
                f'{self.name}: an operator has no apply_adjoint, and its entries are not known. '
                'Implement apply_adjoint, or give the LTVModel a to_matrix hook.'
            ) from error

    def _check_transpose(self, block: Block) -> None:
        """Compare ⟨y, Mx⟩ with ⟨Mᵀy, x⟩ for noise y of the shape of `block`."""
        y = normalised(scrambled(block @ np.cos(np.arange(block.shape[1]))[:, None]))
        backward = self._images(y)
        others = [scrambled(y)] if all(map(is_native, self.shape)) else []
        x = normalised(hstack([backward, scrambled(backward), *others]))
        forward = self.T @ x
        excess = np.abs(y.T @ forward - backward.T @ x) - _WRONG_TRANSPOSE * (lengths(forward) + lengths(backward))
        if (excess > UNDERFLOW).any() and excess.max() > _ROUNDED_TRANSPOSE * self._norm_from(forward):
            raise wrong_transpose(self)

    def _norm_from(self, block: Block) -> float:
        """About the norm, by power iteration. Vectors near the kernel hide how large the rounding errors are."""
        for _ in range(3):
            block = self.T @ normalised(self._images(normalised(scrambled(block))))
        return float(lengths(block).max())


def wrong_transpose(action: OperatorAction) -> ValueError:
    return ValueError(
        f'{action.name}: the apply_adjoint of {name_of(action.operator)} is not the transpose of its apply. '
        'Correct it, or give the operator as a matrix.'
    )


def identity(size: int) -> Matrix:
    if is_native(size):
        return OperatorAction(IdentityOperator(space_of(size)), shape=(size, size))
    return sp.eye_array(size, format='csr')


class MatrixOperator(Operator):
    """A matrix as an Operator between any two spaces."""

    linear = True

    def __init__(self, matrix: Matrix, range: VectorSpace, source: VectorSpace) -> None:
        self.matrix, self.range, self.source = matrix, range, source

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return to_vectors(self.range, self.matrix @ to_block(U, self.matrix.shape[1]))

    def apply_adjoint(self, V: VectorArray, mu: Mu | None = None) -> VectorArray:
        return to_vectors(self.source, self.matrix.T @ to_block(V, self.matrix.shape[0]))

    def _apply_inverse(
        self, V: VectorArray, mu: Mu | None, initial_guess: VectorArray | None
    ) -> tuple[VectorArray, dict]:
        if not has_entries(self.matrix):
            raise NotImplementedError
        # pyMOR keeps the factors as long as the matrix lives.
        solution = NumpyMatrixOperator(self.matrix).apply_inverse(NumpyVectorSpace.make_array(to_array(V)))
        return to_vectors(self.source, to_array(solution)), {}


def matrix_operator(matrix: Matrix, range: VectorSpace | None = None, source: VectorSpace | None = None) -> Operator:
    """Wrap `matrix`, which the operator then owns. The spaces default to those of its shape."""
    range = space_of(matrix.shape[0]) if range is None else range
    source = space_of(matrix.shape[1]) if source is None else source
    if has_entries(matrix) and isinstance(range, NumpyVectorSpace) and isinstance(source, NumpyVectorSpace):
        return NumpyMatrixOperator(matrix)
    return MatrixOperator(matrix, range, source)
