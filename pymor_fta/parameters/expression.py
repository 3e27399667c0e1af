"""Scalar expressions of time and parameters, evaluated from a checked syntax tree and never by `eval`."""

import ast
import functools
import keyword
import math
import operator
import re
import textwrap
import warnings
from collections.abc import Callable, Mapping
from itertools import pairwise

import numpy as np
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ParameterFunctional

from pymor_fta.messages import describe_unknown

MAX_LENGTH = 10_000
MAX_DEPTH = 200

# One number, or one for each time.
_Values = np.float64 | np.ndarray
# A function of the parameter values and the times.
_Formula = Callable[[Mu, _Values], _Values]

# A product with it makes any number a double, and lets a dual number through.
_ONE = np.float64(1)
_CONSTANTS = {'pi': np.pi, 'e': np.e}
_ARITHMETIC: dict[type, Callable] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.Mod: operator.mod, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_COMPARISONS: dict[type, Callable] = {
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
}  # fmt: skip
_UNARY = (
    'sin', 'cos', 'tan', 'arcsin', 'arccos', 'arctan', 'sinh', 'cosh', 'tanh', 'arcsinh', 'arccosh', 'arctanh',
    'exp', 'exp2', 'expm1', 'log', 'log2', 'log10', 'log1p', 'sqrt', 'cbrt', 'abs', 'sign', 'floor', 'ceil',
)  # fmt: skip
_BINARY = ('arctan2', 'hypot', 'power', 'mod')
_ARITY = dict.fromkeys(_UNARY, 1) | dict.fromkeys(_BINARY, 2)
_REDUCTIONS: dict[str, np.ufunc] = {
    'min': np.minimum, 'max': np.maximum, 'sum': np.add, 'prod': np.multiply, 'norm': np.hypot,
}  # fmt: skip
_ALIASES = {'a' + name[3:]: name for name in _ARITY if name.startswith('arc')} | {
    'ln': 'log', 'pow': 'power', 'minimum': 'min', 'maximum': 'max',
}  # fmt: skip


class Expression(ParameterFunctional):
    """A real function of the time `t` and of parameters, given as text.

    The text may hold numbers, `pi`, `e`, `+ - * / % **`, `^` as a power, MATLAB's `.* ./ .^`, comparisons, which
    give 0 or 1, and the usual functions. Indices start at 0, and a parameter of size one needs none. It may be
    `MAX_LENGTH` characters long and `MAX_DEPTH` operations deep.

    Parameters
    ----------
    text
        The expression.
    declared
        The size of each parameter that the text may use. `t` is always known.

    Attributes
    ----------
    parameters
        Those that the text uses, `t` included.
    canonical
        A spelling of the same function that is equal for texts that differ only in notation.
    formula
        The bare function of the parameter values and the times. The former may be `Dual` numbers.

    Examples
    --------
    >>> f = Expression('mu[1] * t[0]^2', {'mu': 2, 'unused': 1})
    >>> f.canonical
    'mu[1] * t ** 2.0'
    >>> f.tabulate(Mu(mu=[1, 3]), np.array([0.0, 1.0, 2.0]))
    array([ 0.,  3., 12.])
    """

    def __init__(self, text: str, declared: Mapping[str, int]) -> None:
        if not isinstance(text, str):
            raise ValueError(f'an expression must be text, not {type(text).__name__}')
        self.text = text
        self.declared = {name: int(size) for name, size in declared.items()}
        compiler = _Compiler(self.declared | {'t': 1})
        try:
            self.canonical, self.formula = compiler.compile(text)
        except ValueError as error:
            shown = text if len(text) <= 80 else text[:77] + '...'
            raise ValueError(f'expression {shown!r}: {error}') from None
        self.parameters_own = compiler.used

    def evaluate(self, mu: Mu | None = None) -> float:
        """The value at `mu`, which holds `t` if the text uses it. It may be NaN or infinite."""
        for name, size in self.parameters.items():
            if mu is None or name not in mu or len(mu[name]) != size:
                raise ValueError(f'expression {self.text!r} needs the parameter {name!r} of size {size}')
        time = np.float64(mu['t'][0] if mu is not None and 't' in self.parameters else np.nan)
        with np.errstate(all='ignore'):
            return float(self.formula(mu, time))

    def tabulate(self, mu: Mu | None, times: np.ndarray) -> np.ndarray:
        """The values at all `times`, as a new array of their shape. They may be NaN or infinite."""
        with np.errstate(all='ignore'):
            return np.full(np.shape(times), self.formula(mu, np.asarray(times, dtype=float)), dtype=float)

    def __reduce__(self) -> tuple:
        return type(self), (self.text, self.declared)

    def __repr__(self) -> str:
        return f'Expression({textwrap.shorten(self.canonical, 80, placeholder=" ...")!r})'

    def __str__(self) -> str:
        return self.text


