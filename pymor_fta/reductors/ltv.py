"""Reduction of the system's dynamics."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from pymor.parameters.base import Mu, ParameterSpace
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.certificates.reduced.assembly import Bases
from pymor_fta.linalg.blocks import side_by_side
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing import arguments
from pymor_fta.models.reduced_ltv import ReducedLTVModel
from pymor_fta.operators.projection import project_affine
from pymor_fta.reductors.base import Reductor, check_control_model
from pymor_fta.reductors.projector import check_separable
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.system_projector import Basis
from pymor_fta.stepping.trajectory import Sweep
from pymor_fta.types import MuLike, OperatorLike


class LTVReductor(Reductor):
    """Petrov–Galerkin projection of a system and of its adjoint, with error bounds at every time.

    This is Section 3 of Kleikamp and Renelt (arXiv:2408.15900). The bases are 'primal', 'adjoint', 'primal_test' and
    'adjoint_test'. Until it is given or extended itself, a test basis is its trial basis, and the adjoint basis is the
    primal one. They are kept orthonormal in the state norm.

    Parameters
    ----------
    fom
        An `LTVModel`, or an `OptimalControlModel` for its system.
    primal, adjoint, primal_test, adjoint_test
        Vectors to start the bases from.
    transition_bound
        C₁(μ), a bound in the state norm on every product of steps, forwards and backwards. In exact steps it has to
        bound the flow between any two times. By default it is computed,
        which needs a symmetric positive definite E and a coercive or dissipative A.
    product, coercivity, reference
        As for `GalerkinReductor`.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> system = LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(1, 10))
    >>> reductor = LTVReductor(system, primal=system.solve(input=1))
    >>> bounds = reductor.reduce().estimate_error(input='sin(t[0])')
    >>> bounds.shape, bool(bounds.max() < 1e-9)
    ((11,), True)
    """

    _PARENTS: ClassVar = {'primal': None, 'adjoint': 'primal', 'primal_test': 'primal', 'adjoint_test': 'adjoint'}

    def __init__(
        self,
        fom: LTVModel | OptimalControlModel,
        primal: VectorArray | None = None,
        adjoint: VectorArray | None = None,
        primal_test: VectorArray | None = None,
        adjoint_test: VectorArray | None = None,
        *,
        transition_bound: OperatorLike | None = None,
        product: OperatorLike | None = None,
        coercivity: OperatorLike | None = None,
        reference: Sequence[MuLike] | ParameterSpace | None = None,
    ) -> None:
        if not isinstance(fom, LTVModel):
            check_control_model(fom, terminal_only=False)
            fom = fom.system.with_(parameters=fom.parameters) if fom.parameters != fom.system.parameters else fom.system
        check_separable(fom.discrete_system, None)
        bases = {'primal': primal, 'adjoint': adjoint, 'primal_test': primal_test, 'adjoint_test': adjoint_test}
        super().__init__(fom, bases, product, coercivity, reference)
        self.transition_bound, self._needs_sweeps = transition_bound, fom.time_grid.exact
        self._transition = self._scalar(transition_bound, 'transition_bound', timeless=True)

    def project_adjoint(self, final_time_adjoint: VectorArray) -> tuple[VectorArray, float]:
        """The coefficients of a full final time adjoint in the adjoint basis, and the error of this projection."""
        rows = self.fom.discrete_system.rows
        column = arguments.as_column(final_time_adjoint, 'final_time_adjoint', self.fom.solution_space, rows.size)
        column, basis, norm = column[rows.free], self.workspace.columns('adjoint'), self.workspace.basis_norm
        coefficients = basis.T @ norm.apply(column)
        return NumpyVectorSpace.make_array(coefficients), float(norm.of(column - basis @ coefficients)[0])

    def _build(self, bases: dict[str, Basis]) -> ReducedLTVModel:
        primal, adjoint, test = bases['primal'], bases['adjoint'], bases['adjoint_test']
        C, dual_C = (project_affine(self.workspace.system.C, None, basis.columns) for basis in (primal, test))
        return self.workspace.projector.system(
            primal,
            bases['primal_test'],
            C,
            adjoint_system=self.workspace.projector.system(test, adjoint, dual_C, with_data=False),
            error_estimator=self.workspace.assembler.state_estimator(Bases(primal, adjoint, adjoint), self._transition),
        )

    def _add_sweeps(self, mu: Mu, modes: int | None) -> int:
        dynamics, inputs = self.fom.driven_dynamics(mu)
        start, source = dynamics.driven(inputs, with_data=True)
        sweep = Sweep(start, source, False)
        block = np.hstack([side_by_side(dynamics.run(*sweep).states), dynamics.inside(sweep)])
        new = self.workspace.new_components('primal', block[dynamics.system.rows.free])[0]
        return self.workspace.extend('primal', new[:, :modes])

    def _adapt(self, mu: Mu, solution: VectorArray | None) -> None:
        if solution is None:
            solution = self.fom.solve(mu, input=np.ones(self.fom.dim_input))
        block = self.workspace.free_rows(solution, 'fom_solution')
        if (system := self.fom.discrete_system).grid.exact:
            # The bounds see the states at all times, and the solution has only the ends of the steps.
            dynamics, inputs = Dynamics(system, mu), self.fom.dim_input
            units = np.broadcast_to(np.eye(inputs, inputs + 1), (dynamics.steps, inputs, inputs + 1))
            sweep = Sweep(*dynamics.driven(units, np.eye(1, inputs + 1, inputs)), False)
            block = np.hstack([block, dynamics.inside(sweep)[system.rows.free]])
        self.workspace.extend('primal', self.workspace.new_components('primal', block)[0])
