"""What a user sees of limits on outputs and rates: arguments, errors, and what `reduce` makes of them."""

import numpy as np
import pytest
from support import rod
from support.plate import MU, RANGE, plate

import pymor_fta as fta


def hot_spot(fom, control):
    return fom.output_limits.operator.apply(fom.system.solve(MU, input=control)).to_numpy()[0, 1:]


@pytest.mark.parametrize(
    ('changes', 'message'),
    [
        ({'output_limits': (0, 1)}, 'must be an OutputLimits'),
        ({'output_limits': fta.OutputLimits(1, 0)}, 'output_limits are crossed: output 0 in step 0'),
        ({'output_limits': fta.OutputLimits(upper=[1, 2, 3])}, r'\(outputs, steps\) = \(2, 20\)'),
        ({'output_limits': fta.OutputLimits(upper=np.nan)}, 'no NaN'),
        ({'output_limits': fta.OutputLimits(upper=1, penalty=0)}, 'penalty must be a positive number'),
        ({'output_limits': fta.OutputLimits(upper=1, penalty='high')}, 'penalty must be a positive number'),
        ({'output_limits': fta.OutputLimits(upper=1, operator=np.ones(5))}, 'output_limits.operator must have'),
        ({'rate_limits': 3}, 'rate_limits must be a pair'),
        ({'rate_limits': (1, -1)}, 'rate_limits are crossed'),
        ({'rate_weight': -1}, 'rate_weight'),
        ({'previous_control': [1, 2]}, 'previous_control must be a number or 1'),
        ({'rate_limits': (-1, 1), 'adjoint': 'continuous'}, 'other limits'),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        rod.model(10).with_(**changes)


def test_limits_that_cannot_be_met_are_named():
    lower = np.full((2, 8), -np.inf)
    lower[1, 5] = 30
    fom = plate(7, 8, output_limits=fta.OutputLimits(lower))
    rom = fta.reduce(plate(7, 8), [MU]).rom.with_(output_limits=fta.OutputLimits(lower))
    for call in (fom.optimize, rom.optimize, fta.AdaptiveControlModel(fom).optimize, lambda mu: fta.reduce(fom, [mu])):
        with pytest.raises(ValueError, match=r'cannot be met.*output 1 within \[30, inf\] in step 5.*penalty'):
            call(MU)
    assert fom.with_(output_limits=fta.OutputLimits(lower, penalty=1)).optimize(MU).bounds.control < 1e-6
    with pytest.raises(ValueError, match='rate_limits and control_bounds cannot both be met: in step 0, input 0'):
        plate(7, 8, rate_limits=(-1, 1), previous_control=5).optimize(MU)


def test_a_margin_that_leaves_no_room_is_blamed():
    limits = fta.OutputLimits(
        *np.where(np.arange(8) == 7, [[[0.5]], [[0.50001]]], [[[-np.inf]], [[np.inf]]]).repeat(2, 1)
    )
    assert plate(7, 8, output_limits=limits).optimize(MU).bounds.control < 1e-5
    coarse = fta.reduce(plate(7, 8), [MU], rtol=0.5, modes=2).rom
    with pytest.raises(ValueError, match=r'Only the margin is at fault.*step 7.*smaller rtol'):
        coarse.with_(output_limits=limits).optimize(MU)


def test_a_control_that_is_not_proven_feasible_has_no_bound():
    fom = plate(7, 8, limit=1.2)
    free, optimum = fom.with_(output_limits=None).optimize(MU).control, fom.optimize(MU).control
    for model in (fom, fta.reduce(fom, [MU]).rom):
        bounds = model.certify(free, MU).bounds
        assert bounds.control == bounds.suboptimality == np.inf
        assert 'not proven feasible' in bounds.method
        assert fom.control_norm(0.1 * optimum, MU) <= model.certify(0.9 * optimum, MU).bounds.control < np.inf


def test_reduce_trains_for_a_small_margin():
    fom = plate(13, 12, limit=1.3)
    training = [{'k': k} for k in np.linspace(*RANGE, 4)]
    reduction = fta.reduce(fom, training)
    assert reduction.converged
    for solution in reduction.rom.optimize_many(training):
        assert 0 < solution.bounds.margin <= 1e-4
        assert solution.bounds.suboptimality <= 1e-4 * solution.cost
    for model, room in ((fom, 1e-9), (reduction.rom, 1e-3)):
        for certify in (False, True):
            assert 1.3 * (1 - room) < hot_spot(fom, model.optimize(MU, certify).control).max() <= 1.3
    assert fom.optimize(MU).bounds.control < 1e-3 * fom.optimize(MU).control_norm


def test_a_reduction_that_misses_names_the_measure():
    with pytest.warns(RuntimeWarning, match='The (relative margin of the hard limits|suboptimality|bound) is'):
        assert not fta.reduce(plate(13, 12, limit=1.3), [MU], rtol=1e-9, modes=2, max_steps=1).converged


def test_the_error_of_the_time_steps_keeps_the_limits():
    fom = plate(7, 8, limit=np.linspace(1, 1.4, 8), rate_limits=(-20, 20), previous_control=0)
    assert 0 < fta.estimate_time_error(fom, MU).control < fom.optimize(MU).control_norm


def test_the_papers_algorithms_refuse_them():
    with pytest.raises(ValueError, match='Use reduce'):
        fta.combined_greedy(rod.model(10, rate_weight=1), [rod.MU])
