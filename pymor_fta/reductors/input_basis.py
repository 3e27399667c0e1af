"""The basis of the inputs of a Galerkin model that has many."""

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache
from pymor_fta.certificates.constants.energy import Energy
from pymor_fta.certificates.reduced.input_terms import CompressedInputs, SparseInputs
from pymor_fta.linalg.bases import orthonormal_extension
from pymor_fta.linalg.matrices import has_entries, submatrix, symmetric_part
from pymor_fta.linalg.spectra import Norm, operator_norm
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.projection import project_affine
from pymor_fta.stepping.compressed_inputs import InputCompression, ratio_to
from pymor_fta.stepping.cost import Cost
from pymor_fta.stepping.system import System
from pymor_fta.types import ROUNDING, Array, Block, Matrix

# Up to this number, inputs are kept as they are, which gives the sharper bound.
_FEW_INPUTS = 256
# No more inputs than the first number can be kept with as many states, and no more than the second at all.
_MAX_WHOLE_INPUTS = 2000, 10_000
# What the basis leaves of an input at this share of its norm is noise, and joins the floor.
_INDEPENDENCE = 1e-12
# Up to this ratio, a solve with V costs about as much as handling a control of full size.
_STATES_PER_INPUT = 10


def check_whole_inputs(system: System, cause: str, remedy: str) -> None:
    """Raise if a reduced model cannot keep all inputs of `system`, which takes dense matrices of their size."""
    states, inputs = system.rows.free_size, system.B.shape[1]
    if inputs > (limit := _MAX_WHOLE_INPUTS[bool(states <= _MAX_WHOLE_INPUTS[0])]):
        raise ValueError(
            f'A reduced model of this system keeps at most {limit} inputs, and its {inputs} cannot be '
            f'compressed: {cause}. {remedy}'
        )


def compression_weight(system: System, cost: Cost, mu: Mu) -> Matrix | None:
    """R₀, if the inputs are to be compressed. Few are not, nor are those whose optimal controls lie in no basis."""
    if system.B.shape[1] <= _FEW_INPUTS:
        return None
    weight = cost.control_weight
    if cost.needs_program:
        check_whole_inputs(system, 'output_limits and rates need all inputs', 'Use the full model.')
    elif cost.limits is not None:
        remedy = 'Reduce the model without them, and add them by rom.with_(control_bounds=...), or use the full model.'
        check_whole_inputs(system, 'a control that control_bounds clip lies in no small basis', remedy)
    elif not all(map(has_entries, weight.terms + system.B.terms + system.E.terms + system.A.terms)):
        check_whole_inputs(system, 'the operators hide their entries', 'Give the LTVModel a to_matrix hook.')
    elif ratio_to(weight, matrix := _typical_weight(weight, system, mu)) is None:
        remedy = 'Reduce with one such matrix, and give the other weight to rom.with_(control_weight=...).'
        check_whole_inputs(system, 'control_weight is not a coefficient times one matrix', remedy)
    else:
        return matrix
    return None


class InputCompressor:
    """Keeps a basis U of R₀⁻¹B_qᵀψ for all terms of B and all adjoints ψ of a growing basis."""

    def __init__(self, system: System, weight: Matrix) -> None:
        self._system, self._norm, self._cache = system, Norm(weight), Cache()
        self._basis = np.zeros((system.B.shape[1], 0))
        self._leaks = np.zeros((len(system.B.terms), 0))

    def compression(self, test: Block) -> InputCompression:
        """For the reduced system with the `test` vectors, whose leading columns may belong to Dirichlet rows."""
        basis, weight = self._basis, Affine.fixed('control_weight', self._norm.matrix)
        gram = project_affine(weight, basis, basis)
        spread = np.sqrt(np.einsum('ij,ij->j', np.abs(basis), abs(self._norm.matrix) @ np.abs(basis)))
        B = project_affine(self._system.B, test, basis)
        return InputCompression(basis, self._norm.matrix, gram.rotated(symmetric_part, gram.shape), B, spread)

    def extend(self, adjoints: Block) -> Array:
        """The basis, extended for the columns of `adjoints` that it has not seen."""
        if not (new := adjoints[:, self._leaks.shape[1] :]).shape[1]:
            return self._basis
        norm, leaks = self._norm, []
        for term, envelope in zip(self._system.B.terms, self._system.B.magnitudes, strict=True):
            pairings = term.T @ new
            directions = orthonormal_extension(self._basis, norm.riesz(pairings), norm, _INDEPENDENCE)
            basis = self._basis = np.hstack([self._basis, directions])
            # The defect of the equation, unlike the difference of the gradients, holds the error of the solve too.
            sizes = envelope.T @ np.abs(new) + abs(norm.matrix) @ (np.abs(basis) @ np.abs(shares := basis.T @ pairings))
            leaks.append(norm.dual_of(pairings - norm.apply(basis @ shares)) + ROUNDING * self._dual_sizes(sizes))
        self._leaks = np.hstack([self._leaks, np.reshape(leaks, (-1, new.shape[1]))])
        return self._basis

    def bounds(self, energy: Energy, lifts: int, size: int) -> CompressedInputs:
        """For a model on the first `size` adjoints, after `lifts` Dirichlet values."""
        B = self._system.B
        gains, sparse = self._cache.get(energy, lambda: self._gains_and_matrices(energy))
        leaks = np.pad(self._leaks[:, None, :size], [(0, 0), (0, 0), (lifts, 0)])
        return CompressedInputs(gains, Affine('B', (1, lifts + size), B.coefficients, tuple(leaks)), sparse)

    def _gains_and_matrices(self, energy: Energy) -> tuple[Affine, SparseInputs | None]:
        rows, V = self._system.rows, energy.norm.matrix
        B = self._system.B.map(lambda term: submatrix(term, rows.free, slice(None)), (rows.free_size, len(self._basis)))
        if energy.frame is not None:
            B = B.map(energy.frame.equations, B.shape)
        gains = B.map(lambda term: np.full((1, 1), operator_norm(term, self._norm.matrix, V)), (1, 1))
        is_small = B.shape[0] <= _STATES_PER_INPUT * B.shape[1] and all(map(sp.issparse, (V, *B.terms)))
        return gains, SparseInputs(B, V) if is_small else None

    def _dual_sizes(self, sizes: Array) -> Array:
        """The largest dual norm of a column whose entries are within the `sizes`."""
        return self._norm.diagonal_gain * np.linalg.norm(sizes / self._norm.row_scales, axis=0)


def _typical_weight(weight: Affine, system: System, mu: Mu) -> Matrix:
    """One term of R if that is the only one, since its multiples are then exact, and otherwise R in the first step."""
    table = weight.at(mu, system.grid.stages)
    return table.terms[0] * np.sign(table.table[0, 0]) if len(table.terms) == 1 else table.first
