"""The offline half of the estimators: from bases to the small factors that measure defects."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pymor_fta.discrete.cost import FEW_OUTPUTS, Cost, OutputCost
from pymor_fta.estimators.offline.energy import Energy
from pymor_fta.estimators.offline.norms import Norms
from pymor_fta.estimators.offline.partition import PartProducts
from pymor_fta.estimators.offline.rows import Shares, arranged, split_rows
from pymor_fta.estimators.online.base import ControlEstimator, NoEstimator
from pymor_fta.estimators.online.gap_estimator import AdjointFit, GapEstimator
from pymor_fta.estimators.online.gramian_estimator import GramianEstimator
from pymor_fta.estimators.online.inputs import CompressedInputs, InputFactor
from pymor_fta.estimators.online.output_factors import OutputFactor, OutputFactors, column_range, joined_columns
from pymor_fta.estimators.online.residuals import Defect, Residual
from pymor_fta.estimators.online.stability import OutputGain
from pymor_fta.estimators.online.state_estimator import StateEstimator
from pymor_fta.solvers.matrix_free import Product
from pymor_fta.solvers.operators.actions import identity
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.solvers.span import Span
from pymor_fta.solvers.spectra import Norm
from pymor_fta.types import Array, Block

Gram = tuple[str, Callable[[Block], Block]]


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


@dataclass(frozen=True)
class Bases:
    """The trial bases of a model. Outputs and inputs that are compressed have a basis too."""

    primal: Basis
    adjoint: Basis
    final: Basis
    outputs: Array | None = None
    tracked: Array | None = None
    inputs: Array | None = None


class Assembler:
    """Builds estimators for growing bases, and does the work for each column once."""

    def __init__(self, norms: Norms, cost: Cost | None) -> None:
        self.norms, self.system, self._cost = norms, norms.system, cost
        self._spans: dict[Hashable, Span] = {}
        self._part_products: dict[Span, PartProducts] = {}
        self._gains: dict[str, OutputGain] = {}
        self._identity = Affine.fixed('identity', identity(self.system.rows.size))

    @property
    def cost(self) -> Cost:
        assert self._cost is not None
        return self._cost

    def forget_bases(self) -> None:
        self._spans.clear()
        self._part_products.clear()

    def gap_estimator(self, bases: Bases, galerkin: bool, inputs: CompressedInputs | None = None) -> ControlEstimator:
        """`inputs` belongs to the basis of the inputs, if they have one."""
        self._test_assumptions(bases)
        norms, energy, cost = self.norms, self.norms.certificate, self.cost
        if energy is None:
            return NoEstimator(norms.obstacle)
        mass, regular, tracking = energy.state_mass, not self.system.algebraic, cost.tracking
        unweighted = self._unweighted if galerkin else {}
        if regular and 'outputs' in unweighted:
            self._terminal_span(bases.adjoint).add('outputs', unweighted['outputs'])
            self._terminal_span(bases.final).add('outputs', unweighted['outputs'])
        if regular and 'limited' in unweighted:
            self._terminal_span(bases.adjoint).add('limited', unweighted['limited'])
        primal, adjoint = self._gap_residuals(bases, energy, galerkin, unweighted)
        weighted = adjoint.B.shape[1] - sum(part.shape[1] for part in unweighted.values())
        sources, adjoint = adjoint.B, replace(adjoint, B=column_range(adjoint.B, 0, weighted))
        estimator = GapEstimator(
            energy.stability,
            primal,
            adjoint,
            inputs or self._input_factor(energy),
            self._initial_defect(bases.primal, ('energy mass', mass.apply)) if self.system.initial.terms else None,
            self._terminal_defect(bases.adjoint, bases.outputs, self._mass_dual(mass)) if regular else None,
            self._gain('final', lambda: norms.gain(cost.final, mass if regular else energy.state_norm)),
            None if tracking is None else self._gain('tracking', lambda: norms.gain(tracking, energy.state_norm)),
            galerkin=galerkin,
            fit=self.adjoint_fit(bases) if regular else None,
            allowance=0.0,
        )
        return (
            replace(estimator, outputs=self._output_factors(bases, energy, sources, weighted))
            if galerkin
            else estimator
        )

    @cached_property
    def _unweighted(self) -> dict[str, Affine]:
        """The transposes of the distinct operators with few outputs."""
        cost, C = self.cost, self.cost.final.operator
        parts = {'tracked': cost.tracking, 'limited': cost.output_limits}
        operators = {'outputs': C} | {
            name: part.operator for name, part in parts.items() if part and part.operator is not C
        }
        return {
            name: operator.T @ Affine.fixed('weight', np.eye(count))
            for name, operator in operators.items()
            if (count := operator.shape[0]) <= FEW_OUTPUTS
        }

    def _output_factors(self, bases: Bases, energy: Energy, sources: Affine, start: int) -> OutputFactors:
        """The columns of `sources` from `start` on are those of the `_unweighted` operators."""
        factors: dict[str, OutputFactor] = {}
        for name, operator in self._unweighted.items():
            span, stop = self._span(('dual', name), energy.state_norm, dual=True), start + operator.shape[1]
            (dual,) = span.measure('energy', energy.state_norm.riesz, span.add(name, operator))
            factors[name], start = OutputFactor(column_range(sources, start, stop), dual), stop
        terminal = fit = limited = None
        if 'outputs' in factors and not self.system.algebraic:
            products = (bases.adjoint, self._mass_dual(energy.state_mass)), (bases.final, self._state_dual(True))
            spans = ((self._terminal_span(basis), product) for basis, product in products)
            terminal, fit = (
                span.measure(*product, span.add('outputs', self._unweighted['outputs']))[0] for span, product in spans
            )
        if 'limited' in factors and not self.system.algebraic:
            span = self._terminal_span(bases.adjoint)
            (limited,) = span.measure(
                *self._mass_dual(energy.state_mass), span.add('limited', self._unweighted['limited'])
            )
        return OutputFactors(
            factors.get('outputs'), terminal, fit, factors.get('tracked'), factors.get('limited'), limited
        )

    def adjoint_fit(self, bases: Bases) -> AdjointFit:
        defect = self._terminal_defect(bases.final, bases.outputs, self._state_dual(True))
        return AdjointFit(defect, self._gain('adjoint', lambda: self.norms.adjoint_gain(self.cost.final)), self._ratio)

    def state_estimator(self, bases: Bases, transition: Affine | None) -> StateEstimator:
        self._test_assumptions(bases)
        norms, outputs = self.norms, self.system.C.shape[0]
        euclidean = Affine.fixed('weight', sp.eye_array(outputs, format='csr'))
        miss = OutputCost(self.system.C, Affine('target', (outputs, 1)), euclidean)
        return StateEstimator(
            norms.stability,
            norms.obstacle,
            transition,
            norms.state_over_mass * norms.mass_over_state,
            self._ratio,
            self._state_residual(bases, transposed=False),
            self._state_residual(bases, transposed=True),
            self._initial_defect(bases.primal, ('state', norms.state.apply)),
            self._gain('output', lambda: norms.gain(miss, norms.state)),
            allowance=0.0,
        )

    def gramian_estimator(self, bases: Bases, transition: Affine | None, final_data: Affine) -> GramianEstimator:
        state = self.norms.state
        span = self._span('adjoint states', state, dual=False)
        columns = (self._add(span, self._identity, basis, False) for basis in (bases.final, bases.adjoint))
        return GramianEstimator(
            self.gap_estimator(bases, galerkin=False),
            self.state_estimator(bases, transition),
            self.adjoint_fit(bases),
            final_data,
            Defect(*span.measure('state', state.apply, *columns)),
            self._inputs(self._span('inputs in state', state, dual=True), ('state', state.riesz)),
            self._gain('final in state', lambda: self.norms.gain(self.cost.final, state)),
        )

    def _test_assumptions(self, bases: Bases) -> None:
        for basis in {basis.name: basis for basis in (bases.primal, bases.adjoint)}.values():
            self.norms.test_assumptions(basis.vectors)

    @property
    def _ratio(self) -> float | None:
        return None if self.norms.exact_state_dual else self.norms.state_over_mass

    def _state_dual(self, transposed: bool) -> Gram:
        name = 'mass' if self.norms.state is self.norms.mass else f'state dual {transposed}'
        return name, self.norms.state_dual(transposed)

    def _mass_dual(self, mass: Norm) -> Gram:
        return 'mass' if mass is self.norms.mass else 'energy mass', mass.riesz

    def _gain(self, name: str, compute: Callable[[], OutputGain]) -> OutputGain:
        if name not in self._gains:
            self._gains[name] = compute()
        return self._gains[name]

    def _span(self, name: Hashable, norm: Norm, dual: bool) -> Span:
        if name not in self._spans:
            rows = self.system.rows
            scales, norms = (1 / norm.row_scales, norm.dual_of) if dual else (norm.row_scales, norm.of)
            self._spans[name] = Span(rows.free, scales, None if norm.knows_scales else norms)
        return self._spans[name]

    def _add(self, span: Span, affine: Affine, basis: Basis, transposed: bool) -> Affine:
        """The coordinates of `affine` or its transpose on the lifts and the basis. Adjoints are zero in the lifts."""
        labels = [(q, transposed and not symmetric) for q, symmetric in enumerate(self.system.symmetric_terms(affine))]
        columns = span.add((affine.name, basis.name), affine.T if transposed else affine, basis.vectors, labels)
        if not (count := basis.lifts.shape[1]):
            return columns
        lifts = span.complete(span.add((affine.name, 'lifts'), affine, basis.lifts))
        pairs = zip(lifts.terms, span.complete(columns).terms, strict=True)
        terms = tuple(np.hstack([first * (not transposed), second]) for first, second in pairs)
        sizes = tuple(np.hstack(pair) for pair in zip(lifts.magnitudes, columns.magnitudes, strict=True))
        return Affine(affine.name, (span.rank, count + columns.shape[1]), affine.coefficients, terms, sizes)

    def _forward_span(self, name: Hashable, energy: Energy) -> Span:
        """For residuals of the user's equations."""
        if energy.frame is None:
            return self._span(name, energy.norm, dual=True)
        if (key := ('forward', name)) not in self._spans:
            self._spans[key] = Span(self.system.rows.free, energy.frame.residual_scales(energy.norm))
        return self._spans[key]

    def _primal_columns(self, span: Span, bases: Bases) -> list[Affine]:
        system = self.system
        parts = [self._add(span, part, bases.primal, False) for part in (system.E, system.A)]
        return [*parts, span.add('B', system.B, bases.inputs), span.add('forcing', system.forcing)]

    def _adjoint_columns(self, span: Span, bases: Bases, sources: list[Affine]) -> list[Affine]:
        parts = [self._add(span, part, bases.adjoint, True) for part in (self.system.E, self.system.A)]
        return [
            *parts,
            joined_columns([span.complete(source) for source in sources], span.rank),
            Affine('forcing', (0, 1)),
        ]

    def _state_residual(self, bases: Bases, transposed: bool) -> Residual:
        span = self._span(('residual', (bases.adjoint if transposed else bases.primal).name), self.norms.energy, True)
        columns = self._adjoint_columns(span, bases, []) if transposed else self._primal_columns(span, bases)
        return _as_residual(span.measure(*self._state_dual(transposed), *columns))

    def _gap_residuals(
        self, bases: Bases, energy: Energy, galerkin: bool, unweighted: dict[str, Affine]
    ) -> tuple[Residual, Residual]:
        """Galerkin residuals lose the coordinates in which they are zero, unless a frame would blur those.

        The `unweighted` operators follow the sources of the adjoint.
        """
        # With one basis and no frame, both residuals share the span and all symmetric terms.
        first = self._forward_span(('residual', bases.primal.name), energy)
        second = self._span(('residual', bases.adjoint.name), energy.state_norm, dual=True)
        misses = [('tracking', self.cost.tracking, bases.tracked)]
        misses += [('final', self.cost.final, bases.outputs)] * self.system.algebraic
        primal = self._primal_columns(first, bases)
        sources = [second.add(name, miss.operator.T @ miss.weight, basis) for name, miss, basis in misses if miss]
        sources += [second.add(name, operator) for name, operator in unweighted.items()]
        adjoint = self._adjoint_columns(second, bases, sources)
        if galerkin and energy.frame is None:
            tested = first.add('tested', self._energy(energy.norm), bases.primal.vectors, rounded=True)
            shares = self._shares(first, energy)
            *parts, tested = first.measure('energy', energy.norm.riesz, *primal, *adjoint, tested)
            directions = np.linalg.qr(tested.terms[0])[0]
            forward, backward = arranged([_as_residual(parts[:4]), _as_residual(parts[4:])], directions, shares)
            return forward, backward

        def measured(span: Span, gram: Callable[[Block], Block], columns: list[Affine]) -> Residual:
            shares = self._shares(span, energy)
            residual = _as_residual(span.measure('energy', gram, *columns))
            if not (galerkin or energy.partition):
                return residual
            return arranged([residual], np.zeros((span.rank, 0)), shares)[0]

        return measured(first, energy.residual_riesz, primal), measured(second, energy.state_norm.riesz, adjoint)

    def _shares(self, span: Span, energy: Energy) -> Shares | None:
        """Of the parts of the split norm, in a `span` that is about to be measured in the energy."""
        if (partition := energy.partition) is None or not span.rank:
            return None
        if span not in self._part_products:
            self._part_products[span] = PartProducts(partition)
        products = self._part_products[span]
        return Shares(span.shares('energy', products, products.count), partition.cut)

    def _energy(self, norm: Norm) -> Affine:
        """V on vectors of full size."""
        rows, energy = self.system.rows, norm.matrix
        if len(rows.fixed):
            restriction = identity(rows.size)[rows.free]
            energy = Product(restriction.T, Product(energy, restriction))
        return Affine.fixed('V', energy)

    def _inputs(self, span: Span, product: Gram) -> Affine:
        return span.measure(*product, span.add('B', self.system.B))[0]

    def _input_factor(self, energy: Energy) -> InputFactor:
        span = self._forward_span('inputs', energy)
        columns, shares = span.add('B', self.system.B), self._shares(span, energy)
        (B,) = span.measure('energy', energy.residual_riesz, columns)
        if shares is None or (split := split_rows(shares.on(np.eye(span.rank)), shares.cut)) is None:
            return InputFactor(B)
        rows, parts = np.vstack(split[0]), split[1]
        return InputFactor(B.rotated(lambda term: rows @ term, (len(rows), B.shape[1])), parts)

    def _initial_defect(self, basis: Basis, product: Gram) -> Defect:
        span = self._span('initial', self.norms.state, dual=False)
        data, columns = span.add('initial', self.system.initial), self._add(span, self._identity, basis, False)
        return Defect(*span.measure(*product, data, columns))

    def _terminal_span(self, basis: Basis) -> Span:
        return self._span(('terminal', basis.name), self.norms.mass or self.norms.state, dual=True)

    def _terminal_defect(self, basis: Basis, outputs: Array | None, product: Gram) -> Defect:
        span, final = self._terminal_span(basis), self.cost.final
        data = span.add('C', final.operator.T @ final.weight, outputs)
        return Defect(*span.measure(*product, data, self._add(span, self.system.E, basis, True)))


def _as_residual(parts: list[Affine]) -> Residual:
    E, A, B, forcing = parts
    return Residual(E, A, B, forcing)
