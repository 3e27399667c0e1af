"""Two ways to the Gram matrix of the defects of a block sweep, without multiplying out all rows of the residual.

*Quadratic forms.* A reduced sweep obeys E Δx / τ = A x̄ + B u. With P = R_E E⁻¹, its defect R_A x̄ + R_B u − R_E Δx / τ
is therefore (R_A − PA) x̄ + (R_B − PB) u. The products of those terms do not depend on the parameter, and are formed
once. But squares lose twice the digits, and the forms serve only where enough are left.

*Leading rows.* Only those are multiplied out. The others are tiny, and are bounded column by column.
"""

import math
from typing import Self

import numpy as np

from pymor_fta.certificates.reduced.residuals import ROW_GROUP, Motion, Residual, StepResiduals, Stretch
from pymor_fta.certificates.swept.defects import are_rounding
from pymor_fta.linalg.blocks import side_by_side
from pymor_fta.operators.affine import Affine, Summand
from pymor_fta.parameters.coefficients import coefficient_table
from pymor_fta.stepping.system import System
from pymor_fta.stepping.trajectory import Trajectory, first_steps
from pymor_fta.types import EPSILON, Array

# The most numbers that all products may take, and the most of them that the form of a step may have to add up.
_MAX_ENTRIES, _MAX_SUMMANDS = 2**23, 48
# Past this norm of P, the forms would amplify the rounding of a sweep too much.
_MAX_AMPLIFICATION = 1e4
# The forms of so many entries are made together.
_PORTION = 2**16
# Weights that vary in time by less than this factor are raised to their peak, which saves summands.
_FLAT = 1.02


class DefectForms:
    """For the `defect` of a `residual` in terms of the mean and the input. The elimination has an `amplification`."""

    def __init__(self, residual: Residual, defect: Affine, amplification: float) -> None:
        self.coefficients, self.width = defect.coefficients, defect.shape[1]
        self.amplification = amplification
        """The factor on what rounding does to a sweep."""
        self._pairs = _Pairs(defect)
        blocks = [defect.dense_terms[:, segment.rows] for segment in residual.segments]
        self._products = np.array([_product(block, *pair) for block in blocks for pair in self._pairs.terms.T])
        self._squared_lengths = np.stack([(block**2).sum(axis=1) for block in blocks], axis=1)
        self.operations = max(len(block[0]) for block in blocks) + 2 * len(self._products) + 2 * self.width + 10
        """At most so many roundings enter the product of two columns: rows, pairs, summands and arguments."""

    @classmethod
    @np.errstate(all='ignore')
    def if_possible(cls, residual: Residual, E: Affine, A: Affine, B: Affine | None) -> Self | None:
        """For the sweep with a constant `E`, with `A`, and with the source `B` u. Without that it has no inputs."""
        mass, rows = (sum(part.dense_terms, np.zeros(part.shape)) for part in (E, residual.E))
        try:
            P = np.linalg.solve(mass.T, rows.T).T
        except np.linalg.LinAlgError:
            return None
        amplification = 1 + float(np.linalg.norm(P))
        solved = are_rounding(rows - P @ mass, np.abs(P) @ np.abs(mass))
        if not (P.size and solved and amplification < _MAX_AMPLIFICATION):
            return None
        size, inputs = len(mass), 0 if B is None else B.shape[1]
        summands = _eliminated(residual.A, A, P, (0, inputs))
        summands += [] if B is None else _eliminated(residual.B, B, P, (size, 0))
        defect = Affine.merged('residual', (len(rows), size + inputs), summands)
        pairs, segments = _Pairs(defect), len(residual.segments)
        too_many = segments * pairs.terms.shape[1] * defect.shape[1] ** 2 > _MAX_ENTRIES
        if too_many or not 0 < segments * len(pairs.members) <= _MAX_SUMMANDS:
            return None
        return cls(residual, defect, amplification)

    def summands(self, table: Array, profiles: Array, mixes: Array) -> tuple[Array, Array]:
        """The form of step k is row k of the first array times the second.

        The terms have the coefficients `table`, and the steps and segments have the weights `profiles @ mixes`.
        """
        pairs = self._pairs
        steady, varying = np.where(pairs.varies, 1, table[0]), np.where(pairs.varies, table, 1)
        members = pairs.members * steady[pairs.terms].prod(axis=0)
        sums = (mixes[:, None, :, None] * members[:, None]).reshape(-1, len(self._products))
        in_time = varying[:, pairs.leaders].prod(axis=1)
        coefficients = profiles[:, :, None] * in_time[:, None]
        return coefficients.reshape(len(table), -1), sums @ self._products

    def lengths(self, table: Array, weights: Array) -> Array:
        """For each step, how long each column of its weighted defect would be if the terms cancelled nothing."""
        return np.einsum('kq,qki->ki', np.abs(table), np.sqrt(weights @ self._squared_lengths))


