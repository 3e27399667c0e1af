"""E = diag(P, M) and A = [[0, P], [−K, −D]] for the state (q, q') of a structure.

The first row says q' = q' for any regular P. So the choice of P never changes the dynamics, only the norm of E. With
P = K that norm is the energy, and A is dissipative.
"""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from pymor.operators.block import BlockDiagonalOperator, BlockOperator
from pymor.operators.constructions import LincombOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu, Parameters
from pymor.parameters.functionals import ParameterFunctional

from pymor_fta.linalg.actions import matrix_operator
from pymor_fta.linalg.matrices import combine, is_zero, submatrix, symmetric_part, without_rows
from pymor_fta.linalg.spectra import is_definite
from pymor_fta.operators.affine import Affine, Summand
from pymor_fta.operators.entries import Entries, join_blocks
from pymor_fta.operators.expansion import expand, negated, sum_of_terms
from pymor_fta.operators.splitting import to_operator
from pymor_fta.parameters.coefficients import Coefficient, as_functional, coefficient_key, tabulate
from pymor_fta.parameters.expression import Expression
from pymor_fta.types import Array, Matrix

# A mode whose squared frequency is below this share of 1/T² moves like a rigid body.
_RIGID = 1e-4
# The shift grows by this factor, at most so many times.
_GROWTH, _MAX_GROWTHS = 2.0, 60

# E and A.
EnergyForm = tuple[Operator, Operator]


def energy_form_of_operators(M: Operator, D: Operator, K: Operator) -> EnergyForm:
    """P = K, in pyMOR's blocks. Both blocks of a term of K stay in one term of A, which is then skew."""
    zero = ZeroOperator(K.range, K.source)
    E = [(factors, BlockDiagonalOperator([part, zero])) for factors, part in expand(K)]
    E += [(factors, BlockDiagonalOperator([zero, part])) for factors, part in expand(M)]
    A = [(factors, BlockOperator([[zero, part], [negated(part), zero]])) for factors, part in expand(K)]
    A += [((-1.0, *factors), BlockDiagonalOperator([zero, part])) for factors, part in expand(D)]
    like = BlockDiagonalOperator([K, K])
    return sum_of_terms(E, like), sum_of_terms(A, like)


def energy_form_of_matrices(M: Affine, D: Affine, K: Affine, clamped: Array, horizon: float) -> EnergyForm:
    """P is definite if K allows it. Both unknowns of a `clamped` degree of freedom get the Dirichlet row x' = 0."""
    size = K.shape[0]
    P = _displacement_product(M, K, clamped, horizon)
    held = [Summand((), sp.csr_array((np.ones(len(clamped)), (clamped, clamped)), K.shape))] if len(clamped) else []

    def rows_of(affine: Affine, sign: float) -> list[Summand]:
        return [
            Summand(coefficient, sign * without_rows(term, clamped), _optional_without(envelope, clamped))
            for coefficient, term, envelope in affine.summands
        ]

    E = _blocks('E', size, {(0, 0): P + held, (1, 1): rows_of(M, 1) + held})
    A = _blocks('A', size, {(0, 1): P, (1, 0): rows_of(K, -1), (1, 1): rows_of(D, -1)})
    return E, A


def _optional_without(envelope: Matrix | None, rows: Array) -> Matrix | None:
    return None if envelope is None else without_rows(envelope, rows)


def _displacement_product(M: Affine, K: Affine, clamped: Array, horizon: float) -> list[Summand]:
    """The terms of P: the symmetric part of K, plus cM where that alone is not safely definite.

    Errors then grow at a rate of at most √c / 2. The range of the parameters is not known here, so K is judged by its
    constant terms, and with all parameters at one.
    """
    free = np.setdiff1d(np.arange(K.shape[0]), clamped)
    stiffness, mass = (
        [Summand(part.coefficient, symmetric_part(without_rows(part.term, clamped, columns=True))) for part in parts]
        for parts in (K.summands, M.summands)
    )

    def at_ones(summands: list[Summand]) -> Matrix:
        if not summands:
            return sp.csr_array((len(free),) * 2)
        total = combine([_typical(part.coefficient) for part in summands], [part.term for part in summands])
        return submatrix(total, free, free)

    def shifted(shift: float, switch: Coefficient = ()) -> list[Summand]:
        return stiffness + [Summand(switch + part.coefficient, shift * part.term) for part in mass]

    inertia, constant = at_ones(mass), at_ones([part for part in stiffness if not part.coefficient])
    if _is_anchored(constant, inertia, horizon):
        return stiffness
    # A constant K that reaches every unknown is a free body, which only the parameters hold.
    if not constant.diagonal().all() and not K.constant and _is_anchored(at_ones(stiffness), inertia, horizon):
        switch = _any_vanishes(K.coefficients)
        return shifted(1 / horizon**2, (switch,))
    if (shift := _definite_shift(at_ones(stiffness), inertia, horizon)) is not None:
        return shifted(shift)
    return [Summand((), without_rows(sp.eye_array(K.shape[0], format='csr'), clamped))]


