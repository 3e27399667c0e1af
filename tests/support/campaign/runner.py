"""All that is asked of one seed."""

import time

import numpy as np

from support.campaign import limits as with_limits
from support.campaign.families import generate_in_family
from support.campaign.generator import generate
from support.campaign.reductions import GENERAL, IN_FAMILIES, TERMINAL_ONLY, perturbed
from support.campaign.thresholds import lowered_thresholds
from support.campaign.trial import Trial

WAYS = GENERAL | TERMINAL_ONLY | IN_FAMILIES


def problem_of(seed, families=False):
    return generate_in_family(seed) if families else generate(seed)


def run(seed, way=None, strict=False, families=False, limits=False):
    """The record of a seed: the full model, a foreign control, and one `way` to reduce, by default the seed's own."""
    start, problem, rng = time.process_time(), problem_of(seed, families), np.random.default_rng([seed, 1])
    # The oracle reads the energy form of a structure from its entries.
    problem = problem.but(strict=strict and not problem.second_order)
    shares = with_limits.WAYS if limits else _shares(problem)
    drawn = str(rng.choice(list(shares), p=np.array(list(shares.values())) / sum(shares.values())))
    with lowered_thresholds(problem):
        record = (with_limits.examine if limits else examine)(problem, way or drawn, rng)
    seconds = round(time.process_time() - start, 4)
    return {'seed': seed, 'family': problem.family, 'features': problem.features, **record, 'seconds': seconds}


def _shares(problem):
    """How often each way is drawn."""
    shares = {name: share for name, (_, share) in (GENERAL | (IN_FAMILIES if problem.family else {})).items()}
    # Only for wide ranges do the paper's models have more than the energy of E.
    factor = 1 if problem.family in ('', 'wide ranges') else 0.25
    return shares | {name: factor * share for name, (_, share) in TERMINAL_ONLY.items() if problem.terminal_only}


def examine(problem, way, rng):
    trial, mu = Trial(problem), problem.mu
    if problem.strict and problem.has_algebraic_rows:
        # Such rows cannot be found without entries, so E is singular and there is no final time adjoint.
        return {'way': way, 'sizes': {}, **trial.record}
    solution = None
    with trial.step('full'):
        solution = problem.fom.optimize(mu)
        trial.guess, cost = solution.control, problem.fom.discrete_cost
        trial.record |= {'sparse metric': cost.sparse, 'coupled limits': cost.has_coupled_limits}
        trial.judge('full', solution)
    if solution and solution.bounds.control > solution.control_norm > 0 and 'full' not in trial.record['warnings']:
        trial.fault('no warning', 'full', f'bound {solution.bounds.control:.3g}, control {solution.control_norm:.3g}')
    try:
        foreign = perturbed(trial.oracle.control, problem.limits, rng)
    except ArithmeticError as error:
        trial.fault('no truth', 'oracle', repr(error))
        return {'way': way, 'sizes': {}, **trial.record}
    with trial.step('full certify'):
        trial.judge('full certify', problem.fom.certify(foreign, mu))
    with trial.step('build'):
        WAYS[way][0](trial, rng, foreign)
    return {'way': way, 'sizes': trial.oracle.sizes, **trial.record}
