import pickle

import numpy as np
import pytest
from pymor.core.exceptions import ExtensionError
from pymor.parameters.base import ParameterSpace
from support import rod
from support.internals import address, training_set

import pymor_fta as fta


@pytest.fixture(scope='module')
def reduction():
    return fta.reduce(rod.model(), rod.SPACE, rtol=1e-5)


@pytest.mark.slow
def test_the_tolerance_holds_on_unseen_parameters(reduction):
    assert reduction.converged
    assert reduction.rom.order < 50
    for mu in rod.unseen(10):
        assert rod.assert_bounds_hold(reduction.reductor.fom, reduction.rom, reduction.reductor, mu)[1] < 2e-5


def test_the_history_records_each_step(reduction):
    sizes = [step.sizes['RB'] for step in reduction.history]
    assert sizes == sorted(set(sizes))
    assert sizes[-1] == reduction.rom.order
    assert [step.max_bound <= step.tolerance for step in reduction.history] == [False] * (len(sizes) - 1) + [True]
    last = reduction.history[-1]
    assert last.max_bound == reduction.rom.optimize(last.mu).bounds.control


def test_the_reduced_model_does_not_grow_with_the_full_one():
    sizes = [len(pickle.dumps(fta.reduce(rod.model(n), [rod.MU], rtol=0.1).reductor.reduce(8))) for n in (200, 2000)]
    assert sizes[1] < 1.2 * sizes[0]


def test_a_space_is_sampled_in_its_scale_with_its_corners():
    points, fresh = training_set(rod.SPACE.parameters, rod.SPACE)
    values = np.array([mu['mu'] for mu in points + fresh()])
    assert {(0.2, 0.2), (0.2, 5), (5, 0.2), (5, 5)} <= set(map(tuple, values))
    assert 0.7 < np.median(values) < 1.4
    plain = ParameterSpace(rod.SPACE.parameters, 0.2, 5, constraints=lambda mu: mu['mu'][0] >= mu['mu'][1])
    points, fresh = training_set(plain.parameters, plain)
    values = np.array([mu['mu'] for mu in points + fresh()])
    assert (values[:, 0] >= values[:, 1]).all()
    assert 2.2 < np.median(values) < 3


@pytest.mark.slow
def test_fresh_samples_that_fail_keep_the_search_going(monkeypatch):
    monkeypatch.setattr(
        address('covering_points', beside='training_set'), lambda space, rng: [space.parameters.parse([1, 1])]
    )
    fom = rod.model()
    validated, trained = (fta.reduce(fom, training, rtol=1e-4) for training in (rod.SPACE, [[1, 1]]))
    assert validated.converged
    assert validated.rom.order > trained.rom.order


def test_a_stalled_reduction_warns_and_can_be_resumed():
    fom, training = rod.model(), rod.SPACE.sample_uniformly(3)
    with pytest.warns(RuntimeWarning, match='max_steps'):
        first = fta.reduce(fom, training, rtol=1e-6, modes=1, max_steps=1)
    assert not first.converged
    rod.assert_bounds_hold(fom, first.rom, first.reductor, rod.MU)
    kept = first.reductor.bases['RB'].to_numpy().copy()
    second = fta.reduce(fom, training, rtol=1e-6, reductor=first.reductor)
    assert second.converged
    assert np.array_equal(second.reductor.bases['RB'].to_numpy()[:, : kept.shape[1]], kept)
    rod.assert_bounds_hold(fom, first.rom, second.reductor, rod.MU)


@pytest.mark.parametrize('victim', ['Span._project_out', 'DominantModes.result'])
def test_an_interrupt_loses_no_finished_work(monkeypatch, victim):
    from pkgutil import resolve_name

    target = f'{address(victim.split(".")[0])}.{victim.split(".")[1]}'
    original, calls = resolve_name(target), []

    def interrupted(*args):
        calls.append(1)
        if len(calls) == (50 if 'Span' in victim else 5):
            raise KeyboardInterrupt
        return original(*args)

    monkeypatch.setattr(target, interrupted)
    fom, training = rod.model(), rod.SPACE.sample_uniformly(3)
    with pytest.raises(KeyboardInterrupt) as caught:
        fta.reduce(fom, training, rtol=1e-7, modes=1)
    reductor = caught.value.reductor
    assert len(reductor.bases['RB']) >= 6
    resumed = fta.reduce(fom, training, rtol=1e-7, reductor=reductor)
    assert resumed.converged
    rod.assert_bounds_hold(fom, resumed.rom, reductor, rod.MU)


def test_a_tolerance_below_rounding_stops_at_the_floor_and_has_not_converged():
    with pytest.warns(RuntimeWarning, match='Rounding is the limit'):
        reduction = fta.reduce(rod.model(), [rod.MU], rtol=0)
    bounds = reduction.rom.optimize(rod.MU).bounds
    assert not reduction.converged
    assert reduction.history[-1].tolerance == 0
    assert bounds.control <= 2 * bounds.parts['round-off'] < 1e-8


