"""The records of the stored format that are not just a list of attributes: how to take them apart and build them.

A record that no class of the models stands for is a `SimpleNamespace` of the fields that the schema lists.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.operators.constructions import LincombOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.functionals import (
    ConstantParameterFunctional,
    LincombParameterFunctional,
    ProjectionParameterFunctional,
)
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.certificates.prepared.states import FullStates
from pymor_fta.certificates.reduced.estimator import ControlEstimator
from pymor_fta.certificates.reduced.residuals import Defect
from pymor_fta.io.matrices.arrays import from_triplets
from pymor_fta.io.rom.consistency import check_compression, check_fit, check_model
from pymor_fta.linalg.matrices import dense, has_entries
from pymor_fta.models.adjoint_basis import TwoStageModel
from pymor_fta.models.posing.cost_arguments import KeptWeight, Tracking
from pymor_fta.models.posing.limits import OutputLimits
from pymor_fta.models.posing.system_arguments import forcing_arguments, initial_operator
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.reduced_ltv import AdjointMaps, ReducedLTVModel
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.splitting import to_operator
from pymor_fta.parameters.coefficients import Coefficient, Samples, as_functional, split_constant
from pymor_fta.types import Array, Matrix


def stored_basis(name: str) -> Callable[[ReducedControlModel], Array | None]:
    return lambda rom: None if rom.stored_bases is None else rom.stored_bases[name]


def final_target(rom: ReducedControlModel) -> Affine | None:
    return rom.discrete_cost.final.target if rom.discrete_cost.penalises_final else None


def tracking(rom: ReducedControlModel) -> SimpleNamespace | None:
    """Without its operator if that is the system's C."""
    if (cost := rom.discrete_cost.tracking) is None or rom.tracking is None:
        return None
    operator = None if rom.tracking.operator is None else cost.operator
    compressed = rom.compressed_tracking
    return SimpleNamespace(operator=operator, target=cost.target, weight=cost.weight, compressed=compressed)


def output_limits(rom: ReducedControlModel) -> SimpleNamespace | None:
    """Without their operator if that is the system's C."""
    if (given := rom.output_limits) is None or (split := rom.discrete_cost.output_limits) is None:
        return None
    operator = None if given.operator is None else split.operator
    return SimpleNamespace(limits=(given.lower, given.upper), operator=operator, penalty=given.penalty)


def full_states(rom: ReducedControlModel) -> SimpleNamespace | None:
    """`FullStates` without the basis, which has its own field."""
    full = rom.full_states
    if rom.stored_bases is None or full is None or not all(map(has_entries, full.mass.terms)):
        return None
    return SimpleNamespace(fixed=full.fixed, mass=full.mass, root=full.root)


def terms_with_entries(affine: Affine) -> list[Matrix]:
    if not affine.separable:
        raise ValueError(
            f'{affine.name} is not parameter-separable. Write it as a list of terms (coefficient, matrix).'
        )
    return [sp.coo_array(term) if sp.issparse(term) else dense(term) for term in affine.terms]


def envelopes(affine: Affine) -> list[Array]:
    """One for each term, or none. A sparse term is the user's own, and was not computed."""
    if all(envelope is None for envelope in affine.envelopes) or any(map(sp.issparse, affine.terms)):
        return []
    return [dense(envelope) for envelope in affine.magnitudes]


def summands(total: LincombParameterFunctional) -> list[tuple[float, Coefficient]]:
    pairs = zip(total.coefficients, map(split_constant, total.functionals), strict=True)
    return [(split_constant(weight)[0] * scale, factors) for weight, (scale, factors) in pairs]


def weighted_sum(weights: tuple[float, ...], summands: tuple[Coefficient, ...]) -> LincombParameterFunctional:
    if not 0 < len(weights) == len(summands):
        raise ValueError(f'a sum has {len(weights)} weights for {len(summands)} summands')
    functionals = [as_functional(factors) if factors else ConstantParameterFunctional(1.0) for factors in summands]
    return LincombParameterFunctional(functionals, weights)


def samples(times: Array, values: Array) -> Samples:
    if not 0 < len(times) == len(values) or (np.diff(times) < 0).any():
        raise ValueError('samples need increasing times, and one value for each')
    return Samples(times, values)


