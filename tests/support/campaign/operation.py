"""What `--plants` asks of a problem with limits: all that the operation of a plant adds to it.

That is a disturbance and its forecasts, a target for the control, a cost on the rates alone, limits on a region, a
sampled system, no terminal cost, blocks of moves, and new limits for a window.
"""

import re
from contextlib import suppress
from functools import partial

import numpy as np

import pymor_fta as fta
from support.campaign import variants
from support.campaign.limited_oracle import LimitedOracle
from support.campaign.limits import RAISED, LimitedTrial, foreign_control, reductor_of
from support.campaign.problem import OutputTables, stepwise
from support.campaign.reductions import saved_and_loaded
from support.campaign.report import LOOSE
from support.campaign.variants import pick
from support.strict import like

# More limited outputs are a region.
FEW = 64
# A loose bound of the full model is a fault if that of its plain twin is smaller by this factor.
_WORSE = 100


class PlantTrial(LimitedTrial):
    """Also judges the blocks of moves, and what a bound says of a limit that gives way in the first step."""

    def ask(self, label, solve, reconstruct=None):
        self.note(*drawn(self.problem))
        super().ask(label, solve, reconstruct)
        refusal = self.record['refusals'].get(label, '')
        if 'ill-conditioned' in refusal and label.startswith('full') and self.oracle is None:
            self.fault('conflict called ill-conditioned', label, refusal)

    def note(self, *names):
        self.record['drawn'] = sorted({*self.record['drawn'], *names})

    def judge(self, label, solution, reconstruct=None):
        super().judge(label, solution, reconstruct)
        problem, control, method = self.problem, solution.control, solution.bounds.method
        if problem.moves:
            leaders = control[:, np.cumsum([0, *problem.moves[:-1]])]
            if not np.array_equal(control, leaders.repeat(problem.moves, axis=1)):
                self.fault('broken limit', label, 'the control moves inside a block')
        if self.oracle and RAISED in method and 'region' in drawn(problem) and solution.bounds.control < np.inf:
            stated = float(re.search(r'by at most (\S*\d)', method)[1])
            # It is printed with nine digits.
            if (breach := self.oracle.breach(control)) > stated * (1 + 1e-8):
                self.fault('broken limit', label, f'the first step passes it by {breach:.9g}, and not {stated:.9g}')


def drawn(problem):
    """The names of what it has."""
    terms, limits = problem.terms, problem.output_limits
    region = limits is not None and len(limits.penalty) > FEW
    has = {
        'disturbance': 'w' in terms,
        'control target': 'v' in terms,
        'rates alone': problem.rates_alone,
        'moves': problem.moves,
        'sampled system': problem.period,
        'only C tracked': not {'target', 'D'} & terms.keys(),
        'region': region,
        'hard region': region and np.isinf(limits.penalty).any(),
        'soft region': region and np.isfinite(limits.penalty).any(),
    }
    return [name for name, there in has.items() if there]


def in_operation(problem, rng):
    """A short `problem`, with some of all that."""
    problem = variants.shortened(problem, rng, pick(rng, 3, 4, 4, 6) if problem.exact else pick(rng, 4, 6, 6, 10))
    problem = problem.but(many_inputs=False)
    if not (problem.exact or problem.family or {'penalty', 'units'} & set(problem.features)) and rng.random() < 0.35:
        problem = _sampled(problem, rng)
    if rng.random() < 0.2:
        problem = problem.with_terms(D=None, path=None, Q=None)
        problem = variants.other_tracking(problem, rng, problem.terms['W'][0][1]).with_terms(target=None)
    if rng.random() < 0.6:
        problem = _with_disturbance(_with_inlets(problem, rng), rng)
    if rng.random() < 0.3:
        problem = _with_control_target(problem, rng)
    kinds = variants.some_kinds(rng)
    if rng.random() < 0.42:
        problem = _with_region(problem, rng)
        kinds = {*kinds} - {'hard', 'soft'} | pick(rng, {'hard'}, {'hard'}, {'soft'}, {'hard', 'soft'})
    else:
        problem = variants.with_limiter(problem, rng)
    problem = variants.with_limits(problem, rng, kinds, tame=rng.random() < 0.6)
    return variants.without_unused_operators(_maybe_rates_alone(problem, rng))


