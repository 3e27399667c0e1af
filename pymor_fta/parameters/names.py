"""The names of the parameters: in the order in which the user declared them, and as the columns of a table."""

import re
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from typing import Any, Self

from pymor.parameters.base import Parameters

from pymor_fta.messages import describe_unknown

# As in "h (W/K)", "h[W/K]", "h / m" and "h in m". Without a space, a number in brackets is an index.
_UNIT = re.compile(r'(\s*\(.*\)|\s+\[.*\]|\[(?!\d+\])[^[]*\]|\s*/.+|\s+in\s.+)$')


class DeclaredParameters(Parameters):
    """pyMOR sorts the names, and reads a flat list of values in that order. The user may have had another in mind."""

    order: tuple[str, ...]
    """The declared names. Operators may use more."""

    def __new__(cls, sizes: Mapping[str, int], order: Iterable[str]) -> Self:
        parameters = super().__new__(cls, sizes)
        parameters.order = tuple(order)
        return parameters

    def __reduce__(self) -> tuple[type[Self], tuple[dict[str, int], tuple[str, ...]]]:
        return type(self), (dict(self), self.order)


def declared_order(parameters: Mapping[str, int]) -> tuple[str, ...]:
    return parameters.order if isinstance(parameters, DeclaredParameters) else tuple(parameters)


def is_alphabetical(parameters: Mapping[str, int]) -> bool:
    """Whether the declared order agrees with pyMOR's."""
    return list(order := declared_order(parameters)) == sorted(order)


def as_declared(parameters: Mapping[str, int]) -> dict[str, int]:
    """A dictionary that `is_alphabetical` exactly if the `parameters` are."""
    names = [*parameters] if is_alphabetical(parameters) else [*declared_order(parameters), *parameters]
    return {name: parameters[name] for name in names}


def column_names(parameters: Mapping[str, int]) -> list[str]:
    """A name for each component.

    >>> column_names({'h': 1, 'mu': 2})
    ['h', 'mu[0]', 'mu[1]']
    """
    return [name if size == 1 else f'{name}[{index}]' for name, size in parameters.items() for index in range(size)]


def component_named(title: str, names: Collection[str]) -> str | None:
    """The one of the `names` that a column's title means. It may have a unit, another case, or a needless index 0.

    >>> [component_named(title, ['h', 'mu[1]']) for title in ('H (W/K)', 'h[0]', 'MU[1] [m]', 'h[1]')]
    ['h', 'h', 'mu[1]', None]
    """
    bare = _UNIT.sub('', title.strip())
    for spelling in (bare, bare.removesuffix('[0]')):
        similar = [name for name in names if name.casefold() == spelling.casefold()]
        if spelling in similar or len(similar) == 1:
            return spelling if spelling in similar else similar[0]
    return None


def column_positions(parameters: Mapping[str, int], header: Iterable[str]) -> list[int]:
    """For each component, its column in a table with this `header`.

    >>> column_positions({'h': 1, 'mu': 2}, ['mu[1]', 'h[0]', 'mu[0]'])
    [1, 2, 0]
    """
    names = column_names(parameters)
    positions: dict[str, int] = {}
    for position, title in enumerate(header):
        if (name := component_named(title, names)) is None:
            raise ValueError(describe_unknown('column', title, names))
        if positions.setdefault(name, position) != position:
            raise ValueError(f'the column {name!r} is given twice')
    if missing := [name for name in names if name not in positions]:
        raise ValueError(f'the column {missing[0]!r} is missing; the parameters need {", ".join(names)}')
    return [positions[name] for name in names]


def by_name(parameters: Mapping[str, int], row: Iterable[Any]) -> dict[str, list[Any]]:
    """The values in a `row` of the columns of `column_names`.

    >>> by_name({'h': 1, 'mu': 2}, [5, 6, 7])
    {'h': [5], 'mu': [6, 7]}
    """
    values = iter(row)
    return {name: list(islice(values, size)) for name, size in parameters.items()}
