"""Every term that the limits of a region add to the margins and to the gap."""

from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from support import dense_plant as dense
from support.dense_plant import MU, WIDTH
from support.internals import (
    Norm,
    PreparedCertificate,
    ProgramTerms,
    RegionErrors,
    RegionShare,
    RegionTerms,
    Stability,
    address,
    row_norms,
)

import pymor_fta as fta

N, STEPS, UPPER, PENALTY = 70, 3, 0.8, 30.0
SOFT = np.arange(N) >= 35


def model(theta, **cost):
    limits = fta.OutputLimits(upper=UPPER, operator=sp.eye_array(N), penalty=np.where(SOFT, PENALTY, np.inf))
    return dense.model(N, STEPS, theta, output_limits=limits, **cost)


@cache
def reduced(theta):
    return fta.reduce(model(theta), [MU], rtol=1e-2).rom


def last_call(owner, name, call):
    with mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)) as spy:
        call()
    return spy.call_args.args


@cache
def posed(theta, full=False):
    """The program, the region, the data, the optimum and its evidence, as the model makes them."""
    return last_call(RegionTerms, '__init__', lambda: (model(theta) if full else reduced(theta)).optimize(MU))[1:6]


@pytest.mark.parametrize('form', [sp.csr_array, np.asarray])
def test_the_norms_of_the_rows(form):
    mass = (4 * np.eye(N) + np.eye(N, k=1) + np.eye(N, k=-1)) * np.outer(*[np.geomspace(1, 1e3, N)] * 2)
    rows = np.vstack([np.eye(N), (-1.0) ** np.arange(N) * np.sqrt(mass.diagonal())])
    ratios = row_norms(form(rows), Norm(form(mass)), slice(None)) / np.sqrt((rows @ np.linalg.inv(mass) * rows).sum(1))
    assert 1 <= ratios.min() < 1.1 and ratios.max() < 1.5


@pytest.mark.parametrize('singular', [False, True])
def test_the_errors_of_the_first_order(singular):
    fom, masses = model(1), np.full(N, 1 / N)
    masses[5] *= not singular
    rom = fta.reduce(fom.with_(system=fom.system.with_(E=masses)), [MU], rtol=1e-2).rom
    constants = rom.error_estimator.stability.at(rom.parameters.parse(MU), rom.system.time_grid)
    with mock.patch.object(Stability, 'at', return_value=replace(constants, energy_growth=3.0, mass_lower=0.25)):
        certificate, state, sizes, proposal, loads = last_call(PreparedCertificate, 'examine', lambda: rom.optimize(MU))
    stored = rom.error_estimator.outputs.region.terms[0][:, 0]
    assert singular or stored == approx(np.sqrt(N), rel=0.05)
    norms = stored / np.sqrt(WIDTH * constants.coercivity.min() if singular else 0.25)
    data = np.concatenate([state.coefficients, [1], loads, proposal.control.T.ravel()])
    primal, gains = np.hypot(state.missed, np.linalg.norm(certificate.primal_root @ data)), certificate.region
    states = np.abs(certificate.response.states)
    assert (gains.state_sizes >= states.max(axis=0)).all()
    assert (gains.roundings >= 1e-11 * np.abs(rom.problem_at(MU).limiter.first)).all()
    by_controls = np.linalg.norm(gains.state_sizes[:, -2 * STEPS :], axis=1) / np.sqrt(1e-2 * WIDTH)
    assert gains.pull_floors == approx(gains.roundings @ by_controls, rel=1e-9, abs=0)

    hidden = np.full(certificate.primal_roundings.shape, 1e-3) * (
        np.arange(len(certificate.primal_roundings[0])) < len(data)
    )
    visible = gains._replace(roundings=1e9 * gains.roundings, pull_floors=np.full(N, 0.01))
    found = certificate._replace(region=visible, primal_roundings=hidden).examine(state, sizes, proposal, loads).region
    assert found.errors == approx(3 * norms * primal)
    assert found.pulls == approx(norms * certificate.control_gain.safe + 0.01)
    rounding = visible.roundings @ gains.state_sizes @ np.abs(data)
    assert found.floors == approx(3 * norms * 1e-3 * np.abs(data).sum() + rounding)


