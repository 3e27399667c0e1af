"""SR-G-ROM: the system bases first, and then the final time adjoints."""

from pymor.parallel.interface import WorkerPool

from pymor_fta.algorithms.greedy import Greedy, warn_unless_converged
from pymor_fta.algorithms.reduction import reductor_for
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.training import Training
from pymor_fta.algorithms.two_stage.build import AdjointMethod, Estimator, SystemMethod, TwoStageBuild, check_methods
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.reductors.two_stage import TwoStageReductor


def system_then_greedy(
    fom: OptimalControlModel,
    training: Training = None,
    *,
    atol: float = 1e-4,
    system_training: Training = None,
    system_tol: float = 1e-9,
    estimator: Estimator | None = None,
    system_method: SystemMethod = 'hapod',
    adjoint_method: AdjointMethod = 'greedy',
    reductor: TwoStageReductor | None = None,
    pool: WorkerPool | None = None,
    max_steps: int = 200,
    max_size: int = 1000,
    progress: bool | None = None,
) -> Reduction:
    """SR-G-ROM (Algorithm 1 of the paper): reduce both systems, then run the greedy search on the fully reduced model.

    `system_training` (default `training`) gives the trajectories, which are compressed to the mean error `system_tol`.
    `system_method='pod-greedy'` solves only its worst parameters, and `adjoint_method='pod'` compresses its final time
    adjoints. `estimator` is as for `TwoStageReductor`, and the other arguments are those of `fta_greedy`.
    """
    check_methods(system_method, adjoint_method)
    reductor = reductor_for(TwoStageReductor, fom, reductor, estimator=estimator)
    greedy = Greedy(reductor, 'SR-G', pool, progress, max_steps, max_size)
    build = TwoStageBuild(greedy, atol, system_tol, training, system_training)
    with greedy.running():
        reduction = build.system_then_search(system_method, adjoint_method)
    return warn_unless_converged(reduction, 'system_then_greedy')
