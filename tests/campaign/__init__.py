"""Seeded random problems, whose bounds are judged by an oracle in high precision.

In the folder `tests`:

    python -m campaign run 0 20000 --output new.jsonl
    python -m campaign run --seed 17
    python -m campaign summary new.jsonl
    python -m campaign compare old.jsonl new.jsonl

`generate(seed)` gives the `Problem`, with its `fom`, `mu` and `training`.
"""

from campaign.generator import generate
from campaign.oracle import Oracle
from campaign.problem import Problem
from campaign.runner import run

__all__ = ['Oracle', 'Problem', 'generate', 'run']
