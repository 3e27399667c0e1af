"""What `--compiled` asks of a problem of `--plants`: a closed loop of its regulator, in C beside Python.

The oracle solves the window that the C has posed. So it judges the bound and the limits, and Python judges the window.
"""

import re
from types import SimpleNamespace

import numpy as np

import pymor_fta as fta
from support.c_state import view_of
from support.campaign import operation
from support.campaign.limits import RAISED, reductor_of
from support.campaign.problem import OutputTables, stepwise
from support.campaign.variants import pick, row_sizes
from support.strict import reveal

STEPS = 8
# Relaxed plans have no bound. They count as alike up to this share of the largest move.
_ALIKE = 1e-3


def examine(problem, way, rng):
    trial = operation.PlantTrial(problem)
    trial.record |= {'verdicts': {}, 'way': way, 'sizes': {}, 'drawn': [], 'moves': []}
    with trial.step('build'):
        trial.problem = problem = _frozen(operation.in_operation(_frozen(problem), rng))
        if trial.oracle is None:
            return trial.record
        trial.record['sizes'] = trial.oracle.sizes
        reductor = reductor_of(trial, 'reduce' if way == 'adaptive' else way, pick(rng, 1e-2, 1e-4), rng)
        regulator = _regulator(trial, rom := reductor.reduce(), rng)
        units = rom.system.solution_space.from_numpy(np.eye(rom.system.solution_space.dim))
        loop = _Loop(trial, regulator, reveal(reductor.reconstruct(units)), rng)
        trial.note(*operation.drawn(problem), *_kinds(problem), 'a loop in C')
        for k in range(STEPS):
            with trial.step(f'step {k}'):
                loop.step(k)
    return trial.record


def _frozen(problem):
    """Constant in time apart from its tables, and in equal steps."""
    terms = {
        name: [(re.sub(r'\bt\b', '0.37', c) if isinstance(c, str) else c, term) for c, term in part]
        for name, part in problem.terms.items()
    }
    points = problem.points if problem.period else np.linspace(0, problem.points[-1], len(problem.points))
    return problem.but(terms=terms, points=points, many_inputs=False, many_outputs=False)


def _kinds(problem):
    penalty = np.zeros(0) if problem.output_limits is None else problem.output_limits.penalty
    has = {'hard limits': np.isinf(penalty).any(), 'soft limits': np.isfinite(penalty).any()}
    has |= {'bounds': problem.limits, 'rate limits': problem.rate_limits, 'rate weight': 'S' in problem.terms}
    return [name for name, there in has.items() if there]


