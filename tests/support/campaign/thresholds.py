"""Sends small problems down the paths that the library keeps for many inputs, outputs or states."""

import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from unittest.mock import patch

_INPUTS = {'_FEW_INPUTS': 0}
_OUTPUTS = {'FEW_OUTPUTS': 1}


@cache
def _holders(name):
    """The modules of the library that define or import a constant."""
    modules = [module for key, module in sys.modules.items() if key.startswith('pymor_fta.') and name in vars(module)]
    assert modules, f'The library has no {name}.'
    return modules


@contextmanager
def lowered_thresholds(problem):
    """Its models must be both made and used inside."""
    values = (_INPUTS if problem.many_inputs else {}) | (_OUTPUTS if problem.many_outputs else {})
    if problem.many_states:
        values |= {'MAX_DENSE_STATES': 0}
    with ExitStack() as stack:
        for name, value in values.items():
            for module in _holders(name):
                stack.enter_context(patch.object(module, name, value))
        yield
