"""Each term of a bound against its dense formula. A bound that is far above the error would hide a missing factor."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.linalg import eigh
from support.floors import without_forms
from support.internals import address
from support.oracle import EnergyBound, norms, root, spectral
from support.systems import COEFFICIENTS, CORNERS, TERMINAL_ONLY, Case, assert_close, cases, for_all

import pymor_fta as fta

pytestmark = pytest.mark.slow

PLAIN = {'states': (5, 7), 'parametric': False, 'deficiency': ('none', 'repeated', 'weight')}
# The constants that compare such an E with its reference, and with the state norm, are exact.
SCALED_MASS = PLAIN | {'scaled_mass': True, 'own_product': False, 'b': (0.05, 20.0), 'horizon': 3.0}
EXACT_CONSTANTS = cases(**PLAIN) | cases(**SCALED_MASS)
EXACT_AND_TERMINAL = cases(**PLAIN, **TERMINAL_ONLY) | cases(**SCALED_MASS, **TERMINAL_ONLY)
SIZES = st.integers(1, 4)


def assert_between(value, formula, slack, noise=1e-9):
    assert formula * (1 - 1e-6) - noise <= value <= slack * formula + noise, (value, formula)


def given_constants(case):
    energy = case.definite('V', case.size)
    return {'product': energy, 'coercivity': case.oracle.coercivity(energy).min()}


def product_terms(case, basis, solution, energy, coercivity):
    """η_u, η_y, Δ_pr Δ_ad and the formulas that they come from."""
    formulas = EnergyBound(case.oracle, basis, basis, energy, coercivity)
    primal = formulas.primal_size(solution.control)
    adjoint = formulas.adjoint_size(formulas.forward.observation(solution.control)[:, None])
    return (
        adjoint * min(formulas.input_gain, formulas.primal_residual_gain),
        primal * min(formulas.output_gain, formulas.adjoint_residual_gain),
        primal * adjoint,
        formulas,
    )


def adjoint_gain(oracle):
    return spectral(root(oracle.product) @ oracle.solve_mass_transposed(oracle.C.T @ oracle.final_root.T))


def termwise_output_gain(case, formulas):
    """c_Y as it can be had online: the terms of D and of its weight are measured pair by pair, and cannot cancel."""
    gains = [formulas.final_gain]
    for t, dual_root in zip(case.points[:-1] + case.theta * case.oracle.widths, formulas.dual_root, strict=True):
        operators, weights = (
            [abs(COEFFICIENTS[c](case.a, case.b, t)) * term for c, term in case.terms[name]]
            for name in ('D', 'tracking_weight')
        )
        gains.append(np.linalg.norm([sum(spectral(root(W) @ D @ dual_root.T) for D in operators) for W in weights]))
    return max(gains)


def assert_product(value, size, energy_gain, residual_gain):
    """Only the residual gain has slack, for the rows that it bounds and the states that it drops."""
    least, most = (size * min(energy_gain, slack * residual_gain) for slack in (1, 1.5))
    assert least * (1 - 1e-6) - 1e-9 <= value <= most * (1 + 1e-6) + 1e-9, (value, least, most)


def test_terms_of_a_varying_tracker_do_not_cancel_in_its_gain():
    case = Case(212, states=5, inputs=2, outputs=3, steps=2, skew=30.0, varying=True, tracked=2, limits='active', a=0.2)
    basis, constants = case.good_basis(2), given_constants(case)
    solution = fta.GalerkinReductor(case.fom, case.vectors(basis), **constants).reduce().optimize(case.mu)
    coercivity = np.full(case.steps, constants['coercivity'])
    _, primal, _, formulas = product_terms(case, basis, solution, constants['product'], coercivity)
    excess = termwise_output_gain(case, formulas) / formulas.output_gain
    assert_close(excess, 1.6227, 1e-4)
    assert_close(solution.bounds.parts['primal'], excess * primal)


@for_all(EXACT_CONSTANTS, st.integers(0, 4), st.booleans())
def test_product_bound_is_its_formula(case, size, foreign):
    oracle, basis, constants = case.oracle, case.good_basis(size), given_constants(case)
    reductor = fta.GalerkinReductor(case.fom, case.vectors(basis), **constants)
    rom = reductor.reduce()
    solution = rom.certify(case.foreign_control(), case.mu) if foreign else rom.optimize(case.mu)
    bounds, parts = solution.bounds, solution.bounds.parts
    coercivity = np.full(case.steps, constants['coercivity'])
    *_, product, formulas = product_terms(case, basis, solution, constants['product'], coercivity)
    miss = formulas.forward.observation(solution.control)
    adjoint, primal = formulas.adjoint_size(miss[:, None]), formulas.primal_size(solution.control)
    assert_product(parts['adjoint'], adjoint, formulas.input_gain, formulas.primal_residual_gain)
    assert_product(parts['primal'], primal, termwise_output_gain(case, formulas), formulas.adjoint_residual_gain)

    nearest = np.clip(-formulas.forward.H.T @ miss, *oracle.box)
    stationarity = np.linalg.norm(oracle.coordinates(solution.control) - nearest) * foreign
    slack = max(formulas.forward.gap(solution.control) - stationarity**2, 0) * foreign
    eta = np.sqrt((stationarity + parts['adjoint']) ** 2 + parts['primal'] ** 2 + slack)
    assert_close(bounds.control, eta, 1e-6, oracle.scale)
    assert_close(bounds.suboptimality, bounds.control**2 / 2)
    cost = min(product, np.linalg.norm(miss) * parts['primal']) + parts['primal'] ** 2 / 2 + bounds.suboptimality
    assert_close(bounds.cost, cost, 1e-6, oracle.scale**2)
    exact = oracle.solve_mass_transposed(oracle.adjoint_data(miss[:, None])[0])
    defect = norms(oracle.product, exact - reductor.reconstruct(solution.final_time_adjoint).to_numpy())[0]
    assert_close(bounds.final_time_adjoint, adjoint_gain(oracle) * bounds.control + defect, 1e-6, oracle.scale)
    output = bounds.control
    if not case.terminal:
        gain = spectral(root(oracle.W) @ oracle.C @ root(np.linalg.inv(oracle.E)).T)
        output = gain * (formulas.input_gain * bounds.control + formulas.primal_size(solution.control))
    assert_close(bounds.final_output, output, 1e-6, oracle.scale)


@for_all(cases(**PLAIN | {'states': 6, 'inputs': 4, 'steps': 40, 'tracked': (0, 4), 'limits': 'none'}), share=0.25)
def test_merging_columns_keeps_the_residual_gains(case):
    basis, constants = case.good_basis(5), given_constants(case)
    solution = fta.GalerkinReductor(case.fom, case.vectors(basis), **constants).reduce().optimize(case.mu)
    coercivity = np.full(case.steps, constants['coercivity'])
    adjoint, primal, *_ = product_terms(case, basis, solution, constants['product'], coercivity)
    assert_between(solution.bounds.parts['adjoint'], adjoint, 3)
    assert_between(solution.bounds.parts['primal'], primal, 3)


@for_all(cases(states=60, steps=(3, 5), inputs=2, varying=False, parametric=False, limits='none', skew=0.0), share=0.15)
def test_bounding_the_last_rows_keeps_the_residual_gains(case):
    basis, constants = case.random_basis('RB', 16 + case.seed % 12), given_constants(case)
    rom = fta.GalerkinReductor(case.fom, case.vectors(basis), **constants).reduce()
    coercivity = np.full(case.steps, constants['coercivity'])
    adjoint, primal, *_ = product_terms(case, basis, rom.optimize(case.mu), constants['product'], coercivity)
    # Larger shares move rows that matter into the tail.
    for share in (0.1, 1, 10, 100):
        with mock.patch(address('_TAIL_SHARE'), share), without_forms():
            parts = rom.optimize(case.mu).bounds.parts
        assert_between(parts['adjoint'], adjoint, 2, 1e-13)
        assert_between(parts['primal'], primal, 2, 1e-13)


@for_all(cases(states=(5, 7), horizon=3.0, a=(1.0, 5.0)), SIZES)
def test_computed_constants_are_no_better_than_the_exact_ones(case, size):
    oracle, basis = case.oracle, case.good_basis(size)
    energy = -(oracle.A[0] + oracle.A[0].T) / 2
    reductor = fta.GalerkinReductor(case.fom, case.vectors(basis), product=energy, reference=CORNERS)
    solution = reductor.reduce().optimize(case.mu)
    adjoint, primal, *_ = product_terms(case, basis, solution, energy, oracle.coercivity(energy))
    assert 'coercive' in solution.bounds.method
    assert_between(solution.bounds.parts['adjoint'], adjoint, 1e3)
    assert_between(solution.bounds.parts['primal'], primal, 1e3)


@for_all(EXACT_AND_TERMINAL, SIZES, SIZES, share=0.5)
def test_energy_bound_is_its_formula(case, primal_size, adjoint_size):
    oracle, constants = case.oracle, given_constants(case)
    bases = case.random_basis('primal', primal_size), case.random_basis('adjoint', adjoint_size)
    vectors = map(case.vectors, (case.random_basis('fta', 2), *bases))
    solution = fta.TwoStageReductor(case.fom, *vectors, **constants).reduce().optimize(case.mu)
    formulas = EnergyBound(oracle, *bases, constants['product'], np.full(case.steps, constants['coercivity']))
    miss = formulas.forward.observation(solution.control)
    gap = np.linalg.norm(oracle.coordinates(solution.control) + formulas.backward.H.T @ miss)
    primal = formulas.output_gain * formulas.primal_size(solution.control)
    bound = np.hypot(gap + formulas.input_gain * formulas.adjoint_size(miss[:, None]), primal)
    assert_close(solution.bounds.control, bound, 1e-6)
    assert_close(solution.bounds.cost, np.linalg.norm(miss) * primal + (primal**2 + bound**2) / 2, 1e-6)


@for_all(cases(states=(4, 6), **TERMINAL_ONLY), st.integers(0, 3), share=0.5)
def test_residual_estimator_is_its_formula(case, size):
    oracle, reductor = case.oracle, fta.FTAReductor(case.fom, case.vectors(case.random_basis('fta', size)))
    solution = reductor.reduce().optimize(case.mu)
    image = oracle.solve_mass_transposed(oracle.adjoint_data(oracle.observation(solution.control)[:, None])[0])
    residual = image - reductor.reconstruct(solution.final_time_adjoint).to_numpy()
    control = np.linalg.norm(oracle.responses[-1].T @ oracle.E.T @ residual)
    expected = norms(oracle.product, residual)[0] + adjoint_gain(oracle) * control / 2
    assert_close(solution.bounds.final_time_adjoint, expected, 1e-6, oracle.scale)


def accumulated(oracle, defects):
    return np.append(0, np.cumsum(oracle.widths * norms(oracle.product, np.linalg.solve(oracle.E, np.hstack(defects)))))


def adjoint_errors(oracle, basis, final):
    """Lemma 3 with C₁ = 1, and the reduced adjoints."""
    reduced = oracle.projected(basis)
    adjoints = basis @ reduced.adjoints(reduced.solve_mass_transposed(basis.T @ oracle.E.T @ final))
    sums = accumulated(oracle, oracle.adjoint_defects(adjoints, 0))
    return norms(oracle.product, final - adjoints[-1]) + sums[-1] - sums, adjoints


@for_all(EXACT_AND_TERMINAL, SIZES, st.sampled_from([None, 3.0]), share=0.5)
def test_state_bounds_are_their_formulas(case, size, transition):
    oracle, basis, control = case.oracle, case.random_basis('RB', size), case.foreign_control()
    reductor = fta.LTVReductor(case.fom.system, case.vectors(basis), transition_bound=transition, reference=CORNERS)
    rom = reductor.reduce()
    ratios = eigh(oracle.product, oracle.E, eigvals_only=True)
    constant, slack = transition or np.sqrt(ratios[-1] / ratios[0]), 1.001 if transition else 1.5

    states = basis @ oracle.projected(basis).states(control)
    defects = oracle.defects(states, oracle.B @ control.T[:, :, None] + oracle.forcing)
    primal = constant * (norms(oracle.product, oracle.initial - states[0]) + accumulated(oracle, defects))
    output = spectral(oracle.C @ root(np.linalg.inv(oracle.product)).T) * primal
    coefficients = reductor.project_adjoint(case.vectors(basis[:, :1]))[0]
    adjoint = constant * (0.5 + adjoint_errors(oracle, basis, basis[:, :1])[0])
    bounds = (
        rom.estimate_error(case.mu, input=control),
        np.ravel(rom.estimate_output_error(case.mu, input=control)),
        rom.estimate_adjoint_error(coefficients, case.mu, 0.5),
    )
    for bound, formula in zip(np.concatenate(bounds), np.concatenate([primal, output, adjoint]), strict=True):
        assert_between(bound, formula, slack, 1e-7)


@for_all(EXACT_AND_TERMINAL.filter(lambda case: case.deficiency == 'none'), SIZES, st.booleans(), share=0.5)
def test_gramian_estimator_is_its_formula(case, size, in_span):
    oracle, primal, dual = case.oracle, case.random_basis('primal', size), case.random_basis('adjoint', size)
    X, Z = root(oracle.product), oracle.solve_mass_transposed(oracle.C.T @ oracle.final_root.T)
    vectors = map(case.vectors, (Z if in_span else case.random_basis('fta', 2), primal, dual))
    reductor = fta.TwoStageReductor(case.fom, *vectors, estimator='gramian', transition_bound=3)
    solution = reductor.reduce().optimize(case.mu)
    final, forward = reductor.reconstruct(solution.final_time_adjoint).to_numpy(), oracle.projected(primal)

    free = primal @ forward.states(0 * solution.control)
    driven = primal @ forward.states(solution.control) - free
    free_error = norms(oracle.product, oracle.initial - free[0])[0]
    free_error += accumulated(oracle, oracle.defects(free, oracle.forcing))[-1]
    couplings = X @ np.linalg.solve(oracle.E, oracle.B @ np.linalg.solve(oracle.R, oracle.B.mT)) @ np.linalg.inv(X)
    gramian_error = max(map(spectral, couplings)) * oracle.widths @ (3 * adjoint_errors(oracle, dual, final)[0][:-1])
    gramian_error += accumulated(oracle, oracle.defects(driven, oracle.B @ solution.control.T[:, :, None]))[-1]
    gain = spectral(X @ Z) * spectral(oracle.final_root @ oracle.C @ np.linalg.inv(X))
    residual = np.linalg.norm(X @ (Z @ forward.observation(solution.control)[:, None] - final))
    terms = np.array([3 * gain * free_error, residual, 3 * gain * gramian_error])

    pairings = np.linalg.solve(X.T, oracle.B @ oracle.unit_inputs) * oracle.widths[:, None, None]
    gamma = 1 + spectral(X @ Z) * 3 * np.linalg.norm([spectral(pairing) for pairing in pairings]) / 2
    directions, values, _ = np.linalg.svd(X @ Z, full_matrices=False)
    outside = np.linalg.norm(X @ final - directions @ (directions.T @ X @ final))
    if not case.scaled_mass:
        gamma = min(gamma, values[0] / values[-1] + gamma * outside / terms.sum())
    parts = solution.bounds.parts
    assert_close([parts['free dynamics'], parts['residual'], parts['gramian']], gamma * terms, 1e-6)
    assert_close(solution.bounds.final_time_adjoint, gamma * terms.sum(), 1e-6)


def scalar_model(rate, mass, theta=1.0):
    """mass x' = mass (rate x + u / 1000) from x = 1. With an empty basis, the error is the state itself."""
    system = fta.LTVModel(
        [('m * r', [[1]])],
        [('m', [[1e-3]])],
        [[1]],
        [('m', [[1]])],
        time_grid=fta.TimeGrid.uniform(1, 50, theta),
        initial_data=1,
        parameters={'m': 1, 'r': 1},
    )
    return fta.OptimalControlModel(system, control_weight=1, target_output=0), {'m': mass, 'r': rate}


