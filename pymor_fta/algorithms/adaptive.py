"""Reduction on the fly."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

from numpy.typing import ArrayLike
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.algorithms.measurement import Measurement, judge_control, measure_control
from pymor_fta.algorithms.reduction import reductor_for
from pymor_fta.algorithms.training import Training, training_set
from pymor_fta.messages import warn_caller
from pymor_fta.models.base import ControlModel
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.arguments import check_tolerance, parse_mu
from pymor_fta.models.posing.limits import refuse_unproven
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.solution import ControlSolution, replace_lazily
from pymor_fta.models.solving.windows import Window
from pymor_fta.parallel.resources import Lock, single_blas_thread
from pymor_fta.reductors.galerkin import GalerkinReductor
from pymor_fta.types import Array, MuLike

# A full solve offers this many modes of each sweep. They are added in portions, until the bound is well within the
# tolerance, so that nearby parameters meet it too.
_MODES, _PORTION, _MARGIN = 30, 5, 0.1


class Question(NamedTuple):
    """A problem at `mu`, and how each kind of model solves it. Without a `window` it is the models' own."""

    mu: Mu
    reduced: Callable[[ReducedControlModel], ControlSolution] | None
    """None if no reduced model can pose it."""
    full: Callable[[], ControlSolution]
    window: Window | None = None


