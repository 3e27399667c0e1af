"""pyMOR's expressions in our own language, which is evaluated for all times at once and can be stored.

The two languages agree on doubles. But pyMOR computes in NumPy's types: a sum of two truth values is their maximum,
whole numbers overflow, and the sine of a truth value has half precision. A part of such a type takes only finitely many
values. So each operation on it is tried on all of them, and is spelt in a way that gives pyMOR's results.
"""

import ast
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, SupportsFloat

import numpy as np
from pymor.analyticalproblems import expressions as pymor
from pymor.parameters.functionals import ExpressionParameterFunctional

from pymor_fta.parameters.expression import Expression
from pymor_fta.types import Array

_MAX_CASES = 100_000
_MAX_LISTED_CASES = 64
_MAX_SPELT_ENTRIES = 100

_ARITHMETIC: dict[Callable, ast.operator] = {
    np.add: ast.Add(), np.subtract: ast.Sub(), np.multiply: ast.Mult(), np.divide: ast.Div(),
    np.power: ast.Pow(), np.mod: ast.Mod(),
}  # fmt: skip
_COMPARISONS: dict[Callable, ast.cmpop] = {
    np.less: ast.Lt(), np.less_equal: ast.LtE(), np.greater: ast.Gt(), np.greater_equal: ast.GtE(), np.equal: ast.Eq(),
}  # fmt: skip
_BINARY: dict[type, Callable] = {
    pymor.Sum: np.add, pymor.Diff: np.subtract, pymor.Prod: np.multiply, pymor.Div: np.divide, pymor.Pow: np.power,
    pymor.Mod: np.mod, pymor.LT: np.less, pymor.LE: np.less_equal, pymor.GT: np.greater, pymor.GE: np.greater_equal,
}  # fmt: skip
_UNARY: dict[type, Callable] = {
    getattr(pymor, name): getattr(np, name)
    for name in (
        'sin', 'cos', 'tan', 'arcsin', 'arccos', 'arctan', 'sinh', 'cosh', 'tanh', 'arcsinh', 'arccosh', 'arctanh',
        'exp', 'exp2', 'log', 'log2', 'log10', 'sqrt', 'abs', 'sign',
    )
}  # fmt: skip
_REDUCTIONS: dict[type, np.ufunc] = {
    pymor.min: np.minimum, pymor.max: np.maximum, pymor.sum: np.add, pymor.prod: np.multiply, pymor.norm: np.add,
}  # fmt: skip


class _Part(NamedTuple):
    """A formula of ours that gives pyMOR's value of a subexpression, as a double."""

    tree: ast.expr
    values: Array | None = None
    """All that it can be, in pyMOR's type. None stands for any double."""


def translate(functional: ExpressionParameterFunctional) -> Expression | None:
    """The same function of real parameters, or None if our language cannot say it."""
    try:
        with np.errstate(all='ignore'):
            tree = _part(functional.expression_obj, functional.parameters).tree
        return Expression(ast.unparse(tree), functional.parameters)
    except (ValueError, ArithmeticError, RecursionError):
        return None


def _part(node: pymor.Expression, declared: Mapping[str, int]) -> _Part:
    kind = type(node)
    if node.shape not in ((), (1,)):
        raise ValueError('a vector')
    if kind is pymor.Constant and type(node.value) in (bool, int, float):
        return _typed(_number(node.value), np.array([node.value]))
    if kind in (pymor.Pi, pymor.E) and node.numpy_symbol not in declared:
        return _Part(ast.Name(node.numpy_symbol))
    if kind is pymor.Parameter:
        return _entry(node.name, 0)
    if kind is pymor.Indexed and type(node.base) is pymor.Parameter:
        return _entry(node.base.name, node.index[0])
    if kind is pymor.Neg:
        return _apply(np.negative, _part(node.operand, declared))
    if kind in _BINARY:
        return _apply(_BINARY[kind], _part(node.first, declared), _part(node.second, declared))
    if kind in _UNARY:
        return _apply(_UNARY[kind], _part(node.arg, declared))
    if kind in _REDUCTIONS:
        return _reduction(kind, node.arg, declared)
    raise ValueError('an operation that we lack')


