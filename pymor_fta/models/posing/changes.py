"""What the arguments of `with_` mean for a control model, full or reduced, and which ones a certificate can take."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pymor.models.interface import Model

from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.posing.cost_arguments import KeptWeight, Tracking
from pymor_fta.models.posing.limits import OutputLimits, mapped_limits
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.types import Array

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
    'disturbance',
    'control_target',
)
_WITH_OPERATOR = {'tracking': Tracking, 'output_limits': OutputLimits}
_REDUCE_AGAIN = 'Change the full model and reduce it again.'


def changed_arguments(model: Model, changes: Mapping[str, Any], dropped: frozenset[str]) -> dict[str, Any]:
    """The arguments for a copy of `model` that differ from its attributes. See `dropped_operators`."""
    changes = dict(changes)
    if 'time_grid' in changes:
        changes['system'] = changes.get('system', model.system).with_(time_grid=changes.pop('time_grid'))
    if 'target_output' in changes and model.target_state is not None:
        changes.setdefault('target_state', None)
    elif changes.get('target_state') is not None:
        changes.setdefault('target_output', None)
    for name, kind in _WITH_OPERATOR.items():
        if isinstance(new := changes.get(name), kind):
            changes[name] = _with_operator(model, name, new, dropped)
    limits = mapped_limits(model, _constant_or_table)
    if isinstance(system := changes.get('system'), LTVModel):
        _check_grid(model.system, system, {name: pair for name, pair in limits.items() if name not in changes})
    return {'terminal_weight': KeptWeight(model.terminal_weight)} | limits | changes


def dropped_operators(old: Model, new: Model, dropped: frozenset[str]) -> frozenset[str]:
    """The parts of the cost that had an operator of their own before `with_` removed them."""
    had = dropped | {name for name in _WITH_OPERATOR if _operator_of(old, name) not in (None, old.system.C)}
    return frozenset(name for name in had if getattr(new, name, None) is None)


def check_operators(rom: Model, changes: Mapping[str, Any]) -> None:
    """A reduced model knows its own operators and C. Where it has compressed their outputs, it takes no new data."""
    refused = []
    if rom.output_basis is not None and changes.get('target_output') is not None:
        refused.append('target_output')
    # A weight of None is the identity, which is a new weight too.
    if rom.output_basis is not None and 'terminal_weight' in changes:
        refused.append('terminal_weight')
    for name, kind in _WITH_OPERATOR.items():
        if not isinstance(changes.get(name), kind):
            continue
        own, new = _operator_of(rom, name), changes[name].operator
        if not any(new is known for known in (None, own, rom.system.C)):
            raise ValueError(
                f'The bounds of {rom.name} would not hold with another {name}.operator. Leave it out to keep the '
                f'one that the model has, or give its system.C. For another, reduce the changed full model.'
            )
        on_outputs = own is None or new is rom.system.C
        if (on_outputs and rom.output_basis is not None) or (name == 'tracking' and rom.compressed_tracking):
            refused.append(name)
    if refused:
        raise ValueError(
            f'{refused[0]} cannot change, because the model has compressed its more than {FEW_OUTPUTS} outputs to '
            f'those that it was built for. Let it depend on a parameter instead. {_REDUCE_AGAIN}'
        )


def _operator_of(model: Model, name: str) -> Any:
    return getattr(getattr(model, name), 'operator', None)


def _with_operator(model: Model, name: str, new: Any, dropped: frozenset[str]) -> Any:
    if new.operator is None and name in dropped:
        raise ValueError(
            f'{name} has no operator, and the model had one of its own before with_({name}=None). To keep that one, '
            'call with_ on the model that still has it. For the outputs, give operator=model.system.C.'
        )
    if new.operator is None:
        return replace(new, operator=_operator_of(model, name))
    # The certificate of a reduced model has its factors of C under no operator.
    return replace(new, operator=None) if model.error_estimator and new.operator is model.system.C else new


def _constant_or_table(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Limits that are constant in time, as vectors, which suit any grid."""
    constant = all((side == side[:, :1]).all() for side in (lower, upper))
    return (lower[:, 0], upper[:, 0]) if constant else (lower, upper)


def _check_grid(old: LTVModel, new: LTVModel, kept_limits: Mapping[str, Any]) -> None:
    """A table has a column for each step, so other steps would shift it in time."""
    points = old.time_grid.points, new.time_grid.points
    if len(points[0]) == len(points[1]) and (np.abs(points[0] - points[1]) <= 1e-9 * old.time_grid.widths.min()).all():
        return
    for name, limits in kept_limits.items():
        upper: Any = limits.upper if isinstance(limits, OutputLimits) else limits[1]
        if upper.ndim == 2:
            raise ValueError(
                f'{name} vary in time, as a table for the steps of the old time_grid. Give them again with the new '
                f'one, as a table with {new.time_grid.steps} columns.'
            )
