"""Sums of fixed matrices with coefficients that depend on the parameter and on time."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.numerics.coefficients import Coefficient, identity, tabulate
from pymor_fta.numerics.matrices import combine, dense, multiply
from pymor_fta.numerics.types import Array, Matrix

_ANY_TIME = np.zeros(1)


@dataclass(frozen=True, eq=False)
class Affine:
    """The matrix Σ coefficients[q](μ, t) terms[q]. Errors call it `name`.

    A term that is not separable has a method `bind(mu, times)`. It gives the term's values: one, or one for each time.
    """

    name: str
    shape: tuple[int, int]
    coefficients: tuple[Coefficient, ...] = ()
    terms: tuple[Matrix, ...] = ()

    @classmethod
    def merged(cls, name: str, shape: tuple[int, int], pairs: Iterable[tuple[Coefficient, Matrix]]) -> 'Affine':
        """The sum of `pairs`, with one term for each distinct coefficient."""
        groups: dict[Hashable, tuple[Coefficient, list[Matrix]]] = {}
        for coefficient, term in pairs:
            key = id(term) if hasattr(term, 'operator') else identity(coefficient)
            groups.setdefault(key, (coefficient, []))[1].append(term)
        terms = (g[0] if len(g) == 1 else combine(np.ones(len(g)), g) for _, g in groups.values())
        return cls(name, shape, tuple(coefficient for coefficient, _ in groups.values()), tuple(terms))

    @cached_property
    def separable(self) -> bool:
        return not any(hasattr(term, 'bind') for term in self.terms)

    @cached_property
    def constant(self) -> bool:
        return self.separable and not any(self.coefficients)

    def map(self, function: Callable[[Matrix], Matrix], shape: tuple[int, int]) -> 'Affine':
        """The sum with a linear `function` applied to each term."""
        return Affine(self.name, shape, self.coefficients, tuple(function(term) for term in self.terms))

    def renamed(self, name: str) -> 'Affine':
        return Affine(name, self.shape, self.coefficients, self.terms)

    @property
    def T(self) -> 'Affine':
        return self.map(lambda term: term.T, self.shape[::-1])

    def __matmul__(self, other: 'Affine | Array') -> 'Affine':
        shape = (self.shape[0], other.shape[1])
        if not isinstance(other, Affine):
            return self.map(lambda term: term @ other, shape)
        coefficients = tuple(left + right for left in self.coefficients for right in other.coefficients)
        return Affine(self.name, shape, coefficients, tuple(multiply(a, b) for a in self.terms for b in other.terms))

    @cached_property
    def dense_terms(self) -> Array:
        """All terms in one array, for sums that are formed often."""
        return np.array([dense(term) for term in self.terms]).reshape(len(self.terms), *self.shape)

    def table(self, mu: Mu, times: Array = _ANY_TIME) -> Array:
        """The coefficients, a row for each time."""
        return coefficient_table(self.name, self.coefficients, mu, times)

    def at(self, mu: Mu, times: Array = _ANY_TIME) -> 'Varying':
        table = self.table(mu, times)
        if self.separable:
            return Varying(self.shape, table, self.terms)
        columns: list[Array] = []
        terms: list[Matrix] = []
        for column, term in zip(table.T, self.terms, strict=True):
            values = term.bind(mu, times) if hasattr(term, 'bind') else [term]
            columns.append(column[:, None] if len(values) == 1 else np.diag(column))
            terms += values
        return Varying(self.shape, np.hstack(columns), tuple(terms))


def coefficient_table(name: str, coefficients: tuple[Coefficient, ...], mu: Mu, times: Array = _ANY_TIME) -> Array:
    table = np.ones((len(times), len(coefficients)))
    if any(coefficients):
        with np.errstate(all='ignore'):
            for q, coefficient in enumerate(coefficients):
                table[:, q] = tabulate(coefficient, mu, times)
        if not np.isfinite(table).all():
            when = '' if times is _ANY_TIME else f' and t = {times[np.argmin(np.isfinite(table).all(axis=1))]:g}'
            raise ValueError(f'{name}: a coefficient is not a finite real number at mu = {mu}{when}.')
    return table


class Varying:
    """An `Affine` at one parameter: in step k it is Σ table[k, q] terms[q]."""

    def __init__(self, shape: tuple[int, int], table: Array, terms: tuple[Matrix, ...]) -> None:
        self.shape, self.table, self.terms = shape, table, terms
        self.steady = len(table) == 1 or bool((table == table[0]).all())

    @cached_property
    def T(self) -> 'Varying':
        return Varying(self.shape[::-1], self.table, tuple(term.T for term in self.terms))

    @cached_property
    def first(self) -> Matrix:
        """The matrix of the first step, and so of every step if it is `steady`."""
        return combine(self.table[0], self.terms) if self.terms else sp.csr_array(self.shape)

    def apply(self, step: int, block: Array) -> Array:
        if self.steady:
            return self.first @ block
        result = np.zeros((self.shape[0], block.shape[1]))
        for q in np.flatnonzero(self.table[step]):
            result += self.terms[q] @ (self.table[step, q] * block)
        return result

    def apply_each(self, block: Array, steps: Array | slice = slice(None)) -> Array:
        """Apply the matrix of `steps[j]` to column j."""
        if self.steady:
            return self.first @ block
        weights = self.table[steps]
        result = self.terms[0] @ (block * weights[:, 0])
        for q in range(1, len(self.terms)):
            result += self.terms[q] @ (block * weights[:, q])
        return result

    def stack(self) -> Array:
        """The dense matrices of all steps, or just one if they are equal."""
        if self.steady:
            return dense(self.first)[None]
        return np.tensordot(self.table, np.array([dense(term) for term in self.terms]), 1)