class _Pairs:
    """The pairs of `terms` of a sum. Those whose products depend on time alike are the `members` of one group."""

    def __init__(self, affine: Affine) -> None:
        self.varies = np.array([any('t' in f.parameters for f in factors) for factors in affine.coefficients], bool)
        self.terms = np.array(np.triu_indices(len(affine.terms)))
        keys = np.sort(np.where(self.varies[self.terms], self.terms, -1), axis=0)
        _, first, groups = np.unique(keys, return_index=True, return_inverse=True, axis=1)
        self.members = groups.ravel() == np.arange(len(first))[:, None]
        self.leaders = self.terms[:, first]


def _eliminated(own: Affine, reduced: Affine, P: Array, padding: tuple[int, int]) -> list[Summand]:
    pairs = zip(own.coefficients + reduced.coefficients, [*own.dense_terms, *(-P @ reduced.dense_terms)], strict=True)
    return [Summand(coefficient, np.pad(term, [(0, 0), padding])) for coefficient, term in pairs]


def _product(terms: Array, first: int, second: int) -> Array:
    product = terms[first].T @ terms[second]
    return (product if first == second else product + product.T).ravel()


def forms_of(residual: Residual, system: System, source: Affine | None, transposed: bool) -> DefectForms | None:
    """For the `system` and the `source` that the `residual` was made for. None where the rates cannot be eliminated."""
    # The adjoint has no equations in the Dirichlet rows.
    if system.algebraic or len(system.rows.fixed) or not (system.E.constant and residual.E.constant):
        return None

    def make() -> DefectForms | None:
        E, A = (system.E.T, system.A.T) if transposed else (system.E, system.A)
        return DefectForms.if_possible(residual, E, A, source)

    return residual.cache.get('forms', make)


