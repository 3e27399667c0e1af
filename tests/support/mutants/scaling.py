"""Scales one named value in the running package."""

import ast
import copy
import gc
import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from types import CodeType, FunctionType
from typing import NamedTuple
from unittest.mock import patch

from support.internals import PACKAGE, home

_CHANGES = {
    '': {'halved': '0.5 * VALUE', 'dropped': '0 * VALUE'},
    '*': {'halved': '0.5 * VALUE', 'dropped': 'VALUE ** 0'},
    '~': {'dropped': '0 * VALUE'},
}


class Mutant(NamedTuple):
    scope: str
    term: str
    place: int
    change: str
    test: str

    def __str__(self):
        return f'{self.term} {self.change} in {self.scope} (place {self.place + 1}), against {self.test}'


def mutants_of(table):
    """Raises `LookupError` if the package has no such function or term."""
    for test, scopes in table.items():
        for scope, terms in scopes.items():
            for term in terms.split() if isinstance(terms, str) else terms:
                name, _, number = term.partition('#')
                places = range(_count_places(scope, name))
                for place in [places[int(number) - 1]] if number else places:
                    yield from (Mutant(scope, name, place, change, test) for change in _CHANGES[_mark(name)])


@contextmanager
def scaled(mutant):
    formula, name = _CHANGES[_mark(mutant.term)][mutant.change], mutant.scope.partition(':')[0]
    with ExitStack() as stack:
        if _is_constant(name):
            value = getattr(home(name), name)
            for key, module in list(sys.modules.items()):
                if key.startswith('pymor_fta') and vars(module).get(name) is value:
                    stack.enter_context(patch.object(module, name, eval(formula, {'VALUE': value})))
        else:
            path, tree = _file_of(mutant.scope, mutant.term)
            tree = copy.deepcopy(tree)
            _replace(_places(tree, mutant.scope, mutant.term)[mutant.place], formula, tree)
            for code in _codes(compile(ast.fix_missing_locations(tree), str(path), 'exec')):
                for function in _live_functions(str(path), code.co_qualname, code.co_firstlineno):
                    stack.callback(setattr, function, '__code__', function.__code__)
                    function.__code__ = code
        yield


def _mark(term):
    return term[0] if term[0] in '*~' else ''


def _is_constant(name):
    return name.isupper()


def _count_places(scope, term):
    name = scope.partition(':')[0]
    if _is_constant(name):
        return int(hasattr(home(name), name))
    return len(_places(_file_of(scope, term)[1], scope, term))


def _functions(node, prefix=''):
    for child in ast.iter_child_nodes(node):
        named = isinstance(child, ast.FunctionDef | ast.ClassDef)
        if isinstance(child, ast.FunctionDef):
            yield prefix + child.name, child
        if isinstance(child, ast.stmt):
            yield from _functions(child, f'{prefix}{child.name}.' if named else prefix)


@cache
def _files():
    trees = {path: ast.parse(path.read_text(encoding='utf-8')) for path in PACKAGE.rglob('*.py')}
    return [(name, path, tree) for path, tree in trees.items() for name, _ in _functions(tree)]


def _file_of(scope, term):
    files = [(path, tree) for name, path, tree in _files() if name == scope.partition(':')[0]]
    found = [(path, tree) for path, tree in files if _places(tree, scope, term)]
    if len(found) != 1:
        raise LookupError(f'One function {scope} must read {term}, but {len(found)} do.')
    return found[0]


def _places(tree, scope, term):
    name, _, target = scope.partition(':')
    roots = dict(_functions(tree))[name].body
    if target:
        statements = [node for root in roots for node in ast.walk(root)]
        roots = [node.value for node in statements if target in _targets(node) and node.value is not None]
    term = term.removeprefix(_mark(term))
    return roots if term == '=' else [place for root in roots for place in _reads(root, term)]


def _targets(statement):
    if isinstance(statement, ast.Return):
        return ['return']
    if not isinstance(statement, ast.Assign | ast.AugAssign | ast.AnnAssign):
        return []
    targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
    return [_name(part).rpartition('.')[2] for target in targets for part in getattr(target, 'elts', [target])]


def _name(node):
    """The dotted name of a variable or an attribute, also where it is called or indexed."""
    node = node.func if isinstance(node, ast.Call) else node
    node = node.value if isinstance(node, ast.Subscript) else node
    parts = []
    while isinstance(node, ast.Attribute):
        parts, node = [node.attr, *parts], node.value
    return '.'.join([node.id, *parts] if isinstance(node, ast.Name) else parts)


def _reads(node, term):
    if isinstance(getattr(node, 'ctx', None), ast.Store):
        return []
    if isinstance(node, ast.expr) and (f'.{_name(node)}'.endswith(f'.{term}') or ast.unparse(node) == term):
        return [node]
    children = (child for child in ast.iter_child_nodes(node) if child is not getattr(node, 'test', None))
    return [place for child in children for place in _reads(child, term)]


def _replace(place, formula, tree):
    class Replacer(ast.NodeTransformer):
        def visit(self, node):
            if node is not place:
                return self.generic_visit(node)
            return ast.parse(formula.replace('VALUE', f'({ast.unparse(place)})'), mode='eval').body

    Replacer().visit(tree)


def _codes(code):
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _codes(constant)


@cache
def _all_live_functions():
    functions = (value for value in gc.get_objects() if isinstance(value, FunctionType))
    return [function for function in functions if function.__code__.co_filename.startswith(str(PACKAGE))]


def _live_functions(file, name, line):
    """Lambdas are left out: the function that makes them brings its own."""
    for function in _all_live_functions():
        code = function.__code__
        if (code.co_filename, code.co_qualname, code.co_firstlineno) == (file, name, line) and '<' not in name:
            yield function
