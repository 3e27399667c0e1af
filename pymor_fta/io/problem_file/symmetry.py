"""Symmetric matrices as they are exported: one triangle only, or with too few digits."""

from bisect import bisect_left
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.files import warn
from pymor_fta.io.matrices.arrays import Matrix, lists_a_pair, mirrored
from pymor_fta.io.problem_file.values import Term
from pymor_fta.linalg.matrices import symmetric_part
from pymor_fta.linalg.spectra import is_semidefinite
from pymor_fta.stepping.control_metric import symmetric_weight

# Defects are measured against the diagonal, so that they do not depend on the units of the unknowns.
# The bounds accept the first. Two numbers of six digits may differ by the second, and two of four by the third.
_ACCEPTED, _SIX_DIGITS, _FOUR_DIGITS = 1e-12, 2e-5, 2e-3
# The errors of all entries of a row add up in an eigenvalue.
_MAX_SHIFT = 1e-4
_SHIFTS = np.logspace(-10, 0, 41)
_MAX_BLOCK = 32
_MORE_DIGITS = 'export it with 17 digits'


def completed(matrix: Matrix) -> Matrix:
    """The symmetric matrix of which one entry of each pair is given, or both up to rounding."""
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f'symmetric = true needs a square matrix, but it has the shape {matrix.shape}')
    if (half := _triangle_in(matrix)) is not None or not lists_a_pair(half := sp.csc_array(matrix)):
        return mirrored(half) if sp.issparse(matrix) else mirrored(half).toarray()
    if (defect := min(_asymmetry(matrix, matrix - matrix.T), _plain_asymmetry(matrix))) > _FOUR_DIGITS:
        raise ValueError(f'symmetric = true, but it holds both triangles, and they differ by {defect:.1g} of its size')
    return symmetric_part(matrix)


def check_triangle(term: Term, matrix: Matrix, is_operator: bool) -> None:
    """Refuse one triangle. An A may be one if it is typed, or if the whole is far from definite, as for upwinding."""
    if 'symmetric' in term.keys or (is_operator and not term.is_file) or (half := _triangle_in(matrix)) is None:
        return
    diagonal = matrix.diagonal()
    if not is_operator or np.sign(diagonal.sum()) * (2 * half.sum() - diagonal.sum()) > -np.abs(diagonal).sum() / 4:
        raise ValueError(f'{_triangle_advice(term)}; if it is meant as it stands, {term.remedy(symmetric=False)}')


def repaired_mass(term: Term, matrix: Matrix) -> Matrix:
    """A matrix that need not be symmetric, but is made so if only rounding is in the way."""
    skew = _skew_between_free_rows(matrix)
    defect = _asymmetry(matrix, skew)
    if _ACCEPTED < defect <= _FOUR_DIGITS:
        _warn_of_rounding(term, defect)
    return matrix - skew / 2 if _ACCEPTED < defect <= _SIX_DIGITS else matrix


def symmetrised_weight(term: Term, matrix: Matrix) -> Matrix:
    """A term of a weight of the cost, which must be symmetric."""
    with suppress(ValueError):
        symmetric_weight(matrix, '')
        return matrix
    if _triangle_in(matrix) is not None:
        raise ValueError(f'it must be symmetric, but {_triangle_advice(term)}')
    if (defect := _asymmetry(matrix, matrix - matrix.T)) > _SIX_DIGITS:
        size = _plain_asymmetry(matrix)
        advice = f'; {_rounding_advice(term)}' * (size <= _FOUR_DIGITS)
        raise ValueError(f'it must be symmetric, but its triangles differ by {size:.1g} of its largest entry{advice}')
    _warn_of_rounding(term, defect)
    return symmetric_part(matrix)


def semidefinite_weight(matrix: Matrix, *, repair: bool, refuse: bool) -> Matrix:
    """A symmetric weight, with its diagonal raised by the little that rounding has taken from its eigenvalues."""
    diagonal = matrix.diagonal()
    # A negative diagonal is no matter of rounding, and may go with a negative coefficient.
    if (diagonal < 0).any() or is_semidefinite(matrix):
        return matrix

    def raised(shift: float) -> Matrix:
        return matrix + (sp.diags_array if sp.issparse(matrix) else np.diag)(shift * diagonal)

    shift = _SHIFTS[bisect_left(_SHIFTS[:-1], True, key=lambda shift: is_semidefinite(raised(shift)))]
    size = f'about -{shift:.1g}' if shift < 1 else '-1 or less'
    fault = f'it has a negative eigenvalue, of {size} times its diagonal'
    if repair and shift <= _MAX_SHIFT:
        warn(f'{fault}, as from rounding; its diagonal is raised by that much; to avoid this, {_MORE_DIGITS}')
        return raised(shift)
    if refuse:
        kind = 'semidefinite' if repair else 'definite'
        raise ValueError(f'it must be positive {kind}, but {fault}; if that is from rounding, {_MORE_DIGITS}')
    return matrix


def _triangle_in(matrix: Matrix) -> sp.csc_array | None:
    """The one triangle that `matrix` holds. PETSc's symmetric formats also hold whole blocks on the diagonal."""
    rows, columns = matrix.nonzero()
    for half, is_other in ((sp.triu, rows > columns), (sp.tril, rows < columns)):
        least = np.abs(rows - columns)[is_other].max(initial=0) + 1
        for size in (size for size in range(least, _MAX_BLOCK + 1) if matrix.shape[0] % size == 0):
            is_inside = rows // size == columns // size
            if is_inside.all() or not (is_inside.any() and is_inside[is_other].all()):
                continue
            inside = sp.coo_array((is_inside * 1.0, (rows, columns)), shape=matrix.shape).multiply(matrix - matrix.T)
            # Cleared Dirichlet rows may also leave entries on one side only.
            is_cut = size == 1 or _asymmetry(matrix, _skew_between_free_rows(matrix)) > _SIX_DIGITS
            if is_cut and _asymmetry(matrix, inside) <= _FOUR_DIGITS:
                return sp.csc_array(half(sp.coo_array(matrix)))
    return None


def _skew_between_free_rows(matrix: Matrix) -> Matrix:
    """M − Mᵀ without the unknowns whose rows hold only the diagonal, as they do for a Dirichlet value."""
    rows, columns = matrix.nonzero()
    free = sp.diags_array(np.bincount(rows[rows != columns], minlength=matrix.shape[0]).clip(max=1).astype(float))
    return free @ (matrix - matrix.T) @ free


def _asymmetry(matrix: Matrix, skew: Matrix) -> float:
    """The largest entry of `skew`, against the two diagonal entries of `matrix` that belong to it."""
    skew, scale = sp.coo_array(skew), np.sqrt(np.abs(matrix.diagonal()))
    skew.eliminate_zeros()
    with np.errstate(all='ignore'):
        return float((np.abs(skew.data) / scale[skew.row] / scale[skew.col]).max(initial=0))


def _plain_asymmetry(matrix: Matrix) -> float:
    return float(abs(matrix - matrix.T).max() / abs(matrix).max())


def _triangle_advice(term: Term) -> str:
    return f'it holds only one triangle, or one of blocks; if the matrix is symmetric, {term.remedy(symmetric=True)}'


def _rounding_advice(term: Term) -> str:
    return f'if that is from rounding, {_MORE_DIGITS}, or {term.remedy(symmetric=True)}'


def _warn_of_rounding(term: Term, defect: float) -> None:
    outcome = 'and is made symmetric' if defect <= _SIX_DIGITS else 'which may cost the bounds'
    warn(f'it is unsymmetric by {defect:.1g} of its diagonal, {outcome}; {_rounding_advice(term)}')
