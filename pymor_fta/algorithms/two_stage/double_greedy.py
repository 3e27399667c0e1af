"""DouG-ROM: a greedy search for the system bases within that for the final time adjoints."""

from functools import partial

from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_fta.algorithms.greedy import Greedy, warn_unless_converged
from pymor_fta.algorithms.measurement import Measurement
from pymor_fta.algorithms.reduction import reductor_for
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.training import Training
from pymor_fta.algorithms.two_stage.build import Estimator, TwoStageBuild
from pymor_fta.models.arguments import check_tolerance
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.reductors.two_stage import TwoStageReductor


def double_greedy(
    fom: OptimalControlModel,
    training: Training = None,
    *,
    atol: float = 1e-4,
    inner_training: Training = None,
    inner_tol: float | None = None,
    system_tol: float = 1e-9,
    estimator: Estimator | None = None,
    reductor: TwoStageReductor | None = None,
    pool: WorkerPool | None = None,
    max_steps: int = 200,
    max_size: int = 1000,
    progress: bool | None = None,
) -> Reduction:
    """DouG-ROM (Algorithm 4 of the paper): after each new final time adjoint, an inner search enriches the systems.

    The inner search runs over `inner_training` (default `training`), until the systems' part of the bound is at most
    `inner_tol` (default `atol / 10`). Where the adjoint basis still misses `atol`, it need only fall below that basis's
    part. The other arguments are those of `system_then_greedy`.
    """
    reductor = reductor_for(TwoStageReductor, fom, reductor, estimator=estimator)
    greedy = Greedy(reductor, 'DouG', pool, progress, max_steps, max_size)
    build = TwoStageBuild(greedy, atol, system_tol, training, inner_training, 'inner_training')
    tolerance = build.atol / 10 if inner_tol is None else check_tolerance('inner_tol', inner_tol)

    def extend(mu: Mu, found: Measurement) -> int:
        # If the adjoint is not new, the inner search has missed this parameter or was too lenient with it.
        added = build.extend_adjoint(mu) or build.extend_system(mu, min(tolerance, build.atol) / 2)
        # An inner search that optimal trajectories cannot satisfy ends, and the next adjoint takes over.
        build.search_system(build.system_training, tolerance, partial(build.resolve_system, target=tolerance / 2))
        return added

    with greedy.running():
        reduction = build.search(extend)
    return warn_unless_converged(reduction, 'double_greedy')
