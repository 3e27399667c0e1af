"""Which steps a model takes, and what `estimate_time_error` says of the others."""

import json
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.models.iosys import LTIModel
from pytest import approx
from support import exact_equation as exact
from support import problem_files
from support.exact_equation import DENSE, KINDS, KRYLOV, MU, POINTS, Equation, assert_bounds_hold

import pymor_fta as fta
from pymor_fta import cli

A, B, C = np.array([[-2.0, 1], [0.5, -3]]), np.array([[1.0], [0.5]]), np.array([[0.3, 1.0]])
COST = {'control_weight': 0.1, 'target_output': 1}


def grid(theta=None):
    return fta.TimeGrid.uniform(1, 4, theta)


def singular(theta=None):
    return fta.LTVModel(A, B, C, np.diag([1.0, 0]), time_grid=grid(theta))


def with_inputs(count, theta=None):
    return fta.LTVModel(A, np.ones((2, count)), C, time_grid=grid(theta))


def unsymmetric(n, theta=None):
    E = sp.eye_array(n) + 0.3 * sp.eye_array(n, k=1)
    return fta.LTVModel(-sp.eye_array(n), np.ones(n), np.ones(n), E, time_grid=grid(theta))


OBSTACLES = {
    'E is singular': singular,
    'it has 65 inputs': lambda theta=None: with_inputs(65, theta),
    'more than 3000 states': lambda theta=None: unsymmetric(3001, theta),
}


@pytest.mark.parametrize('kind', KINDS)
def test_a_system_takes_exact_steps_if_it_can(kind):
    assert exact.system(kind, DENSE, None).time_grid.theta == 'exact'


def test_the_largest_systems_that_can():
    assert with_inputs(64).time_grid.theta == unsymmetric(3000).time_grid.theta == 'exact'


@pytest.mark.parametrize('cause', OBSTACLES)
def test_other_systems_take_implicit_euler_and_refuse_exact_steps(cause):
    system = OBSTACLES[cause]()
    assert system.time_grid.theta == 1
    with pytest.raises(ValueError, match=rf'{cause}.*theta=1'):
        OBSTACLES[cause]('exact')
    with pytest.raises(ValueError, match=cause):
        system.with_(time_grid=grid('exact'))


@pytest.mark.parametrize('cause', OBSTACLES)
def test_a_hard_limit_needs_steps_that_the_user_chose(cause):
    system, hard = OBSTACLES[cause](), fta.OutputLimits(upper=0.5)
    with pytest.raises(ValueError, match='theta=1'):
        fta.OptimalControlModel(system, output_limits=hard, **COST)
    soft = fta.OptimalControlModel(system, output_limits=fta.OutputLimits(upper=0.5, penalty=1), **COST)
    with pytest.raises(ValueError, match='theta=1'):
        soft.with_(output_limits=hard)
    assert soft.with_(output_limits=hard, time_grid=grid(1)).optimize().outputs.max() <= 0.5


def test_a_reduced_model_refuses_a_hard_limit_on_steps_that_nobody_chose(tmp_path):
    rom = fta.reduce(fta.OptimalControlModel(singular(), **COST)).rom
    fta.save_rom(rom, tmp_path / 'model.rom')
    hard = fta.OutputLimits(upper=0.5)
    for model in (rom, fta.load_rom(tmp_path / 'model.rom'), rom.with_(time_grid=fta.TimeGrid.uniform(2, 3))):
        with pytest.raises(ValueError, match='theta=1'):
            model.with_(output_limits=hard)
        assert model.with_(output_limits=hard, time_grid=grid(1)).optimize().outputs.max() <= 0.5


def test_a_grid_without_theta_is_settled_anew_by_each_system():
    regular = fta.LTVModel(A, B, C, time_grid=singular().time_grid)
    assert regular.time_grid.theta == 'exact'
    for system in (regular, pickle.loads(pickle.dumps(regular))):
        assert system.with_(E=np.diag([1.0, 0])).time_grid.theta == 1
    assert singular().with_(E=np.eye(2)).time_grid.theta == 'exact'
    assert singular(1).with_(E=np.eye(2)).time_grid.theta == 1
    assert regular.time_grid.with_(points=[0, 1]).theta is None
    assert grid('exact').with_(points=[0, 1]).theta == 'exact'
    assert regular.with_(time_grid=grid(0.5)).with_(time_grid=grid()).time_grid.theta == 'exact'


