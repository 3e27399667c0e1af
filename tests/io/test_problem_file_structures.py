"""Problem files with `mass`, `damping` and `stiffness`, against the plain first-order form of the same structure."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.linalg import block_diag

import pymor_fta as fta

M = np.diag([1.0, 2, 3])
K = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
B, C = np.array([[0.0], [1], [2]]), np.array([[1.0, 0, 3]])
SYSTEM = {'mass': '"lumped.txt"', 'stiffness': '"K.mtx"', 'B': '[[0], [1], [2]]', 'C': '[[1, 0, 3]]'}


@pytest.fixture
def load(tmp_path):
    scipy.io.mmwrite(tmp_path / 'K.mtx', sp.coo_array(K))
    np.savetxt(tmp_path / 'lumped.txt', M.diagonal())

    def load(changes, target='target_output = 1'):
        system = '\n'.join(f'{key} = {value}' for key, value in (SYSTEM | changes).items() if value is not None)
        head = 'parameters.k.range = [1, 2]\ntime = { final = 2, steps = 4 }'
        (tmp_path / 'problem.toml').write_text(f'{head}\n[system]\n{system}\n[cost]\ncontrol_weight = 0.1\n{target}')
        return fta.load_problem(tmp_path / 'problem.toml').fom

    return load


def plain_control(M=M, D=0 * M, K=K, Cp=C, Cv=0 * C, target=1, **data):
    A, grid = np.block([[0 * K, np.eye(3)], [-K, -D]]), fta.TimeGrid.uniform(2, 4)
    system = fta.LTVModel(
        A, np.vstack([0 * B, B]), np.hstack([Cp, Cv]), block_diag(np.eye(3), M), time_grid=grid, **data
    )
    return fta.OptimalControlModel(system, control_weight=0.1, target_output=target).optimize().control


@pytest.mark.parametrize(
    ('changes', 'plain'),
    [
        ({}, {}),
        ({'mass': None, 'damping': 0, 'C_velocity': 0, 'product': 2}, {'M': np.eye(3)}),
        ({'damping': '["lumped.txt", { matrix = "K.mtx", coefficient = "k" }]'}, {'D': M + 2 * K}),
        ({'mass': 2, 'stiffness': '{ coefficient = "k" }'}, {'M': 2 * np.eye(3), 'K': 2 * np.eye(3)}),
        ({'C': None, 'C_velocity': '"lumped.txt"'}, {'Cp': 0 * C, 'Cv': [[1, 2, 3]]}),
        ({'C': 1, 'C_velocity': '[1, 2, 3]'}, {'Cp': np.eye(3), 'Cv': M}),
        ({'initial_state': '"lumped.txt"'}, {'initial_data': [1, 2, 3, 0, 0, 0]}),
        ({'initial_state': '[1, 2, 3, 4, 5, 6]'}, {'initial_data': [1, 2, 3, 4, 5, 6]}),
        ({'forcing': '{ coefficient = "t" }'}, {'forcing': [('t', [0, 0, 0, 1, 1, 1])]}),
    ],
)
def test_a_structure_is_read(load, changes, plain):
    np.testing.assert_allclose(load(changes).optimize([2]).control, plain_control(**plain), atol=1e-10)


def test_a_target_state_has_displacements_and_velocities(load):
    fom = load({'C_velocity': '[[1, 0, 0]]'}, 'target_state = [1, 0, 1, 5, 0, 0]')
    np.testing.assert_allclose(fom.optimize([2]).control, plain_control(Cv=[[1, 0, 0]], target=9), atol=1e-10)


@pytest.mark.parametrize(
    ('changes', 'message'),
    [
        ({'A': 1}, 'system: A cannot be combined with mass and stiffness; give A and E for'),
        ({'E': 1, 'mass': None}, 'system: E cannot be combined with stiffness'),
        ({'A': 1, 'mass': None, 'stiffness': None, 'C_velocity': 1}, 'A cannot be combined with C_velocity'),
        ({'stiffness': None}, "the key 'stiffness' is missing"),
        ({'mass': None, 'stiffness': None, 'stifness': 1}, "'stifness'.*'stiffness'"),
        ({'C': None}, 'there is no output'),
        ({'C_velocity': 1}, 'C and C_velocity must have a row for each output, but have 1 and 3'),
        ({'C_velocity': 'false'}, 'system.C_velocity: False is not a number'),
        ({'C': '[[1, 0, 0, 0, 0, 0]]'}, 'system.C: .* must have 3 columns'),
        ({'mass': '[1, 2]'}, 'system.mass: .* must have 3 rows'),
        ({'initial_state': '[1, 2]'}, 'system.initial_state: .* 3 or 6 entries'),
        *[({key: '{ coefficient = "t" }'}, f'system.{key}: .* not on the time') for key in ('mass', 'stiffness')],
    ],
)
def test_faults_name_their_keys(load, changes, message):
    with pytest.raises(ValueError, match=message):
        load(changes)
