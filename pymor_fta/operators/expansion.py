"""An Operator as a sum of simpler ones with coefficients.

pyMOR's own `expand` multiplies numbers in their own type, and takes a subclass for its base whatever its `apply` does.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from pymor.operators.block import (
    BlockColumnOperator,
    BlockDiagonalOperator,
    BlockOperator,
    BlockOperatorBase,
    BlockRowOperator,
    SecondOrderModelOperator,
)
from pymor.operators.constructions import (
    AdjointOperator,
    ConcatenationOperator,
    LincombOperator,
    ProjectedOperator,
    ProxyOperator,
    ZeroOperator,
)
from pymor.operators.interface import Operator
from pymor.parameters.functionals import ParameterFunctional, ProductParameterFunctional

# The numbers and functionals whose product is the coefficient, and the operator that they multiply.
Term = tuple[tuple[float | ParameterFunctional, ...], Operator]

_DEFINING_METHODS = ('apply', 'apply_adjoint', 'evaluate_coefficients')


def acts_as(operator: Operator, *kinds: type) -> bool:
    """Whether `operator` is of one of these kinds, and not of a subclass that acts in its own way."""
    return any(
        isinstance(operator, kind)
        and all(getattr(type(operator), name, None) is getattr(kind, name, None) for name in _DEFINING_METHODS)
        for kind in kinds
    )


def negated(operator: Operator) -> Operator:
    """pyMOR's minus sign changes the coefficients of a sum, even if it is of a subclass that acts in its own way."""
    return -operator if acts_as(operator, LincombOperator) else LincombOperator([operator], [-1.0])


def expand(operator: Operator) -> Iterator[Term]:
    """The terms of `operator`. Coefficients are drawn out of products, adjoints and blocks wherever they can be."""
    if acts_as(operator, LincombOperator):
        for coefficient, summand in zip(operator.coefficients, operator.operators, strict=True):
            yield from (((coefficient, *factors), part) for factors, part in expand(summand))
    elif acts_as(operator, ZeroOperator):
        return
    elif not operator.parametric:
        yield (), operator
    elif acts_as(operator, ProxyOperator):
        yield from expand(operator.operator)
    elif acts_as(operator, ConcatenationOperator):
        for terms in itertools.product(*map(_parametric_terms, operator.operators)):
            yield sum((factors for factors, _ in terms), ()), ConcatenationOperator([part for _, part in terms])
    elif acts_as(operator, AdjointOperator):
        # Coefficients are real, or are refused later.
        for factors, part in expand(operator.operator):
            yield factors, AdjointOperator(part, operator.source_product, operator.range_product)
    elif acts_as(operator, ProjectedOperator):
        for factors, part in expand(operator.operator):
            yield factors, ProjectedOperator(part, operator.range_basis, operator.source_basis, operator.product)
    elif acts_as(operator, BlockOperatorBase, BlockDiagonalOperator, SecondOrderModelOperator):
        yield from _block_terms(operator)
    else:
        yield (), operator


def sum_of_terms(terms: list[Term], like: Operator) -> Operator:
    """The sum of terms as `expand` gives them, between the spaces of `like`."""
    if not terms:
        return ZeroOperator(like.range, like.source)
    if len(terms) == 1 and not terms[0][0]:
        return terms[0][1]
    return LincombOperator([part for _, part in terms], [ProductParameterFunctional([1.0, *f]) for f, _ in terms])


def _parametric_terms(operator: Operator) -> list[Term]:
    return list(expand(operator)) if operator.parametric else [((), operator)]


def _block_terms(operator: BlockOperatorBase) -> Iterator[Term]:
    """One term for all that has no coefficient, and one for each other term of each block."""
    rest = {}
    for position, block in np.ndenumerate(operator.blocks):
        terms = _parametric_terms(block)
        if len(terms) == 1 and not terms[0][0]:
            rest[position] = terms[0][1]
        else:
            yield from ((factors, _with_blocks(operator, {position: part})) for factors, part in terms)
    if not all(acts_as(block, ZeroOperator) for block in rest.values()):
        yield (), _with_blocks(operator, rest)


def _with_blocks(operator: BlockOperatorBase, given: dict[tuple[int, ...], Operator]) -> Operator:
    blocks = np.empty(operator.blocks.shape, dtype=object)
    for position, block in np.ndenumerate(operator.blocks):
        blocks[position] = given[position] if position in given else ZeroOperator(block.range, block.source)
    if operator.blocked_range and operator.blocked_source:
        return BlockOperator(blocks)
    return BlockColumnOperator(blocks) if operator.blocked_range else BlockRowOperator(blocks)
