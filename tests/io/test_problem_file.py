import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support.internals import home

from pymor_fta import LTVModel, OptimalControlModel, TimeGrid, Tracking, load_problem

MAX_TOML_BYTES = home('load_problem').MAX_TOML_BYTES

A = np.array([[-2.0, 1, 0], [0.5, -2, 1], [0, 1, -3]])
B = np.array([[1.0, 0], [0, 0.5], [1, 1]])
C = np.array([[0.0, 1, 0], [1, 0, 2]])
MU = {'k': 1.5, 'mu': [2, 3]}
TABLES = {
    'parameters': {'k': '{ range = [1, 2] }', 'mu': '{ dim = 2, range = [0.1, 10], scale = "log" }'},
    'time': {'final': '1', 'steps': '4'},
    'system': {'A': '"A.mtx"', 'B': '"B.txt"', 'C': '"model.mat:sys.C"'},
    'cost': {'control_weight': '0.1', 'target_output': '1'},
}


@pytest.fixture(scope='module')
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp('problem')
    scipy.io.mmwrite(folder / 'A.mtx', sp.coo_array(A))
    np.savetxt(folder / 'B.txt', B)
    np.savetxt(folder / 'column.txt', [1, 2, 3])
    np.savetxt(folder / 'times.txt', [0, 0.5, 0.7, 1])
    (folder / 'commas.txt').write_text('7,5\n1,5\n2,5\n')
    scipy.io.savemat(folder / 'model.mat', {'sys': {'C': C, 'row': sp.csc_array([[1, 2, 3]])}})
    (folder / 'data').mkdir()
    np.save(folder / 'data' / 'Ä b.npy', 2 * A)
    return folder


def text_with(changes):
    """The problem of TABLES with other values for keys such as 'system.A'. None removes a key."""
    values = {f'{table}.{key}': value for table, keys in TABLES.items() for key, value in keys.items()} | changes
    return ''.join(f'{key} = {value}\n' for key, value in values.items() if value is not None)


def load(folder, text, encoding='utf-8'):
    (folder / 'problem.toml').write_bytes(text.encode(encoding))
    return load_problem(folder / 'problem.toml')


def assert_same_optimum(fom, changes):
    arguments = {'A': A, 'B': B, 'C': C, 'time_grid': TimeGrid.uniform(1, 4)} | changes
    cost_keys = 'control_weight', 'target_output', 'target_state', 'terminal_weight', 'tracking', 'control_bounds'
    cost = {'control_weight': 0.1, 'target_output': 1} | {
        key: arguments.pop(key) for key in cost_keys if key in changes
    }
    expected = OptimalControlModel(LTVModel(**arguments, parameters={'k': 1, 'mu': 2}), **cost).optimize(MU)
    solution = fom.optimize(MU)
    assert solution.cost == pytest.approx(expected.cost, rel=1e-10)
    np.testing.assert_allclose(solution.control, expected.control, atol=1e-9, strict=True)
    np.testing.assert_allclose(solution.times, expected.times)


ROW = np.array([[1.0, 2, 3]])
PATH = [[0, 1, 2, 3], [1, 0, 1, 0]]
NO_UNIFORM_GRID = {'time.final': None, 'time.steps': None}


