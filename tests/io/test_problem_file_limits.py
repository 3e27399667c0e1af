"""Limits on outputs and rates in `[cost]`, against the keywords of the model."""

import numpy as np
import pandas as pd
import pytest
from support.problem_files import load, stated

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error')


@pytest.mark.parametrize(
    ('changes', 'keywords'),
    [
        (
            {'rate_limits': '[[-0.1, -inf], 0.2]', 'previous_control': '[0.5, 0]'},
            {'rate_limits': ([-0.1, -np.inf], 0.2), 'previous_control': [0.5, 0]},
        ),
        ({'rate_weight': '[1, 2]', 'previous_control': 1}, {'rate_weight': np.diag([1, 2]), 'previous_control': 1}),
        ({'output_limits.upper': '[0.3, inf]'}, {'output_limits': fta.OutputLimits(upper=[0.3, np.inf])}),
        (
            {'output_limits': '{ lower = 0, upper = { coefficient = "t / 8" }, penalty = [5, inf] }'},
            {'output_limits': fta.OutputLimits(0, np.tile([1, 2, 3, 4], (2, 1)) / 16, penalty=[5, np.inf])},
        ),
        (
            {'output_limits': '{ upper = [0.1, 0.2, 0.3], operator = 1, penalty = 9 }'},
            {'output_limits': fta.OutputLimits(upper=[0.1, 0.2, 0.3], operator=np.eye(3), penalty=9)},
        ),
    ],
)
def test_keys_mean_what_the_keywords_mean(tmp_path, changes, keywords):
    plain = load(tmp_path, {})
    solution = load(tmp_path, {f'cost.{key}': value for key, value in changes.items()}).optimize()
    np.testing.assert_allclose(solution.control, plain.with_(**keywords).optimize().control, atol=1e-9)
    assert solution.cost > 1.01 * plain.optimize().cost


@pytest.mark.parametrize('value', ['"ramp.csv"', '{ coefficient = "t" }'])
def test_outputs_are_limited_at_the_ends_of_the_steps_and_controls_within_them(tmp_path, value):
    (tmp_path / 'ramp.csv').write_text('t,a,b\n0,0,0\n2,2,2\n')
    ends, changes = np.array([[0.5, 1, 1.5, 2]] * 2), {'time.theta': 0.5}
    np.testing.assert_array_equal(stated(tmp_path, 'cost.output_limits.upper', value, changes), ends)
    for key in ('cost.control_bounds', 'cost.rate_limits', 'cost.tracking.target'):
        np.testing.assert_array_equal(stated(tmp_path, key, value, changes), ends - 0.25)


def test_their_tables_are_read_as_all_others(tmp_path):
    pd.DataFrame({'t': [0, 2], 'u': [1, 5], 'v': [np.inf, np.inf]}).to_csv(tmp_path / 'limits.csv')
    pd.Series([0.5, 0.25]).to_csv(tmp_path / 'vector.csv')
    pd.DataFrame({'D': [0.5, 0, 4]}).to_csv(tmp_path / 'D.csv')
    expected = [[2, 3, 4, 5], [np.inf] * 4]
    for key in ('cost.rate_limits', 'cost.output_limits.upper'):
        np.testing.assert_array_equal(stated(tmp_path, key, '"limits.csv"'), expected)
    for key in ('cost.previous_control', 'cost.output_limits.penalty'):
        found = stated(tmp_path, key, '"vector.csv"', {'cost.output_limits.upper': 1, 'cost.rate_weight': 1})
        np.testing.assert_array_equal(found, [0.5, 0.25])
    one_row = {'cost.output_limits.upper': '{ matrix = "limits.csv", columns = ["u"] }'}
    np.testing.assert_array_equal(stated(tmp_path, 'cost.output_limits.operator', '"D.csv"', one_row), [[0.5, 0, 4]])


@pytest.mark.parametrize(
    ('key', 'value', 'cause'),
    [
        ('rate_limits', '1', r'must be \[lower, upper\]'),
        ('rate_limits', '[1, 0]', 'crossed'),
        ('rate_weight', '[[1, 2], [2, 1]]', 'negative eigenvalue'),
        ('previous_control', '[1, 2, 3]', 'vector of 2 entries'),
        ('previous_control', '{ coefficient = "t" }', 'must be constant'),
        ('output_limits', '[0, 1]', 'must be a table with the keys lower, upper'),
        ('output_limits', '{ penalty = 1 }', 'limits nothing'),
        ('output_limits', '{ uper = 1 }', "did you mean 'upper'"),
        ('output_limits', '{ upper = 1, penalty = 0 }', 'positive'),
        ('output_limits', '{ upper = 1, operator = [[1, 2]] }', '3 columns'),
        ('output_limits', '{ upper = [1, 2, 3] }', '2 entries'),
    ],
)
def test_refusals_name_the_key_and_the_cause(tmp_path, key, value, cause):
    with pytest.raises(ValueError, match=f'{key}.*{cause}'):
        load(tmp_path, {f'cost.{key}': value})
