"""The reductors in pyMOR's greedy search and error analysis, and the models with its caching, pickling and `with_`."""

import pickle
from unittest import mock

import numpy as np
import pymor.core.pickle
import pytest
from pymor.algorithms.error import reduction_error_analysis
from pymor.algorithms.greedy import rb_greedy
from pymor.core import cache
from pymor.core.exceptions import ExtensionError
from support import rod

import pymor_fta as fta

GRID = fta.TimeGrid.uniform(0.5, 6)
TRAINING = rod.SPACE.sample_uniformly(2)
OTHER_MU = {'mu': [3.0, 0.5]}
REDUCTORS = [fta.GalerkinReductor, fta.LTVReductor, fta.FTAReductor, fta.TwoStageReductor]
SWEEPING_REDUCTORS = [fta.GalerkinReductor, fta.TwoStageReductor]


def full_model(kind, n=20, theta=None):
    grid = GRID.with_(theta=theta)
    # pyMOR's algorithms give no input, so a system needs data of its own to move.
    return rod.system(n, grid, initial_data=np.linspace(1, 0, n)) if kind is fta.LTVReductor else rod.model(n, grid)


def errors(fom, reductor, rom, mu):
    return fom.state_norm(fom.solve(mu) - reductor.reconstruct(rom.solve(mu)))


# Greedy search


@pytest.mark.slow
@pytest.mark.parametrize('estimator', [True, False], ids=['estimator', 'true error'])
@pytest.mark.parametrize('extension', [None, {'method': 'pod', 'pod_modes': 3}], ids=['default', 'pod'])
@pytest.mark.parametrize('kind', REDUCTORS)
@pytest.mark.parametrize('theta', [1, 'exact'])
def test_rb_greedy_converges(theta, kind, extension, estimator):
    fom = full_model(kind, theta=theta)
    reductor = kind(fom)
    options = {} if estimator else {'use_error_estimator': False, 'error_norm': fom.state_norm}
    result = rb_greedy(fom, reductor, TRAINING, atol=1e-4, extension_params=extension, **options)
    rom = result['rom']
    assert result['max_errs'][-1] <= 1e-4 < 1e-2 * result['max_errs'][0]
    assert all(errors(fom, reductor, rom, mu).max() <= 1e-4 for mu in TRAINING)
    assert (errors(fom, reductor, rom, rod.MU) <= rom.estimate_error(rod.MU)).all()
    assert rom.estimate_error(rod.MU).max() < 0.1 * result['max_errs'][0]


@pytest.mark.parametrize('kind', REDUCTORS)
def test_rb_greedy_without_a_tolerance_ends_when_nothing_is_new(kind):
    fom = full_model(kind, 10)
    result = rb_greedy(fom, kind(fom), TRAINING)
    assert result['max_errs'][-1] < 1e-8 * result['max_errs'][0]


@pytest.mark.parametrize('kind', SWEEPING_REDUCTORS)
def test_rb_greedy_converges_on_cached_solutions(kind, region):
    fom = full_model(kind)
    fom.enable_caching(region)
    result = rb_greedy(fom, kind(fom), TRAINING, use_error_estimator=False, atol=1e-4)
    assert result['max_errs'][-1] <= 1e-4


@pytest.mark.parametrize('kind', SWEEPING_REDUCTORS)
def test_rb_greedy_adds_as_many_modes_as_it_is_told(kind):
    fom, sizes = full_model(kind), []
    for modes in (1, 3):
        reductor = kind(fom)
        rom = rb_greedy(
            fom, reductor, TRAINING, max_extensions=1, extension_params={'method': 'pod', 'pod_modes': modes}
        )['rom']
        sizes.append(rom.system.order)
    # One Galerkin basis takes the modes of both sweeps.
    assert sizes[1] - sizes[0] == (4 if kind is fta.GalerkinReductor else 2)