@pytest.mark.parametrize(
    ('changes', 'expected'),
    [
        ({}, {}),
        ({'system.A': '-2'}, {'A': -2 * np.eye(3)}),
        ({'system.A': '[-1, -2, -3]'}, {'A': -np.diag(ROW[0])}),
        ({'system.A': str(A.tolist())}, {}),
        ({'system.A': r"'data\Ä b.npy'"}, {'A': 2 * A}),
        ({'system.A': '["A.mtx", "data/Ä b.npy"]'}, {'A': 3 * A}),
        ({'system.A': '{ matrix = "A.mtx", coefficient = 2 }'}, {'A': 2 * A}),
        ({'system.A': '[{ matrix = "A.mtx" }, { coefficient = "-mu[1]^2" }]'}, {'A': A - 9 * np.eye(3)}),
        ({'system.A': '{ matrix = "A.mtx", coefficient = "k + t[0]" }'}, {'A': [('1.5 + t', A)]}),
        ({'system.B': '2'}, {'B': 2 * np.eye(3)}),
        ({'system.B': '[1, 2, 3]'}, {'B': np.diag(ROW[0])}),
        ({'system.B': '{ matrix = [1, 0, 3], format = "diagonal" }'}, {'B': np.diag([1, 0, 3])}),
        ({'system.B': '[[1, 2, 3]]'}, {'B': ROW.T}),
        ({'system.B': '"model.mat:sys.row"'}, {'B': ROW.T}),
        ({'system.B': '"column.txt"', 'system.A': '-1'}, {'B': ROW.T, 'A': -np.eye(3)}),
        ({'system.C': '"column.txt"'}, {'C': ROW}),
        ({'system.C': '"commas.txt"'}, {'C': np.array([[7.5, 1.5, 2.5]])}),
        ({'system.C': '1', 'cost.terminal_weight': '[1, 2, 3]'}, {'C': np.eye(3), 'terminal_weight': np.diag(ROW[0])}),
        ({'system.E': '"column.txt"', 'system.product': '2'}, {'E': np.diag(ROW[0])}),
        ({'system.initial_state': '{ coefficient = "k" }'}, {'initial_data': np.full(3, 1.5)}),
        ({'system.initial_state': '"commas.txt"'}, {'initial_data': np.array([7.5, 1.5, 2.5])}),
        ({'system.forcing': '{ matrix = "model.mat:sys.row", coefficient = "t" }'}, {'forcing': [('t', ROW[0])]}),
        ({'cost.control_weight': '[1, 2]'}, {'control_weight': np.diag([1, 2])}),
        ({'cost.target_output': '[1, 2]'}, {'target_output': np.array([1, 2])}),
        ({'cost.target_output': None, 'cost.target_state': '"column.txt"'}, {'target_output': C @ ROW[0]}),
        (
            {'cost.target_output': None, 'cost.tracking': '{ target = { coefficient = "t" }, weight = [1, 2] }'},
            {'target_output': None, 'tracking': Tracking('t', np.diag([1, 2]))},
        ),
        ({'cost.tracking.target': str(PATH)}, {'tracking': Tracking(np.array(PATH))}),
        ({'cost.control_bounds': '[-inf, 0.5]'}, {'control_bounds': (None, 0.5)}),
        ({'cost.control_bounds': '[[1, -inf], [inf, 0.1]]'}, {'control_bounds': ([1, -np.inf], [np.inf, 0.1])}),
        ({'cost.control_bounds': f'[0, {PATH}]'}, {'control_bounds': (0, np.array(PATH))}),
        (
            {'cost.control_bounds': '[0, { matrix = [1, 2], coefficient = "t / 4" }]'},
            {'control_bounds': (0, np.outer([1, 2], [1, 2, 3, 4]) / 16)},
        ),
        ({'time.grading': '2', 'time.theta': '0.5'}, {'time_grid': TimeGrid.graded(1, 4, 2, 0.5)}),
        ({'time.points': '[0, 0.5, 2]', **NO_UNIFORM_GRID}, {'time_grid': TimeGrid([0, 0.5, 2])}),
        ({'time.points': '"times.txt"', **NO_UNIFORM_GRID}, {'time_grid': TimeGrid([0, 0.5, 0.7, 1])}),
    ],
    ids=lambda value: ' '.join(value),
)
def test_values_mean_what_the_format_says(folder, changes, expected):
    assert_same_optimum(load(folder, text_with(changes)).fom, expected)


def test_the_product_is_passed_on(folder):
    system = load(folder, text_with({'system.product': '[1, 2, 3]'})).fom.system
    ones = system.solution_space.ones()
    assert system.product.apply2(ones, ones) == 6


def test_parameter_space(folder):
    problem = load(folder, text_with({}))
    assert problem.fom.parameters == problem.parameter_space.parameters == {'k': 1, 'mu': 2}
    assert dict(problem.parameter_space.ranges) == {'k': (1, 2), 'mu': (0.1, 10)}
    assert problem.parameter_space.logarithmic == {'mu'}
    assert load(folder, text_with({'parameters.k': None, 'parameters.mu': None})).parameter_space is None


@pytest.mark.parametrize('encoding', ['utf-8-sig', 'utf-16', 'utf-16-be', 'cp1252'])
@pytest.mark.parametrize('newline', ['\r\n', '\r'])
def test_encodings_and_line_ends(folder, encoding, newline):
    text = ('# Wärme in °C\n' + text_with({})).replace('\n', newline)
    assert_same_optimum(load(folder, text, encoding).fom, {})


