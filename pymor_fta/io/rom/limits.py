"""The records of the limits on outputs and on rates."""

from typing import NamedTuple

from pymor_fta.io.rom.checks import check_fit
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.types import Array


class StoredLimits(NamedTuple):
    lower: Array
    upper: Array


class StoredOutputLimits(NamedTuple):
    """Without their operator if that is the system's C."""

    limits: StoredLimits
    operator: Affine | None
    penalty: Array | None


def rate_limits(rom: ReducedControlModel) -> StoredLimits | None:
    return None if rom.rate_limits is None else StoredLimits(*rom.rate_limits)


def output_limits(rom: ReducedControlModel) -> StoredOutputLimits | None:
    if (given := rom.output_limits) is None or (split := rom.discrete_cost.output_limits) is None:
        return None
    penalty = None if given.penalty is None else split.penalty
    return StoredOutputLimits(StoredLimits(*split.limits), None if given.operator is None else split.operator, penalty)


def check_limits(rates: StoredLimits | None, outputs: StoredOutputLimits | None, system: LTVModel) -> None:
    """The tables must be whole, so that a small file cannot stand for large ones."""
    for table in rates or ():
        check_fit('rate_limits', table, system.dim_input, system.time_grid.steps)
    if outputs is not None:
        count = system.dim_output if outputs.operator is None else outputs.operator.shape[0]
        for table in outputs.limits:
            check_fit('output_limits', table, count, system.time_grid.steps)
