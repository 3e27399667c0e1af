"""The cookie problem and its analogue in three dimensions.

The shipped mesh is `np.savez_compressed('cookie_mesh.npz', **generate_mesh(SHIPPED_MESH_SIZE)._asdict())`.
"""

from importlib.resources import files
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pymor.solvers.interface import Solver

from pymor_fta.messages import import_extra
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.parameter_space import Problem, ScaledParameterSpace
from pymor_fta.models.posing.arguments import check_count
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.problems.elements import MAX_NODES, LinearElements, uniform_grid, unit_box
from pymor_fta.problems.visualizer import MeshVisualizer

if TYPE_CHECKING:
    from skfem import Mesh

CENTRES = ((0.3, 0.3), (0.7, 0.3), (0.7, 0.7), (0.3, 0.7))
RADIUS = 0.1
SHIPPED_MESH_SIZE = 0.014


def cookie(refinements: int = 0, *, mesh_size: float | None = None, steps: int = 50) -> Problem:
    """Heat four discs in the unit square to a mean temperature of 1/4 at time one, through the left side.

    The conductivity is `mu[0]` in the discs at (0.3, 0.3) and (0.7, 0.7), `mu[1]` in those at (0.7, 0.3) and
    (0.3, 0.7), and 14 (t − 1/4)² + 1/8 around them. Both lie in [0.1, 100], on a logarithmic scale. The right side
    is held at zero. There is one input and there are four outputs. The problem is the experiment of Kleikamp and
    Renelt, arXiv:2408.15900.

    The mesh that comes with the package is that of `mesh_size=0.014`.

    Parameters
    ----------
    refinements
        How often to split each triangle into four, at most 4. The discs keep their polygonal outlines.
    mesh_size
        Mesh anew with edges of this length, from 0.001 to 0.1. It needs the extra `mesh`.
        With the refinements, the mesh may have two million nodes.
    steps
        The number K of implicit Euler steps, at most 100000.

    Examples
    --------
    >>> solution = cookie().fom.optimize({'mu': [100, 0.1]})
    >>> solution.control.shape, round(solution.cost, 4)
    ((1, 50), 0.0317)
    """
    refinements = check_count('refinements', refinements, 0, 4)
    if mesh_size is not None:
        _check_mesh_size(mesh_size, refinements)
    time_grid = uniform_grid(1.0, steps, theta=1)

    from skfem import MeshTri

    points, triangles, labels = shipped_mesh() if mesh_size is None else generate_mesh(float(mesh_size))
    mesh = MeshTri(np.ascontiguousarray(points), np.ascontiguousarray(triangles))
    mesh = mesh.with_subdomains({str(label): np.flatnonzero(labels == label) for label in range(5)}).refined(
        refinements
    )
    parts = [mesh.subdomains[str(label)] for label in range(5)]
    return _baking_problem('cookie', mesh, parts, '14 * (t - 0.25)**2 + 0.125', time_grid, solver=None)


def cookie3d(cells: int = 48, *, steps: int = 50, solver: Solver | None = None) -> Problem:
    """The problem of :func:`cookie` in the unit cube, with four cubes of side 1/4 for the discs.

    Their centres have x and y in {1/4, 3/4}, and z = 1/2. The face x = 0 is heated and the face x = 1 held at zero.
    The background conductivity is 1/2 until t = 1/4, then 2 until t = 3/4, then 5, so that each parameter has
    only three distinct step matrices.

    Parameters
    ----------
    cells
        The number of intervals along each side: a multiple of 8, at most 120.
        There are `cells * (cells + 1)**2` unknowns, 115248 by default.
    steps
        The number K of implicit Euler steps, at most 100000.
    solver
        A pyMOR `Solver` for the linear systems, handed to the :class:`LTVModel`.

    Examples
    --------
    >>> fom = cookie3d(cells=8).fom
    >>> fom.system.solution_space.dim, fom.optimize({'mu': [100, 0.1]}).final_output.shape
    (648, (4,))
    """
    cells = check_count('cells', cells, 8, 120)
    if cells % 8:
        raise ValueError(f'cells must be a multiple of 8, so that the mesh follows the inclusions, not {cells}.')
    time_grid = uniform_grid(1.0, steps, theta=1)

    mesh = unit_box(3, cells)
    midpoints = np.column_stack([coordinate[mesh.t].mean(axis=0) for coordinate in mesh.p])
    centres = [(0.25, 0.25, 0.5), (0.75, 0.25, 0.5), (0.75, 0.75, 0.5), (0.25, 0.75, 0.5)]
    inclusions = [np.abs(midpoints - centre).max(axis=1) < 1 / 8 for centre in centres]
    parts = [np.flatnonzero(part) for part in (~np.any(inclusions, axis=0), *inclusions)]
    return _baking_problem('cookie3d', mesh, parts, '0.5 + 1.5 * (t > 0.25) + 3 * (t > 0.75)', time_grid, solver)


