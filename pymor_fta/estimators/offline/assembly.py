"""The offline half of the estimators: from bases to the small factors that measure defects."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pymor_fta.discrete.problem import Cost, OutputCost
from pymor_fta.estimators.offline.norms import Norms
from pymor_fta.estimators.online.base import ControlEstimator, NoEstimator
from pymor_fta.estimators.online.gap_estimator import AdjointFit, GapEstimator
from pymor_fta.estimators.online.gramian_estimator import GramianEstimator
from pymor_fta.estimators.online.residuals import Defect, Residual
from pymor_fta.estimators.online.stability import OutputGain
from pymor_fta.estimators.online.state_estimator import StateEstimator
from pymor_fta.solvers.matrices import is_symmetric
from pymor_fta.solvers.matrix_free import Product
from pymor_fta.solvers.operators.actions import identity
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.solvers.span import Span
from pymor_fta.solvers.spectra import Norm
from pymor_fta.solvers.vectors.native import is_native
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
    """The trial bases of a model. Outputs that are compressed have a basis too."""

    primal: Basis
    adjoint: Basis
    final: Basis
    outputs: Array | None = None
    tracked: Array | None = None


class Assembler:
    """Builds estimators for growing bases, and does the work for each column once."""

    def __init__(self, norms: Norms, cost: Cost | None) -> None:
        self.norms, self.system, self._cost = norms, norms.system, cost
        self._spans: dict[Hashable, Span] = {}
        self._gains: dict[str, OutputGain] = {}
        self._identity = Affine('identity', self.system.A.shape, ((),), (identity(self.system.rows.size),))

    @property
    def cost(self) -> Cost:
        assert self._cost is not None
        return self._cost

    def forget_bases(self) -> None:
        self._spans.clear()

    def gap_estimator(self, bases: Bases, galerkin: bool) -> ControlEstimator:
        self._test_assumptions(bases)
        norms, mass, tracking = self.norms, self.norms.mass, self.cost.tracking
        if norms.stability is None or mass is None:
            return NoEstimator(norms.obstacle)
        energy = ('energy', norms.energy.riesz)
        primal, adjoint = self._residuals(bases, energy, energy, tracking, bases.primal if galerkin else None)
        return GapEstimator(
            norms.stability,
            primal,
            adjoint,
            self._inputs(norms.energy, 'energy'),
            self._initial_defect(bases.primal, ('mass', mass.apply)) if self.system.initial.terms else None,
            self._terminal_defect(bases.adjoint, bases.outputs, ('mass', mass.riesz)),
            self.adjoint_fit(bases),
            self._gain('final', lambda: norms.gain(self.cost.final, mass)),
            None if tracking is None else self._gain('tracking', lambda: norms.gain(tracking, norms.energy)),
            allowance=0.0,
            galerkin=galerkin,
        )

    def adjoint_fit(self, bases: Bases) -> AdjointFit:
        defect = self._terminal_defect(bases.final, bases.outputs, self._state_dual(True))
        return AdjointFit(defect, self._gain('adjoint', lambda: self.norms.adjoint_gain(self.cost.final)), self._ratio)

    def state_estimator(self, bases: Bases, transition: Affine | None) -> StateEstimator:
        self._test_assumptions(bases)
        norms, outputs = self.norms, self.system.C.shape[0]
        euclidean = Affine('weight', (outputs, outputs), ((),), (sp.eye_array(outputs, format='csr'),))
        miss = OutputCost(self.system.C, Affine('target', (outputs, 1)), euclidean)
        return StateEstimator(
            norms.stability,
            norms.obstacle,
            transition,
            norms.state_over_mass * norms.mass_over_state,
            self._ratio,
            *self._residuals(bases, self._state_dual(False), self._state_dual(True), None),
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
            self._inputs(state, 'state'),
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

    def _gain(self, name: str, compute: Callable[[], OutputGain]) -> OutputGain:
        if name not in self._gains:
            self._gains[name] = compute()
        return self._gains[name]

    def _span(self, name: Hashable, norm: Norm, dual: bool) -> Span:
        if name not in self._spans:
            rows = self.system.rows
            scales, norms = (1 / norm.row_scales, norm.dual_of) if dual else (norm.row_scales, norm.of)
            self._spans[name] = Span(rows.free, scales, norms if is_native(rows.size) else None)
        return self._spans[name]

    @cached_property
    def _symmetric(self) -> dict[str, list[bool]]:
        affines = (self.system.E, self.system.A, self._identity)
        return {a.name: [is_symmetric(self.system.rows.interior(term)) for term in a.terms] for a in affines}

    def _add(self, span: Span, affine: Affine, basis: Basis, transposed: bool) -> Affine:
        """The coordinates of `affine` or its transpose on the lifts and the basis. Adjoints are zero in the lifts."""
        labels = [(q, transposed and not symmetric) for q, symmetric in enumerate(self._symmetric[affine.name])]
        columns = span.add((affine.name, basis.name), affine.T if transposed else affine, basis.vectors, labels)
        if not (count := basis.lifts.shape[1]):
            return columns
        lifts = span.complete(span.add((affine.name, 'lifts'), affine, basis.lifts))
        pairs = zip(lifts.terms, span.complete(columns).terms, strict=True)
        terms = tuple(np.hstack([first * (not transposed), second]) for first, second in pairs)
        sizes = tuple(np.hstack(pair) for pair in zip(lifts.magnitudes, columns.magnitudes, strict=True))
        return Affine(affine.name, (span.rank, count + columns.shape[1]), affine.coefficients, terms, sizes)

    def _residuals(
        self, bases: Bases, forward: Gram, backward: Gram, tracking: OutputCost | None, test: Basis | None = None
    ) -> tuple[Residual, Residual]:
        """Residuals that vanish on a common `test` basis lose the coordinates in which they are zero."""
        system = self.system
        # With one basis, both residuals share the span and all symmetric terms.
        first, second = (
            self._span(('residual', b.name), self.norms.energy, dual=True) for b in (bases.primal, bases.adjoint)
        )
        primal = [self._add(first, part, bases.primal, False) for part in (system.E, system.A)]
        primal += [first.add('B', system.B), first.add('forcing', system.forcing)]
        adjoint = [self._add(second, part, bases.adjoint, True) for part in (system.E, system.A)]
        source = (
            Affine('tracking', (system.rows.size, 0)) if tracking is None else tracking.operator.T @ tracking.weight
        )
        adjoint += [second.add('tracking', source, bases.tracked), Affine('forcing', (0, 1))]
        if test is None:
            return Residual(*first.measure(*forward, *primal)), Residual(*second.measure(*backward, *adjoint))
        tested = first.add('tested', self._energy, test.vectors)
        *parts, tested = first.measure(*forward, *primal, *adjoint, tested)
        directions = np.linalg.qr(tested.terms[0])[0]
        return Residual(*parts[:4]).without(directions), Residual(*parts[4:]).without(directions)

    @cached_property
    def _energy(self) -> Affine:
        """V on vectors of full size."""
        rows, energy = self.system.rows, self.norms.energy.matrix
        if len(rows.fixed):
            restriction = identity(rows.size)[rows.free]
            energy = Product(restriction.T, Product(energy, restriction))
        return Affine('V', self.system.A.shape, ((),), (energy,))

    def _inputs(self, norm: Norm, name: str) -> Affine:
        span = self._span('inputs', norm, dual=True)
        return span.measure(name, norm.riesz, span.add('B', self.system.B))[0]

    def _initial_defect(self, basis: Basis, product: Gram) -> Defect:
        span = self._span('initial', self.norms.state, dual=False)
        data, columns = span.add('initial', self.system.initial), self._add(span, self._identity, basis, False)
        return Defect(*span.measure(*product, data, columns))

    def _terminal_defect(self, basis: Basis, outputs: Array | None, product: Gram) -> Defect:
        span = self._span(('terminal', basis.name), self.norms.mass or self.norms.state, dual=True)
        final = self.cost.final
        data = span.add('C', final.operator.T @ final.weight, outputs)
        return Defect(*span.measure(*product, data, self._add(span, self.system.E, basis, True)))
