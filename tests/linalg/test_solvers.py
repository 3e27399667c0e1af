import gc
import logging
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.solvers.interface import Solver
from scipy.sparse.linalg import cg, spsolve
from support.internals import (
    OperatorAction,
    PardisoCholesky,
    QdldlCholesky,
    SingularError,
    SparsePencil,
    has_cholesky_factor,
    home,
    make_pencil,
    single_blas_thread,
    single_core,
    usable_cores,
)
from threadpoolctl import threadpool_info, threadpool_limits

import pymor_fta as fta

backends = home('make_pencil')
pardiso = home('PardisoCholesky')
sparse_backend = home('SparsePencil')

large = pytest.mark.needs('pypardiso')
each_cholesky = pytest.mark.parametrize('cholesky', [QdldlCholesky, pytest.param(PardisoCholesky, marks=large)])


def factor_bytes(model):
    system = model.discrete_system
    return system.rows.pencil(system.E.terms + system.A.terms, system.solver).factor_bytes


def laplacian(*sides, free_ends=False):
    matrix = sp.csr_array((1, 1))
    for side in sides:
        diagonal = np.full(side, 2.0)
        diagonal[[0, -1]] -= free_ends
        matrix = sp.kronsum(matrix, sp.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(side, side)))
    return sp.csr_array(matrix)


def least_eigenvalue(*sides):
    return sum(4 * np.sin(np.pi / (2 * side + 2)) ** 2 for side in sides)


def identity(matrix):
    return sp.eye_array(matrix.shape[0], format='csr')


def drift(matrix):
    return sp.eye_array(matrix.shape[0], k=1, format='csr')


def heat(*sides, convection=0, steps=12, theta=1, **options):
    """Each step has a matrix of its own."""
    stiffness = laplacian(*sides)
    position = np.linspace(0, 1, stiffness.shape[0])
    system = fta.LTVModel.from_matrices(
        [('-k * (1 + t)', 10 * (stiffness + convection * drift(stiffness)))],
        np.exp(-4 * position),
        np.array([position, np.cos(3 * position)]) / len(position),
        time_grid=fta.TimeGrid.uniform(1, steps, theta=theta),
        parameters={'k': 1},
        **options,
    )
    return fta.OptimalControlModel(system, control_weight=1e-3, target_output=1)


@each_cholesky
@pytest.mark.parametrize('count', [1, 5])
@pytest.mark.parametrize('kind', ['definite', 'indefinite', 'negative', 'hollow', 'nonsymmetric'])
def test_every_kind_of_matrix_is_solved(cholesky, kind, count):
    stiffness = laplacian(12, 10, 9)
    terms = [stiffness + (kind == 'nonsymmetric') * drift(stiffness), identity(stiffness)]
    shift = {'indefinite': -1.234, 'negative': -20, 'hollow': -6}.get(kind, 0.5)
    weights = np.array([[i, i * shift] for i in range(1, count + 1)], dtype=float)
    rhs = np.random.default_rng(0).standard_normal((stiffness.shape[0], 4))
    original = rhs.copy()
    pencil = SparsePencil(terms, cholesky)
    assert pencil.factor_bytes > 8 * stiffness.nnz
    # The second round takes over the analyses of the first.
    for rows in (weights, 3 * weights[:1], 2 * weights):
        for (a, b), factor in zip(rows, pencil.factorize(rows), strict=True):
            matrix = a * terms[0] + b * terms[1]
            np.testing.assert_allclose(matrix @ factor.solve(rhs), original, atol=1e-8)
            np.testing.assert_allclose(matrix.T @ factor.solve(rhs[:, :1], True), original[:, :1], atol=1e-8)
            assert factor.solve(rhs[:, :0]).shape == (len(rhs), 0)
    np.testing.assert_array_equal(rhs, original)


@each_cholesky
@pytest.mark.parametrize(
    'matrix',
    [
        laplacian(7, 6, free_ends=True),
        0.1 * laplacian(5, 6, 4, free_ends=True),
        sp.csr_array(sp.block_diag([laplacian(5), sp.csr_array((1, 1))])),
        sp.csr_array([[1.0, 1], [1, 1 + 1e-15]]),
        sp.csr_array([[1.0, 2], [3, 6]]),
    ],
)
def test_singular_matrices_are_refused(cholesky, matrix):
    with pytest.raises(SingularError):
        SparsePencil([matrix], cholesky).factorize(np.ones((1, 1)))


