"""Every term of the reduced estimators, with constants that are all unlike one and rounding that counts."""

from contextlib import nullcontext
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import eigh
from support.floors import ROUND_OFF, coarse_arithmetic, sloppy_sweeps, with_sweeps, without_forms
from support.internals import Constants, Dynamics, Stability, StepResiduals, Trajectory, box_terms, weight_root
from support.oracle import EnergyBound, norms, root, spectral
from support.systems import Case

import pymor_fta as fta

CASE = Case(2, states=6, inputs=2, outputs=2, theta=0.7, uneven=True, skew=1.0, data=True, own_product=True)
WEAK_TRACKING = CASE.but(tracked=1)
WEAK_TRACKING.terms['D'][0][1][...] /= 10
LOWER, UPPER, GROWTH, TRANSITION, ALLOWANCE = 0.6, 2.5, 1.7, 1.3, 5e-3
COARSE = 1e-5
ENERGY = CASE.definite('V', CASE.size)
COERCIVITY = CASE.oracle.coercivity(ENERGY).min() * np.array([0.9, 0.6, 0.8, 0.7])


@pytest.fixture
def given_constants():
    with mock.patch.object(Stability, 'at', return_value=Constants(COERCIVITY, LOWER, UPPER, GROWTH, TRANSITION)):
        yield


def sweep_sizes(case, estimator, answer, primal, adjoint):
    """For each sweep: Δ, its rounding, and the relative rounding. `test_gain_terms` checks the factors' own."""
    oracle, mu, grid, galerkin = case.oracle, answer.problem.mu, answer.problem.dynamics.system.grid, primal is adjoint
    x, p, inputs = answer.states, answer.adjoints, answer.proposal.control.T[:, :, None]
    final, path = answer.problem.split(answer.proposal.observation[:, None])
    final = final * case.terminal
    forward, backward = StepResiduals(estimator.primal, mu, grid), StepResiduals(estimator.adjoint, mu, grid, True)

    def sizes(start, start_rounding, defects, factors, rounding):
        whole = norms(np.linalg.inv(ENERGY), np.hstack(defects))
        # The basis is orthonormal in V, and the factors of a Galerkin residual leave its part out.
        inside = np.linalg.norm(primal.T @ np.hstack(defects), axis=0) * galerkin
        return (
            np.sqrt(start**2 + oracle.widths / COERCIVITY @ (whole**2 - inside**2)),
            np.sqrt(start_rounding**2 + oracle.widths / COERCIVITY @ (rounding + inside) ** 2),
            ROUND_OFF + (factors.relative_rounding() / COERCIVITY).max(),
        )

    exact = oracle.solve_mass_transposed(oracle.C.T @ oracle.W @ final)
    return sizes(
        np.sqrt(UPPER) * norms(oracle.E, oracle.initial - primal @ x.states[0])[0],
        np.sqrt(UPPER) * estimator.initial.rounding(mu, np.ones((1, 1)), x.states[0]),
        oracle.defects(primal @ x.states, oracle.B @ inputs + oracle.forcing),
        forward,
        forward.rounding(x, inputs, np.ones((1, len(inputs)))),
    ), sizes(
        norms(oracle.E, exact - adjoint @ p.states[-1])[0] / np.sqrt(LOWER),
        estimator.terminal.rounding(mu, final, p.states[-1]) / np.sqrt(LOWER),
        oracle.adjoint_defects(adjoint @ p.states, oracle.D.mT @ oracle.tracking_weight @ path),
        backward,
        backward.rounding(p, path, True),
    )


