"""The choice of the back end."""

from collections.abc import Sequence

import numpy as np
from pymor.solvers.interface import Solver
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.numerics.dense_backend import DensePencil
from pymor_fta.numerics.matrices import alike, has_entries
from pymor_fta.numerics.operator_backend import OperatorPencil
from pymor_fta.numerics.sparse_backend import SparsePencil
from pymor_fta.numerics.types import Matrix, Pencil


def make_pencil(terms: Sequence[Matrix], solver: Solver | None = None) -> Pencil:
    """The fastest back end that can factorise combinations of the square `terms` with the given solver."""
    if not all(map(has_entries, terms)):
        spaces = [term.operator.source for term in terms if hasattr(term, 'operator')]
        return OperatorPencil(terms, spaces[0] if spaces else NumpyVectorSpace(terms[0].shape[0]), solver)
    terms = alike(terms)
    if solver is not None:
        return OperatorPencil(terms, NumpyVectorSpace(terms[0].shape[0]), solver)
    return DensePencil(terms) if isinstance(terms[0], np.ndarray) else SparsePencil(terms)


def has_cholesky_factor(matrix: Matrix) -> bool:
    """Whether the sparse symmetric `matrix` has a factorisation with positive pivots, none of them perturbed."""
    return SparsePencil([matrix]).definite_factor(np.ones(1)) is not None
