"""What a release made public stays: each name, with a signature that takes the same calls.

A file in data/ lists one release, a name a line. To make it, run this in a checkout of that release:

    PYTHONPATH=.:tests python tests/test_released_names.py docs/api.md > tests/data/released_names_VERSION.txt
"""

import ast
import dataclasses
import functools
import inspect
import pkgutil
import re
import sys
from inspect import Parameter
from pathlib import Path

import pytest
from cyclopts import App
from pymor.models.interface import Model
from support.internals import address

import pymor_fta as fta
from pymor_fta import cli

RELEASES = sorted((Path(__file__).parent / 'data').glob('released_names_*.txt'))
COMMAND = 'pymor-fta'
# The manual promises these in its text.
MODEL_MEMBERS = {'solve', 'output', 'visualize', 'parameters', 'solution_space'}
REDUCTOR_MEMBERS = {'fom', 'bases'}
KEEP_THEIR_ARGUMENTS = Model, fta.TimeGrid, fta.ScaledParameterSpace
PUBLIC_BASES = [
    'pymor_fta.LTVModel',
    'pymor_fta.OptimalControlModel',
    'pymor.models.interface.Model',
    'pymor.parameters.base.ParameterSpace',
    'pymor.solvers.interface.Solver',
    'collections.abc.Mapping',
    'builtins.float',
    'builtins.object',
]

# What a release had and today's package has not, each with an upgrade step in the changelog.
BROKEN_ON_PURPOSE = {"terminal_weight='1' is now terminal_weight='None'", "theta='1.0' is now theta='None'"}

POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
VARIADIC = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD


# Describing a package


def describe(api_page):
    """The lines for the package that is imported: `name(parameters)`, `class name(base)`, `name`, or a command line."""
    for directive, name in re.findall(r'^\.\. auto(class|function|module):: ([\w.]+)', api_page, re.MULTILINE):
        if directive == 'module':
            for member in pkgutil.resolve_name(name).__all__:
                yield from describe_name(f'{name}.{member}')
        elif '.' in name:
            yield from describe_name(name, has_public_constructor=False)
        else:
            yield from describe_name(f'pymor_fta.{name}')
    yield from describe_command(command_app())


def describe_name(name, has_public_constructor=True):
    value = pkgutil.resolve_name(name)
    if not inspect.isclass(value):
        yield name + signature_text(value)
        return
    base = next(base for base in PUBLIC_BASES if base != name and issubclass(value, pkgutil.resolve_name(base)))
    yield f'class {name}({base})'
    members = own_members(value) | documented_attributes(value)
    if dataclasses.is_dataclass(value):
        members |= {field.name for field in dataclasses.fields(value)}
    if has_public_constructor:
        yield f'{name}.__init__{signature_text(value.__init__)}'
        if issubclass(value, KEEP_THEIR_ARGUMENTS):
            members |= inspect.signature(value.__init__).parameters.keys() - {'self'}
    if issubclass(value, Model):
        members |= MODEL_MEMBERS
    if name.endswith('Reductor'):
        members |= REDUCTOR_MEMBERS
    for key in sorted(key for key in members if not key.startswith('_')):
        member = getattr(value, key, None)
        yield f'{name}.{key}' + (signature_text(member) if is_method(member) else '')


def own_members(cls):
    """What the package defines in the class or its bases, unless the manual is told to leave it out."""
    own = [vars(base) for base in cls.__mro__ if base.__module__.startswith('pymor_fta')]
    hidden = {key for members in own for key, member in members.items() if ':meta private:' in (member.__doc__ or '')}
    return {key for members in own for key in members} - hidden


def documented_attributes(cls):
    section = re.search(r'^Attributes\n-+\n(.*?)(?=^\S[^\n]*\n-+$|\Z)', inspect.cleandoc(cls.__doc__), re.M | re.S)
    lines = re.findall(r'^\w[\w, ]*', section[1], re.MULTILINE) if section else []
    return {name for line in lines for name in re.findall(r'\w+', line)}


