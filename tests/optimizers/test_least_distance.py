"""The solver of the dense programs, on data that have overflowed."""

import numpy as np
import pytest
from support.internals import LeastDistance


@pytest.mark.parametrize('lower', [[np.nan, np.nan], [np.nan, 1]])
def test_limits_that_are_no_numbers_give_no_point(lower):
    assert LeastDistance(np.eye(2)).solve(np.array(lower), np.full(2, np.nan)) is None