def _typical(coefficient: Coefficient) -> float:
    """Its value with all parameters at one. If that is no number or zero, it says nothing, and one stands in."""
    ones = Mu({name: np.ones(size) for name, size in Parameters.of(coefficient).items()})
    with np.errstate(all='ignore'), suppress(ArithmeticError, ValueError):
        if np.isfinite(value := float(np.ravel(tabulate(coefficient, ones, np.zeros(1)))[0])) and value:
            return value
    return 1.0


class _AnyVanishes(ParameterFunctional):
    def __init__(self, functionals: tuple[ParameterFunctional, ...]) -> None:
        self.functionals = functionals

    def evaluate(self, mu: Mu | None = None) -> float:
        return float(any(functional.evaluate(mu) == 0 for functional in self.functionals))


def _any_vanishes(coefficients: Iterable[Coefficient]) -> ParameterFunctional:
    """One where some coefficient is zero, and zero elsewhere. It is an expression if they are, so it can be stored."""
    switch = _AnyVanishes(tuple(functional for coefficient in coefficients for functional in coefficient))
    if all(type(functional) is Expression for functional in switch.functionals):
        tests = ', '.join(f'({functional.canonical}) == 0' for functional in switch.functionals)
        with suppress(ValueError):
            return Expression(f'max(0, {tests})', switch.parameters)
    return switch


def _blocks(name: str, size: int, blocks: Mapping[tuple[int, int], list[Summand]]) -> Operator:
    """The 2 × 2 blocks as a sum with one term for each distinct coefficient."""
    terms: dict[Hashable, tuple[Coefficient, dict[tuple[int, int], Entries]]] = {}
    for position, summands in blocks.items():
        kept = (part for part in summands if not is_zero(part.magnitude))
        for coefficient, term, envelope in Affine.merged(name, (size, size), kept).summands:
            terms.setdefault(coefficient_key(coefficient), (coefficient, {}))[1][position] = Entries(term, envelope)
    joined = []
    for coefficient, given in terms.values():
        is_dense = all(isinstance(block.matrix, np.ndarray) for block in given.values())
        zero = Entries(np.zeros((size, size)) if is_dense else sp.csr_array((size, size)))
        joined.append(Summand(coefficient, *join_blocks([[given.get((i, j), zero) for j in (0, 1)] for i in (0, 1)])))
    if not joined or any(part.envelope is not None for part in joined):
        return to_operator(Affine.merged(name, (2 * size, 2 * size), joined))
    operators = [matrix_operator(part.term) for part in joined]
    if len(joined) == 1 and not joined[0].coefficient:
        return operators[0]
    return LincombOperator(operators, [as_functional(part.coefficient) for part in joined])


def _is_anchored(stiffness: Matrix, mass: Matrix, horizon: float) -> bool:
    """Whether the symmetric `stiffness` is safely definite: beyond rounding, and on the time scale of the `horizon`."""
    return _is_definite_sum(stiffness, -_RIGID / horizon**2, mass)


def _definite_shift(stiffness: Matrix, mass: Matrix, horizon: float) -> float | None:
    """A c ≥ 1/T² that makes K + cM safely definite, or None if there is none.

    It exceeds 1/T² only for a negative stiffness, or for one so large that its rounding would swallow M/T².
    """
    shifts = _GROWTH ** np.arange(_MAX_GROWTHS) / horizon**2

    def holds(shift: float) -> bool:
        return _is_definite_sum(stiffness, shift / 2, mass)

    if holds(shifts[0]):
        return float(shifts[0])
    return float(next(filter(holds, shifts[1:]))) if holds(shifts[-1]) else None


def _is_definite_sum(stiffness: Matrix, shift: float, mass: Matrix) -> bool:
    magnitude = np.abs(stiffness.diagonal()) + np.abs(shift * mass.diagonal())
    return is_definite(combine([1.0, shift], [stiffness, mass]), magnitude)
