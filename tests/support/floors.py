"""The round-off floor as dense formulas, and the means to make each of its terms large enough to be seen."""

from contextlib import ExitStack, contextmanager
from functools import cached_property
from unittest import mock

import numpy as np
from scipy.linalg import block_diag

from support.internals import CheckedSweeps, Constants, Dynamics, Guide, ResidualGain, address, probes_of
from support.oracle import norms
from support.systems import COEFFICIENTS

# What stands in for the allowance for rounding and for the least relative size of a bound.
ROUNDING, ROUND_OFF = 2e-3, 3e-4


@contextmanager
def coarse_arithmetic(rounding=ROUNDING, round_off=ROUND_OFF):
    """Bounds allow for the errors of a far shorter mantissa. The solvers are left alone."""
    users = {
        ('ROUNDING', rounding): 'CheckedSweeps distances_under_feedback SweepCheck probes_of gap_bounds StepResiduals '
        'SweepFactors',
        ('ROUND_OFF', round_off): 'CheckedSweeps distances_under_feedback SweepFactors GapEstimator StateEstimator '
        'GramianEstimator',
    }
    with ExitStack() as stack:
        for (name, value), neighbours in users.items():
            for neighbour in neighbours.split():
                stack.enter_context(mock.patch(address(name, beside=neighbour), value))
        yield


def without_forms():
    """The residual gains multiply out rows, as they do where quadratic forms would not serve."""
    return mock.patch(address('forms_of', beside='ResidualGain'), return_value=None)


def residual_gain(dynamics, defects, weights, data, typical, size, reliefs=None):
    """For the given `weights` of the steps, and `reliefs` of the steps and the parts."""
    constants = Constants(dynamics.widths / weights, 1, 1, 1, 1, None if reliefs is None else reliefs[:, None])
    return ResidualGain(dynamics, defects, constants, Guide(typical, size, reliefs), dynamics.system.B).of(data)


def disturbed(trajectory, theta, error=1e-2):
    """Each entry of each state is off by about the relative `error`."""
    factors = 1 + error * np.random.default_rng(1).standard_normal((*trajectory.states.shape[:2], 1))
    result = trajectory._replace(states=factors * trajectory.states)
    return result._replace(means=theta * result.new + (1 - theta) * result.old)


def sloppy_sweeps(backward=True):
    """The trajectories that answers rest on are `disturbed`. The sweeps that measure their errors are not."""
    run = Dynamics.run

    def sloppy(self, start, source, transposed=False):
        trajectory = run(self, start, source, transposed)
        return disturbed(trajectory, self.theta) if backward or not transposed else trajectory

    return mock.patch.object(Dynamics, 'run', sloppy)


def with_sweeps(query, *arguments):
    """The result of a query, and the last sweeps that it has checked."""
    with mock.patch.object(CheckedSweeps, '__init__', autospec=True, side_effect=CheckedSweeps.__init__) as spy:
        return query(*arguments), spy.call_args.args[0]


def lengths(weight, columns):
    return np.sqrt(np.einsum('ij,ij->j', columns, weight @ columns))


