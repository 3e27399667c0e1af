"""G-SR-ROM: the final time adjoints first, and then the system bases."""

from functools import partial

from pymor.parallel.interface import WorkerPool

from pymor_fta.algorithms.greedy import Greedy, warn_unless_converged
from pymor_fta.algorithms.measurement import measure_adjoint
from pymor_fta.algorithms.reduction import reductor_for
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.training import Training
from pymor_fta.algorithms.two_stage.build import AdjointMethod, Estimator, SystemMethod, TwoStageBuild, check_methods
from pymor_fta.algorithms.two_stage.fta_greedy import SURVEY, add_adjoint
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.reductors.fta import FTAReductor
from pymor_fta.reductors.two_stage import TwoStageReductor


def greedy_then_system(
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
    """G-SR-ROM (Algorithm 2 of the paper): run `fta_greedy`, then reduce both systems.

    Beyond the paper, it then holds the fully reduced model to `atol` on `training`, and enriches it if need be. The
    arguments are those of `system_then_greedy`. With `adjoint_method='pod'` the two algorithms coincide.
    """
    check_methods(system_method, adjoint_method)
    reductor = reductor_for(TwoStageReductor, fom, reductor, estimator=estimator)
    greedy = Greedy(reductor, 'G-SR', pool, progress, max_steps, max_size)
    build = TwoStageBuild(greedy, atol, system_tol, training, system_training)
    with greedy.running():
        if adjoint_method == 'greedy':
            _adjoint_stage(build)
        reduction = build.system_then_search(system_method, adjoint_method)
    return warn_unless_converged(reduction, 'greedy_then_system')


def _adjoint_stage(build: TwoStageBuild) -> None:
    """`fta_greedy` as a part of the build: it adds to its history and its adjoint basis, even if it is interrupted."""
    greedy, two_stage = build.greedy, build.reductor
    greedy.reductor = FTAReductor(two_stage.fom, two_stage.bases['fta'])
    extend = partial(add_adjoint, greedy.reductor, build.snapshots)
    try:
        greedy.enrich(build.training, partial(measure_adjoint, atol=build.atol), extend, SURVEY)
    finally:
        two_stage.workspace.extend('fta', greedy.reductor.workspace.columns('RB'))
        greedy.reductor = two_stage
