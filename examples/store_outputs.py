"""Draw the stored pictures again: `python examples/store_outputs.py [FILE ...]`. It needs the extra `dev`.

A notebook is run and stored with its outputs. The code of a page of the manual is run, and the pictures that the page
shows go to `docs/images`. So does that of a cell whose metadata name a `picture`. Without arguments it takes all
notebooks and pages. Pictures are reduced to 256 colours.
"""

import base64
import io
import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
# A progress bar redraws its line, and ends it when it is done.
PROGRESS_BAR = re.compile(r'\r[^\r\n]*\n?')


def with_few_colours(picture: bytes) -> bytes:
    result = io.BytesIO()
    Image.open(io.BytesIO(picture)).convert('RGB').quantize(256, Image.Quantize.MAXCOVERAGE, 3).save(
        result, 'png', optimize=True
    )
    return result.getvalue()


def store_notebook(path: Path, folder: str) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=None, record_timing=False).execute(cwd=folder)
    for cell in notebook.cells:
        if cell.cell_type == 'code':
            cell.outputs = _tidied(cell.outputs)
        if name := cell.metadata.get('picture'):
            (picture,) = (output.data['image/png'] for output in cell.outputs if 'image/png' in output.get('data', {}))
            (ROOT / 'docs' / 'images' / name).write_bytes(base64.b64decode(picture))
    nbformat.write(notebook, path)


def _tidied(outputs: list[nbformat.NotebookNode]) -> list[nbformat.NotebookNode]:
    kept = []
    for output in outputs:
        if picture := output.get('data', {}).get('image/png'):
            output.data['image/png'] = base64.b64encode(with_few_colours(base64.b64decode(picture))).decode()
        # Text arrives in pieces, which part the lines of a progress bar.
        if output.output_type == 'stream' and kept and kept[-1].get('name') == output.name:
            kept[-1].text += output.text
        else:
            kept.append(output)
    for output in kept:
        if output.output_type == 'stream':
            output.text = PROGRESS_BAR.sub('', output.text)
    return [output for output in kept if output.get('text') != '']


def store_pictures(page: Path, folder: str) -> None:
    text = page.read_text(encoding='utf-8')
    code = ''.join(re.findall(r'^```python\n(.*?)^```', text, re.MULTILINE | re.DOTALL))
    if code and (names := re.findall(r'\]\(images/(.+?)\)', text)):
        subprocess.run([sys.executable, '-c', code], cwd=folder, env=os.environ | {'MPLBACKEND': 'agg'}, check=True)
        for name in names:
            (page.parent / 'images' / name).write_bytes(with_few_colours((Path(folder) / name).read_bytes()))


def main() -> None:
    for path in map(Path, sys.argv[1:] or [*ROOT.glob('docs/*.md'), *ROOT.glob('examples/*.ipynb')]):
        print(path.name, flush=True)
        with TemporaryDirectory() as folder:
            (store_notebook if path.suffix == '.ipynb' else store_pictures)(path, folder)


if __name__ == '__main__':
    main()
