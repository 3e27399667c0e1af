"""Derivatives with respect to the parameters. Their last axis runs over the components of `mu.to_numpy()`."""

from collections.abc import Callable, Container, Iterator
from functools import partial

import numpy as np
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ParameterFunctional

from pymor_fta.parameters.coefficients import Coefficient, evaluates_as, tabulate
from pymor_fta.parameters.dual import Dual
from pymor_fta.parameters.expression import Expression
from pymor_fta.types import Array

# The relative step of a difference quotient, and the relative change of a function that is safely above its rounding.
_STEP, _RESOLVED = 1e-5, 1e-8


def parts_of(mu: Mu) -> Iterator[tuple[str, slice]]:
    """Where each parameter lies among the components."""
    start = 0
    for name, values in mu.items():
        yield name, slice(start, start + len(values))
        start += len(values)


def coefficient_slopes(coefficient: Coefficient, mu: Mu, times: Array) -> Array:
    """The derivatives of a coefficient, a row for each time. Those of an `Expression` are exact."""
    values = mu.to_numpy()
    variables = Dual(values, np.eye(len(values)))
    product = Dual(np.ones(len(times)), np.zeros((len(times), len(values))))
    with np.errstate(all='ignore'):
        for functional in coefficient:
            if evaluates_as(functional, Expression):
                product = product * functional.formula({name: variables[part] for name, part in parts_of(mu)}, times)
            else:
                product = product * _by_differences(functional, mu, times)
    return product.slopes


def difference_slopes(function: Callable[[Mu], Array | float], mu: Mu, used: Container[str]) -> Array:
    """The derivatives of a `function` of the `used` parameters, by difference quotients of second order."""
    centre = np.asarray(function(mu))
    slopes = np.zeros((*centre.shape, len(mu.to_numpy())))
    for name, part in parts_of(mu):
        for index, value in enumerate(mu[name] if name in used else ()):
            shifted = partial(_shifted, function, mu, name, index)
            slopes[..., part.start + index] = _difference_quotient(shifted, centre, abs(value))
    return slopes


def _by_differences(functional: ParameterFunctional, mu: Mu, times: Array) -> Dual:
    values = partial(tabulate, (functional,), times=times)
    return Dual(values(mu), difference_slopes(values, mu, functional.parameters))


def _shifted(function: Callable[[Mu], Array | float], mu: Mu, name: str, index: int, step: float) -> Array:
    """The `function` with one component moved, or NaN where it has no value."""
    moved = mu[name].copy()
    moved[index] += step
    try:
        return np.asarray(function(mu.with_(**{name: moved})))
    except (ValueError, ArithmeticError):
        return np.asarray(np.nan)


def _difference_quotient(shifted: Callable[[float], Array], centre: Array, size: float) -> Array:
    step = _STEP * (size or 1)
    above = shifted(step)
    # A parameter may be small in its units, or just pass near zero. Then a step in proportion to it changes nothing.
    while step < _STEP and np.abs(above - centre).max() <= _RESOLVED * np.abs(centre).max():
        above = shifted(step := min(100 * step, _STEP))
    below = shifted(-step)
    if np.isfinite(above).all() and np.isfinite(below).all():
        return (above - below) / (2 * step)
    step, near = (step, above) if np.isfinite(above).all() else (-step, below)
    return (4 * near - 3 * centre - shifted(2 * step)) / (2 * step)
