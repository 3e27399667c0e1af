"""The package as a whole: its layers, what importing it loads, and its docstrings."""

import ast
import dataclasses
import importlib
import importlib.metadata
import importlib.util
import inspect
import re
import subprocess
import sys
from collections import Counter
from functools import cached_property
from pathlib import Path

import pytest

import pymor_fta as fta

PACKAGE = Path(fta.__file__).parent
API_PAGE = (Path(__file__).resolve().parents[1] / 'docs' / 'api.md').read_text(encoding='utf-8')

# From the bottom up. The names of one entry may import each other.
LAYERS = [
    {'types', 'cache', 'messages'},
    {'parameters', 'parallel'},
    {'linalg'},
    {'operators'},
    {'stepping'},
    {'optimizers'},
    {'certificates'},
    {'models'},
    {'reductors'},
    {'algorithms'},
    {'feedback'},
    {'io'},
    {'problems'},
    {'export'},
    {'cli', 'plot', '__init__', '__main__'},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
HEAVY = {'matplotlib', 'skfem', 'gmsh', 'pygmsh', 'meshio', 'h5py', 'tqdm', 'pypardiso', 'ngsolve', 'ipyparallel'}


def imported_names(source, package):
    """The full name of all that `source` imports, at any depth."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name('.' * node.level + (node.module or ''), package)
            yield from (f'{module}.{alias.name}' for alias in node.names)


def upward_imports(source, path):
    """`path` is relative to the package. A name of the package's top level, such as `reduce`, belongs to `__init__`."""
    level = LEVELS[path.with_suffix('').parts[0]]
    names = (name.split('.') for name in imported_names(source, '.'.join(['pymor_fta', *path.parent.parts])))
    own = ([*parts, '__init__'] for parts in names if parts[0] == 'pymor_fta')
    return ['.'.join(parts[:-1]) for parts in own if LEVELS.get(parts[1], LEVELS['__init__']) > level]


def test_imports_point_down_the_layers():
    paths = [path.relative_to(PACKAGE) for path in PACKAGE.rglob('*.py')]
    assert {path.with_suffix('').parts[0] for path in paths} == set(LEVELS)
    found = {str(path): upward_imports((PACKAGE / path).read_text(encoding='utf-8'), path) for path in paths}
    # `Regulator.compiled` is the one way up. It imports when it is called.
    assert set(found.pop(str(Path('feedback/regulator.py')))) == {'pymor_fta.export.compiled.CompiledRegulator'}
    assert not {path: names for path, names in found.items() if names}


@pytest.mark.parametrize(
    'source',
    [
        'import pymor_fta',
        'import pymor_fta.io.files as files',
        'from pymor_fta import reduce',
        'from pymor_fta import reductors',
        'from ..reductors import base',
        'from .. import plot',
        'def late():\n    from pymor_fta.algorithms.reduction import reduce',
    ],
)
def test_an_upward_import_is_noticed(source):
    assert len(upward_imports(source, Path('models/ltv.py'))) == 1


def test_only_twins_share_the_name_of_a_file():
    names = Counter(path.stem for path in PACKAGE.rglob('*.py'))
    assert {name for name, count in names.items() if count > 1} == {'__init__', 'base', 'ltv'}


def test_no_two_classes_share_a_name():
    sources = (path.read_text(encoding='utf-8') for path in PACKAGE.rglob('*.py'))
    names = Counter(name for source in sources for name in re.findall(r'^class ([A-Z]\w*)', source, re.MULTILINE))
    assert not [name for name, count in names.items() if count > 1]


def test_no_private_name_is_imported():
    """The linter refuses private attributes of other objects, but not private imports."""
    for path in PACKAGE.rglob('*.py'):
        names = imported_names(path.read_text(encoding='utf-8'), 'pymor_fta')
        assert not [name for name in names if re.search(r'\._[^_]', name)]


def test_importing_loads_no_plotting_meshing_or_optional_solver(tmp_path):
    command = [sys.executable, '-c', 'import sys, pymor_fta; print(*sys.modules)']
    modules = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.split()
    assert 'pymor_fta.plot' in modules
    assert not HEAVY & {name.partition('.')[0] for name in modules}


def test_the_version_is_that_of_the_metadata():
    assert fta.__version__ == importlib.metadata.version('pymor-fta')


def exported(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield from exported(value) if inspect.ismodule(value) else [(f'{module.__name__}.{name}', value)]


def returned_types():
    for module, name in re.findall(r'autoclass:: (pymor_fta[\w.]*)\.(\w+)', API_PAGE):
        yield name, getattr(importlib.import_module(module), name)


def own_members(name, cls):
    """The public methods and properties that this package defines. An override of pyMOR's property needs no text."""
    own = [base for base in cls.__mro__ if base.__module__.startswith('pymor_fta')]
    foreign = [base for base in cls.__mro__ if base not in own]
    for key in sorted({key for base in own for key in vars(base) if not key.startswith('_')}):
        member = inspect.getattr_static(cls, key)
        if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            yield f'{name}.{key}', getattr(cls, key)
        elif isinstance(member, property | cached_property) and not any(hasattr(base, key) for base in foreign):
            yield f'{name}.{key}', member


NAMES = dict([*exported(fta), *returned_types()])
PUBLIC = NAMES | dict(pair for name, cls in NAMES.items() if inspect.isclass(cls) for pair in own_members(name, cls))


def section(value, title):
    """The names that a section of the NumPy-style docstring lists, or None if there is no such section."""
    pattern = rf'^{title}\n-+\n(.*?)(?=^\S[^\n]*\n-+$|\Z)'
    match = re.search(pattern, inspect.cleandoc(value.__doc__ or ''), re.MULTILINE | re.DOTALL)
    return match and {name for line in re.findall(r'^\*{0,2}(\w[\w, ]*)', match[1], re.M) for name in split(line)}


def split(names):
    return names.replace(',', ' ').split()


def test_the_api_page_lists_exactly_the_exported_names():
    modules = {name for name in fta.__all__ if inspect.ismodule(getattr(fta, name))}
    assert set(re.findall(r'automodule:: pymor_fta\.(\w+)', API_PAGE)) == modules
    listed = re.findall(r'auto(?:class|function):: (\w+)(?:\(\))?$', API_PAGE, re.MULTILINE)
    assert sorted(listed) == sorted(set(fta.__all__) - modules)


@pytest.mark.parametrize('name', PUBLIC)
def test_a_public_name_has_a_docstring(name):
    text = PUBLIC[name].__doc__ or ''
    assert text.strip()
    # `dataclass` fills a missing docstring with the signature.
    assert not text.startswith(name.rpartition('.')[2] + '(')


@pytest.mark.parametrize('name', [name for name, value in PUBLIC.items() if section(value, 'Parameters')])
def test_documented_parameters_match_the_signature(name):
    value = PUBLIC[name]
    parameters = set(inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters) - {'self'}
    documented = section(value, 'Parameters')
    # Every pyMOR model takes these two, with one meaning.
    assert documented == parameters - ({'name', 'visualizer'} - documented)


@pytest.mark.parametrize(
    'name', [name for name, value in NAMES.items() if dataclasses.is_dataclass(value) and section(value, 'Attributes')]
)
def test_documented_attributes_match_the_fields(name):
    assert section(NAMES[name], 'Attributes') == {field.name for field in dataclasses.fields(NAMES[name])}
