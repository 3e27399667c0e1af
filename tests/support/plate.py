"""A square plate of bilinear elements, with two heaters, two sensors, and a hot spot above the first heater."""

import numpy as np
import scipy.sparse as sp

import pymor_fta as fta

MU, RANGE = {'k': 0.13}, (0.05, 0.2)
HOT_SPOT_LIMIT = 2.0


def _spots(mass, side, centres, width):
    """The mean values around the `centres`, as rows."""
    x, y = (grid.ravel() for grid in np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    rows = np.array([mass @ np.exp(-((x - a) ** 2 + (y - b) ** 2) / width**2) for a, b in centres])
    return rows / rows.sum(axis=1, keepdims=True)


def plate(side=31, steps=80, conductivity='k', limit=None, penalty=None, **cost):
    """The sensors track one. With a `limit`, the hot spot has to stay below it."""
    h, ends = 1 / (side - 1), np.isin(range(side), (0, side - 1))
    line_mass = sp.diags_array([h / 6, (2 - ends) * h / 3, h / 6], offsets=[-1, 0, 1], shape=(side, side))
    line = sp.diags_array([-1 / h, (2 - ends) / h, -1 / h], offsets=[-1, 0, 1], shape=(side, side))
    mass, rim = sp.kron(line_mass, line_mass, 'csr'), sp.diags_array(1.0 * ends)
    stiffness, cooling = (sp.kron(part, line_mass, 'csr') + sp.kron(line_mass, part, 'csr') for part in (line, rim))
    system = fta.LTVModel(
        A=[(conductivity, -stiffness), (1, -0.2 * cooling)],
        B=_spots(mass, side, [(0.25, 0.3), (0.75, 0.7)], 0.1).T,
        C=_spots(mass, side, [(0.4, 0.45), (0.6, 0.8)], 0.07),
        E=mass,
        time_grid=fta.TimeGrid.uniform(0.05 * steps, steps, theta=1),
        parameters={'k': 1},
    )
    if limit is not None:
        cost['output_limits'] = fta.OutputLimits(None, limit, _spots(mass, side, [(0.25, 0.3)], 0.05), penalty)
    defaults = {'control_weight': 0.01, 'tracking': fta.Tracking(1.0), 'control_bounds': (0, 3)}
    return fta.OptimalControlModel(system, **defaults | cost)
