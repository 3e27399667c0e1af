"""Linear algebra on arrays of `Decimal`."""

import decimal
from decimal import Decimal
from functools import wraps

import numpy as np
from scipy.sparse import csgraph, csr_array

# Penalties of 1e30, units over 20 decades and the square of a growth of 1e12 each cost their digits.
CONTEXT = decimal.Context(prec=114)
ZERO, ONE = Decimal(0), Decimal(1)

_convert = np.frompyfunc(Decimal, 1, 1)


def precisely(function):
    """Run `function` with the digits of `CONTEXT`."""

    @wraps(function)
    def wrapper(*arguments, **keywords):
        with decimal.localcontext(CONTEXT):
            return function(*arguments, **keywords)

    return wrapper


def exact(values):
    """Doubles as decimals, without rounding."""
    return _convert(np.asarray(values, dtype=float))


def zeros(*shape):
    return np.full(shape, ZERO, dtype=object)


def identity(size):
    return np.where(np.eye(size, dtype=bool), ONE, ZERO)


def solve(matrix, rhs):
    """Gaussian elimination with partial pivoting, for the columns of `rhs`. It skips zeros, which suits bands."""
    size = len(matrix)
    work = np.hstack([matrix, rhs])
    for j in range(size):
        pivot = j + np.argmax(np.abs(work[j:, j]))
        if pivot != j:
            work[[j, pivot]] = work[[pivot, j]]
        work[j, j + 1 :] *= ONE / work[j, j]
        for i in range(j + 1, size):
            if work[i, j]:
                work[i, j + 1 :] -= work[i, j] * work[j, j + 1 :]
    for j in reversed(range(size)):
        for i in range(j):
            if work[i, j]:
                work[i, size:] -= work[i, j] * work[j, size:]
    return work[:, size:]


def solve_keeping_zeros(matrix, rhs):
    """As `solve`, without the rounding that pivoting leaves in unknowns which no entry of a column can reach."""
    solution, pattern = solve(matrix, rhs), matrix != 0
    rows = csgraph.maximum_bipartite_matching(csr_array(pattern), perm_type='row')
    reach = np.isfinite(csgraph.shortest_path(csr_array(pattern[rows]), unweighted=True))
    return np.where(reach @ (rhs[rows] != 0), solution, ZERO)


def root(square):
    """The root of a sum of squares, which rounding may have left just below zero."""
    return max(square, ZERO).sqrt()


def norm(weight, vector):
    return root(vector @ (weight @ vector))
