"""One table: the solver and every way to reduce, on every kind of operator, against the dense oracle."""

import numpy as np
import pytest
from support.strict import reveal
from support.systems import TERMINAL_ONLY, Case, assert_bounds_hold, assert_certifies, assert_close, cases, for_all

import pymor_fta as fta

TRAINING = [{'a': 0.5, 'b': 2.0}, {'a': 2.0, 'b': 0.7}]
BASE = Case(states=7, inputs=2, outputs=2, steps=4, theta=0.7, skew=1.0, parametric=True, varying=True, data=True)

# 'hidden' operators show only their action on NumPy vectors. The vectors of 'strict' refuse every conversion too.
pytestmark = pytest.mark.parametrize('back_end', ['dense', 'sparse', 'hidden', 'strict'])


def on(back_end, case=BASE, **changes):
    return case.but(back_end=back_end, assumed=back_end in ('hidden', 'strict'), **changes)


def test_the_full_model(back_end):
    @for_all(cases(steps=(1, 3)), share=0.3)
    def check(case):
        case = on(back_end, case)
        solution = case.fom.optimize(case.mu)
        assert solution.final_time_adjoint in case.fom.solution_space
        assert_bounds_hold(case, solution, solution.final_time_adjoint)
        assert solution.bounds.control <= 1e-8 * case.oracle.scale
        foreign = case.fom.certify(case.foreign_control(), case.mu)
        assert_bounds_hold(case, foreign, foreign.final_time_adjoint)

    check()


def test_simulations_and_the_gramian(back_end):
    case, dense = on(back_end), BASE.fom
    control, final = case.oracle.control, case.random_basis('final', 1)
    system, given, expected = case.fom.system, case.vectors(final), BASE.vectors(final)
    assert_close(reveal(system.solve(case.mu, input=control)), np.hstack(case.oracle.states(control)))
    assert_close(reveal(system.solve_adjoint(given, case.mu)), reveal(dense.system.solve_adjoint(expected, case.mu)))
    assert_close(case.fom.control_from_adjoint(case.fom.solve(case.mu), case.mu), control)
    for apply in ('apply', 'apply_adjoint'):
        images = [getattr(fom.gramian, apply)(U, mu=case.mu) for fom, U in ((case.fom, given), (dense, expected))]
        assert_close(*map(reveal, images))


@pytest.mark.slow
def test_an_unstable_system_is_solved_under_feedback(back_end):
    case = on(back_end, Case(states=3, steps=60, horizon=60.0, kind='unstable', a=0.2, b=0.2, data=True, tracked=1))
    solution, expected = case.fom.optimize(case.mu), case.but(back_end='dense').fom.optimize(case.mu)
    assert 'under feedback' in solution.bounds.method
    error = case.fom.control_norm(solution.control - expected.control, case.mu)
    assert error <= solution.bounds.control + expected.bounds.control <= 1e-7 * solution.control_norm


@pytest.mark.slow
def test_the_galerkin_reductor(back_end):
    @for_all(cases(steps=(1, 3), kind=('coercive', 'neumann', 'wave')), share=0.2)
    def check(case):
        case = on(back_end, case, own_product=case.own_product and not case.parametric)
        reductor = fta.GalerkinReductor(case.fom, case.vectors(case.good_basis(max(case.states - 1, 1))))
        assert reductor.bases['RB'] in case.fom.solution_space
        assert_certifies(case, reductor)

    check()


def test_the_reductor_of_the_final_time_adjoint(back_end):
    case = on(back_end)
    assert_certifies(case, fta.FTAReductor(case.fom, case.vectors(case.random_basis('fta', 3))))


