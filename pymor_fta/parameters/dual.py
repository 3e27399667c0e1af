"""Dual numbers, which carry their derivatives through the functions that an `Expression` may use."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import xlogy

from pymor_fta.types import Array

_STEPS = (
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
    **dict.fromkeys(_STEPS, lambda *arguments: (0,) * len(arguments)),
}


class Dual(NDArrayOperatorsMixin):
    """A `value` with its `slopes`, which have one more axis: that of the variables.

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
            return functools.reduce(function, (self[index] for index in range(len(self.value))))
        values = [argument.value if isinstance(argument, Dual) else argument for argument in arguments]
        # An infinite derivative does no harm in a direction in which its argument does not move.
        changes = [
            np.where(argument.slopes == 0, 0, np.asarray(partial)[..., None] * argument.slopes)
            for argument, partial in zip(arguments, _PARTIALS[function](*values), strict=True)
            if isinstance(argument, Dual)
        ]
        return Dual(np.float64(1) * function(*values), functools.reduce(np.add, changes))
