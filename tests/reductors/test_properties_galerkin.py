"""The bounds of the default reductor against the true errors."""

import numpy as np
import pytest
from hypothesis import strategies as st
from support.oracle import norms
from support.systems import CORNERS, DIRICHLET, assert_bounds_hold, assert_certifies, assert_close, cases, for_all

import pymor_fta as fta

SIZES = st.integers(0, 6)


def galerkin(case, columns, **options):
    return fta.GalerkinReductor(case.fom, case.vectors(columns), reference=CORNERS, **options)


@for_all(cases(), SIZES)
def test_bounds_hold_for_poor_bases(case, size):
    assert_certifies(case, galerkin(case, case.random_basis('RB', size)))


@pytest.mark.slow
@for_all(cases(states=(6, 10), steps=(2, 5, 8)), st.integers(1, 3))
def test_bounds_hold_for_good_bases(case, missing):
    assert_certifies(case, galerkin(case, case.good_basis(case.states - missing)))


@pytest.mark.slow
@for_all(cases(dirichlet=DIRICHLET), SIZES)
def test_bounds_hold_with_dirichlet_values(case, size):
    assert_certifies(case, galerkin(case, case.random_basis('RB', size)))


@pytest.mark.slow
@for_all(cases(dirichlet=('none', *DIRICHLET), kind=('coercive', 'neumann', 'wave')))
def test_full_basis_reproduces_the_full_model(case):
    solution = assert_certifies(case, galerkin(case, case.random_basis('RB', case.states)))
    assert solution.bounds.control <= 1e-7 * case.oracle.scale


@pytest.mark.slow
@for_all(cases(states=(5, 7), dirichlet=('none', *DIRICHLET)), share=0.25)
def test_growing_and_truncating_a_basis_change_nothing(case):
    columns = case.random_basis('RB', 4)
    grown = galerkin(case, columns[:, :1])
    grown.reduce()
    grown.extend_basis(case.vectors(columns[:, 1:]))
    for size in (4, 2):
        solution = grown.reduce(size).optimize(case.mu)
        fresh = galerkin(case, columns[:, :size]).reduce().optimize(case.mu)
        assert_bounds_hold(case, solution, grown.reconstruct(solution.final_time_adjoint))
        assert_close(solution.control, fresh.control, 1e-7, 1e-3)
        assert_close(solution.bounds.control, fresh.bounds.control, 0.1)


@pytest.mark.slow
@for_all(cases(dirichlet=('none', *DIRICHLET)), SIZES)
def test_any_adjoint_is_certified(case, size):
    reductor = galerkin(case, case.random_basis('RB', size + 1))
    rom, oracle, mu = reductor.reduce(), case.oracle, case.fom.parameters.parse(case.mu)
    own = rom.solve(mu).to_numpy()
    U = rom.solution_space.from_numpy(own + case.normal('U', len(own), 3) * [0, 1e-3, 1])
    errors = norms(oracle.product, reductor.reconstruct(U).to_numpy() - oracle.final_time_adjoint)
    bounds = rom.error_estimator.estimate_error(U, mu, rom)
    assert (errors <= bounds).all()
    assert np.isfinite(bounds).all()
    if case.tracked == 0:
        outputs = rom.output_functional.apply(U, mu=mu).to_numpy()
        errors = norms(oracle.W, outputs - oracle.output(oracle.control)[:, None])
        bounds = rom.error_estimator.estimate_output_error(U, mu, rom)
        assert (errors <= bounds).all()
        assert np.isfinite(bounds).all()


@pytest.mark.slow
@for_all(cases(states=(4, 6), steps=(1, 3), own_product=False, parametric=False), st.integers(0, 3), share=0.25)
def test_back_ends_give_the_same_reduced_model(case, size):
    energy, solutions = case.definite('V', case.size), []
    coercivity = 0.99 * case.oracle.coercivity(energy).min()
    for back_end in ('dense', 'sparse', 'hidden'):
        twin = case.but(back_end=back_end)
        reductor = galerkin(twin, case.random_basis('RB', size), product=energy, coercivity=coercivity)
        solutions.append(assert_certifies(twin, reductor))
    for solution in solutions[1:]:
        assert_close(solution.control, solutions[0].control, 1e-7, 1e-3)
        assert_close(solution.bounds.control, solutions[0].bounds.control, 0.01)


@pytest.mark.slow
@for_all(cases(states=(6, 12), steps=(2, 5), dirichlet=('none', 'none', *DIRICHLET)), share=0.25)
def test_reduce_meets_its_tolerance(case):
    reduction = fta.reduce(case.fom, [case.mu, *CORNERS], rtol=1e-5)
    solution = assert_certifies(case, reduction.reductor)
    assert reduction.converged
    assert solution.bounds.control <= max(1e-5 * solution.control_norm, 1e-8 * case.oracle.scale)