def _sampled(problem, rng):
    """With another A, which is often singular: of low rank, a chain of delays, or zero."""
    size, steps = len(problem.terms['A'][0][1]), len(problem.points) - 1
    factor, noise = rng.integers(-2, 3, (2, size, size - 1)) / 2, rng.standard_normal((size, size))
    A = pick(rng, noise, noise + 3 * np.eye(size), factor[0] @ factor[1].T, np.eye(size, k=-1), np.diag(noise[0] > 0))
    A = A * 2.0 ** -np.round(np.log2(max(np.abs(np.linalg.eigvals(1.0 * A)).max(), 1)) + pick(rng, 0, 0, 1, -1))
    terms = pick(rng, [(1.0, A)], [('a/(1 + a)', A)], [(1.0, A), ('a', np.diag(np.arange(size) == size - 1) / 8)])
    period = pick(rng, 1.0, 0.1, 0.3, 1e-3, 60.0)
    points = np.linspace(0, period * steps, steps + 1)
    return problem.with_terms(E=None, A=terms).but(period=period, points=points, theta=1.0)


def _with_inlets(problem, rng):
    """With an F that acts as the inputs do, on all masses, or as the forcing does: on Dirichlet rows and penalties."""
    terms, count = problem.terms, pick(rng, 1, 1, 2, 3)
    B, sizes = terms['B'][0][1], 1 / np.sqrt(terms['R'][0][1].diagonal())
    F = [B @ (sizes[:, None] * rng.standard_normal((len(sizes), count))) * pick(rng, 0.03, 0.3)]
    if not problem.second_order:
        mass = terms['E'][0][1] if 'E' in terms else np.eye(len(B))
        F.append((mass * problem.state_units) @ rng.standard_normal((len(B), count)))
    inlets = [(pick(rng, 1.0, 1.0, 'a', 'cos(2*t)', 'a*(1 + t)'), pick(rng, *F))]
    if not problem.second_order and rng.random() < 0.8:
        inlets += [(c, load * rng.standard_normal(count)) for c, load in terms.get('forcing', ())[-2:]]
    return problem.with_terms(F=inlets)


def _signal(problem, rng, sizes):
    """The terms of a vector, of a table, or of expressions."""
    table = sizes * rng.standard_normal((len(sizes), len(problem.points) - 1))
    expressions = [(pick(rng, 'sin(3*t)', 'a*t', 'a'), table[:, :1]), (pick(rng, 1.0, 'cos(t)'), table[:, -1:])]
    return pick(rng, [(1.0, table[:, :1])], [(1.0, table)], expressions)


def _with_disturbance(problem, rng):
    sizes = np.full((problem.terms['F'][0][1].shape[1], 1), pick(rng, 1, 1, 1, 1e-6, 1e3))
    return problem.with_terms(w=_signal(problem, rng, sizes) if rng.random() < 0.9 else None)


def _with_control_target(problem, rng):
    sizes = pick(rng, 0.01, 0.3, 0.3, 30) / np.sqrt(problem.terms['R'][0][1].diagonal())
    return problem.with_terms(v=_signal(problem, rng, sizes[:, None]))


def _with_region(problem, rng):
    """Random combinations of the states, or a few rows that are repeated, scaled or blended as in a mesh."""
    size, count = len(problem.terms['A'][0][1]), pick(rng, FEW + 1, FEW + 1, 70)
    few = pick(rng, np.eye(size), rng.standard_normal((3, size)))
    first, second = few[rng.integers(len(few), size=(2, count))]
    shares = rng.random((count, 1))
    scaled, blended = first * 10 ** (pick(rng, 1, 8) * (shares - 0.5)), shares * first + (1 - shares) * second
    rows = pick(rng, rng.standard_normal((count, size)), first, scaled, blended) / problem.state_units
    extra = [(pick(rng, 'a', 'sin(3*t)'), rows * rng.standard_normal(size) / 2)] * (rng.random() < 0.2)
    return problem.with_terms(L=[(1.0, rows), *extra])


