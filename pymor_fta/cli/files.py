"""Checks of the files that a command is given."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path


def is_stored_model(path: Path) -> bool:
    """Whether the file begins as a zip archive, which no problem file does."""
    if not path.is_file():
        return False
    with path.open('rb') as file:
        return file.read(4) == b'PK\3\4'


def check_outputs(source: Path, outputs: Mapping[str, Path | None]) -> None:
    """Fail before the long work if a result could not be written, or would replace the input or another result."""
    taken = {os.path.realpath(source): 'the input'}
    for option, path in outputs.items():
        if path is None:
            continue
        if (owner := taken.setdefault(os.path.realpath(path), option)) != option:
            raise ValueError(f'{option} {path} would overwrite {owner}')
        if path.is_dir():
            raise ValueError(f'{option} {path} is a folder; give the name of a file')
        try:
            if path.is_file():
                path.open('ab').close()
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise ValueError(f'{option} {path} cannot be written: {error.strerror}') from None
