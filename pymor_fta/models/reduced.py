"""The reduced control model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.certificates.gap import ErrorBounds
from pymor_fta.certificates.margins import Verdict
from pymor_fta.certificates.prepared.states import FullStates
from pymor_fta.certificates.reduced.estimator import ControlEstimator, Need, NoEstimator
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps
from pymor_fta.linalg.vectors import to_array, to_vectors
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing import arguments
from pymor_fta.models.posing.changes import NEW_DATA, check_operators
from pymor_fta.models.posing.cost_arguments import KeptWeight, Tracking
from pymor_fta.models.posing.limits import OutputLimits
from pymor_fta.models.reduced_ltv import AdjointMaps, ReducedLTVModel, refuse_changes
from pymor_fta.models.solution import ControlSolution, replace_lazily
from pymor_fta.models.solving.outcome import Outcome, expanded
from pymor_fta.models.solving.programs import ReducedProgram
from pymor_fta.models.sweep_operator import SweepOperator
from pymor_fta.operators.affine import same_sum
from pymor_fta.optimizers.program import ProgramData, check_size
from pymor_fta.optimizers.proposal import Proposal, evaluated
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.stepping.compressed_inputs import CompressedCost, InputCompression
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.system import System
from pymor_fta.types import Array, LimitsLike, MuLike

# The share of the cost that margins may take, if the basis was not chosen to keep them small. Where the cost is next
# to nothing, any margin takes more. So one below the second share of its output always passes.
_MOST_WASTE, _SMALL_MARGIN = 0.01, 1e-4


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
        terminal_weight: Operator | KeptWeight,
        error_estimator: ControlEstimator,
        tracking: Tracking | None = None,
        control_bounds: LimitsLike = None,
        output_basis: Array | None = None,
        stored_bases: Mapping[str, Array] | None = None,
        twice_reduced: bool = False,
        input_compression: InputCompression | None = None,
        output_limits: OutputLimits | None = None,
        rate_limits: LimitsLike = None,
        rate_weight: Operator | None = None,
        previous_control: Array | None = None,
        disturbance: Operator | None = None,
        control_target: Operator | None = None,
        compressed_tracking: bool = False,
        full_states: FullStates | None = None,
        controller_table: object = None,
        name: str | None = None,
    ) -> None:
        self.compressed_tracking, self.full_states = compressed_tracking and tracking is not None, full_states
        self.twice_reduced, self.input_compression = twice_reduced, input_compression
        # The table [controller] of its problem file. The model only carries it from file to file.
        self.controller_table = controller_table
        self.error_estimator, self.output_basis, self.stored_bases = error_estimator, output_basis, stored_bases
        super().__init__(
            system,
            control_weight=control_weight,
            target_output=target_output,
            terminal_weight=terminal_weight,
            tracking=tracking,
            control_bounds=control_bounds,
            output_limits=output_limits,
            rate_limits=rate_limits,
            rate_weight=rate_weight,
            previous_control=previous_control,
            disturbance=disturbance,
            control_target=control_target,
            name=name,
        )
        # A stored model knows from its certificate what `with_` had dropped.
        self._dropped_operators = frozenset(
            name for name in error_estimator.own_operators if getattr(self, name) is None
        )
        if self.discrete_cost.needs_program:
            self.check_program(1, 'output_limits, rates or a control_target')
        self._for_coordinates: tuple[System, CompressedCost] | None = None
        if input_compression is not None:
            self.discrete_cost = cost = CompressedCost.of(self.discrete_cost, input_compression)
            if (small := cost.for_coordinates()) is not None:
                self._for_coordinates = replace(self.discrete_system, B=input_compression.B), small

    def with_(self, new_type: type | None = None, **kwargs: object) -> Self:
        """A copy with new data, whose bounds refer to the full problem with the same data. It needs no full model.

        It takes `target_output`, `terminal_weight`, `tracking`, `time_grid`, `control_weight`, `control_bounds`,
        `output_limits`, `rate_limits`, `rate_weight`, `previous_control`, `disturbance` and `control_target`. They mean
        what they mean for the full model. The only operator that a new `Tracking` or new `OutputLimits` may name is the
        model's `system.C`.
        """
        refuse_changes(self, kwargs, ['name', 'stored_bases', 'full_states', 'controller_table', *NEW_DATA])
        check_operators(self, kwargs)
        if 'time_grid' in kwargs:
            self._require('envelopes', 'another time_grid')
        model = super().with_(new_type, **kwargs)
        if model.system.time_grid.exact and self.error_estimator.lacks('jumps'):
            raise ValueError(
                f'{self.name} was built for θ-steps, and lacks what exact steps would need. Give the full model exact '
                'steps, and reduce that.'
            )
        old, new = ((cost.final.weight, cost.tracking_weight) for cost in (self.discrete_cost, model.discrete_cost))
        paths = model.discrete_system.disturbance, model.discrete_cost.control_target
        if not all(part is None or part.separable for part in (*new, *paths)):
            raise ValueError(
                'A new weight or path must be parameter-separable. Write it as a list of terms (coefficient, matrix).'
            )
        own_before, own_tracker = (getattr(each.tracking, 'operator', None) is not None for each in (self, model))
        unchanged = own_before == own_tracker and all(map(same_sum, old, new))
        if unchanged or not kwargs.keys() & {'terminal_weight', 'tracking'}:
            return model
        if not same_sum(old[0], new[0]) or new[1] is not None:
            self._require('outputs', 'another weight')
        estimator = self.error_estimator.reweighted(model.discrete_cost, own_tracker)
        return OptimalControlModel.with_(model, error_estimator=estimator)

    @property
    def tracks_compressed_outputs(self) -> bool:
        """:meta private:"""
        on_outputs = self.tracking is not None and self.tracking.operator is None
        return self.compressed_tracking or (on_outputs and self.output_basis is not None)

    def check_program(self, steps: int, purpose: str) -> None:
        """Raise unless the model can prepare a dense program of so many `steps`.

        :meta private:
        """
        self._require('envelopes', purpose)
        if self.output_limits is not None:
            self._require('outputs', 'output_limits')
        if self.input_compression is not None:
            raise ValueError(
                f'A reduced model that has compressed its {self.system.dim_input} inputs cannot serve {purpose}. '
                'Use the full model, or fewer inputs.'
            )
        check_size(self.discrete_cost, steps, True, self.system.time_grid.exact)

    def reduced_program(self, problem: ControlProblem, starts: Array, certified: bool = True) -> ReducedProgram:
        """For a variant of the model's problem, and for all combinations of the `starts` as its state.

        :meta private:
        """
        adjoints = problem.backward_data(np.eye(len(problem.target), problem.outputs))[0]
        adjoints = adjoints if self._adjoint_maps is None else self._adjoint_maps.to_trial @ adjoints
        estimator = self.error_estimator if certified else NoEstimator('no certificate was prepared')
        return ReducedProgram(problem, estimator, starts, adjoints)

    def _by_program(self, problem: ControlProblem, certify: bool, control: Array | None) -> Outcome:
        program = self.reduced_program(problem, problem.dynamics.initial)
        outcome = program.solve(program.own_state(np.ones(1)), ProgramData.of(problem), certify, control)
        self.check_margins(outcome.verdict)
        return outcome

    def check_margins(self, verdict: Verdict | None) -> None:
        """Raise if a basis that was chosen without the hard limits spoils the `verdict`, or if it may spoil any.

        :meta private:
        """
        if verdict is not None:
            is_small = verdict.bounds is not None and verdict.bounds.margin <= _SMALL_MARGIN
            if is_small or verdict.cost <= (1 + _MOST_WASTE) * verdict.undrawn_cost:
                return
        untrained = self.discrete_cost.has_hard_output_limits and self.error_estimator.chosen_for_ends
        if untrained and self.system.time_grid.exact:
            raise ValueError(
                f'{self.name} was reduced without hard limits, and its basis leaves out what happens inside the steps. '
                f'The margins that prove the limits there {"could" if verdict is None else "would"} raise the cost by '
                f'more than {_MOST_WASTE:.0%}. Give the limits to the full model and reduce that, or give them a '
                'penalty.'
            )

    def optimize_at_ends(self, mu: Mu) -> ControlSolution:
        """With the hard limits of a region at the ends of the steps alone. That shows a basis as well, and is quicker.

        :meta private:
        """
        assert self.discrete_cost.region is not None
        cost = replace(self.discrete_cost, output_limits=replace(self.discrete_cost.region, inside=False))
        with single_blas_thread():
            return self.solution_of(self._by_program(ControlProblem(self.problem_at(mu).dynamics, cost), True, None))

    def _require(self, need: Need, purpose: str) -> None:
        if self.error_estimator.lacks(need):
            raise ValueError(
                f'{self.name} was stored by an older release, and lacks what {purpose} would need. A new build helps: '
                'reduce the full model again, and save that.'
            )

    def __getstate__(self) -> dict[str, object]:
        # The basis has the full size. It travels only with a model that was stored with it.
        return vars(self) | ({} if self.stored_bases else {'full_states': None})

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
        return SweepOperator(
            self._outputs_of_adjoints, outputs, self.solution_space, self.parameters, False, name='final output'
        )

    def targets(self, mu: MuLike = None) -> tuple[Array | None, Array | None]:
        """As for the full model, but a path of more than 64 outputs is in the model's own coordinates."""
        final, path = super().targets(mu)
        return final if final is None or self.output_basis is None else self.output_basis @ final, path

    def _spaces(self) -> tuple[VectorSpace, int]:
        outputs = self.system.dim_output if self.output_basis is None else len(self.output_basis)
        return self.system.solution_space, outputs

    @property
    def _adjoint_rows(self) -> int:
        return self.solution_space.dim

    def basis_spaces(self) -> dict[str, VectorSpace]:
        """The space of the coefficients for each of the `stored_bases`.

        :meta private:
        """
        return {'RB': self.solution_space}

    def adjoint_of(self, problem: ControlProblem, proposal: Proposal) -> Array:
        """In the trial basis.

        :meta private:
        """
        adjoint = super().adjoint_of(problem, proposal)
        return adjoint if self._adjoint_maps is None else self._adjoint_maps.to_trial @ adjoint

    def _final_adjoints(self, problem: ControlProblem, adjoints: Array) -> Array:
        return adjoints if self._adjoint_maps is None else self._adjoint_maps.from_trial @ adjoints

    @property
    def _adjoint_maps(self) -> AdjointMaps | None:
        return self.system.adjoint_maps if isinstance(self.system, ReducedLTVModel) else None

    def _quick_problem(self, mu: MuLike) -> ControlProblem:
        if self._for_coordinates is None:
            return super()._quick_problem(mu)
        system, cost = self._for_coordinates
        return ControlProblem(Dynamics(system, arguments.parse_mu(self.parameters, mu), refine=False), cost)

    def _bounds(self, sweeps: CheckedSweeps, adjoint: Array) -> ErrorBounds:
        return self.error_estimator.bounds(sweeps, adjoint)

    def solution_of(self, outcome: Outcome) -> ControlSolution:
        """What has the size of the full model is expanded on first use.

        :meta private:
        """
        solution, cost = super().solution_of(outcome), outcome.problem.cost
        if isinstance(cost, CompressedCost) and cost.in_basis:
            solution = replace_lazily(solution, control=partial(np.matmul, cost.compression.basis, solution.control))
        if (basis := self.output_basis) is not None:
            final_output = partial(np.matmul, basis, solution.final_output)
            solution = replace_lazily(
                solution, final_output=final_output, outputs=partial(expanded, basis, outcome.outputs)
            )
        return solution

    def _warn_if_worthless(self, outcome: Outcome, solution: ControlSolution) -> None:
        """A large bound is no surprise here: it calls for a larger basis."""

    @property
    def _of_reduced_system(self) -> bool:
        return self.twice_reduced

    def _output_of_adjoint(self, problem: ControlProblem, adjoint: Array) -> Array:
        return problem.final_output(evaluated(problem, self._control_of_adjoint(problem, adjoint)).observation)

    def _outputs_of_adjoints(self, adjoints: Array, mu: Mu) -> Array:
        problem = self.problem_at(mu)
        outputs = np.column_stack([self._output_of_adjoint(problem, adjoint[:, None]) for adjoint in adjoints.T])
        return outputs if self.output_basis is None else self.output_basis @ outputs

    def errors_of_adjoints(self, adjoints: VectorArray, mu: Mu) -> list[tuple[float, float]]:
        """For any final time adjoints: bounds on their errors, and on those of their `output_functional`.

        :meta private:
        """
        if self.discrete_cost.needs_program or (self.system.time_grid.exact and self.problem_at(mu).dynamics.projects):
            solution = self.optimize(mu)
            assert solution.bounds is not None
            # A basis of final time adjoints alone is orthonormal.
            distances = (adjoints - solution.final_time_adjoint).norm(self.products.get('state'))
            return [(solution.bounds.final_time_adjoint + distance, np.inf) for distance in distances]
        if not len(adjoints):
            return []
        columns = arguments.as_columns(adjoints, 'U', self.solution_space, self._adjoint_rows)
        with single_blas_thread():
            optimum = self._optimal_sweeps(mu)
            return [self._errors_of_adjoint(optimum, column[:, None]) for column in columns.T]

    def _errors_of_adjoint(self, optimum: CheckedSweeps, adjoint: Array) -> tuple[float, float]:
        problem, bounds = optimum.problem, self._bounds(optimum, adjoint)
        if self.tracking is not None:
            return bounds.final_time_adjoint, np.inf
        output = self._output_of_adjoint(self.problem_at(problem.mu) if self._for_coordinates else problem, adjoint)
        distance = problem.output_norm(output - problem.final_output(optimum.proposal.observation))
        return bounds.final_time_adjoint, bounds.final_output + distance
