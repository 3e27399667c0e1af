"""Users' arguments, checked and turned into pyMOR's objects."""

import math
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from pymor.models.interface import Model
from pymor.operators.constructions import IdentityOperator, LincombOperator, VectorArrayOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu, Parameters
from pymor.parameters.functionals import ParameterFunctional
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.linalg.actions import matrix_operator, real_matrix, refuse_masked
from pymor_fta.linalg.blocks import is_finite
from pymor_fta.linalg.matrices import dense
from pymor_fta.linalg.vectors import is_native, to_block, to_vectors
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.parameters.expression import Expression
from pymor_fta.parameters.names import DeclaredParameters, by_name, column_positions, declared_order, is_alphabetical
from pymor_fta.types import Array, Block, Matrix, MuLike, OperatorLike

SCALARS = NumpyVectorSpace(1)
# What `compute` offers, of a system and of a control model.
QUANTITIES = frozenset({'solution', 'output', 'solution_error_estimate', 'output_error_estimate'})


def check_options(time_grid: object, solver: object, to_matrix: object) -> None:
    """The options of a system that are needed before its operators can be looked at."""
    if not isinstance(time_grid, TimeGrid):
        raise ValueError(f'time_grid must be a TimeGrid, such as TimeGrid.uniform(1, 50), but is {time_grid!r}.')
    if not isinstance(solver, Solver | None):
        raise ValueError(f'solver must be a pyMOR Solver, but is {solver!r}.')
    if not (to_matrix is None or callable(to_matrix)):
        raise ValueError(f'to_matrix must be a function of an Operator, but is {to_matrix!r}.')


def as_parameters(parameters: Mapping[str, int] | None) -> Parameters:
    """Declared parameters, without the time."""
    if not isinstance(parameters, Mapping | None):
        raise ValueError(f'parameters must map names to sizes, such as {{"mu": 2}}, but is {parameters!r}.')
    for name, size in (parameters or {}).items():
        if not (isinstance(name, str) and isinstance(size, Integral) and int(size) >= 1) or (name == 't' and size != 1):
            raise ValueError(f'parameters must map names to positive sizes, but has {name!r}: {size!r}.')
    sizes = {name: int(size) for name, size in (parameters or {}).items() if name != 't'}
    return DeclaredParameters(sizes, (name for name in declared_order(parameters or {}) if name in sizes))


def collect_parameters(declared: Mapping[str, int], operators: Mapping[str, Operator | None]) -> Parameters:
    """The declared parameters and those that the named operators use, without the time."""
    found = dict(declared)
    for argument, operator in operators.items():
        try:
            used = {} if operator is None else operator.parameters
        except AssertionError as error:
            raise ValueError(f'{argument}: its terms disagree on the size of a parameter ({error}).') from None
        for name, size in used.items():
            if found.setdefault(name, size) != size:
                raise ValueError(
                    f'{argument} takes the parameter {name} with size {size}, but it has size {found[name]}.'
                )
    if 'input' in found:
        raise ValueError("parameters: pyMOR reserves the name 'input'. Inputs enter through B.")
    return as_parameters(DeclaredParameters(found, declared_order(declared)))


def parse_mu(parameters: Parameters, mu: MuLike) -> Mu:
    """What `Parameters.parse` takes, as copies of finite numbers. Only a `Mu` may hold more than the `parameters`."""
    if isinstance(mu, Mu):
        if varying := parameters.keys() & mu.time_dependent_values.keys():
            raise ValueError(
                f'mu: {", ".join(sorted(varying))} must be numbers. Put functions of t in the coefficients.'
            )
        mu = {name: mu[name] for name in parameters if name in mu}
    elif mu is None:
        mu = {}
    elif not isinstance(mu, Mapping):
        mu = by_name(parameters, _in_alphabetical_order(parameters, mu))
    if mu.keys() != parameters.keys():
        faults = [f'the parameter {name!r} is unknown' for name in mu if name not in parameters]
        faults += [f'the parameter {name!r} is missing' for name in parameters if name not in mu]
        raise ValueError(f'mu: {" and ".join(faults)}. The parameters and their sizes are {dict(parameters)}.')
    parsed = {name: real_matrix(mu[name], f'mu: the parameter {name!r}').ravel() for name in parameters}
    for name, size in parameters.items():
        if len(parsed[name]) != size:
            raise ValueError(f'mu: the parameter {name!r} has size {size}, but got {len(parsed[name])} values.')
    return Mu(parsed)


