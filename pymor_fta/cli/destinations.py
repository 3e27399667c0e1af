"""Where results go: files, pipes and descriptors, their checks before the work, and CSV for pandas and spreadsheets."""

import errno
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO

import numpy as np

from pymor_fta.io.files import replacing
from pymor_fta.messages import printable
from pymor_fta.types import Array

STANDARD_OUTPUT = Path('/dev/stdout')
_NAMED_DESCRIPTORS = {STANDARD_OUTPUT.as_posix(): 1, '/dev/stderr': 2}

_TRUTH_OR_DATE = re.compile(
    r'true|false|(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|'
    r'nov(ember)?|dec(ember)?)[- /]?\d+',
    re.IGNORECASE,
)


def is_stream(path: Path) -> bool:
    """Whether `path` is a pipe, a device or an open descriptor. Those are written to, and never replaced."""
    return _descriptor(path) is not None or (path.exists() and not (path.is_file() or path.is_dir()))


def is_standard_output(path: Path | None) -> bool:
    return path is not None and _descriptor(path) == 1


def unused_name(path: Path) -> Path:
    """`path`, or if that exists, one such as results.part1.csv beside it."""
    names = (path.with_suffix(f'.part{number}{path.suffix}') if number else path for number in count())
    return next(name for name in names if not os.path.lexists(name))


def check_outputs(inputs: Mapping[str, Path | None], outputs: Mapping[str, Path | None]) -> None:
    """Fail before the long work if a result could not be written, or would replace an input or another result."""
    taken = {os.path.realpath(path): owner for owner, path in inputs.items() if path is not None}
    for option, path in outputs.items():
        if path is None:
            continue
        if (owner := taken.setdefault(os.path.realpath(path), option)) != option:
            raise ValueError(f'{option} {path} would overwrite {owner}')
        if path.is_dir():
            raise ValueError(f'{option} {path} is a folder; give the name of a file')
        try:
            _try_writing(path)
        except OSError as error:
            raise ValueError(f'{option} {path} cannot be written: {error.strerror}') from None


@contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    """A file keeps its old content unless the block succeeds. A pipe whose reader has left ends the block quietly."""
    try:
        with _opened(path) as stream:
            yield stream
    except BrokenPipeError:
        pass
    except OSError as error:
        raise ValueError(f'{path} cannot be written: {error.strerror or error}') from None


def _opened(path: Path) -> AbstractContextManager[IO[bytes]]:
    # To open a descriptor by its name would empty a file that the shell appends to.
    if (descriptor := _descriptor(path)) is not None:
        return open(descriptor, 'wb', closefd=False)
    return path.open('wb') if is_stream(path) else replacing(path)


def _try_writing(path: Path) -> None:
    if (descriptor := _descriptor(path)) is not None:
        os.write(descriptor, b'')
    elif is_stream(path):
        # To open and close a named pipe would send its reader away.
        if not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    else:
        if path.is_file():
            path.open('ab').close()
        tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent).close()


def _descriptor(path: Path) -> int | None:
    """The descriptor of this process that `path` names. Standard output is known by any name."""
    name = path.as_posix()
    if numbered := re.fullmatch(r'/(?:dev|proc/self)/fd/(\d{1,9})', name):
        return int(numbered[1])
    if name in _NAMED_DESCRIPTORS or name == os.devnull:
        return _NAMED_DESCRIPTORS.get(name)
    with suppress(OSError):
        return 1 if os.path.samestat(path.stat(), os.fstat(1)) else None
    return None


def write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Iterable[float | str | None]], is_ascii: bool = True
) -> None:
    """Write the `rows` as they come, in full precision. None is an empty cell. `is_ascii` is about their text."""
    titles = ','.join(map(_as_text, header))
    with writing(path) as stream:
        # Without its mark, Excel takes UTF-8 for a local encoding.
        stream.write(
            f'{titles}\n'.encode('ascii' if is_ascii and titles.isascii() else 'utf-8-sig', 'backslashreplace')
        )
        for row in rows:
            stream.write(','.join(map(_as_cell, row)).encode(errors='backslashreplace') + b'\n')
            stream.flush()


def write_signal(path: Path, symbol: str, times: Array, values: Array) -> None:
    """The columns t, u0, u1, … for the `symbol` u, from `values` of shape (dimension, time)."""
    write_csv(path, ['t', *numbered(symbol, len(values))], np.vstack([times, values]).T)


def numbered(symbol: str, count: int) -> list[str]:
    return [f'{symbol}{index}' for index in range(count)]


def reads_as_value(name: str) -> bool:
    """Whether a spreadsheet turns this word into a truth value or a date, as it does `sep2`."""
    return bool(_TRUTH_OR_DATE.fullmatch(name))


def _as_cell(value: float | str | None) -> str:
    if not isinstance(value, str):
        return '' if value is None else repr(float(value))
    # A spreadsheet gives a plain whole number back as it was.
    return value if re.fullmatch(r'0?|[1-9]\d{0,10}', value) else _as_text(value)


def _as_text(name: str) -> str:
    """A cell that a spreadsheet takes neither for a formula or a number, nor for several cells."""
    name = printable(name)
    # Where cells end at a semicolon, a formula could start after one, even within quotes.
    name = name.replace(';', ";'")
    if not (name[:1].isalpha() or name.startswith('_')) or reads_as_value(name):
        name = f"'{name}"
    # Excel takes a file that starts with ID for another format.
    if name.startswith('ID') or any(c in name for c in ',;"'):
        name = '"' + name.replace('"', '""') + '"'
    return name
