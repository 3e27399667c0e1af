"""A small problem file in which single values are replaced, and the arrays that it then states."""

import re

import numpy as np
import pytest
from pymor.algorithms.to_matrix import to_matrix
from pymor.parameters.base import Mu

import pymor_fta as fta
from support.internals import prefix_errors, read_file

A = np.array([[-2.0, 1, 0], [0.5, -2, 1], [0, 1, -3]])
VALUES = {
    'time.final': 2,
    'time.steps': 4,
    'system.A': A.tolist(),
    'system.B': [[1, 0], [0, 0.5], [1, 1]],
    'system.C': [[0, 1, 0], [1, 0, 2]],
    'cost.control_weight': 0.1,
    'cost.target_output': 1,
}


def load(folder, changes):
    """The model with other values for keys such as 'system.A'. None removes a key."""
    text = ''.join(f'{key} = {value}\n' for key, value in (VALUES | changes).items() if value is not None)
    (folder / 'problem.toml').write_text(text, encoding='utf-8')
    return fta.load_problem(folder / 'problem.toml').fom


def stated(folder, key, value, changes=None):
    """The array that `value` gives as the last part of `key`. Of a pair of limits it is the upper one."""
    is_pair = key in ('cost.control_bounds', 'cost.rate_limits')
    fom = load(folder, (changes or {}) | {key: f'[-inf, {value}]' if is_pair else value})
    table, *names = key.replace('initial_state', 'initial_data').split('.')
    found = fom.system if table == 'system' else fom.system.time_grid if table == 'time' else fom
    for name in names:
        found = getattr(found, name)
    if is_pair or isinstance(found, np.ndarray):
        return found[1] if is_pair else found
    if key == 'cost.tracking.target':
        return np.hstack([found.as_range_array(Mu(t=t)).to_numpy() for t in fom.system.time_grid.stages])
    return to_matrix(found, format='dense', mu=Mu())


def offered(folder, key, value, changes=None, cause=''):
    """`value` must be refused. The arrays that come of each line that the message offers in its place."""
    with pytest.raises(ValueError, match=rf'problem\.toml: {key}: .*{cause}') as refusal:
        stated(folder, key, value, changes)
    return [stated(folder, key, line, changes).tolist() for line in re.findall(r'write (\{.*?\})', str(refusal.value))]


def read_matrix(path, key=None, **options):
    """All columns of a file, but for its row names."""
    table = read_file(path, key, **options)
    with prefix_errors(path):
        return table.numbers(table.body)
