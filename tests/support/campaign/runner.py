"""All that is asked of one seed."""

import time

import numpy as np
import scipy.sparse as sp

from support.campaign import compiled_loops, operation
from support.campaign import limits as with_limits
from support.campaign.families import generate_in_family
from support.campaign.generator import generate
from support.campaign.oracle import Oracle
from support.campaign.reductions import GENERAL, IN_FAMILIES, TERMINAL_ONLY, perturbed
from support.campaign.thresholds import lowered_thresholds
from support.campaign.trial import Trial
from support.strict import reveal

WAYS = GENERAL | TERMINAL_ONLY | IN_FAMILIES
# The states of exact steps may miss by this share of their rows, or by so many times the effect of rounding the data.
_STATE_TOLERANCE, _ROUNDINGS = 1e-8, 1e3


def problem_of(seed, families=False, exact=False):
    return (generate_in_family if families else generate)(seed, exact)


def run(seed, way=None, strict=False, families=False, limits=False, exact=False, plants=False, compiled=False):
    """The record of a seed: the full model, a foreign control, and one `way` to reduce, by default the seed's own."""
    start, problem, rng = time.process_time(), problem_of(seed, families, exact), np.random.default_rng([seed, 1])
    # The oracle reads the energy form of a structure from its entries.
    problem = problem.but(strict=strict and not problem.second_order)
    shares = with_limits.WAYS if limits or plants or compiled else _shares(problem)
    drawn = str(rng.choice(list(shares), p=np.array(list(shares.values())) / sum(shares.values())))
    ask = operation.examine if plants else with_limits.examine if limits else examine
    if compiled:
        ask, problem = compiled_loops.examine, problem.but(many_inputs=False, many_outputs=False)
    with lowered_thresholds(problem):
        record = ask(problem, way or drawn, rng)
    seconds = round(time.process_time() - start, 4)
    return {'seed': seed, 'family': problem.family, 'features': problem.features, **record, 'seconds': seconds}


def _shares(problem):
    """How often each way is drawn."""
    shares = {
        name: share for name, (_, share) in (GENERAL | (IN_FAMILIES if problem.family or problem.exact else {})).items()
    }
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
    if problem.exact:
        with trial.step('full states'):
            check_states(trial, reveal(problem.system.solve(mu, input=foreign)), foreign)
    with trial.step('build'):
        WAYS[way][0](trial, rng, foreign)
    return {'way': way, 'sizes': trial.oracle.sizes, **trial.record}


def check_states(trial, states, control):
    """Each row must be right against its own size, unless that is far below the others or rounding decides it."""
    problem, truth = trial.problem, trial.oracle.states(control)
    sizes = np.abs(truth).max(axis=1)
    sizes = np.maximum(sizes, 1e-4 * problem.state_units * (sizes / problem.state_units).max()) + 1e-300

    def miss(other):
        return (np.abs(other - truth).max(axis=1) / sizes).max()

    if not miss(states) <= _STATE_TOLERANCE:
        rng = np.random.default_rng(0)

        def rounded(matrix):
            return matrix * (1 + 4e-16 * rng.standard_normal(matrix.shape))

        terms = {name: problem.terms.get(name, ()) for name in ('E', 'A', 'B', 'forcing', 'initial')}
        nearby = problem.with_terms(
            **{name: [(c, rounded(m)) for c, m in part] or None for name, part in terms.items()}
        )
        effect = miss(Oracle(nearby.but(origin=problem, limits=None)).states(control))
        effect = max(effect, _rounding_of_links(problem))
        if not miss(states) <= _ROUNDINGS * effect:
            trial.fault('wrong states', 'full states', f'off by {miss(states):.3g}, and by {effect:.3g} from rounding')


def _rounding_of_links(problem):
    """To add up the terms of A rounds the weak ones away beside a rigid link."""
    dynamics = problem.fom.problem_at(problem.mu).dynamics
    masses, effect = np.abs(dynamics.E.first.diagonal()), 0.0
    scales = np.divide(1, np.sqrt(masses), out=np.zeros(len(masses)), where=masses > 0)
    for k, width in enumerate(dynamics.widths):
        rates = np.abs(sp.csr_array(dynamics.A.matrix(k)).toarray()) * np.outer(scales, scales)
        effect += width * np.sqrt(np.triu(rates * rates.T, 1)).max()
    return 1e-17 * effect
