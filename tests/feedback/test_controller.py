"""Each window of a `Controller` against a full model that is posed for just that window."""

import functools
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import rod
from support.plate import MU, plate

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')

DATA = Path(__file__).parents[1] / 'data'
SIDE, STEPS, HORIZON = 7, 12, 5
UPPER = np.linspace(1.3, 1.9, STEPS)
COSTS = {
    'bounds': {},
    'hard': {'limit': UPPER, 'target_output': 1},
    'soft and rates': {'limit': 1.0, 'penalty': 5, 'rate_limits': (-8, 8), 'rate_weight': 1e-4},
    'varying': {'conductivity': 'k * (1 + sin(4 * t) / 2)', 'tracking': fta.Tracking('1 + t / 4')},
}


@functools.cache
def built(cost):
    fom = plate(SIDE, STEPS, **COSTS[cost])
    return fom, fta.reduce(fom, [MU], rtol=1e-5)


def model_of(kind, cost, folder):
    fom, reduction = built(cost)
    if kind == 'loaded':
        fta.save_rom(reduction.rom, folder / 'plate.rom', reductor=reduction.reductor)
        return fta.load_rom(folder / 'plate.rom')
    return {'full': fom, 'reduction': reduction, 'adaptive': fta.AdaptiveControlModel(fom)}[kind]


def warm_state(fom, step=3):
    return fom.system.solve(MU, input=[1, 0.5])[step].to_numpy()[:, 0]


def posed_window(cost, state, step, target=None, previous=None):
    options = dict(COSTS[cost], previous_control=previous)
    if cost == 'hard':
        options['limit'] = UPPER[np.minimum(np.arange(step, step + HORIZON), STEPS - 1)]
    fom = plate(SIDE, HORIZON, **options)
    grid = fta.TimeGrid(0.05 * np.arange(step, step + HORIZON + 1), theta=1)
    tracking = fom.tracking if target is None else fta.Tracking(target)
    system = fom.system.with_(time_grid=grid, initial_data=state)
    return fom.with_(system=system, tracking=tracking, output_limits=fom.output_limits)


def assert_solves(solution, fom, most):
    exact, bounds = fom.optimize(MU), solution.bounds
    assert fom.control_norm(solution.control - exact.control, MU) <= bounds.control + exact.bounds.control
    assert abs(solution.cost - exact.cost) <= bounds.cost + exact.bounds.cost
    assert bounds.control <= most * solution.control_norm
    np.testing.assert_allclose(solution.times, exact.times)
    np.testing.assert_allclose(solution.outputs, exact.outputs, atol=10 * most)


@pytest.mark.parametrize('kind', ['full', 'reduction', 'loaded', 'adaptive'])
@pytest.mark.parametrize('cost', COSTS)
def test_windows_within_and_past_the_grid(kind, cost, tmp_path):
    controller, state = fta.Controller(model_of(kind, cost, tmp_path), MU, horizon=HORIZON), warm_state(built(cost)[0])
    path = np.linspace([0.9, 1.1], [1.2, 0.8], HORIZON).T
    for step, target, previous in [(0, None, None), (9, 1.1, [1, 0.5]), (3, path, 0), (400, [0.9, 1], 0.7)]:
        solution = controller.solve(state, step=step, target=target, previous_control=previous)
        assert_solves(solution, posed_window(cost, state, step, target, previous), 2e-2 if cost == 'hard' else 1e-3)
    solution = controller.solve(step=2, previous_control=0.5)
    assert_solves(solution, posed_window(cost, None, 2, previous=0.5), 2e-2 if cost == 'hard' else 1e-3)


@pytest.mark.parametrize('cost', COSTS)
def test_the_default_window_is_the_models_own_problem(cost):
    for model in (built(cost)[0], built(cost)[1].rom):
        found, own = fta.Controller(model, MU).solve(), model.optimize(MU)
        assert model.control_norm(found.control - own.control, MU) <= found.bounds.control + own.bounds.control < 1e-3


def test_what_the_basis_misses_enters_the_bound():
    fom = plate(SIDE, STEPS)
    controller = fta.Controller(fta.reduce(fom, [MU], rtol=0.1, modes=2), MU, horizon=HORIZON)
    warm, noise = warm_state(fom), np.random.default_rng(0).standard_normal(SIDE**2)
    near, far = controller.project(warm), controller.project(warm + noise)
    basis = controller.model.full_states.vectors
    rest = fom.system.solution_space.from_numpy((warm + noise - basis @ far.coefficients)[:, None])
    assert far.missed == pytest.approx(rest.norm(fom.system.E)[0], rel=1e-9)
    assert controller.solve(far).bounds.parts['primal'] > 3 * controller.solve(near).bounds.parts['primal']
    assert_solves(controller.solve(far), posed_window('bounds', warm + noise, 0), 1)


