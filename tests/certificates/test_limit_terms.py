"""Every term of the gap under limits, for x' = u with all kinds of limits and evidence that is far from exact."""

from unittest import mock

import numpy as np
import pytest
from pytest import approx
from support.internals import Evidence, ProgramTerms, Sensitivity, address, home

import pymor_fta as fta

WIDTHS = np.array([0.5, 0.25, 1.0])
R, Q, S, PENALTY, PREVIOUS, TARGET = 0.3, 2.0, 0.7, 5.0, 0.2, 1.0
# The limited outputs are x, with hard limits, and 2x, with soft ones. Then come the inputs and the rates.
LOWER = np.concatenate([np.tile([-3, -0.4], 3), [-1.5] * 3, [-9] * 3])
UPPER = np.concatenate([np.tile([2, 0.3], 3), [1.2] * 3, [8] * 3])
HARD, SOFT, OUTPUTS, EXACT, RATES = slice(0, 6, 2), slice(1, 6, 2), slice(6), slice(6, None), slice(9, None)
STATES, CHANGES = np.tril(np.ones((3, 3))) * WIDTHS, (np.eye(3) - np.eye(3, k=-1)) / WIDTHS[:, None]
ROWS = np.vstack([np.kron(STATES, [[1], [2]]), np.eye(3), CHANGES])
OFFSETS = np.concatenate([np.zeros(9), [-PREVIOUS / WIDTHS[0], 0, 0]])

CONTROL, MULTIPLIERS = np.array([0.8, -0.9, -0.7]), np.random.default_rng(0).standard_normal(12)
MISSES, RATE_MULTIPLIERS = np.array([-0.5, -0.9, -1.1]), np.array([1.0, -6.0, 0.5])
VALUES = ROWS @ CONTROL + OFFSETS


@pytest.fixture(scope='module')
def posed():
    """The program and its data, as the model makes them."""
    system = fta.LTVModel(
        *np.array([0.0, 1, 1]).reshape(3, 1, 1), time_grid=fta.TimeGrid(np.cumsum([0, *WIDTHS]), theta=1)
    )
    fom = fta.OptimalControlModel(
        system,
        control_weight=R,
        tracking=fta.Tracking(TARGET, Q),
        control_bounds=(-1.5, 1.2),
        output_limits=fta.OutputLimits([-3, -0.4], [2, 0.3], np.array([[1.0], [2]]), [np.inf, PENALTY]),
        rate_limits=(-9, 8),
        rate_weight=S,
        previous_control=PREVIOUS,
    )
    with mock.patch.object(ProgramTerms, '__init__', autospec=True, side_effect=ProgramTerms.__init__) as spy:
        fom.optimize()
    return spy.call_args_list[0].args[1:3]


def bounds_of(posed, control=CONTROL, cost=1.0, **errors):
    program, data = posed
    proposal = program.proposal(control, MULTIPLIERS, data)
    proposal.observation[1:4], proposal.rates[:] = MISSES, RATE_MULTIPLIERS
    gradient = (STATES.T @ (WIDTHS * Q * MISSES) + ROWS[OUTPUTS].T @ MULTIPLIERS[OUTPUTS]) / np.sqrt(WIDTHS * R)
    evidence = Evidence('', proposal.predicted, gradient, 0.0, Sensitivity(3, 5), Sensitivity(7, 11), 0, 0, np.zeros(6))
    return ProgramTerms(program, data, proposal, evidence._replace(**errors)).bounds(cost)


def violations(values):
    return (values - np.clip(values, LOWER, UPPER))[SOFT]


def soft_terms(values):
    """Twice the gaps of the Fenchel–Young inequalities of the penalties."""
    penalties, multipliers = WIDTHS * PENALTY, MULTIPLIERS[SOFT]
    support = multipliers * np.where(multipliers > 0, UPPER[SOFT], LOWER[SOFT])
    return penalties * violations(values) ** 2 + multipliers**2 / penalties + 2 * (support - multipliers * values[SOFT])


def test_the_gap_is_twice_the_difference_of_the_cost_and_its_dual(posed):
    cost = R * CONTROL**2 + Q * (STATES @ CONTROL - TARGET) ** 2 + S * VALUES[RATES] ** 2
    cost = WIDTHS @ (cost + PENALTY * violations(VALUES) ** 2) / 2
    slope = STATES.T @ (WIDTHS * Q * MISSES) + CHANGES.T @ (WIDTHS * S * RATE_MULTIPLIERS) + ROWS.T @ MULTIPLIERS
    dual = -(slope**2 / (WIDTHS * R)).sum() / 2 - (MULTIPLIERS[SOFT] ** 2 / (WIDTHS * PENALTY)).sum() / 2
    dual += WIDTHS @ (
        Q * MISSES * (-TARGET - MISSES / 2) + S * RATE_MULTIPLIERS * (OFFSETS[RATES] - RATE_MULTIPLIERS / 2)
    )
    dual += MULTIPLIERS @ (OFFSETS - np.where(MULTIPLIERS > 0, UPPER, LOWER))
    bounds = bounds_of(posed)
    assert bounds.suboptimality == approx(cost - dual, rel=1e-8)
    assert bounds.control == approx(np.sqrt(2 * (cost - dual)), rel=1e-8)
    assert (bounds.final_time_adjoint, bounds.final_output) == approx((3 * bounds.control + 5, 7 * bounds.control + 11))