@each_cholesky
@pytest.mark.parametrize('decades', [0, 12])
@pytest.mark.parametrize('sides', [(40,), (15, 14), (9, 8, 7)])
def test_definiteness_is_decided_sharply_at_any_scaling(cholesky, sides, decades):
    stiffness = laplacian(*sides)
    scaling = sp.diags_array(10 ** np.random.default_rng(0).uniform(-decades, decades, stiffness.shape[0]))
    pencil = SparsePencil([scaling @ stiffness @ scaling, scaling @ scaling], cholesky)
    for distance in (1e-1, 1e-5, 1e-10):
        assert pencil.is_definite(np.array([1, -least_eigenvalue(*sides) * (1 - distance)]))
        assert not pencil.is_definite(np.array([1, -least_eigenvalue(*sides) * (1 + distance)]))
    factor = pencil.factorize(np.array([[1.0, 0]]))[0]
    solution = scaling @ factor.solve(scaling @ np.ones((stiffness.shape[0], 1)))
    np.testing.assert_allclose(stiffness @ solution, 1, rtol=1e-9)


@each_cholesky
@pytest.mark.parametrize('pivot', [0, -1e-300, -1e-17, -1, np.nan])
def test_no_pivot_is_perturbed(cholesky, pivot):
    matrix = sp.csr_array(sp.block_diag([laplacian(6, 6), [[pivot]], laplacian(5)]))
    assert not SparsePencil([matrix], cholesky).is_definite(np.ones(1))


@large
def test_large_matrices_go_to_pardiso_by_default():
    sides = (23, 22, 21)
    matrix = laplacian(*sides)
    assert backends.make_pencil([matrix])._cholesky is PardisoCholesky
    assert has_cholesky_factor(matrix - (1 - 1e-9) * least_eigenvalue(*sides) * identity(matrix))
    assert not has_cholesky_factor(matrix - (1 + 1e-9) * least_eigenvalue(*sides) * identity(matrix))
    for thin in (laplacian(50_000), laplacian(80, 80), laplacian(2000, 10)):
        assert backends.make_pencil([thin])._cholesky is QdldlCholesky


@pytest.mark.slow
def test_small_problems_do_not_load_the_extra():
    code = 'import sys, pymor_fta; pymor_fta.problems.cookie().fom.optimize([1, 1]); print("pypardiso" in sys.modules)'
    assert subprocess.check_output([sys.executable, '-c', code], text=True, timeout=120).split()[-1] == 'False'


@pytest.fixture
def without_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, 'pypardiso', None)
    caches = (pardiso.library, backends._has_pardiso, backends._recommend_extra)
    for function in caches:
        function.cache_clear()
    yield
    for function in caches:
        function.cache_clear()


def test_a_missing_extra_is_named(without_extra, monkeypatch):
    warnings = []
    monkeypatch.setattr(logging.getLogger('pymor_fta'), 'warning', warnings.append)
    make_pencil([laplacian(200, 200)])
    assert not warnings
    for _ in range(2):
        make_pencil([laplacian(40, 40, 40)])
    assert len(warnings) == 1
    assert '[large]' in warnings[0]
    with pytest.raises(ImportError, match=r'\[large\]'):
        fta.PardisoSolver()


@large
@pytest.mark.parametrize('convection', [0, 0.5])
def test_pardiso_is_a_pymor_solver(convection):
    solver = pickle.loads(pickle.dumps(fta.PardisoSolver()))
    stiffness = laplacian(6, 7) + convection * drift(laplacian(6, 7))
    parts = [NumpyMatrixOperator(stiffness), NumpyMatrixOperator(identity(stiffness))]
    operator = LincombOperator(parts, [1, ProjectionParameterFunctional('k')])
    vectors = operator.source.random(2) + 1j * operator.source.random(2)
    for mu in map(operator.parameters.parse, [1, 2]):
        back = operator.apply(operator.apply_inverse(vectors, mu=mu, solver=solver), mu=mu)
        assert (back - vectors).norm().max() < 1e-12
        back = operator.apply_adjoint(operator.apply_inverse_adjoint(vectors, mu=mu, solver=solver), mu=mu)
        assert (back - vectors).norm().max() < 1e-12
    with pytest.raises(InversionError, match='singular'):
        NumpyMatrixOperator(laplacian(6, 7, free_ends=True)).apply_inverse(vectors, solver=solver)
    with pytest.raises(ValueError, match='entries'):
        make_pencil([OperatorAction(parts[0])], solver)
    assert isinstance(make_pencil([stiffness], solver), SparsePencil)


