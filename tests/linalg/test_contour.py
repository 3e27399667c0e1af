"""The rule on the parabola, what the proof needs of it, and the root against dense Laplace transforms."""

from unittest import mock

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from support.internals import (
    CONTOUR_GAIN,
    MAJOR,
    MINOR,
    NODES,
    RESIDUES,
    Combination,
    Modes,
    address,
    contour_root,
    few_samples,
)

RATES = np.append(0, np.geomspace(1e-4, 1e12, 4000))
RESOLVENTS = 1 / (NODES[:, None] + RATES)
NORMS = np.abs(RATES * RESOLVENTS).max(axis=1)
J = np.abs(RESIDUES) * NORMS @ np.abs(NODES) ** -2
WEIGHTS = np.abs(RESIDUES) * NORMS / J

WIDTH, SIZE, INPUTS = 0.7, 5, 2
RNG = np.random.default_rng(0)
FIRST, SECOND, OF_STATE, OF_RATE = RNG.standard_normal((4, SIZE, SIZE))
LOADS, OF_INPUT = RNG.standard_normal((2, SIZE, INPUTS))
MASS, STIFFNESS = FIRST @ FIRST.T + np.eye(SIZE), SECOND @ SECOND.T
LENGTHS = np.array([1, 2, 3, 1.5, 1]), np.array([0.2, 0.1, 0.4, 0.3, 1]), np.array([2, 0.5])


def test_the_rule_gives_the_exponential():
    assert ((1 + RATES) * np.abs((RESIDUES @ RESOLVENTS).real - np.exp(-RATES))).max() < 4e-15


@pytest.mark.parametrize('rates', [(0, 0, 0), (0, 1, 1), (0, 0, 3, 3, 3), (0.1, 30, 2), (0, 1e3, 0, 7, 1)])
def test_the_rule_gives_the_convolutions_of_modes(rates):
    chain = np.eye(len(rates), k=1) - np.diag(rates)
    found = RESIDUES @ np.prod(1 / (NODES[:, None] + rates), axis=1)
    assert found.real == approx(expm(chain)[0, -1], rel=1e-13)


def test_no_decay_raises_the_square_of_a_constant():
    assert (WEIGHTS @ np.abs(RESOLVENTS) ** 2).max() <= 1 + 1e-12


def test_the_gain_is_that_of_the_proof():
    shares = np.abs(RESIDUES) / NORMS
    assert ((1 + 2 * RATES) * (shares @ np.abs(RESOLVENTS) ** 2)).max() <= shares.sum() / 2
    assert J * (1 + shares.sum() / 2) == approx(CONTOUR_GAIN, rel=1e-4)


def equation(stiffness, lifts, shift=0.0):
    """The `lifts` are the rates of the first unknowns, which depend on no other."""
    E, A = MASS.copy(), shift * MASS - stiffness * STIFFNESS
    for i, rate in enumerate(lifts):
        E[i], A[i] = 2 * np.eye(SIZE)[i], 2 * rate * np.eye(SIZE)[i]
    return E, A


def squared_root(E, A, lifts, rate, function):
    modes = Modes.of(E[lifts:, lifts:], A[lifts:, lifts:], rate + 1 / WIDTH)
    root = contour_root(function, E, A, modes, WIDTH, rate)
    return root.T @ root


def transforms(E, A, rate):
    """At each node: from (x(0), v) to the transforms of x, of its rate and of v."""
    for node in NODES + rate * WIDTH:
        pencil = node * E - WIDTH * A
        states = np.linalg.solve(pencil, np.hstack([E, WIDTH * LOADS / node]))
        yield states, np.linalg.solve(pencil, np.hstack([A, LOADS])), np.eye(INPUTS, SIZE + INPUTS, SIZE) / node


def true_gram(E, A, rate):
    values = [OF_STATE @ x - OF_RATE @ change + OF_INPUT @ v for x, change, v in transforms(E, A, rate)]
    return sum(weight * (value.conj().T @ value).real for weight, value in zip(WEIGHTS, values, strict=True))


