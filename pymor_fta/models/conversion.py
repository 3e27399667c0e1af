"""The parts of pyMOR's own models that make an `LTVModel`."""

from collections.abc import Mapping
from typing import Any

from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel
from pymor.operators.block import BlockRowOperator
from pymor.operators.constructions import LinearInputOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.functionals import ParameterFunctional, ProductParameterFunctional, ProjectionParameterFunctional

from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.parameters.coefficients import evaluates_as
from pymor_fta.solvers.matrices import is_zero
from pymor_fta.solvers.operators.expansion import acts_as, expand
from pymor_fta.solvers.operators.splitting import to_affine
from pymor_fta.types import OperatorLike

_THETAS = {ImplicitEulerTimeStepper: 1.0, ImplicitMidpointTimeStepper: 0.5}


def ltv_arguments(model: Model, given: Mapping[str, object]) -> dict[str, Any]:
    """The arguments of `LTVModel`: those `given` that are not None, and the rest from `model`."""
    found: dict[str, Any]
    if isinstance(model, LTIModel):
        found = _from_lti(model)
    elif isinstance(model, InstationaryModel):
        found = _from_instationary(model)
    else:
        raise ValueError(f'model must be an LTIModel or an InstationaryModel, but is a {type(model).__name__}.')
    theta = _THETAS.get(type(model.time_stepper))
    if theta is not None and model.T is not None:
        found['time_grid'] = TimeGrid.uniform(model.T, model.time_stepper.nt, theta)
    found['solver'] = getattr(model.time_stepper, 'solver', None)
    found |= {'initial_data': model.initial_data, 'visualizer': model.visualizer}
    found |= {name: value for name, value in given.items() if value is not None}
    found['parameters'] = dict(model.parameters) | dict(found.get('parameters', {}))
    lacks = {'B': 'no input', 'C': 'no output', 'time_grid': 'no implicit Euler or midpoint time stepper'}
    for name, lack in lacks.items():
        if found.get(name) is None:
            raise ValueError(f'The model has {lack}. Give the argument {name}.')
    return found


def _from_lti(model: LTIModel) -> dict[str, OperatorLike]:
    if model.sampling_time:
        raise ValueError('model must be in continuous time, but it has a sampling_time.')
    if not all(map(is_zero, to_affine(model.D, 'D').terms)):
        raise ValueError('model has a feedthrough D, which a cost on y = Cx would ignore. Pass model.with_(D=None).')
    return {'A': model.A, 'B': model.B, 'C': model.C, 'E': model.E}


def _from_instationary(model: InstationaryModel) -> dict[str, OperatorLike]:
    if not model.operator.linear:
        raise ValueError('model must be linear, but its operator is not.')
    forcing, B = _split_inputs(model.rhs, model.dim_input)
    C = model.output_functional if model.dim_output else None
    return {'A': -model.operator, 'B': B, 'C': C, 'E': model.mass, 'forcing': forcing}


def _split_inputs(rhs: Operator, inputs: int) -> tuple[OperatorLike | None, OperatorLike | None]:
    """The terms of the forcing and of B in a right-hand side that is affine in the parameter `input`."""
    if 'input' not in rhs.parameters:
        return rhs, None
    forcing, B = [], []
    for factors, part in expand(rhs):
        driven: list[ParameterFunctional] = [
            factor for factor in factors if 'input' in getattr(factor, 'parameters', ())
        ]
        coefficient = ProductParameterFunctional([1.0, *(factor for factor in factors if factor not in driven)])
        plain = len(driven) == 1 and evaluates_as(driven[0], ProjectionParameterFunctional)
        if acts_as(part, LinearInputOperator) and not driven:
            B.append((coefficient, part.B))
        elif 'input' not in part.parameters and not driven:
            forcing.append((coefficient, part))
        elif 'input' not in part.parameters and plain:
            columns = [part if j == driven[0].index else ZeroOperator(part.range, part.source) for j in range(inputs)]
            B.append((coefficient, BlockRowOperator(columns)))
        else:
            raise ValueError(
                'model: the input must enter rhs through a LinearInputOperator, or as a plain coefficient.'
            )
    if len({part.source for _, part in B}) > 1:
        raise ValueError('model: the input must enter rhs in one way only.')
    return forcing or None, B
