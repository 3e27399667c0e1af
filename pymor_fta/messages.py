"""How the library speaks to its user: phrases, warnings, missing extras, the log and progress bars."""

import difflib
import inspect
import sys
import warnings
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from pymor.core.logger import getLogger

if TYPE_CHECKING:
    from tqdm import tqdm

logger = getLogger('pymor_fta')


def warn_caller(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the line that called the library, however deep inside the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get('__name__', '').partition('.')[0] in ('pymor_fta', 'contextlib'):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def printable(text: str) -> str:
    """`text` with escapes for what could steer a terminal, or end a line."""
    return ''.join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def name_of(named: object) -> str:
    """The name of a pyMOR object, or that of its class if it has none."""
    return getattr(named, 'name', None) or type(named).__name__


def counted(count: int, noun: str) -> str:
    return f'{count} {noun}' + 's' * (count != 1)


def describe_unknown(kind: str, name: str, known: list[str]) -> str:
    """Say that `name` is no known `kind`, and suggest the nearest one or else list them.

    >>> describe_unknown('key', 'Stpes', ['final', 'steps'])
    "unknown key 'Stpes'; did you mean 'steps'?"
    """
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    if nearest := difflib.get_close_matches(name[:100].lower(), by_lower_case, n=1):
        return f'unknown {kind} {name!r}; did you mean {by_lower_case[nearest[0]]!r}?'
    return f'unknown {kind} {name!r}; known: {", ".join(known) or "none"}'


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra of the package brings it."""
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        raise ImportError(
            f'{purpose} needs {module}, which could not be loaded ({error}). '
            f'Install the extra from the checkout: pip install ".[{extra}]"'
        ) from error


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
