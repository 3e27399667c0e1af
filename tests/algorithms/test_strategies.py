import pickle
import tracemalloc

import numpy as np
import pytest
from support import rod
from support.internals import Snapshots, address, home

import pymor_fta as fta

optimum = home('find_optimum')

TRAINING = rod.SPACE.sample_uniformly(3)
TWO_STAGE = [fta.system_then_greedy, fta.greedy_then_system, fta.combined_greedy, fta.double_greedy]
VARIANTS = [
    (fta.fta_greedy, {}),
    *((algorithm, {}) for algorithm in TWO_STAGE),
    *((algorithm, {'estimator': 'gramian'}) for algorithm in TWO_STAGE),
    *((algorithm, {'system_tol': 0.1}) for algorithm in TWO_STAGE),
    *((algorithm, {'system_method': 'pod-greedy'}) for algorithm in TWO_STAGE[:2]),
    *((algorithm, {'adjoint_method': 'pod'}) for algorithm in TWO_STAGE[:2]),
    *((algorithm, {'system_training': TRAINING[:1]}) for algorithm in TWO_STAGE[:2]),
    (fta.combined_greedy, {'selective': True}),
    (fta.combined_greedy, {'selective': True, 'estimator': 'gramian'}),
    (fta.double_greedy, {'inner_training': TRAINING[:1], 'inner_tol': 1e-2}),
]


@pytest.mark.slow
@pytest.mark.parametrize(('algorithm', 'options'), VARIANTS, ids=lambda v: getattr(v, '__name__', None) or '-'.join(v))
def test_each_algorithm_converges_and_solves_no_parameter_twice(monkeypatch, algorithm, options):
    fom, solved, minimize = rod.model(), [], optimum._without_feedback
    with monkeypatch.context() as patch:
        patch.setattr(optimum, '_without_feedback', lambda p, *rest: solved.append(str(p.mu)) or minimize(p, *rest))
        reduction = algorithm(fom, TRAINING, atol=1e-4, **options)
    assert reduction.converged
    assert reduction.rom.order == fom.dim_output
    assert 0 < len(solved) == len(set(solved))
    assert all(reduction.rom.estimate_error(mu)[0] <= 1e-4 for mu in TRAINING)
    rod.assert_bounds_hold(fom, reduction.rom, reduction.reductor, rod.MU)


@pytest.mark.parametrize('algorithm', [fta.fta_greedy, *TWO_STAGE])
def test_the_papers_algorithms_point_to_reduce_for_what_they_cannot_take(algorithm):
    for cost in ({'control_bounds': (0, 1)}, {'tracking': fta.Tracking(1)}, {'target_output': None}):
        with pytest.raises(ValueError, match='Use reduce'):
            algorithm(rod.model(5, **cost), TRAINING)


@pytest.mark.slow
@pytest.mark.parametrize('algorithm', [fta.fta_greedy, *TWO_STAGE])
def test_the_papers_algorithms_take_theta_steps_and_a_parameter_space(algorithm):
    fom = rod.model(20, fta.TimeGrid.graded(0.5, 6, theta=0.5))
    reduction = algorithm(fom, rod.SPACE if algorithm is fta.combined_greedy else TRAINING)
    assert reduction.converged
    rod.assert_bounds_hold(fom, reduction.rom, reduction.reductor, rod.MU)


