"""New data for a reduced model: which ones its certificate can take, and the arguments of the model that has them."""

from dataclasses import replace
from typing import Any

from pymor_fta.discrete.cost import FEW_OUTPUTS
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.cost import Tracking
from pymor_fta.models.limits import OutputLimits

NEW_DATA = (
    'control_weight',
    'control_bounds',
    'target_output',
    'terminal_weight',
    'tracking',
    'time_grid',
    'output_limits',
    'rate_limits',
    'rate_weight',
    'previous_control',
)
_REDUCE_AGAIN = 'Change the full model and reduce it again.'


def with_own_operators(rom: OptimalControlModel, changes: dict[str, Any]) -> dict[str, Any]:
    """The `changes`, in which a new tracking cost and new output limits keep the operator that the model has."""
    changes = dict(changes)
    for name, kind in (('tracking', Tracking), ('output_limits', OutputLimits)):
        if not isinstance(new := changes.get(name), kind):
            continue
        own = getattr(getattr(rom, name), 'operator', None)
        if new.operator is not None and new.operator is not own:
            raise ValueError(
                f'The bounds of {rom.name} would not hold with another {name}.operator. Leave it out to keep the '
                f'one that the model was built with. {_REDUCE_AGAIN}'
            )
        changes[name] = replace(new, operator=own)
    return changes


def check_uncompressed(changes: dict[str, Any], compressed_outputs: bool, compressed_tracking: bool) -> None:
    """A model that holds only coordinates of its outputs cannot express new targets, weights or limits in them."""
    given = {name: value for name, value in changes.items() if value is not None}
    refused: list[str] = [name for name in ('target_output', 'terminal_weight') if name in given and compressed_outputs]
    refused += ['tracking'] * ('tracking' in given and compressed_tracking)
    for name in ('tracking', 'output_limits'):
        refused += [name] * (name in given and compressed_outputs and getattr(given[name], 'operator', None) is None)
    if refused:
        raise ValueError(
            f'{refused[0]} cannot change, because the model has compressed its more than {FEW_OUTPUTS} outputs to '
            f'those that it was built for. Let it depend on a parameter instead. {_REDUCE_AGAIN}'
        )
