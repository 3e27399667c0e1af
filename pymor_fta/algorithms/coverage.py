"""The part of the parameter range that a reduced model's certificate covers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu

from pymor_fta.algorithms.results import Reduction
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.parameters.columns import column_names
from pymor_fta.solvers.workers import mapper


def with_coverage(reduction: Reduction, training: Sequence[Mu], pool: WorkerPool | None) -> Reduction:
    """`reduction`, which says so if it has bounds at some of the `training` parameters only."""
    # The reason names any bound that is missing, so other reductions are spared this pass.
    if 'no bound' not in reduction.reason or len(training) < 2:
        return reduction
    with mapper(pool, reduction.rom) as map_parameters:
        methods = map_parameters(_method, training)
    covered = [mu for mu, (is_finite, _) in zip(training, methods, strict=True) if is_finite]
    if not covered:
        return reduction
    method = next(method for is_finite, method in methods if is_finite)
    share = f'{len(covered)} of the {len(training)} training parameters, with {_ranges(covered)}'
    coverage = f'only part of the range: {share}'
    if len(covered) == len(training):
        coverage += ', but not all of the samples between them'
    reason = f'The certificate covers {coverage}. {reduction.reason}'
    return replace(reduction, reason=reason, partial_certificate=f'for {coverage}. There it is the {method}')


def _method(rom: ReducedControlModel, mu: Mu) -> tuple[bool, str]:
    """Whether there is a bound at `mu`, and its kind."""
    bounds = rom.optimize(mu).bounds
    assert bounds is not None
    return bounds.control < np.inf, bounds.method


def _ranges(points: Sequence[Mu]) -> str:
    names = column_names({name: len(values) for name, values in points[0].items()})
    columns = zip(names, np.transpose([mu.to_numpy() for mu in points]), strict=True)
    return ' and '.join(f'{name} from {values.min():.3g} to {values.max():.3g}' for name, values in columns)
