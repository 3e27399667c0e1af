"""Slices of the random campaign, and the checks of its oracle."""

import decimal
import json
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from scipy.linalg import expm
from support.campaign import Oracle, Problem, generate, generate_in_family, plants, precise, report, run
from support.campaign.families import FAMILIES
from support.campaign.generator import FEATURES
from support.campaign.limited_oracle import LimitedOracle, NoFeasibleControlError
from support.campaign.limits import RAISED, LimitedTrial
from support.campaign.oracle import FIELDS
from support.campaign.problem import OutputTables, dirichlet_rows, value_of
from support.campaign.quadratic_program import QuadraticProgram
from support.campaign.runner import check_states, problem_of
from support.campaign.thresholds import lowered_thresholds
from support.campaign.trial import Trial
from support.internals import LeastDistance, address, replace_lazily
from support.systems import Case

import pymor_fta as fta

_BATCH = 25


def assert_no_fault(seeds, families=False, limits=False, exact=False, plants=False, compiled=False):
    flags = {'families': families, 'limits': limits, 'exact': exact, 'plants': plants, 'compiled': compiled}
    records = [run(seed, **flags) for seed in seeds]
    faults = report.faults(records)
    command = 'python -m support.campaign run' + ''.join(f' --{name}' for name, given in flags.items() if given)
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


def test_a_quick_slice_of_exact_steps_has_no_fault():
    records = assert_no_fault(range(10), exact=True)
    assert all('full' in record['answers'] for record in records)


@pytest.mark.slow
@pytest.mark.parametrize('families', [False, True])
@pytest.mark.parametrize('start', range(10, 110, _BATCH))
def test_a_larger_slice_of_exact_steps_has_no_fault(start, families):
    records = assert_no_fault(range(start, start + _BATCH), families, exact=True)
    assert any('reduced' in record['answers'] for record in records)


@pytest.mark.slow
@pytest.mark.parametrize('families', [False, True])
@pytest.mark.parametrize('start', range(0, 50, _BATCH))
def test_a_slice_of_exact_steps_proves_hard_limits_without_a_fault(start, families):
    counts = report.limit_counts(assert_no_fault(range(start, start + _BATCH), families, limits=True, exact=True))
    assert all(counts[question]['hard'] for question in ('full', 'reduced'))


@pytest.mark.slow
def test_exact_steps_keep_their_former_faults_mended():
    """Penalties in E and in A spoilt a Krylov space, a rigid link did too, and an output of zero had a bound of NaN."""
    assert_no_fault([1184, 2751, 2991, 2801, 3571, 1473, 1493, 2618, 2775], exact=True)


@pytest.mark.slow
@pytest.mark.parametrize('seed', [1283, 1546, 1830])
def test_rounding_beside_a_huge_penalty_does_not_add_up_in_the_rests(seed):
    (record,) = assert_no_fault([seed], limits=True, exact=True)
    assert 'full' not in record['refusals']


@pytest.mark.slow
def test_states_that_overflow_inside_a_step_are_refused():
    assert_no_fault([1365], families=True, limits=True, exact=True)


@pytest.mark.parametrize(('seed', 'exact'), [(1, False), (2, False), (3, False), (1, True)])
def test_a_quick_plant_has_no_fault(seed, exact):
    assert assert_no_fault([seed], exact=exact, plants=True)[0]['answers']


@pytest.mark.slow
def test_a_slice_of_plants_has_all_that_they_add_without_a_fault():
    records = assert_no_fault(range(4, 48), plants=True) + assert_no_fault(range(2, 14), exact=True, plants=True)
    assert {name for record in records for name in record['drawn']} == {
        *('disturbance', 'forecast', 'control target', 'rates alone', 'moves', 'new limits', 'sampled system'),
        *('region', 'hard region', 'soft region', 'only C tracked', 'stored model'),
    }
    counts = report.limit_counts(records)
    assert all(counts[question]['hard'] for question in ('full', 'full window', 'reduced', 'reduced window'))


@pytest.mark.slow
def test_a_slice_of_loops_in_c_has_no_fault_and_the_statuses_of_python(monkeypatch):
    monkeypatch.setenv('CFLAGS', '-O0')
    records = assert_no_fault([*range(20), 114, 367, 1738], compiled=True)
    records += assert_no_fault([*range(2, 12), 50, 1352, 1576], exact=True, compiled=True)
    records += assert_no_fault([1394], families=True, compiled=True)
    statuses = {
        move.removesuffix(', raised').removesuffix(', ten times looser')
        for record in records
        for move in record['moves']
    }
    assert statuses == {f'{s} in Python, {s} in C' for s in ('certified', 'uncertified', 'relaxed', 'held')}
    assert 'Rounding swamps the filter' in records[21]['refusals']['build']


