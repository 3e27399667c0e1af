"""`ControlSolution.outputs` against the dense oracle."""

import pickle

import numpy as np
import pytest
from hypothesis import strategies as st
from pymor.parameters.functionals import GenericParameterFunctional
from support import rod
from support.internals import Dynamics
from support.systems import Case, assert_close, cases, for_all

import pymor_fta as fta


def outputs_of(oracle, control):
    return (oracle.C @ oracle.means(oracle.states(control)))[:, :, 0].T


@for_all(cases(dirichlet=('none', 'algebraic')), st.booleans(), share=0.3)
def test_the_outputs_of_a_full_model(case, certify):
    solution = case.fom.optimize_quietly(case.mu) if certify else case.fom.optimize(case.mu, False)
    assert_close(solution.outputs, outputs_of(case.oracle, solution.control))


@pytest.mark.parametrize('certify', [True, False])
@pytest.mark.parametrize('outputs', [2, 70])
def test_the_outputs_of_reduced_loaded_and_adaptive_models(outputs, certify, tmp_path):
    case = Case(outputs=outputs, theta=0.5, data=True, parametric=True)
    adaptive = fta.AdaptiveControlModel(case.fom, rtol=1e-7)
    adaptive.optimize(case.mu)
    fta.save_rom(adaptive.rom, tmp_path / 'model.rom')
    for model in (adaptive, adaptive.rom, fta.load_rom(tmp_path / 'model.rom')):
        solution = model.optimize(case.mu, certify)
        for same in (pickle.loads(pickle.dumps(solution)), solution):
            assert_close(same.outputs, outputs_of(case.oracle, solution.control), 1e-6)


def test_the_outputs_of_a_foreign_control_on_vectors_without_entries():
    case = Case(back_end='strict', outputs=2, data=True)
    control = case.foreign_control()
    assert_close(case.fom.certify(control, case.mu).outputs, outputs_of(case.oracle, control))


@pytest.mark.parametrize('certify', [True, False])
def test_the_outputs_of_an_unstable_plant_are_those_under_feedback(certify):
    system = fta.LTVModel([[40.0]], [[1]], [[1]], time_grid=fta.TimeGrid.uniform(2, 200, theta=1), initial_data=1)
    solution = fta.OptimalControlModel(system, control_weight=1, tracking=fta.Tracking(0)).optimize(certify=certify)
    assert solution.outputs[0, 0] == pytest.approx((1 + 0.01 * solution.control[0, 0]) / 0.6)
    assert np.abs(solution.outputs[0, 100:]).max() < 1e-9


def test_the_sweep_runs_on_first_use_and_for_the_control_that_was_found(monkeypatch):
    fom, sweeps, sweep = rod.model(), [], Dynamics.sweep
    expected = fom.optimize(rod.MU).outputs
    solution = fom.optimize(rod.MU, certify=False)
    monkeypatch.setattr(Dynamics, 'sweep', lambda *arguments: sweeps.append(1) or sweep(*arguments))
    solution.control[:] = 0
    assert_close(solution.outputs, expected)
    assert solution.outputs is solution.outputs
    assert len(sweeps) == 1


def test_a_pickled_solution_holds_no_model():
    slope = GenericParameterFunctional(lambda mu: mu['k'][0], {'k': 1})
    A = [(slope, -np.eye(200) - 1 / 200)]
    system = fta.LTVModel(A, np.ones(200), np.ones(200), time_grid=fta.TimeGrid.uniform(1, 5, theta=1))
    solution = fta.OptimalControlModel(system, control_weight=1, target_output=1).optimize(2, certify=False)
    packed = pickle.dumps(solution)
    assert len(packed) < 5000
    assert_close(pickle.loads(packed).outputs[:, -1], solution.final_output)
