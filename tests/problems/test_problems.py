import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib import pyplot
from pymor.bindings.scipy import ScipySpSolveSolver
from scipy.sparse.linalg import eigsh
from skfem import Basis, ElementTetP1, ElementTriP1
from skfem.models import laplace, mass
from support.internals import (
    CENTRES,
    RADIUS,
    SHIPPED_MESH_SIZE,
    LinearElements,
    address,
    generate_mesh,
    on_box_boundary,
    shipped_mesh,
    unit_box,
)

from pymor_fta import problems, reduce

SMALL = {
    'cookie': lambda: problems.cookie(steps=4),
    'cookie3d': lambda: problems.cookie3d(8, steps=4),
    'heat': lambda: problems.heat(8, steps=4),
    'plate': lambda: problems.plate(3, steps=4),
    'wave': lambda: problems.wave(8, steps=4),
}


@pytest.fixture(scope='module', params=SMALL)
def problem(request):
    return SMALL[request.param]()


@pytest.fixture(scope='module')
def heat():
    return problems.heat(8, steps=10).fom


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close('all')


def centre(problem):
    samples = problem.parameter_space.sample_uniformly(3)
    return samples[len(samples) // 2]


def asymmetry(matrix):
    return abs(matrix - matrix.T).max()


def panels(figure):
    return figure.axes[:-1]


def test_cookie_matches_the_reference_costs(benchmarks):
    entries = json.loads((benchmarks / 'reference_values.json').read_text())
    entries = [entry for entry in entries if entry['problem'] == 'cookie/problem.toml']
    assert entries
    fom = problems.cookie().fom
    for entry in entries:
        solution = fom.optimize(entry['mu'], certify=False)
        assert solution.cost == pytest.approx(entry['cost'], rel=1e-3)
        assert solution.final_output == pytest.approx(entry['final_output'], rel=1e-3)


def test_shipped_mesh_covers_the_square_and_follows_the_discs():
    points, triangles, labels = shipped_mesh()
    assert 6500 < points.shape[1] < 6900
    assert np.array_equal(np.unique(triangles), np.arange(points.shape[1]))
    corners = points[:, triangles].T
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert areas.sum() == pytest.approx(1)
    for label, disc_centre in enumerate(CENTRES, start=1):
        assert areas[labels == label].sum() == pytest.approx(np.pi * RADIUS**2, rel=5e-3)
        assert np.linalg.norm(corners[labels == label] - disc_centre, axis=2).max() == pytest.approx(RADIUS)


@pytest.mark.slow
def test_refinement_keeps_the_subdomains():
    coarse, fine = (problems.cookie(refinements, steps=2).fom for refinements in (0, 1))
    assert 3.9 < fine.system.order / coarse.system.order < 4
    expected = coarse.system.output([100, 0.1], input=1)
    assert fine.system.output([100, 0.1], input=1) == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_meshing_anew():
    try:
        mesh = generate_mesh(SHIPPED_MESH_SIZE)
    except ImportError as error:
        pytest.skip(str(error))
    assert np.bincount(mesh.labels) == pytest.approx(np.bincount(shipped_mesh().labels), rel=0.05)
    coarse, fine = (problems.cookie(mesh_size=size, steps=5).fom for size in (0.03, None))
    assert coarse.system.order < fine.system.order / 3
    assert coarse.optimize([100, 0.1]).cost == pytest.approx(fine.optimize([100, 0.1]).cost, rel=2e-3)


def test_meshing_without_the_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, 'pygmsh', None)
    with pytest.raises(ImportError, match=r'\[mesh\]'):
        problems.cookie(mesh_size=0.05)


@pytest.mark.parametrize(('dim', 'element'), [(2, ElementTriP1), (3, ElementTetP1)])
def test_assembly_in_pieces_equals_assembly_at_once(monkeypatch, dim, element):
    monkeypatch.setattr(address('_CELLS_AT_ONCE'), 13)
    mesh = unit_box(dim, 4)
    elements = LinearElements(mesh, dirichlet=lambda x: x[0] == 1)
    for ours, form in ((elements.mass(), mass), (elements.stiffness(), laplace)):
        whole = form.assemble(Basis(mesh, element()))
        assert abs(ours - whole[elements.free][:, elements.free]).max() < 1e-14
    assert elements.face_load(0, 0) @ elements.interpolate(lambda x: 1 + x[0] + x[1]) == pytest.approx(1.5)
    assert elements.mean(np.arange(mesh.nelements)) @ elements.interpolate(lambda x: 1 - x[0]) == pytest.approx(0.5)