def _maybe_rates_alone(problem, rng):
    if problem.previous is None or 'v' in problem.terms or rng.random() < 0.55:
        return problem
    span = pick(rng, problem.points[-1], np.diff(problem.points).mean())
    S = variants.weight_like(rng, problem.terms['R'][0][1] * span**2, singular=False)
    return problem.with_terms(S=[(pick(rng, 1.0, 1.0, 'a'), S)]).but(rates_alone=True)


def _with_new_data(problem, rng):
    """As `variants.with_new_data`."""
    changes = rng.choice([name for name in variants.CHANGES if name != 'time grid' or not problem.period], 1)
    new, names = problem.but(rates_alone=False), {'control_weight'} if problem.rates_alone else set()
    if 'F' in problem.terms and rng.random() < 0.7:
        new, names = _with_disturbance(new, rng), names | {'disturbance'}
    if rng.random() < 0.3:
        new = new.with_terms(v=None) if 'v' in problem.terms and rng.random() < 0.5 else _with_control_target(new, rng)
        names.add('control_target')
    if names & variants.SIGNALS.keys() and problem.output_limits:
        # The old limits would seldom fit.
        changes = [*changes, 'limits']
    new, keywords = variants.with_new_data(new, rng, changes, tame=True)
    if (new := _maybe_rates_alone(new, rng)).rates_alone:
        names |= {'control_weight', 'rate_weight'}
    return new, keywords | {name: value for name, value in new.cost_keywords(operators=False).items() if name in names}


def _some_window(trial, horizon, moves, rng):
    """As `variants.some_window`, with a forecast and with new limits."""
    window, arguments = variants.some_window(trial.oracle, horizon, rng, tame=rng.random() < 0.7)
    window, limits = window.but(moves=moves), window.output_limits
    if 'F' in window.terms and rng.random() < 0.6:
        table = rng.standard_normal((window.terms['F'][0][1].shape[1], pick(rng, 1, horizon))) * pick(rng, 0.1, 1)
        arguments['disturbance'] = table if table.shape[1] > 1 else table[:, 0]
        trial.note('forecast')
        window = window.with_terms(w=stepwise(table + np.zeros(horizon), window.held_times))
    if limits is not None and rng.random() < 0.5:
        oracle = LimitedOracle(window.but(output_limits=None, rate_limits=None, limits=None))
        other = pick(rng, 0.0, 0.5, 0.9) * oracle.control
        other = other if window.limits is None else np.clip(other, *window.limits)
        kinds = ['hard' if np.isinf(limits.penalty).any() else 'soft']
        arguments['output_limits'] = sides = variants.output_tables(oracle, other, rng, kinds, rng.random() < 0.7)[:2]
        trial.note('new limits')
        window = window.but(output_limits=OutputTables(*sides, limits.penalty))
    if window.strict and 'state' in arguments:
        arguments['state'] = like(trial.problem.system.solution_space, arguments['state'][:, None])
    return window, arguments


def examine(problem, way, rng):
    """The record of the full model, and of a reduced one. One of them gets a controller, or new data."""
    trial = PlantTrial(problem)
    trial.record |= {'verdicts': {}, 'way': way, 'sizes': {}, 'drawn': []}
    if problem.strict and problem.has_algebraic_rows:
        return trial.record
    with trial.step('plants'):
        trial.problem = problem = in_operation(problem, rng)
        trial.record['sizes'] = trial.oracle.sizes if trial.oracle else {}
        then = pick(rng, 'full windows', 'reduced windows', 'reduced windows', 'new data')
        _ask_model(trial, 'full', problem.fom, None, rng, then == 'full windows')
        if trial.oracle is not None:
            _compare_with_twin(trial)
            with trial.step('build'):
                _ask_reduced_model(trial, way, rng, then)
    return trial.record


