"""Where all steps are alike, the unit sweeps carry the columns of one step. That must not change the certificate."""

from unittest import mock

import numpy as np
import pytest
from scipy.linalg import block_diag
from support.internals import Dynamics, ForwardErrors, Recursion, StepResiduals, address, block_diagonal, home

import pymor_fta as fta

unit_sweeps = home('UnitAdjoints')

SIZE, STEPS = 9, 6
RNG = np.random.default_rng(0)
STIFFNESS = 2 * np.eye(SIZE) - 1.2 * np.eye(SIZE, k=1) - 0.8 * np.eye(SIZE, k=-1)
B, C, D, HOT, BASIS = (RNG.standard_normal(shape) for shape in [(SIZE, 2), (2, SIZE), (3, SIZE), (1, SIZE), (SIZE, 4)])
BASIS[-1] = 0
LAST = np.diag(np.arange(SIZE) == SIZE - 1) * 1.0
HELD = np.diag(np.arange(SIZE) > 0) * 1.0

# What differs from the plain system and cost, and whether the forward and the backward sweep take the shortcut.
VARIANTS = {
    'plain': ({}, {}, [True, True]),
    'Crank-Nicolson': ({'time_grid': fta.TimeGrid.uniform(1, STEPS, 0.5)}, {}, [True, True]),
    'exact steps': ({'time_grid': fta.TimeGrid.uniform(1, STEPS)}, {}, [True, True]),
    'a disturbance': ({'disturbances': HOT.T}, {}, [True, True]),
    'a region': ({}, {'output_limits': fta.OutputLimits(-9, 9, np.tile(D, (30, 1)))}, [True, True]),
    'a forcing in time': ({'forcing': [('sin(3 * t)', 1.0)]}, {}, [True, True]),
    'Dirichlet values': ({'A': -HELD @ STIFFNESS - np.eye(SIZE), 'B': HELD @ B, 'forcing': 1}, {}, [True, True]),
    'a singular E': ({'E': HELD}, {}, [True, True]),
    'no terminal cost': ({}, {'target_output': None}, [True, True]),
    'a tracking weight in time': ({}, {'tracking': fta.Tracking(1, '1 + t', D)}, [False, False]),
    'a tracked output in time': ({}, {'tracking': fta.Tracking(1, 1, [('1 + t', D)])}, [False, False]),
    'a limited output in time': ({}, {'output_limits': fta.OutputLimits(-9, 9, [('1 + t', HOT)])}, [False, False]),
    'B in time': ({'B': [('1 + t', B)]}, {}, [False, False]),
    'a term in time that the basis misses': ({'A': [(-1, STIFFNESS), ('-t', LAST)]}, {}, [False, False]),
    'uneven steps': ({'time_grid': fta.TimeGrid.graded(1, STEPS, theta=1)}, {}, [False, False]),
}


def certificate_of(rom):
    problem = rom.problem_at(None)
    with mock.patch.object(unit_sweeps, 'portions_of', wraps=unit_sweeps.portions_of) as spy:
        certificate = rom.reduced_program(problem, np.eye(rom.order)).certificate
    return certificate, [call.args[4] for call in spy.call_args_list]


@pytest.mark.parametrize('variant', VARIANTS)
@pytest.mark.parametrize('entries', [130, 10**5])
def test_delayed_columns_give_the_certificate_of_swept_ones(variant, entries):
    of_system, of_cost, expected = VARIANTS[variant]
    plain = {'A': -STIFFNESS, 'B': B, 'C': C, 'time_grid': fta.TimeGrid.uniform(1, STEPS, theta=1), 'initial_data': 1}
    system = fta.LTVModel(**plain | of_system)
    cost = {'target_output': 1, 'tracking': fta.Tracking(1, 2, D), 'output_limits': fta.OutputLimits(-9, 9, HOT)}
    fom = fta.OptimalControlModel(system, control_weight='1 + t', **cost | of_cost)
    rom = fta.GalerkinReductor(fom, system.solution_space.from_numpy(BASIS)).reduce()

    with mock.patch(address('_PORTION', beside='Portion'), entries):
        delayed, shortcuts = certificate_of(rom)
    with mock.patch.object(Dynamics, 'steady', False):
        swept, none = certificate_of(rom)
    assert shortcuts == expected and not any(none)
    for name in ('matrix', 'outputs'):
        np.testing.assert_allclose(getattr(delayed.response, name), getattr(swept.response, name), atol=1e-13)
    for name in ('primal_root', 'adjoint_root'):
        first, second = getattr(delayed, name), getattr(swept, name)
        np.testing.assert_allclose(first.T @ first, second.T @ second, atol=1e-12)
    for name in ('control_gain', 'observation_gain', 'output_gains'):
        np.testing.assert_allclose(getattr(delayed, name), getattr(swept, name), rtol=1e-9)
    if swept.region is not None:
        np.testing.assert_allclose(delayed.region.state_sizes, swept.region.state_sizes, atol=1e-13)
        np.testing.assert_allclose(delayed.response.states, swept.response.states, atol=1e-13)
    # These hold measured defects too, which are rounding errors themselves.
    for name in ('primal_roundings', 'adjoint_roundings'):
        np.testing.assert_allclose(
            getattr(delayed, name), getattr(swept, name), rtol=0.1, atol=2e-16 * (variant == 'exact steps')
        )