def sparse_matrix(rows: int, columns: int, row_indices: Array, column_indices: Array, values: Array) -> Matrix:
    return sp.csr_array(from_triplets(values, row_indices, column_indices, (rows, columns)))


def affine(label: str, rows: int, columns: int, coefficients: tuple, terms: tuple, envelopes: tuple) -> Affine:
    if len(coefficients) != len(terms):
        raise ValueError(f'there are {len(coefficients)} coefficients for {len(terms)} terms')
    for term in terms:
        check_fit('a term', term, rows, columns)
    if len(envelopes) not in (0, len(terms)):
        raise ValueError(f'there are {len(envelopes)} envelopes for {len(terms)} terms')
    for envelope in envelopes:
        check_fit('an envelope', envelope, 1 if len(envelopes[0]) == 1 else rows, columns)
        if (envelope < 0).any():
            raise ValueError('an envelope has a negative entry')
    return Affine(label, (rows, columns), coefficients, terms, envelopes)


def time_grid(points: Array, theta: float | None, chosen: bool, period: float | None) -> TimeGrid:
    return TimeGrid(points).settled('exact' if theta is None else theta, chosen, period)


def system(
    parameters: dict[str, int],
    time_grid: TimeGrid,
    lifts: int,
    adjoint_system: ReducedLTVModel | None,
    adjoint_maps: AdjointMaps | None,
    algebraic: bool,
    product: Affine,
    initial_data: Affine,
    initial_mass: Affine | None,
    **others: Affine,
) -> ReducedLTVModel:
    order = product.shape[0]
    affines = {**others, 'product': product, 'initial_data': initial_data, 'initial_mass': initial_mass}
    # Dense terms prove that the file is as large as the order that it declares.
    if not product.terms or any(sp.issparse(t) for part in affines.values() if part for t in part.terms):
        raise ValueError('a reduced system needs a product, and dense terms')
    if lifts > order:
        raise ValueError(f'there are {lifts} lifts among {order} states')
    shapes = {'B': (order, None), 'C': (None, order), 'forcing': (order, None), 'initial_data': (order, 1)}
    for name, part in affines.items():
        check_fit(name, part, *shapes.get(name, (order, order)))
    for name, part in vars(adjoint_maps).items() if adjoint_maps else ():
        check_fit(name, part, order, order)
    operators = _operators(**affines)
    del operators['initial_mass']
    if not others['forcing'].shape[1]:
        raise ValueError('the forcing has no column')
    operators |= forcing_arguments(others['forcing'])
    return ReducedLTVModel(
        **operators | {'initial_data': initial_operator(initial_data, initial_mass)},
        time_grid=time_grid,
        parameters=parameters,
        dirichlet_rows=range(lifts),
        adjoint_system=adjoint_system,
        adjoint_maps=adjoint_maps,
        algebraic=algebraic,
    )


def galerkin_model(
    tracking: SimpleNamespace | None,
    lower_bounds: Array | None,
    upper_bounds: Array | None,
    basis: Array | None,
    output_limits: SimpleNamespace | None,
    rate_weight: Affine | None,
    full_states: SimpleNamespace | None,
    disturbance: Affine | None,
    control_target: Affine | None,
    **fields: Any,
) -> ReducedControlModel:
    reduced = fields['system']
    if reduced.adjoint_system is not None:
        raise ValueError('a Galerkin model has no adjoint_system')
    if (lower_bounds is None) != (upper_bounds is None):
        raise ValueError('lower_bounds and upper_bounds must come together')
    # The tables of all limits must be whole, so that a small file cannot stand for large ones.
    check_fit('lower_bounds', lower_bounds, reduced.dim_input, reduced.time_grid.steps)
    check_fit('upper_bounds', upper_bounds, reduced.dim_input, reduced.time_grid.steps)
    for table in fields['rate_limits'] or ():
        check_fit('rate_limits', table, reduced.dim_input, reduced.time_grid.steps)
    check_compression(fields['input_compression'], reduced)
    return _model(
        ReducedControlModel,
        {'RB': basis},
        tracking=tracking
        and Tracking(**_operators(target=tracking.target, weight=tracking.weight, operator=tracking.operator)),
        control_bounds=None if lower_bounds is None else (lower_bounds, upper_bounds),
        output_limits=output_limits and _built_output_limits(output_limits, reduced),
        compressed_tracking=tracking is not None and tracking.compressed,
        full_states=full_states and _built_full_states(full_states, basis, len(reduced.dirichlet_rows)),
        **_operators(rate_weight=rate_weight, disturbance=disturbance, control_target=control_target),
        **fields,
    )


