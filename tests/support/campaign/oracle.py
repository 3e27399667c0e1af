"""The exact optimum of a `Problem`, by a Riccati recursion and an active-set method in decimal arithmetic.

Nothing here is shared with the library, which only says how it has posed a structure. A step acts on
z = (x, 1, u), so that data and targets are columns of its matrices. It is a θ-step, or an exact one by a `Flow`.
"""

from decimal import Decimal
from functools import cached_property

import numpy as np

from support.campaign.flow import flow_of
from support.campaign.precise import (
    ONE,
    ZERO,
    exact,
    identity,
    norm,
    precisely,
    root,
    solve,
    solve_keeping_zeros,
    zeros,
)
from support.campaign.problem import dirichlet_rows, value_of
from support.internals import dense

FIELDS = ('control', 'cost', 'suboptimality', 'final_output', 'final_time_adjoint')

# The optimality conditions must prove the control right to this share of the root of its cost.
_ACCURACY = Decimal('1e-30')
_STEP_PARTS = ('A', 'forcing', 'B', 'F', 'w')


class Oracle:
    """The truth about `problem` at `mu`. A `guess` of the control only shortens the search for the active limits."""

    # How far each of the true `errors` may lie from the reported one.
    doubts = dict.fromkeys(FIELDS, 0.0)

    @precisely
    def __init__(self, problem, mu=None, guess=None):
        self.problem, self.mu = problem, problem.mu if mu is None else mu
        terms = problem.without_tables().terms
        self._terms = {name: [(c, exact(matrix)) for c, matrix in part] for name, part in terms.items()}
        self._sums, self._memory = {}, {}
        self.n, self.m = problem.terms['B'][0][1].shape
        outputs = len(problem.terms['C'][0][1])
        self._terms.setdefault('E', [(1, identity(self.n))])
        self._terms.setdefault('W', [(1, identity(outputs))])
        self._terms.setdefault('D', self._terms['C'])
        self._terms.setdefault('Q', [(1, identity(len(self._terms['D'][0][1])))])
        for name in ('initial', 'forcing', 'F'):
            self._terms.setdefault(name, [(1, zeros(self.n, 1))])
        self._terms.setdefault('w', [(1, zeros(self._terms['F'][0][1].shape[1], 1))])
        if problem.period:
            # As `from_sampled` documents its adjoint.
            self._terms['E'] = self._terms['A']
            self._terms.setdefault('X', [(1, identity(self.n))])

        self.free = ~dirichlet_rows(problem.terms) | problem.strict | bool(problem.period)
        self._row_weights = None
        if problem.second_order:
            self._adopt_energy_form((problem.origin or problem).system.discrete_system)
        self._theta, self._times = ONE if problem.exact else Decimal(problem.theta), problem.stages
        self._widths = np.diff(exact(problem.points))[problem.columns]
        steps = list(zip(self._widths, self._times, strict=True))
        held = list(zip(self._widths, problem.held_times, strict=True))
        self._flows = [self._flow(width, t) for width, t in held] if problem.exact else None
        self._transitions = [self._transition(width, t) for width, t in held]
        self._control_weights = [(not problem.rates_alone) * width * self._at('R', t) for width, t in steps]
        self._stage_costs = [self._stage_cost(k) for k in range(len(steps))]
        self._final_cost = zeros(self.n + 1, self.n + 1)
        if 'target' in self._terms:
            self._final_cost = self._miss_cost('C', 'target', 'W', 0.0)

        self._control = self._optimum(guess)
        states, self._cost = self._simulate(self._control)
        self._verify(states)
        self._output = self._at('C') @ states[-1][:-1]
        try:
            self._adjoint = self._final_adjoints(states[-1][:, None])[:, 0]
        except ZeroDivisionError:
            self._adjoint = None

    def _final_adjoints(self, finals):
        """For the columns (x_K, 1)."""
        adjoints = zeros(self.n, finals.shape[1])
        adjoints[self.free] = solve(self._interior(self._at('E')).T, (self._final_cost @ finals)[:-1][self.free])
        return adjoints

    def _adopt_energy_form(self, system):
        """The weight P of the equation q' = v changes no state, but defines the adjoint and the default norm."""

        def summands(affine):
            values = affine.table(self.problem.system.parameters.parse(self.problem.mu))[0]
            return [(float(c), exact(dense(term))) for c, term in zip(values, affine.terms, strict=True)]

        half, self._row_weights = self.n // 2, identity(self.n)
        self._row_weights[:half, :half] = sum(Decimal(c) * term[:half, :half] for c, term in summands(system.E))
        self._terms.setdefault('X', summands(system.product))
        self.free = np.isin(np.arange(self.n), np.arange(self.n)[system.rows.free])

    @property
    def control(self):
        """The optimal control (m, K), rounded to doubles."""
        return self._control.T.astype(float)

    @cached_property
    @precisely
    def sizes(self):
        """The size of what each field of `ErrorBounds` refers to."""
        output = norm(self._at('W'), self._output)
        adjoint = 0 if self._adjoint is None else self._state_norm(self._adjoint)
        values = (self._control_norm(self._control), self._cost, self._cost, output, adjoint)
        return dict(zip(FIELDS, map(float, values), strict=True))

    @precisely
    def errors(self, solution, adjoint):
        """The true values of the fields of `ErrorBounds`. `adjoint` holds the entries of the final time adjoint.

        Its error is infinite if it is None, or if E is singular.
        """
        control = exact(solution.control.T)
        values = (
            self._control_norm(control - self._control),
            abs(Decimal(float(solution.cost)) - self._cost),
            self._simulate(control)[1] - self._cost,
            norm(self._at('W'), exact(solution.final_output) - self._output),
            np.inf if adjoint is None or self._adjoint is None else self._state_norm(exact(adjoint) - self._adjoint),
        )
        return dict(zip(FIELDS, map(float, values), strict=True))

    @precisely
    def control_error(self, control):
        return float(self._control_norm(exact(control.T) - self._control))

    @precisely
    def states(self, control):
        """Under a `control` (m, K), as doubles (n, K + 1)."""
        return np.array(Oracle._simulate(self, exact(control.T))[0])[:, :-1].T.astype(float)

    @precisely
    def trajectory_errors(self, control, states, outputs):
        """The K + 1 errors of `states` (n, K + 1) in the state norm, and of `outputs` in the Euclidean norm."""
        truth = np.array(self._simulate(exact(control.T))[0])[:, :-1]
        misses = exact(outputs.T) - truth @ self._at('C').T
        errors = [float(self._state_norm(error)) for error in exact(states.T) - truth]
        return errors, [float(root(miss @ miss)) for miss in misses]

    @precisely
    def adjoint_errors(self, final, adjoints):
        """The K + 1 errors of `adjoints` (n, K + 1) in the state norm, for the sweep that starts at `final`."""
        E, truth = self._interior(self._at('E')).T, zeros(len(self._widths) + 1, self.n)
        truth[-1, self.free] = exact(final)[self.free]
        for k in reversed(range(len(self._widths))):
            if self.problem.exact:
                truth[k, self.free] = solve(E, self._carried_back(k, E @ truth[k + 1, self.free])[:, None])[:, 0]
                continue
            A = self._widths[k] * self._interior(self._at('A', self._times[k])).T
            load = (E + (1 - self._theta) * A) @ truth[k + 1, self.free]
            truth[k, self.free] = solve(E - self._theta * A, load[:, None])[:, 0]
        return [float(self._state_norm(error)) for error in exact(adjoints.T) - truth]

    @precisely
    def trajectories(self):
        """The optimal states and adjoints of the steps, as columns of doubles. The adjoints need no inverse of E."""
        states, adjoints = self._simulate(self._control)[0], []
        E, load = self._interior(self._at('E')).T, (self._final_cost @ states[-1])[:-1][self.free]
        for k in reversed(range(len(self._widths))):
            t, source = self._times[k], zeros(self.n)
            A = self._widths[k] * self._interior(self._at('A', t)).T
            if self.problem.period:
                A = E - identity(self.n)
            if 'path' in self._terms:
                mean = self._theta * states[k + 1] + (1 - self._theta) * states[k]
                source = self._widths[k] * (self._miss_cost('D', 'path', 'Q', t) @ mean)[:-1]
            adjoints.append(adjoint := zeros(self.n))
            if self.problem.exact:
                load = self._carried_back(k, load + source[self.free])
                adjoint[self.free] = solve(E, load[:, None])[:, 0]
                continue
            adjoint[self.free] = solve(E - self._theta * A, (load + self._theta * source[self.free])[:, None])[:, 0]
            load = load + A @ adjoint[self.free] + source[self.free]
        return np.array(states)[1:, :-1].T.astype(float), np.array(adjoints[::-1]).T.astype(float)

    def _carried_back(self, k, load):
        """Eᵀ times the adjoint at the start of the exact step k, from the same at its end."""
        return load @ self._interior(self._transitions[k][: self.n, : self.n])

    def _key(self, name, t):
        if (name, t) not in self._memory:
            self._memory[name, t] = (name, *(value_of(c, self.mu, t) for c, _ in self._terms[name]))
        return self._memory[name, t]

    def _at(self, name, t=0.0):
        key = self._key(name, t)
        if key not in self._sums:
            self._sums[key] = sum(Decimal(c) * term for c, (_, term) in zip(key[1:], self._terms[name], strict=True))
            if self._row_weights is not None and name in ('E', 'A', 'forcing'):
                self._sums[key] = self._row_weights @ self._sums[key]
        return self._sums[key]

    def _interior(self, matrix):
        return matrix[np.ix_(self.free, self.free)]

    def _right_side(self, t):
        """Its matrix for z."""
        load = self._at('forcing', t) + self._at('F', t) @ self._at('w', t)
        return np.hstack([self._at('A', t), load, self._at('B', t)])

    def _flow(self, width, t):
        key = ('flow', width, *(self._key(name, t) for name in _STEP_PARTS))
        if key not in self._memory:
            self._memory[key] = flow_of(self._at('E'), width * self._right_side(t))
        return self._memory[key]

    def _transition(self, width, t):
        """From z to the next (x, 1)."""
        key = (width, *(self._key(name, t) for name in _STEP_PARTS))
        if key not in self._memory:
            if self.problem.exact:
                states = self._flow(width, t).transition
            elif self.problem.period:
                states = self._right_side(t)
            else:
                A, loads = np.hsplit(width * self._right_side(t), [self.n])
                implicit = self._at('E') - self._theta * A
                # A clamped state must stay exactly zero, or limits would be scaled to its rounding.
                states = solve_keeping_zeros(implicit, np.hstack([implicit + A, loads]))
            self._memory[key] = np.vstack([states, identity(self.n + 1 + self.m)[self.n]])
        return self._memory[key]

    def _miss_cost(self, operator, target, weight, t):
        """Twice the cost of a miss, as a quadratic form in (x, 1)."""
        key = tuple(self._key(name, t) for name in (operator, target, weight))
        if key not in self._memory:
            miss = np.hstack([self._at(operator, t), -self._at(target, t)])
            self._memory[key] = miss.T @ (self._at(weight, t) @ miss)
        return self._memory[key]

    def _stage_cost(self, k):
        """Twice the cost of step k, as a quadratic form in z."""
        size, t = self.n + 1, self._times[k]
        form = zeros(size + self.m, size + self.m)
        if 'path' in self._terms:
            mean = self._theta * self._transitions[k] + (1 - self._theta) * identity(size + self.m)[:size]
            if len(self._at('D', t)) < size:
                miss = np.hstack([self._at('D', t), -self._at('path', t)]) @ mean
                form = miss.T @ (self._widths[k] * self._at('Q', t) @ miss)
            else:
                form = mean.T @ (self._widths[k] * self._miss_cost('D', 'path', 'Q', t) @ mean)
        if 'v' in self._terms:
            miss = np.hstack([-self._at('v', t), identity(self.m)])
            form[self.n :, self.n :] += miss.T @ self._control_weights[k] @ miss
        else:
            form[size:, size:] += self._control_weights[k]
        return form

    def _simulate(self, control):
        """The K + 1 vectors (x, 1) of a control (K, m), and its cost."""
        states, total = [np.append(self._at('initial'), ONE)], ZERO
        for k, inputs in enumerate(control):
            z = np.append(states[-1], inputs)
            tracks = 'path' in self._terms or 'v' in self._terms
            total += z @ (self._stage_costs[k] @ z) if tracks else inputs @ self._control_weights[k] @ inputs
            states.append(self._transitions[k] @ z)
        return states, (total + states[-1] @ self._final_cost @ states[-1]) / 2

    def _gradient(self, control, states):
        gradient, costate = zeros(*control.shape), self._final_cost @ states[-1]
        for k in reversed(range(len(control))):
            slope = self._stage_costs[k] @ np.append(states[k], control[k]) + costate @ self._transitions[k]
            costate, gradient[k] = slope[: self.n + 1], slope[self.n + 1 :]
        return gradient

    def _minimise(self, control, held):
        """The best control that agrees with `control` where it is `held`."""
        size, value, laws = self.n + 1, self._final_cost, []
        for k in reversed(range(len(control))):
            form = self._stage_costs[k] + self._transitions[k].T @ (value @ self._transitions[k])
            # The inputs as a linear function of (x, 1).
            law, loose = zeros(self.m, size), ~held[k]
            law[held[k], -1] = control[k, held[k]]
            mixed, inner = form[size:, :size], form[size:, size:]
            if loose.any():
                law[loose] = -solve(inner[np.ix_(loose, loose)], (mixed + inner @ law)[loose])
            value = form[:size, :size] + mixed.T @ law
            if held[k].any():
                value[-1] += control[k, held[k]] @ (mixed + inner @ law)[held[k]]
            # An unsymmetric rounding error would grow with the open loop.
            value = np.where(np.tri(size, dtype=bool), value, value.T)
            laws.append(law)
        states, best = [np.append(self._at('initial'), ONE)], []
        for law, transition in zip(reversed(laws), self._transitions, strict=True):
            best.append(law @ states[-1])
            states.append(transition @ np.append(states[-1], best[-1]))
        return np.where(held, control, np.array(best)), states

    def _optimum(self, guess):
        shape = (len(self._widths), self.m)
        if self.problem.limits is None:
            return self._minimise(zeros(*shape), np.zeros(shape, dtype=bool))[0]
        lower, upper = (exact(side.T) for side in self.problem.limits)
        start = exact(guess.T) if guess is not None and np.isfinite(guess).all() else zeros(*shape)
        control = np.minimum(np.maximum(start, lower), upper)
        held = (control == lower) | (control == upper)
        for _ in range(50 * control.size):
            best, states = self._minimise(control, held)
            nearest = np.minimum(np.maximum(best, lower), upper)
            if (outside := nearest != best).any():
                # Take all limits that are crossed if that pays. Otherwise go as far as the first one.
                if self._simulate(nearest)[1] < self._simulate(control)[1]:
                    control, held = nearest, held | outside
                    continue
                shares = np.full(shape, ONE + ONE)
                shares[outside] = (nearest - control)[outside] / (best - control)[outside]
                first = shares == shares.min()
                control = np.minimum(np.maximum(control + shares.min() * (best - control), lower), upper)
                control[first], held = nearest[first], held | first
                continue
            control = best
            violations = np.where(held, self._violations(control, states), ZERO)
            if violations.max() <= _ACCURACY**2 * self._simulate(control)[1] / control.size:
                return control
            held[np.unravel_index(np.argmax(violations), shape)] = False
        raise ArithmeticError('The oracle did not find the active limits.')

    def _violations(self, control, states):
        """The squares of the feasible part of the gradient. For a diagonal R, their sum bounds the squared error."""
        gradient = self._gradient(control, states)
        if self.problem.limits is not None:
            lower, upper = (exact(side.T) for side in self.problem.limits)
            gradient[((control == lower) & (gradient > 0)) | ((control == upper) & (gradient < 0))] = ZERO
        return gradient * gradient / np.array([weight.diagonal() for weight in self._control_weights])

    def _verify(self, states):
        if self._violations(self._control, states).sum() > 4 * _ACCURACY**2 * abs(self._cost):
            raise ArithmeticError('The control of the oracle misses its optimality conditions. It needs more digits.')

    def _control_norm(self, control):
        return root(sum(u @ weight @ u for u, weight in zip(control, self._control_weights, strict=True)))

    @cached_property
    def _product(self):
        """X, as `LTVModel` documents it. Dirichlet rows are not symmetric, so they count with their diagonal."""
        if 'X' in self._terms:
            product = self._at('X')
        else:
            ones = dict.fromkeys(self.mu, 1.0)
            product = sum(Decimal(value_of(c, ones)) * term for c, term in self._terms['E'])
            mass = self._interior(product).astype(float)
            roots = np.sqrt(np.abs(mass.diagonal()))
            if not ((mass.diagonal() > 0).all() and (np.abs(mass - mass.T) <= 1e-12 * np.outer(roots, roots)).all()):
                product = identity(self.n)
        return np.where(np.outer(self.free, self.free) | np.eye(self.n, dtype=bool), product, ZERO)

    def _state_norm(self, vector):
        return norm(self._product, vector)
