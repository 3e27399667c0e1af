from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from pymor.parameters.base import Parameters, ParameterSpace

from pymor_fta import (
    AdaptiveControlModel,
    LTVModel,
    OptimalControlModel,
    ScaledParameterSpace,
    TimeGrid,
    Tracking,
    plot,
    problems,
    reduce,
)

pytestmark = pytest.mark.filterwarnings('error::UserWarning', 'error::RuntimeWarning')

MU = {'k': 2}
SPACE = ScaledParameterSpace({'a': 2, 'b': 1}, {'a': (0.01, 100), 'b': (1, 3)}, logarithmic=['a'])


@pytest.fixture(autouse=True)
def render_figures():
    """Matplotlib finds most faults only when it draws."""
    yield
    try:
        for number in pyplot.get_fignums():
            pyplot.figure(number).canvas.draw()
    finally:
        pyplot.close('all')


def model(**cost):
    system = LTVModel([('-k', np.eye(2))], np.eye(2), np.eye(2), time_grid=TimeGrid.uniform(1, 4), parameters={'k': 1})
    return OptimalControlModel(system, control_weight=0.1, **cost)


def with_bound(bound, control_norm=2.0):
    """A model whose control bound is a known function of the parameter."""
    return SimpleNamespace(
        optimize=lambda mu: SimpleNamespace(bounds=SimpleNamespace(control=bound(mu)), control_norm=control_norm)
    )


def history(bounds, part='primal'):
    steps = [
        SimpleNamespace(max_bound=bound, sizes={'a': k, 'b': 2 * k}, parts={part: bound / 2}, tolerance=1e-4)
        for k, bound in enumerate(bounds, start=1)
    ]
    return SimpleNamespace(history=steps)


def curves(ax):
    return [np.asarray(line.get_ydata()).tolist() for line in ax.lines if len(line.get_ydata())]


def labelled(ax):
    return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def test_a_distributed_control_is_thinned_out():
    solution = model(target_output=[1, 2]).optimize(MU)
    ax = plot.control(replace(solution, control=np.ones((5000, 4))))
    assert (len(curves(ax)), ax.get_ylabel()) == (200, 'control (200 of 5000)')


def test_control_with_its_finite_limits():
    fom = model(target_output=[1, 2], control_bounds=(None, [1, np.inf]))
    solution = fom.optimize(MU)
    expected = [solution.control[0].tolist(), [1] * 4, solution.control[1].tolist()]
    for limits in (fom.control_bounds, (None, [1, np.inf])):
        ax = pyplot.subplots()[1]
        assert plot.control(solution, limits, ax) is ax
        assert curves(ax) == expected
    for limits in (None, (None, None), (-np.inf, np.inf)):
        assert list(labelled(plot.control(solution, limits))) == ['input 0', 'input 1']


@pytest.mark.parametrize('limits', [1, (0, 1, 2), (0, [1, 2, 3]), (np.nan, 1), ('low', 1), 'ab'])
def test_bad_limits_are_refused(limits):
    with pytest.raises(ValueError, match='limits'):
        plot.control(model(target_output=1).optimize(MU), limits)
    assert not pyplot.get_fignums()


def test_outputs_with_both_targets():
    fom = model(target_output=[1, 2], tracking=Tracking('t'))
    solution = fom.optimize(MU)
    output, terminal, tracked = curves(plot.outputs(fom, solution, MU, indices=[1]))
    assert output[-1] == pytest.approx(solution.final_output[1])
    assert (len(output), terminal, tracked) == (5, [2], solution.times.tolist())


def test_targets_that_are_not_for_the_outputs_are_left_out():
    fom = model(tracking=Tracking(1, operator=np.ones((1, 2))))
    assert list(labelled(plot.outputs(fom, fom.optimize(MU), MU))) == ['output 0', 'output 1']


def test_many_outputs_are_thinned_and_the_label_says_so():
    fom, mu = problems.heat(6, steps=3).fom, [0.1, 1, 0]
    solution = fom.optimize(mu)
    ax = plot.outputs(fom, solution, mu)
    assert (len(curves(ax)), ax.get_ylabel()) == (20, 'output (10 of 25)')
    for indices in ([], [25], [0.5], 3, 'a', [[0], 1]):
        with pytest.raises(ValueError, match='indices'):
            plot.outputs(fom, solution, mu, indices=indices)


