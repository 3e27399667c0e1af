"""The optimal control of one window, from a full, a reduced or an adaptive model."""

import zlib
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.algorithms.adaptive import AdaptiveControlModel, Question
from pymor_fta.cache import Cache
from pymor_fta.certificates.gap import ErrorBounds
from pymor_fta.certificates.prepared.states import ReducedState, StateProjection
from pymor_fta.feedback.schedule import Schedule, WindowDynamics, WindowKeys
from pymor_fta.linalg.matrices import dense
from pymor_fta.linalg.vectors import to_vectors
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.arguments import as_column
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.solution import ControlSolution
from pymor_fta.models.solving.outcome import Outcome, warn_if_worthless
from pymor_fta.models.solving.programs import FullProgram, ReducedProgram
from pymor_fta.models.solving.windows import Window
from pymor_fta.optimizers.program import check_size, program_size
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import Array, Block, InfeasibleError, OverflowingError, SingularError

State: TypeAlias = ReducedState | VectorArray | ArrayLike

# A cost that needs no dense program still gets one up to so many unknowns and entries, since all windows share it.
_SMALL_PROGRAM = 1000, 5_000_000
# Its result stands if its relative bound is below this. An unstable system does better under feedback.
_TRUSTED = 1e-7


class FullPlanner:
    """It keeps the factorisations, and the dense program of the last window."""

    def __init__(self, model: OptimalControlModel, mu: Mu, horizon: int) -> None:
        if not model.minimises_steps:
            raise ValueError("A Controller needs adjoint='discrete', the default, which minimises the discrete cost.")
        system, cost = model.discrete_system, model.discrete_cost
        self.model, self._mu, self._dynamics = model, mu, WindowDynamics(system, mu)
        self._key = WindowKeys(system, cost)
        unknowns, rows = program_size(cost, horizon)
        self._is_small = unknowns <= _SMALL_PROGRAM[0] and unknowns * max(rows, system.rows.size) <= _SMALL_PROGRAM[1]
        self._cache = Cache()

    def prepare(self, window: Window) -> None:
        problem = self._problem(window)
        if problem.cost.needs_program:
            check_size(problem.cost, window.horizon, exact=problem.grid.exact)
        if problem.dynamics.projects:
            return
        if problem.cost.needs_program:
            self._program(window, problem).program(window.previous)
        elif self._is_small:
            with suppress(OverflowingError):
                self._program(window, problem).program(None)

    def column(self, state: State) -> Block:
        if isinstance(state, ReducedState):
            raise ValueError('state is a reduced state, but this model needs a full one.')
        system = self.model.system
        return as_column(state, 'state', system.solution_space, system.discrete_system.rows.size)

    def project(self, state: State) -> VectorArray:
        return self.state_of(self.column(state))

    def state_of(self, column: Block) -> VectorArray:
        return to_vectors(self.model.system.solution_space, column)

    @single_blas_thread()
    def solve(self, window: Window, state: State | None) -> ControlSolution:
        window = window if state is None else replace(window, state=self.column(state))
        solution = self.solve_quietly(window)
        warn_if_worthless(self._mu, solution, cast(ErrorBounds, solution.bounds), None)
        return solution

    def solve_quietly(self, window: Window) -> ControlSolution:
        return self.model.solution_of(self.outcome(window))

    def outcome(self, window: Window) -> Outcome:
        """From the `state` of the window."""
        certify = window.relaxation is None
        if (problem := self._problem(window)).dynamics.projects:
            if outcome := self.model.by_projection(problem, certify, step=window.step):
                return outcome
            self._dynamics = WindowDynamics(self.model.discrete_system, self._mu, refine=True)
            problem = self._problem(window)
        if problem.cost.needs_program:
            return self._program(window, problem).solve(problem, certify, step=window.step)
        if self._is_small:
            with suppress(OverflowingError, SingularError):
                outcome = self._program(window, problem).solve(problem, step=window.step)
                if cast(ErrorBounds, outcome.verdict.bounds).control <= _TRUSTED * np.sqrt(2 * outcome.verdict.cost):
                    return outcome
        return self.model.by_sweeps(problem)

    def _problem(self, window: Window) -> ControlProblem:
        dynamics = self._dynamics(window)
        return ControlProblem(dynamics, window.cost(self.model.discrete_cost, dynamics.grid))

    def _program(self, window: Window, problem: ControlProblem) -> FullProgram:
        build = partial(FullProgram, problem, self.model.adjoint_gain)
        return self._cache.latest(('program', window.relaxation), self._key(window), build)


