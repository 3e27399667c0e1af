"""Whether the parts of a stored model fit together, so that a faulty file fails when loaded and not when solved."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import NamedTuple, cast

import numpy as np
from pymor.parameters.functionals import ParameterFunctional

from pymor_fta.certificates.constants.stability import FRAMES, KINDS, Enclosure, OutputGain, Stability
from pymor_fta.certificates.reduced.adjoint_estimators import GramianEstimator
from pymor_fta.certificates.reduced.gap_estimator import AdjointFit, GapEstimator
from pymor_fta.certificates.reduced.input_terms import CompressedInputs, SparseInputs
from pymor_fta.certificates.reduced.residuals import Defect, Residual
from pymor_fta.certificates.reduced.state_estimator import StateEstimator
from pymor_fta.io.files import prefix_errors
from pymor_fta.io.matrices.arrays import Matrix
from pymor_fta.models.adjoint_basis import TwoStageModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.operators.affine import Affine
from pymor_fta.stepping.compressed_inputs import InputCompression


class _Sizes(NamedTuple):
    primal: int
    adjoint: int
    final: int
    inputs: int
    outputs: int
    tracked: int | None
    galerkin: bool
    algebraic: bool
    compressed: bool
    """Whether the `inputs` are coordinates in a basis."""
    forcing: int


def check_fit(name: str, part: Affine | Matrix | None, *expected: int | None) -> None:
    """Raise unless `part` is None or has the `expected` shape, in which None is any size."""
    if part is None:
        return
    shape = tuple(found if size is None else size for found, size in zip(part.shape, expected, strict=True))
    if part.shape != shape:
        raise ValueError(f'{name} has the shape {part.shape}, but the rest of the model needs {shape}')


def check_compression(compression: InputCompression | None, system: LTVModel) -> None:
    if compression is None:
        return
    with prefix_errors('input_compression'):
        inputs, size = system.dim_input, compression.basis.shape[1]
        shapes = {'basis': (inputs, size), 'weight': (inputs, inputs), 'gram': (size, size), 'B': (system.order, size)}
        for name, shape in (shapes | {'spread': (size,)}).items():
            check_fit(name, getattr(compression, name), *shape)
        if not ((compression.weight.diagonal() > 0).all() and len(compression.gram.terms) == 1):
            raise ValueError('it needs a weight with a positive diagonal, and a gram of one term')


def check_model(rom: ReducedControlModel) -> None:
    """Check what the constructors of the models take on trust."""
    system = rom.system
    dual = getattr(system, 'adjoint_system', None) or system
    tracked = None if rom.discrete_cost.tracking is None else rom.discrete_cost.tracking.operator.shape[0]
    orders = system.order, dual.order, rom.solution_space.dim
    inputs = system.dim_input if rom.input_compression is None else rom.input_compression.basis.shape[1]
    kind = dual is system, system.discrete_system.algebraic, rom.input_compression is not None
    sizes = _Sizes(*orders, inputs, system.dim_output, tracked, *kind, system.discrete_system.forcing.shape[1])
    if (sparse := getattr(getattr(rom.error_estimator, 'inputs', None), 'sparse', None)) is not None:
        _check_sparse_inputs(sparse, system.dim_input)
    check_fit('output_basis', rom.output_basis, None, sizes.outputs)
    bases = rom.stored_bases or {}
    for name, basis in bases.items():
        check_fit(f'the basis {name}', basis, max(map(len, bases.values())), rom.basis_spaces()[name].dim)
    parts: list[object] = [rom.error_estimator, rom.input_compression]
    if isinstance(rom, TwoStageModel):
        grids = system.time_grid, dual.time_grid
        if not (np.array_equal(grids[0].points, grids[1].points) and grids[0].theta == grids[1].theta):
            raise ValueError('the adjoint_system has another time_grid than the system')
        if dual.parameters != system.parameters or getattr(dual, 'adjoint_system', None) is not None:
            raise ValueError('the adjoint_system must have the parameters of the system, and no adjoint_system')
        check_fit('B of the adjoint_system', dual.discrete_system.B, None, sizes.inputs)
        check_fit('C of the adjoint_system', dual.discrete_system.C, sizes.outputs, None)
        check_fit('forcing of the adjoint_system', dual.discrete_system.forcing, None, 1)
        check_fit('final_data', rom.final_data, sizes.adjoint, None)
        _check_defect('optimality_defect', cast(Defect, rom.fit), sizes.outputs, sizes.final)
        parts += [rom.final_data, rom.fit]
    with prefix_errors('certificate'):
        _check_certificate(rom.error_estimator, sizes)
        if system.time_grid.exact and rom.error_estimator.lacks('jumps'):
            raise ValueError('it lacks the jumps that exact steps need')
        if isinstance(rom.error_estimator, GapEstimator) and rom.error_estimator.outputs is not None:
            _check_output_factors(rom.error_estimator, rom)
    parts.append(rom.full_states and rom.full_states.mass)
    _check_parts(tuple(parts), {**rom.parameters, 't': 1})


def _check_certificate(estimator: object, sizes: _Sizes) -> None:
    if isinstance(estimator, GapEstimator | StateEstimator):
        sources = (sizes.tracked or 0) + sizes.outputs * sizes.algebraic
        _check_residual('primal_residual', estimator.primal, sizes.primal, sizes.inputs, sizes.forcing)
        _check_residual('adjoint_residual', estimator.adjoint, sizes.adjoint, sources, 1)
        _check_defect('initial_defect', estimator.initial, 1, sizes.primal)
        if not estimator.allowance >= 0:
            raise ValueError('round_off is negative')
    if isinstance(estimator, GapEstimator | GramianEstimator) and estimator.fit is not None:
        _check_defect('adjoint_fit', estimator.fit.defect, sizes.outputs, sizes.final)
    if isinstance(estimator, GapEstimator):
        _check_gap_certificate(estimator, sizes)
    if isinstance(estimator, StateEstimator):
        check_fit('transition_bound', estimator.given_transition, 1, 1)
    if isinstance(estimator, GramianEstimator):
        check_fit('inputs', estimator.inputs, None, sizes.inputs)
        check_fit('final_data', estimator.final_data, sizes.adjoint, sizes.final)
        _check_defect('terminal_defect', estimator.terminal, sizes.final, sizes.adjoint)
        _check_certificate(estimator.others, sizes)
        _check_certificate(estimator.states, sizes)


def _check_gap_certificate(estimator: GapEstimator, sizes: _Sizes) -> None:
    stability, inputs = estimator.stability, estimator.inputs
    _check_defect('terminal_defect', estimator.terminal, sizes.outputs, sizes.adjoint)
    without_mass = {estimator.terminal is None, estimator.fit is None, stability.mass_defect is not None}
    kind = estimator.galerkin, estimator.tracking_gain is None, isinstance(inputs, CompressedInputs)
    if kind != (sizes.galerkin, sizes.tracked is None, sizes.compressed) or without_mass != {sizes.algebraic}:
        raise ValueError('it belongs to another kind of model')
    if (jumps := estimator.jumps) is not None:
        tracks = {jumps.tracking is None, jumps.tracking_gain is None, sizes.tracked is None}
        if estimator.terminal is None or len(tracks) > 1:
            raise ValueError('its jumps belong to another kind of model')
        check_fit('the boundary of its jumps', jumps.boundary, None, sizes.primal)
        check_fit('the tracking of its jumps', jumps.tracking, estimator.terminal.data.shape[0], sizes.tracked)
    factors = [(residual.parts, residual.E) for residual in (estimator.primal, estimator.adjoint)]
    if isinstance(inputs, CompressedInputs):
        check_fit('gains of the inputs', inputs.gains, 1, 1)
        check_fit('leaks of the inputs', inputs.leaks, 1, sizes.adjoint)
    else:
        check_fit('inputs', inputs.B, None, sizes.inputs)
        factors.append((inputs.parts, inputs.B))
    count = 0 if stability.parts is None else len(stability.parts)
    for parts, factor in factors:
        if parts is not None:
            check_fit('the index of the parts', parts.index, factor.shape[0])
            if not (np.isin(parts.index, range(count)).all() and parts.tail >= 0):
                raise ValueError('a row belongs to no part of the split norm, or its tail is negative')


def _check_output_factors(estimator: GapEstimator, rom: ReducedControlModel) -> None:
    """Each operator that is not compressed has its factor, and no other has one."""
    factors, cost, C = estimator.outputs, rom.discrete_cost, rom.system.discrete_system.C
    assert factors is not None
    tracked, limited = (
        None if part is None or part.operator is C else part.operator for part in (cost.tracking, cost.output_limits)
    )
    needs = {
        'outputs': C if rom.output_basis is None else None,
        'tracked': None if rom.compressed_tracking else tracked,
        'limited': None if cost.region else limited,
    }
    if cost.region:
        if factors.region is None or limited is None or any((term < 0).any() for term in factors.region.dense_terms):
            raise ValueError('the norms of its region are missing or negative')
        check_fit('the norms of its region', factors.region, limited.shape[0], 1)
    for name, operator in needs.items():
        if (factor := getattr(factors, name)) is not None:
            count = None if operator is None else operator.shape[0]
            check_fit(f'the source of the {name}', factor.source, estimator.adjoint.E.shape[0], count)
            check_fit(f'the dual of the {name}', factor.dual, None, count)
        elif operator is not None:
            raise ValueError(f'the factor of the {name} is missing')
    if cost.output_limits is not None and limited is None and factors.outputs is None:
        raise ValueError('compressed outputs cannot have limits')
    for name in ('limited', 'tracked'):
        factor, at_ends = getattr(factors, name), getattr(factors, f'{name}_terminal')
        if (at_ends is None and factor and estimator.jumps) or (at_ends and not (factor and estimator.terminal)):
            raise ValueError(f'the {name}_terminal of its outputs belongs to another kind of model')
        if at_ends is not None and estimator.terminal is not None:
            shape = estimator.terminal.data.shape[0], factor.source.shape[1]
            check_fit(f'the {name}_terminal of its outputs', at_ends, *shape)
    defects = {'terminal': estimator.terminal, 'fit': None if estimator.fit is None else estimator.fit.defect}
    for name, defect in defects.items():
        if (getattr(factors, name) is None) != (defect is None or factors.outputs is None):
            raise ValueError(f'the {name} of its outputs belongs to another kind of model')
        if defect is not None:
            check_fit(f'the {name} of its outputs', getattr(factors, name), *defect.data.shape)


def _check_sparse_inputs(sparse: SparseInputs, inputs: int) -> None:
    check_fit('the sparse B', sparse.B, None, inputs)
    check_fit('the energy', sparse.energy, sparse.B.shape[0], sparse.B.shape[0])
    if not (sparse.energy.diagonal() > 0).all():
        raise ValueError('the energy needs a positive diagonal')


def _check_residual(name: str, residual: Residual, order: int, inputs: int, forcing: int) -> None:
    for part, columns in (('E', order), ('A', order), ('B', inputs), ('forcing', forcing)):
        check_fit(f'{part} of {name}', getattr(residual, part), residual.E.shape[0], columns)


def _check_defect(name: str, defect: Defect | None, values: int, coefficients: int) -> None:
    if defect is not None:
        check_fit(f'the data of {name}', defect.data, None, values)
        check_fit(f'the basis of {name}', defect.basis, defect.data.shape[0], coefficients)


def _check_parts(root: object, parameters: Mapping[str, int]) -> None:
    """The checks that need no sizes of the model."""
    for part in _walk(root):
        match part:
            case ParameterFunctional() if not part.parameters.items() <= parameters.items():
                raise ValueError(f'a coefficient takes the parameters {dict(part.parameters)}, which the model lacks')
            case OutputGain():
                check_fit('the table of a gain', part.table, len(part.operator), len(part.weight))
            case AdjointFit() | StateEstimator() if part.ratio is not None and part.ratio < 0:
                raise ValueError('norm_ratio is negative')
            case Stability():
                _check_stability(part)


def _check_stability(stability: Stability) -> None:
    if stability.kind not in KINDS:
        raise ValueError(f'the kind of stability {stability.kind[:60]!r} is unknown')
    given = stability.inequality == 'given'
    if (stability.given is None) == given or (stability.stiffness is None) != given:
        raise ValueError(
            f'a stability of the kind {stability.kind!r} has only a {"coercivity" if given else "stiffness"}'
        )
    check_fit('coercivity', stability.given, 1, 1)
    _check_enclosure('mass', stability.mass, any(stability.mass.coefficients))
    if stability.stiffness is not None:
        _check_enclosure('stiffness', stability.stiffness, True)
        if stability.inequality == 'shifted' and not stability.stiffness.coefficients:
            raise ValueError('the stiffness lacks the term of its shift')
    if stability.frame not in FRAMES or (stability.mass_defect or 0) < 0:
        raise ValueError(f'the frame {stability.frame[:60]!r} is unknown, or mass_defect is negative')
    if stability.parts is not None and stability.stiffness and stability.stiffness.corners:
        raise ValueError('a split norm has no corners')
    terms = () if stability.stiffness is None else np.flatnonzero(stability.stiffness.reference)
    if stability.parts is not None and not (len(stability.parts) and np.isin(stability.parts, terms).all()):
        raise ValueError('a part of the split norm is no term of the energy norm')


def _check_enclosure(name: str, enclosure: Enclosure, needs_bounds: bool) -> None:
    for part in ('reference', 'lower', 'upper') if needs_bounds else ('reference',):
        check_fit(f'{part} of the {name}', getattr(enclosure, part), len(enclosure.coefficients))
    if (corners := enclosure.corners) is not None:
        for part in ('low', 'high'):
            check_fit(f'{part} of the {name}', getattr(corners, part), len(enclosure.coefficients))
        check_fit(f'the corners of the {name}', corners.least, 2 ** int((corners.low < corners.high).sum()))


def _walk(part: object) -> Iterator[object]:
    yield part
    children = [getattr(part, field.name) for field in fields(part)] if is_dataclass(part) else ()
    for child in part if isinstance(part, tuple) else children:
        yield from _walk(child)