def gain_roundings(case, estimator, answer, formulas):
    """The extents of the two sweeps behind S, and δ_S without the amplification."""
    oracle, mu, grid = case.oracle, answer.problem.mu, answer.problem.dynamics.system.grid
    reduced, extents = formulas.backward, np.array(formulas.extents)
    backward = StepResiduals(estimator.adjoint, mu, grid, True)
    units = weight_root(oracle.W) * case.terminal
    starts = reduced.solve_mass_transposed(reduced.C.T @ oracle.W @ units)
    data = estimator.terminal.rounding(mu, units, starts) / np.sqrt(LOWER)
    if case.tracked:
        lengths = np.linalg.norm(np.linalg.inv(oracle.path_roots), axis=2)
        sources = np.linalg.norm(backward.B.magnitude.stack() @ lengths[:, :, None], axis=(1, 2))
        data += COARSE * (sources * np.sqrt(oracle.widths / COERCIVITY)).max()
    masses = [np.linalg.norm(part.E.at(mu).magnitude.first) for part in (estimator.primal, estimator.adjoint)]
    rates = 2 * COARSE * extents * masses / (case.theta * np.sqrt(oracle.widths * COERCIVITY).min())
    return extents, rates + np.array([0, data])


def amplification(oracle, basis):
    """1 + ‖P‖, where P takes a reduced equation to the part of its rate's image that the basis does not see."""
    images = oracle.E @ basis @ np.linalg.inv(basis.T @ oracle.E @ basis)
    return 1 + np.sqrt((norms(np.linalg.inv(ENERGY), images) ** 2).sum() - basis.shape[1])


def old_allowance(case, answer, basis, gain):
    reduced = case.oracle.projected(basis)
    energy = norms(reduced.E, np.hstack(answer.states.states)).max()
    offset = np.linalg.norm(reduced.observation(0 * answer.proposal.control))
    return GROWTH * ALLOWANCE * (answer.least_floor / ROUND_OFF + offset + gain * energy)


def columns(reductor, name):
    return reductor.bases[name].to_numpy()


