"""pyMOR's view of a control model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pymor.models.interface import Model
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu, Parameters
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.models.posing.arguments import QUANTITIES, check_quantities, parse_mu
from pymor_fta.models.solution import ControlSolution
from pymor_fta.models.solving.many_parameters import optimize_many
from pymor_fta.types import MuLike


def parameter_of(model: Model, solution: VectorArray) -> Mu | None:
    """The `mu` for which the `model` returned this very array. pyMOR's greedy searches do not tell it to a reductor."""
    uid, mu = getattr(solution, 'solved_for', (None, None))
    return mu if uid == model.uid else None


class ControlModel(Model):
    """A model whose solution is the final time adjoint. All that `compute` asks for comes from one `optimize`."""

    # pyMOR's property would forget the order in which they were declared.
    parameters = Parameters({})
    computable_quantities = QUANTITIES

    def optimize(self, mu: MuLike = None, certify: bool = True) -> ControlSolution:
        raise NotImplementedError

    def optimize_many(
        self,
        parameters: Iterable[MuLike],
        certify: bool = True,
        pool: WorkerPool | None = None,
        *,
        progress: bool | None = None,
    ) -> list[ControlSolution]:
        """The result of `optimize` for each of the `parameters`, in order.

        Parameters
        ----------
        parameters
            A list of what `optimize` takes, an array with a row for each, or a pandas table with columns such as `h`
            and `mu[0]`. A bad one is named by its row, counted from 0, before any work starts.
        certify
            As for `optimize`.
        pool
            A pyMOR `WorkerPool`. Without one, a reduced model shares long work among the cores of this machine.
            On a pool, an adaptive model learns only in the workers' copies.
        progress
            Whether to show a progress bar. By default it shows in a terminal and in Jupyter.
        """
        return optimize_many(self, parameters, certify, pool, progress)

    def compute(self, data: dict[str, Any] | None = None, *, mu: MuLike = None, **quantities: bool) -> dict[str, Any]:
        """As `Model.compute`."""
        check_quantities(self, quantities)
        mu = parse_mu(self.parameters, mu)
        data = super().compute(data, mu=mu, **quantities)
        if 'solution' in data:
            data['solution'].solved_for = self.uid, mu
        return data

    def _compute(self, quantities: set[str], data: dict[str, Any], mu: Mu) -> None:
        solution = self.optimize(mu, certify=bool(quantities - {'solution', 'output'}))
        if 'solution' in quantities:
            data['solution'] = solution.final_time_adjoint
        if 'output' in quantities:
            data['output'] = solution.final_output[:, None]
        if solution.bounds is not None:
            estimates = {
                'solution_error_estimate': solution.bounds.final_time_adjoint,
                'output_error_estimate': solution.bounds.final_output,
            }
            data.update({name: np.array([estimates[name]]) for name in quantities & estimates.keys()})
