"""Halve and drop each term of each bound, and check that a test notices.

    python -m support.mutants [word ...]    # in tests/

With words, only the entries whose file, text or test holds one of them are tried. Each mutant is written to a temporary
copy of the package, and its test runs in a forked process. The exit code is 1 if a mutant survives.
"""

import importlib
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

from support.mutant_table import TABLE

ROOT = Path(__file__).resolve().parents[2]
_MARKED = re.compile('⟦(?P<term>.*?)⟧|⟪(?P<factor>.*?)⟫|‹(?P<direction>.*?)›', re.DOTALL)
_CHANGES = {
    'term': {'halved': '(0.5 * ({}))', 'dropped': '(0 * ({}))'},
    'factor': {'halved': '(0.5 * ({}))', 'dropped': '(({}) ** 0)'},
    'direction': {'dropped': '(0 * ({}))'},
}
_OUTCOMES = ('survived', 'caught', 'crashed')


class Mutant(NamedTuple):
    file: str
    text: str
    replacement: str
    test: str
    name: str


def _unmarked(text):
    return re.sub('[⟦⟧⟪⟫‹›]', '', text)


def all_mutants():
    for (file, test), entries in TABLE.items():
        for entry in entries:
            for match in _MARKED.finditer(entry):
                for change, pattern in _CHANGES[match.lastgroup].items():
                    new = entry[: match.start()] + pattern.format(match[match.lastgroup]) + entry[match.end() :]
                    name = f'{file}: {match[match.lastgroup]} {change} in {_unmarked(entry)!r}'
                    yield Mutant(f'pymor_fta/{file}', _unmarked(entry), _unmarked(new), f'tests/{test}', name)


class _Failures(list):
    """A plugin that tells a failed assertion from a mutant that merely breaks the code."""

    def pytest_exception_interact(self, call):
        self.append(call.excinfo.errisinstance(AssertionError))


def _outcome(tests, quiet=True):
    if not (child := os.fork()):
        code = 2
        try:
            if quiet:
                sys.dont_write_bytecode = True
                os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            failures, options = _Failures(), ['-xq', '--tb=no', '-o', 'addopts=', '-p', 'no:cacheprovider']
            code = int(pytest.main([*options, *tests], [failures]))
            code = code and (1 if failures and all(failures) else 2)
            sys.stdout.flush()
        finally:
            os._exit(code)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return _OUTCOMES[code if code in (0, 1) else 2]


def _import_dependencies():
    """The children inherit pyMOR and SciPy, but have to import the package anew."""
    for name in ('hypothesis', 'scipy.optimize', 'pymor_fta'):
        importlib.import_module(name)
    for name in sys.modules['pymor_fta'].__all__:
        getattr(sys.modules['pymor_fta'], name)
    for name in [name for name in sys.modules if name.partition('.')[0] == 'pymor_fta']:
        del sys.modules[name]


def main(words):
    mutants = [m for m in all_mutants() if not words or any(word in m.name + m.test for word in words)]
    if not mutants:
        sys.exit(f'No entry of the table holds any of {words}.')
    os.environ['PYTEST_DISABLE_PLUGIN_AUTOLOAD'] = '1'
    with tempfile.TemporaryDirectory() as folder:
        for part in ('pymor_fta', 'tests'):
            shutil.copytree(ROOT / part, Path(folder, part), ignore=shutil.ignore_patterns('__pycache__'))
        shutil.copy(ROOT / 'pyproject.toml', folder)
        os.chdir(folder)
        sys.path[0] = folder
        sys.dont_write_bytecode = False
        _import_dependencies()
        if _outcome(sorted({mutant.test for mutant in mutants}), quiet=False) != 'survived':
            sys.exit('The tests fail without any mutant.')
        caught = 0
        for mutant in mutants:
            source = (ROOT / mutant.file).read_text(encoding='utf-8')
            Path(mutant.file).write_text(source.replace(mutant.text, mutant.replacement), encoding='utf-8')
            if (outcome := _outcome([mutant.test])) != 'caught':
                print(f'{outcome}: {mutant.name}', flush=True)
            caught += outcome == 'caught'
            # With its old date, the file matches its bytecode again.
            shutil.copy2(ROOT / mutant.file, mutant.file)
        os.chdir(ROOT)
    print(f'{caught} of {len(mutants)} mutants caught')
    return int(caught < len(mutants))


if __name__ == '__main__':
    sys.exit(main(sys.argv[1:]))
