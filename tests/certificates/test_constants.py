"""The constants of the bounds: which inequality serves which system, and what happens where none does."""

import numpy as np
import pytest
from hypothesis import strategies as st
from support.oracle import norms
from support.systems import CORNERS, DIRICHLET, TERMINAL_ONLY, Case, assert_certifies, assert_close, cases, for_all

import pymor_fta as fta

SIZES = st.integers(0, 5)


def galerkin(case, size, reference=CORNERS, **options):
    return fta.GalerkinReductor(case.fom, case.vectors(case.random_basis('RB', size)), reference=reference, **options)


@pytest.mark.parametrize(
    ('kind', 'word'), [('coercive', 'coercive'), ('neumann', 'dissipative'), ('wave', 'dissipative')]
)
def test_method_names_the_kind_of_system(kind, word):
    case = Case(kind=kind)
    assert word in assert_certifies(case, galerkin(case, 2)).bounds.method


@pytest.mark.slow
@for_all(cases(kind=('neumann', 'wave'), dirichlet=('none', 'none', *DIRICHLET)), SIZES)
def test_dissipative_systems_have_finite_bounds(case, size):
    assert_certifies(case, galerkin(case, size))


@for_all(cases(kind=('neumann', 'wave'), scaled_mass=True, b=(0.01, 0.2, 100.0)), SIZES, share=0.25)
def test_dissipative_systems_have_finite_bounds_for_any_mass(case, size):
    assert_certifies(case, galerkin(case, size, [{'a': 1, 'b': b} for b in (0.01, 100)]))


@pytest.mark.slow
@for_all(cases(kind='unstable', a=0.2), SIZES)
def test_growing_systems_have_true_bounds_or_a_reason(case, size):
    bounds = assert_certifies(case, galerkin(case, size), finite=()).bounds
    assert np.isfinite(bounds.control) or 'certify' in bounds.method


def test_a_fast_growing_system_has_no_cheap_bound():
    system = fta.LTVModel([[0, 1], [1e4, -1]], [0, 1], [1, 0], time_grid=fta.TimeGrid.uniform(0.1, 40, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
    solution = fta.GalerkinReductor(fom, fom.solve()).reduce().optimize()
    assert solution.bounds.control == np.inf
    assert 'neither coercive nor dissipative' in solution.bounds.method
    assert np.isfinite(fom.certify(solution.control).bounds.control)


@pytest.mark.slow
@for_all(cases(kind=('coercive', 'neumann')), SIZES, share=0.5)
def test_a_given_product_gets_computed_constants(case, size):
    assert_certifies(case, galerkin(case, size, product=case.definite('V', case.size)))


@for_all(cases(), SIZES, st.booleans(), share=0.5)
def test_a_given_coercivity_is_used(case, size, with_product):
    energy = case.definite('V', case.size) if with_product else case.oracle.product
    coercivity = f'{case.oracle.coercivity(energy).min() / case.a:.17g} * a'
    reductor = galerkin(case, size, product=energy if with_product else None, coercivity=coercivity)
    assert 'given coercivity' in assert_certifies(case, reductor).bounds.method


@pytest.mark.parametrize('coercivity', ['a - 2', 'a - 1'])
def test_a_coercivity_that_is_not_positive_gives_no_bound(coercivity):
    case = Case()
    assert galerkin(case, 2, coercivity=coercivity).reduce().optimize(case.mu).bounds.control == np.inf


@for_all(cases(kind=('coercive', 'neumann', 'wave'), a=(1e-3, 300.0), b=(1e-3, 1.0, 300.0)), SIZES, share=0.5)
def test_bounds_hold_far_from_the_reference(case, size):
    assert_certifies(case, galerkin(case, size, None), finite=('control',) * (case.kind == 'coercive'))


@pytest.mark.slow
@for_all(
    cases(kind=('coercive', 'neumann'), a=(-0.3, -0.01, 0.0, 1.0), b=(-0.3, -0.01, 0.0), horizon=(0.05, 1.0)), SIZES
)
def test_negative_conductivity_never_gives_a_wrong_bound(case, size):
    # The weights of the cost stay definite, but E may not.
    case = case.but(varying=False, parametric=case.parametric and case.a > 0, own_product=True)
    solution = assert_certifies(case, galerkin(case, size), finite=())
    assert np.isfinite([solution.cost, *solution.control.ravel()]).all()


@for_all(cases(a=(-0.3, 0.0, 1.0), b=(-0.3, 0.0), varying=False, horizon=(0.05, 1.0), **TERMINAL_ONLY), share=0.5)
@pytest.mark.filterwarnings('ignore:The error bound is infinite')
def test_negative_conductivity_never_gives_a_wrong_state_bound(case):
    reductor = fta.LTVReductor(case.fom.system, case.vectors(case.random_basis('RB', 2)), reference=CORNERS)
    rom, control = reductor.reduce(), case.normal('control', case.inputs, case.steps)
    error = reductor.reconstruct(rom.solve(case.mu, input=control)).to_numpy() - np.hstack(case.oracle.states(control))
    assert (norms(case.oracle.product, error) <= rom.estimate_error(case.mu, input=control)).all()


@pytest.mark.slow
@for_all(
    cases(kind=('coercive', 'neumann', 'wave'), states=(4, 6), dirichlet=('none', *DIRICHLET)),
    st.integers(0, 3),
    share=0.5,
)
def test_units_change_neither_control_nor_bound(case, size):
    def solve(case):
        return case.fom.optimize(case.mu), galerkin(case, size).reduce().optimize(case.mu)

    plain, scale = solve(case), case.oracle.scale
    for units in (1e-12, 1e12):
        for expected, actual in zip(plain, solve(case.but(units=units)), strict=True):
            assert_close(actual.control, expected.control, 1e-8, scale)
            assert_close(actual.bounds.control, expected.bounds.control, 1e-3, 1e-7 * scale)
            assert_close(actual.bounds.final_output, expected.bounds.final_output, 1e-3, 1e-7 * scale)
