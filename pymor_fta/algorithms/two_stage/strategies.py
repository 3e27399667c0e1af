"""Kleikamp and Renelt's five strategies: G-ROM, SR-G-ROM, G-SR-ROM, GC-ROM and DouG-ROM."""

from functools import partial

from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_fta.algorithms.greedy import Greedy, warn_unless_converged
from pymor_fta.algorithms.measurement import Measurement, measure_adjoint
from pymor_fta.algorithms.reduction import reductor_for
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.training import Training, training_set
from pymor_fta.algorithms.two_stage.build import (
    ADJOINT_INDEPENDENCE,
    AdjointMethod,
    Estimator,
    SystemMethod,
    TwoStageBuild,
    check_methods,
)
from pymor_fta.algorithms.two_stage.snapshots import Snapshots
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.arguments import check_tolerance
from pymor_fta.reductors.base import Reductor
from pymor_fta.reductors.fta import FTAReductor
from pymor_fta.reductors.two_stage import TwoStageReductor

# Each measurement costs a full solve, so this many parameters stand for the others until they meet the tolerance.
_SURVEY = 32
_BASIS_OF_PART = {'primal': 'primal', 'free dynamics': 'primal', 'adjoint': 'adjoint'}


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
    extend = partial(_add_adjoint, greedy.reductor, Snapshots(fom))
    with greedy.running():
        reduction = greedy.run(parameters, measure, extend, fresh, survey=_SURVEY)
    return warn_unless_converged(reduction, 'fta_greedy')


def _add_adjoint(reductor: Reductor, snapshots: Snapshots, mu: Mu, _: Measurement) -> int:
    return reductor.workspace.extend('RB', snapshots.final_adjoint(mu), ADJOINT_INDEPENDENCE)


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
    extend = partial(_add_adjoint, greedy.reductor, build.snapshots)
    try:
        greedy.enrich(build.training, partial(measure_adjoint, atol=build.atol), extend, _SURVEY)
    finally:
        two_stage.workspace.extend('fta', greedy.reductor.workspace.columns('RB'))
        greedy.reductor = two_stage


def combined_greedy(
    fom: OptimalControlModel,
    training: Training = None,
    *,
    atol: float = 1e-4,
    system_tol: float = 1e-9,
    estimator: Estimator | None = None,
    selective: bool = False,
    reductor: TwoStageReductor | None = None,
    pool: WorkerPool | None = None,
    max_steps: int = 200,
    max_size: int = 1000,
    progress: bool | None = None,
) -> Reduction:
    """GC-ROM (Algorithm 3 of the paper): one greedy search, in which the worst parameter extends all bases.

    With `selective`, it extends only the basis whose part of the bound dominates (Remark 8). The other arguments are
    those of `system_then_greedy`.
    """
    reductor = reductor_for(TwoStageReductor, fom, reductor, estimator=estimator)
    greedy = Greedy(reductor, 'GC', pool, progress, max_steps, max_size)
    build = TwoStageBuild(greedy, atol, system_tol, training)
    with greedy.running():
        reduction = build.search(partial(_extend_dominant if selective else _extend_all, build))
    return warn_unless_converged(reduction, 'combined_greedy')


def _extend_all(build: TwoStageBuild, mu: Mu, _: Measurement) -> int:
    return build.extend_adjoint(mu) + build.extend_system(mu, build.atol / 2)


def _extend_dominant(build: TwoStageBuild, mu: Mu, found: Measurement) -> int:
    """Only the basis whose part of the bound is the largest, or the next one if that has nothing new."""
    parts = sorted(found.parts.keys() - {'round-off'}, key=lambda name: (-found.parts[name], name))
    for part in parts or ['gramian']:
        if part == 'residual':
            added = build.extend_adjoint(mu)
        elif part in _BASIS_OF_PART:
            added = build.extend_system_basis(mu, _BASIS_OF_PART[part])
        else:
            added = build.extend_system(mu, build.atol / 2)
        if added:
            return added
    return 0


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
