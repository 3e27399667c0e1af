"""Reduction of the final time adjoint."""

from pymor.operators.constructions import ConcatenationOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.linalg.blocks import zeros
from pymor_fta.linalg.spectra import Norm
from pymor_fta.linalg.vectors import to_vectors
from pymor_fta.models.adjoint_basis import FTAModel
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.reductors.base import Reductor, check_control_model
from pymor_fta.reductors.workspace import Setup, Workspace
from pymor_fta.stepping.penalties import PenaltySplit
from pymor_fta.stepping.system_projector import Basis
from pymor_fta.types import Block, OperatorLike


class _AdjointWorkspace(Workspace):
    """Nothing is projected, so no constant is needed."""

    def _set_up(self) -> Setup:
        system = self.model.discrete_system
        return Setup(PenaltySplit(system, self.cost), Norm(system.rows.interior(system.product.at(Mu()).first)))

    def lifts(self, name: str) -> Block:
        return zeros(self._rows.size, 0)


class FTAReductor(Reductor):
    """One basis 'RB' for the final time adjoint, while the sweeps stay those of the full system.

    This is Section 4 of Kleikamp and Renelt (arXiv:2408.15900). The model solves a least-squares problem by QR, and its
    residual estimator computes γ for each answer. It needs no constant, so it serves any linear system.

    Parameters
    ----------
    fom
        An `OptimalControlModel` with a terminal cost only.
    RB
        Vectors to start the basis from. It is kept orthonormal in the state norm.
    coercivity
        Not needed here. It is accepted so that all reductors take the same arguments.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(1, 10))
    >>> fom = fta.OptimalControlModel(system, control_weight=0.1, target_output=1)
    >>> FTAReductor(fom, fom.solve()).reduce().optimize().bounds.control < 1e-9
    True
    """

    _WORKSPACE = _AdjointWorkspace

    def __init__(
        self, fom: OptimalControlModel, RB: VectorArray | None = None, *, coercivity: OperatorLike | None = None
    ) -> None:
        check_control_model(fom, terminal_only=True)
        super().__init__(fom, {'RB': RB}, coercivity=coercivity)

    def _build(self, bases: dict[str, Basis]) -> FTAModel:
        fom, target = self.fom, self.fom.target_output
        return FTAModel(
            fom.system,
            control_weight=fom.control_weight,
            target_output=ConcatenationOperator([fom.system.C, fom.target_state]) if target is None else target,
            terminal_weight=fom.terminal_weight,
            basis=to_vectors(fom.solution_space, bases['RB'].vectors),
        )

    def _adapt(self, mu: Mu, solution: VectorArray | None) -> None:
        adjoint = self.fom.solve(mu) if solution is None else solution
        self.workspace.extend('RB', self.workspace.free_rows(adjoint, 'fom_solution'))