def test_a_name_in_the_code_page_of_windows(folder):
    assert_same_optimum(load(folder, text_with({'system.A': '"data/Ä b.npy"'}), 'cp1252').fom, {'A': 2 * A})


@pytest.mark.parametrize('rows', [[], [2]])
def test_dirichlet_rows_are_passed_on(folder, rows):
    changes = {'system.A': [[-2, 1, 0], [1, -2, 1], [0, 0, -1]], 'system.B': [[1], [0], [0]]}
    assert load(folder, text_with(changes | {'system.dirichlet_rows': rows})).fom.system.dirichlet_rows == tuple(rows)


@pytest.mark.parametrize(
    ('changes', 'cause'),
    [
        ({'costs.x': '1'}, "unknown key 'costs'; did you mean 'cost'"),
        ({'system.e': '1'}, "system: unknown key 'e'; did you mean 'E'"),
        ({'time.step': '1'}, "did you mean 'steps'"),
        ({'system.A': '[{ coeficient = 1 }]'}, "system.A: term 1: .*did you mean 'coefficient'"),
        ({'cost.tracking': '{ target = 1, wieght = 1 }'}, "did you mean 'weight'"),
        ({'cost.tracking': '1'}, 'must be a table'),
        ({'system.B': None}, "system: the key 'B' is missing"),
        ({'time.steps': None}, "'steps' is missing"),
        ({'time.steps': '2.5'}, 'time.steps: must be a whole number'),
        ({'time.steps': '1e12'}, 'time.steps: .*limit'),
        ({'time.final': '"1"'}, 'remove the quotes'),
        ({'time.final': '-1'}, 'final must be a positive'),
        ({'time.final': '1,5'}, 'not valid TOML.*time.final = 1,5'),
        ({'time.unit': '"weeks"'}, "time: 'weeks' is none of the units"),
        ({'time.start': '06:00:00'}, 'start needs the unit'),
        ({'time.unit': '"h"', 'time.start': '6'}, 'no date or clock time'),
        ({'system.dirichlet_rows': '[true]'}, 'dirichlet_rows must list rows'),
        ({'system.A': '{ matrix = "A.mtx", times = 1 }'}, "unknown key 'times'"),
        ({'time.theta': '0.4'}, 'theta'),
        ({'time.points': '[0, 1]'}, 'cannot be combined with final and steps'),
        ({'time.points': '[0, 1, 1]', **NO_UNIFORM_GRID}, 'increase'),
        ({'time.points': '3', **NO_UNIFORM_GRID}, 'list or a file'),
        ({'parameters.t': '{ range = [0, 1] }'}, 'cannot name a parameter'),
        ({'parameters.k': '{ range = [2, 1] }'}, 'parameters.k: range: its low end'),
        ({'parameters.k': '{ range = [0, inf] }'}, 'not a finite number'),
        ({'parameters.k': '{ range = [0, 1], scale = "log" }'}, 'must be positive'),
        ({'parameters.k': '{ range = [1, 2], scale = "Log" }'}, "did you mean 'log'"),
        ({'parameters.k': '{ range = [1, 2], dim = 1000000000 }'}, 'dim: .*limit'),
        ({'system.A': 'nan'}, 'system.A: nan is not a finite number'),
        ({'system.A': 'true'}, 'not a number'),
        ({'system.A': '[]'}, 'empty'),
        ({'system.A': '[[1, 2], [3]]'}, 'differ in length'),
        ({'system.A': '"B.txt"'}, r'system.A: B.txt: must have 3 rows and 3 columns'),
        ({'system.A': '"model.mat:A"'}, "its keys are 'sys.C', 'sys.row'"),
        ({'system.A': '{ coefficient = "kk" }'}, "system.A: coefficient: .*did you mean 'k'"),
        ({'system.A': '{ coefficient = "1 / 0" }'}, 'not a finite number'),
        ({'system.A': '{ coefficient = "t.__class__" }'}, 'attributes are not allowed'),
        ({'system.A': '[' + '{},' * 1001 + ']'}, 'limit of 1000'),
        ({'system.B': '"model.mat:sys.C"'}, 'transposed'),
        ({'system.B': '[1, 0, 0]'}, r'write \[\[1.0, 0.0, 0.0\]\]; for a diagonal.*format = "diagonal"'),
        ({'system.B': '[1, 2]'}, 'a list is a diagonal'),
        ({'system.B': '"commas.txt"'}, 'in doubt.*decimal = ","'),
        ({'system.B': '["B.txt", "column.txt"]'}, 'B must have the shape'),
        ({'system.E': '{ coefficient = "1 + t" }'}, 'E may depend on the parameters, but not on the time'),
        ({'cost.target_output': '[1, 2, 3]'}, 'cost.target_output: .*vector of 2 entries'),
        ({'cost.target_state': '1'}, 'not both'),
        ({'cost.target_output': None}, 'nothing to aim at'),
        ({'cost.target_output': None, 'cost.tracking.target': 1, 'cost.terminal_weight': 2}, 'terminal_weight'),
        ({'cost.control_weight': '-1'}, 'control_weight'),
        ({'cost.control_bounds': '[1, 0]'}, 'crossed'),
        ({'cost.control_bounds': '1'}, r'must be \[lower, upper\]'),
        ({'cost.control_bounds': '[0, { coefficient = "k" }]'}, 'not on parameters'),
        ({'cost.control_bounds': '[0, { coefficient = "sqrt(-t)" }]'}, 'NaN'),
        ({'x': '[' * 5000 + ']' * 5000}, 'nested too deeply'),
        ({'.'.join('x' * 100_000): '1'}, 'nested too deeply'),
        ({'x': '1' + ' ' * MAX_TOML_BYTES}, 'past the limit'),
    ],
    ids=lambda value: value if isinstance(value, str) else '',
)
def test_refusals_name_the_file_and_the_cause(folder, changes, cause):
    with pytest.raises(ValueError, match=rf'problem\.toml: .*{cause}'):
        load(folder, text_with(changes))