@pytest.mark.parametrize('kind', SWEEPING_REDUCTORS)
def test_outside_a_greedy_search_a_solution_is_one_vector(kind):
    fom = full_model(kind)
    reductor = kind(fom)
    reductor.extend_basis(fom.solve(rod.MU))
    assert sum(map(len, reductor.bases.values())) == 1
    with pytest.raises(ExtensionError):
        reductor.extend_basis(fom.solve(rod.MU))


def test_rb_greedy_takes_the_input_of_a_system_from_the_training_set():
    system = rod.system(20, GRID)
    reductor, training = fta.LTVReductor(system), [mu.with_(input=[1.0]) for mu in TRAINING]
    rom = rb_greedy(system, reductor, training, atol=1e-3, extension_params={'pod_modes': 4})['rom']
    assert all(0 < errors(system, reductor, rom, mu).max() <= 1e-3 for mu in training)


@pytest.mark.slow
@pytest.mark.parametrize('kind', REDUCTORS)
@pytest.mark.parametrize(('theta', 'fall'), [(1, 0.1), ('exact', 0.2)])  # Exact steps need larger bases.
def test_error_analysis_shows_falling_errors_below_their_estimates(theta, fall, kind):
    fom, training = full_model(kind, theta=theta), rod.SPACE.sample_uniformly(3)
    if kind is fta.TwoStageReductor:
        # pyMOR cuts all bases to the size of 'fta', which cannot exceed the number of outputs.
        fom = fom.with_(system=fom.system.with_(C=np.eye(fom.order)), target_output=1, terminal_weight=0.01)
    reductor = kind(fom)
    rom = rb_greedy(fom, reductor, training, max_extensions=14, extension_params={'method': 'pod'})['rom']
    # Of a trajectory's norms pyMOR would take the first.
    norms = {'error_norms': [lambda U: fom.state_norm(U).max()], 'error_norm_names': ['state']}
    result = reduction_error_analysis(rom, fom, reductor, rod.unseen(2), basis_sizes=3, **norms)
    found, estimates = result['errors'][:, 0], result['error_estimates']
    assert (found <= estimates).all()
    assert np.isfinite(estimates).all()
    assert (found[:, -1] < fall * found[:, 0]).all()


# Models


def reduced(kind, **options):
    reductor = kind(full_model(kind, 12), **options)
    return reductor.adapt(TRAINING[0])


def adaptive():
    model = fta.AdaptiveControlModel(rod.model(12, GRID), rtol=1e-6, reference=rod.SPACE)
    model.solve(rod.MU)
    return model


MODELS = {
    'system': lambda: full_model(fta.LTVReductor, 12),
    'full': lambda: rod.model(12, GRID),
    'adaptive': adaptive,
    'reduced system': lambda: reduced(fta.LTVReductor),
    'galerkin': lambda: reduced(fta.GalerkinReductor),
    'fta': lambda: reduced(fta.FTAReductor),
    'two-stage': lambda: reduced(fta.TwoStageReductor),
    'two-stage gramian': lambda: reduced(fta.TwoStageReductor, estimator='gramian'),
}


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]()


@pytest.fixture(params=['memory', 'disk'])
def region(request, tmp_path, monkeypatch):
    # pyMOR's default regions would clear the user's own cache on disk.
    disk = request.param == 'disk'
    store = cache.DiskRegion(str(tmp_path), 2**24, persistent=False) if disk else cache.MemoryRegion(100)
    monkeypatch.setitem(cache.cache_regions, request.param, store)
    return request.param


def count_solves(monkeypatch, model):
    calls, compute = [], type(model)._compute
    monkeypatch.setattr(type(model), '_compute', lambda *args, **kwargs: calls.append(1) or compute(*args, **kwargs))
    return calls


def answers(model, mu=rod.MU, **options):
    """All that the model computes, as one array."""
    estimated = type(model) is not fta.LTVModel
    data = model.compute(
        solution=True, output=True, solution_error_estimate=estimated, output_error_estimate=estimated, mu=mu, **options
    )
    data['solution'] = data['solution'].to_numpy()
    return np.concatenate([data[name].ravel() for name in sorted(data)])