def test_matrices_are_exactly_symmetric_or_skew(problem):
    system = problem.fom.system
    terms = [part.matrix for part in system.A.operators]
    if system.name in ('plate', 'wave'):
        skew = terms.pop(0)
        assert abs(skew + skew.T).max() == 0
    if system.name == 'plate':
        # This term serves only where the stiffness is zero.
        assert system.A.evaluate_coefficients(centre(problem))[1] == 0
        terms.pop(0)
    mass = system.E.assemble(centre(problem)).matrix
    assert [asymmetry(matrix) for matrix in (mass, *terms)] == [0] * (len(terms) + 1)
    assert all(sp.issparse(matrix) for matrix in terms)


def test_every_parameter_changes_the_control(problem):
    fom, mu = problem.fom, centre(problem)
    assert problem.parameter_space.parameters == fom.parameters
    solution = fom.optimize(mu)
    assert solution.cost < fom.certify(0, mu).cost
    assert solution.bounds.control < 1e-7 * solution.control_norm
    for index in range(fom.parameters.dim):
        other = mu.to_numpy() * np.where(np.arange(fom.parameters.dim) == index, 0.5, 1)
        other[index] += 0.1
        assert fom.control_norm(fom.optimize(other).control - solution.control, mu) > 1e-4 * solution.control_norm


def test_cookie3d_has_the_linear_steady_state_of_a_uniform_cube():
    system = problems.cookie3d(8).fom.system
    mu = system.parameters.parse([2, 2]).at_time(0.5)
    steady = np.linalg.solve(-system.A.assemble(mu).matrix.toarray(), system.B.as_range_array().to_numpy())
    assert (system.C.matrix @ steady).ravel() == pytest.approx(np.array([0.75, 0.25, 0.25, 0.75]) / 2)


def test_cookie3d_has_three_background_conductivities_and_takes_a_solver():
    solver = ScipySpSolveSolver()
    system = problems.cookie3d(8, solver=solver).fom.system
    assert system.solver is solver
    mu = system.parameters.parse([1, 1])
    assert {system.A.evaluate_coefficients(mu.at_time(t))[0] for t in system.time_grid.stages} == {0.5, 2, 5}


@pytest.mark.slow
def test_sizes_of_the_large_problems():
    assert problems.cookie3d().fom.system.order == 115248
    assert 410_000 < problems.cookie(3).fom.system.order < 430_000


@pytest.mark.parametrize(('build', 'mu', 'cells'), [(problems.heat, [0.05, 1, 0.3], 20), (problems.wave, [0.5, 1], 10)])
@pytest.mark.slow
def test_cost_converges_at_second_order_in_space(build, mu, cells):
    coarse, middle, fine = (build(k * cells, steps=4).fom.optimize(mu, certify=False).cost for k in (1, 2, 4))
    assert 3 < (coarse - middle) / (middle - fine) < 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ('build', 'theta'),
    [
        (problems.heat, 1),
        (problems.plate, 0.5),
        (problems.wave, 0.5),
        (lambda: problems.cookie3d(8), 1),
    ],
    ids=['heat', 'plate', 'wave', 'cookie3d'],
)
def test_problems_reduce_with_bounds_that_hold(build, theta):
    problem = build()
    fom = problem.fom.with_(time_grid=problem.fom.system.time_grid.with_(theta=theta))
    reduction = reduce(fom, problem.parameter_space, rtol=1e-4)
    assert reduction.converged
    assert reduction.rom.system.order < 150
    for mu in problem.parameter_space.sample_randomly(3):
        reduced = reduction.rom.optimize(mu)
        error = fom.control_norm(reduced.control - fom.optimize(mu).control, mu)
        assert error <= reduced.bounds.control <= 2e-4 * reduced.control_norm


def test_plate_has_the_frequencies_of_a_square_cantilever():
    def frequencies(cells):
        system = problems.plate(cells).fom.system
        energy, size = system.E.assemble(system.parameters.parse([0, 1])).matrix, system.order // 2
        return np.sqrt(np.sort(eigsh(energy[:size, :size], 3, energy[size:, size:], sigma=0, v0=np.ones(size))[0]))

    # The classical values for a Poisson ratio of 0.3, against an extrapolation of second order.
    assert (4 * frequencies(16) - frequencies(8)) / 3 == pytest.approx([3.471, 8.506, 21.29], rel=5e-3)


def test_the_terminal_cost_of_the_plate_is_its_energy():
    fom = problems.plate(3, steps=4).fom
    mu = fom.parameters.parse({'damping': 0, 'stiffness': 2})
    energies = fom.system.solve(mu).norm2(fom.system.E.assemble(mu)) / 2
    assert energies == pytest.approx(fom.certify(0, mu).cost, rel=1e-10)


def test_the_plate_is_drawn_by_its_values_at_the_nodes():
    fom = problems.plate(3, steps=4).fom
    (ax,) = panels(fom.visualize(fom.system.initial_data.as_range_array()))
    deflection = ax.collections[0].get_array().reshape(4, 4)
    assert not deflection[0].any()
    assert (np.diff(deflection[:, -1]) > 0).all()
    assert (np.diff(deflection[-1]) > 0).all()


