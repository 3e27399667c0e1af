"""Each kind of limit against a dense quadratic program in decimal arithmetic, on problems of ordinary difficulty."""

from contextlib import suppress
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.campaign import variants
from support.campaign.generator import Draft
from support.campaign.limits import LimitedTrial, basis_of, foreign_control

import pymor_fta as fta
from pymor_fta import InfeasibleError

each_kind = pytest.mark.parametrize('kinds', [*((kind,) for kind in variants.KINDS), variants.KINDS], ids=' + '.join)


def for_seeds(test):
    return settings(max_examples=max(settings().max_examples // 8, 1))(given(seed=st.integers(0, 2**30))(test))


def drawn(seed, kinds):
    draft, rng = Draft(seed), np.random.default_rng(seed)
    draft.features = []
    problem = variants.with_limiter(variants.shortened(draft.problem(), rng), rng)
    return LimitedTrial(variants.without_unused_operators(variants.with_limits(problem, rng, kinds, tame=True))), rng


def reductor_of(trial, way, rng):
    basis = trial.problem.system.solution_space.from_numpy(basis_of(trial.oracle, way, rng))
    return fta.GalerkinReductor(trial.problem.fom, basis)


def assert_true(trial, solution, reductor=None):
    """No bound is false, and a finite one means that the limits are kept."""
    trial.judge('answer', solution, reductor and reductor.reconstruct)
    assert not trial.record['faults']


def assert_optimal(trial, solution, reductor=None):
    assert_true(trial, solution, reductor)
    size = np.sqrt(2 * trial.oracle.sizes['cost'])
    assert trial.oracle.control_error(solution.control) <= 1e-6 * size + 1e-12
    assert solution.bounds.control <= 1e-3 * size + 1e-9


@each_kind
@for_seeds
def test_the_full_model_finds_the_optimum_and_certifies_other_controls(kinds, seed):
    trial, rng = drawn(seed, kinds)
    fom, mu = trial.problem.fom, trial.problem.mu
    assert_optimal(trial, fom.optimize(mu))
    assert_true(trial, fom.certify(foreign_control(trial.oracle, rng), mu))


@pytest.mark.slow
@each_kind
@for_seeds
def test_a_complete_basis_finds_the_optimum_also_for_new_data(kinds, seed):
    trial, rng = drawn(seed, kinds)
    reductor, mu = reductor_of(trial, 'complete', rng), trial.problem.mu
    rom = reductor.reduce()
    assert_optimal(trial, rom.optimize(mu), reductor)
    changes = ['limits', *rng.choice(variants.CHANGES, 2, replace=False)]
    problem, keywords = variants.with_new_data(trial.problem, rng, changes, tame=True)
    assert_optimal(LimitedTrial(problem), rom.with_(**variants.naming_outputs(rom, keywords)).optimize(mu), reductor)


@each_kind
@for_seeds
def test_the_bounds_of_a_smaller_basis_are_true(kinds, seed):
    trial, rng = drawn(seed, kinds)
    reductor, mu = reductor_of(trial, 'nearly complete', rng), trial.problem.mu
    rom = reductor.reduce()
    assert_true(trial, rom.certify(foreign_control(trial.oracle, rng), mu), reductor)
    # Its margin may leave no room within hard limits.
    with suppress(*[InfeasibleError] * ('hard' in kinds)):
        assert_true(trial, rom.optimize(mu), reductor)


@pytest.mark.slow
@each_kind
@for_seeds
def test_a_controller_finds_the_optimum_of_each_window(kinds, seed):
    trial, rng = drawn(seed, kinds)
    reductor, horizon = reductor_of(trial, 'complete', rng), int(rng.integers(1, 5))
    window, arguments = variants.some_window(trial.oracle, horizon, rng, tame=True)
    for model, source in ((trial.problem.fom, None), (reductor.reduce(), reductor)):
        controller, posed = fta.Controller(model, trial.problem.mu, horizon=horizon), LimitedTrial(window)
        if posed.oracle is None:
            with pytest.raises(InfeasibleError, match='be met'):
                controller.solve(**arguments)
        else:
            assert_optimal(posed, controller.solve(**arguments), source)


@pytest.mark.parametrize('limit', [{'rate_weight': 1}, {'output_limits': fta.OutputLimits(upper=1e12, penalty=1)}])
def test_the_bound_on_the_cost_covers_a_singular_weight_that_cancels_large_misses(limit):
    """The weight sees only 3 y₀ − y₁, so adding (1, 3) times a power of two to the target changes no cost."""
    system = fta.LTVModel(-np.diag([1.0, 2]), np.ones((2, 1)), np.eye(2), time_grid=fta.TimeGrid.uniform(1, 4, theta=1))
    options = {'control_weight': 0.1, 'terminal_weight': np.outer([3.0, -1], [3, -1])} | limit
    plain, shifted = (
        fta.OptimalControlModel(system, target_output=[1 + shift, 3 * shift], **options).optimize()
        for shift in (0, 2.0**26)
    )
    assert 1e-12 < abs(shifted.cost - plain.cost) <= shifted.bounds.cost + plain.bounds.cost


@pytest.mark.filterwarnings('ignore::RuntimeWarning')
@pytest.mark.parametrize(('gain', 'limit', 'penalty'), [(1e-8, 0.7, 3.0), (1e-7, 293.15, 1.0), (1.0, 1e3, 1e-14)])
def test_the_bound_on_the_cost_covers_a_violation_that_dwarfs_the_output(gain, limit, penalty):
    system = fta.LTVModel([[-1.0]], [[gain]], [[1.0]], time_grid=fta.TimeGrid.uniform(1, 1, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=1, output_limits=fta.OutputLimits(limit, penalty=penalty))
    exact = Fraction(penalty) * Fraction(limit) ** 2 / 2 / (1 + Fraction(penalty) * Fraction(gain) ** 2 / 4)
    for model in (fom, fta.GalerkinReductor(fom, system.solution_space.ones()).reduce()):
        solution = model.optimize()
        assert abs(Fraction(solution.cost) - exact) <= solution.bounds.cost


def test_a_rate_that_passes_its_limit_by_rounding_counts_with_the_gain_of_the_full_model():
    """The second input may fall from 1 to 5e-13, and the basis does not see what it does."""
    system, drop = (
        fta.LTVModel([-1.0, -1], np.diag([1, 1e6]), np.eye(2), time_grid=fta.TimeGrid.uniform(1, 1, theta=1)),
        1 - 5e-13,
    )
    options = {'target_output': [1, 0], 'rate_limits': ([-9, -drop], 9), 'previous_control': [0, 1]}
    fom = fta.OptimalControlModel(system, control_weight=1, **options)
    solution = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.eye(2, 1))).reduce().certify([[0.4], [0]])
    assert np.linalg.norm(solution.final_output - [0.2, 1e6 * (1 - drop) / 2]) <= solution.bounds.final_output < 1e-4
