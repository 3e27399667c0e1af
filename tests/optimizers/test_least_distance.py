"""The solver of the dense programs."""

import multiprocessing
import os
import signal
import time
from unittest import mock

import numpy as np
import psutil
import pytest
from support.internals import LeastDistance, address, call_in_helper, home


@pytest.mark.parametrize('lower', [[np.nan, np.nan], [np.nan, 1]])
def test_limits_that_are_no_numbers_give_no_point(lower):
    assert LeastDistance(np.eye(2)).solve(np.array(lower), np.full(2, np.nan)) is None


def test_a_long_solve_returns_to_python_and_goes_on():
    rows = np.random.default_rng(0).standard_normal((400, 300))
    limits = rows @ np.ones(300), np.full(400, np.inf)
    point, multipliers = LeastDistance(rows).solve(*limits)
    flags = []

    class Spy(home('LeastDistance').daqp.Model):
        def solve(self):
            flags.append((result := super().solve())[2])
            return result

    with mock.patch(address('_SECONDS_OF_A_CALL'), 1e-9), mock.patch('daqp.Model', Spy):
        found = LeastDistance(rows).solve(*limits)
    assert len(flags) > 3 and flags[-1] == 1
    assert found[0] == pytest.approx(point) and found[1] == pytest.approx(multipliers)


@pytest.mark.slow
@pytest.mark.parametrize('feasible', [True, False])
def test_a_large_program_that_daqp_gives_up_goes_to_a_helper(feasible):
    rows = np.random.default_rng(0).standard_normal((40, 10))
    limits = rows @ np.ones(10) + (-0.1 if feasible else 5), np.full(40, np.inf)
    expected = LeastDistance(rows).solve(*limits)
    with (
        mock.patch(address('_LONG_CALL'), 0),
        mock.patch(address('call_in_helper', 'LeastDistance'), wraps=call_in_helper) as helper,
        mock.patch.object(LeastDistance, '_by_daqp', return_value=None),
    ):
        found = LeastDistance(rows).solve(*limits)
    assert helper.called and (found is not None) == (expected is not None) == feasible
    if feasible:
        assert found[0] == pytest.approx(expected[0]) and found[1] == pytest.approx(expected[1])


@pytest.mark.slow
@pytest.mark.skipif(os.name != 'posix', reason='it sends a signal')
def test_ctrl_c_ends_the_helper(tmp_path):
    def interrupt_and_stay(caller, file):
        file.write_text(str(os.getpid()))
        os.kill(caller, signal.SIGINT)
        time.sleep(600)

    # A job in the background starts without this handler.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            call_in_helper(interrupt_and_stay, os.getpid(), tmp_path / 'helper')
    finally:
        signal.signal(signal.SIGINT, before)
    assert not psutil.pid_exists(int((tmp_path / 'helper').read_text()))


@pytest.mark.slow
def test_only_a_call_whose_helper_dies_is_repeated():
    def fail(caller):
        raise RuntimeError(f'repeated: {os.getpid() == caller}')

    with pytest.raises(RuntimeError, match='repeated: False'):
        call_in_helper(fail, os.getpid())
    assert call_in_helper(lambda caller: os.getpid() == caller or os._exit(1), os.getpid()) is True


def test_a_caller_that_may_start_no_process_does_the_work_itself():
    with mock.patch.dict(multiprocessing.current_process()._config, daemon=True):
        assert call_in_helper(os.getpid) == os.getpid()
