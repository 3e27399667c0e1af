"""The reductors and bounds of Kleikamp and Renelt against the true errors."""

import numpy as np
import pytest
from hypothesis import strategies as st
from support.oracle import norms
from support.systems import CORNERS, DIRICHLET, TERMINAL_ONLY, Case, assert_certifies, assert_close, cases, for_all

import pymor_fta as fta

pytestmark = pytest.mark.slow

DISSIPATIVE = ('coercive', 'coercive', 'neumann', 'wave')
SIZES = st.integers(0, 7)
ESTIMATORS = st.sampled_from(['gap', 'gramian'])


def system_bases(case, primal_size, adjoint_size, oblique):
    bases = {'primal': case.random_basis('primal', primal_size), 'adjoint': case.random_basis('adjoint', adjoint_size)}
    if oblique:
        bases |= {f'{name}_test': V + 0.2 * case.random_basis(f'{name} test', V.shape[1]) for name, V in bases.items()}
    return {name: case.vectors(columns) for name, columns in bases.items()}


def ltv_reductor(case, *sizes_and_oblique):
    return fta.LTVReductor(case.fom.system, **system_bases(case, *sizes_and_oblique), reference=CORNERS)


def two_stage(case, estimator, fta_size, *sizes_and_oblique):
    final = case.vectors(case.random_basis('fta', fta_size))
    bases = system_bases(case, *sizes_and_oblique)
    return fta.TwoStageReductor(case.fom, final, **bases, estimator=estimator, reference=CORNERS)


def assert_below(errors, bounds):
    assert bounds.shape == errors.shape
    assert np.isfinite(bounds).all()
    # Where a bound is the error itself, the two differ by their rounding.
    assert (errors <= bounds * (1 + 1e-12)).all(), (errors, bounds)


@for_all(cases(kind=DISSIPATIVE, dirichlet=('none', 'none', *DIRICHLET), **TERMINAL_ONLY), SIZES, SIZES, st.booleans())
def test_state_and_adjoint_bounds_hold_at_every_time(case, primal_size, adjoint_size, oblique):
    reductor, oracle, control = (
        ltv_reductor(case, primal_size, adjoint_size, oblique),
        case.oracle,
        case.foreign_control(),
    )
    rom, states = reductor.reduce(), np.hstack(oracle.states(control))
    reduced = reductor.reconstruct(rom.solve(case.mu, input=control)).to_numpy()
    assert_below(norms(oracle.product, states - reduced), rom.estimate_error(case.mu, input=control))
    errors = np.linalg.norm(oracle.C @ states - rom.output(case.mu, input=control), axis=0)
    assert_below(errors, np.ravel(rom.estimate_output_error(case.mu, input=control)))

    final = case.random_basis('final', 1)
    coefficients, terminal_error = reductor.project_adjoint(case.vectors(final))
    reduced = reductor.reconstruct(rom.solve_adjoint(coefficients, case.mu), 'adjoint').to_numpy()
    errors = norms(oracle.product, np.hstack(oracle.adjoints(final)) - reduced)
    assert_below(errors, rom.estimate_adjoint_error(coefficients, case.mu, terminal_error))


@for_all(cases(dirichlet=('none', 'none', *DIRICHLET), data=True, **TERMINAL_ONLY), share=0.25)
def test_any_trajectory_is_certified(case):
    reductor, control = ltv_reductor(case, case.states, 1, False), case.foreign_control()
    rom = reductor.reduce()
    own = rom.solve(case.mu, input=control).to_numpy()
    mu = rom.parameters.parse(case.mu).with_(input=control.ravel())
    for row in range(len(own)):
        U = rom.solution_space.from_numpy(own + np.eye(len(own))[:, [row]])
        errors = norms(case.oracle.product, np.hstack(case.oracle.states(control)) - reductor.reconstruct(U).to_numpy())
        assert (errors <= rom.error_estimator.estimate_error(U, mu, rom)).all()