def test_a_state_is_an_array_a_vector_array_or_a_projection():
    fom, reduction = built('bounds')
    for model in (fom, reduction):
        controller, state = fta.Controller(model, MU, horizon=HORIZON), warm_state(fom)
        forms = [list(state), state[:, None], fom.solution_space.from_numpy(state[:, None]), controller.project(state)]
        for form in forms:
            np.testing.assert_allclose(controller.solve(form).control, controller.solve(state).control, atol=1e-12)


def test_windows_share_their_preparation_unless_time_matters(monkeypatch):
    models, prepared = {cost: built(cost)[1].rom for cost in ('hard', 'varying')}, []
    original = type(models['hard']).reduced_program
    monkeypatch.setattr(type(models['hard']), 'reduced_program', lambda *a: prepared.append(1) or original(*a))
    for cost, expected in (('hard', 1), ('varying', 3)):
        controller = fta.Controller(models[cost], MU, horizon=HORIZON)
        for step in (0, 1, 1, 50):
            controller.solve(step=step, target=1.05)
        assert len(prepared) == expected
        prepared.clear()


def test_a_forcing_that_the_basis_does_not_see_still_depends_on_time():
    options = {'time_grid': fta.TimeGrid.uniform(1, 4, theta=1), 'forcing': [('t^4', [0, 1.0])]}
    system = fta.LTVModel([[-2, 1], [1, -2]], [1, 0], [1, 1], **options)
    fom = fta.OptimalControlModel(system, control_weight=0.1, tracking=fta.Tracking(1))
    rom = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.eye(2, 1))).reduce()
    reduced, exact = (fta.Controller(model, horizon=2).solve(step=12) for model in (rom, fom))
    assert 1 < np.sqrt(0.025) * np.linalg.norm(reduced.control - exact.control) <= reduced.bounds.control


def test_a_graded_grid_and_a_path_that_ends_with_it():
    grid = fta.TimeGrid.graded(0.5, 6, theta=0.6)
    fom = rod.model(12, grid, tracking=fta.Tracking('sqrt(0.55 - t)'))
    points = np.append(grid.points[4:], 0.5 + grid.widths[-1] * np.arange(1, 3))
    exact = fom.with_(time_grid=fta.TimeGrid(points, 0.6)).optimize(rod.MU)
    for model in (fom, fta.reduce(fom, [rod.MU], rtol=1e-8)):
        controller = fta.Controller(model, rod.MU, horizon=4)
        np.testing.assert_allclose(controller.solve(step=4).control, exact.control, rtol=1e-6)
        with pytest.raises(ValueError, match='not a finite real number'):
            controller.solve(step=40)


def test_a_reduced_step_touches_nothing_of_the_full_size():
    fom = plate(15, STEPS, limit=1.5)
    rom = pickle.loads(pickle.dumps(fta.reduce(fom, [MU], rtol=1e-2).rom))
    controller = fta.Controller(rom, MU, horizon=HORIZON)
    assert rom.full_states is None
    assert controller.solve(step=3).bounds.control < 0.1
    with pytest.raises(ValueError, match=r'no basis.*save_rom'):
        controller.solve(warm_state(fom))


def test_an_adaptive_model_trains_for_other_starts_and_targets():
    fom = plate(13, STEPS)
    reduction = fta.reduce(fom, [MU], rtol=1e-3)
    start = np.cos(np.arange(13**2))

    def relative_bound(model):
        solution = fta.Controller(model, MU, horizon=HORIZON).solve(start, target=[0.2, 1.5])
        return solution.bounds.control / solution.control_norm

    adaptive, before = fta.AdaptiveControlModel(fom, rtol=1e-6, reductor=reduction.reductor), relative_bound(reduction)
    assert relative_bound(adaptive) < 1e-6 < 1e-3 * before
    assert relative_bound(adaptive.rom) < 1e-6
    assert relative_bound(adaptive) < 1e-6
    assert adaptive.full_solves == 1