@large
def test_pardiso_keeps_a_factor_as_long_as_its_operator_and_pickles_without_it(monkeypatch):
    solver, census = fta.PardisoSolver(), Census(monkeypatch)
    operators = [NumpyMatrixOperator(laplacian(6, 7)), NumpyMatrixOperator(laplacian(7, 6))]
    ones, factorize, calls = operators[0].range.ones(), PardisoCholesky.factorize, []
    monkeypatch.setattr(PardisoCholesky, 'factorize', lambda *given: calls.append(1) or factorize(*given))
    solutions = [solver.solve(operator, ones) for operator in 2 * operators]
    assert len(calls) == 2
    assert (pickle.loads(pickle.dumps(solver)).solve(operators[0], ones) - solutions[0]).norm() < 1e-12
    del operators
    gc.collect()
    assert not census.alive


@large
def test_pardiso_gives_the_default_result():
    exact = heat(9, 8).optimize(2)
    fom = heat(9, 8, solver=fta.PardisoSolver())
    np.testing.assert_allclose(fom.optimize(2).control, exact.control, rtol=1e-9)
    reduced = fta.reduce(pickle.loads(pickle.dumps(fom)), [1, 3], rtol=1e-3).rom.optimize(2)
    assert fom.control_norm(reduced.control - exact.control, 2) <= reduced.bounds.control < 0.1 * exact.control_norm


class Custom(Solver):
    def __init__(self, method):
        self.method = method

    def _solve(self, operator, V, mu, initial_guess):
        matrix = sp.csc_array(operator.assemble(mu).matrix)
        return operator.source.from_numpy(np.column_stack([self.method(matrix, v) for v in V.to_numpy().T])), {}


def test_an_inexact_solver_keeps_results_and_bounds_true():
    fom = heat(6, 5, steps=4, solver=Custom(lambda matrix, v: cg(matrix, v, rtol=1e-3)[0]))
    exact, full = heat(6, 5, steps=4).optimize(2), fom.optimize(2)
    np.testing.assert_allclose(full.control, exact.control, rtol=1e-10)
    assert fom.control_norm(full.control - exact.control, 2) <= full.bounds.control + exact.bounds.control
    reduced = fta.reduce(fom, [1, 3], rtol=1e-2, modes=2).rom.optimize(2)
    assert fom.control_norm(reduced.control - exact.control, 2) <= reduced.bounds.control < 0.1 * exact.control_norm


@pytest.mark.filterwarnings('ignore::RuntimeWarning')
@pytest.mark.parametrize(
    'garbage',
    [
        lambda matrix, v: 0 * v,
        lambda matrix, v: np.nan * v,
        lambda matrix, v: 1e300 * v,
        lambda matrix, v: np.random.default_rng(0).standard_normal(len(v)),
        lambda matrix, v: -spsolve(matrix, v),
    ],
)
def test_a_solver_that_returns_garbage_is_named(garbage):
    with pytest.raises(ValueError, match='the solver'):
        heat(6, 5, solver=Custom(garbage)).optimize(2)


def test_a_huge_vector_of_the_kernel_is_no_solution():
    pencil = make_pencil([laplacian(8, free_ends=True)], Custom(lambda matrix, v: np.full(len(v), 1e20)))
    with pytest.raises(SingularError, match='the solver'):
        pencil.factorize(np.ones((1, 1)))[0].solve(np.ones((8, 1)))


class Census:
    """Counts the objects that hold a factor, whether in use or idle."""

    def __init__(self, monkeypatch):
        self.alive, self.peak = weakref.WeakSet(), 0
        for kind in (QdldlCholesky, PardisoCholesky, sparse_backend._LU):
            monkeypatch.setattr(kind, '__init__', self._counting(kind.__init__))

    def _counting(self, init):
        def counted(instance, *args):
            init(instance, *args)
            self.alive.add(instance)
            self.peak = max(self.peak, len(self.alive))

        return counted


