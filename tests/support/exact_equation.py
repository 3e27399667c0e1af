"""Systems of each kind that takes exact steps, and their differential equations by SciPy's matrix exponential."""

from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, expm
from scipy.optimize import nnls

import pymor_fta as fta

MU, TRAINING = {'k': 0.8}, [{'k': k} for k in (0.5, 1, 2)]
# The sizes at which a system takes dense exponentials, and a Krylov space.
DENSE, KRYLOV = 24, 210
POINTS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.35])
WEIGHT, TARGET, PATH = 0.01, np.array([1, 0.3]), 0.5


def _dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix, dtype=float)


class Equation:
    """E x' = A x + B u + f, y = C x + g. A, B, f and g may be functions of the time, which are held in each step."""

    def __init__(self, E, A, B, C, points, start=0.0, forcing=0.0, offset=None):
        self.E, self.C, self.points, self.widths = _dense(E), _dense(C), np.asarray(points), np.diff(points)
        self.start, self._parts = np.broadcast_to(start, len(self.E)), (A, B, forcing)
        middles = self.points[:-1] + self.widths / 2
        self._offsets = np.array([offset(t) if offset else np.zeros(len(self.C)) for t in middles])
        self.inputs, self._maps = _dense(B(0) if callable(B) else B).shape[1], {}

    def step(self, k, parts=1):
        """From (x, u, 1) to x after one of so many `parts` of step k."""
        middle, width = self.points[k] + self.widths[k] / 2, self.widths[k] / parts
        key = f'{width:.11e}', k * any(map(callable, self._parts))
        if key not in self._maps:
            A, B, forcing = (_dense(part(middle) if callable(part) else part) for part in self._parts)
            rates = np.linalg.solve(self.E, np.column_stack([A, B, np.broadcast_to(forcing, len(A))]))
            self._maps[key] = expm(width * np.pad(rates, [(0, self.inputs + 1), (0, 0)]))[: len(A)]
        return self._maps[key]

    def states(self, control, parts=1, start=None):
        """A column for the end of each part of each step."""
        states = [self.start if start is None else start]
        for k, inputs in enumerate(np.transpose(control)):
            for _ in range(parts):
                states.append(self.step(k, parts) @ np.concatenate([states[-1], inputs, [1]]))
        return np.transpose(states[1:])

    def outputs(self, control, parts=1):
        return self.C @ self.states(control, parts) + self._offsets.T.repeat(parts, axis=1)

    def response(self, operator, parts=1):
        """The array (times, outputs, ·) that takes the controls, step by step, and a one to `operator` x."""
        count = self.inputs * len(self.widths) + 1
        state, units, rows = np.outer(self.start, np.eye(count)[-1]), np.eye(count), []
        for k in range(len(self.widths)):
            own = units[k * self.inputs : (k + 1) * self.inputs]
            for _ in range(parts):
                state = self.step(k, parts) @ np.vstack([state, own, units[-1:]])
                rows.append(operator @ state + (np.outer(self._offsets[k], units[-1]) if operator is self.C else 0))
        return np.array(rows)

    @cached_property
    def _response(self):
        return self.response(self.C)

    def misses(self, weight=WEIGHT, target=TARGET, path=PATH):
        """The cost is ½ ‖M (u, 1)‖² for this M."""
        count = self._response.shape[2]
        one, roots = np.eye(count)[-1], np.sqrt(self.widths)
        rows = [np.eye(count - 1, count) * np.sqrt(weight) * roots.repeat(self.inputs)[:, None]]
        if target is not None:
            rows.append(self._response[-1] - np.outer(target, one))
        if path is not None:
            rows.extend(roots[:, None, None] * (self._response - path * one))
        return np.vstack(rows)

    def optimum(self, **cost):
        misses = self.misses(**cost)
        return np.linalg.lstsq(misses[:, :-1], -misses[:, -1])[0].reshape(-1, self.inputs).T

    def cost(self, control, **cost):
        return np.sum((self.misses(**cost) @ np.append(control.T, 1)) ** 2) / 2

    def distance(self, first, second, weight=WEIGHT):
        return np.sqrt(weight * ((first - second) ** 2 @ self.widths).sum())


def limited_optimum(misses, rows, upper):
    """The least ½ ‖`misses` (u, 1)‖² with `rows` (u, 1) ≤ `upper`, as a problem of least distance. Returns u."""
    orthogonal, triangle = np.linalg.qr(misses[:, :-1])
    free = np.linalg.solve(triangle, -orthogonal.T @ misses[:, -1])
    matrix = np.vstack([-np.linalg.solve(triangle.T, rows[:, :-1].T), rows @ np.append(free, 1) - upper])
    unit = np.eye(len(matrix))[-1]
    residual = matrix @ nnls(matrix, unit, maxiter=100_000)[0] - unit
    return free - np.linalg.solve(triangle, residual[:-1] / residual[-1])


