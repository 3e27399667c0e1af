"""The reduced control model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Protocol, Self

import numpy as np
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.gap.answer import Answer, checked_answer
from pymor_fta.discrete.gap.bounds import ErrorBounds
from pymor_fta.discrete.problem import Candidate, ControlProblem
from pymor_fta.discrete.system import System
from pymor_fta.models import arguments
from pymor_fta.models.compressed_inputs import CompressedCost, InputCompression
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.cost import Tracking
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.model_map import ModelMap
from pymor_fta.models.queries.outputs import DeferredSweep, expanded
from pymor_fta.models.reduced_ltv import AdjointMaps, ReducedLTVModel, refuse_changes
from pymor_fta.models.solution import ControlSolution, replace_lazily
from pymor_fta.solvers.threads import single_blas_thread
from pymor_fta.solvers.vectors.native import to_array, to_vectors
from pymor_fta.types import Array, LimitsLike, MuLike


class AnswerEstimator(Protocol):
    """What the model asks of its estimator, beyond pyMOR's interface."""

    def bounds(self, answer: Answer, adjoint: Array) -> ErrorBounds: ...


class ReducedControlModel(OptimalControlModel):
    """A small control problem whose bounds refer to the optimum of the full one.

    `reduce`, the reductors and `load_rom` return it; see `reduce` for an example. With more than 64 outputs, its
    `system` gives coordinates of the outputs, and `final_output` and `outputs` expand them on first use. With more than
    256 inputs it solves for coordinates of the control where it can, and `control` expands those on first use.
    """

    def __init__(
        self,
        system: LTVModel,
        *,
        control_weight: Operator,
        target_output: Operator | None,
        terminal_weight: Operator,
        tracking: Tracking | None,
        control_bounds: LimitsLike,
        error_estimator: AnswerEstimator,
        output_basis: Array | None,
        stored_bases: Mapping[str, Array] | None = None,
        twice_reduced: bool = False,
        input_compression: InputCompression | None = None,
        name: str | None = None,
    ) -> None:
        self.twice_reduced, self.input_compression = twice_reduced, input_compression
        self.error_estimator, self.output_basis, self.stored_bases = error_estimator, output_basis, stored_bases
        super().__init__(
            system,
            control_weight=control_weight,
            target_output=target_output,
            terminal_weight=terminal_weight,
            tracking=tracking,
            control_bounds=control_bounds,
            name=name,
        )
        self._for_coordinates: tuple[System, CompressedCost] | None = None
        if input_compression is not None:
            self.discrete_cost = cost = CompressedCost.of(self.discrete_cost, input_compression)
            if (small := cost.for_coordinates()) is not None:
                self._for_coordinates = replace(system.discrete_system, B=input_compression.B), small

    def with_(self, new_type: type | None = None, **kwargs: object) -> Self:
        """A copy as in pyMOR. The bounds hold for any `control_weight` and `control_bounds`, so those may change."""
        refuse_changes(self, kwargs, ['name', 'control_weight', 'control_bounds', 'stored_bases'])
        return super().with_(new_type, **kwargs)

    def reconstruct(self, u: VectorArray, basis: str | None = None) -> VectorArray:
        """NumPy vectors of full size for final time adjoints from `solve`, or for states from `system.solve`.

        This needs a model that was saved with its bases; see `save_rom` for an example. `basis` is the reductor's name
        for the basis of `u`, and is needed only if several have its size.
        """
        if self.stored_bases is None:
            raise ValueError(
                'This model holds no basis. Use the reconstruct of its reductor, or store the basis with '
                'save_rom(rom, path, reductor=reductor).'
            )
        spaces = self.basis_spaces()
        if basis is not None and basis not in list(spaces):
            raise ValueError(f'basis must be one of {list(spaces)}, but is {basis!r}.')
        sizes = {name: space.dim for name, space in spaces.items() if basis in (None, name)}
        fitting = [name for name, size in sizes.items() if isinstance(u, VectorArray) and u.dim == size]
        if not fitting:
            raise ValueError(f'u must be a VectorArray with as many coefficients as its basis has vectors: {sizes}.')
        # Equal spaces are still distinct objects, and a result of the model carries the one that it came from.
        name, *others = [name for name in fitting if u.space is spaces[name]] or fitting
        if others:
            raise ValueError(f'u fits each of the bases {fitting}. Name one as basis.')
        columns = self.stored_bases[name]
        return to_vectors(NumpyVectorSpace(len(columns)), columns @ to_array(u))

    @property
    def output_functional(self) -> Operator:
        """From a final time adjoint to the final output of its control, as pyMOR's data-driven reductors need it."""
        outputs = NumpyVectorSpace(self.dim_output)
        return ModelMap(
            self._outputs_of_adjoints, outputs, self.solution_space, self.parameters, False, name='final output'
        )

    def targets(self, mu: MuLike = None) -> tuple[Array | None, Array | None]:
        """As for the full model, but a path of more than 64 outputs is in the model's own coordinates."""
        final, path = super().targets(mu)
        return final if final is None or self.output_basis is None else self.output_basis @ final, path

    def _spaces(self) -> tuple[VectorSpace, int]:
        return self.system.solution_space, self.system.dim_output if self.output_basis is None else len(
            self.output_basis
        )

    @property
    def _adjoint_rows(self) -> int:
        return self.solution_space.dim

    def basis_spaces(self) -> dict[str, VectorSpace]:
        """The space of the coefficients for each of the `stored_bases`.

        :meta private:
        """
        return {'RB': self.solution_space}

    def adjoint_of(self, problem: ControlProblem, candidate: Candidate) -> Array:
        """In the trial basis.

        :meta private:
        """
        adjoint = super().adjoint_of(problem, candidate)
        return adjoint if self._adjoint_maps is None else self._adjoint_maps.to_trial @ adjoint

    def _final_adjoints(self, problem: ControlProblem, adjoints: Array) -> Array:
        return adjoints if self._adjoint_maps is None else self._adjoint_maps.from_trial @ adjoints

    @property
    def _adjoint_maps(self) -> AdjointMaps | None:
        return self.system.adjoint_maps if isinstance(self.system, ReducedLTVModel) else None

    def _optimal_answer(self, mu: MuLike, certify: bool) -> tuple[Answer, Array]:
        if self._for_coordinates is None:
            return super()._optimal_answer(mu, certify)
        system, cost = self._for_coordinates
        dynamics = Dynamics(system, arguments.parse_mu(self.parameters, mu), refine=False)
        return checked_answer(ControlProblem(dynamics, cost), self._optimum, certify)

    def _solution(self, answer: Answer, adjoint: Array, certify: bool) -> ControlSolution:
        solution, cost = super()._solution(answer, adjoint, certify), answer.problem.cost
        if not (isinstance(cost, CompressedCost) and cost.in_basis):
            return solution
        return replace_lazily(solution, control=partial(np.matmul, cost.compression.basis, answer.candidate.control))

    def _final_output(self, output: Array) -> Array | partial[Array]:
        return output if self.output_basis is None else partial(np.matmul, self.output_basis, output)

    def _outputs(self, outputs: Array | DeferredSweep) -> Array | partial[Array]:
        return outputs if self.output_basis is None else partial(expanded, self.output_basis, outputs)

    def _bounds(self, answer: Answer, adjoint: Array) -> ErrorBounds:
        return self.error_estimator.bounds(answer, adjoint)

    def _optimal_solution(self, answer: Answer, adjoint: Array, certify: bool) -> ControlSolution:
        # A large bound is no surprise here: it calls for a larger basis.
        return self._solution(answer, adjoint, certify)

    @property
    def _of_reduced_system(self) -> bool:
        return self.twice_reduced

    def _output_of_adjoint(self, problem: ControlProblem, adjoint: Array) -> Array:
        return problem.final_output(problem.candidate(self._control_of_adjoint(problem, adjoint)))

    def _outputs_of_adjoints(self, adjoints: Array, mu: Mu) -> Array:
        problem = self.problem_at(mu)
        outputs = np.column_stack([self._output_of_adjoint(problem, adjoint[:, None]) for adjoint in adjoints.T])
        return outputs if self.output_basis is None else self.output_basis @ outputs

    def errors_of_adjoints(self, adjoints: VectorArray, mu: Mu) -> list[tuple[float, float]]:
        """For any final time adjoints: bounds on their errors, and on those of their `output_functional`.

        :meta private:
        """
        errors = []
        for adjoint in (
            arguments.as_columns(adjoints, 'U', self.solution_space, self._adjoint_rows).T[:, :, None]
            if len(adjoints)
            else ()
        ):
            with single_blas_thread():
                answer = self._optimal_answer(mu, True)[0]
                problem, optimum, bounds = answer.problem, answer.candidate, self._bounds(answer, adjoint)
                distance = np.inf
                if self.tracking is None:
                    distance = problem.output_norm(
                        self._output_of_adjoint(self.problem_at(mu) if self._for_coordinates else problem, adjoint)
                        - problem.final_output(optimum)
                    )
            errors.append((bounds.final_time_adjoint, bounds.final_output + distance))
        return errors
