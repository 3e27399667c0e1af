"""Parameters that remember the order in which the user declared them."""

from collections.abc import Iterable, Mapping
from typing import Self

from pymor.parameters.base import Parameters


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
