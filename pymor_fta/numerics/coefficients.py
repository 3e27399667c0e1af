"""Coefficients of affine sums, evaluated for all time steps at once."""

from collections.abc import Hashable
from numbers import Real

import numpy as np
from pymor.parameters.base import Mu
from pymor.parameters.functionals import (
    ConjugateParameterFunctional,
    ConstantParameterFunctional,
    ExpressionParameterFunctional,
    LincombParameterFunctional,
    ParameterFunctional,
    ProductParameterFunctional,
    ProjectionParameterFunctional,
)

from pymor_fta.numerics.expression import Expression
from pymor_fta.numerics.types import Array

# A product of functionals. The empty product is the constant one.
Coefficient = tuple[ParameterFunctional, ...]


class Samples(ParameterFunctional):
    """The piecewise linear function of time with the given `values` at `times`."""

    def __init__(self, times: Array, values: Array) -> None:
        self.times, self.values = times, values
        self.parameters_own = {'t': 1}

    def evaluate(self, mu: Mu) -> float:
        return float(self.tabulate(mu, mu['t'])[0])

    def tabulate(self, mu: Mu, times: Array) -> Array:
        return np.interp(times, self.times, self.values)


def split_constant(value: float | ParameterFunctional) -> tuple[float, Coefficient]:
    """Write `value` as a number times functionals, which are in a vectorised form where there is one."""
    if isinstance(value, ProductParameterFunctional):
        parts = [split_constant(factor) for factor in value.factors]
        return float(np.prod([number for number, _ in parts])), tuple(f for _, factors in parts for f in factors)
    if isinstance(value, ConjugateParameterFunctional):
        return split_constant(value.functional)
    if isinstance(value, ConstantParameterFunctional):
        return split_constant(value.constant_value)
    if not isinstance(value, ParameterFunctional):
        if not isinstance(value, Real):
            raise ValueError(f'the coefficient {value!r} is not a real number')
        return float(value), ()
    functional = _as_expression(value)
    return (1.0, (functional,)) if functional.parametric else split_constant(functional.evaluate(Mu()))


def _as_expression(functional: ParameterFunctional) -> ParameterFunctional:
    try:
        if type(functional) is ProjectionParameterFunctional:
            return Expression(f'{functional.parameter}[{functional.index}]', functional.parameters)
        if type(functional) is ExpressionParameterFunctional:
            return Expression(functional.expression, functional.parameters)
    except ValueError:
        pass  # pyMOR's language has vector operations, and pyMOR evaluates those.
    return functional


def identity(coefficient: Coefficient) -> Hashable:
    """A key that two coefficients share only if they are the same function."""
    return tuple(sorted(f.canonical if isinstance(f, Expression) else f.uid for f in coefficient))


def tabulate(coefficient: Coefficient, mu: Mu, times: Array) -> Array | float:
    """The values at `times`, or one number that holds for all of them."""
    values: Array | float = 1.0
    for functional in coefficient:
        values = values * _tabulate(functional, mu, times)
    return values


def _tabulate(functional: ParameterFunctional, mu: Mu, times: Array) -> Array | float:
    if isinstance(functional, Expression | Samples):
        return functional.tabulate(mu, times)
    if isinstance(functional, LincombParameterFunctional):
        return sum(
            c * _tabulate(f, mu, times) for c, f in zip(functional.coefficients, functional.functionals, strict=True)
        )
    values: Array
    if 't' in functional.parameters:
        values = np.array([functional.evaluate(mu.at_time(t)) for t in times]).reshape(len(times))
    else:
        values = np.asarray(functional.evaluate(mu)).reshape(())
    return np.where(np.imag(values) == 0, np.real(values), np.nan)


def as_functional(coefficient: Coefficient) -> float | ParameterFunctional:
    """The coefficient as pyMOR's `LincombOperator` takes it."""
    if not coefficient:
        return 1.0
    return coefficient[0] if len(coefficient) == 1 else ProductParameterFunctional(coefficient)
