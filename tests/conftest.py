import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    'seeded', derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile('thorough', settings.get_profile('seeded'), max_examples=1000)
settings.load_profile(os.environ.get('HYPOTHESIS_PROFILE', 'seeded'))

BENCHMARKS = Path(__file__).resolve().parents[2] / 'shared' / 'benchmarks'


@pytest.fixture(scope='session')
def benchmarks():
    """The folder of public systems, which stands beside the checkout because of its licences."""
    if not BENCHMARKS.is_dir():
        (pytest.fail if os.environ.get('CI') else pytest.skip)('the public systems are not in ../shared/benchmarks')
    return BENCHMARKS


@pytest.fixture
def too_large_for_lyapunov(monkeypatch):
    """A small system that is not dissipative then has no cheap bound, as a large one has none."""
    monkeypatch.setattr('pymor_fta.estimators.offline.other_energies.MAX_LYAPUNOV_SIZE', 0)