@pytest.mark.parametrize('theta', ['Exact', 'euler', 0.4, [1]])
def test_other_words_are_refused(theta):
    with pytest.raises(ValueError, match="or be 'exact'"):
        grid(theta)


@pytest.mark.parametrize(('stepper', 'theta'), [(ImplicitEulerTimeStepper, 1), (ImplicitMidpointTimeStepper, 0.5)])
def test_from_model_keeps_the_time_stepper(stepper, theta):
    model = LTIModel.from_matrices(A, B, C, T=1, time_stepper=stepper(4))
    system = fta.LTVModel.from_model(model)
    assert system.time_grid.theta == system.with_(name='other').time_grid.theta == theta
    assert system.solve(input=1).to_numpy() == approx(model.solve(input=[1]).to_numpy())
    assert fta.LTVModel.from_model(model, time_grid=grid('exact')).time_grid.theta == 'exact'


def test_from_model_without_a_time_stepper():
    assert fta.LTVModel.from_model(LTIModel.from_matrices(A, B, C), time_grid=grid()).time_grid.theta == 'exact'


@pytest.mark.parametrize('points', [[0, 0.5, 1], [0, 0.7, 1]])
def test_to_lti_keeps_the_start_and_takes_implicit_euler(points):
    model = fta.LTVModel(A, B, C, time_grid=fta.TimeGrid(points), initial_data=[1, 2]).to_lti()
    assert isinstance(model.time_stepper, ImplicitEulerTimeStepper)
    assert (model.T, model.time_stepper.nt) == (1, 2)
    assert model.solve(input=[0]).to_numpy()[:, 0] == approx([1, 2])


@pytest.mark.parametrize('theta', [None, 'exact', 1, 0.5])
def test_a_reduced_model_keeps_its_steps_in_a_file_and_on_a_new_grid(theta, tmp_path):
    rom, points = fta.reduce(exact.model('plain', DENSE, theta), [MU]).rom, [0, 0.1, 0.15, 0.4]
    fta.save_rom(rom, tmp_path / 'model.rom')
    loaded, (M, K, B, C, x) = fta.load_rom(tmp_path / 'model.rom'), exact.rod(DENSE)
    assert loaded.optimize(MU).bounds.control == approx(rom.optimize(MU).bounds.control, rel=1e-6)
    for model in (rom, loaded):
        moved = model.with_(time_grid=fta.TimeGrid(points))
        assert model.system.time_grid.theta == moved.system.time_grid.theta == (theta or 'exact')
        solution = model.with_(time_grid=fta.TimeGrid(points, 'exact')).optimize(MU)
        assert_bounds_hold(solution, Equation(M, -MU['k'] * K, B, C, points, x**2, M @ x))
        euler, full = (m.with_(time_grid=fta.TimeGrid(points, 1)) for m in (model, exact.model('plain', DENSE)))
        found = euler.optimize(MU)
        assert full.control_norm(found.control - full.optimize(MU).control, MU) <= found.bounds.control < np.inf


@pytest.mark.parametrize('kind', ['held', 'Dirichlet path', 'penalty', 'scaled rows', 'structure'])
def test_a_stored_model_gives_the_same_answers(kind, tmp_path):
    rom = exact.reduction(kind, DENSE).reductor.reduce(6)
    fta.save_rom(rom, tmp_path / 'model.rom')
    own, other = (model.optimize(MU) for model in (rom, fta.load_rom(tmp_path / 'model.rom')))
    assert other.control == approx(own.control, rel=1e-9)
    assert other.bounds.control == approx(own.bounds.control, rel=1e-6)


def test_the_cookie_keeps_the_steps_of_the_paper():
    assert fta.problems.cookie().fom.system.time_grid.theta == 1


@pytest.mark.parametrize(('line', 'theta'), [(None, 'exact'), ('"exact"', 'exact'), (1, 1), (0.5, 0.5)])
def test_the_steps_of_a_problem_file(line, theta, tmp_path):
    assert problem_files.load(tmp_path, {'time.theta': line}).system.time_grid.theta == theta


def test_a_problem_file_names_its_own_remedy(tmp_path):
    changes = {'system.E': np.diag([1, 1, 0]).tolist(), 'cost.output_limits.upper': 0.5}
    for theta in (None, '"exact"'):
        with pytest.raises(ValueError, match=r'problem\.toml.*theta ?= ?1'):
            problem_files.load(tmp_path, changes | {'time.theta': theta})
    assert problem_files.load(tmp_path, changes | {'time.theta': 1}).optimize().outputs.max() <= 0.5
    with pytest.raises(ValueError, match=r'problem\.toml.*theta.*exact'):
        problem_files.load(tmp_path, {'time.theta': '"exakt"'})


