"""What `converged` promises, and what the adaptive model accepts."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from pymor.parameters.base import Mu
from support import rod
from support.internals import Greedy, Measurement, ReducedControlModel, judge_control

import pymor_fta as fta

pytestmark = [pytest.mark.filterwarnings('error'), pytest.mark.slow]

STRATEGIES = [fta.fta_greedy, fta.system_then_greedy, fta.greedy_then_system, fta.combined_greedy, fta.double_greedy]
GRID = fta.TimeGrid.uniform(0.5, 8, theta=1)


def small_rod(**cost):
    return rod.model(40, GRID, **cost)


def without_cheap_bound():
    system = fta.LTVModel([[-1, 500], [0, -1]], [0, 1], [1, 0], time_grid=fta.TimeGrid.uniform(1, 5, theta=1))
    return fta.OptimalControlModel(system, control_weight=1, target_output=1)


def on_target_without_control():
    system = rod.system(initial_data=np.linspace(1, 0, 120))
    return fta.OptimalControlModel(system, control_weight=0.01, target_output=system.output(mu=rod.MU)[:, -1])


def break_models(monkeypatch, condition):
    """Reduced models raise where `condition(rom, mu)` holds."""
    optimize = ReducedControlModel.optimize

    def fragile(rom, mu=None, certify=True):
        if condition(rom, mu):
            raise ValueError('the step matrix is singular')
        return optimize(rom, mu, certify)

    monkeypatch.setattr(ReducedControlModel, 'optimize', fragile)


@pytest.mark.parametrize('algorithm', [fta.reduce, *STRATEGIES])
def test_the_floor_is_no_convergence_and_the_reason_names_a_tolerance_that_works(algorithm):
    fom, training = small_rod(), [rod.MU, [1, 2]]
    options = {'rtol': 0} if algorithm is fta.reduce else {}
    with pytest.warns(RuntimeWarning, match='Rounding is the limit'):
        reduction = algorithm(fom, training, atol=1e-14, **options)
    assert not reduction.converged
    assert {step.tolerance for step in reduction.history} == {1e-14}
    atol = float(re.search(r'atol = (\S+),', reduction.reason)[1])
    assert atol < 1e-7
    assert algorithm(fom, training, atol=atol, **options).converged


def test_a_tolerance_between_the_floor_and_twice_the_floor_is_met():
    fom = small_rod()
    with pytest.warns(RuntimeWarning):
        first = fta.reduce(fom, [rod.MU], rtol=0, modes=1)
    bounds = first.rom.optimize(rod.MU).bounds
    atol = (bounds.control + bounds.parts['round-off']) / 2
    second = fta.reduce(fom, [rod.MU], rtol=0, atol=atol, reductor=first.reductor)
    assert second.converged
    assert second.rom.optimize(rod.MU).bounds.control <= atol


@pytest.mark.parametrize('order', [1, -1])
def test_a_parameter_at_its_floor_does_not_keep_the_others_from_their_tolerance(order):
    system = rod.system(40, GRID).with_(parameters={'mu': 2, 'price': 1})
    fom = fta.OptimalControlModel(system, control_weight='price', target_output=[1, 0.3])
    cheap = [{'mu': mu['mu'], 'price': 0.01} for mu in rod.SPACE.sample_uniformly(2)]
    with pytest.warns(RuntimeWarning, match=r'price: \[1e\+20\].*Rounding is the limit'):
        reduction = fta.reduce(fom, [{'mu': [1, 1], 'price': 1e20}, *cheap][::order], rtol=1e-6, modes=2)
    assert not reduction.converged
    for solution in map(reduction.rom.optimize, cheap):
        assert solution.bounds.control <= 1e-6 * solution.control_norm


def test_a_control_that_is_zero_up_to_the_noise_of_the_basis_converges():
    fom = on_target_without_control()
    reduction = fta.reduce(fom, [rod.MU])
    assert reduction.converged
    assert reduction.rom.optimize(rod.MU).control_norm < 1e-10
    with pytest.warns(RuntimeWarning, match='Rounding is the limit'):
        assert not fta.reduce(fom, [rod.MU], rtol=0, atol=1e-20).converged


@pytest.mark.parametrize(('floor', 'bound', 'zero'), [(1e-9, 1.9e-9, True), (1e-9, 2.1e-9, False), (1e-3, 1e-3, False)])
def test_zero_needs_a_bound_that_is_at_its_floor_and_small(floor, bound, zero):
    fom, mu = small_rod(control_bounds=(None, 0)), Mu(rod.MU)
    solution = fom.optimize(mu, certify=False)
    bounds = fta.ErrorBounds(bound, 0, 0, 0, 0, '', {'round-off': floor})
    assert judge_control(replace(solution, bounds=bounds), fom, mu, 1e-4, 0).met == zero


def test_a_model_that_fails_at_a_training_parameter_gives_way_to_an_earlier_one(monkeypatch):
    fom, training = small_rod(), rod.SPACE.sample_uniformly(5)
    options = {'rtol': 1e-7, 'modes': 1, 'max_steps': 2}
    seen = []
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning):
        break_models(patch, lambda rom, mu: seen.append((rom.order, mu)))
        last = fta.reduce(fom, training, **options).rom.order
    # The search looks at this parameter last, if at all.
    skipped = [mu for order, mu in seen if order == last][:16]
    victim = next(mu for mu in training if mu not in skipped)
    break_models(monkeypatch, lambda rom, mu: rom.order == last and mu == victim)
    with pytest.warns(RuntimeWarning, match='max_steps'):
        reduction = fta.reduce(fom, training, **options)
    best = min(reduction.history[:-1], key=lambda step: step.max_bound / step.tolerance)
    assert reduction.rom.order == best.sizes['RB']
    worst = max(map(reduction.rom.optimize, training), key=lambda s: s.bounds.control / s.control_norm)
    assert f'{worst.bounds.control:.2g}' in reduction.reason


def test_a_first_model_that_fails_gives_way_to_a_smaller_one(monkeypatch):
    break_models(monkeypatch, lambda rom, mu: rom.order > 3)
    fom = small_rod()
    with pytest.warns(RuntimeWarning):
        reduction = fta.reduce(fom, [rod.MU], max_steps=1)
    assert 1 < reduction.rom.order <= 3
    rod.assert_bounds_hold(fom, reduction.rom, reduction.reductor, rod.MU)


def test_a_basis_on_which_the_steps_are_singular_is_refused():
    # The full step matrix is regular, but it vanishes on the first unit vector.
    system = fta.LTVModel([[1, 1], [-1, 0]], [1, 0], [1, 0], time_grid=fta.TimeGrid.uniform(2, 2, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
    reductor = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.eye(2, 1)))
    with pytest.raises(ValueError, match=r'No reduced model.*max_steps.*singular'):
        fta.reduce(fom, reductor=reductor, max_steps=0)


@pytest.mark.parametrize('algorithm', [fta.fta_greedy, fta.combined_greedy])
def test_a_strategy_without_any_working_model_names_the_cause(monkeypatch, algorithm):
    break_models(monkeypatch, lambda rom, mu: True)
    with pytest.raises(ValueError, match=r'No reduced model.*singular'):
        algorithm(small_rod(), [rod.MU], max_steps=1)


@pytest.mark.parametrize('algorithm', [fta.reduce, fta.combined_greedy])
@pytest.mark.usefixtures('too_large_for_lyapunov')
def test_the_exact_gap_solves_once_and_may_overflow(monkeypatch, algorithm):
    fom, solves, certify = without_cheap_bound(), [], fta.OptimalControlModel.certify
    break_models(monkeypatch, lambda rom, mu: solves.append(rom))
    with pytest.warns(RuntimeWarning, match='meets the tolerance by the exact gap'):
        assert len(algorithm(fom).history) == len(solves)

    def overflowing(model, *arguments):
        if model is fom:
            raise ValueError('the states overflow')
        return certify(model, *arguments)

    monkeypatch.setattr(fta.OptimalControlModel, 'certify', overflowing)
    with pytest.warns(RuntimeWarning, match='The bound is inf'):
        assert np.isfinite(algorithm(fom).rom.optimize().cost)


def test_the_search_measures_the_likely_worst_parameters_and_all_at_the_end():
    greedy = Greedy(fta.GalerkinReductor(small_rod()), '', None, False, 5, 100)
    measured = [[]]

    def measure(rom, mu):
        measured[-1].append(mu['k'][0])
        return Measurement(mu['k'][0] / 10 ** (len(measured) - 1), 1.0)

    reduction = greedy.run([Mu(k=k) for k in range(1, 41)], measure, lambda mu, _: measured.append([]) or 1)
    assert reduction.converged
    assert [len(parameters) for parameters in measured] == [40, 16, 40]
    assert measured[1][0] == 40


@pytest.mark.parametrize(
    ('limits', 'vectors'),
    [
        (None, [10, 6, 4, 2]),
        (fta.OutputLimits(upper=9, penalty=1), [15, 9, 6, 3]),
        (fta.OutputLimits(upper=9), [15, 9, 9, 9]),
    ],
    ids=['no limits', 'soft limits', 'hard limits keep spare modes'],
)
def test_fewer_modes_are_added_close_to_the_tolerance(limits, vectors):
    fom, gained = rod.model(200, fta.TimeGrid.uniform(0.5, 30, theta=1), output_limits=limits), []
    training = [rod.MU, {'mu': [0.1, 1.0]}]
    first = fta.reduce(fom, training, rtol=1.0).history[0]
    for excess in (20, 7, 3, 2):
        with warnings.catch_warnings(action='ignore'):
            steps = fta.reduce(fom, training, rtol=0, atol=first.max_bound / excess, max_steps=1).history
        gained.append(steps[1].sizes['RB'] - steps[0].sizes['RB'])
    assert gained == vectors


def test_fresh_samples_are_checked_when_the_training_set_is_at_its_floor():
    greedy = Greedy(fta.GalerkinReductor(small_rod()), '', None, False, 5, 100)
    extended = []

    def measure(rom, mu):
        hopeless = mu['k'][0] == 0
        return Measurement(1.0, 1e-6, 0.9) if hopeless else Measurement(1e-7 if extended else 1e-5, 1e-6)

    reduction = greedy.run([Mu(k=0)], measure, lambda mu, _: extended.append(mu) or 1, lambda: [Mu(k=1)])
    assert extended == [Mu(k=1)]
    assert not reduction.converged


@pytest.mark.parametrize(('cost', 'rtol'), [({}, 1e-13), ({'control_weight': 1e20}, 1e-4)])
def test_the_adaptive_model_answers_in_full_and_stops_learning_at_the_floor(cost, rtol):
    fom = small_rod(**cost)
    model, sizes = fta.AdaptiveControlModel(fom, rtol=rtol), []
    for mu in rod.unseen(6):
        with pytest.warns(RuntimeWarning) as caught:
            control = model.optimize(mu).control
            np.testing.assert_allclose(control, fom.optimize(mu).control, rtol=1e-9)
        assert re.search('Even the full model.*Rounding is the limit', str(caught[0].message))
        sizes.append(model.rom.order)
    assert model.full_solves == 6
    assert len(set(sizes)) == 1


@pytest.mark.parametrize('cost', [{'target_output': 0}, {'control_bounds': (None, 0)}, {'control_weight': 1e40}])
def test_the_adaptive_model_learns_a_control_of_zero(cost):
    model = fta.AdaptiveControlModel(small_rod(**cost))
    assert all(model.optimize(mu).control_norm < 1e-15 for mu in rod.unseen(4) * 2)
    assert model.full_solves <= 4


@pytest.mark.parametrize('has_bound', [True, False])
def test_only_a_finite_bound_calls_for_a_looser_tolerance(has_bound, too_large_for_lyapunov):
    rates = np.arange(1.0, 21)
    A = -np.diag(rates) + (0 if has_bound else 200) * np.eye(20, k=1) * (rates == 2)
    system = fta.LTVModel(A, np.ones(20), 1 / rates, time_grid=fta.TimeGrid.uniform(1, 10, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=0.1, target_output=1)
    for options in ({'rtol': 1e-9, 'modes': 1, 'max_size': 2}, {'rtol': 1e-14}):
        with pytest.warns(RuntimeWarning, match='did not converge'):
            reason = fta.reduce(fom, **options).reason
        assert ('oosen the tolerance' in reason, 'has no bound' in reason) == (has_bound, not has_bound)
