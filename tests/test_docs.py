"""The code in the README and in the manual runs."""

import re
import sys
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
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