@pytest.mark.parametrize('algorithm', TWO_STAGE)
@pytest.mark.usefixtures('too_large_for_lyapunov')
def test_a_strategy_that_cannot_converge_ends_with_the_reason(algorithm):
    system = fta.LTVModel([[-1, 500], [0, -1]], [0, 1], [1, 0], time_grid=fta.TimeGrid.uniform(1, 5, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
    with pytest.warns(RuntimeWarning, match='neither coercive nor dissipative'):
        reduction = algorithm(fom)
    assert not reduction.converged
    np.testing.assert_allclose(reduction.rom.optimize().control, fom.optimize().control, rtol=1e-8)
    with pytest.warns(RuntimeWarning, match='max_steps'):
        assert not algorithm(rod.model(), TRAINING, atol=1e-9, system_tol=1, max_steps=0).converged


@pytest.mark.parametrize('algorithm', [fta.reduce, fta.fta_greedy, *TWO_STAGE])
def test_the_warning_of_an_algorithm_points_at_its_caller(algorithm):
    tolerances = {'rtol': 1e-12} if algorithm is fta.reduce else {'atol': 1e-16}
    with pytest.warns(RuntimeWarning, match=f'{algorithm.__name__} did not converge') as caught:
        algorithm(rod.model(20), TRAINING[:2], max_steps=0, **tolerances)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_papers_estimator_takes_a_constant_that_cannot_be_computed():
    system = fta.LTVModel([[-1, 500], [0, -1]], [0, 1], [1, 0], time_grid=fta.TimeGrid.uniform(1, 5, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=1e4, target_output=1)
    reductor = fta.TwoStageReductor(fom, estimator='gramian')
    assert 'transition_bound' in reductor.reduce().optimize().bounds.method
    reduction = fta.combined_greedy(fom, reductor=fta.TwoStageReductor(fom, estimator='gramian', transition_bound=500))
    solution = reduction.rom.optimize()
    error = (reduction.reductor.reconstruct(solution.final_time_adjoint) - fom.solve()).norm()[0]
    assert reduction.converged
    assert error <= solution.bounds.final_time_adjoint <= 1e-4


def test_error_analysis_gives_the_table():
    fom = rod.model()
    reductions = {'<b>': fta.reduce(fom, TRAINING, rtol=1e-2), 'GC': fta.combined_greedy(fom, TRAINING, atol=1e-2)}
    table = fta.error_analysis(fom, reductions, [rod.MU, [1, 2]])
    for name, reduction in reductions.items():
        error, bound = rod.assert_bounds_hold(fom, reduction.rom, reduction.reductor, rod.MU)
        row = table[name]
        assert (row.control_errors[0], row.control_bounds[0]) == pytest.approx(
            np.array([error, bound]) * row.control_norms[0]
        )
        assert row.control_l2_errors == pytest.approx(10 * row.control_errors)
        assert row.sizes == {key: size for key, size in reduction.history[-1].sizes.items() if 'test' not in key}
        assert row.bounds_hold
        assert (row.effectivities >= 1).all()
    assert 'effectivity' in str(table)
    assert '<b>' not in table._repr_html_()


def test_a_cost_on_the_whole_state_forms_no_dense_square_matrix():
    n = 4000
    E, (left, right), B, _ = rod.matrices(n)
    tracemalloc.start()
    system = fta.LTVModel(-left - right, B, 1, E, time_grid=fta.TimeGrid.uniform(0.5, 10, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=0.01, target_state=np.linspace(1, 0, n), terminal_weight=E)
    reduction = fta.reduce(fom)
    assert rod.assert_bounds_hold(fom, reduction.rom, reduction.reductor, None)[1] <= 1e-4
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 4
    assert reduction.rom.system.dim_output < 50
    assert reduction.rom.optimize().final_output.shape == (n,)


@pytest.mark.slow
@pytest.mark.parametrize('algorithm', [fta.reduce, fta.combined_greedy])
@pytest.mark.parametrize(
    ('name', 'cells', 'steps', 'theta'), [('heat', 40, 50, 1), ('heat', 10, 6, 'exact'), ('wave', 20, 50, 0.5)]
)
def test_the_whole_state_problems_are_reduced(name, cells, steps, theta, algorithm):
    problem = getattr(fta.problems, name)(cells, steps=steps)
    fom = problem.fom.with_(time_grid=problem.fom.system.time_grid.with_(theta=theta))
    reduction = algorithm(fom, problem.parameter_space.sample_uniformly(2))
    assert reduction.converged
    for mu in rod.unseen(5, problem.parameter_space):
        rod.assert_bounds_hold(fom, reduction.rom, reduction.reductor, mu)


def test_fta_greedy_checks_every_parameter_in_the_end():
    # Only the second parameter, which the first survey skips, needs a second basis vector.
    system = fta.LTVModel(
        [-1, -2], [1, 1], np.eye(2), time_grid=fta.TimeGrid.uniform(1, 2, theta=1), parameters={'k': 1}
    )
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=[('k', [1, 0]), ('k == 2', [0, 1])])
    reduction = fta.fta_greedy(fom, range(1, 101))
    assert reduction.converged
    assert [step.mu['k'][0] for step in reduction.history[:2]] == [100, 2]


@pytest.mark.slow
@pytest.mark.parametrize('algorithm', TWO_STAGE[:2])
@pytest.mark.parametrize('again', ['the same', 'another tolerance'])
def test_an_interrupted_hapod_goes_on_from_its_finished_batches(monkeypatch, algorithm, again):
    monkeypatch.setattr(address('_SNAPSHOTS_PER_BATCH'), 1)
    fom, batch, seen = rod.model(30, fta.TimeGrid.uniform(0.5, 5, theta=1)), Snapshots.batch, []
    whole = algorithm(fom, TRAINING, atol=1e-3, system_tol=1e-6)

    def counted(snapshots, parameters, map_items):
        seen.append(str(parameters))
        if len(seen) == 4:
            raise KeyboardInterrupt
        return batch(snapshots, parameters, map_items)

    monkeypatch.setattr(Snapshots, 'batch', counted)
    with pytest.raises(KeyboardInterrupt) as caught:
        algorithm(fom, TRAINING, atol=1e-3, system_tol=1e-6)
    reductor = pickle.loads(pickle.dumps(caught.value.reductor))
    options = {} if again == 'the same' else {'system_tol': 1e-7}
    resumed = algorithm(reductor.fom, TRAINING, atol=1e-3, reductor=reductor, **({'system_tol': 1e-6} | options))
    assert resumed.converged and seen[4] == seen[0 if options else 3]
    if not options:
        assert len(seen) == 6 and not reductor.workspace.unfinished
        for name in ('primal', 'adjoint'):
            assert (reductor.bases[name] - whole.reductor.bases[name]).norm().max() < 1e-9


def test_an_interrupted_pod_greedy_leaves_no_final_time_adjoints_behind(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Snapshots, 'trajectories', interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        fta.system_then_greedy(rod.model(30), TRAINING, system_method='pod-greedy')
    assert not len(caught.value.reductor.bases['fta'])


def test_the_snapshots_of_an_unstable_system_keep_no_feedback():
    system = fta.LTVModel(
        [('k', [30, -1])], [1, 1], [1, 1], time_grid=fta.TimeGrid.uniform(1, 50, theta=1), parameters={'k': 1}
    )
    fom = fta.OptimalControlModel(system, control_weight=0.1, target_output=1)
    snapshots, mu = Snapshots(fom), fom.parameters.parse(1)
    assert optimum.find_optimum(fom.problem_at(mu)).closed_loop is not None
    snapshots.batch([mu], lambda function, tasks: [function(fom, task) for task in tasks])
    assert snapshots.optimum(mu).closed_loop is None


def test_the_error_analysis_refuses_the_reduction_of_another_model():
    with pytest.raises(ValueError, match="'small' was built for a model with other states"):
        fta.error_analysis(rod.model(12), {'small': fta.reduce(rod.model(10), [rod.MU])}, [rod.MU])