def test_the_coefficients_and_the_rests_enclose_the_outputs():
    _, region, data, proposal, _ = posed('exact', full=True)
    control, between = proposal.control, region.between
    course = region.course(data.origin, control.T.ravel())
    steps, outputs = np.indices((STEPS, N)).reshape(2, -1)
    values = region.values(course, steps, outputs).reshape(STEPS, N, -1)
    assert (region.extremes(course, np.zeros((STEPS, 1))) >= [-values.min(axis=2), values.max(axis=2)]).all()
    bulges = np.abs(values - values[..., :1] - between.shares * (values[..., -1:] - values[..., :1])).max(axis=2)
    spreads = (
        region.extremes(course, np.full((STEPS, 1), 0.5))[1] - values[..., [0, -1]].max(axis=2) - 0.5 * region.scales
    )
    assert (bulges <= spreads).all() and spreads == approx(np.outer(course.bulges, region.scales))
    assert region.scales == approx(np.linalg.norm(np.linalg.inv(between.gauge), axis=1), rel=2e-3)

    rests = region.inner_errors(data.origin, control, course).rests
    shares = np.linspace(0, 1, 17)
    for first in range(0, region.nodes - 1, 4):
        times = np.interp(shares, [0, 1], between.shares[[first, first + 4]])
        truth = dense.responses(N, 'exact', np.zeros(STEPS), shares=times) @ np.append(control.T, 1)
        nodes = values[..., first : first + 5] @ between.evaluation[first : first + 5, first : first + 5].T
        polynomial = np.vander(shares, 5) @ np.linalg.solve(np.vander(shares[::4]), nodes.mT)
        assert (np.abs(truth - polynomial).max(axis=1) <= rests[:, first + 2, None] * region.scales + 1e-12).all()


@pytest.mark.parametrize('theta', ['exact', 1])
def test_the_margins_and_the_share_of_the_gap(theta):
    program, region, data, proposal, evidence = posed(theta)
    rng, ((steps, nodes, outputs), multipliers, soft) = np.random.default_rng(0), proposal.region
    if theta == 'exact':
        # At the ends of a piece, a coefficient is a true value already.
        nodes = np.full(len(nodes), region.nodes - 3)
        proposal = proposal._replace(region=proposal.region._replace(rows=np.array([steps, nodes, outputs])))
    floors, (errors, pulls) = 1e-6 * rng.random((STEPS, N)), [[1e-6], [0.1]] * rng.random((2, N))
    drift = np.full(2 * STEPS, 1e-7)
    given = evidence._replace(region=RegionErrors(floors, errors, pulls))
    with mock.patch(address('VALUE_ROUND_OFF', beside='RegionTerms'), 1e-7):
        terms = RegionTerms(program, region, data, proposal._replace(drift=drift), given, False)
    course, control = region.course(data.origin, proposal.control.T.ravel()), proposal.control
    everywhere = np.indices((STEPS, region.nodes, N)).reshape(3, -1)
    rows, at_nodes = (region.rows(everywhere, flag).reshape(STEPS, region.nodes, N, -1) for flag in (False, True))
    reach = region.reach(drift)
    assert (reach >= (1 - 1e-9) * (np.abs(rows) @ drift).max(axis=1)).all()
    if theta == 'exact':
        floors = 2.5 * np.maximum.accumulate(floors) + 1e-7 * region.inner_errors(data.origin, control, course).sizes
    floors = floors + reach
    assert terms.floors == approx(floors, rel=1e-6)

    share, active = terms.share(), (steps, nodes, outputs)
    assert len(multipliers) and soft.any() and (theta == 1 or (nodes < region.nodes - 1).any())
    pressed = multipliers @ rows[active] + np.einsum('ki,kiu->u', soft, rows[:, -1])
    assert share.gradient == approx(pressed @ program.inputs)
    assert share.pull == approx(multipliers @ pulls[outputs] + soft.sum(axis=0) @ pulls)
    free = region.course(data.origin, 0 * control.T.ravel())
    offsets = region.values(free, steps, outputs)
    offsets = offsets if theta == 1 else offsets @ region.between.evaluation.T
    distances = UPPER - at_nodes[active] @ control.T.ravel() - offsets[np.arange(len(nodes)), nodes]
    whole = 2 * multipliers @ (np.abs(distances) + errors[outputs] + floors[steps, outputs])
    assert share.hard[0] + share.hard[2] == approx(whole)
    if theta == 'exact':
        assert share.moved == approx(np.linalg.norm(multipliers @ (at_nodes - rows)[active] @ program.inputs))
        assert share.hard[2] == approx(2 * multipliers @ (distances - 2 * errors[outputs]))
        assert share.rounding >= 1e-9 * (multipliers * (nodes < region.nodes - 1)) @ np.linalg.norm(
            rows[active], axis=1
        )
    penalty, margins = WIDTH * PENALTY, (floors + errors)[:, SOFT]
    violations = np.maximum(course.ends[:, SOFT] - UPPER, 0)
    assert soft[:, SOFT] == approx(penalty * violations, abs=1e-9)
    assert share.soft[0] == approx(penalty * np.sum(margins[violations > 0] ** 2), rel=1e-3, abs=0)
    assert share.soft[2] == approx(np.sqrt(share.soft[0]), rel=1e-3)
    assert share.violation == approx(np.sqrt(penalty) * np.linalg.norm(violations))


