import dataclasses
import json
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

from pymor_fta import cli, estimate_time_error, problems, reduce
from pymor_fta.io.problem_file.reader import load_problem
from pymor_fta.io.rom.file import load_rom

PROBLEM = """
[parameters]
mu = { dim = 2, range = [0.5, 2], scale = "log" }
y = { range = [-1, 1] }
[time]
final = 0.1
steps = 6
[system]
A = [{ matrix = "A.npz", coefficient = "mu[0]" }, { coefficient = "-mu[1] * (1 + t)" }]
B = "B.npy"
C = "C.npy"
[cost]
control_weight = 0.01
target_output = { coefficient = "2 + y" }
"""
SET = '--set mu=1.5,0.7 --set y=-0.5'
MU = {'mu': [1.5, 0.7], 'y': -0.5}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    n = 30
    sp.save_npz(tmp_path / 'A.npz', 100 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)))
    np.save(tmp_path / 'B.npy', 10 * np.eye(n, 2))
    np.save(tmp_path / 'C.npy', np.ones(n))
    (tmp_path / 'problem.toml').write_text(PROBLEM)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        returned = cli.main(line.split())
        out, err = capsys.readouterr()
        assert returned == status, err
        return out, err

    return run


def raising(error):
    def function(*args, **kwargs):
        raise error

    return function


def test_solve_prints_the_solution_as_json(run):
    out, err = run(f'solve problem.toml {SET} --json')
    printed, expected = json.loads(out), load_problem('problem.toml').fom.optimize(MU)
    assert list(printed) == ['times', 'control', 'control_norm', 'cost', 'final_output', 'bounds']
    for name in list(printed)[:-1]:
        np.testing.assert_allclose(printed[name], getattr(expected, name), rtol=1e-12)
    assert printed['bounds'].keys() == {field.name for field in dataclasses.fields(expected.bounds)}
    assert printed['bounds']['method'] == expected.bounds.method
    assert not err


def test_solve_prints_a_summary_and_writes_files(run, folder):
    out, _ = run(f'solve problem.toml {SET} --csv u.csv --plot u.png')
    expected = load_problem('problem.toml').fom.optimize(MU)
    assert f'{expected.cost:.10g}' in out
    assert expected.bounds.method in out
    assert (folder / 'u.csv').read_text().startswith('t,u0,u1\n')
    table = np.loadtxt('u.csv', delimiter=',', skiprows=1)
    np.testing.assert_allclose(table.T, [expected.times, *expected.control], rtol=1e-12)
    assert (folder / 'u.png').read_bytes().startswith(b'\x89PNG')


def test_a_bound_that_cannot_be_had(run, monkeypatch):
    fom = load_problem('problem.toml').fom
    solution = fom.optimize(MU)
    bounds = dataclasses.replace(solution.bounds, control=np.inf, parts={'primal': np.inf})
    monkeypatch.setattr(type(fom), 'optimize', lambda self, mu: dataclasses.replace(solution, bounds=bounds))
    printed = json.loads(run(f'solve problem.toml {SET} --json')[0])['bounds']
    assert (printed['control'], printed['parts']) == (None, {'primal': None})
    assert '(no bound)' in run(f'solve problem.toml {SET}')[0]


def test_time_error(run):
    estimate = estimate_time_error(load_problem('problem.toml').fom, MU)
    printed = json.loads(run(f'solve problem.toml {SET} --time-error --json')[0])
    assert printed['time_error'] == pytest.approx({'control': estimate.control, 'cost': estimate.cost})
    assert 'estimate' in run(f'solve problem.toml {SET} --time-error')[0]


def test_reduce_stores_a_model_that_solves_alone(run, folder):
    out, _ = run('reduce problem.toml --output model.toml --rtol 1e-3')
    assert re.search(r'30 states(.|\n)*result: +converged', out)
    assert load_rom('model.toml').optimize(MU).bounds.method in out
    fom = load_problem('problem.toml').fom
    (folder / 'A.npz').unlink()
    printed = json.loads(run(f'solve model.toml {SET} --json --plot u.svg')[0])
    error = fom.control_norm(printed['control'] - fom.optimize(MU).control, MU)
    assert error <= printed['bounds']['control'] <= 2e-3 * printed['control_norm']
    assert 'needs the problem file' in run(f'solve model.toml {SET} --time-error', 1)[1]
    assert 'needs a problem file' in run('reduce model.toml --output other.rom', 1)[1]


def test_a_problem_without_parameters_reduces_quietly(run, folder):
    text = PROBLEM[PROBLEM.index('[time]') :]
    (folder / 'fixed.toml').write_text(re.sub(r'mu\[.\]|\by\b', '1', text))
    assert run('reduce fixed.toml -o model.rom --quiet') == ('', '')
    assert json.loads(run('solve model.rom --json')[0])['cost'] > 0