@pytest.mark.parametrize('stiffness', [0, 1e-6, 1, 1e4])
@pytest.mark.parametrize('lifts', [(), (0,), (-3, 0)])
@pytest.mark.parametrize('rate', [0, 2.5])
def test_the_root_is_that_of_the_transforms(stiffness, lifts, rate):
    E, A = equation(stiffness, lifts, rate)
    found = squared_root(E, A, len(lifts), rate, Combination(OF_STATE, OF_RATE, OF_INPUT, LOADS, LENGTHS))
    expected = MAJOR * true_gram(E, A, rate)
    assert found == approx(expected, abs=2e-5 * np.abs(expected).max())


def test_a_lift_that_dies_at_once_keeps_its_digits():
    E, A = np.diag([1.0, 1]), np.diag([-1e18, -1])
    function = Combination(np.eye(1, 2), np.zeros((1, 2)), np.zeros((1, 0)), np.zeros((2, 0)), (*np.zeros((2, 2)), []))
    expected = MAJOR * WEIGHTS.sum() / (WIDTH * 1e18) ** 2
    assert squared_root(E, A, 1, 0, function)[0, 0] == approx(expected, rel=1e-4, abs=0)


def with_rounding(share, function):
    """What it adds to the square for a system whose states are its modes."""
    system = np.eye(SIZE), np.diag([-9.0, -4, -1.5, -0.2, 0])
    with mock.patch(address('ROUNDING', beside='contour_root'), share):
        rounded = squared_root(*system, 0, 0, function)
    return system, rounded - squared_root(*system, 0, 0, function)


def test_the_root_allows_for_what_the_function_lacks():
    """Each column counts as large as the steps of its computation, which are those of a pencil and of the modes."""
    (_, A), found = with_rounding(0.01, Combination(0 * OF_STATE, 0 * OF_RATE, 0 * OF_INPUT, LOADS, LENGTHS))
    (state, rate, inputs), nodes, shift = LENGTHS, NODES[:, None], 1 / WIDTH
    pencil, resolvents = shift - A.diagonal(), np.abs(1 / (nodes - WIDTH * A.diagonal()))
    of_loads = state * (1 / pencil + WIDTH * resolvents) + rate * (shift / pencil + np.abs(nodes) * resolvents)
    lengths = np.hstack([(rate + of_loads) / WIDTH, (inputs + of_loads @ np.abs(LOADS)) / np.abs(nodes)])
    expected = MINOR * (SIZE + INPUTS) * 0.01**2 * WEIGHTS @ lengths**2
    assert found == approx(np.diag(expected), rel=1e-4, abs=1e-10)


def test_the_root_allows_for_squares_of_inputs_that_cancel():
    function = Combination(OF_STATE, OF_RATE, OF_INPUT, LOADS, tuple(0 * part for part in LENGTHS))
    (_, A), found = with_rounding(0.01, function)
    nodes, rates, shift = NODES[:, None], A.diagonal(), 1 / WIDTH
    # What is left of each mode's response beside a constant and the transform of one.
    samples = np.sqrt(WEIGHTS)[:, None] * np.hstack(
        [nodes**0, 1 / nodes, (1 - nodes) / (nodes - WIDTH * rates) / nodes]
    )
    samples = np.vstack([samples.real, samples.imag])
    left = np.linalg.norm(samples[:, 2:] - samples[:, :2] @ np.linalg.lstsq(samples[:, :2], samples[:, 2:])[0], axis=0)
    sizes = np.linalg.norm(OF_STATE - OF_RATE * rates, axis=0) * left / (shift - rates) @ np.abs(LOADS)
    expected = MAJOR * 0.01 * (SIZE + INPUTS + 2 * len(NODES)) * sizes**2
    assert found == approx(np.diag(np.pad(expected, (SIZE, 0))), rel=1e-4, abs=1e-10)


@pytest.mark.parametrize('rate', [0, 1, 30, 1e4])
def test_a_few_samples_weigh_about_as_much_as_all(rate):
    samples = few_samples(lambda node: np.array([[1 / (node + rate)]]))
    assert (samples**2).sum() == approx(WEIGHTS @ np.abs(NODES + rate) ** -2, rel=0.2)
