"""Systems from SciPy and python-control, and back to pyMOR's `LTIModel`."""

import numpy as np
import pytest
from pymor.reductors.bt import BTReductor
from scipy import signal
from support.posed import definite, normal
from support.strict import reveal
from support.systems import Case, assert_close

import pymor_fta as fta

A, B, C, D = -definite(0, 3) + np.triu(normal(1, 3, 3), 1), normal(2, 3, 2), normal(3, 2, 3), np.zeros((2, 2))
GRID = fta.TimeGrid.uniform(1, 400, theta=0.5)


def python_control(*matrices, **options):
    import control

    return control.ss(*matrices, **options)


# Importing python-control takes seconds.
LIBRARIES = pytest.mark.parametrize('make', [signal.StateSpace, pytest.param(python_control, marks=pytest.mark.slow)])


@LIBRARIES
def test_a_state_space_has_scipys_response(make):
    system = fta.LTVModel.from_model(make(A, B, C, D), time_grid=GRID, initial_data=[1, 0, 2])
    _, expected, _ = signal.lsim((A, B, C, D), np.tile([1, -2], (401, 1)), GRID.points, [1, 0, 2])
    assert_close(system.output(input=[1, -2]), expected.T, 1e-5)
    assert fta.LTVModel.from_model(make(A, B, C, D), time_grid=GRID, C=np.eye(3)).dim_output == 3


@LIBRARIES
def test_what_a_state_space_must_not_have(make):
    for sampled in (make(A, B, C, D, dt=0.1), make(A, B, C, D, dt=True)):
        with pytest.raises(ValueError, match='only steps of its period'):
            fta.LTVModel.from_model(sampled, time_grid=GRID)
    with pytest.raises(ValueError, match='feedthrough D'):
        fta.LTVModel.from_model(make(A, B, C, D + 1e-20), time_grid=GRID)
    with pytest.raises(ValueError, match='Give the argument time_grid'):
        fta.LTVModel.from_model(make(A, B, C, D))
    with pytest.raises(ValueError, match=r'TransferFunction.*to_ss\(\)'):
        fta.LTVModel.from_model(make(-1, 1, 1, 1).to_tf(), time_grid=GRID)


def constant_system(**options):
    case = Case(parametric=True, data=True, inputs=2, outputs=2, a=0.7, b=1.5, **options)
    return case, case.fom.system.with_(forcing=None, parameters={'a': 1, 'b': 1})


@pytest.mark.parametrize('theta', [1.0, 0.5])
@pytest.mark.parametrize('back_end', ['dense', 'sparse'])
def test_to_lti_keeps_the_matrices_and_the_steps(theta, back_end):
    case, system = constant_system(theta=theta, back_end=back_end)
    lti, oracle = system.to_lti(case.mu), case.oracle
    assert not lti.parametric
    response = oracle.C @ np.linalg.solve(2j * oracle.E - oracle.A[0], oracle.B[0])
    assert_close(lti.transfer_function.eval_tf(2j), response)
    expected = system.output(case.mu, input=[1, 2])
    assert_close(lti.output(input=[1, 2]), expected)
    assert_close(fta.LTVModel.from_model(lti).output(input=[1, 2]), expected)


def test_pymor_reduces_the_lti_model():
    case, system = constant_system()
    assert BTReductor(system.to_lti(case.mu)).reduce(2).order == 2


def test_to_lti_of_a_reduced_system():
    case, system = constant_system()
    reductor = fta.LTVReductor(system)
    reductor.extend_basis(case.vectors(case.random_basis('basis', 2)))
    reduced = reductor.reduce()
    assert_close(reduced.to_lti(case.mu).output(input=[1, 2]), reduced.output(case.mu, input=[1, 2]))


def test_to_lti_reads_no_entry():
    case, system = constant_system(back_end='strict')
    lti, vectors = system.to_lti(case.mu), case.vectors(np.eye(4))
    assert not lti.parametric
    assert_close(reveal(lti.A.apply(vectors)), case.oracle.A[0])
    assert_close(reveal(lti.initial_data.as_range_array()), case.oracle.initial)


def test_what_an_lti_model_cannot_hold():
    case, system = constant_system(uneven=True)
    with pytest.raises(ValueError, match=r'initial state only with a time stepper.*with_\(initial_data=None\)'):
        system.to_lti(case.mu)
    assert system.with_(initial_data=None).to_lti(case.mu).T is None
    with pytest.raises(ValueError, match='has no forcing'):
        case.fom.system.to_lti(case.mu)
    with pytest.raises(ValueError, match='the time t in A and B'):
        constant_system(varying=True)[1].to_lti(case.mu)
    with pytest.raises(ValueError, match="'a' is missing"):
        system.to_lti()
