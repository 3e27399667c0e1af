"""Every term of the floor, and of the bounds that follow from a gap. Coarse arithmetic makes them all count."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from pytest import approx
from support.floors import ROUND_OFF, ROUNDING, Floor, coarse_arithmetic, disturbed, lengths, sloppy_sweeps, with_sweeps
from support.internals import (
    Affine,
    CheckedSweeps,
    ControlProblem,
    Dynamics,
    Evidence,
    GapTerms,
    Sensitivity,
    System,
    address,
    box_terms,
    distances_under_feedback,
    evaluated,
    gap_bounds,
    probes_of,
)
from support.oracle import norms, root, spectral
from support.systems import Case

import pymor_fta as fta

RICH = Case(3, inputs=2, outputs=2, theta=0.7, uneven=True, skew=1.0, parametric=True, varying=True, data=True, a=0.7)
TRACKING = RICH.but(tracked=2)


def adjoint_gain(oracle):
    return spectral(root(oracle.product) @ oracle.solve_mass_transposed(oracle.C.T @ oracle.final_root.T))


def answer_under_feedback(case):
    with mock.patch(address('_MAX_GAIN'), 0):
        return with_sweeps(case.fom.optimize, case.mu)[1]


def test_allowances_for_rounding():
    size = 10_000
    ones = np.ones((size, 1))
    probes = probes_of(0 * ones, ones, 0 * ones, ones, 2)[0, :, 1] / np.finfo(float).eps
    assert [probes.mean(), probes.std()] == approx([4, 4], rel=0.03)
    solution, answer = with_sweeps(RICH.fom.optimize, RICH.mu)
    sizes = norms(RICH.oracle.W, np.hstack([solution.final_output[:, None] - RICH.oracle.target, RICH.oracle.target]))
    assert answer.least_floor / 1e-10 == approx(solution.control_norm + sizes.sum())


@pytest.mark.parametrize('case', [TRACKING, RICH.but(theta=1.0), TRACKING.but(terminal=False)])
def test_bounds_of_the_full_model(case):
    oracle = case.oracle
    with coarse_arithmetic(), sloppy_sweeps():
        solution, answer = with_sweeps(case.fom.certify, case.foreign_control(), case.mu)
        bounds, floor, gain = solution.bounds, Floor(case, answer), adjoint_gain(oracle)
        residual = np.hypot(np.linalg.norm(floor.control + floor.gradient), lengths(floor.weight, floor.miss)[0])
        assert bounds.parts['round-off'] == approx(floor.total)
        assert bounds.control == approx(residual + floor.total)
        assert bounds.final_time_adjoint == approx(gain * bounds.control + floor.of_adjoint(gain))


def test_final_output_of_the_full_model_without_a_terminal_cost():
    case = TRACKING.but(terminal=False)
    gain = spectral(root(case.oracle.W) @ case.oracle.C @ case.oracle.responses[-1])
    # The gain comes from a backward sweep.
    with coarse_arithmetic(), sloppy_sweeps(backward=False):
        solution, answer = with_sweeps(case.fom.certify, case.foreign_control(), case.mu)
        assert solution.bounds.final_output == approx(gain * solution.bounds.control + Floor(case, answer).of_output)


@pytest.mark.filterwarnings('ignore:The error bound of the control')
def test_floor_from_the_kept_adjoints():
    with coarse_arithmetic(), sloppy_sweeps(backward=False):
        solution, answer = with_sweeps(RICH.fom.optimize, RICH.mu)
        assert answer.proposal.output_sweep is not None
        assert solution.bounds.parts['round-off'] == approx(Floor(RICH, answer).total)


def test_floor_from_the_probe_for_a_bias():
    # It is rarely the largest one, so the others are left out.
    with coarse_arithmetic(), mock.patch(address('_RANDOM_PROBES'), 0):
        solution, answer = with_sweeps(TRACKING.fom.certify, TRACKING.foreign_control(), TRACKING.mu)
        assert solution.bounds.parts['round-off'] == approx(Floor(TRACKING, answer, random_probes=0).total)


@pytest.mark.parametrize('two_stage', [False, True])
def test_floor_of_a_projected_initial_state(two_stage):
    plain, mass = with_sweeps(RICH.fom.optimize, RICH.mu)[1].problem, RICH.definite('mass', RICH.size)
    system = replace(plain.dynamics.system, initial_mass=Affine('mass', mass.shape, ((),), (mass,)))
    problem = ControlProblem(Dynamics(system, plain.mu), plain.cost, Dynamics(system, plain.mu) if two_stage else None)
    with coarse_arithmetic(), sloppy_sweeps():
        answer = CheckedSweeps(problem, evaluated(problem, RICH.foreign_control()))
        assert answer.floor == approx(Floor(RICH, answer, initial_mass=mass, two_stage=two_stage).total)


def test_only_entries_that_are_pressed_by_more_than_the_error_leave_the_floor():
    case = TRACKING.but(limits='box', steps=12)
    optimum = with_sweeps(case.fom.optimize, case.mu)[1]
    with coarse_arithmetic(2e-4):
        answer = CheckedSweeps(optimum.problem, optimum.proposal)
        floor = Floor(case, answer, 2e-4)
        pressure, error = floor.pressure(), floor.gradient_error()
        assert ((error / 2 < pressure) & (pressure < error)).any() and (pressure > error).any()
        assert answer.floor == approx(floor.total)


@pytest.mark.parametrize('random_probes', [0, 4])
def test_distance_under_feedback(random_probes):
    exact = answer_under_feedback(TRACKING)
    optimum = exact.proposal.closed_loop
    states, adjoints = (disturbed(part, TRACKING.theta) for part in (optimum.states, optimum.adjoints))
    with coarse_arithmetic(), mock.patch(address('_RANDOM_PROBES'), random_probes):
        candidate = exact.proposal._replace(closed_loop=replace(optimum, states=states, adjoints=adjoints))
        answer = CheckedSweeps(exact.problem, candidate)
        assert distances_under_feedback(answer).control == approx(
            Floor(TRACKING, answer, random_probes=random_probes).distance
        )


def test_a_large_system_pairs_in_place_of_one_probe():
    case = TRACKING.but(data=False)
    with coarse_arithmetic(), mock.patch.object(System, 'small', False), mock.patch(address('_RANDOM_PROBES'), 1):
        answer = with_sweeps(case.fom.certify, case.foreign_control(), case.mu)[1]
        floor, found = Floor(case, answer, random_probes=1), answer.gradient_probes
        # For a two-stage model the signs are the adjoint's own.
        assert found[:, 0] == approx(Floor(case, answer, two_stage=True, random_probes=1).gradient_probes[:, 1])
        with mock.patch(address('_noise'), np.zeros):
            assert found[:, 1] @ floor.control == approx(floor.gradient_probes[:, 1] @ floor.control)


@pytest.mark.parametrize('coupling', [{'rate_weight': 1}, {'output_limits': fta.OutputLimits(upper=9)}])
def test_no_entry_leaves_the_floor_if_other_rows_tie_it_to_the_rest(coupling):
    case = TRACKING.but(limits='box')
    assert case.fom.problem_at(case.mu).box is not None
    assert case.fom.with_(**coupling).problem_at(case.mu).box is None


def test_final_output_under_feedback_without_a_terminal_cost():
    case = TRACKING.but(terminal=False)
    exact, outputs = answer_under_feedback(case), case.outputs
    with coarse_arithmetic():
        answer = CheckedSweeps(exact.problem, exact.proposal)
        floor = Floor(case, answer)
        least = ROUND_OFF * lengths(floor.size('W'), floor.observation_sizes[:outputs])[0]
        measured = sum(lengths(case.oracle.W, response[1][:outputs]).max() for response in floor.responses())
        assert distances_under_feedback(answer).final_output == approx(least + floor.safety * measured)


def test_distance_under_feedback_pays_for_a_pull_on_held_entries():
    case = TRACKING.but(seed=15, limits='box')
    exact = answer_under_feedback(case)
    with coarse_arithmetic():
        answer = CheckedSweeps(exact.problem, exact.proposal)
        floor = Floor(case, answer)
        assert floor.pull > 0
        assert distances_under_feedback(answer).control == approx(floor.distance)


def test_distance_under_feedback_ends_where_a_free_entry_may_reach_its_limit():
    case = TRACKING.but(seed=24, limits='box')
    exact, (lower, upper) = answer_under_feedback(case), case.oracle.box
    with coarse_arithmetic(1e-8):
        floor = Floor(case, exact, 1e-8)
        free, room = np.isinf(floor.pressure()), np.minimum(floor.control - lower, upper - floor.control)
        critical = 1e-8 * (room[free] / floor.reach(0)[free]).min()
    for share in (0.9, 1.1):
        with coarse_arithmetic(share * critical):
            assert np.isfinite(distances_under_feedback(CheckedSweeps(exact.problem, exact.proposal)).control) == (
                share < 1
            )


def test_gap_of_a_control_that_may_be_off_its_limits():
    case = TRACKING.but(limits='box')
    with coarse_arithmetic():
        answer = with_sweeps(case.fom.certify, case.foreign_control(0.2), case.mu)[1]
        terms = box_terms(answer.problem, answer.proposal, answer.evidence('', None, None))
    floor = Floor(case, answer)
    u, s, nearest = floor.control, floor.gradient, floor.nearest
    blur = ROUNDING * np.abs(u) * ~np.isclose(u, nearest, rtol=1e-12, atol=0) @ np.abs(nearest + s)
    assert blur > 0
    assert terms.stationarity**2 + terms.slack**2 == approx(np.sum((u + s) ** 2 - (nearest + s) ** 2) + 2 * blur)


@pytest.mark.parametrize('cost_error', [0.05, np.inf])
@pytest.mark.parametrize('distance', [np.inf, 0.01])
def test_fields_that_follow_from_a_gap(distance, cost_error):
    terms = GapTerms(0.1, 0.15, 1.2, cost=1.9, cost_rounding=0.1, rounding=0.02, violation_error=0.2)
    errors = {'adjoint_error': 0.2, 'primal_error': 0.25, 'cost_error': cost_error, 'distance': distance}
    evidence = Evidence('', None, None, 0.05, Sensitivity(3, 0.4), Sensitivity(5, 0.6), **errors)
    bounds = gap_bounds(TRACKING.fom.problem_at(TRACKING.mu), terms, evidence)
    eta, miss = min(1.37, distance), np.hypot(0.47, 0.2)
    cost = min(2 * miss, cost_error + 2 * 0.42) + miss**2 / 2 + 1.37**2 / 2
    assert [bounds.control, bounds.suboptimality] == approx([eta, 1.37**2 / 2])
    assert [bounds.final_time_adjoint, bounds.final_output] == approx([3 * eta + 0.4, 5 * eta + 0.6])
    assert bounds.cost == approx(min(cost, 2 * distance + distance**2 / 2) + 0.1)


def test_the_cost_allows_for_its_rounding():
    solution, answer = with_sweeps(TRACKING.fom.optimize, TRACKING.mu)
    with coarse_arithmetic():
        terms, floor = (
            box_terms(answer.problem, answer.proposal, answer.evidence('', None, None)),
            Floor(TRACKING, answer),
        )
    assert terms.cost == approx(solution.cost)
    assert terms.cost_rounding == approx(ROUNDING * lengths(floor.weight_sizes, np.abs(floor.multiplier))[0] ** 2)


def test_floor_of_the_residual_estimator():
    oracle, reductor = RICH.oracle, fta.FTAReductor(RICH.fom, RICH.vectors(RICH.random_basis('fta', 2)))
    rom, gain = reductor.reduce(), adjoint_gain(RICH.oracle)
    with coarse_arithmetic(), sloppy_sweeps():
        solution, answer = with_sweeps(rom.optimize, RICH.mu)
        floor = Floor(RICH, answer)
        exact = oracle.solve_mass_transposed(oracle.C.T @ oracle.W @ floor.multiplier)
        residual = norms(oracle.product, exact - reductor.reconstruct(solution.final_time_adjoint).to_numpy())[0]
        gap = np.linalg.norm(floor.control + floor.gradient) / 2 + lengths(floor.weight, floor.miss)[0] + floor.total
        assert solution.bounds.final_time_adjoint == approx(residual + gain * gap + floor.of_adjoint(gain))
