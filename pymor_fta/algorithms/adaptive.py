"""Reduction on the fly."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.algorithms.default import measure_control, reductor_for
from pymor_fta.algorithms.training import training_set
from pymor_fta.models.arguments import check_tolerance, parse_mu
from pymor_fta.models.base import ControlModel
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.solution import ControlSolution
from pymor_fta.numerics.threads import single_blas_thread
from pymor_fta.numerics.types import Array
from pymor_fta.reductors.galerkin import GalerkinReductor

# A full solve offers this many modes of each sweep. They are added in portions, until the bound is well within the
# tolerance, so that nearby parameters meet it too.
_MODES, _PORTION, _MARGIN = 30, 5, 0.1


class AdaptiveControlModel(ControlModel):
    """Answers from a reduced model where its bound meets the tolerance. Otherwise it solves `fom` and learns.

    It needs no offline phase. Its final time adjoints lie in the space of `fom`, and are reconstructed on first use.
    Where no cheap bound exists, every answer is a full solve.

    Parameters
    ----------
    fom
        The full model.
    rtol, atol
        As for `reduce`.
    reductor
        A `GalerkinReductor` of `fom` to start from, and to extend.
    reference
        A `ParameterSpace` or a list of typical parameters. It sharpens the bounds where they are far from one.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> grid = fta.TimeGrid.uniform(1, 20)
    >>> system = fta.LTVModel([('k', [-1, -2, -3])], [1, 1, 1], [1, 0.5, 0.1], time_grid=grid, parameters={'k': 1})
    >>> model = AdaptiveControlModel(fta.OptimalControlModel(system, control_weight=0.1, target_output=1))
    >>> costs = [model.optimize(k).cost for k in np.linspace(1, 2, 10)]
    >>> model.full_solves
    1
    """

    def __init__(
        self,
        fom: OptimalControlModel,
        *,
        rtol: float = 1e-4,
        atol: float = 0,
        reductor: GalerkinReductor | None = None,
        reference: Any = None,
        name: str | None = None,
    ) -> None:
        self.fom, self.reference = fom, reference
        self.rtol, self.atol = check_tolerance('rtol', rtol), check_tolerance('atol', atol)
        self.reductor = reductor_for(GalerkinReductor, fom, reductor)
        if reference is not None:
            self.reductor._suggest_reference(training_set(fom.parameters, reference, 'reference')[0])
        self.parameters, self.solution_space, self.dim_output = fom.parameters, fom.solution_space, fom.dim_output
        self._full_solves = 0
        self._rom: OptimalControlModel | None = None
        super().__init__(products=fom.products, visualizer=fom.visualizer, name=name)

    @property
    def full_solves(self) -> int:
        """How many answers have needed the full model."""
        return self._full_solves

    @property
    def rom(self) -> OptimalControlModel:
        """The reduced model so far."""
        if self._rom is None:
            self._rom = self.reductor.reduce()
        return self._rom

    def optimize(self, mu: Any = None, certify: bool = True) -> ControlSolution:
        """The optimal control within the tolerance. The bounds are always computed, and `certify=False` drops them."""
        mu = parse_mu(self.parameters, mu)
        solution, excess = self._attempt(mu)
        if solution is not None and excess <= 1:
            solution = self._in_full_space(solution)
        else:
            solution = self._solve_and_learn(mu, learn=solution is None or excess < np.inf)
        return solution if certify else replace(solution, bounds=None, **_deferred(solution))

    def certify(self, control: Any, mu: Any = None) -> ControlSolution:
        """The exact gap of a feasible `control`, from the full model."""
        return self.fom.certify(control, mu)

    def control_from_adjoint(self, final_time_adjoint: VectorArray, mu: Any = None) -> Array:
        """The control that a final time adjoint of the full model determines."""
        return self.fom.control_from_adjoint(final_time_adjoint, mu)

    def control_norm(self, control: Any, mu: Any = None) -> float:
        """As for the full model."""
        return self.fom.control_norm(control, mu)

    def targets(self, mu: Any = None) -> tuple[Array | None, Array | None]:
        """As for the full model."""
        return self.fom.targets(mu)

    def _attempt(self, mu: Mu) -> tuple[ControlSolution | None, float]:
        try:
            solution = self.rom.optimize(mu)
        except ValueError:
            return None, np.inf  # If the fault lies with the parameter, the full solve reports it.
        measurement = measure_control(solution, self.rtol, self.atol)
        return solution, np.inf if measurement.caveat else min(measurement.excess, 1e300)

    def _solve_and_learn(self, mu: Mu, learn: bool) -> ControlSolution:
        if not learn:
            solution = self.fom.optimize(mu)
        else:
            with single_blas_thread():
                enrichment = self.reductor._enrichment(mu, _MODES)
                solution = self.fom.optimize(mu)
                while enrichment.add(_PORTION):
                    self._rom = None
                    if self._attempt(mu)[1] <= _MARGIN:
                        break
        self._full_solves += 1
        return solution

    def _in_full_space(self, solution: ControlSolution) -> ControlSolution:
        fields = _deferred(solution)
        fields['final_time_adjoint'] = partial(self.reductor.reconstruct, solution.final_time_adjoint)
        return replace(solution, **fields)

    def __repr__(self) -> str:
        return f'<{self.name}: {len(self.reductor.bases["RB"])} basis vectors after {self.full_solves} full solves>'


def _deferred(solution: ControlSolution) -> dict[str, Any]:
    """The fields of full size as they are stored, so that copying does not compute them."""
    return {name: vars(solution)[name] for name in ('final_output', 'final_time_adjoint')}
