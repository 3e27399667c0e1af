"""Runs the test of each mutant in a forked process."""

import importlib
import os
import pkgutil
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

import pytest

import pymor_fta
from support.mutants import TABLES
from support.mutants.scaling import mutants_of, scaled

_TESTS = Path(__file__).resolve().parents[2]
_OUTCOMES = ('survived', 'caught', 'crashed')


class _Failures(list):
    """A plugin that tells a failed assertion from a mutant that merely breaks the code."""

    def pytest_exception_interact(self, call):
        self.append(call.excinfo.errisinstance((AssertionError, pytest.fail.Exception)))


def _address(test):
    """A test is named by its file alone, in whichever folder that is."""
    file, separator, function = test.partition('::')
    (path,) = _TESTS.rglob(file)
    return f'{path}{separator}{function}'


def _outcome(tests, folder, mutant=None):
    if not (child := os.fork()):
        code = 2
        try:
            if mutant:
                os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            # The test that has caught the last mutant goes first.
            failures, options = _Failures(), ['-xq', '--tb=no', '--ff', '-o', 'addopts=', '-o', f'cache_dir={folder}']
            with scaled(mutant) if mutant else nullcontext():
                code = int(pytest.main([*options, *map(_address, tests)], [failures]))
            code = code and (1 if failures and all(failures) else 2)
            sys.stdout.flush()
        finally:
            os._exit(code)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return _OUTCOMES[code if code in (0, 1) else 2]


def main(words, folder):
    mutants = [mutant for table in TABLES for mutant in mutants_of(table)]
    if not (mutants := [mutant for mutant in mutants if not words or any(word in str(mutant) for word in words)]):
        sys.exit(f'No mutant holds any of {words}.')
    os.environ['PYTEST_DISABLE_PLUGIN_AUTOLOAD'] = '1'
    sys.dont_write_bytecode = False  # Each child would compile the tests again.
    modules = [module.name for module in pkgutil.walk_packages(pymor_fta.__path__, 'pymor_fta.')]
    for name in ('hypothesis', *modules):
        importlib.import_module(name)
    if _outcome(sorted({mutant.test for mutant in mutants}), folder) != 'survived':
        sys.exit('The tests fail without any mutant.')
    caught = 0
    for mutant in mutants:
        if (outcome := _outcome([mutant.test], folder, mutant)) != 'caught':
            print(f'{outcome}: {mutant}', flush=True)
        caught += outcome == 'caught'
    print(f'{caught} of {len(mutants)} mutants caught')
    return int(caught < len(mutants))


if __name__ == '__main__':
    with tempfile.TemporaryDirectory() as cache:
        sys.exit(main(sys.argv[1:], cache))
