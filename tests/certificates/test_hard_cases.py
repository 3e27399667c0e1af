"""Inputs on which rounding defeats a plain method: extreme units, penalties, switches, offsets and unstable systems."""

import tempfile
import warnings
from functools import cache
from itertools import count

import numpy as np
import pytest
from support.campaign import Oracle, Problem, generate
from support.campaign.oracle import FIELDS
from support.campaign.plants import add_penalty, ends, mass, stiffness
from support.campaign.trial import Trial

import pymor_fta as fta

storages = pytest.mark.parametrize('storage', ['dense', 'sparse'])
models = pytest.mark.parametrize('model', ['full', 'reduced', 'stored', 'adaptive'])


def problem_of(points, theta=1.0, values=(), **parts):
    """Each part is a matrix or a list of terms. The first of the `values` of k is the parameter to be judged."""
    terms = {name: part if isinstance(part, list) else [(1.0, np.atleast_2d(part))] for name, part in parts.items()}
    training = tuple({'k': value} for value in values) or ({},)
    return Problem(terms, points, theta, mu=training[0], training=training)


def heater(elements, first, last):
    """The load of a unit source at the nodes from `first` to `last`."""
    return mass(np.ones(elements))[:, first : last + 1].sum(axis=1, keepdims=True)


def units(swapped):
    """One state is in tiny units, so its coupling looks like a rounding error."""
    A, B, C = np.array([[-1, 1e-15], [0, -2]]), np.array([[0], [1e15]]), np.array([[1.0, 0]])
    parts = {'A': A, 'B': B, 'C': C, 'target': 1.0}
    if swapped:
        parts = {'A': A[::-1, ::-1], 'B': B[::-1], 'C': C[:, ::-1], 'path': 1.0}
    return problem_of(np.linspace(0, 1, 11), E=np.eye(2), R=0.01, **parts)


def penalty(size=1e30, place='A', graded=False, merged=False, elements=30):
    """A rod whose ends are held at 1 and 0.3. On the uniform grid, its conductivity varies in time."""
    heated, observed = ((10, 17), (16, 23)) if elements == 30 else ((2, 3), (4, 6))
    parts = {
        'E': [(1.0, mass(np.ones(elements)))],
        'A': [('k' if graded else 'k*(1+t)', -stiffness(np.ones(elements)))],
        'forcing': [],
        'B': heater(elements, *heated),
        'C': 3 * heater(elements, *observed).T,
    }
    add_penalty(parts, size, place, merged, ends(elements + 1, 1, 0.3), '1')
    points = fta.TimeGrid.graded(1, 20, 2 if graded else 1, theta=1).points
    return problem_of(points, values=(0.3, 0.1, 1.0), R=0.01, target=1.0, **parts)


def switch():
    """A part of a rod conducts very well during the first half of the time."""
    inside = np.isin(np.arange(11), range(3, 8))
    A = [('1+k*(t<0.49)', -stiffness(1 * inside)), (1.0, -stiffness(1 - inside) - np.diag(ends(12, 1, 0)[:, 0]))]
    parts = {'E': mass(np.ones(11)), 'A': A, 'B': heater(11, 4, 6), 'C': 3 * heater(11, 6, 8).T}
    return problem_of(np.linspace(0, 1, 21), values=(1e11, 1e7), R=0.01, target=1.0, **parts)


def cart_pole(tracking=False, horizon=5, limit=None):
    """An inverted pendulum. Errors grow by 1e10 in 5 seconds, and by 1e12 in 6."""
    A = np.array([[0, 1, 0, 0], [0, -0.1, -1, 0], [0, 0, 0, 1], [0, 0.2, 21, 0]])
    parts = {'E': np.eye(4), 'A': A, 'B': np.array([[0.0], [1], [0], [-2]]), 'C': np.eye(4), 'R': 0.1}
    parts |= {'initial': np.array([[0], [0], [0.1], [0]]), 'target': np.zeros((4, 1))}
    if tracking:
        parts['path'] = np.zeros((4, 1))
    problem = problem_of(np.linspace(0, horizon, 101), 0.5, **parts)
    return problem.but(limits=limit and (np.full((1, 100), -limit), np.full((1, 100), limit)))


