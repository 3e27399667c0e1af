"""The reduced system and the reduced cost."""

from bisect import bisect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymor_fta.cache import Cache
from pymor_fta.certificates.reduced.assembly import Basis
from pymor_fta.linalg.blocks import hstack
from pymor_fta.linalg.matrices import combine, dense, has_entries, is_symmetric, is_zero, symmetric_part, without_rows
from pymor_fta.linalg.spectra import Norm, is_semidefinite
from pymor_fta.models.posing.cost_arguments import KeptWeight, Tracking
from pymor_fta.models.posing.limits import OutputLimits
from pymor_fta.models.posing.system_arguments import initial_operator
from pymor_fta.models.reduced_ltv import ReducedLTVModel
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.operators.affine import Affine, Summand
from pymor_fta.operators.dirichlet import lifting
from pymor_fta.operators.projection import GrowingProjection, project_affine
from pymor_fta.operators.span import Span
from pymor_fta.operators.splitting import to_operator
from pymor_fta.optimizers.program import check_size
from pymor_fta.stepping.cost import FEW_OUTPUTS, Cost, OutputCost
from pymor_fta.stepping.system import System
from pymor_fta.types import ROUNDING, Array, Block, Matrix, SingularError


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


def _output_span(miss: OutputCost) -> Span:
    """The span of the targets, in which the diagonal of the weight evens out the units of the outputs."""
    diagonal = sum((t.diagonal() for t in miss.weight.terms if has_entries(t)), np.zeros(miss.weight.shape[0]))
    span = Span(slice(None), np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1))[:, None])
    span.add('target', miss.target)
    return span


def basis_capacity(system: System, cost: Cost) -> float:
    """How many basis vectors the dense program of a reduced model has room for. Raises if not even one fits.

    Many outputs are compressed to the span of their targets and of the images of the basis, so they grow with it.
    """
    if not cost.needs_program:
        return np.inf
    lifts = lifting(system.rows, system.E, system.A, system.forcing, system.initial).trial.shape[1]
    misses = {name: miss for name in ('final', 'tracking') if (miss := getattr(cost, name)) is not None}
    targets = {name: _output_span(miss).rank for name, miss in misses.items() if miss.operator.shape[0] > FEW_OUTPUTS}

    def refusal(size: int) -> str:
        columns, compressed = lifts + size, {}
        for name, rank in targets.items():
            operator = misses[name].operator
            rows = min(rank + len(operator.terms) * columns, operator.shape[0])
            compressed[name] = replace(misses[name], operator=Affine(name, (rows, columns)))
        try:
            check_size(replace(cost, **compressed), len(system.grid.widths), reduced=True)
        except ValueError as error:
            return str(error)
        return ''

    if message := refusal(1):
        raise ValueError(message)
    sizes = range(1, system.rows.free_size + 1)
    fitting = bisect(sizes, False, key=lambda size: bool(refusal(size)))
    return fitting if fitting < len(sizes) else np.inf


def check_separable(system: System, cost: Cost | None) -> None:
    """Raise unless all operators are sums of fixed terms."""
    affines = [system.E, system.A, system.B, system.C, system.forcing, system.initial]
    misses = [] if cost is None else [miss for miss in (cost.final, cost.tracking) if miss is not None]
    affines += [] if cost is None else [*cost.operators, *(miss.target for miss in misses)]
    for affine in affines:
        if not affine.separable:
            raise ValueError(
                f'{affine.name} is not parameter-separable, so its projection would cost as much as the full model. '
                'Write it as a list of terms (coefficient, matrix). For a coefficient field that is no such sum, '
                "pyMOR's interpolate_function gives the terms to assemble. Its interpolate_operators does not."
            )
    if cost is not None and cost.output_limits and (count := len(cost.output_limits.penalty)) > FEW_OUTPUTS:
        raise ValueError(
            f'output_limits: a reduced model limits at most {FEW_OUTPUTS} outputs, but these are {count}. '
            'Give them an operator with the few outputs that matter, or use the full model.'
        )
    for miss in misses:
        weight = miss.weight
        if weight.shape[0] > FEW_OUTPUTS and all(map(has_entries, weight.terms)) and not miss.semidefinite_terms:
            raise ValueError(f'{weight.name}: with more than {FEW_OUTPUTS} outputs, each term must be semidefinite.')


