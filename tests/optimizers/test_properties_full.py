"""The full model against the dense oracle."""

import numpy as np
from support.oracle import norms, root, spectral
from support.systems import DIRICHLET, TERMINAL_ONLY, assert_bounds_hold, assert_close, cases, for_all

ALL_KINDS = ('coercive', 'neumann', 'wave', 'unstable')


def apply_gramian(case, columns):
    return case.fom.gramian.apply(case.vectors(columns), mu=case.fom.parameters.parse(case.mu)).to_numpy()


@for_all(cases(kind=ALL_KINDS), share=0.5)
def test_gramian_is_linear_symmetric_and_semidefinite(case):
    columns, mixture = case.normal('adjoints', case.size, 3), case.normal('mixture', 3, 2)
    images = apply_gramian(case, columns)
    assert_close(images, case.oracle.gramian @ columns)
    assert_close(apply_gramian(case, columns @ mixture), images @ mixture)
    pairing = columns.T @ case.oracle.E @ images
    assert_close(pairing, pairing.T)
    assert np.linalg.eigvalsh(pairing)[0] >= -1e-10 * spectral(pairing)


@for_all(cases(kind=ALL_KINDS, dirichlet=('none', 'none', *DIRICHLET)), share=0.5)
def test_sweeps_match_the_oracle(case):
    control, final = case.foreign_control(), case.random_basis('final', 1)
    system = case.fom.system
    assert_close(system.solve(case.mu, input=control).to_numpy(), np.hstack(case.oracle.states(control)))
    assert_close(system.solve_adjoint(case.vectors(final), case.mu).to_numpy(), np.hstack(case.oracle.adjoints(final)))


@for_all(cases(kind=ALL_KINDS, data=False, **TERMINAL_ONLY), share=0.5)
def test_sweeps_are_adjoint(case):
    control, final = case.foreign_control(), case.random_basis('final', 1)
    state = case.oracle.E @ case.fom.system.solve(case.mu, input=control).to_numpy()[:, -1]
    pulled_back = -case.fom.control_from_adjoint(case.vectors(final), case.mu)
    left, right = map(case.oracle.coordinates, (control, pulled_back))
    assert_close(left @ right, final[:, 0] @ state, scale=np.linalg.norm(left) * np.linalg.norm(right))


@for_all(cases(kind=ALL_KINDS, dirichlet=('none', 'none', *DIRICHLET)), share=2)
def test_optimum_and_foreign_controls_are_certified(case):
    solution = case.fom.optimize(case.mu)
    assert_bounds_hold(case, solution, solution.final_time_adjoint)
    assert solution.bounds.control <= 1e-8 * case.oracle.scale
    foreign = case.fom.certify(case.foreign_control(), case.mu)
    assert_bounds_hold(case, foreign, foreign.final_time_adjoint)


@for_all(cases(kind=ALL_KINDS))
def test_bounds_of_a_foreign_control_follow_from_the_duality_gap(case):
    oracle, control = case.oracle, case.foreign_control()
    bounds = case.fom.certify(control, case.mu).bounds
    gap = oracle.gap(control)
    assert_close([bounds.control**2, 2 * bounds.suboptimality, 2 * bounds.cost], [gap] * 3, 1e-8, oracle.scale**2)
    adjoints = oracle.solve_mass_transposed(oracle.C.T @ oracle.final_root.T)
    assert_close(bounds.final_time_adjoint, spectral(root(oracle.product) @ adjoints) * bounds.control, 1e-6)
    gain = 1 if case.terminal else spectral(root(oracle.W) @ oracle.C @ oracle.responses[-1])
    # If the outputs are tracked, the gap has a second bound on the last of them.
    by_path = 1 if case.terminal else case.fom.problem_at(case.mu).final_by_path
    assert_close(
        bounds.final_output, min(gain, by_path) * bounds.control, 1e-6, norms(oracle.W, oracle.output(control))
    )


@for_all(cases(kind=ALL_KINDS, limits='none'), share=0.5)
def test_gap_identity(case):
    oracle, control = case.oracle, case.foreign_control()
    error = oracle.coordinates(control - oracle.control)
    image = oracle.H @ error
    expected = error @ error + 2 * image @ image + np.linalg.norm(oracle.H.T @ image) ** 2
    assert_close(case.fom.certify(control, case.mu).bounds.control, np.sqrt(expected), 1e-9, oracle.scale)


@for_all(cases(kind=ALL_KINDS, steps=(1, 2, 3)), share=0.25)
def test_back_ends_agree(case):
    for back_end in ('dense', 'sparse', 'hidden'):
        solution = case.but(back_end=back_end).fom.optimize(case.mu)
        assert_bounds_hold(case, solution, solution.final_time_adjoint)
        assert solution.bounds.control <= 1e-8 * case.oracle.scale


@for_all(cases(deficiency='target', data=False, limits='none'), share=0.25)
def test_zero_optimal_control(case):
    solution = case.fom.optimize(case.mu)
    assert not solution.control.any()
    assert solution.cost == solution.bounds.control == solution.bounds.cost == 0


@for_all(cases(steps=(20, 40), states=(3, 6), skew=0.0, varying=True, back_end='dense', uneven=False), share=0.25)
def test_many_symmetric_steps(case):
    solution = case.fom.optimize(case.mu)
    assert_bounds_hold(case, solution, solution.final_time_adjoint)
