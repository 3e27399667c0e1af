"""The projection of a `System` and of its `Cost`. A reductor makes models of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymor_fta.cache import Cache
from pymor_fta.linalg.blocks import hstack
from pymor_fta.linalg.matrices import combine, dense, has_entries, is_symmetric, is_zero, symmetric_part, without_rows
from pymor_fta.linalg.spectra import Norm, is_semidefinite
from pymor_fta.operators.affine import Affine, Summand
from pymor_fta.operators.dirichlet import DirichletRows, lifting
from pymor_fta.operators.projection import GrowingProjection, project_affine
from pymor_fta.operators.span import Span
from pymor_fta.stepping.cost import FEW_OUTPUTS, Cost, OutputCost
from pymor_fta.stepping.system import System
from pymor_fta.types import ROUNDING, Array, Block, Matrix, SingularError


@dataclass(frozen=True)
class Basis:
    """Columns that only ever grow under their `name`, after the Dirichlet `lifts`."""

    name: str
    vectors: Block
    lifts: Block

    @property
    def columns(self) -> Block:
        return np.hstack([self.lifts, self.vectors]) if self.lifts.shape[1] else self.vectors

    def first(self, count: int) -> 'Basis':
        return Basis(self.name, self.vectors[:, :count], self.lifts)


class ProjectedCost(NamedTuple):
    """A `cost`, with the bases of its final and of its tracked outputs if they are compressed."""

    cost: Cost
    outputs: Array | None
    tracked: Array | None


def with_skew_envelopes(system: System) -> System:
    """Reductors take a term that is symmetric up to rounding for symmetric. Its envelope has to cover the rest."""
    if not any(map(has_entries, system.E.terms + system.A.terms)):
        return system

    def widened(summand: Summand) -> Matrix:
        term = summand.term
        if not is_symmetric(system.rows.interior(term)):
            return summand.envelope
        skew = without_rows(abs(term - term.T), system.rows.fixed, columns=True)
        return summand.envelope if is_zero(skew) else combine([1, 1 / ROUNDING], [summand.magnitude, skew])

    E, A = (replace(part, envelopes=tuple(map(widened, part.summands))) for part in (system.E, system.A))
    if all(envelope is None for envelope in E.envelopes + A.envelopes):
        return system
    return replace(system, E=E, A=A)


def _semidefinite_part(weight: Array) -> Array:
    """A projected weight without the negative eigenvalues that rounding gives it."""
    if is_semidefinite(weight := symmetric_part(weight)):
        return weight
    values, vectors = np.linalg.eigh(weight)
    return symmetric_part((vectors * np.maximum(values, 0)) @ vectors.T)


def _for_each_row(coordinates: Affine) -> Affine:
    """The error of a column may fall on any of its coordinates."""
    envelopes = tuple(sizes.repeat(coordinates.shape[0], axis=0) for sizes in coordinates.magnitudes)
    return replace(coordinates, envelopes=envelopes)


def output_span(miss: OutputCost) -> Span:
    """The span of the targets, in which the diagonal of the weight evens out the units of the outputs."""
    diagonal = sum((t.diagonal() for t in miss.weight.terms if has_entries(t)), np.zeros(miss.weight.shape[0]))
    span = Span(slice(None), np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1))[:, None])
    span.add('target', miss.target)
    return span


class SystemProjector:
    """For the `system`. More than a few outputs are compressed to the span that the projection can reach."""

    def __init__(self, system: System) -> None:
        self._system, self._cache = system, Cache()
        self.lifts = lifting(system.rows, system.E, system.A, system.forcing, system.initial)

    def projected(
        self, trial: Basis, test: Basis, C: Affine, with_data: bool = True, energy: Norm | None = None
    ) -> System:
        """The Petrov–Galerkin projection with the reduced output operator `C`.

        Without data it is the system whose transposed sweep is the reduced adjoint, and `test` spans those adjoints.
        With an `energy` norm, `trial` is orthonormal in it, and `test` is its image in a frame, or itself.
        """
        system, count = self._system, trial.lifts.shape[1]
        if trial.vectors.shape != test.vectors.shape:
            sizes = f'{trial.vectors.shape[1]} and {test.vectors.shape[1]}'
            raise ValueError(
                f'The bases {trial.name} and {test.name} must have the same size, but have {sizes} vectors.'
            )
        left = self.test_columns(trial, test)
        E, A = (self._square(name, trial, test, left) for name in 'EA')
        for term in E.terms + A.terms + E.magnitudes + A.magnitudes:
            term[:count, :count] *= np.eye(count)
        if trial.name == test.name:
            self._restore_symmetry(E, A, count)
        elif energy is None:
            self._check_oblique(E, trial, test)
        nothing = Affine('data', (left.shape[1], 1))
        if system.algebraic and energy is not None:
            initial, initial_mass = self._initial_without_mass(trial, energy), None
        else:
            initial, initial_mass = self._initial(E, left, count) if with_data else (nothing, None)
        states = trial if with_data else Basis(test.name, test.vectors, self.lifts.test[:, :count])
        B, product = project_affine(system.B, left, None), self._square('product', states, states, states.columns)
        forcing = project_affine(system.forcing, left, None) if with_data else nothing
        parts = E, A, B, C, forcing, initial, product, system.grid, DirichletRows(left.shape[1], np.arange(count))
        small = System(*parts, None, None, initial_mass, projected=True, algebraic=system.algebraic)
        return small.disturbed(system.disturbance if with_data else None)

    def test_columns(self, trial: Basis, test: Basis) -> Block:
        """The `test` vectors, after those for the Dirichlet values of `trial`."""
        count = trial.lifts.shape[1]
        return hstack([self.lifts.test[:, :count], test.vectors]) if count else test.vectors

    def _square(self, name: str, trial: Basis, test: Basis, left: Block) -> Affine:
        """The operator `name` of the system between `trial` and the columns `left` of `test`."""
        affine, lifts = getattr(self._system, name), trial.lifts.shape[1]
        if lifts or not isinstance(left, np.ndarray) or not all(map(has_entries, affine.terms)):
            return project_affine(affine, left, trial.columns)
        mirrored = [trial.name == test.name and symmetric for symmetric in self._system.symmetric_terms(affine)]
        growing = self._cache.get((name, trial.name, test.name), lambda: GrowingProjection(affine, mirrored))
        return growing.on(left, trial.vectors)

    def projected_cost(self, cost: Cost, basis: Basis) -> ProjectedCost:
        """A part that sees the system's C gets the reduced C itself, unless its outputs are many."""
        (final,), outputs = self.miss('final', cost.final, basis)
        tracking, tracked, limits = None, None, cost.output_limits
        if cost.tracking is not None:
            (tracking,), tracked = self.miss('tracking', cost.tracking, basis)
            if cost.tracking.operator is self._system.C and tracked is None:
                tracking = replace(tracking, operator=final.operator)
        if limits is not None:
            is_C = limits.operator is self._system.C and outputs is None and not limits.is_region
            operator = final.operator if is_C else project_affine(limits.operator, None, basis.columns)
            limits = replace(limits, operator=operator)
        return ProjectedCost(replace(cost, final=final, tracking=tracking, output_limits=limits), outputs, tracked)

    def miss(self, name: str, miss: OutputCost, *bases: Basis) -> tuple[list[OutputCost], Array | None]:
        """That part of a cost on each of the `bases`, and the basis of its outputs if they are compressed."""
        if miss.operator.shape[0] <= FEW_OUTPUTS:
            target, weight = project_affine(miss.target, None, None), project_affine(miss.weight, None, None)
            operators, outputs = [project_affine(miss.operator, None, basis.columns) for basis in bases], None
        else:
            span = self._cache.get(name, lambda: output_span(miss))
            parts = [span.add('target', miss.target)]
            parts += [span.add((basis.name, basis.lifts.shape[1]), miss.operator, basis.columns) for basis in bases]
            target, *operators = (_for_each_row(span.complete(part)) for part in parts)
            outputs = span.vectors
            weight = project_affine(miss.weight, outputs, outputs)
            weight = weight.rotated(_semidefinite_part, weight.shape)
        return [OutputCost(operator, target, weight) for operator in operators], outputs

    def _restore_symmetry(self, E: Affine, A: Affine, lifts: int) -> None:
        """Symmetric steps are much faster. A hidden term may lose a skew part that its envelope then covers."""
        system, terms, envelopes = self._system, E.terms + A.terms, E.magnitudes + A.magnitudes
        known = system.symmetric_terms(system.E) + system.symmetric_terms(system.A)
        hidden_terms = [not has_entries(term) for term in system.E.terms + system.A.terms]
        for term, envelope, symmetric, hidden in zip(terms, envelopes, known, hidden_terms, strict=True):
            if hidden and ((skew := np.abs(term - term.T) / 2) <= ROUNDING * (envelope + envelope.T)).all():
                symmetric = True
                envelope += skew / ROUNDING
            if symmetric:
                term[lifts:, lifts:] = symmetric_part(term[lifts:, lifts:])

    def _check_oblique(self, E: Affine, trial: Basis, test: Basis) -> None:
        lifts = trial.lifts.shape[1]
        if not trial.vectors.shape[1]:
            return
        # Each term is measured against the size that it would have if the two spaces were one. A direction that all
        # terms lose, on either side, makes E singular at every parameter.
        own = [project_affine(self._system.E, basis.vectors, basis.vectors).terms for basis in (trial, test)]
        sizes = [np.sqrt(np.abs(first).max() * np.abs(second).max()) or 1 for first, second in zip(*own, strict=True)]
        terms = [term[lifts:, lifts:] / size for term, size in zip(E.terms, sizes, strict=True)]
        if min(np.linalg.svd(stack(terms), compute_uv=False)[-1] for stack in (np.hstack, np.vstack)) <= 1e-13:
            raise SingularError(
                f'The oblique projection is singular: WᵀEV has no inverse for the bases {trial.name} and {test.name}. '
                'Choose a test basis that is not orthogonal to any direction of the trial basis.'
            )

    def _initial_without_mass(self, trial: Basis, energy: Norm) -> Affine:
        """x̂₀ as the projection of x₀ in the `energy` norm, since a singular E gives none."""
        rows = self._system.rows
        duals = rows.embed(energy.apply(trial.vectors[rows.free]))
        readings = self.lifts.reading[:, : trial.lifts.shape[1]]
        return project_affine(self._system.initial, hstack([readings, duals]), None)

    def _initial(self, E: Affine, left: Block, lifts: int) -> tuple[Affine, Affine | None]:
        """x̂₀ from Ê(μ) x̂₀ = WᵀE(μ) x₀, as the product bound needs it. The Dirichlet values are taken as they are."""
        system = self._system
        if not system.initial.terms:
            return Affine('initial_data', (left.shape[1], 1)), None
        is_lift = np.arange(left.shape[1]) < lifts
        values = project_affine(system.initial, hstack([self.lifts.reading[:, :lifts], 0 * left[:, lifts:]]), None)
        initial = system.initial.rotated(lambda term: dense(term) if has_entries(term) else term, system.initial.shape)
        loads = project_affine(system.E @ initial, left * ~is_lift, None)
        data = Affine.merged('initial_data', values.shape, values.summands + loads.summands)
        kept = ~is_lift[:, None]
        rows = [
            Summand(c, term * kept, size * kept)
            for c, term, size in zip(E.coefficients, E.terms, E.magnitudes, strict=True)
        ]
        mass = Affine.merged('E', E.shape, [Summand((), np.diag(is_lift.astype(float))), *rows])
        return data, mass
