"""A back end that shows nothing: its vectors refuse every conversion, and its operators tell no entry."""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.vectorarrays.list import ListVectorSpace, Vector
from pymor.vectorarrays.numpy import NumpyVectorSpace

STATE_PARTS = ('E', 'A', 'B', 'C', 'D', 'X', 'forcing', 'initial')


class Peeked(AssertionError):
    """Unlike a NotImplementedError, pyMOR does not pass over it."""


def _refuse(*arguments, **keywords):
    raise Peeked


class StrictVector(Vector):
    to_numpy = dofs = amax = sup_norm = _refuse

    def __init__(self, secret):
        self.secret = secret

    def copy(self, deep=False):
        # No method changes the entries in place.
        return StrictVector(self.secret)

    def scal(self, alpha):
        self.secret = alpha * self.secret

    def axpy(self, alpha, x):
        self.secret = self.secret + alpha * x.secret

    def inner(self, other):
        return self.secret @ other.secret

    def norm2(self):
        return self.secret @ self.secret

    def norm(self):
        return np.sqrt(self.norm2())


class StrictSpace(ListVectorSpace):
    vector_type = StrictVector
    from_numpy = vector_from_numpy = random = random_vector = ones = ones_vector = full = full_vector = _refuse

    def __init__(self, dim):
        self.dim = dim

    def __eq__(self, other):
        return type(other) is type(self) and other.dim == self.dim

    def zero_vector(self):
        return StrictVector(np.zeros(self.dim))

    def make_vector(self, obj):
        return StrictVector(obj)


def hide(columns):
    """The columns of an array as strict vectors."""
    return StrictSpace(len(columns)).make_array([np.array(column, dtype=float) for column in columns.T])


def reveal(vectors):
    """The entries of strict vectors, or of any others."""
    if not isinstance(vectors.space, StrictSpace):
        return vectors.to_numpy()
    return np.reshape([vector.secret for vector in vectors.vectors], (len(vectors), vectors.dim)).T


def like(space, columns):
    """The columns of an array as vectors of `space`."""
    return hide(columns) if isinstance(space, StrictSpace) else space.from_numpy(columns)


class StrictOperator(Operator):
    """A matrix between two spaces. Like a FEM code, it can add its own kind, and solve."""

    linear = True

    def __init__(self, secret, range, source, solver=None, name=None):
        self.secret, self.range, self.source, self.solver, self.name = secret, range, source, solver, name

    def apply(self, U, mu=None):
        return like(self.range, self.secret @ reveal(U))

    def apply_adjoint(self, V, mu=None):
        return like(self.source, self.secret.T @ reveal(V))

    def _apply_inverse(self, V, mu, initial_guess):
        return self._solve(V, 0)

    def _apply_inverse_adjoint(self, U, mu, initial_guess):
        return self._solve(U, 1)

    def _solve(self, V, transposed):
        return hide(scipy.linalg.lu_solve(self._factors, reveal(V), transposed, check_finite=False)), {}

    @cached_property
    def _factors(self):
        packed, swaps, singular = scipy.linalg.lapack.dgetrf(_dense(self.secret))
        if singular:
            raise InversionError('singular')
        return packed, swaps

    def _assemble_lincomb(self, operators, coefficients, identity_shift=0.0, solver=None, name=None):
        if not all(isinstance(operator, StrictOperator) for operator in operators):
            return None
        total = sum(weight * _dense(part.secret) for weight, part in zip(coefficients, operators, strict=True))
        return self.with_(secret=total + identity_shift * np.eye(*total.shape), solver=solver)

    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != '_factors'}


def _dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def strict_operator(name, matrix, kind=StrictOperator):
    """The part of a problem with this `name`. Its sides in the state space are strict."""
    in_states = {'B': (1, 0), 'forcing': (1, 0), 'initial': (1, 0), 'C': (0, 1), 'D': (0, 1)}.get(name, (1, 1))
    spaces = (
        (StrictSpace if strict else NumpyVectorSpace)(size)
        for strict, size in zip(in_states, matrix.shape, strict=True)
    )
    return kind(matrix, *spaces)