def test_a_huge_penalty_on_a_region_leaves_the_bound_small():
    (record,) = assert_no_fault([339], plants=True)
    assert record['answers']['full']['bounds']['control'] < 1e-3 * record['sizes']['control']


def test_a_coarse_model_does_not_speak_for_the_full_one_on_a_region():
    assert 'only the full one can confirm' in assert_no_fault([48], plants=True)[0]['refusals']['reduced']


@pytest.mark.parametrize(
    ('seed', 'kind', 'words'),
    [
        (64, 'plants', 'rescale them'),
        (98, 'plants', "within the model's round-off"),
        (98, 'limits', "within the model's round-off"),
        pytest.param(57, 'plants', ']}. Give the OutputLimits a penalty', marks=pytest.mark.slow),
        pytest.param(26, 'plants', ']}. Give the OutputLimits a penalty', marks=pytest.mark.slow),
    ],
)
def test_a_full_model_calls_limits_impossible_only_beyond_its_round_off(seed, kind, words):
    """In the first three, hidden entries of very unlike size leave the steps no digit. The others have a conflict."""
    record = run(seed, strict=True, **{kind: True})
    assert not record['faults']
    assert any(words in message for label, message in record['refusals'].items() if label.startswith('full'))


def test_rate_limits_that_exclude_a_block_of_moves_are_infeasible():
    assert assert_no_fault([287], plants=True)[0]['verdicts']['full window 0'] == 'infeasible'


@pytest.mark.parametrize('seed', [101, pytest.param(175, marks=pytest.mark.slow)])
def test_a_dense_weight_on_the_rates_alone_is_reduced_under_control_bounds(seed):
    assert 'build' not in assert_no_fault([seed], families=True, exact=True, plants=True)[0]['refusals']


@pytest.mark.slow
@pytest.mark.parametrize(
    ('seed', 'families'), [*((seed, False) for seed in (27, 100, 161, 194, 255, 458, 464)), (297, True)]
)
def test_what_is_looser_than_its_plain_twin_has_no_other_fault(seed, families):
    """The margins of a region are wider than those of single rows, and the rates alone have a higher floor."""
    kinds = {fault['kind'] for fault in run(seed, families=families, exact=True, plants=True)['faults']}
    assert kinds <= {'looser than its plain twin'}
    if kinds:
        pytest.xfail('The full model is refused, or its bound is true but loose.')


@pytest.mark.slow
@pytest.mark.xfail(reason='Only a control of 1e23 keeps the limits, and it breaks them once it is rounded to doubles.')
def test_limits_that_are_met_through_a_penalty_are_not_called_impossible():
    assert_no_fault([268], families=True, plants=True)


def test_the_oracle_has_the_closed_form_of_a_sampled_plant():
    """x_k = u_k + w_k, so the last input lies halfway between v and −w. A block of both has the cost of two steps."""
    one = np.ones((1, 1))
    problem = scalar_problem(0, 2, period=1.0).with_terms(F=[(2.0, one)], w=[(1.0, np.array([[5.0, 1]]))])
    aimed = problem.with_terms(v=[(4.0, one)])
    assert LimitedOracle(aimed).control.tolist() == [[4, 1]]
    assert LimitedOracle(aimed.but(moves=(2,))).control.tolist() == [[2, 2]]
    alone = LimitedOracle(problem.with_terms(S=[(1.0, one)]).but(rates_alone=True, previous=np.ones(1)))
    assert alone.control[0] == pytest.approx([0, -1], abs=1e-60)
    assert alone.control_error(np.array([[3.0, 6]])) == 5


@pytest.mark.slow
def test_rounding_does_not_draw_all_rows_of_a_region_into_its_program():
    """The loop runs away to 1e24, where each of thousands of rows is broken within the accuracy of the solver."""

    def small(rows):
        assert len(rows) < 500
        return LeastDistance(rows)

    with mock.patch(address('LeastDistance', 'RegionSolver'), side_effect=small) as solver:
        assert not assert_no_fault([1107], exact=True, compiled=True)[0]['refusals']
    assert solver.called


def test_two_penalties_in_odd_units_keep_their_pivots():
    assert not assert_no_fault([1196], exact=True)[0]['refusals']