def test_a_model_that_missed_the_tolerance_is_stored(run, monkeypatch):
    monkeypatch.setattr(
        'pymor_fta.cli.reduce.reduce', lambda *args, **kwargs: reduce(*args, **kwargs, max_steps=1, modes=1)
    )
    out, err = run('reduce problem.toml --output model.rom --rtol 1e-10')
    assert 'not converged' in out
    assert len(re.findall('^warning: ', err, re.MULTILINE)) == 1
    assert 'warning: not converged' in err
    assert np.isfinite(load_rom('model.rom').optimize(MU).cost)


@pytest.mark.slow
def test_a_tolerance_below_rounding_is_reported_with_one_that_works(run):
    out, err = run('reduce problem.toml --output model.rom --rtol 1e-13')
    assert re.search('result: +not converged', out)
    assert re.fullmatch('warning: not converged.*Rounding is the limit.*\n', err)
    atol = re.search(r'atol = (\S+),', err)[1]
    assert run(f'reduce problem.toml --output model.rom --rtol 1e-13 --atol {atol} --quiet') == ('', '')


def test_demo(run, monkeypatch):
    monkeypatch.setattr(problems, 'cookie', lambda: load_problem('problem.toml'))
    rows = [line.split() for line in run('demo')[0].splitlines() if line.endswith('x')]
    assert len(rows) == 5
    for *_, error, bound, _, _, _, _, _ in rows:
        assert float(error) <= float(bound) <= 2e-4


@pytest.mark.parametrize(
    ('line', 'status', 'cause'),
    [
        ('solve absent.toml', 1, 'absent.toml: no such file'),
        ('solve .', 1, 'folder'),
        ('solve B.npy', 1, 'B.npy'),
        ('solve A.npz', 1, 'A.npz'),
        ('solve problem.toml', 1, 'add --set mu=NUMBER,NUMBER --set y=NUMBER'),
        ('solve problem.toml --set mu=1 --set y=0', 1, 'has size 2'),
        ('solve problem.toml --set mu=1,nan --set y=0', 1, 'mu'),
        ('solve problem.toml --set muu=1,1', 1, "did you mean 'mu'"),
        ('solve problem.toml --set mu', 1, 'a name and numbers'),
        ('solve problem.toml --set mu=1,t', 1, 'a name and numbers'),
        (f'solve problem.toml {SET} --set y=1', 1, 'y twice'),
        (f'solve problem.toml {SET} --plot u.pgn', 1, 'image format'),
        (f'solve problem.toml {SET} --csv problem.toml', 1, 'overwrite the input'),
        (f'solve problem.toml {SET} --csv u.png --plot ./u.png', 1, 'overwrite --csv'),
        ('reduce problem.toml --output absent/model.rom', 1, 'cannot be written'),
        ('reduce problem.toml --output .', 1, 'folder'),
        ('reduce problem.toml --output problem.toml', 1, 'overwrite the input'),
        ('reduce problem.toml --output model.rom --rtol -1', 1, '--rtol'),
        ('reduce problem.toml --output model.rom --rtol small', 2, '--rtol'),
        ('reduce problem.toml', 2, '--output'),
        ('solve problem.toml --jsn', 2, '--jsn'),
        ('slove', 2, 'slove'),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(run, folder, monkeypatch, line, status, cause):
    monkeypatch.setattr('pymor_fta.cli.reduce.reduce', raising(AssertionError('the long work began')))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    out, err = run(line, status)
    assert not out
    assert re.fullmatch(f'error: .*{cause}.*\n', err)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ('error', 'status', 'message'),
    [
        (KeyboardInterrupt(), 130, 'interrupted'),
        (ImportError('needs h5py'), 1, 'needs h5py'),
        (MemoryError(), 1, 'out of memory.'),
        (ValueError('two\nlines \x1b[31m'), 1, r'two lines \x1b[31m'),
    ],
)
def test_failures_have_no_traceback(run, monkeypatch, error, status, message):
    monkeypatch.setattr('pymor_fta.cli.reduce.load_problem', raising(error))
    assert run('reduce problem.toml --output model.rom', status) == ('', f'error: {message}\n')


def test_a_warning_is_one_line_on_standard_error(run, monkeypatch):
    def load_with_warning(path):
        warnings.warn('take\ncare', stacklevel=1)
        return load_problem(path)

    monkeypatch.setattr('pymor_fta.cli.solve.load_problem', load_with_warning)
    out, err = run(f'solve problem.toml {SET} --json')
    assert err == 'warning: take care\n'
    assert 'cost' in json.loads(out)


@pytest.mark.parametrize(
    ('line', 'expected'), [('', 'reduce'), ('solve --help', '--time-error'), ('--version', r'\d+\.\d+')]
)
def test_help_and_version(run, line, expected):
    assert re.search(expected, run(line)[0])


@pytest.mark.slow
def test_the_module_runs_as_a_process():
    command = [sys.executable, '-m', 'pymor_fta', 'solve', 'problem.toml', '--json']
    failed = subprocess.run(command, capture_output=True)
    assert failed.returncode == 1
    assert failed.stderr.startswith(b'error: a parameter is missing')
    done = subprocess.run([*command, *SET.split()], capture_output=True, check=True)
    assert np.shape(json.loads(done.stdout)['control']) == (2, 6)
    assert not done.stderr