@pytest.mark.parametrize('pairing', [0.01, 100.0], ids=['the pairing is smaller', 'the margins are smaller'])
def test_the_errors_of_a_model_count_with_their_worst_values(posed, pairing):
    errors, floors = np.linspace(0.1, 0.3, 6), np.linspace(0.2, 0.05, 6)
    exact, cost = bounds_of(posed), 2.0
    given = {'output_errors': errors, 'output_floors': floors, 'adjoint_error': 3.0, 'primal_error': 2.0, 'floor': 0.4}
    bounds = bounds_of(posed, cost=cost, pairing_error=pairing, **given)

    ends = [VALUES + sign * np.pad(errors + floors, (0, 6)) for sign in (-1, 1)]
    pressure = np.abs(MULTIPLIERS[HARD])
    limits = exact.parts['limits'] ** 2 + 2 * (min(pairing, pressure @ errors[HARD]) + pressure @ floors[HARD])
    limits += np.maximum(*map(soft_terms, ends)).sum() - soft_terms(VALUES).sum()
    misfit = WIDTHS @ (Q * (STATES @ CONTROL - TARGET - MISSES) ** 2 + S * (VALUES[RATES] - RATE_MULTIPLIERS) ** 2)
    stationarity = np.sqrt(exact.parts['residual'] ** 2 - misfit)
    eta = np.sqrt((stationarity + 3) ** 2 + (np.sqrt(misfit) + 2) ** 2 + limits) + 0.4
    assert bounds.control == approx(eta, rel=1e-8)

    moves = np.maximum(*(np.abs(violations(end) - violations(VALUES)) for end in ends))
    miss = np.hypot(np.sqrt(misfit) + 2 + 0.4, np.sqrt(WIDTHS * PENALTY @ moves**2))
    assert bounds.cost == approx(np.sqrt(2 * cost) * miss + (miss**2 + eta**2) / 2, rel=1e-8)


@pytest.mark.parametrize('kind', ['output_errors', 'output_floors'])
def test_a_margin_that_reaches_past_a_hard_limit_leaves_no_bound(posed, kind):
    room = np.zeros(6)
    room[0] = UPPER[0] - VALUES[0]
    assert bounds_of(posed, **{kind: 0.99 * room}).control < np.inf
    assert 'not proven feasible' in bounds_of(posed, **{kind: 1.01 * room}).method


def test_the_rates_and_the_cost_allow_for_their_rounding(posed):
    exact, rounding, round_off, cost = bounds_of(posed), 2e-3, 3e-3, 2.0
    with mock.patch.multiple(home('ProgramTerms'), ROUNDING=rounding, ROUND_OFF=round_off):
        bounds = bounds_of(posed, cost=cost)
    sizes = np.abs(MULTIPLIERS[RATES]) + WIDTHS * S * np.abs(RATE_MULTIPLIERS)
    floor = rounding * np.linalg.norm(sizes @ np.abs(CHANGES) / np.sqrt(WIDTHS * R))
    floor += round_off * np.sqrt(WIDTHS * S @ VALUES[RATES] ** 2)
    floor += round_off * np.sqrt(WIDTHS * PENALTY @ violations(VALUES) ** 2)
    eta = np.sqrt(exact.control**2 + 2 * rounding * np.abs(MULTIPLIERS * VALUES)[RATES].sum()) + floor
    assert bounds.control == approx(eta, rel=1e-8)

    misfit = WIDTHS @ (Q * (STATES @ CONTROL - TARGET - MISSES) ** 2 + S * (VALUES[RATES] - RATE_MULTIPLIERS) ** 2)
    miss, own = np.sqrt(misfit) + floor, rounding * WIDTHS @ (Q * MISSES**2 + S * RATE_MULTIPLIERS**2)
    assert bounds.cost == approx(np.sqrt(2 * (cost + own)) * miss + (miss**2 + eta**2) / 2 + own, rel=1e-8)


def test_a_control_that_passes_a_rate_limit_by_rounding_pays_for_the_way_back(posed):
    """The tolerance is widened, so that the excess is large enough to be seen."""
    program, data = posed
    excess, lower = 0.01, data.lower.copy()
    lower[10] = VALUES[10] + excess / WIDTHS[1]
    drift = np.full(3, excess)
    within = bounds_of(posed, output_floors=np.abs(ROWS[OUTPUTS]) @ drift)
    tight = program, data._replace(lower=lower)
    assert 'breaks its rate_limits' in bounds_of(tight).method
    with mock.patch(address('RATE_TOLERANCE'), 1):
        bounds = bounds_of(tight)
    slack = 2 * max(-MULTIPLIERS[10], 0) * (abs(lower[10] - VALUES[10]) - abs(LOWER[10] - VALUES[10]))
    square = within.control**2 + slack + 2 * np.abs(MULTIPLIERS[EXACT]) @ np.abs(ROWS[EXACT]) @ drift
    curvatures = np.sqrt(WIDTHS * R + WIDTHS * Q @ STATES**2 + WIDTHS * S @ CHANGES**2)
    assert bounds.control == approx(np.sqrt(square) + 3 * curvatures @ drift, rel=1e-8)
