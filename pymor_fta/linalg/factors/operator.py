"""The back end for any pyMOR Operator and any pyMOR Solver. It defines what the two fast ones must compute."""

import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
from pymor.core.exceptions import InversionError, LinAlgError, NoMatchingRuleError
from pymor.core.logger import log_levels
from pymor.operators.constructions import FixedParameterOperator, IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.solvers.generic import lgmres
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorSpace

from pymor_fta.linalg.actions import OperatorAction, matrix_operator
from pymor_fta.linalg.blocks import add_to, entry_sizes, hstack, lengths, zeros
from pymor_fta.linalg.matrix_free import Envelope, MatrixFree, Product, Sum, SymmetricPart
from pymor_fta.linalg.vectors import ConversionError, is_native, space_of, to_block, to_vectors
from pymor_fta.types import EPSILON, UNDERFLOW, Array, Block, Factor, Matrix, SingularError

_MAX_REFINEMENTS = 200
_MAX_BACKWARD_ERROR = 1e-13
# A huge vector near the kernel has a small backward error too, but it leaves much of the right-hand side.
_MAX_RESIDUAL = 1e-2
# With the solves of a nearby matrix, GMRES takes over once a step of refinement leaves this share.
_SLOW = 0.05
_SOLVING_METHODS = ('apply_inverse', '_apply_inverse')
_ANNIHILATED = (
    'the solver returns a vector that the matrix annihilates; if its rows only differ widely in size, rescale them or '
    'give to_matrix'
)
# A foreign solver may keep work vectors or factors, as pyMOR's own do for all their users, and log levels are global.
_solver_lock = threading.RLock()


class _BackEndSolve(MatrixFree):
    """The inverse of `scale` times `operator`, or of its transpose, as well as the back end computes it."""

    def __init__(self, operator: Operator, scale: float, size: int, solver: Solver | None, transposed: bool) -> None:
        self._operator, self._scale, self.shape, self._transposed = operator, scale, (size, size), transposed
        self._solver = None if type(operator) is IdentityOperator else solver
        self.only_forward = False
        """Whether the forward solve stands in for a transposed one that the back end lacks."""

    def __matmul__(self, rhs: Block) -> Block:
        operator, adjoint = self._operator, self._transposed and not self.only_forward
        invert = operator.apply_inverse_adjoint if adjoint else operator.apply_inverse
        try:
            # The default solver would warn in every step that an operator has no entries.
            with _solver_lock, log_levels({'pymor.solvers.default': 'ERROR'}):
                solution = invert(to_vectors(operator.range, rhs), solver=self._solver)
            return to_block(solution, self.shape[0]) / self._scale
        except Exception as error:
            # A missing transposed solve shows in many ways. If the fault is another, the forward solve has it too.
            if not adjoint:
                _explain(error)
        self.only_forward = True
        return self @ rhs


def _explain(error: Exception) -> NoReturn:
    if not isinstance(error, InversionError | LinAlgError | np.linalg.LinAlgError | RuntimeError | ConversionError):
        raise error
    # pyMOR's default solver reports a missing method as a failed inversion.
    causes = (error, error.__cause__, error.__context__)
    if not any(isinstance(cause, NotImplementedError | NoMatchingRuleError) for cause in causes):
        raise SingularError(f'the solver failed: {error}') from error
    raise ValueError(
        'A and E: their back end cannot invert a step matrix. Give the LTVModel a solver, or to_matrix.'
    ) from error


class _Inverse:
    """Solves with `matrix`, refined to rounding level. Where the `solves` belong to a nearby matrix, by GMRES."""

    def __init__(self, matrix: MatrixFree, solves: Sequence[_BackEndSolve], nearby: bool) -> None:
        self._matrices, self._solves, self._nearby = (matrix, matrix.T), solves, nearby
        self._norm = 0.0

    def solve(self, rhs: Block, transposed: bool = False) -> Block:
        matrix, inverse, count = self._matrices[transposed], self._solves[transposed], rhs.shape[1]
        solution, residual, error, stalls = zeros(rhs.shape[0], count), rhs, np.inf, 0
        sizes, slow, given = np.full(count, np.inf), False, _largest(rhs)
        for _ in range(_MAX_REFINEMENTS):
            # Solvers with an absolute tolerance would return zero for a small residual.
            sizes, before = lengths(residual), sizes
            if not (columns := np.flatnonzero(~(sizes <= UNDERFLOW))).size:
                return solution
            units = residual[:, columns] / sizes[columns]
            slow |= error > _MAX_BACKWARD_ERROR and bool((sizes > _SLOW * before).any())
            iterates = slow and (self._nearby or inverse.only_forward)
            step = (_by_gmres(matrix, inverse, units) if iterates else inverse @ units) * sizes[columns]
            solution = add_to(solution, columns, step)
            residual = rhs - matrix @ solution
            left, found = _largest(residual), _largest(solution)
            if not self._norm or error < np.inf:
                sums = (Envelope(matrix) @ abs(solution)).max(axis=0)
                self._norm = max(self._norm, float((sums / (found + UNDERFLOW)).max()))
            previous, error = error, float(np.max(left[columns] / (given + self._norm * found)[columns]))
            stalls = 0 if error < 0.9 * previous else stalls + 1
            if error <= 4 * EPSILON or (stalls and error <= _MAX_BACKWARD_ERROR):
                if (left > _MAX_RESIDUAL * given + UNDERFLOW).any():
                    raise SingularError(_ANNIHILATED)
                return solution
            if stalls > 3 or not np.isfinite(error):
                break
        raise SingularError(f'the solver leaves a relative residual of {error:.1e}, so it is too inexact for a bound')


