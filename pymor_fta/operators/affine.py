"""Sums of fixed matrices with coefficients that depend on the parameter and on time."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from operator import iadd
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.linalg.blocks import add_to, side_by_side, size_rows, zeros
from pymor_fta.linalg.matrices import absolute, combine, dense, has_entries, multiply, zero_matrix
from pymor_fta.linalg.vectors import is_native
from pymor_fta.parameters.coefficients import ANY_TIME, Coefficient, coefficient_key, coefficient_table
from pymor_fta.types import Array, Block, Matrix

_PORTION = 2**18


class Summand(NamedTuple):
    """One term of an `Affine`."""

    coefficient: Coefficient
    term: Matrix
    envelope: Matrix | None = None

    @property
    def magnitude(self) -> Matrix:
        return absolute(self.term) if self.envelope is None else self.envelope


def _total(group: list[Summand]) -> Summand:
    if len(group) == 1:
        return group[0]
    ones = np.ones(len(group))
    terms, magnitudes = [summand.term for summand in group], [summand.magnitude for summand in group]
    return Summand(group[0].coefficient, combine(ones, terms), combine(ones, magnitudes))


@dataclass(frozen=True, eq=False)
class Affine:
    """The matrix Σ coefficients[q](μ, t) terms[q]. Errors call it `name`.

    A term that is not separable has a method `bind(mu, times)`. It gives the term's values: one, or one for each time.

    A term that we computed differs from the exact one by a few units of rounding in its *envelope*: entry by entry, the
    size of what was summed to give it. An envelope of None is the term's own absolute value. Where only the norm of a
    term's image matters, its envelope may have one row, with the size of each column.
    """

    name: str
    shape: tuple[int, int]
    coefficients: tuple[Coefficient, ...] = ()
    terms: tuple[Matrix, ...] = ()
    envelopes: tuple[Matrix | None, ...] = ()
    """One for each term, or none at all."""

    @classmethod
    def fixed(cls, name: str, matrix: Matrix) -> 'Affine':
        """One `matrix` without a coefficient."""
        return cls(name, matrix.shape, ((),), (matrix,))

    @classmethod
    def merged(cls, name: str, shape: tuple[int, int], summands: Iterable[Summand]) -> 'Affine':
        """The sum of `summands`, with one term for each distinct coefficient."""
        groups: dict[Hashable, list[Summand]] = {}
        for summand in summands:
            key = coefficient_key(summand.coefficient) if has_entries(summand.term) else len(groups)
            groups.setdefault(key, []).append(summand)
        return cls(name, shape, *zip(*map(_total, groups.values()), strict=True))

    @property
    def summands(self) -> list[Summand]:
        return list(map(Summand, self.coefficients, self.terms, self.envelopes or [None] * len(self.terms)))

    @lazy_property
    def magnitudes(self) -> tuple[Matrix, ...]:
        """The envelope of every term."""
        return tuple(summand.magnitude for summand in self.summands)

    @lazy_property
    def separable(self) -> bool:
        return not any(hasattr(term, 'bind') for term in self.terms)

    @property
    def constant(self) -> bool:
        return not any(self.coefficients) and self.separable

    @lazy_property
    def variables(self) -> frozenset[str]:
        """The parameters that it depends on, and 't' if it depends on time."""
        actions = (term.operator for term in self.terms if hasattr(term, 'bind'))
        return frozenset(name for part in chain(actions, *self.coefficients) for name in part.parameters)

    @property
    def timeless(self) -> bool:
        return 't' not in self.variables

    def map(self, function: Callable[[Matrix], Matrix], shape: tuple[int, int]) -> 'Affine':
        """The sum with a linear `function` applied to each term. It has no envelopes."""
        return Affine(self.name, shape, self.coefficients, tuple(function(term) for term in self.terms))

    def rotated(self, function: Callable[[Matrix], Matrix], shape: tuple[int, int]) -> 'Affine':
        """As `map`, for a change of form or of coordinates that leaves the envelopes valid."""
        return replace(self.map(function, shape), envelopes=self.envelopes)

    def renamed(self, name: str) -> 'Affine':
        return replace(self, name=name)

    @property
    def T(self) -> 'Affine':
        envelopes = tuple(None if envelope is None else envelope.T for envelope in self.envelopes)
        return replace(self.map(lambda term: term.T, self.shape[::-1]), envelopes=envelopes)

    def __matmul__(self, other: 'Affine') -> 'Affine':
        # The envelope of `Vectors` is a length, which no further envelope can take. Their own entries serve instead.
        inner = other.terms if is_native(self.shape[1]) else other.magnitudes
        coefficients = tuple(left + right for left in self.coefficients for right in other.coefficients)
        terms = tuple(multiply(left, right) for left in self.terms for right in other.terms)
        envelopes = tuple(multiply(left, right) for left in self.magnitudes for right in inner)
        return Affine(self.name, (self.shape[0], other.shape[1]), coefficients, terms, envelopes)

    @lazy_property
    def dense_terms(self) -> Array:
        """All terms in one array, for sums that are formed often."""
        return np.array([dense(term) for term in self.terms]).reshape(len(self.terms), *self.shape)

    def table(self, mu: Mu, times: Array = ANY_TIME) -> Array:
        """The coefficients, a row for each time."""
        return coefficient_table(self.name, self.coefficients, mu, times)

    def at(self, mu: Mu, times: Array = ANY_TIME) -> 'AffineTable':
        if (tables := self._constant_tables) is not None:
            return tables.get(len(times), lambda: self._constant_table(mu, times))
        table = self.table(mu, times)
        if self.separable:
            return AffineTable(self.shape, table, self.terms, lambda: self.magnitudes)
        columns: list[Array] = []
        terms: list[Matrix] = []
        for column, term in zip(table.T, self.terms, strict=True):
            values = term.bind(mu, times) if hasattr(term, 'bind') else [term]
            columns.append(column[:, None] if len(values) == 1 else np.diag(column))
            terms += values
        return AffineTable(self.shape, np.hstack(columns), tuple(terms))

    @lazy_property
    def _constant_tables(self) -> Cache | None:
        """By their number of steps. A reduced answer needs dozens, and making one takes longer than using it."""
        return Cache() if self.constant and all(isinstance(term, np.ndarray) for term in self.terms) else None

    def _constant_table(self, mu: Mu, times: Array) -> 'AffineTable':
        # It must not refer to this sum, or only the garbage collector would free the two.
        return AffineTable(self.shape, self.table(mu, times), self.terms, partial(tuple, self.magnitudes))


def frozen(affine: Affine, mu: Mu) -> Affine:
    """A sum of fixed terms at `mu`. Those whose coefficients do not depend on time become one."""
    summands = []
    for coefficient, term, magnitude in zip(affine.coefficients, affine.terms, affine.magnitudes, strict=True):
        if not any('t' in functional.parameters for functional in coefficient):
            value, coefficient = coefficient_table(affine.name, (coefficient,), mu)[0, 0], ()
            term, magnitude = combine([value], [term]), combine([abs(value)], [magnitude])
        summands.append(Summand(coefficient, term, magnitude))
    return Affine.merged(affine.name, affine.shape, summands)


def same_sum(first: Affine | None, second: Affine | None) -> bool:
    """Whether two sums of small terms are the same function of the parameters and of time."""
    if first is second or first is None or second is None:
        return first is second
    keys = [list(map(coefficient_key, affine.coefficients)) for affine in (first, second)]
    return keys[0] == keys[1] and np.array_equal(first.dense_terms, second.dense_terms)


class AffineTable:
    """An `Affine` at one parameter: in step k it is Σ table[k, q] terms[q]."""

    def __init__(
        self,
        shape: tuple[int, int],
        table: Array,
        terms: tuple[Matrix, ...],
        envelopes: Callable[[], Iterable[Matrix]] | None = None,
    ) -> None:
        self.shape, self.table, self.terms = shape, table, terms
        self._envelopes = envelopes or (lambda: map(absolute, terms))
        self.steady = len(table) == 1 or not terms or bool((table == table[0]).all())

    @lazy_property
    def T(self) -> 'AffineTable':
        terms, envelopes = tuple(term.T for term in self.terms), self._envelopes
        return AffineTable(self.shape[::-1], self.table, terms, lambda: (envelope.T for envelope in envelopes()))

    @lazy_property
    def magnitude(self) -> 'AffineTable':
        """The sum of the envelopes. Applied to |x|, it gives the size of all that is added up in the product with x."""
        envelopes = tuple(self._envelopes())
        shape = envelopes[0].shape if envelopes else (size_rows(self.shape[0]), self.shape[1])
        return AffineTable(shape, np.abs(self.table), envelopes)

    @lazy_property
    def first(self) -> Matrix:
        """The matrix of the first step, and so of every step if it is `steady`."""
        if not self.terms:
            return zero_matrix(self.shape)
        if len(self.terms) == 1 and self.table[0, 0] == 1:
            return self.terms[0]
        return combine(self.table[0], self.terms)

    def matrix(self, step: int) -> Array:
        """The entries in one step, of a small sum."""
        return dense(self.first if self.steady else combine(self.table[step], self.terms))

    def single_terms(self) -> list['AffineTable']:
        """Each term on its own, with the coefficient one."""
        ones, pairs = np.ones((len(self.table), 1)), zip(self.terms, self._envelopes(), strict=True)
        return [AffineTable(self.shape, ones, (term,), partial(tuple, [envelope])) for term, envelope in pairs]

    def apply(self, step: int, block: Block) -> Block:
        if self.steady:
            return self.first @ block
        result = zeros(self.shape[0], block.shape[1])
        for q in np.flatnonzero(self.table[step]):
            result += self.terms[q] @ (self.table[step, q] * block)
        return result

    def apply_each(self, block: Block, steps: Array | slice = slice(None)) -> Block:
        """Apply the matrix of `steps[j]` to column j."""
        return self.first @ block if self.steady and self.terms else self.apply_terms(block, steps)

    def apply_terms(self, block: Block, steps: Array | slice) -> Block:
        """As `apply_each`, but always term by term, since their sum would be a rounded copy."""
        weights = self.table if len(self.table) == 1 else self.table[steps]
        used = weights != 0
        if self.terms and used.all():
            return reduce(iadd, (term @ (block * column) for term, column in zip(self.terms, weights.T, strict=True)))
        result = zeros(self.shape[0], block.shape[1])
        for q in np.flatnonzero(used.any(axis=0)):
            # An operator that is not separable has a term for each step.
            columns = slice(None) if used[:, q].all() else used[:, q]
            result = add_to(result, columns, self.terms[q] @ (block[:, columns] * weights[columns, q]))
        return result

    def apply_steps(self, blocks: Array, start: int = 0) -> Array:
        """Apply the matrix of step `start` + k to entry k of a stack. The images are small arrays."""
        if self.steady and isinstance(self.first, np.ndarray):
            return self.first @ blocks
        steps, columns = len(blocks), blocks[0].shape[1]
        images = self.apply_each(side_by_side(blocks), np.arange(start, start + steps).repeat(columns))
        return images.reshape(self.shape[0], steps, columns).transpose(1, 0, 2)

    def sizes_of(self, blocks: Array) -> Array:
        """The size of what `apply_steps` adds up. It takes a few steps at a time, so as not to copy a trajectory."""
        length = max(1, _PORTION // max(math.prod(blocks[0].shape), 1))
        starts = range(0, len(blocks), length)
        return np.concatenate([self.magnitude.apply_steps(np.abs(blocks[k : k + length]), k) for k in starts])

    def stack(self) -> Array:
        """The dense matrices of all steps, or just one if they are equal."""
        if self.steady:
            return dense(self.first)[None]
        return np.tensordot(self.table, np.array([dense(term) for term in self.terms]), 1)