class AdaptiveControlModel(ControlModel):
    """Answers from a reduced model where its bound meets the tolerance. Otherwise it solves `fom` and learns.

    It needs no offline phase. Its final time adjoints lie in the space of `fom`, and are reconstructed on first use.
    Where no cheap bound exists, or its round-off floor is above the tolerance, every answer is a full solve.

    Threads may share it. Reduced answers run side by side, and one thread learns at a time.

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
    >>> import numpy as np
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
        reference: Training = None,
        name: str | None = None,
    ) -> None:
        self.fom, self.reference = fom, reference
        self.rtol, self.atol = check_tolerance('rtol', rtol), check_tolerance('atol', atol)
        self.reductor = reductor_for(GalerkinReductor, fom, reductor)
        if reference is not None:
            with self.reductor.workspace.lock:
                self.reductor.workspace.suggest_reference(training_set(fom.parameters, reference, 'reference')[0])
        self.parameters, self.solution_space, self.dim_output = fom.parameters, fom.solution_space, fom.dim_output
        self._full_solves, self._counting = 0, Lock()
        self._rom: ReducedControlModel | None = None
        super().__init__(products=fom.products, visualizer=fom.visualizer, name=name or type(self).__name__)

    @property
    def full_solves(self) -> int:
        """How many answers have needed the full model."""
        return self._full_solves

    @property
    def rom(self) -> ReducedControlModel:
        """The reduced model so far."""
        if self._rom is not None:
            return self._rom
        with self.reductor.workspace.lock:
            return self._latest_rom()

    def rom_with_basis(self) -> ReducedControlModel:
        """As `rom`, also after a pickle, in which that model leaves its basis to the reductor.

        :meta private:
        """
        with self.reductor.workspace.lock:
            return self._latest_rom() if self.rom.full_states is None else self.rom

    def optimize(self, mu: MuLike = None, certify: bool = True) -> ControlSolution:
        """The optimal control within the tolerance. The bounds are always computed, and `certify=False` drops them.

        It warns if even the full model's bound misses the tolerance.
        """
        solution, cost = self.answer(question := self._question(mu)), self.fom.discrete_cost
        if certify:
            return solution
        assert solution.bounds is not None
        if (cost.has_hard_output_limits or cost.rate_limits) and not solution.bounds.control < math.inf:
            refuse_unproven(question.mu, solution.bounds.method)
        return replace_lazily(solution, bounds=None)

    def answer(self, question: Question) -> ControlSolution:
        """As `optimize`, for any problem that the models can pose.

        :meta private:
        """
        found = self._full_answer(question) if question.reduced is None else self._answer(question)
        if not found.met:
            cause = f' It has {found.caveat}' if found.caveat else ''
            warn_caller(f'Even the full model misses the tolerance. {found.describe(question.mu)}{cause}')
        assert found.solution is not None
        return found.solution

    def cost_gradient(self, mu: MuLike = None) -> dict[str, Array]:
        """The gradient of the reduced model, once it has learnt to meet the tolerance at `mu`. Else the full one's."""
        question = self._question(mu)
        if not self._reduced_answer(rom := self.rom, question).met:
            self._answer(question)
            if not self._reduced_answer(rom := self.rom, question).met:
                return self.fom.cost_gradient(mu)
        return rom.cost_gradient(mu)

    def certify(self, control: ArrayLike, mu: MuLike = None) -> ControlSolution:
        """The exact gap of a feasible `control`, from the full model."""
        return self.fom.certify(control, mu)

    def control_from_adjoint(self, final_time_adjoint: VectorArray, mu: MuLike = None) -> Array:
        """The control that a final time adjoint of the full model determines."""
        return self.fom.control_from_adjoint(final_time_adjoint, mu)

    def control_norm(self, control: ArrayLike, mu: MuLike = None) -> float:
        """As for the full model."""
        return self.fom.control_norm(control, mu)

    def targets(self, mu: MuLike = None) -> tuple[Array | None, Array | None]:
        """As for the full model."""
        return self.fom.targets(mu)

    def with_(self, new_type: type | None = None, **kwargs: object) -> Self:
        """A copy as in pyMOR. It shares the reductor, and so what has been learnt, unless it has another `fom`."""
        if kwargs.get('fom', self.fom) is not self.fom:
            kwargs.setdefault('reductor', None)
        return super().with_(new_type, **kwargs)

    def _question(self, mu: MuLike) -> Question:
        mu = parse_mu(self.parameters, mu)
        # The warning of `fom.optimize` would not know the tolerance.
        return Question(mu, lambda rom: rom.optimize(mu), partial(self.fom.optimize_quietly, mu))

    def _measured(self, rom: ReducedControlModel, question: Question) -> Measurement:
        assert question.reduced is not None
        return measure_control(rom, question.mu, self.rtol, self.atol, partial(question.reduced, rom))

    def _answer(self, question: Question) -> Measurement:
        rom = self.rom
        found = self._reduced_answer(rom, question)
        if found.met:
            return found
        exact = None
        if not self._can_learn(found):
            exact = self._full_answer(question)
            # A control of zero passes at its floor, so there it pays to bring the bound down to it.
            if found.at_floor or found.caveat or not exact.near_zero:
                return exact
        with self.reductor.workspace.lock:
            # Another thread, or a copy that shares the reductor, may have learnt meanwhile.
            if (latest := self._latest_rom()) is not rom and (found := self._reduced_answer(latest, question)).met:
                return found
            exact = exact or self._full_answer(question)
            if exact.near_zero or self._can_learn(found):
                self._learn(question, exact.near_zero)
        # The full solve of a large system can leave more noise in a control of zero than the reduced one.
        return exact if exact.met or not (found := self._reduced_answer(self.rom, question)).met else found

    def _reduced_answer(self, rom: ReducedControlModel, question: Question) -> Measurement:
        found = self._measured(rom, question)
        if (solution := found.solution) is None:
            return found
        if found.zero and rom.system.order == len(rom.system.dirichlet_rows):
            # Without a basis every control is zero, whatever lies below the floor.
            found = replace(found, zero=False, floor=0.0)
        adjoint = partial(_reconstruct, self.reductor, solution)
        return replace(found, solution=replace_lazily(solution, final_time_adjoint=adjoint))

    def _full_answer(self, question: Question) -> Measurement:
        solution = question.full()
        with self._counting:
            self._full_solves += 1
        return judge_control(solution, self.fom, question.mu, self.rtol, self.atol)

    def _can_learn(self, found: Measurement) -> bool:
        """Whether a larger basis can bring the bound within the tolerance, for any control that the bound allows."""
        if found.solution is None:
            return True
        if found.caveat or found.at_floor:
            return False
        return found.floor < max(self.atol, self.rtol * (found.solution.control_norm + found.bound))

    def _learn(self, question: Question, near_zero: bool) -> None:
        """Extend the basis for the `question`, under the reductor's lock."""
        with single_blas_thread():
            enrichment = self.reductor.workspace.enrichment(question.mu, _MODES, question.window)
            while enrichment.add(_PORTION):
                found = self._measured(self._latest_rom(), question)
                if found.bound <= max(_MARGIN * found.tolerance, (1 + _MARGIN) * found.floor):
                    break
                if not (near_zero or found.at_floor or self._can_learn(found)):
                    break

    def _latest_rom(self) -> ReducedControlModel:
        """Under the reductor's lock. Other threads answer from the old model until the new one is complete."""
        self._rom = rom = self.reductor.reduce()
        return rom

    def __repr__(self) -> str:
        return f'<{self.name}: {len(self.reductor.bases["RB"])} basis vectors after {self.full_solves} full solves>'


def _reconstruct(reductor: GalerkinReductor, solution: ControlSolution) -> VectorArray:
    # This runs on first use, when another thread may be extending the basis.
    with reductor.workspace.lock:
        return reductor.reconstruct(solution.final_time_adjoint)