def is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def signature_text(function):
    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([parameter.replace(annotation=Parameter.empty) for parameter in parameters]))
    # A default such as `<factory>` has to be Python to be read again.
    return re.sub(r'=<(\w+)[^>]*>', r'=\1', text)


def command_app():
    (app,) = (value for value in vars(cli).values() if isinstance(value, App))
    return app


def describe_command(app):
    """For each subcommand, a line with all that it requires, and a line for each spelling of each option."""
    for name in app:
        if name.startswith('-'):
            yield f'{COMMAND} {name}'
            continue
        arguments = app[name].assemble_argument_collection(default_parameter=app.default_parameter)
        required = [
            'ARGUMENT' if argument.is_positional_only() else argument.name
            for argument in arguments
            if argument.required
        ]
        yield ' '.join([COMMAND, name, *required])
        for argument in arguments:
            value = '' if argument.is_flag() else ' VALUE'
            default = '' if argument.required else f' (default {argument.field_info.default!r})'
            yield from (f'{COMMAND} {name} [{flag}{value}]{default}' for flag in argument.names if flag[0] == '-')


# Holding today's package against a description


def read_signature(text):
    """The parameters in `text`, each with the source of its default."""
    arguments = ast.parse(f'def function{text}: pass').body[0].args
    positional = [(argument, Parameter.POSITIONAL_ONLY) for argument in arguments.posonlyargs]
    positional += [(argument, Parameter.POSITIONAL_OR_KEYWORD) for argument in arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    rows = [(*pair, default) for pair, default in zip(positional, defaults, strict=True)]
    rows += [(arguments.vararg, Parameter.VAR_POSITIONAL, None), (arguments.kwarg, Parameter.VAR_KEYWORD, None)]
    keywords = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    rows += [(argument, Parameter.KEYWORD_ONLY, default) for argument, default in keywords]
    return [
        Parameter(argument.arg, kind, default=ast.unparse(default) if default else Parameter.empty)
        for argument, kind, default in rows
        if argument
    ]


def signature_faults(released, present):
    """Why a call that fits the text `released` would fail or mean something else with `present`."""
    old, new = read_signature(released), read_signature(present)
    by_name = {parameter.name: parameter for parameter in new if parameter.kind not in VARIADIC}
    old_order, new_order = ([p.name for p in parameters if p.kind in POSITIONAL] for parameters in (old, new))
    takes_more = any(parameter.kind == Parameter.VAR_POSITIONAL for parameter in old)
    if old_order != (new_order if takes_more else new_order[: len(old_order)]):
        yield f'the positional parameters are now {new_order}'
    for was in old:
        if was.kind in VARIADIC:
            if not any(parameter.kind == was.kind for parameter in new):
                yield f'{was} is gone'
        elif (now := by_name.pop(was.name, None)) is None:
            yield f'{was.name} is gone'
        elif now.kind not in (was.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f'{was.name} is now {now.kind.description}'
        elif was.default not in (Parameter.empty, now.default):
            yield f'{was} is now {now}'
    yield from (f'the new {name} has no default' for name, now in by_name.items() if now.default is Parameter.empty)


@functools.cache
def instances():
    """An object of each class whose constructor sets public attributes, since the class does not show those."""
    system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(1, 3))
    fom = fta.OptimalControlModel(system, control_weight=0.1, target_output=1)
    reduction = fta.reduce(fom, None, progress=False)
    reductors = [reduction.reductor, fta.LTVReductor(system), fta.FTAReductor(fom), fta.TwoStageReductor(fom)]
    models = [system, fom, reduction.rom, reduction.rom.system, fta.AdaptiveControlModel(fom)]
    return [system.time_grid, fta.ScaledParameterSpace({'k': 1}, {'k': (0, 1)}), *models, *reductors]


def has_attribute(cls, key):
    """Whether objects of `cls` have `key` as a property, a field or a plain attribute, and not as a method."""
    if hasattr(cls, key):
        return not is_method(getattr(cls, key))
    is_field = dataclasses.is_dataclass(cls) and key in {field.name for field in dataclasses.fields(cls)}
    return is_field or any(type(instance) is cls and hasattr(instance, key) for instance in instances())


def faults(line):
    """How today's package breaks the promise in one line of a description."""
    if line.startswith(COMMAND):
        return [] if line in describe_command(command_app()) else ['the command no longer takes this']
    name, signature = re.fullmatch(r'(?:class )?([\w.]+)(.*)', line).groups()
    try:
        # The types that users only get back are public, but not the modules that define them.
        name = re.sub(r'^pymor_fta\.(?!plot\.|problems\.)[a-z_.]+\.([A-Z]\w+)', lambda match: address(match[1]), name)
        if line.startswith('class '):
            cls, base = pkgutil.resolve_name(name), pkgutil.resolve_name(signature.strip('()'))
            return [] if inspect.isclass(cls) and issubclass(cls, base) else ['it is no such class']
        if signature:
            function = pkgutil.resolve_name(name)
            return list(signature_faults(signature, signature_text(function))) if callable(function) else ['no method']
        owner, _, key = name.rpartition('.')
        return [] if has_attribute(pkgutil.resolve_name(owner), key) else ['it is no attribute']
    except (ImportError, AttributeError) as error:
        return [str(error)]


def test_a_release_is_on_record():
    assert RELEASES


@pytest.mark.parametrize('release', RELEASES, ids=lambda path: path.stem)
def test_all_that_was_released_is_still_offered(release):
    lines = release.read_text(encoding='utf-8').splitlines()
    assert lines
    assert not {line: found for line in lines if (found := set(faults(line)) - BROKEN_ON_PURPOSE)}


def test_the_package_fits_its_own_description():
    api_page = (Path(__file__).parents[1] / 'docs' / 'api.md').read_text(encoding='utf-8')
    assert not [line for line in describe(api_page) if faults(line)]


@pytest.mark.parametrize(
    'line',
    [
        'pymor_fta.absent()',
        'class pymor_fta.models.Absent(builtins.object)',
        'class pymor_fta.reduce(builtins.object)',
        'class pymor_fta.Reduction(builtins.float)',
        'pymor_fta.load_rom(file)',
        'pymor_fta.TimeGrid.absent',
        'pymor_fta.TimeGrid.uniform',
        'pymor_fta.TimeGrid.uniform(final, steps, theta=0.5)',
        'pymor_fta.TimeGrid.uniform(self, final, steps, theta=1.0)',
        'pymor_fta.Reduction.seconds(self)',
        'pymor_fta.Reduction.absent',
        'pymor-fta absent',
        'pymor-fta reduce ARGUMENT',
        'pymor-fta solve [--absent] (default False)',
        'pymor-fta solve [--csv] (default None)',
        'pymor-fta reduce [--rtol VALUE] (default 0.5)',
    ],
)
def test_a_broken_promise_is_noticed(line):
    assert faults(line)


@pytest.mark.parametrize(
    ('present', 'is_compatible'),
    [
        ('(a, b=1, *, c=2, **options)', True),
        ('(a, b=1, new=0, *, newer=0, c=2, **keywords)', True),
        ('(a=0, b=1, c=2, **options)', True),
        ('(renamed, b=1, *, c=2, **options)', False),
        ('(b=1, a=0, *, c=2, **options)', False),
        ('(a, new=0, b=1, *, c=2, **options)', False),
        ('(a, /, b=1, *, c=2, **options)', False),
        ('(a, *, b=1, c=2, **options)', False),
        ('(a, b, *, c=2, **options)', False),
        ('(a, b=1, *, c=3, **options)', False),
        ('(a, b=1, **options)', False),
        ('(a, b=1, *, c=2)', False),
        ('(a, b=1, *, c=2, new, **options)', False),
    ],
)
def test_only_a_signature_that_takes_the_same_calls_is_compatible(present, is_compatible):
    assert any(signature_faults('(a, b=1, *, c=2, **options)', present)) != is_compatible


if __name__ == '__main__':
    print(*describe(Path(sys.argv[1]).read_text(encoding='utf-8')), sep='\n')