def plain_model():
    system = fta.LTVModel(-STIFFNESS, B, C, time_grid=fta.TimeGrid.uniform(1, STEPS, theta=1), initial_data=1)
    fom = fta.OptimalControlModel(system, control_weight=1, tracking=fta.Tracking(1, 2, D))
    return fta.GalerkinReductor(fom, system.solution_space.from_numpy(BASIS)).reduce()


def test_a_quick_sweep_that_misses_its_equations_is_taken_again():
    def spoilt(recursion, trajectory, sources, fill=Recursion.fill):
        fill(recursion, trajectory, sources)
        trajectory.means[...] *= 1 + 1e-12

    sound, _ = certificate_of(rom := plain_model())
    with mock.patch.object(Recursion, 'fill', autospec=True, side_effect=spoilt) as fill:
        mended, _ = certificate_of(rom)
    assert fill.call_count == 2
    np.testing.assert_allclose(mended.response.matrix, sound.response.matrix, atol=1e-14, rtol=0)


def test_the_gains_of_a_large_program_are_verified_and_nearly_sharp():
    sharp, _ = certificate_of(rom := plain_model())
    with mock.patch(address('_MOST_EIGENVALUES'), 0):
        verified, _ = certificate_of(rom)
    for name in ('control_gain', 'observation_gain'):
        assert 1 <= getattr(verified, name).plain / getattr(sharp, name).plain < 1.02


@pytest.mark.parametrize('shapes', [[(1, 2, 0), (3, 2, 2)], [(1, 2, 2), (3, 0, 0)], [(2, 3, 1)]])
def test_a_block_diagonal_matrix_is_that_of_scipy(shapes):
    stacks = [np.random.default_rng(0).standard_normal(shape) for shape in shapes]
    assert np.array_equal(
        block_diagonal(*stacks).toarray(), block_diag(*(block for stack in stacks for block in stack))
    )


@pytest.mark.parametrize('theta', [None, 1])
@pytest.mark.parametrize('copies', [1, 100])
def test_an_empty_basis_bounds_the_control_under_hard_limits(theta, copies):
    system = fta.LTVModel(-STIFFNESS, B, C, time_grid=fta.TimeGrid.uniform(1, 3, theta))
    limits = fta.OutputLimits(-9, 9, np.tile(D, (copies, 1)))
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1, output_limits=limits)
    assert fom.optimize().control_norm <= fta.GalerkinReductor(fom).reduce().optimize().bounds.control < np.inf


def test_hidden_residuals_and_defects_are_summed_with_the_weights_of_their_steps():
    rom = plain_model()
    with (
        mock.patch.object(StepResiduals, 'rounding_of_block', lambda _, steps, *rest: np.ones(len(steps))),
        mock.patch.object(ForwardErrors, '_defect_bounds', autospec=True) as bounds,
    ):
        bounds.side_effect = lambda _, k, defects, *rest: np.ones(defects.shape)
        certificate, _ = certificate_of(rom)
    problem, errors = rom.problem_at(None), bounds.call_args.args[0]
    coercivity = rom.error_estimator.stability.at(problem.mu, problem.grid).coercivity[0]
    times = np.append(np.ones(rom.order + 1), 1 - np.arange(STEPS).repeat(2) / STEPS)
    assert errors.defect_squares[0] == pytest.approx(times)
    assert certificate.primal_roundings[0, : len(times)] ** 2 == pytest.approx(times / coercivity)