class Projector:
    """Projects a system and its cost. More than a few outputs are compressed to the span that the model can reach."""

    def __init__(self, grid: TimeGrid, parameters: Mapping[str, int], system: System, cost: Cost | None) -> None:
        self._time_grid, self._parameters, self._system, self._cost = grid, parameters, system, cost
        self._cache = Cache()
        self.lifts = lifting(system.rows, system.E, system.A, system.forcing, system.initial)

    def system(
        self,
        trial: Basis,
        test: Basis,
        C: Affine,
        with_data: bool = True,
        energy: Norm | None = None,
        **attachments: Any,
    ) -> ReducedLTVModel:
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
        return ReducedLTVModel(
            *map(to_operator, (A, project_affine(system.B, left, None), C, E)),
            time_grid=self._time_grid,
            initial_data=initial_operator(initial, initial_mass),
            forcing=to_operator(project_affine(system.forcing, left, None) if with_data else nothing),
            product=to_operator(self._square('product', states, states, states.columns)),
            parameters=self._parameters,
            dirichlet_rows=range(count),
            algebraic=system.algebraic,
            **attachments,
        )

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

    def _miss(self, name: str, miss: OutputCost, *bases: Basis) -> tuple[list[Affine], Affine, Affine, Array | None]:
        """The operator on each of the `bases`, the target, the weight, and the outputs' basis if they have one."""
        if miss.operator.shape[0] <= FEW_OUTPUTS:
            operators = [project_affine(miss.operator, None, basis.columns) for basis in bases]
            return operators, project_affine(miss.target, None, None), project_affine(miss.weight, None, None), None
        span = self._cache.get(name, lambda: _output_span(miss))
        parts = [span.add('target', miss.target)]
        parts += [span.add((basis.name, basis.lifts.shape[1]), miss.operator, basis.columns) for basis in bases]
        target, *operators = (_for_each_row(span.complete(part)) for part in parts)
        outputs = span.vectors
        weight = project_affine(miss.weight, outputs, outputs)
        return operators, target, weight.rotated(_semidefinite_part, weight.shape), outputs

    def cost(self, *bases: Basis) -> tuple[list[Affine], dict[str, Any]]:
        """The output operator on each of the `bases`, and the reduced model's arguments for the terminal cost."""
        assert self._cost is not None
        operators, target, weight, outputs = self._miss('final', self._cost.final, *bases)
        return operators, {
            'control_weight': to_operator(self._cost.control_weight),
            'target_output': to_operator(target) if self._cost.penalises_final else None,
            'terminal_weight': KeptWeight(to_operator(weight)),
            'output_basis': outputs,
            'twice_reduced': self._system.projected,
        }

    def tracking(self, basis: Basis) -> tuple[Tracking | None, Array | None]:
        """The reduced tracking cost, and the basis of the tracked outputs if they have one."""
        if self._cost is None or self._cost.tracking is None:
            return None, None
        (operator,), target, weight, tracked = self._miss('tracking', self._cost.tracking, basis)
        own = self._cost.tracking.operator is not self._system.C or tracked is not None
        return Tracking(to_operator(target), to_operator(weight), to_operator(operator) if own else None), tracked

    def output_limits(self, basis: Basis) -> OutputLimits | None:
        if self._cost is None or (limited := self._cost.output_limits) is None:
            return None
        own = limited.operator is not self._system.C
        operator = to_operator(project_affine(limited.operator, None, basis.columns)) if own else None
        return OutputLimits(*limited.limits, operator, limited.penalty if np.isfinite(limited.penalty).any() else None)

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
