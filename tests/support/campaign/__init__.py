"""Seeded random problems, whose bounds are judged by an oracle in high precision.

In the folder `tests`:

    python -m support.campaign run 0 20000 --output new.jsonl
    python -m support.campaign run --seed 17
    python -m support.campaign run 0 5000 --families --faults
    python -m support.campaign run 0 2500 --limits --families --faults
    python -m support.campaign run 0 5000 --exact --limits --faults
    python -m support.campaign run 0 2000 --plants --faults
    CFLAGS=-O0 python -m support.campaign run 0 2000 --compiled --faults
    python -m support.campaign summary new.jsonl
    python -m support.campaign compare old.jsonl new.jsonl

`generate(seed)` gives the `Problem`, with its `fom`, `mu` and `training`. With `--families` the seeds give other
problems, by `generate_in_family`: wide ranges, systems that are not dissipative, structures, a singular E, and
distributed controls, in turn. With `--limits` either kind gains limits on outputs and rates, its reduced model takes
new data, and controllers solve windows of it. With `--exact` the seeds give other problems again, which take exact
steps. Their hard limits hold at all times, and none has a singular E. `--plants` adds to shorter problems with limits
what `operation` lists: disturbances, limits on regions, blocks of moves and more. `--compiled` makes such a problem
constant in time, and runs its regulator in C.
"""

from support.campaign.families import generate_in_family
from support.campaign.generator import generate
from support.campaign.oracle import Oracle
from support.campaign.problem import Problem
from support.campaign.runner import run

__all__ = ['Oracle', 'Problem', 'generate', 'generate_in_family', 'run']
