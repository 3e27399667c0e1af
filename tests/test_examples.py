"""The scripts in examples/, run as a user runs them, at their quick sizes."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[1]
PAPER, BENCHMARKS = ROOT / 'examples' / 'paper_experiment.py', ROOT / 'examples' / 'benchmarks' / 'run.py'

# Two inputs, a coupling weight, a nonsymmetric A, initial data, forcing and uneven steps.
PROBLEM = """
[parameters]
k = { range = [0.5, 2] }
[time]
final = 1.0
steps = 6
grading = 2
[system]
A = [{ matrix = "A.txt", symmetric = false, coefficient = "k * (1 + t)" }]
B = "B.txt"
C = 1
E = [1, 2, 3]
initial_state = [1, 0, -1]
forcing = 0.5
[cost]
control_weight = "R.txt"
terminal_weight = [1, 2, 3]
target_output = 0.25
"""


def run(script, output, *arguments, status=0):
    command = [sys.executable, script, *arguments, '--quick', '--output', output]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | {'OPENBLAS_NUM_THREADS': '1'})
    assert result.returncode == status, result.stderr
    assert str(ROOT) not in result.stdout and str(output) not in result.stdout
    return result.stderr if status else result.stdout


def records(output, group):
    return {path.stem: json.loads(path.read_text()) for path in (output / 'quick' / group).glob('*.json')}


def is_picture(path):
    return imread(path)[..., :3].std() > 0.05


@pytest.fixture
def problem_file(tmp_path):
    folder = tmp_path / 'own'
    folder.mkdir()
    files = {'A.txt': '-2 1 0\n0 -3 1\n0 0 -4', 'B.txt': '1 0\n0 1\n1 1', 'R.txt': '0.2 0.1\n0.1 0.3'}
    for name, text in (files | {'problem.toml': PROBLEM}).items():
        (folder / name).write_text(text + '\n')
    return folder / 'problem.toml'


def test_times_against_another_version():
    command = [sys.executable, BENCHMARKS.with_name('against_release.py'), ROOT, '--quick']
    rows = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[2:]
    assert len(rows) == 5 and all(float(row.split('|')[-2]) > 0 for row in rows)


def test_times_against_pymors_bases():
    command = [sys.executable, BENCHMARKS.with_name('bases.py'), '--quick']
    rows = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[2:]
    assert len(rows) == 8 and all(float(row.split('|')[-2]) > 0 for row in rows)


def test_times_against_scipys_readers():
    command = [sys.executable, BENCHMARKS.with_name('reading.py'), '--entries', '10000', '--rounds', '1']
    rows = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[2:]
    assert len(rows) == 2 and all(row.endswith('| True |') for row in rows)


def test_paper_experiment_merges_its_runs(tmp_path):
    run(PAPER, tmp_path, '--only', 'G', 'SR-G', 'G-SR')
    text = run(PAPER, tmp_path, '--only', 'GC', 'DouG', 'reduce', 'singular-values')
    assert '|  | G | SR-G | G-SR | GC | DouG | reduce |' in text and '(4/180/148)' in text
    assert all(f'- {key}: ' in text for key in ('Hardware', 'Libraries', 'BLAS'))

    found = records(tmp_path, 'paper-built-in')
    values = found.pop('singular-values')['final time adjoints']
    assert values[1] > 1e-6 * values[0] and values[2] < 1e-12 * values[0]  # The quick problem has two outputs.
    assert len(found) == 6
    for name, record in found.items():
        assert record['converged'] and record['bounds_hold'], name
        assert max(record['adjoint_errors']) < 1e-3 and max(record['control_l2_errors']) < 1e-2, name
        assert name == 'reduce' or next(iter(record['sizes'].values())) == 2
    for name in ('singular_values', 'greedy_decay', 'errors_and_estimates', 'times'):
        assert is_picture(tmp_path / 'quick' / 'paper-built-in' / f'{name}.png')


def test_speed_and_scale_are_redrawn_from_their_records(tmp_path):
    run(BENCHMARKS, tmp_path, 'scale', '--refinements', '0')
    text = run(BENCHMARKS, tmp_path, 'speed', 'three_d')
    speed = records(tmp_path, 'speed')['built-in']
    for record in (speed, records(tmp_path, 'scale')['refinements-0'], records(tmp_path, 'three_d')['cells-8']):
        assert record['status'] == 'done' and record['converged'] and record['bounds_hold']
        assert 0 < record['error'] <= record['bound'] and record['build_peak_bytes'] > 1e7
    assert speed['error'] < 1e-4 < speed['curve'][0]['error']

    pictures = [tmp_path / 'quick' / name for name in ('error_against_time-built-in.png', 'time_against_n.png')]
    for picture in pictures:
        picture.unlink()
    assert run(BENCHMARKS, tmp_path, 'speed', 'three_d', '--report-only') == text
    assert all(map(is_picture, pictures))


def test_rivals_find_our_control(tmp_path, problem_file):
    run(BENCHMARKS, tmp_path, 'rivals', '--problem', problem_file)
    found = records(tmp_path, 'rivals-own-problem')
    tolerances = {'bicgstab': 1e-6, 'lbfgs': 1e-4}
    assert found.keys() == tolerances.keys()
    for name, record in found.items():
        assert record['status'] == 'done' and 'not converged' not in record['note'], name
        assert record['error'] < tolerances[name], name


def test_peers_find_our_control(tmp_path):
    assert 'Closed loop, n = 49' in run(BENCHMARKS, tmp_path, 'peers')
    found = records(tmp_path, 'peers')
    assert len(found) == 20 or not os.environ.get('CI')
    for name, record in found.items():
        assert record['status'] == 'done', name
        assert record['error'] < (0.5 if 'truncation' in name or 'euler' in name else 1e-2), name
        assert record['method'] not in ('full', 'reduced', 'compiled') or record['excess'] <= 0, name
    # Those that take the same steps agree.
    for name in {'closed-6-reduced-euler', 'closed-6-casadi-euler', 'closed-6-do-mpc-euler'} & set(found):
        assert found[name]['error'] == pytest.approx(found['closed-6-condensed-euler']['error'], abs=1e-2)
    assert is_picture(tmp_path / 'quick' / 'peers.png')


@pytest.mark.needs('osqp')
def test_the_c_runs_beside_its_peers(tmp_path):
    assert 'The regulator as C' in run(BENCHMARKS, tmp_path, 'embedded')
    record = records(tmp_path, 'embedded')['plate-1']
    assert len(record['microseconds']) == 5 and record['sizes']['TABLE_BYTES'] < 300_000


def test_the_regulator_keeps_the_limit_of_the_wafer(tmp_path):
    assert 'hot plate of a wafer' in run(BENCHMARKS, tmp_path, 'regulator')
    figures = records(tmp_path, 'regulator')['wafer']['figures']
    assert figures['converged'] and 0 < figures['controller: least distance to the limit [K]'] < 0.2


def test_rival_over_the_limit_has_no_time(tmp_path):
    text = run(BENCHMARKS, tmp_path, 'rivals', '--rivals', 'bicgstab', '--time-limit', '1e-9')
    assert 'over the limit' in text and 'seconds' not in records(tmp_path, 'rivals-built-in')['bicgstab']


def test_growth(tmp_path):
    assert 'as it grows' in run(BENCHMARKS, tmp_path, 'growth')
    assert [record['converged'] for record in records(tmp_path, 'growth').values()] == [True, True]


def test_field(tmp_path):
    assert 'Distributed control' in run(BENCHMARKS, tmp_path, 'field')
    (record,) = records(tmp_path, 'field').values()
    assert (record['status'], record['converged'], record['bounds_hold']) == ('done', True, True)


def test_extensions(tmp_path):
    run(BENCHMARKS, tmp_path, 'extensions')
    found = records(tmp_path, 'extensions-built-in')
    assert found['bounded']['converged'] and found['bounded']['bounds_hold']
    assert found['adaptive']['bound'] <= 1e-4 and 0 < found['adaptive']['full_solves'] < found['adaptive']['queries']


def test_steps(tmp_path):
    assert run(BENCHMARKS, tmp_path, 'steps').count('5 → 50') == 3
    assert all(record['status'] == 'done' for record in records(tmp_path, 'steps-built-in').values())


def test_a_run_over_the_memory_limit_is_reported(tmp_path):
    assert 'failed with MemoryError' in run(BENCHMARKS, tmp_path, 'three_d', '--cells', '120', '--memory-limit', '1')


def test_unsymmetric(tmp_path):
    run(BENCHMARKS, tmp_path, 'unsymmetric')
    first, second = records(tmp_path, 'unsymmetric').values()
    assert first['cost'] == pytest.approx(second['cost']) and max(first['bound'], second['bound']) < 1e-8


@pytest.mark.needs('ipyparallel')
def test_pool_gives_the_serial_result(tmp_path):
    run(BENCHMARKS, tmp_path, 'pool')
    assert records(tmp_path, 'pool')['built-in']['same_result']


def test_many_gives_the_result_of_the_loop(tmp_path):
    assert '| ratio |' in run(BENCHMARKS, tmp_path, 'many')
    assert records(tmp_path, 'many')['built-in']['same_result']


def test_the_controller_of_the_plate_keeps_its_limit(tmp_path):
    assert '| worst [ms] |' in run(BENCHMARKS, tmp_path, 'feedback', '--cells', '30')
    (limited,) = (row for row in records(tmp_path, 'feedback')['plate']['rows'] if 'hard limit' in row['limits'])
    assert limited['limit_kept'] and limited['steps_at_limit'] > 40


def test_the_design_is_the_best_one_of_the_full_model(capsys):
    script = runpy.run_path(str(ROOT / 'examples' / 'design.py'), run_name='__main__')
    even, best = re.findall(r'k = \[(.*)\]\n  cost (\S+) ± (\S+), in the full model (\S+)', capsys.readouterr().out)
    conductivities, (cost, bound, exact) = np.array(best[0].split(), dtype=float), map(float, best[1:])
    assert abs(cost - exact) <= bound + 1e-8 and cost < float(even[1]) - bound
    np.testing.assert_allclose(conductivities, script['best_conductivities'](script['rod']()), atol=2e-4)


def test_public_goes_on_after_a_broken_file(tmp_path, problem_file):
    problem_file.with_name('broken.toml').write_text('[tim]\n')
    text = run(BENCHMARKS, tmp_path, 'public', problem_file.parent, '--systems', 'own-broken', 'own-problem')
    found = records(tmp_path, 'public')
    assert found['own-broken']['status'].startswith('failed') and 'own-broken: failed' in text
    for name, theta in (('own-problem', 1), ('own-problem-exact', 'exact')):
        record = found[name]
        assert (record['n'], record['theta']) == (3, theta) and record['converged'] and record['bounds_hold']
    assert len(found) == 4 and '| own-problem | 1 | 1 |' in text.partition('Exact steps over')[2]


def test_public_has_the_plate_without_any_file(tmp_path):
    run(BENCHMARKS, tmp_path, 'public', '--systems', 'plate-limited', '--schemes', 'exact')
    (record,) = records(tmp_path, 'public').values()
    assert (record['status'], record['theta'], record['converged']) == ('done', 'exact', True)
    assert 'plates is no system' in run(BENCHMARKS, tmp_path, 'public', '--systems', 'plates', status=2)


def test_unknown_section_is_refused(tmp_path):
    assert 'sped is no section' in run(BENCHMARKS, tmp_path, 'sped', status=2)
