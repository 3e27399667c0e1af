"""The choice of the back end."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy.sparse as sp
from pymor.solvers.interface import Solver
from scipy.sparse.csgraph import breadth_first_order

from pymor_fta.linalg.factors import pardiso
from pymor_fta.linalg.factors.dense import DensePencil
from pymor_fta.linalg.factors.operator import OperatorPencil
from pymor_fta.linalg.factors.sparse import SparsePencil
from pymor_fta.linalg.matrices import alike, has_entries, is_symmetric
from pymor_fta.messages import logger
from pymor_fta.types import Factor, Matrix, Pencil

# From this size and this width of the graph on, PARDISO wins back the time that loading it takes.
_LARGE_SIZE, _LARGE_WIDTH = 10_000, 100
# From this width on, QDLDL and SuperLU take many seconds for each matrix.
_EXCESSIVE_WIDTH = 400


def make_pencil(terms: Sequence[Matrix], solver: Solver | None = None, share: bool = False) -> Pencil:
    """The fastest back end that can factorise combinations of the square `terms` with the given solver.

    `share` allows one factorisation for many matrices, whose results the caller has to check.
    """
    by_pardiso = getattr(solver, 'is_plain_pardiso', False)
    if not all(map(has_entries, terms)):
        if by_pardiso:
            raise ValueError(
                'solver: PardisoSolver needs the entries of the operators. Give to_matrix, or another solver.'
            )
        return OperatorPencil(terms, solver)
    terms = alike(terms)
    if solver is not None and not by_pardiso:
        return OperatorPencil(terms, solver)
    if isinstance(terms[0], np.ndarray):
        return DensePencil(terms, share)
    return SparsePencil(terms, pardiso.PardisoCholesky, pardiso.PardisoLU) if by_pardiso else _sparse_pencil(terms)


def factorized(matrix: Matrix, solver: Solver | None = None) -> Factor:
    return make_pencil([matrix], solver).factorize(np.ones((1, 1)))[0]


def has_cholesky_factor(matrix: Matrix) -> bool:
    """Whether the sparse symmetric `matrix` has a factorisation with positive pivots, none of them perturbed."""
    return _sparse_pencil([matrix]).is_definite(np.ones(1))


def _sparse_pencil(terms: Sequence[Matrix]) -> SparsePencil:
    if terms[0].shape[0] < _LARGE_SIZE:
        return SparsePencil(terms)
    width = _width(sp.csr_array(sum(map(abs, terms[1:]), abs(terms[0]))))
    is_wide = width >= _EXCESSIVE_WIDTH
    if (is_wide or (width >= _LARGE_WIDTH and all(map(is_symmetric, terms)))) and _has_pardiso():
        return SparsePencil(terms, pardiso.PardisoCholesky, pardiso.PardisoLU if is_wide else None)
    if is_wide:
        _recommend_extra()
    return SparsePencil(terms)


def _width(graph: Matrix) -> float:
    """The nodes of the graph over its diameter. That is about a cut through the mesh, whose cube is the work."""
    start = int(np.diff(graph.indptr).argmax())
    start = breadth_first_order(graph, start, directed=False)[0][-1]
    nodes, predecessors = breadth_first_order(graph, start, directed=False)
    node, levels = nodes[-1], 1
    while node != start:
        node, levels = predecessors[node], levels + 1
    return len(nodes) / levels


@cache
def _has_pardiso() -> bool:
    try:
        pardiso.library()
    except ImportError:
        return False
    return True


@cache
def _recommend_extra() -> None:
    logger.warning(
        'This system is too large for the default sparse solver to be quick. '
        'The extra "large" brings a faster one. Install it from the checkout: pip install ".[large]"'
    )