def assert_same_answers(first, second):
    np.testing.assert_allclose(answers(first), answers(second), rtol=1e-9, atol=1e-13)


def test_a_cached_call_does_not_solve_again(model, region, monkeypatch):
    model.enable_caching(region)
    first = answers(model)
    solves = count_solves(monkeypatch, model)
    for mu in (rod.MU, [3, 0.4], model.parameters.parse(rod.MU)):
        np.testing.assert_array_equal(answers(model, mu), first)
    model.solve(rod.MU).scal(2)
    np.testing.assert_array_equal(answers(model), first)
    assert not solves
    assert not np.allclose(answers(model, OTHER_MU), first)
    assert solves


@pytest.mark.parametrize('model', ['system', 'reduced system'], indirect=True)
def test_the_cache_tells_inputs_apart(model, region, monkeypatch):
    inputs = [None, 1, 'sin(t[0])', 'cos(t[0])', np.arange(GRID.steps)[None]]
    expected = [answers(model, input=input) for input in inputs]
    assert len({values.tobytes() for values in expected}) == len(inputs)
    model.enable_caching(region)
    solves = count_solves(monkeypatch, model)
    for cached in (False, True):
        for input, values in zip(inputs, expected, strict=True):
            solves.clear()
            np.testing.assert_array_equal(answers(model, input=input), values)
            assert bool(solves) != cached


@pytest.mark.parametrize('module', [pickle, pymor.core.pickle], ids=['pickle', 'pymor'])
def test_a_model_that_has_answered_survives_pickling(model, module):
    answers(model)
    copy = module.loads(module.dumps(model))
    assert type(copy) is type(model)
    assert_same_answers(copy, model)


def test_a_pickled_solution_leaves_its_model_behind():
    fom = rod.model(12, GRID)
    packed = pickle.dumps(solution := fom.solve(rod.MU))
    assert b'OptimalControlModel' not in packed
    np.testing.assert_array_equal(pickle.loads(packed).to_numpy(), solution.to_numpy())


def test_with_makes_an_equal_model(model):
    copy = model.with_(name='copy')
    assert type(copy) is type(model)
    assert copy.name == 'copy' != model.name
    assert_same_answers(copy, model)


@pytest.mark.parametrize('model', ['full', 'galerkin', 'fta', 'two-stage', 'two-stage gramian'], indirect=True)
def test_a_changed_copy_does_not_answer_from_the_cache_of_its_original(model, region):
    model.enable_caching(region)
    model.output(rod.MU)
    copy = model.with_(control_weight=1)
    copy.enable_caching(region)
    output, bound = copy.output(rod.MU, return_error_estimate=True)
    error = np.linalg.norm(output - rod.model(12, GRID, control_weight=1).output(rod.MU))
    assert error <= bound[0] < np.inf
    assert not np.allclose(output, model.output(rod.MU), rtol=0.1)


def test_with_changes_a_system_but_not_under_an_estimator():
    system = rod.system(12, GRID)
    np.testing.assert_allclose(system.with_(B=2 * system.B).output(rod.MU, input=1), system.output(rod.MU, input=2))
    rom = reduced(fta.LTVReductor)
    with pytest.raises(ValueError, match='would not hold with another B'):
        rom.with_(B=2 * rom.B)


def test_an_adaptive_copy_keeps_what_was_learnt_unless_its_full_model_changes():
    model = adaptive()
    looser = model.with_(rtol=1e-3)
    looser.solve(rod.MU)
    assert (model.full_solves, looser.full_solves) == (1, 0)
    fom = model.fom.with_(control_weight=1)
    np.testing.assert_allclose(model.with_(fom=fom).output(rod.MU), fom.output(rod.MU), rtol=1e-5)


def test_pymor_refuses_conditions_before_it_calls_a_model_that_is_not_stationary():
    """So no message of ours can take the place of its assertion."""
    rom, fom, reductor = (mock.NonCallableMock(spec=[]) for _ in range(3))
    with pytest.raises(AssertionError):
        reduction_error_analysis(rom, fom, reductor, test_mus=[None], condition=True)
