"""`with_` on a reduced model, against the full model with the same data."""

import functools
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import rod
from support.plate import MU, RANGE, plate

import pymor_fta as fta

DATA = Path(__file__).parents[1] / 'data'
RAMP = {'tracking': fta.Tracking('min(t, 1.2)'), 'time_grid': fta.TimeGrid.graded(2, 27, 1.3, theta=0.5)}
CHANGES = {
    'a ramp on another grid': (RAMP, 1e-2),
    'a sampled path': ({'tracking': fta.Tracking(np.linspace([0, 1], [1, 0.5], 20).T)}, 1e-2),
    'rate limits': ({'rate_limits': (-4, [4, 6]), 'previous_control': 0}, 1e-3),
    'a rate weight': ({'rate_weight': [1e-3, 1e-2], 'previous_control': [1, 0]}, 1e-3),
    'a tracking weight': ({'tracking': fta.Tracking(1, [('1 + t', np.array([[30, 5], [5, 1]]))])}, 1e-2),
    'a terminal cost': ({'tracking': None, 'target_output': [1, 0.5], 'terminal_weight': [100, 3]}, 5e-2),
    'hard limits on C': ({'output_limits': fta.OutputLimits(upper=[0.9, 2])}, 5e-2),
    'soft limits on C': ({'output_limits': fta.OutputLimits(upper=0.9, penalty=100)}, 1e-2),
}


@functools.cache
def trained(side=13):
    fom = plate(side, 20)
    return fom, fta.reduce(fom, [{'k': k} for k in RANGE])


def relative_bound(rom, fom, mu=MU):
    found, exact = rom.optimize(mu), fom.optimize(mu)
    assert fom.control_norm(found.control - exact.control, mu) <= found.bounds.control + exact.bounds.control
    assert abs(found.cost - exact.cost) <= found.bounds.cost + exact.bounds.cost
    return found.bounds.control / found.control_norm


@pytest.mark.slow
@pytest.mark.parametrize('name', CHANGES)
def test_a_plate_takes_new_data_fresh_and_loaded(name, tmp_path):
    (fom, reduction), (changes, most), file = trained(), CHANGES[name], tmp_path / 'plate.rom'
    fta.save_rom(reduction.rom, file)
    fresh, loaded = reduction.rom.with_(**changes), fta.load_rom(file).with_(**changes)
    fta.save_rom(loaded, file)
    bounds = [relative_bound(rom, fom.with_(**changes)) for rom in (fresh, loaded, fta.load_rom(file))]
    assert bounds == pytest.approx([bounds[0]] * 3, rel=1e-4)
    assert bounds[0] < most


@pytest.mark.slow
@pytest.mark.parametrize('name', ['a ramp on another grid', 'rate limits'])
def test_the_plate_at_full_size(name):
    (fom, reduction), (changes, most) = trained(31), CHANGES[name]
    assert relative_bound(reduction.rom.with_(**changes), fom.with_(**changes)) < most


def test_changes_one_after_the_other_leave_nothing_stale():
    rom = changed = trained()[1].rom
    for changes, _ in CHANGES.values():
        changed = changed.with_(**changes | {'time_grid': rom.system.time_grid, 'output_limits': None})
    back = dict.fromkeys(['target_output', 'terminal_weight', 'rate_limits', 'rate_weight'])
    bounds = [model.optimize(MU).bounds.control for model in (rom, changed.with_(**back, tracking=fta.Tracking(1)))]
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-5)


def test_a_model_without_tracking_takes_it():
    fom = rod.model(30)
    changes = {'tracking': fta.Tracking([0.5, 0.1], 20)}
    assert relative_bound(fta.reduce(fom, [rod.MU]).rom.with_(**changes), fom.with_(**changes), rod.MU) < 1e-2


def test_operators_stay_as_they_were_built():
    fom = plate(7, 8, limit=1.2)
    rom = fta.reduce(fom, [MU]).rom
    assert relative_bound(rom.with_(output_limits=fta.OutputLimits(upper=1)), plate(7, 8, limit=1)) < 1e-2
    for changes in (
        {'output_limits': fta.OutputLimits(upper=1, operator=np.ones(rom.order))},
        {'tracking': fta.Tracking(1, operator=np.ones(rom.order))},
    ):
        with pytest.raises(ValueError, match=r'would not hold with another \w+\.operator'):
            rom.with_(**changes)


def test_limits_that_vary_do_not_carry_over_to_other_steps():
    rom = trained()[1].rom.with_(control_bounds=(0, np.tile(np.linspace(1, 2, 20), (2, 1))))
    with pytest.raises(ValueError, match=r'control_bounds vary in time.*Give them again.*27 columns'):
        rom.with_(time_grid=RAMP['time_grid'])


def test_compressed_outputs_take_no_new_targets():
    system = rod.system(70).with_(C=sp.eye_array(70))
    fom = fta.OptimalControlModel(system, control_weight=0.01, target_output=1, tracking=fta.Tracking(1))
    rom = fta.reduce(fom, [rod.MU], rtol=1e-2).rom
    for name, value in {'target_output': 2, 'tracking': fta.Tracking(2), 'output_limits': fta.OutputLimits(0)}.items():
        with pytest.raises(ValueError, match=f'{name} cannot change.*compressed'):
            rom.with_(**{name: value})
    with pytest.raises(ValueError, match='target cannot change'):
        fta.Controller(rom, rod.MU, horizon=3).solve(target=2)
    changes = {'rate_limits': (-50, 50), 'time_grid': fta.TimeGrid.uniform(0.5, 10, theta=1)}
    assert relative_bound(rom.with_(**changes), fom.with_(**changes), rod.MU) < 1


@pytest.mark.parametrize('version', [1, 2, 3])
def test_an_older_file_says_what_needs_a_new_build(version):
    mu, (old, new) = {'k': [0.7, 1.6]}, (fta.load_rom(DATA / f'galerkin_v{v}.rom') for v in (version, 4))
    possible = [{'target_output': 0.3}, {'tracking': fta.Tracking(0.2, old.tracking.weight)}]
    lacking = [{'terminal_weight': 5}, {'tracking': fta.Tracking(0.2, 7)}, {'output_limits': fta.OutputLimits(0)}]
    (lacking if version == 1 else possible).extend(
        [{'time_grid': fta.TimeGrid.uniform(1, 9, theta=1)}, {'rate_weight': 1}]
    )
    for changes in possible:
        found, expected = (rom.with_(**changes).optimize(mu) for rom in (old, new))
        np.testing.assert_allclose(found.control, expected.control, atol=1e-9)
        assert 0.99 * expected.bounds.control <= found.bounds.control <= 2 * expected.bounds.control
    for changes in lacking:
        with pytest.raises(ValueError, match=r'older release.*A new build helps'):
            old.with_(**changes)
