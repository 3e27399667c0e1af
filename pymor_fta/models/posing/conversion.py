"""From other kinds of models to the arguments of an `LTVModel`, and from that to pyMOR's `LTIModel`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.models.interface import Model
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.operators.block import BlockRowOperator
from pymor.operators.constructions import IdentityOperator, LinearInputOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu, Parameters
from pymor.parameters.functionals import ParameterFunctional, ProductParameterFunctional, ProjectionParameterFunctional
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.linalg.actions import matrix_operator
from pymor_fta.linalg.blocks import lengths
from pymor_fta.linalg.matrices import columns_of, has_entries, is_zero
from pymor_fta.linalg.vectors import to_vectors
from pymor_fta.models.posing import arguments
from pymor_fta.models.posing.second_order import first_order_arguments
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.operators.expansion import acts_as, expand, negated
from pymor_fta.operators.splitting import to_affine
from pymor_fta.parameters.coefficients import evaluates_as
from pymor_fta.parameters.names import DeclaredParameters, declared_order
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.types import Matrix, OperatorLike

_THETAS = {ImplicitEulerTimeStepper: 1.0, ImplicitMidpointTimeStepper: 0.5}


def ltv_arguments(model: object, given: Mapping[str, object]) -> dict[str, Any]:
    """The arguments of `LTVModel`: those `given` that are not None, and the rest from `model`."""
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(model, SecondOrderModel):
        return _from_second_order(model, given)
    found: dict[str, Any]
    if isinstance(model, LTIModel):
        found = _from_lti(model)
    elif isinstance(model, InstationaryModel):
        found = _from_instationary(model)
    else:
        return _from_state_space(model, given)
    theta = _THETAS.get(type(model.time_stepper))
    if theta is not None and model.T is not None:
        found['time_grid'] = TimeGrid.uniform(model.T, model.time_stepper.nt, theta)
    found['solver'] = getattr(model.time_stepper, 'solver', None)
    found |= {'initial_data': model.initial_data, 'visualizer': model.visualizer}
    found |= given
    found['parameters'] = _parameters_of(model, found.get('parameters'))
    lacks = {'B': 'no input', 'C': 'no output', 'time_grid': 'no implicit Euler or midpoint time stepper'}
    for name, lack in lacks.items():
        if found.get(name) is None:
            raise ValueError(f'The model has {lack}. Give the argument {name}.')
    return sampled_arguments(found, period) if (period := getattr(model, 'sampling_time', 0)) else found


def sampled_grid(grid: TimeGrid, period: float) -> TimeGrid:
    """The `grid` for a system with that `period`, which is True if any will do."""
    arguments.check_options(grid, None, None)
    return grid.settled(grid.theta or 1.0, True, float(grid.widths[0] if period is True else period))


def sampled_arguments(given: Mapping[str, Any], period: float) -> dict[str, Any]:
    """The arguments of `LTVModel`, from those `given` for the sampled system. Their E is M.

    The step M x_k = A x_{k−1} + B u_k is the implicit Euler step of A x' = (A − M) x / τ + B u / τ.
    """
    grid, declared = sampled_grid(given['time_grid'], period), arguments.as_parameters(given.get('parameters'))
    space, rate = arguments.state_space({name: given[name] for name in 'AB'}, declared), 1 / float(grid.widths[0])
    A, identity = arguments.as_operator(given['A'], 'A', space, space, declared, timeless=True), IdentityOperator(space)
    M = identity if given.get('E') is None else arguments.as_operator(given['E'], 'E', space, space, declared, True)
    loads = {'forcing': arguments.as_vector(given.get('forcing'), 'forcing', space, declared)}
    for name in ('B', 'disturbances'):
        if given.get(name) is not None:
            loads[name] = arguments.as_operator(given[name], name, space, None, declared)
    defaults = {'dirichlet_rows': [], 'product': identity}
    own = {'A': [(rate, A), (-rate, M)], 'E': A, 'time_grid': grid}
    return defaults | dict(given) | own | {name: [(rate, load)] for name, load in loads.items()}


def _parameters_of(model: Model, given: Mapping[str, int] | None) -> Parameters:
    declared = arguments.as_parameters(given)
    return DeclaredParameters(dict(model.parameters) | dict(declared), declared_order(declared))


def _refuse_feedthrough(has_feedthrough: bool, remedy: str) -> None:
    if has_feedthrough:
        raise ValueError(f'model has a feedthrough D, which a cost on y = Cx would ignore. {remedy}')


def _from_state_space(model: Any, given: Mapping[str, object]) -> dict[str, Any]:
    # The names spare the import of both libraries.
    ancestors = {(kind.__module__.partition('.')[0], kind.__name__) for kind in type(model).__mro__}
    if not ancestors & {('scipy', 'StateSpace'), ('control', 'StateSpace')}:
        kinds = 'an LTIModel, a PHLTIModel, a SecondOrderModel, an InstationaryModel or a StateSpace'
        remedy = ' Pass model.to_ss().' if hasattr(model, 'to_ss') else ''
        raise ValueError(f'model must be {kinds}, but is a {type(model).__name__}.{remedy}')
    _refuse_feedthrough(bool(np.any(model.D)), 'Set D to zero, or add a state that follows the input.')
    if 'time_grid' not in given:
        raise ValueError('A StateSpace has no time stepper. Give the argument time_grid.')
    found = {'A': model.A, 'B': model.B, 'C': model.C, **given}
    return sampled_arguments(found, model.dt) if model.dt else found


def _check_plain(model: LTIModel | SecondOrderModel) -> None:
    has_feedthrough = not all(map(is_zero, to_affine(model.D, 'D').terms))
    absent = 'S=None, N=None' if isinstance(model, PHLTIModel) else 'D=None'
    _refuse_feedthrough(has_feedthrough, f'Pass model.with_({absent}).')


def _from_lti(model: LTIModel) -> dict[str, OperatorLike]:
    _check_plain(model)
    found = {'A': model.A, 'B': model.B, 'C': model.C, 'E': model.E}
    # An energy that changes with time is no norm for the errors.
    if isinstance(model, PHLTIModel) and not acts_as(model.Q, IdentityOperator) and 't' not in model.Q.parameters:
        found['symmetrizer'] = model.Q
    return found


class _DisplacementVisualizer:
    """Shows the first half of a state with a visualizer for displacements."""

    def __init__(self, visualizer: Any, space: VectorSpace) -> None:
        self._visualizer, self._space = visualizer, space

    def visualize(self, U: VectorArray | tuple[VectorArray, ...], **options: object) -> object:
        shown = tuple(map(self._displacements, U)) if isinstance(U, tuple) else self._displacements(U)
        return self._visualizer.visualize(shown, **options)

    def _displacements(self, U: VectorArray) -> VectorArray:
        if U in self._space:
            return U
        if isinstance(U.space, BlockVectorSpace):
            return U.blocks[0]
        return self._space.from_numpy(U.to_numpy()[: self._space.dim])


def _from_second_order(model: SecondOrderModel, given: Mapping[str, object]) -> dict[str, Any]:
    _check_plain(model)
    if model.sampling_time:
        raise ValueError(
            'model is a discrete-time structure. Pass model.to_lti(), or the one from before it was sampled.'
        )
    # pyMOR calls the damping E, and the feedthrough D.
    found: dict[str, Any] = {'M': model.M, 'D': model.E, 'K': model.K, 'B': model.B, 'Cp': model.Cp, 'Cv': model.Cv}
    if model.visualizer is not None:
        found['visualizer'] = _DisplacementVisualizer(model.visualizer, model.solution_space)
    found |= given
    if 'C' in given and 'Cp' not in given:
        found |= {'Cp': found.pop('C'), 'Cv': given.get('Cv')}
    if 'time_grid' not in found:
        raise ValueError('A SecondOrderModel has no time stepper. Give the argument time_grid.')
    found['parameters'] = _parameters_of(model, found.get('parameters'))
    return first_order_arguments(found)


def _from_instationary(model: InstationaryModel) -> dict[str, OperatorLike]:
    if not model.operator.linear:
        raise ValueError('model must be linear, but its operator is not.')
    forcing, B = _split_inputs(model.rhs, model.dim_input)
    C = model.output_functional if model.dim_output else None
    return {'A': negated(model.operator), 'B': B, 'C': C, 'E': model.mass, 'forcing': forcing}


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


def lti_of(system: Model, mu: Mu) -> LTIModel:
    """See `LTVModel.to_lti`."""
    if system.time_grid.sampled:
        raise ValueError('A sampled system has no differential equation. Give its matrices to LTIModel.from_matrices.')
    if varying := [name for name in ('A', 'B', 'forcing') if 't' in getattr(system, name).parameters]:
        raise ValueError(f'An LTIModel is constant in time, but this system has the time t in {" and ".join(varying)}.')
    dynamics = Dynamics(system.discrete_system, mu)
    if lengths(columns_of(dynamics.forcing.first)[:, :1]).any():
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
    """The arguments that make pyMOR take the steps of the `grid`, if it can. Exact ones become implicit Euler."""
    stepper = next((kind for kind, theta in _THETAS.items() if theta == grid.implicitness), None)
    if stepper is None or (np.ptp(grid.widths) and not grid.exact):
        return {}
    return {'T': float(grid.points[-1] - grid.points[0]), 'time_stepper': stepper(grid.steps, solver)}