class _Compiler:
    """Turns each permitted node into its normal form and a closure, and refuses every other node."""

    def __init__(self, sizes: dict[str, int]) -> None:
        self.sizes = sizes
        self.used: dict[str, int] = {}
        self.escaped: dict[str, str] = {}
        self.has_caret = False

    def compile(self, text: str) -> tuple[str, _Formula]:
        too_long = ValueError(f'it is longer than the limit of {MAX_LENGTH} characters')
        if len(text) > MAX_LENGTH:
            raise too_long
        try:
            tree, formula = self.visit(self.parse(text), 0)
            canonical = ast.unparse(tree)
        except (RecursionError, MemoryError):
            raise ValueError(f'it is nested deeper than the limit of {MAX_DEPTH} operations') from None
        if len(canonical) > MAX_LENGTH:
            raise too_long
        return canonical, formula

    def parse(self, text: str) -> ast.expr:
        source = ' '.join(text.replace('−', '-').split())
        if not source:
            raise ValueError('it is empty')
        if stray := re.search(r'[^\w .,()\[\]+\-*/%^<>=!]', source):
            raise ValueError(f'the character {stray.group()!r} is not allowed')
        self.has_caret = '^' in source
        source = re.sub(r'\.(?=[*/^])', '', source).replace('^', '**')
        source = re.sub(r'(?<![\w.])[^\W\d]\w*', self.escape, source)
        try:
            with warnings.catch_warnings(action='ignore'):
                return ast.parse(source, mode='eval').body
        except SyntaxError as error:
            if 'too many nested' in error.msg:
                raise RecursionError from None
            hint = '; write a product with *' if re.search(r'[\d)\]] ?[^\W\d]|\w \w', source) else ''
            raise ValueError(f'it is not a formula ({error.msg}){hint}') from None

    def escape(self, match: re.Match[str]) -> str:
        """Hide names that Python's parser would refuse or respell, such as `lambda`."""
        name = match.group()
        if name.isascii() and not name.startswith('_') and not (keyword.iskeyword(name) and name in self.sizes):
            return name
        placeholder = f'_{len(self.escaped)}'
        self.escaped[placeholder] = name
        return placeholder

    def name_of(self, node: ast.expr) -> str:
        return self.escaped.get(node.id, node.id) if isinstance(node, ast.Name) else ''

    def visit(self, node: ast.expr, depth: int) -> tuple[ast.expr, _Formula]:
        if depth > MAX_DEPTH:
            raise RecursionError
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if value > float(np.finfo(float).max):
                    raise ValueError('a number is too large for double precision')
                return ast.Constant(float(value)), _constant(value)
            case ast.Name():
                return self.entry(self.name_of(node), None)
            case ast.Subscript(value=ast.Name()):
                return self.entry(self.name_of(node.value), _index(node.slice))
            case ast.UnaryOp() if type(node.op) in _ARITHMETIC:
                operand, inner = self.visit(node.operand, depth + 1)
                return ast.UnaryOp(node.op, operand), _apply(_ARITHMETIC[type(node.op)], inner)
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                if self.has_caret and _is_power_chain(node):
                    raise ValueError('a^b^c is ambiguous; write (a^b)^c or a^(b^c)')
                (left, first), (right, second) = self.visit(node.left, depth + 1), self.visit(node.right, depth + 1)
                return ast.BinOp(left, node.op, right), _apply(_ARITHMETIC[type(node.op)], first, second)
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                trees, sides = zip(*[self.visit(n, depth + 1) for n in (node.left, *node.comparators)], strict=True)
                compare = functools.partial(_compare, [_COMPARISONS[type(op)] for op in node.ops])
                return ast.Compare(trees[0], node.ops, list(trees[1:])), _apply(compare, *sides)
            case ast.Call(func=ast.Name(), keywords=[]):
                return self.call(self.name_of(node.func), node.args, depth + 1)
            case ast.Attribute() | ast.Call(func=ast.Attribute()):
                raise ValueError('attributes are not allowed; write functions and constants bare, as in sin(pi * t)')
            case ast.Tuple():
                raise ValueError('it must be one number; write decimals with a point')
        raise ValueError('only real numbers, t, parameters, arithmetic, comparisons and functions are allowed')

    def entry(self, name: str, index: int | None) -> tuple[ast.expr, _Formula]:
        if name not in self.sizes:
            if name in _CONSTANTS and index is None:
                return ast.Name(name), _constant(_CONSTANTS[name])
            raise ValueError(describe_unknown('name', name, [*self.sizes, *_CONSTANTS]))
        size = self.used[name] = self.sizes[name]
        if index is None and size != 1:
            raise ValueError(f'{name} has {size} entries and needs an index, as in {name}[0]')
        if index is not None and not -size <= index < size:
            raise ValueError(f'{name}[{index}] does not exist: {name} has size {size}, and indices start at 0')
        position = (index or 0) % size
        tree = ast.Name(name) if size == 1 else ast.Subscript(ast.Name(name), ast.Constant(position))
        if name == 't':
            return tree, lambda mu, t: t
        return tree, lambda mu, t: _ONE * mu[name][position]

    def call(self, name: str, arguments: list[ast.expr], depth: int) -> tuple[ast.expr, _Formula]:
        name = _ALIASES.get(name, name)
        if name in _REDUCTIONS:
            return self.reduction(name, arguments, depth)
        if name not in _ARITY:
            if name in self.sizes:
                raise ValueError(f'{name} is not a function; its first entry is {name}[0]')
            raise ValueError(describe_unknown('function', name, [*_ARITY, *_REDUCTIONS, *_ALIASES]))
        if len(arguments) != _ARITY[name]:
            raise ValueError(f'{name} takes {_ARITY[name]} argument(s), not {len(arguments)}')
        trees, formulas = zip(*[self.visit(argument, depth) for argument in arguments], strict=True)
        return ast.Call(ast.Name(name), list(trees), []), _apply(getattr(np, name), *formulas)

    def reduction(self, name: str, arguments: list[ast.expr], depth: int) -> tuple[ast.expr, _Formula]:
        """A function such as `max` of several numbers, of a list of them, or of a whole parameter."""
        combine = _REDUCTIONS[name]
        if len(arguments) == 1 and isinstance(arguments[0], ast.List):
            arguments = arguments[0].elts
        if not arguments:
            raise ValueError(f'{name} needs an argument')
        if len(arguments) == 1 and self.sizes.get(whole := self.name_of(arguments[0]), 1) > 1:
            self.used[whole] = self.sizes[whole]
            return ast.Call(ast.Name(name), [ast.Name(whole)], []), lambda mu, t: combine.reduce(mu[whole], dtype=float)
        trees, formulas = zip(*[self.visit(argument, depth) for argument in arguments], strict=True)
        start = [0.0] if name == 'norm' else []
        formula = _apply(lambda *values: functools.reduce(combine, values, *start), *formulas)
        return ast.Call(ast.Name(name), list(trees), []), formula


