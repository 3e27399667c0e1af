import numpy as np
import pytest
from matplotlib import pyplot
from support.plate import MU, RANGE, plate

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning', 'error::UserWarning')


def relative_bounds(loop):
    return np.array([bounds.control for bounds in loop.bounds]) / loop.control_norms


def simulated_means(fom, mu, loop):
    """The θ-averages of the plant under the loop's controls, from a sweep of its own."""
    states, theta = fom.system.solve(mu, input=loop.control).to_numpy(), fom.system.time_grid.theta
    return theta * states[:, 1:] + (1 - theta) * states[:, :-1]


def assert_serves_a_run(fom, mu, setpoint, horizon, training):
    """Over the 80 steps of `fom`, with a setpoint that moves by a tenth, without its hard limit and with it."""
    for model, most in ((fom.with_(output_limits=None), 1e-3), (fom, 5e-2)):
        reduction = fta.reduce(model, training)
        controller = fta.Controller(reduction, mu, horizon=horizon)
        assert reduction.converged
        for change in (0.1, -0.1):
            loop = fta.closed_loop(controller, fom, target=lambda k, c=change: setpoint * (1 + c * (k >= 40)))
            assert loop.control.shape[1] == 80
            assert relative_bounds(loop).max() < most
            limits, means = fom.output_limits, fom.solution_space.from_numpy(simulated_means(fom, mu, loop))
            values = (limits.operator or fom.system.C).apply(means).to_numpy()
            excess = ((values - limits.upper) / np.abs(values).max(axis=1, keepdims=True)).max()
            assert -1e-4 < excess <= 0 if model is fom else excess > 1e-2
            assert max(bounds.margin for bounds in loop.bounds) < 1e-3


@pytest.mark.slow
def test_the_plate():
    fom = plate(limit=1.6)
    assert_serves_a_run(fom, MU, 1.0, 20, [{'k': k} for k in np.linspace(*RANGE, 5)])


def tracking_run(path, final, setpoint, output, limit):
    fom = fta.load_problem(path).fom
    limits = fta.OutputLimits(upper=np.where(np.arange(fom.dim_output) == output, limit, np.inf))
    cost = {'target_output': None, 'tracking': fta.Tracking(setpoint), 'output_limits': limits}
    return fom.with_(time_grid=fta.TimeGrid.uniform(final, 80, theta=1), **cost)


@pytest.mark.slow
def test_the_thermal_model(benchmarks):
    mu = {'h': [100, 100, 100]}
    assert_serves_a_run(tracking_run(benchmarks / 'thermal_model/problem.toml', 16, 20.0, 0, 25), mu, 20.0, 25, [mu])


@pytest.mark.slow
def test_the_steel_profile(benchmarks):
    mu, setpoint = {'start': 0.8, 'weight': 1e-4}, np.array([0, 0.01, 0.02, 0, -0.01, 0.03])
    assert_serves_a_run(
        tracking_run(benchmarks / 'rail/problem.toml', 8000, setpoint, 5, 0.025), mu, setpoint, 25, [mu]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ('horizon', 'limits'),
    [
        (30, {'control_bounds': (-2, 2)}),
        (30, {'rate_limits': (-30, 30), 'previous_control': 0}),
        pytest.param(100, {}, marks=pytest.mark.slow),
    ],
)
def test_the_cart_pole_is_held_upright(horizon, limits):
    A = [[0, 1, 0, 0], [0, -0.1, -1, 0], [0, 0, 0, 1], [0, 0.2, 21, 0]]
    grid = fta.TimeGrid.uniform(5, 100, theta=0.5)
    cart = fta.LTVModel(A, [0, 1, 0, -2], np.eye(4), time_grid=grid, initial_data=[0, 0, 0.1, 0])
    fom = fta.OptimalControlModel(cart, control_weight=0.1, target_output=0, tracking=fta.Tracking(0), **limits)
    loop = fta.closed_loop(fta.Controller(fom, horizon=horizon), cart, steps=80)
    assert np.abs(loop.outputs[2]).max() < 0.1
    assert np.abs(loop.outputs[2, -10:]).max() < 5e-3
    assert relative_bounds(loop).max() < 1e-6
    if 'rate_limits' in limits:
        assert np.abs(np.diff(loop.control, prepend=0)).max() == pytest.approx(30 * 0.05, rel=1e-12)


