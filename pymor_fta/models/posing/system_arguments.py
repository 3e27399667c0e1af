"""From the arguments of an `LTVModel` to the system that the sweeps run on, and the initial state of a reduced one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from pymor.bindings.scipy import ScipyLUSolveSolver, ScipySpSolveSolver
from pymor.models.interface import Model
from pymor.operators.constructions import IdentityOperator, LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.certificates.reduced.sweep_factors import column_range
from pymor_fta.linalg.actions import matrix_operator
from pymor_fta.linalg.matrices import dense, has_entries, is_nearly_symmetric
from pymor_fta.linalg.spectra import is_inner_product
from pymor_fta.linalg.vectors import is_native, to_array, to_vectors
from pymor_fta.models.posing import arguments
from pymor_fta.models.time_grid import TimeGrid
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.boundary_rows import check_cleared_alike, decoupled_rows, find_dirichlet_rows
from pymor_fta.operators.dirichlet import DirichletRows, clear_rows, with_diagonal_rows
from pymor_fta.operators.splitting import constrained_rows, dimension_of, to_affine, to_operator
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.krylov_steps import MAX_REGULAR_STATES
from pymor_fta.stepping.schemes import form_obstacle, has_definite_mass, has_energy
from pymor_fta.stepping.steps import window_grid
from pymor_fta.stepping.system import System, solve_initial_mass
from pymor_fta.stepping.trial_vectors import looks_positive, looks_symmetric, trial_vectors
from pymor_fta.types import Array, Block

# If the energy of a large system may grow by more than the exponential of this, exact steps would prove nothing.
_MAX_DEFAULT_GROWTH = 20.0
# A basis has to hold the response to each.
_MAX_DISTURBANCES = 64


def split_system(model: Model) -> System:
    """The affine sums behind the checked arguments of an `LTVModel`. Its product is still E."""
    space, hook, size = model.solution_space, model.to_matrix, dimension_of(model.solution_space)
    E, A = (to_affine(getattr(model, name), name, hook, size, size) for name in 'EA')
    B, forcing = to_affine(model.B, 'B', hook, size), _forcing_and_disturbances(model, size)
    if isinstance(model.initial_data, ProjectedState):
        initial, initial_mass = model.initial_data.loads, model.initial_data.mass
    else:
        initial, initial_mass = to_affine(model.initial_data, 'initial_data', hook, size), None
    C = to_affine(model.C, 'C', hook, columns=size)
    constrained = constrained_rows(space)
    if len(constrained) and all(map(has_entries, E.terms + A.terms)):
        E, B, forcing = (clear_rows(affine, constrained) for affine in (E, B, forcing))
        A = clear_rows(A, constrained, diagonal=-1)
    if model.dirichlet_rows == 'auto':
        check_cleared_alike(E, A)
        fixed = find_dirichlet_rows(E, A, B, C)
    else:
        fixed = _checked_rows(model.dirichlet_rows, E, A, B)
        E = with_diagonal_rows(E, fixed)
    rows = DirichletRows(size, fixed)
    budget = None if model.memory_budget is None else arguments.check_tolerance('memory_budget', model.memory_budget)
    parts = (E, A, B, C, forcing, initial, E, model.time_grid, rows, _own_solver(model, size), budget, initial_mass)
    Q = None if model.symmetrizer is None else to_affine(model.symmetrizer, 'symmetrizer', hook, size, size)
    return System(*parts, assume_semidefinite=model.assume_semidefinite, symmetrizer=Q)


def _forcing_and_disturbances(model: Model, size: int) -> Affine:
    """The columns (f, F)."""
    if model.disturbances is None:
        return to_affine(model.forcing, 'forcing', model.to_matrix, size)
    if not 0 < (count := model.disturbances.source.dim) <= _MAX_DISTURBANCES:
        raise ValueError(f'disturbances must have 1 to {_MAX_DISTURBANCES} columns, but has {count}.')
    units, summands = np.eye(1 + count), []
    for name, place in (('forcing', units[:1]), ('disturbances', units[1:])):
        operator = getattr(model, name)
        if (part := to_affine(operator, name, model.to_matrix, size)).separable:
            summands += (part @ Affine.fixed('place', place)).summands
        else:
            summands += to_affine(
                operator @ matrix_operator(place, operator.source), name, model.to_matrix, size
            ).summands
    return Affine('forcing or disturbances', (size, len(units)), *zip(*summands, strict=True))


def forcing_arguments(forcing: Affine) -> dict[str, Any]:
    """The `forcing` and the `disturbances` of a reduced system, from their joined columns."""
    if (count := forcing.shape[1]) == 1:
        return {'forcing': to_operator(forcing)}
    ranges = {'forcing': (0, 1), 'disturbances': (1, count)}
    return {name: to_operator(column_range(forcing, *columns)) for name, columns in ranges.items()}


def _checked_rows(named: Sequence[int], E: Affine, A: Affine, B: Affine) -> Array:
    rows = np.unique(np.array(named))
    if rows.dtype == bool:
        raise ValueError('dirichlet_rows must list rows, counted from 0, and be no mask. np.flatnonzero gives them.')
    if len(rows):
        cleared = np.flatnonzero(decoupled_rows(Affine('E', E.shape), A, B)[0])
        if not (all(map(has_entries, E.terms)) and np.isin(rows, cleared).all()):
            raise ValueError("dirichlet_rows must be 'auto', or rows with only a diagonal entry in A and no input.")
    return rows.astype(int)


def _own_solver(model: Model, size: int) -> Solver | None:
    if model.solver is not None or not (is_native(size) or isinstance(model.solution_space, NumpyVectorSpace)):
        return model.solver
    parts = model.A.operators if isinstance(model.A, LincombOperator) else ()
    # Other operators carry solvers that suit only their own structure.
    general = (op for op in (model.A, *parts, model.E) if isinstance(op, LincombOperator | NumpyMatrixOperator))
    defaults = (type(None), ScipyLUSolveSolver, ScipySpSolveSolver)
    return next((op.solver for op in general if type(op.solver) not in defaults), None)


def settled_grid(grid: TimeGrid, system: System, parameters: Mapping[str, int]) -> TimeGrid:
    """The `grid` with the steps that the `system` takes. Raises if it cannot take the exact ones that were chosen."""
    if grid.theta is not None and (system.projected or grid.chosen) and not grid.exact:
        return grid
    exact = grid if grid.exact else grid.settled('exact')
    obstacle = exact_obstacle(system.restarted(exact), parameters, grid.chosen)
    if obstacle and grid.chosen:
        raise ValueError(f'The system cannot take exact steps: {obstacle}. Give the time_grid theta=1 or theta=0.5.')
    return grid.settled(1.0) if obstacle else exact


def exact_obstacle(system: System, parameters: Mapping[str, int], chosen: bool) -> str:
    """Why the `system` cannot take exact steps, if it cannot. E is judged with all `parameters` near one."""
    if obstacle := form_obstacle(system):
        return obstacle
    if system.projected or (mu := typical_parameter(system, parameters)) is None:
        return 'E is singular' * system.algebraic
    if system.rows.free_size <= MAX_REGULAR_STATES:
        implicit = window_grid(system.grid, 0, 1)._replace(exact=False)
        return 'E is singular' * Dynamics(system.restarted(implicit), mu).algebraic
    if not has_definite_mass(system, mu):
        return f'it has more than {MAX_REGULAR_STATES} states, and E is not symmetric positive definite'
    if not (chosen or has_energy(system, mu, _MAX_DEFAULT_GROWTH)):
        return f'it has more than {MAX_REGULAR_STATES} states, and is far from dissipative in the norm of E'
    return ''


def typical_parameter(system: System, parameters: Mapping[str, int]) -> Mu | None:
    """All components at one, or nearby where the coefficients of E and A are not finite there."""
    for value in (1.0, 0.5, 2.0):
        mu = Mu({name: np.full(size, value) for name, size in parameters.items()})
        with suppress(ValueError):
            system.E.table(mu), system.A.table(mu, system.grid.held_at)
            return mu
    return None


def with_product(model: Model, system: System, given: Operator | None) -> tuple[Operator, System]:
    """The product of the state norm, which is the `given` one or the default, and the `system` with it."""
    ones = Mu({name: np.ones(size) for name, size in model.parameters.items()})
    trials = cache(partial(trial_vectors, system, ones))
    if is_native(system.rows.size):
        trials()  # The envelopes need their noise from the start.
    product, product_mu = _mass_product(model, system, ones, trials) if given is None else (given, None)
    if product.parametric:
        raise ValueError('product must not depend on the parameters or on time.')
    affine = to_affine(product, 'product', model.to_matrix, *system.A.shape)
    if given is not None and not system.projected:
        matrix = system.rows.interior(affine.at(Mu()).first)
        if not (is_inner_product(matrix) if has_entries(matrix) else looks_positive(matrix, trials())):
            raise ValueError('product must be symmetric and positive definite.')
    return product, replace(system, product=affine, product_mu=product_mu)


def _mass_product(model: Model, system: System, ones: Mu, trials: Callable[[], Block]) -> tuple[Operator, Mu | None]:
    """E at the parameter `ones` if that is a product, or else the identity. With E it returns that parameter."""
    try:
        mass = system.rows.interior(system.E.at(ones).first)
    except ValueError:
        return IdentityOperator(model.solution_space), None
    if has_entries(mass):
        suits = is_nearly_symmetric(mass, 1e-12) and (mass.diagonal() > 0).all()
    else:
        suits = looks_symmetric(mass, trials()) and looks_positive(mass, trials())
    if not suits:
        return IdentityOperator(model.solution_space), None
    if not model.E.parametric:
        return model.E, ones
    if isinstance(model.E, LincombOperator) and not any(part.parametric for part in model.E.operators):
        return LincombOperator(model.E.operators, model.E.evaluate_coefficients(ones)), ones
    return model.E.assemble(ones), ones


class ProjectedState(Operator):
    """The vector x that solves `mass` x = `loads`. A projection in a parametric E is no sum of fixed terms."""

    linear = True

    def __init__(self, loads: Affine, mass: Affine) -> None:
        self.loads, self.mass = loads, mass
        right, left = to_operator(loads), to_operator(mass)
        self.source, self.range, self.parameters = right.source, right.range, right.parameters | left.parameters

    def apply(self, U: VectorArray, mu: Mu | None = None) -> VectorArray:
        return to_vectors(self.range, self._column(mu) @ to_array(U))

    def apply_adjoint(self, V: VectorArray, mu: Mu | None = None) -> VectorArray:
        return to_vectors(self.source, self._column(mu).T @ to_array(V))

    def _column(self, mu: Mu | None) -> Array:
        mu = Mu() if mu is None else mu
        assert self.parameters.assert_compatible(mu)
        return solve_initial_mass(self.mass, mu, dense(self.loads.at(mu).first))


def initial_operator(data: Affine, mass: Affine | None) -> Operator:
    """The `initial_data` of a reduced system. Without a `mass`, the `data` are the state itself."""
    return to_operator(data) if mass is None else ProjectedState(data, mass)
