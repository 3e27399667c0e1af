"""Many inputs in a reduced model.

Without limits the reduced control is −R⁻¹B̂ᵀp̂. While R is a multiple of one matrix R₀, that lies in the span U of
R₀⁻¹B̂ᵀ, and the problem can be solved for its coordinates. Any other problem is solved with all inputs.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.cache import lazy_property
from pymor_fta.linalg.matrices import combine, multiple_of
from pymor_fta.linalg.spectra import Norm
from pymor_fta.operators.affine import Affine
from pymor_fta.stepping.cost import Cost
from pymor_fta.types import ROUNDING, Array, Matrix, NoCertificateError


@dataclass(frozen=True, eq=False)
class InputCompression:
    """The `basis` U, which is orthonormal in the `weight` R₀, and what the problem on it needs."""

    basis: Array
    weight: Matrix
    gram: Affine
    """UᵀR₀U, with its envelope."""
    B: Affine
    """B̂U."""
    spread: Array
    """For each column of U, the size in R₀ of what it adds to Uû before cancellation."""

    @lazy_property
    def norm(self) -> Norm:
        return Norm(self.weight)

    def split(self, control: Array) -> tuple[Array, Array, Array]:
        """The coordinates of the columns of `control`, what they leave, and the rounding of that in R₀."""
        coordinates = self.basis.T @ self.norm.apply(control)
        return coordinates, control - self.basis @ coordinates, ROUNDING * self.spread @ np.abs(coordinates)


@dataclass(frozen=True, eq=False)
class CompressedCost(Cost):
    """The cost of a model with a `compression`. If it is `in_basis`, its controls are coordinates in U."""

    compression: InputCompression
    ratio: Affine | None
    """ν, if R = ν R₀."""
    in_basis: bool

    @classmethod
    def of(cls, cost: Cost, compression: InputCompression) -> Self:
        """`cost` itself, with all its inputs."""
        own = {field.name: getattr(cost, field.name) for field in fields(Cost) if field.init}
        ratio = ratio_to(cost.control_weight, compression.weight)
        return cls(**own, compression=compression, ratio=ratio, in_basis=False)

    def for_coordinates(self) -> Self | None:
        """The same cost for the coordinates of the control, if the optimum lies in the basis."""
        if self.ratio is None or self.limits is not None or not self.compression.basis.shape[1]:
            return None
        gram, scales = self.compression.gram, [float(term[0, 0]) for term in self.ratio.terms]
        terms = tuple(scale * gram.terms[0] for scale in scales)
        envelopes = tuple(abs(scale) * gram.magnitudes[0] for scale in scales)
        weight = Affine(self.ratio.name, gram.shape, self.ratio.coefficients, terms, envelopes)
        return replace(self, control_weight=weight, in_basis=True)

    def least_ratios(self, mu: Mu, times: Array) -> Array:
        """For each time a ν with R ⪰ ν R₀."""
        if self.ratio is not None:
            return self.ratio.at(mu, times).apply_each(np.ones((1, len(times))))[0]
        weight = self.control_weight.at(mu, times)
        rows, steps = np.unique(weight.table, axis=0, return_inverse=True)
        ratios = np.array([self.compression.norm.least_ratio(combine(row, weight.terms)) for row in rows])
        if not (ratios > 0).all():
            raise NoCertificateError(
                'control_weight cannot be compared with the one that the inputs were compressed for. '
                'Give it to the full model, and reduce that.'
            )
        return ratios[steps.ravel()]


def ratio_to(weight: Affine, matrix: Matrix) -> Affine | None:
    """The scalar ν(μ, t) with `weight` = ν `matrix` to rounding, if each term is such a multiple."""
    scales = [multiple_of(term, matrix) for term in weight.terms]
    if None in scales:
        return None
    return Affine(weight.name, (1, 1), weight.coefficients, tuple(np.full((1, 1), scale) for scale in scales))