def test_the_command(tmp_path, capsys):
    def run(*words):
        assert not cli.main([str(word) for word in words])
        return ''.join(capsys.readouterr())

    problem, stored, values = tmp_path / 'problem.toml', tmp_path / 'model.rom', problem_files.VALUES
    problem_files.load(tmp_path, {})
    assert 'none, since the steps are exact' in run('reduce', problem, '--output', stored)
    assert 'from 0 to 2, exact' in run('info', stored)
    truth = Equation(np.eye(3), *(values[f'system.{name}'] for name in 'ABC'), np.linspace(0, 2, 5))
    for file in (problem, stored):
        control = np.array(json.loads(run('solve', file, '--json'))['control'])
        assert control == approx(truth.optimum(weight=0.1, target=np.ones(2), path=None), rel=1e-4)
    estimate = fta.estimate_time_error(problem_files.load(tmp_path, {'time.theta': 1}))
    assert f'about {estimate.control:.2g} on it' in run('reduce', problem, '--output', stored)


def test_exact_steps_with_constant_coefficients_leave_no_error_of_time():
    estimate = fta.estimate_time_error(exact.model('plain', DENSE), MU)
    assert (estimate.control, estimate.cost, estimate.final_output, estimate.limited_outputs) == (0, 0, 0, 0)


@pytest.mark.parametrize('theta', [1, 0.5])
@pytest.mark.parametrize('n', [DENSE, pytest.param(KRYLOV, marks=pytest.mark.slow)])
def test_the_estimate_measures_the_outputs_against_the_equation(theta, n):
    fom = exact.model('plain', n, theta).with_(output_limits=fta.OutputLimits(upper=0.8))
    solution, estimate = fom.optimize(MU), fta.estimate_time_error(fom, MU)
    outputs = exact.equation('plain', n).outputs(solution.control)
    assert estimate.final_output == approx(np.linalg.norm(outputs[:, -1] - solution.final_output), rel=1e-5)
    own = fom.system.C.apply(fom.system.solve(MU, input=solution.control)).to_numpy()[:, 1:]
    assert 0.999 <= estimate.limited_outputs / np.abs(outputs - own).max() < 3


@pytest.mark.parametrize('theta', [1, 0.5])
def test_the_estimate_of_the_control(theta):
    """For x' = −x + u, the optimum in continuous time is a multiple of exp(t)."""
    fom = fta.OptimalControlModel(fta.LTVModel([-1], [1], [1], time_grid=fta.TimeGrid.uniform(1, 20, theta)), **COST)
    solution, gramian = fom.optimize(), (1 - np.exp(-2)) / 2
    means = np.diff(np.exp(np.linspace(-1, 0, 21))) * 20
    error = fom.control_norm(solution.control - means / (0.1 + gramian))
    assert fta.estimate_time_error(fom).control == approx(error, rel=0.3)


def test_the_estimate_for_held_coefficients():
    fom, (M, K, B, C, x), parts = exact.model('held', DENSE), exact.rod(DENSE), 16
    fine = np.interp(np.arange(5 * parts + 1) / parts, range(6), POINTS)
    varying = lambda t: -MU['k'] * (1 + 5 * t) * K, lambda t: (1 - t) * B
    truth = Equation(M, *varying, C, fine, x**2, lambda t: np.cos(9 * t) * M @ x)
    solution = fom.optimize(MU)
    error = np.linalg.norm(truth.outputs(solution.control.repeat(parts, axis=1))[:, -1] - solution.final_output)
    assert fta.estimate_time_error(fom, MU).final_output == approx(error, rel=0.4)


def test_a_system_without_exact_steps_has_an_estimate_too():
    """Its second row says x₂ = (x₁ + u) / 6."""
    fom = fta.OptimalControlModel(singular().with_(time_grid=fta.TimeGrid.uniform(1, 20)), **COST)
    solution = fom.optimize()
    truth = Equation([[1]], [[-2 + 1 / 6]], [[7 / 6]], [[0.3 + 1 / 6]], np.linspace(0, 1, 21))
    error = abs(truth.outputs(solution.control)[0, -1] + solution.control[0, -1] / 6 - solution.final_output[0])
    assert fta.estimate_time_error(fom).final_output == approx(error, rel=0.3)
