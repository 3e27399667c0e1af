"""The default reduction."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pymor.operators.interface import Operator
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ParameterFunctional
from scipy.sparse import sparray, spmatrix

from pymor_fta.algorithms.greedy import Greedy, warn_unless_converged
from pymor_fta.algorithms.measurement import ControlReview, Measurement
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.training import Training, training_set
from pymor_fta.algorithms.training_variants import Variants
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.arguments import check_count, check_tolerance
from pymor_fta.parallel.pools import mapper
from pymor_fta.parameters.names import column_names
from pymor_fta.reductors.base import Reductor
from pymor_fta.reductors.galerkin import GalerkinReductor

# From this many states on, a step of the search is dear.
_LARGE = 20_000

# Inside an exact step, rounding counts with the root of a penalty. From this ratio to the rest of its row on, it shows.
_HUGE_PENALTY = 1e22
_LOWER_PENALTY = (
    ' A huge penalty leaves a floor in exact steps if its value jumps, or differs from the start. Lower it to 1e18 '
    'times the rest of its row, or give those rows as Dirichlet rows.'
)
_TAKE_THETA = (
    ' Exact steps need a basis for all motions, however fast. For a structure whose high modes hardly decay, give the '
    'time_grid theta=0.5, which needs a far smaller one.'
)
_Kind = TypeVar('_Kind', bound=Reductor)


def reduce(
    fom: OptimalControlModel,
    training: Training = None,
    *,
    rtol: float = 1e-4,
    atol: float = 0,
    reductor: GalerkinReductor | None = None,
    pool: WorkerPool | None = None,
    product: Operator | ArrayLike | sparray | spmatrix | None = None,
    coercivity: float | str | ParameterFunctional | None = None,
    modes: int | None = None,
    max_steps: int = 200,
    max_size: int = 1000,
    progress: bool | None = None,
) -> Reduction:
    """Build a certified reduced model on one Galerkin basis, by a greedy search on the bound of the control.

    It has converged when `bounds.control <= max(atol, rtol * control_norm)` at all training parameters, apart from
    those whose optimal control is zero. If it stalls, or the round-off floor of the bound is above the tolerance, it
    warns and returns its best model with `converged=False`. Where no cheap bound exists it trains on the exact gap of
    `fom`, and says so in the same way. It raises a `ValueError` if no model can be evaluated at all of `training`.

    With hard `output_limits` the bound on the control falls only with the root of their margin. So `rtol` then holds
    for `bounds.margin`, for `bounds.suboptimality` against the cost, and for the bound without its part 'limits'.

    The basis holds the response to each of the system's `disturbances`, so that any forecast gets a useful bound. If
    the whole grid is too long for the dense program of the limits, those are trained on its first steps. The model then
    serves a `Controller`.

    It chooses the norm of the bound, and whether to compress the inputs. `Reduction.certificate` says what it chose.

    Parameters
    ----------
    fom
        The full model.
    training
        A list of parameters, a `ParameterSpace`, or None without parameters. A space is sampled in its scale,
        corners included, and 100 fresh samples must then meet the tolerance too.
    rtol, atol
        The tolerances.
    reductor
        A `GalerkinReductor` of `fom` to extend, which resumes a build.
    pool
        A pyMOR worker pool for the searches over the training set.
    product, coercivity
        As for `GalerkinReductor`.
    modes
        The most POD modes that each kind of sweep adds in a step. More modes mean fewer full solves and a slightly
        larger basis. The default is 5, and 10 from 20000 states on, and in exact steps for a region or an unsymmetric
        system.
    max_steps, max_size
        The search ends after this many extensions of the first basis, or once the basis has this size.
    progress
        Whether to show progress. By default it shows in a terminal and in Jupyter.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> rates = -np.arange(1.0, 101) ** 2
    >>> grid = fta.TimeGrid.uniform(1, 20)
    >>> system = fta.LTVModel([('k', rates)], np.ones(100), np.ones(100), time_grid=grid, parameters={'k': 1})
    >>> fom = fta.OptimalControlModel(system, control_weight=0.1, target_output=1)
    >>> reduction = reduce(fom, system.parameters.space(0.5, 2), rtol=1e-6)
    >>> solution = reduction.rom.optimize({'k': 1.5})
    >>> reduction.converged, solution.bounds.control < 1e-6 * solution.control_norm
    (True, True)
    """
    rtol, atol = check_tolerance('rtol', rtol), check_tolerance('atol', atol)
    reductor = reductor_for(GalerkinReductor, fom, reductor, product=product, coercivity=coercivity)
    large = fom.order >= _LARGE
    many = large or (fom.system.time_grid.exact and (fom.discrete_cost.region or not fom.discrete_system.symmetric))
    count = (10 if many else 5) if modes is None else check_count('modes', modes)
    # A step is dear for a large model. Under hard limits, the bound on the control gains much from spare modes.
    generous = large or fom.discrete_cost.has_hard_output_limits
    parameters, fresh = training_set(fom.parameters, training)
    greedy = Greedy(reductor, 'reduce', pool, progress, max_steps, max_size)
    reductor.workspace.suggest_reference(parameters)

    def extend(mu: Mu, found: Measurement | None = None) -> int:
        wanted = count if found is None else _modes_for(found.excess, count, generous)
        # The margins of a region are of the first order, and so need better states than the product bound does.
        forward = wanted * (2 if fom.discrete_cost.region else 1)
        return reductor.workspace.enrichment(mu, forward, rough=True).add(forward, wanted)

    with greedy.running():
        probe, is_new = None, not len(reductor.bases['RB'])
        if is_new or fom.discrete_system.disturbances:
            first = reductor.workspace.enrichment(parameters[0], count, rough=True)
            first.add(count * is_new)
            probe = first.probe
        variants = Variants(reductor.workspace.setup.program_steps, probe, rtol, atol)
        review = ControlReview(variants.main(fom), rtol, atol)
        reduction = greedy.run(parameters, variants.measure, extend, fresh, review)
        reduction = _with_coverage(reduction, variants.main(reduction.rom), parameters, pool)
    if fom.system.time_grid.exact and not reduction.converged:
        dominance = reductor.workspace.split.dominance
        huge = dominance is not None and dominance.max() > _HUGE_PENALTY
        reduction = replace(reduction, reason=reduction.reason + _LOWER_PENALTY * bool(huge) + _TAKE_THETA)
    return warn_unless_converged(reduction, 'reduce')


def _modes_for(excess: float, most: int, generous: bool) -> int:
    """Close to the tolerance, fewer modes do, and every vector slows each answer down."""
    if excess >= 10:
        return most
    fifths = 3 if generous or excess >= 5 else 2 if excess >= 2.5 else 1
    return math.ceil(most * fifths / 5)


def _with_coverage(
    reduction: Reduction, rom: OptimalControlModel, training: Sequence[Mu], pool: WorkerPool | None
) -> Reduction:
    """`reduction`, which says so if it has bounds at some of the `training` parameters only."""
    # The reason names any bound that is missing, so other reductions are spared this pass.
    if 'no bound' not in reduction.reason or len(training) < 2:
        return reduction
    with mapper(pool, rom) as map_parameters:
        methods = map_parameters(_method_of_finite_bound, training)
    if not (covered := [mu.to_numpy() for mu, method in zip(training, methods, strict=True) if method]):
        return reduction
    columns = zip(column_names(reduction.rom.parameters), np.transpose(covered), strict=True)
    ranges = ' and '.join(f'{name} from {values.min():.3g} to {values.max():.3g}' for name, values in columns)
    coverage = f'only part of the range: {len(covered)} of the {len(training)} training parameters, with {ranges}'
    if len(covered) == len(training):
        coverage += ', but not all of the samples between them'
    reason, method = f'The certificate covers {coverage}. {reduction.reason}', next(filter(None, methods))
    return replace(reduction, reason=reason, partial_certificate=f'for {coverage}. There it is the {method}')


def _method_of_finite_bound(rom: OptimalControlModel, mu: Mu) -> str:
    bounds = rom.optimize(mu).bounds
    return bounds.method if bounds is not None and bounds.control < np.inf else ''


def reductor_for(kind: type[_Kind], fom: OptimalControlModel, reductor: _Kind | None, **options: object) -> _Kind:
    """The given reductor if it suits, or a new one with the `options` that are not None."""
    options = {name: value for name, value in options.items() if value is not None}
    if reductor is None:
        create: Callable[..., _Kind] = kind  # Each kind has its own options.
        return create(fom, **options)
    if not isinstance(reductor, kind) or reductor.fom is not fom:
        raise ValueError(f'reductor must be a {kind.__name__} of this very model. Pass reductor.fom as the model.')
    clashes = [name for name, value in options.items() if not _same(getattr(reductor, name), value)]
    if clashes:
        names = ' and '.join(clashes)
        raise ValueError(f'The given reductor was made with another {names}. Leave it out to keep its own.')
    return reductor


def _same(first: object, second: object) -> bool:
    return first is second or (np.isscalar(first) and np.isscalar(second) and bool(first == second))