@cache
def offset(level, cost, outputs):
    """An insulated rod at the temperature `level`. One output is a difference, and several count by their variance."""
    if outputs == 1:
        C, weight = ends(9, 1, -1).T, np.eye(1)
    else:
        # Interpolation at multiples of 1/128, whose weights sum to one exactly.
        positions = np.round(np.linspace(0, 128, outputs)) / 16
        C = np.maximum(1 - np.abs(positions[:, None] - np.arange(9)), 0)
        weight = (outputs * np.eye(outputs) - 1) / 4 ** np.ceil(np.log2(outputs))
    goal = np.linspace(1, 0, outputs)[:, None]
    parts = {'E': mass(np.ones(8)), 'A': [('k', -stiffness(np.ones(8)))], 'B': heater(8, 0, 2), 'C': C, 'R': 0.01}
    parts |= {'path': goal, 'Q': weight} if cost == 'tracking' else {'target': goal, 'W': weight}
    return problem_of(np.linspace(0, 1, 9), values=(0.3, 1.0), initial=np.full((9, 1), level), **parts)


# Each with its least cost, from another dense solve with 50 digits.
CASES = {
    'units': (units(False), 0.09867878856663241),
    'units_swapped': (units(True), 0.2536414282876803),
    'penalty': (penalty(), 0.09209196607664301),
    'penalty_graded': (penalty(graded=True), 0.06983973024760748),
    'penalty_in_mass': (penalty(place='EA', graded=True), 0.12832580188426523),
    'switch': (switch(), 0.12687403687867907),
    'cart_pole': (cart_pole(), 0.03450428749061966),
    'cart_pole_tracking': (cart_pole(tracking=True), 0.1157131681235274),
}
PROBLEMS = {name: problem for name, (problem, _) in CASES.items()} | {
    'cart_pole_limited': cart_pole(limit=1.5),
    'cart_pole_tracking_limited': cart_pole(tracking=True, limit=1.5),
    'cart_pole_long': cart_pole(horizon=6),
    'cart_pole_long_tracking_limited': cart_pole(tracking=True, horizon=6, limit=1.5),
}
oracle_of = cache(Oracle)


def named(prefix):
    return pytest.mark.parametrize('name', [name for name in PROBLEMS if name.startswith(prefix)])


@cache
def stored_as(problem, storage):
    return problem.but(sparse=storage == 'sparse')


@cache
def reduction_of(problem, rtol):
    # Whether it has to converge is for each test to say.
    with warnings.catch_warnings(action='ignore'):
        return fta.reduce(problem.fom, problem.training, rtol=rtol, max_steps=12, progress=False)


def answer(problem, model, rtol):
    """A solution, with the function that gives its adjoint in the full space. The full model must not warn."""
    if model == 'full':
        with warnings.catch_warnings(action='error'):
            return problem.fom.optimize(problem.mu), None
    if model == 'adaptive':
        adaptive = fta.AdaptiveControlModel(problem.fom, rtol=rtol)
        adaptive.optimize(problem.mu)
        return adaptive.optimize(problem.mu), None
    reduction = reduction_of(problem, rtol)
    rom, reconstruct = reduction.rom, reduction.reductor.reconstruct
    if model == 'stored':
        with tempfile.TemporaryDirectory() as folder:
            fta.save_rom(rom, f'{folder}/model.rom', reductor=reduction.reductor)
            rom = fta.load_rom(f'{folder}/model.rom')
        reconstruct = rom.reconstruct
    return rom.optimize(problem.mu), reconstruct


def judged(problem, storage, model, rtol=1e-4):
    """Check all five bounds. Returns the relative errors and the relative bound on the control."""
    trial = Trial(stored_as(problem, storage))
    solution, reconstruct = answer(trial.problem, model, rtol)
    trial.oracle = oracle = oracle_of(problem)
    trial.judge(model, solution, reconstruct)
    assert not trial.record['faults']
    if model in ('full', 'adaptive'):
        assert all(getattr(solution.bounds, name) < np.inf for name in FIELDS), solution.bounds.method
    errors = trial.record['answers'][model]['errors']
    relative = {name: errors[name] / oracle.sizes[name] for name in ('control', 'cost')}
    return relative, solution.bounds.control / oracle.sizes['control']


def assert_converges(problem, storage, rtol=1e-4):
    reduction = reduction_of(stored_as(problem, storage), rtol)
    assert reduction.converged, reduction.reason
    for mu in problem.training:
        solution = reduction.rom.optimize(mu)
        assert solution.bounds.control <= rtol * solution.control_norm


@pytest.mark.parametrize('name', CASES)
def test_the_oracle_has_the_known_cost(name):
    problem, cost = CASES[name]
    assert oracle_of(problem).sizes['cost'] == pytest.approx(cost, rel=1e-12)


@models
@storages
@named('units')
def test_a_tiny_unit_changes_no_control(name, storage, model):
    errors, _ = judged(PROBLEMS[name], storage, model)
    assert errors['control'] <= (1e-10 if model == 'full' else 1e-4)