def test_wave_keeps_its_energy_without_damping_and_loses_it_with():
    system = problems.wave(8).fom.system
    kept, damped = (system.solve({'damping': d, 'target': 0}).norm2(system.E) for d in (0, 1))
    assert kept == pytest.approx(kept[0], rel=1e-12)
    assert (np.diff(damped) < 0).all()


@pytest.mark.parametrize(
    ('name', 'arguments'),
    [
        *[('cookie', {'refinements': value}) for value in (-1, 5, 10**100, 1.0, True, '1', None)],
        *[('cookie', {'mesh_size': value}) for value in (0, -1, 1e-9, 1, np.nan, np.inf, '0.1', True, 10**400)],
        ('cookie', {'mesh_size': 0.002, 'refinements': 2}),
        *[(name, {'steps': value}) for name in SMALL for value in (0, 10**12, 2.5)],
        *[
            (name, {'cells': value})
            for name in ('cookie3d', 'heat', 'plate', 'wave')
            for value in (0, 10**6, 8.0, None)
        ],
        ('cookie3d', {'cells': 12}),
        ('cookie3d', {'solver': 'amg'}),
        ('heat', {'cells': 9}),
    ],
)
def test_bad_arguments_are_named(name, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        getattr(problems, name)(**arguments)


@pytest.mark.slow
def test_imports_load_no_plotting_or_meshing_and_drawing_needs_no_display(tmp_path):
    script = """
import sys
from pymor_fta import plot, problems
assert not {'skfem', 'matplotlib', 'pygmsh', 'gmsh'} & set(sys.modules)
fom = problems.heat(4, steps=2).fom
assert 'matplotlib' not in sys.modules
fom.visualize(fom.solve([0.1, 1, 0]), filename='adjoint.png')
"""
    environment = {k: v for k, v in os.environ.items() if k not in ('DISPLAY', 'WAYLAND_DISPLAY', 'MPLBACKEND')}
    subprocess.run([sys.executable, '-c', script], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / 'adjoint.png').read_bytes().startswith(b'\x89PNG')


def test_trajectories_share_one_scale_and_survive_pickling(problem):
    system = problem.fom.system
    states = system.solve(centre(problem), input=1)
    figure = pickle.loads(pickle.dumps(problem.fom.visualizer)).visualize(states)
    assert [ax.get_title() for ax in panels(figure)] == [f't = {t:g}' for t in system.time_grid.points]
    images = [ax.collections[0] for ax in panels(figure)]
    ((low, high),) = {image.get_clim() for image in images}
    assert all(low <= image.get_array().min() <= image.get_array().max() <= high for image in images)


@pytest.mark.parametrize(('name', 'dim'), [('wave', 2), ('cookie3d', 3)])
def test_values_land_on_their_nodes(name, dim):
    fom = SMALL[name]().fom
    dirichlet = on_box_boundary if name == 'wave' else lambda x: x[0] == 1
    points = unit_box(dim, 8).p
    field = np.where(dirichlet(points), 0, 10.0 ** np.arange(dim) @ points)
    state = np.full(fom.system.order, 1e6)
    state[: np.sum(~dirichlet(points))] = field[~dirichlet(points)]
    (ax,) = panels(fom.visualize(fom.solution_space.from_numpy(state)))
    assert np.array_equal(ax.collections[0].get_array(), field if dim == 2 else field[points[2] == 0.5])
    assert len(ax.collections[0].get_paths()) == 2 * 8**2


def test_chosen_times_plain_titles_and_files(heat, tmp_path):
    states = heat.system.solve([0.1, 1, 0])
    figure = heat.system.visualize(states, times=[0.31, 1], title=r'$\nosuch$', filename=tmp_path / 'states.pdf')
    assert [ax.get_title() for ax in panels(figure)] == ['t = 0.3', 't = 1']
    assert (tmp_path / 'states.pdf').read_bytes().startswith(b'%PDF')
    assert not pyplot.get_fignums()
    assert len(panels(heat.visualize(heat.solution_space.zeros(3)))) == 3


@pytest.mark.parametrize('times', [[], [2], [np.nan], 'soon', [[0.5]], [0.5] * 13])
def test_bad_times_are_refused(heat, times):
    with pytest.raises(ValueError, match='times'):
        heat.visualize(heat.solution_space.zeros(11), times=times)


def test_bad_vectors_are_refused(heat):
    space = heat.solution_space
    for U in (np.zeros(space.dim), space.empty(), space.zeros(20), space.full(np.nan), heat.system.B.source.ones()):
        with pytest.raises(ValueError, match=r'^U '):
            heat.visualize(U)
    with pytest.raises(ValueError, match='trajectory'):
        heat.visualize(space.zeros(), times=[0.5])
    assert not pyplot.get_fignums()