def test_the_slices_of_exact_steps_have_what_is_hard_for_them():
    problems = [generate(seed, exact=True) for seed in range(110)]
    assert {feature for problem in problems for feature in problem.features} == FEATURES.keys()
    for wanted in (
        {'plant': 'rod', 'point data': True, 'added mass': True},
        {'algebraic': True, 'moving boundary': True},
        {'grid': 'uniform', 'varying': False},
        {'many_states': True, 'varying': True},
    ):
        assert any(wanted.items() <= problem.recipe.items() for problem in problems), wanted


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


@pytest.mark.parametrize('rate', [-1e30, -1, 1e-20, 8])
def test_the_exact_oracle_has_the_closed_form(rate):
    @precise.precisely
    def expected():
        factor = Decimal(rate).exp()
        responses = [power * (factor - 1) / Decimal(rate) for power in (factor**2, factor, 1)]
        final = (factor**3 - 2) / (1 + sum(h * h for h in responses))
        return [float(-h * final) for h in responses]

    problem = scalar_problem(rate, 3, theta='exact').with_terms(target=[(2.0, np.ones((1, 1)))])
    assert Oracle(problem).control[0] == pytest.approx(expected(), rel=1e-15, abs=1e-70)


def held(problem, name, t):
    return sum(value_of(c, problem.mu, t) * term for c, term in problem.terms[name])


def rod_problem(boundary=None, **changes):
    """Three uneven exact steps of a rod with varying coefficients. Its first row may be a Dirichlet row."""
    rng = np.random.default_rng(0)
    terms = plants.rod(rng, 4, '1 + t', False) | {'R': [(0.1, np.eye(1))], 'C': [(1.0, np.eye(4)[[1]])]}
    terms |= {
        name: [(c, rng.standard_normal((4, 1)))] for name, c in (('B', 'cos(t)'), ('forcing', 't'), ('initial', 1))
    }
    terms |= {'path': [('t', np.ones((1, 1)))], 'target': [(1.0, np.ones((1, 1)))]}
    if boundary:
        plants.add_dirichlet_rows(terms, np.arange(4) == 0, boundary == 'massless', plants.ends(4), 'cos(2*t)')
    return Problem(terms, np.array([0, 0.25, 0.375, 1]), 'exact', mu={'a': 1.0}, **changes)


@pytest.mark.parametrize('boundary', [None, 'with mass'])
def test_the_exact_oracle_agrees_with_scipy(boundary):
    problem, control = rod_problem(boundary), np.array([[1.0, -2, 3]])
    oracle, E, free = Oracle(problem), held(problem, 'E', 0), ~dirichlet_rows(problem.terms)
    steps = list(zip(np.diff(problem.points), [0.125, 0.3125, 0.6875], control.T, strict=True))
    states, adjoints = [held(problem, 'initial', 0)[:, 0]], [1.0 * free]
    for width, t, u in steps:
        right = np.c_[held(problem, 'A', t), held(problem, 'B', t) @ u + held(problem, 'forcing', t)[:, 0]]
        states.append(expm(np.r_[width * np.linalg.solve(E, right), np.zeros((1, 5))])[:4] @ np.append(states[-1], 1))
    for width, t, _ in steps[::-1]:
        rates = np.linalg.solve(*(matrix[np.ix_(free, free)].T for matrix in (E, held(problem, 'A', t))))
        adjoints.insert(0, np.zeros(4))
        adjoints[0][free] = expm(width * rates) @ adjoints[1][free]
    assert oracle.states(control) == pytest.approx(np.array(states).T, abs=1e-12)
    assert max(oracle.adjoint_errors(adjoints[-1], np.array(adjoints).T)) < 1e-12

    trial = Trial(problem)
    check_states(trial, np.array(states).T, control)
    assert not trial.record['faults']
    check_states(trial, np.array(states).T * (1 + 1e-6), control)
    assert [fault['kind'] for fault in trial.record['faults']] == ['wrong states']


