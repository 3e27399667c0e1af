"""No default and no `with_` poses another problem than the user meant, in a full model or in a reduced one."""

import functools
import pickle
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymor.core import pickle as pymor_pickle
from pymor.models.iosys import LTIModel
from pytest import approx
from support import heated_rod
from support.heated_rod import HOT_SPOT, LIMIT, MU, STEPS, TRAINING, hot_spot
from support.posed import definite, normal

import pymor_fta as fta

GRID, GRADED = fta.TimeGrid.uniform(1, 4), fta.TimeGrid.graded(1, 4)
RAMP = np.linspace(0.4, 0.7, 4)
# Each change is a function of the model, since C is named by the model's own operator.
CHANGES = [
    lambda model: {'target_output': 0.4},
    lambda model: {'target_output': None},
    lambda model: {'terminal_weight': 7},
    lambda model: {'terminal_weight': None},
    lambda model: {'control_weight': 0.3},
    lambda model: {'tracking': None},
    lambda model: {'tracking': fta.Tracking(0.7)},
    lambda model: {'tracking': fta.Tracking('t', 3)},
    lambda model: {'tracking': fta.Tracking(0.2, operator=model.system.C)},
    lambda model: {'output_limits': None},
    lambda model: {'output_limits': fta.OutputLimits(upper=0.1)},
    lambda model: {'output_limits': fta.OutputLimits(upper=RAMP / 9, penalty=20)},
    lambda model: {'output_limits': fta.OutputLimits(upper=0.05, operator=model.system.C)},
    lambda model: {'control_bounds': (-5, RAMP)},
    lambda model: {'control_bounds': (-5, 0.5)},
    lambda model: {'control_bounds': None},
    lambda model: {'rate_limits': (-9, 1)},
    lambda model: {'rate_weight': 0.01},
    lambda model: {'previous_control': 0.2},
    lambda model: {'time_grid': GRADED.with_(theta=1)},
    lambda model: {'time_grid': GRADED.with_(theta='exact')},
    lambda model: {'time_grid': fta.TimeGrid.uniform(1, 4, 0.5)},
    lambda model: {'time_grid': fta.TimeGrid.uniform(0.7, 3, 0.6)},
]


@functools.cache
def twins(own_operators, by_state, theta):
    """A full model, and its projection on the whole space."""
    system = fta.LTVModel(-definite(0, 3), np.ones(3), [1, 0.5, 0.2], time_grid=GRID.with_(theta=theta))
    D, L = ([0.1, 1, 0.4], [0.3, 0, 1]) if own_operators else (None, None)
    target = {'target_state': [1, 0, 1]} if by_state else {'target_output': 1}
    parts = {'tracking': fta.Tracking(RAMP, 1, D), 'output_limits': fta.OutputLimits(upper=0.2, operator=L)}
    fom = fta.OptimalControlModel(system, control_weight=0.1, terminal_weight=2, **target, **parts)
    return fom, fta.GalerkinReductor(fom, system.solution_space.from_numpy(normal(1, 3, 3))).reduce()


def changed_or_refused(model, change):
    try:
        return model.with_(**change(model))
    except ValueError:
        return None


@pytest.mark.parametrize('theta', [1, None])
@given(st.booleans(), st.booleans(), st.lists(st.sampled_from(CHANGES), min_size=2, max_size=7))
def test_a_full_and_a_reduced_model_mean_the_same_by_every_change(theta, own_operators, by_state, changes):
    models = twins(own_operators, by_state, theta)
    for change in changes:
        fom, rom = (changed_or_refused(model, change) for model in models)
        assert (fom is None) == (rom is None)
        models = models if fom is None else (fom, rom)
    exact, found = (model.optimize() for model in models)
    assert found.control == approx(exact.control, abs=1e-7)
    assert found.cost == approx(exact.cost, abs=1e-8)
    # A hard limit at all times has a price that no basis removes.
    assert found.bounds.control < 1e-4 + exact.bounds.parts.get('between steps', 0)


@functools.cache
def rod_with_limit():
    fom = heated_rod.model().with_(output_limits=LIMIT)
    return fom, fta.reduce(fom, TRAINING)


