"""Badly scaled problems, each against an equivalent one that is well scaled."""

import numpy as np
import pytest
from support.systems import Case, assert_close, cases, for_all

import pymor_fta as fta

GRID = fta.TimeGrid.uniform(1, 6, theta=1)


def laplacian(size):
    """With Neumann boundaries, so the constants are in its null space."""
    return np.diag([1.0] + [2] * (size - 2) + [1]) - np.eye(size, k=1) - np.eye(size, k=-1)


def assert_bounds_cover(fom, solution, exact, mu=None):
    assert fom.control_norm(solution.control - exact.control, mu) <= solution.bounds.control < np.inf
    assert abs(solution.cost - exact.cost) <= solution.bounds.cost < np.inf


def full_basis_model(fom):
    basis = np.random.default_rng(0).standard_normal((fom.system.order,) * 2)
    return fta.GalerkinReductor(fom, basis).reduce()


@pytest.mark.parametrize('offset', [300, 1e5, 1e8])
@pytest.mark.parametrize('model', [lambda fom: fom, full_basis_model], ids=['full', 'reduced'])
def test_an_offset_of_the_state_that_the_output_cancels(offset, model):
    units = np.eye(20)
    plain, shifted = (
        fta.OptimalControlModel(
            fta.LTVModel(-400 * laplacian(20), 20 * units[0], units[0] - units[7], time_grid=GRID, initial_data=start),
            control_weight=1e-2,
            target_output=1e-3,
        )
        for start in (0, offset)
    )
    assert_bounds_cover(plain, model(shifted).optimize(), plain.optimize())


@pytest.mark.parametrize('offset', [300, 1e5, 1e7])
@pytest.mark.parametrize('model', [lambda fom: fom, full_basis_model], ids=['full', 'reduced'])
def test_an_offset_of_the_target_that_the_weight_cancels(offset, model):
    system = fta.LTVModel(-np.diag([1, 2]) - 0.1, [1, 1], np.eye(2), time_grid=GRID)
    plain, shifted = (
        fta.OptimalControlModel(
            system, control_weight=1, target_output=[1 + 3 * shift, 1 - shift], terminal_weight=[[1, 3], [3, 9]]
        )
        for shift in (0, offset)
    )
    assert_bounds_cover(plain, model(shifted).optimize(), plain.optimize())


@pytest.mark.parametrize('stiffness', [1e6, 1e10, 1e12])
@pytest.mark.parametrize('model', [lambda fom: fom, full_basis_model], ids=['full', 'reduced'])
def test_a_stiff_part_that_the_control_does_not_excite(stiffness, model):
    A = [('-a', laplacian(16)), (-1, np.eye(16))]
    system = fta.LTVModel(A, np.ones(16), np.ones(16) / 16, time_grid=GRID, parameters={'a': 1})
    fom = fta.OptimalControlModel(system, control_weight=0.1, target_output=1)
    assert_bounds_cover(fom, model(fom).optimize(stiffness), fom.optimize(0), stiffness)


@pytest.mark.parametrize('factor', range(1, 7))
def test_a_weight_that_vanishes_on_the_compressed_outputs(factor):
    system = fta.LTVModel(-np.eye(70) - 0.01, np.ones(70), np.eye(70), time_grid=GRID)
    weight = factor / 3 * (np.eye(70) - 1 / 70)
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=factor / 7, terminal_weight=weight)
    assert fta.GalerkinReductor(fom, np.ones(70)).reduce().optimize().control_norm < 1e-10


def test_dirichlet_values_of_unlike_size():
    A = [[-2, 1, 1, 1e17], [1, -2, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1]]
    system = fta.LTVModel(
        A, [1, 0, 0, 0], [0, 1, 0, 0], time_grid=GRID, initial_data=[0, 0, 1, 1e-17], forcing=[0, 0, 1, 0]
    )
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
    assert_bounds_cover(fom, full_basis_model(fom).optimize(), fom.optimize())


def solutions(fom, basis, mu):
    models = fom, fta.GalerkinReductor(fom, basis).reduce(), fta.TwoStageReductor(fom, basis, basis, basis).reduce()
    return [model.optimize(mu) for model in models]


def assert_same_answers(changed, plain, scale):
    for actual, expected in zip(changed, plain, strict=True):
        assert_close(actual.control, expected.control, 1e-7, scale)
        for name in ('control', 'final_time_adjoint'):
            bound = getattr(expected.bounds, name)
            assert_close(getattr(actual.bounds, name), bound, 0.05)


@pytest.mark.parametrize('seed', range(5))
@pytest.mark.parametrize('spread', [1e4, 1e9])
def test_units_of_the_outputs_change_nothing(seed, spread):
    case = Case(seed, states=6, outputs=3, inputs=2, data=True)
    oracle, basis, units = case.oracle, case.good_basis(5), np.array([[1 / spread], [spread], [1]])
    fom = case.fom.with_(
        system=case.fom.system.with_(C=units * oracle.C),
        terminal_weight=oracle.W / units / units.T,
        target_output=units * oracle.target,
    )
    assert_same_answers(solutions(fom, basis, case.mu), solutions(case.fom, basis, case.mu), oracle.scale)


@pytest.mark.slow
@pytest.mark.parametrize('spread', [1e4, 1e8])
@for_all(cases(states=6, terminal=True, tracked=0, limits='none', own_product=False), share=0.1)
def test_units_of_the_states_change_nothing(spread, case):
    basis, units = case.good_basis(5), np.geomspace(1 / spread, spread, 6)[:, None]
    scaled = case.but()
    for name, left, right in (
        *(('E', units, units.T), ('A', units, units.T), ('B', units, 1), ('C', 1, units.T)),
        *(('forcing', units, 1), ('initial', 1 / units, 1)),
    ):
        scaled.terms[name] = [(c, left * matrix * right) for c, matrix in case.terms[name]]
    plain = solutions(case.fom, basis, case.mu)
    assert_same_answers(solutions(scaled.fom, basis / units, case.mu), plain, case.oracle.scale)


@pytest.mark.filterwarnings('ignore:The error bound of the control')
@pytest.mark.parametrize('weight', [1e-8, 1e-12, 1e-13, 1e-20])
@pytest.mark.parametrize('seed', [2, 56, 86, 125])
def test_conflicting_targets_with_a_tiny_control_weight(weight, seed):
    # Two multiples of one output act like one output, whose problem is well conditioned.
    single = Case(seed, weight=weight, steps=6)
    C, W = single.at('C'), single.at('W')[0, 0]
    C[...] = single.terms['C'][0][1][...] = np.round(8 * C) / 8
    target = single.at('target')[0, 0]
    fom = single.fom.with_(
        system=single.fom.system.with_(C=np.vstack([3 * C, 4 * C])),
        terminal_weight=W / 25,
        target_output=[3 * target + 4, 4 * target - 3],
    )
    solution = fom.optimize(single.mu)
    assert single.oracle.control_norm(solution.control - single.oracle.control) <= solution.bounds.control < np.inf