@pytest.mark.slow
@pytest.mark.parametrize(
    ('build', 'tracking'),
    [(lambda: problems.heat(12, steps=3), None), (lambda: problems.cookie3d(8, steps=3), Tracking('t'))],
)
def test_a_reduced_model_shows_the_outputs_and_targets_of_the_full_one(build, tracking):
    fom = build().fom.with_(tracking=tracking)
    mu = np.full(fom.parameters.dim, 0.2)
    reduction = reduce(fom, [mu], rtol=1e-6)
    solution = reduction.rom.optimize(mu)
    full, reduced = (plot.outputs(each, solution, mu) for each in (fom, reduction.rom))
    assert list(labelled(reduced)) == list(labelled(full))
    assert np.concatenate(curves(reduced)) == pytest.approx(np.concatenate(curves(full)), abs=1e-3)
    assert curves(plot.convergence(reduction))[0] == [step.max_bound for step in reduction.history]


def test_compressed_outputs_end_in_the_final_output_with_tracking_too():
    fom, mu = problems.heat(12, steps=3).fom.with_(tracking=Tracking('t')), [0.2, 0.2, 0.2]
    rom = reduce(fom, [mu]).rom
    solution = rom.optimize(mu)
    output, terminal = curves(plot.outputs(rom, solution, mu, indices=[60]))
    assert (output[-1], *terminal) == pytest.approx((solution.final_output[60], fom.targets(mu)[0][60]))


def test_outputs_of_an_adaptive_model():
    fom = model(target_output=1)
    solution = fom.optimize(MU)
    assert curves(plot.outputs(AdaptiveControlModel(fom), solution, MU)) == curves(plot.outputs(fom, solution, MU))


def test_labels_of_a_short_logarithmic_axis_do_not_overlap():
    space = ScaledParameterSpace({'k': 2}, {'k': (0.1, 2)}, logarithmic=['k'])
    ax = plot.bound_map(with_bound(lambda mu: 1.0), space, pyplot.subplots(figsize=(4, 3))[1], samples=2)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.get_xticklabels(which='both') if text.get_text()]
    assert {box.count_overlaps(boxes) for box in boxes} == {1}


def test_convergence_by_part():
    lines = labelled(plot.convergence(history([np.inf, 1, 1e-3, 0], part=r'$\nosuch$')))
    assert lines['largest bound'][1:3] == [[6, 1], [9, 1e-3]]
    assert lines[r'$\nosuch$'][1:3] == [[6, 0.5], [9, 5e-4]]
    assert (lines['infinite'], lines['zero'], lines['tolerance'][0]) == ([[3, 1]], [[12, 0]], [3, 1e-4])


@pytest.mark.parametrize('bounds', [[], [np.inf], [0.0], [np.inf, np.inf], [1e-300, 1e300]])
def test_convergence_with_extreme_bounds(bounds):
    assert np.isfinite(plot.convergence(history(bounds)).get_ylim()).all()


def test_errors_keep_every_point_in_view():
    ax = plot.errors([1e-6, 0, 1e-5], [1e-4, 1e-7, np.inf])
    low, high = ax.get_ylim()
    assert ax.lines[1].get_xydata().tolist() == [[1e-6, 1e-4]]
    assert labelled(ax)['zero or infinite'] == [[low, 1e-7], [1e-5, high]]
    assert len(labelled(plot.errors([0], [np.inf]))['zero or infinite']) == 1
    assert len(labelled(plot.errors([1e-300], [1e308]))['zero or infinite']) == 1


@pytest.mark.parametrize('bounds', [[], [1, 2], [-1], [np.nan], ['1'], [[1]], [1, [2]], None, [1j]])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match='bounds'):
        plot.errors([1], bounds)


def test_bound_curve_fixes_the_other_components():
    rom = with_bound(lambda mu: mu['a'][0] * mu['a'][1] * mu['b'][0])
    ax = plot.bound_map(rom, SPACE, components=['a[1]'], samples=3)
    assert (ax.get_xscale(), ax.get_xlabel()) == ('log', 'a[1]')
    assert ax.lines[0].get_xydata() == pytest.approx(np.array([[0.01, 0.01], [1, 1], [100, 100]]))
    ax = plot.bound_map(rom, SPACE, components='b', mu={'a': [2, 3], 'b': 1}, samples=3)
    assert (ax.get_xscale(), curves(ax)) == ('linear', [[3, 6, 9]])