@pytest.mark.parametrize('reduced', [False, True])
def test_new_limits_keep_the_operator(reduced):
    fom, reduction = rod_with_limit()
    model, lower = reduction.rom if reduced else fom, fta.OutputLimits(upper=1.4)
    assert hot_spot(fom, model.with_(output_limits=lower).optimize(MU).control).max() == approx(1.4)
    without = model.with_(output_limits=None).with_(control_weight=1e-4)
    with pytest.raises(ValueError, match=r'had one of its own.*operator=model\.system\.C'):
        without.with_(output_limits=lower)
    on_sensor = without.with_(output_limits=fta.OutputLimits(upper=0.9, operator=model.system.C))
    assert on_sensor.optimize(MU).outputs.max() == approx(0.9)


def test_a_stored_model_remembers_an_operator_that_was_dropped(tmp_path):
    fta.save_rom(rod_with_limit()[1].rom.with_(output_limits=None), tmp_path / 'rod.rom')
    with pytest.raises(ValueError, match='had one of its own'):
        fta.load_rom(tmp_path / 'rod.rom').with_(output_limits=fta.OutputLimits(upper=1.4))


@pytest.mark.parametrize('reduced', [False, True])
def test_the_outputs_of_the_system_are_no_operator_of_its_own(reduced):
    fom, parts = heated_rod.model(), {'tracking': fta.Tracking(1), 'output_limits': fta.OutputLimits(upper=0.9)}
    fom = fom.with_(target_output=1, **{name: replace(part, operator=fom.system.C) for name, part in parts.items()})
    model = fta.reduce(fom, [MU], progress=False).rom if reduced else fom
    again = model.with_(tracking=None, output_limits=None).with_(**parts)
    assert again.optimize(MU).cost == approx(model.optimize(MU).cost)


def test_compressed_outputs_refuse_the_default_weight_like_any_other():
    system = heated_rod.model().system.with_(C=normal(0, 70, heated_rod.SIZE))
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1, terminal_weight=3)
    rom = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.eye(heated_rod.SIZE, 2))).reduce()
    with pytest.raises(ValueError, match='terminal_weight'):
        rom.with_(terminal_weight=None)


def test_a_new_path_keeps_the_operator():
    fom = heated_rod.model().with_(tracking=fta.Tracking(1, operator=HOT_SPOT))
    assert hot_spot(fom, fom.with_(tracking=fta.Tracking(2)).optimize(MU).control)[-1] == approx(2, rel=1e-2)
    with pytest.raises(ValueError, match=r'with_\(tracking=None\)'):
        fom.with_(tracking=None).with_(tracking=fta.Tracking(2))