def _reduction(kind: type, argument: pymor.Expression, declared: Mapping[str, int]) -> _Part:
    if type(argument) is pymor.Parameter:
        if kind is not pymor.norm or argument.dim > _MAX_SPELT_ENTRIES:
            return _Part(_call(kind.__name__, ast.Name(argument.name)))
        parts = [_entry(argument.name, index) for index in range(argument.dim)]
    else:
        parts = [
            _part(node, declared) for node in (argument.array.flat if type(argument) is pymor.Array else [argument])
        ]
    common = np.result_type(*(float if part.values is None else part.values.dtype for part in parts))
    if common == np.float16 and kind not in (pymor.min, pymor.max) and (len(parts) > 1 or kind is pymor.norm):
        raise ValueError('NumPy chooses the precision of this reduction')
    if kind is pymor.norm:
        return _Part(_call('sqrt', _call('sum', *(_spell(np.power, part.tree, _number(2)) for part in parts))))
    if common == np.float64:
        return _Part(_call(kind.__name__, *(part.tree for part in parts)))
    combine = _REDUCTIONS[kind]
    result = np.asarray(combine.reduce(np.zeros(1, common), keepdims=True)).dtype
    parts = [_Part(part.tree, np.asarray(part.values, result)) for part in parts]
    return functools.reduce(functools.partial(_apply, combine), parts)


def _apply(function: Callable, *operands: _Part) -> _Part:
    tree = _spell(function, *(operand.tree for operand in operands))
    ranges = [operand.values for operand in operands if operand.values is not None]
    if len(ranges) < len(operands):
        # One double makes NumPy compute in doubles.
        return _Part(tree, np.array([False, True]) if function in _COMPARISONS else None)
    if np.prod([len(values) for values in ranges]) > _MAX_CASES:
        raise ValueError('too many cases to try')
    cases = [grid.ravel() for grid in np.meshgrid(*ranges)]
    ours = function(*(case.astype(float) for case in cases)).astype(float)
    try:
        theirs = function(*cases)
    except (TypeError, ValueError):
        # pyMOR has no value for 10 ** -3, or for a difference of truth values. They mean what they do for real numbers.
        return _Part(tree)
    if not np.array_equal(ours, theirs.astype(float), equal_nan=True):
        either = function is np.add and theirs.dtype == bool
        tree = _call('max', *(part.tree for part in operands)) if either else _by_cases(operands, cases, theirs)
    elif theirs.dtype.kind != 'f' and np.signbit(ours[ours == 0]).any():
        # Whole numbers have no negative zero.
        tree = _spell(np.add, tree, _number(0))
    return _typed(tree, theirs)


def _by_cases(operands: tuple[_Part, ...], cases: list[Array], results: Array) -> ast.expr:
    """The sum of each result times the test for its case."""
    ambiguous = any(len(np.unique(case.astype(float))) < len(np.unique(case)) for case in cases)
    if ambiguous or len(results) > _MAX_LISTED_CASES:
        raise ValueError('the cases cannot be listed')
    total = _number(0)
    for index in np.flatnonzero(results):
        term = _number(results[index])
        for operand, case in zip(operands, cases, strict=True):
            if (case != case[0]).any():
                term = _spell(np.multiply, term, _spell(np.equal, operand.tree, _number(case[index])))
        total = _spell(np.add, total, term)
    return total


def _typed(tree: ast.expr, values: Array) -> _Part:
    return _Part(tree, None if values.dtype == np.float64 else np.unique(values))


def _spell(function: Callable, *operands: ast.expr) -> ast.expr:
    if function in _ARITHMETIC:
        return ast.BinOp(operands[0], _ARITHMETIC[function], operands[1])
    if function in _COMPARISONS:
        return ast.Compare(operands[0], [_COMPARISONS[function]], [operands[1]])
    if function is np.negative:
        return ast.UnaryOp(ast.USub(), operands[0])
    return _call('abs' if function is np.abs else function.__name__, *operands)


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


def _entry(name: str, index: int) -> _Part:
    return _Part(ast.Subscript(ast.Name(name), ast.Constant(int(index))))


def _number(value: SupportsFloat) -> ast.expr:
    if not np.isfinite(value := float(value)):
        raise ValueError('a number that is not finite')
    return ast.UnaryOp(ast.USub(), ast.Constant(-value)) if np.signbit(value) else ast.Constant(value)