def _in_alphabetical_order(parameters: Parameters, flat: Any) -> Array:
    """The values of a flat `mu`. A row of pandas and a named tuple say what each value is."""
    values = real_matrix(flat, 'mu').ravel()
    if len(values) != parameters.dim:
        raise ValueError(f'mu has {len(values)} values, but the parameters {dict(parameters)} take {parameters.dim}.')
    labels = list(flat.keys() if hasattr(flat, 'keys') else getattr(flat, '_fields', ()))
    if len(parameters) > 1 and labels and all(isinstance(label, str) for label in labels):
        try:
            return values[column_positions(parameters, labels)]
        except ValueError as error:
            raise ValueError(f'mu: {error}') from None
    if not is_alphabetical(parameters):
        names = declared_order(parameters)
        raise ValueError(
            f'mu is a flat list, which pyMOR reads in alphabetical order, but the parameters were declared as '
            f'{", ".join(names)}. Give a dictionary, such as {{{names[0]!r}: ..., {names[1]!r}: ...}}.'
        )
    return values


def check_quantities(model: Model, quantities: Mapping[str, object]) -> None:
    """What `compute` is asked for. pyMOR would end in a bare assertion."""
    for name, wanted in quantities.items():
        if wanted and name not in model.computable_quantities:
            remedy = f'It computes {", ".join(sorted(model.computable_quantities))}.'
            if name.endswith('_d_mu'):
                remedy = "Take difference quotients. A control model's cost_gradient gives the derivative of its cost."
            raise ValueError(f'{model.name} has no {name}. {remedy}')


def as_numbers(value: ArrayLike, name: str) -> Array:
    """A new dense array of finite real numbers."""
    return dense(real_matrix(value, name))


def as_entries(value: ArrayLike, name: str, count: int) -> Array:
    """A number or `count` of them, as a new vector."""
    values = as_numbers(value, name)
    if values.shape not in ((), (count,), (count, 1)):
        raise ValueError(f'{name} must be a number or {count} of them, but has the shape {values.shape}.')
    return np.full(count, values.ravel())


def as_signal(
    value: ArrayLike, name: str, inputs: int, steps: int, infinite: bool = False, rows: str = 'inputs'
) -> Array:
    """A number, a vector (m) or an array (m, K), as a new array (m, K). A message calls its m rows `rows`."""
    if isinstance(value, float) and math.isfinite(value):  # As a controller's setpoint, for which time counts.
        return np.full((inputs, steps), value)
    refuse_masked(value, name)
    if not infinite or isinstance(value, str):
        array = as_numbers(value, name)
    elif (array := np.asarray(value)).dtype.kind not in 'biuf' or np.isnan(array := array.astype(float)).any():
        raise ValueError(f'{name}: expected real numbers, and no NaN.')
    if array.shape == (inputs,):
        array = array[:, None]
    elif array.shape not in ((), (inputs, steps)) and (inputs, *array.shape) != (1, steps):
        raise ValueError(f'{name} must have the shape ({rows}, steps) = {(inputs, steps)}, but has {array.shape}.')
    return np.full((inputs, steps), array)


def terms_of(
    value: OperatorLike, name: str, parameters: Mapping[str, int]
) -> Iterator[tuple[float | ParameterFunctional, Matrix]]:
    """The pairs of a coefficient and an Operator or a checked array that make up `value`."""
    if isinstance(value, str | ParameterFunctional):
        value = [(value, 1.0)]
    elif isinstance(value, tuple) and _is_term(value) and np.ndim(value[0]) == 0:
        value = [value]
    elif not (isinstance(value, list | tuple) and any(map(_is_term, value))):
        value = [(1.0, value)]
    for term in value:
        if not (isinstance(term, list | tuple) and len(term) == 2):
            raise ValueError(f'{name}: each term must be a pair (coefficient, matrix).')
        coefficient, part = term
        if isinstance(coefficient, str):
            try:
                coefficient = Expression(coefficient, dict(parameters))
            except ValueError as error:
                raise ValueError(f'{name}: {error}') from None
        elif isinstance(coefficient, Real):
            coefficient = float(coefficient)
        elif not isinstance(coefficient, ParameterFunctional):
            kind = type(coefficient).__name__
            raise ValueError(
                f'{name}: a coefficient is a real number, an expression or a ParameterFunctional, not {kind}.'
            )
        yield coefficient, part if isinstance(part, Operator | VectorArray) else real_matrix(part, name)


def _is_term(item: object) -> bool:
    return (
        isinstance(item, list | tuple)
        and len(item) == 2
        and (isinstance(item[0], str | ParameterFunctional) or not np.isscalar(item[1]))
    )


def state_space(values: Mapping[str, OperatorLike | None], parameters: Mapping[str, int]) -> VectorSpace:
    """The space that the first of the named `values` maps to. A number does not tell it, and None is passed over."""
    for name, value in values.items():
        for _, part in () if value is None else terms_of(value, name, parameters):
            if isinstance(part, Operator):
                return part.range
            if isinstance(part, VectorArray):
                return part.space
            if part.ndim:
                return NumpyVectorSpace(part.shape[0])
    return SCALARS


