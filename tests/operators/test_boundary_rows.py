"""Which rows count as Dirichlet rows, and which are refused as cleared by half."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import pymor_fta as fta

N, GRID = 12, fta.TimeGrid.uniform(1, 20)
STIFFNESS, MASS = (
    sp.diags_array(row, offsets=[-1, 0, 1], shape=(N, N)).toarray()
    for row in ([-N, 2.0 * N, -N], [1 / 6 / N, 4 / 6 / N, 1 / 6 / N])
)
LUMPED, HEATER, MEAN, ENDS = np.eye(N) / N, np.eye(N)[2], np.ones(N) / N, [0, N - 1]


def cleared(matrix, diagonal=None, columns=False):
    matrix, kept = matrix.copy(), matrix[ENDS, ENDS]
    matrix[ENDS] = 0
    if columns:
        matrix[:, ENDS] = 0
    matrix[ENDS, ENDS] = kept if diagonal is None else diagonal
    return matrix


def found_rows(A, B, C, E=None):
    return list(fta.LTVModel(A, B, C, E, time_grid=GRID, parameters={'k': 1}).discrete_system.rows.fixed)


@pytest.mark.parametrize('form', [np.array, sp.csr_array])
@pytest.mark.parametrize('diagonal', [None, 0, 1])
@pytest.mark.parametrize('mass', [cleared(MASS), cleared(MASS, 0), cleared(MASS, 1), LUMPED, cleared(LUMPED, 1)])
def test_a_boundary_row_of_a_mesh_is_one(mass, diagonal, form):
    assert found_rows([('-k', form(cleared(STIFFNESS, diagonal)))], HEATER, MEAN, form(mass)) == ENDS


def test_so_is_one_of_a_mesh_where_convection_outweighs_diffusion():
    convection = 3 * N * (np.eye(N, k=1) - np.eye(N, k=-1))
    assert found_rows(-cleared(STIFFNESS + convection), HEATER, MEAN, LUMPED) == ENDS


def test_so_is_one_whose_column_is_cleared_too():
    A, E = -cleared(STIFFNESS, 1, columns=True), cleared(MASS, 1, columns=True)
    assert found_rows(A, HEATER, HEATER, E) == ENDS


def with_ambient():
    A = np.block([[-STIFFNESS - LUMPED, np.full((N, 1), 1 / N)], [np.zeros((1, N)), -0.1]])
    return A, np.append(HEATER, 0), np.append(MEAN, 1)


@pytest.mark.parametrize(
    ('A', 'B', 'C'),
    [
        ([[-1, 1], [0, -0.1]], [1, 0], [1, 1]),
        ([[0, 1, 0], [-1, -0.1, 1], [0, 0, -0.1]], [0, 1, 0], [1, 0, 1]),
        ([[-2, 1, 1], [1, -2, 0], [0, 0, 0]], [1, 0, 0], [0, 1, 1]),
        (np.diag([-1, -2, -3]), [1, 1, 0], [1, 1, 0]),
        with_ambient(),
    ],
    ids=['a decaying load', 'on an oscillator', 'a constant load on two rooms', 'an idle mode', 'an ambient state'],
)
def test_a_state_that_nothing_drives_is_an_ordinary_one(A, B, C):
    fom = fta.OptimalControlModel(fta.LTVModel(A, B, C, time_grid=GRID), control_weight=1, target_output=1)
    solution, state = fom.optimize(), np.eye(len(B))[-1] * 0.3
    assert solution.final_time_adjoint.to_numpy()[:, 0] == approx(np.multiply(C, solution.final_output[0] - 1))
    full, reduced = (fta.Controller(model).solve(state) for model in (fom, fta.reduce(fom)))
    assert fom.control_norm(full.control - reduced.control) <= reduced.bounds.control < np.inf


@pytest.mark.parametrize(
    ('A', 'E', 'where'),
    [
        (-cleared(STIFFNESS, 1), MASS, 'A'),
        (-cleared(STIFFNESS, 0), MASS, 'A'),
        (-cleared(STIFFNESS, 1, columns=True), MASS, 'A'),
        (-STIFFNESS, cleared(MASS, 1), 'E'),
        (-STIFFNESS, cleared(MASS, 0), 'E'),
        ([('-k', cleared(STIFFNESS, 1)), (-1, MASS)], LUMPED, 'a term of A'),
    ],
)
def test_rows_that_are_cleared_in_one_matrix_only_are_refused(A, E, where):
    with pytest.raises(ValueError, match=rf'rows \[0, 11\] are cleared in {where},.*dirichlet_rows=\[\]'):
        found_rows(A, HEATER, MEAN, E)
    assert fta.LTVModel(A, HEATER, MEAN, E, time_grid=GRID, parameters={'k': 1}, dirichlet_rows=[]).order == N


@pytest.mark.parametrize('form', [np.array, sp.csr_array])
def test_naming_them_holds_the_boundary(form):
    system = fta.LTVModel(form(-cleared(STIFFNESS, 1)), HEATER, MEAN, form(MASS), time_grid=GRID, dirichlet_rows=ENDS)
    inner = slice(1, -1)
    exact = fta.LTVModel(-STIFFNESS[inner, inner], HEATER[inner], MEAN[inner], MASS[inner, inner], time_grid=GRID)
    assert system.solve(input=1).to_numpy() == approx(np.pad(exact.solve(input=1).to_numpy(), [(1, 1), (0, 0)]))
    fom, reference = (fta.OptimalControlModel(part, control_weight=1, target_output=1) for part in (system, exact))
    solution = fta.reduce(fom).rom.optimize()
    assert fom.control_norm(solution.control - reference.optimize().control) <= solution.bounds.control < 1e-5


def test_a_mask_is_not_taken_for_the_rows_0_and_1():
    with pytest.raises(ValueError, match='no mask'):
        fta.LTVModel([-1, -2, -3], [0, 0, 1], [1, 1, 1], time_grid=GRID, dirichlet_rows=[True, False, False])


def test_a_structure_that_is_clamped_in_its_stiffness_only_is_refused():
    with pytest.raises(ValueError, match=r'cleared in K, .* not in all of M and K'):
        fta.LTVModel.from_second_order(MASS, None, cleared(STIFFNESS, 1), HEATER, MEAN, time_grid=GRID)
    lumped = fta.LTVModel.from_second_order(LUMPED, None, cleared(STIFFNESS, 1), HEATER, MEAN, time_grid=GRID)
    assert list(lumped.discrete_system.rows.fixed) == [0, N - 1, N, 2 * N - 1]


def test_regions_and_couplings_are_no_boundaries():
    left = (np.arange(N) < N // 2)[:, None]
    insulated = STIFFNESS * left * left.T
    for A, E in [
        (-insulated, MASS),
        (-LUMPED, MASS),
        ([('-k', STIFFNESS * left), (-1, STIFFNESS * ~left)], MASS),
        ([('k', np.eye(N, k=-1) - np.eye(N)), (-1, STIFFNESS)], LUMPED),
        (-STIFFNESS, MASS * left * left.T),
        ([('k', np.eye(N, k=-1) - np.eye(N) - cleared(STIFFNESS, 0, True)), (-1, STIFFNESS)], MASS),
        (-cleared(STIFFNESS, 1, columns=True), np.eye(N) + 0.1),
    ]:
        assert found_rows(A, HEATER, MEAN, E) == []
