"""Models that several threads share give the answers of one thread."""

import logging
import pickle
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.operators.numpy import NumpyMatrixOperator
from support import rod
from support.internals import Enrichment, Span, home
from support.systems import Hidden, ProbingSolver

import pymor_fta as fta

pardiso_solver = home('PardisoSolver')

pytestmark = pytest.mark.filterwarnings('error')
large = pytest.mark.needs('pypardiso')

GRID = fta.TimeGrid.uniform(0.5, 6)
MUS = rod.unseen(12)
PATIENCE = 30


@pytest.fixture(autouse=True)
def short_switch_interval():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(interval)


def in_threads(function, items):
    with ThreadPoolExecutor(6) as executor:
        return list(executor.map(function, items))


class WorkVectorSolver(ProbingSolver):
    """Keeps its result in itself for a moment, as wrappers of foreign solvers do."""

    def _solve(self, operator, V, mu, initial_guess):
        self._work = super()._solve(operator, V, mu, initial_guess)
        time.sleep(0)
        return self._work


def full(kind=sp.csr_array, n=30, skew=0.0, theta=None, **options):
    E, (left, right), B, C = rod.matrices(n)
    E = E + skew / n * sp.eye_array(n, k=1)
    A = [('mu[0] * (1 + t)', kind(-left.toarray())), ('mu[1]', kind(-right.toarray()))]
    system = fta.LTVModel(
        A, B, C, kind(E.toarray()), time_grid=GRID.with_(theta=theta), parameters={'mu': 2}, **options
    )
    return fta.OptimalControlModel(system, control_weight=0.01, target_output=[1, 0.3])


def assert_close_to_serial(fom, solution, mu, rtol):
    exact = fom.optimize(mu)
    assert fom.control_norm(solution.control - exact.control, mu) <= solution.bounds.control + exact.bounds.control
    assert solution.bounds.control <= rtol * solution.control_norm
    error = (solution.final_time_adjoint - exact.final_time_adjoint).norm(fom.system.product)[0]
    assert error <= solution.bounds.final_time_adjoint + exact.bounds.final_time_adjoint


def loaded(folder):
    fta.save_rom(fta.reduce(full(), MUS[:2]).rom, folder / 'model.rom')
    return fta.load_rom(folder / 'model.rom')


MODELS = {
    'dense': lambda _: full(np.array, theta=1),
    'sparse': lambda _: full(theta=1),
    'sparse, nonsymmetric': lambda _: full(skew=0.1, theta=1),
    'small, exact': lambda _: full(),
    'large, exact': lambda _: full(n=250),
    'matrix-free': lambda _: full(Hidden, 8),
    'own solver': lambda _: full(n=8, theta=1, solver=WorkVectorSolver()),
    'PARDISO': lambda _: full(theta=1, solver=fta.PardisoSolver()),
    'reduced': lambda _: fta.reduce(full(theta=1), MUS[:2]).rom,
    'reduced, exact': lambda _: fta.reduce(full(), MUS[:2]).rom,
    'loaded': loaded,
    'two-stage': lambda _: fta.combined_greedy(full(theta=1), MUS[:1], estimator='gramian').rom,
    'two-stage, exact': lambda _: fta.combined_greedy(full(), MUS[:1], estimator='gramian').rom,
    'FTA': lambda _: fta.fta_greedy(full(), MUS[:2]).rom,
}


@pytest.mark.slow
@pytest.mark.parametrize('kind', [pytest.param(kind, marks=large if kind == 'PARDISO' else ()) for kind in MODELS])
def test_a_model_gives_the_serial_answers(kind, tmp_path):
    def answer(model, mu):
        solution = model.optimize(mu)
        vectors = solution.control, solution.final_output, solution.final_time_adjoint.to_numpy(), model.output(mu)
        return np.concatenate([*map(np.ravel, vectors)]), solution.bounds.control

    # The shared model is new, so the threads also meet in all that it computes on first use.
    shared, alone = MODELS[kind](tmp_path), MODELS[kind](tmp_path)
    level, filters = logging.getLogger('pymor.solvers.default').level, list(warnings.filters)
    mus = MUS[:6] if kind in ('matrix-free', 'own solver', 'large, exact') else MUS
    for mu, (values, bound) in zip(mus, in_threads(lambda mu: answer(shared, mu), mus), strict=True):
        expected = answer(alone, mu)
        np.testing.assert_allclose(values, expected[0], rtol=1e-9, atol=1e-12)
        assert bound == pytest.approx(expected[1], rel=1e-2)
    assert logging.getLogger('pymor.solvers.default').level == level
    assert warnings.filters == filters


@pytest.mark.slow
@pytest.mark.parametrize(('kind', 'skew'), [(np.array, 0), (np.array, 0.1), (sp.csr_array, 0), (sp.csr_array, 0.1)])
def test_the_factor_of_a_constant_mass_matrix_is_shared(kind, skew):
    factor = full(kind, 300, skew).system.discrete_system.constant_mass_factor
    blocks = list(np.random.default_rng(0).standard_normal((200, 300, 8)))
    np.testing.assert_allclose(in_threads(factor.solve, blocks), list(map(factor.solve, blocks)), rtol=1e-12)


