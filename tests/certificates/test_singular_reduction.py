"""Reduced models with a singular E."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import strategies as st
from pytest import approx
from support.internals import Stability, address, semidefinite_defect
from support.oracle import norms, root, spectral
from support.posed import Posed, assert_parts, definite, normal
from support.systems import for_all

import pymor_fta as fta

K, REFERENCE = np.array([1.5, 0.7]), [[0.5, 0.5], [2, 2]]
HAS_MASS = np.arange(7) < 5


def massless(seed=0, **changes):
    skew = normal(seed, 7, 7)
    A = [('k[0]', -definite(seed + 1, 7)), ('1 + t', skew - skew.T)]
    E = definite(seed + 2, 7) * np.outer(HAS_MASS, HAS_MASS)
    return Posed(**{'E': E, 'A': A, 'B': normal(seed + 3, 7, 2), 'C': normal(seed + 4, 2, 7)} | changes)


def floating(seed=0, **changes):
    return massless(seed, E=definite(seed, 7, 4), **changes)


def fading(seed=0, **changes):
    return massless(seed, E=[('1', np.diag(HAS_MASS * 1.0)), ('k[1] - 0.5', np.diag(~HAS_MASS * 1.0))], **changes)


def voltage_source(seed=0, **changes):
    """The last unknown is the current of the source. It has no mass, and nothing damps it."""
    nodes, incidence = np.arange(7) < 6, np.outer(np.eye(7)[5], np.eye(7)[6])
    A = [('k[0]', -definite(seed + 1, 7) * np.outer(nodes, nodes)), ('1', incidence.T - incidence)]
    return massless(seed, A=A, **changes)


@pytest.mark.parametrize('size', [2, 4])
@pytest.mark.parametrize(
    'changes', [{}, {'D': normal(6, 1, 7), 'initial': normal(7, 7)}, {'D': normal(6, 1, 7), 'terminal': False}]
)
def test_the_bound_is_its_formula(changes, size):
    posed = massless(**changes)
    reductor = fta.GalerkinReductor(posed.fom, posed.vectors(posed.good_basis(K, size)), reference=REFERENCE)
    solution, full, basis = reductor.reduce().optimize(K), posed.oracle(K), reductor.bases['RB'].to_numpy()
    energy = reductor.workspace.norms.certificate.norm.matrix
    reduced = replace(full.projected(basis), initial=basis.T @ energy @ full.initial)
    scaled = np.sqrt(full.widths / K[0])[:, None, None] * root(np.linalg.inv(energy))

    def adjoint_size(multipliers):
        (final, sources), (small_final, small_sources) = (one.adjoint_data(multipliers) for one in (full, reduced))
        sources[-1] += final / full.widths[-1]
        small_sources[-1] += small_final / full.widths[-1]
        adjoints = basis @ reduced.adjoints(0 * small_final, small_sources)
        return spectral(np.vstack(scaled @ full.adjoint_defects(adjoints, sources)))

    states = basis @ reduced.states(solution.control)
    start = norms(full.E, full.initial - states[0])[0]
    primal = np.hypot(start, np.linalg.norm(scaled @ full.defects(states, full.B @ solution.control.T[:, :, None])))
    multiplier = reduced.observation(solution.control)[:, None]
    dual = adjoint_size(multiplier)
    input_gain = max(
        map(
            spectral,
            scaled
            @ full.B
            @ np.array([root(np.linalg.inv(w * R)).T for w, R in zip(full.widths, full.R, strict=True)]),
        )
    )
    final = spectral(scaled[-1] @ full.C.T) / full.widths[-1]
    output_gain = np.hypot(final * posed.terminal, np.sqrt(2 / full.widths[0]) * spectral(scaled[0] @ full.D[0].T))
    residual_gain = spectral(np.vstack(scaled @ full.defects(basis @ reduced.responses, full.B @ full.unit_inputs)))
    missed = output_gain * start
    eta_y = primal * min(output_gain, adjoint_size(np.eye(len(full.H)))) + missed
    assert_parts(solution.bounds, dual * min(input_gain, residual_gain), eta_y)
    length, bounds = np.linalg.norm(multiplier), solution.bounds
    cost = min(length * eta_y, primal * dual + length * missed) + eta_y**2 / 2 + bounds.suboptimality
    assert bounds.cost == approx(cost, rel=1e-6)
    assert bounds.final_output == approx(
        bounds.control if posed.terminal else final * (input_gain * bounds.control + primal), rel=1e-6
    )


@for_all(st.integers(0, 10**6), st.sampled_from([massless, floating, fading, voltage_source]), share=0.4)
def test_bounds_hold_on_any_basis(seed, make):
    changes = {
        'initial': normal(seed, 7),
        'D': normal(seed, 1, 7) if seed % 2 else None,
        'limits': (-0.2, 0.3) if seed % 3 else None,
    }
    posed, k = make(seed, **changes), [1.5, 0.5 + seed % 5 / 4]
    reductor = fta.GalerkinReductor(posed.fom, posed.vectors(normal(seed, 7, 1 + seed % 7)), reference=REFERENCE)
    solution = reductor.reduce().optimize(k)
    assert 'E is singular' in solution.bounds.method
    posed.assert_bounds_hold(solution, k, reductor)


@pytest.mark.parametrize('make', [massless, voltage_source])
def test_the_algorithms_work_without_a_final_time_adjoint(make):
    fom = make(initial=normal(0, 7)).fom
    reduction = fta.reduce(fom, REFERENCE)
    assert reduction.converged
    assert fta.error_analysis(fom, {'reduce': reduction}, [K])['reduce'].bounds_hold
    adaptive = fta.AdaptiveControlModel(fom, reference=REFERENCE)
    for model in (reduction.rom, adaptive, adaptive):
        solution = model.optimize(K)
        assert solution.control == approx(fom.optimize(K).control, rel=1e-4)
        with pytest.raises(ValueError, match='no final time adjoint'):
            _ = solution.final_time_adjoint
    assert adaptive.full_solves == 1
    for strategy in (fta.fta_greedy, fta.combined_greedy, fta.system_then_greedy):
        with pytest.raises(ValueError, match='no final time adjoint'):
            strategy(fom, REFERENCE)


@pytest.mark.parametrize(
    ('changes', 'cause'),
    [
        ({'E': np.diag([1.0, 1, 1, 1, -1, 0, 0])}, 'not a sum of symmetric positive semidefinite'),
        ({'E': np.diag(np.arange(7) < 6) * 1.0, 'A': voltage_source().A}, 'index one'),
    ],
)
def test_without_an_energy_it_trains_on_the_exact_gap(changes, cause):
    with pytest.warns(RuntimeWarning, match=f'exact gap.*{cause}'):
        fta.reduce(massless(**changes).fom, REFERENCE)


def test_a_mass_that_is_semidefinite_only_to_rounding_lowers_the_coercivity():
    assert not semidefinite_defect(massless().E).any()
    assert semidefinite_defect(floating().E) / np.diag(floating().E) == approx(256 * np.finfo(float).eps, abs=0)
    assert semidefinite_defect(floating().E - 1e-10 * np.eye(7)) is None
    assert semidefinite_defect(np.array([[1, 1e-20], [1e-20, 0]])) is None

    posed = massless(E=[('k[1]', np.diag(HAS_MASS * 1.0))], A=[('k[0]', -2 * np.eye(7))])
    with mock.patch(address('semidefinite_defect', beside='OtherEnergies'), lambda term: 0.01 * np.diag(term)):
        energy = fta.GalerkinReductor(posed.fom, reference=REFERENCE).workspace.norms.certificate
    constants = energy.stability.at(posed.fom.parameters.parse(K), posed.fom.system.time_grid)
    assert K[0] - constants.coercivity == approx(np.full(4, 4 * 0.005 * K[1] / 0.2))
    assert energy.mass.matrix.diagonal() == approx(1.02 * HAS_MASS)


@pytest.mark.parametrize('where', ['reductor', 'model', None])
def test_a_given_coercivity_keeps_its_norm(where):
    """E has no zero row, so it is the default product, and is no norm."""
    energy, options = np.diag([2, 0.01, 0.01]), {}
    posed = Posed(np.array([[1.0, 0, 0], [0, 1, -1], [0, -1, 1]]), -energy, normal(0, 3, 1), normal(1, 1, 3))
    {'reductor': options, 'model': posed.options, None: {}}[where]['product'] = energy
    reductor = fta.GalerkinReductor(posed.fom, posed.vectors(np.eye(3, 1)), coercivity=1, **options)
    solution = reductor.reduce().optimize(K)
    if where is None:
        assert 'Give the reductor a product' in solution.bounds.method
    else:
        assert reductor.workspace.norms.certificate.norm.matrix == approx(energy)
        posed.assert_bounds_hold(solution, K, reductor)


def test_a_barely_coercive_system_is_certified_where_its_mass_vanishes():
    posed = massless(E=[('k[1]', 1e4 * np.eye(7))])
    reductor = fta.GalerkinReductor(posed.fom, posed.vectors(normal(0, 7, 3)), reference=[[1, 0], [1, 2]])
    posed.assert_bounds_hold(reductor.reduce().optimize([1, 0]), [1, 0], reductor)


def test_the_initial_error_grows_like_the_others():
    posed = massless(initial=normal(7, 7))
    rom = fta.GalerkinReductor(posed.fom, posed.vectors(normal(0, 7, 3)), reference=REFERENCE).reduce()
    constants = rom.error_estimator.stability.at(posed.fom.parameters.parse(K), posed.fom.system.time_grid)
    with mock.patch.object(Stability, 'at', return_value=replace(constants, energy_growth=3.0)):
        grown = rom.optimize(K).bounds.parts['primal']
    assert grown == approx(3 * rom.optimize(K).bounds.parts['primal'])
