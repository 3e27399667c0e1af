"""The data of the cost, for all parameters."""

from dataclasses import dataclass, field
from functools import cached_property

import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.discrete.limits.terms import LimitedOutputs, RateTerms
from pymor_fta.discrete.many_inputs.sparse_metric import FactoredWeight, SparseMetric
from pymor_fta.discrete.optimizers import Box
from pymor_fta.discrete.weights import ControlMetric, all_diagonal, check_semidefinite
from pymor_fta.solvers.matrices import has_entries
from pymor_fta.solvers.operators.affine import Affine, AffineTable
from pymor_fta.solvers.spectra import is_semidefinite
from pymor_fta.types import Array, Grid

# Up to this many outputs a block sweep costs no more than the iterations that it saves.
FEW_OUTPUTS = 64


@dataclass(frozen=True, eq=False)
class OutputCost:
    """The term ½‖operator x − target‖² of the cost, in the norm of `weight`."""

    operator: Affine
    target: Affine
    weight: Affine

    @cached_property
    def semidefinite_terms(self) -> bool:
        return all(has_entries(term) and is_semidefinite(term) for term in self.weight.terms)

    @cached_property
    def source(self) -> Affine:
        """What a multiplier of the outputs adds to the adjoint equation."""
        return self.operator.T @ self.weight

    def weight_at(self, mu: Mu, *times: Array) -> AffineTable:
        weight = self.weight.at(mu, *times)
        check_semidefinite(weight, self.weight.name, self.semidefinite_terms)
        return weight


@dataclass
class _KeptWork:
    """What the metric at one parameter leaves for the next."""

    constant_metric: tuple[Grid, ControlMetric] | None = None
    factored_weights: dict[bytes, FactoredWeight] = field(default_factory=dict)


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

    @property
    def needs_program(self) -> bool:
        """Whether only the dense program of `discrete/limits` can minimise it."""
        return self.rates is not None or self.output_limits is not None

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

    @cached_property
    def diagonal(self) -> bool:
        return all_diagonal(self.control_weight.terms)

    @cached_property
    def sparse(self) -> bool:
        """Whether the control weight couples the inputs, and is kept as a sparse matrix."""
        return not self.diagonal and all(map(sp.issparse, self.control_weight.terms))

    @property
    def has_coupled_limits(self) -> bool:
        return self.limits is not None and not self.diagonal

    @property
    def has_hard_output_limits(self) -> bool:
        return self.output_limits is not None and self.output_limits.any_hard

    def metric_at(self, mu: Mu, grid: Grid) -> ControlMetric:
        kept = self._kept
        if (known := kept.constant_metric) is not None and known[0] is grid:
            return known[1]
        weight = self.control_weight.at(mu, grid.stages)
        if self.sparse:
            return SparseMetric(weight, grid.widths, kept.factored_weights)
        metric = ControlMetric(weight, grid.widths, self.diagonal)
        # Others would hold much memory.
        if self.control_weight.constant and self.diagonal and metric.inputs <= FEW_OUTPUTS:
            kept.constant_metric = grid, metric
        return metric

    @cached_property
    def _kept(self) -> _KeptWork:
        return _KeptWork()

    def __getstate__(self) -> dict[str, object]:
        # Factors and tables do not pickle.
        return {name: value for name, value in vars(self).items() if name != '_kept'}
