"""The arguments of `LTVModel` for the structure M q'' + D q' + K q = B u + f, y = Cp q + Cv q'."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.operators.block import BlockColumnOperator, BlockDiagonalOperator, BlockRowOperator
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.linalg.actions import matrix_operator, real_matrix
from pymor_fta.linalg.matrices import combine, dense, has_entries, is_zero, without_rows
from pymor_fta.linalg.vectors import is_native
from pymor_fta.models.posing import arguments
from pymor_fta.models.posing.energy_form import energy_form_of_matrices, energy_form_of_operators
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.boundary_rows import check_cleared_alike, clamped_rows
from pymor_fta.operators.copies import MatrixHook
from pymor_fta.operators.dirichlet import clear_rows
from pymor_fta.operators.expansion import expand, sum_of_terms
from pymor_fta.operators.solvers import SchurSolver
from pymor_fta.operators.splitting import constrained_rows, dimension_of, to_affine
from pymor_fta.types import Array, OperatorLike

_DISPLACEMENT, _VELOCITY = 0, 1


def first_order_arguments(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `LTVModel` for those of `LTVModel.from_second_order`."""
    options, time_grid = dict(keywords), keywords['time_grid']
    parts = {name: options.pop(name) for name in ('M', 'D', 'K', 'B', 'Cp', 'Cv')}
    if clash := sorted(options.keys() & {'A', 'C', 'E'}):
        raise ValueError(f'{clash[0]} belongs to a first-order system. A structure has M, D, K, B, Cp and Cv.')
    hook, declared = options.get('to_matrix'), arguments.as_parameters(options.get('parameters'))
    arguments.check_options(time_grid, options.get('solver'), hook)
    given = _operators(parts, declared)
    # A parameter stays one even if its term turns out to be zero.
    parameters = arguments.collect_parameters(declared, given)
    space = given['M'].source
    size, constrained = dimension_of(space), constrained_rows(space)
    split = _split(given, hook, size)
    flat = not is_native(size) and all(has_entries(term) for name in 'MDK' for term in split[name].terms)
    states = _FlatStates(space, constrained) if flat else _BlockStates(space)

    start = _state_vector(options.get('initial_data'), 'initial_data', _DISPLACEMENT, states, declared)
    load = _state_vector(options.get('forcing'), 'forcing', _VELOCITY, states, declared)
    parameters = arguments.collect_parameters(parameters, {'initial_data': start, 'forcing': load})
    if (loads := options.get('disturbances')) is not None:
        loads = states.column(arguments.as_operator(loads, 'disturbances', space, None, declared), _VELOCITY)
    if flat:
        mass, damping, stiffness = (
            clear_rows(split[name], constrained) if len(constrained) else split[name] for name in 'MDK'
        )
        if finds_rows := isinstance(options.get('dirichlet_rows', 'auto'), str):
            check_cleared_alike(mass, stiffness)
        data = to_affine(load, 'forcing', hook), to_affine(start, 'initial_data', hook)
        clamped = np.union1d(constrained, clamped_rows(mass, damping, stiffness, split['B'], *data))
        E, A = energy_form_of_matrices(mass, damping, stiffness, clamped, float(time_grid.widths.sum()))
        load, loads = _without_reactions(load, clamped), loads and _without_reactions(loads, clamped)
        if finds_rows:
            options['dirichlet_rows'] = np.concatenate([clamped, size + clamped]).astype(int).tolist()
    else:
        E, A = energy_form_of_operators(given['M'], given['D'], given['K'])
        options['solver'] = SchurSolver(options.get('solver'))
    return options | {
        'A': A,
        'B': states.column(given['B'], _VELOCITY),
        'C': states.row(given['Cp'], given['Cv']),
        'E': E,
        'initial_data': start,
        'forcing': _with_weighted_drift(load, E, states, hook),
        'disturbances': loads,
        'parameters': parameters,
    }


def _operators(values: Mapping[str, OperatorLike | None], declared: Mapping[str, int]) -> dict[str, Operator]:
    """The six arguments as checked Operators, with zeros for those that are absent."""
    for name in 'MKB':
        if values[name] is None:
            raise ValueError(f'{name} must be a matrix, a list of terms or an Operator, but is None.')
    present = {name: value for name, value in values.items() if name in 'MKB' or not _is_absent(value)}
    if not present.keys() & {'Cp', 'Cv'}:
        raise ValueError('The structure has no output. Give Cp, Cv or both.')
    space = arguments.state_space({name: present.get(name) for name in 'MKDB'}, declared)
    sides = {'B': (space, None), 'Cp': (None, space), 'Cv': (None, space)}
    found = {
        name: arguments.as_operator(value, name, *sides.get(name, (space, space)), declared, name not in 'DB')
        for name, value in present.items()
    }
    for name, operator in found.items():
        if not (operator.range.dim and operator.source.dim):
            raise ValueError(f'{name} is empty, but the structure needs an unknown, an input and an output.')
    first, *others = (found[name].range for name in ('Cp', 'Cv') if name in found)
    if others and others[0] != first:
        raise ValueError(f'Cp and Cv must have the same outputs, but map to {first} and to {others[0]}.')
    no_output = ZeroOperator(first, space)
    return {'D': ZeroOperator(space, space), 'Cp': no_output, 'Cv': no_output} | found