class Floor:
    """The floor of an `answer` to `case`. It takes only the candidate and the two trajectories from the library."""

    def __init__(self, case, answer, rounding=ROUNDING, initial_mass=None, two_stage=False, random_probes=4):
        self.case, self.oracle, self.rounding = case, case.oracle, rounding
        self.initial_mass, self.two_stage, self.random_probes = initial_mass, two_stage, random_probes
        self.inputs, self.multiplier = answer.proposal.control.T[:, :, None], answer.proposal.observation[:, None]
        self.control = self.oracle.coordinates(answer.proposal.control)
        self.x, self.p = answer.states, answer.adjoints
        self.widths = self.oracle.widths[:, None, None]
        self.weight = self._weight(self.oracle.W, self.oracle.tracking_weight)
        self.weight_sizes = self._weight(self.size('W'), self.sizes('tracking_weight'))
        self.target = np.vstack(
            [self.oracle.target if case.terminal else np.zeros((case.outputs, 1)), *self.oracle.path]
        )

    def size(self, name, t=0.0):
        """What is added up in each entry of a part of the problem."""
        case = self.case
        parts = (np.abs(COEFFICIENTS[c](case.a, case.b, t) * term) for c, term in case.terms[name])
        return sum(parts, 0 * case.at(name))

    def sizes(self, name):
        return np.array([self.size(name, t) for t in self.case.points[:-1] + self.case.theta * self.oracle.widths])

    def probes(self, values, sizes, own, opposite):
        """Guesses at exact defects, in place of the last axis. The random factors are the library's."""
        shape = values.shape[:-1]
        ones = np.ones(shape).reshape(-1, shape[-1]).T
        noise = (
            probes_of(0 * ones, ones, 0 * ones, 0 * ones, 1 + self.random_probes)[..., 1:] / self.rounding
        ).reshape(*shape, -1)
        factors = np.concatenate([np.sign(own) + 0 * values, np.sign(opposite) + noise], axis=-1)
        return values + self.rounding * sizes * factors

    def _weight(self, final, path):
        return block_diag(final * self.case.terminal, *(self.widths * path))

    def _split(self, column):
        outputs = self.case.outputs
        return column[:outputs], column[outputs:].reshape(self.case.steps, self.oracle.D.shape[1], 1) / self.widths

    def _observe(self, states):
        return np.vstack([self.oracle.C @ states[-1], *(self.oracle.D @ self.oracle.means(states))])

    def _pair(self, adjoints):
        oracle = self.oracle
        return (self.widths * oracle.unit_inputs.mT @ oracle.B.mT @ oracle.means(adjoints[::-1])[::-1]).sum(axis=0)

    def _mass_sizes(self, mass, trajectory):
        return mass @ (np.abs(trajectory.means) + np.abs(trajectory.old)) / (self.case.theta * self.widths)

    @cached_property
    def forward_sizes(self):
        """The part of A, and the rest."""
        loads = self.sizes('B') @ np.abs(self.inputs) + self.sizes('forcing')
        return self.sizes('A') @ np.abs(self.x.means), self._mass_sizes(self.size('E'), self.x) + loads

    @cached_property
    def safety(self):
        if self.two_stage:
            return 2
        stiff, rest = ((np.abs(self.p.means) * part).sum(axis=(1, 2)) for part in self.forward_sizes)
        total = self.rounding * (stiff / rest).sum()
        return 2 * np.expm1(total) / total

    @cached_property
    def observation_probes(self):
        oracle, first, opposite = self.oracle, self.x.states[0], (self.x if self.two_stage else self.p).means
        if (mass := self.initial_mass) is None:
            start = self.probes(oracle.initial - first, self.size('initial'), oracle.initial, opposite[0])
        else:
            sizes = self.size('initial') + np.abs(mass) @ np.abs(first)
            start = np.linalg.solve(
                mass, self.probes(oracle.initial - mass @ first, sizes, oracle.initial, opposite[0])
            )
        defects = oracle.defects(self.x.states, oracle.B @ self.inputs + oracle.forcing)
        sources = self.probes(defects, sum(self.forward_sizes), self.x.means, opposite)
        return self._observe(oracle.march(oracle.E, oracle.A, start, sources))

    def terminal_probes(self, adjoint):
        oracle, outputs = self.oracle, self.case.outputs
        values = oracle.C.T @ (self.weight @ self.multiplier)[:outputs] - oracle.E.T @ adjoint
        sizes = self.size('C').T @ (self.weight_sizes @ np.abs(self.multiplier))[:outputs]
        sizes += self.size('E').T @ np.abs(adjoint)
        opposite = (self.p if self.two_stage else self.x).means[-1]
        return oracle.solve_mass_transposed(self.probes(values, sizes, adjoint, opposite))

    @cached_property
    def gradient_probes(self):
        oracle = self.oracle
        defects = oracle.adjoint_defects(self.p.states, oracle.D.mT @ self._split(self.weight @ self.multiplier)[1])
        sizes = self.sizes('A').mT @ np.abs(self.p.means) + self._mass_sizes(self.size('E').T, self.p)
        sizes += self.sizes('D').mT @ self._split(self.weight_sizes @ np.abs(self.multiplier))[1]
        sources = self.probes(defects, sizes, self.p.means, (self.p if self.two_stage else self.x).means)
        return self._pair(oracle.adjoints(self.terminal_probes(self.p.states[-1]), sources))

    @cached_property
    def miss(self):
        """ŷ − λ̂."""
        return self._observe(self.x.states) - self.target - self.multiplier

    @cached_property
    def gradient(self):
        return self._pair(self.p.states)[:, 0]

    @property
    def nearest(self):
        return np.clip(-self.gradient, *self.oracle.box)

    @cached_property
    def observation_sizes(self):
        states = np.abs(self.x.states)
        final = self.size('C') @ (states[-1] if self.case.theta == 1 else states.sum(axis=0))
        final += self.size('target') * self.case.terminal
        return np.vstack([final, *(self.sizes('D') @ np.abs(self.x.means) + self.sizes('path'))])

    @cached_property
    def gradient_sizes(self):
        return (self.widths * np.abs(self.oracle.unit_inputs).mT @ self.sizes('B').mT @ np.abs(self.p.means)).sum(0)

    @property
    def least(self):
        sizes = lengths(self.weight, np.hstack([self.multiplier, self.target]))
        return ROUND_OFF * (np.linalg.norm(self.control) + sizes.sum())

    @property
    def metric_error(self):
        inverse = np.abs(self.oracle.unit_inputs)
        condition = (self.widths * inverse.mT @ self.sizes('R') @ inverse).sum(axis=2).max()
        return self.rounding * condition * max(np.linalg.norm(self.control), np.linalg.norm(self.nearest))

    @property
    def observation_rounding(self):
        return self.rounding * lengths(self.weight_sizes, self.observation_sizes)[0]

    def pressure(self):
        """By how much the gradient may change before each entry leaves its limit. It is −∞ for free ones."""
        (lower, upper), slope = self.oracle.box, self.control + self.gradient
        at_lower, at_upper = (np.isclose(self.control, side, rtol=1e-12, atol=0) for side in (lower, upper))
        return np.where(at_lower, slope, np.where(at_upper, -slope, -np.inf))

    def gradient_error(self, entries=slice(None)):
        measured = np.linalg.norm(self.gradient_probes[entries], axis=0).max()
        return self.safety * measured + self.rounding * np.linalg.norm(self.gradient_sizes[entries])

    @property
    def total(self):
        observation = self.safety * lengths(self.weight, self.observation_probes).max() + self.observation_rounding
        gradient = self.gradient_error(self.pressure() < self.gradient_error())
        return self.least + observation + gradient + self.metric_error

    @property
    def of_output(self):
        weight, outputs = self.oracle.W, self.case.outputs
        least, own = lengths(weight, np.hstack([self.multiplier + self.target, self.miss])[:outputs])
        measured = lengths(weight, self.observation_probes[:outputs]).max()
        rounding = self.rounding * lengths(self.size('W'), self.observation_sizes[:outputs])[0]
        return ROUND_OFF * least + own + self.safety * measured + rounding

    def of_adjoint(self, gain):
        oracle = self.oracle
        adjoint = oracle.solve_mass_transposed(oracle.C.T @ self._split(self.weight @ self.multiplier)[0])
        return max(0, 2 * norms(oracle.product, self.terminal_probes(adjoint)).max() - gain * self.least / 2)

    def responses(self):
        """How the control, the multiplier and the gradient of the optimum follow the probes of each sweep."""
        H, free = self._observe(self.oracle.responses), np.isinf(self.pressure())
        observation = self.observation_probes + self.probes(self.miss, self.observation_sizes, 1, 0)
        rest = ((self.control + self.gradient) * free)[:, None]
        gradient = self.gradient_probes + self.probes(rest, self.gradient_sizes, 1, 0)
        hessian = (np.eye(len(free)) + H.T @ self.weight @ H)[np.ix_(free, free)]
        for offset, slope in ((observation, 0 * gradient), (0 * observation, gradient)):
            control = np.zeros_like(gradient)
            control[free] = -np.linalg.solve(hessian, (H.T @ self.weight @ offset + slope)[free])
            multiplier = H @ control + offset
            yield control, multiplier, H.T @ self.weight @ multiplier + slope

    def reach(self, part):
        """How far each entry of the control (`part` 0) or of the gradient (2) may be from that of the optimum."""
        return self.safety * sum(np.abs(response[part]).max(axis=1) for response in self.responses())

    @property
    def pull(self):
        """What may pull the held entries off their limits."""
        pressure = self.pressure()
        return np.linalg.norm(np.maximum(self.reach(2) - pressure, 0)[np.isfinite(pressure)])

    @property
    def distance(self):
        sizes = (np.hypot(np.linalg.norm(u, axis=0), lengths(self.weight, y)) for u, y, _ in self.responses())
        measured = self.safety * sum(map(max, sizes))
        return self.least + self.metric_error + measured + self.observation_rounding + self.pull