@pytest.mark.parametrize('mass', [0.05, 1, 20])
@pytest.mark.parametrize(('rate', 'theta'), [(0, 1), (0.05, 1), (2, 1), (2, 0.5)])
def test_growth_and_mass_constants_are_nearly_sharp(rate, theta, mass):
    fom, mu = scalar_model(rate, mass, theta)
    states = fom.system.solve(mu).to_numpy()[0]
    bounds = fta.LTVReductor(fom.system, reference=[mu]).reduce().estimate_error(mu)
    assert_between(bounds[-1], states[-1], 1.3)
    for reductor in (fta.GalerkinReductor, fta.TwoStageReductor):
        bounds = reductor(fom, reference=[mu]).reduce().optimize(mu).bounds
        assert_between(bounds.final_output, fom.optimize(mu).final_output[0], 1.5)


@pytest.mark.parametrize('rate', [0, 2])
def test_growth_enters_the_error_of_the_adjoint(rate):
    fom, mu = scalar_model(rate, 1, 0.5)
    parts = fta.GalerkinReductor(fom.with_(target_output=1), reference=[mu]).reduce().optimize(mu).bounds.parts
    # The term is exp(rate + α) ‖B‖ / √α for some α, and least for α = ½.
    assert_between(parts['adjoint'], np.exp(rate + 0.5) * 1e-3 / np.sqrt(0.5), 1.3)


@pytest.mark.parametrize('mass', [0.05, 20])
def test_mass_away_from_its_reference_is_nearly_sharp(mass):
    fom, mu = scalar_model(-1e-3, mass)
    exact = fom.optimize(mu)
    options = {'reference': [{'m': 1, 'r': -1}]}
    for reductor in (fta.GalerkinReductor(fom, **options), fta.TwoStageReductor(fom, estimator='gramian', **options)):
        bounds = reductor.reduce().optimize(mu).bounds
        assert_between(bounds.final_output, exact.final_output[0], 1.1)
        assert_between(bounds.final_time_adjoint, exact.final_time_adjoint.norm()[0], 1.1)
