"""The end of the pipeline: all that a `ControlSolution` is made of."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.certificates.gap import PRICE, ROUNDING_REMEDY, ErrorBounds, reported_cost
from pymor_fta.certificates.margins import Verdict
from pymor_fta.certificates.swept.checked_sweeps import CheckedSweeps
from pymor_fta.certificates.swept.full_model import cause_of_floor
from pymor_fta.messages import warn_caller
from pymor_fta.models.solution import ControlSolution
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.system import System
from pymor_fta.types import Array, Block

# A bound of this share of √(2 cost) proves the cost to eight digits.
_NEGLIGIBLE_PRICE = 1e-4
# The margins of a projection are wider, above all for a region. This share proves it to one percent.
_PROJECTED_PRICE = 0.1


class DeferredSweep(partial[Array]):
    """Outputs that need one more sweep. They pickle as their values, since the system is large and may not pickle."""

    def __reduce__(self) -> tuple[Callable[[Array], Array], tuple[Array]]:
        return np.asarray, (self(),)


class Outcome(NamedTuple):
    """A `verdict` with what else its solution reports.

    Windows share their `problem`, so only its operators count. The `times` and the `target` are this window's own.
    """

    problem: ControlProblem
    verdict: Verdict
    adjoint: Block
    """The final time adjoint in the model's own space. It means nothing if E is singular."""
    outputs: Array | DeferredSweep
    times: Array
    target: Array
    sweeps: CheckedSweeps | None = None

    @classmethod
    def swept(cls, problem: ControlProblem, verdict: Verdict, adjoint: Block, sweeps: CheckedSweeps | None) -> Self:
        """For `problem` itself. The outputs are deferred, unless they are few and their states are at hand."""
        dynamics, proposal = problem.dynamics, verdict.proposal
        # A sweep without the feedback would amplify the rounding of the control.
        if (run := proposal.closed_loop or (sweeps if problem.outputs <= FEW_OUTPUTS else None)) is not None:
            outputs: Array | DeferredSweep = dynamics.C.apply_steps(run.states.means)[:, :, 0].T
        else:
            outputs = DeferredSweep(_swept_outputs, dynamics.system, dynamics.mu, proposal.control.copy())
        return cls(problem, verdict, adjoint, outputs, problem.grid.stages, problem.target[:, 0], sweeps)

    @classmethod
    def of(
        cls,
        problem: ControlProblem,
        proposal: Proposal,
        adjoint: Block,
        bounds: ErrorBounds | None = None,
        sweeps: CheckedSweeps | None = None,
    ) -> Self:
        """The same for a `proposal` that is not that of a `Program`, and so has no verdict yet."""
        return cls.swept(problem, Verdict(proposal, reported_cost(problem, proposal), bounds), adjoint, sweeps)


def warn_if_worthless(mu: Mu, solution: ControlSolution, bounds: ErrorBounds, sweeps: CheckedSweeps | None) -> None:
    """Warn if the bound of a full model exceeds its control. The `sweeps` can name the cause."""
    bound, norm = bounds.control, solution.control_norm
    # A control that is exactly zero has no size to lose, as long as its bound is the least one.
    if bound < np.inf and bound <= (norm or (np.inf if sweeps is None else 2 * sweeps.least_floor)):
        return
    # A system may ride a limit with no control at all. The price of that limit is then measured against the cost.
    size, price = np.sqrt(2 * solution.cost), bounds.parts.get(PRICE, 0)
    projected = bool(bounds.parts.get('adjoint') or bounds.parts.get('primal'))
    share = _PROJECTED_PRICE if projected else _NEGLIGIBLE_PRICE
    by_limits = min(2 * bounds.parts.get('limits', 0), share * size)
    if bound - price <= max(by_limits, min(price, norm)) and price <= size:
        return
    if sweeps is not None:
        cause = f': {cause_of_floor(sweeps, bound)}. {ROUNDING_REMEDY}'
    else:
        others = ('adjoint', 'primal', 'limits') if projected else ()
        by_rounding = bound < np.inf and 2 * (price + sum(bounds.parts.get(name, 0) for name in others)) < bound
        cause = f'. {ROUNDING_REMEDY}' if by_rounding else f'. It has {bounds.method}'
    warn_caller(f'The error bound of the control, {bound:.2g}, exceeds its norm, {norm:.2g}, at mu = {mu}{cause}')


def expanded(basis: Array, coordinates: Array | Callable[[], Array]) -> Array:
    """The outputs that have these `coordinates` in the `basis`."""
    return basis @ (coordinates() if callable(coordinates) else coordinates)


def _swept_outputs(system: System, mu: Mu, control: Array) -> Array:
    with single_blas_thread():
        dynamics = Dynamics(system, mu)
        steps = dynamics.sweep(*dynamics.driven(control.T[:, :, None], with_data=True))
        return np.hstack([dynamics.C.first @ mean for _, mean, _ in steps])