def _largest(block: Block) -> Array:
    return entry_sizes(block).max(axis=0)


def _by_gmres(matrix: MatrixFree, preconditioner: MatrixFree, rhs: Block) -> Block:
    # pyMOR's GMRES ignores its argument for a preconditioner.
    operator, rows = matrix_operator(Product(matrix, preconditioner)), rhs.shape[0]
    columns = to_vectors(operator.range, rhs)
    found = (lgmres(operator, columns[j], tol=1e-8, maxiter=5, inner_m=min(rows, 100))[0] for j in range(len(columns)))
    return preconditioner @ hstack([to_block(vector, rows) for vector in found])


class _Part(NamedTuple):
    weight: float
    operator: Operator
    symmetrised: bool


class OperatorPencil:
    """Assembles each combination as a pyMOR Operator, to be inverted by `solver` or by its own."""

    def __init__(self, terms: Sequence[Matrix], solver: Solver | None) -> None:
        self._terms, self._solver, self._size = terms, solver, terms[0].shape[0]
        spaces = (term.operator.source for _, term, _ in _leaves(terms) if isinstance(term, OperatorAction))
        space = next(spaces, None) or space_of(self._size)
        self._parts = [[_part(*leaf, space) for leaf in _leaves([term])] for term in terms]
        # What a foreign solver keeps is unknown. This is the size of a sparse factor on a planar mesh.
        self.factor_bytes = int(100 * self._size * np.log2(self._size + 1))

    def factorize(self, weights: Array) -> list[Factor]:
        return [self._inverse(row) for row in weights]

    def _inverse(self, weights: Array) -> _Inverse:
        scaled = (
            (weight * part.weight, part) for weight, parts in zip(weights, self._parts, strict=True) for part in parts
        )
        if not (used := [(float(weight), part) for weight, part in scaled if weight]):
            raise SingularError('it is zero')
        # A back end need not be able to assemble the multiple of one operator.
        scale, operator = used[0][0], used[0][1].operator
        if len(used) > 1:
            scale, operator = 1.0, LincombOperator([part.operator for _, part in used], [w for w, _ in used]).assemble()
        solver = self._solver
        if solver is None and is_native(self._size) and not _solves_itself(operator):
            solver = next((part.operator.solver for _, part in used if part.operator.solver), None)
        shape = (self._size, self._size)
        # Nor can it assemble a symmetric part, so it inverts the whole terms.
        nearby = any(part.symmetrised for _, part in used)
        matrix = Sum(shape, weights, self._terms) if nearby else OperatorAction(operator, scale, shape=shape)
        solves = [_BackEndSolve(operator, scale, self._size, solver, transposed) for transposed in (False, True)]
        return _Inverse(matrix, solves, nearby)


def _solves_itself(operator: Operator) -> bool:
    own = any(getattr(type(operator), name) is not getattr(Operator, name) for name in _SOLVING_METHODS)
    return operator.solver is not None or (own and not isinstance(operator, LincombOperator))


def _leaves(terms: Sequence[Matrix], symmetrised: bool = False) -> Iterator[tuple[float, Matrix, bool]]:
    """The weighted matrices that the `terms` are sums of, and whether only their symmetric part counts."""
    for term in terms:
        if isinstance(term, SymmetricPart):
            yield from _leaves([term.matrix], True)
        elif isinstance(term, Sum):
            for weight, summand in zip(term.weights, term.terms, strict=True):
                yield from ((weight * inner, leaf, only) for inner, leaf, only in _leaves([summand], symmetrised))
        else:
            yield 1.0, term, symmetrised


def _part(weight: float, term: Matrix, symmetrised: bool, space: VectorSpace) -> _Part:
    if not isinstance(term, OperatorAction) or term.transposed:
        return _Part(weight, matrix_operator(term, space, space), symmetrised)
    operator = term.operator.assemble(term.mu) if term.operator.parametric else term.operator
    fixed = FixedParameterOperator(operator, term.mu) if operator.parametric else operator
    return _Part(weight * term.scale, fixed, symmetrised)
