"""Both reductions together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pymor.parameters.base import Mu, ParameterSpace
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.certificates.reduced.assembly import Bases
from pymor_fta.certificates.reduced.estimator import ControlEstimator
from pymor_fta.linalg.blocks import hstack, side_by_side
from pymor_fta.models.adjoint_basis import TwoStageModel
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.operators.projection import project_affine
from pymor_fta.optimizers.optimum import find_optimum
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.reductors.base import Reductor, check_control_model
from pymor_fta.reductors.input_basis import check_whole_inputs
from pymor_fta.reductors.projector import check_separable, terminal_arguments
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.system_projector import Basis
from pymor_fta.stepping.trajectory import Sweep
from pymor_fta.types import Block, MuLike, OperatorLike

# The relative error to which pyMOR's hierarchy has each trajectory resolved.
_ADAPT_TOLERANCE = 1e-10


def optimal_trajectories(problem: ControlProblem, optimum: Proposal) -> tuple[Block, Block]:
    """The K + 1 states and adjoints of `optimum`, as columns of the free rows. The last adjoint is the final one.

    In exact steps, snapshots from inside the steps come first.
    """
    dynamics, free = problem.dynamics, problem.dynamics.system.rows.free
    states, adjoints = (side_by_side(part.states) for part in (optimum.states(problem), optimum.adjoints(problem)))
    if problem.grid.exact:
        forward = Sweep(*dynamics.driven(optimum.control.T[:, :, None], with_data=True), False)
        backward = Sweep(*problem.backward_data(optimum.observation[:, None]), True)
        states, adjoints = (
            hstack([dynamics.inside(sweep), ends]) for sweep, ends in ((forward, states), (backward, adjoints))
        )
    return states[free], adjoints[free]


class TwoStageReductor(Reductor):
    """The fully reduced model: a basis for the final time adjoint, and reduced systems for both sweeps.

    This is Section 5 of Kleikamp and Renelt (arXiv:2408.15900). The bases are 'fta', 'primal', 'adjoint', 'primal_test'
    and 'adjoint_test', all orthonormal in the state norm. A test basis is its trial basis until it is given or extended
    itself.

    Parameters
    ----------
    fom
        An `OptimalControlModel` with a terminal cost only.
    fta, primal, adjoint, primal_test, adjoint_test
        Vectors to start the bases from.
    estimator
        'gap' bounds everything by the duality gap. 'gramian' bounds the final time adjoint by the paper's Theorem 2,
        and reports its three parts in `ErrorBounds.parts`.
    transition_bound
        As for `LTVReductor`. Only the paper's estimator uses it.
    product, coercivity, reference
        As for `GalerkinReductor`.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(1, 10))
    >>> fom = fta.OptimalControlModel(system, control_weight=0.1, target_output=1)
    >>> final = fom.solve()
    >>> reductor = TwoStageReductor(fom, final, system.solve(input=1), system.solve_adjoint(final), estimator='gramian')
    >>> list(reductor.reduce().optimize().bounds.parts)
    ['free dynamics', 'residual', 'gramian', 'round-off']
    """

    _PARENTS: ClassVar = {
        'fta': None,
        'primal': None,
        'adjoint': None,
        'primal_test': 'primal',
        'adjoint_test': 'adjoint',
    }
    _needs_sweeps = True

    def __init__(
        self,
        fom: OptimalControlModel,
        fta: VectorArray | None = None,
        primal: VectorArray | None = None,
        adjoint: VectorArray | None = None,
        primal_test: VectorArray | None = None,
        adjoint_test: VectorArray | None = None,
        *,
        estimator: Literal['gap', 'gramian'] = 'gap',
        transition_bound: OperatorLike | None = None,
        product: OperatorLike | None = None,
        coercivity: OperatorLike | None = None,
        reference: Sequence[MuLike] | ParameterSpace | None = None,
    ) -> None:
        check_control_model(fom, terminal_only=True)
        check_separable(fom.system.discrete_system, fom.discrete_cost)
        check_whole_inputs(fom.system.discrete_system, 'two-stage models keep all inputs', 'Use reduce.')
        if estimator not in ('gap', 'gramian'):
            raise ValueError(f"estimator must be 'gap' or 'gramian', but is {estimator!r}.")
        bases = dict(zip(self._PARENTS, (fta, primal, adjoint, primal_test, adjoint_test), strict=True))
        super().__init__(fom, bases, product, coercivity, reference)
        self.estimator, self.transition_bound = estimator, transition_bound
        self._transition = self._scalar(transition_bound, 'transition_bound', timeless=True)

    def _build(self, bases: dict[str, Basis]) -> TwoStageModel:
        projector, assembler = self.workspace.projector, self.workspace.assembler
        primal, adjoint, test = bases['primal'], bases['adjoint'], bases['adjoint_test']
        cost = self.fom.discrete_cost
        (final, dual_final), outputs = projector.miss('final', cost.final, primal, test)
        dual = projector.system(test, adjoint, dual_final.operator, with_data=False)
        system = projector.system(primal, bases['primal_test'], final.operator, adjoint_system=dual)
        final_data = project_affine(self.workspace.system.E.T, test.vectors, bases['fta'].vectors)
        trial = Bases(primal, adjoint, bases['fta'], outputs)
        estimator: ControlEstimator
        if self.estimator == 'gap':
            estimator = assembler.gap_estimator(trial, galerkin=False)
        else:
            estimator = assembler.gramian_estimator(trial, self._transition, final_data)
        return TwoStageModel(
            system,
            **terminal_arguments(replace(cost, final=final)),
            error_estimator=estimator,
            output_basis=outputs,
            final_data=final_data,
            fit=assembler.adjoint_fit(trial).defect,
            twice_reduced=self.workspace.system.projected,
        )

    def _add_sweeps(self, mu: Mu, modes: int | None) -> int:
        problem = self.fom.problem_at(mu)
        states, adjoints = optimal_trajectories(problem, find_optimum(problem))
        added = self.workspace.extend('fta', adjoints[:, -1:])
        for name, block in (('primal', states), ('adjoint', adjoints)):
            error = _ADAPT_TOLERANCE * float(np.linalg.norm(self.workspace.basis_norm.of(block)))
            added += self.workspace.extend(name, self.workspace.new_components(name, block, error)[0][:, :modes])
        return added
