"""Every term of the constants, from enclosures that are made by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.parameters.base import Mu
from pytest import approx
from support.internals import Enclosure, OutputGain, Stability, gram_root, is_definite
from support.systems import Case

import pymor_fta as fta

GRID = fta.TimeGrid([0, 0.1, 0.4, 1], 0.7)
MU = Mu(a=3.0, b=0.5)


@pytest.fixture(scope='module')
def coefficients():
    """Those of a sum of two terms, a and b."""
    system = fta.LTVModel([('a', [[1]]), ('b', [[1]])], [1], [1], time_grid=GRID, parameters={'a': 1, 'b': 1})
    return system.discrete_system.A.coefficients


def enclosure(coefficients, lower, upper, at_reference):
    return Enclosure(coefficients, np.ones(len(lower)), np.array(lower), np.array(upper), at_reference)


def growth(rate):
    return np.prod((1 + 0.3 * GRID.widths * rate) / (1 - 0.7 * GRID.widths * rate))


def test_ends_of_an_enclosure(coefficients):
    # The best split keeps b times the reference for the first, and a times it for the second.
    assert enclosure(coefficients, [0.2, 0.1], [0.9, 0.9], 1).extremes(MU) == approx((0.5 + 2.5 * 0.2, 3 - 2.5 * 0.1))
    assert enclosure(coefficients, [0.2, 0.1], [0.7, 0.6], 1).extremes(MU) == approx((3 - 2.5 * 0.6, 0.5 + 2.5 * 0.7))


@pytest.mark.parametrize('kind', ['coercive', 'shifted', 'mass'])
def test_coercivity_and_growth(coefficients, kind):
    mass, lower, upper = enclosure(coefficients, [0.1, 0.1], [0.9, 0.9], 1), 0.75, 2.75
    shift = 0.4 * lower
    stiffness, coercivity, omega, rate = {
        'coercive': (enclosure(((),), [0.8], [2.0], 0.8), 0.8, 0, 0),
        'shifted': (enclosure(((),), [0.8], [2.0], 0.8), 0.8 * shift, shift, shift - 0.8 * shift / 2),
        'mass': (enclosure(((),), [-0.2], [2.0], -0.2), shift, shift + 0.2, 0.2),
    }[kind]
    found = Stability(kind, mass, stiffness, None, 0.4).at(MU, GRID)
    assert found.coercivity == approx(coercivity)
    assert [found.mass_lower, found.mass_upper] == approx([lower, upper])
    assert [found.energy_growth**2, found.transition] == approx([growth(2 * omega / lower), growth(rate / lower)])


def test_gain_of_several_terms(coefficients):
    gain = OutputGain(coefficients, coefficients, np.array([[1.0, 2.0], [3.0, 4.0]]), False)
    assert gain.at(Mu(a=-3.0, b=0.5)) == approx([np.sqrt(3 * 4.5**2 + 0.5 * 8**2)])


def test_margins_of_the_factorisations():
    epsilon = np.finfo(float).eps
    # The least eigenvalue is so many units of rounding, and has to exceed 64.
    assert [is_definite(1 - units * epsilon * (1 - np.eye(2))) for units in (48, 80)] == [False, True]
    assert (gram_root(np.eye(8)).diagonal() ** 2 - 1) / epsilon == approx(np.full(8, 32))


def test_gains_of_many_outputs():
    size = 70
    identity = sp.eye_array(size, format='csr')
    system = fta.LTVModel(-identity, np.ones(size), 3 * identity, 2 * identity, time_grid=GRID, product=5 * identity)
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
    for model in (fom, fta.GalerkinReductor(fom, np.ones(size)).reduce()):
        bounds = model.certify(np.zeros((1, 3))).bounds
        assert bounds.final_time_adjoint == approx(np.sqrt(5) * 3 / 2 * bounds.control)

    fom = fta.OptimalControlModel(system, control_weight=1, tracking=fta.Tracking(1, 1))
    outputs = [fom.certify(unit[None]).final_output for unit in np.diag(GRID.widths**-0.5)]
    bounds = fom.certify(np.zeros((1, 3))).bounds
    assert bounds.final_output == approx(np.linalg.norm(outputs) * bounds.control)


def test_the_users_word_gives_the_min_theta_bound():
    case = Case(states=5, parametric=True, back_end='strict', assumed=True, a=0.2, b=5.0)
    norms = fta.GalerkinReductor(case.fom, reference=[{'a': 0.5, 'b': 2}]).workspace.norms
    stability, shift = norms.stability, 1 / (4 * case.horizon)
    # A = −a A₁ + b A₂ and E = E₁ + b E₂, so the first term is negative and the others are positive.
    np.testing.assert_allclose(stability.stiffness.lower, [-1 / 0.5, 0, 0])
    np.testing.assert_allclose(stability.stiffness.upper, [0, 1 / 2, 1 / shift])
    constants = stability.at(case.fom.parameters.parse(case.mu), case.fom.system.time_grid)
    np.testing.assert_allclose(constants.coercivity, 0.2 / 0.5)
    np.testing.assert_allclose([constants.mass_lower, constants.mass_upper], [1, 5 / 2])
    # X is E at b = 1, and Ē is E at b = 2.
    np.testing.assert_allclose([norms.state_over_mass, norms.mass_over_state], [1, np.sqrt(2)])
