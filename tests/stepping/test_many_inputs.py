"""The full model with a distributed control: sparse weights, and limits on coupled inputs."""

import pickle
import time
import tracemalloc
from dataclasses import dataclass
from functools import cached_property
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.linalg import eigh
from scipy.optimize import lsq_linear
from support.floors import with_sweeps
from support.internals import (
    ControlMetric,
    SparseMetric,
    SparseRoot,
    address,
    box_terms,
    diagonal_above,
    diagonal_below,
    energy_gain,
    scaled_norm,
)
from support.oracle import Oracle, root, spectral
from support.systems import Case, assert_bounds_hold, assert_close, cases, for_all

import pymor_fta as fta

quiet = pytest.mark.filterwarnings('ignore:The error bound of the control')


def least_squares_in_box(matrix, rhs, limits):
    """The control (m, K) that minimises ‖`matrix` u − `rhs`‖ within the `limits`."""
    lower, upper = (side.T.ravel() for side in limits)
    loose = lower < upper
    solution = np.where(loose, 0, lower)
    if loose.any():
        rest, bounds = rhs - matrix @ solution, (lower[loose], upper[loose])
        solution[loose] = lsq_linear(matrix[:, loose], rest, bounds, 'bvls', tol=1e-300, max_iter=5000).x
    return np.clip(solution.reshape(limits[0].T.shape).T, *limits)


class CoupledOracle(Oracle):
    @cached_property
    def control(self):
        if self.limits is None:
            return Oracle.control.func(self)
        factor, offset = self.control_root, self.observation(np.zeros(self.limits[0].shape))
        rhs = np.append(-offset, np.zeros(len(factor)))
        return least_squares_in_box(np.vstack([self.H @ factor, factor]), rhs, self.limits)

    def nearest(self, coordinates):
        return least_squares_in_box(self.control_root, coordinates, self.limits)

    def gap(self, control):
        gradient = self.H.T @ self.observation(control)
        own, best = self.coordinates(control), self.coordinates(self.nearest(-gradient))
        return (own - best) @ (own + best + 2 * gradient)


@dataclass(frozen=True)
class SparseCase(Case):
    """R is given as sparse matrices, and couples the inputs even if they have limits."""

    @cached_property
    def terms(self):
        return Case.terms.func(self.but(limits='none'))

    def in_back_end(self, name, matrix):
        return sp.csr_array(matrix) if name == 'R' else super().in_back_end(name, matrix)

    @cached_property
    def fom(self):
        with mock.patch(address('FEW_OUTPUTS', beside='split_cost'), 0):
            return Case.fom.func(self)

    @cached_property
    def oracle(self):
        return CoupledOracle(**vars(Case.oracle.func(self)))


def sparse_cases(**fixed):
    return cases(**{'inputs': (2, 3, 5), 'steps': (1, 2, 3, 5)} | fixed).map(lambda case: SparseCase(**vars(case)))


def check(case):
    own, foreign = case.fom.optimize(case.mu), case.fom.certify(case.foreign_control(), case.mu)
    for solution in (own, foreign):
        assert_bounds_hold(case, solution, solution.final_time_adjoint)
    assert own.bounds.control <= 1e-8 * case.oracle.scale


@quiet
@for_all(sparse_cases(), share=0.6)
def test_bounds_hold_and_are_sharp(case):
    check(case)


@quiet
@pytest.mark.slow
@for_all(sparse_cases(limits='none'))
def test_bounds_under_feedback(case):
    with mock.patch(address('_MAX_GAIN'), 0):
        check(case)


@pytest.mark.parametrize('limits', ['none', 'box'])
def test_a_short_history_of_cg_does_too(limits):
    case = SparseCase(1, states=6, inputs=14, steps=5, tracked=3, limits=limits, weight=1e-3)
    with mock.patch(address('_MAX_HISTORY'), 4 * 70):
        check(case)


