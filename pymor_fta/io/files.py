"""Files: how they are read and replaced, and how a message says where a fault is."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO

from pymor_fta.messages import warn_caller

_place = ContextVar('place', default='')

# Any other code page reads as the last one. Its letters come out wrong, but never its numbers and separators.
_ENCODINGS = 'utf-8', 'utf-8-sig', 'utf-16', 'utf-16-le', 'utf-16-be', 'utf-32', 'cp1252'


@contextmanager
def prefix_errors(place: object) -> Iterator[None]:
    """Put `place`, a file or a key, before the message of an error or of a `warn` about the user's input."""
    outer = _place.set(f'{_place.get()}{place}: ')
    try:
        yield
    except FileNotFoundError as error:
        raise FileNotFoundError(f'{place}: {error}') from None
    except ValueError as error:
        raise ValueError(f'{place}: {error}') from None
    finally:
        _place.reset(outer)


def warn(message: str) -> None:
    """Warn of a repair of the user's input, and say where it is."""
    warn_caller(_place.get() + message)


def as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.path.basename(path):
        raise ValueError(f'path must name a file, but is {repr(path)[:80]}.')
    return Path(path)


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a regular file of at most `limit` bytes."""
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise ValueError('it is a folder' if path.is_dir() else 'it is not a regular file')
        if size > limit:
            raise ValueError(f'its {size} bytes are past the limit of {limit}')
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError('no such file') from None
    except OSError as error:
        raise ValueError(f'it cannot be read ({error.strerror})') from None


def decode_text(data: bytes) -> str:
    """The text of a file, with plain line ends and without the mark that DOS puts at its end."""
    import chardet

    data = data.removesuffix(b'\x1a')
    encoding = chardet.detect(data, include_encodings=_ENCODINGS)['encoding']
    if not encoding or '\0' in (text := data.decode(encoding, errors='replace')):
        raise ValueError('it is neither text nor in a known binary format, or it is damaged')
    return text.replace('\r\n', '\n').replace('\r', '\n')


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only when it is complete and on the disk."""
    target = Path(os.path.realpath(path))
    temporary = target.parent / f'.{uuid.uuid4().hex}.tmp'
    stream = temporary.open('xb')
    try:
        with stream:
            if target.exists():
                shutil.copymode(target, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