def test_dirichlet_values_that_the_basis_cannot_hold():
    A, mass = -np.diag([1.0, 2, 3]) + np.eye(3, k=-1), np.diag([0.0, 1, 1])
    system = fta.LTVModel(A, [0, 1, 0], [0, 0, 1], mass, time_grid=fta.TimeGrid.uniform(1, 4, 0.6), product=1)
    fom = fta.OptimalControlModel(system, control_weight=0.1, tracking=fta.Tracking(1))
    with pytest.raises(ValueError, match='row 0 is a Dirichlet row'):
        fta.Controller(fta.reduce(fom)).solve([1, 0, 0])
    learner = fta.AdaptiveControlModel(fom)
    adaptive, full = (fta.Controller(model).solve([1, 0, 0]) for model in (learner, fom))
    np.testing.assert_allclose(adaptive.control, full.control)
    assert learner.full_solves == 1


@pytest.mark.parametrize('kind', ['full', 'reduction', 'adaptive'])
def test_bad_input_is_refused_and_the_controller_stays_usable(kind):
    controller, state = fta.Controller(model_of(kind, 'hard', None), MU, horizon=HORIZON), warm_state(built('hard')[0])
    before = controller.solve(state, step=1)
    for arguments, message in [
        ({'state': state * np.nan}, 'state.*finite'),
        ({'state': state[1:]}, 'state must have the dimension 49'),
        ({'state': np.ones((49, 2))}, 'state must be one vector'),
        ({'state': 'hot'}, 'state'),
        ({'state': 50 + state}, 'cannot be met.*output 0.*step 0'),
        ({'state': 50 + state, 'step': 7}, 'step 7'),
        ({'target': np.nan}, 'target.*finite'),
        ({'target': [1, 2, 3]}, r'target must have the shape \(outputs, steps\) = \(2, 5\)'),
        ({'step': -1}, 'step must be a whole number'),
        ({'step': 1.5}, 'step must be a whole number'),
        ({'step': 10**30}, 'step must be a whole number from 0 to 1000000000000,'),
        ({'previous_control': [1, 2, 3]}, 'previous_control must be a number or 2'),
        ({'previous_control': np.inf}, 'previous_control.*finite'),
    ]:
        with pytest.raises(ValueError, match=message):
            controller.solve(**arguments)
    after = controller.solve(state, step=1)
    assert 0.1 * np.linalg.norm(after.control - before.control) <= after.bounds.control + before.bounds.control


def test_a_state_of_another_basis_is_refused():
    fom, reduction = built('bounds')
    projected = fta.Controller(built('hard')[1], MU).project(warm_state(fom))
    with pytest.raises(ValueError, match='another basis'):
        fta.Controller(reduction, MU).solve(projected)
    with pytest.raises(ValueError, match='needs a full one'):
        fta.Controller(fom, MU).solve(projected)


def test_a_state_of_the_negated_basis_is_refused():
    """The two reduced models have the same E."""
    fom, reduction = built('bounds')
    basis = reduction.reductor.bases['RB']
    first, second = (fta.Controller(fta.GalerkinReductor(fom, sign * basis).reduce(), MU) for sign in (1, -1))
    with pytest.raises(ValueError, match='another basis'):
        second.solve(first.project(warm_state(fom)))


def test_a_basis_that_changes_in_place_misleads_no_older_model():
    fom, reduction = built('bounds')
    reductor, state = fta.GalerkinReductor(fom, reduction.reductor.bases['RB']), warm_state(fom)
    early, late = (fta.Controller(reductor.reduce(), MU, horizon=HORIZON) for _ in range(2))
    early.project(state)
    reductor.bases['RB'].scal(2)
    assert_solves(early.solve(state), posed_window('bounds', state, 0), 1e-2)
    with pytest.raises(ValueError, match='changed in place'):
        late.solve(state)


def test_a_small_dirichlet_value_is_not_lost_beside_large_states():
    A, B = np.array([[-1.0, 0, 0], [0, -2, 1], [0, 0, -1e-3]]), np.array([[1, 0], [0, 1e-6], [0, 0]])
    system = fta.LTVModel(
        A, B, np.array([[0, 1e6, 0]]), time_grid=fta.TimeGrid.uniform(1, 5, theta=1), dirichlet_rows=[2]
    )
    fom = fta.OptimalControlModel(system, control_weight=1e-2, tracking=fta.Tracking(2))
    rom = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.eye(3, 2))).reduce()
    with pytest.raises(ValueError, match='row 2 is a Dirichlet row'):
        fta.Controller(rom).solve([1e7, 0, 5e-6])


