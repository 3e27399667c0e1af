"""Coefficients of affine sums, evaluated for all time steps at once."""

import math
from collections.abc import Hashable, Iterable
from contextlib import suppress
from numbers import Real
from typing import TypeGuard, TypeVar

import numpy as np
from pymor.parameters.base import Mu
from pymor.parameters.functionals import (
    ConjugateParameterFunctional,
    ExpressionParameterFunctional,
    LincombParameterFunctional,
    ParameterFunctional,
    ProductParameterFunctional,
    ProjectionParameterFunctional,
)

from pymor_fta.parameters.expression import Expression
from pymor_fta.parameters.translation import translate
from pymor_fta.types import Array

# A product of functionals. The empty product is the constant one.
Coefficient = tuple[ParameterFunctional, ...]

_Functional = TypeVar('_Functional', bound=ParameterFunctional)

# Stands for the times of what does not depend on time.
ANY_TIME = np.zeros(1)


class Samples(ParameterFunctional):
    """The piecewise linear function of time with the given `values` at `times`."""

    def __init__(self, times: Array, values: Array) -> None:
        self.times, self.values = times, values
        self.parameters_own = {'t': 1}

    def evaluate(self, mu: Mu) -> float:
        return float(self.tabulate(mu, mu['t'])[0])

    def tabulate(self, mu: Mu, times: Array) -> Array:
        return np.interp(times, self.times, self.values)


def evaluates_as(value: object, kind: type[_Functional]) -> TypeGuard[_Functional]:
    """Whether `value` is of that kind, and not of a subclass with an `evaluate` of its own."""
    return isinstance(value, kind) and type(value).evaluate is kind.evaluate


def split_constant(value: float | ParameterFunctional) -> tuple[float, Coefficient]:
    """Write a number or a functional as a number times functionals, in a vectorised form where there is one."""
    if evaluates_as(value, ProductParameterFunctional):
        return split_product(value.factors)
    if evaluates_as(value, ConjugateParameterFunctional):
        return split_constant(value.functional)
    if not isinstance(value, ParameterFunctional):
        if not isinstance(value, Real | np.bool_):
            raise ValueError(f'the coefficient {value!r} is not a real number')
        return float(value), ()
    functional = _as_expression(value) or value
    return (1.0, (functional,)) if functional.parametric else split_constant(functional.evaluate(Mu()))


def split_product(factors: Iterable[float | ParameterFunctional]) -> tuple[float, Coefficient]:
    """`split_constant` for the product of `factors`, which is formed in double precision."""
    parts = [split_constant(factor) for factor in factors]
    return math.prod((number for number, _ in parts), start=1.0), tuple(f for _, rest in parts for f in rest)


def _as_expression(functional: ParameterFunctional) -> Expression | None:
    if type(functional) is ExpressionParameterFunctional:
        return translate(functional)
    # Any other name could read as a formula.
    if type(functional) is ProjectionParameterFunctional and functional.parameter.isidentifier():
        with suppress(ValueError):
            return Expression(f'{functional.parameter}[{functional.index}]', functional.parameters)
    return None


def coefficient_key(coefficient: Coefficient) -> Hashable:
    """A key that two living coefficients share only if they are the same function."""
    # The parameters tell the constant e from a parameter of that name.
    return tuple(
        sorted((f.canonical, *f.parameters) if type(f) is Expression else ('', str(id(f))) for f in coefficient)
    )


def coefficient_table(name: str, coefficients: tuple[Coefficient, ...], mu: Mu, times: Array = ANY_TIME) -> Array:
    """The coefficients of the argument `name`, a row for each time."""
    table = np.ones((len(times), len(coefficients)))
    if any(coefficients):
        with np.errstate(all='ignore'):
            for q, coefficient in enumerate(coefficients):
                table[:, q] = tabulate(coefficient, mu, times)
        if not np.isfinite(table).all():
            when = '' if times is ANY_TIME else f' and t = {times[np.argmin(np.isfinite(table).all(axis=1))]:g}'
            raise ValueError(f'{name}: a coefficient is not a finite real number at mu = {mu}{when}.')
    return table


def tabulate(coefficient: Coefficient, mu: Mu, times: Array) -> Array | float:
    """The values at `times`, or one number that holds for all of them. Overflow is for the caller to silence."""
    return math.prod([_tabulate(functional, mu, times) for functional in coefficient], start=1.0)


def _tabulate(functional: ParameterFunctional, mu: Mu, times: Array) -> Array | float:
    if type(functional) is Expression:
        return functional.formula(mu, times)
    if evaluates_as(functional, Expression) or evaluates_as(functional, Samples):
        return functional.tabulate(mu, times)
    if evaluates_as(functional, LincombParameterFunctional) and all(
        isinstance(c, Real) for c in functional.coefficients
    ):
        pairs = zip(functional.coefficients, functional.functionals, strict=True)
        return sum(float(weight) * _tabulate(summand, mu, times) for weight, summand in pairs)
    values: Array
    if 't' in functional.parameters:
        values = np.array([functional.evaluate(mu.at_time(t)) for t in times]).reshape(len(times))
    else:
        values = np.asarray(functional.evaluate(mu)).reshape(())
    values = values.astype(complex)
    return np.where(values.imag == 0, values.real, np.nan)


def as_functional(coefficient: Coefficient) -> float | ParameterFunctional:
    """The coefficient as pyMOR's `LincombOperator` takes it."""
    if not coefficient:
        return 1.0
    return coefficient[0] if len(coefficient) == 1 else ProductParameterFunctional(coefficient)
