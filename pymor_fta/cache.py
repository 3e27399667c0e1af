"""Work that is kept: between calls in a `Cache`, and within an object in a `lazy_property`."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

_Value = TypeVar('_Value')


class Cache:
    """It only saves time: what it holds changes no result beyond rounding. So a copy or a pickle of it is empty.

    Two threads may both compute a missing value. Neither waits for the other, and both get the first result.
    """

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        return self._values[key] if key in self._values else self._values.setdefault(key, compute())

    def latest(self, slot: Hashable, key: object, compute: Callable[[], _Value]) -> _Value:
        """As `get`, but a `slot` holds the value of one `key` only."""
        held = self._values.get(slot)
        if held is None or held[0] != key:
            held = self._values[slot] = key, compute()
        return held[1]

    def __reduce__(self) -> tuple[type['Cache'], tuple[()]]:
        return Cache, ()


class lazy_property(cached_property[_Value]):
    """Two threads may both compute it. Python 3.11's `cached_property` would make all threads wait for each other."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))
