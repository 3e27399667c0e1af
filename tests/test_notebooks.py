"""The notebooks in examples/ are stored with their outputs, and run without errors or noise."""

import json
import re
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[1] / 'examples'
NOTEBOOKS = sorted(EXAMPLES.glob('*.ipynb'))
# The two layouts of a bar: with a known total, and without one.
PROGRESS_BAR = re.compile(r'[\w -]+: +(\d+%\|.*\| \d+/\d+|step \d+) \[\d+:\d\d[^]]*\]')

each_notebook = pytest.mark.parametrize('path', NOTEBOOKS, ids=lambda path: path.stem)


def noise(stderr):
    """The lines that are no progress bars."""
    return [line for line in map(str.strip, stderr.splitlines()) if line and not PROGRESS_BAR.fullmatch(line)]


def test_only_progress_bars_pass_as_quiet():
    bars = '\rSR-G: step 2 [00:01, size 22, bound 3.2e-02]\rerror analysis:  40%|████  | 8/20 [00:02<00:04, 2.78it/s]\n'
    assert noise(bars) == []
    assert noise(bars + '00:01 gram_schmidt: Removing vector 3\n') == ['00:01 gram_schmidt: Removing vector 3']
    assert noise('\rreduce: step 0 [00:00]cell.py:1: RuntimeWarning: overflow in x[0]')


def test_the_table_lists_every_example():
    table = (EXAMPLES / 'README.md').read_text(encoding='utf-8')
    names = [path.name for path in EXAMPLES.iterdir() if path.name[0] not in '._' and path.name != 'README.md']
    assert NOTEBOOKS
    assert [name for name in names if f'`{name}' not in table] == []


@each_notebook
def test_a_notebook_is_stored_small_with_its_pictures_and_no_path(path):
    notebook = json.loads(path.read_text(encoding='utf-8'))
    cells = notebook['cells']
    assert notebook['metadata']['kernelspec']['name'] == 'python3'
    assert len({cell['id'] for cell in cells}) == len(cells)
    counts = [cell['execution_count'] for cell in cells if cell['cell_type'] == 'code']
    assert counts == list(range(1, len(counts) + 1)), 'Run examples/store_outputs.py.'
    outputs = [output for cell in cells for output in cell.get('outputs', [])]
    pictures = [output['data'].pop('image/png') for output in outputs if 'image/png' in output.get('data', {})]
    assert pictures and path.stat().st_size < 300_000
    assert not re.search(
        r'(?<![\w.<:/])/(tmp|home|root|work|usr|Users)/|site-packages|[A-Z]:\\\\', json.dumps(notebook)
    )
    assert all(output['output_type'] != 'error' and output.get('name') != 'stderr' for output in outputs)


@pytest.mark.needs('nbclient', 'ipykernel')
@each_notebook
def test_a_notebook_runs_quietly_and_draws(path, tmp_path, monkeypatch):
    import jupyter_client as jupyter
    import nbclient
    import nbformat

    monkeypatch.delenv('MPLBACKEND', raising=False)  # It would replace Jupyter's inline pictures.
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)

    # With no folders to search, the only kernel is that of this interpreter.
    kernels = jupyter.kernelspec.KernelSpecManager(kernel_dirs=[])
    manager = jupyter.AsyncKernelManager(kernel_name='python3', kernel_spec_manager=kernels)
    nbclient.NotebookClient(notebook, km=manager, timeout=None).execute(cwd=str(tmp_path), cleanup_kc=True)

    outputs = [output for cell in notebook.cells for output in cell.get('outputs', [])]
    assert noise(''.join(output.text for output in outputs if output.get('name') == 'stderr')) == []
    assert any('image/png' in output.get('data', {}) for output in outputs)
    assert list(tmp_path.iterdir()) == []
