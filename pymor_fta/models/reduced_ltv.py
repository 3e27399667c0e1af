"""Projected linear time-varying systems."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from pymor.models.interface import Model
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.linalg.vectors import to_array, to_vectors
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing import arguments
from pymor_fta.models.sweep_operator import SweepOperator
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.system import System
from pymor_fta.stepping.trajectory import no_source
from pymor_fta.types import Array, MuLike, OperatorLike


@dataclass(frozen=True, eq=False)
class AdjointMaps:
    """Where the adjoints run in a test basis of their own: between their coefficients and those of the trial basis."""

    to_trial: Array
    from_trial: Array


def refuse_changes(model: Model, changes: Mapping[str, object], allowed: Sequence[str]) -> None:
    """An estimator belongs to the data that it was built for."""
    if refused := sorted(changes.keys() - set(allowed)):
        raise ValueError(
            f'The bounds of {model.name} would not hold with another {", ".join(refused)}. '
            'Change the full model and reduce it again.'
        )


class ReducedLTVModel(LTVModel):
    """A projection of an `LTVModel`, as `LTVReductor.reduce` returns it. Its vectors are coefficients in the bases.

    `estimate_error` gives K + 1 bounds in the state norm, and `estimate_output_error` in the Euclidean norm.
    """

    def __init__(
        self,
        A: Operator,
        B: Operator,
        C: Operator,
        E: Operator,
        *,
        time_grid: TimeGrid,
        initial_data: Operator,
        forcing: Operator,
        product: Operator,
        parameters: Mapping[str, int],
        dirichlet_rows: Sequence[int],
        disturbances: Operator | None = None,
        adjoint_system: 'ReducedLTVModel | None' = None,
        error_estimator: Any = None,
        adjoint_maps: AdjointMaps | None = None,
        algebraic: bool = False,
        name: str | None = None,
    ) -> None:
        self.adjoint_system, self.error_estimator = adjoint_system, error_estimator
        self.adjoint_maps, self.algebraic = adjoint_maps, algebraic
        super().__init__(
            A,
            B,
            C,
            E,
            time_grid=time_grid,
            initial_data=initial_data,
            forcing=forcing,
            disturbances=disturbances,
            product=product,
            parameters=parameters,
            dirichlet_rows=dirichlet_rows,
            name=name,
        )

    def with_(self, new_type: type | None = None, **kwargs: object) -> Self:
        """A copy as in pyMOR. With an estimator, only the name may change. A grid without `theta` keeps the steps."""
        if self.error_estimator is not None:
            refuse_changes(self, kwargs, ['name'])
        if isinstance(grid := kwargs.get('time_grid'), TimeGrid) and not grid.chosen:
            kwargs['time_grid'] = grid.settled(self.time_grid.theta, self.time_grid.chosen)
        return super().with_(new_type, **kwargs)

    def solve_adjoint(self, final_time_adjoint: VectorArray, mu: MuLike = None) -> VectorArray:
        """The K + 1 reduced adjoints, from coefficients in the adjoint basis."""
        if (maps := self.adjoint_maps) is None:
            return LTVModel.solve_adjoint(self.adjoint_system or self, final_time_adjoint, mu)
        space = self.solution_space
        start = maps.from_trial @ arguments.as_column(final_time_adjoint, 'final_time_adjoint', space, space.dim)
        return to_vectors(space, maps.to_trial @ to_array(super().solve_adjoint(to_vectors(space, start), mu)))

    def estimate_adjoint_error(
        self, final_time_adjoint: VectorArray, mu: MuLike = None, terminal_error: float = 0
    ) -> Array:
        """K + 1 bounds on the errors of `solve_adjoint` in the state norm.

        `terminal_error` bounds the distance of the full final time adjoint to the given one.
        `LTVReductor.project_adjoint` returns both.
        """
        if self.error_estimator is None:
            raise ValueError('This model has no error estimator. LTVReductor builds one that has.')
        adjoints = to_array(self.solve_adjoint(final_time_adjoint, mu)).T[:, :, None]
        dual = Dynamics((self.adjoint_system or self).discrete_system, arguments.parse_mu(self.parameters, mu))
        error = arguments.check_tolerance('terminal_error', terminal_error)
        return self.error_estimator.estimate_adjoint_error(dual, adjoints, error)

    def gramian(self, control_weight: OperatorLike = 1) -> Operator:
        """The reduced Gramian for a control weight R. It maps the adjoint basis's coefficients to the primal one's."""
        model, dual = OptimalControlModel(self, control_weight=control_weight), self.adjoint_system or self

        def apply(adjoints: Array, mu: Mu) -> Array:
            problem = ControlProblem(
                Dynamics(self.discrete_system, mu), model.discrete_cost, Dynamics(dual.discrete_system, mu)
            )
            starts = adjoints if self.adjoint_maps is None else self.adjoint_maps.from_trial @ adjoints
            return problem.final_state(problem.gradient(starts, no_source))

        return SweepOperator(apply, self.solution_space, dual.solution_space, model.parameters, name='Gramian')

    def _split_operators(self) -> System:
        return replace(super()._split_operators(), projected=True, algebraic=self.algebraic)
