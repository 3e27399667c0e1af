"""G-ROM: the greedy search for a basis of final time adjoints."""

from functools import partial

from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_fta.algorithms.greedy import Greedy, warn_unless_converged
from pymor_fta.algorithms.measurement import Measurement, measure_adjoint
from pymor_fta.algorithms.reduction import reductor_for
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.training import Training, training_set
from pymor_fta.algorithms.two_stage.build import ADJOINT_INDEPENDENCE
from pymor_fta.algorithms.two_stage.snapshots import Snapshots
from pymor_fta.models.arguments import check_tolerance
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.reductors.base import Reductor
from pymor_fta.reductors.fta import FTAReductor

# Each measurement costs a full solve, so this many parameters stand for the others until they meet the tolerance.
SURVEY = 32


def fta_greedy(
    fom: OptimalControlModel,
    training: Training = None,
    *,
    atol: float = 1e-4,
    reductor: FTAReductor | None = None,
    pool: WorkerPool | None = None,
    max_steps: int = 200,
    max_size: int = 1000,
    progress: bool | None = None,
) -> Reduction:
    """G-ROM (Section 4 of the paper): a greedy basis for the final time adjoint, with the full system's sweeps.

    `atol` is the tolerance for the bound on the final time adjoint. The other arguments are those of `reduce`.
    """
    greedy = Greedy(reductor_for(FTAReductor, fom, reductor), 'G', pool, progress, max_steps, max_size)
    parameters, fresh = training_set(fom.parameters, training)
    measure = partial(measure_adjoint, atol=check_tolerance('atol', atol))
    extend = partial(add_adjoint, greedy.reductor, Snapshots(fom))
    with greedy.running():
        reduction = greedy.run(parameters, measure, extend, fresh, survey=SURVEY)
    return warn_unless_converged(reduction, 'fta_greedy')


def add_adjoint(reductor: Reductor, snapshots: Snapshots, mu: Mu, _: Measurement) -> int:
    return reductor.workspace.extend('RB', snapshots.final_adjoint(mu), ADJOINT_INDEPENDENCE)
