"""Both flows against the matrix exponential, and each term of their roots."""

from unittest import mock

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss
from pytest import approx
from scipy.linalg import expm
from support.internals import _QUADRATURE_ERROR, MAJOR, MINOR, Combination, DoublingFlow, ModalFlow, Modes, address

WIDTH, SIZE, INPUTS = 0.7, 4, 2
RNG = np.random.default_rng(0)
FIRST, SECOND, SKEW, OF_STATE, OF_RATE = RNG.standard_normal((5, SIZE, SIZE))
LOADS, OF_INPUT = RNG.standard_normal((2, SIZE, INPUTS))
MASS, STIFFNESS = FIRST @ FIRST.T + np.eye(SIZE), SECOND @ SECOND.T
LENGTHS = np.array([1, 2, 3, 1.5]), np.array([0.2, 0.1, 0.4, 0.3]), np.array([2, 0.5])
NO_LENGTHS = tuple(0 * part for part in LENGTHS)
SYSTEMS = {
    'modes': (MASS, -5 * STIFFNESS),
    'slow modes': (MASS, -1e-9 * STIFFNESS),
    'growing modes': (MASS, 0.5 * MASS - STIFFNESS),
    'symmetric': (MASS, -5 * STIFFNESS),
    'at rest': (MASS, 0 * MASS),
    'swinging': (MASS, 8 * (SKEW - SKEW.T)),
    'unstable': (MASS + SKEW, 2 * SECOND),
}
each_system = pytest.mark.parametrize('name', SYSTEMS)
NODES, WEIGHTS = (leggauss(40)[0] + 1) / 2, leggauss(40)[1] / 2


def flow_of(name, E=None, A=None):
    E, A = SYSTEMS[name] if E is None else (E, A)
    return ModalFlow.if_accurate(E, A, WIDTH) if 'modes' in name else DoublingFlow(E, A, WIDTH, 3)


def motion(E, A, share):
    """From (x(0), v) to (x, v) and to x', after that `share` of the width."""
    rates = np.linalg.solve(E, np.hstack([A, LOADS]))
    states = expm(share * WIDTH * np.pad(rates, [(0, INPUTS), (0, 0)]))
    return states, rates @ states


def mean_gram(E, A, function):
    values = [function(*motion(E, A, node)) for node in NODES]
    return sum(weight * value.T @ value for weight, value in zip(WEIGHTS, values, strict=True))


def squared_root(flow, lengths, scale=1):
    root = flow.root(Combination(scale * OF_STATE, scale * OF_RATE, scale * OF_INPUT, LOADS, lengths), WIDTH)
    return root.T @ root


def combination(states, rates):
    return np.hstack([OF_STATE, OF_INPUT]) @ states - OF_RATE @ rates


def rounding_of(share):
    return mock.patch(address('ROUNDING', beside='DoublingFlow'), share)


@each_system
@pytest.mark.parametrize('transposed', [False, True])
@pytest.mark.parametrize('share', [1, 0.25, 0.3])
def test_the_mean_and_the_end(name, transposed, share):
    E, A = (matrix.T if transposed else matrix for matrix in SYSTEMS[name])
    momenta, loads = np.pad(E, [(0, 0), (0, INPUTS)]), np.pad(LOADS, [(0, 0), (SIZE, 0)])
    mean = sum(weight * motion(E, A, share * node)[0][:SIZE] for node, weight in zip(NODES, WEIGHTS, strict=True))
    expected = np.array([mean, motion(E, A, share)[0][:SIZE]])
    flow, accuracy = flow_of(name), 1e-12 * np.abs(expected).max()
    flow.advance(WIDTH / 8, momenta, None, False)
    assert np.array(flow.advance(share * WIDTH, momenta, loads, transposed)) == approx(expected, abs=accuracy)
    free = (flow.transposed if transposed else flow).advance(share * WIDTH, E, None, False)
    assert np.array(free) == approx(expected[:, :, :SIZE], abs=accuracy)


@each_system
def test_the_changes_over_each_halving(name):
    changes = list(flow_of(name).changes(WIDTH, 12, LOADS))
    for change, halvings in zip(changes, range(12, -1, -1), strict=True):
        expected = (motion(*SYSTEMS[name], 0.5**halvings)[0] - np.eye(SIZE + INPUTS))[:SIZE]
        assert change == approx(expected, abs=1e-10 * np.abs(expected).max())


def test_a_slow_mode_keeps_its_digits_beside_a_penalty():
    end = DoublingFlow(np.eye(2), np.array([[-1e30, 0], [1, -1e-3]]), 1, 1).advance(1, np.ones((2, 1)), None, False)[1]
    assert end[:, 0] == approx([0, np.exp(-1e-3)], abs=1e-14)


