"""A system at one parameter as pyMOR's `LTIModel`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.models.conversion import THETAS
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.solvers.matrices import columns_of, has_entries
from pymor_fta.solvers.operators.actions import matrix_operator
from pymor_fta.solvers.operators.expansion import acts_as
from pymor_fta.solvers.vectors.blocks import lengths
from pymor_fta.solvers.vectors.native import to_vectors
from pymor_fta.types import Matrix


def lti_of(system: Model, mu: Mu) -> LTIModel:
    """See `LTVModel.to_lti`."""
    if varying := [name for name in ('A', 'B', 'forcing') if 't' in getattr(system, name).parameters]:
        raise ValueError(f'An LTIModel is constant in time, but this system has the time t in {" and ".join(varying)}.')
    dynamics = Dynamics(system.discrete_system, mu)
    if lengths(columns_of(dynamics.forcing.first)).any():
        raise ValueError('An LTIModel has no forcing. Make it an input, or drop it by with_(forcing=None).')
    matrices = {'A': dynamics.A.first, 'B': dynamics.B.first, 'C': dynamics.C.first, 'E': dynamics.E.first}
    operators = {name: _fixed(getattr(system, name), matrix, mu) for name, matrix in matrices.items()}
    stepping = _stepping(system.time_grid, system.solver)
    if stepping:
        stepping = {**stepping, 'initial_data': to_vectors(system.solution_space, dynamics.initial)}
    elif lengths(dynamics.initial).any():
        raise ValueError(
            'An LTIModel has an initial state only with a time stepper, and pyMOR has none for this time_grid. Take '
            'equal steps with theta = 1 or 0.5, or drop the state by with_(initial_data=None).'
        )
    return LTIModel(**operators, **stepping, visualizer=system.visualizer, name=system.name)


def _fixed(operator: Operator, matrix: Matrix, mu: Mu) -> Operator:
    """The `operator` at `mu`. pyMOR's algorithms want the entries, where there are any."""
    on_arrays = all(isinstance(space, NumpyVectorSpace) for space in (operator.range, operator.source))
    if acts_as(operator, IdentityOperator) or not (on_arrays and has_entries(matrix)):
        return operator.assemble(mu)
    return matrix_operator(matrix.copy())


def _stepping(grid: TimeGrid, solver: object) -> Mapping[str, Any]:
    """The arguments that make pyMOR take the steps of the `grid`, if it can."""
    stepper = next((kind for kind, theta in THETAS.items() if theta == grid.theta), None)
    if stepper is None or np.ptp(grid.widths):
        return {}
    return {'T': float(grid.points[-1] - grid.points[0]), 'time_stepper': stepper(grid.steps, solver)}
