"""Reduction of the final time adjoint."""

from functools import cached_property
from typing import Any

import numpy as np
from pymor.operators.constructions import ConcatenationOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.estimators.assembly import Basis
from pymor_fta.estimators.residual_estimator import ResidualEstimator
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.reduced import FTAModel
from pymor_fta.numerics.operators import to_array, to_vectors
from pymor_fta.numerics.spectra import Norm
from pymor_fta.numerics.system import System
from pymor_fta.numerics.types import Array
from pymor_fta.reductors.base import Reductor, check_control_model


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

    def __init__(self, fom: OptimalControlModel, RB: VectorArray | None = None, *, coercivity: Any = None) -> None:
        check_control_model(fom, terminal_only=True)
        super().__init__(fom, {'RB': RB}, coercivity=coercivity)

    @cached_property
    def _system(self) -> System:
        return self._model._system

    @cached_property
    def _basis_norm(self) -> Norm:
        return Norm(self._system.rows.interior(self._system.product.at(Mu()).first))

    def _lifts(self, name: str) -> Array:
        return np.zeros((self._system.rows.size, 0))

    def _forget_bases(self) -> None:
        """Nothing was computed from them."""

    def _build(self, bases: dict[str, Basis]) -> FTAModel:
        fom, target = self.fom, self.fom.target_output
        rom = FTAModel(
            fom.system,
            control_weight=fom.control_weight,
            target_output=ConcatenationOperator([fom.system.C, fom.target_state]) if target is None else target,
            terminal_weight=fom.terminal_weight,
            error_estimator=ResidualEstimator(),
            basis=to_vectors(fom.solution_space, bases['RB'].vectors),
        )
        rom.disable_logging()
        return rom

    def _adapt(self, mu: Mu, solution: VectorArray | None) -> None:
        self._extend('RB', to_array(self.fom.solve(mu) if solution is None else solution)[self._system.rows.free])
