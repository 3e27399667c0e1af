"""Progress on the screen and in pyMOR's log."""

import sys
from typing import Any

from pymor.core.logger import getLogger

logger = getLogger('pymor_fta')


def progress_bar(label: str, progress: bool | None, total: int | None = None) -> Any:
    """A bar that by default shows in a terminal and in Jupyter, and stays quiet in a pipe."""
    from tqdm import tqdm

    if progress is None:
        progress = 'ipykernel' in type(sys.stderr).__module__ or bool(sys.stderr and sys.stderr.isatty())
    layout = None if total else '{desc}: step {n} [{elapsed}{postfix}]'
    return tqdm(desc=label, total=total, disable=not progress, bar_format=layout, dynamic_ncols=True)
