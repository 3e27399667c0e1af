"""Every term that keeps a hard limit inside exact steps, and the price of that."""

import math
from unittest import mock

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from support.internals import (
    _LEBESGUE,
    INTERPOLATION,
    Evidence,
    InnerEvidence,
    ProgramTerms,
    Sensitivity,
    address,
)

import pymor_fta as fta

# A damped swing. Its second output is three times the first.
A, B, C, START = np.array([[0, 1], [-39, -1]]), np.array([[0], [39]]), np.array([[1, 0], [3, 0]]), [0.2, 1]
STEPS, WEIGHT, UPPER, HALVINGS = 3, 0.01, np.array([1, 3.3]), 20
NODES, TIMES = np.linspace(0, 1, 5), np.linspace(0, 1, 401)


def lagrange(nodes, times):
    return np.vander(times, len(nodes)) @ np.linalg.inv(np.vander(nodes))


def test_the_constants_of_the_interpolation():
    assert np.abs(lagrange(NODES, TIMES)).sum(axis=1).max() <= INTERPOLATION
    # What halving a piece adds is, on each half, a polynomial that vanishes at the old nodes.
    assert np.linalg.norm(lagrange(NODES, TIMES)[:, 1::2], axis=1).max() <= _LEBESGUE


@pytest.fixture(scope='module')
def posed():
    """The program, its data, the optimum and its evidence, as the model makes them."""
    system = fta.LTVModel(A, B, C, time_grid=fta.TimeGrid.uniform(STEPS, STEPS, 'exact'), initial_data=START)
    cost = {
        'control_weight': WEIGHT,
        'tracking': fta.Tracking([0.9, 2.7]),
        'output_limits': fta.OutputLimits(upper=UPPER),
    }
    with (
        mock.patch.object(ProgramTerms, '__init__', autospec=True, side_effect=ProgramTerms.__init__) as spy,
        mock.patch(address('_LEAST_HALVINGS'), HALVINGS),
    ):
        fta.OptimalControlModel(system, **cost).optimize()
    return spy.call_args.args[1:5]


def on_pieces(between, control, shares):
    """The first output at those `shares` of each piece of each step."""
    rates, state, outputs = np.pad(np.hstack([A, B]), [(0, 1), (0, 0)]), np.append(START, 0), []
    flows = {count: expm(np.multiply.outer(shares / 2**count, rates)) for count in set(between._pieces)}
    for state[2] in control[0]:
        for count in between._pieces:
            outputs.append(flows[count][:, 0] @ state)
            state[:] = flows[count][-1] @ state
    return np.reshape(outputs, (STEPS, -1, len(shares)))


def by_piece(between, values):
    """From flat values of the inner rows to (steps, pieces, outputs, five nodes)."""
    return np.lib.stride_tricks.sliding_window_view(values.reshape(STEPS, -1, 2), 5, axis=1)[:, ::4]


def test_the_rows_are_the_bernstein_coefficients_of_the_interpolants(posed):
    program, data, proposal, _ = posed
    between = program.between
    course, outputs = (
        between.swept_course(data.start, proposal.control, data.drive),
        on_pieces(between, proposal.control, NODES),
    )
    bernstein = np.transpose([math.comb(4, i) * NODES**i * (1 - NODES) ** (4 - i) for i in range(5)])
    assert len(between._pieces) > 2
    assert by_piece(between, course.coefficients)[:, :, 0] @ bernstein.T == approx(outputs, abs=1e-12)
    assert by_piece(between, between.values(course.coefficients))[:, :, 1] == approx(3 * outputs, abs=1e-12)
    offset = between.swept_course(data.start, 0 * proposal.control, data.drive).coefficients
    assert between.response() @ proposal.control[0] + offset == approx(course.coefficients, abs=1e-12)
    units = [
        between.swept_course(start[:, None], np.zeros((1, STEPS)), data.drive).coefficients[: 2 * between.nodes]
        for start in np.eye(2)
    ]
    units.append(between.response()[: 2 * between.nodes, 0])
    assert course.sizes[: 2 * between.nodes] == approx(np.abs([*START, proposal.control[0, 0]]) @ np.abs(units))


def test_the_rests_add_up_the_changes_of_all_halvings(posed):
    program, data, proposal, _ = posed
    between, squares = program.between, 0
    outputs = on_pieces(between, proposal.control, np.linspace(0, 1, 65))
    for stride in (8, 4, 2, 1):
        parts = np.lib.stride_tricks.sliding_window_view(outputs[:, :, ::stride], 9, axis=2)[:, :, ::8]
        surplus = parts[..., 1::2] - parts[..., ::2] @ lagrange(NODES, NODES[1:] - 1 / 8).T
        squares += (surplus**2).sum(axis=(2, 3))
    expected = _LEBESGUE * np.sqrt(2 * HALVINGS * squares)
    rests = by_piece(
        between, np.outer(between.swept_course(data.start, proposal.control, data.drive).rests, between.scales)
    )
    assert rests[:, :, :, 2] == approx(expected[:, :, None] * [1, 3], rel=1e-5)
    assert (rests >= rests[:, :, :, 2:3]).all()
    missed = outputs - outputs[:, :, ::16] @ lagrange(NODES, np.linspace(0, 1, 65)).T
    assert (np.abs(missed).max(axis=2) <= expected).all()


