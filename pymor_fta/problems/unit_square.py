"""Heat, a membrane and a plate on the unit square, each with a cost on its whole final state."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.parameter_space import Problem, ScaledParameterSpace
from pymor_fta.models.posing.arguments import check_count
from pymor_fta.problems.elements import Field, LinearElements, bump, on_box_boundary, uniform_grid, unit_box
from pymor_fta.problems.visualizer import MeshVisualizer

if TYPE_CHECKING:
    from skfem import Mesh

_POISSON_RATIO = 0.3
_ACTUATORS = (0.8, 0.15), (0.7, 0.85)
_ACTUATOR_WIDTH = 0.2


def heat(cells: int = 40, *, steps: int = 50) -> Problem:
    """Steer the temperature of the unit square towards a target at time one, in the L² norm, with three heaters.

    The boundary is held at zero. The conductivity is 0.1 + 0.05 sin(2πt) in the left half, and the parameter
    `conductivity` in [0.02, 0.2], on a logarithmic scale, in the right half. The initial state is a central hot spot
    whose height is the parameter `initial` in [0, 2]. The target is sin(πx) sin(πy) + `target` sin(2πx) sin(πy),
    with `target` in [−0.5, 0.5]. The output is the state, so p = n.

    Parameters
    ----------
    cells
        The number of intervals along each side: even, from 4 to 1400.
        There are `(cells - 1)**2` unknowns, 1521 by default.
    steps
        The number K of exact steps, at most 100000.

    Examples
    --------
    >>> solution = heat(cells=10).fom.optimize({'conductivity': 0.1, 'initial': 1, 'target': 0.5})
    >>> solution.control.shape, solution.final_output.shape
    ((3, 50), (81,))
    """
    cells = check_count('cells', cells, 4, 1400)
    if cells % 2:
        raise ValueError(f'cells must be even, so that the mesh follows the two halves, not {cells}.')
    time_grid = uniform_grid(1.0, steps)

    mesh = unit_box(2, cells)
    elements = LinearElements(mesh, dirichlet=on_box_boundary)
    mass = elements.mass()
    is_left = mesh.p[0, mesh.t].mean(axis=0) < 0.5
    heaters = [elements.interpolate(bump(centre, 0.2)) for centre in ((0.25, 0.35), (0.45, 0.7), (0.7, 0.4))]

    def mode(frequency: int) -> np.ndarray:
        return elements.interpolate(lambda x: np.sin(frequency * np.pi * x[0]) * np.sin(np.pi * x[1]))

    ranges = {'conductivity': (0.02, 0.2), 'initial': (0.0, 2.0), 'target': (-0.5, 0.5)}
    space = ScaledParameterSpace(dict.fromkeys(ranges, 1), ranges, logarithmic=['conductivity'])
    system = LTVModel.from_matrices(
        A=[
            ('0.1 + 0.05 * sin(2 * pi * t)', -elements.stiffness(np.flatnonzero(is_left))),
            ('conductivity', -elements.stiffness(np.flatnonzero(~is_left))),
        ],
        B=mass @ np.column_stack(heaters),
        C=sp.eye_array(mass.shape[0], format='csr'),
        E=mass,
        time_grid=time_grid,
        parameters=dict(space.parameters),
        initial_data=[('initial', elements.interpolate(bump((0.5, 0.5), 0.2)))],
        visualizer=MeshVisualizer(elements, time_grid),
        name='heat',
    )
    target = [(1, mode(1)), ('target', mode(2))]
    return Problem(OptimalControlModel(system, control_weight=1e-3, target_state=target, terminal_weight=mass), space)


def wave(cells: int = 20, *, steps: int = 50) -> Problem:
    """Bring a plucked square membrane towards a target shape at rest at time two, with two actuators.

    The displacement q solves q'' + d q' − Δq = b₁u₁ + b₂u₂ and vanishes on the boundary, where
    d = `damping` (1 + cos(πx) / 2) with `damping` in [0.1, 2], on a logarithmic scale. The target displacement is
    `target` sin(πx) sin(πy), with `target` in [0, 1].

    The state is (q, q'). With the stiffness matrix S, the lumped mass matrix M and the damping matrix D, the system
    has E = diag(S, M) and A = [[0, S], [−S, −D]], so that xᵀEx / 2 is the energy. The output is the state, and the
    terminal weight is E. `visualize` draws the displacement.

    Parameters
    ----------
    cells
        The number of intervals along each side, from 4 to 1000.
        There are `2 * (cells - 1)**2` unknowns, 722 by default.
    steps
        The number K of Crank–Nicolson steps, at most 100000.

    Examples
    --------
    >>> solution = wave(cells=8).fom.optimize({'damping': 0.5, 'target': 1})
    >>> solution.control.shape, solution.final_output.shape
    ((2, 50), (98,))
    """
    cells = check_count('cells', cells, 4, 1000)
    time_grid = uniform_grid(2.0, steps, theta=0.5)

    elements = LinearElements(unit_box(2, cells), dirichlet=on_box_boundary)
    # With a lumped mass the discrete modes are sines, so smooth data excite no modes on the scale of the mesh.
    mass, stiffness = elements.lumped_mass(), elements.stiffness()
    size = len(elements.free)
    damping = mass * elements.interpolate(lambda x: 1 + np.cos(np.pi * x[0]) / 2)
    energy = sp.block_diag([stiffness, mass], format='csr')
    forces = mass @ np.column_stack([elements.interpolate(bump(centre, 0.3)) for centre in ((0.3, 0.35), (0.7, 0.6))])

    def at_rest(displacement: np.ndarray) -> np.ndarray:
        return np.concatenate([displacement, np.zeros_like(displacement)])

    ranges = {'damping': (0.1, 2.0), 'target': (0.0, 1.0)}
    space = ScaledParameterSpace(dict.fromkeys(ranges, 1), ranges, logarithmic=['damping'])
    system = LTVModel.from_second_order(
        M=mass,
        D=[('damping', damping)],
        K=stiffness,
        B=forces,
        Cp=sp.eye_array(2 * size, size),
        Cv=sp.eye_array(2 * size, size, k=-size),
        time_grid=time_grid,
        parameters=dict(space.parameters),
        initial_data=elements.interpolate(bump((0.4, 0.4), 0.3)),
        visualizer=MeshVisualizer(elements, time_grid, size=2 * size),
        name='wave',
    )
    target = [('target', at_rest(elements.interpolate(lambda x: np.sin(np.pi * x).prod(axis=0))))]
    return Problem(OptimalControlModel(system, control_weight=1e-2, target_state=target, terminal_weight=energy), space)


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
