"""The back end for any pyMOR Operator and any pyMOR Solver. It defines what the two fast ones must compute."""

import threading
from collections.abc import Sequence

import numpy as np
from pymor.core.exceptions import InversionError, LinAlgError, NoMatchingRuleError
from pymor.core.logger import log_levels
from pymor.operators.constructions import FixedParameterOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorSpace
from scipy.sparse.linalg import LinearOperator, gmres

from pymor_fta.solvers.operators.actions import OperatorAction, matrix_operator, to_array, to_vectors
from pymor_fta.types import EPSILON, Array, Factor, Matrix, SingularError

_MAX_REFINEMENTS = 200
_MAX_BACKWARD_ERROR = 1e-13
# A huge vector near the kernel has a small backward error too, but it leaves much of the right-hand side.
_MAX_RESIDUAL = 1e-2
# A foreign solver may keep work vectors or factors, as pyMOR's own do for all their users, and log levels are global.
_solver_lock = threading.RLock()


class _Inverse:
    """Solves through pyMOR, refined to rounding level, because the bounds take every solve to be exact."""

    def __init__(self, operator: Operator, solver: Solver | None) -> None:
        self._operator, self._solver = operator, solver
        self._action = OperatorAction(operator)
        self._has_adjoint_solve = True
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (operator.source.dim, 1))
        self._norm = float(np.abs(self._action @ signs).max())

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        action = self._action.T if transposed else self._action
        solution = np.zeros(rhs.shape)
        error, residual, stalls = np.inf, rhs, 0
        for _ in range(_MAX_REFINEMENTS):
            # Solvers with an absolute tolerance would return zero for a small residual.
            sizes = np.linalg.norm(residual, axis=0)
            if not (columns := np.flatnonzero(sizes)).size:
                return solution
            solution[:, columns] += self._attempt(residual[:, columns] / sizes[columns], transposed) * sizes[columns]
            residual = rhs - action @ solution
            scale = np.abs(rhs).max(axis=0) + self._norm * np.abs(solution).max(axis=0)
            previous, error = error, float(np.max(np.abs(residual).max(axis=0)[columns] / scale[columns]))
            stalls = 0 if error < 0.9 * previous else stalls + 1
            if error <= 4 * EPSILON or (stalls and error <= _MAX_BACKWARD_ERROR):
                if (np.abs(residual).max(axis=0) > _MAX_RESIDUAL * np.abs(rhs).max(axis=0)).any():
                    raise SingularError('the solver returns a vector that the matrix annihilates')
                return solution
            if stalls > 3 or not np.isfinite(error):
                break
        raise SingularError(f'the solver leaves a relative residual of {error:.1e}, so it is too inexact for a bound')

    def _attempt(self, rhs: Array, transposed: bool) -> Array:
        if transposed and not self._has_adjoint_solve:
            return np.column_stack([self._transposed_by_gmres(column) for column in rhs.T])
        invert = self._operator.apply_inverse_adjoint if transposed else self._operator.apply_inverse
        try:
            # The default solver would warn in every step that an operator has no entries.
            with _solver_lock, log_levels({'pymor.solvers.default': 'ERROR'}):
                return to_array(invert(to_vectors(self._operator.range, rhs), solver=self._solver))
        except (InversionError, LinAlgError, np.linalg.LinAlgError, RuntimeError) as error:
            # pyMOR's default solver reports a missing method as a failed inversion.
            causes = (error, error.__cause__, error.__context__)
            if not any(isinstance(cause, NotImplementedError | NoMatchingRuleError) for cause in causes):
                raise SingularError(f'the solver failed: {error}') from error
            if not transposed:
                raise ValueError(
                    'A and E: their back end cannot invert a step matrix. Give the LTVModel a solver, or to_matrix.'
                ) from error
        self._has_adjoint_solve = False
        return self._attempt(rhs, transposed)

    def _transposed_by_gmres(self, rhs: Array) -> Array:
        # The forward solve is exact for a symmetric operator, and a good preconditioner otherwise.
        forward = LinearOperator(self._action.shape, lambda v: self._attempt(v.reshape(-1, 1), False), dtype=float)
        return gmres(self._action.T, rhs, M=forward, rtol=1e-10, restart=100, maxiter=5)[0]


class OperatorPencil:
    """Assembles each combination as a pyMOR Operator on `space`, to be inverted by `solver` or by its own."""

    def __init__(self, terms: Sequence[Matrix], space: VectorSpace, solver: Solver | None) -> None:
        self._solver = solver
        self._scales = np.array([getattr(term, 'scale', 1.0) for term in terms])
        self._operators = [_operator(term, space) for term in terms]
        # What a foreign solver keeps is unknown. This is the size of a sparse factor on a planar mesh.
        self.factor_bytes = int(100 * space.dim * np.log2(space.dim + 1))

    def factorize(self, weights: Array) -> list[Factor]:
        return [_Inverse(self._assemble(row * self._scales), self._solver) for row in weights]

    def _assemble(self, weights: Array) -> Operator:
        used = np.flatnonzero(weights)
        if not used.size:
            raise SingularError('it is zero')
        return LincombOperator([self._operators[q] for q in used], weights[used].tolist()).assemble()


def _operator(term: Matrix, space: VectorSpace) -> Operator:
    if not isinstance(term, OperatorAction):
        return matrix_operator(term, space, space)
    if not term.operator.parametric:
        return term.operator
    assembled = term.operator.assemble(term.mu)
    return FixedParameterOperator(assembled, term.mu) if assembled.parametric else assembled