@pytest.mark.parametrize('theta', ['exact', 1])
@pytest.mark.parametrize('kind', ['floors', 'errors'])
def test_a_limit_is_proven_only_with_its_whole_margin(theta, kind):
    program, region, data, proposal, evidence = posed(theta)
    course = region.course(data.origin, proposal.control.T.ravel())
    steps, outputs = np.indices((STEPS, 35)).reshape(2, -1)
    rests = RegionTerms(program, region, data, proposal, evidence, False).rests[steps] * region.scales[outputs, None]
    room = UPPER - (region.values(course, steps, outputs) + rests).max()
    for share in (0.95, 1.05):
        size = share * room / (2.5 if (theta, kind) == ('exact', 'floors') else 1)
        given = evidence._replace(region=RegionErrors(**{'floors': 0.0} | {kind: np.full(N, size)}))
        assert bool(RegionTerms(program, region, data, proposal, given, False).obstacle()) == (share > 1)


@pytest.mark.parametrize('side', [0, 1])
def test_a_limit_is_proven_only_with_the_whole_rest(side):
    program, region, data, proposal, evidence = posed('exact')
    course, sign = region.course(data.origin, proposal.control.T.ravel()), 2 * side - 1
    inner = region.inner_errors(data.origin, proposal.control, course)
    values = sign * region.values(course, *np.indices((STEPS, N)).reshape(2, -1)).reshape(STEPS, N, -1)
    given, rests = evidence._replace(region=RegionErrors(0.0)), np.full(inner.rests.shape, 1e-3)
    for share in (0.95, 1.05):
        limits = np.outer([-1, 1], np.full(STEPS * N, np.inf)).reshape(2, STEPS, N)
        limits[side, 1:] = sign * (values.max(axis=2) + share * 1e-3 * region.scales)[1:]
        with mock.patch.object(region, 'inner_errors', return_value=inner._replace(rests=rests)):
            terms = RegionTerms(program, region, data._replace(region_limits=tuple(limits)), proposal, given, False)
        assert bool(terms.obstacle()) == (share < 1)


def test_the_sweeps_of_a_full_model_check_the_values():
    program, region, data, proposal, evidence = posed(1, full=True)
    given = evidence._replace(region=evidence.region._replace(swept=evidence.region.swept + 1e-3))
    assert RegionTerms(program, region, data, proposal, given, False).floors == approx(1e-3)


def test_the_share_joins_the_gap():
    program, _, data, proposal, evidence = posed('exact')
    bare = evidence._replace(gradient=-proposal.coordinates, floor=0.0, adjoint_error=0.2, primal_error=0.0)
    gradient = np.eye(2 * STEPS)[0] * 0.1
    share = RegionShare(gradient, 0.3, 0.01, (0.05, 0.02, 0.04), 0.15, (0.07, 0.01, 0.5), 1e8, 0.003)
    bounds = ProgramTerms(program, data, proposal, bare).bounds(0.0, share)
    gap = np.sqrt((0.1 + 0.2 + 0.3) ** 2 + 0.05 + 0.07) + 0.25 + 0.01 + 0.01
    assert (bounds.control, bounds.margin) == approx((gap, 0.003))
    assert bounds.cost == approx((0.02**2 + 0.5**2 + gap**2) / 2)


def test_the_rounding_of_a_control_target_joins_the_floor():
    fom = dense.model(12, STEPS, 1, control_target=1e6, control_bounds=(0, 1))
    program, data, proposal, evidence = last_call(ProgramTerms, '__init__', lambda: fom.optimize(MU))[1:5]
    rounding = ProgramTerms(program, data, proposal, evidence)._stationarity(0.0)[1]
    assert rounding == approx(1e-10 * fom.control_norm(1e6, MU), rel=1e-3)


def test_the_final_output_is_bounded_as_the_last_of_the_tracked_ones():
    fom = dense.model(12, STEPS, 1, tracking=fta.Tracking(1, [4e4, 1e4]))
    program, data, proposal, evidence = last_call(ProgramTerms, '__init__', fta.Controller(fom, MU).solve)[1:5]
    moved = evidence.observation + 1e-3 * np.eye(len(evidence.observation))[-1]
    given = evidence._replace(
        observation=moved, floor=0.01, output_rounding=0.002, final_output=evidence.final_output._replace(gain=1e9)
    )
    bounds, misfit = ProgramTerms(program, data, proposal, given).bounds(0.0), 1e-3 * np.sqrt(WIDTH * 1e4)
    assert bounds.final_output == approx((2 * misfit + 0.02) / np.sqrt(WIDTH * 1e4) + 0.002, rel=2e-3)
