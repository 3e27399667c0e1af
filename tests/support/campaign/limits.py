"""What `--limits` asks of a problem: limits on outputs and rates, new data for a reduced model, and windows."""

from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from pymor.core.exceptions import ExtensionError

import pymor_fta as fta
from support.campaign import variants
from support.campaign.limited_oracle import LimitedOracle, NoFeasibleControlError
from support.campaign.quadratic_program import UndecidedError
from support.campaign.reductions import perturbed, saved_and_loaded
from support.campaign.trial import Trial
from support.strict import like

# How often each way to a reduced model is drawn. A poor basis seldom proves a hard limit.
WAYS = {'reduce': 3, 'good': 4, 'nearly complete': 3, 'complete': 2, 'random': 2, 'lopsided': 2, 'adaptive': 0.5}
# Limits have room if they can be drawn in by this share of what is added up in their outputs.
ROOM = 1e-4
# The documented tolerance of the rates, against the size of the input.
_RATE_ROUNDING = 1.001e-12
# What the method of a bound says if a limit was raised within the first step.
RAISED = 'from the end of the first step'


class LimitedTrial(Trial):
    """Also judges the limits, and the errors that say that they cannot be met."""

    @cached_property
    def oracle(self):
        """None if no control is feasible. It is `late` if only the first exact step is in the way."""
        with suppress(NoFeasibleControlError):
            return LimitedOracle(self.problem)
        return self._late_oracle() if self.problem.exact else None

    def _late_oracle(self):
        with suppress(NoFeasibleControlError):
            return LimitedOracle(self.problem, late=True)

    def ask(self, label, solve, reconstruct=None):
        """Judge what `solve` returns or raises."""
        with self.step(label):
            try:
                solution = solve()
            except fta.InfeasibleError as error:
                self._judge_refusal(label, str(error))
                raise
            self.judge(label, solution, reconstruct)

    def judge(self, label, solution, reconstruct=None):
        finite = solution.bounds.control < np.inf
        raised = self.problem.exact and RAISED in solution.bounds.method
        if raised and finite:
            self.record.setdefault('raised', []).append(label)
        if self.oracle is None or (self.oracle.late and not raised):
            # Equal rate limits may contradict the others by rounding alone, which the library tolerates.
            if finite and not self._is_feasible_to_rounding(solution.control, raised):
                self.fault('broken limit', label, 'a finite bound, though no control is feasible')
            return
        # The bounds for a raised limit refer to a problem that only the library knows.
        if raised:
            self.check_control_bounds(label, solution)
        else:
            super().judge(label, solution, reconstruct)
            limits = self.problem.output_limits
            hard = limits is not None and bool(np.isinf(limits.penalty).any())
            self.record['answers'][label] |= {'hard': hard, 'size': self.oracle.sizes['control']}
        if finite and (breach := self.oracle.breach(solution.control, raised)) > 0:
            self.fault('broken limit', label, f'an output passes it by {breach:.3g}')
        if finite and (breach := self.oracle.rate_breach(solution.control)) > _RATE_ROUNDING:
            self.fault('broken limit', label, f'a rate passes it by {breach:.3g} of its input')

    def _is_feasible_to_rounding(self, control, late):
        problem = self.problem
        oracle = LimitedOracle(problem.but(output_limits=None, rate_limits=None, moves=None))
        oracle.problem = problem
        return oracle.breach(control, late) <= 0 and oracle.rate_breach(control) <= _RATE_ROUNDING

    def _judge_refusal(self, label, message):
        """The library may fail to prove limits, but must not call them impossible if they have room."""
        oracle = self._late_oracle() if self.problem.exact else self.oracle
        verdict = 'infeasible' if oracle is None else 'tight'
        if oracle is not None and (self.problem.output_limits is None or oracle.has_room(ROOM)):
            verdict = 'room'
            in_doubt = 'reduced model' in message or "within the model's round-off" in message
            if 'cannot' in message and 'be met' in message and not in_doubt:
                self.fault('feasible limits called impossible', label, message)
        self.record['verdicts'][label] = verdict


def limited(problem, rng):
    """`problem` with some kinds of limits. Compressed inputs take none, so they are rare here."""
    problem = variants.with_limiter(variants.shortened(problem, rng), rng)
    problem = problem.but(many_inputs=problem.many_inputs and rng.random() < 0.15)
    if problem.any_scheme and rng.random() < 0.1:
        # Its reduced model will be given exact steps.
        problem = problem.but(theta=float(rng.choice([1.0, 0.5])))
    return variants.without_unused_operators(variants.with_limits(problem, rng, variants.some_kinds(rng)))


def examine(problem, way, rng):
    """The record of the full model, of a reduced one, of that one with new data, and of their controllers."""
    trial = LimitedTrial(problem)
    trial.record |= {'verdicts': {}, 'way': way, 'sizes': {}}
    if problem.strict and problem.has_algebraic_rows:
        return trial.record
    with trial.step('limits'):
        trial.problem = problem = limited(problem, rng)
        trial.record['sizes'] = trial.oracle.sizes if trial.oracle else {}
        _ask_model(trial, 'full', problem.fom, None, rng, windows=rng.random() < 0.4)
        if trial.oracle is not None:
            with trial.step('build'):
                _ask_reduced_models(trial, way, rng)
    return trial.record


