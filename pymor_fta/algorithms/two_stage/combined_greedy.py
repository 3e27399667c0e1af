"""GC-ROM: one greedy search for all bases."""

from functools import partial

from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_fta.algorithms.greedy import Greedy, warn_unless_converged
from pymor_fta.algorithms.measurement import Measurement
from pymor_fta.algorithms.reduction import reductor_for
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.training import Training
from pymor_fta.algorithms.two_stage.build import Estimator, TwoStageBuild
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.reductors.two_stage import TwoStageReductor

_BASIS_OF_PART = {'primal': 'primal', 'free dynamics': 'primal', 'adjoint': 'adjoint'}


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