@pytest.mark.parametrize('name', ['control_bounds', 'rate_limits', 'output_limits'])
def test_a_table_of_limits_does_not_land_on_another_grid(name):
    table = np.where(np.arange(STEPS) < STEPS // 2, 6.0, 0.5)
    limits = fta.OutputLimits(upper=table) if name == 'output_limits' else (None, table)
    fom = heated_rod.model().with_(**{name: limits})
    for grid in (fta.TimeGrid.graded(0.5, STEPS, theta='exact'), fta.TimeGrid.uniform(1, STEPS, theta=1)):
        for changes in ({'time_grid': grid}, {'system': fom.system.with_(time_grid=grid)}):
            with pytest.raises(ValueError, match=f'{name} vary in time.*Give them again'):
                fom.with_(**changes)
            assert fom.with_(**changes, **{name: limits}).system.time_grid is grid
    assert fom.with_(time_grid=fta.TimeGrid(np.arange(STEPS + 1) * 0.025, 0.5)).system.time_grid.theta == 0.5


def test_a_weight_without_a_target():
    system = fta.LTVModel([[-1]], [[1]], [[1]], time_grid=GRID, initial_data=1)
    for others in ({}, {'tracking': fta.Tracking(1)}):
        with pytest.raises(ValueError, match=r'terminal_weight has no target.*target_output=0'):
            fta.OptimalControlModel(system, control_weight=1, terminal_weight=100, **others)
    assert fta.OptimalControlModel(system, control_weight=1, terminal_weight=0).optimize().cost == 0
    fom = fta.OptimalControlModel(system, control_weight=1, terminal_weight=100, target_output=0)
    without = fom.with_(target_output=None)
    assert without.optimize().cost == 0
    assert without.with_(target_output=0).optimize().cost == fom.optimize().cost > 0
    with pytest.raises(ValueError, match='terminal_weight has no target'):
        without.with_(terminal_weight=3)


def with_two_parameters(parameters):
    system = fta.LTVModel([('-k', [1, 2]), ('-h', [0, 5])], [1, 1], [1, 1], time_grid=GRID, parameters=parameters)
    return fta.OptimalControlModel(system, control_weight=1, target_output=1)


def test_a_flat_mu_is_refused_where_the_declared_order_is_not_alphabetical(tmp_path):
    fom, mu = with_two_parameters({'k': 1, 'h': 1}), {'k': 1, 'h': 0}
    rom = fta.reduce(fom, [mu]).rom
    fta.save_rom(rom, tmp_path / 'model.rom')
    models = [fom, fom.with_(time_grid=GRADED), pickle.loads(pickle.dumps(fom)), fta.AdaptiveControlModel(fom)]
    models += [rom, rom.with_(time_grid=GRADED), fta.load_rom(tmp_path / 'model.rom')]
    calls = [model.optimize for model in models] + [fom.system.solve, rom.system.output, rom.cost_gradient]
    calls += [lambda flat: fta.reduce(fom, [flat]), lambda flat: rom.optimize_many(np.array([flat]))]
    for call in (*calls, lambda flat: fta.Controller(rom, flat)):
        with pytest.raises(ValueError, match=r"declared as k, h. Give a dictionary, such as \{'k': \.\.\., 'h'"):
            call([1, 0])
    assert with_two_parameters({'h': 1, 'k': 1}).optimize([0, 1]).cost == fom.optimize(mu).cost


@pytest.mark.parametrize('declared', [{'k': 1, 'h': 1}, {'h': 1, 'k': 1}])
def test_values_with_names_go_by_their_names(declared):
    fom, table = with_two_parameters(declared), pd.DataFrame({'k': [1.0], 'h': [0.0]})
    for row in (table.iloc[0], next(table.itertuples(index=False))):
        assert fom.optimize(row).cost == fom.optimize({'k': 1, 'h': 0}).cost
    with pytest.raises(ValueError, match="mu: unknown column 'c'"):
        fom.optimize(pd.Series({'k': 1, 'c': 0}))


def test_limits_in_the_form_of_scipy_are_refused_where_they_would_fit():
    fom = fta.OptimalControlModel(fta.LTVModel(-1, np.eye(2), 1, time_grid=GRID), control_weight=1, target_output=9)
    with pytest.raises(ValueError, match='control_bounds is a list of tuples'):
        fom.with_(control_bounds=[(0, 1), (0, 2)])
    assert fom.with_(control_bounds=([0, 0], [1, 2])).optimize().control[:, -1] == approx([1, 2])


def test_a_flat_mu_serves_parameters_that_the_user_did_not_order(tmp_path):
    A = with_two_parameters({'k': 1, 'h': 1}).system.A
    lti = LTIModel.from_matrices(-np.eye(2), np.ones((2, 1)), np.ones((1, 2))).with_(A=A)
    fom = fta.OptimalControlModel(
        fta.LTVModel.from_model(lti, time_grid=GRID, parameters={'z': 1}), control_weight=1, target_output='z'
    )
    fta.save_rom(fta.reduce(fom, [[0, 1, 2]]).rom, tmp_path / 'model.rom')
    expected = fom.optimize({'h': 0, 'k': 1, 'z': 2}).cost
    assert fta.load_rom(tmp_path / 'model.rom').optimize([0, 1, 2]).cost == approx(expected)


@pytest.mark.parametrize('E', [50 / 40, [('1 + k', np.linspace(1, 2, 40))]], ids=['constant', 'parametric'])
def test_the_initial_data_of_a_reduced_system_are_its_initial_state(E, tmp_path):
    rom = fta.reduce(heated_rod.model(E=E, initial_data=22), TRAINING).rom
    fta.save_rom(rom, tmp_path / 'rod.rom')
    for system in (rom.system, fta.load_rom(tmp_path / 'rod.rom').system, rom.system.with_(time_grid=GRID)):
        mu = system.parameters.parse(MU)
        start = system.initial_data.as_range_array(mu)
        assert system.C.apply(start, mu).to_numpy() == approx(22)
        assert system.initial_data.apply_adjoint(start, mu).to_numpy() == approx(start.norm2()[0])
        assert system.with_(initial_data=start * 0.5).output(MU)[0, 0] == approx(11)
        parts = (getattr(system, name) for name in 'ABCE')
        rebuilt = fta.LTVModel(*parts, time_grid=system.time_grid, initial_data=system.initial_data)
        assert rebuilt.output(MU) == approx(system.output(MU))


def test_a_controller_needs_the_previous_control_after_the_first_step():
    fom, reduction = rod_with_limit()
    for model in (fom, reduction.rom):
        for rates in (
            {'rate_limits': (-50, 50)},
            {'rate_limits': (-50, 50), 'previous_control': 0},
            {'rate_weight': 1},
        ):
            controller = fta.Controller(model.with_(**rates), MU, horizon=3)
            first = controller.solve().control[0, 0]
            with pytest.raises(ValueError, match=r'previous_control is missing.*applied in step 0'):
                controller.solve(step=1)
            assert abs(controller.solve(step=1, previous_control=first).control[0, 0] - first) <= 50 * 0.025


def test_masked_arrays_are_refused():
    fom, masked = rod_with_limit()[0], np.ma.masked_greater(np.linspace(1, 2, STEPS), 1.5)
    for call in (
        lambda: fom.with_(control_bounds=(0, masked)),
        lambda: fom.with_(control_bounds=(0, [masked])),
        lambda: fom.with_(tracking=fta.Tracking(masked)),
        lambda: fom.with_(output_limits=fta.OutputLimits(upper=1, penalty=masked[-1:])),
        lambda: fom.system.with_(initial_data=masked.repeat(2)),
        lambda: fom.system.solve(MU, input=masked),
        lambda: fom.optimize({'k': masked[-1]}),
        lambda: fta.Controller(fom, MU, horizon=2).solve(masked.repeat(2)),
    ):
        with pytest.raises(ValueError, match='has masked entries'):
            call()
    assert fom.system.output(MU, input=np.ma.array(masked.data)) == approx(fom.system.output(MU, input=masked.data))


@pytest.mark.parametrize('clone', [lambda value: pymor_pickle.loads(pymor_pickle.dumps(value)), copy])
def test_a_reduction_serves_a_controller_after_a_pickle(clone):
    reduction, state = rod_with_limit()[1], np.linspace(1, 0, heated_rod.SIZE)
    before, after = (fta.Controller(model, MU, horizon=4).solve(state) for model in (reduction, clone(reduction)))
    assert after.control == approx(before.control)
    assert after.bounds.control == approx(before.bounds.control)


def test_so_does_an_adaptive_model():
    fom = heated_rod.model()
    adaptive, state = fta.AdaptiveControlModel(fom), fom.system.solve(MU, input=1)[3]
    fta.Controller(adaptive, MU, horizon=4).solve(state)
    adaptive = pymor_pickle.loads(pymor_pickle.dumps(adaptive))
    assert fta.Controller(adaptive, MU, horizon=4).solve(state).bounds.control < 1e-5
    assert adaptive.full_solves == 1


def test_what_pymor_offers_and_these_models_lack_is_named():
    fom, reduction = rod_with_limit()
    for model in (fom, fom.system, reduction.rom, reduction.rom.system, fta.AdaptiveControlModel(fom)):
        with pytest.raises(ValueError, match=r'has no output_d_mu.*cost_gradient'):
            model.output_d_mu(MU)
        with pytest.raises(ValueError, match='has no solution_d_mu'):
            model.solve_d_mu('k', 0, MU)
        with pytest.raises(ValueError, match=r'has no flux. It computes output, '):
            model.compute(flux=True, mu=MU)