def as_operator(
    value: OperatorLike,
    name: str,
    range: VectorSpace | None,
    source: VectorSpace | None,
    parameters: Mapping[str, int],
    timeless: bool = False,
) -> Operator:
    """`value` as a linear Operator between the two spaces. A space that is None is taken from the value."""
    coefficients, operators = [], []
    square = range is not None and range is source
    for coefficient, part in terms_of(value, name, parameters):
        operator = part if isinstance(part, Operator) else _wrap(part, name, range, source, square)
        range, source = range or operator.range, source or operator.source
        _check_shape(name, (operator.range.dim, operator.source.dim), range, source)
        if operator.range != range or operator.source != source:
            raise ValueError(f'{name} must map {source} to {range}, but maps {operator.source} to {operator.range}.')
        if not operator.linear:
            raise ValueError(f'{name} must be a linear operator.')
        coefficients.append(coefficient)
        operators.append(operator)
    plain = len(operators) == 1 and isinstance(coefficients[0], float) and coefficients[0] == 1
    result = operators[0] if plain else LincombOperator(operators, coefficients)
    collect_parameters({}, {name: result})
    if timeless and 't' in result.parameters:
        raise ValueError(f'{name} may depend on the parameters, but not on the time t.')
    return result


def as_vector(
    value: OperatorLike | None, name: str, space: VectorSpace, parameters: Mapping[str, int], timeless: bool = False
) -> Operator:
    """`value` as an Operator from the numbers to `space`. None is zero, and a number fills the vector."""
    if value is None:
        return ZeroOperator(space, SCALARS)
    terms = []
    for coefficient, part in terms_of(value, name, parameters):
        if not isinstance(part, Operator | VectorArray):
            part = dense(part)
            if part.ndim and (part.size != space.dim or part.size not in part.shape):
                raise ValueError(f'{name} must be a vector of {space.dim} entries, but has the shape {part.shape}.')
            part = np.broadcast_to(part.reshape(-1, 1), (space.dim, 1))
        terms.append((coefficient, part))
    return as_operator(terms, name, space, SCALARS, parameters, timeless)


def _wrap(part: Matrix, name: str, range: VectorSpace | None, source: VectorSpace | None, square: bool) -> Operator:
    if isinstance(part, VectorArray):
        return VectorArrayOperator(part.copy(), adjoint=range is None)
    known = range or source
    assert known is not None
    if part.ndim == 0 and square and not isinstance(known, NumpyVectorSpace):
        return IdentityOperator(known) * float(part)
    if part.ndim == 0:
        part, range = sp.csr_array(sp.eye_array(known.dim) * float(part)), range or NumpyVectorSpace(known.dim)
    elif part.ndim == 1:
        part = sp.csr_array(sp.diags_array(part)) if square else part[None] if range is None else part[:, None]
    if part.ndim != 2:
        raise ValueError(f'{name} must be a matrix, but has the shape {part.shape}.')
    _check_shape(name, part.shape, range, source)
    return matrix_operator(part, range, source)


def _check_shape(name: str, shape: tuple[int, int], range: VectorSpace | None, source: VectorSpace | None) -> None:
    expected = tuple(size if space is None else space.dim for size, space in zip(shape, (range, source), strict=True))
    if shape != expected:
        free = f'{expected[1]} columns' if range is None else f'{expected[0]} rows' if source is None else ''
        raise ValueError(f'{name} must have {free or f"the shape {expected}"}, but has the shape {shape}.')


def as_columns(value: VectorArray | ArrayLike, name: str, space: VectorSpace, rows: int) -> Block:
    """A VectorArray of `space`, or an array of its entries, as a new block with the given `rows`."""
    if isinstance(value, VectorArray):
        if value not in space:
            raise ValueError(f'{name} must lie in {space}, but lies in {value.space}.')
        value = to_block(value, rows)
        if is_native(rows):
            if not is_finite(value):
                raise ValueError(f'{name}: the entries must be finite, but there is a NaN or an infinity.')
            return value
    array = as_numbers(value, name)
    if array.ndim not in (1, 2) or len(array) != rows:
        raise ValueError(f'{name} must have the dimension {rows}, but has the shape {array.shape}.')
    array = array if array.ndim == 2 else array[:, None]
    return to_block(to_vectors(space, array), rows) if is_native(rows) else array


def as_column(value: VectorArray | ArrayLike, name: str, space: VectorSpace, rows: int) -> Block:
    block = as_columns(value, name, space, rows)
    if block.shape[1] != 1:
        raise ValueError(f'{name} must be one vector, but holds {block.shape[1]}.')
    return block


def check_tolerance(name: str, value: object) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise ValueError(f'{name} must be a finite number that is not negative, but is {value!r}.')
    return float(value)


def check_count(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not (isinstance(value, Integral) and least <= int(value) <= most):
        span = f'of at least {least}' if most == math.inf else f'from {least} to {most}'
        raise ValueError(f'{name} must be a whole number {span}, but is {value!r}.')
    return int(value)
