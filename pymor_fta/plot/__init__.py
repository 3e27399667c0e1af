"""Plots of controls, outputs and error bounds.

Each function draws on the Matplotlib axes `ax`, or on a new pyplot figure, and returns the axes. `closed_loop` draws
several, and takes a figure.
"""

from pymor_fta.plot.bound_plots import bound_map, convergence, errors
from pymor_fta.plot.signal_plots import closed_loop, control, outputs

__all__ = ['bound_map', 'closed_loop', 'control', 'convergence', 'errors', 'outputs']
