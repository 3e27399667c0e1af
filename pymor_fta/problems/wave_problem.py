"""A damped wave equation with a cost in the energy norm."""

import numpy as np
import scipy.sparse as sp

from pymor_fta.models.arguments import check_count
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.problem import Problem, ScaledParameterSpace
from pymor_fta.problems.elements import LinearElements, bump, on_box_boundary, unit_box
from pymor_fta.problems.sizes import uniform_grid
from pymor_fta.problems.visualizer import MeshVisualizer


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
