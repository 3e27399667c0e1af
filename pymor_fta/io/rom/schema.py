"""The records of the stored format. Loading builds these types and no others.

The names of records and fields belong to the format and never change within a version. Only the column that says
where Python keeps a value follows the code. A change of the format raises `archive.VERSION`, and adds a step to the
migration beside it. What each field means is written in docs/rom_format.md, whose tables are generated from here.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pymor.parameters.functionals import LincombParameterFunctional

from pymor_fta.certificates.constants.stability import Corners, Enclosure, OutputGain, Stability
from pymor_fta.certificates.reduced.adjoint_estimators import GramianEstimator
from pymor_fta.certificates.reduced.estimator import NoEstimator
from pymor_fta.certificates.reduced.flow_residuals import JumpFactors
from pymor_fta.certificates.reduced.gap_estimator import AdjointFit, GapEstimator
from pymor_fta.certificates.reduced.input_terms import CompressedInputs, InputFactor, SparseInputs
from pymor_fta.certificates.reduced.residuals import Defect, Residual, RowParts
from pymor_fta.certificates.reduced.state_estimator import StateEstimator
from pymor_fta.certificates.reduced.sweep_factors import OutputFactor, OutputFactors
from pymor_fta.io.rom import parts
from pymor_fta.models.adjoint_basis import TwoStageModel
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.reduced_ltv import AdjointMaps, ReducedLTVModel
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.operators.affine import Affine
from pymor_fta.parameters.coefficients import Samples
from pymor_fta.parameters.expression import Expression
from pymor_fta.parameters.names import as_declared
from pymor_fta.stepping.compressed_inputs import InputCompression

_Source = str | Callable[..., object]


class Record(NamedTuple):
    """Each field has its kind in the format, and the attribute or function that gets it from a `python` object.

    `build` takes the fields by their names in the format. Without it, `python` takes them by their attributes.
    """

    python: type
    fields: dict[str, tuple[str, _Source]]
    build: Callable[..., object] | None = None


MODEL = 'galerkin_model or two_stage_model'

_COEFFICIENTS = 'list of list of expression or samples or weighted_sum'
MODEL_FIELDS: dict[str, tuple[str, _Source]] = {
    'name':            ('text', 'name'),
    'parameters':      ('sizes', 'parameters'),
    'system':          ('system', 'system'),
    'control_weight':  ('affine', 'discrete_cost.given_control_weight'),
    'terminal_weight': ('affine', 'discrete_cost.final.weight'),
    'target_output':   ('affine or null', parts.final_target),
    'output_basis':    ('matrix or null', 'output_basis'),
    'twice_reduced':   ('flag', 'twice_reduced'),
}  # fmt: skip

RECORDS = {
    'galerkin_model': Record(ReducedControlModel, {
        **MODEL_FIELDS,
        'tracking':          ('tracking or null', parts.tracking),
        'lower_bounds':      ('extended matrix or null', lambda rom: rom.control_bounds and rom.control_bounds[0]),
        'upper_bounds':      ('extended matrix or null', lambda rom: rom.control_bounds and rom.control_bounds[1]),
        'certificate':       ('gap_certificate or no_certificate', 'error_estimator'),
        'basis':             ('matrix or null', parts.stored_basis('RB')),
        'input_compression': ('input_compression or null', 'input_compression'),
        'output_limits':     ('output_limits or null', parts.output_limits),
        'rate_limits':       ('limits or null', 'rate_limits'),
        'rate_weight':       ('affine or null', 'discrete_cost.rate_weight'),
        'previous_control':  ('vector or null', 'previous_control'),
        'full_states':       ('full_states or null', parts.full_states),
        'disturbance':       ('affine or null', 'discrete_system.disturbance'),
        'control_target':    ('affine or null', 'discrete_cost.control_target'),
    }, parts.galerkin_model),
    'two_stage_model': Record(TwoStageModel, {
        **MODEL_FIELDS,
        'final_data':        ('affine', 'final_data'),
        'optimality_defect': ('defect', 'fit'),
        'certificate':       ('gap_certificate or gramian_certificate or no_certificate', 'error_estimator'),
        'final_basis':       ('matrix or null', parts.stored_basis('fta')),
        'primal_basis':      ('matrix or null', parts.stored_basis('primal')),
        'adjoint_basis':     ('matrix or null', parts.stored_basis('adjoint')),
    }, parts.two_stage_model),
    'system': Record(ReducedLTVModel, {
        'parameters':        ('sizes', lambda system: as_declared(system.parameters)),
        'time_grid':         ('time_grid', 'time_grid'),
        'E':                 ('affine', 'discrete_system.E'),
        'A':                 ('affine', 'discrete_system.A'),
        'B':                 ('affine', 'discrete_system.B'),
        'C':                 ('affine', 'discrete_system.C'),
        'forcing':           ('affine', 'discrete_system.forcing'),
        'initial_data':      ('affine', 'discrete_system.initial'),
        'initial_mass':      ('affine or null', 'discrete_system.initial_mass'),
        'product':           ('affine', 'discrete_system.product'),
        'lifts':             ('count', lambda system: len(system.dirichlet_rows)),
        'adjoint_system':    ('system or null', 'adjoint_system'),
        'adjoint_maps':      ('adjoint_maps or null', 'adjoint_maps'),
        'algebraic':         ('flag', 'algebraic'),
    }, parts.system),
    'adjoint_maps': Record(AdjointMaps, {
        'to_trial':          ('matrix', 'to_trial'),
        'from_trial':        ('matrix', 'from_trial'),
    }),
    'input_compression': Record(InputCompression, {
        'basis':             ('matrix', 'basis'),
        'weight':            ('sparse_matrix', lambda compression: sp.coo_array(compression.weight)),
        'gram':              ('affine', 'gram'),
        'B':                 ('affine', 'B'),
        'spread':            ('vector', 'spread'),
    }, InputCompression),
    'time_grid': Record(TimeGrid, {
        'points':            ('vector', 'points'),
        'theta':             ('number or null', lambda grid: None if grid.exact else grid.theta),
        'chosen':            ('flag', 'chosen'),
        'period':            ('number or null', lambda grid: float(grid.widths[0]) if grid.sampled else None),
    }, parts.time_grid),
    'tracking': Record(SimpleNamespace, {
        'operator':          ('affine or null', 'operator'),
        'target':            ('affine', 'target'),
        'weight':            ('affine', 'weight'),
        'compressed':        ('flag', 'compressed'),
    }),
    'limits': Record(tuple, {
        'lower':             ('extended matrix', lambda pair: pair[0]),
        'upper':             ('extended matrix', lambda pair: pair[1]),
    }, lambda lower, upper: (lower, upper)),
    'output_limits': Record(SimpleNamespace, {
        'limits':            ('limits', 'limits'),
        'operator':          ('affine or null', 'operator'),
        'penalty':           ('extended vector or null', 'penalty'),
    }),
    'full_states': Record(SimpleNamespace, {
        'dirichlet_rows':    ('indices', 'fixed'),
        'mass':              ('affine', 'mass'),
        'root':              ('matrix or null', 'root'),
    }),
    'affine': Record(Affine, {
        'label':             ('text', 'name'),
        'rows':              ('count', lambda affine: affine.shape[0]),
        'columns':           ('count', lambda affine: affine.shape[1]),
        'coefficients':      (_COEFFICIENTS, 'coefficients'),
        'terms':             ('list of matrix or sparse_matrix', parts.terms_with_entries),
        'envelopes':         ('list of matrix', parts.envelopes),
    }, parts.affine),
    'sparse_matrix': Record(sp.coo_array, {
        'rows':              ('count', lambda matrix: matrix.shape[0]),
        'columns':           ('count', lambda matrix: matrix.shape[1]),
        'row_indices':       ('indices', 'row'),
        'column_indices':    ('indices', 'col'),
        'values':            ('vector', 'data'),
    }, parts.sparse_matrix),
    'expression': Record(Expression, {
        'text':              ('text', 'text'),
        'parameters':        ('sizes', 'declared'),
    }),
    'samples': Record(Samples, {
        'times':             ('vector', 'times'),
        'values':            ('vector', 'values'),
    }, parts.samples),
    'weighted_sum': Record(LincombParameterFunctional, {
        'weights':           ('list of number', lambda total: [weight for weight, _ in parts.summands(total)]),
        'summands':          (_COEFFICIENTS, lambda total: [factors for _, factors in parts.summands(total)]),
    }, parts.weighted_sum),
    'no_certificate': Record(NoEstimator, {
        'reason':            ('text', 'reason'),
    }),
    'gap_certificate': Record(GapEstimator, {
        'stability':         ('stability', 'stability'),
        'primal_residual':   ('residual', 'primal'),
        'adjoint_residual':  ('residual', 'adjoint'),
        'inputs':            ('input_factor or compressed_inputs', 'inputs'),
        'initial_defect':    ('defect or null', 'initial'),
        'terminal_defect':   ('defect or null', 'terminal'),
        'adjoint_fit':       ('adjoint_fit or null', 'fit'),
        'final_gain':        ('gain', 'final_gain'),
        'tracking_gain':     ('gain or null', 'tracking_gain'),
        'round_off':         ('extended number', 'allowance'),
        'galerkin':          ('flag', 'galerkin'),
        'outputs':           ('output_factors or null', 'outputs'),
        'jumps':             ('jump_factors or null', 'jumps'),
    }),
    'jump_factors': Record(JumpFactors, {
        'boundary':          ('affine or null', 'boundary'),
        'tracking':          ('affine or null', 'tracking'),
        'tracking_gain':     ('gain or null', 'tracking_gain'),
        'at_ends':           ('flag', 'at_ends'),
    }),
    'output_factors': Record(OutputFactors, {
        'outputs':           ('output_factor or null', 'outputs'),
        'terminal':          ('affine or null', 'terminal'),
        'fit':               ('affine or null', 'fit'),
        'tracked':           ('output_factor or null', 'tracked'),
        'limited':           ('output_factor or null', 'limited'),
        'limited_terminal':  ('affine or null', 'limited_terminal'),
        'tracked_terminal':  ('affine or null', 'tracked_terminal'),
        'region':            ('affine or null', 'region'),
    }),
    'output_factor': Record(OutputFactor, {
        'source':            ('affine', 'source'),
        'dual':              ('affine', 'dual'),
    }),
    'gramian_certificate': Record(GramianEstimator, {
        'other_bounds':      ('gap_certificate or no_certificate', 'others'),
        'state_bounds':      ('state_certificate', 'states'),
        'adjoint_fit':       ('adjoint_fit', 'fit'),
        'final_data':        ('affine', 'final_data'),
        'terminal_defect':   ('defect', 'terminal'),
        'inputs':            ('affine', 'inputs'),
        'final_gain':        ('gain', 'final_gain'),
    }),
    'state_certificate': Record(StateEstimator, {
        'stability':         ('stability or null', 'stability'),
        'obstacle':          ('text', 'obstacle'),
        'transition_bound':  ('affine or null', 'given_transition'),
        'norm_equivalence':  ('extended number', 'equivalence'),
        'norm_ratio':        ('extended number or null', 'ratio'),
        'primal_residual':   ('residual', 'primal'),
        'adjoint_residual':  ('residual', 'adjoint'),
        'initial_defect':    ('defect', 'initial'),
        'output_gain':       ('gain', 'output_gain'),
        'round_off':         ('extended number', 'allowance'),
    }),
    'adjoint_fit': Record(AdjointFit, {
        'defect':            ('defect', 'defect'),
        'gain':              ('gain', 'gain'),
        'norm_ratio':        ('extended number or null', 'ratio'),
    }),
    'residual': Record(Residual, {
        'E':                 ('affine', 'E'),
        'A':                 ('affine', 'A'),
        'B':                 ('affine', 'B'),
        'forcing':           ('affine', 'forcing'),
        'parts':             ('row_parts or null', 'parts'),
    }),
    'row_parts': Record(RowParts, {
        'index':             ('indices', 'index'),
        'tail':              ('number', 'tail'),
    }),
    'input_factor': Record(InputFactor, {
        'B':                 ('affine', 'B'),
        'parts':             ('row_parts or null', 'parts'),
    }),
    'compressed_inputs': Record(CompressedInputs, {
        'gains':             ('affine', 'gains'),
        'leaks':             ('affine', 'leaks'),
        'sparse':            ('sparse_inputs or null', 'sparse'),
    }),
    'sparse_inputs': Record(SparseInputs, {
        'B':                 ('affine', 'B'),
        'energy':            ('sparse_matrix', lambda inputs: sp.coo_array(inputs.energy)),
    }, SparseInputs),
    'defect': Record(Defect, {
        'data':              ('affine', 'data'),
        'basis':             ('affine', 'basis'),
    }),
    'stability': Record(Stability, {
        'kind':              ('text', 'kind'),
        'mass':              ('enclosure', 'mass'),
        'stiffness':         ('enclosure or null', 'stiffness'),
        'coercivity':        ('affine or null', 'given'),
        'shift':             ('number', 'shift'),
        'parts':             ('indices or null', 'parts'),
        'frame':             ('text', 'frame'),
        'mass_defect':       ('extended number or null', 'mass_defect'),
    }),
    'enclosure': Record(Enclosure, {
        'coefficients':      (_COEFFICIENTS, 'coefficients'),
        'reference':         ('vector', 'reference'),
        'lower':             ('extended vector', 'lower'),
        'upper':             ('extended vector', 'upper'),
        'at_reference':      ('extended number', 'at_reference'),
        'corners':           ('corners or null', 'corners'),
    }),
    'corners': Record(Corners, {
        'low':               ('vector', 'low'),
        'high':              ('vector', 'high'),
        'least':             ('vector', 'least'),
    }),
    'gain': Record(OutputGain, {
        'operator':          (_COEFFICIENTS, 'operator'),
        'weight':            (_COEFFICIENTS, 'weight'),
        # An unknown constant times zero is NaN, which means no bound, as infinity does.
        'table':             ('extended matrix', lambda gain: np.where(np.isnan(gain.table), np.inf, gain.table)),
        'compressed':        ('flag', 'compressed'),
    }, OutputGain),
}  # fmt: skip