@pytest.mark.parametrize('reduced', [False, True])
def test_a_system_gives_the_serial_trajectories(reduced):
    model = full().system
    if reduced:
        reductor = fta.LTVReductor(model)
        reductor.extend_basis(model.solve(rod.MU, input=1), method='pod', pod_modes=4)
        model = reductor.reduce()

    def answer(mu):
        states = model.solve(mu, input=1).to_numpy().ravel()
        return np.concatenate([states, model.estimate_error(mu, input=1)]) if reduced else states

    np.testing.assert_allclose(in_threads(answer, MUS), list(map(answer, MUS)), rtol=1e-9)


@large
def test_pardiso_factorises_a_shared_operator_once(monkeypatch):
    operator, solver = NumpyMatrixOperator(rod.matrices()[0]), fta.PardisoSolver()
    calls, factorize = [], pardiso_solver._factorize
    monkeypatch.setattr(pardiso_solver, '_factorize', lambda op: calls.append(time.sleep(0.05)) or factorize(op))
    loads = [operator.range.full(k + 1.0) for k in range(12)]
    for load, solution in zip(loads, in_threads(lambda V: solver.solve(operator, V), loads), strict=True):
        np.testing.assert_allclose(operator.apply(solution).to_numpy(), load.to_numpy())
    assert len(calls) == 1


def test_adaptive_models_that_share_a_reductor_learn_in_threads():
    fom = rod.model(120, GRID)
    first = fta.AdaptiveControlModel(fom, rtol=1e-5)
    models = [first, first.with_(rtol=1e-7)]
    tasks = [(models[i % 2], mu) for i, mu in enumerate(rod.unseen(24))]

    def answer(task):
        solution = task[0].optimize(task[1])
        assert len(solution.final_time_adjoint) == 1
        return solution

    for (model, mu), solution in zip(tasks, in_threads(answer, tasks), strict=True):
        assert_close_to_serial(fom, solution, mu, model.rtol)
    basis = first.reductor.bases['RB'].to_numpy()
    np.testing.assert_allclose(
        basis.T @ first.reductor.workspace.basis_norm.apply(basis), np.eye(basis.shape[1]), atol=1e-8
    )
    copy = pickle.loads(pickle.dumps(first))
    for model in (first, copy):
        assert_close_to_serial(fom, pickle.loads(pickle.dumps(model.optimize(rod.MU))), rod.MU, 1e-5)


def test_threads_that_waited_use_what_the_first_has_learnt():
    model = fta.AdaptiveControlModel(full())
    in_threads(model.optimize, [rod.MU] * 6)
    assert model.full_solves == 1
    early = fta.AdaptiveControlModel(full())
    late = early.with_(name='late')
    assert late.rom.order == 0
    early.optimize(rod.MU), late.optimize(rod.MU)
    assert (early.full_solves, late.full_solves) == (1, 0)


def test_reduced_answers_go_on_while_a_thread_learns_and_their_adjoints_wait(monkeypatch):
    fom = rod.model(120, GRID)
    model = fta.AdaptiveControlModel(fom, rtol=1e-6)
    model.optimize([5, 5])
    learning, resume, add = threading.Event(), threading.Event(), Enrichment.add

    def paused(enrichment, modes):
        added = add(enrichment, modes)
        learning.set()
        assert resume.wait(PATIENCE)
        return added

    monkeypatch.setattr(Enrichment, 'add', paused)
    with ThreadPoolExecutor(2) as executor:
        try:
            learner = executor.submit(model.optimize, [0.01, 5])
            assert learning.wait(PATIENCE)
            solution = executor.submit(model.optimize, [5, 5]).result(PATIENCE)
            adjoint = executor.submit(lambda: solution.final_time_adjoint)
            with pytest.raises(TimeoutError):
                adjoint.result(0.05)
        finally:
            resume.set()
    assert_close_to_serial(fom, solution, [5, 5], 1e-6)
    assert_close_to_serial(fom, learner.result(), [0.01, 5], 1e-6)
    assert model.full_solves == 2


@pytest.mark.parametrize('error', [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize(('owner', 'name', 'call'), [(Enrichment, 'add', 1), (Span, '_project_out', 5)])
def test_an_interrupt_leaves_the_adaptive_model_usable_in_any_thread(monkeypatch, error, owner, name, call):
    fom, original, calls = full(), getattr(owner, name), []
    model = fta.AdaptiveControlModel(fom)
    assert model.rom.order == 0

    def interrupted(*arguments):
        result = original(*arguments)
        calls.append(1)
        if len(calls) == call:
            raise error
        return result

    monkeypatch.setattr(owner, name, interrupted)
    with pytest.raises(error):
        model.optimize(rod.MU)
    for mu, solution in zip(MUS[:3], in_threads(model.optimize, MUS[:3]), strict=True):
        assert_close_to_serial(fom, solution, mu, 1e-4)