def _regulator(trial, rom, rng):
    problem, control = trial.problem, trial.oracle.control
    horizon = min(pick(rng, 1, 2, 3, 4, 4, 6), max((4 if problem.exact else 8) // trial.oracle.m, 2))
    starts = np.flatnonzero(np.append(True, rng.random(horizon - 1) < 0.4))
    moves = tuple(np.diff([*starts, horizon]).tolist()) if rng.random() < 0.3 else None
    outputs = problem.system.output(problem.mu, input=control)
    share = 10 ** rng.uniform(-6, -2)
    return fta.Regulator(
        fta.Controller(rom, problem.mu, horizon=horizon, moves=moves),
        input_noise=share * pick(rng, 0, 1, 1, 10) * row_sizes(control)[:, 0],
        output_noise=share * row_sizes(outputs)[:, 0],
        drift=pick(rng, None, 0),
        back_off=pick(rng, 0, 3),
    )


class _Loop:
    """The plant is the reduced model, with another gain and with noise. It gets Python's moves."""

    def __init__(self, trial, regulator, basis, rng):
        self.trial, self.python, self.compiled, self.basis, self.rng = (
            trial,
            regulator,
            regulator.compiled(),
            basis,
            rng,
        )
        self.plant, self.view = regulator.tuning.plant, view_of(self.compiled)
        self.state, self.gain = self.plant.start[:, 0], pick(rng, 1, 1, 0.9, 1.2)
        self.applied, self.largest = None, row_sizes(trial.oracle.control)[:, 0]
        controller = regulator.controller
        self.metric = controller.planner.program(controller.window(0, *[None] * 4)).problem.metric

    def step(self, k):
        rng, plant, python = self.rng, self.plant, self.python
        readings = plant.C @ self.state + rng.normal(0, python.output_noise)
        readings[rng.random(len(readings)) < 0.05] = np.nan
        arguments = self._arguments(k) | {'applied': self.applied}
        has_previous = k > 0 or self.trial.problem.previous is not None
        theirs, ours = python.step(readings, **arguments), self.compiled.step(readings, **arguments)
        self.applied = theirs.control
        self.state = plant.A @ self.state + self.gain * plant.B @ theirs.control + plant.forcing @ python._drive

        label, limits = f'step {k}', self.trial.problem.limits
        if not np.isfinite(ours.control).all() or (ours.status == 'certified') > (ours.bound < np.inf):
            self.trial.fault('NaN bound', label, repr(ours))
        if (
            limits
            and (ours.control != np.clip(ours.control, *(side[:, min(k, side.shape[1] - 1)] for side in limits))).any()
        ):
            self.trial.fault('infeasible control', label, repr(ours))
        count = self.view.first_limits.shape[1]
        hard = np.isinf(self.view.penalties)
        is_raised = ours.bound < np.inf and (self.view.first_limits > self.view.limits[:, :count])[:, hard].any()
        self._compare(label, theirs, ours, is_raised)
        if ours.bound < np.inf:
            self._judge(label, self._window(k, has_previous), ours.bound, is_raised)

    def _arguments(self, k):
        """Sometimes a new target, a forecast or new limits, and seldom a NaN among them."""
        rng, problem, horizon, arguments = self.rng, self.trial.problem, self.python.controller.horizon, {}
        if self.compiled._sizes['TARGETS'] and rng.random() < 0.3:
            path = sum(term for _, term in problem.terms['path'])
            table = path * (1 + 10 ** rng.uniform(-3, 0) * rng.standard_normal((len(path), pick(rng, 1, horizon))))
            arguments['target'] = table + np.zeros(horizon)
        if 'F' in problem.terms and rng.random() < 0.3:
            arguments['disturbance'] = rng.standard_normal((problem.terms['F'][0][1].shape[1], horizon)) * 0.1
        if arguments and rng.random() < 0.1:
            pick(rng, *arguments.values())[0, -1] = np.nan
        if problem.output_limits and rng.random() < 0.15:
            columns = np.minimum(pick(rng, 0, k) + np.arange(horizon), len(problem.points) - 2)
            arguments['output_limits'] = tuple(side[:, columns] for side in problem.output_limits[:2])
        return arguments

    def _compare(self, label, theirs, ours, is_raised):
        """Bounds for limits that were raised refer to problems of their own, so those plans need not agree."""
        kind = f'{theirs.status} in Python, {ours.status} in C'
        self.largest = np.maximum(self.largest, np.abs(theirs.control))
        if max(theirs.bound, ours.bound) < np.inf:
            distance = np.linalg.norm(self.metric.coordinates(self.compiled.plan - theirs.plan.control))
            if is_raised or RAISED in theirs.plan.bounds.method:
                kind += ', raised' + ' and further apart than the bounds' * int(distance > theirs.bound + ours.bound)
            elif not distance <= theirs.bound + ours.bound:
                detail = f'{distance:.3g} apart, with the bounds {theirs.bound:.3g} and {ours.bound:.3g}'
                self.trial.fault('unlike Python', label, detail)
            elif ours.bound > 10 * theirs.bound + 1e-7 * theirs.plan.control_norm:
                kind += ', ten times looser'
        elif (np.abs(ours.control - theirs.control) > _ALIKE * self.largest).any():
            kind += ', unlike moves'
        self.trial.record['moves'].append(kind)

    def _window(self, k, has_previous):
        """As the state of the C has it."""
        problem, view, controller = self.trial.problem, self.view, self.python.controller
        horizon, (states, inputs), sensors = controller.horizon, self.plant.B.shape, len(self.plant.C)
        window = problem.but(window=range(k, k + horizon), origin=problem, moves=controller.moves)

        def table(flat):
            return flat.reshape(horizon, -1).T.copy()

        terms = {'initial': [(c, self.basis[:, [j]]) for j, c in enumerate(view.data[:states].tolist())] or None}
        if 'target' in problem.terms:
            terms['target'] = [(1.0, view.targets[:sensors, None].copy())]
        if count := self.compiled._sizes['TARGETS']:
            terms['path'] = stepwise(table(view.targets[sensors:][: horizon * count]), window.stages)
        if 'F' in problem.terms:
            terms['w'] = stepwise(table(view.data[states + 1 : -horizon * inputs]), window.held_times)
        if not problem.rates_alone:
            terms['v'] = stepwise(self.metric.control(view.aim), window.stages)
        rates = problem.rate_limits and tuple(side[:, window.columns] for side in problem.rate_limits)
        limits = problem.output_limits and OutputTables(
            -table(view.limits[0]), table(view.limits[1]), problem.output_limits.penalty
        )
        return window.with_terms(**terms).but(
            limits=problem.limits and (-table(view.bounds[0]), table(view.bounds[1])),
            rate_limits=rates,
            output_limits=limits,
            previous=view.previous.copy() if has_previous else None,
        )

    def _judge(self, label, window, bound, is_raised):
        """A limit that gives way inside the first step has to hold there as the C has raised it."""
        control = self.view.data[-self.compiled.plan.size :].reshape(self.compiled.plan.shape[::-1]).T.copy()
        if is_raised:
            lower, upper = (side.copy() for side in window.output_limits[:2])
            lower[:, 0], upper[:, 0] = np.array([-1, 1])[:, None] * np.maximum(
                self.view.first_limits, [-lower[:, 0], upper[:, 0]]
            )
            raised = self.trial.variant(
                window.but(output_limits=OutputTables(lower, upper, window.output_limits.penalty)), None
            )
            if raised.oracle is None or raised.oracle.breach(control) > 0:
                self.trial.fault('broken limit', label, 'the first step passes its raised limit')
        bounds = fta.ErrorBounds(
            bound, np.inf, bound**2 / 2, np.inf, np.inf, f'{RAISED} by at most 1e999' * bool(is_raised)
        )
        solution = SimpleNamespace(control=control, bounds=bounds, cost=0.0, final_output=np.zeros(len(self.plant.C)))
        trial = self.trial.variant(window, None)
        trial._adjoint = lambda *_: None
        trial.judge(label, solution)