FLOORS, ERRORS, PULLS = 1e-6 * np.array([2, 1, 1, 3, 4, 2]), np.array([2e-5, 3e-5]), np.array([0.5, 0.7])


def evidence_with(evidence, **terms):
    sensitivity = Sensitivity(1, 0)
    exact = Evidence('', evidence.observation, evidence.gradient, 0.0, sensitivity, sensitivity, 0, 0, np.zeros(6))
    return exact._replace(**terms)


def test_the_evidence_inside_the_steps(posed):
    program, data, proposal, evidence = posed
    rows, between = program.inner_rows, program.between
    given = {'floor': 1e-7, 'adjoint_error': 0.02, 'output_errors': 5 * FLOORS, 'pairing_error': 3e-6}
    given['observation'] = evidence.observation + 1e-6 * np.eye(len(evidence.observation))[-4]
    given = evidence_with(evidence, output_floors=FLOORS, at_all_times=(ERRORS, PULLS), **given)
    with mock.patch(address('VALUE_ROUND_OFF'), 1e-6), mock.patch(address('ROW_ROUND_OFF'), 1e-6):
        inner = InnerEvidence(program, data, proposal, given)
    found, sizes = (
        inner.evidence,
        between.swept_course(data.start, proposal.control, data.drive).sizes.reshape(STEPS, -1, 2),
    )
    pressure = np.abs(inner.proposal.multipliers[rows]).reshape(-1, 2).sum(axis=0)
    so_far = 1e-6 * np.array([[[2, 1]], [[2 + 1, 3]], [[4 + 1, 3]]])
    assert pressure[0] > 0
    assert found.output_floors == approx(np.append(FLOORS, INTERPOLATION * so_far + 1e-6 * sizes))
    assert found.output_errors == approx(np.append(5 * FLOORS, np.tile(ERRORS, STEPS * between.nodes)))
    assert (found.adjoint_error, found.pairing_error) == approx((0.02 + pressure @ PULLS, 3e-6 + pressure @ ERRORS))
    lengths = np.linalg.norm(between.response(), axis=1).reshape(-1, 2).max(axis=0) / np.sqrt(WEIGHT)
    assert found.floor == approx(1e-7 + pressure @ ((1e-6 + so_far[-1, 0] / sizes.max(axis=(0, 1))) * lengths))


def test_the_price_is_what_the_multipliers_leave_at_true_times(posed):
    program, data, proposal, evidence = posed
    rows, between, evidence = program.inner_rows, program.between, evidence_with(evidence, pairing_error=0.0)
    kept = InnerEvidence(program, data, proposal, evidence).proposal.multipliers[rows]
    response, course = (
        between.response() / np.sqrt(WEIGHT),
        between.swept_course(data.start, proposal.control, data.drive),
    )
    at_nodes = np.transpose([between.values(column) for column in response.T])
    stationarity = np.linalg.norm(kept @ at_nodes - proposal.multipliers[rows] @ response)
    slack = kept @ (np.resize(UPPER, len(kept)) - between.values(course.coefficients))
    slack += proposal.multipliers[:6] @ (np.tile(UPPER, STEPS) - evidence.observation[-6:])
    terms = ProgramTerms(program, data, proposal, evidence)
    bounds, price = terms.bounds(1.0), np.sqrt(stationarity**2 + 2 * slack)
    assert bounds.parts['between steps'] == approx(price)
    assert bounds.control == approx(price, rel=1e-3) and bounds.control > price
    assert terms.margins[rows] == approx(np.outer(course.rests, between.scales).ravel(), abs=1e-9)


def test_a_multiplier_far_from_its_node_is_dropped(posed):
    program, data, proposal, evidence = posed
    response = program.between.response()
    distances = np.linalg.norm(program.between.values(response) - response, axis=1)
    assert (program.near_node == (distances <= np.linalg.norm(response, axis=1))).all()
    pressed, near = proposal._replace(multipliers=np.ones(len(proposal.multipliers))), np.arange(len(response)) % 2
    with mock.patch.object(program, 'near_node', near):
        assert InnerEvidence(program, data, pressed, evidence).proposal.multipliers[program.inner_rows] == approx(near)
