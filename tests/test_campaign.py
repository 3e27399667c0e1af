"""Slices of the random campaign, and the checks of its oracle."""

import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from support.campaign import Oracle, Problem, generate, generate_in_family, precise, report, run
from support.campaign.families import FAMILIES
from support.campaign.generator import FEATURES
from support.campaign.limited_oracle import LimitedOracle
from support.campaign.oracle import FIELDS
from support.campaign.runner import problem_of
from support.campaign.thresholds import lowered_thresholds
from support.campaign.trial import Trial
from support.internals import replace_lazily
from support.systems import Case

import pymor_fta as fta

_BATCH = 25


def assert_no_fault(seeds, families=False, limits=False):
    records = [run(seed, families=families, limits=limits) for seed in seeds]
    faults = report.faults(records)
    command = 'python -m support.campaign run' + ' --families' * families + ' --limits' * limits
    assert not faults, '\n'.join([*faults, f'For details, in the folder tests: {command} --seed N'])
    return records


def test_a_quick_slice_has_no_fault():
    assert_no_fault(range(_BATCH))


@pytest.mark.slow
@pytest.mark.parametrize('start', range(_BATCH, 725, _BATCH))
def test_a_larger_slice_has_no_fault(start):
    assert_no_fault(range(start, start + _BATCH))


def test_the_slices_have_every_feature():
    assert {feature for seed in range(125) for feature in generate(seed).features} == FEATURES.keys()


@pytest.mark.slow
@pytest.mark.parametrize(
    ('family', 'seeds', 'methods'),
    [
        ('wide ranges', (85, 115, 155, 540), {'split norm'}),
        ('not dissipative', (66, 241, 261, 396), {'symmetrizer', 'Lyapunov norm'}),
        ('structure', (52, 67, 157, 257), {'finite'}),
        ('singular E', (3, 13, 83, 128), {'E is singular', 'algebraic equations'}),
        ('distributed', (24, 64, 94, 139), {'compressed inputs'}),
    ],
)
def test_a_short_slice_of_a_family_reaches_its_bounds_without_a_fault(family, seeds, methods):
    records = assert_no_fault(seeds, families=True)
    assert {record['family'] for record in records} == {family}
    assert report.machinery(records).keys() >= methods
    assert family in report.summary(records)


@pytest.mark.slow
@pytest.mark.parametrize('start', range(0, 60 * len(FAMILIES), _BATCH))
def test_a_larger_slice_of_the_families_has_no_fault(start):
    assert_no_fault(range(start, start + _BATCH), families=True)


@pytest.mark.slow
@pytest.mark.parametrize(('families', 'seeds'), [(False, range(10)), (True, (0, 2, 3, 4, 6, 12, 52))])
def test_a_slice_with_limits_proves_hard_ones_without_a_fault(families, seeds):
    counts = report.limit_counts(assert_no_fault(seeds, families, limits=True))
    assert all(counts[question]['hard'] for question in ('full', 'reduced', 'reduced window', 'new data'))


@pytest.mark.slow
@pytest.mark.parametrize('families', [False, True])
@pytest.mark.parametrize('start', range(10, 110, _BATCH))
def test_a_larger_slice_with_limits_has_no_fault(start, families):
    assert_no_fault(range(start, start + _BATCH), families, limits=True)


@pytest.mark.parametrize('seed', [2112, 2322])
def test_the_oracle_keeps_a_clamped_state_at_zero(seed):
    oracle = LimitedOracle(problem_of(seed, families=True))
    assert not oracle.free.all()
    assert not oracle.states(oracle.control)[~oracle.free].any()
    assert_no_fault([seed], families=True, limits=True)


def test_thresholds_are_lowered_only_for_a_while():
    def method():
        return fta.GalerkinReductor(scalar_problem(-1, 3).fom).reduce().optimize().bounds.method

    with lowered_thresholds(scalar_problem(-1, 3, many_inputs=True)):
        assert 'compressed inputs' in method()
    assert 'compressed inputs' not in method()


def scalar_problem(rate, steps, **changes):
    """x' = rate x + u from x = 1, in implicit steps of width one, with the cost ½ x_K² + ½ Σ u²."""
    values = {'A': rate, 'B': 1, 'C': 1, 'R': 1, 'initial': 1, 'target': 0}
    terms = {name: [(1.0, np.full((1, 1), float(value)))] for name, value in values.items()}
    return Problem(terms, np.arange(steps + 1.0), **changes)


@pytest.mark.parametrize(('rate', 'steps'), [(-1, 3), (0, 4), (0.75, 20)])
def test_the_oracle_has_the_closed_form(rate, steps):
    factor = 1 / (1 - Fraction(rate))
    responses = [factor ** (steps - k) for k in range(steps)]
    final = factor**steps / (1 + sum(h * h for h in responses))
    oracle = Oracle(scalar_problem(rate, steps))
    assert oracle.control[0].tolist() == [float(-h * final) for h in responses]
    assert oracle.sizes['cost'] == float(final * factor**steps / 2)
    assert oracle.sizes['final_output'] == oracle.sizes['final_time_adjoint'] == float(final)


