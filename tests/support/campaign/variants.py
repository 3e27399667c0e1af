"""Random variants of a `Problem`: with limits on outputs and rates, with new data, and in a window of a controller."""

from dataclasses import replace

import numpy as np

import pymor_fta as fta
from support.campaign import plants
from support.campaign.limited_oracle import LimitedOracle
from support.campaign.problem import OutputTables, dirichlet_rows, stepwise

KINDS = ('hard', 'soft', 'rate limits', 'rate weight')
CHANGES = ('target', 'terminal weight', 'tracking', 'time grid', 'control weight', 'limits')
SIGNALS = {'disturbance': 'w', 'control_target': 'v'}
# The oracle's time grows with the cube of the unknowns.
_MAX_UNKNOWNS = 24
# An exchange solves its program many times.
_MAX_EXACT_UNKNOWNS = 16


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _binary(values):
    """The nearest powers of two, which keep a singular weight semidefinite."""
    return 2 ** np.round(np.log2(np.where(values > 0, values, np.max(values) or 1.0)))


def row_sizes(table, fallback=1.0):
    sizes = np.abs(table).max(axis=1, keepdims=True)
    return np.where(sizes > 0, sizes, fallback)


def weight_like(rng, weight, singular):
    """Another weight in the units of `weight`."""
    scales = _binary(np.sqrt(weight.diagonal()) * 10 ** rng.uniform(-1.5, 1.5))
    factor = rng.integers(-2, 3, (len(weight), min(max(len(weight) - 1, 1), 3)))
    factor[0, 0] = 1
    return np.outer(scales, scales) * (factor @ factor.T + np.eye(len(weight)) * (not singular)) / 4


def _max_unknowns(problem):
    return _MAX_EXACT_UNKNOWNS if problem.any_scheme else _MAX_UNKNOWNS


