"""A small heated rod of two materials, for tests that need a reducible system."""

import numpy as np
import scipy.sparse as sp

import pymor_fta as fta

SPACE = fta.ScaledParameterSpace({'mu': 2}, {'mu': (0.2, 5)}, logarithmic=['mu'])
MU = {'mu': [3.0, 0.4]}


def matrices(n=120):
    """E, the stiffness of each half, B and C. The right end is held at zero."""
    h = 1 / n
    difference = sp.eye_array(n, k=1) - sp.eye_array(n)
    mean = (sp.eye_array(n, k=1) + sp.eye_array(n)) / 2
    left = np.arange(n) < n // 2
    stiffness = [sp.csr_array(difference.T @ sp.diags_array(half / h) @ difference) for half in (left, ~left)]
    mass = sp.csr_array(h * (mean.T @ mean + difference.T @ difference / 12))
    x = np.arange(n) * h
    outputs = np.array([np.exp(-100 * (x - centre) ** 2) for centre in (0.3, 0.7)]) @ mass * 5
    return mass, stiffness, np.eye(n, 1), outputs


def system(n=120, grid=None, **options):
    E, (left, right), B, C = matrices(n)
    A = [('mu[0] * (1 + t)', -left), ('mu[1]', -right)]
    grid = grid or fta.TimeGrid.uniform(0.5, 20, theta=1)
    return fta.LTVModel.from_matrices(A, B, C, E, time_grid=grid, parameters={'mu': 2}, **options)


def model(n=120, grid=None, **cost):
    return fta.OptimalControlModel(system(n, grid), **{'control_weight': 0.01, 'target_output': [1, 0.3]} | cost)


def unseen(count, space=SPACE):
    from pymor.tools.random import new_rng

    with new_rng(7):
        return space.sample_randomly(count)


def assert_bounds_hold(fom, rom, reductor, mu):
    """Returns the true error of the control and its bound, both relative."""
    exact, found = fom.optimize(mu), rom.optimize(mu)
    bounds, error = found.bounds, fom.control_norm(found.control - exact.control, mu)
    miss = fom.system.C.range.from_numpy((found.final_output - exact.final_output)[:, None])
    adjoint = reductor.reconstruct(found.final_time_adjoint) - exact.final_time_adjoint
    assert error <= bounds.control < np.inf
    assert abs(found.cost - exact.cost) <= bounds.cost < np.inf
    assert fom.certify(found.control, mu).cost - exact.cost <= bounds.suboptimality + 1e-13 * exact.cost
    assert miss.norm(fom.terminal_weight)[0] <= bounds.final_output < np.inf
    assert adjoint.norm(fom.system.product)[0] <= bounds.final_time_adjoint < np.inf
    return error / exact.control_norm, bounds.control / exact.control_norm