@pytest.mark.parametrize(
    ('value', 'cause'),
    [('"R.mat:R"', r'R\.mat:R: no such file'), ('"0.1"', 'remove the quotes'), ('"2*k"', 'coefficient = "2')],
)
def test_missing_files(folder, value, cause):
    with pytest.raises(FileNotFoundError, match=f'cost.control_weight: .*{cause}'):
        load(folder, text_with({'cost.control_weight': value}))
    with pytest.raises(FileNotFoundError, match=r'absent\.toml'):
        load_problem(folder / 'absent.toml')


ANY_VALUE = st.recursive(
    st.sampled_from(['0', '1', '-1.5', '1e308', 'inf', 'true', '1979-05-27', '""', '"t"', '"B.txt"', '"column.txt"']),
    lambda inner: st.one_of(
        st.lists(inner, max_size=3).map(lambda entries: f'[{", ".join(entries)}]'),
        st.builds('{{ {} = {} }}'.format, st.sampled_from(['matrix', 'coefficient', 'range', 'target']), inner),
    ),
    max_leaves=6,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    'keys',
    [
        ['parameters.k', 'time.final', 'time.steps', 'time.grading', 'time.theta'],
        ['system.A', 'system.B', 'system.C', 'system.E', 'system.product', 'system.forcing', 'system.initial_state'],
        ['cost.control_weight', 'cost.terminal_weight', 'cost.target_output', 'cost.tracking', 'cost.control_bounds'],
    ],
)
@given(data=st.data(), value=ANY_VALUE)
def test_any_value_loads_or_names_the_file(folder, keys, data, value):
    try:
        problem = load(folder, text_with({data.draw(st.sampled_from(keys)): value}))
    except (ValueError, FileNotFoundError) as error:
        assert 'problem.toml' in str(error)
    else:
        assert problem.fom.parameters == {'k': 1, 'mu': 2}


@pytest.mark.slow
def test_every_public_problem_loads(benchmarks):
    references = {entry['problem']: entry for entry in json.loads((benchmarks / 'reference_values.json').read_text())}
    paths = sorted(benchmarks.glob('*/*.toml'))
    assert len(paths) >= 10
    for path in paths:
        fom, reference = load_problem(path).fom, references[path.relative_to(benchmarks).as_posix()]
        assert (fom.system.dim_input, fom.system.time_grid.steps) == np.shape(reference['control'])
        assert fom.dim_output == len(reference['final_output'])
        assert fom.parameters.keys() == (reference['mu'] or {}).keys()
