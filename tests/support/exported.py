"""Regulators of the short rod with every kind of limit, and a compiler for their C."""

import shutil
import subprocess
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

import pymor_fta as fta
from support import dense_plant as dense
from support.dense_plant import MU
from support.launch import require

NOISE, HORIZON, UPPER = {'input_noise': 0.05, 'output_noise': 0.01}, 4, 0.9
STRICT = ['-std=c99', '-pedantic', '-Wall', '-Wextra', '-Werror', '-Wshadow', '-Wconversion', '-Wvla']
SANITIZED = ['-fsanitize=address,undefined', '-fno-sanitize-recover=all']
_BOUNDS, _HARD, _MIXED = (0, 8), fta.OutputLimits(upper=UPPER), fta.OutputLimits(-1, UPPER, penalty=[np.inf, 30])
_REGION = fta.OutputLimits(upper=UPPER, operator=sp.eye_array(70), penalty=np.where(np.arange(70) < 50, np.inf, 30))
_RAMP = np.linspace(0.5, 1, 6) * np.ones((2, 1))
# The size, the steps, the cost, and the settings of the controller and of the regulator.
KINDS = {
    'plain': (12, 1, {'disturbed': False, 'tracking': None, 'target_output': 1}, {}, {'drift': 0}),
    'hard': (12, 1, {'control_bounds': _BOUNDS, 'rate_limits': (-60, 60), 'output_limits': _HARD}, {}, {}),
    'exact': (12, 'exact', {'control_bounds': _BOUNDS, 'output_limits': _MIXED}, {}, {}),
    'moves': (
        12,
        0.5,
        {'rate_weight': 1e-4, 'control_bounds': _BOUNDS, 'output_limits': _MIXED},
        {'moves': [1, 3]},
        {},
    ),
    'rates': (12, 1, {'control_weight': 0, 'rate_weight': 1e-4, 'previous_control': [1, 2]}, {}, {}),
    'tables': (
        *(12, 'exact'),
        {'tracking': fta.Tracking(_RAMP), 'disturbance': -_RAMP[0], 'control_target': _RAMP}
        | {'control_bounds': (0, 4 / _RAMP), 'output_limits': fta.OutputLimits(upper=_RAMP - 0.1, penalty=100)},
        *({}, {}),
    ),
    'region': (70, 'exact', {'control_bounds': _BOUNDS, 'output_limits': _REGION}, {}, {}),
    'region of ends': (70, 1, {'rate_limits': (-60, 60), 'output_limits': _REGION}, {}, {}),
}


@pytest.fixture(autouse=True)
def quick_compiler(monkeypatch):
    require(shutil.which('cc'), 'a C compiler')
    monkeypatch.setenv('CFLAGS', '-O0')


@cache
def reduction(kind, rtol=1e-4):
    size, theta, cost, _, _ = KINDS[kind]
    return fta.reduce(dense.model(size, theta=theta, **cost), [MU], rtol=rtol, modes=2 if rtol > 1e-3 else 5)


def regulator(kind, rtol=1e-4, **changes):
    _, _, _, window, settings = KINDS[kind]
    controller = fta.Controller(reduction(kind, rtol), MU, horizon=HORIZON, **window)
    return fta.Regulator(controller, **NOISE | settings | changes)


def run(folder, *command):
    """What it prints, once it has succeeded."""
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
