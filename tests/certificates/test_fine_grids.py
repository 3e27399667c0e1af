"""Many steps must not make a reduced answer do its work twice."""

from contextlib import nullcontext
from unittest import mock

import pytest
from support import rod
from support.floors import without_forms
from support.internals import Dynamics, WeightedDefects, address

import pymor_fta as fta

pytestmark = pytest.mark.slow


@pytest.fixture(scope='module')
def rom():
    fom = rod.model(grid=fta.TimeGrid.uniform(0.5, 1000, theta=1), tracking=fta.Tracking(target='t', weight=4))
    return fta.reduce(fom, [rod.MU], rtol=1e-3).rom


@pytest.mark.parametrize('forms', [False, True])
def test_each_gain_takes_one_sweep(rom, forms):
    with (
        mock.patch.object(WeightedDefects, 'leading', autospec=True, side_effect=WeightedDefects.leading) as leading,
        mock.patch.object(Dynamics, 'run_impulses', autospec=True, side_effect=Dynamics.run_impulses) as run,
        nullcontext() if forms else without_forms(),
    ):
        solution = rom.optimize(rod.MU)
    assert leading.call_count == (0 if forms else 2)
    assert sum(len(call.args[1]) for call in run.call_args_list) == 2 * 1000
    assert solution.bounds.control < 1e-3 * solution.control_norm


def test_a_single_trajectory_of_any_length_runs_at_once(rom, monkeypatch):
    monkeypatch.setattr(address('_MAX_AT_ONCE'), 0)
    monkeypatch.setattr(Dynamics, 'sweep', lambda *_: pytest.fail('a sweep went step by step'))
    assert rom.optimize(rod.MU, certify=False).cost > 0