def test_a_zero_optimal_control_converges():
    for cost in ({'target_output': 0}, {'control_bounds': (None, 0)}, {'target_output': None}):
        reduction = fta.reduce(rod.model(**cost), [rod.MU])
        assert reduction.converged
        assert np.abs(reduction.rom.optimize(rod.MU).control).max() < 1e-9


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        ({'training': None}, 'training must be'),
        ({'training': []}, 'training is empty'),
        ({'training': rod.MU}, 'training must be'),
        ({'training': [[1]]}, 'training: mu has 1'),
        ({'rtol': -1}, 'rtol'),
        ({'atol': np.nan}, 'atol'),
        ({'pool': 2}, 'pool'),
        ({'coercivity': -1}, 'coercivity'),
        ({'fom': rod.model(5, adjoint='continuous')}, 'continuous'),
        ({'fom': rod.system(5)}, 'OptimalControlModel'),
        ({'reductor': fta.GalerkinReductor(rod.model(5))}, 'reductor'),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fta.reduce(**{'fom': rod.model(5), 'training': [rod.MU]} | options)


def test_progress_is_quiet_in_a_pipe_and_shows_on_request(capsys):
    fta.reduce(rod.model(10), [rod.MU])
    assert capsys.readouterr() == ('', '')
    fta.reduce(rod.model(10), [rod.MU], progress=True)
    captured = capsys.readouterr()
    assert not captured.out
    assert 'bound' in captured.err


def test_sub_bases_and_replaced_bases_keep_true_bounds(reduction):
    fom = reduction.reductor.fom
    reductor = fta.GalerkinReductor(fom, reduction.reductor.bases['RB'])
    for size in (0, 1, 12):
        rod.assert_bounds_hold(fom, reductor.reduce(size), reductor, rod.MU)
    with pytest.raises(ExtensionError):
        reductor.extend_basis(reductor.bases['RB'][:3])
    with pytest.raises(ValueError, match='dims'):
        reductor.reduce(1000)
    reductor.bases['RB'] = reductor.bases['RB'][[9, 3, 0, 1, 5, 6, 2, 11, 13, 14, 15, 16]].copy()
    rod.assert_bounds_hold(fom, reductor.reduce(12), reductor, rod.MU)


@pytest.mark.parametrize('cost', [{}, {'tracking': fta.Tracking('t', 4), 'control_bounds': (0, 6)}])
def test_the_adaptive_model_learns_and_meets_the_tolerance(cost):
    fom = rod.model(**cost)
    model = fta.AdaptiveControlModel(fom, rtol=1e-4)
    for mu in rod.unseen(40):
        found, exact = model.optimize(mu), fom.optimize(mu)
        assert fom.control_norm(found.control - exact.control, mu) <= found.bounds.control <= 1e-4 * found.control_norm
        error = (found.final_time_adjoint - exact.final_time_adjoint).norm(fom.system.product)[0]
        assert error <= found.bounds.final_time_adjoint
    assert 1 <= model.full_solves <= 8
    assert model.optimize(mu, certify=False).bounds is None
    assert model.output(mu).shape == (2, 1)


def test_a_given_coercivity_that_is_false_gives_no_bound():
    rom = fta.reduce(rod.model(), [rod.MU], coercivity=0.9).rom
    assert rom.optimize(rod.MU).bounds.control < 1e-4
    assert rom.optimize([3, -0.01]).bounds.control == np.inf
    assert 'given coercivity' in rom.optimize([3, 0.1]).bounds.method


def test_a_reductor_takes_a_space_as_its_reference():
    fom = rod.model(20)
    reductor = fta.GalerkinReductor(fom, fom.solve(rod.MU), reference=rod.SPACE, product=rod.matrices(20)[0].toarray())
    rod.assert_bounds_hold(fom, reductor.reduce(), reductor, rod.MU)
    with pytest.raises(ValueError, match='another product'):
        fta.reduce(fom, rod.SPACE, reductor=reductor, product=np.eye(20))


@pytest.mark.usefixtures('too_large_for_lyapunov')
def test_the_adaptive_model_answers_by_full_solves_where_there_is_no_bound():
    system = fta.LTVModel([[-1, 500], [0, -1]], [0, 1], [1, 0], time_grid=fta.TimeGrid.uniform(1, 5, theta=1))
    model = fta.AdaptiveControlModel(fta.OptimalControlModel(system, control_weight=1, target_output=1))
    assert all(model.optimize().bounds.control < 1e-8 for _ in range(3))
    assert model.full_solves == 3


@pytest.mark.slow
def test_the_adaptive_model_needs_few_full_solves_on_the_cookie_problem():
    problem = fta.problems.cookie()
    model = fta.AdaptiveControlModel(problem.fom, rtol=1e-4)
    for mu in rod.unseen(1000, problem.parameter_space):
        solution = model.optimize(mu)
        assert solution.bounds.control <= 1e-4 * solution.control_norm
    assert model.full_solves <= 25