@for_all(cases(**TERMINAL_ONLY), st.integers(1, 7), st.integers(1, 7), st.booleans())
def test_reduced_gramian_is_linear_and_matches_the_oracle(case, primal_size, adjoint_size, oblique):
    reductor, oracle = ltv_reductor(case, primal_size, adjoint_size, oblique), case.oracle
    gramian, mu = reductor.reduce().gramian(case.operator('R')), case.fom.parameters.parse(case.mu)
    columns, mixture = case.normal('adjoints', gramian.source.dim, 3), case.normal('mixture', 3, 2)
    images, mixed = (
        gramian.apply(gramian.source.from_numpy(c), mu=mu).to_numpy() for c in (columns, columns @ mixture)
    )
    assert_close(mixed, images @ mixture)
    bases = {name: vectors.to_numpy() for name, vectors in reductor.bases.items()}
    primal = oracle.projected(bases['primal'], bases['primal_test'])
    dual = oracle.projected(bases['adjoint_test'], bases['adjoint'])
    assert_close(images, primal.responses[-1] @ dual.responses[-1].T @ dual.E.T @ columns, 1e-7)


@for_all(cases(kind=(*DISSIPATIVE, 'unstable'), dirichlet=('none', 'none', *DIRICHLET), **TERMINAL_ONLY), SIZES)
def test_fta_bounds_hold(case, size):
    solution = assert_certifies(case, fta.FTAReductor(case.fom, case.vectors(case.random_basis('fta', size))))
    assert size < case.states or solution.bounds.control <= 1e-6 * case.oracle.scale


@for_all(
    cases(kind=DISSIPATIVE, dirichlet=('none', 'none', *DIRICHLET), **TERMINAL_ONLY),
    ESTIMATORS,
    SIZES,
    SIZES,
    SIZES,
    st.booleans(),
    share=2,
)
def test_two_stage_bounds_hold(case, estimator, fta_size, primal_size, adjoint_size, oblique):
    assert_certifies(case, two_stage(case, estimator, fta_size, primal_size, adjoint_size, oblique))


@for_all(cases(kind=DISSIPATIVE, dirichlet=('none', 'none', *DIRICHLET), **TERMINAL_ONLY), ESTIMATORS, share=0.25)
def test_two_stage_model_on_full_bases_is_exact(case, estimator):
    solution = assert_certifies(case, two_stage(case, estimator, 7, 7, 7, False))
    assert solution.bounds.control <= 1e-6 * case.oracle.scale


@for_all(cases(**TERMINAL_ONLY), st.sampled_from(['gap', 'gramian', 'fta']), st.integers(1, 7), st.integers(3, 7))
def test_any_adjoint_is_certified(case, estimator, fta_size, size):
    if estimator == 'fta':
        reductor = fta.FTAReductor(case.fom, case.vectors(case.random_basis('fta', fta_size)))
    else:
        reductor = two_stage(case, estimator, fta_size, size, size, False)
    rom, oracle, mu = reductor.reduce(), case.oracle, case.fom.parameters.parse(case.mu)
    own = rom.solve(mu).to_numpy()
    U = rom.solution_space.from_numpy(own + case.normal('U', len(own), 3) * [0, 1e-3, 1])
    errors = norms(oracle.product, reductor.reconstruct(U).to_numpy() - oracle.final_time_adjoint)
    assert_below(errors, rom.error_estimator.estimate_error(U, mu, rom))
    outputs = rom.output_functional.apply(U, mu=mu).to_numpy()
    errors = norms(oracle.W, outputs - oracle.output(oracle.control)[:, None])
    assert_below(errors, rom.error_estimator.estimate_output_error(U, mu, rom))


@pytest.mark.parametrize(
    ('reductor', 'name', 'parametric'),
    [
        (fta.LTVReductor, 'primal', False),
        (fta.LTVReductor, 'primal', True),
        (fta.LTVReductor, 'adjoint', False),
        *((fta.TwoStageReductor, name, parametric) for name in ('primal', 'adjoint') for parametric in (False, True)),
    ],
)
def test_singular_oblique_projection_is_refused(reductor, name, parametric):
    case = Case(parametric=parametric, data=True, b=2.0)
    trial = case.random_basis('trial', 1)
    test = np.linalg.svd((case.oracle.E @ trial).T)[2][-1:].T
    bases = {key: case.vectors(V) for key, V in {'primal': trial, 'adjoint': trial, f'{name}_test': test}.items()}
    with pytest.raises(ValueError, match='singular'):
        reductor(case.fom, **bases).reduce().solve(case.mu)
