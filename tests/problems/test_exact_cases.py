"""Cases in which implicit Euler steps are far from the differential equation come out right by default."""

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.algorithms.to_matrix import to_matrix
from pymor.parameters.base import Mu
from pytest import approx
from scipy.linalg import eigh
from scipy.sparse.linalg import splu
from support.exact_equation import Equation, limited_optimum

import pymor_fta as fta


def in_modes(E, A, B, C, points, start=0.0, forcing=0.0):
    """The outputs of a symmetric system at 50 times in each of its equal steps, as a function of the control."""
    rates, modes = eigh(A.toarray(), E.toarray())
    reach = (points[1] - points[0]) * np.outer(rates, np.arange(1, 51) / 50)
    decays, rises, seen = np.exp(reach), np.expm1(reach) / rates[:, None], C @ modes

    def outputs(control, with_data=True):
        states, found = (modes.T @ E @ np.broadcast_to(start * with_data, len(rates)))[:, None], []
        for loads in (B @ control).T:
            states = decays * states[:, -1:] + rises * (modes.T @ (loads + forcing * with_data))[:, None]
            found.append(seen @ states)
        return np.hstack(found)

    return outputs


def test_an_oscillator_comes_to_rest():
    grid = fta.TimeGrid.uniform(0.5, 100)
    matrices = (np.array([[value]]) for value in (1, 0.125, 625, 1))
    system = fta.LTVModel.from_second_order(*matrices, [[25], [0]], [[0], [1]], time_grid=grid, initial_data=1)
    solution = fta.OptimalControlModel(system, control_weight=1e-3, target_output=0).optimize()
    truth = Equation(np.eye(2), [[0, 1], [-625, -0.125]], [[0], [1]], np.diag([25, 1]), grid.points, [1, 0])
    final = truth.outputs(solution.control)[:, -1]
    assert final == approx(solution.final_output, abs=1e-9)
    assert final @ final < 1e-4 * 625


def test_the_rod_with_only_its_limit():
    n, grid = 200, fta.TimeGrid.uniform(0.5, 50)
    difference = sp.eye_array(n, k=1) - sp.eye_array(n)
    K, heater, hot_spot = n * difference.T @ difference, np.eye(n, 1), np.eye(1, n)
    system = fta.LTVModel([('-k', K)], heater, np.eye(1, n, 50), 1 / n, time_grid=grid, parameters={'k': 1})
    limits = fta.OutputLimits(upper=1.5, operator=hot_spot)
    fom = fta.OptimalControlModel(system, control_weight=1e-4, tracking=fta.Tracking(1), output_limits=limits)
    reduction = fta.reduce(fom, [{'k': k} for k in (0.5, 1, 2)])
    assert reduction.converged, reduction.reason
    outputs = in_modes(sp.eye_array(n) / n, -0.8 * K, heater, hot_spot, grid.points)
    for model in (fom, reduction.rom):
        solution = model.optimize({'k': 0.8})
        assert 1.49 < outputs(solution.control).max() <= 1.5 and solution.bounds.control < np.inf


@pytest.mark.needs('skfem')
def test_the_plate_with_a_hot_spot():
    import skfem
    from skfem.models import laplace, mass

    mesh, grid, mu = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 31)] * 2), fta.TimeGrid.uniform(4, 80), {'k': 0.13}
    basis, rim = skfem.Basis(mesh, skfem.ElementTriP1()), skfem.FacetBasis(mesh, skfem.ElementTriP1())
    E, K, cooling = mass.assemble(basis), laplace.assemble(basis), 0.2 * mass.assemble(rim)

    def means(width, *centres):
        rows = np.array([E @ np.exp(-((mesh.p.T - centre) ** 2).sum(axis=1) / width**2) for centre in centres])
        return rows / rows.sum(axis=1, keepdims=True)

    B, C, hot = means(0.1, (0.25, 0.3), (0.75, 0.7)).T, means(0.07, (0.4, 0.45), (0.6, 0.8)), means(0.05, (0.25, 0.3))
    system = fta.LTVModel([('k', -K), (-1, cooling)], B, C, E, time_grid=grid, parameters={'k': 1})
    cost = {'control_weight': 0.01, 'tracking': fta.Tracking(1.0), 'control_bounds': (0, 3)}
    fom = fta.OptimalControlModel(system, output_limits=fta.OutputLimits(upper=1.2, operator=hot), **cost)
    reduction = fta.reduce(fom, [{'k': k} for k in np.geomspace(0.05, 0.2, 4)])
    assert reduction.converged, reduction.reason

    outputs = in_modes(E, -0.13 * K - cooling, B, np.vstack([C, hot]), grid.points)
    impulses = [outputs(np.outer(unit, np.eye(80)[0])) for unit in np.eye(2)]
    response = np.stack([np.pad(one, [(0, 0), (50 * k, 0)])[:, :4000] for k in range(80) for one in impulses], axis=2)
    tracked = np.pad(response[:2, 49::50].reshape(160, 160), [(0, 0), (0, 1)], constant_values=-1)
    misses, units = np.sqrt(0.05) * np.vstack([0.1 * np.eye(160, 161), tracked]), np.eye(160)
    rows = np.pad(np.vstack([response[2], units, -units]), [(0, 0), (0, 1)])
    best = limited_optimum(misses, rows, np.repeat([1.2, 3, 0], [4000, 160, 160]))
    least = np.sum((misses @ np.append(best, 1)) ** 2) / 2
    for model in (fom, reduction.rom):
        solution = model.optimize(mu)
        assert outputs(solution.control)[2].max() <= 1.2
        assert least <= solution.cost <= 1.001 * least
        assert solution.bounds.suboptimality <= 1e-3 * least
    loop = fta.closed_loop(fta.Controller(reduction, mu, horizon=20), fom, target=lambda step: 1 + 0.1 * (step >= 40))
    assert 1.199 < outputs(loop.control)[2].max() <= 1.2
    assert all(bounds.control < np.inf and 'first step' not in bounds.method for bounds in loop.bounds)