@pytest.mark.parametrize('guess', [None, [[-1 / 8, 1, 1]]])
def test_the_oracle_finds_the_active_limit(guess):
    lower = np.array([[-1 / 8, -np.inf, -1]])
    oracle = Oracle(scalar_problem(0, 3, limits=(lower, np.ones((1, 3)))), guess=guess and np.array(guess))
    assert oracle.control.tolist() == [[-1 / 8, -7 / 24, -7 / 24]]


@pytest.mark.parametrize(
    'case',
    [
        Case(1, inputs=2, outputs=2, theta=0.5, uneven=True, varying=True, data=True, tracked=2, skew=1.0),
        Case(2, inputs=2, theta=0.7, parametric=True, data=True, limits='box', a=0.7, b=2.0),
        Case(3, outputs=3, kind='unstable', deficiency='weight', limits='some equal', tracked=None, own_product=True),
        Case(4, data=True, dirichlet='algebraic', theta=0.5, tracked=1),
        Case(5, data=True, dirichlet='differential', terminal=False, tracked=7),
    ],
)
def test_the_two_oracles_agree(case):
    terms = {('Q' if name == 'tracking_weight' else name): part for name, part in case.terms.items() if part}
    terms['X'] = None if case.product is None else [(1.0, case.product)]
    if not case.terminal:
        terms['target'] = None
    if case.tracked == 0:
        terms |= {'D': None, 'path': None}
    oracle = Oracle(Problem({}, case.points, case.theta, case.control_bounds, mu=case.mu).with_terms(**terms))
    solution = replace(case.fom.certify(case.foreign_control(), case.mu), bounds=None)
    adjoint = case.random_basis('adjoint', 1)
    expected = case.oracle.errors(solution, adjoint)
    assert oracle.errors(solution, adjoint[:, 0]) == pytest.approx(expected, rel=1e-9)


def test_the_oracle_takes_a_singular_mass():
    """0 = −x + u, so only the last input counts, and the initial state does not."""
    problem = scalar_problem(-1, 3, family='singular E')
    trial = Trial(problem.with_terms(E=[(1.0, np.zeros((1, 1)))], target=[(1.0, np.ones((1, 1)))]))
    assert trial.oracle.control.tolist() == [[0, 0, 0.5]]
    solution = trial.problem.fom.optimize()
    trial.judge('honest', solution)
    assert not trial.record['faults']
    trial.judge('forged', replace_lazily(solution, bounds=replace(solution.bounds, final_time_adjoint=1e300)))
    assert [fault['kind'] for fault in trial.record['faults']] == ['false bound']


@pytest.mark.parametrize('seed', range(2, 42, len(FAMILIES)))
def test_the_true_control_of_a_structure_owes_nothing_to_its_energy_form(seed):
    problem = generate_in_family(seed)
    assert problem.second_order
    expected = Oracle(problem.but(second_order=False, strict=True)).control
    assert Oracle(problem, guess=expected).control == pytest.approx(expected, rel=1e-14, abs=1e-40)


def test_more_digits_change_nothing(monkeypatch):
    problems = [generate(seed) for seed in range(12)]
    oracles = [Oracle(problem) for problem in problems]
    monkeypatch.setattr(precise.CONTEXT, 'prec', 200)
    for problem, oracle in zip(problems, oracles, strict=True):
        finer = Oracle(problem, guess=oracle.control)
        assert finer.sizes == pytest.approx(oracle.sizes, rel=1e-15, abs=1e-60)


@pytest.mark.parametrize('name', FIELDS)
@pytest.mark.parametrize(('bound', 'kind'), [(1e-3, 'false bound'), (np.nan, 'NaN bound')])
def test_a_bad_bound_is_noticed(name, bound, kind):
    trial = Trial(scalar_problem(0, 3))
    solution = trial.problem.fom.certify(np.zeros((1, 3)))
    trial.judge('honest', solution)
    trial.judge('forged', replace(solution, bounds=replace(solution.bounds, **{name: bound})))
    assert [(fault['kind'], fault['label']) for fault in trial.record['faults']] == [(kind, 'forged')]


def test_only_the_librarys_own_value_errors_are_refusals():
    trial = Trial(scalar_problem(0, 3))
    with trial.step('ours'):
        fta.TimeGrid([1, 0])
    with trial.step('foreign'):
        np.linalg.inv(np.zeros((2, 2)))
    assert list(trial.record['refusals']) == ['ours']
    assert [fault['label'] for fault in trial.record['faults']] == ['foreign']


def test_a_lost_bound_is_listed():
    old = run(0)
    new = json.loads(json.dumps(old))
    assert '1 problems' in report.summary([new])
    assert 'full certify' in report.details(generate(0), new)
    assert not report.lost_bounds([old], [new])
    new['answers']['full']['bounds']['cost'] = np.inf
    del new['answers']['full certify']
    assert len(report.lost_bounds([old], [new])) == 2
