"""What an answer does when a shortcut fails, when rounding defeats it, or when its system is a reduced one."""

import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from support import rod
from support.floors import with_sweeps
from support.internals import address, home, is_symmetric
from test_hard_cases import cart_pole, judged, offset, switch

import pymor_fta as fta

optimum = home('find_optimum')
riccati = home('RiccatiLeastSquares')
dense_backend = home('DensePencil')
sparse_backend = home('SparsePencil')


@pytest.mark.parametrize('certify', [False, True])
@pytest.mark.parametrize('cost', [{}, {'tracking': fta.Tracking('t', 4)}])
def test_a_shared_factorisation_that_fails_the_check_gives_way(monkeypatch, certify, cost):
    rom = fta.reduce(rod.model(30, **cost), [rod.MU]).rom
    exact, solve, calls = rom.optimize(rod.MU), dense_backend.CongruentFactor.solve_transformed, []

    def solve_badly(factor, rhs):
        calls.append(solve(factor, rhs))
        rhs *= 1.001

    monkeypatch.setattr(dense_backend.CongruentFactor, 'solve_transformed', solve_badly)
    found = rom.optimize(rod.MU, certify)
    assert calls
    np.testing.assert_allclose(found.control, exact.control, rtol=1e-9)
    assert not certify or found.bounds.control == pytest.approx(exact.bounds.control, rel=1e-2)


def test_a_large_system_refines_a_factorisation_that_fails_the_check(monkeypatch):
    fom = rod.model(1200, fta.TimeGrid.uniform(0.5, 4, theta=1))
    exact, solve = fom.optimize(rod.MU), sparse_backend.QdldlCholesky.solve
    monkeypatch.setattr(sparse_backend.QdldlCholesky, 'solve', lambda *args: (1 + 1e-5) * solve(*args))
    found = rod.model(1200, fta.TimeGrid.uniform(0.5, 4, theta=1)).optimize(rod.MU)
    assert fom.control_norm(found.control - exact.control, rod.MU) <= found.bounds.control
    assert found.bounds.control <= 1e-8


@pytest.mark.parametrize('kind', [np.array, sp.csr_array])
def test_only_symmetric_links_excuse_a_tiny_unsymmetric_entry(kind):
    linked = np.array([[2, -1, 1e-17], [-1, 2, -1], [0, -1, 2]])
    assert is_symmetric(kind(linked))
    linked[1, 2] = linked[2, 1] = 0
    assert not is_symmetric(kind(linked))


def reactor(size, **cost):
    """A rod in which a reaction outruns diffusion, so that its first mode grows by about 1e11."""
    second_difference = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size)) * (size + 1) ** 2
    x = np.arange(1, size + 1) / (size + 1)
    system = fta.LTVModel(
        second_difference + 35 * sp.eye_array(size),
        np.sin(np.pi * x) + np.sin(2 * np.pi * x),
        np.array([np.sin(np.pi * x), np.sin(2 * np.pi * x)]) * 2 / (size + 1),
        time_grid=fta.TimeGrid.uniform(1, 40, theta=0.5),
        initial_data=np.sin(np.pi * x),
    )
    return fta.OptimalControlModel(system, control_weight=0.01, target_output=0, **cost)


@pytest.mark.slow
@pytest.mark.parametrize('cost', [{}, {'tracking': fta.Tracking(0)}, {'control_bounds': (-35, 35)}])
def test_a_large_unstable_system_is_solved_under_feedback(cost):
    # The input, the outputs and the initial state lie in two eigenvectors, so two states give the same problem.
    size = 1500
    rates = 35 - 4 * (size + 1) ** 2 * np.sin(np.array([1, 2]) * np.pi / (2 * size + 2)) ** 2
    fom = reactor(size, **cost)
    modal = fta.LTVModel(rates, [1, 1], np.eye(2), time_grid=fom.system.time_grid, initial_data=[1, 0])
    exact = fta.OptimalControlModel(modal, control_weight=0.01, target_output=0, **cost).optimize()
    with warnings.catch_warnings(action='error'):
        found = fom.optimize()
    assert fom.control_norm(found.control - exact.control) <= found.bounds.control <= 1e-6 * found.control_norm
    assert 'under feedback' in found.bounds.method


@pytest.mark.parametrize('certify', [False, True])
def test_an_unstable_system_that_is_too_large_for_feedback_warns(monkeypatch, certify):
    monkeypatch.setattr(riccati, '_MAX_ENTRIES', 100)
    with pytest.warns(RuntimeWarning, match='exceeds its norm.*unstable.*too large'):
        reactor(200, tracking=fta.Tracking(0)).optimize(certify=certify)


@pytest.mark.parametrize('tracking', [False, True])
@pytest.mark.filterwarnings('ignore:The error bound')
def test_the_bounds_hold_for_an_unstable_system_without_feedback(monkeypatch, tracking):
    monkeypatch.setattr(optimum, 'is_affordable', lambda problem: False)
    errors, bound = judged(cart_pole(tracking, horizon=3), 'dense', 'full')
    assert errors['control'] <= bound


