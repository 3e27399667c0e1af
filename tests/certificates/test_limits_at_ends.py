"""Limits on outputs hold for the states that `system.solve` gives, and no control breaks them without a word."""

import functools
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support import heated_rod
from support.heated_rod import HOT_SPOT, LIMIT, MU, TRAINING, hot_spot
from support.internals import ControlProblem, Dynamics, address

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning')

DATA = Path(__file__).parents[1] / 'data'


@functools.cache
def built(theta, start=0.0):
    fom = heated_rod.model(theta, initial_data=start).with_(output_limits=LIMIT)
    return fom, fta.reduce(fom, TRAINING)


@pytest.mark.parametrize(('theta', 'start'), [(0.5, 0.0), (0.5, 0.3), (0.7, 0.3)])
def test_no_state_passes_the_limit(theta, start):
    fom, reduction = built(theta, start)
    assert reduction.converged
    for model in (fom, reduction.rom):
        for certify in (True, False):
            assert 1.5 - 1e-5 < hot_spot(fom, model.optimize(MU, certify).control).max() <= 1.5
    loop = fta.closed_loop(fta.Controller(reduction, MU, horizon=5), fom)
    assert loop.limited_outputs[0] == approx(hot_spot(fom, loop.control))
    assert 1.5 - 1e-5 < loop.limited_outputs.max() <= 1.5


def test_the_final_output_keeps_the_limit():
    system = heated_rod.model(0.5).system.with_(C=HOT_SPOT)
    fom = fta.OptimalControlModel(
        system, control_weight=1e-4, target_output=2, output_limits=fta.OutputLimits(None, 1.5)
    )
    for model in (fom, fta.reduce(fom, TRAINING).rom):
        assert 1.5 - 1e-5 < model.optimize(MU).final_output[0] <= 1.5
    loop = fta.closed_loop(fta.Controller(fom, MU, horizon=3), system)
    assert loop.limited_outputs == approx(system.output(MU, input=loop.control)[:, 1:])


def test_an_operator_that_varies_counts_at_the_ends():
    fom = built(0.5)[0].with_(output_limits=fta.OutputLimits(upper=1.5, operator=[('1 + 2 * t', HOT_SPOT)]))
    for model in (fom, fta.reduce(fom, TRAINING).rom):
        values = hot_spot(fom, model.optimize(MU).control) * (1 + 2 * fom.system.time_grid.points[1:])
        assert 1.5 - 1e-5 < values.max() <= 1.5


def test_a_stiff_part_of_the_state_that_the_basis_misses_enters_the_margin():
    """Crank–Nicolson steps flip it for ever, while its averages and its energy are next to nothing."""
    grid = fta.TimeGrid.uniform(1, 4, 0.5)
    system = fta.LTVModel([-1, -1], [1, 0], [1, 0], [1, 1e-10], time_grid=grid)
    limits = fta.OutputLimits(upper=0.5, operator=[1, 1])
    fom = fta.OptimalControlModel(system, control_weight=1e-3, tracking=fta.Tracking(1), output_limits=limits)
    rom = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.eye(2, 1))).reduce()
    solution = fta.Controller(rom).solve([0, 0.2])
    assert solution.bounds.control < np.inf
    assert system.with_(initial_data=[0, 0.2]).solve(input=solution.control).to_numpy().sum(axis=0).max() <= 0.5


@pytest.mark.parametrize('theta', [1, 0.6])
def test_the_sizes_of_the_limited_outputs_and_of_their_sources(theta):
    grid, rng = fta.TimeGrid([0, 0.5, 0.75, 1.5], theta), np.random.default_rng(0)
    system = fta.LTVModel([[-1]], [[1]], [[1]], time_grid=grid, initial_data=-2)
    fom = fta.OptimalControlModel(system, control_weight=1, output_limits=fta.OutputLimits(0, 1, [[-3]]))
    problem = ControlProblem(Dynamics(system.discrete_system, {}), fom.discrete_cost)
    trajectory = problem.dynamics.run(*problem.dynamics.driven(5 * rng.standard_normal((3, 1, 1)), True))
    sizes = 3 * np.abs(trajectory.states.ravel())
    assert problem.observation_sizes(trajectory)[1:, 0] == approx(sizes[1:] if theta == 1 else np.cumsum(sizes)[1:])

    to_states = np.linalg.inv(theta * np.eye(3) + (1 - theta) * np.eye(3, k=-1))
    multipliers = rng.standard_normal((3, 1, 1))
    assert problem.on_means(multipliers).ravel() == approx(multipliers.ravel() @ to_states / grid.widths)
    expected = np.abs(multipliers.ravel()) @ np.abs(to_states) / grid.widths
    assert problem.on_means(multipliers, envelopes=True).ravel() == approx(expected)