def _ask_model(trial, label, model, reconstruct, rng, windows):
    mu = trial.problem.mu
    trial.ask(label, lambda: model.optimize(mu), reconstruct)
    if trial.oracle is None:
        return
    if rng.random() < 0.15 and hasattr(model, 'certify'):
        control = foreign_control(trial.oracle, rng)
        trial.ask(f'{label} certify', lambda: model.certify(control, mu), reconstruct)
    if windows:
        horizon = min(pick(rng, 1, 2, 3, 4, 4, 6), max((4 if trial.problem.exact else 8) // trial.oracle.m, 2))
        starts = np.flatnonzero(np.append(True, rng.random(horizon - 1) < 0.4))
        moves = tuple(np.diff([*starts, horizon]).tolist()) if rng.random() < 0.6 else None
        with trial.step(f'{label} controller'):
            controller = fta.Controller(model, mu, horizon=horizon, moves=moves)
            # A second window starts from what the first has left.
            for index in range(pick(rng, 1, 1, 2)):
                window, arguments = _some_window(trial, horizon, moves, rng)
                solve = partial(controller.solve, **arguments)
                trial.variant(window, None).ask(f'{label} window {index}', solve, reconstruct)


def _ask_reduced_model(trial, way, rng, then):
    problem, rtol, windows = trial.problem, pick(rng, 1e-2, 1e-4), then == 'reduced windows'
    if way == 'adaptive':
        _ask_model(trial, 'reduced', fta.AdaptiveControlModel(problem.fom, rtol=rtol), None, rng, windows)
        return
    reductor = reductor_of(trial, way, rtol, rng)
    rom, reconstruct, label = reductor.reduce(), reductor.reconstruct, 'reduced'
    if stored := rng.random() < 0.25:
        rom, reconstruct = saved_and_loaded(trial, rom, reductor, 'RB')
        trial.note('stored model')
    if then == 'new data':
        problem, keywords = _with_new_data(problem, rng)
        trial, label, windows = trial.variant(problem, None), then, rng.random() < 0.2
        rom = rom.with_(**variants.naming_outputs(rom, keywords))
        if stored:
            rom, reconstruct = saved_and_loaded(trial, rom, reductor, 'RB')
    _ask_model(trial, label, rom, reconstruct, rng, windows)


def _compare_with_twin(trial):
    """The full model may only be refused, or have a loose bound, if the same goes for its plain twin."""
    record, oracle = trial.record, trial.oracle
    if oracle.late or 'full' in record.get('raised', ()) or record['verdicts'].get('full') == 'tight':
        return
    bound = record['answers']['full']['bounds']['control'] if 'full' in record['answers'] else np.inf
    if not bound <= LOOSE * (size := oracle.sizes['control']) and size:
        with trial.step('twin'), suppress(fta.InfeasibleError):
            twin = _plain_twin(oracle).fom.optimize(trial.problem.mu)
            if twin.bounds.control < min(LOOSE, bound / size / _WORSE) * twin.control_norm:
                detail = f'{bound / size:.3g} of the control, against {twin.bounds.control / twin.control_norm:.3g}'
                trial.fault('looser than its plain twin', 'full', detail)


def _plain_twin(oracle):
    """With the disturbance as a forcing, a plain control weight, and the rows of a region that are the tightest."""
    problem = oracle.problem.without_tables()
    terms, limits = problem.terms, problem.output_limits
    loads = [(f'({c})*({d})', F @ w) for c, F in terms.get('F', ()) for d, w in terms.get('w', ())]
    problem = problem.with_terms(forcing=[*terms.get('forcing', ()), *loads] or None, F=None, w=None)
    if 'region' in drawn(problem):
        values = oracle.limited_outputs(oracle.control)
        room = np.minimum(limits.upper - values, values - limits.lower) / variants.row_sizes(values)
        kept = np.argsort(room.min(axis=1))[:FEW]
        problem = problem.with_terms(L=[(c, term[kept]) for c, term in terms.get('L', terms['C'])])
        problem = problem.but(output_limits=OutputTables(*(table[kept] for table in limits)))
    if problem.exact and limits is not None and np.isinf(limits.penalty).any():
        # Another cost would press on other limits, and the price between the steps depends on that.
        return problem
    return problem.with_terms(v=None).but(rates_alone=False)
