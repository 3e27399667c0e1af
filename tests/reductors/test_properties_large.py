"""The paths that only more than 64 outputs, more than 64 control unknowns or tiny weights take."""

import pytest
from hypothesis import strategies as st
from support.systems import (
    CORNERS,
    DIRICHLET,
    TERMINAL_ONLY,
    Case,
    assert_bounds_hold,
    assert_certifies,
    cases,
    for_all,
)

import pymor_fta as fta

pytestmark = pytest.mark.slow

MANY_OUTPUTS = {'outputs': (65, 70), 'steps': (1, 3), 'tracked': (0, None, 2, 66), 'states': (2, 6)}
MANY_UNKNOWNS = {'inputs': (3, 5), 'steps': (24, 36), 'states': (4, 7), 'tracked': (0, 3, None)}


def galerkin(case, columns):
    return fta.GalerkinReductor(case.fom, case.vectors(columns), reference=CORNERS)


def assert_full_model_is_exact(case, tolerance=1e-8):
    solution = case.fom.optimize(case.mu)
    assert_bounds_hold(case, solution, solution.final_time_adjoint)
    assert solution.bounds.control <= tolerance * case.oracle.scale


@for_all(cases(**MANY_OUTPUTS, dirichlet=('none', 'none', *DIRICHLET)), st.integers(0, 6), share=0.5)
def test_compressed_outputs(case, size):
    assert_certifies(case, galerkin(case, case.good_basis(size)))


@for_all(cases(**MANY_OUTPUTS), share=0.4)
def test_full_model_with_many_outputs(case):
    assert_full_model_is_exact(case)


@for_all(cases(**MANY_UNKNOWNS | {'outputs': (1, 66), 'tracked': 2, 'limits': 'none'}), share=0.15)
def test_conjugate_gradients(case):
    assert_full_model_is_exact(case)


@for_all(cases(**MANY_OUTPUTS | TERMINAL_ONLY), st.sampled_from(['gap', 'gramian']), st.integers(0, 6), share=0.3)
def test_final_time_adjoint_with_many_outputs(case, estimator, size):
    final, basis = case.vectors(case.random_basis('fta', size)), case.vectors(case.good_basis(max(size, 1)))
    assert_certifies(case, fta.FTAReductor(case.fom, final))
    assert_certifies(case, fta.TwoStageReductor(case.fom, final, basis, basis, estimator=estimator, reference=CORNERS))


@for_all(cases(states=80, outputs=80, steps=2, inputs=1, tracked=(0, None)), share=0.1)
def test_more_than_64_outputs_after_compression(case):
    assert_certifies(case, galerkin(case, case.random_basis('RB', 70)))


def test_compressed_outputs_without_a_basis_or_a_target():
    case = Case(outputs=65, terminal=False, tracked=1)
    assert_certifies(case, galerkin(case, case.random_basis('RB', 0)))


@for_all(cases(**MANY_UNKNOWNS, kind=('coercive', 'coercive', 'wave')), st.integers(1, 4), share=0.3)
def test_many_control_unknowns(case, missing):
    assert_certifies(case, galerkin(case, case.good_basis(case.states - missing)))


@for_all(cases(weight=(1e-6, 1e-8, 1e-10), limits=('none', 'box', 'one-sided'), steps=(2, 8, 24)))
def test_tiny_control_weights(case):
    assert_full_model_is_exact(case, 1e-6)
    assert_certifies(case, galerkin(case, case.good_basis(case.states - 1)))
