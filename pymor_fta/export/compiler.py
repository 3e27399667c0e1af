"""The C compiler of this machine, for a shared library."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

LIBRARY_SUFFIX = {'win32': '.dll', 'darwin': '.dylib'}.get(sys.platform, '.so')
# Else a library that was loaded earlier, under the same name, could take the calls inside this one.
_OWN_SYMBOLS = ['-Wl,-Bsymbolic'] * (sys.platform == 'linux')


def find_compiler() -> list[str] | None:
    """The command that `CC` gives, or else the first of the usual ones."""
    commands = [given] if (given := _words_of('CC')) else [['cc'], ['gcc'], ['clang']]
    return next((command for command in commands if shutil.which(command[0])), None)


def build_library(compiler: list[str], sources: Mapping[str, str], folder: Path, *options: str) -> Path:
    """Write the `sources` into an empty `folder`, and build them there. `CFLAGS` come last."""
    for file, text in sources.items():
        (folder / file).write_text(text, encoding='utf-8')
    library = folder / f'library{LIBRARY_SUFFIX}'
    units = [str(folder / file) for file in sources if file.endswith('.c')]
    flags = ['-std=c99', '-O2', '-shared', '-fPIC', *_OWN_SYMBOLS, *options, *_words_of('CFLAGS')]
    command = [*compiler, *flags, *units, '-lm', '-o', str(library)]
    result = subprocess.run(command, capture_output=True, text=True, errors='replace')
    if result.returncode:
        raise OSError(f'The C compiler {shlex.join(compiler)} has failed: {result.stderr[-2000:].strip()}')
    return library


def _words_of(variable: str) -> list[str]:
    return shlex.split(os.environ.get(variable, ''), posix=os.name == 'posix')
