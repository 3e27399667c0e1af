"""Each of pyMOR's functionals means what its own `evaluate` gives, also in a stored model."""

import random

import numpy as np
import pytest
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters import functionals as pymor
from pymor.parameters.base import Mu
from support.internals import Expression, split_constant, tabulate, to_affine

import pymor_fta as fta

SIZES = {'k': 1, 'mu': 3, 't': 1}
POINTS = [Mu(k=0.5, mu=[2.0, -0.3, 1.0]), Mu(k=3.0, mu=[0.0, 1.5, -2.0])]
TIMES = np.array([0.0, 0.4, 1.0, 2.5])


def formula(text, sizes=SIZES):
    return pymor.ExpressionParameterFunctional(text, sizes)


def assert_same_values(functional, points=POINTS):
    scale, coefficient = split_constant(functional)
    for mu in points:
        with np.errstate(all='ignore'):
            expected = np.array([functional.evaluate(mu.at_time(t)) for t in TIMES], dtype=float)
            actual = np.broadcast_to(scale * tabulate(coefficient, mu, TIMES), TIMES.shape)
        np.testing.assert_allclose(actual, expected, rtol=1e-13, atol=1e-15, err_msg=str(functional))


def is_translated(functional):
    return all(type(factor) is Expression for factor in split_constant(functional)[1])


def tripled(kind):
    return type('Tripled', (kind,), {'evaluate': lambda self, mu=None: 3 * kind.evaluate(self, mu)})


def every_kind(name, change):
    """With `name` as the parameter that varies, and each class passed through `change`."""
    entry, other = pymor.ProjectionParameterFunctional(name), pymor.ProjectionParameterFunctional('mu', 3, 1)
    positive, center = formula(f'1 + {name}[0] ** 2', {name: 1}), Mu({name: 1.0})
    switch = formula(f'({name}[0] > 0.1) + ({name}[0] > 0.3)', {name: 1})
    return [
        change(pymor.ProjectionParameterFunctional)(name),
        change(pymor.GenericParameterFunctional)(lambda mu: mu[name] ** 2, {name: 1}),
        change(pymor.GenericParameterFunctional)(lambda mu: mu[name][0] > 0.7, {name: 1}),
        change(pymor.ExpressionParameterFunctional)(f'sin({name})', {name: 1}),
        change(pymor.ConstantParameterFunctional)(np.int8(7)),
        change(pymor.ProductParameterFunctional)([entry, np.int8(100), other, np.int8(100), switch]),
        change(pymor.LincombParameterFunctional)([entry * other, switch, switch, other + 2], [0.1, 1, True, -3]),
        change(pymor.ConjugateParameterFunctional)(entry),
        change(pymor.MinThetaParameterFunctional)([positive, 2], center, 0.3),
        change(pymor.MaxThetaParameterFunctional)([positive, 2], center, 0.3),
        change(pymor.BaseMaxThetaParameterFunctional)([entry, 1], [positive, 2], center),
    ]


@pytest.mark.parametrize('name', ['k', 't'])
@pytest.mark.parametrize('change', [lambda kind: kind, tripled], ids=['plain', 'subclass'])
def test_every_kind_of_functional_has_its_own_values(name, change):
    for functional in every_kind(name, change):
        assert_same_values(functional)
        assert_same_values(2 * functional + 1)


@pytest.mark.parametrize(
    'text',
    [
        *('(t[0] > 0.1) + (k[0] > 0.1)', '(t > 0.1) + (k > 0.1) + 1', '1 * (t[0] > 0.1) + (k[0] > 0.1)'),
        *('0 < t[0] <= 1', '(0 < t[0] < 2) + (0 < k[0] < 1 < mu[0])', '(t[0] > 0) < (k[0] > 1)', 'True + (t[0] > 1)'),
        *(
            'sum([t[0] > 0, k[0] > 0])',
            'max([t[0] > 0, k[0] > 1]) + (t[0] > 0)',
            'prod([t[0] > 0, k[0] > 0]) + (t > 0)',
        ),
        *('sum(t[0] > 0) + (k[0] > 0)', 'abs(t[0] > 0) + (k[0] > 0)', 'norm([t[0] > 0, 2])', 'min([1, t[0]])'),
        *('exp(t[0] > 0.5)', 'k * sin(t > 0.5) * cos(k > 1)', 'sqrt(t[0] > 1) / exp(k[0] > 1)'),
        *('10 ** 20 * k[0]', '3 ** 39 * k', '100000000000000000000 * k[0]', '(2 + (t[0] > 1)) ** 50', '1 / 2 * t'),
        *('k[0] + 5 % 0', '3 % (t[0] > 1)', '-7 % 3 * k', 'mu[1] % -0.7', 'arctan(1 / (-1 * (t[0] > 1)))'),
        *('-k ** 2', '(-2) ** 2 * t', '2 ** 3 ** 2 * t', 'k * pi + e', 'max(2 * k)', 'norm(k)', 'norm(mu[1])'),
        *('min(mu) + max(mu) * sum(mu) - prod(mu) / norm(mu)', ' + '.join(f'{j} * (t > {j / 9})' for j in range(20))),
    ],
)
def test_an_expression_is_translated_with_pymors_meaning(text):
    assert is_translated(formula(text))
    assert_same_values(formula(text))


