"""A size is refused before any work on the full model, or it is no error at all."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from pytest import approx
from support import rod
from support.internals import Dynamics, Norms, address

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error')

N, STEPS = 70, 6
GRID = fta.TimeGrid.uniform(0.5, STEPS, theta=1)
BUILDS = {
    'reduce': lambda fom: fta.reduce(fom, [rod.MU]),
    'adaptive': lambda fom: fta.AdaptiveControlModel(fom).optimize(rod.MU),
    'reductor': lambda fom: fta.GalerkinReductor(fom).adapt(rod.MU),
    'given basis': lambda fom: fta.GalerkinReductor(fom, fom.solution_space.ones()),
}


@contextmanager
def without_work():
    """Each factorisation and each sweep of the full model belongs to one of these."""
    with (
        mock.patch.object(Dynamics, '__init__', side_effect=AssertionError),
        mock.patch.object(Norms, '__init__', side_effect=AssertionError),
    ):
        yield


def with_inputs(count, **cost):
    system = fta.LTVModel([('mu[0]', -np.ones(2))], np.ones((2, count)), [1, 1], time_grid=GRID, parameters={'mu': 2})
    return fta.OptimalControlModel(system, control_weight=1, target_output=1, **cost)


def limiting(outputs, steps):
    limits = fta.OutputLimits(upper=9, operator=np.eye(outputs, N))
    return rod.model(N, fta.TimeGrid.uniform(0.5, steps, theta=1), output_limits=limits)


def tracking_all_states():
    tracking = fta.Tracking(np.linspace(1, 0, N), 1 / N, np.eye(N))
    return fta.OptimalControlModel(rod.system(N, GRID), control_weight=0.01, tracking=tracking, rate_weight=1e-4)


@pytest.mark.parametrize('build', BUILDS.values(), ids=BUILDS)
@pytest.mark.parametrize(
    ('make', 'message'),
    [
        (lambda: with_inputs(10_001, control_bounds=(0, 1)), 'at most 10000 inputs'),
    ],
    ids=['bounded inputs'],
)
def test_a_size_is_refused_before_any_work(make, message, build):
    fom = make()
    with without_work(), pytest.raises(ValueError, match=message):
        build(fom)


@pytest.mark.parametrize(
    'build', [fta.system_then_greedy, fta.greedy_then_system, fta.combined_greedy, fta.double_greedy]
)
def test_the_two_stage_strategies_refuse_many_inputs_before_any_work(build):
    fom = with_inputs(10_001)
    with without_work(), pytest.raises(ValueError, match='at most 10000 inputs'):
        build(fom, [rod.MU])


def test_a_reduced_answer_with_too_many_outputs_is_refused_before_any_work():
    rom = fta.GalerkinReductor(fom := limiting(64, 120), fom.solution_space.ones()).reduce()
    with without_work(), pytest.raises(ValueError, match=r'dense program.*7682 values.*use the full model'):
        rom.optimize(rod.MU)


@pytest.fixture
def room_for(monkeypatch):
    """Shrinks the dense program to the two final outputs, and so many tracked ones in each step."""
    limit = address('_MAX_ENTRIES', beside='Program')
    monkeypatch.setattr(address('check_size', beside='PipelineModel'), lambda *_: None)
    return lambda outputs: monkeypatch.setattr(limit, (2 + STEPS * outputs) ** 2)


def test_compressed_outputs_without_room_for_one_vector_are_refused_before_any_work(room_for):
    fom = tracking_all_states()
    room_for(0)
    with without_work(), pytest.raises(ValueError, match='dense program'):
        fta.reduce(fom, [rod.MU])


@pytest.mark.parametrize('modes', [1, 5], ids=['in a later step', 'in the first step'])
def test_a_basis_stops_growing_where_its_compressed_outputs_fill_the_program(room_for, modes):
    fom = tracking_all_states()
    room_for(6)  # The target takes one.
    with pytest.warns(RuntimeWarning, match='room for 5 basis vectors'):
        reduction = fta.reduce(fom, [rod.MU], rtol=1e-8, modes=modes)
    assert not reduction.converged
    assert reduction.reductor.reduce().order == 5
    solution = reduction.rom.optimize(rod.MU)
    assert fom.control_norm(solution.control - fom.optimize(rod.MU).control, rod.MU) <= solution.bounds.control < np.inf


def test_the_adaptive_model_answers_in_full_once_the_program_is_filled(room_for):
    fom = tracking_all_states()
    room_for(6)
    model = fta.AdaptiveControlModel(fom, rtol=1e-6)
    for _ in range(2):
        assert model.optimize(rod.MU).control == approx(fom.optimize(rod.MU).control)
    assert (model.rom.order, model.full_solves) == (5, 2)


def test_dirichlet_values_take_room_too(room_for):
    A = np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)
    A[0] = 0
    system = fta.LTVModel(A, np.eye(N)[5], np.eye(2, N), time_grid=GRID, initial_data=np.eye(N)[0], dirichlet_rows=[0])
    tracking = fta.Tracking(np.linspace(1, 0, N), 1, np.eye(N))
    fom = fta.OptimalControlModel(system, control_weight=0.01, tracking=tracking, rate_weight=1e-4)
    room_for(6)
    with pytest.warns(RuntimeWarning, match='room for 4 basis vectors'):
        assert fta.reduce(fom, rtol=1e-8).rom.order == 5
