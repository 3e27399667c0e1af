"""Reduced models of systems that are dissipative only in another energy than that of E."""

import pickle
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import strategies as st
from pymor.models.examples import msd_example
from pymor.models.iosys import PHLTIModel
from pytest import approx
from support.floors import coarse_arithmetic
from support.internals import ROUNDING, Enclosure, LyapunovFrame, Norm, NormCandidate, address, diagonal_above, home
from support.oracle import EnergyBound
from support.posed import Posed, assert_parts, definite, normal
from support.systems import for_all

import pymor_fta as fta

Frame = home('LyapunovFrame').Frame

K = np.array([1.1, 0.9])
REFERENCE = [[0.8, 0.8], [1.2, 1.2]]


def non_normal(seed=0, n=6, **changes):
    """Stable, with a one-way coupling and an unsymmetric E."""
    E = np.eye(n) + 0.4 * normal(seed, n, n)
    A = [('k[0]', -E * np.arange(1.0, n + 1)), ('k[1]', E @ np.eye(n, k=-1) * 8)]
    return Posed(E, A, normal(seed + 1, n, 2), normal(seed + 2, 2, n), **changes)


def port_hamiltonian(seed=0, n=6, **changes):
    Q, J = definite(seed, n) * np.outer(*[np.geomspace(1, 10, n)] * 2), normal(seed + 3, n, n)
    A = [('1', (J - J.T) @ Q), ('k[0]', -definite(seed + 4, n, 2) @ Q)]
    return Posed(np.eye(n), A, normal(seed + 1, n, 2), normal(seed + 2, 2, n), options={'symmetrizer': Q}, **changes)


@pytest.mark.parametrize(('make', 'name'), [(non_normal, 'Lyapunov norm'), (port_hamiltonian, 'symmetrizer')])
@pytest.mark.parametrize('changes', [{}, {'theta': 0.5, 'D': normal(6, 1, 6), 'initial': normal(7, 6)}])
def test_the_bound_is_that_of_the_transformed_system(make, name, changes):
    posed = make(**changes)
    reductor = fta.GalerkinReductor(posed.fom, posed.vectors(posed.good_basis(K, 5)), reference=REFERENCE)
    rom, energy, oracle = reductor.reduce(), reductor.workspace.norms.certificate, posed.oracle(K)
    solution = rom.optimize(K)
    with coarse_arithmetic(rounding=0, round_off=0):
        without_rounding = rom.optimize(K).bounds
    left = energy.frame.left
    right = np.linalg.inv(left @ oracle.E) if make is non_normal else np.eye(6)
    changed = {'E': left @ oracle.E @ right, 'A': left @ oracle.A @ right, 'B': left @ oracle.B}
    changed |= {'C': oracle.C @ right, 'D': oracle.D @ right, 'initial': np.linalg.solve(right, oracle.initial)}
    basis = np.linalg.solve(right, reductor.bases['RB'].to_numpy())
    constants = energy.stability.at(posed.fom.parameters.parse(K), posed.fom.system.time_grid)
    found = EnergyBound(replace(oracle, **changed), basis, basis, energy.norm.matrix, constants.coercivity)
    dual, growth = found.adjoint_size(found.forward.observation(solution.control)[:, None]), constants.energy_growth
    assert name in solution.bounds.method
    assert_parts(
        without_rounding,
        growth * dual * min(found.primal_residual_gain, found.input_gain),
        growth * found.primal_size(solution.control) * min(found.adjoint_residual_gain, found.output_gain),
    )
    posed.assert_bounds_hold(solution, K, reductor)


@for_all(st.integers(0, 10**6), st.sampled_from([non_normal, port_hamiltonian]), st.booleans(), share=0.25)
def test_bounds_hold_on_any_bases(seed, make, two_stage):
    posed = make(seed, theta=0.5 + seed % 2 / 2, initial=normal(seed, 6))
    bases = [posed.vectors(normal(seed + i, 6, 1 + seed % 5)) for i in range(3 if two_stage else 1)]
    reductor = (fta.TwoStageReductor if two_stage else fta.GalerkinReductor)(posed.fom, *bases, reference=REFERENCE)
    posed.assert_bounds_hold(reductor.reduce().optimize(K), K, reductor)


@pytest.mark.parametrize('make', [non_normal, port_hamiltonian])
def test_states_and_final_time_adjoints_share_the_basis(make):
    fom = make(n=12, points=tuple(np.linspace(0, 0.1, 3))).fom
    reduction = fta.reduce(fom, REFERENCE, rtol=1e-6)
    rom, reductor, exact = reduction.rom, pickle.loads(pickle.dumps(reduction.reductor)), fom.optimize(K)
    solution = rom.optimize(K)
    assert reduction.converged
    pairs = [
        (solution.final_time_adjoint, exact.final_time_adjoint),
        (rom.system.solve(K, input=solution.control), fom.system.solve(K, input=exact.control)),
        (
            rom.gramian.apply(solution.final_time_adjoint, mu=(mu := fom.parameters.parse(K))),
            fom.gramian.apply(exact.final_time_adjoint, mu=mu),
        ),
        (rom.system.solve_adjoint(solution.final_time_adjoint, K)[-1], exact.final_time_adjoint),
    ]
    for reduced, full in pairs:
        assert (reductor.reconstruct(reduced) - full).norm().max() <= 1e-5 * full.norm().max()
    assert rom.control_from_adjoint(solution.final_time_adjoint, K) == approx(solution.control, rel=1e-6)
    assert reductor.reduce().optimize(K).control == approx(solution.control)