class ReducedPlanner:
    """It keeps the program and the certificate of the last window. They serve all states."""

    def __init__(self, model: ReducedControlModel, mu: Mu, horizon: int) -> None:
        model.check_program(horizon, 'a Controller')
        system, cost = model.discrete_system, model.discrete_cost
        self.model, self._mu, self._dynamics = model, mu, WindowDynamics(system, mu)
        self._key = WindowKeys(system, cost, model.error_estimator.timeless)
        self._schedule, self._size = Schedule(system, cost, mu, horizon), system.rows.size
        basis = 0 if model.full_states is None else model.full_states.checksum
        self._owner = zlib.crc32(dense(system.E.at(mu).first).tobytes(), basis)
        self._cache = Cache()

    def prepare(self, window: Window) -> None:
        # Later steps have a previous control, also where the first has none.
        self.program(window).program(np.zeros(self.model.system.dim_input))
        # What the first step would set up is done now, so that it takes no longer than the others.
        with suppress(InfeasibleError, SingularError):
            self.solve(window, None)

    def column(self, state: State) -> Array:
        return self.project(state).coefficients[:, None]

    def project(self, state: State) -> ReducedState:
        if not isinstance(state, ReducedState):
            with single_blas_thread():
                return self._projected(state)
        if state.owner != self._owner or np.shape(state.coefficients) != (self._size,):
            raise ValueError('state is a reduced state of another basis or parameter. Project it with this controller.')
        if not (np.isfinite(state.coefficients).all() and state.missed >= 0):
            raise ValueError('state: the entries must be finite, but there is a NaN or an infinity.')
        return state

    def state_of(self, column: Array) -> ReducedState:
        return ReducedState(column[:, 0].copy(), owner=self._owner)

    def solve(self, window: Window, state: State | None) -> ControlSolution:
        return self.model.solution_of(self._outcome(window, None if state is None else self.project(state)))

    def outcome(self, window: Window) -> Outcome:
        """From the `state` of the window, which is a column."""
        return self._outcome(window, ReducedState(cast(Array, window.state)[:, 0]))

    def _outcome(self, window: Window, state: ReducedState | None) -> Outcome:
        program = self.program(window)
        if state is None:
            state = program.own_state(program.problem.dynamics.initial[:, 0])
        data = self._schedule.data(window, program.problem.cost.region is not None)
        outcome = program.solve(state, data, certify=window.relaxation is None)
        self.model.check_margins(outcome.verdict)
        return outcome

    def _projected(self, state: VectorArray | ArrayLike) -> ReducedState:
        if (full := self.model.full_states) is None:
            raise ValueError(
                'This model holds no basis to project a full state on. Pickle the whole Reduction, or store the model '
                'with save_rom(rom, path, reductor=reductor). That needs an E with entries, and a new build if an '
                'older release stored the model. Or take the state from an Observer, which needs no basis.'
            )
        projection = self._cache.get('projection', lambda: StateProjection(full, self._mu, self._owner))
        return projection(as_column(state, 'state', full.space, full.vectors.shape[0]))

    def program(self, window: Window) -> ReducedProgram:
        return self._cache.latest(('program', window.relaxation), self._key(window), lambda: self._new_program(window))

    @single_blas_thread()
    def _new_program(self, window: Window) -> ReducedProgram:
        """A step itself only multiplies vectors. To switch threads off for that would take a tenth of its time."""
        dynamics = self._dynamics(replace(window, state=None))
        problem = ControlProblem(dynamics, window.cost(self.model.discrete_cost, dynamics.grid))
        program = self.model.reduced_program(problem, np.eye(self._size), window.relaxation is None)
        program.program(window.previous)
        return program


class AdaptivePlanner:
    """It takes full states, since the basis grows."""

    def __init__(self, adaptive: AdaptiveControlModel, mu: Mu, horizon: int) -> None:
        self.model, self._adaptive, self._mu, self._horizon = adaptive.fom, adaptive, mu, horizon
        self._full = FullPlanner(adaptive.fom, mu, horizon)
        self._reduced = ReducedPlanner(adaptive.rom_with_basis(), mu, horizon)
        self.column, self.project, self.state_of = self._full.column, self._full.project, self._full.state_of

    def prepare(self, window: Window) -> None:
        self._reduced.prepare(window)

    @single_blas_thread()
    def solve(self, window: Window, state: State | None) -> ControlSolution:
        vectors = None if state is None else self.project(state)
        posed = window if vectors is None else replace(window, state=self.column(vectors))
        question = Question(self._mu, None, lambda: self._full.solve_quietly(posed), posed)
        if window.target is not None and self._adaptive.rom.tracks_compressed_outputs:
            return self._adaptive.answer(question)
        try:
            projected = None if vectors is None else self._planner_of(self._adaptive.rom).project(vectors)
        except ValueError:  # No basis can learn other Dirichlet values.
            return self._adaptive.answer(question)
        first = self._reduced

        def reduced(rom: ReducedControlModel) -> ControlSolution:
            planner = self._planner_of(rom)
            return planner.solve(window, projected if planner is first else vectors)

        return self._adaptive.answer(question._replace(reduced=reduced))

    def _planner_of(self, rom: ReducedControlModel) -> ReducedPlanner:
        if rom is not self._reduced.model:
            self._reduced = ReducedPlanner(rom, self._mu, self._horizon)
        return self._reduced
