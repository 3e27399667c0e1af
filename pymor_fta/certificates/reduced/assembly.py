"""The offline half of the estimators: from bases to the small factors that measure defects."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache
from pymor_fta.certificates.constants.energy import Energy
from pymor_fta.certificates.constants.gains import row_norms
from pymor_fta.certificates.constants.norms import Norms
from pymor_fta.certificates.constants.partition import PartProducts, Splitter, arranged, split_rows
from pymor_fta.certificates.reduced.adjoint_estimators import GramianEstimator
from pymor_fta.certificates.reduced.estimator import ControlEstimator, NoEstimator
from pymor_fta.certificates.reduced.flow_residuals import JumpFactors
from pymor_fta.certificates.reduced.gap_estimator import AdjointFit, GapEstimator
from pymor_fta.certificates.reduced.input_terms import CompressedInputs, InputFactor
from pymor_fta.certificates.reduced.residuals import Defect, Residual
from pymor_fta.certificates.reduced.state_estimator import StateEstimator
from pymor_fta.certificates.reduced.sweep_factors import OutputFactor, OutputFactors, column_range, joined_columns
from pymor_fta.linalg.actions import identity
from pymor_fta.linalg.matrix_free import Product
from pymor_fta.linalg.spectra import Norm
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.span import Span
from pymor_fta.stepping.cost import FEW_OUTPUTS, Cost, OutputCost
from pymor_fta.stepping.schemes import MAX_EXACT_INPUTS
from pymor_fta.stepping.system_projector import Basis
from pymor_fta.types import Array, Block

# Applies the matrix of an inner product.
Gram = Callable[[Block], Block]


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
        self.norms, self.system, self._cost, self._cache = norms, norms.system, cost, Cache()
        self._identity = Affine.fixed('identity', identity(self.system.rows.size))

    @property
    def cost(self) -> Cost:
        assert self._cost is not None
        return self._cost

    def gap_estimator(self, bases: Bases, galerkin: bool, inputs: CompressedInputs | None = None) -> ControlEstimator:
        """`inputs` belongs to the basis of the inputs, if they have one."""
        self._test_assumptions(bases)
        norms, energy, cost = self.norms, self.norms.certificate, self.cost
        if energy is None:
            return NoEstimator(norms.obstacle)
        regular, unweighted = not self.system.algebraic, _unweighted_operators(cost) if galerkin else {}
        primal, adjoint = self._gap_residuals(bases, energy, galerkin, unweighted)
        weighted = adjoint.B.shape[1] - sum(operator.shape[1] for operator in unweighted.values())
        tracking = self._tracking_jumps(bases) if self._serves_exact_steps(bases) else None
        return GapEstimator(
            energy.stability,
            primal,
            replace(adjoint, B=column_range(adjoint.B, 0, weighted)),
            inputs or self._input_factor(energy),
            self._initial_defect(bases.primal, energy.mass) if self.system.initial.terms else None,
            self._terminal_defect(bases.adjoint, bases.outputs, energy.mass.riesz, unweighted) if regular else None,
            norms.gain(cost.final, energy.mass if regular else energy.state_norm),
            None if cost.tracking is None else norms.gain(cost.tracking, energy.state_norm),
            galerkin=galerkin,
            fit=self.adjoint_fit(bases, unweighted) if regular else None,
            outputs=self._output_factors(bases, energy, unweighted, adjoint.B, weighted) if galerkin else None,
            jumps=self._jump_factors(bases, energy, tracking, galerkin) if self._serves_exact_steps(bases) else None,
            allowance=0.0,
        )

    def adjoint_fit(self, bases: Bases, unweighted: dict[str, Affine] | None = None) -> AdjointFit:
        defect = self._terminal_defect(bases.final, bases.outputs, self.norms.state_dual(True), unweighted or {})
        return AdjointFit(defect, self.norms.adjoint_gain(self.cost.final), self._ratio)

    def state_estimator(self, bases: Bases, transition: Affine | None) -> StateEstimator:
        self._test_assumptions(bases)
        norms, outputs = self.norms, self.system.C.shape[0]
        euclidean = Affine.fixed('weight', sp.eye_array(outputs, format='csr'))
        miss = self._cache.get('C', lambda: OutputCost(self.system.C, Affine('target', (outputs, 1)), euclidean))
        return StateEstimator(
            norms.stability,
            norms.obstacle,
            transition,
            norms.state_over_mass * norms.mass_over_state,
            self._ratio,
            self._state_residual(bases, transposed=False),
            self._state_residual(bases, transposed=True),
            self._initial_defect(bases.primal, norms.state),
            norms.gain(miss, norms.state),
            allowance=0.0,
        )

    def gramian_estimator(self, bases: Bases, transition: Affine | None, final_data: Affine) -> GramianEstimator:
        state = self.norms.state
        span, inputs = self._span('adjoint states', state, dual=False), self._span('inputs in state', state, dual=True)
        columns = (self._add(span, self._identity, basis, False) for basis in (bases.final, bases.adjoint))
        return GramianEstimator(
            self.gap_estimator(bases, galerkin=False),
            self.state_estimator(bases, transition),
            self.adjoint_fit(bases),
            final_data,
            Defect(*span.measure(state.apply, *columns)),
            inputs.measure(state.riesz, inputs.add('B', self.system.B))[0],
            self.norms.gain(self.cost.final, state),
        )

    def _test_assumptions(self, bases: Bases) -> None:
        for basis in {basis.name: basis for basis in (bases.primal, bases.adjoint)}.values():
            self.norms.test_assumptions(basis.vectors)

    @property
    def _ratio(self) -> float | None:
        return None if self.norms.exact_state_dual else self.norms.state_over_mass

    # The spans, and the columns in them

    def _span(self, name: Hashable, norm: Norm, dual: bool) -> Span:
        scales, norms = (1 / norm.row_scales, norm.dual_of) if dual else (norm.row_scales, norm.of)
        return self._cache.get(name, lambda: Span(self.system.rows.free, scales, None if norm.knows_scales else norms))

    def _forward_span(self, name: Hashable, energy: Energy) -> Span:
        """For residuals of the user's equations."""
        if (frame := energy.frame) is None:
            return self._span(name, energy.norm, dual=True)
        rows = self.system.rows.free
        return self._cache.get(('forward', name), lambda: Span(rows, frame.residual_scales(energy.norm)))

    def _terminal_span(self, basis: Basis) -> Span:
        return self._span(('terminal', basis.name), self.norms.mass or self.norms.state, dual=True)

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

    def _primal_columns(self, span: Span, bases: Bases) -> list[Affine]:
        system = self.system
        parts = [self._add(span, part, bases.primal, False) for part in (system.E, system.A)]
        return [*parts, span.add('B', system.B, bases.inputs), span.add('forcing', system.forcing)]

    def _adjoint_columns(self, span: Span, bases: Bases, sources: list[Affine]) -> list[Affine]:
        parts = [self._add(span, part, bases.adjoint, True) for part in (self.system.E, self.system.A)]
        source = joined_columns([span.complete(source) for source in sources], span.rank)
        return [*parts, source, Affine('forcing', (0, 1))]

    # The factors

    def _state_residual(self, bases: Bases, transposed: bool) -> Residual:
        span = self._span(('residual', (bases.adjoint if transposed else bases.primal).name), self.norms.energy, True)
        columns = self._adjoint_columns(span, bases, []) if transposed else self._primal_columns(span, bases)
        return _residual(span, self.norms.state_dual(transposed), columns)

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
        sources = [second.add(name, miss.source, basis) for name, miss, basis in misses if miss]
        sources += [second.add(name, operator) for name, operator in unweighted.items()]
        adjoint = self._adjoint_columns(second, bases, sources)
        tested = None
        if galerkin and energy.frame is None:
            tested = first.add('tested', self._energy(energy.norm), bases.primal.vectors, rounded=True)

        def measured(span: Span, gram: Gram, columns: list[Affine]) -> Residual:
            split = self._splitter(span, energy)
            residual = _residual(span, gram, columns)
            if not (galerkin or energy.partition):
                return residual
            vanishing = span.measure(gram, tested)[0].terms[0] if tested else np.zeros((span.rank, 0))
            return arranged(residual, np.linalg.qr(vanishing)[0], split)

        return measured(first, energy.residual_riesz, primal), measured(second, energy.state_norm.riesz, adjoint)

    def _splitter(self, span: Span, energy: Energy) -> Splitter:
        """For the rows of a `span` that is about to be measured in the energy."""
        if (partition := energy.partition) is None or not span.rank:
            return lambda rows: None
        products = self._cache.get(span, lambda: PartProducts(partition))
        shares_on = span.shares(energy.norm.riesz, products, products.count)
        return lambda rows: split_rows(shares_on(rows), partition.cut)

    def _energy(self, norm: Norm) -> Affine:
        """V on vectors of full size."""
        rows, energy = self.system.rows, norm.matrix
        if len(rows.fixed):
            restriction = identity(rows.size)[rows.free]
            energy = Product(restriction.T, Product(energy, restriction))
        return Affine.fixed('V', energy)

    def _input_factor(self, energy: Energy) -> InputFactor:
        span = self._forward_span('inputs', energy)
        columns, split = span.add('B', self.system.B), self._splitter(span, energy)
        (B,) = span.measure(energy.residual_riesz, columns)
        if (found := split(np.eye(span.rank))) is None:
            return InputFactor(B)
        rows, parts = np.vstack(found[0]), found[1]
        return InputFactor(B.rotated(lambda term: rows @ term, (len(rows), B.shape[1])), parts)

    def _output_factors(
        self, bases: Bases, energy: Energy, unweighted: dict[str, Affine], sources: Affine, start: int
    ) -> OutputFactors:
        """The columns of `sources` from `start` on are those of the `unweighted` operators."""
        factors: dict[str, OutputFactor] = {}
        for name, operator in unweighted.items():
            span, stop = self._span(('dual', name), energy.state_norm, dual=True), start + operator.shape[1]
            (dual,) = span.measure(energy.state_norm.riesz, span.add(name, operator))
            factors[name], start = OutputFactor(column_range(sources, start, stop), dual), stop

        def at_end(name: str, basis: Basis, gram: Gram) -> Affine | None:
            if self.system.algebraic or name not in unweighted:
                return None
            span = self._terminal_span(basis)
            return span.measure(gram, span.add(name, unweighted[name]))[0]

        return OutputFactors(
            outputs=factors.get('outputs'),
            terminal=at_end('outputs', bases.adjoint, energy.mass.riesz),
            fit=at_end('outputs', bases.final, self.norms.state_dual(True)),
            tracked=factors.get('tracked'),
            limited=factors.get('limited'),
            limited_terminal=at_end('limited', bases.adjoint, energy.mass.riesz),
            tracked_terminal=at_end('tracked', bases.adjoint, energy.mass.riesz),
            region=self._cache.get('region', lambda: self._region_norms(energy)),
        )

    def _region_norms(self, energy: Energy) -> Affine | None:
        if (region := self.cost.region) is None:
            return None
        norm, free = energy.state_norm if self.system.algebraic else energy.mass, self.system.rows.free
        return region.operator.map(lambda term: row_norms(term, norm, free)[:, None], (len(region.penalty), 1))

    def _serves_exact_steps(self, bases: Bases) -> bool:
        """With compressed tracking the jumps are dear, so only a model in exact steps has them."""
        few = bases.tracked is None and self.system.B.shape[1] <= MAX_EXACT_INPUTS
        return self.system.grid.exact or (few and not self.system.algebraic)

    def _tracking_jumps(self, bases: Bases) -> Affine | None:
        """They join the span of the terminal defect before that is measured."""
        tracking, span = self.cost.tracking, self._terminal_span(bases.adjoint)
        return None if tracking is None else span.add('tracking', tracking.source, bases.tracked)

    def _jump_factors(self, bases: Bases, energy: Energy, tracking: Affine | None, galerkin: bool) -> JumpFactors:
        boundary, E, rows = None, self.system.E, self.system.rows
        at_ends = galerkin and energy.frame is None and self.system.symmetric and not self.cost.has_hard_output_limits
        # A parameter may take the mass away.
        if bases.primal.lifts.shape[1] and not (E.constant and E.at(Mu()).first.diagonal()[rows.fixed].all()):
            span = self._forward_span('boundary', energy) if energy.frame else self._span('boundary', energy.mass, True)
            (boundary,) = span.measure(energy.jump_riesz, self._add(span, E, bases.primal, False))
        if tracking is None or self.cost.tracking is None:
            return JumpFactors(boundary, None, None, at_ends)
        (tracking,) = self._terminal_span(bases.adjoint).measure(energy.mass.riesz, tracking)
        return JumpFactors(boundary, tracking, self.norms.gain(self.cost.tracking, energy.mass), at_ends)

    def _initial_defect(self, basis: Basis, norm: Norm) -> Defect:
        span = self._span('initial', self.norms.state, dual=False)
        data, columns = span.add('initial', self.system.initial), self._add(span, self._identity, basis, False)
        return Defect(*span.measure(norm.apply, data, columns))

    def _terminal_defect(
        self, basis: Basis, outputs: Array | None, gram: Gram, unweighted: dict[str, Affine]
    ) -> Defect:
        """Its rows also serve the `unweighted` operators, in `_output_factors`."""
        span = self._terminal_span(basis)
        for name, operator in unweighted.items():
            span.add(name, operator)
        data = span.add('C', self.cost.final.source, outputs)
        return Defect(*span.measure(gram, data, self._add(span, self.system.E, basis, True)))


def _unweighted_operators(cost: Cost) -> dict[str, Affine]:
    """The transposes of the distinct operators with few outputs."""
    C, parts = cost.final.operator, {'tracked': cost.tracking, 'limited': cost.output_limits}
    others = {name: part.operator for name, part in parts.items() if part and part.operator is not C}
    return {
        name: operator.T @ Affine.fixed('weight', np.eye(count))
        for name, operator in ({'outputs': C} | others).items()
        if (count := operator.shape[0]) <= FEW_OUTPUTS
    }


def _residual(span: Span, gram: Gram, columns: list[Affine]) -> Residual:
    E, A, B, forcing = span.measure(gram, *columns)
    return Residual(E, A, B, forcing)
