"""The norm of a control with many inputs, whose weight is a sparse matrix such as a mass matrix."""

from collections.abc import Callable

import numpy as np

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.linalg.blocks import side_by_side
from pymor_fta.linalg.factors.root import SparseRoot
from pymor_fta.linalg.matrices import combine
from pymor_fta.linalg.spectra import diagonal_above, diagonal_below
from pymor_fta.operators.affine import AffineTable
from pymor_fta.stepping.control_metric import ControlMetric, not_definite
from pymor_fta.types import Array, SingularError


class FactoredWeight:
    """One combination of the terms of a `weight`, with its root and with diagonal matrices that enclose it."""

    def __init__(self, weight: AffineTable, coefficients: Array) -> None:
        self._matrix = combine(coefficients, weight.terms)
        self._envelope = combine(np.abs(coefficients), weight.magnitude.terms)
        try:
            self.root = SparseRoot(self._matrix)
        except SingularError:
            raise not_definite() from None

    @lazy_property
    def below(self) -> Array:
        """The diagonal of a matrix that is verified to lie below this one, or zero."""
        return diagonal_below(self._matrix, lambda block: self.root.solve(self.root.solve(block, True)))

    @lazy_property
    def condition(self) -> float:
        """A bound on |v|ᵀ(envelope + |U|ᵀ|U|)|v| / vᵀRv for the root U."""
        scales = np.sqrt(self._matrix.diagonal())
        of_root = scales * self.root.sizes(1 / scales[:, None])[:, 0]
        above = diagonal_above(self._envelope) + of_root
        return float((above / self.below).max()) if self.below.all() else np.inf

    @lazy_property
    def inverse_root(self) -> Array:
        """As a dense matrix, for a moderate number of inputs."""
        return self.root.solve(np.eye(self._matrix.shape[0]))


class SparseMetric(ControlMetric):
    """A `ControlMetric` without a dense matrix. Steps whose weights are multiples of each other share a factor.

    The `cache` keeps those for the next parameter.
    """

    def __init__(self, weight: AffineTable, widths: Array, cache: Cache) -> None:
        self.steps, self.inputs, self.steady = len(widths), weight.shape[0], weight.steady
        sizes = np.abs(weight.table).max(axis=1)
        if not sizes.all():
            raise not_definite()
        directions, self._groups = np.unique(weight.table / sizes[:, None] + 0.0, axis=0, return_inverse=True)
        self._groups = self._groups.ravel()
        self._factors = cache.latest(
            'factored weights', directions.tobytes(), lambda: [FactoredWeight(weight, row) for row in directions]
        )
        self.weight, self.widths, self._scales = weight, widths, np.sqrt(widths * sizes)[:, None, None]

    @property
    def condition(self) -> float:
        return max(factor.condition for factor in self._factors)

    @property
    def roots_below(self) -> Array:
        return self._scales[:, :, 0] * np.sqrt([factor.below for factor in self._factors])[self._groups]

    def coordinates(self, control: Array) -> Array:
        return (self._scales * self._each(SparseRoot.apply, control.T[:, :, None])).ravel()

    def inputs_of(self, block: Array) -> Array:
        return self._each(SparseRoot.solve, block.reshape(self.steps, self.inputs, block.shape[1]) / self._scales)

    def unit_inputs(self, step: int | slice) -> Array:
        if isinstance(step, slice):
            return np.array([self.unit_inputs(k) for k in range(self.steps)[step]])
        return self._factors[self._groups[step]].inverse_root / self._scales[step]

    def gradient(self, pairings: Array, envelopes: bool = False) -> Array:
        if envelopes:
            # These are not the sizes of the entries, but their norm bounds that of any pairings of the given size.
            block = pairings * (self.widths[:, None] / self.roots_below)[:, :, None]
        else:
            block = self._each(_solve_transposed, pairings * (self.widths[:, None, None] / self._scales))
        return block.reshape(self.steps * self.inputs, pairings.shape[2])

    def scaled(self, stack: Array) -> Array:
        factors = np.sqrt(self.widths)[:, None, None] / self._scales
        if len(stack) == len(self._factors) == 1:
            return factors * self._factors[0].root.solve(stack[0].T, True).T
        return self._each(_solve_transposed, factors * stack.mT).mT

    def _each(self, function: Callable[[SparseRoot, Array], Array], stack: Array) -> Array:
        """Apply `function` to each block of a `stack` (K, m, columns), with the root of its step."""
        result = np.empty(stack.shape)
        for group, factor in enumerate(self._factors):
            steps = slice(None) if len(self._factors) == 1 else self._groups == group
            blocks = stack[steps]
            images = function(factor.root, side_by_side(blocks))
            result[steps] = images.T.reshape(len(blocks), stack.shape[2], self.inputs).mT
        return result


def _solve_transposed(root: SparseRoot, rhs: Array) -> Array:
    return root.solve(rhs, True)