@pytest.mark.parametrize('varying', [False, True])
def test_the_sparse_metric_is_the_dense_one_up_to_a_rotation(varying):
    case = SparseCase(2, inputs=5, varying=varying, uneven=True)
    metric, oracle = case.fom.problem_at(case.mu).metric, case.oracle
    control, stack = case.foreign_control(), case.normal('stack', 1, 3, 5)
    assert isinstance(metric, SparseMetric)
    assert np.linalg.norm(metric.coordinates(control)) == approx(oracle.control_norm(control))
    assert_close(metric.control(metric.coordinates(control)), control)
    units = np.array([metric.unit_inputs(k) for k in range(case.steps)])
    np.testing.assert_array_equal(metric.unit_inputs(slice(0, case.steps)), units)
    assert_close(oracle.widths[:, None, None] * units @ units.mT, np.linalg.inv(oracle.R))
    assert_close(metric.scaled(stack), np.sqrt(oracle.widths)[:, None, None] * stack @ units)
    for kind in (metric, ControlMetric(metric.weight, oracle.widths, False)):
        for R, width, roots in zip(oracle.R, oracle.widths, kind.roots_below, strict=True):
            assert 1 <= eigh(width * R, np.diag(roots**2), eigvals_only=True)[0] < 4


def test_the_rounding_of_a_sparse_weight():
    case = SparseCase(2, inputs=5, uneven=True)
    metric, R, widths = case.fom.problem_at(case.mu).metric, case.oracle.R[0], case.oracle.widths
    factor, scales = np.linalg.inv(metric.unit_inputs(0)) / np.sqrt(widths[0]), np.sqrt(R.diagonal())
    below, envelope = metric.roots_below[0] ** 2 / widths[0], abs(R) + abs(factor).T @ abs(factor)
    assert metric.condition == approx((scales * (envelope @ (1 / scales)) / below).max())
    assert metric.condition >= eigh(envelope, R, eigvals_only=True)[-1]
    sizes = metric.gradient(np.ones((case.steps, 5, 1)), envelopes=True)
    assert np.linalg.norm(sizes) ** 2 == approx(widths.sum() * (1 / below).sum())


def test_diagonal_bounds():
    units = sp.diags_array(10 ** np.linspace(-8, 8, 9))
    even = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(9, 9))
    matrix, values = sp.csr_array(units @ even @ units), np.linalg.eigvalsh(even.toarray())
    assert (diagonal_above(matrix) / matrix.diagonal())[1:-1] == approx(1.5)
    # A proposal is only that. The second one is ten times too large.
    for error in (1, 10):
        below = diagonal_below(matrix, lambda block, error=error: np.linalg.solve(error * matrix.toarray(), block))
        assert values[0] / 16 < (below / matrix.diagonal()).max() <= values[0] / 4
    assert 1 <= scaled_norm(matrix, 2 / units.diagonal(), 3 / units.diagonal()) / (6 * values[-1]) < 1.03


@pytest.mark.parametrize('distance', [0.01, 1])
def test_gap_with_coupled_limits(distance):
    case = SparseCase(3, inputs=4, tracked=2, limits='box', uneven=True, varying=True)
    oracle, control = case.oracle, case.foreign_control(distance)
    answer = with_sweeps(case.fom.certify, control, case.mu)[1]
    # All of this is in the entries of the control, with the widths inside.
    weight, below = oracle.control_root.T @ oracle.control_root, answer.problem.metric.roots_below.ravel() ** 2
    u, lower, upper = (part.T.ravel() for part in (control, *oracle.limits))
    slope = weight @ u + oracle.control_root.T @ oracle.H.T @ oracle.observation(control)
    nearest, held = np.clip(u - slope / below, lower, upper), u == np.where(slope > 0, lower, upper)
    rest, free = below * (u - nearest), slope * ~held
    by_step = rest @ np.linalg.solve(weight, rest) + 2 * (slope - rest) @ (u - nearest)
    terms = box_terms(answer.problem, answer.proposal, answer.evidence('', None, None))
    gap = terms.stationarity**2 + terms.slack**2
    assert gap == approx(min(by_step, free @ np.linalg.solve(weight, free)))
    assert oracle.gap(control) <= gap <= 5 * oracle.gap(control)


def test_the_control_of_an_adjoint_is_the_nearest_feasible_one():
    case = SparseCase(4, inputs=4, outputs=2, limits='box')
    solution = case.fom.optimize(case.mu)
    assert_close(case.fom.control_from_adjoint(solution.final_time_adjoint, case.mu), case.oracle.control)


@quiet
def test_a_reduced_model_with_coupled_limits():
    case = SparseCase(5, states=7, inputs=4, tracked=2, limits='box', data=True)
    reductor = fta.GalerkinReductor(case.fom)
    for size in (4, 7):
        reductor.extend_basis(case.vectors(case.good_basis(size)))
        solution = reductor.reduce().optimize(case.mu)
        assert_bounds_hold(case, solution, reductor.reconstruct(solution.final_time_adjoint))
    assert solution.bounds.control < 1e-8