class WeightedForms:
    """The `forms` of some `defects`, times the `weights` of steps and segments. `rest` bounds their rounding so far."""

    def __init__(self, forms: DefectForms, defects: StepResiduals, weights: Array) -> None:
        table = coefficient_table('the residual', forms.coefficients, defects.mu, defects.grid.held_at)
        profiles, mixes = _profiles(weights, defects.grid.widths)
        self._coefficients, self._matrices = forms.summands(table, profiles, mixes)
        self._lengths = forms.lengths(table, profiles @ mixes)[:, :, None]
        self._width, self._rounding = forms.width, forms.operations * EPSILON / 2
        self.rest = 0.0

    def gram(self, stretch: Stretch) -> Array:
        arguments, width = self._arguments(stretch), self._width
        self.rest += self._rounding_of(stretch.steps, arguments)
        images, length = np.empty(arguments.shape), max(_PORTION // width**2, 4)
        for start in range(0, len(images), length):
            part = slice(start, start + length)
            forms = self._coefficients[stretch.steps[part]] @ self._matrices
            np.matmul(arguments[part], forms.reshape(-1, width, width), out=images[part])
        return (images @ arguments.mT).sum(axis=0)

    def rounding(self, stretch: Stretch) -> float:
        """What `gram` would add to the `rest`."""
        return self._rounding_of(stretch.steps, self._arguments(stretch))

    def _arguments(self, stretch: Stretch) -> Array:
        """Of the shape (steps, columns, width)."""
        steps, size, columns = stretch.block.means.shape
        arguments = np.zeros((steps, columns, self._width))
        arguments[:, :, :size] = stretch.block.means.mT
        if stretch.inputs is not None:
            arguments[*first_steps(steps, columns, stretch.inputs.shape[2]), size:] = stretch.inputs.mT
        return arguments

    def _rounding_of(self, steps: Array, arguments: Array) -> float:
        sizes = np.abs(arguments) @ self._lengths[steps]
        # The columns may be closed one by one, so it is the sum of the error's singular values that counts.
        return self._rounding * math.sqrt(arguments.shape[1]) * float(np.vdot(sizes, sizes))


def _profiles(weights: Array, widths: Array) -> tuple[Array, Array]:
    """Two factors whose product is at least the `weights` of steps and segments, and hardly more."""
    densities = weights / widths[:, None]
    peaks = densities.max(axis=0)
    flat = peaks <= _FLAT * densities.min(axis=0)
    if not flat.any():
        return weights, np.eye(len(flat))
    return np.column_stack([widths, weights[:, ~flat]]), np.vstack([peaks * flat, np.eye(len(flat))[~flat]])


class WeightedDefects:
    """The `defects` times the roots of the `weights` of their steps and segments.

    The rows of each part come in the order of falling size. The `typical` trajectory shows where they can be cut.
    """

    def __init__(self, defects: StepResiduals, weights: Array, typical: Trajectory) -> None:
        self.defects, self.segments, self.weights = defects, defects.residual.segments, weights
        self._factors = self.weights.T[:, None] * defects.coefficients.T**2
        roots = np.sqrt(self.squares(defects.split(typical)))
        self._typical_tails = [
            segment.tail_lengths @ root.ravel() for segment, root in zip(self.segments, roots, strict=True)
        ]

    def squares(self, motion: Motion) -> Array:
        """For each segment and each column of the terms of E and A, the weighted squares of what multiplies it."""
        factors, count = self._factors[:, :, motion.steps], len(self.defects.residual.E.terms)
        return np.concatenate([factors[:, :count] @ motion.rates**2, factors[:, count:] @ motion.means**2], axis=1)

    def leading(self, allowed: float) -> 'LeadingRows':
        """As many rows as bring the bound on the others below `allowed`, for the typical trajectory."""
        each = allowed / np.sqrt(max(len(self.segments), 1))
        return LeadingRows(self, [1 + int((~(tails[1:-1] < each)).sum()) for tails in self._typical_tails])


class LeadingRows:
    """So many `groups` of rows from each segment of the weighted defects. It sums up what it sees of the others."""

    def __init__(self, weighted: WeightedDefects, groups: list[int]) -> None:
        pairs = list(zip(weighted.segments, groups, strict=True))
        rows = [segment.rows[: ROW_GROUP * count] for segment, count in pairs]
        self._weighted, self._defects = weighted, weighted.defects
        self._rows = np.concatenate([np.zeros(0, int), *rows])
        self._matrix = self._defects.matrix(self._rows).T
        self._scales = np.sqrt(weighted.weights).repeat([len(part) for part in rows], axis=1)
        self._tail_lengths = [segment.tail_lengths[count] for segment, count in pairs]
        self._squares = np.zeros(np.shape(self._tail_lengths))
        self._input_tail = 0.0

    def gram(self, stretch: Stretch) -> Array:
        steps, block, inputs = stretch
        columns, count = block.means.shape[2], 0 if inputs is None else inputs.shape[2]
        begun = np.arange(columns) < columns - count * np.arange(len(steps))[::-1, None]
        motion = self._defects.motion(steps.repeat(begun.sum(axis=1)), block.means.mT[begun], block.old.mT[begun])
        entries = np.zeros((*begun.shape, len(self._rows)))
        entries[begun] = self._entries(motion)
        if inputs is not None and count:
            fresh = self._input_entries(side_by_side(inputs), steps.repeat(count))
            entries[first_steps(len(steps), columns, count)] += fresh.reshape(len(steps), count, len(self._rows))
        return (entries @ entries.mT).sum(axis=0)

    @property
    def rest(self) -> float:
        """A bound on the squares of all other entries. In a segment it is the triangle inequality over the columns."""
        tails = [np.vdot(*pair) for pair in zip(self._tail_lengths, np.sqrt(self._squares), strict=True)]
        return float((np.linalg.norm(tails) + np.sqrt(self._input_tail)) ** 2)

    def _entries(self, motion: Motion) -> Array:
        """The leading entries of the defects, without input and forcing."""
        self._squares += self._weighted.squares(motion).reshape(self._squares.shape)
        entries = self._defects.arguments(motion) @ self._matrix
        entries *= self._scales[motion.steps]
        return entries

    def _input_entries(self, inputs: Array, steps: Array) -> Array:
        """What each column of `inputs` adds to the leading entries of its step."""
        entries, weighted = self._defects.B.apply_each(inputs, steps), self._weighted
        leading = entries[self._rows].T * self._scales[steps]
        entries[self._rows] = 0
        squares = [(entries[segment.rows] ** 2).sum(axis=0) for segment in weighted.segments]
        self._input_tail += float(np.vdot(squares, weighted.weights[steps].T))
        return leading