@pytest.mark.parametrize(
    ('case', 'size'),
    [
        pytest.param(CASE, 5, id='the output gain is the smaller one'),
        pytest.param(CASE.but(outputs=1, horizon=0.05), 5, id='the residual gain is the smaller one'),
        pytest.param(CASE.but(tracked=2), 5, id='tracking'),
        pytest.param(WEAK_TRACKING, 2, id='the final output has the larger gain'),
        pytest.param(CASE.but(tracked=2, terminal=False), 2, id='no terminal cost'),
        pytest.param(CASE.but(tracked=2, terminal=False, horizon=0.05), 5, id='the floor of the final output counts'),
        pytest.param(CASE, None, id='two stages'),
    ],
)
@pytest.mark.parametrize('forms', [False, True])
@pytest.mark.usefixtures('given_constants')
def test_terms_of_the_gap_estimator(case, size, forms):
    oracle, options = case.oracle, {'product': ENERGY, 'coercivity': COERCIVITY.min()}
    if size is None:
        bases = (case.vectors(case.random_basis(name, 3)) for name in ('fta', 'primal', 'adjoint'))
        reductor = fta.TwoStageReductor(case.fom, *bases, **options)
        bases = columns(reductor, 'primal'), columns(reductor, 'adjoint')
    else:
        reductor = fta.GalerkinReductor(case.fom, case.vectors(case.good_basis(size)), **options)
        bases = (columns(reductor, 'RB'),) * 2
    rom, formulas = reductor.reduce(), EnergyBound(oracle, *bases, ENERGY, COERCIVITY, LOWER)
    estimator = replace(rom.error_estimator, allowance=ALLOWANCE)
    # Without tracking, the adjoints combine the sweep that has found the control.
    with (
        coarse_arithmetic(COARSE),
        sloppy_sweeps(backward=bool(case.tracked)),
        nullcontext() if forms else without_forms(),
    ):
        solution, answer = with_sweeps(rom.optimize, case.mu)
        adjoint = solution.final_time_adjoint.to_numpy()
        bounds = estimator.bounds(answer, adjoint)
        gap = box_terms(answer.problem, answer.proposal, answer.evidence('', None, None))
        primal, dual = sweep_sizes(case, estimator, answer, *bases)
        multiplier = answer.proposal.observation[: case.outputs, None] * case.terminal
        fit_rounding = estimator.fit.defect.rounding(answer.problem.mu, multiplier, adjoint)
        extents, hidden = gain_roundings(case, estimator, answer, formulas)
        output_floor = answer.output_floor()
        cost_rounding = COARSE * answer.problem.norm(answer.proposal.observation, envelopes=True) ** 2

    errors, floor = [], answer.floor + old_allowance(case, answer, bases[0], formulas.output_gain)
    energies = np.sqrt((oracle.widths * COERCIVITY).max()) * extents
    amplified = amplification(oracle, bases[0]) if forms else 1
    for own, opposite, energy_gain, gain, side in (
        (dual, primal, formulas.input_gain, formulas.primal_residual_gain if size else np.inf, 0),
        (primal, dual, formulas.output_gain, formulas.adjoint_residual_gain if size else np.inf, 1),
    ):
        gain += amplified * (hidden[side] + opposite[2] * min(GROWTH * energy_gain, energy_gain + energies[side]))
        gain = min(energy_gain, gain)
        errors.append(GROWTH * own[0] * gain)
        floor += GROWTH * own[1] * gain
    eta = np.hypot(gap.stationarity + errors[0], gap.misfit + errors[1]) + floor
    assert bounds.control == approx(eta, rel=1e-9)

    cost = answer.problem.norm(answer.proposal.observation) * errors[1]
    cost = min(cost, GROWTH * sum(primal[:2]) * sum(dual[:2])) if size else cost
    own = gap.misfit + floor
    cost += np.sqrt(2 * (solution.cost + cost_rounding)) * own + ((own + errors[1]) ** 2 + eta**2) / 2 + cost_rounding
    assert bounds.cost == approx(cost, rel=1e-9)

    Z = oracle.solve_mass_transposed(oracle.C.T @ oracle.final_root.T)
    defect = Z @ oracle.final_root @ multiplier - reductor.reconstruct(solution.final_time_adjoint).to_numpy()
    fit = norms(oracle.product, defect)[0] + fit_rounding
    assert bounds.final_time_adjoint == approx(spectral(root(oracle.product) @ Z) * eta + fit, rel=1e-9)
    if not case.terminal:
        gain = spectral(root(oracle.W) @ oracle.C @ root(np.linalg.inv(LOWER * oracle.E)).T)
        output = GROWTH * gain * (formulas.input_gain * eta + sum(primal[:2])) + output_floor
        assert bounds.final_output == approx(output + old_allowance(case, answer, bases[0], gain), rel=1e-9)


def test_an_adjoint_pays_for_what_it_has_in_dirichlet_rows():
    case = CASE.but(dirichlet='differential')
    reductor = fta.GalerkinReductor(case.fom, case.vectors(case.random_basis('RB', 2)))
    rom = reductor.reduce()
    own = rom.solve(case.mu)
    stray = rom.solution_space.from_numpy(np.eye(own.dim, 1))
    size = norms(case.oracle.product, reductor.reconstruct(stray).to_numpy())[0]
    plain, wrong = (
        rom.error_estimator.estimate_error(U, rom.parameters.parse(case.mu), rom) for U in (own, own + stray)
    )
    assert wrong - plain == approx([size])


