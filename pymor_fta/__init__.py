"""Certified reduced models for parametric linear-quadratic optimal control, built on pyMOR."""

import pymor  # noqa: F401  # Under MPI, the other ranks enter pyMOR's event loop here.

from pymor_fta import plot, problems
from pymor_fta.algorithms.adaptive import AdaptiveControlModel
from pymor_fta.algorithms.analysis import error_analysis
from pymor_fta.algorithms.reduction import reduce
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.time_error import estimate_time_error
from pymor_fta.algorithms.two_stage.strategies import (
    combined_greedy,
    double_greedy,
    fta_greedy,
    greedy_then_system,
    system_then_greedy,
)
from pymor_fta.certificates.gap import ErrorBounds
from pymor_fta.export.c_files import export_c
from pymor_fta.export.fmu import export_fmu
from pymor_fta.feedback.controller import Controller
from pymor_fta.feedback.loop import closed_loop
from pymor_fta.feedback.observer import Observer
from pymor_fta.feedback.regulator import Move, Regulator
from pymor_fta.io.problem_file.loading import load_problem
from pymor_fta.io.rom.rom_file import load_rom, save_rom
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.parameter_space import Problem, ScaledParameterSpace
from pymor_fta.models.posing.cost_arguments import Tracking
from pymor_fta.models.posing.limits import OutputLimits
from pymor_fta.models.solution import ControlSolution
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.operators.solvers import PardisoSolver
from pymor_fta.reductors.fta import FTAReductor
from pymor_fta.reductors.galerkin import GalerkinReductor
from pymor_fta.reductors.ltv import LTVReductor
from pymor_fta.reductors.two_stage import TwoStageReductor
from pymor_fta.types import InfeasibleError

__version__ = '0.3.0'

__all__ = [
    'AdaptiveControlModel',
    'ControlSolution',
    'Controller',
    'ErrorBounds',
    'FTAReductor',
    'GalerkinReductor',
    'InfeasibleError',
    'LTVModel',
    'LTVReductor',
    'Move',
    'Observer',
    'OptimalControlModel',
    'OutputLimits',
    'PardisoSolver',
    'Problem',
    'Reduction',
    'Regulator',
    'ScaledParameterSpace',
    'TimeGrid',
    'Tracking',
    'TwoStageReductor',
    'closed_loop',
    'combined_greedy',
    'double_greedy',
    'error_analysis',
    'estimate_time_error',
    'export_c',
    'export_fmu',
    'fta_greedy',
    'greedy_then_system',
    'load_problem',
    'load_rom',
    'plot',
    'problems',
    'reduce',
    'save_rom',
    'system_then_greedy',
]
