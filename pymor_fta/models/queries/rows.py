"""The parameters of many queries, checked before the work starts."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from pymor.parameters.base import Mu

from pymor_fta.models.arguments import parse_mu
from pymor_fta.models.cost import check_weights, variables_of
from pymor_fta.parameters.coefficients import ANY_TIME
from pymor_fta.parameters.columns import by_name, column_positions
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.types import InfeasibleError, MuLike


class RowCheck:
    """Finds what is wrong with a parameter, as far as that takes no solve."""

    def __init__(self, model: Any) -> None:
        full = getattr(model, 'fom', model)
        self._parameters, self._cost, self._grid = model.parameters, full.discrete_cost, full.system.time_grid
        sums = _sums_in(full.system.discrete_system, self._cost)
        self._parametric = [part for part in sums if variables_of(part) - {'t'}]

    def parsed(self, values: MuLike) -> Mu:
        """Raises a `ValueError` for wrong names or sizes, infinite coefficients, and weights that are not definite."""
        mu = parse_mu(self._parameters, values)
        for part in self._parametric:
            part.table(mu, ANY_TIME if part.timeless else self._grid.stages)
        check_weights(self._cost, self._grid, mu)
        return mu


def checked_rows(model: Any, parameters: Iterable[MuLike]) -> list[Mu]:
    """The `parameters` of `optimize_many`."""
    declared = model.parameters
    if not isinstance(parameters, Iterable) or isinstance(parameters, Mapping | Mu | str):
        raise ValueError(
            f'parameters must be a list of values for {dict(declared)}, but is a {type(parameters).__name__}. '
            'Put a single one in a list, and sample a ParameterSpace first.'
        )
    if hasattr(parameters, 'columns') and hasattr(parameters, 'to_numpy'):
        try:
            positions = column_positions(declared, map(str, parameters.columns))
        except ValueError as error:
            raise ValueError(f'parameters: {error}') from None
        parameters = [by_name(declared, row) for row in parameters.to_numpy()[:, positions].tolist()]
    check, rows = RowCheck(model), []
    for row, values in enumerate(parameters):
        try:
            rows.append(check.parsed(values))
        except ValueError as error:
            raise error_in_row(row, error) from None
    return rows


def error_in_row(row: int, error: ValueError) -> ValueError:
    kind = InfeasibleError if isinstance(error, InfeasibleError) else ValueError
    return kind(f'parameters, row {row}: {error}')


def _sums_in(*records: object) -> Iterator[Affine]:
    for record in records:
        if isinstance(record, Affine):
            yield record
        elif is_dataclass(record):
            yield from _sums_in(*(getattr(record, field.name) for field in fields(record)))
