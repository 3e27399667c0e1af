"""The LU factorisation for large unsymmetric systems, and SuperLU as its reserve."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.internals import SingularError, home

import pymor_fta as fta

choice = home('make_pencil')
pardiso = home('PardisoCholesky')
sparse = home('SparsePencil')

pytestmark = pytest.mark.needs('pypardiso')


def convection(cells, speed=3.0):
    """Diffusion and central convection in a cube. At this speed the diagonal does not dominate."""
    line = sp.diags_array([-1 - speed, 2.0, -1 + speed], offsets=[-1, 0, 1], shape=(cells, cells))
    return sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))


def factor_of(matrix):
    return choice.make_pencil([matrix], fta.PardisoSolver()).factorize(np.ones((1, 1)))[0]


@pytest.mark.parametrize('kind', ['convection', 'saddle point', 'units'])
def test_it_solves_with_the_matrix_and_its_transpose(kind):
    matrix, rng = convection(5), np.random.default_rng(0)
    if kind == 'saddle point':
        constraints = sp.eye_array(10, 125) - sp.eye_array(10, 125, k=20)
        matrix = sp.csr_array(sp.block_array([[matrix, constraints.T], [constraints, None]]))
    units = 10.0 ** rng.uniform(-8, 8, (matrix.shape[0], 1)) if kind == 'units' else np.ones((matrix.shape[0], 1))
    factor, rhs = factor_of(sp.csr_array(matrix * units)), rng.standard_normal((matrix.shape[0], 3))
    assert isinstance(getattr(factor, '_factor', factor), pardiso.PardisoLU)
    np.testing.assert_allclose(factor.solve(units * rhs), np.linalg.solve(matrix.toarray(), rhs), atol=1e-10)
    np.testing.assert_allclose(units * factor.solve(rhs, True), np.linalg.solve(matrix.toarray().T, rhs), atol=1e-10)


@pytest.mark.parametrize('rows', [[[1, 2], [0, 0]], [[1, 2], [2, 4]], [[0.1, 0.3], [0.2, 0.6]], [[1, np.nan], [0, 1]]])
def test_a_singular_matrix_is_refused(rows):
    with pytest.raises(SingularError):
        factor_of(sp.csr_array(sp.block_diag([np.array(rows, float), convection(2)])))


def test_superlu_takes_over_from_an_inaccurate_factor(monkeypatch):
    solve = pardiso.PardisoLU.solve
    monkeypatch.setattr(pardiso.PardisoLU, 'solve', lambda *arguments: (1 + 1e-8) * solve(*arguments))
    assert isinstance(factor_of(convection(4)), sparse._LU)


def test_only_wide_graphs_get_it_by_default():
    assert choice.make_pencil([convection(36)])._large_lu is pardiso.PardisoLU
    assert choice.make_pencil([convection(22)])._large_lu is None


def test_a_model_gives_the_default_result():
    A, grid = [('1 + t', -convection(6))], fta.TimeGrid.uniform(1, 6, theta=1)
    systems = (
        fta.LTVModel.from_matrices(A, np.eye(216, 1), np.ones((1, 216)), time_grid=grid, solver=solver)
        for solver in (None, fta.PardisoSolver())
    )
    first, second = (fta.OptimalControlModel(s, control_weight=0.1, target_output=1).optimize() for s in systems)
    np.testing.assert_allclose(second.control, first.control, rtol=1e-10)
    assert second.bounds.control < 1e-8
