"""The triangulation of the unit square with four discs, shipped or generated with pygmsh.

The shipped mesh is `np.savez_compressed('cookie_mesh.npz', **generate_mesh(SHIPPED_MESH_SIZE)._asdict())`.
"""

from importlib.resources import files
from typing import NamedTuple

import numpy as np

from pymor_fta.extras import import_extra

CENTRES = ((0.3, 0.3), (0.7, 0.3), (0.7, 0.7), (0.3, 0.7))
RADIUS = 0.1
SHIPPED_MESH_SIZE = 0.014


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