def _is_absent(value: object) -> bool:
    return value is None or (isinstance(value, Real) and float(value) == 0)


def _split(operators: Mapping[str, Operator], hook: MatrixHook | None, size: int) -> dict[str, Affine]:
    """Splitting checks the entries, and does so here under the user's names."""
    sides = {'B': (size, None), 'Cp': (None, size), 'Cv': (None, size)}
    return {name: to_affine(part, name, hook, *sides.get(name, (size, size))) for name, part in operators.items()}


class _BlockStates:
    """States as pairs of vectors of the back end."""

    def __init__(self, half: VectorSpace) -> None:
        self.half, self.space = half, BlockVectorSpace([half, half])

    def column(self, operator: Operator, position: int) -> Operator:
        zero = ZeroOperator(operator.range, operator.source)
        return BlockColumnOperator([zero, operator] if position else [operator, zero])

    def row(self, displacement: Operator, velocity: Operator) -> Operator:
        return BlockRowOperator([displacement, velocity])

    def keeping(self, position: int) -> Operator:
        blocks = [ZeroOperator(self.half, self.half)] * 2
        blocks[position] = IdentityOperator(self.half)
        return BlockDiagonalOperator(blocks)


class _FlatStates:
    """States as NumPy vectors of size 2n. Nothing enters the rows that the back end holds at zero."""

    def __init__(self, half: VectorSpace, constrained: Array) -> None:
        self.half, self.space = half, NumpyVectorSpace(2 * half.dim)
        self._readers = [sp.eye_array(half.dim, 2 * half.dim, k=start, format='csr') for start in (0, half.dim)]
        self._writers = [sp.csr_array(without_rows(reader, constrained).T) for reader in self._readers]

    def column(self, operator: Operator, position: int) -> Operator:
        writer = matrix_operator(self._writers[position], self.space, self.half)
        return sum_of_terms(
            [(factors, _product(writer, part)) for factors, part in expand(operator)], writer @ operator
        )

    def row(self, displacement: Operator, velocity: Operator) -> Operator:
        terms = [
            (factors, _product(part, matrix_operator(reader, self.half, self.space)))
            for operator, reader in zip((displacement, velocity), self._readers, strict=True)
            for factors, part in expand(operator)
        ]
        if type(displacement) is type(velocity) is NumpyMatrixOperator:
            return NumpyMatrixOperator(combine([1, 1], [part.matrix for _, part in terms]))
        return sum_of_terms(terms, ZeroOperator(displacement.range, self.space))

    def keeping(self, position: int) -> Operator:
        return NumpyMatrixOperator(self._writers[position] @ self._readers[position])


_States = _BlockStates | _FlatStates


def _product(left: Operator, right: Operator) -> Operator:
    """One factor only moves entries, so the product of two matrices is exact."""
    if type(left) is type(right) is NumpyMatrixOperator:
        return NumpyMatrixOperator(real_matrix(left.matrix, 'a matrix') @ real_matrix(right.matrix, 'a matrix'))
    return left @ right


def _state_vector(
    value: OperatorLike | None, name: str, position: int, states: _States, declared: Mapping[str, int]
) -> Operator:
    """A vector of size 2n. A term of size n, or a number, goes to the half with the given `position`."""
    if value is None:
        return ZeroOperator(states.space, arguments.SCALARS)
    size, timeless, terms = states.half.dim, name == 'initial_data', []
    for coefficient, part in arguments.terms_of(value, name, declared):
        if isinstance(part, Operator | VectorArray):
            rows = part.range.dim if isinstance(part, Operator) else part.dim
        else:
            rows = dense(part).size if part.ndim else size
        if rows not in (size, 2 * size):
            raise ValueError(f'{name} must be a vector of {size} or {2 * size} entries, but has {rows}.')
        if rows == size:
            part = states.column(arguments.as_vector([(1, part)], name, states.half, declared), position)
        elif isinstance(part, VectorArray) and isinstance(states, _FlatStates) and part not in states.space:
            part = part.to_numpy()
        terms.append((coefficient, part))
    return arguments.as_vector(terms, name, states.space, declared, timeless)


def _without_reactions(load: Operator, clamped: Array) -> Operator:
    """The load of a clamped degree of freedom only balances its spring, and goes with it."""
    if not len(clamped):
        return load
    size = load.range.dim
    mask = NumpyMatrixOperator(without_rows(sp.eye_array(size, format='csr'), size // 2 + clamped))
    return sum_of_terms([(factors, _product(mask, part)) for factors, part in expand(load)], load)


def _with_weighted_drift(load: Operator, E: Operator, states: _States, hook: MatrixHook | None) -> Operator:
    """The first half g of a forcing means q' = v + g, and E weights that equation."""
    drift = states.keeping(_DISPLACEMENT) @ load
    if all(map(is_zero, to_affine(drift, 'forcing', hook, dimension_of(states.space)).terms)):
        return load
    return E @ drift + states.keeping(_VELOCITY) @ load