def _constant(value: float) -> _Formula:
    number = np.float64(value)
    return lambda mu, t: number


def _apply(function: Callable, *arguments: _Formula) -> _Formula:
    if len(arguments) == 1:
        (only,) = arguments
        return lambda mu, t: function(only(mu, t))
    if len(arguments) == 2:
        first, second = arguments
        return lambda mu, t: function(first(mu, t), second(mu, t))
    return lambda mu, t: function(*[argument(mu, t) for argument in arguments])


def _compare(tests: list[Callable], *sides: _Values) -> _Values:
    return math.prod((test(*pair) for test, pair in zip(tests, pairwise(sides), strict=True)), start=_ONE)


def _index(node: ast.expr) -> int:
    match node:
        case ast.Constant(value=int() as value) if not isinstance(value, bool):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant()):
            return -_index(node.operand)
    raise ValueError('an index must be a constant whole number')


def _is_power_chain(node: ast.BinOp) -> bool:
    """Whether this is a**b**c without brackets, which MATLAB and Python group differently."""
    exponent = node.right
    while isinstance(exponent, ast.UnaryOp):
        exponent = exponent.operand
    are_powers = isinstance(node.op, ast.Pow) and isinstance(exponent, ast.BinOp) and isinstance(exponent.op, ast.Pow)
    return are_powers and exponent.end_col_offset == node.end_col_offset
