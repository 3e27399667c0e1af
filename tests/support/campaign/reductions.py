"""The ways to reduce. Each takes a `Trial`, a random generator and a foreign control to certify."""

import tempfile
from contextlib import suppress
from functools import partial

import numpy as np
from pymor.core.exceptions import ExtensionError

import pymor_fta as fta
from support.campaign.plants import definite
from support.strict import like, reveal

MAX_STEPS = 4


def _judge_model(trial, rng, rom, reconstruct, foreign):
    mu = trial.problem.mu
    with trial.step('reduced'):
        trial.judge('reduced', rom.optimize(mu), reconstruct)
    if rng.random() < 0.4:
        with trial.step('reduced certify'):
            trial.judge('reduced certify', rom.certify(foreign, mu), reconstruct)


def _rtol(rng):
    return float(rng.choice([1e-2, 1e-4, 1e-4, 1e-6]))


def default(trial, rng, foreign, stored=False):
    problem, rtol = trial.problem, _rtol(rng)
    modes = int(rng.choice([1, 2, 5, 5]))
    reduction = fta.reduce(problem.fom, problem.training, rtol=rtol, modes=modes, max_steps=MAX_STEPS, progress=False)
    trial.record['converged'] = bool(reduction.converged)
    rom, reconstruct = reduction.rom, reduction.reductor.reconstruct
    if stored:
        rom, reconstruct = saved_and_loaded(trial, rom, reduction.reductor, 'RB')
    for index, mu in enumerate(problem.training):
        label = f'training {index}'
        with trial.step(label, must_answer=True):
            solution = rom.optimize(mu)
            if reduction.converged:
                trial.check_tolerance('converged above the tolerance', label, solution, mu, rtol)
    _judge_model(trial, rng, rom, reconstruct, foreign)


def saved_and_loaded(trial, rom, reductor, basis):
    """The model, and what reconstructs its final time adjoints. Strict bases cannot be stored."""
    strict = trial.problem.strict
    with tempfile.TemporaryDirectory() as folder:
        fta.save_rom(rom, f'{folder}/model.rom', reductor=None if strict else reductor)
        rom = fta.load_rom(f'{folder}/model.rom')
    return rom, partial((reductor if strict else rom).reconstruct, basis=basis)


def adaptive(trial, rng, foreign):
    problem, rtol = trial.problem, _rtol(rng)
    model = fta.AdaptiveControlModel(problem.fom, rtol=rtol, reference=problem.training if rng.random() < 0.5 else None)
    for index, mu in enumerate((problem.training[-1], problem.mu, problem.mu)):
        label, solves = f'adaptive {index}' if index < 2 else 'reduced', model.full_solves
        with trial.step(label):
            solution = model.optimize(mu)
            if mu == problem.mu:
                trial.judge(label, solution)
            if model.full_solves == solves:
                trial.check_tolerance('adaptive above the tolerance', label, solution, mu, rtol)


