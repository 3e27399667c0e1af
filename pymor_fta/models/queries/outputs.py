"""The outputs along a control."""

from collections.abc import Callable
from functools import partial

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.discrete.cost import FEW_OUTPUTS
from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.gap.answer import Answer
from pymor_fta.discrete.system import System
from pymor_fta.solvers.threads import single_blas_thread
from pymor_fta.types import Array


class DeferredSweep(partial[Array]):
    """Outputs that need one more sweep. They pickle as their values, since the system is large and may not pickle."""

    def __reduce__(self) -> tuple[Callable[[Array], Array], tuple[Array]]:
        return np.asarray, (self(),)


def outputs_of(answer: Answer) -> Array | DeferredSweep:
    """C x̄_k of shape (p, K). They are deferred, unless they are few and their states are at hand."""
    dynamics = answer.problem.dynamics
    at_hand = 'forward' in vars(answer) and answer.problem.outputs <= FEW_OUTPUTS
    # A sweep without the feedback would amplify the rounding of the control.
    if at_hand or answer.closed_loop is not None:
        return dynamics.C.apply_steps(answer.forward.trajectory.means)[:, :, 0].T
    return DeferredSweep(_swept_outputs, dynamics.system, dynamics.mu, answer.candidate.control.copy())


def expanded(basis: Array, coordinates: Array | DeferredSweep) -> Array:
    """The outputs that have these `coordinates` in the `basis`."""
    return basis @ (coordinates() if isinstance(coordinates, DeferredSweep) else coordinates)


def _swept_outputs(system: System, mu: Mu, control: Array) -> Array:
    with single_blas_thread():
        dynamics = Dynamics(system, mu)
        steps = dynamics.sweep(*dynamics.driven(control.T[:, :, None], with_data=True))
        return np.hstack([dynamics.C.first @ mean for _, mean, _ in steps])
