"""`pymor-fta example`."""

import io
import os
import shlex
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from pymor_fta.cli.console import say
from pymor_fta.cli.destinations import writing

_ELEMENTS = 200

_PROBLEM = """\
# A rod of two materials is heated at its left end, so that its right half reaches a mean temperature of one.
# The system is E x' = A x + B u with the output y = C x. Paths start at this file's folder.

[parameters]
h = { range = [0.1, 2] }                            # the loss of heat at the right end
mu = { dim = 2, range = [0.5, 5], scale = "log" }   # the conductivity of each half

[time]
final = 1.0
steps = 40

[system]
E = "mass.mtx"
# A sum of matrices with coefficients, which may also use the time t.
A = [
  { matrix = "left.mtx", coefficient = "-mu[0]" },
  { matrix = "right.mtx", coefficient = "-mu[1]" },
  { matrix = "end.mtx", coefficient = "-h" },
]
B = "heater.mtx"
C = "sensor.mtx"

[cost]
control_weight = 0.01
target_output = 1
control_bounds = [0, 1.5]

# Only a regulator needs this table. The noises are standard deviations.
[controller]
horizon = 10
input_noise = 0.01
output_noise = 0.005
"""
_PARAMETERS = 'h,mu[0],mu[1]\n0.2,1.0,1.0\n0.5,1.0,4.0\n0.5,4.0,1.0\n1.5,2.0,0.6\n'
_COMMANDS = (
    'pymor-fta info problem.toml',
    'pymor-fta solve problem.toml --set h=0.5 --set mu=1,4 --plot control.png --outputs outputs.csv',
    'pymor-fta reduce problem.toml --output model.rom',
    'pymor-fta solve model.rom --parameters mus.csv --table results.csv',
    'pymor-fta export model.rom --set h=0.5 --set mu=1,4 --output firmware',
)


def example_command(folder: Path, /) -> None:
    """Write a small problem with its matrices and a list of parameters, to try out and to edit.

    Parameters
    ----------
    folder
        Where to write them. It is made if it is missing, and no file is overwritten.
    """
    files = {name: _matrix_market(matrix) for name, matrix in _rod().items()}
    files |= {'mus.csv': _PARAMETERS.encode(), 'problem.toml': _PROBLEM.encode()}
    if taken := [name for name in files if os.path.lexists(folder / name)]:
        raise ValueError(f'{folder / taken[-1]} exists already; give a new folder')
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f'the folder {folder} cannot be made: {error.strerror}') from None
    for name, content in files.items():
        with writing(folder / name) as stream:
            stream.write(content)
    say(f'Wrote {folder / "problem.toml"}, its matrices, and the parameters mus.csv. Try:')
    for command in (f'cd {shlex.quote(str(folder))}', *_COMMANDS):
        say(f'  {command}')


def _rod() -> dict[str, sp.sparray]:
    """Linear elements on the unit interval, with a lumped mass."""
    shape, width = (_ELEMENTS, _ELEMENTS + 1), 1 / _ELEMENTS
    differences, means = (sp.diags_array(pair, offsets=[0, 1], shape=shape) for pair in ([-1.0, 1.0], [0.5, 0.5]))
    on_right = (np.arange(_ELEMENTS) >= _ELEMENTS / 2).astype(float)
    nodes = sp.eye_array(_ELEMENTS + 1, format='csc')
    return {
        'mass.mtx': sp.diags_array(width * means.sum(axis=0)),
        'left.mtx': differences.T @ sp.diags_array((1 - on_right) / width) @ differences,
        'right.mtx': differences.T @ sp.diags_array(on_right / width) @ differences,
        'end.mtx': nodes[:, -1:] @ nodes[-1:],
        'heater.mtx': nodes[:, :1],
        'sensor.mtx': sp.csr_array(on_right[None] / on_right.sum() @ means),
    }


def _matrix_market(matrix: sp.sparray) -> bytes:
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix)
    return buffer.getvalue()