def test_a_wrong_symmetrizer_is_not_believed():
    posed = non_normal(options={'symmetrizer': definite(9, 6)})
    reductor = fta.GalerkinReductor(posed.fom, posed.vectors(normal(0, 6, 3)), reference=REFERENCE)
    solution = reductor.reduce().optimize(K)
    assert 'Lyapunov norm' in solution.bounds.method
    posed.assert_bounds_hold(solution, K, reductor)


def test_a_norm_serves_the_range_where_it_verifies():
    posed = non_normal()
    rom = (reductor := fta.GalerkinReductor(posed.fom, posed.vectors(normal(0, 6, 3)), reference=REFERENCE)).reduce()
    for k in ([0.9, 1.0], [1.2, 0.8], [1.25, 1.3]):
        posed.assert_bounds_hold(rom.optimize(k), k, reductor)
    bounds = rom.optimize([0.01, 1000]).bounds
    assert bounds.control == np.inf
    assert 'reduce again' in bounds.method or 'narrower' in bounds.method


@pytest.mark.parametrize('make', [non_normal, lambda: replace(port_hamiltonian(), options={})])
def test_a_large_system_falls_back_to_the_exact_gap_and_names_the_remedy(make):
    with (
        mock.patch(address('MAX_LYAPUNOV_SIZE', beside='OtherEnergies'), 5),
        pytest.warns(RuntimeWarning, match='exact gap.*symmetrizer.*at most 3000 states.*certify'),
    ):
        reduction = fta.reduce(make().fom, REFERENCE)
    assert reduction.rom.optimize(K).bounds.control == np.inf


def long_chain(masses):
    identity, springs = sp.eye_array(masses), sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(masses, masses))
    J, R = sp.block_array([[None, identity], [-identity, None]]), sp.block_diag([0 * identity, identity])
    Q = sp.block_diag([4 * springs, identity / 4])
    return PHLTIModel.from_matrices(J.tocsr(), R.tocsr(), np.eye(2 * masses, 1, -masses), Q=Q.tocsr())


@pytest.mark.parametrize('states', [40, 600, 8000])
def test_the_mass_spring_damper_chain_converges_in_its_energy(states):
    model = msd_example(states, 2) if states < 1000 else long_chain(states // 2)
    system = fta.LTVModel.from_model(model, time_grid=fta.TimeGrid.uniform(5, 10, 0.5))
    fom = fta.OptimalControlModel(system, control_weight=0.1, target_output=1)
    reduction = fta.reduce(fom)
    solution = reduction.rom.optimize()
    assert reduction.converged
    assert 'symmetrizer' in solution.bounds.method
    assert fom.control_norm(solution.control - fom.optimize().control) <= solution.bounds.control


def test_the_errors_of_transformed_terms():
    root, mass, term, envelope = np.triu(normal(0, 3, 3)), normal(1, 3, 3), normal(2, 3, 3), np.abs(normal(3, 3, 3))
    assert Frame(mass).transformed(term, envelope)[1] / ROUNDING == approx(np.abs(mass) @ envelope)
    frame, rates = LyapunovFrame(root, mass), np.linalg.solve(mass, term)
    wrong = rates + 1e-3
    with (
        mock.patch(address('ROUNDING', beside='LyapunovFrame'), 1e-3),
        mock.patch.object(LyapunovFrame, '_mass_factor') as factor,
    ):
        factor.solve.return_value = wrong
        result, errors = frame.transformed(term, envelope)
    defect = np.abs(mass @ (wrong - rates)) + 1e-3 * (envelope + np.abs(mass) @ np.abs(wrong))
    products = np.abs(root) @ np.abs(wrong) + np.abs(result) @ np.abs(root)
    assert errors == approx(
        (np.abs(root @ np.linalg.inv(mass)) @ defect + 1e-3 * products) @ np.abs(np.linalg.inv(root))
    )
    assert (np.abs(result - root @ rates @ np.linalg.inv(root)) <= errors).all()


def test_errors_widen_the_enclosures_and_the_corners():
    scales, errors = np.array([1.0, 10]), np.array([[1e-3, 0], [0.04, 0.1]])
    assert diagonal_above(errors, scales) == approx([3e-3, 0.3])
    norm, stiffness = Norm(sp.diags_array(scales**2)), Enclosure((), np.array([-2.0]), -np.ones(1), -np.ones(1), 2.0)
    wider = NormCandidate('coercive', norm, stiffness, [-norm.matrix], True).widened([errors])
    assert (*wider.stiffness.lower, *wider.stiffness.upper, wider.stiffness.at_reference) == approx(
        (-1.003, -0.997, 1.994)
    )
    assert wider.with_corners(np.array([[-1.0], [-4]])).stiffness.corners.least == approx([3.988, 0.997])
    assert not wider.is_sum
    with mock.patch(address('ROUNDING', beside='EnergyChoice'), 0.01):
        assert wider.with_corners(np.array([[-1.0], [-4]])).stiffness.corners.least == approx([3.948, 0.987])


def test_the_bound_on_the_adjoint_covers_a_default_product_that_is_indefinite():
    E = 1e4 * np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 1]])
    posed = Posed(E, -E * [1, 2, 3], 1e4 * normal(0, 3, 1), normal(1, 1, 3))
    reductor = fta.GalerkinReductor(posed.fom, posed.vectors(normal(2, 3, 2)))
    solution = reductor.reduce().optimize(K)
    error = (reductor.reconstruct(solution.final_time_adjoint) - posed.fom.solve(K)).to_numpy()[:, 0]
    assert np.sqrt(np.abs(error) @ np.abs(E) @ np.abs(error)) <= solution.bounds.final_time_adjoint < np.inf
