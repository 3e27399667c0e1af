"""The package's internal names, in whichever file they are today, so that moving code breaks no test.

    from support.internals import Dynamics, address

Prefer the public names wherever they reach the behaviour.
"""

import importlib
import re
from collections import defaultdict
from functools import cache
from pathlib import Path

import pymor_fta

PACKAGE = Path(pymor_fta.__file__).parent
_DEFINITION = re.compile(r'^(?:def|class) (\w+)|^(\w+(?:, \w+)*)(?:: [^=\n]+)? = ', re.MULTILINE)


@cache
def _homes():
    homes = defaultdict(set)
    for path in PACKAGE.rglob('*.py'):
        module = '.'.join(path.relative_to(PACKAGE.parent).with_suffix('').parts).removesuffix('.__init__')
        for function, values in _DEFINITION.findall(path.read_text(encoding='utf-8')):
            for name in (function or values).split(', '):
                homes[name].add(module)
    return dict(homes)


def home(name):
    """The one module that defines `name`."""
    modules = sorted(_homes().get(name, ()))
    if len(modules) != 1:
        raise AttributeError(f'{name} must be defined in one module of the package, but is in {modules}.')
    return importlib.import_module(modules[0])


def address(name, beside=None):
    """What `mock.patch` takes to replace `name` where it is defined, or in the module that defines `beside`."""
    return f'{home(beside or name).__name__}.{name}'


def __getattr__(name):
    if name.startswith('__'):
        raise AttributeError(name)
    return getattr(home(name), name)