@pytest.mark.needs('skfem')
def test_the_steel_plate_of_the_manual():
    import skfem
    from skfem.models import laplace, mass

    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 0.3, 31), np.linspace(0, 0.2, 21))
    elements, grid = skfem.Basis(mesh, skfem.ElementTriP1()), fta.TimeGrid.uniform(300, 60)
    M, K = mass.assemble(elements), 0.003 * laplace.assemble(elements)
    heaters, sensors = np.array([[0.08, 0.07], [0.22, 0.12]]), np.array([[0.11, 0.09], [0.24, 0.15]])
    loads = np.column_stack([M @ np.exp(-((mesh.p.T - centre) ** 2).sum(axis=1) / 0.03**2) for centre in heaters])
    E, B, C, air = 3.6e6 * 0.003 * M, loads / loads.sum(axis=0), elements.probes(sensors.T), M @ np.full(elements.N, 20)
    data = {'forcing': [('2 * h', air)], 'initial_data': 20, 'parameters': {'conductivity': 1, 'h': 1}}
    system = fta.LTVModel([('conductivity', -K), ('2 * h', -M)], B, C, E, time_grid=grid, **data)
    fom = fta.OptimalControlModel(system, target_output=150, control_weight=1e-6, control_bounds=(0, 150))
    reduction = fta.reduce(fom, fom.parameters.space({'conductivity': (15, 50), 'h': (5, 25)}))
    assert reduction.converged, reduction.reason
    outputs = in_modes(E, -45 * K - 18 * M, B, C, grid.points, 20.0, 18 * air)
    for model in (fom, reduction.rom):
        solution = model.optimize({'conductivity': 45, 'h': 9})
        error = np.linalg.norm(outputs(solution.control)[:, -1] - solution.final_output)
        assert error <= solution.bounds.final_output + 1e-9 < 1e-3


@pytest.mark.needs('skfem')
def test_the_cookie_in_exact_steps():
    """Its equation is resolved on the responses at some frequencies, with eight times as many held coefficients."""
    fom, parts = fta.problems.cookie().fom, 8
    system, mu = fom.system, Mu(mu=[100, 0.1])
    E, B, C = (sp.csc_array(to_matrix(operator)) for operator in (system.E, system.B, system.C))
    least, most = (sp.csc_array(to_matrix(system.A, mu=Mu(mu=[100, 0.1], t=t))) for t in (0.25, 1))

    blocks = []
    for share in (0, 0.1, 1):
        for shift in (1, 30, 1000):
            factor = splu(shift * E - least - share * (most - least))
            blocks.append(factor.solve(sp.hstack([B, C.T]).toarray()))
            blocks.append(factor.solve(E @ blocks[-1]))
    basis = np.linalg.qr(np.hstack(blocks))[0]
    E, least, most = (basis.T @ matrix @ basis for matrix in (E, least, most))

    def A(t):
        return least + ((t - 0.25) / 0.75) ** 2 * (most - least)

    truth, rows, response = Equation(E, A, basis.T @ B, C @ basis, np.linspace(0, 1, 50 * parts + 1)), C @ basis, []
    for k in reversed(range(50 * parts)):
        rows, column, _ = np.hsplit(rows @ truth.step(k), [len(E), len(E) + 1])
        response.insert(0, column[:, 0])
    H = np.reshape(response, (50, parts, 4)).sum(axis=1).T
    optimum = np.linalg.solve(H.T @ H + 0.02 / 50 * np.eye(50), H.T @ np.full(4, 0.25))

    def error(solution):
        return np.linalg.norm(solution.control[0] - optimum) / np.linalg.norm(optimum)

    solution = fom.with_(time_grid=fta.TimeGrid.uniform(1, 50, 'exact')).optimize(mu)
    assert error(solution) + solution.bounds.control / solution.control_norm < 5e-3
    assert error(fom.optimize(mu, certify=False)) > 0.1


@pytest.mark.slow
def test_the_anemometer_is_resolved(benchmarks):
    """Its convection lets the corrections fall slowly, and a few of its nodes are a part that little reaches."""
    fom = fta.load_problem(benchmarks / 'anemometer/problem.toml').fom
    fom = fom.with_(time_grid=fta.TimeGrid(fom.system.time_grid.points))
    assert fom.system.time_grid.theta == 'exact'
    control = fom.optimize({'p': 0.7}, certify=False).control
    fine = fom.with_(time_grid=fta.TimeGrid.uniform(0.05, 40 * 16, theta=1))
    reached = fine.system.output({'p': 0.7}, input=control.repeat(16, axis=1))[:, -1]
    assert fom.system.output({'p': 0.7}, input=control)[:, -1] == approx(reached, rel=2e-2)