def _ask_model(trial, label, model, reconstruct, rng, windows):
    problem, mu = trial.problem, trial.problem.mu
    trial.ask(label, lambda: model.optimize(mu), reconstruct)
    if trial.oracle is None:
        return
    if rng.random() < 0.5 and hasattr(model, 'certify'):
        control = foreign_control(trial.oracle, rng)
        trial.ask(f'{label} certify', lambda: model.certify(control, mu), reconstruct)
    if windows:
        steps = len(problem.points) - 1
        horizon = min(int(rng.choice([1, 2, 3, 5, 8, steps])), 16 // trial.oracle.m)
        with trial.step(f'{label} controller'):
            controller = fta.Controller(model, mu, horizon=horizon)
            for index in range(2):
                window, arguments = variants.some_window(trial.oracle, horizon, rng)
                if problem.strict and 'state' in arguments:
                    arguments['state'] = like(problem.system.solution_space, arguments['state'][:, None])
                solve = partial(controller.solve, **arguments)
                trial.variant(window, None).ask(f'{label} window {index}', solve, reconstruct)


def foreign_control(oracle, rng):
    """A control near the optimum that keeps the limits of the inputs and of the rates, but maybe not the others."""
    problem = oracle.problem
    if problem.rate_limits is None and (problem.output_limits is None or rng.random() < 0.3):
        return perturbed(oracle.control, problem.limits, rng)
    # The feasible set is convex, and another weight leads to another of its points.
    heavier = problem.with_terms(R=[(c, 10 ** rng.uniform(-1, 2) * term) for c, term in problem.terms['R']])
    other = _feasible_control(heavier.but(rates_alone=False), oracle.late)
    control = oracle.control + 10 ** rng.uniform(-6, 0) * (other - oracle.control)
    return control if problem.limits is None else np.clip(control, *problem.limits)


def _feasible_control(problem, late):
    try:
        return LimitedOracle(problem, late).control
    except NoFeasibleControlError as error:
        # An exchange may have stopped before it came to the contradiction.
        raise UndecidedError from error


def _ask_reduced_models(trial, way, rng):
    problem, rtol = trial.problem, float(rng.choice([1e-2, 1e-4]))
    if way == 'adaptive':
        _ask_model(trial, 'reduced', fta.AdaptiveControlModel(problem.fom, rtol=rtol), None, rng, windows=True)
        return
    reductor = reductor_of(trial, way, rtol, rng)
    rom, reconstruct, stored = reductor.reduce(), reductor.reconstruct, rng.choice(4)
    if stored == 0:
        rom, reconstruct = saved_and_loaded(trial, rom, reductor, 'RB')
    _ask_model(trial, 'reduced', rom, reconstruct, rng, windows=True)
    for index in range(rng.choice([1, 1, 2])):
        changes = rng.choice(variants.CHANGES, rng.integers(1, 4), replace=False)
        if problem.any_scheme and (not problem.exact or rng.random() < 0.2):
            changes = [*changes, 'time grid']
        label, (problem, keywords) = f'new data {index}', variants.with_new_data(problem, rng, changes)
        with trial.step(label):
            rom = rom.with_(**variants.naming_outputs(rom, keywords))
            if stored == 1:
                rom, reconstruct = saved_and_loaded(trial, rom, reductor, 'RB')
        if label in trial.record['refusals']:
            return
        _ask_model(trial.variant(problem, None), label, rom, reconstruct, rng, windows=rng.random() < 0.3)


def reductor_of(trial, way, rtol, rng):
    problem = trial.problem
    if way == 'reduce':
        options = {'rtol': rtol, 'modes': int(rng.choice([1, 2, 5])), 'max_steps': 2, 'progress': False}
        return fta.reduce(problem.fom, [problem.mu], **options).reductor
    reductor = fta.GalerkinReductor(problem.fom, reference=problem.training)
    with suppress(ExtensionError):
        reductor.extend_basis(like(problem.system.solution_space, basis_of(trial.oracle, way, rng)))
    return reductor


def basis_of(oracle, way, rng):
    """Random columns, all unit vectors, or leading modes of the optimal trajectories, in the units of the states."""
    units, size = np.reshape(oracle.problem.state_units, (-1, 1)), oracle.free.sum()
    if way in ('random', 'complete'):
        count = rng.integers(1, max(size, 2))
        return units * (np.eye(oracle.n) if way == 'complete' else rng.standard_normal((oracle.n, count)))
    sweeps = [oracle.free[:, None] * sweep / units for sweep in oracle.trajectories()]
    sweeps = [sweeps[rng.integers(2)]] if way == 'lopsided' else sweeps
    modes = np.linalg.svd(np.hstack([sweep / (np.linalg.norm(sweep) or 1) for sweep in sweeps]))[0]
    count = size - 1 if way == 'nearly complete' else rng.integers(size // 2, size + 1)
    return units * modes[:, : max(count, 1)]
