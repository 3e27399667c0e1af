"""A short rod with two heaters, a load and three sensors, and its control problem as one dense quadratic program."""

import numpy as np
from scipy.linalg import block_diag, expm
from scipy.optimize import nnls

import pymor_fta as fta

WIDTH, MU = 0.05, {'k': 0.8}
TRAINING = [{'k': k} for k in (0.5, 1, 1.5)]


def rod(n):
    """E, the conduction, the loss, B, F and C."""
    places = (np.arange(n) + 0.5) / n
    difference = np.diff(np.eye(n), axis=0)

    def bumps(*centres):
        return np.exp(-(((places[:, None] - centres) / 0.12) ** 2)) * 5 / n

    return np.eye(n) / n, n * difference.T @ difference, np.eye(n) / n, bumps(0.2, 0.8), bumps(0.55), bumps(0.3, 0.7).T


def model(n=12, steps=6, theta=None, disturbed=True, **cost):
    E, K, loss, B, F, C = rod(n)
    system = fta.LTVModel(
        [('-k', K), (-1, loss)],
        B,
        C,
        E,
        time_grid=fta.TimeGrid.uniform(steps * WIDTH, steps, theta),
        disturbances=F if disturbed else None,
        parameters={'k': 1},
    )
    return fta.OptimalControlModel(system, **{'control_weight': 1e-2, 'tracking': fta.Tracking(1)} | cost)


def step_matrices(n, theta, share=1.0, k=MU['k']):
    """From the old state, the control and the load to the state after a `share` of a step."""
    E, K, loss, B, F, _ = rod(n)
    A, width = -k * K - loss, share * WIDTH
    if theta in (None, 'exact'):
        whole = expm(width * np.pad(np.linalg.solve(E, np.hstack([A, B, F])), [(0, 3), (0, 0)]))[:n]
    else:
        whole = np.linalg.solve(E - theta * width * A, np.hstack([E + (1 - theta) * width * A, width * B, width * F]))
    return np.hsplit(whole, [n, n + 2])


def responses(n, theta, loads, start=0.0, shares=(1.0,)):
    """The states at those `shares` of each step, as matrices that act on (the flat control, 1)."""
    steps, states = len(loads), []
    state = np.pad(np.full((n, 1), np.reshape(start, (-1, 1))), [(0, 0), (2 * steps, 0)])
    flows = [step_matrices(n, theta, share) for share in (*shares, 1.0)]
    for k, load in enumerate(loads):
        control, one = np.eye(2, 2 * steps + 1, 2 * k), np.eye(1, 2 * steps + 1, 2 * steps)
        *inside, state = (A @ state + B @ control + F @ one * load for A, B, F in flows)
        states.append(inside)
    return np.array(states)


def tracking_misses(n, theta, loads, start=0.0, target=1.0):
    """The weighted misses of the sensors."""
    ends = responses(n, theta, loads, start)[:, 0]
    first = np.pad(np.full((n, 1), np.reshape(start, (-1, 1))), [(0, 0), (ends.shape[2] - 1, 0)])
    share = 1 if theta in (None, 'exact') else theta
    misses = np.concatenate(rod(n)[-1] @ (share * ends + (1 - share) * np.array([first, *ends[:-1]])))
    misses[:, -1] -= target
    return np.sqrt(WIDTH) * misses


def efforts(steps, aim=0.0, weight=1e-2):
    return np.sqrt(WIDTH * weight) * np.column_stack([np.eye(2 * steps), -np.broadcast_to(aim, (2, steps)).T.ravel()])


def minimiser(misses, rows=None):
    """Of ‖`misses` (u, 1)‖ under `rows` (u, 1) ≤ 0, by Lawson and Hanson's least distance."""
    orthogonal, root = np.linalg.qr(misses[:, :-1])
    free = np.linalg.solve(root, -orthogonal.T @ misses[:, -1])
    if rows is None:
        return free
    scaled, excess = np.linalg.solve(root.T, rows[:, :-1].T), rows @ np.append(free, 1)
    matrix, unit = np.vstack([-scaled, excess]), np.eye(len(free) + 1)[-1]
    residual = matrix @ nnls(matrix, unit, maxiter=10**6)[0] - unit
    return free - np.linalg.solve(root, residual[:-1] / residual[-1])


def soft_minimiser(misses, rows, penalty):
    """With the cost ½ τ `penalty` · violation² for the `rows`, each of which gets an unknown."""
    count = len(rows)
    whole = np.column_stack(
        [block_diag(misses[:, :-1], np.sqrt(WIDTH * penalty) * np.eye(count)), np.pad(misses[:, -1], (0, count))]
    )
    return minimiser(whole, np.column_stack([rows[:, :-1], -np.eye(count), rows[:, -1]]))[:-count]


def distance(control, flat, weight=1e-2):
    return np.sqrt(WIDTH * weight) * np.linalg.norm(control.T.ravel() - flat)