def _check_mesh_size(mesh_size: object, refinements: int) -> None:
    if not isinstance(mesh_size, Real) or mesh_size < 0.001 or not mesh_size <= 0.1:
        raise ValueError(f'mesh_size must be a number from 0.001 to 0.1, not {mesh_size!r}.')
    nodes = len(shipped_mesh().points.T) * (SHIPPED_MESH_SIZE / float(mesh_size)) ** 2 * 4**refinements
    if nodes > MAX_NODES:
        raise ValueError(
            f'mesh_size={mesh_size} with refinements={refinements} gives about {nodes:.0f} nodes; '
            f'the limit is {MAX_NODES}.'
        )


def _baking_problem(
    name: str, mesh: 'Mesh', parts: list[np.ndarray], background: str, time_grid: TimeGrid, solver: Solver | None
) -> Problem:
    """`parts` holds the cells of the background, whose conductivity is `background`, and of the four inclusions."""
    elements = LinearElements(mesh, dirichlet=lambda x: np.isclose(x[0], 1))
    space = ScaledParameterSpace({'mu': 2}, {'mu': (0.1, 100)}, logarithmic=['mu'])
    system = LTVModel.from_matrices(
        A=[
            (background, -elements.stiffness(parts[0])),
            ('mu[0]', -elements.stiffness(np.concatenate([parts[1], parts[3]]))),
            ('mu[1]', -elements.stiffness(np.concatenate([parts[2], parts[4]]))),
        ],
        B=elements.face_load(axis=0, position=0)[:, None],
        C=np.array([elements.mean(part) for part in parts[1:]]),
        E=elements.mass(),
        time_grid=time_grid,
        parameters=dict(space.parameters),
        solver=solver,
        visualizer=MeshVisualizer(elements, time_grid),
        name=name,
    )
    return Problem(OptimalControlModel(system, control_weight=0.02, target_output=0.25), space)


class CookieMesh(NamedTuple):
    """Points (2, N), triangles (3, T), and for each triangle its disc, 1 to 4, or 0 for the background."""

    points: np.ndarray
    triangles: np.ndarray
    labels: np.ndarray


def shipped_mesh() -> CookieMesh:
    """Read the mesh that comes with the package."""
    with files(__package__).joinpath('cookie_mesh.npz').open('rb') as file, np.load(file) as arrays:
        return CookieMesh(*(arrays[name] for name in CookieMesh._fields))


def generate_mesh(mesh_size: float) -> CookieMesh:
    """Mesh the domain with edges of about `mesh_size`, which follow the circles."""
    pygmsh, gmsh = (import_extra(name, 'mesh', 'Meshing with mesh_size') for name in ('pygmsh', 'gmsh'))
    # As a context, pygmsh's geometry lets gmsh take over Ctrl-C for good, which also fails outside the main thread.
    gmsh.initialize(interruptible=False)
    try:
        geometry = pygmsh.geo.Geometry()
        discs = [geometry.add_circle((*centre, 0), RADIUS, mesh_size=mesh_size, num_sections=4) for centre in CENTRES]
        geometry.add_rectangle(0, 1, 0, 1, 0, mesh_size=mesh_size, holes=[disc.curve_loop for disc in discs])
        mesh = geometry.generate_mesh(dim=2)
    finally:
        gmsh.finalize()

    # The centres of the circles are points of the geometry, but of no triangle.
    used, triangles = np.unique(mesh.get_cells_type('triangle').T, return_inverse=True)
    points = mesh.points[used, :2].T
    labels = np.zeros(triangles.shape[1], dtype=np.uint8)
    for label, centre in enumerate(CENTRES, start=1):
        in_disc = np.linalg.norm(points.T - centre, axis=1) < RADIUS * (1 + 1e-8)
        labels[in_disc[triangles].all(axis=0)] = label
    return CookieMesh(points, triangles.astype(np.int32), labels)
