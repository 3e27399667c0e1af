"""Derivatives with respect to the parameters. Their last axis runs over the components of `mu.to_numpy()`."""

from collections.abc import Callable, Container, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ParameterFunctional
from scipy.special import xlogy

from pymor_fta.parameters.coefficients import Coefficient, evaluates_as, tabulate
from pymor_fta.parameters.expression import Expression
from pymor_fta.types import Array

# The relative step of a difference quotient, and the relative change of a function that is safely above its rounding.
STEP, _RESOLVED = 1e-5, 1e-8

_PIECEWISE_CONSTANT = (
    np.sign, np.floor, np.ceil, np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal,
)  # fmt: skip
# The derivative by each argument. At a kink it is the mean of the two sides.
_PARTIALS: dict[np.ufunc, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda x, y: (1, 1),
    np.subtract: lambda x, y: (1, -1),
    np.multiply: lambda x, y: (y, x),
    np.divide: lambda x, y: (1 / y, -x / y / y),
    np.power: lambda x, y: (np.where(y == 0, 0, y * x ** (y - 1)), xlogy(x**y, x)),
    np.mod: lambda x, y: (1, -(x // y)),
    np.minimum: lambda x, y: (np.heaviside(y - x, 0.5), np.heaviside(x - y, 0.5)),
    np.maximum: lambda x, y: (np.heaviside(x - y, 0.5), np.heaviside(y - x, 0.5)),
    np.hypot: lambda x, y: (np.nan_to_num(x / np.hypot(x, y)), np.nan_to_num(y / np.hypot(x, y))),
    np.arctan2: lambda x, y: (y / (x**2 + y**2), -x / (x**2 + y**2)),
    np.negative: lambda x: (-1,),
    np.positive: lambda x: (1,),
    np.abs: lambda x: (np.sign(x),),
    np.sqrt: lambda x: (0.5 / np.sqrt(x),),
    np.cbrt: lambda x: (1 / (3 * np.cbrt(x) ** 2),),
    np.exp: lambda x: (np.exp(x),),
    np.expm1: lambda x: (np.exp(x),),
    np.exp2: lambda x: (np.log(2) * np.exp2(x),),
    np.log: lambda x: (1 / x,),
    np.log1p: lambda x: (1 / (1 + x),),
    np.log2: lambda x: (1 / (np.log(2) * x),),
    np.log10: lambda x: (1 / (np.log(10) * x),),
    np.sin: lambda x: (np.cos(x),),
    np.cos: lambda x: (-np.sin(x),),
    np.tan: lambda x: (np.cos(x) ** -2,),
    np.arcsin: lambda x: ((1 - x**2) ** -0.5,),
    np.arccos: lambda x: (-((1 - x**2) ** -0.5),),
    np.arctan: lambda x: (1 / (1 + x**2),),
    np.sinh: lambda x: (np.cosh(x),),
    np.cosh: lambda x: (np.sinh(x),),
    np.tanh: lambda x: (np.cosh(x) ** -2,),
    np.arcsinh: lambda x: (1 / np.hypot(1, x),),
    np.arccosh: lambda x: ((x**2 - 1) ** -0.5,),
    np.arctanh: lambda x: (1 / (1 - x**2),),
    **dict.fromkeys(_PIECEWISE_CONSTANT, lambda *arguments: (0,) * len(arguments)),
}


class Dual(NDArrayOperatorsMixin):
    """A `value` with its `slopes`, which have one more axis: that of the variables.

    It carries them through the functions that an `Expression` may use.

    >>> x = Dual(np.array([2.0, 3.0]), np.eye(2))
    >>> (x[0] * x[1] ** 2).slopes
    array([ 9., 12.])
    """

    def __init__(self, value: Any, slopes: Array) -> None:
        self.value, self.slopes = value, slopes

    def __getitem__(self, index: int | slice) -> 'Dual':
        return Dual(self.value[index], self.slopes[index])

    def __array_ufunc__(self, function: np.ufunc, method: str, *arguments: Any, **options: Any) -> 'Dual':
        if method == 'reduce':
            return reduce(function, (self[index] for index in range(len(self.value))))
        values = [argument.value if isinstance(argument, Dual) else argument for argument in arguments]
        # An infinite derivative does no harm in a direction in which its argument does not move.
        changes = [
            np.where(argument.slopes == 0, 0, np.asarray(rate)[..., None] * argument.slopes)
            for argument, rate in zip(arguments, _PARTIALS[function](*values), strict=True)
            if isinstance(argument, Dual)
        ]
        return Dual(np.float64(1) * function(*values), reduce(np.add, changes))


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


def difference_slopes(
    function: Callable[[Mu], Array | float], mu: Mu, used: Container[str], share: float = STEP
) -> Array:
    """The derivatives of a `function` of the `used` parameters, by quotients of second order over a `share` of each."""
    centre = np.asarray(function(mu))
    slopes = np.zeros((*centre.shape, len(mu.to_numpy())))
    for name, part in parts_of(mu):
        for index, value in enumerate(mu[name] if name in used else ()):
            shifted = partial(_shifted, function, mu, name, index)
            slopes[..., part.start + index] = _difference_quotient(shifted, centre, abs(value), share)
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


def _difference_quotient(shifted: Callable[[float], Array], centre: Array, size: float, share: float) -> Array:
    step = share * (size or 1)
    above = shifted(step)
    # A parameter may be small in its units, or just pass near zero. Then a step in proportion to it changes nothing.
    while step < share and np.abs(above - centre).max() <= _RESOLVED * np.abs(centre).max():
        above = shifted(step := min(100 * step, share))
    below = shifted(-step)
    if np.isfinite(above).all() and np.isfinite(below).all():
        return (above - below) / (2 * step)
    step, near = (step, above) if np.isfinite(above).all() else (-step, below)
    return (4 * near - 3 * centre - shifted(2 * step)) / (2 * step)