@pytest.mark.parametrize('boundary', [None, 'with mass', 'massless'])
def test_the_exact_oracle_is_the_limit_of_crank_nicolson(boundary):
    """The trapezoidal rule would ring on a massless row, so that gets a mass which the first tiny steps resolve."""
    problem, control = rod_problem(boundary).with_terms(path=None), np.array([[1.0, -2, 3]])
    shares, terms = np.arange(1, 65) / 64, dict(problem.terms)
    if boundary == 'massless':
        # A step of twice the time constant takes the row to its rest.
        terms['E'] = [*terms['E'], (2.0**-31, np.diag(np.eye(4)[0]))]
    steps = list(zip(problem.points, problem.points[1:], problem.held_times, strict=False))
    points = np.concatenate([[0], *(np.append(a + 2.0**-30, a + (b - a) * shares) for a, b, _ in steps)])
    for name in ('A', 'B', 'forcing'):
        terms[name] = [(f'{a} < t < {b}', held(problem, name, t)) for a, b, t in steps]
    fine = Oracle(problem.but(terms=terms, points=points, theta=0.5)).states(control.repeat(65, axis=1))
    assert Oracle(problem).states(control) == pytest.approx(fine[:, ::65], abs=3e-4)


def test_the_exact_oracle_keeps_its_digits_beside_a_penalty():
    dirichlet = rod_problem('massless')
    penalty = dirichlet.with_terms(E=[*dirichlet.terms['E'], (1e-30, np.eye(4)[:, [0]] * [1, 0.5, 0, 0])])
    assert Oracle(penalty).control == pytest.approx(Oracle(dirichlet).control, rel=1e-15)


def swing_problem(upper, start=0.0):
    """q'' = −25 q + u, which is to end at q = 1 and stay below `upper`."""
    values = {'A': [[0, 1], [-25, 0]], 'B': [[0], [1]], 'C': [[1, 0]], 'R': [[1e-3]], 'target': [[1]]}
    terms = {name: [(1.0, np.array(value, float))] for name, value in (values | {'initial': [[start], [0]]}).items()}
    limits = OutputTables(np.full((1, 2), -np.inf), np.full((1, 2), upper), np.array([np.inf]))
    return Problem(terms, np.linspace(0, 1.8, 3), 'exact', output_limits=limits)


def test_the_exact_oracle_finds_the_optimum_under_a_limit_at_all_times():
    oracle, times = LimitedOracle(swing_problem(0.2)), np.linspace(0, 1.8, 1001)

    def rise(t):
        return (1 - np.cos(5 * np.maximum(t, 0))) / 25

    rows = np.c_[rise(times) - rise(times - 0.9), rise(times - 0.9)]
    miss = np.append(-1, rows[-1])
    with decimal.localcontext(precise.CONTEXT):
        program = QuadraticProgram(precise.exact(np.outer(miss, miss) + np.diag([0, 0.9e-3, 0.9e-3])))
        sampled = program.minimiser(precise.exact(np.c_[np.full(len(rows), -0.2), rows]), precise.zeros(len(rows)))
    assert oracle.control[0] == pytest.approx(sampled.astype(float), rel=3e-3)
    assert (rows @ oracle.control[0]).max() == pytest.approx(0.2, rel=1e-4)
    assert oracle.limited_outputs(oracle.control).max() < 0.2 - 1e-7, 'The limit is to bind between the ends only.'
    assert 0 < oracle.doubts['control'] < 1e-4 * oracle.sizes['control']
    assert oracle.breach(oracle.control * (1 - 1e-7)) < 0 < oracle.breach(oracle.control * (1 + 1e-7))
    assert oracle.has_room(1e-4)


def test_the_doubts_of_the_exact_oracle_cover_an_early_end_of_the_exchange(monkeypatch):
    truth = LimitedOracle(swing_problem(0.2))
    monkeypatch.setattr('support.campaign.limited_oracle._SETTLED', Decimal('0.1'))
    rough = LimitedOracle(swing_problem(0.2))
    assert 10 * truth.doubts['control'] < rough.control_error(truth.control) < rough.doubts['control'] < np.inf
    assert all(abs(rough.sizes[name] - truth.sizes[name]) <= rough.doubts[name] for name in FIELDS)


@pytest.mark.parametrize(
    ('method', 'control', 'faults'), [(RAISED, 0, []), (RAISED, 9, ['broken limit']), ('', 0, ['broken limit'])]
)
def test_the_exact_oracle_excuses_a_start_beyond_the_limit_only_if_the_method_says_so(method, control, faults):
    problem = swing_problem(0.2, start=0.21)
    with pytest.raises(NoFeasibleControlError):
        LimitedOracle(problem)
    trial = LimitedTrial(problem)
    trial.judge(
        'full', SimpleNamespace(control=np.array([[1.0, control]]), bounds=SimpleNamespace(control=1, method=method))
    )
    assert [fault['kind'] for fault in trial.record['faults']] == faults
    assert trial.record.get('raised', []) == ['full'] * bool(method)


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