@pytest.fixture(scope='module')
def small():
    fom = plate(7, 12, conductivity='k * (1 + t)', limit=1.3)
    fom = fom.with_(time_grid=fta.TimeGrid.uniform(0.6, 12, theta=0.7))
    return fom, fta.Controller(fta.reduce(fom, [MU]), MU, horizon=4)


def test_the_result_is_what_the_plant_does(small):
    fom, controller = small
    path = np.linspace([0.8, 1], [1.2, 1], 12).T
    loop = fta.closed_loop(controller, fom, target=path)
    means = fom.solution_space.from_numpy(simulated_means(fom, MU, loop))
    np.testing.assert_allclose(loop.outputs, fom.system.C.apply(means).to_numpy(), atol=1e-12)
    ends = fom.system.solve(MU, input=loop.control)[1:]
    np.testing.assert_allclose(loop.limited_outputs, fom.output_limits.operator.apply(ends).to_numpy(), atol=1e-12)
    np.testing.assert_array_equal(loop.ends, fom.system.time_grid.points[1:])
    np.testing.assert_allclose(loop.final_state.to_numpy(), fom.system.solve(MU, input=loop.control)[-1].to_numpy())
    np.testing.assert_array_equal(loop.times, fom.system.time_grid.stages)
    np.testing.assert_array_equal(loop.targets, path)
    np.testing.assert_allclose(loop.control[:, 0], controller.solve(target=path[:, :4]).control[:, 0], atol=1e-6)
    assert 1.299 < loop.limited_outputs.max() <= 1.3
    assert len(loop.bounds) == 12
    assert fta.closed_loop(controller, fom.system, steps=2).limited_outputs is None


def test_noise_is_seeded_and_a_plant_may_differ(small):
    fom, controller = small
    controller = fta.Controller(controller.model.with_(output_limits=fta.OutputLimits(None, 1.3, penalty=9)), MU)
    options = {
        'observer': fta.Observer(controller, input_noise=0.1, output_noise=0.01),
        'output_noise': 0.01,
        'steps': 4,
    }
    first, again, other = (fta.closed_loop(controller, fom, seed=seed, **options) for seed in (1, 1, 2))
    np.testing.assert_allclose(first.control, again.control, atol=1e-10)
    assert np.abs(first.control - other.control).max() > 1e-4
    assert 0 < np.abs(first.measurements - first.outputs).max() < 0.05
    assert np.abs(fta.closed_loop(controller, fom, {'k': 0.05}, seed=1, **options).outputs - first.outputs).max() > 1e-2


def test_a_loop_that_fails_keeps_its_steps():
    fom = plate(7, 12, limit=np.where(np.arange(12) < 8, 2, 0.1))
    with pytest.raises(ValueError, match='step 8') as caught:
        fta.closed_loop(fta.Controller(fom, MU, horizon=2), fom)
    assert caught.value.loop.control.shape == (2, 7)


def test_a_plant_that_does_not_fit_is_refused(small):
    fom, controller = small
    stranger = fta.Observer(fta.Controller(fom, MU, horizon=2), input_noise=1, output_noise=1)
    for plant, options, message in [
        ('plate', {}, 'plant must be'),
        (fom.with_(time_grid=fta.TimeGrid.uniform(1, 12, 0.7)), {}, 'other steps'),
        (fom.system.with_(C=np.ones(49)), {}, r'\(2, 1\) inputs and outputs'),
        (fom, {'steps': 0}, 'steps must be'),
        (fom, {'target': np.ones((2, 5))}, 'target must have the shape'),
        (fom, {'observer': stranger}, 'this very controller'),
        (fom, {'output_noise': -1}, 'negative'),
    ]:
        with pytest.raises(ValueError, match=message):
            fta.closed_loop(controller, plant, **options)


def test_the_plot_shows_outputs_limits_controls_and_bounds(small):
    fom, controller = small
    loop = fta.closed_loop(controller, fom, steps=5, output_noise=0.01)
    axes = fta.plot.closed_loop(loop)
    axes[0].figure.canvas.draw()
    drawn = [[np.asarray(line.get_ydata()).tolist() for line in ax.lines] for ax in axes]
    pyplot.close('all')
    assert all(row.tolist() in drawn[0] for row in (*loop.outputs, *loop.measurements, *loop.targets))
    assert drawn[1][:2] == [loop.limited_outputs[0].tolist(), [1.3] * 5]
    assert all(row in drawn[2] for row in (*loop.control.tolist(), [0] * 5, [3] * 5))
    assert drawn[3] == [relative_bounds(loop).tolist()]
    with pytest.raises(ValueError, match='loop must be'):
        fta.plot.closed_loop(controller)
