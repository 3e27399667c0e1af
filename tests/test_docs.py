"""The code in the README and in the manual runs."""

import re
import sys
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.linalg import eigh, expm
from support.exported import STRICT, run
from support.launch import run_on_two_ranks

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / 'README.md', *sorted((ROOT / 'docs').rglob('*.md'))]
BLOCK = re.compile(r'^ *```python *\n(.*?)^ *```', re.MULTILINE | re.DOTALL)
# These pages use small systems only. The others solve a built-in problem, or may come to.
QUICK = {'contributing.md', 'own_systems.md', 'models.md', 'paper.md', 'choosing.md'}


def blocks_of(text):
    """Each block, padded so that a traceback gives the line of the page."""
    return ['\n' * text.count('\n', 0, match.start(1)) + textwrap.dedent(match[1]) for match in BLOCK.finditer(text)]


def test_blocks_keep_their_lines_and_other_languages_are_left_out():
    text = '# Title\n```python\na = 1\n```\n```text\nb\n```\n- item\n  ```python\n  c = 2\n  ```\n'
    assert blocks_of(text) == ['\n' * 2 + 'a = 1\n', '\n' * 9 + 'c = 2\n']


def check_the_plate(M, K, loads, elements, sensors, thickness, heat_capacity, air, mu, solution, **_):
    """Each mode of the temperature above the air decays on its own."""
    losses = mu['conductivity'] * thickness * K + 2 * mu['h'] * M
    rates, modes = eigh(losses.toarray(), heat_capacity * thickness * M.toarray())
    state = np.zeros(len(rates))
    for load in (modes.T @ (loads / loads.sum(axis=0)) @ solution.control).T:
        state = np.exp(-5 * rates) * state - np.expm1(-5 * rates) / rates * load
    error = np.linalg.norm(air + elements.probes(sensors.T) @ modes @ state - solution.final_output)
    assert error <= solution.bounds.final_output < 1e-4


def check_the_beam(M, K, actuator, tip, mu, solution, **_):
    """Each mode is an oscillator, with the state (ω q, q') and the force."""
    flexibilities, modes = eigh(M.toarray(), K.toarray())
    energy = 0
    for flexibility, mode in zip(flexibilities, (modes / np.sqrt(flexibilities)).T, strict=True):
        frequency = np.sqrt(mu['stiffness'] / flexibility)
        step = expm(0.005 * np.array([[0, frequency, 0], [-frequency, -2e-4 / flexibility, mode @ actuator], [0] * 3]))
        state = [frequency * flexibility * mode @ tip, 0]
        for force in solution.control[0]:
            state = step[:2] @ [*state, force]
        energy += state @ state / 2
    assert abs(energy + solution.control_norm**2 / 2 - solution.cost) <= solution.bounds.cost < 1e-2 * solution.cost


def check_the_rod(n, difference, mu, solution, **_):
    """The hot spot at 50 times in each step."""
    generator = np.zeros((n + 1, n + 1))
    generator[:n, :n], generator[0, n] = -mu['k'] * n**2 * (difference.T @ difference).toarray(), n
    step, state, hottest = expm(0.01 / 50 * generator)[:n], np.zeros(n), 0
    for power in solution.control[0].repeat(50):
        state = step @ np.append(state, power)
        hottest = max(hottest, state[0])
    assert 1.499 < hottest <= 1.5


def check_the_firmware(loop, **_):
    """The C of the page builds against the export, and the example agrees."""
    (code,) = re.findall(r'```c\n(.*?)```', (ROOT / 'docs' / 'embedded.md').read_text(encoding='utf-8'), re.DOTALL)
    Path('firmware/page.c').write_text(code)
    run('firmware', 'cc', *STRICT, 'page.c', 'wafer.c', 'wafer_example.c', '-lm')
    assert run('firmware', './a.out') == '30 of 30 steps agree with Python\n'
    assert 109.9 < loop.limited_outputs.max() < 110 and loop.outputs[:, -1] == pytest.approx(110, abs=1)


# They take the variables of a page, and compare its answer with the differential equation.
CHECKS = {'heat_a_plate.md': check_the_plate, 'structures.md': check_the_beam, 'limits.md': check_the_rod}
CHECKS['embedded.md'] = check_the_firmware


@pytest.mark.filterwarnings('error::RuntimeWarning')  # A reduction that does not converge gives one.
@pytest.mark.parametrize(
    'page',
    [
        pytest.param(page, id=page.name, marks=() if page.name in QUICK else pytest.mark.slow)
        for page in PAGES
        if BLOCK.search(page.read_text(encoding='utf-8'))
    ],
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend('agg')
    namespace = {'__name__': '__main__'}
    try:
        for block in blocks_of(page.read_text(encoding='utf-8')):
            exec(compile(block, str(page), 'exec'), namespace)
    finally:
        plt.close('all')
    shown = set(re.findall(r'\]\(images/(.+?)\)', page.read_text(encoding='utf-8')))
    assert shown <= {path.name for path in tmp_path.iterdir()}, 'A picture is not drawn by the code of its page.'
    if page.name in CHECKS:
        CHECKS[page.name](**namespace)


@pytest.mark.slow
def test_the_page_on_mpi_runs_on_two_ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / 'study.py'
    script.write_text(''.join(blocks_of((ROOT / 'docs' / 'mpi.md').read_text(encoding='utf-8'))), encoding='utf-8')
    status, output = run_on_two_ranks([sys.executable, str(script)])
    assert status == 0 and output.count('225 answers on 2 ranks') == 1, output


@pytest.mark.parametrize('page', PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_to_files(page):
    prose = re.sub(
        r'```.*?```|`[^`\n]*`|\$\$.*?\$\$|\$[^$\n]*\$', '', page.read_text(encoding='utf-8'), flags=re.DOTALL
    )
    targets = re.findall(r'\]\((?!\w+:)([^)#\s]+)', prose)
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_guide_for_contributors_names_files_and_code_that_exist():
    guide, package = (ROOT / 'docs' / 'contributing.md').read_text(encoding='utf-8'), ROOT / 'pymor_fta'
    files = re.findall(r'`([\w/]+\.py)`', guide)
    assert files and not [file for file in files if not ((package / file).exists() or (ROOT / file).exists())]
    tour = guide[guide.index('## Layout') :]
    words = set(re.findall(r'\w+', ' '.join(path.read_text(encoding='utf-8') for path in package.rglob('*.py'))))
    assert not {name for code in re.findall(r'`([\w.]+)`', tour) for name in code.split('.')} - words