@models
@storages
@named('penalty')
def test_a_penalty_gives_the_right_control(name, storage, model):
    errors, bound = judged(PROBLEMS[name], storage, model)
    assert errors['control'] <= (1e-9 if model == 'full' else 1e-4)
    assert bound <= 1.001e-4
    if model == 'reduced':
        assert_converges(PROBLEMS[name], storage)


@pytest.mark.slow
@pytest.mark.parametrize('place', ['A', 'EA'])
@pytest.mark.parametrize(
    ('size', 'graded', 'merged', 'storage'),
    [
        (1e8, False, False, 'dense'),
        (1e10, True, True, 'sparse'),
        (1e12, False, True, 'dense'),
        (1e14, True, False, 'dense'),
        (1e16, False, False, 'sparse'),
        (1e20, True, False, 'dense'),
        (1e30, False, True, 'dense'),
    ],
)
def test_reduce_converges_for_any_penalty(size, graded, merged, storage, place):
    problem = penalty(size, place, graded, merged, elements=8)
    assert judged(problem, storage, 'full')[0]['control'] <= 1e-9
    judged(problem, storage, 'reduced')
    assert_converges(problem, storage)


@pytest.mark.filterwarnings('ignore:Even the full model misses')
@models
@storages
def test_the_bounds_hold_under_a_switch(storage, model):
    judged(PROBLEMS['switch'], storage, model)


@pytest.mark.slow
@models
@pytest.mark.parametrize(
    ('name', 'storage'),
    [
        *((name, 'dense') for name in PROBLEMS if name.startswith('cart_pole')),
        *((name, 'sparse') for name in ('cart_pole', 'cart_pole_tracking', 'cart_pole_long_tracking_limited')),
    ],
)
def test_an_unstable_plant_is_stabilised(name, storage, model):
    errors, _ = judged(PROBLEMS[name], storage, model, rtol=1e-6)
    assert errors['control'] <= 1e-6
    assert errors['cost'] <= 1e-6


@pytest.mark.parametrize('name', [name for name, problem in PROBLEMS.items() if problem.limits])
def test_the_limits_are_active(name):
    active = np.abs(oracle_of(PROBLEMS[name]).control) == PROBLEMS[name].limits[1]
    assert 2 <= active.sum() <= active.size / 2


@pytest.mark.slow
@models
@pytest.mark.parametrize(('level', 'storage'), [(293.0, 'dense'), (1e8, 'sparse')])
@pytest.mark.parametrize(
    ('cost', 'outputs'), [('tracking', 1), ('terminal', 3), ('tracking', 3), ('terminal', 70), ('tracking', 70)]
)
def test_the_bounds_hold_when_the_cost_cancels_an_offset(cost, outputs, level, storage, model):
    problem = offset(level, cost, outputs)
    errors, bound = judged(problem, storage, model)
    if model == 'full':
        assert errors['control'] <= 1e-11 * level
    if level == 293:
        assert bound <= 1.001e-4


def rescaled_pair(index, kind):
    """A mild problem, and the same in units that span 20 decades, with the units of its inputs."""
    mild = (problem for problem in map(generate, count(1000 * index)) if set(problem.features) <= {'dirichlet'})
    problem, rng = next(mild), np.random.default_rng(index)
    n, m = problem.terms['B'][0][1].shape
    sizes = (n, n, m, *(len(problem.terms.get(name, problem.terms['C'])[0][1]) for name in 'CD'))
    states, others, inputs, outputs, tracked = (10 ** rng.uniform(-10, 10, size) for size in sizes)
    states[rng.permutation(n)[:2]] = [1e-10, 1e10][:n]
    equations = {'congruence': states, 'similarity': None, 'equations': others}[kind]
    return problem, problem.rescaled(states, equations, inputs, outputs, tracked), inputs[:, None]


@pytest.mark.slow
@pytest.mark.parametrize('kind', ['congruence', 'similarity', 'equations'])
@pytest.mark.parametrize(('model', 'index'), [*(('full', i) for i in range(16)), *(('reduced', i) for i in range(4))])
def test_rescaling_leaves_the_control_the_same(model, index, kind):
    problem, rescaled, inputs = rescaled_pair(index, kind)
    expected = problem.fom.optimize(problem.mu, certify=False)
    control = inputs * answer(rescaled.but(training=(problem.mu,)), model, 1e-6)[0].control
    distance = problem.fom.control_norm(control - expected.control, problem.mu)
    assert distance <= (1e-9 if model == 'full' else 1.01e-6) * expected.control_norm
