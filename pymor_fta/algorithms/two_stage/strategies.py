"""The five algorithms of Kleikamp and Renelt (arXiv:2408.15900)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_fta.algorithms.greedy import Greedy, warn_unless_converged
from pymor_fta.algorithms.measurement import Measurement, measure_adjoint
from pymor_fta.algorithms.reduction import reductor_for
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.training import Sampler, training_set
from pymor_fta.algorithms.two_stage.build import ADJOINT_INDEPENDENCE, TwoStageBuild
from pymor_fta.algorithms.two_stage.snapshots import Snapshots
from pymor_fta.models.arguments import check_tolerance
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.reductors.fta import FTAReductor
from pymor_fta.reductors.two_stage import TwoStageReductor
from pymor_fta.solvers.threads import single_blas_thread

# Each measurement of `fta_greedy` costs a full solve.
_SURVEY = 32

Estimator = Literal['gap', 'gramian']
SystemMethod = Literal['hapod', 'pod-greedy']
AdjointMethod = Literal['greedy', 'pod']


def fta_greedy(
    fom: OptimalControlModel,
    training: Any = None,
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
    with greedy.resumable(), single_blas_thread():
        reduction = greedy.run(parameters, measure, extend, fresh, survey=_SURVEY)
    return warn_unless_converged(reduction, 'fta_greedy')


def system_then_greedy(
    fom: OptimalControlModel,
    training: Any = None,
    *,
    atol: float = 1e-4,
    system_training: Any = None,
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
    _check_methods(system_method, adjoint_method)
    build = _start('SR-G', fom, reductor, estimator, atol, system_tol, pool, progress, max_steps, max_size)
    parameters, fresh, system_parameters = _sets(build, training, system_training, 'system_training')
    with build.greedy.resumable(), single_blas_thread():
        build.reduce_system(system_parameters, system_method)
        if adjoint_method == 'pod':
            build.compress_adjoints(system_parameters)
        reduction = build.search(parameters, build.extend_either, fresh)
    return warn_unless_converged(reduction, 'system_then_greedy')


def greedy_then_system(
    fom: OptimalControlModel,
    training: Any = None,
    *,
    atol: float = 1e-4,
    system_training: Any = None,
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
    arguments are those of `system_then_greedy`.
    """
    _check_methods(system_method, adjoint_method)
    build = _start('G-SR', fom, reductor, estimator, atol, system_tol, pool, progress, max_steps, max_size)
    parameters, fresh, system_parameters = _sets(build, training, system_training, 'system_training')
    with build.greedy.resumable(), single_blas_thread():
        if adjoint_method == 'greedy':
            _adjoint_stage(build, parameters)
        build.reduce_system(system_parameters, system_method)
        if adjoint_method == 'pod':
            build.compress_adjoints(system_parameters)
        reduction = build.search(parameters, build.extend_either, fresh)
    return warn_unless_converged(reduction, 'greedy_then_system')


def combined_greedy(
    fom: OptimalControlModel,
    training: Any = None,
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
    build = _start('GC', fom, reductor, estimator, atol, system_tol, pool, progress, max_steps, max_size)
    parameters, fresh, _ = _sets(build, training)

    def extend_all(mu: Mu, _: Measurement) -> int:
        return build.extend_adjoint(mu) + build.extend_system(mu, build.atol / 2)

    with build.greedy.resumable(), single_blas_thread():
        reduction = build.search(parameters, build.extend_dominant if selective else extend_all, fresh)
    return warn_unless_converged(reduction, 'combined_greedy')


def double_greedy(
    fom: OptimalControlModel,
    training: Any = None,
    *,
    atol: float = 1e-4,
    inner_training: Any = None,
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
    build = _start('DouG', fom, reductor, estimator, atol, system_tol, pool, progress, max_steps, max_size)
    parameters, fresh, inner_parameters = _sets(build, training, inner_training, 'inner_training')
    tolerance = build.atol / 10 if inner_tol is None else check_tolerance('inner_tol', inner_tol)

    def extend(mu: Mu, found: Measurement) -> int:
        # If the adjoint is not new, the inner search has missed this parameter or was too lenient with it.
        added = build.extend_adjoint(mu) or build.extend_system(mu, min(tolerance, build.atol) / 2)
        # An inner search that optimal trajectories cannot satisfy ends, and the next adjoint takes over.
        build.search_system(inner_parameters, tolerance, partial(build.resolve_system, target=tolerance / 2))
        return added

    with build.greedy.resumable(), single_blas_thread():
        reduction = build.search(parameters, extend, fresh)
    return warn_unless_converged(reduction, 'double_greedy')


def _add_adjoint(reductor: FTAReductor, snapshots: Snapshots, mu: Mu, _: Measurement) -> int:
    return reductor.workspace.extend('RB', snapshots.final_adjoint(mu), ADJOINT_INDEPENDENCE)


def _adjoint_stage(build: TwoStageBuild, training: Sequence[Mu]) -> None:
    """`fta_greedy` as a part of the build: it adds to its history and its adjoint basis, even if it is interrupted."""
    greedy, two_stage = build.greedy, build.reductor
    greedy.reductor = FTAReductor(two_stage.fom, two_stage.bases['fta'])
    extend = partial(_add_adjoint, greedy.reductor, build.snapshots)
    try:
        greedy.enrich(training, partial(measure_adjoint, atol=build.atol), extend, _SURVEY)
    finally:
        two_stage.workspace.extend('fta', greedy.reductor.workspace.columns('RB'))
        greedy.reductor = two_stage


def _start(
    label: str, fom: OptimalControlModel, reductor: Any, estimator: Any, atol: float, system_tol: float, *loop: Any
) -> TwoStageBuild:
    greedy = Greedy(reductor_for(TwoStageReductor, fom, reductor, estimator=estimator), label, *loop)
    return TwoStageBuild(greedy, check_tolerance('atol', atol), check_tolerance('system_tol', system_tol))


def _sets(
    build: TwoStageBuild, training: Any, second: Any = None, name: str = ''
) -> tuple[list[Mu], Sampler | None, list[Mu]]:
    declared = build.reductor.fom.parameters
    parameters, fresh = training_set(declared, training)
    others = parameters if second is None else training_set(declared, second, name)[0]
    build.reductor.workspace.suggest_reference(parameters + others)
    return parameters, fresh, others


def _check_methods(system_method: str, adjoint_method: str) -> None:
    if system_method not in ('hapod', 'pod-greedy'):
        raise ValueError(f"system_method must be 'hapod' or 'pod-greedy', but is {system_method!r}.")
    if adjoint_method not in ('greedy', 'pod'):
        raise ValueError(f"adjoint_method must be 'greedy' or 'pod', but is {adjoint_method!r}.")
