import csv
import dataclasses
import errno
import json
import os
import re
import shlex
import subprocess
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from pymor.parameters.functionals import ProjectionParameterFunctional
from support.internals import address, write_results

import pymor_fta as fta
from pymor_fta import cli, estimate_time_error, load_problem, load_rom, problems, reduce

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
MUS = 'y,mu[1],mu[0]\n-0.5,0.7,1.5\n1,2,0.5\n0,1,1\n'
RESULTS = (
    'cost,control_norm,bound_control,bound_cost,bound_suboptimality,bound_final_output,bound_final_time_adjoint,y0'
)
COMMAND = [sys.executable, '-m', 'pymor_fta']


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
    names = 'control', 'cost', 'final_output', 'limited_outputs'
    assert printed['time_error'] == pytest.approx({name: getattr(estimate, name) for name in names})
    assert 'estimate' in run(f'solve problem.toml {SET} --time-error')[0]


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_model_that_missed_the_tolerance_is_stored(run, monkeypatch):
    monkeypatch.setattr(
        address('reduce', beside='reduce_command'),
        lambda *args, **kwargs: reduce(*args, **kwargs, max_steps=1, modes=1),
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
        (f'solve problem.toml {SET} --csv u.csv --outputs u.csv', 1, 'overwrite --csv'),
        (f'solve problem.toml {SET} --csv /dev/fd/999', 1, 'cannot be written'),
        (f'solve problem.toml {SET} --csv /dev/stdout --json', 1, 'both write to standard output'),
        ('solve problem.toml --parameters absent.csv', 1, 'absent.csv: no such file'),
        ('solve problem.toml --parameters B.npy --table B.npy', 1, 'overwrite --parameters'),
        ('solve problem.toml --parameters mus.csv --csv u.csv', 1, '--csv is for one parameter'),
        ('solve problem.toml --parameters mus.csv --json', 1, '--json is for one parameter'),
        ('info absent.toml', 1, 'absent.toml: no such file'),
        ('info A.npz', 1, 'A.npz'),
        ('example .', 1, 'problem.toml exists already'),
        ('example B.npy', 1, 'cannot be made'),
        ('reduce problem.toml --output /dev/stdout', 1, 'needs a file of its own'),
        ('reduce problem.toml --output absent/model.rom', 1, 'cannot be written'),
        ('reduce problem.toml --output .', 1, 'folder'),
        ('reduce problem.toml --output problem.toml', 1, 'overwrite the input'),
        ('reduce problem.toml --output ./A.npz', 1, 'overwrite A.npz, which the problem reads'),
        (f'solve problem.toml {SET} --outputs C.npy', 1, 'overwrite C.npy, which the problem reads'),
        ('reduce problem.toml --output model.rom --rtol -1', 1, '--rtol'),
        ('reduce problem.toml --output model.rom --rtol small', 2, '--rtol'),
        ('reduce problem.toml', 2, '--output'),
        ('solve problem.toml --jsn', 2, '--jsn'),
        ('slove', 2, 'slove'),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(run, folder, monkeypatch, line, status, cause):
    monkeypatch.setattr(address('reduce', beside='reduce_command'), raising(AssertionError('the long work began')))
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
    monkeypatch.setattr(address('load_problem_for', beside='reduce_command'), raising(error))
    assert run('reduce problem.toml --output model.rom', status) == ('', f'error: {message}\n')


def test_a_warning_is_one_line_on_standard_error(run, monkeypatch):
    def load_with_warning(path, outputs):
        warnings.warn('take\ncare', stacklevel=1)
        return load_problem(path)

    monkeypatch.setattr(address('load_problem_for', beside='solve_command'), load_with_warning)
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
    command = [*COMMAND, 'solve', 'problem.toml', '--json']
    failed = subprocess.run(command, capture_output=True)
    assert failed.returncode == 1
    assert failed.stderr.startswith(b'error: a parameter is missing')
    done = subprocess.run([*command, *SET.split()], capture_output=True, check=True)
    assert np.shape(json.loads(done.stdout)['control']) == (2, 6)
    assert not done.stderr


def results_of(solution):
    return [solution.cost, solution.control_norm, *dataclasses.astuple(solution.bounds)[:5], *solution.final_output]


def test_outputs_and_a_table_of_one_row(run, folder):
    assert 'cost:' in run(f'solve problem.toml {SET} --outputs y.csv --table row.csv')[0]
    fom = load_problem('problem.toml').fom
    solution = fom.optimize(MU)
    assert (folder / 'y.csv').read_text().startswith('t,y0\n')
    expected = [solution.times, fom.system.output(MU, input=solution.control)[0, 1:]]
    np.testing.assert_allclose(np.loadtxt('y.csv', delimiter=',', skiprows=1).T, expected, rtol=1e-10)
    assert (folder / 'row.csv').read_text().startswith(f'mu[0],mu[1],y,{RESULTS}\n')
    np.testing.assert_allclose(
        np.loadtxt('row.csv', delimiter=',', skiprows=1), [1.5, 0.7, -0.5, *results_of(solution)]
    )


def test_a_table_repeats_the_columns_and_adds_the_results(run, folder):
    (folder / 'mus.csv').write_text(MUS)
    assert run('solve problem.toml --parameters mus.csv --table results.csv') == (
        'table:       results.csv (3 rows)\n',
        '',
    )
    header, *lines = (folder / 'results.csv').read_text().splitlines()
    assert header == f'y,mu[1],mu[0],{RESULTS}'
    fom = load_problem('problem.toml').fom
    for line, (y, second, first) in zip(lines, np.loadtxt('mus.csv', delimiter=',', skiprows=1), strict=True):
        expected = [y, second, first, *results_of(fom.optimize({'mu': [first, second], 'y': y}))]
        np.testing.assert_allclose([float(cell) for cell in line.split(',')], expected, rtol=1e-12)


def test_a_setting_holds_in_all_rows_of_a_table_on_standard_output(folder, capfd):
    (folder / 'mus.csv').write_text('y\n-0.5\n1\n')
    assert cli.main(['solve', 'problem.toml', '--parameters', 'mus.csv', '--set', 'mu=1.5,0.7']) == 0
    rows = list(csv.DictReader(capfd.readouterr().out.splitlines()))
    assert [(row['y'], row['mu[0]'], row['mu[1]']) for row in rows] == [('-0.5', '1.5', '0.7'), ('1.0', '1.5', '0.7')]
    assert float(rows[0]['cost']) == pytest.approx(load_problem('problem.toml').fom.optimize(MU).cost)


@pytest.mark.parametrize(
    ('table', 'options', 'cause'),
    [
        ('y,mu[0]\n1,1\n', '', "the column 'mu[1]' is missing"),
        ('y,mu[0],mu[2]\n1,1,1\n', '', "unknown column 'mu[2]'"),
        ('y,y[0],mu[0],mu[1]\n1,1,1,1\n', '', "the column 'y' is given twice"),
        ('1,1,1\n', '', 'no header'),
        (MUS + '1,nan,1\n', '', 'line 5'),
        (MUS + '-2,1,1\n', '', 'row 4: target_output: a coefficient is not a finite'),
        (MUS, '--set y=1', 'a column for y, which --set gives too'),
    ],
)
def test_a_bad_table_is_refused_before_any_work(run, folder, monkeypatch, table, options, cause):
    (folder / 'problem.toml').write_text(PROBLEM.replace('2 + y', 'log(2 + y)'))
    (folder / 'mus.csv').write_text(table)
    monkeypatch.setattr(fta.OptimalControlModel, 'optimize', raising(AssertionError('the long work began')))
    _, err = run(f'solve problem.toml --parameters mus.csv --table results.csv {options}', 1)
    assert err.startswith('error: mus.csv: ') and cause in err
    assert not (folder / 'results.csv').exists()


@pytest.mark.parametrize('source', ['mus.csv', 'mus.xlsx:runs'])
def test_runs_keep_their_names_and_a_header_may_have_units_and_another_case(run, folder, source):
    frame = pd.DataFrame({'Run': ['kalt, 1', '=1+1', 'Wärme'], 'Y (K)': [-0.5, 1, 0], 'MU[1] [m]': 0.7, 'mu[0]': 1.5})
    frame.to_csv('mus.csv', index=False)
    frame.assign(Run=['kalt, 1', '+1', 'Wärme']).to_excel('mus.xlsx', sheet_name='runs', index=False)
    assert not run(f'solve problem.toml --parameters {source} --table results.csv')[1]
    table = pd.read_csv('results.csv')
    assert list(table)[:4] == list(frame) and table['Run'][1] in ("'=1+1", "'+1")
    assert table['Run'][::2].tolist() == ['kalt, 1', 'Wärme']
    assert table['cost'][0] == pytest.approx(load_problem('problem.toml').fom.optimize(MU).cost)
    assert 'would overwrite' in run(f'solve problem.toml --parameters {source} --table {source.split(":")[0]}', 1)[1]


def test_an_interrupt_keeps_the_finished_rows_and_the_old_table(run, folder, monkeypatch):
    optimize = fta.OptimalControlModel.optimize

    def interrupted(model, mu, *arguments):
        return raising(KeyboardInterrupt)() if mu['y'][0] == 0 else optimize(model, mu, *arguments)

    monkeypatch.setattr(fta.OptimalControlModel, 'optimize', interrupted)
    (folder / 'mus.csv').write_text(MUS)
    for name in ('results.csv', 'results.part1.csv'):
        _, err = run('solve problem.toml --parameters mus.csv --table results.csv', 130)
        assert f'{name} has the results of the first 2 rows of 3' in err
        assert np.isnan(np.genfromtxt(name, delimiter=',', skip_header=1)).sum(axis=1).tolist() == [0, 0, 8]
        if name == 'results.csv':
            (folder / name).write_text('old')
    assert (folder / 'results.csv').read_text() == 'old'


def test_parameters_count_by_name_in_any_declared_order(run, folder):
    first, mu, y, *rest = PROBLEM.strip().split('\n')
    (folder / 'turned.toml').write_text('\n'.join([first, y, mu, *rest]))
    (folder / 'mus.csv').write_text(MUS)
    for name in ('problem', 'turned'):
        run(f'solve {name}.toml --parameters mus.csv --table {name}.csv')
    assert (folder / 'turned.csv').read_text() == (folder / 'problem.csv').read_text()


def test_a_row_without_a_solution_costs_no_other_row(run, folder):
    (folder / 'mus.csv').write_text('y,mu[0],mu[1]\n0,1,1\n0,0,-1\n0,2,1\n')
    implicit = PROBLEM.replace('[time]', '[time]\ntheta = 1')
    (folder / 'problem.toml').write_text(implicit.replace('-mu[1] * (1 + t)', '60 * (mu[1] < 0)'))
    _, err = run('solve problem.toml --parameters mus.csv --table results.csv', 1)
    assert re.fullmatch('warning: mus.csv: row 2: .*singular.*\nerror: no solution for 1 of 3 rows.*\n', err)
    table = np.genfromtxt('results.csv', delimiter=',', skip_header=1)
    assert np.isnan(table).sum(axis=1).tolist() == [0, 8, 0]


@pytest.mark.parametrize(
    ('name', 'cell'),
    [
        ('h', 'h'),
        ('λ', 'λ'),
        ('ID', 'ID'),
        ('a,"b"', 'a,"b"'),
        *[(name, f"'{name}") for name in ('=1+1', '+h', '-h', '@h', ' =h', '1e5', '＝h')],
        ('\t=h', "'\\t=h"),
        ('h;=1', "h;'=1"),
        ('h\n=1', 'h\\n=1'),
        *[(name, f'{name}[0]') for name in ('cost', 'y0', 'True', 'sep2')],
    ],
)
def test_names_stay_text_in_a_spreadsheet(folder, name, cell):
    write_results(folder / 'results.csv', [name], np.ones((1, 1)), [[]], 1, {})
    content = (folder / 'results.csv').read_bytes()
    assert content.startswith(b'\xef\xbb\xbf') != name.isascii() and not content.startswith(b'ID')
    assert next(csv.reader(content.decode('utf-8-sig').splitlines())) == [cell, *RESULTS.split(',')]


@pytest.mark.slow
def test_a_table_from_pandas_for_a_stored_model_opens_in_pandas(run):
    A = [(ProjectionParameterFunctional('λ'), [-1, -2])]
    system = fta.LTVModel(A, [1, 1], [1, 2], time_grid=fta.TimeGrid.uniform(1, 3))
    fta.save_rom(reduce(fta.OptimalControlModel(system, control_weight=1, target_output=1), [1, 2]).rom, 'model.rom')
    pd.DataFrame({'λ': [1.0, 1.7, 2.0]}).to_csv('mus.csv')
    run('solve model.rom --parameters mus.csv --table results.csv')
    table = pd.read_csv('results.csv')
    assert list(table) == ['λ', *RESULTS.split(',')] and set(table.dtypes) == {np.dtype(float)}
    assert table['cost'].tolist() == pytest.approx(
        [load_rom('model.rom').optimize(k).cost for k in table['λ']], rel=1e-12
    )


@pytest.mark.slow
def test_the_example_runs_as_it_says(run, folder, monkeypatch):
    (_, where), *commands = (shlex.split(line) for line in run('example new/rod')[0].splitlines()[1:])
    monkeypatch.chdir(where)
    printed = [run(' '.join(command[1:])) for command in commands]
    assert not any(err for _, err in printed) and re.search('result: +converged', printed[2][0])
    assert 'parameter:   mu, 2 values from 0.5 to 5 on a log scale\ncolumns:     h,mu[0],mu[1]' in printed[0][0]
    table = np.genfromtxt('results.csv', delimiter=',', names=True)
    assert len(table) == 4 and (table['bound_control'] <= 1e-4 * table['control_norm']).all()
    stored = run('info model.rom')[0]
    assert f'{load_rom("model.rom").system.order} states, 1 input, 1 output' in stored
    assert re.search('40 steps from 0 to 1(.|\n)*limits: +control(.|\n)*certificate: duality gap', stored)


@pytest.mark.parametrize('option', ['--csv', '--outputs', '--table', '--plot'])
def test_a_write_that_fails_leaves_the_old_file(run, folder, monkeypatch, option):
    (folder / 'old').write_text('old')
    before = sorted(folder.iterdir())
    monkeypatch.setattr(os, 'fsync', raising(OSError(errno.ENOSPC, 'No space left on device')))
    assert (
        run(f'solve problem.toml {SET} {option} old', 1)[1] == 'error: old cannot be written: No space left on device\n'
    )
    assert ((folder / 'old').read_text(), sorted(folder.iterdir())) == ('old', before)


def test_a_file_keeps_its_links_and_its_mode(run, folder):
    (folder / 'u.csv').touch(0o600)
    (folder / 'link.csv').symlink_to('u.csv')
    run(f'solve problem.toml {SET} --csv link.csv')
    assert (folder / 'link.csv').is_symlink() and (folder / 'u.csv').read_text().startswith('t,u0')
    assert (folder / 'u.csv').stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize('option', ['--csv', '--table'])
def test_pipes_and_descriptors_get_what_a_file_gets(folder, capfd, option):
    def solve(path):
        assert cli.main(f'solve problem.toml {SET} {option} {path}'.split()) == 0
        return capfd.readouterr().out

    assert solve('file.csv').startswith('cost:')
    expected = (folder / 'file.csv').read_text()
    assert solve('/dev/fd/1') == solve('/dev/stdout') == expected

    with open('file.csv', 'a') as appended:
        solve(f'/dev/fd/{appended.fileno()}')
    assert (folder / 'file.csv').read_text() == 2 * expected

    os.mkfifo('pipe')
    received = []
    reader = threading.Thread(target=lambda: received.append((folder / 'pipe').read_text()), daemon=True)
    reader.start()
    solve('pipe')
    reader.join(10)
    assert received == [expected] and (folder / 'pipe').is_fifo()


@pytest.mark.slow
def test_the_model_is_stored_before_the_report(run, monkeypatch):
    monkeypatch.setattr(address('_report_reduction'), raising(KeyboardInterrupt()))
    run('reduce problem.toml --output model.rom --rtol 0.1', 130)
    assert load_rom('model.rom').optimize(MU).cost > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ('line', 'lines_read', 'result'),
    [
        ('reduce problem.toml --output model.rom --rtol 0.1', 0, 'model.rom'),
        ('reduce problem.toml --output model.rom --rtol 0.1', 1, 'model.rom'),
        (f'solve problem.toml {SET} --csv /dev/fd/1 --outputs y.csv', 0, 'y.csv'),
        (f'solve problem.toml {SET} --json --csv u.csv', 0, 'u.csv'),
        ('solve problem.toml --parameters mus.csv', 2, 'mus.csv'),
    ],
)
def test_a_closed_pipe_loses_nothing_and_ends_quietly(folder, line, lines_read, result):
    (folder / 'mus.csv').write_text(MUS + '0,1,1\n' * 2000)
    with subprocess.Popen([*COMMAND, *line.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert all(process.stdout.readline() for _ in range(lines_read))
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b'', 0)
    assert (folder / result).stat().st_size


PLANT = """
time = { final = 0.1, steps = 6 }
system = { A = "A.npz", B = "B.npy", C = "C.npy", disturbances = "C.npy" }
controller = { moves = [1, 2], input_noise = 0.1, output_noise = 0.01 }
[cost]
tracking.target = 1
disturbance = { coefficient = "t" }
"""


@pytest.mark.parametrize(
    ('keys', 'cost', 'limits'),
    [
        ('control_weight = 0.01\ncontrol_target = 1', 'control, control target, tracking', 'none'),
        ('control_weight = 0\nrate_weight = 1e-5\nprevious_control = 0', 'tracking, rates', 'none'),
        (
            'control_weight = 0.01\noutput_limits = { operator = "region.npz", upper = 0.2 }',
            'control, tracking',
            'outputs (hard), a region of 90 outputs',
        ),
    ],
)
def test_the_commands_take_a_plant(run, folder, keys, cost, limits):
    sp.save_npz(folder / 'region.npz', sp.vstack([share * sp.eye_array(30) for share in (1, 0.9, 0.8)]))
    (folder / 'plant.toml').write_text(PLANT + keys)
    assert 'time error:' in run('reduce plant.toml -o plant.rom --rtol 1e-2')[0]
    assert 'controller:  moves = [1, 2], input_noise = 0.1, output_noise = 0.01\n' in run('info plant.toml')[0]
    costs = []
    for file in ('plant.toml', 'plant.rom'):
        out = run(f'info {file}')[0]
        assert '2 inputs, 1 output, 1 disturbance\n' in out
        assert f'cost:        {cost}\nlimits:      {limits}\n' in out
        costs.append(json.loads(run(f'solve {file} --json --csv u.csv --outputs y.csv --table t.csv')[0])['cost'])
    assert costs[1] == pytest.approx(costs[0], rel=0.02)
    assert 'time error:' in run('solve plant.toml --time-error')[0]
    assert load_problem('plant.toml').regulator(model=load_rom('plant.rom')).step(0).status == 'certified'


def test_info_knows_a_sampled_model(run):
    system = fta.LTVModel.from_sampled([[0.5]], [1], [1], period=0.5, steps=4)
    fta.save_rom(reduce(fta.OptimalControlModel(system, control_weight=1, target_output=1)).rom, 'model.rom')
    assert '4 steps from 0 to 2, sampled' in run('info model.rom')[0]


LONG = """
time = { final = 60, steps = 4500, theta = 1 }
system = { A = -1, B = 1, C = 1 }
cost = { control_weight = 1, tracking.target = 1, rate_weight = 1 }
"""


@pytest.mark.parametrize('options', ['--set k=1', '--parameters k.csv --table t.csv'])
def test_solve_refuses_too_large_a_program_before_any_work(run, folder, monkeypatch, options):
    (folder / 'long.toml').write_text('parameters.k.range = [1, 2]' + LONG)
    (folder / 'k.csv').write_text('k\n1\n2\n')
    monkeypatch.setattr(fta.OptimalControlModel, 'problem_at', raising(AssertionError('work has begun')))
    assert '4500 steps' in run('info long.toml')[0]
    assert re.fullmatch('error: .*need a dense program.*\n', run(f'solve long.toml {options}', 1)[1])
    assert not (folder / 't.csv').exists()


@pytest.mark.slow
def test_reduce_stores_a_model_whose_grid_is_too_long_for_one_program(run, folder):
    (folder / 'long.toml').write_text(LONG)
    assert 'serves a Controller' in run('reduce long.toml -o long.rom --rtol 0.1')[0]
    assert '4500 steps' in run('info long.rom')[0]
    assert 'need a dense program' in run('solve long.rom', 1)[1]
