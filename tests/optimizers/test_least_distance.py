"""The solver of the dense programs."""

from unittest import mock

import numpy as np
import pytest
from support.internals import LeastDistance, address, home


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