@pytest.mark.parametrize(
    'case',
    [
        SparseCase(6, inputs=3, outputs=2, theta=0.7, uneven=True, varying=True, parametric=True, skew=1.0),
        Case(7, inputs=3, outputs=3, kind='unstable', a=0.01, b=0.01, steps=12, dirichlet='algebraic'),
        Case(8, inputs=2, outputs=2, kind='wave', theta=0.5, limits='box'),
    ],
)
def test_the_energy_gain_bounds_the_final_output(case):
    exact = spectral(root(case.oracle.W) @ case.oracle.C @ case.oracle.responses[-1])
    assert exact <= energy_gain(case.fom.problem_at(case.mu)) < 1000 * exact


def test_the_terms_of_the_energy_gain():
    def gain(growth):
        system = fta.LTVModel([[growth]], [[3]], [[5]], [[4]], time_grid=fta.TimeGrid.uniform(2, 20, theta=0.6))
        fom = fta.OptimalControlModel(system, control_weight=0.25, target_output=0, terminal_weight=9)
        return energy_gain(fom.with_(target_output=None).problem_at(None))

    for growth, rate in ((-1, 1 / 16), (1, 1 / 2)):
        factor = ((1 + 0.16 * rate) / (1 - 0.24 * rate)) ** 10
        assert gain(growth) == approx(factor * (3 * 5 / 2) * (3 / 2 / 0.5) / np.sqrt(2 * rate))
    assert gain(10) == np.inf


def plate(side, steps, lumped=False, terminal=True, **cost):
    """The heat equation on a square with bilinear elements. The control and the output are fields."""
    width, size = 1 / (side + 1), side**2
    line, slope = (sp.diags_array(row, offsets=[-1, 0, 1], shape=(side, side)) for row in ([1.0, 4, 1], [-1.0, 2, -1]))
    mass = sp.csr_array(sp.kron(line, line) * width**2 / 36)
    stiffness = sp.csr_array(sp.kron(line, slope) + sp.kron(slope, line)) / 6
    wave = np.sin(np.pi * width * np.arange(1, side + 1))
    target, grid = np.kron(wave, wave * np.sign(wave - 0.7)), fta.TimeGrid.uniform(1, steps, theta=1)
    system = fta.LTVModel([('-k', stiffness)], mass, sp.eye_array(size), mass, time_grid=grid, parameters={'k': 1})
    defaults = {
        'control_weight': [('0.01 * k * (1 + t)', sp.diags_array(mass.sum(axis=1)) if lumped else mass)],
        'tracking': fta.Tracking([('sin(3*t)', target)], mass),
        'target_output': target,
    }
    fom = fta.OptimalControlModel(system, terminal_weight=mass, **defaults | cost)
    return fom if terminal else fom.with_(target_output=None)


def test_one_factor_serves_all_steps_and_parameters():
    fom = plate(9, 3)
    with mock.patch.object(SparseRoot, '__init__', autospec=True, side_effect=SparseRoot.__init__) as spy:
        solution = [fom.optimize(k) for k in (1, 2)][-1]
        assert fom.control_norm(solution.control, 2) == approx(solution.control_norm)
    assert spy.call_count == 1
    assert_close(pickle.loads(pickle.dumps(fom)).optimize(2).control, solution.control)


@pytest.mark.parametrize('diagonal', [-3.0, 0.0, 1.0])
def test_a_sparse_weight_must_be_definite(diagonal):
    weight = sp.diags_array([1, diagonal, 1], offsets=[-1, 0, 1], shape=(81, 81))
    with pytest.raises(ValueError, match='control_weight must be positive definite'):
        plate(9, 3, control_weight=weight)


@pytest.mark.slow
@pytest.mark.parametrize(
    'options',
    [{}, {'terminal': False}, {'control_bounds': (0, 1)}, {'control_bounds': (0, 1), 'lumped': True}],
    ids=str,
)
def test_no_matrix_is_dense_and_the_bounds_are_cheap(options):
    side, times = 70, []
    tracemalloc.start()
    try:
        for certify in (False, True):
            fom, start = plate(side, 10, **options), time.process_time()
            solution = fom.optimize(1, certify)
            times.append(time.process_time() - start)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * side**4 / 2
    assert times[1] < 3 * times[0]
    assert solution.bounds.control < 1e-8 * solution.control_norm
    assert max(solution.bounds.final_output, solution.bounds.final_time_adjoint) < 1e-6
