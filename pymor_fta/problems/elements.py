"""Linear finite elements from scikit-fem, without the unknowns on the Dirichlet boundary, and their steps in time."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pymor_fta.models.posing.arguments import check_count
from pymor_fta.models.time_grid import Theta, TimeGrid

if TYPE_CHECKING:
    from skfem import Basis, Mesh

Field = Callable[[np.ndarray], np.ndarray]
"""Maps points (d, ...) to values (...)."""

# scikit-fem holds about a kilobyte for each cell that it assembles at once.
_CELLS_AT_ONCE = 100_000

MAX_NODES = 2_000_000
_MAX_STEPS = 100_000


class LinearElements:
    """P1 elements on a scikit-fem mesh of triangles or tetrahedra that vanish at the nodes where `dirichlet` holds.

    Matrices are (n, n) and exactly symmetric, and vectors (n,), where n counts the other nodes.
    `cells` selects a part of the mesh by the indices of its cells.
    """

    def __init__(self, mesh: 'Mesh', dirichlet: Field):
        self.mesh = mesh
        self.free = np.flatnonzero(~dirichlet(mesh.p))

    def mass(self) -> sp.csr_array:
        """The matrix of ∫ u v."""
        return self._matrix(lambda u, v, _: u * v, np.arange(self.mesh.nelements))

    def lumped_mass(self) -> sp.csr_array:
        """The diagonal matrix of ∫ u v by quadrature in the nodes."""
        return sp.diags_array(_hat_integrals(self.mesh.p, self.mesh.t)[self.free], format='csr')

    def stiffness(self, cells: np.ndarray | None = None) -> sp.csr_array:
        """The matrix of ∫ ∇u · ∇v."""
        from skfem.helpers import dot

        cells = np.arange(self.mesh.nelements) if cells is None else cells
        return self._matrix(lambda u, v, _: dot(u.grad, v.grad), cells)

    def mean(self, cells: np.ndarray) -> np.ndarray:
        """The functional that averages over `cells`."""
        integrals = _hat_integrals(self.mesh.p, self.mesh.t[:, cells])
        return integrals[self.free] / integrals.sum()

    def face_load(self, axis: int, position: float) -> np.ndarray:
        """The functional that integrates over the flat part of the boundary where coordinate `axis` is `position`."""
        return _hat_integrals(np.delete(self.mesh.p, axis, axis=0), self.facets_in_plane(axis, position))[self.free]

    def interpolate(self, field: Field) -> np.ndarray:
        """The values of `field` at the unknowns."""
        return field(self.mesh.p[:, self.free])

    def facets_in_plane(self, axis: int, position: float) -> np.ndarray:
        """The nodes (d, F) of the facets where coordinate `axis` is `position`."""
        # Much cheaper than `mesh.facets`, which sorts all facets of the mesh.
        in_plane = np.isclose(self.mesh.p[axis], position)
        dim = self.mesh.dim()
        cells = self.mesh.t.T[in_plane[self.mesh.t].sum(axis=0) == dim]
        return np.unique(np.sort(cells[in_plane[cells]].reshape(-1, dim), axis=1), axis=0).T

    def _matrix(self, form: Callable[..., np.ndarray], cells: np.ndarray) -> sp.csr_array:
        from skfem import BilinearForm

        matrix = sp.csr_array((self.mesh.nvertices,) * 2)
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            nodes, basis = _basis(self.mesh.p, self.mesh.t[:, cells[start : start + _CELLS_AT_ONCE]])
            part = BilinearForm(form).assemble(basis).tocoo()
            matrix += sp.csr_array((part.data, (nodes[part.row], nodes[part.col])), shape=matrix.shape)
        matrix = matrix[self.free][:, self.free]
        return (matrix + matrix.T) / 2


def unit_box(dim: int, cells: int) -> 'Mesh':
    """A scikit-fem mesh of the unit square or cube, with `cells` intervals along each side."""
    from skfem import MeshTet, MeshTri

    return {2: MeshTri, 3: MeshTet}[dim].init_tensor(*[np.linspace(0, 1, cells + 1)] * dim)


def on_box_boundary(points: np.ndarray) -> np.ndarray:
    """Whether each of the points (d, N) lies on the boundary of the unit square or cube."""
    return np.isclose(np.abs(points - 0.5), 0.5).any(axis=0)


def bump(centre: tuple[float, float], width: float) -> Field:
    """A Gaussian of height about one that vanishes smoothly on the boundary of the unit square."""

    def profile(x: np.ndarray, middle: float) -> np.ndarray:
        # Odd reflections in both ends keep the sine series decaying as fast as the Gaussian's spectrum.
        images = [(sign, shift + sign * middle) for shift in (-2, 0, 2) for sign in (1, -1)]
        return np.sum([sign * np.exp(-(((x - image) / width) ** 2)) for sign, image in images], axis=0)

    return lambda x: profile(x[0], centre[0]) * profile(x[1], centre[1])


def _basis(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, 'Basis']:
    """The nodes of some simplices, and the P1 basis on a mesh of these alone."""
    from skfem import Basis, MeshLine, MeshTet, MeshTri

    nodes, local_cells = np.unique(cells, return_inverse=True)
    mesh_type = {1: MeshLine, 2: MeshTri, 3: MeshTet}[len(points)]
    mesh = mesh_type(np.ascontiguousarray(points[:, nodes]), np.ascontiguousarray(local_cells))
    return nodes, Basis(mesh, mesh.elem(), intorder=2)


def _hat_integrals(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The integral of each node's basis function over some simplices."""
    from skfem import LinearForm

    nodes, basis = _basis(points, cells)
    integrals = np.zeros(points.shape[1])
    integrals[nodes] = LinearForm(lambda v, _: v).assemble(basis)
    return integrals


def uniform_grid(final: float, steps: int, theta: Theta = None) -> TimeGrid:
    """The time grid for a user's `steps`."""
    return TimeGrid.uniform(final, check_count('steps', steps, 1, _MAX_STEPS), theta)
