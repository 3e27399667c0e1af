"""All that is asked of one seed."""

import time

import numpy as np

from support.campaign.generator import generate
from support.campaign.reductions import GENERAL, TERMINAL_ONLY
from support.campaign.trial import Trial

WAYS = GENERAL | TERMINAL_ONLY


def run(seed, way=None, strict=False):
    """The record of a seed: the full model, a foreign control, and one `way` to reduce, by default the seed's own."""
    start, problem, rng = time.process_time(), generate(seed).but(strict=strict), np.random.default_rng([seed, 1])
    ways = WAYS if problem.terminal_only else GENERAL
    shares = np.array([share for _, share in ways.values()])
    drawn = str(rng.choice(list(ways), p=shares / shares.sum()))
    record = examine(problem, way or drawn, rng)
    return {'seed': seed, 'features': problem.features, **record, 'seconds': round(time.process_time() - start, 4)}


def examine(problem, way, rng):
    trial, mu = Trial(problem), problem.mu
    if problem.strict and problem.has_algebraic_rows:
        # Such rows cannot be found without entries, so E is singular and there is no final time adjoint.
        return {'way': way, 'sizes': {}, **trial.record}
    solution = None
    with trial.step('full'):
        solution = problem.fom.optimize(mu)
        trial.guess = solution.control
        trial.judge('full', solution)
    if solution and solution.bounds.control > solution.control_norm > 0 and 'full' not in trial.record['warnings']:
        trial.fault('no warning', 'full', f'bound {solution.bounds.control:.3g}, control {solution.control_norm:.3g}')
    try:
        foreign = _perturbed(trial.oracle.control, problem.limits, rng)
    except ArithmeticError as error:
        trial.fault('no truth', 'oracle', repr(error))
        return {'way': way, 'sizes': {}, **trial.record}
    with trial.step('full certify'):
        trial.judge('full certify', problem.fom.certify(foreign, mu))
    with trial.step('build'):
        WAYS[way][0](trial, rng, foreign)
    return {'way': way, 'sizes': trial.oracle.sizes, **trial.record}


def _perturbed(control, limits, rng):
    """A feasible control at a relative distance of 1e-10 to 1 from `control`."""
    sizes = np.abs(control).max(axis=1, keepdims=True)
    control = control + 10 ** rng.uniform(-10, 0) * sizes * rng.standard_normal(control.shape)
    return control if limits is None else np.clip(control, *limits)
