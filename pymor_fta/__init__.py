"""Certified reduced models for parametric linear-quadratic optimal control, built on pyMOR."""

from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.cost import Tracking
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.problem import Problem, ScaledParameterSpace
from pymor_fta.models.solution import ControlSolution, ErrorBounds
from pymor_fta.models.time_grid import TimeGrid
