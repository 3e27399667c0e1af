"""Limits on every state of a rod, against a dense program with all rows."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from support import dense_plant as dense
from support.dense_plant import MU, TRAINING

import pymor_fta as fta

pytestmark = pytest.mark.filterwarnings('error')

N, STEPS, UPPER, LOADS = 70, 4, 0.8, np.array([0, 2, 0, -1.0])
each_scheme = pytest.mark.parametrize('theta', ['exact', 1, 0.5])


def limited(theta, n=N, **limits):
    region = fta.OutputLimits(**{'upper': UPPER, 'operator': sp.eye_array(n)} | limits)
    return dense.model(n, STEPS, theta, disturbance=LOADS, output_limits=region)


@cache
def reduction(theta):
    return fta.reduce(limited(theta), TRAINING)


def program(theta, parts=1, start=0.0, n=N):
    rows = dense.responses(n, theta, LOADS, start, np.arange(1, parts + 1) / parts).reshape(-1, 2 * STEPS + 1)
    rows[:, -1] -= UPPER
    return np.vstack([dense.tracking_misses(n, theta, LOADS, start), dense.efforts(STEPS)]), rows


def assert_kept_and_bounded(solution, theta, n=N):
    misses, rows = program(theta, 50 if theta == 'exact' else 1, n=n)
    assert (rows @ np.append(dense.minimiser(misses), 1)).max() > 0.1
    excess, best = (rows @ np.append(solution.control.T, 1)).max(), dense.minimiser(misses, rows)
    assert excess <= 0 and dense.distance(solution.control, best) <= solution.bounds.control + 1e-6 < np.inf
    cost, least = (np.sum((misses @ np.append(flat, 1)) ** 2) / 2 for flat in (solution.control.T, best))
    assert cost - least <= solution.bounds.suboptimality + 1e-6 * least
    return cost / least - 1


@each_scheme
def test_a_hard_limit_holds_in_every_row(theta, tmp_path):
    assert reduction(theta).converged
    fta.save_rom(reduction(theta).rom, tmp_path / 'model.rom')
    for model in (limited(theta), reduction(theta).rom, fta.load_rom(tmp_path / 'model.rom')):
        solution = model.optimize(MU)
        assert assert_kept_and_bounded(solution, theta) < (1e-2 if theta == 'exact' else 1e-3)
        assert model.optimize(MU, certify=False).control == approx(solution.control)
        assert model.certify(solution.control, MU).bounds.control < 0.2 * solution.control_norm
        assert 'not proven feasible' in model.certify(1.1 * solution.control, MU).bounds.method


@pytest.mark.slow
def test_a_large_full_model_in_exact_steps():
    solution = limited('exact', 210).optimize(MU)
    assert 'Krylov' in solution.bounds.method and assert_kept_and_bounded(solution, 'exact', 210) < 1e-2


@each_scheme
@pytest.mark.parametrize('size', [8, 11, 14])
def test_a_coarse_model_keeps_the_limit_or_says_that_it_cannot(theta, size):
    try:
        solution = reduction(theta).reductor.reduce(size).optimize(MU)
    except fta.InfeasibleError as error:
        assert 'margin' in str(error)
    else:
        assert solution.bounds.control == np.inf or assert_kept_and_bounded(solution, theta) >= 0


@each_scheme
@pytest.mark.parametrize('penalty', [0.1, 1e5])
def test_soft_limits(theta, penalty):
    best = dense.soft_minimiser(*program(theta), penalty)
    softened = reduction(theta).rom.with_(output_limits=fta.OutputLimits(upper=UPPER, penalty=penalty))
    full, reduced = limited(theta, penalty=penalty).optimize(MU), softened.optimize(MU)
    assert dense.distance(full.control, best) <= full.bounds.control + 1e-9 < 1e-6
    assert dense.distance(reduced.control, best) <= reduced.bounds.control < np.inf
    assert abs(full.cost - reduced.cost) <= full.bounds.cost + reduced.bounds.cost


def test_lower_limits_mirror_upper_ones():
    upper = limited('exact').optimize(MU)
    lower = limited('exact', upper=None, lower=-UPPER, operator=-np.eye(N)).optimize(MU)
    assert lower.control == approx(upper.control) and lower.bounds.control == approx(upper.bounds.control, rel=1e-3)


@pytest.mark.parametrize('diagonal', [-1, -1e12])
def test_a_forecast_may_make_a_boundary_value_jump(diagonal):
    A = 400 * (np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N))
    A[0, :2] = diagonal * 1e4, 400 * (diagonal < -1)
    grid, units = fta.TimeGrid.uniform(0.4, 4), np.eye(N)
    system = fta.LTVModel(A, 10 * units[20], units[15], time_grid=grid, disturbances=-A[0, 0] * units[0])
    limits = fta.OutputLimits(upper=0.6, operator=units[1:])
    fom = fta.OptimalControlModel(system, control_weight=1e-3, tracking=fta.Tracking(1), output_limits=limits)
    solution = fta.Controller(fom).solve(disturbance=[0, 0.5, 0, 0.5])
    assert solution.bounds.suboptimality < 0.05 * solution.cost


def test_tens_of_thousands_of_rows():
    places = np.linspace(0, N - 1, 30_000)
    weights = np.maximum(1 - np.abs(places[:, None] - np.arange(N)), 0)
    for theta in ('exact', 1):
        fom = limited(theta, operator=sp.csr_array(weights))
        assert fom.optimize(MU).cost == approx(limited(theta).optimize(MU).cost, rel=1e-2)


@pytest.mark.parametrize('reduced', [False, True])
def test_a_start_beyond_the_limit_is_back_after_one_step(reduced):
    fom = limited('exact')
    fom = fom.with_(system=fom.system.with_(initial_data=0.85))
    solution = (fta.reduce(fom, [MU]).rom if reduced else fom).optimize(MU)
    excess = (program('exact', 50, 0.85)[1] @ np.append(solution.control.T, 1)).reshape(-1, N).max(axis=1)
    assert excess[49:].max() <= 0 < excess.max() < 0.051
    assert 'first step' in solution.bounds.method and solution.bounds.control < solution.control_norm


@pytest.mark.parametrize('theta', ['exact', 1])
def test_limits_that_cannot_be_met_are_named(theta):
    lower = np.full((N, STEPS), -np.inf)
    lower[33, 2] = 0.79
    with pytest.raises(fta.InfeasibleError, match=r'cannot be met.*output 33 within \[0.79, 0.8\] in step 2.*penalty'):
        limited(theta, lower=lower).with_(control_bounds=(0, 0.1)).optimize(MU)


@each_scheme
def test_a_loop_rides_the_limit_of_its_region(theta):
    loop = fta.closed_loop(fta.Controller(reduction(theta), MU, horizon=3), limited(theta), steps=15)
    hottest = loop.limited_outputs.max(axis=0)
    assert hottest.max() <= UPPER and hottest[6:].min() > 0.98 * UPPER and set(loop.statuses) == {'certified'}
    assert not any('first step' in bounds.method for bounds in loop.bounds)
