"""Operators that hide their entries on NumPy vectors, so that the library cannot even out the units of the states."""

import numpy as np
import pytest
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.linalg import block_diag
from support.internals import Norm, Product, isometry
from support.strict import StrictOperator

import pymor_fta as fta

# A lumped state, and a rod that is too long for its matrices to be formed from their action.
CELLS, STEPS, WEIGHT = 120, 10, 1e-2
NODES = np.arange(1, CELLS + 1) / (CELLS + 1)
STIFFNESS = block_diag(1, CELLS * (2 * np.eye(CELLS) - np.eye(CELLS, k=1) - np.eye(CELLS, k=-1)))
MASS = block_diag(1, np.eye(CELLS) / CELLS)
B, C = (np.append(0.1, 10 / CELLS * np.exp(-50 * (NODES - centre) ** 2)) for centre in (0.8, 0.7))


class OnArrays(StrictOperator):
    def _solve(self, V, transposed):
        return self.source.from_numpy(np.linalg.solve(self.secret.T if transposed else self.secret, V.to_numpy())), {}


def exact_control():
    step = np.linalg.inv(MASS + STIFFNESS / STEPS)
    gains = np.array([C @ np.linalg.matrix_power(step @ MASS, lag) @ step @ B for lag in range(STEPS)])[::-1] / STEPS
    return gains / (WEIGHT / STEPS + gains @ gains)


@pytest.mark.parametrize('unit', [1, 1e12, 1e16, 1e18])
def test_a_state_in_a_huge_unit_does_not_hide_the_residual_of_the_others(unit):
    units, space = np.append(unit, np.ones(CELLS)), NumpyVectorSpace(CELLS + 1)
    stiffness, mass = (OnArrays(units[:, None] * matrix * units, space, space) for matrix in (STIFFNESS, MASS))
    grid = fta.TimeGrid.uniform(1, STEPS, theta=1)
    system = fta.LTVModel([(-1, stiffness)], units * B, C * units, mass, time_grid=grid, assume_semidefinite=True)
    fom = fta.OptimalControlModel(system, control_weight=WEIGHT, target_output=1)
    reductor = fta.GalerkinReductor(fom)
    reductor.extend_basis(system.solve(input=1), method='pod', pod_modes=1)
    solution = reductor.reduce().optimize()
    assert 1e-3 < fom.control_norm(solution.control - exact_control()) <= solution.bounds.control < np.inf


def test_an_isometry_keeps_rows_in_tiny_units():
    units = np.array([1e-20, 1e-20, 1.0])
    block = units[:, None] * np.array([[1.0, 0], [0, 1], [1, 0]])
    norm = Norm(Product(np.diag(units**-2), np.eye(3)))
    assert not norm.knows_scales
    factor = isometry(block, norm)
    assert factor.T @ factor == pytest.approx(np.diag([2.0, 1]))
