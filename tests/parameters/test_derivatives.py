"""The derivatives of coefficients."""

import math

import numpy as np
import pytest
from pymor.parameters.base import Mu
from pymor.parameters.functionals import GenericParameterFunctional
from support.internals import Expression, coefficient_slopes, home

expression = home('Expression')

TIMES, DECLARED = np.array([0.3, 0.9]), {'h': 1, 'mu': 2}
TEXTS = [
    *(f'{name}(h * t + {0.1 + (name == "arccosh")})' for name in expression._UNARY),
    *(f'{name}(mu[1] + t, mu[0])' for name in [*expression._BINARY, *expression._REDUCTIONS]),
    *(f'{name}(mu)' for name in expression._REDUCTIONS),
    *(f'h * ((mu[0] + t) {sign} mu[1])' for sign in ['+', '-', '*', '/', '^', '%', '<', '<=', '>', '>=', '==', '!=']),
    *['-h + +mu[0]', '(-h)^2', '2^h', '0^h', 'h * (0.1 < t < mu[0])', '(h > 0) - (h > t)', 'sin(t)', 'abs(-h)'],
]


def at(values):
    return Mu(h=values[:1], mu=values[1:])


@pytest.mark.parametrize('text', TEXTS)
def test_each_function_of_an_expression(text):
    function, values = Expression(text, DECLARED), np.array([0.45, 0.7, 1.3])
    above, below = ([function.tabulate(at(values + step), TIMES) for step in h * np.eye(3)] for h in (1e-6, -1e-6))
    expected = np.subtract(above, below).T / 2e-6
    np.testing.assert_allclose(coefficient_slopes((function,), at(values), TIMES), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ('text', 'h', 'slope'),
    [
        ('sin(1e9 * h)', 1, 1e9 * math.cos(1e9)),
        ('1 + h', 1e-30, 1),
        ('abs(h)', 0, 0),
        ('max(h, 0)', 0, 0.5),
        ('norm(h)', 0, 0),
        ('h^0', 0, 0),
        ('sqrt(h * (t > 1))', 1, 0),
        ('sqrt(h)', 0, np.inf),
    ],
)
def test_scales_and_kinks(text, h, slope):
    assert coefficient_slopes((Expression(text, DECLARED),), Mu(h=[float(h)]), TIMES) == pytest.approx(slope)


@pytest.mark.parametrize(
    ('function', 'h', 'slope'),
    [
        (math.log, 1e-12, 1e12),
        (math.log, 1e12, 1e-12),
        (math.exp, 1e-17, 1),
        (math.exp, 0, 1),
        (lambda h: math.sqrt(h) ** 2 * math.exp(h), 0, 1),
        (lambda h: math.sqrt(1 - h) ** 2, 1, -1),
    ],
)
def test_other_functionals_at_any_scale_and_at_the_edge_of_their_domain(function, h, slope):
    factors = GenericParameterFunctional(lambda mu: function(mu['h'][0]), {'h': 1}), Expression('t', {})
    np.testing.assert_allclose(coefficient_slopes(factors, Mu(h=[float(h)]), TIMES)[:, 0], slope * TIMES, rtol=1e-7)
