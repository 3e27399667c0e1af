"""The data of the cost, for all parameters."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.linalg.matrices import has_entries
from pymor_fta.linalg.spectra import is_semidefinite
from pymor_fta.operators.affine import Affine, AffineTable
from pymor_fta.stepping.control_metric import ControlMetric, all_diagonal, check_semidefinite
from pymor_fta.stepping.sparse_metric import SparseMetric
from pymor_fta.types import Array, Box, Grid

# Up to this many outputs a block sweep costs no more than the iterations that it saves.
FEW_OUTPUTS = 64


def share_of_rates(grid: Grid) -> float:
    """A c with c Σ τ ‖u_k − u₀‖² ≤ ½ Σ τ ‖rate_k‖² in any norm, by Cauchy–Schwarz over the steps."""
    return 1 / (2 * float(grid.widths.sum()) ** 2)


@dataclass(frozen=True, eq=False)
class OutputCost:
    """The term ½‖operator x − target‖² of the cost, in the norm of `weight`."""

    operator: Affine
    target: Affine
    weight: Affine

    @lazy_property
    def semidefinite_terms(self) -> bool:
        return all(has_entries(term) and is_semidefinite(term) for term in self.weight.terms)

    @lazy_property
    def source(self) -> Affine:
        """What a multiplier of the outputs adds to the adjoint equation."""
        return self.operator.T @ self.weight

    def weight_at(self, mu: Mu, *times: Array) -> AffineTable:
        weight = self.weight.at(mu, *times)
        check_semidefinite(weight, self.weight.name, self.semidefinite_terms)
        return weight


@dataclass(frozen=True, eq=False)
class RateTerms:
    """The `limits` and the `weight` of the rates (u_k − u_{k−1}) / τ_k. Without a `previous` u₀ the first has none."""

    limits: Box | None
    weight: Affine | None
    previous: Array | None


@dataclass(frozen=True, eq=False)
class LimitedOutputs:
    """The `limits` of `operator` x_k, and a `penalty` for each output. An infinite one makes its limits hard."""

    operator: Affine
    limits: Box
    penalty: Array
    is_region: bool = False
    """Whether they are too many to be rows of the observation."""
    inside: bool = True
    """Whether the hard limits of a region hold inside exact steps too. Only training leaves that out."""


@dataclass(frozen=True, eq=False)
class Cost:
    """The data of the cost. Without `penalises_final` the terminal weight only measures the final output."""

    control_weight: Affine
    final: OutputCost
    penalises_final: bool
    tracking: OutputCost | None
    limits: Box | None
    rates: RateTerms | None = field(default=None, kw_only=True)
    output_limits: LimitedOutputs | None = field(default=None, kw_only=True)
    control_target: Affine | None = field(default=None, kw_only=True)
    moves: tuple[int, ...] | None = field(default=None, kw_only=True)
    """The lengths of the blocks of steps in which the control is constant."""
    rates_alone: bool = field(default=False, kw_only=True)
    """Whether the user's control weight is zero. `control_weight` is then that of the rates, and `metric_at` takes a
    share of it. `Rates` takes that share off again."""
    cache: Cache = field(default_factory=Cache, init=False, repr=False)
    """The one cache of an `OptimalControlModel`."""

    @property
    def needs_program(self) -> bool:
        """Whether only the dense `Program` can minimise it."""
        return any(part is not None for part in (self.rates, self.output_limits, self.control_target, self.moves))

    @property
    def region(self) -> LimitedOutputs | None:
        return self.output_limits if self.output_limits is not None and self.output_limits.is_region else None

    @property
    def limited_rows(self) -> LimitedOutputs | None:
        """The limited outputs, if they are rows of the observation."""
        return None if self.region else self.output_limits

    @property
    def given_control_weight(self) -> Affine:
        shape = self.control_weight.shape
        return Affine.fixed('control_weight', np.zeros(shape)) if self.rates_alone else self.control_weight

    def without_program(self) -> 'Cost':
        """Without all that `needs_program`."""
        # Only a program takes limits on inputs that a dense weight couples, as that of the rates may.
        limits = None if self.has_coupled_limits and not self.sparse else self.limits
        return replace(self, limits=limits, rates=None, output_limits=None, control_target=None, moves=None)

    @property
    def rate_weight(self) -> Affine | None:
        return None if self.rates is None else self.rates.weight

    @property
    def rate_limits(self) -> Box | None:
        return None if self.rates is None else self.rates.limits

    @property
    def tracking_weight(self) -> Affine | None:
        return None if self.tracking is None else self.tracking.weight

    @property
    def operators(self) -> list[Affine]:
        """All weights and operators, without the targets."""
        parts = [self.control_weight, self.final.operator, self.final.weight, self.tracking_weight, self.rate_weight]
        parts += [part.operator for part in (self.tracking, self.output_limits) if part is not None]
        return [part for part in parts if part is not None]

    @property
    def diagonal(self) -> bool:
        return self.cache.get('diagonal', lambda: all_diagonal(self.control_weight.terms))

    @property
    def sparse(self) -> bool:
        """Whether the control weight couples the inputs, and is kept as a sparse matrix."""
        return not self.diagonal and all(map(sp.issparse, self.control_weight.terms))

    @property
    def has_coupled_limits(self) -> bool:
        return self.limits is not None and not self.diagonal

    @property
    def has_hard_output_limits(self) -> bool:
        return self.output_limits is not None and bool(np.isinf(self.output_limits.penalty).any())

    def metric_at(self, mu: Mu, grid: Grid) -> ControlMetric:
        given = self.control_weight
        if self.rates_alone:
            given = given.map(lambda term: share_of_rates(grid) * term, given.shape)
        weight = given.at(mu, grid.stages)
        if self.sparse:
            return SparseMetric(weight, grid.widths, self.cache)
        return ControlMetric(weight, grid.widths, self.diagonal)
