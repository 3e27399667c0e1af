"""A vibrating cantilever plate, with a cost on its final energy."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pymor_fta.models.arguments import check_count
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.problem import Problem, ScaledParameterSpace
from pymor_fta.problems.elements import Field, LinearElements, unit_box
from pymor_fta.problems.sizes import uniform_grid
from pymor_fta.problems.visualizer import MeshVisualizer

if TYPE_CHECKING:
    from skfem import Mesh

_POISSON_RATIO = 0.3
_ACTUATORS = (0.8, 0.15), (0.7, 0.85)
_ACTUATOR_WIDTH = 0.2


def plate(cells: int = 12, *, steps: int = 50) -> Problem:
    """Bring a vibrating square plate to rest at time two, with two actuators near its free corners.

    The deflection q of this Kirchhoff plate solves M q'' + D q' + K q = B u, with Morley elements. The left side is
    clamped, and the others are free. The bending stiffness is `stiffness` in [0.5, 2], and D is `damping` times the
    stiffness matrix for the value one, with `damping` in [0.005, 0.05]. Both are on a logarithmic scale. The plate
    starts at rest, bent and twisted.

    The state is (q, q'), and so is the output. The terminal weight is E = diag(K, M), so the terminal cost is the
    energy that is left. `visualize` draws the deflection.

    Parameters
    ----------
    cells
        The number of intervals along each side, from 2 to 100.
        There are `4 * cells * (2 * cells + 1)` unknowns, 1200 by default.
    steps
        The number K of Crank–Nicolson steps, at most 100000.

    Examples
    --------
    >>> solution = plate(cells=4).fom.optimize({'damping': 0.01, 'stiffness': 1})
    >>> solution.control.shape, solution.final_output.shape
    ((2, 50), (144,))
    """
    cells = check_count('cells', cells, 2, 100)
    time_grid = uniform_grid(2.0, steps, theta=0.5)

    mesh = unit_box(2, cells)
    mass, bending, forces, pressure = _assemble(mesh)
    size, deflection = len(pressure), spsolve(bending, pressure)

    ranges = {'damping': (5e-3, 5e-2), 'stiffness': (0.5, 2.0)}
    space = ScaledParameterSpace(dict.fromkeys(ranges, 1), ranges, logarithmic=list(ranges))
    system = LTVModel.from_second_order(
        M=mass,
        D=[('damping', bending)],
        K=[('stiffness', bending)],
        B=forces,
        Cp=sp.eye_array(2 * size, size),
        Cv=sp.eye_array(2 * size, size, k=-size),
        time_grid=time_grid,
        parameters=dict(space.parameters),
        initial_data=deflection,
        # The unknowns of the Morley element begin with the values at the nodes.
        visualizer=MeshVisualizer(LinearElements(mesh, dirichlet=_is_clamped), time_grid, size=2 * size),
        name='plate',
    )
    nothing = sp.csr_array(mass.shape)
    energy = [('stiffness', sp.block_diag([bending, nothing])), (1, sp.block_diag([nothing, mass]))]
    return Problem(OptimalControlModel(system, control_weight=1e-2, target_state=0, terminal_weight=energy), space)


def _is_clamped(points: np.ndarray) -> np.ndarray:
    return points[0] == 0


def _assemble(mesh: 'Mesh') -> tuple[sp.csr_array, sp.csr_array, np.ndarray, np.ndarray]:
    """M, K, B and the load that bends the plate at the start, without the clamped unknowns."""
    from skfem import Basis, BilinearForm, ElementTriMorley, LinearForm
    from skfem.helpers import dd, ddot, trace

    basis = Basis(mesh, ElementTriMorley())
    free = basis.complement_dofs(basis.get_dofs(_is_clamped))

    def matrix(form: BilinearForm) -> sp.csr_array:
        assembled = sp.csr_array(form.assemble(basis))[free][:, free]
        return (assembled + assembled.T) / 2

    def load(density: Field) -> np.ndarray:
        return LinearForm(lambda v, w: density(w.x) * v).assemble(basis)[free]

    def actuator(x: float, y: float) -> np.ndarray:
        force = load(lambda points: np.exp(-((points[0] - x) ** 2 + (points[1] - y) ** 2) / _ACTUATOR_WIDTH**2))
        return force / (np.pi * _ACTUATOR_WIDTH**2)

    bending = BilinearForm(
        lambda u, v, _: (1 - _POISSON_RATIO) * ddot(dd(u), dd(v)) + _POISSON_RATIO * trace(dd(u)) * trace(dd(v))
    )
    forces = np.column_stack([actuator(*centre) for centre in _ACTUATORS])
    pressure = load(lambda points: points[0] * (10 + 100 * (points[1] - 0.5)))
    return matrix(BilinearForm(lambda u, v, _: u * v)), matrix(bending), forces, pressure