def _fill(trial, rng, reductor, name, quality, snapshots):
    """Extend a basis by random vectors, by all unit vectors, or by the leading modes of `snapshots()`."""
    problem = trial.problem
    space, units = problem.fom.solution_space, np.reshape(problem.state_units, (-1, 1))
    with suppress(ExtensionError):
        if quality == 'good':
            for vectors in snapshots():
                reductor.extend_basis(vectors, name, 'pod', int(rng.integers(max(space.dim // 3, 1), space.dim + 1)))
        else:
            count = rng.integers(1, max(space.dim, 2))
            columns = np.eye(space.dim) if quality == 'complete' else rng.standard_normal((space.dim, count))
            reductor.extend_basis(like(space, units * columns), name)


def _snapshots(trial):
    """Functions that give lists of optimal trajectories, by the name of the basis that they suit."""
    fom, mu = trial.problem.fom, trial.problem.mu

    def states():
        return [fom.system.solve(mu, input=trial.oracle.control)]

    def adjoints():
        if trial.problem.family == 'singular E':
            return [like(fom.solution_space, trial.oracle.trajectories()[1])]
        return [fom.system.solve_adjoint(fom.solve(mu), mu)]

    def finals():
        return [fom.solve(trial.problem.training[0])]

    return {'primal': states, 'adjoint': adjoints, 'fta': finals, 'RB': lambda: states() + adjoints()}


def _quality(trial, rng):
    trial.record['basis'] = str(rng.choice(['random', 'good', 'good', 'complete']))
    return trial.record['basis']


def galerkin(trial, rng, foreign, quality):
    reductor = fta.GalerkinReductor(trial.problem.fom, reference=trial.problem.training)
    _fill(trial, rng, reductor, 'RB', quality, _snapshots(trial)['RB'])
    _judge_model(trial, rng, reductor.reduce(), reductor.reconstruct, foreign)


def lopsided(trial, rng, foreign):
    """A basis for one sweep or for none. One error then makes up the bound, and has no other to hide behind."""
    problem, side = trial.problem, str(rng.choice(['states', 'adjoints', 'adjoints', 'empty']))
    reductor, trial.record['basis'] = fta.GalerkinReductor(problem.fom, reference=problem.training), side
    if side != 'empty':
        columns = trial.oracle.trajectories()[side == 'adjoints']
        with suppress(ExtensionError):
            modes = int(rng.integers(1, max(len(columns), 2)))
            reductor.extend_basis(like(problem.fom.solution_space, columns), 'RB', 'pod', modes)
    _judge_model(trial, rng, reductor.reduce(), reductor.reconstruct, foreign)


def revised(trial, rng, foreign):
    """A Galerkin model, rarely in a random norm, that gets other weights or limits, and is stored before or after."""
    problem = trial.problem
    if rng.random() < 0.3:
        steps = int(rng.integers(1, MAX_STEPS))
        reductor = fta.reduce(problem.fom, problem.training, modes=1, max_steps=steps, progress=False).reductor
    else:
        scales, product = np.ones(trial.oracle.n) / problem.state_units, None
        if rng.random() < 0.1 and not problem.strict:
            product = definite(rng, len(scales)) * np.outer(scales, scales)
        reductor = fta.GalerkinReductor(problem.fom, product=product, reference=problem.training)
        _fill(trial, rng, reductor, 'RB', _quality(trial, rng), _snapshots(trial)['RB'])
    rom, reconstruct, stored = reductor.reduce(), reductor.reconstruct, rng.choice(['before', 'after', 'never'])
    if stored == 'before':
        rom, reconstruct = saved_and_loaded(trial, rom, reductor, 'RB')
    _judge_model(trial, rng, rom, reconstruct, foreign)
    for change in map(str, rng.choice(['multiple', 'weight', 'limits'], 2, replace=False)):
        other, label = _changed(problem, change, trial.oracle.control, rng), f'other {change}'
        with trial.step(label):
            model = rom.with_(control_weight=other.control_weight, control_bounds=other.limits)
            if stored == 'after':
                model, reconstruct = saved_and_loaded(trial, model, reductor, 'RB')
            solution = model.optimize(problem.mu)
            variant = trial.variant(other, solution.control)
            variant.judge(label, solution, reconstruct)
            control = perturbed(variant.oracle.control, other.limits, rng)
            variant.judge(f'{label} certify', model.certify(control, problem.mu), reconstruct)


def _changed(problem, change, control, rng):
    """`problem` with a multiple of R, with an unrelated R, or with limits that cut `control` or with none."""
    ((coefficient, R),), factor = problem.terms['R'], 10 ** rng.uniform(-3, 3)
    if change == 'multiple':
        return problem.with_terms(R=[((coefficient, 1.0, 'a*(1 + 9*t)')[rng.integers(3)], factor * R)])
    if change == 'weight':
        coupled = problem.sparse_weights or problem.limits is None
        scales = np.sqrt(factor * R.diagonal()) * 10 ** (rng.choice([0, 0.2, 1]) * rng.uniform(-1, 1, len(R)))
        other = np.outer(scales, scales) * (definite(rng, len(R)) if coupled else np.eye(len(R)))
        return problem.with_terms(R=[(1.0, other)] + [('a*t', R)] * int(rng.integers(2)))
    if problem.limits and rng.random() < 0.5:
        return problem.but(limits=None)
    width = np.abs(control).max(axis=1, keepdims=True) * rng.uniform(0.2, 1.2) + np.zeros(control.shape)
    coupled = problem.sparse_weights and rng.random() < 0.7
    return problem.with_terms(R=[(coefficient, R if coupled else np.diag(R.diagonal()))]).but(limits=(-width, width))


def perturbed(control, limits, rng):
    """A feasible control at a relative distance of 1e-10 to 1 from `control`."""
    sizes = np.abs(control).max(axis=1, keepdims=True)
    control = control + 10 ** rng.uniform(-10, 0) * sizes * rng.standard_normal(control.shape)
    return control if limits is None else np.clip(control, *limits)


def final_time_adjoint(trial, rng, foreign):
    reductor = fta.FTAReductor(trial.problem.fom)
    _fill(trial, rng, reductor, 'RB', _quality(trial, rng), _snapshots(trial)['fta'])
    _judge_model(trial, rng, reductor.reduce(), reductor.reconstruct, foreign)


def two_stage(trial, rng, foreign, estimator):
    reductor = fta.TwoStageReductor(trial.problem.fom, estimator=estimator, reference=trial.problem.training)
    quality, snapshots = _quality(trial, rng), _snapshots(trial)
    for name in ('fta', 'primal', 'adjoint'):
        _fill(trial, rng, reductor, name, quality, snapshots[name])
    _judge_model(trial, rng, reductor.reduce(), reductor.reconstruct, foreign)


def strategy(trial, rng, foreign, name):
    problem = trial.problem
    atol = _rtol(rng) * (trial.oracle.sizes['final_time_adjoint'] or 1)
    options = {'atol': atol, 'max_steps': MAX_STEPS, 'progress': False}
    if name != 'fta_greedy':
        trial.record['estimator'] = str(rng.choice(['gap', 'gramian']))
        options |= {'estimator': trial.record['estimator'], 'system_tol': 1e-5 * atol}
    reduction = getattr(fta, name)(problem.fom, problem.training, **options)
    trial.record['converged'] = bool(reduction.converged)
    rom, reconstruct = reduction.rom, reduction.reductor.reconstruct
    if name != 'fta_greedy' and rng.random() < 0.2:
        rom, reconstruct = saved_and_loaded(trial, rom, reduction.reductor, 'fta')
    for index, mu in enumerate(problem.training if reduction.converged else ()):
        label = f'training {index}'
        with trial.step(label, must_answer=True):
            if not (bound := rom.optimize(mu).bounds.final_time_adjoint) <= atol:
                trial.fault('converged above the tolerance', label, f'bound {bound:.3g} for atol {atol:.3g} at {mu}')
    _judge_model(trial, rng, rom, reconstruct, foreign)


def system(trial, rng, foreign):
    """The bounds of `LTVReductor` on the states, the outputs and the adjoints."""
    problem, oracle, mu = trial.problem, trial.oracle, trial.problem.mu
    reductor = fta.LTVReductor(problem.fom.system, reference=problem.training)
    quality, snapshots = _quality(trial, rng), _snapshots(trial)
    for name in ('primal', 'adjoint'):
        _fill(trial, rng, reductor, name, quality, snapshots[name])
    rom = reductor.reduce()
    with trial.step('states'):
        wanted = ('solution', 'output', 'solution_error_estimate', 'output_error_estimate')
        data = rom.compute(mu=mu, input=foreign, **dict.fromkeys(wanted, True))
        states = reveal(reductor.reconstruct(data['solution'], 'primal'))
        state_errors, output_errors = oracle.trajectory_errors(foreign, states, data['output'])
        _compare_in_time(trial, 'states', data['solution_error_estimate'], state_errors)
        _compare_in_time(trial, 'outputs', data['output_error_estimate'], output_errors)
    with trial.step('adjoints'):
        final = oracle.free * problem.state_units * rng.standard_normal(oracle.n)
        coefficients, error = reductor.project_adjoint(like(problem.fom.solution_space, final[:, None]))
        adjoints = reveal(reductor.reconstruct(rom.solve_adjoint(coefficients, mu), 'adjoint'))
        bounds = rom.estimate_adjoint_error(coefficients, mu, error)
        _compare_in_time(trial, 'adjoints', bounds, oracle.adjoint_errors(final, adjoints))


def _compare_in_time(trial, label, bounds, errors):
    """Record the time at which the error comes closest to its bound, or passes it most."""
    bounds, errors = np.ravel(bounds), np.array(errors)
    with np.errstate(all='ignore'):
        worst = np.argmax(np.where((errors == 0) & (bounds >= 0), 0, errors / bounds))
    trial.compare(label, {label: float(bounds[worst])}, {label: float(errors[worst])}, step=int(worst))


# Each with how often it is drawn. The dear ones are rare.
GENERAL = {
    'reduce': (default, 4),
    'stored': (partial(default, stored=True), 1),
    'adaptive': (adaptive, 2.5),
    **{f'galerkin {name}': (partial(galerkin, quality=name), 2) for name in ('random', 'good', 'complete')},
    'system': (system, 2),
}
# What the families draw besides, or more often.
IN_FAMILIES = {
    'lopsided': (lopsided, 7),
    'revised': (revised, 6),
    'galerkin random': (GENERAL['galerkin random'][0], 4),
}
# These take neither tracking nor limits.
_STRATEGIES = ('fta_greedy', 'system_then_greedy', 'greedy_then_system', 'combined_greedy', 'double_greedy')
TERMINAL_ONLY = {
    'fta': (final_time_adjoint, 4),
    **{f'two-stage {name}': (partial(two_stage, estimator=name), 3) for name in ('gap', 'gramian')},
    **{name: (partial(strategy, name=name), 0.8) for name in _STRATEGIES},
}