def _built_output_limits(stored: SimpleNamespace, system: ReducedLTVModel) -> OutputLimits:
    count = system.dim_output if stored.operator is None else stored.operator.shape[0]
    for table in stored.limits:
        check_fit('output_limits', table, count, system.time_grid.steps)
    lower, upper = stored.limits
    return OutputLimits(lower, upper, penalty=stored.penalty, **_operators(operator=stored.operator))


def _built_full_states(stored: SimpleNamespace, basis: Array | None, lifts: int) -> FullStates:
    if basis is None:
        raise ValueError('full_states need a basis')
    fixed, size = stored.fixed, len(basis)
    if len(fixed) and not ((np.diff(fixed) > 0).all() and fixed[0] >= 0 and fixed[-1] < size):
        raise ValueError('the dirichlet_rows must increase, and be rows of the basis')
    free = size - len(fixed)
    check_fit('the root of the full_states', stored.root, None, free)
    check_fit('the mass of the full_states', stored.mass, *[free if stored.root is None else len(stored.root)] * 2)
    return FullStates(NumpyVectorSpace(size), basis[:, :lifts], basis[:, lifts:], fixed, stored.mass, stored.root)


def two_stage_model(
    optimality_defect: Defect,
    final_basis: Array | None,
    primal_basis: Array | None,
    adjoint_basis: Array | None,
    **fields: Any,
) -> ReducedControlModel:
    if fields['system'].adjoint_system is None or fields['target_output'] is None:
        raise ValueError('a two-stage model needs an adjoint_system and a target_output')
    bases = {'fta': final_basis, 'primal': primal_basis, 'adjoint': adjoint_basis}
    return _model(TwoStageModel, bases, fit=optimality_defect, **fields)


def _model(
    kind: type[ReducedControlModel],
    bases: dict[str, Array | None],
    parameters: dict[str, int],
    system: ReducedLTVModel,
    control_weight: Affine,
    terminal_weight: Affine,
    target_output: Affine | None,
    certificate: ControlEstimator,
    **arguments: Any,
) -> ReducedControlModel:
    present = {name: basis for name, basis in bases.items() if basis is not None}
    if len(present) not in (0, len(bases)):
        raise ValueError('only some of the bases are stored')
    if sum(term.size for term in control_weight.terms) < system.dim_input:
        raise ValueError(f'control_weight has too few entries for {system.dim_input} inputs')
    cost = _operators(control_weight=control_weight, terminal_weight=terminal_weight, target_output=target_output)
    for name in parameters.keys() - system.parameters.keys():
        # A control weight that was exchanged after the reduction may declare a parameter without using it.
        weight, unused = cost['control_weight'], ProjectionParameterFunctional(name, parameters[name], 0)
        cost['control_weight'] = LincombOperator([weight, ZeroOperator(weight.range, weight.source)], [1.0, unused])
    cost['terminal_weight'] = KeptWeight(cost['terminal_weight'])
    rom = kind(system, error_estimator=certificate, stored_bases=present or None, **cost, **arguments)
    if dict(rom.parameters) != parameters:
        raise ValueError(f'the model declares the parameters {parameters}, but uses {dict(rom.parameters)}')
    check_model(rom)
    rom.disable_logging()
    return rom


def _operators(**affines: Affine | None) -> dict[str, Operator]:
    """A part that is None stays None."""
    return {name: None if part is None else _operator(name, part) for name, part in affines.items()}


def _operator(name: str, affine: Affine) -> Operator:
    for envelope in affine.envelopes:
        check_fit(f'an envelope of {name}', envelope, *affine.shape)
    return to_operator(affine)