@pytest.mark.slow
@pytest.mark.parametrize('allowed', [1, 3, 5])
@pytest.mark.parametrize('kind', ['qdldl', 'lu', pytest.param('pardiso', marks=large)])
def test_the_memory_budget_holds_and_changes_no_result(kind, allowed, monkeypatch):
    options = {'convection': 0.3 * (kind == 'lu'), 'solver': fta.PardisoSolver() if kind == 'pardiso' else None}
    unlimited = heat(11, 10, 10, **options)
    exact = [unlimited.optimize(k) for k in (1, 2)]
    fom = heat(11, 10, 10, memory_budget=(allowed + 0.5) * factor_bytes(unlimited.system), **options)
    census = Census(monkeypatch)
    for k, solution in zip((1, 2), exact, strict=True):
        np.testing.assert_allclose(fom.optimize(k).control, solution.control, rtol=1e-9)
        gc.collect()
    # The mass matrix has a factor of its own.
    assert allowed <= census.peak <= allowed + 1
    del fom
    gc.collect()
    assert not census.alive


@pytest.mark.parametrize(('allowed', 'convection'), [(1, 0), (3, 0), pytest.param(3, 0.3, marks=pytest.mark.slow)])
def test_the_memory_budget_holds_in_exact_steps(allowed, convection, monkeypatch):
    options = {'convection': convection, 'steps': 3, 'theta': 'exact'}
    unlimited = heat(16, 15, **options)
    control = unlimited.optimize(1, certify=False).control
    fom = heat(16, 15, memory_budget=(allowed + 0.5) * factor_bytes(unlimited.system), **options)
    census = Census(monkeypatch)
    np.testing.assert_allclose(fom.optimize(1, certify=False).control, control, rtol=1e-9)
    # E has a factor of its own, and so has each test for definiteness while it runs.
    assert allowed <= census.peak <= allowed + 2


def test_a_solve_frees_its_factors_without_the_collector(monkeypatch):
    fom, census = heat(5, 5, steps=12), Census(monkeypatch)
    gc.disable()
    try:
        for k in (1, 2, 3):
            fom.optimize(k)
    finally:
        gc.enable()
    assert census.peak <= 12 + 1


@each_cholesky
def test_an_analysis_outlives_a_factor_that_the_collector_frees(cholesky):
    matrix = laplacian(9, 8)
    pencil = SparsePencil([matrix], cholesky)
    cycle = pencil.factorize(np.ones((1, 1)))
    cycle.append(cycle)
    del cycle
    gc.collect()
    np.testing.assert_allclose(matrix @ pencil.factorize(np.full((1, 1), 2.0))[0].solve(np.ones((72, 1))), 0.5)


@each_cholesky
def test_the_size_of_a_factor_is_known_beforehand(cholesky):
    matrix = laplacian(14, 14, 14)
    pencil = SparsePencil([matrix], cholesky)
    beforehand = pencil.factor_bytes
    pencil.factorize(np.ones((1, 1)))
    assert beforehand == pytest.approx(pencil.factor_bytes, rel=0.1)


def test_the_blas_setting_is_restored_also_after_an_error():
    with threadpool_limits(2, 'blas'):
        before = threadpool_info()
        with single_blas_thread():
            heat(5).optimize(1)
            assert 1 in [library['num_threads'] for library in threadpool_info() if library['user_api'] == 'blas']
        fta.reduce(heat(5), [1, 2])
        assert threadpool_info() == before
        with pytest.raises(ValueError, match='the solver'):
            fta.reduce(heat(5, solver=Custom(lambda matrix, v: 0 * v)), [1, 2])
        assert threadpool_info() == before


@large
def test_pardiso_leaves_the_thread_settings():
    fom = heat(8, 8, solver=fta.PardisoSolver())
    fom.optimize(1)
    with threadpool_limits(1):
        before = threadpool_info()
        fom.optimize(2)
        assert threadpool_info() == before


def test_a_worker_is_held_to_one_core():
    before = usable_cores()
    with single_core():
        assert usable_cores() == 1
    assert usable_cores() == before


def test_a_weak_diagonal_does_not_fill_the_factor():
    from support.internals import Dynamics

    system = fta.problems.wave(30, steps=4).fom.system
    dynamics = Dynamics(system.discrete_system, system.parameters.parse([0.5, 1]))
    state = np.ones((system.order, 1))
    mean = dynamics.step(0, state, None)[0]
    reach = dynamics.theta * dynamics.widths[0]
    residual = dynamics.E.first @ (state - mean) + reach * dynamics.A.apply(0, mean)
    assert np.linalg.norm(dynamics.step(0, 0 * state, residual / reach)[0]) < 1e-12 * np.linalg.norm(mean)
    assert factor_bytes(system) < 24 * 200 * system.order
