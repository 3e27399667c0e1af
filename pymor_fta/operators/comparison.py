"""Comparisons of a matrix with an operator's action on seeded random vectors."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from pymor.operators.constructions import FixedParameterOperator
from pymor.operators.interface import Operator

from pymor_fta.linalg.actions import NoAdjointError, OperatorAction
from pymor_fta.operators.entries import Entries
from pymor_fta.types import EPSILON, Array, Matrix

# The rounding of a copy, of its product with a vector and of the operator's own, in units of the envelope.
TOLERANCE = 16 * EPSILON
# The same, if only the size of the results is known.
UNKNOWN_ENVELOPE = 16 * TOLERANCE
# Beyond this, an action is mistaken, even one that solves iteratively.
WRONG_ACTION = 1e-4

# Up to this many columns, every entry is compared.
_FEW_COLUMNS = 64
_GRADED_BLOCKS, _BLOCK_SIZE, _MAX_EXPONENT = 3, 4, 200
_BALANCING_SWEEPS = 6
# Below this, products underflow.
_TINY = float(np.finfo(float).tiny) / EPSILON


def is_copy(entries: Entries, action: OperatorAction) -> bool:
    """Whether the entries agree with `apply` and with `apply_adjoint`, as far as these exist."""
    if entries.matrix.shape != action.shape:
        return False
    for copy, definition in ((entries, action), (entries.T, action.T)):
        with suppress(NoAdjointError):
            if all(action.shape) and not agrees(copy, definition):
                return False
    return True


def agrees(entries: Entries, action: Matrix) -> bool:
    """Whether the two give the same products, up to rounding in each row's own envelope."""
    magnitude = entries.magnitude
    return all(
        (_deviations(entries.matrix, magnitude, action, block) <= TOLERANCE).all() for block in _probes(magnitude)
    )


def row_deviations(entries: Entries, action: Matrix) -> Array:
    """How far the two differ in each row, relative to its envelope, on vectors that weigh all columns alike."""
    magnitude = entries.magnitude
    return _deviations(entries.matrix, magnitude, action, _balanced(magnitude, np.random.default_rng(0)))


def is_assembly(assembled: Operator, action: OperatorAction) -> bool:
    """Whether pyMOR's assembly does the same. Without entries, the largest result in a row stands for its envelope."""
    inner = assembled.operator if type(assembled) is FixedParameterOperator else assembled
    if inner is action.operator:
        return True
    block = np.random.default_rng(0).standard_normal((action.shape[1], 2 * _BLOCK_SIZE))
    images, theirs = action @ block, OperatorAction(assembled, mu=action.mu) @ block
    return bool((np.abs(theirs - images) <= UNKNOWN_ENVELOPE * np.abs(images).max(axis=1)[:, None]).all())


def has_transpose(action: OperatorAction) -> bool:
    """Whether there is an `apply_adjoint`, and it is the transpose of `apply`."""
    try:
        return adjoint_defect(action) <= WRONG_ACTION
    except NoAdjointError:
        return False


def linearity_defect(action: Matrix) -> float:
    """The size of A(x + y) − Ax − Ay against that of Ax and Ay."""
    x, y = np.random.default_rng(0).standard_normal((2, action.shape[1], _BLOCK_SIZE))
    first, second, both = (action @ block for block in (x, y, x + y))
    return float(np.abs(both - first - second).max() / (np.abs(first).max() + np.abs(second).max() + _TINY))


def adjoint_defect(action: Matrix) -> float:
    """The size of yᵀ(Ax) − (Aᵀy)ᵀx against that of its summands."""
    rng = np.random.default_rng(0)
    y, x = (rng.standard_normal((size, 2)) for size in action.shape)
    backward, forward = (action.T @ y) * x, y * (action @ x)
    size = np.linalg.norm(forward, axis=0) + np.linalg.norm(backward, axis=0) + _TINY
    return float((np.abs(forward.sum(axis=0) - backward.sum(axis=0)) / size).max())


def _deviations(matrix: Matrix, magnitude: Matrix, action: Matrix, block: Array) -> Array:
    with np.errstate(all='ignore'):
        ratios = np.abs(action @ block - matrix @ block) / (magnitude @ np.abs(block) + _TINY)
    return np.where(np.isnan(ratios), np.inf, ratios).max(axis=1)


def _probes(magnitude: Matrix) -> Iterator[Array]:
    """Blocks of vectors such that no entry hides behind larger ones in its row, whatever the units."""
    rng, columns = np.random.default_rng(0), magnitude.shape[1]
    if columns <= _FEW_COLUMNS:
        yield np.hstack([np.eye(columns), _signed(rng, columns)])
        return
    yield _balanced(magnitude, rng)
    # No balancing lifts a small coupling that runs one way only. But if the components of a vector are spread over 120
    # decades, each row sees little else than one entry, and chance picks which.
    for _ in range(_GRADED_BLOCKS):
        exponents = rng.integers(-_MAX_EXPONENT, _MAX_EXPONENT, (columns, _BLOCK_SIZE))
        yield np.ldexp(_signed(rng, columns), exponents)


def _balanced(magnitude: Matrix, rng: np.random.Generator) -> Array:
    """Two vectors in the given units, and two in units in which all rows and all columns have about equal sums."""
    weights = np.ones(magnitude.shape[1])
    if np.any(magnitude.data if sp.issparse(magnitude) else magnitude):
        for _ in range(_BALANCING_SWEEPS):
            weights = _reciprocal(magnitude.T @ _reciprocal(magnitude @ weights))
        # A column that the copy takes for zero has no unit. If it is zero, its weight does no harm.
        empty = magnitude.T @ np.ones(magnitude.shape[0]) == 0
        weights = np.where(empty, 2.0**_MAX_EXPONENT, weights / weights.max())
    block = _signed(rng, len(weights))
    block[:, _BLOCK_SIZE // 2 :] *= weights[:, None]
    return block


def _reciprocal(sums: Array) -> Array:
    return np.divide(1, sums, out=np.zeros(len(sums)), where=sums > _TINY)


def _signed(rng: np.random.Generator, size: int) -> Array:
    """Random numbers that keep away from zero."""
    return rng.uniform(1, 2, (size, _BLOCK_SIZE)) * rng.choice([-1.0, 1.0], (size, _BLOCK_SIZE))