@pytest.mark.parametrize('rate', [-1e12, 10])
def test_modes_that_would_be_inaccurate_are_not_taken(rate):
    assert ModalFlow.if_accurate(np.eye(2), np.diag([-1.0, rate]), 1) is None


def test_the_two_factors_split_a_square():
    assert (MAJOR - 1) * (MINOR - 1) >= 1 - 1e-12 and MAJOR > 1


@each_system
def test_the_root_is_that_of_the_mean(name):
    expected = MAJOR * mean_gram(*SYSTEMS[name], combination)
    assert squared_root(flow_of(name), LENGTHS) == approx(expected, abs=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize('fastest', [0.5, 1, 7, 1e3, 1e9])
def test_the_rule_integrates_the_products_of_two_modes(fastest):
    """In extended precision, where the machine has it. Each mode is measured against its own size."""
    rates = np.concatenate([-np.geomspace(fastest, 0.01, 40), [0.3, 0.74]])
    flow = ModalFlow(Modes(np.eye(42), 1.0, np.eye(42), 1 / (1 - rates)))
    rates = flow._rates
    decays, sums = flow._samples(1.0)[1].astype(np.longdouble), np.add.outer(rates, rates).astype(np.longdouble)
    exact = np.expm1(sums) / sums
    sizes = np.sqrt(exact.diagonal())
    assert np.linalg.norm(((decays.T @ decays - exact) / np.outer(sizes, sizes)).astype(float), 2) <= _QUADRATURE_ERROR


@pytest.mark.parametrize('name', ['symmetric', 'swinging'])
def test_doubling_allows_for_what_the_function_lacks(name):
    def lacking(states, rates):
        return np.vstack([np.append(LENGTHS[0], LENGTHS[2])[:, None] * states, LENGTHS[1][:, None] * rates])

    with rounding_of(0.01):
        found = squared_root(flow_of(name), LENGTHS, scale=0)
    assert found == approx(2 * MINOR * (2 * SIZE + INPUTS) * 0.01**2 * mean_gram(*SYSTEMS[name], lacking), rel=1e-8)


# Each state of this system is a mode.
RATES = np.array([-9.0, -4, -1.5, -0.2])
DIAGONAL = np.eye(SIZE), np.diag(RATES)


def test_doubling_allows_for_its_own_rounding():
    """It takes the size of a state on each piece from the start of that piece."""
    with rounding_of(0.01):
        found = squared_root(flow_of('', *DIAGONAL), NO_LENGTHS) - MAJOR * mean_gram(*DIAGONAL, combination)
    starts = np.append(0, 0.5 ** np.arange(7, 0, -1))
    pieces = zip(starts, np.diff(starts, append=1), strict=True)
    sizes = np.sqrt(sum(length * motion(*DIAGONAL, start)[0] ** 2 for start, length in pieces))
    state, rate, inputs = (np.linalg.norm(part, axis=0) for part in (OF_STATE, OF_RATE, OF_INPUT))
    lengths = np.append(state + rate * (-RATES + 1 / WIDTH), inputs + rate @ np.abs(LOADS))
    assert found == approx(np.diag(2 * MINOR * (SIZE + INPUTS) * (0.01 * lengths @ sizes) ** 2), rel=1e-8, abs=1e-11)


@pytest.mark.parametrize('cause', ['ROUNDING', '_QUADRATURE_ERROR', 'EPSILON'])
def test_the_modes_allow_for_their_rule_and_for_rounding(cause):
    with mock.patch(address(cause, beside='ModalFlow'), 0.01):
        found = squared_root(flow_of('modes', *DIAGONAL), LENGTHS) - MAJOR * mean_gram(*DIAGONAL, combination)
    sizes = np.sqrt(sum(weight * motion(*DIAGONAL, node)[0] ** 2 for node, weight in zip(NODES, WEIGHTS, strict=True)))
    if cause == 'ROUNDING':
        state, rate, inputs = LENGTHS
        lengths = np.append(state + rate * (-RATES + 1 / WIDTH), inputs + rate @ np.abs(LOADS))
        expected = MINOR * (SIZE + INPUTS) * (0.01 * lengths @ sizes) ** 2
    else:
        lengths = np.linalg.norm(combination(*motion(*DIAGONAL, 0)), axis=0)
        expected = MAJOR * 0.01 * (4 * (SIZE + INPUTS) if cause == 'EPSILON' else 1) * (lengths @ sizes) ** 2
    assert found == approx(np.diag(expected), rel=1e-8, abs=1e-10)