def test_bound_map_has_the_first_component_across():
    ax = plot.bound_map(with_bound(lambda mu: 2 * mu['a'][0] * mu['b'][0]), SPACE, components=['a[0]', 'b'], samples=3)
    assert (ax.get_xscale(), ax.get_yscale()) == ('log', 'linear')
    assert ax.collections[0].get_array().data == pytest.approx(np.outer([1, 2, 3], [0.01, 1, 100]))
    assert (*ax.get_xlim(), *ax.get_ylim()) == pytest.approx((0.01, 100, 1, 3))


@pytest.mark.slow
@pytest.mark.parametrize('components', [['b'], None])
@pytest.mark.parametrize(
    ('rom', 'is_infinite'),
    [
        (with_bound(lambda mu: np.inf), True),
        (with_bound(lambda mu: np.inf if mu['a'][0] * mu['b'][0] > 2.5 else 1.0), True),
        (with_bound(lambda mu: 1.0, control_norm=0.0), True),
        (with_bound(lambda mu: 0.0, control_norm=0.0), False),
        (with_bound(lambda mu: 1.0), False),
    ],
)
def test_bound_map_marks_infinite_bounds(rom, is_infinite, components):
    ax = plot.bound_map(rom, SPACE, components=components, samples=3)
    assert any(label.startswith('infinite') for label in labelled(ax)) == is_infinite


def test_bound_map_respects_constraints_and_keeps_names_as_text():
    name = r'$\nosuch$'
    space = ParameterSpace(Parameters({name: 2}), 1, 2, constraints=lambda mu: mu[name][0] <= mu[name][1])
    ax = plot.bound_map(with_bound(lambda mu: 1.0), space, samples=2)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (name + '[0]', name + '[1]')
    assert ax.collections[0].get_array().mask.tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize(
    'arguments',
    [
        *[{'components': value} for value in ([], ['a'], ['b', 'b'], ['a[0]', 'a[1]', 'b'], 0, [['b']])],
        *[{'samples': value} for value in (1, 10**9, 2.0)],
        {'mu': {'b': 1}},
        {'ax': 'left'},
        {'parameter_space': None},
    ],
)
def test_bad_map_arguments_are_refused_before_any_solve(arguments):
    with pytest.raises(ValueError, match=f'^{next(iter(arguments))}'):
        plot.bound_map(with_bound(lambda mu: pytest.fail('solved')), **{'parameter_space': SPACE, **arguments})


def test_visualize_follows_a_new_time_grid():
    fom = problems.heat(cells=6, steps=4).fom
    longer = fom.with_(time_grid=TimeGrid.uniform(2, 8))
    for model, title in ((longer, 't = 2'), (fom, 't = 1')):
        ax = pyplot.subplots()[1]
        model.visualize(model.system.solve({'conductivity': 0.1, 'initial': 1, 'target': 0}), ax=ax)
        assert ax.get_title() == title


def test_what_has_no_length_is_no_list():
    fom = OptimalControlModel(LTVModel(-1, 1, 1, time_grid=TimeGrid.uniform(1, 2)), control_weight=1, target_output=1)
    with pytest.raises(ValueError, match=r'^indices must be a list'):
        plot.outputs(fom, fom.optimize(), None, indices=iter([0]))
    with pytest.raises(ValueError, match=r'^limits must be a pair'):
        plot.control(fom.optimize(), limits=np.array(1.0))


def test_visualize_draws_in_the_given_axes():
    system = problems.heat(cells=6, steps=4).fom.system
    states = system.solve({'conductivity': 0.1, 'initial': 1, 'target': 0})
    figure, axes = pyplot.subplots(2, 3)
    assert system.visualize(states, ax=axes[0]) is figure
    system.visualize(states, ax=axes[1, 0], title='$5 $')
    system.visualize(states, times=[0.25], ax=[axes[1, 1]])
    system.visualize(states[2], ax=axes[1, 2])
    assert [ax.get_title() for ax in axes.flat] == ['t = 0', 't = 0.5', 't = 1', '$5 $, t = 1', 't = 0.25', '']
    np.testing.assert_array_equal(*(ax.collections[0].get_array() for ax in (axes[0, 1], axes[1, 2])))
    assert pyplot.get_fignums() == [figure.number]
    for wrong, message in ((axes[0], 'each of the 2 panels'), (figure, 'Matplotlib axes'), ([], 'Matplotlib axes')):
        with pytest.raises(ValueError, match=message):
            system.visualize(states[:2], ax=wrong)
