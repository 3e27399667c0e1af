"""The rod of the manual's page on limits, on a coarser mesh and in fewer steps."""

import numpy as np
import scipy.sparse as sp

import pymor_fta as fta

SIZE, STEPS = 40, 20
MU, TRAINING = {'k': 0.8}, [{'k': k} for k in (0.5, 2)]
HOT_SPOT, SENSOR = np.eye(1, SIZE), np.eye(1, SIZE, SIZE // 4)
LIMIT = fta.OutputLimits(upper=1.5, operator=HOT_SPOT)


def model(theta=1.0, E=1 / SIZE, **options):
    """A heater at the left end, and a sensor that tracks one."""
    difference = sp.eye_array(SIZE, k=1) - sp.eye_array(SIZE)
    A, grid = [('-k', SIZE * difference.T @ difference)], fta.TimeGrid.uniform(0.5, STEPS, theta)
    system = fta.LTVModel(A, np.eye(SIZE, 1), SENSOR, E, time_grid=grid, parameters={'k': 1}, **options)
    return fta.OptimalControlModel(system, control_weight=1e-4, tracking=fta.Tracking(1))


def hot_spot(fom, control, mu=MU):
    """At the ends of the steps."""
    return fom.system.solve(mu, input=control).to_numpy()[0, 1:]
