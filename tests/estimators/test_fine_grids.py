"""Many steps must not make a reduced answer do its work twice."""

from unittest import mock

import pytest
from support import rod

import pymor_fta as fta
from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.estimators.online.leading_rows import WeightedDefects

pytestmark = pytest.mark.slow


@pytest.fixture(scope='module')
def rom():
    fom = rod.model(grid=fta.TimeGrid.uniform(0.5, 1000), tracking=fta.Tracking(target='t', weight=4))
    return fta.reduce(fom, [rod.MU], rtol=1e-3).rom


def test_each_gain_takes_one_sweep(rom):
    with mock.patch.object(WeightedDefects, 'leading', autospec=True, side_effect=WeightedDefects.leading) as leading:
        solution = rom.optimize(rod.MU)
    assert leading.call_count == 2
    assert solution.bounds.control < 1e-3 * solution.control_norm


def test_a_single_trajectory_of_any_length_runs_at_once(rom, monkeypatch):
    monkeypatch.setattr('pymor_fta.discrete.dynamics._MAX_AT_ONCE', 0)
    monkeypatch.setattr(Dynamics, 'sweep', lambda *_: pytest.fail('a sweep went step by step'))
    assert rom.optimize(rod.MU, certify=False).cost > 0