@pytest.mark.parametrize('start', [0, 22])
def test_an_older_file_keeps_its_limit_at_the_ends(start):
    """Both were built for limits on the averages, by the release that wrote version 4."""
    rom = fta.load_rom(DATA / 'heated_rod' / f'from_{start}_v4.rom')
    limits = fta.OutputLimits(upper=start + 1.5, operator=HOT_SPOT)
    fom = heated_rod.model(0.5, initial_data=start).with_(tracking=fta.Tracking(start + 1), output_limits=limits)
    solution = rom.optimize(MU)
    assert start + 1.45 < hot_spot(fom, solution.control).max() <= start + 1.5
    assert fom.control_norm(solution.control - fom.optimize(MU).control, MU) <= solution.bounds.control < np.inf
    assert ('counts as its projection' in solution.bounds.method) == bool(start)
    elsewhere = fta.Controller(rom, MU, horizon=3).solve(start + 0.1 * np.cos(np.arange(heated_rod.SIZE)))
    assert elsewhere.bounds.control == np.inf
    assert 'A new build helps' in elsewhere.bounds.method


def test_no_control_comes_without_bounds_unless_its_hard_limits_are_proven():
    """The model has no bound where the rod gains energy."""
    fom, reduction = built(1)
    unproven = {'k': -1e-5}
    assert reduction.rom.optimize(unproven).bounds.control == np.inf
    for call in (reduction.rom.optimize, lambda mu, certify: reduction.rom.optimize_many([mu], certify)):
        with pytest.raises(
            ValueError, match=r'certify=False returns no control that may break a hard limit.*full model'
        ):
            call(unproven, False)
    soft = reduction.rom.with_(output_limits=fta.OutputLimits(upper=1.5, penalty=100))
    assert soft.optimize(unproven, False).bounds is None
    assert hot_spot(fom, fom.optimize(unproven, False).control, unproven).max() <= 1.5


def test_nor_from_a_full_or_an_adaptive_model(monkeypatch):
    monkeypatch.setattr(address('MAX_ATTEMPTS'), 0)
    fom = built(1)[0]
    with pytest.raises(ValueError, match=r'certify=False.*not proven feasible'):
        fom.optimize(MU, False)
    with pytest.warns(RuntimeWarning, match='Even the full model'), pytest.raises(ValueError, match='certify=False'):
        fta.AdaptiveControlModel(fom).optimize(MU, False)


def test_limits_that_cannot_be_met_have_an_error_of_their_own():
    fom, reduction = built(1)
    for model in (fom, reduction.rom):
        with pytest.raises(fta.InfeasibleError, match='cannot be met'):
            model.with_(control_bounds=(10, 11)).optimize(MU)
        with pytest.raises(fta.InfeasibleError, match=r'row 0.*cannot be met'):
            model.with_(control_bounds=(10, 11)).optimize_many([MU])
        with pytest.raises(fta.InfeasibleError, match='are crossed'):
            model.with_(control_bounds=(1, 0))


def test_equal_limits_do_not_call_for_a_larger_basis():
    coarse = fta.reduce(built(1)[0], TRAINING, rtol=0.1, modes=2).rom
    with pytest.raises(fta.InfeasibleError, match=r'\[1, 1\] in step 0.*move the two limits apart') as caught:
        coarse.with_(output_limits=fta.OutputLimits(1, 1)).optimize(MU)
    assert 'rtol' not in str(caught.value)


def test_an_output_that_rests_on_its_limit_does_not_call_for_another_tolerance():
    limits = fta.OutputLimits(0, 1.5, np.eye(heated_rod.SIZE)[-1])
    fom = heated_rod.model().with_(
        time_grid=fta.TimeGrid.uniform(0.01, 20, theta=1), control_bounds=(0, 6), output_limits=limits
    )
    with pytest.raises(
        ValueError, match='move that limit out a little: without control the output rests on it'
    ) as caught:
        fta.reduce(fom, [MU])
    assert not {'rtol,', 'tolerance.'} & set(str(caught.value).split())
    assert fta.reduce(fom.with_(output_limits=fta.OutputLimits(-0.01, 1.5)), [MU]).converged


@pytest.mark.parametrize('adaptive', [False, True])
def test_cruising_at_a_limit_with_no_control_is_no_cause_for_a_warning(adaptive):
    system = fta.LTVModel([[0, 1], [0, 0]], [0, 1], [1, 0], time_grid=fta.TimeGrid.uniform(1, 10, theta=1))
    limits = fta.OutputLimits(upper=1, operator=[0, 1])
    fom = fta.OptimalControlModel(system, control_weight=0.1, tracking=fta.Tracking(100), output_limits=limits)
    loop = fta.closed_loop(fta.Controller(fta.AdaptiveControlModel(fom) if adaptive else fom, horizon=5), fom)
    assert loop.control_norms[-1] < loop.bounds[-1].control < 1e-3
    assert loop.limited_outputs[0, -1] == approx(1)