def test_dirichlet_values_that_stray_from_their_lift_enter_the_bound():
    """The first state dwarfs the two boundary values, of which the model knows only equal ones."""
    A, B = np.diag([-1, -2, -1e-3, -1e-3]), np.eye(4, 2)
    A[1, 2:] = 1, -1
    grid, start = fta.TimeGrid.uniform(1, 5, theta=1), np.array([0, 0, 1.0, 1])
    system = fta.LTVModel(A, B, np.eye(1, 4, 1), time_grid=grid, initial_data=start, dirichlet_rows=[2, 3])
    fom = fta.OptimalControlModel(system, control_weight=1e-2, tracking=fta.Tracking(2))
    rom = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.eye(4, 2))).reduce()
    reduced, full = (fta.Controller(model).solve(start + np.array([1e9, 0, 1e-4, 0])) for model in (rom, fom))
    assert 1e-6 < fom.control_norm(reduced.control - full.control) <= reduced.bounds.control < 1


def test_an_adaptive_model_with_compressed_outputs_leaves_a_new_target_to_the_full_one():
    system = rod.system(70).with_(C=np.eye(70))
    fom = fta.OptimalControlModel(system, control_weight=0.01, tracking=fta.Tracking(1))
    models = fta.AdaptiveControlModel(fom, reductor=fta.reduce(fom, [rod.MU], rtol=1e-2).reductor), fom
    adaptive, full = (fta.Controller(model, rod.MU, horizon=3).solve(target=2) for model in models)
    np.testing.assert_allclose(adaptive.control, full.control)
    assert models[0].full_solves == 1


def test_a_warning_points_at_the_caller():
    controller = fta.Controller(fta.AdaptiveControlModel(rod.model(10), rtol=1e-20), rod.MU, horizon=3)
    with pytest.warns(RuntimeWarning, match='Even the full model') as caught:
        controller.solve()
    assert caught[0].filename == __file__


@pytest.mark.parametrize('route', ['full', 'reduced', 'optimize'])
def test_a_state_whose_square_underflows_has_a_true_bound(route):
    system = fta.LTVModel(-np.arange(1.0, 7), np.ones(6), np.ones(6), time_grid=fta.TimeGrid.uniform(1, 5, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=0.1, tracking=fta.Tracking(0))
    exact, tiny = fta.Controller(fom).solve(np.ones(6)).control, 1e-170
    if route == 'optimize':
        fom = fom.with_(system=system.with_(initial_data=tiny))
    rom = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.eye(6, 2))).reduce()
    with warnings.catch_warnings(action='ignore'):
        controller = fta.Controller(fom if route == 'full' else rom)
        solution = rom.optimize() if route == 'optimize' else controller.solve(np.full(6, tiny))
    assert fom.control_norm(solution.control / tiny - exact) < solution.bounds.control / tiny < np.inf


def test_models_that_cannot_serve():
    fom = rod.model(12)
    for model, options, message in [
        (fom.system, {}, 'model must be an OptimalControlModel'),
        (fom, {'horizon': 0}, 'horizon must be a whole number'),
        (fom, {'horizon': 10**9}, 'horizon must be a whole number from 1 to 1000000,'),
        (fta.reduce(fom, [rod.MU]), {'horizon': 10**5}, 'dense program'),
        (fom.with_(adjoint='continuous'), {}, "adjoint='discrete'"),
        (fta.fta_greedy(fom, [rod.MU]), {}, 'Use reduce'),
        (fta.combined_greedy(fom, [rod.MU]), {}, 'Use reduce'),
    ]:
        with pytest.raises(ValueError, match=message):
            fta.Controller(model, rod.MU, **options)
    with pytest.raises(ValueError, match='no Tracking cost'):
        fta.Controller(fom, rod.MU).solve(target=1)
    with pytest.raises(ValueError, match="'mu' is missing"):
        fta.Controller(fom)


def test_older_files_serve_as_far_as_they_can():
    mu = {'k': [0.7, 1.6]}
    with pytest.raises(ValueError, match='A new build helps'):
        fta.Controller(fta.load_rom(DATA / 'galerkin_v1.rom'), mu)
    old, new = (fta.Controller(fta.load_rom(DATA / f'galerkin_v{version}.rom'), mu) for version in (3, 4))
    np.testing.assert_allclose(*(controller.solve(step=2, target=0.1).control for controller in (old, new)), atol=1e-9)
    with pytest.raises(ValueError, match='new build'):
        old.project(np.zeros(13))
    assert new.project(np.zeros(13)).missed == 0
