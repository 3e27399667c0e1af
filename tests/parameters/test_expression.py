import math
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ExpressionParameterFunctional
from support.internals import MAX_DEPTH, MAX_LENGTH, Expression

DECLARED = {'mu': 3, 'k': 1, 'lambda': 1, 'µ': 1}
MU = Mu({'mu': [2, 3, 6], 'k': 0.5, 'lambda': 7.0, 'µ': 11.0})
TIMES = np.array([0.0, 0.25, 2.0])


@pytest.mark.parametrize(
    ('text', 'expected'),
    [
        ('14 * (t - 0.25)**2 + 0.125', 14 * 1.75**2 + 0.125),
        ('1 + 2*t^3', 17),
        ('-t^2', -4),
        ('t^-1', 0.5),
        ('mu[0]^-mu[0]', 0.25),
        ('(t^3)^2 - t^(3^2)', 64 - 512),
        ('2**3**2', 512),
        ('2.*t.^2./mu[0]', 4),
        ('1.e1 * k[0] * t[0]', 10),
        ('7 % t + 1 / 2', 1.5),
        ('(t > 1) + (t >= 2) - (t < 1)', 2),
        ('-(t == 2)', -1),
        ('(0 < t <= 1) + 2 * (1 < t != 3)', 2),
        ('max(t, 1, mu[1]) + min([t, k])', 3.5),
        ('sum(mu) + prod(mu) + norm(mu) + max(mu) + min(mu)', 11 + 36 + 7 + 6 + 2),
        ('norm(-t) + mu[-1]', 8),
        ('cos(pi) + ln(e) + atan2(0, -1)', math.pi),
        ('lambda * µ', 77),
        (' t\n − 1\t', 1),
    ],
)
def test_values(text, expected):
    expression = Expression(text, DECLARED)
    for same in (expression, Expression(expression.canonical, DECLARED), pickle.loads(pickle.dumps(expression))):
        assert same.evaluate(MU.at_time(2)) == pytest.approx(expected, rel=1e-15)
        assert same.tabulate(MU, TIMES)[2] == pytest.approx(expected, rel=1e-15)
        assert same.canonical == expression.canonical


@pytest.mark.parametrize(
    'name',
    [
        *('sin', 'cos', 'tan', 'arcsin', 'arccos', 'arctan', 'sinh', 'cosh', 'tanh', 'arcsinh', 'arccosh', 'arctanh'),
        *('exp', 'exp2', 'log', 'log2', 'log10', 'sqrt', 'abs', 'sign'),
    ],
)
def test_functions_agree_with_pymor(name):
    text = f'{name}(k[0] + {int(name == "arccosh")})'
    assert Expression(text, DECLARED)(MU) == pytest.approx(ExpressionParameterFunctional(text, {'k': 1})(MU))


def test_parameters_are_those_used():
    assert Expression('mu[0] * t', DECLARED).parameters == {'mu': 3, 't': 1}
    assert not Expression('pi', DECLARED).parametric
    assert Expression('pi', {}).evaluate() == math.pi
    assert (2 * Expression('k', DECLARED) + 1).evaluate(MU) == 2


def test_a_declared_name_hides_a_constant():
    assert Expression('e', {'e': 1}).evaluate(Mu(e=3)) == 3


def test_spellings_share_a_canonical_form():
    texts = ['k*t^2', 'k[0] * t[0] ** 2.0', '(k).*(t.^2)']
    assert len({Expression(text, DECLARED).canonical for text in texts}) == 1
    assert repr(Expression(texts[0], DECLARED)) == "Expression('k * t ** 2.0')"


@pytest.mark.parametrize('text', ['t', '1', 'k'])
def test_a_table_is_a_new_array_of_the_shape_of_the_times(text):
    times = np.ones((2, 3))
    table = Expression(text, DECLARED).tabulate(MU, times)
    assert table.shape == times.shape
    assert not np.shares_memory(table, times)


@pytest.mark.parametrize('text', ['1 / 0', '1 / t', 'log(t - 1)', '(-8)**(1/3)', '9**9**9**9', 'mu[0] % 0'])
def test_undefined_values_are_not_finite_and_do_not_warn(text):
    with warnings.catch_warnings():
        warnings.simplefilter('error')
        expression = Expression(text, DECLARED)
        assert not np.isfinite(expression.tabulate(MU, TIMES)[0])
        assert not np.isfinite(expression.evaluate(MU.at_time(0)))


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('', 'empty'),
        ('t^2^3', 'ambiguous'),
        ('t^-2^(3)', 'ambiguous'),
        ('muu[0]', "did you mean 'mu'"),
        ('T', "did you mean 't'"),
        ('sqr(t)', "did you mean 'sqrt'"),
        ('mu', 'needs an index'),
        ('mu[3]', 'indices start at 0'),
        ('mu[k]', 'constant whole number'),
        ('mu(1)', r'first entry is mu\[0\]'),
        ('2t', r'product with \*'),
        ('0,5', 'decimals with a point'),
        ('sin(t, t)', 'takes 1'),
        ('max()', 'needs an argument'),
        ('np.sin(t)', 'attributes'),
        ('t.__class__', 'attributes'),
        ('__import__(1)', "unknown function '__import__'"),
        ('"a"', 'character'),
        ('t # + 1', 'character'),
        ('[t for t in mu]', 'only real numbers'),
        ('1j', 'only real numbers'),
        ('True', 'only real numbers'),
        ('1e999', 'too large'),
        pytest.param('9' * 400, 'too large', id='long integer'),
        pytest.param('1' + ' ' * MAX_LENGTH, 'longer than', id='long'),
        pytest.param('-' * 5000 + '1', 'nested deeper', id='signs'),
        pytest.param('1+' * 4000 + '1', 'nested deeper', id='sum'),
        pytest.param('(' * 1000 + '1' + ')' * 1000, 'nested deeper', id='brackets'),
        (1.0, 'must be text'),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        Expression(text, DECLARED)


def test_the_stated_depth_is_usable():
    assert Expression('+'.join(['k'] * MAX_DEPTH), DECLARED).evaluate(MU) == MAX_DEPTH / 2


def test_a_missing_parameter_is_named():
    with pytest.raises(ValueError, match="needs the parameter 't'"):
        Expression('k * t', DECLARED).evaluate(MU)


FORMULAS = st.recursive(
    st.sampled_from(['t', 'k', 'mu[1]', '2', '0.3', 'pi']),
    lambda inner: st.one_of(
        st.builds('({} {} {})'.format, inner, st.sampled_from(['+', '-', '*', '/', '^', '%', '<']), inner),
        st.builds('{}({})'.format, st.sampled_from(['-', 'sin', 'abs', 'max']), inner),
    ),
    max_leaves=12,
)


@given(FORMULAS)
def test_the_canonical_form_is_the_same_function(text):
    expression = Expression(text, DECLARED)
    again = Expression(expression.canonical, expression.parameters)
    assert again.canonical == expression.canonical
    np.testing.assert_array_equal(again.tabulate(MU, TIMES), expression.tabulate(MU, TIMES))


@given(st.text(alphabet='tkmu01e.,()[]+-*/^<=_ j', max_size=12) | st.text(max_size=12))
def test_any_text_is_a_function_or_a_value_error(text):
    try:
        expression = Expression(text, DECLARED)
    except ValueError as error:
        assert str(error).startswith('expression ')
    else:
        assert expression.tabulate(MU, TIMES).shape == TIMES.shape