def rod(n):
    """Linear elements with a cooled right end: the mass, the stiffness, two heaters, two sensors and the nodes."""
    h, ends, x = 1 / (n - 1), np.isin(range(n), (0, n - 1)), np.linspace(0, 1, n)
    M = sp.diags_array([h / 6, (2 - ends) * h / 3, h / 6], offsets=[-1, 0, 1], shape=(n, n), format='csr')
    K = sp.diags_array([-1 / h, (2 - ends) / h + (x == 1), -1 / h], offsets=[-1, 0, 1], shape=(n, n), format='csr')
    B = np.column_stack([np.eye(n)[n // 8], M @ np.exp(-40 * (x - 0.7) ** 2)])
    return M, K, B, np.array([np.eye(n)[n // 3], M @ x]), x


PENALTIES = {'penalty': 1e20, 'huge penalty': 1e30}
KINDS = [
    'plain',
    'held',
    'Dirichlet value',
    'Dirichlet path',
    'penalty',
    'units',
    'symmetrizer',
    'scaled rows',
    'unsymmetric E',
    'convection',
    'unstable',
    'structure',
]


@cache
def system(kind, n, theta='exact'):
    """With the parameter k."""
    (M, K, B, C, x), options = rod(n), {'time_grid': fta.TimeGrid(POINTS, theta), 'parameters': {'k': 1}}
    if kind == 'structure':
        M, K, B, C, x = rod(n // 2)
        return fta.LTVModel.from_second_order(M, 0.05 * K, [('k', K)], B, C, initial_data=x**2, **options)
    E, A, start, forcing = M, [('-k', K)], x**2, M @ x
    if kind == 'held':
        A, B, forcing = [('-k * (1 + 5 * t)', K)], [('1 - t', B)], [('cos(9 * t)', forcing)]
    elif kind in ('Dirichlet value', 'Dirichlet path'):
        first, others = sp.diags_array(1.0 * (x == 0)), sp.diags_array(1.0 * (x > 0))
        E, A, B = others @ M, [('-k', others @ K), (-1, first)], others @ B
        forcing = [(1, others @ forcing), ('0.7' if kind == 'Dirichlet value' else 'cos(9 * t)', first.diagonal())]
    elif kind in PENALTIES:
        A, forcing[0] = [*A, (-PENALTIES[kind], sp.diags_array(1.0 * (x == 0)))], 0.7 * PENALTIES[kind]
    elif kind in ('units', 'symmetrizer', 'scaled rows'):
        scales = 10 ** np.random.default_rng(0).uniform(-6, 6, n) if kind == 'units' else 1 + 9 * x
        left, right = sp.diags_array(scales), sp.diags_array(scales if kind == 'units' else np.ones(n))
        E, A, B, C = left @ M @ right, [('-k', left @ K @ right)], left @ B, C @ right
        start, forcing = start / right.diagonal(), left @ forcing
        options |= {'symmetrizer': sp.diags_array(1 / scales)} if kind == 'symmetrizer' else {}
    elif kind == 'unsymmetric E':
        E = M + 0.1 / n * _skew(n)
    elif kind in ('convection', 'unstable'):
        A = [*A, (1, _skew(n) if kind == 'convection' else 8 * M)]
    return fta.LTVModel(A, B, C, E, initial_data=start, forcing=forcing, **options)


def _skew(n):
    return sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)


@cache
def equation(kind, n, k=MU['k']):
    M, K, B, C, x = rod(n // 2 if kind == 'structure' else n)
    M, K = M.toarray(), K.toarray()
    if kind == 'structure':
        identity = np.eye(len(M))
        A = np.block([[0 * M, identity], [-k * K, -0.05 * K]])
        start = np.append(x**2, 0 * x)
        return Equation(block_diag(identity, M), A, np.vstack([0 * B, B]), np.hstack([C, 0 * C]), POINTS, start)
    if kind == 'held':
        parts = lambda t: -k * (1 + 5 * t) * K, lambda t: (1 - t) * B
        return Equation(M, *parts, C, POINTS, x**2, lambda t: np.cos(9 * t) * M @ x)
    if kind in ('Dirichlet value', 'Dirichlet path', *PENALTIES):
        # A jump of the value g keeps the momentum of the other rows. So their state is z = x + g `shift`.
        def value(t):
            return np.cos(9 * t) if kind == 'Dirichlet path' else 0.7

        shift = np.linalg.solve(M[1:, 1:], M[1:, 0])
        load, seen = k * (K[1:, 1:] @ shift - K[1:, 0]), C[:, 0] - C[:, 1:] @ shift
        data = x[1:] ** 2, lambda t: (M @ x)[1:] + value(t) * load, lambda t: value(t) * seen
        return Equation(M[1:, 1:], -k * K[1:, 1:], B[1:], C[:, 1:], POINTS, *data)
    E = M + 0.1 / n * _skew(n) * (kind == 'unsymmetric E')
    A = -k * K + _skew(n) * (kind == 'convection') + 8 * M * (kind == 'unstable')
    return Equation(E, A, B, C, POINTS, x**2, M @ x)


@cache
def model(kind, n, theta='exact'):
    cost = {'control_weight': WEIGHT, 'target_output': TARGET, 'tracking': fta.Tracking(PATH)}
    return fta.OptimalControlModel(system(kind, n, theta), **cost)


@cache
def reduction(kind, n):
    return fta.reduce(model(kind, n), TRAINING, max_steps=8)


def assert_bounds_hold(solution, truth, **cost):
    """The allowance is for the rounding of the oracle. Returns the relative bound on the control."""
    optimum, bounds, weight = truth.optimum(**cost), solution.bounds, cost.get('weight', WEIGHT)
    least, allowance = truth.cost(optimum, **cost), 1e-10
    assert truth.distance(solution.control, optimum, weight) <= bounds.control + allowance < np.inf
    assert abs(solution.cost - least) <= bounds.cost + allowance
    assert truth.cost(solution.control, **cost) - least <= bounds.suboptimality + allowance
    assert np.linalg.norm(solution.final_output - truth.outputs(optimum)[:, -1]) <= bounds.final_output + allowance
    return bounds.control / truth.distance(optimum, 0, weight)
