"""The table `[cost]`: weights, targets, limits and the known disturbance."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pymor_fta.io.files import prefix_errors
from pymor_fta.io.matrices.arrays import check_shape
from pymor_fta.io.problem_file.clock import Clock
from pymor_fta.io.problem_file.places import Place, Rectangle, Signal, Vector, Weight
from pymor_fta.io.problem_file.readings import shape_terms
from pymor_fta.io.problem_file.symmetry import semidefinite_weight, symmetrised_weight
from pymor_fta.io.problem_file.values import ShapedTerms, TermReader, check_table, read_pair
from pymor_fta.linalg.matrices import combine
from pymor_fta.linalg.spectra import is_semidefinite
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing.cost_arguments import Tracking
from pymor_fta.models.posing.limits import OutputLimits
from pymor_fta.parameters.expression import Expression

_TARGET_KEYS = ('target_output', 'target_state', 'terminal_weight', 'tracking')
_LIMIT_KEYS = ('control_bounds', 'output_limits', 'rate_limits', 'rate_weight', 'previous_control')

_Value = TypeVar('_Value')


def check_cost_keys(table: object) -> dict[str, Any]:
    """`table`, if its keys and those of its own tables are known, and state something to aim at."""
    with prefix_errors('cost'):
        table = check_table(table, ('control_weight',), (*_TARGET_KEYS, *_LIMIT_KEYS, 'disturbance', 'control_target'))
        if not table.keys() & {'target_output', 'target_state', 'tracking'}:
            raise ValueError('there is nothing to aim at; give target_output, target_state or tracking')
    if 'tracking' in table:
        with prefix_errors('cost.tracking'):
            check_table(table['tracking'], ('target',), ('weight',))
    if 'output_limits' in table:
        with prefix_errors('cost.output_limits'):
            limits = check_table(table['output_limits'], (), ('lower', 'upper', 'operator', 'penalty'))
            if not limits.keys() & {'lower', 'upper'}:
                raise ValueError('it limits nothing; give lower, upper, or both')
    return table


def read_cost(table: dict[str, Any], reader: TermReader, system: LTVModel, clock: Clock) -> dict[str, Any]:
    """The keywords of `OptimalControlModel` that a table with checked keys gives."""
    inputs, outputs, grid = system.dim_input, system.dim_output, system.time_grid

    def read(key: str, read_value: Callable[..., _Value], *arguments: object) -> _Value | None:
        group, _, name = key.rpartition('.')
        if name not in (part := table.get(group, {}) if group else table):
            return None
        with prefix_errors(f'cost.{key}'):
            return read_value(part[name], reader, *arguments)

    controls = Signal(inputs, grid, grid.stages, clock)
    keywords: dict[str, Any] = {
        # No rounding brings a weight that is safely definite to the edge, so there is nothing to repair.
        'control_weight': read('control_weight', partial(_read_weight, repair=False), inputs),
        'terminal_weight': read('terminal_weight', _read_weight, outputs),
        'target_output': read('target_output', _read_sum, Vector(outputs)),
        'target_state': read('target_state', _read_sum, Vector(system.order)),
        'control_bounds': read('control_bounds', _read_limits, controls),
        'rate_limits': read('rate_limits', _read_limits, controls),
        'rate_weight': read('rate_weight', _read_weight, inputs),
        'previous_control': read('previous_control', _read_constant, inputs),
        'control_target': read('control_target', _read_sum, controls),
    }
    if count := system.discrete_system.disturbances:
        keywords['disturbance'] = read('disturbance', _read_sum, Signal(count, grid, grid.held_at, clock, is_held=True))
    elif 'disturbance' in table:
        raise ValueError('cost.disturbance: it has no way into the system; give [system] its matrix F as disturbances')
    if target := read('tracking.target', _read_sum, Signal(outputs, grid, grid.stages, clock)):
        keywords['tracking'] = Tracking(target, read('tracking.weight', _read_weight, outputs) or 1)
    if 'output_limits' in table:
        operator = read('output_limits.operator', _read_sum, Rectangle(None, system.order))
        limited = Signal(operator[0][1].shape[0] if operator else outputs, grid, grid.ends, clock)
        keywords['output_limits'] = OutputLimits(
            read('output_limits.lower', _read_limit, limited),
            read('output_limits.upper', _read_limit, limited),
            operator,
            read('output_limits.penalty', partial(_read_constant, infinite=True), limited.size),
        )
    return {key: value for key, value in keywords.items() if value is not None}


def _read_constant(value: object, reader: TermReader, size: int, infinite: bool = False) -> np.ndarray:
    factors, vectors = zip(*_read_sum(value, reader, Vector(size), infinite), strict=True)
    if varying := [factor.text for factor in factors if isinstance(factor, Expression)]:
        raise ValueError(f'it must be constant, but has the coefficient {varying[0]!r}')
    with np.errstate(all='ignore'):
        return np.dot(factors, vectors)


def _read_sum(value: object, reader: TermReader, place: Place, infinite: bool = False) -> ShapedTerms:
    return shape_terms(reader.terms(value, place if isinstance(place, Signal) else None, infinite=infinite), place)


def _read_weight(value: object, reader: TermReader, size: int, repair: bool = True) -> ShapedTerms:
    terms = reader.terms(value)
    matrices = []
    for term, (_, matrix) in zip(terms, shape_terms(terms, Weight(size)), strict=True):
        with prefix_errors(term.source):
            matrices.append(symmetrised_weight(term, matrix))
    # The terms of a sum may be indefinite. The model checks it once the coefficients are known.
    factors = [1 if isinstance(term.coefficient, Expression) else term.coefficient for term in terms]
    is_single = len(terms) == 1 and factors[0] > 0
    if is_single or (repair and not is_semidefinite(combine(factors, matrices))):
        for position, term in enumerate(terms):
            with prefix_errors(term.source):
                matrices[position] = semidefinite_weight(matrices[position], repair=repair, refuse=is_single)
    return [(term.coefficient, matrix) for term, matrix in zip(terms, matrices, strict=True)]


def _read_limits(value: object, reader: TermReader, signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = (_read_limit(side, reader, signal) for side in read_pair(value, '[lower, upper]'))
    return lower, upper


def _read_limit(value: object, reader: TermReader, signal: Signal) -> np.ndarray:
    """One side of a pair of limits, of shape (size, K)."""
    check_shape(signal.shape, dense=True)
    limit = np.zeros(signal.shape)
    for coefficient, data in _read_sum(value, reader, signal, infinite=True):
        if isinstance(coefficient, Expression) and coefficient.parameters.keys() != {'t'}:
            raise ValueError(f'a limit may depend on t, but not on parameters as {coefficient.text!r} does')
        factor = coefficient.tabulate(None, signal.times) if isinstance(coefficient, Expression) else coefficient
        with np.errstate(all='ignore'):
            limit += factor * data.reshape(signal.size, -1)
    return limit