def shortened(problem, rng, unknowns=None):
    """Without the middle of a grid that the dense oracle would be slow on. Instability needs the most steps."""
    unknowns = unknowns or _max_unknowns(problem) // (1 if 'unstable' in problem.features else pick(rng, 1, 2, 2, 3))
    widths, steps = np.diff(problem.points), max(unknowns // len(problem.terms['R'][0][1]), 2)
    if steps >= len(widths):
        return problem
    kept = np.arange(-(steps // 2), steps - steps // 2) % len(widths)
    limits = problem.limits and tuple(side[:, kept] for side in problem.limits)
    return problem.but(points=np.append(0, np.cumsum(widths[np.sort(kept)])), limits=limits)


def with_limiter(problem, rng):
    """Mostly with an operator of its own for the limited outputs."""
    if rng.random() < 0.35:
        return problem
    size, count = len(problem.terms['A'][0][1]), pick(rng, 1, 1, 2, 3)
    rows = np.eye(size)[rng.integers(size, size=count)] if rng.random() < 0.4 else rng.standard_normal((count, size))
    if size > 1 and rng.random() < 0.2:
        rows -= np.roll(rows, 1, axis=1)
    rows *= 10 ** (pick(rng, 0, 0, 10) * rng.uniform(-1, 1, (count, 1))) / problem.state_units
    extra = [(pick(rng, 'a', 'sin(3*t)'), rows * rng.standard_normal(rows.shape) / 2)] * (rng.random() < 0.2)
    return problem.with_terms(L=[(1.0, rows), *extra])


def some_kinds(rng):
    return tuple(kind for kind, share in zip(KINDS, (0.5, 0.35, 0.4, 0.3), strict=True) if rng.random() < share)


def with_limits(problem, rng, kinds, tame=False):
    """With limits of these `kinds` that cut off its optimum. They surround another control, so most can be met.

    All `tame` ones can, with room to spare.
    """
    problem = problem.but(output_limits=None, rate_limits=None, previous=None).with_terms(S=None)
    if not kinds:
        return problem
    oracle, widths = LimitedOracle(problem), np.diff(problem.points)
    best = oracle.control
    sizes = row_sizes(best, 1 / np.sqrt(problem.terms['R'][0][1].diagonal()[:, None]))
    other = pick(rng, 0.0, 0.5, 0.9) * best + pick(rng, 0.01, 0.3) * sizes * rng.standard_normal((len(best), 1))
    if not tame and rng.random() < (0.7 if 'unstable' in problem.features else 0.1):
        other = best + 10 ** rng.uniform(-8, -1) * (other - best)
    other = other if problem.limits is None else np.clip(other, *problem.limits)
    previous = None if rng.random() < 0.35 else other[:, 0] + sizes[:, 0] * pick(rng, 0, 0.1, -0.1)

    if 'rate limits' in kinds:
        rates = np.diff(other, axis=1, prepend=other[:, :1] if previous is None else previous[:, None]) / widths
        spread = row_sizes(rates, sizes / widths.sum())
        lower, upper = _around(rng, rates, spread * 10 ** rng.uniform(-2, 0), not tame)
        if problem.limits is None and rng.random() < 0.15:
            # An input that may not move in some steps. The other control does, so only without hard limits is it tame.
            held = (rng.random(rates.shape) < 0.4) & (not tame or 'hard' not in kinds)
            lower, upper = np.where(held, 0, lower), np.where(held, 0, upper)
        problem = problem.but(rate_limits=(lower, upper))
    if 'rate weight' in kinds:
        weight = weight_like(rng, problem.terms['R'][0][1] * widths.mean() ** 2, rng.random() < 0.4)
        weight *= 2.0 ** pick(rng, 0, 0, 6, 0 if tame else 30)
        problem = problem.with_terms(S=[(pick(rng, 1.0, 1.0, 'a', '1 + t'), weight)])
    if {'hard', 'soft'} & set(kinds):
        problem = problem.but(output_limits=output_tables(oracle, other, rng, kinds, tame))
    return problem.but(previous=previous)


def _around(rng, values, room, may_touch, reach=(0, 0)):
    """Limits that leave that much `room` to the `values` and their `reach`. If they `may_touch`, some are equal."""
    kind = pick(rng, 'constant', 'constant', 'tube', 'one-sided', 'some')
    lower, upper = values + reach[0] - room, values + reach[1] + room
    if kind in ('constant', 'one-sided'):
        lower, upper = lower.min(axis=1, keepdims=True) + 0 * values, upper.max(axis=1, keepdims=True) + 0 * values
    if kind in ('one-sided', 'some'):
        below = rng.random(values.shape if kind == 'some' else (len(values), 1)) < 0.5
        lower, upper = np.where(below, lower, -np.inf), np.where(below, np.inf, upper)
    if may_touch and rng.random() < 0.1:
        equal = rng.random(values.shape) < 0.3
        lower, upper = np.where(equal, values, lower), np.where(equal, values, upper)
    return lower, upper


def output_tables(oracle, other, rng, kinds, tame):
    values, best = oracle.limited_outputs(other), oracle.limited_outputs(oracle.control)
    sizes, count = row_sizes(values), len(values)
    spread = np.maximum(row_sizes(values - best, sizes), sizes * (1e-2 if tame else 1e-7))
    soft = rng.permutation(count) % 2 == rng.integers(2) if {'hard', 'soft'} <= set(kinds) else 'soft' in kinds
    reach, may_touch = (0, 0), not tame or 'hard' not in kinds
    if oracle.problem.exact and 'hard' in kinds:
        # Hard limits surround the whole step. Some leave out the first, and a few all, so the start may be beyond them.
        spanned = np.arange(values.shape[1]) >= (0 if tame else pick(rng, *[0] * 8, 1, 1, np.inf))
        spanned = spanned & ~np.reshape(soft, (-1, 1))
        reach, may_touch = [spanned * (side - values) for side in oracle.output_ranges(other)], False
    if not tame and rng.random() < 0.07:
        values = values + 3 * spread * rng.standard_normal(values.shape)
    room = spread * 10 ** rng.uniform(-2 if tame else -4, -0.3)
    lower, upper = _around(rng, values, room, may_touch, reach)
    free = rng.permutation(count) >= (count if 'L' in oracle.problem.terms else 3)
    lower[free], upper[free] = -np.inf, np.inf
    penalty = (oracle.sizes['cost'] or 1) / oracle.problem.points[-1] / spread[:, 0] ** 2
    penalty *= 10 ** rng.uniform(-2, 3 if tame else pick(rng, 2, 2, 8), count)
    return OutputTables(lower, upper, np.where(soft & ~free, penalty, np.inf))


def with_new_data(problem, rng, changes, tame=False):
    """The problem after these `changes`, and the keywords of `with_` that lead to it. The last change is the grid's."""
    names, terms, problem = set(), problem.terms, problem.but(origin=problem.origin or problem)
    weight, outputs = (terms.get('W') or [(1.0, np.eye(len(terms['C'][0][1])))])[0][1], len(terms['C'][0][1])
    units = 1 / _binary(np.sqrt(weight.diagonal()))[:, None]
    if 'target' in changes:
        target = [*terms.get('target', []), (pick(rng, 1.0, 'a'), units * rng.standard_normal((outputs, 1)))]
        problem = problem.with_terms(target=None if 'path' in terms and rng.random() < 0.3 else target)
        names.add('target_output')
    if 'terminal weight' in changes and 'target' in problem.terms:
        problem = problem.with_terms(W=_weight_terms(rng, weight, ('a', '1')))
        names.add('terminal_weight')
    if 'tracking' in changes:
        problem = other_tracking(problem, rng, weight)
        names.add('tracking')
    if 'control weight' in changes:
        R = terms['R'][0][1]
        scales = np.sqrt(R.diagonal()) * 10 ** rng.uniform(-1, 1, len(R))
        shape = plants.definite(rng, len(R)) if problem.limits is None else np.eye(len(R))
        problem = problem.with_terms(R=[(pick(rng, 1.0, 'a*(1 + t)'), np.outer(scales, scales) * shape)])
        names.add('control_weight')
    grid = {}
    if 'time grid' in changes:
        theta, problem = problem.theta, _other_grid(problem, rng)
        # A reduced model keeps its steps on a grid that names none.
        unnamed = problem.any_scheme and problem.theta == theta and rng.random() < 0.6
        grid = {'time_grid': fta.TimeGrid(problem.points) if unnamed else problem.grid}
        names |= {'control_bounds', *(key for key, name in SIGNALS.items() if name in terms)}
    if {'limits', 'time grid'} & set(changes):
        problem = with_limits(problem, rng, some_kinds(rng), tame)
        names |= {'output_limits', 'rate_limits', 'rate_weight', 'previous_control'}
    keywords = {name: value for name, value in problem.cost_keywords(operators=False).items() if name in names}
    return without_unused_operators(problem), keywords | grid


def naming_outputs(model, keywords):
    """A model that has dropped its tracking or its limits has to be told that new ones are for C."""
    parts = (name for name in ('tracking', 'output_limits') if keywords.get(name) and not getattr(model, name))
    return keywords | {name: replace(keywords[name], operator=model.system.C) for name in parts}


def without_unused_operators(problem):
    """A model without tracking or limits has forgotten their operators, and new ones name C."""
    unused = 'D' * ('path' not in problem.terms) + 'L' * (problem.output_limits is None)
    return problem.with_terms(**dict.fromkeys(unused))


def _weight_terms(rng, like, coefficients):
    """One term, or two. The second may have a negative matrix and a negative coefficient."""
    first, second = (weight_like(rng, like, rng.random() < 0.4) for _ in range(2))
    coefficient = pick(rng, *coefficients)
    return [(1.0, first), *pick(rng, [], [], [(coefficient, second)], [(f'-({coefficient})', -second)])]


def other_tracking(problem, rng, final_weight):
    terms = problem.terms
    if 'path' in terms and 'target' in terms and rng.random() < 0.5:
        return problem.with_terms(path=None, Q=None)
    tracked = len(terms.get('D', terms['C'])[0][1])
    weight = terms.get('Q', [(1.0, np.eye(tracked))])[0][1] if 'path' in terms else final_weight
    ramp = (pick(rng, 1.0, 't'), rng.standard_normal((tracked, 1)) / _binary(np.sqrt(weight.diagonal()))[:, None])
    problem = problem.with_terms(path=[*terms.get('path', ()), ramp])
    keeps_weight = 'path' in terms and rng.random() < 0.3
    return problem if keeps_weight else problem.with_terms(Q=_weight_terms(rng, weight, ('a', '1 + t')))


def _other_grid(problem, rng):
    steps = min(pick(rng, 1, 2, 4, 7, len(problem.points) - 1), _max_unknowns(problem) // len(problem.terms['R'][0][1]))
    widths = 10 ** (pick(rng, 0, 0, 1, 6) * rng.random(steps))
    points = problem.points[-1] * pick(rng, 1, 1, 0.01, 0.5, 2) * np.append(0, np.cumsum(widths)) / widths.sum()
    theta = pick(rng, problem.theta, problem.theta, 1.0, 0.5, 0.7)
    if problem.any_scheme and rng.random() < (0.3 if problem.exact else 0.8):
        theta = 'exact'

    def fitted(table):
        return table.take(range(steps), axis=1, mode='wrap')

    limits = problem.limits and tuple(map(fitted, problem.limits))
    signals = {name: problem.terms[name] for name in 'wv' if name in problem.terms}
    signals = {name: [(c, fitted(m) if m.shape[1] > 1 else m) for c, m in part] for name, part in signals.items()}
    return problem.with_terms(**signals).but(points=points, theta=theta, limits=limits)


def some_window(oracle, horizon, rng, tame=False):
    """A window of the problem of `oracle`, and the arguments of `Controller.solve` for it.

    Its state lies near the optimal one of that step, or far from it. Unless it is `tame`, so may its Dirichlet values.
    """
    problem, control = oracle.problem, oracle.control
    steps, states = control.shape[1], oracle.states(control)
    step = int(pick(rng, 0, rng.integers(steps), rng.integers(steps), steps + rng.integers(3)))
    window, arguments = (
        problem.but(window=range(step, step + horizon), origin=problem.origin or problem),
        {'step': step},
    )
    if rng.random() < 0.9:
        distance = pick(rng, 0, 10 ** rng.uniform(-10, -2), 10 ** rng.uniform(-2, 0), 10 ** rng.uniform(-1, 3))
        sizes = row_sizes(states, np.reshape(problem.state_units, (-1, 1)))[:, 0]
        movable = (oracle.free & ~dirichlet_rows(problem.terms)) | (not tame and rng.random() < 0.2)
        # The first-order system holds a clamped unknown, where M and K would let it swing back.
        movable &= oracle.free | (not problem.second_order)
        state = states[:, min(step, steps)] + movable * distance * sizes * rng.standard_normal(len(sizes))
        window, arguments['state'] = window.with_terms(initial=[(1.0, state[:, None])]), state
    if 'path' in problem.terms and rng.random() < 0.5:
        path = sum(term for _, term in problem.terms['path'])
        arguments['target'] = table = path * (1 + 10 ** rng.uniform(-3, 0) * rng.standard_normal((len(path), horizon)))
        window = window.with_terms(path=stepwise(table, window.stages))
    if rng.random() < 0.7 or (step and (problem.rate_limits or 'S' in problem.terms)):
        last = control[:, min(max(step - 1, 0), steps - 1)]
        arguments['previous_control'] = last * (1 + pick(rng, 0, 0, 0.1) * rng.standard_normal(len(last)))
        window = window.but(previous=arguments['previous_control'])

    def cut(tables):
        return tables and tuple(side[:, window.columns] for side in tables[:2])

    outputs = problem.output_limits and OutputTables(*cut(problem.output_limits), problem.output_limits.penalty)
    return window.but(
        limits=cut(problem.limits), rate_limits=cut(problem.rate_limits), output_limits=outputs
    ), arguments
