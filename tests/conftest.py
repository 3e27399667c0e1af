import os
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support.launch import require

settings.register_profile(
    'seeded', derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile('thorough', settings.get_profile('seeded'), max_examples=1000)
settings.load_profile(os.environ.get('HYPOTHESIS_PROFILE', 'seeded'))

SHARED = Path(__file__).resolve().parents[2] / 'shared'


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The quick tests run with the extra "test" alone, so a test that needs more counts as slow."""
    for item in items:
        if item.get_closest_marker('needs'):
            item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    for marker in item.iter_markers('needs'):
        for module in marker.args:
            require(find_spec(module), module)


def shared_folder(name):
    """A folder of public systems, which stands beside the checkout because of its licences."""
    if not (SHARED / name).is_dir():
        (pytest.fail if os.environ.get('CI') else pytest.skip)(f'the public systems are not in ../shared/{name}')
    return SHARED / name


@pytest.fixture(scope='session')
def benchmarks():
    return shared_folder('benchmarks')


@pytest.fixture(scope='session')
def cases():
    return shared_folder('cases')


@pytest.fixture
def too_large_for_lyapunov(monkeypatch):
    """A small system that is not dissipative then has no cheap bound, as a large one has none."""
    # Importing pyMOR starts MPI. Workers of pytest-xdist would inherit that from this file, and could launch no ranks.
    from support.internals import address

    monkeypatch.setattr(address('MAX_LYAPUNOV_SIZE', beside='OtherEnergies'), 0)
