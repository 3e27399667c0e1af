"""Progress on the screen and in pyMOR's log."""

import sys
from typing import TYPE_CHECKING

from pymor.core.logger import getLogger

if TYPE_CHECKING:
    from tqdm import tqdm

logger = getLogger('pymor_fta')


def progress_bar(label: str, progress: bool | None, total: int | None = None) -> 'tqdm':
    """A bar that by default shows in a terminal and in Jupyter, and stays quiet in a pipe."""
    from tqdm import tqdm

    notebook = 'ipykernel' in type(sys.stderr).__module__
    if progress is None:
        progress = notebook or bool(sys.stderr and sys.stderr.isatty())
    # Jupyter paints the error stream red.
    stream = sys.stdout if notebook else sys.stderr
    layout = None if total else '{desc}: step {n} [{elapsed}{postfix}]'
    return tqdm(desc=label, total=total, disable=not progress, file=stream, bar_format=layout, dynamic_ncols=True)
