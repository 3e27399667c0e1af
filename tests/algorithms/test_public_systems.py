import json
from unittest import mock

import numpy as np
import pytest
from support.internals import ReducedControlModel
from support.rod import assert_bounds_hold, unseen

import pymor_fta as fta

pytestmark = pytest.mark.slow

REFERENCE_COUNT, AUTHORS_COUNT = 13, 3


def entries(path):
    content = json.loads(path.read_text())
    return content if isinstance(content, list) else next(v for v in content.values() if isinstance(v, list))


def assert_close(found, expected, tolerance):
    assert np.abs(found - np.array(expected)).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize('index', range(REFERENCE_COUNT))
def test_full_solve_matches_the_reference_values(benchmarks, index):
    values = entries(benchmarks / 'reference_values.json')
    assert len(values) == REFERENCE_COUNT
    entry = values[index]
    solution = fta.load_problem(benchmarks / entry['problem']).fom.optimize(entry['mu'])
    assert solution.cost == pytest.approx(entry['cost'], rel=1e-8, abs=0)
    assert_close(solution.control, entry['control'], 1e-6)
    assert_close(solution.final_output, entry['final_output'], 1e-6)
    assert 0 < solution.bounds.control < 1e-6 * solution.control_norm


@pytest.mark.parametrize('index', range(AUTHORS_COUNT))
def test_continuous_adjoint_matches_the_published_code(benchmarks, index):
    values = entries(benchmarks / 'authors_values.json')
    assert len(values) == AUTHORS_COUNT
    entry = values[index]
    fom = fta.load_problem(benchmarks / entry['problem']).fom.with_(adjoint='continuous')
    solution = fom.optimize(entry['mu'])
    adjoint = solution.final_time_adjoint.to_numpy()
    assert_close(solution.control, entry['control'], 1e-7)
    assert_close(solution.final_output, entry['final_output'], 1e-7)
    assert_close([adjoint.min(), adjoint.max()], [entry['fta_min'], entry['fta_max']], 1e-6)
    assert_close(fom.system.solve(entry['mu'], input=solution.control).to_numpy().max(), entry['state_max'], 1e-7)
    assert solution.bounds.control == np.inf
    assert 'continuous' in solution.bounds.method


def test_cookie_reduction_meets_its_targets(benchmarks):
    problem = fta.load_problem(benchmarks / 'cookie/problem.toml')
    reduction = fta.reduce(problem.fom, problem.parameter_space, rtol=1e-4)
    assert reduction.converged
    assert len(reduction.reductor.bases['RB']) <= 100
    tests = unseen(50, problem.parameter_space)
    errors, bounds = np.array(
        [assert_bounds_hold(problem.fom, reduction.rom, reduction.reductor, mu) for mu in tests]
    ).T
    assert errors.max() <= 2e-6
    assert bounds.max() <= 2e-4
    assert np.median(bounds / errors) <= 200


@pytest.mark.parametrize(
    ('name', 'count'),
    [
        ('cookie_small/tracking_bounds.toml', 50),
        ('cookie_small/second_order.toml', 50),
        ('thermal_model/problem.toml', 5),
        ('rail/problem.toml', 10),
        ('slicot/heat.toml', 1),
    ],
)
def test_public_systems_are_reduced_and_certified(benchmarks, name, count):
    problem = fta.load_problem(benchmarks / name)
    reduction = fta.reduce(problem.fom, problem.parameter_space)
    assert reduction.converged
    for mu in unseen(count, problem.parameter_space) if problem.parameter_space else [None]:
        assert_bounds_hold(problem.fom, reduction.rom, reduction.reductor, mu)


@pytest.mark.parametrize(('name', 'size', 'floor'), [('flow', 160, 1e-8), ('beam', 220, 5e-8)])
def test_public_systems_with_a_high_floor_converge(cases, name, size, floor):
    problem, optimize = fta.load_problem(cases / name / 'problem.toml'), ReducedControlModel.optimize
    answers = []
    with mock.patch.object(ReducedControlModel, 'optimize', lambda rom, mu: answers.append(mu) or optimize(rom, mu)):
        reduction = fta.reduce(problem.fom, problem.parameter_space)
    assert reduction.converged
    assert reduction.rom.order <= size
    assert len(answers) <= 1200
    for k in (0.7, 1.3, 2):
        assert assert_bounds_hold(problem.fom, reduction.rom, reduction.reductor, k)[1] <= 1e-4
        assert reduction.rom.optimize(k).bounds.parts['round-off'] <= floor


def test_the_building_converges_in_a_lyapunov_norm(benchmarks):
    problem = fta.load_problem(benchmarks / 'slicot/building.toml')
    reduction = fta.reduce(problem.fom, [0.8, 1.0, 1.2])
    assert reduction.converged
    assert 'Lyapunov norm' in reduction.rom.optimize(1.1).bounds.method
    assert assert_bounds_hold(problem.fom, reduction.rom, reduction.reductor, 1.1)[1] <= 1e-4