@pytest.mark.parametrize('text', ['norm(mu * mu)', 'sum(mu > t)', '(2 * mu)[1]', 'angle([k[0], t[0]])'])
def test_pymor_evaluates_what_our_language_lacks(text):
    assert not is_translated(formula(text))
    assert_same_values(formula(text))


@pytest.mark.parametrize('text', ['10 ** -3 * k[0]', '(t[0] > 0.2) - (t[0] > 2)', '-(t[0] > 0.2)', 'sign(t[0] > 1)'])
def test_what_pymor_cannot_evaluate_has_its_meaning_for_real_numbers(text):
    with pytest.raises((TypeError, ValueError)):
        formula(text).evaluate(POINTS[0].at_time(1.0))
    actual = tabulate(split_constant(formula(text))[1], POINTS[0], TIMES)
    np.testing.assert_array_equal(actual, Expression(text, SIZES).tabulate(POINTS[0], TIMES))


def test_a_parameter_may_have_the_name_of_a_constant_or_of_a_formula():
    mu, one = Mu(e=5.0, k=2.0), NumpyMatrixOperator(np.ones((1, 1)))
    assert_same_values(formula('e * k', {'e': 1, 'k': 1}), [mu])
    assert_same_values(pymor.ProjectionParameterFunctional('-t'), [Mu({'-t': 4.0})])
    both = Expression('e * k', {'k': 1}) * one + Expression('e * k', {'e': 1, 'k': 1}) * one
    assert to_affine(both, 'A').at(mu).first[0, 0] == pytest.approx(2 * np.e + 10)


def random_text(rng, depth):
    if depth == 0 or rng.random() < 0.1:
        return rng.choice(
            ['t[0]', 'k[0]', 'mu[1]', '0', '1', '2', '40', '0.5', 'pi', *['(t[0] > 0.3)', '(k[0] < 1)'] * 3]
        )
    a, b, c = (random_text(rng, depth - 1) for _ in range(3))
    return rng.choice(
        [
            *(f'({a} {symbol} {b})' for symbol in ('+', '+', '+', '-', '*', '*', '/', '**', '%', '<', '>=')),
            f'(-{a})',
            f'({a} < {b} <= {c})',
            *(f'{rng.choice(["abs", "sign", "exp", "cos", "sqrt", "arctan", "max", "sum"])}({a})' for _ in range(3)),
            *(f'{rng.choice(["min", "max", "sum", "prod", "norm"])}([{a}, {b}])' for _ in range(2)),
        ]
    )


def test_random_expressions_have_pymors_values():
    rng, compared, translated = random.Random(0), 0, 0
    while compared < 200:
        try:
            functional = formula(random_text(rng, rng.randint(1, 3)))
            with np.errstate(all='ignore'):
                [functional.evaluate(mu.at_time(t)) for mu in POINTS for t in TIMES]
        except (TypeError, ValueError):
            continue
        assert_same_values(functional)
        compared, translated = compared + 1, translated + is_translated(functional)
    assert translated >= 197


def test_a_stored_model_keeps_pymors_meaning(tmp_path):
    text, grid = '(t[0] > 0.1) + (k[0] > 0.1)', fta.TimeGrid.uniform(1, 4)
    theirs, one, ours, two = (
        fta.OptimalControlModel(
            fta.LTVModel([(coefficient, -np.diag([1.0, 2.0]))], [1, 1], [1, 1], time_grid=grid, parameters={'k': 1}),
            control_weight=0.1,
            target_output=1,
        )
        for coefficient in (formula(text, {'k': 1, 't': 1}), 1.0, text, 2.0)
    )
    assert ours.optimize(1).cost == pytest.approx(two.optimize(1).cost)
    fta.save_rom(fta.reduce(theirs, [1]).rom, tmp_path / 'switch.rom')
    for model in (theirs, fta.load_rom(tmp_path / 'switch.rom')):
        assert model.optimize(1).cost == pytest.approx(one.optimize(1).cost)
