"""Halve and drop each term of each bound, and check that a test notices.

    python -m support.mutants [word ...]    # in tests/

With words, only the mutants whose function, term or test holds one of them are tried. It exits with 1 if one survives.

A table maps a test to the terms that it guards, by the function that reads them, in whichever file that is:

    'Gap.bounds': 'stationarity misfit *growth ~signs'

A term is a named value: a variable, an attribute, or what a function returns. It is halved and set to zero. A `*factor`
is halved and set to one. Of a `~direction` only the signs count, so it is just set to zero. Each place that reads the
name is a mutant of its own, conditions aside. `'Gap.bounds:eta'` looks only at what is assigned to `eta`, and
`'Gap.bounds:return'` at what is returned. The term `=` is all of that value, or a constant of a module.
`term#2` is only the second place that reads it, so that each kind of steps can have its own test.

An envelope is seldom worth a name, so `envelopes.py` alone may list expressions.
"""

from support.mutants import constants, envelopes, exact_steps, gap, regions, residuals

NAMED = [gap.TERMS, residuals.TERMS, constants.TERMS, exact_steps.TERMS, regions.TERMS]
TABLES = [*NAMED, envelopes.TERMS]