@pytest.mark.slow
@pytest.mark.parametrize('estimator', ['gap', 'gramian'])
@pytest.mark.parametrize('size', [5, 7])
def test_the_two_stage_reductor(back_end, estimator, size):
    case = on(back_end)
    bases = (case.vectors(case.random_basis(name, size)) for name in ('fta', 'primal', 'adjoint'))
    solution = assert_certifies(case, fta.TwoStageReductor(case.fom, *bases, estimator=estimator))
    assert (solution.bounds.final_time_adjoint < 1e-6) == (size == case.states)


def test_the_reductor_of_the_system(back_end):
    case = on(back_end)
    reductor, control = fta.LTVReductor(case.fom, case.vectors(case.good_basis(5))), case.oracle.control
    rom, full = reductor.reduce(), case.fom.system
    errors = full.state_norm(
        reductor.reconstruct(rom.solve(case.mu, input=control)) - full.solve(case.mu, input=control)
    )
    bounds = rom.estimate_error(case.mu, input=control)
    assert (errors <= bounds).all()
    assert bounds.max() < 1e3 * errors.max()


@pytest.mark.parametrize('changes', [{}, {'tracked': 1, 'limits': 'box'}], ids=['terminal', 'tracking with limits'])
def test_reduce_and_storing(back_end, changes, tmp_path):
    case = on(back_end, **changes)
    reduction = fta.reduce(case.fom, TRAINING, modes=2)
    assert reduction.converged
    solution = assert_certifies(case, reduction.reductor)
    assert ('assume_semidefinite' in solution.bounds.method) == case.assumed
    fta.save_rom(reduction.rom, tmp_path / 'model.rom')
    loaded = fta.load_rom(tmp_path / 'model.rom').optimize(case.mu)
    assert (loaded.bounds.control, loaded.bounds.method) == (solution.bounds.control, solution.bounds.method)


@pytest.mark.slow
@pytest.mark.parametrize(
    'algorithm',
    [fta.fta_greedy, fta.system_then_greedy, fta.greedy_then_system, fta.combined_greedy, fta.double_greedy],
)
def test_the_papers_algorithms(back_end, algorithm):
    case = on(back_end, steps=3, **TERMINAL_ONLY)
    reduction = algorithm(case.fom, TRAINING)
    assert reduction.converged
    solution = reduction.rom.optimize(case.mu)
    errors = assert_bounds_hold(case, solution, reduction.reductor.reconstruct(solution.final_time_adjoint))
    row = fta.error_analysis(case.fom, {'rom': reduction}, [case.mu])['rom']
    assert row.adjoint_errors[0] == pytest.approx(errors['final_time_adjoint'], abs=1e-10)


def test_the_adaptive_model(back_end):
    case = on(back_end)
    model = fta.AdaptiveControlModel(case.fom)
    for _ in range(2):
        solution = model.optimize(case.mu)
        assert_bounds_hold(case, solution, solution.final_time_adjoint)
    assert model.full_solves == 1


@pytest.mark.slow
@pytest.mark.parametrize('kind', ['full', 'reduced', 'adaptive'])
@pytest.mark.parametrize('observed', [False, True])
def test_a_closed_loop_under_limits(back_end, kind, observed):
    def run(case, kind):
        fom = case.fom.with_(output_limits=fta.OutputLimits(-0.1, 0.1, penalty=3), rate_limits=(-1, 1))
        model = {'full': fom, 'adaptive': fta.AdaptiveControlModel(fom, rtol=1e-5)}.get(kind)
        controller = fta.Controller(model or fta.reduce(fom, [case.mu], rtol=1e-5), case.mu, horizon=2)
        observer = fta.Observer(controller, input_noise=0.3, output_noise=0.1) if observed else None
        return fta.closed_loop(controller, fom, steps=3, observer=observer, output_noise=0.1)

    found, expected = run(on(back_end, tracked=1), kind), run(on('dense', tracked=1), 'full')
    assert_close(found.control, expected.control, 1e-6)
    assert_close(reveal(found.final_state), reveal(expected.final_state), 1e-6)
    assert max(bounds.control for bounds in found.bounds) < 1e-5