def test_a_control_of_exactly_zero_does_not_warn():
    with warnings.catch_warnings(action='error'):
        assert not rod.model(10, control_bounds=(None, 0)).optimize(rod.MU).control.any()


def test_a_control_below_its_floor_warns():
    with pytest.warns(RuntimeWarning, match='zero to rounding'):
        rod.model(10, control_weight=1e24).optimize(rod.MU)


@pytest.mark.parametrize(
    ('problem', 'mu', 'cause'),
    [(switch(), 1e14, 'extreme coefficient of A'), (offset(1e14, 'tracking', 1), 1, 'cancels')],
)
def test_the_warning_names_its_cause(problem, mu, cause):
    with pytest.warns(RuntimeWarning, match=f'exceeds its norm.*{cause}'):
        problem.fom.optimize(mu)


def test_bounds_for_a_cost_on_a_reduced_system_say_so(tmp_path):
    fom = rod.model(30)
    rom = fta.GalerkinReductor(fom, fom.solve(rod.MU)).reduce()
    posed = fta.OptimalControlModel(rom.system, control_weight=0.1, target_output=1)
    again, two_stage = fta.reduce(posed, [rod.MU]).rom, fta.combined_greedy(posed, [rod.MU]).rom
    models = [posed, again, again.with_(control_weight=1), two_stage, fta.fta_greedy(posed, [rod.MU]).rom]
    for model in (again, two_stage):
        fta.save_rom(model, tmp_path / 'model.rom')
        models.append(fta.load_rom(tmp_path / 'model.rom'))
    solutions = [model.optimize(rod.MU) for model in [*models, fta.AdaptiveControlModel(posed)]]
    for solution in [*solutions, posed.certify(0, rod.MU)]:
        assert 'refer to the reduced system' in solution.bounds.method
    assert not any('reduced system' in model.optimize(rod.MU).bounds.method for model in (fom, rom))


@pytest.mark.parametrize('cost', [{'target_output': 0}, {'tracking': fta.Tracking(0)}])
def test_a_plant_is_stabilised_although_its_sweeps_would_overflow(cost):
    # x' = 9x + u grows tenfold in each step, and its optimum soon forgets the horizon.
    short, long = (
        fta.OptimalControlModel(
            fta.LTVModel(9, 1, 1, time_grid=fta.TimeGrid.uniform(steps / 10, steps, theta=1), initial_data=1),
            control_weight=1,
            **cost,
        )
        for steps in (20, 400)
    )
    with warnings.catch_warnings(action='error'):
        expected, found = short.optimize(), long.optimize()
    np.testing.assert_allclose(found.control[:, :20], expected.control, rtol=0, atol=1e-12)
    assert max(found.bounds.control, found.bounds.cost, found.bounds.final_output) < 1e-7
    assert found.bounds.suboptimality == np.inf


@pytest.mark.parametrize('cost', [{}, {'tracking': fta.Tracking('t', 4)}])
def test_two_cores_give_the_answer_and_the_floor_of_one(monkeypatch, cost):
    fom, answers = rod.model(1200, fta.TimeGrid.uniform(0.5, 6, theta=0.7), **cost), []
    for cores in (1, 2):
        monkeypatch.setattr(address('usable_cores', beside='ThetaSteps'), lambda cores=cores: cores)
        answers.append(with_sweeps(fom.optimize, rod.MU)[1])
        assert answers[-1].problem.dynamics.scheme.serves_threads == (cores == 2)
    for name in ('observation', 'gradient', 'observation_probes', 'gradient_probes'):
        np.testing.assert_array_equal(*(getattr(answer, name) for answer in answers))


def test_a_doubtful_control_without_bounds_needs_no_gain_of_the_final_output():
    """Only the final output sees the last state, whose gain overflows."""
    rng, A = np.random.default_rng(0), np.diag(np.append(-np.arange(1.0, 13), 99.99))
    B, D = (np.pad(rng.standard_normal((12, columns)), [(0, 1), (0, 0)]) for columns in (3, 1))
    system = fta.LTVModel(A, B, np.ones(13), time_grid=fta.TimeGrid.uniform(1, 100, theta=1), dirichlet_rows=[])
    fom = fta.OptimalControlModel(system, control_weight=1e-30, tracking=fta.Tracking(1, operator=D.T))
    with pytest.warns(RuntimeWarning, match='exceeds its norm'):
        assert np.isfinite(fom.optimize(certify=False).control).all()


def test_a_program_that_proves_nothing_needs_no_gain_of_the_final_time_adjoint():
    with mock.patch(address('adjoint_gain', beside='PipelineModel'), side_effect=AssertionError):
        assert rod.model(rate_weight=0.1).optimize(rod.MU, certify=False).bounds is None
