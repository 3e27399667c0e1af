"""A heat equation with a cost on the whole final state."""

import numpy as np
import scipy.sparse as sp

from pymor_fta.models.arguments import check_count
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.problem import Problem, ScaledParameterSpace
from pymor_fta.problems.elements import LinearElements, bump, on_box_boundary, unit_box
from pymor_fta.problems.sizes import uniform_grid
from pymor_fta.problems.visualizer import MeshVisualizer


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
        The number K of implicit Euler steps, at most 100000.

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