@pytest.mark.parametrize('allowance', [0, ALLOWANCE])
@pytest.mark.usefixtures('given_constants')
def test_terms_of_the_state_estimator(allowance):
    oracle, control = CASE.oracle, CASE.foreign_control()
    reductor = fta.LTVReductor(CASE.fom.system, CASE.vectors(CASE.random_basis('RB', 3)))
    rom, basis = reductor.reduce(), columns(reductor, 'primal')
    estimator, mu, grid = (
        replace(rom.error_estimator, allowance=allowance),
        rom.parameters.parse(CASE.mu),
        rom.time_grid,
    )
    ratios = eigh(oracle.product, oracle.E, eigvals_only=True)
    assert 1 <= estimator.equivalence / np.sqrt(ratios[-1] / ratios[0]) < 1.2
    constant = (1 + ROUND_OFF) * estimator.equivalence * np.sqrt(UPPER / LOWER) * TRANSITION
    states, inputs = oracle.projected(basis).states(control), control.T[:, :, None]
    forward, backward = Trajectory(states, oracle.means(states), False), Trajectory(states, None, True)
    backward = backward._replace(means=oracle.means(states[::-1])[::-1])
    floor = max(ROUND_OFF, allowance) * norms(oracle.product, np.hstack(basis @ states)).max()

    def steps(defects, rounding):
        return oracle.widths * (norms(oracle.product, np.linalg.solve(oracle.E, np.hstack(defects))) + rounding)

    with coarse_arithmetic(), mock.patch.dict(vars(rom), error_estimator=estimator):
        start = norms(oracle.product, oracle.initial - basis @ states[0])
        start += estimator.initial.rounding(mu, np.ones((1, 1)), states[0])
        defects = oracle.defects(basis @ states, oracle.B @ inputs + oracle.forcing)
        rounding = StepResiduals(estimator.primal, mu, grid).rounding(forward, inputs, np.ones((1, len(inputs))))
        bounds = constant * np.cumsum(np.append(start, steps(defects, rounding))) + floor
        assert rom.estimate_error(mu, input=control) == approx(bounds)

        gain = spectral(oracle.C @ root(np.linalg.inv(oracle.product)).T)
        # The envelope of the reduced C is |CΦ| + |C| |Φ|.
        sizes = (np.abs(oracle.C @ basis) + np.abs(oracle.C) @ np.abs(basis)) @ np.abs(np.hstack(states))
        outputs = gain * bounds + ROUND_OFF * np.linalg.norm(sizes, axis=0)
        assert np.ravel(rom.estimate_output_error(mu, input=control)) == approx(outputs)

        rounding = StepResiduals(estimator.adjoint, mu, grid, True).rounding(backward)
        sums = np.cumsum(np.append(0.5, steps(oracle.adjoint_defects(basis @ states, 0), rounding)[::-1]))[::-1]
        dynamics = Dynamics(rom.discrete_system, mu)
        assert estimator.estimate_adjoint_error(dynamics, states, 0.5) == approx(constant * sums + floor)


def test_states_pay_for_what_they_have_wrong_in_dirichlet_rows():
    case = CASE.but(dirichlet='differential')
    reductor = fta.LTVReductor(case.fom.system, case.vectors(case.random_basis('RB', 2)))
    rom = reductor.reduce()
    estimate, own = rom.error_estimator.estimate_error, rom.solve(case.mu, input=0)
    stray = rom.solution_space.from_numpy(np.eye(own.dim, 1).repeat(len(own), axis=1))
    with mock.patch.object(type(rom.error_estimator), 'estimate_error', autospec=True) as spy:
        rom.estimate_error(case.mu, input=0)
    mu = spy.call_args.args[2]
    sizes = norms(case.oracle.product, reductor.reconstruct(stray).to_numpy())
    assert estimate(own + stray, mu, rom) - estimate(own, mu, rom) == approx(sizes)


def test_floor_of_the_gramian_estimator():
    oracle = CASE.oracle
    bases = (CASE.vectors(CASE.random_basis(name, 3)) for name in ('fta', 'primal', 'adjoint'))
    rom = fta.TwoStageReductor(CASE.fom, *bases, estimator='gramian').reduce()
    estimator = replace(rom.error_estimator, states=replace(rom.error_estimator.states, allowance=ALLOWANCE))
    gain = spectral(root(oracle.product) @ oracle.solve_mass_transposed(oracle.C.T @ oracle.final_root.T))
    with coarse_arithmetic():
        solution, answer = with_sweeps(rom.optimize, CASE.mu)
        bounds = estimator.bounds(answer, solution.final_time_adjoint.to_numpy())
    assert bounds.parts['round-off'] == approx(gain * (answer.floor + ALLOWANCE / ROUND_OFF * answer.least_floor))
    assert bounds.final_time_adjoint == approx(sum(bounds.parts.values()), rel=1e-12)
